//! Simulates paths of the future observations under posterior draws of the parameters.
//!
//! A target is one series at one horizon. A path has one value for each target, ordered by horizon
//! and then series. A conditional forecast fixes some future values. Its paths are weighted by the
//! density of those values, and then resampled to equal weights.

use rayon::prelude::*;

use crate::inference::{Fit, Observer};
use crate::models::{Future, WeightedSource};
use crate::numeric::distribution::Risk;
use crate::numeric::random::{self, Purpose};
use tractable_core::error::{Result, refuse};
use tractable_core::series::WayBack;
use tractable_core::stats;

/// The quantity that is taken from a path for a target.
#[derive(Clone, Copy, PartialEq)]
pub enum Span {
    /// The value in the target period.
    Single,
    /// The sum of the series from the origin to the target period.
    Summed,
}

/// A set of equally weighted paths.
#[derive(Clone)]
pub struct PathSet {
    series: usize,
    /// The number of values in one path, which is the horizon times the number of series.
    pub targets: usize,
    /// The values, as a row-major matrix of paths by targets.
    pub values: Vec<f64>,
    /// The record of the resampling, if the paths were weighted.
    pub resampling: Option<Resampling>,
}

/// The record of how weighted paths were resampled to equally weighted ones.
#[derive(Clone)]
pub struct Resampling {
    /// For each resampled path, the index of the weighted path that it copies, in ascending order.
    pub ancestors: Vec<usize>,
    /// The effective sample size of the weights, 1 / Σ w², where paths that share a draw of the
    /// states count as one.
    pub effective: f64,
}

impl Resampling {
    /// Resamples systematically, with a fixed offset of ½. The paths stay in order, so that batches
    /// of them remain nearly independent. It is an error if no path has a positive weight.
    fn new(log_weights: &[f64]) -> Result<Self> {
        let usable: Vec<f64> = log_weights
            .iter()
            .map(|&log| {
                if log.is_finite() {
                    log
                } else {
                    f64::NEG_INFINITY
                }
            })
            .collect();
        let total = stats::log_sum_exp(&usable);
        if !total.is_finite() {
            refuse!(
                "no draw can meet forecast.conditions. Check that they are in the modelled units, after any transform and scale"
            );
        }
        let weights: Vec<f64> = usable.iter().map(|log| (log - total).exp()).collect();
        let mut ancestors = Vec::with_capacity(weights.len());
        let mut due = 0.5;
        for (path, weight) in weights.iter().enumerate() {
            due += weight * weights.len() as f64;
            while due >= 1.0 {
                ancestors.push(path);
                due -= 1.0;
            }
        }
        // Consecutive paths of equal weight share their draw of the states.
        let squares = weights
            .chunk_by(|a, b| a == b)
            .map(|run| run.iter().sum::<f64>().powi(2));
        Ok(Self {
            ancestors,
            effective: 1.0 / squares.sum::<f64>(),
        })
    }
}

impl PathSet {
    /// Returns the paths resampled in proportion to their weights.
    fn resampled(self, log_weights: &[f64]) -> Result<Self> {
        let resampling = Resampling::new(log_weights)?;
        let mut values = Vec::with_capacity(self.values.len());
        for path in &resampling.ancestors {
            values.extend_from_slice(&self.values[path * self.targets..][..self.targets]);
        }
        Ok(Self {
            values,
            resampling: Some(resampling),
            ..self
        })
    }

    /// Returns the same paths on the scale of the data file's columns.
    pub fn undone(&self, ways_back: &[WayBack]) -> Self {
        let mut paths = self.clone();
        paths
            .values
            .par_chunks_mut(self.targets)
            .for_each_init(Vec::new, |own, path| {
                for (series, way_back) in ways_back.iter().enumerate() {
                    own.clear();
                    own.extend(path[series..].iter().step_by(self.series));
                    way_back.apply(own);
                    for (value, level) in path[series..]
                        .iter_mut()
                        .step_by(self.series)
                        .zip(own.iter())
                    {
                        *value = *level;
                    }
                }
            });
        paths
    }
    /// Returns one target's value, or its cumulative sum, on every path. Paths that overflowed to
    /// NaN are left out.
    pub fn sample(&self, target: usize, span: Span) -> Vec<f64> {
        let of = |path: &[f64]| match span {
            Span::Single => path[target],
            Span::Summed => path[target % self.series..=target]
                .iter()
                .step_by(self.series)
                .sum(),
        };
        let mut sample = Vec::with_capacity(self.values.len() / self.targets);
        sample.extend(
            self.values
                .chunks(self.targets)
                .map(of)
                .filter(|value: &f64| !value.is_nan()),
        );
        sample
    }

