//! The search for the modes of a posterior on the unconstrained scale, before any chain starts.
//!
//! Local maximisations begin at the model's starting values, which follow the data. A prior that
//! conflicts with the data can make a second mode, so they also begin at the prior's centre and at
//! draws from it. A maximisation is abandoned when it comes close to a known mode. Two maxima are
//! distinct modes only if a valley lies between them.
//!
//! A maximum is regular if it is neither at a singularity, where the density is unbounded, nor next
//! to a point that cannot be evaluated. If there are only singularities, the posterior is sampled
//! provided that one of them is integrable.

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use crate::numeric::optimize::{self, Objective, Peak, Predicate};
use tractable_core::stats;

/// The remaining gain in log density at which a maximisation stops. It can be loose, because
/// warm-up refines the proposal.
const TOLERANCE: f64 = 0.02;
/// The tolerance used when all the maxima are singularities. A maximisation this rough stops short
/// of a narrow one.
const ROUGH_TOLERANCE: f64 = 2.0;
/// A maximum this far below the highest in log density is dropped without measuring its curvature.
/// No width could make up for the gap.
const LOWEST_PEAK: f64 = 30.0;
/// A mode this far below the largest in log mass is dropped. It would get one draw in 3,000.
const LEAST_LOG_MASS: f64 = 8.0;
/// Two maxima count as one mode unless the log density between them falls this far below both.
const VALLEY: f64 = 1.0;
/// A maximisation is assumed to end at a known mode once it is within this many standard deviations
/// of it along every axis.
const CAPTURE: f64 = 2.0;
/// A maximisation is also assumed to end at a known mode if it is within √dimension plus this many
/// standard deviations of it, and the mode's quadratic approximation fits there.
const WIDE_CAPTURE: f64 = 5.0;
/// The relative error in the drop of the log density within which a mode's quadratic approximation
/// counts as fitting.
const CAPTURE_MISFIT: f64 = 0.25;

/// The points at which a valley is sought, as fractions of the line between two maxima. A narrow
/// mode has its valley close by, so some are near the ends.
const VALLEY_PLACES: [f64; 5] = [0.5, 0.25, 0.75, 0.1, 0.9];

/// The unconstrained positions from which the mode search starts.
pub struct Starts {
    /// The main starts, which are normally the model's starting values.
    pub of_model: Vec<Vec<f64>>,
    /// The prior's centre and some draws from the prior.
    pub of_prior: Vec<Vec<f64>>,
}

/// A local maximum of the posterior, with its normal approximation.
pub struct Mode {
    pub position: Vec<f64>,
    pub log_density: f64,
    /// A square root of the approximate covariance, `axes * axes'`. Each column is a step of about
    /// one standard deviation.
    pub axes: DMatrix<f64>,
    /// The log of the mode's probability mass by Laplace's approximation, up to a constant that all
    /// modes share.
    pub log_mass: f64,
}

impl Mode {
    /// Returns whether a maximisation that has reached this `position` and `log_density` would end
    /// at this mode. `whitening` is the inverse of `axes`.
    fn captures(&self, whitening: &DMatrix<f64>, position: &DVector<f64>, height: f64) -> bool {
        let z = whitening * (position - DVector::from_row_slice(&self.position));
        let predicted = z.norm_squared() / 2.0;
        let is_close = z.norm() < (z.len() as f64).sqrt() + WIDE_CAPTURE;
        let is_explained =
            (self.log_density - height - predicted).abs() < CAPTURE_MISFIT * predicted;
        z.amax() < CAPTURE || (is_close && is_explained)
    }
}

/// The result of the mode search.
pub enum Search {
    /// These modes were found, in descending order of mass.
    Found(Vec<Mode>),
    /// Every maximisation ended where the density rises without limit, and no singularity was found
    /// to be integrable.
    Unbounded,
    /// The density could not be evaluated at any start.
    NoStart,
}

/// A mode search on one log density.
pub struct Searcher<'a> {
    /// The log posterior density, which is minus infinity at a rejected position.
    pub objective: Objective<'a>,
    /// Whether the density cannot be evaluated at a position. It may be unbounded there, unlike a
    /// density that is known to be zero.
    pub is_unknown: Predicate<'a>,
    /// The size of a large step in each coordinate.
    pub units: &'a [f64],
}

