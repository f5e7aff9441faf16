//! The statistics of `tractable`: models with exact likelihoods, and the sampler, forecasts and
//! backtests that work on them. The engine takes values and returns values. It knows nothing of
//! files, TOML, Arrow or the terminal.
//!
//! This crate is internal to `tractable`, and nothing in it is a stable interface.
#![forbid(unsafe_code)]

pub mod filter;
pub mod inference;
pub mod models;
pub mod numeric;
pub mod parameter;
