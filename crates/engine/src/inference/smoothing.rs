//! Drawing state paths a group at a time, and summarising them period by period.

use std::ops::Range;

use rayon::prelude::*;

use super::fit::Fit;
use super::observer::Observer;
use super::paths::{PathGroup, Paths};
use super::posterior::summary::Band;
use crate::models::{Exact, Likelihood, PathSource, Pilots, Smoothers};
use crate::numeric::random::{self, Purpose};
use tractable_core::error::Result;
use tractable_core::stats;

/// A group aims at this many periods of paths, which compress well together, but holds no more than
/// `GROUP_VALUES` values.
const GROUP_ROWS: usize = 130_000;
const GROUP_VALUES: usize = 3_000_000;
/// Groups that are drawn at the same time.
const WAVE: usize = 4;
/// Paths that one task draws in turn. Those with the same parameters share a pass of the filter.
const TASK_PATHS: usize = 8;

/// Fewer paths than this would not repay the work at the pilots.
const LEAST_GUIDED_PATHS: usize = 100;
/// The parameters whose extremes are pilots. A model's first ones shape its filter, and the later
/// ones only move its residuals a little.
const PILOTED_PARAMETERS: usize = 6;
/// Pilots that are spread evenly over the paths.
const ORDINARY_PILOTS: usize = 8;

/// Where the paths of a model with an exact likelihood come from.
struct Smoothing<'a> {
    exact: &'a dyn Exact,
    guided: Option<Smoothers<'a>>,
}

impl<'a> Smoothing<'a> {
    /// For paths at the draws `owners`. A blocked model has drawn its paths already.
    fn of(fit: &'a Fit, owners: &[usize]) -> Option<Self> {
        let Likelihood::Exact(exact) = fit.problem.model.likelihood() else {
            return None;
        };
        if owners.len() < LEAST_GUIDED_PATHS || fit.is_certain() {
            return Some(Self {
                exact,
                guided: None,
            });
        }
        let mut extreme = Vec::new();
        for column in fit.draws.columns.iter().take(PILOTED_PARAMETERS) {
            let values: Vec<f64> = owners.iter().map(|&draw| column[draw]).collect();
            extreme.extend(stats::positions_of_extremes(&values));
        }
        extreme.sort_unstable();
        extreme.dedup();
        let thetas =
            |paths: Vec<usize>| paths.iter().map(|&path| fit.theta(owners[path])).collect();
        let guided = exact.guided_smoothers(&Pilots {
            extreme: thetas(extreme),
            ordinary: thetas(stats::evenly_spaced(ORDINARY_PILOTS, owners.len())),
        });
        Some(Self { exact, guided })
    }

    fn at(&self, theta: &[f64]) -> Result<PathSource<'a>> {
        if let Some(guided) = &self.guided
            && let Some(smoother) = guided(theta)
        {
            return Ok(smoother);
        }
        Ok(self.exact.smoother(theta)?)
    }
}

impl Paths {
    /// Draws and stores the paths from number `first` on, as many as `values` has room for.
    fn smooth(
        &self,
        fit: &Fit,
        smoothing: &Smoothing,
        first: usize,
        values: &mut [f64],
        observer: &dyn Observer,
    ) -> Result<()> {
        let mut theta = fit.theta(self.owners[first]);
        let mut smoother = smoothing.at(&theta)?;
        for (path, values) in (first..).zip(values.chunks_mut(self.length)) {
            observer.check()?;
            let own = fit.theta(self.owners[path]);
            if own != theta {
                // One filter's history is freed before the next is made.
                drop(smoother);
                smoother = smoothing.at(&own)?;
                theta = own;
            }
            smoother(
                &mut random::stream(fit.plan.seed, Purpose::Path, &[path]),
                values,
            );
            self.store.put(path, values)?;
        }
        Ok(())
    }

    /// The values of some paths. A blocked model has left them in the store already.
    fn values_of(
        &self,
        fit: &Fit,
        smoothing: Option<&Smoothing>,
        paths: Range<usize>,
        observer: &dyn Observer,
    ) -> Result<Vec<f64>> {
        let mut values = vec![0.0; paths.len() * self.length];
        values
            .par_chunks_mut(TASK_PATHS * self.length)
            .enumerate()
            .try_for_each(|(task, values)| {
                observer.check()?;
                let first = paths.start + TASK_PATHS * task;
                if let Some(smoothing) = smoothing {
                    return self.smooth(fit, smoothing, first, values, observer);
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

    /// Draws every path into the store. Each group is shown to `pack` on any thread, and what that
    /// returns goes to `take` in order, while the next groups are being drawn.
    pub fn stream<T: Send>(
        &self,
        fit: &Fit,
        observer: &dyn Observer,
        pack: impl Fn(PathGroup) -> T + Sync,
        mut take: impl FnMut(T) -> Result<()> + Send,
    ) -> Result<()> {
        let count = self.owners.len();
        if count == 0 {
            return Ok(());
        }
        let most = GROUP_ROWS
            .div_ceil(self.periods)
            .min(GROUP_VALUES / self.length)
            .max(1);
        let per_group = count.div_ceil(count.div_ceil(most).next_multiple_of(WAVE));
        let smoothing = Smoothing::of(fit, &self.owners);
        let group = |&number: &usize| {
            let paths = number * per_group..((number + 1) * per_group).min(count);
            let values = self.values_of(fit, smoothing.as_ref(), paths.clone(), observer)?;
            Ok(pack(PathGroup {
                number,
                owners: &self.owners[paths],
                values: &values,
            }))
        };
        let numbers: Vec<usize> = (0..count.div_ceil(per_group)).collect();
        let mut take_all = |groups: Vec<T>| -> Result<()> {
            for packed in groups {
                take(packed)?;
            }
            Ok(())
        };
        let mut ready = Vec::new();
        for wave in numbers.chunks(WAVE) {
            let (taken, next) = rayon::join(
                || take_all(ready),
                || wave.par_iter().map(group).collect::<Result<Vec<T>>>(),
            );
            taken?;
            ready = next?;
        }
        take_all(ready)
    }

    /// The band of each state in each period, laid out as a path. All are undefined without paths.
    pub fn bands(&self, level: f64, observer: &dyn Observer) -> Result<Vec<Band>> {
        let count = self.owners.len();
        let mut bands = vec![Band::UNDEFINED; self.length];
        if count == 0 {
            return Ok(bands);
        }
        let slice_length = self.store.slice_length(count);
        bands
            .par_chunks_mut(slice_length)
            .enumerate()
            .try_for_each(|(slice, bands)| -> Result<()> {
                observer.check()?;
                let width = bands.len();
                let mut values = vec![0.0; count * width];
                for (path, values) in values.chunks_mut(width).enumerate() {
                    self.store.get(path, slice * slice_length, values)?;
                }
                let mut draws = Vec::with_capacity(count);
                for (i, band) in bands.iter_mut().enumerate() {
                    draws.clear();
                    draws.extend(values[i..].iter().step_by(width));
                    *band = Band::of(&mut draws, level);
                }
                Ok(())
            })?;
        Ok(bands)
    }
}
