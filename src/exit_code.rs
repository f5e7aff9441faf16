//! The exit codes of the `tractable` command, other than zero for success.

use tractable_core::error::Error;

/// The job failed for a reason other than its input, such as a full disk.
pub const FAILURE: u8 = 1;
/// The arguments, the configuration or the data were invalid.
pub const INVALID_INPUT: u8 = 2;
/// A model has no posterior or, under `--strict`, its chains have not converged.
pub const UNRELIABLE_RESULTS: u8 = 3;
/// A signal stopped the job. Shells report a process that SIGINT has ended with this code.
pub const INTERRUPTED: u8 = 130;

/// Returns the exit code with which the command ends after `error`.
pub fn for_error(error: &Error) -> u8 {
    match error {
        Error::Input(_) => INVALID_INPUT,
        Error::NoPosterior(_) => UNRELIABLE_RESULTS,
        Error::Interrupted => INTERRUPTED,
        _ => FAILURE,
    }
}
