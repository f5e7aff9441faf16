//! A Gibbs update of the mean's coefficients, for a likelihood that has an integrable singularity
//! wherever a residual is zero.
//!
//! Such a likelihood is too rough in the coefficients for a generic Metropolis proposal. Given the
//! latent variances, however, the coefficients are those of a weighted regression, and draws from
//! that regression can move along the singularities.
//!
//! `theta` is the whole parameter vector, which must end with the coefficients.

use tractable_core::error::Evaluated;

use crate::numeric::random::Rng;

/// The coefficients that the update may change, which are those that the user has not fixed, and
/// their prior.
pub struct FreeCoefficients<'a> {
    /// The positions of the coefficients in the parameter vector `theta`.
    pub indices: &'a [usize],
    /// The log prior density of the coefficients, as a function of the whole of `theta`.
    pub log_prior: &'a dyn Fn(&[f64]) -> f64,
}

/// A model that can update the coefficients of its mean by Gibbs sampling, given its latent states.
pub trait GibbsMeanUpdate: Sync {
    /// Returns the index in `theta` of the first coefficient of the mean.
    fn first_coefficient_index(&self) -> usize;

    /// Returns the index in `theta` of the first parameter that `update_coefficients` can change.
    /// It may lie before the first coefficient, so as to include a skewness parameter.
    fn first_updated_index(&self) -> usize;

    /// Returns whether the singularities are strong enough near `theta` for this update to be
    /// needed.
    fn has_singularities(&self, theta: &[f64]) -> bool;

    /// Updates the `free` coefficients in `theta` by a Markov transition that leaves the posterior
    /// invariant.
    fn update_coefficients(
        &self,
        theta: &mut [f64],
        free: &FreeCoefficients,
        rng: &mut Rng,
    ) -> Evaluated<()>;
}
