//! Summaries and densities of a posterior predictive distribution that is known in closed form
//! given the parameters.
//!
//! The distribution is a mixture with one component for each parameter draw. Its
//! only Monte Carlo error comes from the finite number of draws. With q the quantile at the risk
//! level α,
//!
//! ```text
//! value at risk = −q,      expected shortfall = E[max(q − Y, 0)] / α − q
//! ```

use rayon::prelude::*;
use tractable_core::stats;

use super::Forecast;
use super::predictive_summary::{MonteCarloEstimate, PredictiveSummary, RequestedLevels};
use crate::inference::posterior::summary::Interval;
use crate::numeric::distribution::{AverageDistribution, Distribution, RiskMeasures};

/// The number of draws whose mixture gives a cheap first guess at a quantile. The search over all
/// the draws starts from that guess.
const INITIAL_GUESS_DRAWS: usize = 8;
/// The largest number of parameter draws over which a tabulated density is averaged.
const MAX_DENSITY_DRAWS: usize = 40;
/// The number of grid points on each side of the median at which a density is tabulated.
const DENSITY_POINTS: i32 = 60;
/// The number of grid points on each side of the median when there is only one parameter draw,
/// which is cheap enough for more.
const SINGLE_DRAW_DENSITY_POINTS: i32 = 240;
/// The number of standard deviations that the density's grid extends on each side of the median.
const DENSITY_RANGE_SDS: f64 = 12.0;
/// The cap on the standard deviation that sets the grid's range, as a multiple of the width of the
/// distribution's centre. It applies to heavy tails.
const MAX_SD_TO_WIDTH_RATIO: f64 = 20.0;

/// A calculator of the quantiles and risk measures of a mixture over parameter draws, with their
/// Monte Carlo errors.
struct MixtureSummariser<'a> {
    mixture: &'a AverageDistribution<'a>,
    /// The mixture over a few of the draws, which gives first guesses at quantiles.
    thinned_mixture: AverageDistribution<'a>,
    /// For each draw of the mixture, the index of its model in a pool.
    members: &'a [usize],
    /// Whether the parameters are known, so that there is no Monte Carlo error.
    is_point_mass: bool,
    levels: &'a RequestedLevels<'a>,
}

impl MixtureSummariser<'_> {
    /// Returns the Monte Carlo standard error of the weighted mean of `terms`, which has one term for
    /// each draw. The models of a pool are strata, whose differences add no error.
    fn standard_error(&self, terms: &[f64]) -> f64 {
        if self.is_point_mass {
            return 0.0;
        }
        let mut variance = 0.0;
        for member in 0..=self.members.iter().copied().max().unwrap_or(0) {
            let draws = (0..terms.len()).filter(|&draw| self.members[draw] == member);
            let weight: f64 = draws.clone().map(|draw| self.mixture.weights[draw]).sum();
            let member_terms: Vec<f64> = draws.map(|draw| terms[draw]).collect();
            // A model of a pool has a single draw only if its weight is negligible.
            if member_terms.len() > 1 || terms.len() == 1 {
                variance += (weight * stats::standard_error(&member_terms)).powi(2);
            }
        }
        variance.sqrt()
    }

    /// Returns a quantile of the mixture. By the delta method, its standard error is that of the
    /// distribution function divided by the density.
    fn quantile(&self, probability: f64) -> MonteCarloEstimate {
        let value = self
            .mixture
            .quantile_near(probability, self.thinned_mixture.quantile(probability));
        let density = if self.mixture.is_count() {
            self.mixture.density(value)
        } else {
            self.thinned_mixture.density(value)
        };
        MonteCarloEstimate::new(
            value,
            self.standard_error(
                &self
                    .mixture
                    .evaluate_each(|distribution| distribution.cdf(value)),
            ) / density,
        )
    }

    /// Adds a credible interval to an estimate, from the values that the same measure takes under
    /// each parameter draw.
    fn with_interval(
        &self,
        estimate: MonteCarloEstimate,
        mut by_draw: Vec<f64>,
    ) -> MonteCarloEstimate {
        if self.is_point_mass || estimate.value.is_nan() {
            return estimate.with_point_interval();
        }
        let lower = stats::quantile(&mut by_draw, self.levels.lower_probability());
        let upper = stats::quantile(&mut by_draw, self.levels.upper_probability());
        MonteCarloEstimate {
            interval: Interval { lower, upper },
            ..estimate
        }
    }

    /// Returns the value at risk and the expected shortfall at the tail probability `level`.
    fn risk(&self, level: f64) -> RiskMeasures<MonteCarloEstimate> {
        let quantile = self.quantile(level);
        let lower_partial_moments = self
            .mixture
            .evaluate_each(|distribution| distribution.lower_partial_moment(quantile.value));
        // The lower partial moment is E[max(q − Y, 0)]. The standard error treats q as known.
        let shortfall = MonteCarloEstimate::new(
            stats::dot(&self.mixture.weights, &lower_partial_moments) / level - quantile.value,
            self.standard_error(&lower_partial_moments) / level,
        );
        let by_draw: Vec<RiskMeasures> = self
            .mixture
            .distributions
            .iter()
            .map(|distribution| {
                RiskMeasures::from_quantile(
                    *distribution,
                    level,
                    distribution.quantile_near(level, quantile.value),
                )
            })
            .collect();
        RiskMeasures {
            value_at_risk: self.with_interval(
                MonteCarloEstimate::new(-quantile.value, quantile.standard_error),
                by_draw.iter().map(|risk| risk.value_at_risk).collect(),
            ),
            expected_shortfall: self.with_interval(
                shortfall,
                by_draw.iter().map(|risk| risk.expected_shortfall).collect(),
            ),
        }
    }
}

