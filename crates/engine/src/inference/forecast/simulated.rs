//! Measures of a predictive law from simulated paths.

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

/// Monte Carlo errors come from the differences between this many batches of paths.
const BATCHES: usize = 20;
/// Parameter draws over which a simulated risk measure's interval is taken.
const INTERVAL_DRAWS: usize = 100;
/// Each of those gets at least enough paths to have some in a 1% tail.
const LEAST_INTERVAL_PATHS: usize = 200;

/// A mean is noise when its Monte Carlo error passes this share both of the width of the central
/// paths and of its own distance from the median.
const NOISY: f64 = 0.2;
/// The central 80% of a normal law is this many standard deviations wide.
const CENTRAL_WIDTH: f64 = 2.56;

/// Joint paths of the future, over the posterior.
pub struct Simulations {
    paths: PathSet,
    /// The kept draw behind each run of `per_draw` paths.
    owners: Vec<usize>,
    per_draw: usize,
    /// By parameter draw and target. Empty if the parameters are known.
    conditional: Vec<Vec<TargetRisks>>,
}

/// What is measured on a sample: on all the paths, or on one batch of them.
struct Statistics {
    mean: f64,
    sd: f64,
    median: f64,
    lower: f64,
    upper: f64,
    risks: Vec<Risk>,
}

impl Statistics {
    /// Reorders `sample`. Sums are wanted only for their risk.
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

/// The order below which the sample's moments say something. Moments that exist in theory can still
/// rest on a handful of paths.
fn settled_order(sample: &mut [f64], mean: Estimate) -> f64 {
    let [low, median, high] =
        [0.1, 0.5, 0.9].map(|probability| stats::quantile(sample, probability));
    let yardstick = ((high - low) / CENTRAL_WIDTH).max((mean.value - median).abs());
    if !mean.value.is_finite() || mean.error > NOISY * yardstick {
        return 1.0;
    }
    // A variance is noise when one path gives most of it.
    let squares = sample.iter().map(|value| (value - median).powi(2));
    if 2.0 * stats::max(squares.clone()) > squares.sum::<f64>() {
        2.0
    } else {
        f64::INFINITY
    }
}

impl Simulations {
    /// Shares the paths out among the `chosen` draws.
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

    /// The number of paths.
    pub fn count(&self) -> usize {
        self.paths.values.len() / self.paths.targets
    }

    /// Under conditions, the effective number of the draws that carry their weight.
    pub(super) fn effective(&self) -> Option<f64> {
        self.paths
            .resampling
            .as_ref()
            .map(|resampling| resampling.effective)
    }

    /// The same paths on the scale of the file's columns, where they have no risk measures.
    pub(super) fn undone(&self, ways_back: &[WayBack]) -> Self {
        Self {
            paths: self.paths.undone(ways_back),
            owners: self.owners.clone(),
            per_draw: self.per_draw,
            conditional: Vec::new(),
        }
    }

    /// One path, with a value for each target.
    pub fn path(&self, number: usize) -> &[f64] {
        &self.paths.values[number * self.paths.targets..][..self.paths.targets]
    }

    /// The kept draw behind a path.
    pub fn owner(&self, number: usize) -> usize {
        let drawn = self
            .paths
            .resampling
            .as_ref()
            .map_or(number, |resampling| resampling.ancestors[number]);
        self.owners[drawn / self.per_draw]
    }

    /// Whether no path goes below zero here, as for counts and durations.
    fn is_positive(&self, target: usize) -> bool {
        (0..self.count())
            .map(|number| self.path(number)[target])
            .all(|value| value >= 0.0 || value.is_nan())
    }

    /// How many paths left the range of numbers.
    pub(super) fn overflowed(&self) -> usize {
        (0..self.count())
            .filter(|&number| self.path(number).iter().any(|value| !value.is_finite()))
            .count()
    }

    /// Adds the interval of a measure's values under each draw. Those rest on few paths, whose
    /// shared error is taken out by centring them on the estimate.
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

    /// The measures of one target, whose law has moments only of lower order than `tail_index`.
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
        // A noisy standard deviation does not make the error of a settled mean undefined.
        if settled > 1.0 && tail_index > 2.0 {
            measures.mean = mean;
        }
        measures
    }
}
