//! Monte Carlo estimates of a gamma-beta model's predictive density beyond one step.
//!
//! An observation has the density a(y) μ^b(y) exp(−μ c(y)), where μ is a gamma-distributed level
//! times a known multiplier g. A *target* is a future period with an outcome whose density is
//! wanted. The filter continues along each simulated path, and gives the target's density given
//! that path in closed form. The paths come either from the model or from an importance sampler.

use super::form::Abc;
use super::{At, Given};
use crate::filter::discount::GammaLaw;
use crate::models::DensityTarget;
use crate::numeric::distribution::Distribution;
use crate::numeric::random::{self, Rng};
use tractable_core::stats;

/// The probability with which each step of the importance sampler is drawn from the model itself.
/// This defensive mixture bounds each step's importance weight by the reciprocal of the probability
/// (Hesterberg 1995).
const DEFENSIVE_SHARE: f64 = 0.1;

impl At<'_> {
    /// Returns the distribution of the level after an observation `y` whose likelihood is raised to
    /// the power `weight`. A period with `g` = 0 has no exposure, and leaves the level unchanged.
    fn updated(&self, level: GammaLaw, g: f64, y: f64, weight: f64) -> GammaLaw {
        if g == 0.0 {
            return level;
        }
        let Abc { b, c, .. } = self.form.at(y);
        GammaLaw {
            shape: level.shape + weight * b,
            rate: level.rate + weight * g * c,
        }
    }

    /// Writes the log density of each target given the `path` before it. `filtered` is the
    /// distribution of the level at the forecast origin.
    pub(super) fn write_log_densities(
        &self,
        filtered: GammaLaw,
        periods: &[Given],
        path: &[f64],
        targets: &mut [DensityTarget],
    ) {
        let mut level = filtered;
        let mut step = 0;
        for target in targets {
            while step < target.step {
                let Given { discount, g } = periods[step];
                level = self.updated(level.discounted(discount), g, path[step], 1.0);
                step += 1;
            }
            let Given { discount, g } = periods[step];
            let predictive = self.predictive(level.discounted(discount), g);
            target.log_densities[0] = predictive.log_density(target.outcome[0]);
        }
    }

    /// Returns the logarithm of one importance-sampling estimate of the density of `outcome` in the
    /// last of the `periods`. `filtered` is the distribution of the level at the forecast origin.
    ///
    /// The proposal draws each earlier period as if the outcome had been observed already, with a
    /// weight equal to the discount factor between that period and the target.
    pub(super) fn steered_log_density(
        &self,
        filtered: GammaLaw,
        periods: &[Given],
        outcome: f64,
        rng: &mut Rng,
    ) -> f64 {
        let last = periods.len() - 1;
        let target = periods[last];
        let mut level = filtered;
        let mut log_weight = 0.0;
        for (step, &Given { discount, g }) in periods[..last].iter().enumerate() {
            level = level.discounted(discount);
            if g == 0.0 {
                continue;
            }
            let later = periods[step + 1..].iter();
            let relevance = later.map(|period| period.discount).product();
            let steered = self.updated(level, target.g, outcome, relevance);
            let source = if random::uniform(rng) < DEFENSIVE_SHARE {
                level
            } else {
                steered
            };
            let y = self.form.draw(source.draw(rng) * g, rng);
            let of_model = self.predictive(level, g).log_density(y);
            let of_steered = self.predictive(steered, g).log_density(y);
            let of_proposal = stats::log_sum_exp(&[
                DEFENSIVE_SHARE.ln() + of_model,
                (1.0 - DEFENSIVE_SHARE).ln() + of_steered,
            ]);
            log_weight += of_model - of_proposal;
            level = self.updated(level, g, y, 1.0);
        }
        let predictive = self.predictive(level.discounted(target.discount), target.g);
        log_weight + predictive.log_density(outcome)
    }
}
