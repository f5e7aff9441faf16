//! Summaries of a posterior predictive distribution from simulated paths.
//!
//! A target is one series at one horizon, and a path has one value for each target. Each figure is
//! computed from all the paths, and its Monte Carlo error by the method of batch means. The
//! interval of a risk measure comes from further paths, simulated under each of several parameter
//! draws.

use tractable_core::series::InverseTransform;
use tractable_core::stats;

use super::path_set::{Aggregation, PathSet, TargetRisks};
use super::predictive_summary::{MonteCarloEstimate, PredictiveSummary, RequestedLevels};
use crate::inference::posterior::summary::Interval;
use crate::numeric::distribution::RiskMeasures;

/// The number of batches of paths whose differences give the Monte Carlo errors.
pub const BATCHES: usize = 20;

/// A simulated mean is unreliable if its Monte Carlo error exceeds this fraction both of a robust
/// standard deviation of the paths and of its own distance from the median.
const MAX_RELATIVE_MEAN_ERROR: f64 = 0.2;
/// The distance between the 10% and 90% quantiles of a normal distribution, in standard deviations.
const NORMAL_INTERDECILE_RANGE: f64 = 2.56;

/// One posterior draw under which a forecast is made.
#[derive(Clone, Copy)]
pub struct ForecastDraw {
    /// The index of the model in a pool, which is zero for a single model.
    pub member: usize,
    /// The index among that model's kept draws.
    pub index: usize,
    /// The draw's weight in the predictive distribution.
    pub(super) weight: f64,
}

/// Simulated paths of the future observations, from the posterior predictive distribution.
pub struct SimulatedForecast {
    pub(super) paths: PathSet,
    /// The parameter draw behind each run of `paths_per_draw` consecutive paths, before any resampling.
    pub(super) draws: Vec<ForecastDraw>,
    pub(super) paths_per_draw: usize,
    /// The risk measures given the parameters, indexed by parameter draw and then by target. It is
    /// empty if the parameters are known.
    pub(super) risks_by_draw: Vec<Vec<TargetRisks>>,
}

/// The statistics of a sample of one target's values, from all the paths or from one batch.
struct SampleStatistics {
    mean: f64,
    sd: f64,
    median: f64,
    lower: f64,
    upper: f64,
    risks: Vec<RiskMeasures>,
}

impl SampleStatistics {
    /// Computes the statistics of a `sample`, which is reordered. The quantiles of a cumulative sum
    /// are left as NaN, since only its risk measures are reported.
    fn from_sample(sample: &mut [f64], aggregation: Aggregation, levels: &RequestedLevels) -> Self {
        let mean = stats::mean(sample);
        let sd = stats::variance(sample).sqrt();
        let [lower, median, upper] = match aggregation {
            Aggregation::Cumulative => [f64::NAN; 3],
            Aggregation::SinglePeriod => stats::quantiles(
                sample,
                [levels.lower_probability(), 0.5, levels.upper_probability()],
            ),
        };
        Self {
            mean,
            sd,
            median,
            lower,
            upper,
            risks: levels
                .risk_levels
                .iter()
                .map(|&level| RiskMeasures::from_sample(sample, level))
                .collect(),
        }
    }
}

/// Returns the order from which the sample's moments are unreliable: 1 if the mean is, 2 if only
/// the variance is, and otherwise infinity. A moment that exists in theory can still be dominated
/// by a handful of paths.
fn empirical_tail_index(sample: &mut [f64], mean: MonteCarloEstimate) -> f64 {
    let [low, median, high] = stats::quantiles(sample, [0.1, 0.5, 0.9]);
    let reference_scale =
        ((high - low) / NORMAL_INTERDECILE_RANGE).max((mean.value - median).abs());
    if !mean.value.is_finite() || mean.standard_error > MAX_RELATIVE_MEAN_ERROR * reference_scale {
        return 1.0;
    }
    // The variance is unreliable if one path contributes more than half of it.
    let squares = sample.iter().map(|value| (value - median).powi(2));
    if 2.0 * stats::max(squares.clone()) > squares.sum::<f64>() {
        2.0
    } else {
        f64::INFINITY
    }
}

impl SimulatedForecast {
    /// Returns the number of paths.
    pub fn path_count(&self) -> usize {
        self.paths.values.len() / self.paths.target_count
    }

    /// Returns the effective sample size of a conditional forecast's weighted paths, or `None` if
    /// there are no conditions (future values that the user has given).
    pub(super) fn effective_sample_size(&self) -> Option<f64> {
        self.paths
            .resampling
            .as_ref()
            .map(|resampling| resampling.effective_sample_size)
    }

    /// Returns the same paths on the scale of the data file's columns, without the risk measures by
    /// draw.
    pub(super) fn on_original_scale(&self, inverse_transforms: &[InverseTransform]) -> Self {
        Self {
            paths: self.paths.on_original_scale(inverse_transforms),
            draws: self.draws.clone(),
            paths_per_draw: self.paths_per_draw,
            risks_by_draw: Vec::new(),
        }
    }

