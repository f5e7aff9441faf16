//! Summaries of a posterior predictive distribution from simulated paths.
//!
//! A target is one series at one horizon, and a path has one value for each target. Each figure is
//! computed from all the paths, and its Monte Carlo error by the method of batch means. The
//! interval of a risk measure comes from further paths, simulated under each of several parameter
//! draws.

use rayon::prelude::*;

use super::measures::{Asked, Estimate, Measures};
use super::plan::{Effort, ForecastPlan, INTERVAL_THINNING};
use super::simulator::{PathSet, Simulator, Span, TargetRisks};
use crate::inference::posterior::summary::Interval;
use crate::inference::{Fit, Observer};
use crate::models::Future;
use crate::numeric::distribution::Risk;
use tractable_core::error::Result;
use tractable_core::series::WayBack;

use tractable_core::stats;

/// The number of batches of paths whose differences give the Monte Carlo errors.
const BATCHES: usize = 20;
/// The largest number of parameter draws over which the interval of a simulated risk measure is
/// taken.
const INTERVAL_DRAWS: usize = 100;
/// The smallest number of paths under each draw behind an interval. It puts some paths in a 1%
/// tail.
const LEAST_INTERVAL_PATHS: usize = 200;

/// A simulated mean is unreliable if its Monte Carlo error exceeds this fraction both of a robust
/// standard deviation of the paths and of its own distance from the median.
const NOISY: f64 = 0.2;
/// The distance between the 10% and 90% quantiles of a normal distribution, in standard deviations.
const CENTRAL_WIDTH: f64 = 2.56;

/// Simulated paths of the future observations, from the posterior predictive distribution.
pub struct Simulations {
    paths: PathSet,
    /// The index of the kept parameter draw behind each run of `paths_per_draw` consecutive paths,
    /// before any resampling.
    owners: Vec<usize>,
    per_draw: usize,
    /// The risk measures given the parameters, indexed by parameter draw and then by target. It is
    /// empty if the parameters are known.
    conditional: Vec<Vec<TargetRisks>>,
}

/// The statistics of a sample of one target's values, from all the paths or from one batch.
struct Statistics {
    mean: f64,
    sd: f64,
    median: f64,
    lower: f64,
    upper: f64,
    risks: Vec<Risk>,
}

impl Statistics {
    /// Computes the statistics of a `sample`, which is reordered. The quantiles of a cumulative sum
    /// are left as NaN, since only its risk measures are reported.
    fn of(sample: &mut [f64], span: Span, asked: &Asked) -> Self {
        let mean = stats::mean(sample);
        let sd = stats::variance(sample).sqrt();
        let mut quantile = |probability| {
            if span == Span::Summed {
                f64::NAN
            } else {
                stats::quantile(sample, probability)
            }
        };
        let [median, lower, upper] = [0.5, asked.lower(), asked.upper()].map(&mut quantile);
        Self {
            mean,
            sd,
            median,
            lower,
            upper,
            risks: asked
                .risk_levels
                .iter()
                .map(|&level| Risk::of_sample(sample, level))
                .collect(),
        }
    }
}

