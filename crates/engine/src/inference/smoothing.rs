//! Draws smoothed state paths from `p(states | all the data, theta)`, and summarises them period by
//! period.
//!
//! Paths are drawn in groups, so that the caller can write one group out while the next ones are
//! drawn. A pre-truncated smoother is a faster one that takes its truncation thresholds (which say
//! what part of a grid of states can be dropped) from a few pilot draws of the parameters, instead
//! of finding them again for every draw.

use std::ops::Range;

use rayon::prelude::*;
use tractable_core::error::Result;
use tractable_core::stats;

use super::fit::Fit;
use super::observer::Observer;
use super::posterior::summary::Band;
use super::state_paths::{PathGroup, StatePaths};
use crate::models::{Likelihood, PathSampler, PathSamplerFactory, PilotDraws, Smoother};
use crate::numeric::random::{self, StreamPurpose};

/// The number of rows (paths times periods) that a group aims at. This many rows compress well
/// together.
const TARGET_GROUP_ROWS: usize = 130_000;
/// The limit on the number of values in a group of more than one path.
const MAX_GROUP_VALUES: usize = 3_000_000;
/// The number of groups that are drawn at the same time.
const CONCURRENT_GROUPS: usize = 4;
/// The number of consecutive paths that one parallel task draws. Consecutive paths with the same
/// parameters share a pass of the filter.
const PATHS_PER_TASK: usize = 8;

/// The smallest number of paths for which pre-truncation repays the cost of the pilot draws.
const MIN_PATHS_FOR_PRETRUNCATION: usize = 100;
/// The number of leading parameters whose smallest and largest draws serve as pilot draws. A
/// model's first parameters shape its filter, and the later ones only shift its residuals a little.
const PILOT_PARAMETERS: usize = 6;
/// The number of evenly spaced draws at which the pre-truncated smoother is checked against the
/// full one.
const VALIDATION_PILOTS: usize = 8;

/// The smoothers of a model with an exact likelihood: the pre-truncated one where it applies, and
/// otherwise the full one.
struct SmootherSelector<'a> {
    full: &'a dyn Smoother,
    pretruncated: Option<PathSamplerFactory<'a>>,
}

impl<'a> SmootherSelector<'a> {
    /// Prepares the smoothers for paths at the kept draws `draw_indices`. Returns `None` for a
    /// block Gibbs model, whose paths were drawn during sampling, and for a model without a
    /// smoother.
    fn new(fit: &'a Fit, draw_indices: &[usize]) -> Option<Self> {
        let Likelihood::Exact(exact) = fit.problem.model.likelihood() else {
            return None;
        };
        let full = exact.smoother()?;
        if draw_indices.len() < MIN_PATHS_FOR_PRETRUNCATION || fit.is_point_mass() {
            return Some(Self {
                full,
                pretruncated: None,
            });
        }
        let mut extreme = Vec::new();
        for column in fit.draws.columns.iter().take(PILOT_PARAMETERS) {
            let values: Vec<f64> = draw_indices.iter().map(|&draw| column[draw]).collect();
            extreme.extend(stats::argmin_and_argmax(&values));
        }
        extreme.sort_unstable();
        extreme.dedup();
        let thetas = |paths: Vec<usize>| {
            paths
                .iter()
                .map(|&path| fit.theta(draw_indices[path]))
                .collect()
        };
        let pretruncated = full.pretruncated_path_samplers(&PilotDraws {
            extreme: thetas(extreme),
            validation: thetas(stats::evenly_spaced_indices(
                VALIDATION_PILOTS,
                draw_indices.len(),
            )),
        });
        Some(Self { full, pretruncated })
    }

    /// Returns the sampler of state paths at the parameter vector `theta`.
    fn path_sampler(&self, theta: &[f64]) -> Result<PathSampler<'a>> {
        if let Some(pretruncated) = &self.pretruncated
            && let Some(smoother) = pretruncated(theta)
        {
            return Ok(smoother);
        }
        Ok(self.full.path_sampler(theta)?)
    }
}

impl StatePaths {
    /// Draws as many paths as fit in `values`, starting at the path with index `first`, and also
    /// stores them.
    fn draw_consecutive(
        &self,
        fit: &Fit,
        smoothers: &SmootherSelector,
        first: usize,
        values: &mut [f64],
        observer: &dyn Observer,
    ) -> Result<()> {
        let mut theta = fit.theta(self.draw_indices[first]);
        let mut smoother = smoothers.path_sampler(&theta)?;
        for (path, values) in (first..).zip(values.chunks_mut(self.length)) {
            observer.check_cancelled()?;
            let path_theta = fit.theta(self.draw_indices[path]);
            if path_theta != theta {
                // Free the history of the previous filter before the next one is allocated.
                drop(smoother);
                smoother = smoothers.path_sampler(&path_theta)?;
                theta = path_theta;
            }
            smoother(
                &mut random::stream(fit.plan.seed, StreamPurpose::Path, &[path]),
                values,
            );
            self.store.put(path, values)?;
        }
        Ok(())
    }

