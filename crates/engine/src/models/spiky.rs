//! A likelihood that has a spike wherever a residual is zero.

use crate::numeric::random::Rng;
use tractable_core::error::Evaluated;

/// The coefficients that may move, and their prior.
pub struct FreeCoefficients<'a> {
    /// Their places in `theta`.
    pub indices: &'a [usize],
    /// Their log prior density, as a function of `theta`.
    pub log_prior: &'a dyn Fn(&[f64]) -> f64,
}

/// Such a likelihood is too rough in the coefficients of the mean for any proposal that is blind to
/// it. Given the states they are a weighted regression, whose draws run along the spikes.
pub trait Spiky: Sync {
    /// The place in `theta` from which on all parameters are coefficients.
    fn first_coefficient(&self) -> usize;

    /// The same for the parameters that can be redrawn, which may begin a little earlier.
    fn first_redrawn(&self) -> usize;

    /// Whether the spikes matter near `theta`.
    fn has_spikes(&self, theta: &[f64]) -> bool;

    /// Moves the `free` coefficients in a way that leaves the posterior unchanged.
    fn redraw(&self, theta: &mut [f64], free: &FreeCoefficients, rng: &mut Rng) -> Evaluated<()>;
}
