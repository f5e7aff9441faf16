//! What the engine, the readers and the command of `tractable` share: checked time series in memory,
//! sample statistics, errors and the wording of messages.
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
