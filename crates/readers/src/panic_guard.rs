//! Turns the panics of third-party decoders into errors. A decoder may panic on a corrupt file, and
//! the user must see an ordinary error message.

use std::cell::Cell;
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use tractable_core::error;

/// The result of a step of decoding, whose error may come from any library and does not yet name
/// the file.
pub(crate) type DecodeResult<T> = Result<T, Box<dyn std::error::Error>>;

thread_local! {
    // The flag is true while this thread is inside `run_guarded`.
    static GUARDED: Cell<bool> = const { Cell::new(false) };
}

/// Runs `decode`, and converts its error or its panic to a message.
pub fn run_guarded<T, E: Display>(decode: impl FnOnce() -> Result<T, E>) -> Result<T, String> {
    GUARDED.set(true);
    let outcome = catch_unwind(AssertUnwindSafe(decode));
    GUARDED.set(false);
    outcome
        .map_err(|_| "it is corrupt".to_string())?
        .map_err(|cause| cause.to_string())
}

/// Runs `decode`, and converts its error or its panic to an error that names the file `source` and
/// ends with `remedy`.
pub(crate) fn decode_guarded<T, E: Display>(
    source: &str,
    remedy: &str,
    decode: impl FnOnce() -> Result<T, E>,
) -> error::Result<T> {
    run_guarded(decode)
        .map_err(|cause| error::cannot_read(source.as_ref(), format!("{cause}. {remedy}")))
}

/// Installs a process-wide panic hook that prints nothing for the panics that `run_guarded`
/// catches. Other panics go to the previous hook.
pub fn silence_guarded_panics() {
    let previous_hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !GUARDED.get() {
            previous_hook(panic);
        }
    }));
}
