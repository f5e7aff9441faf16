//! The ways to fail: a job that stops, an option that is refused, and a parameter point that is
//! rejected.

use std::fmt::Display;
use std::path::Path;

/// Why a job stopped.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The input was refused. The message names the file, row or key, and the remedy.
    #[error("{0}")]
    Input(String),
    /// Anything else, such as a full disk.
    #[error("{0}")]
    Failure(String),
    /// The likelihood rises without limit, so there is nothing to sample. The message gives the
    /// remedy.
    #[error("{0}")]
    NoPosterior(String),
    /// A signal asked the job to stop.
    #[error("interrupted")]
    Interrupted,
}

pub type Result<T> = std::result::Result<T, Error>;

/// The error of a model whose search for a mode found only unbounded spikes.
pub fn no_posterior() -> Error {
    Error::NoPosterior(
        "the likelihood rises without limit, so this model has no posterior on these data and \
         nothing was sampled. The usual cause is many values that are exactly zero, or equal. \
         If zeros stand for periods without trading, set data.zeros = \"missing\"; leaving out \
         true zeros would make the volatility too high. Otherwise use a lower frequency, or for \
         counts a model of counts"
            .into(),
    )
}

/// The error for an output file that cannot be written.
pub fn writing(path: &Path, cause: impl Display) -> Error {
    Error::Failure(format!(
        "cannot write {}: {cause}. Check the permissions and the free space, or choose \
         another place with --out",
        path.display()
    ))
}

/// The error for an input file that cannot be read.
pub fn reading(path: &Path, cause: impl Display) -> Error {
    Error::Input(format!("cannot read {}: {cause}", path.display()))
}

/// Returns an [`Error::Input`] with a formatted message.
#[macro_export]
macro_rules! refuse {
    ($($message:tt)*) => {
        return Err($crate::error::Error::Input(format!($($message)*)).into())
    };
}
pub use refuse;

/// Why something could not be set up from its options.
#[derive(Debug)]
pub enum Refusal {
    /// One option is at fault. Whoever read it adds the place where it was written.
    Option {
        key: String,
        problem: String,
    },
    Other(Error),
}

pub type Setup<T> = std::result::Result<T, Refusal>;

impl Refusal {
    /// Refuses the option `key`. `problem` ends with the remedy.
    pub fn of(key: &str, problem: impl Into<String>) -> Self {
        Self::Option {
            key: key.into(),
            problem: problem.into(),
        }
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

/// A parameter point whose likelihood cannot be computed to full accuracy, with the reason.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Unevaluable(pub &'static str);

impl Unevaluable {
    /// A point whose likelihood is known to be below the least positive double. Rejecting it cuts
    /// nothing off a posterior.
    pub const ZERO_LIKELIHOOD: Self =
        Self("the variance reaches zero or overflows, so the likelihood is zero");
}

pub type Evaluated<T> = std::result::Result<T, Unevaluable>;

impl From<Unevaluable> for Error {
    fn from(Unevaluable(reason): Unevaluable) -> Self {
        Self::Input(format!(
            "the model cannot be evaluated at these parameter values: {reason}. Check that \
             [model.fixed] and [model.priors] are in the units of the data"
        ))
    }
}

/// Passes a finite log-likelihood through and rejects any other.
pub fn finite(value: f64) -> Evaluated<f64> {
    if value.is_finite() {
        Ok(value)
    } else {
        Err(Unevaluable("the likelihood overflows"))
    }
}
