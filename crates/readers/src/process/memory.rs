//! How much memory this process may use, so that a job that needs more is refused and not killed.

use std::path::Path;
use std::sync::LazyLock;

use super::cgroup;
use tractable_core::error::{Result, refuse};
use tractable_core::text;

/// What the program, its threads' stacks and the allocator take before any job does.
const OVERHEAD_BYTES: f64 = 300e6;

/// The least of the process's limits, its container's and the machine's memory.
static ALLOWANCE: LazyLock<f64> = LazyLock::new(|| {
    let limits = process_limits()
        .into_iter()
        .chain([cgroup::memory_limit(Path::new("/")), machine_memory()]);
    limits
        .flatten()
        .min()
        .map_or(f64::INFINITY, |bytes| bytes as f64)
});

#[cfg(unix)]
fn process_limits() -> [Option<u64>; 2] {
    use rustix::process::{Resource, getrlimit};
    [Resource::As, Resource::Data].map(|resource| getrlimit(resource).current)
}

#[cfg(not(unix))]
fn process_limits() -> [Option<u64>; 2] {
    [None; 2]
}

/// Memory and swap, on Linux.
fn machine_memory() -> Option<u64> {
    let table = std::fs::read_to_string("/proc/meminfo").ok()?;
    let kilobytes = |label: &str| -> Option<u64> {
        table
            .lines()
            .find_map(|line| line.strip_prefix(label))?
            .split_whitespace()
            .next()?
            .parse()
            .ok()
    };
    Some(1_024 * (kilobytes("MemTotal:")? + kilobytes("SwapTotal:")?))
}

/// Refuses a `job` that needs about `bytes` of memory, if the process may not use that much.
pub fn require(bytes: f64, job: &str, remedy: &str) -> Result<()> {
    if bytes + OVERHEAD_BYTES > *ALLOWANCE && bytes > OVERHEAD_BYTES {
        refuse!(
            "{job} would need about {} of memory, and the limit here is {}. {remedy}",
            text::bytes(bytes + OVERHEAD_BYTES),
            text::bytes(*ALLOWANCE)
        );
    }
    Ok(())
}
