//! A gamma-beta model's predictive distribution, with Monte Carlo estimates of its density beyond one
//! step.
//!
//! An observation has the density a(y) μ^b(y) exp(−μ c(y)), where μ is a gamma-distributed level
//! times a known multiplier g. A *target* is a future period with an outcome whose density is
//! wanted. The filter continues along each simulated path, and gives the target's density given
//! that path in closed form. The paths come either from the model or from an importance sampler.
//!
//! Between periods, *discounting* multiplies the shape and the rate of the level by the discount
//! factor. The model has a single series, so a target's outcome and density are at index zero.

use std::ops::Range;

use tractable_core::stats;

use super::observation_density::{DensityFactors, ObservationDensity};
use super::{DiscountAndMultiplier, GammaBetaInstance};
use crate::filter::discount::GammaDistribution;
use crate::models::predictive_density::ImportanceSampler;
use crate::models::{
    BoxedDistribution, DensityTarget, ForecastMethod, ForecastPeriods, OriginForecasts,
    PredictiveDistribution,
};
use crate::numeric::distribution::Distribution;
use crate::numeric::random::{self, Rng};

/// The probability with which each step of the importance sampler is drawn from the model itself.
/// This defensive mixture bounds each step's importance weight by the reciprocal of the probability
/// (Hesterberg 1995).
const DEFENSIVE_PROBABILITY: f64 = 0.1;

/// The filtered distribution of the level at each of a range of backtest origins, for one parameter
/// draw. An origin is a number of known periods.
pub struct GammaBetaOrigins<'a> {
    instance: GammaBetaInstance<'a>,
    first_origin: usize,
    levels: Vec<GammaDistribution>,
}

impl<'a> GammaBetaOrigins<'a> {
    /// Runs the filter, or returns `None` if it fails.
    pub fn new(instance: GammaBetaInstance<'a>, origins: Range<usize>) -> Option<Self> {
        let history = instance.filter_history().ok()?;
        let last_known = &history[origins.start.checked_sub(1)?..origins.end - 1];
        Some(Self {
            instance,
            first_origin: origins.start,
            levels: last_known.iter().map(|period| period.filtered).collect(),
        })
    }
}

impl OriginForecasts for GammaBetaOrigins<'_> {
    fn predictive_distribution<'a>(
        &'a self,
        origin: usize,
        future: &'a ForecastPeriods,
    ) -> Option<PredictiveDistribution<'a>> {
        let level = self.levels[origin - self.first_origin];
        Some(
            self.instance
                .clone()
                .predictive_distribution(origin, level, future),
        )
    }
}

