//! Code that the engine, the readers and the command line of `tractable` share: validated time
//! series in memory, sample statistics, error types and the formatting of messages.
//!
//! This crate is internal to `tractable`, and nothing in it is a stable interface.
#![forbid(unsafe_code)]

pub mod error;
pub mod limits;
pub mod remark;
pub mod series;
pub mod stats;
#[cfg(any(test, feature = "testing"))]
pub mod testing;
pub mod text;