    /// Returns one path, which has a value for each target.
    pub fn path(&self, path_index: usize) -> &[f64] {
        &self.paths.values[path_index * self.paths.target_count..][..self.paths.target_count]
    }

    /// Returns the parameter draw under which a path was simulated.
    pub fn draw_of(&self, path_index: usize) -> ForecastDraw {
        let ancestor = self
            .paths
            .resampling
            .as_ref()
            .map_or(path_index, |resampling| resampling.ancestors[path_index]);
        self.draws[ancestor / self.paths_per_draw]
    }

    /// Returns whether no path is negative at this target, as for counts and durations.
    fn is_non_negative(&self, target: usize) -> bool {
        (0..self.path_count())
            .map(|path_index| self.path(path_index)[target])
            .all(|value| value >= 0.0 || value.is_nan())
    }

    /// Returns the number of paths that reached an infinite or undefined value.
    pub(super) fn overflowed_count(&self) -> usize {
        (0..self.path_count())
            .filter(|&path_index| self.path(path_index).iter().any(|value| !value.is_finite()))
            .count()
    }

    /// Adds a credible interval to an estimate, from the values that the same `measure` takes under
    /// each parameter draw.
    ///
    /// Those values come from few paths with common random numbers, so they share an error. It is
    /// removed by shifting their median to the estimate.
    fn with_interval(
        &self,
        estimate: MonteCarloEstimate,
        levels: &RequestedLevels,
        measure: impl Fn(&[TargetRisks]) -> f64,
    ) -> MonteCarloEstimate {
        if self.risks_by_draw.is_empty() {
            return estimate.with_point_interval();
        }
        let mut by_draw: Vec<f64> = self
            .risks_by_draw
            .iter()
            .map(|draw| measure(draw))
            .collect();
        let [median, lower, upper] = [0.5, levels.lower_probability(), levels.upper_probability()]
            .map(|probability| stats::quantile(&mut by_draw, probability));
        MonteCarloEstimate {
            interval: Interval {
                lower: estimate.value + lower - median,
                upper: estimate.value + upper - median,
            },
            ..estimate
        }
    }

    /// Summarises one target, whose distribution has only the moments of order below `tail_index`.
    pub(super) fn summarise(
        &self,
        target: usize,
        aggregation: Aggregation,
        tail_index: f64,
        levels: &RequestedLevels,
    ) -> PredictiveSummary {
        let mut sample = self.paths.sample(target, aggregation);
        // A target that the user has given as a condition has the same value on every path.
        if self.paths.resampling.is_some()
            && let Some(&first) = sample.first()
            && sample.iter().all(|&value| value == first)
        {
            return PredictiveSummary::point_mass(first, levels);
        }
        let batch_length = (sample.len() / BATCHES).max(1);
        let batches: Vec<SampleStatistics> = sample
            .chunks_exact_mut(batch_length)
            .map(|batch| SampleStatistics::from_sample(batch, aggregation, levels))
            .collect();
        let overall = SampleStatistics::from_sample(&mut sample, aggregation, levels);
        let estimate = |statistic: &dyn Fn(&SampleStatistics) -> f64| {
            MonteCarloEstimate::new(
                statistic(&overall),
                stats::standard_error(&batches.iter().map(statistic).collect::<Vec<_>>()),
            )
        };
        let risk = |level_index: usize, measure: fn(RiskMeasures) -> f64| {
            self.with_interval(
                estimate(&|statistics| measure(statistics.risks[level_index])),
                levels,
                |draw| match aggregation {
                    Aggregation::SinglePeriod => measure(draw[target].single_period[level_index]),
                    Aggregation::Cumulative => measure(draw[target].cumulative[level_index]),
                },
            )
        };
        let risks = (0..levels.risk_levels.len()).map(|level_index| RiskMeasures {
            value_at_risk: risk(level_index, |risk| risk.value_at_risk),
            expected_shortfall: risk(level_index, |risk| risk.expected_shortfall),
        });
        let mean = estimate(&|statistics| statistics.mean);
        let mut summary = PredictiveSummary {
            mean,
            sd: overall.sd,
            median: estimate(&|statistics| statistics.median),
            lower: estimate(&|statistics| statistics.lower),
            upper: estimate(&|statistics| statistics.upper),
            risks: risks.collect(),
        };
        let empirical_index = empirical_tail_index(&mut sample, mean);
        summary.clear_undefined_moments(
            tail_index.min(empirical_index),
            self.is_non_negative(target),
        );
        // An unreliable standard deviation does not make the error of a reliable mean undefined.
        if empirical_index > 1.0 && tail_index > 2.0 {
            summary.mean = mean;
        }
        summary
    }
}
