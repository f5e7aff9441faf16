//! Measures of a predictive law from simulated paths.

use rayon::prelude::*;

use super::plan::Effort;
use super::{Asked, Estimate, ForecastPlan, Outcome, outlook};
use crate::error::Result;
use crate::inference::{Draws, Problem};
use crate::models::Future;
use crate::numeric::stats;
use crate::random::{self, Purpose};
use crate::store::Frame;

/// Monte Carlo errors come from the spread between this many batches of paths.
const BATCHES: usize = 20;
/// Parameter draws over which a simulated risk measure's interval is taken.
const INTERVAL_DRAWS: usize = 100;

/// A mean is noise when its Monte Carlo error passes this share both of the spread of the central
/// paths and of its own distance from the median.
const NOISY: f64 = 0.2;
/// The central 80% of a normal law is this many standard deviations wide.
const CENTRAL_WIDTH: f64 = 2.56;

pub struct Simulations {
    series: usize,
    cells: usize,
    /// Path after path.
    values: Vec<f64>,
    /// The kept draw behind each run of `per_draw` paths.
    owners: Vec<usize>,
    per_draw: usize,
    certain: bool,
    /// By parameter draw, cell, single or summed, and level: both risk measures given that draw.
    conditional: Vec<Vec<[Vec<[f64; 2]>; 2]>>,
}

/// One cell of every path, or its sum over the horizons so far. Paths that overflowed are left out.
fn gather(values: &[f64], cells: usize, series: usize, cell: usize, summed: bool) -> Vec<f64> {
    let of = |path: &[f64]| if summed { path[cell % series..=cell].iter().step_by(series).sum() } else { path[cell] };
    let mut sample = Vec::with_capacity(values.len() / cells);
    sample.extend(values.chunks(cells).map(of).filter(|value: &f64| !value.is_nan()));
    sample
}

/// What is measured on a sample: on all the paths, or on one batch of them.
struct Measures {
    mean: f64,
    sd: f64,
    quantiles: [f64; 3],
    risks: Vec<[f64; 2]>,
}

impl Measures {
    /// Reorders `sample`. Sums are wanted only for their risk.
    fn of(sample: &mut [f64], summed: bool, asked: &Asked) -> Self {
        Self {
            mean: stats::mean(sample),
            sd: stats::variance(sample).sqrt(),
            quantiles: asked.probabilities().map(|p| if summed { f64::NAN } else { stats::quantile(sample, p) }),
            risks: asked.risk_levels.iter().map(|&level| risk(sample, level)).collect(),
        }
    }
}

/// The order below which the sample's moments say something. Moments that exist in theory can still
/// rest on a handful of paths.
fn settled_order(sample: &mut [f64], mean: Estimate) -> f64 {
    let [low, median, high] = [0.1, 0.5, 0.9].map(|probability| stats::quantile(sample, probability));
    let yardstick = ((high - low) / CENTRAL_WIDTH).max((mean.value - median).abs());
    if !mean.value.is_finite() || mean.error > NOISY * yardstick {
        return 1.0;
    }
    let squares = sample.iter().map(|value| (value - median).powi(2));
    if 2.0 * stats::max(squares.clone()) > squares.sum::<f64>() { 2.0 } else { f64::INFINITY }
}

/// The value at risk and the expected shortfall of a sample.
fn risk(sample: &mut [f64], level: f64) -> [f64; 2] {
    let quantile = stats::quantile(sample, level);
    [
        -quantile,
        sample.iter().map(|value| (quantile - value).max(0.0)).sum::<f64>() / (level * sample.len() as f64) - quantile,
    ]
}

