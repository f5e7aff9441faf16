//! Ctrl-C, SIGTERM and a closed terminal.

use std::time::Duration;

use signal_hook::consts::{SIGINT, SIGTERM};

use crate::exit_code;
use tractable_readers::process::interrupt;

/// How long a signal leaves a job to save its checkpoint. Stopping sooner would be safe too.
const GRACE: Duration = Duration::from_secs(3);
const LOOK_EVERY: Duration = Duration::from_millis(100);

/// Whether a hangup is known to end the process. Under `nohup` it is ignored, and a handler would
/// undo that. Only Linux tells.
#[cfg(unix)]
fn hangup_is_fatal() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    ignored.is_some_and(|mask| mask & (1 << (signal_hook::consts::SIGHUP - 1)) == 0)
}

/// Has signals ask the job to stop, and ends the process if it does not.
pub fn listen() {
    let mut signals = vec![SIGINT, SIGTERM];
    #[cfg(unix)]
    if hangup_is_fatal() {
        signals.push(signal_hook::consts::SIGHUP);
    }
    for signal in signals {
        // Without a handler a signal ends the process at once, which harms no folder.
        let _ = signal_hook::flag::register(signal, interrupt::flag());
    }
    let _ = std::thread::Builder::new().spawn(|| {
        while !interrupt::requested() {
            std::thread::sleep(LOOK_EVERY);
        }
        std::thread::sleep(GRACE);
        std::process::exit(exit_code::INTERRUPTED.into());
    });
}
