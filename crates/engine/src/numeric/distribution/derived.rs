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

/// The weighted mixture of several distributions. With one for each posterior draw, it is the
/// predictive distribution that allows for parameter uncertainty.
pub struct AverageDistribution<'a> {
    pub distributions: Vec<&'a dyn Distribution>,
    /// The weight of each distribution. The weights are positive and sum to one.
    pub weights: Vec<f64>,
}

impl<'a> AverageDistribution<'a> {
    /// Returns the mixture of the distributions in proportion to their weights, which come first in
    /// each pair. A distribution of weight zero is left out.
    pub fn new(weighted: impl IntoIterator<Item = (f64, &'a dyn Distribution)>) -> Self {
        let (mut weights, distributions): (Vec<f64>, Vec<_>) = weighted
            .into_iter()
            .filter(|&(weight, _)| weight > 0.0)
            .unzip();
        let total: f64 = weights.iter().sum();
        for weight in &mut weights {
            *weight /= total;
        }
        Self {
            distributions,
            weights,
        }
    }

    /// Returns the value of `quantity` under each of the distributions.
    pub fn evaluate_each(&self, quantity: impl Fn(&dyn Distribution) -> f64) -> Vec<f64> {
        self.distributions
            .iter()
            .map(|distribution| quantity(*distribution))
            .collect()
    }

    /// Returns the mixture of the distributions with these `indices`.
    pub fn select(&self, indices: impl IntoIterator<Item = usize>) -> Self {
        let weighted = |index: usize| (self.weights[index], self.distributions[index]);
        Self::new(indices.into_iter().map(weighted))
    }

    /// Returns the mixture of at most `count` of the distributions, chosen at even intervals.
    pub fn thinned(&self, count: usize) -> Self {
        let total = self.distributions.len();
        self.select(stats::evenly_spaced_indices(count.min(total), total))
    }

    /// Returns the weighted mean of `value_of` over the distributions.
    fn mean_of(&self, value_of: impl Fn(&dyn Distribution) -> f64) -> f64 {
        stats::dot(&self.weights, &self.evaluate_each(value_of))
    }
}

impl Distribution for AverageDistribution<'_> {
    fn cdf(&self, y: f64) -> f64 {
        self.mean_of(|distribution| distribution.cdf(y))
    }

    fn cdf_and_density(&self, y: f64) -> CdfAndDensity {
        let mut sums = CdfAndDensity::default();
        for (&weight, distribution) in self.weights.iter().zip(&self.distributions) {
            sums.add_weighted(weight, distribution.cdf_and_density(y));
        }
        sums
    }

    fn log_density(&self, y: f64) -> f64 {
        let mut terms = self.evaluate_each(|distribution| distribution.log_density(y));
        for (term, weight) in terms.iter_mut().zip(&self.weights) {
            *term += weight.ln();
        }
        stats::log_sum_exp(&terms)
    }

    fn density(&self, y: f64) -> f64 {
        self.mean_of(|distribution| distribution.density(y))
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
