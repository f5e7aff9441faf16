//! The limits under which the process reads and writes: its memory, and a request to stop.

mod cgroup;
pub mod interrupt;
pub mod memory;
