//! Volatility models: the shared mean equation, and a process for its residual.

mod future;
pub mod gamma;
pub mod garch;
mod guided;
pub mod homoscedastic;
pub mod inverse_gamma;
#[cfg(test)]
mod lanes_tests;
mod latent;
#[cfg(test)]
mod latent_tests;
#[cfg(test)]
mod leverage_tests;
pub mod local_scale;
pub mod lognormal;
mod model;
#[cfg(test)]
mod observation_driven_tests;
mod on_lattice;
mod out_of_sample;
mod process;
mod sweeps;
mod with_mean;
