//! The support for a Gibbs update of the mean under gamma stochastic volatility.
//!
//! Near zero, the density of a residual e behaves like |e|^(2 nu − 1). For nu below 1/2, the
//! likelihood therefore has an integrable singularity wherever the mean's coefficients make a
//! residual zero.

use tractable_core::error::Evaluated;

use super::GammaSv;
use crate::filter::grid::HistoryMode;
use crate::models::volatility::latent::{FilteredVolatility, GridSmoothing};
use crate::models::volatility::process::{SingularDensity, VarianceSampler};
use crate::numeric::random::Rng;
use crate::parameter::leading_values;

/// The Gibbs update is used if `nu` is below this at the posterior mode, since the posterior then
/// extends below 1/2.
const MAX_NU_FOR_GIBBS_UPDATE: f64 = 0.6;

/// The conditional sampler of the gamma model's variances. It conditions on the model's Poisson
/// counts, given which the variances are independent and generalised inverse Gaussian.
pub struct GammaSvSingularity;

impl SingularDensity for GammaSvSingularity {
    fn needs_gibbs_update(&self, params: &[f64]) -> bool {
        let [nu] = leading_values(params);
        nu < MAX_NU_FOR_GIBBS_UPDATE
    }

    fn conditional_variance_sampler(
        &self,
        params: &[f64],
        e: &[f64],
        rng: &mut Rng,
    ) -> Evaluated<VarianceSampler> {
        let FilteredVolatility { grid, history, .. } = FilteredVolatility::<GammaSv>::new(
            (),
            params,
            e,
            GammaSv::SMOOTHER_REFINEMENT,
            HistoryMode::Filtered,
        )?;
        // A path is drawn on the filter's grid, and then the counts z given that path. A period's
        // variance depends on them only through its shape, nu + z_t + z_{t+1}.
        let mut shapes = vec![0.0; e.len()];
        grid.draw_shapes(&history.draw_path(rng), rng, &mut shapes);
        Ok(Box::new(move |skew, e, rng| {
            let variance = |(&shape, &e): (&f64, &f64)| grid.draw_variance(skew, shape, e, rng);
            shapes.iter().zip(e).map(variance).collect()
        }))
    }
}
