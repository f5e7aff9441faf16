//! Measures of a predictive law from simulated paths.

use rayon::prelude::*;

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
    values.chunks(cells).map(of).filter(|value: &f64| !value.is_nan()).collect()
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
    pub fn run(plan: &ForecastPlan, problem: &Problem, draws: &Draws, chosen: &[usize], certain: bool) -> Result<Self> {
        let (series, future) = (problem.data.y.len(), Future { paths_only: true, ..plan.future.clone() });
        let (cells, seed) = (future.horizon * series, draws.plan.seed);
        let owners = if certain { stats::spread(BATCHES, draws.plan.total()) } else { chosen.to_vec() };
        let per_draw = plan.simulations.div_ceil(owners.len());
        let mut values = vec![0.0; owners.len() * per_draw * cells];
        values.par_chunks_mut(per_draw * cells).zip(&owners).enumerate().try_for_each(|(task, (values, &draw))| {
            let mut rng = random::stream(seed, Purpose::Forecast, &[task]);
            outlook(problem, draws, draw, &future)
                .map(|outlook| values.chunks_mut(cells).for_each(|path| (outlook.path)(&mut rng, path)))
        })?;

        // Every draw sees the same random numbers, so their differences are not simulation noise.
        let given = |&at: &usize| {
            let outlook = outlook(problem, draws, chosen[at], &future)?;
            let mut values = vec![0.0; (plan.simulations / 50).max(200) * cells];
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
    pub fn is_positive(&self, cell: usize) -> bool {
        self.values[cell..].iter().step_by(self.cells).all(|&value| value >= 0.0 || value.is_nan())
    }

    pub fn outcome(&self, cell: usize, summed: bool, asked: &Asked) -> Outcome {
        let sample = gather(&self.values, self.cells, self.series, cell, summed);
        let (mut whole, mut batches) = (sample.clone(), sample.clone());
        let mut estimate = |of: &dyn Fn(&mut [f64]) -> [f64; 2]| {
            let parts: Vec<[f64; 2]> = batches.chunks_exact_mut((sample.len() / BATCHES).max(1)).map(of).collect();
            let (values, spread) =
                (of(&mut whole), |i: usize| stats::variance(&parts.iter().map(|part| part[i]).collect::<Vec<_>>()));
            [0, 1].map(|i| Estimate::new(values[i], (spread(i) / parts.len() as f64).sqrt()))
        };
        let [mean, sd] = estimate(&|sample| [stats::mean(sample), stats::variance(sample).sqrt()]);
        let quantiles = asked.probabilities().map(|p| {
            if summed { Estimate::UNDEFINED } else { estimate(&|sample| [stats::quantile(sample, p), 0.0])[0] }
        });
        let risks = |(at, &level): (usize, &f64)| {
            let mut estimates = estimate(&|sample| risk(sample, level));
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
        Outcome { mean, sd: sd.value, quantiles, risks: asked.risk_levels.iter().enumerate().map(risks).collect() }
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