impl<'a> GammaBetaInstance<'a> {
    /// Returns the predictive distribution of the `future` periods, given the filtered distribution
    /// of the level after the first `origin` periods.
    pub(super) fn predictive_distribution(
        self,
        origin: usize,
        origin_level: GammaDistribution,
        future: &ForecastPeriods,
    ) -> PredictiveDistribution<'a> {
        let updates_shape = future.method != ForecastMethod::Approximate;
        let periods = self.future_periods(origin, future);
        // The model's own predictive distribution has a closed form only one step ahead. The
        // approximate one has it at every horizon. Borel-Tanner forecasts are always simulated.
        let exact_horizons = if future.paths_only
            || matches!(self.density, ObservationDensity::BorelTanner { .. })
        {
            0
        } else if updates_shape {
            1
        } else {
            future.horizon
        };
        let mut marginals = Vec::new();
        let mut tail_index = Vec::new();
        let mut level = origin_level;
        let mut min_tail_index = f64::INFINITY;
        for period in &periods {
            level = level.discounted(period.discount);
            if marginals.len() < exact_horizons {
                marginals.push(vec![
                    Box::new(self.predictive(level, period.g)) as BoxedDistribution
                ]);
            }
            min_tail_index = min_tail_index.min(self.density.tail_index(level.shape));
            tail_index.push(min_tail_index);
            // This shape serves only the tail index. For a continuous family b(y) is a constant, so
            // any y will do, and for counts the index does not depend on the shape.
            if updates_shape {
                level.shape += self.density.factors(self.model.summary.mean).b.max(0.0);
            }
        }
        let mut importance_sampler: Option<ImportanceSampler> = None;
        // The Borel-Tanner family has no importance sampler, because its draws do not follow its
        // density when μ is above one.
        if updates_shape && !matches!(self.density, ObservationDensity::BorelTanner { .. }) {
            let instance = self.clone();
            let periods = periods.clone();
            importance_sampler = Some(Box::new(move |target, _, count, rng| {
                let periods = &periods[..=target.step];
                (0..count)
                    .map(|_| {
                        instance.importance_log_density(
                            origin_level,
                            periods,
                            target.outcome[0],
                            rng,
                        )
                    })
                    .collect()
            }));
        }
        let path = move |rng: &mut Rng, path: &mut [f64], targets: &mut [DensityTarget]| {
            self.simulate_from(origin_level, &periods, updates_shape, rng, |t, y, _| {
                path[t] = y
            });
            self.write_log_densities(origin_level, &periods, path, targets);
        };
        PredictiveDistribution {
            marginals,
            path_sampler: Box::new(path),
            importance_sampler,
            tail_index,
            even_moments: Vec::new(),
        }
    }

    /// Returns the distribution of the level after an observation `y` whose likelihood is raised to
    /// the power `weight`. A period with `g` = 0 has no exposure, and leaves the level unchanged.
    fn updated_level(
        &self,
        level: GammaDistribution,
        g: f64,
        y: f64,
        weight: f64,
    ) -> GammaDistribution {
        if g == 0.0 {
            return level;
        }
        let DensityFactors { b, c, .. } = self.density.factors(y);
        GammaDistribution {
            shape: level.shape + weight * b,
            rate: level.rate + weight * g * c,
        }
    }

    /// Writes the log density of each target given the `path` before it. The `targets` must be
    /// sorted by period. `filtered` is the distribution of the level at the forecast origin.
    pub(super) fn write_log_densities(
        &self,
        filtered: GammaDistribution,
        periods: &[DiscountAndMultiplier],
        path: &[f64],
        targets: &mut [DensityTarget],
    ) {
        let mut level = filtered;
        let mut step = 0;
        for target in targets {
            while step < target.step {
                let DiscountAndMultiplier { discount, g } = periods[step];
                level = self.updated_level(level.discounted(discount), g, path[step], 1.0);
                step += 1;
            }
            let DiscountAndMultiplier { discount, g } = periods[step];
            let predictive = self.predictive(level.discounted(discount), g);
            target.log_densities[0] = predictive.log_density(target.outcome[0]);
        }
    }

    /// Returns the logarithm of one importance-sampling estimate of the density of `outcome` in the
    /// last of the `periods`. `filtered` is the distribution of the level at the forecast origin.
    ///
    /// The proposal draws each earlier period as if the outcome had been observed already, with a
    /// weight equal to the discount factor between that period and the target.
    pub(super) fn importance_log_density(
        &self,
        filtered: GammaDistribution,
        periods: &[DiscountAndMultiplier],
        outcome: f64,
        rng: &mut Rng,
    ) -> f64 {
        let last = periods.len() - 1;
        let target = periods[last];
        let mut level = filtered;
        let mut log_weight = 0.0;
        for (step, &DiscountAndMultiplier { discount, g }) in periods[..last].iter().enumerate() {
            level = level.discounted(discount);
            if g == 0.0 {
                continue;
            }
            let later = periods[step + 1..].iter();
            let outcome_weight = later.map(|period| period.discount).product();
            let shifted_level = self.updated_level(level, target.g, outcome, outcome_weight);
            let proposal_level = if random::uniform(rng) < DEFENSIVE_PROBABILITY {
                level
            } else {
                shifted_level
            };
            let y = self.density.draw(proposal_level.draw(rng) * g, rng);
            let log_model = self.predictive(level, g).log_density(y);
            let log_shifted = self.predictive(shifted_level, g).log_density(y);
            let log_proposal = stats::log_sum_exp(&[
                DEFENSIVE_PROBABILITY.ln() + log_model,
                (1.0 - DEFENSIVE_PROBABILITY).ln() + log_shifted,
            ]);
            log_weight += log_model - log_proposal;
            level = self.updated_level(level, g, y, 1.0);
        }
        let predictive = self.predictive(level.discounted(target.discount), target.g);
        log_weight + predictive.log_density(outcome)
    }
}