    /// Returns the sample risk measures of each target, at the tail probabilities `levels`.
    pub fn risks(&self, levels: &[f64]) -> Vec<TargetRisks> {
        let risks = |target: usize, span: Span| {
            let mut sample = self.sample(target, span);
            levels
                .iter()
                .map(|&level| Risk::of_sample(&mut sample, level))
                .collect()
        };
        (0..self.targets)
            .map(|target| TargetRisks {
                single: risks(target, Span::Single),
                summed: risks(target, Span::Summed),
            })
            .collect()
    }
}

/// A simulator of future paths under the draws of a fit.
pub struct Simulator<'a> {
    pub fit: &'a Fit,
    pub future: Future,
    pub observer: &'a dyn Observer,
}

impl Simulator<'_> {
    /// Returns the sampler of paths under one kept draw. It gives each path's log weight, which is
    /// zero for a model that takes no conditions.
    fn source(&self, draw: usize) -> Result<WeightedSource<'_>> {
        self.observer.check()?;
        let model = &self.fit.problem.model;
        let theta = self.fit.theta(draw);
        if let Some(system) = model.autoregression() {
            return Ok(system.weighted_paths(&theta, &self.future)?);
        }
        let source = model
            .outlook(&theta, &self.fit.carried(draw), &self.future)?
            .path;
        Ok(Box::new(move |rng, path, targets| {
            source(rng, path, targets);
            0.0
        }))
    }

    /// Resamples the paths by their weights if the forecast has conditions, and otherwise returns
    /// them unchanged.
    fn settle(&self, paths: PathSet, log_weights: &[f64]) -> Result<PathSet> {
        if self.future.conditions.is_empty() {
            Ok(paths)
        } else {
            paths.resampled(log_weights)
        }
    }

    /// Allocates `count` paths, filled with zeros.
    fn room(&self, count: usize) -> PathSet {
        let series = self.fit.problem.data.y.len();
        let targets = self.future.horizon * series;
        PathSet {
            series,
            targets,
            values: vec![0.0; count * targets],
            resampling: None,
        }
    }

    /// Simulates `count` paths under each of the kept `draws`, with an independent random stream
    /// for each draw.
    pub fn under_each(&self, draws: &[usize], count: usize) -> Result<PathSet> {
        let mut paths = self.room(draws.len() * count);
        let targets = paths.targets;
        let is_weighted = !self.future.conditions.is_empty();
        let fill = |(task, values): (usize, &mut [f64])| -> Result<Vec<f64>> {
            let source = self.source(draws[task])?;
            let mut rng = random::stream(self.fit.plan.seed, Purpose::Forecast, &[task]);
            let mut log_weights = Vec::new();
            for path in values.chunks_mut(targets) {
                let log_weight = source(&mut rng, path, &mut []);
                if is_weighted {
                    log_weights.push(log_weight);
                }
            }
            Ok(log_weights)
        };
        let log_weights: Vec<Vec<f64>> = paths
            .values
            .par_chunks_mut(count * targets)
            .enumerate()
            .map(fill)
            .collect::<Result<_>>()?;
        self.settle(paths, &log_weights.concat())
    }

    /// Simulates `count` paths under one kept `draw`. Every draw gets the same random numbers, so
    /// the differences between draws are not simulation noise.
    pub fn under_one(&self, draw: usize, count: usize) -> Result<PathSet> {
        let source = self.source(draw)?;
        let mut paths = self.room(count);
        let mut log_weights = Vec::new();
        for (i, path) in paths.values.chunks_mut(paths.targets).enumerate() {
            log_weights.push(source(
                &mut random::stream(self.fit.plan.seed, Purpose::Interval, &[i]),
                path,
                &mut [],
            ));
        }
        self.settle(paths, &log_weights)
    }
}

/// The risk measures of one target under one parameter draw.
pub struct TargetRisks {
    /// The measures of the value in the target period, at each risk level.
    pub single: Vec<Risk>,
    /// The measures of the sum from the origin to the target period, at each risk level.
    pub summed: Vec<Risk>,
}
