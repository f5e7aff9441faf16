//! Errors as the outside sees them: those of files, and their exit codes.

use std::fmt::Display;
use std::path::Path;

use crate::error::Error;

impl Error {
    /// The exit code of a job that failed for no fault of its input.
    pub(crate) const FAILED: u8 = 1;
    /// That of refused input.
    pub(crate) const REFUSED: u8 = 2;
    /// That of a model without a posterior, and under `--strict` of one that has not converged.
    pub(crate) const UNRELIABLE: u8 = 3;

    pub(crate) fn exit_code(&self) -> u8 {
        match self {
            Self::Failure(_) => Self::FAILED,
            Self::Input(_) => Self::REFUSED,
            Self::NoPosterior(_) => Self::UNRELIABLE,
            // As shells report a process that SIGINT has ended.
            Self::Interrupted => 130,
        }
    }

    pub(crate) fn writing(path: &Path, cause: impl Display) -> Self {
        Self::Failure(format!(
            "cannot write {}: {cause}. Check the permissions and the free space, or choose \
             another place with --out",
            path.display()
        ))
    }

    pub(crate) fn reading(path: &Path, cause: impl Display) -> Self {
        Self::Input(format!("cannot read {}: {cause}", path.display()))
    }
}
