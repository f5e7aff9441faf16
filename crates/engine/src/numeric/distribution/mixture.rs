//! Finite mixtures of normal and (possibly skewed) Student t distributions.

use std::borrow::Cow;

use tractable_core::stats;

use super::component::{CdfAndDensity, Component};
use super::interface::{CentreAndWidth, Distribution};
use crate::numeric::random::{self, Rng};
use crate::numeric::student::{BLOCK_LENGTH, StandardBlock, StandardValues, standard_values};

/// The log density of a mixture is summed on the log scale if the density, in units of the first
/// component's scale, is below this. Some of its terms may have underflowed.
const MIN_DIRECT_DENSITY: f64 = 1e-200;

/// A finite mixture of normal or Student t components, whose weights sum to one.
///
/// Weights that come from interpolation may be negative. Such a mixture serves only for its cdf,
/// density and moments, and must not be drawn from or handed on as a `Distribution`.
#[derive(Clone, Debug)]
pub struct Mixture {
    pub components: Vec<Component>,
}

impl From<Component> for Mixture {
    fn from(component: Component) -> Self {
        Self {
            components: vec![component],
        }
    }
}

impl Mixture {
    /// Returns the distribution of Y + `shift`.
    pub fn shifted(mut self, shift: f64) -> Self {
        for component in &mut self.components {
            component.location += shift;
        }
        self
    }

    /// Returns the distribution of `factor` × Y, for a positive factor.
    pub fn scaled(mut self, factor: f64) -> Self {
        for component in &mut self.components {
            component.location *= factor;
            component.scale *= factor;
        }
        self
    }

    /// Draws one of the components by its weight. No weight may be negative.
    pub fn draw_component(&self, rng: &mut Rng) -> Component {
        if let [only] = self.components[..] {
            return only;
        }
        let weights: Vec<f64> = self
            .components
            .iter()
            .map(|component| component.weight)
            .collect();
        self.components[random::categorical(rng, &weights)]
    }

    /// Calls `visit` with each component, and with its standard distribution's values at the
    /// standardised `y`. Those are computed in SIMD vectors.
    #[inline(always)]
    fn for_each_at(&self, y: f64, mut visit: impl FnMut(&Component, StandardValues)) {
        if let [only] = &self.components[..] {
            return visit(only, standard_values(only.df, only.standardised(y)));
        }
        let mut block = StandardBlock::default();
        for components in self.components.chunks(BLOCK_LENGTH) {
            for (i, component) in components.iter().enumerate() {
                block.df[i] = component.df;
                block.z[i] = component.standardised(y);
            }
            block.evaluate(components.len());
            for (i, component) in components.iter().enumerate() {
                visit(component, block.values(i));
            }
        }
    }

    fn weighted_average(&self, quantity: impl Fn(&Component) -> f64) -> f64 {
        self.components
            .iter()
            .map(|component| component.weight * quantity(component))
            .sum()
    }
}

impl Distribution for Mixture {
    fn components(&self) -> Option<Cow<'_, [Component]>> {
        Some(Cow::Borrowed(&self.components))
    }

    fn cdf_and_density(&self, y: f64) -> CdfAndDensity {
        let mut sums = CdfAndDensity::default();
        self.for_each_at(y, |component, standard| {
            sums.add_weighted(component.weight, component.cdf_and_density(y, standard));
        });
        sums.density = sums.density.max(0.0);
        sums
    }

    fn cdf(&self, y: f64) -> f64 {
        self.cdf_and_density(y).cdf
    }

    fn log_density(&self, y: f64) -> f64 {
        if self.components.len() > 1 {
            let density = self.density(y);
            if density.is_normal() && density * self.components[0].scale > MIN_DIRECT_DENSITY {
                return density.ln();
            }
        }
        let terms: Vec<f64> = self
            .components
            .iter()
            .map(|component| component.weight.ln() + component.log_density(y))
            .collect();
        stats::log_sum_exp(&terms)
    }

    fn density(&self, y: f64) -> f64 {
        self.cdf_and_density(y).density
    }

    fn lower_partial_moment(&self, bound: f64) -> f64 {
        let mut sum = 0.0;
        self.for_each_at(bound, |component, standard| {
            sum += component.weight * component.lower_partial_moment(bound, standard);
        });
        sum
    }

    fn mean(&self) -> f64 {
        // Averaging the differences from one location keeps the mean exact when all the components
        // share it.
        let first = self.components[0].location;
        first + self.weighted_average(|component| component.mean() - first)
    }

    fn variance(&self) -> f64 {
        let mean = self.mean();
        self.weighted_average(|component| component.variance() + (component.mean() - mean).powi(2))
    }

    fn centre_and_width(&self) -> CentreAndWidth {
        CentreAndWidth {
            centre: self.weighted_average(|component| component.location),
            width: self
                .weighted_average(|component| component.scale.ln())
                .exp(),
        }
    }

    fn draw(&self, rng: &mut Rng) -> f64 {
        self.draw_component(rng).draw(rng)
    }
}
