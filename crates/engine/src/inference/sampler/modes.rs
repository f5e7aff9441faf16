//! The search for the modes of a posterior, before any chain starts.
//!
//! The model's own starts follow the data. A prior that disagrees with the data can make a second
//! mode, so the search also climbs from the prior's centre and from draws of it.

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use crate::numeric::optimize::{self, Objective, Peak, Predicate};
use tractable_core::stats;

/// The log density left to gain at which a climb ends. Warm-up refines the proposal anyway.
const TOLERANCE: f64 = 0.02;
/// A climb this rough stops short of a narrow spike.
const ROUGH_TOLERANCE: f64 = 2.0;
/// A peak this far below the highest is ignored unmeasured: no width could make up for it.
const LOWEST_PEAK: f64 = 30.0;
/// A mode whose log mass is this far below the largest would get one draw in 3,000.
const LEAST_LOG_MASS: f64 = 8.0;
/// Two peaks are one mode unless the log density between them dips this far below both.
const VALLEY: f64 = 1.0;
/// A climb that comes within this many standard deviations of a known mode would end there.
const CAPTURE: f64 = 2.0;
/// So would one that is this many beyond the bulk of the mode, if its height there is what the
/// mode's curvature predicts, to within this share.
const WIDE_CAPTURE: f64 = 5.0;
const CAPTURE_MISFIT: f64 = 0.25;

/// The places along the line between two peaks at which a valley is looked for. A narrow mode has
/// its valley close by, so some are near the ends.
const VALLEY_PLACES: [f64; 5] = [0.5, 0.25, 0.75, 0.1, 0.9];

/// Where the search begins.
pub struct Starts {
    pub of_model: Vec<Vec<f64>>,
    pub of_prior: Vec<Vec<f64>>,
}

/// A local maximum of the posterior, with its width.
pub struct Mode {
    pub position: Vec<f64>,
    pub log_density: f64,
    /// Columns are steps of about one standard deviation.
    pub axes: DMatrix<f64>,
    /// By Laplace's approximation, up to a constant that all modes share.
    pub log_mass: f64,
}

impl Mode {
    /// Whether a climb that has reached this position and `height` would end here. `whitening` is
    /// the inverse of the axes.
    fn captures(&self, whitening: &DMatrix<f64>, position: &DVector<f64>, height: f64) -> bool {
        let z = whitening * (position - DVector::from_row_slice(&self.position));
        let predicted = z.norm_squared() / 2.0;
        let is_close = z.norm() < (z.len() as f64).sqrt() + WIDE_CAPTURE;
        let is_explained =
            (self.log_density - height - predicted).abs() < CAPTURE_MISFIT * predicted;
        z.amax() < CAPTURE || (is_close && is_explained)
    }
}

/// How the search ended.
pub enum Search {
    /// The mode with the most mass comes first.
    Found(Vec<Mode>),
    /// Every climb ended where the density rises without limit.
    Unbounded,
    /// The density could not be evaluated at any start.
    NoStart,
}

/// The log density that is searched.
pub struct Searcher<'a> {
    pub objective: Objective<'a>,
    /// Whether the density at a position cannot be evaluated. It may rise without limit there, which a
    /// density that is known to be zero cannot.
    pub is_unknown: Predicate<'a>,
    /// The size of a large step in each coordinate.
    pub units: &'a [f64],
}

impl Searcher<'_> {
    /// Climbs from the model's starts, and then from the prior's wherever they lead elsewhere.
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

    /// Climbs from one start after another until there is a mode, which then guides the rest.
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

    /// The regular peaks that `starts` lead to, other than those of the `known` modes.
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

    fn is_regular(&self, peak: &Peak) -> bool {
        peak.spike_power(self.objective, self.units).is_none()
            && !peak.is_blocked(self.is_unknown, self.units)
    }

    /// A spike that is flatter than the dimension can be integrated.
    fn holds_finite_mass(&self, peak: &Peak) -> bool {
        let power = peak.spike_power(self.objective, self.units);
        power.is_some_and(|power| power < self.units.len() as f64)
            && !peak.is_blocked(self.is_unknown, self.units)
    }

    /// Measures and adds each peak that is not part of a higher mode.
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

    fn has_valley(&self, mode: &Mode, peak: &Peak) -> bool {
        let from = DVector::from_row_slice(&mode.position);
        let floor = mode.log_density.min(peak.value) - VALLEY;
        let dips =
            |share: f64| (self.objective)(from.lerp(&peak.position, share).as_slice()) < floor;
        VALLEY_PLACES.into_iter().any(dips)
    }
}