    /// Returns the values of a range of paths, one path after another. They are drawn here if there
    /// are `smoothers`, and are otherwise read from the store, where a block Gibbs model has left
    /// them.
    fn draw_or_load(
        &self,
        fit: &Fit,
        smoothers: Option<&SmootherSelector>,
        paths: Range<usize>,
        observer: &dyn Observer,
    ) -> Result<Vec<f64>> {
        let mut values = vec![0.0; paths.len() * self.length];
        values
            .par_chunks_mut(PATHS_PER_TASK * self.length)
            .enumerate()
            .try_for_each(|(task, values)| {
                observer.check_cancelled()?;
                let first = paths.start + PATHS_PER_TASK * task;
                if let Some(smoothers) = smoothers {
                    return self.draw_consecutive(fit, smoothers, first, values, observer);
                }
                for (path, values) in (first..).zip(values.chunks_mut(self.length)) {
                    self.store.get(path, 0, values)?;
                }
                Ok(())
            })?;
        Ok(values)
    }

    /// Draws every path into the store.
    pub fn draw(&self, fit: &Fit, observer: &dyn Observer) -> Result<()> {
        self.stream(fit, observer, |_| (), |()| Ok(()))
    }

    /// Draws every path into the store, and passes the paths to the caller in groups.
    ///
    /// `encode` converts each group, on any thread. `consume` receives the converted groups in
    /// order, while the next groups are being drawn.
    pub fn stream<T: Send>(
        &self,
        fit: &Fit,
        observer: &dyn Observer,
        encode: impl Fn(PathGroup) -> T + Sync,
        mut consume: impl FnMut(T) -> Result<()> + Send,
    ) -> Result<()> {
        let count = self.draw_indices.len();
        if count == 0 || !fit.problem.can_draw_states() {
            return Ok(());
        }
        let max_per_group = TARGET_GROUP_ROWS
            .div_ceil(self.periods)
            .min(MAX_GROUP_VALUES / self.length)
            .max(1);
        // The groups are about equally large, and their number aims at a multiple of
        // `CONCURRENT_GROUPS`.
        let per_group = count.div_ceil(
            count
                .div_ceil(max_per_group)
                .next_multiple_of(CONCURRENT_GROUPS),
        );
        let smoothers = SmootherSelector::new(fit, &self.draw_indices);
        let draw_group = |&index: &usize| {
            let paths = index * per_group..((index + 1) * per_group).min(count);
            let values = self.draw_or_load(fit, smoothers.as_ref(), paths.clone(), observer)?;
            observer.advance(paths.len() as f64 / count as f64);
            Ok(encode(PathGroup {
                index,
                draw_indices: &self.draw_indices[paths],
                values: &values,
            }))
        };
        let group_indices: Vec<usize> = (0..count.div_ceil(per_group)).collect();
        let mut consume_all = |groups: Vec<T>| -> Result<()> {
            for encoded in groups {
                consume(encoded)?;
            }
            Ok(())
        };
        let mut ready = Vec::new();
        for concurrent in group_indices.chunks(CONCURRENT_GROUPS) {
            let (consumed, next) = rayon::join(
                || consume_all(ready),
                || {
                    concurrent
                        .par_iter()
                        .map(draw_group)
                        .collect::<Result<Vec<T>>>()
                },
            );
            consumed?;
            ready = next?;
        }
        consume_all(ready)
    }

    /// Returns the posterior band, of probability `level`, of each state in each period. The bands
    /// are laid out as a path (all the periods of the first state, then those of the next), and are
    /// all undefined if there are no paths.
    pub fn bands(&self, level: f64, observer: &dyn Observer) -> Result<Vec<Band>> {
        let count = self.draw_indices.len();
        let mut bands = vec![Band::UNDEFINED; self.length];
        if count == 0 {
            return Ok(bands);
        }
        let slice_length = self.store.slice_length(count);
        bands
            .par_chunks_mut(slice_length)
            .enumerate()
            .try_for_each(|(slice, bands)| -> Result<()> {
                observer.check_cancelled()?;
                let width = bands.len();
                let mut values = vec![0.0; count * width];
                for (path, values) in values.chunks_mut(width).enumerate() {
                    self.store.get(path, slice * slice_length, values)?;
                }
                let mut draws = Vec::with_capacity(count);
                for (i, band) in bands.iter_mut().enumerate() {
                    draws.clear();
                    draws.extend(values[i..].iter().step_by(width));
                    *band = Band::from_draws(&mut draws, level);
                }
                observer.advance(width as f64 / self.length as f64);
                Ok(())
            })?;
        Ok(bands)
    }
}
