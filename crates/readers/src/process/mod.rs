//! The process-wide controls on long jobs: the memory limit (`memory`, with `cgroup`), and the flag
//! that requests a stop (`interrupt`).

mod cgroup;
pub mod interrupt;
pub mod memory;
