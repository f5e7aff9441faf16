//! The two ways to fail: a job that stops, and a parameter point that is rejected.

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
    /// The likelihood rises without limit, so there is nothing to sample. The message gives the remedy.
    #[error("{0}")]
    NoPosterior(String),
    /// A signal asked the job to stop.
    #[error("interrupted")]
    Interrupted,
}

pub(crate) type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub(crate) fn exit_code(&self) -> u8 {
        match self {
            Self::Input(_) => 2,
            Self::Failure(_) => 1,
            Self::NoPosterior(_) => 3,
            Self::Interrupted => 130,
        }
    }

    pub(crate) fn no_posterior() -> Self {
        Self::NoPosterior(
            "the likelihood rises without limit, so this model has no posterior on these data and nothing was \
             sampled. The usual cause is many values that are exactly zero, or equal. Set data.zeros = \"missing\" \
             if they are stale prices, or choose inverse-gamma-sv or garch, which tolerate them"
                .into(),
        )
    }

    pub(crate) fn writing(path: &Path, cause: impl Display) -> Self {
        Self::Failure(format!(
            "cannot write {}: {cause}. Check the permissions and the free space, or choose another place with --out",
            path.display()
        ))
    }

    pub(crate) fn reading(path: &Path, cause: impl Display) -> Self {
        Self::Input(format!("cannot read {}: {cause}", path.display()))
    }
}

/// Returns an [`Error::Input`] with a formatted message.
macro_rules! refuse {
    ($($message:tt)*) => {
        return Err($crate::error::Error::Input(format!($($message)*)))
    };
}
pub(crate) use refuse;

/// A parameter point whose likelihood cannot be computed to full accuracy, with the reason.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Unevaluable(pub &'static str);

pub(crate) type Evaluated<T> = std::result::Result<T, Unevaluable>;

impl From<Unevaluable> for Error {
    fn from(Unevaluable(reason): Unevaluable) -> Self {
        Self::Input(format!(
            "the model cannot be evaluated at these parameter values: {reason}. \
             Check that [model.fixed] and [model.priors] are in the units of the data"
        ))
    }
}

/// Passes a finite log-likelihood through and rejects any other.
pub(crate) fn finite(value: f64) -> Evaluated<f64> {
    if value.is_finite() { Ok(value) } else { Err(Unevaluable("the likelihood overflows")) }
}

thread_local! {
    static GUARDED: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

/// Runs a third-party decoder, which may panic on a corrupt file, and turns that into an error.
pub(crate) fn guarded<T, E: Display>(
    decode: impl FnOnce() -> std::result::Result<T, E>,
) -> std::result::Result<T, String> {
    GUARDED.set(true);
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(decode));
    GUARDED.set(false);
    outcome.map_err(|_| "it is corrupt".to_string())?.map_err(|cause| cause.to_string())
}

/// Whether a panic on this thread is about to be caught by [`guarded`].
pub(crate) fn is_guarded() -> bool {
    GUARDED.get()
}
