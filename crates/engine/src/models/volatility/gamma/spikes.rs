//! The support for a Gibbs update of the mean under gamma stochastic volatility.
//!
//! Near zero, the density of a residual e behaves like |e|^(2 nu − 1). For nu below 1/2, the
//! likelihood therefore has an integrable singularity wherever the mean's coefficients make a
//! residual zero.

use super::Gamma;
use crate::filter::lattice::Keep;
use crate::models::volatility::latent::{Latent, Resolved};
use crate::models::volatility::process::{Spikes, VarianceSource};
use crate::numeric::random::Rng;
use crate::parameter::leading;
use tractable_core::error::Evaluated;

/// The Gibbs update is used if `nu` is below this at the posterior mode, since the posterior then
/// extends below 1/2.
const ROUGH_NU: f64 = 0.6;

/// The conditional sampler of the gamma model's variances. It conditions on the model's Poisson
/// counts, given which the variances are independent and generalised inverse Gaussian.
pub struct GivenCounts;

impl Spikes for GivenCounts {
    fn matter(&self, own: &[f64]) -> bool {
        let [nu] = leading(own);
        nu < ROUGH_NU
    }

    fn separate(&self, own: &[f64], e: &[f64], rng: &mut Rng) -> Evaluated<VarianceSource> {
        let Resolved {
            lattice, history, ..
        } = Resolved::<Gamma>::new((), own, e, Gamma::PATH_FINENESS, Keep::Filtered)?;
        let mut shapes = vec![0.0; e.len()];
        lattice.draw_shapes(&history.draw(rng), rng, &mut shapes);
        Ok(Box::new(move |skew, e, rng| {
            let variance = |(&shape, &e): (&f64, &f64)| lattice.draw_variance(skew, shape, e, rng);
            shapes.iter().zip(e).map(variance).collect()
        }))
    }
}
