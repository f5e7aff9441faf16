//! Handling of SIGINT (Ctrl-C), SIGTERM and SIGHUP (a closed terminal).
//!
//! A signal raises the interrupt flag, which long computations poll so that they can save a
//! checkpoint and stop.

use std::time::Duration;

use signal_hook::consts::{SIGINT, SIGTERM};
use tractable_readers::process::interrupt;

use crate::exit_code;

/// The time that a job has to save its checkpoint after a signal, before the process is ended. An
/// output folder stays consistent even if the job has not stopped by then.
const GRACE_PERIOD: Duration = Duration::from_secs(3);
/// The interval at which the watchdog thread checks the interrupt flag.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Returns whether SIGHUP is known to end the process. Under `nohup` the signal is ignored, and
/// installing a handler would undo that. The mask of ignored signals is read from `/proc`, so the
/// result is false on systems other than Linux.
#[cfg(unix)]
fn hangup_is_fatal() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored_mask = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    // Bit n − 1 of the mask is set if signal n is ignored.
    ignored_mask.is_some_and(|mask| mask & (1 << (signal_hook::consts::SIGHUP - 1)) == 0)
}

/// Installs handlers that raise the interrupt flag, and starts a watchdog thread that ends the
/// process if it is still running `GRACE_PERIOD` after a signal.
pub fn install_handlers() {
    let mut signals = vec![SIGINT, SIGTERM];
    #[cfg(unix)]
    if hangup_is_fatal() {
        signals.push(signal_hook::consts::SIGHUP);
    }
    for signal in signals {
        // A failure to register is ignored. Without a handler the signal ends the process at once,
        // which cannot corrupt an output folder.
        let _ = signal_hook::flag::register(signal, interrupt::current_flag());
    }
    let _ = std::thread::Builder::new().spawn(|| {
        while !interrupt::is_requested() {
            std::thread::sleep(POLL_INTERVAL);
        }
        std::thread::sleep(GRACE_PERIOD);
        std::process::exit(exit_code::INTERRUPTED.into());
    });
}