impl Searcher<'_> {
    /// Finds the modes, first from the model's starts and then from the prior's.
    pub fn search(&self, starts: &Starts) -> Search {
        let mut modes = Vec::new();
        let mut singular = Vec::new();
        let mut from = starts.of_model.as_slice();
        self.climb_in_turn(from, &mut modes, &mut singular);
        if modes.is_empty() && singular.is_empty() {
            from = &starts.of_prior;
            self.climb_in_turn(from, &mut modes, &mut singular);
        }
        if let Some(highest) = modes
            .iter()
            .max_by(|a, b| a.log_density.total_cmp(&b.log_density))
        {
            let further = optimize::reined_in(&starts.of_prior, &highest.position, self.units);
            let mut others = self.climb_elsewhere(&further, &modes);
            others.retain(|peak| peak.converged);
            self.add_distinct(&mut modes, others);
        } else if singular.is_empty() {
            return Search::NoStart;
        } else if singular.iter().any(|peak| self.holds_finite_mass(peak)) {
            let climb = |start: &Vec<f64>| {
                optimize::maximize(self.objective, start, self.units, ROUGH_TOLERANCE)
            };
            self.add_distinct(&mut modes, from.par_iter().filter_map(climb).collect());
        } else {
            return Search::Unbounded;
        }
        modes.sort_by(|a, b| b.log_mass.total_cmp(&a.log_mass));
        let least = modes[0].log_mass - LEAST_LOG_MASS;
        modes.truncate(
            1 + modes[1..]
                .iter()
                .filter(|mode| mode.log_mass > least)
                .count(),
        );
        Search::Found(modes)
    }

    /// Maximises from one start after another until a regular mode is found, and then from the
    /// remaining starts in parallel. Irregular maxima before the first mode are added to
    /// `singular`.
    fn climb_in_turn(&self, starts: &[Vec<f64>], modes: &mut Vec<Mode>, singular: &mut Vec<Peak>) {
        for (number, start) in starts.iter().enumerate() {
            let Some(peak) = optimize::maximize(self.objective, start, self.units, TOLERANCE)
            else {
                continue;
            };
            if self.is_regular(&peak) {
                self.add_distinct(modes, vec![peak]);
                let others = self.climb_elsewhere(&starts[number + 1..], modes);
                return self.add_distinct(modes, others);
            }
            singular.push(peak);
        }
    }

    /// Returns the regular maxima that the `starts` lead to. A maximisation is abandoned when it
    /// enters the basin of a `known` mode.
    fn climb_elsewhere(&self, starts: &[Vec<f64>], known: &[Mode]) -> Vec<Peak> {
        let whitenings: Vec<_> = known
            .iter()
            .map(|mode| mode.axes.clone().try_inverse())
            .collect();
        let is_known = |position: &DVector<f64>, height: f64| {
            known.iter().zip(&whitenings).any(|(mode, whitening)| {
                whitening
                    .as_ref()
                    .is_some_and(|whitening| mode.captures(whitening, position, height))
            })
        };
        let axes = Some(&known[0].axes);
        let climb = |start: &Vec<f64>| {
            optimize::maximize_elsewhere(
                self.objective,
                start,
                axes,
                self.units,
                TOLERANCE,
                &is_known,
            )
        };
        starts
            .par_iter()
            .filter_map(climb)
            .filter(|peak| self.is_regular(peak))
            .collect()
    }

    /// Returns whether a maximum is neither at a singularity nor next to a point that cannot be
    /// evaluated.
    fn is_regular(&self, peak: &Peak) -> bool {
        peak.spike_power(self.objective, self.units).is_none()
            && !peak.is_blocked(self.is_unknown, self.units)
    }

    /// Returns whether a maximum is an integrable singularity, away from any point that cannot be
    /// evaluated. A density that grows like distance^(−power) is integrable if the power is below
    /// the dimension.
    fn holds_finite_mass(&self, peak: &Peak) -> bool {
        let power = peak.spike_power(self.objective, self.units);
        power.is_some_and(|power| power < self.units.len() as f64)
            && !peak.is_blocked(self.is_unknown, self.units)
    }

    /// Adds to `modes` each maximum that is not part of a known mode, with its curvature and mass.
    /// Known modes that no valley separates from an added maximum are removed.
    fn add_distinct(&self, modes: &mut Vec<Mode>, mut peaks: Vec<Peak>) {
        peaks.sort_by(|a, b| b.value.total_cmp(&a.value));
        for mut peak in peaks {
            let highest = stats::max(modes.iter().map(|mode| mode.log_density));
            let covers = |mode: &Mode| {
                mode.log_density > peak.value - VALLEY && !self.has_valley(mode, &peak)
            };
            if peak.value < highest - LOWEST_PEAK || modes.iter().any(covers) {
                continue;
            }
            modes.retain(|mode| self.has_valley(mode, &peak));
            peak.measure_axes(self.objective, self.units);
            let log_volume: f64 = peak
                .axes
                .clone()
                .qr()
                .r()
                .diagonal()
                .iter()
                .map(|side| side.abs().ln())
                .sum();
            modes.push(Mode {
                position: peak.position.as_slice().to_vec(),
                log_density: peak.value,
                log_mass: peak.value + log_volume,
                axes: peak.axes,
            });
        }
    }

    /// Returns whether the log density on the line between a mode and another maximum falls
    /// `MIN_VALLEY_DEPTH` below both.
    fn has_valley(&self, mode: &Mode, peak: &Peak) -> bool {
        let from = DVector::from_row_slice(&mode.position);
        let floor = mode.log_density.min(peak.value) - VALLEY;
        let dips =
            |share: f64| (self.objective)(from.lerp(&peak.position, share).as_slice()) < floor;
        VALLEY_PLACES.into_iter().any(dips)
    }
}
