//! The filtering recursions that several models share. They are given matrices, densities and
//! variances, and know no model's parameters.
//!
//! - `grid` filters one continuous state by quadrature on a grid of nodes.
//! - `simd_batch` runs the grid filter for several parameter points at once.
//! - `leverage` defines the transitions of a grid that depend on the observation, and
//!   `shift_tables` evaluates those that shift a normal mean.
//! - `state_space` holds the matrices of a linear Gaussian model, which `kalman` and
//!   `compact_kalman` filter.
//! - `discount` is the conjugate gamma-beta filter.

pub mod compact_kalman;
pub mod discount;
pub mod grid;
pub mod kalman;
pub mod leverage;
mod shift_tables;
pub mod simd_batch;
pub mod state_space;
