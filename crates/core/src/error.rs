//! The three error types. `Error` stops a job. `SetupError` reports an invalid option while a model
//! is being built. `Unevaluable` rejects one parameter point, and the job continues.

use std::fmt::Display;
use std::path::Path;

/// An error that stops a job.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The user's input is invalid. The message names the file, row or key, and gives the remedy.
    #[error("{0}")]
    Input(String),
    /// The job failed for a reason other than its input, such as a full disk.
    #[error("{0}")]
    Failure(String),
    /// The likelihood is unbounded, so there is no posterior to sample. The message gives the
    /// remedy.
    #[error("{0}")]
    NoPosterior(String),
    /// A signal, such as Ctrl-C, asked the job to stop.
    #[error("interrupted")]
    Interrupted,
}

/// The result of an operation that can stop the job.
pub type Result<T> = std::result::Result<T, Error>;

/// Returns the error for a model whose search for a posterior mode found only points at which the
/// likelihood is unbounded.
pub fn no_posterior() -> Error {
    Error::NoPosterior(
        "the likelihood rises without limit, so this model has no posterior on these data and \
         nothing was sampled. The usual cause is that many values are exactly zero, or exactly \
         equal. If the zeros stand for periods without trading, set data.zeros = \"missing\". \
         Leaving out true zeros would make the volatility too high, so if they are real, use data \
         of a lower frequency, or a count model for counts"
            .into(),
    )
}

/// Returns the error for an output file that cannot be written.
pub fn cannot_write(path: &Path, cause: impl Display) -> Error {
    Error::Failure(format!(
        "cannot write {}: {cause}. Check the permissions and the free space, or choose \
         another place with --out",
        path.display()
    ))
}

/// Returns the error for an input file that cannot be read.
pub fn cannot_read(path: &Path, cause: impl Display) -> Error {
    Error::Input(format!("cannot read {}: {cause}", path.display()))
}

/// Returns early from the enclosing function with an `Error::Input`. The arguments are those of
/// `format!`.
#[macro_export]
macro_rules! refuse {
    ($($message:tt)*) => {
        return Err($crate::error::Error::Input(format!($($message)*)).into())
    };
}
pub use refuse;

/// An error in building something, usually a model, from its configuration options.
#[derive(Debug)]
pub enum SetupError {
    /// One option is invalid. The code that read the configuration adds the file and line of `key`
    /// to the message.
    InvalidOption { key: String, message: String },
    /// An error that cannot be attributed to one option.
    Other(Error),
}

/// The result of building something from its configuration options.
pub type SetupResult<T> = std::result::Result<T, SetupError>;

impl SetupError {
    /// Returns the error for an invalid value of the option `key`. The message should say what is
    /// wrong and end with the remedy.
    pub fn invalid_option(key: &str, message: impl Into<String>) -> Self {
        Self::InvalidOption {
            key: key.into(),
            message: message.into(),
        }
    }
}

impl From<Error> for SetupError {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

/// The reason why there is no finite log-likelihood at one parameter point. The point is rejected,
/// but the job continues.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Unevaluable {
    /// The likelihood is known to be below the smallest positive `f64`. Rejecting such a point does
    /// not truncate the posterior, so the sampler does not count it as a failure.
    ZeroLikelihood,
    /// The likelihood cannot be computed to full accuracy. The text tells the user why.
    Failed(&'static str),
}

impl Unevaluable {
    /// Returns the reason as a clause for a message to the user.
    pub fn reason(self) -> &'static str {
        match self {
            Self::ZeroLikelihood => {
                "the variance reaches zero or overflows, so the likelihood is zero"
            }
            Self::Failed(reason) => reason,
        }
    }
}

/// The result of a computation at one parameter point, which may reject the point.
pub type Evaluated<T> = std::result::Result<T, Unevaluable>;

impl From<Unevaluable> for Error {
    fn from(unevaluable: Unevaluable) -> Self {
        let reason = unevaluable.reason();
        Self::Input(format!(
            "the model cannot be evaluated at these parameter values: {reason}. Check that \
             [model.fixed] and [model.priors] are in the units of the data"
        ))
    }
}

/// Returns a log-likelihood unchanged if it is finite, and rejects the parameter point otherwise.
pub fn require_finite(value: f64) -> Evaluated<f64> {
    if value.is_finite() {
        Ok(value)
    } else {
        Err(Unevaluable::Failed("the likelihood overflows"))
    }
}
