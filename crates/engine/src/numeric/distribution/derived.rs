//! Distributions that are made from others: a rescaled distribution, and the average of several.

use std::borrow::Cow;

use tractable_core::stats;

use super::component::{CdfAndDensity, Component};
use super::interface::{CentreAndWidth, Distribution};
use super::mixture::Mixture;

/// The distribution of `factor` × Y, where the factor is positive and Y has the continuous
/// distribution `base`.
pub struct ScaledDistribution {
    pub base: Box<dyn Distribution>,
    pub factor: f64,
}

impl Distribution for ScaledDistribution {
    fn cdf(&self, y: f64) -> f64 {
        self.base.cdf(y / self.factor)
    }

    fn cdf_and_density(&self, y: f64) -> CdfAndDensity {
        let mut values = self.base.cdf_and_density(y / self.factor);
        values.density /= self.factor;
        values
    }

    fn log_density(&self, y: f64) -> f64 {
        self.base.log_density(y / self.factor) - self.factor.ln()
    }

    fn density(&self, y: f64) -> f64 {
        self.base.density(y / self.factor) / self.factor
    }

    fn lower_partial_moment(&self, bound: f64) -> f64 {
        self.factor * self.base.lower_partial_moment(bound / self.factor)
    }

    fn mean(&self) -> f64 {
        self.factor * self.base.mean()
    }

    fn variance(&self) -> f64 {
        self.factor * self.factor * self.base.variance()
    }

    fn components(&self) -> Option<Cow<'_, [Component]>> {
        let components = self.base.components()?.into_owned();
        Some(Mixture { components }.scaled(self.factor).components.into())
    }

    fn centre_and_width(&self) -> CentreAndWidth {
        let CentreAndWidth { centre, width } = self.base.centre_and_width();
        CentreAndWidth {
            centre: self.factor * centre,
            width: self.factor * width,
        }
    }
}

/// The equally weighted mixture of several distributions. With one for each posterior draw, it is
/// the predictive distribution that allows for parameter uncertainty.
pub struct AverageDistribution<'a> {
    pub distributions: Vec<&'a dyn Distribution>,
}

impl AverageDistribution<'_> {
    /// Returns the value of `quantity` under each of the distributions.
    pub fn evaluate_each(&self, quantity: impl Fn(&dyn Distribution) -> f64) -> Vec<f64> {
        self.distributions
            .iter()
            .map(|distribution| quantity(*distribution))
            .collect()
    }

    /// Returns the average of at most `count` of the distributions, chosen at even intervals.
    pub fn thinned(&self, count: usize) -> Self {
        let chosen = stats::evenly_spaced_indices(
            count.min(self.distributions.len()),
            self.distributions.len(),
        );
        Self {
            distributions: chosen
                .into_iter()
                .map(|index| self.distributions[index])
                .collect(),
        }
    }

    /// Returns the mean of `value_of` over the distributions.
    fn mean_of(&self, value_of: impl Fn(&dyn Distribution) -> f64) -> f64 {
        stats::mean(&self.evaluate_each(value_of))
    }
}

impl Distribution for AverageDistribution<'_> {
    fn cdf(&self, y: f64) -> f64 {
        self.mean_of(|distribution| distribution.cdf(y))
    }

    fn cdf_and_density(&self, y: f64) -> CdfAndDensity {
        let weight = 1.0 / self.distributions.len() as f64;
        let mut sums = CdfAndDensity::default();
        for distribution in &self.distributions {
            sums.add_weighted(weight, distribution.cdf_and_density(y));
        }
        sums
    }

    fn log_density(&self, y: f64) -> f64 {
        self.mean_of(|distribution| distribution.density(y)).ln()
    }

    fn lower_partial_moment(&self, bound: f64) -> f64 {
        self.mean_of(|distribution| distribution.lower_partial_moment(bound))
    }

    fn mean(&self) -> f64 {
        self.mean_of(|distribution| distribution.mean())
    }

    fn variance(&self) -> f64 {
        let mean = self.mean();
        self.mean_of(|distribution| distribution.variance() + (distribution.mean() - mean).powi(2))
    }

    fn centre_and_width(&self) -> CentreAndWidth {
        CentreAndWidth {
            centre: self.mean_of(|distribution| distribution.centre_and_width().centre),
            width: self.mean_of(|distribution| distribution.centre_and_width().width),
        }
    }

    fn is_count(&self) -> bool {
        self.distributions[0].is_count()
    }
}
