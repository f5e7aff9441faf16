//! Draws smoothed state paths from `p(states | all the data, theta)`, and summarises them period by
//! period.
//!
//! Paths are drawn in groups, so that the caller can write one group out while the next ones are
//! drawn. A pre-truncated smoother is a faster one that takes its truncation thresholds from a few
//! pilot draws of the parameters, instead of finding them again for every draw.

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

/// The number of rows (paths times periods) that a group aims at. This many rows compress well
/// together.
const GROUP_ROWS: usize = 130_000;
/// The limit on the number of values in a group of more than one path.
const GROUP_VALUES: usize = 3_000_000;
/// The number of groups that are drawn at the same time.
const WAVE: usize = 4;
/// The number of consecutive paths that one parallel task draws. Consecutive paths with the same
/// parameters share a pass of the filter.
const TASK_PATHS: usize = 8;

/// The smallest number of paths for which pre-truncation repays the cost of the pilot draws.
const LEAST_GUIDED_PATHS: usize = 100;
/// The number of leading parameters whose smallest and largest draws serve as pilot draws. A
/// model's first parameters shape its filter, and the later ones only shift its residuals a little.
const PILOTED_PARAMETERS: usize = 6;
/// The number of evenly spaced draws at which the pre-truncated smoother is checked against the
/// full one.
const ORDINARY_PILOTS: usize = 8;

/// The smoothers of a model with an exact likelihood: the pre-truncated one where it applies, and
/// otherwise the full one.
struct Smoothing<'a> {
    exact: &'a dyn Exact,
    guided: Option<Smoothers<'a>>,
}

impl<'a> Smoothing<'a> {
    /// Prepares the smoothers for paths at the kept draws `draw_indices`. Returns `None` for a
    /// block Gibbs model, whose paths were drawn during sampling.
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

    /// Returns the sampler of state paths at the parameter vector `theta`.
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
    /// Draws as many paths as fit in `values`, starting at the path with index `first`, and also
    /// stores them.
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
                // Free the history of the previous filter before the next one is allocated.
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

    /// Returns the values of a range of paths, one path after another. They are drawn here if there
    /// are `smoothers`, and are otherwise read from the store, where a block Gibbs model has left
    /// them.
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

    /// Draws every path into the store, and passes the paths to the caller in groups.
    ///
    /// `encode` converts each group, on any thread. `consume` receives the converted groups in
    /// order, while the next groups are being drawn.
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

    /// Returns the posterior band, of probability `level`, of each state in each period. The bands
    /// are laid out as a path, and are all undefined if there are no paths.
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