/// Returns the order from which the sample's moments are unreliable: 1 if the mean is, 2 if only
/// the variance is, and otherwise infinity. A moment that exists in theory can still be dominated
/// by a handful of paths.
fn settled_order(sample: &mut [f64], mean: Estimate) -> f64 {
    let [low, median, high] =
        [0.1, 0.5, 0.9].map(|probability| stats::quantile(sample, probability));
    let yardstick = ((high - low) / CENTRAL_WIDTH).max((mean.value - median).abs());
    if !mean.value.is_finite() || mean.error > NOISY * yardstick {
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

impl Simulations {
    /// Simulates the budget's paths, divided equally among the `chosen` parameter draws, and the
    /// further paths behind the intervals of the risk measures.
    pub(super) fn run(
        fit: &Fit,
        plan: &ForecastPlan,
        effort: Effort,
        chosen: &[usize],
        observer: &dyn Observer,
    ) -> Result<Self> {
        let future = Future {
            horizon: effort.horizon,
            paths_only: true,
            ..plan.future.clone()
        };
        let simulator = Simulator {
            fit,
            future,
            observer,
        };
        let owners = if fit.is_certain() {
            stats::evenly_spaced(BATCHES, fit.plan.total())
        } else {
            chosen.to_vec()
        };
        let per_draw = effort.simulations.div_ceil(owners.len());
        let count = (effort.simulations / INTERVAL_THINNING).max(LEAST_INTERVAL_PATHS);
        let risks_under = |&at: &usize| {
            Ok(simulator
                .under_one(chosen[at], count)?
                .risks(&plan.risk_levels))
        };
        let few = stats::evenly_spaced(
            if fit.is_certain() {
                0
            } else {
                chosen.len().min(INTERVAL_DRAWS)
            },
            chosen.len(),
        );
        Ok(Self {
            paths: simulator.under_each(&owners, per_draw)?,
            conditional: few.par_iter().map(risks_under).collect::<Result<_>>()?,
            owners,
            per_draw,
        })
    }

    /// Returns the number of paths.
    pub fn count(&self) -> usize {
        self.paths.values.len() / self.paths.targets
    }

    /// Returns the effective sample size of a conditional forecast's weighted paths, or `None` if
    /// there are no conditions.
    pub(super) fn effective(&self) -> Option<f64> {
        self.paths
            .resampling
            .as_ref()
            .map(|resampling| resampling.effective)
    }

    /// Returns the same paths on the scale of the data file's columns, without the risk measures by
    /// draw.
    pub(super) fn undone(&self, ways_back: &[WayBack]) -> Self {
        Self {
            paths: self.paths.undone(ways_back),
            owners: self.owners.clone(),
            per_draw: self.per_draw,
            conditional: Vec::new(),
        }
    }

    /// Returns one path, which has a value for each target.
    pub fn path(&self, number: usize) -> &[f64] {
        &self.paths.values[number * self.paths.targets..][..self.paths.targets]
    }

    /// Returns the index of the kept parameter draw under which a path was simulated.
    pub fn owner(&self, number: usize) -> usize {
        let drawn = self
            .paths
            .resampling
            .as_ref()
            .map_or(number, |resampling| resampling.ancestors[number]);
        self.owners[drawn / self.per_draw]
    }

    /// Returns whether no path is negative at this target, as for counts and durations.
    fn is_positive(&self, target: usize) -> bool {
        (0..self.count())
            .map(|number| self.path(number)[target])
            .all(|value| value >= 0.0 || value.is_nan())
    }

    /// Returns the number of paths that reached an infinite or undefined value.
    pub(super) fn overflowed(&self) -> usize {
        (0..self.count())
            .filter(|&number| self.path(number).iter().any(|value| !value.is_finite()))
            .count()
    }

    /// Adds a credible interval to an estimate, from the values that the same `measure` takes under
    /// each parameter draw.
    ///
    /// Those values come from few paths with common random numbers, so they share an error. It is
    /// removed by shifting their median to the estimate.
    fn with_interval(
        &self,
        estimate: Estimate,
        asked: &Asked,
        of: impl Fn(&[TargetRisks]) -> f64,
    ) -> Estimate {
        if self.conditional.is_empty() {
            return estimate.certain();
        }
        let mut by_draw: Vec<f64> = self.conditional.iter().map(|draw| of(draw)).collect();
        let [median, lower, upper] = [0.5, asked.lower(), asked.upper()]
            .map(|probability| stats::quantile(&mut by_draw, probability));
        Estimate {
            interval: Interval {
                lower: estimate.value + lower - median,
                upper: estimate.value + upper - median,
            },
            ..estimate
        }
    }

    /// Summarises one target, whose distribution has only the moments of order below `tail_index`.
    pub(super) fn measures(
        &self,
        target: usize,
        span: Span,
        tail_index: f64,
        asked: &Asked,
    ) -> Measures {
        let mut sample = self.paths.sample(target, span);
        if self.paths.resampling.is_some()
            && let Some(&first) = sample.first()
            && sample.iter().all(|&value| value == first)
        {
            return Measures::of_known(first, asked);
        }
        let length = (sample.len() / BATCHES).max(1);
        let batches: Vec<Statistics> = sample
            .chunks_exact_mut(length)
            .map(|batch| Statistics::of(batch, span, asked))
            .collect();
        let whole = Statistics::of(&mut sample, span, asked);
        let estimate = |of: &dyn Fn(&Statistics) -> f64| {
            Estimate::new(
                of(&whole),
                stats::standard_error(&batches.iter().map(of).collect::<Vec<_>>()),
            )
        };
        let risk = |level: usize, measure: fn(Risk) -> f64| {
            self.with_interval(
                estimate(&|found| measure(found.risks[level])),
                asked,
                |draw| match span {
                    Span::Single => measure(draw[target].single[level]),
                    Span::Summed => measure(draw[target].summed[level]),
                },
            )
        };
        let risks = (0..asked.risk_levels.len()).map(|level| Risk {
            value_at_risk: risk(level, |risk| risk.value_at_risk),
            expected_shortfall: risk(level, |risk| risk.expected_shortfall),
        });
        let mean = estimate(&|found| found.mean);
        let mut measures = Measures {
            mean,
            sd: whole.sd,
            median: estimate(&|found| found.median),
            lower: estimate(&|found| found.lower),
            upper: estimate(&|found| found.upper),
            risks: risks.collect(),
        };
        let settled = settled_order(&mut sample, mean);
        measures.keep_within(tail_index.min(settled), self.is_positive(target));
        // An unreliable standard deviation does not make the error of a reliable mean undefined.
        if settled > 1.0 && tail_index > 2.0 {
            measures.mean = mean;
        }
        measures
    }
}
