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

use crate::models::Law;
use crate::numeric::distribution::{Component, Distribution, Guide, Mixture};
use tractable_core::stats;

/// The width of a bin in the log of a component's scale.
const SCALE_STEP: f64 = 0.05;
/// The width of a bin in a component's location, in units of its scale.
const LOCATION_STEP: f64 = 0.25;
/// The width of a bin in the reciprocal of a component's degrees of freedom.
const TAIL_STEP: f64 = 0.01;
/// The width of a bin in a component's skew parameter.
const SKEW_STEP: f64 = 0.05;
/// Components with at most this absolute weight are dropped. They cannot move a quantile at any
/// permitted level.
const NEGLIGIBLE_WEIGHT: f64 = 1e-13;

/// The predictive distribution under one parameter draw, with that draw's weight.
pub struct Share<'a> {
    pub weight: f64,
    pub law: &'a Law,
}

/// The mixture of the predictive distributions under several parameter draws, whose weights sum to
/// one.
pub struct Pooled<'a> {
    pub shares: Vec<Share<'a>>,
}

/// Merges the components of one bin, whose weights have the same sign, into one component.
///
/// Its location, inverse degrees of freedom and skew are weighted means. Its squared scale is the
/// mean squared scale, plus a term for the variance of the locations.
fn merged(parts: &[([i64; 5], Component)]) -> Component {
    let weight: f64 = parts.iter().map(|(_, part)| part.weight).sum();
    let mean = |of: &dyn Fn(&Component) -> f64| {
        parts
            .iter()
            .map(|(_, part)| part.weight * of(part))
            .sum::<f64>()
            / weight
    };
    let location = mean(&|part| part.location);
    let tail = mean(&|part| 1.0 / part.df).abs();
    let scatter = mean(&|part| (part.location - location).powi(2)) * (1.0 - 2.0 * tail).max(0.0);
    Component {
        weight,
        location,
        scale: (mean(&|part| part.scale * part.scale) + scatter).sqrt(),
        df: 1.0 / tail,
        skew: mean(&|part| part.skew),
    }
}

impl Pooled<'_> {
    /// Returns the weighted mean, over the draws, of a function of their predictive distributions.
    fn average(&self, of: impl Fn(&dyn Distribution) -> f64) -> f64 {
        self.shares
            .iter()
            .map(|share| share.weight * of(share.law.as_ref()))
            .sum()
    }

    /// Returns nearly the same distribution with far fewer components. Returns `None` if there is
    /// only one draw, or if the draws' distributions are not mixtures.
    pub fn condensed(&self) -> Option<Mixture> {
        if self.shares.len() == 1 {
            return None;
        }
        let mut components = Vec::new();
        for share in &self.shares {
            for mut part in share.law.mixture()?.components {
                part.weight *= share.weight;
                if part.weight.abs() > NEGLIGIBLE_WEIGHT {
                    components.push(part);
                }
            }
        }
        let centre: f64 = components
            .iter()
            .map(|part| part.weight * part.location)
            .sum();
        let cell = |part: &Component| {
            let steps = [
                part.scale.ln() / SCALE_STEP,
                (part.location - centre) / part.scale / LOCATION_STEP,
                1.0 / part.df / TAIL_STEP,
                part.skew / SKEW_STEP,
                part.weight.signum(),
            ];
            steps.map(|step| step.round() as i64)
        };
        let mut parts: Vec<_> = components
            .into_iter()
            .map(|part| (cell(&part), part))
            .collect();
        parts.sort_by_key(|&(cell, _)| cell);
        Some(Mixture {
            components: parts
                .chunk_by(|(a, _), (b, _)| a == b)
                .map(merged)
                .collect(),
        })
    }
}

impl Distribution for Pooled<'_> {
    fn cdf(&self, y: f64) -> f64 {
        self.average(|law| law.cdf(y))
    }

    fn log_density(&self, y: f64) -> f64 {
        let term = |share: &Share| share.weight.ln() + share.law.log_density(y);
        stats::log_sum_exp(&self.shares.iter().map(term).collect::<Vec<_>>())
    }

    fn density(&self, y: f64) -> f64 {
        self.average(|law| law.density(y))
    }

    fn deficit(&self, bound: f64) -> f64 {
        self.average(|law| law.deficit(bound))
    }

    fn mean(&self) -> f64 {
        self.average(|law| law.mean())
    }

    fn variance(&self) -> f64 {
        let mean = self.mean();
        self.average(|law| law.variance() + (law.mean() - mean).powi(2))
    }

    fn guide(&self) -> Guide {
        Guide {
            centre: self.average(|law| law.guide().centre),
            width: self.average(|law| law.guide().width),
        }
    }

    fn is_count(&self) -> bool {
        self.shares[0].law.is_count()
    }
}
