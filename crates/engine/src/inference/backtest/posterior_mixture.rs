//! The posterior predictive distribution as a weighted mixture over parameter draws.
//!
//! ```text
//! p(y | data) ≈ Σ_i w_i p(y | data, θ_i)
//! ```
//!
//! Each p(y | data, θ_i) may itself be a mixture of many normal or Student t components, of which
//! the nearly equal ones can be merged.

use tractable_core::stats;

use super::component_bins::ComponentBins;
use crate::models::BoxedDistribution;
use crate::numeric::distribution::{CdfAndDensity, CentreAndWidth, Distribution, Mixture};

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

impl PosteriorMixture<'_> {
    /// Returns the weighted mean, over the draws, of a function of their predictive distributions.
    fn weighted_mean(&self, value_of: impl Fn(&dyn Distribution) -> f64) -> f64 {
        self.predictives
            .iter()
            .map(|predictive| predictive.weight * value_of(predictive.distribution.as_ref()))
            .sum()
    }

    /// Returns the weighted mean of the locations of all the components, or `None` if the draws'
    /// distributions are not mixtures.
    fn mean_location(&self) -> Option<f64> {
        let mut mean = 0.0;
        for predictive in &self.predictives {
            for component in predictive.distribution.components()?.iter() {
                mean += predictive.weight * component.weight * component.location;
            }
        }
        Some(mean)
    }

    /// Returns nearly the same distribution with far fewer components. Returns `None` if there is
    /// only one draw, or if the draws' distributions are not mixtures.
    pub fn with_merged_components(&self) -> Option<Mixture> {
        if self.predictives.len() == 1 {
            return None;
        }
        let mut bins = ComponentBins::around(self.mean_location()?);
        for predictive in &self.predictives {
            bins.add(predictive.weight, &predictive.distribution.components()?);
        }
        Some(bins.into_mixture())
    }
}

impl Distribution for PosteriorMixture<'_> {
    fn cdf(&self, y: f64) -> f64 {
        self.weighted_mean(|distribution| distribution.cdf(y))
    }

    fn cdf_and_density(&self, y: f64) -> CdfAndDensity {
        let mut sums = CdfAndDensity::default();
        for predictive in &self.predictives {
            sums.add_weighted(
                predictive.weight,
                predictive.distribution.cdf_and_density(y),
            );
        }
        sums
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
