//! The posterior predictive distribution as a weighted mixture over parameter draws.
//!
//! ```text
//! p(y | data) ≈ Σ_i w_i p(y | data, θ_i)
//! ```
//!
//! Each p(y | data, θ_i) may itself be a mixture of many normal or Student t components, which
//! makes quantiles slow to find. So nearly equal components can be merged: they are binned by
//! scale, location, degrees of freedom and skew, and each bin becomes one component with the bin's
//! weighted moments. That moves a quantile by about 2e-4 of its value.

use tractable_core::stats;

use crate::models::BoxedDistribution;
use crate::numeric::distribution::{CentreAndWidth, Component, Distribution, Mixture};

/// The width of a bin in the log of a component's scale.
const LOG_SCALE_BIN_WIDTH: f64 = 0.05;
/// The width of a bin in a component's location, in units of its scale.
const LOCATION_BIN_WIDTH: f64 = 0.25;
/// The width of a bin in the reciprocal of a component's degrees of freedom.
const INVERSE_DF_BIN_WIDTH: f64 = 0.01;
/// The width of a bin in a component's skew parameter.
const SKEW_BIN_WIDTH: f64 = 0.05;
/// Components with at most this absolute weight are dropped. They cannot move a quantile at any
/// permitted level.
const NEGLIGIBLE_WEIGHT: f64 = 1e-13;

/// The predictive distribution under one parameter draw, with that draw's weight.
pub struct WeightedPredictive<'a> {
    pub weight: f64,
    pub distribution: &'a BoxedDistribution,
}

/// The mixture of the predictive distributions under several parameter draws, whose weights sum to
/// one.
pub struct PosteriorMixture<'a> {
    pub predictives: Vec<WeightedPredictive<'a>>,
}

/// Merges the components of one bin, whose weights have the same sign, into one component. Weights
/// that come from interpolation can be negative. Each component is paired with the key of its bin.
///
/// Its location, inverse degrees of freedom and skew are weighted means. Its squared scale is the
/// mean squared scale, plus a term for the variance of the locations.
fn merge_bin(bin: &[([i64; 5], Component)]) -> Component {
    let weight: f64 = bin.iter().map(|(_, component)| component.weight).sum();
    let mean = |value_of: &dyn Fn(&Component) -> f64| {
        bin.iter()
            .map(|(_, component)| component.weight * value_of(component))
            .sum::<f64>()
            / weight
    };
    let location = mean(&|component| component.location);
    let inverse_df = mean(&|component| 1.0 / component.df).abs();
    // A Student t distribution has a squared scale of 1 − 2 / df times its variance.
    let location_dispersion = mean(&|component| (component.location - location).powi(2))
        * (1.0 - 2.0 * inverse_df).max(0.0);
    Component {
        weight,
        location,
        scale: (mean(&|component| component.scale * component.scale) + location_dispersion).sqrt(),
        df: 1.0 / inverse_df,
        skew: mean(&|component| component.skew),
    }
}

impl PosteriorMixture<'_> {
    /// Returns the weighted mean, over the draws, of a function of their predictive distributions.
    fn weighted_mean(&self, value_of: impl Fn(&dyn Distribution) -> f64) -> f64 {
        self.predictives
            .iter()
            .map(|predictive| predictive.weight * value_of(predictive.distribution.as_ref()))
            .sum()
    }

    /// Returns nearly the same distribution with far fewer components. Returns `None` if there is
    /// only one draw, or if the draws' distributions are not mixtures.
    pub fn with_merged_components(&self) -> Option<Mixture> {
        if self.predictives.len() == 1 {
            return None;
        }
        let mut components = Vec::new();
        for predictive in &self.predictives {
            for mut component in predictive.distribution.as_mixture()?.components {
                component.weight *= predictive.weight;
                if component.weight.abs() > NEGLIGIBLE_WEIGHT {
                    components.push(component);
                }
            }
        }
        let mean_location: f64 = components
            .iter()
            .map(|component| component.weight * component.location)
            .sum();
        let bin = |component: &Component| {
            let coordinates = [
                component.scale.ln() / LOG_SCALE_BIN_WIDTH,
                (component.location - mean_location) / component.scale / LOCATION_BIN_WIDTH,
                1.0 / component.df / INVERSE_DF_BIN_WIDTH,
                component.skew / SKEW_BIN_WIDTH,
                component.weight.signum(),
            ];
            coordinates.map(|coordinate| coordinate.round() as i64)
        };
        let mut binned: Vec<_> = components
            .into_iter()
            .map(|component| (bin(&component), component))
            .collect();
        binned.sort_by_key(|&(bin, _)| bin);
        Some(Mixture {
            components: binned
                .chunk_by(|(a, _), (b, _)| a == b)
                .map(merge_bin)
                .collect(),
        })
    }
}

impl Distribution for PosteriorMixture<'_> {
    fn cdf(&self, y: f64) -> f64 {
        self.weighted_mean(|distribution| distribution.cdf(y))
    }

    fn log_density(&self, y: f64) -> f64 {
        let term = |predictive: &WeightedPredictive| {
            predictive.weight.ln() + predictive.distribution.log_density(y)
        };
        stats::log_sum_exp(&self.predictives.iter().map(term).collect::<Vec<_>>())
    }

    fn density(&self, y: f64) -> f64 {
        self.weighted_mean(|distribution| distribution.density(y))
    }

    fn lower_partial_moment(&self, bound: f64) -> f64 {
        self.weighted_mean(|distribution| distribution.lower_partial_moment(bound))
    }

    fn mean(&self) -> f64 {
        self.weighted_mean(|distribution| distribution.mean())
    }

    fn variance(&self) -> f64 {
        let mean = self.mean();
        self.weighted_mean(|distribution| {
            distribution.variance() + (distribution.mean() - mean).powi(2)
        })
    }

    fn centre_and_width(&self) -> CentreAndWidth {
        CentreAndWidth {
            centre: self.weighted_mean(|distribution| distribution.centre_and_width().centre),
            width: self.weighted_mean(|distribution| distribution.centre_and_width().width),
        }
    }

    fn is_count(&self) -> bool {
        self.predictives[0].distribution.is_count()
    }
}
