//! What a vector autoregression (VAR) offers beyond other models: conditional forecasts, and the
//! coefficients from which impulse responses and a check of stability are computed.

use tractable_core::error::Evaluated;

use super::VarSample;
use crate::models::{ForecastPeriods, WeightedPathSampler};
use crate::numeric::random::Rng;

/// A model whose states are the coefficients and covariances of a vector autoregression.
pub trait Autoregression: Sync {
    /// Returns the data of the autoregression, with the layout of its states.
    fn sample(&self) -> &VarSample;

    /// Returns a sampler of forecast paths that satisfy `future.conditions`, which fix some future
    /// values. Each path has an importance weight, the density of those values along it.
    fn weighted_path_sampler<'a>(
        &'a self,
        theta: &[f64],
        future: &'a ForecastPeriods,
    ) -> Evaluated<WeightedPathSampler<'a>>;

    /// Returns when a draw of the coefficients counts as explosive under this model's prior.
    fn stability_criterion(&self) -> StabilityCriterion;

    /// Returns `count` draws of the coefficients at the forecast origin, given `theta`. Each is a
    /// row-major matrix with one row for each equation, in the units of the data.
    fn draw_last_coefficients(
        &self,
        theta: &[f64],
        count: usize,
        rng: &mut Rng,
    ) -> Evaluated<Vec<Vec<f64>>>;
}

/// The rule by which a draw of a VAR's coefficients counts as explosive.
pub struct StabilityCriterion {
    /// The largest spectral radius of the companion matrix that is harmless.
    pub max_radius: f64,
    /// What the user can change if many draws are explosive.
    pub remedy: &'static str,
}

impl StabilityCriterion {
    /// The criterion under the Minnesota prior. That prior is centred on unit roots, so many of its
    /// draws lie harmlessly just above one. At a radius of 1.05 a shock doubles in fifteen periods.
    pub const MINNESOTA: Self = Self {
        max_radius: 1.05,
        remedy: "List any extreme periods in model.outliers (the forecast then assumes that none \
                 recurs), difference any series that trends, or allow less drift in the \
                 coefficients",
    };
}