/// Summarises a mixture over parameter draws, whose models in a pool are `members`. `is_point_mass` says
/// that the parameters are known, so that there is one component and no Monte Carlo error.
pub fn summarise(
    mixture: &AverageDistribution,
    members: &[usize],
    is_point_mass: bool,
    levels: &RequestedLevels,
) -> PredictiveSummary {
    let summariser = MixtureSummariser {
        mixture,
        thinned_mixture: mixture.thinned(INITIAL_GUESS_DRAWS),
        members,
        is_point_mass,
        levels,
    };
    PredictiveSummary {
        mean: match mixture.mean() {
            mean if mean.is_nan() => MonteCarloEstimate::UNDEFINED,
            mean => MonteCarloEstimate::new(
                mean,
                summariser
                    .standard_error(&mixture.evaluate_each(|distribution| distribution.mean())),
            ),
        },
        sd: mixture.variance().sqrt(),
        median: summariser.quantile(0.5),
        lower: summariser.quantile(levels.lower_probability()),
        upper: summariser.quantile(levels.upper_probability()),
        risks: levels
            .risk_levels
            .iter()
            .map(|&level| summariser.risk(level))
            .collect(),
    }
}

/// The predictive density and distribution function of one target (one series at one horizon) at
/// one value.
pub struct DensityPoint {
    /// The index of the target, which is `(horizon − 1) * series_count + series`.
    pub target: usize,
    pub value: f64,
    pub density: f64,
    pub cdf: f64,
}

impl Forecast {
    /// Tabulates the predictive density of each target that has a closed form. The grid is a sinh
    /// transform, which is dense at the median and extends far into the tails.
    pub fn densities(&self) -> Vec<DensityPoint> {
        let mut table = Vec::new();
        for (target, prediction) in self.predictions.iter().enumerate() {
            // Only the first horizons have closed forms, so no later target has one either.
            let Some(mixture) = self.distributions.mixture(target) else {
                break;
            };
            let mixture = mixture.thinned(MAX_DENSITY_DRAWS);
            let points = if mixture.distributions.len() == 1 {
                SINGLE_DRAW_DENSITY_POINTS
            } else {
                DENSITY_POINTS
            };
            let width = mixture.centre_and_width().width;
            // The range is in units of `width`, a rough scale that exists even where the standard
            // deviation does not. In that case `min` passes over a NaN.
            let half_range = DENSITY_RANGE_SDS
                * prediction.summary.sd.min(MAX_SD_TO_WIDTH_RATIO * width)
                / width;
            table.par_extend((-points..=points).into_par_iter().map(|point| {
                let value = prediction.summary.median.value
                    + width * (half_range.asinh() * f64::from(point) / f64::from(points)).sinh();
                DensityPoint {
                    target,
                    value,
                    density: mixture.density(value),
                    cdf: mixture.cdf(value).clamp(0.0, 1.0),
                }
            }));
        }
        table
    }
}
