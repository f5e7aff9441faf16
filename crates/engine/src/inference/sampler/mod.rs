//! Markov chains on an unconstrained scale. The sampler knows only log densities.

pub mod alternation;
pub mod blocks;
mod chains;
mod ellipse;
mod kernel;
pub mod metropolis;
mod modes;
mod moves;
mod proposal;
mod segment;
pub mod target;
#[cfg(test)]
mod tests;
mod trust;
#[cfg(test)]
mod trust_tests;

pub use chains::Sampler;
pub use kernel::{ChainState, Evaluations, Kernel, Plan, Record, StoredPath};
pub use modes::Starts;