impl Simulations {
    pub fn run(
        plan: &ForecastPlan,
        effort: Effort,
        problem: &Problem,
        draws: &Draws,
        chosen: &[usize],
        certain: bool,
    ) -> Result<Self> {
        let series = problem.data.y.len();
        let future = Future { horizon: effort.horizon, paths_only: true, ..plan.future.clone() };
        let (cells, seed) = (future.horizon * series, draws.plan.seed);
        let owners = if certain { stats::spread(BATCHES, draws.plan.total()) } else { chosen.to_vec() };
        let per_draw = effort.simulations.div_ceil(owners.len());
        let mut values = vec![0.0; owners.len() * per_draw * cells];
        values.par_chunks_mut(per_draw * cells).zip(&owners).enumerate().try_for_each(|(task, (values, &draw))| {
            let mut rng = random::stream(seed, Purpose::Forecast, &[task]);
            outlook(problem, draws, draw, &future)
                .map(|outlook| values.chunks_mut(cells).for_each(|path| (outlook.path)(&mut rng, path)))
        })?;

        // Every draw sees the same random numbers, so their differences are not simulation noise.
        let given = |&at: &usize| {
            let outlook = outlook(problem, draws, chosen[at], &future)?;
            let mut values = vec![0.0; (effort.simulations / 50).max(200) * cells];
            values
                .chunks_mut(cells)
                .enumerate()
                .for_each(|(i, path)| (outlook.path)(&mut random::stream(seed, Purpose::Interval, &[i]), path));
            let risks = |cell: usize, summed: bool| {
                let mut sample = gather(&values, cells, series, cell, summed);
                plan.risk_levels.iter().map(|&level| risk(&mut sample, level)).collect()
            };
            Ok((0..cells).map(|cell| [risks(cell, false), risks(cell, true)]).collect())
        };
        let few = stats::spread(if certain { 0 } else { chosen.len().min(INTERVAL_DRAWS) }, chosen.len());
        Ok(Self {
            series,
            cells,
            conditional: few.par_iter().map(given).collect::<Result<_>>()?,
            values,
            owners,
            per_draw,
            certain,
        })
    }

    /// Whether no path goes below zero here, as for counts and durations.
    fn is_positive(&self, cell: usize) -> bool {
        self.values[cell..].iter().step_by(self.cells).all(|&value| value >= 0.0 || value.is_nan())
    }

    pub fn count(&self) -> usize {
        self.values.len() / self.cells
    }

    /// How many paths left the range of numbers.
    pub fn overflowed(&self) -> usize {
        self.values.chunks(self.cells).filter(|path| path.iter().any(|value| !value.is_finite())).count()
    }

    /// The measures of one cell, whose law has moments only of lower order than `tail_index`.
    pub fn outcome(&self, cell: usize, summed: bool, tail_index: f64, asked: &Asked) -> Outcome {
        let mut sample = gather(&self.values, self.cells, self.series, cell, summed);
        let length = (sample.len() / BATCHES).max(1);
        let batches: Vec<Measures> =
            sample.chunks_exact_mut(length).map(|batch| Measures::of(batch, summed, asked)).collect();
        let whole = Measures::of(&mut sample, summed, asked);
        let estimate = |of: &dyn Fn(&Measures) -> f64| {
            let parts: Vec<f64> = batches.iter().map(of).collect();
            Estimate::new(of(&whole), (stats::variance(&parts) / parts.len() as f64).sqrt())
        };
        let mean = estimate(&|measures| measures.mean);
        let quantiles = [0, 1, 2].map(|which| estimate(&|measures| measures.quantiles[which]));
        let risks = |at: usize| {
            let mut estimates = [0, 1].map(|measure| estimate(&|measures| measures.risks[at][measure]));
            for (measure, estimate) in estimates.iter_mut().enumerate() {
                let mut given: Vec<f64> =
                    self.conditional.iter().map(|draw| draw[cell][usize::from(summed)][at][measure]).collect();
                let [median, lower, upper] = asked.probabilities().map(|p| stats::quantile(&mut given, p));
                estimate.interval = if self.certain {
                    [estimate.value; 2]
                } else {
                    [lower, upper].map(|end| estimate.value + end - median)
                };
            }
            estimates
        };
        let outcome =
            Outcome { mean, sd: whole.sd, quantiles, risks: (0..asked.risk_levels.len()).map(risks).collect() };
        let settled = settled_order(&mut sample, mean);
        let mut outcome = outcome.within(tail_index.min(settled), self.is_positive(cell));
        // A noisy standard deviation does not make the error of a settled mean undefined.
        if settled > 1.0 && tail_index > 2.0 {
            outcome.mean = mean;
        }
        outcome
    }

    /// `forecast_draws.parquet`: some of the joint paths, spread evenly over the parameter draws.
    pub fn frame(&self, plan: &ForecastPlan, problem: &Problem, draws: &Draws) -> Option<Frame> {
        let total = self.owners.len() * self.per_draw;
        let kept = Some(stats::spread(plan.paths.min(total), total)).filter(|kept| !kept.is_empty())?;
        let rows = 0..kept.len() * self.cells;
        let mut frame = Frame::of_draws(
            rows.clone().map(|row| self.owners[kept[row / self.cells] / self.per_draw]),
            draws.plan.draws,
        )
        .with_integers("path", rows.clone().map(|row| row / self.cells + 1));
        frame.columns.extend(plan.rows(problem, rows.clone().map(|row| row % self.cells)).columns);
        Some(
            frame.with_floats(
                "value",
                rows.map(|row| self.values[kept[row / self.cells] * self.cells + row % self.cells]),
            ),
        )
    }
}
