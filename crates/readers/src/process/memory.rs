//! The memory limit of this process. A job that would need more is rejected with an error, before
//! the operating system kills it.

use std::path::Path;
use std::sync::LazyLock;

use tractable_core::error::{Result, refuse};
use tractable_core::text;

use super::cgroup;

/// The bytes that the program, its threads' stacks and the allocator take before any job starts.
const OVERHEAD_BYTES: f64 = 300e6;

/// The memory limit in bytes: the smallest of the process's resource limits, its cgroup's limit and
/// the machine's memory. It is infinite if none of them is known.
static MEMORY_LIMIT: LazyLock<f64> = LazyLock::new(|| {
    let limits = process_limits()
        .into_iter()
        .chain([cgroup::memory_limit(Path::new("/")), machine_memory()]);
    limits
        .flatten()
        .min()
        .map_or(f64::INFINITY, |bytes| bytes as f64)
});

/// Returns the soft limits, in bytes, on the process's address space and its data segment.
#[cfg(unix)]
fn process_limits() -> [Option<u64>; 2] {
    use rustix::process::{Resource, getrlimit};
    [Resource::As, Resource::Data].map(|resource| getrlimit(resource).current)
}

#[cfg(not(unix))]
fn process_limits() -> [Option<u64>; 2] {
    [None; 2]
}

/// Returns the machine's memory plus its swap space, in bytes. Returns `None` without Linux's
/// `/proc/meminfo`.
fn machine_memory() -> Option<u64> {
    let meminfo = std::fs::read_to_string("/proc/meminfo").ok()?;
    let kilobytes = |label: &str| -> Option<u64> {
        meminfo
            .lines()
            .find_map(|line| line.strip_prefix(label))?
            .split_whitespace()
            .next()?
            .parse()
            .ok()
    };
    Some(1_024 * (kilobytes("MemTotal:")? + kilobytes("SwapTotal:")?))
}

/// Returns the memory limit of this process in bytes, which is infinite if no limit is known.
pub(crate) fn limit() -> f64 {
    *MEMORY_LIMIT
}

/// Returns an error if a job that needs about `bytes` of memory would exceed the limit. A job that
/// needs no more than `OVERHEAD_BYTES` always passes. `job` describes the job in the message, and
/// `remedy` ends the message.
pub fn check_available(bytes: f64, job: &str, remedy: &str) -> Result<()> {
    if bytes + OVERHEAD_BYTES > *MEMORY_LIMIT && bytes > OVERHEAD_BYTES {
        refuse!(
            "{job} would need about {} of memory, and the limit here is {}. {remedy}",
            text::format_bytes(bytes + OVERHEAD_BYTES),
            text::format_bytes(*MEMORY_LIMIT)
        );
    }
    Ok(())
}
