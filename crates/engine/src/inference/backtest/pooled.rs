//! The weighted average of the predictive laws under several draws.

use crate::models::Law;
use crate::numeric::distribution::{Component, Distribution, Guide, Mixture};
use tractable_core::stats;

/// Components are merged where they agree to these steps: in the log of the scale, in the location
/// as a share of the scale, in one over the degrees of freedom, and in the skew. Each keeps their means,
/// so a quantile moves by about 2e-4 of itself.
const SCALE_STEP: f64 = 0.05;
const LOCATION_STEP: f64 = 0.25;
const TAIL_STEP: f64 = 0.01;
const SKEW_STEP: f64 = 0.05;
/// A component of less weight cannot move a quantile at any level that is allowed.
const NEGLIGIBLE_WEIGHT: f64 = 1e-13;

/// One draw's law.
pub struct Share<'a> {
    pub weight: f64,
    pub law: &'a Law,
}

/// The laws of all draws, whose weights add up to one.
pub struct Pooled<'a> {
    pub shares: Vec<Share<'a>>,
}

/// One component for several whose weights have the same sign.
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
    fn average(&self, of: impl Fn(&dyn Distribution) -> f64) -> f64 {
        self.shares
            .iter()
            .map(|share| share.weight * of(share.law.as_ref()))
            .sum()
    }

    /// Nearly the same law with far fewer components, if it is made of several mixtures.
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
