//! A whole pass: stretches of periods, each repeated at a greater depth if it dropped too much.

use pulp::{Simd, WithSimd};

use super::block::{LANES, Masses, Stop, Window};
use super::depth::{DEEPEST, DEPTHS};
use super::forward::{Forward, STRETCH};
use super::seam::{Emission, Lattice, Transition};

/// The share of the likelihood that the shadow may hold at the start, and what it may add by the
/// end. The shadow overstates what was dropped, mostly by a factor of a hundred or more.
const FIRST_ALLOWANCE: f64 = 2e-7;
const ADDED_ALLOWANCE: f64 = 1e-6;
/// A short series earns its allowance at the rate of one with this many stretches.
const LEAST_STRETCHES: usize = 32;
/// Tile products that a pass may spend on an average period, about two hundred times the usual
/// need.
const WORK: usize = 5_000;
/// A short series may spend as much as one of this length, since building its tiles costs the same.
const LEAST_BUDGETED_PERIODS: usize = 300;
/// One more level is taken to be enough if it lowers the shadow by e to this power more than
/// needed.
const SPARE_DEPTH: f64 = 5.0;

/// The state at the start of a stretch, to which the pass can return.
struct Mark {
    /// Where its window of the predicted law is saved.
    first: usize,
    window: Window,
    log_total: f64,
}

#[derive(Clone, Copy)]
struct Stretch {
    level: usize,
    failures: i32,
}

/// The filter, with what it needs to go back.
pub struct Pass<'a, L: Lattice, E: Emission<L::Site>, T> {
    forward: Forward<'a, L, E, T>,
    stretches: Vec<Stretch>,
    marks: Vec<Mark>,
    saved: Vec<Masses>,
    /// The tile products that are left to spend.
    budget: usize,
}

impl<'a, L: Lattice, E: Emission<L::Site>, T: Transition<L::Site>> WithSimd for Pass<'a, L, E, T> {
    type Output = Result<Forward<'a, L, E, T>, Stop>;

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) -> Self::Output {
        let mut at = 0;
        while let Some(&Stretch { level, .. }) = self.stretches.get(at) {
            if at == 0 {
                self.forward.start(level);
            }
            self.mark();
            let margins = self.forward.run_stretch(simd, at, level)?;
            self.budget = self
                .budget
                .checked_sub(std::mem::take(&mut self.forward.work))
                .ok_or(Stop::TOO_WIDE)?;
            let excess = margins.shadow / self.allowance(at);
            if excess > 1.0 || excess.is_nan() {
                at = self.deepen(at, excess)?;
                self.return_to(at);
            } else if let Some(first) = margins.first_excess {
                return Err(Stop::Strained {
                    first,
                    largest: margins.strain,
                });
            } else {
                at += 1;
                // The depth comes back up by one level at a time.
                if let Some(next) = self.stretches.get_mut(at) {
                    next.level = next.level.max(level.saturating_sub(1));
                }
            }
        }
        Ok(self.forward)
    }
}

impl<'a, L: Lattice, E: Emission<L::Site>, T: Transition<L::Site>> Pass<'a, L, E, T> {
    /// Every stretch starts at the level `shallowest`.
    pub fn new(forward: Forward<'a, L, E, T>, shallowest: usize) -> Self {
        let count = forward.periods().div_ceil(STRETCH);
        Self {
            budget: (WORK << shallowest)
                * forward.keep.headroom()
                * forward.periods().max(LEAST_BUDGETED_PERIODS),
            forward,
            stretches: vec![
                Stretch {
                    level: shallowest,
                    failures: 0
                };
                count
            ],
            marks: Vec::with_capacity(count),
            saved: Vec::with_capacity(LANES * count),
        }
    }

    /// The share that the shadow may hold at the end of a stretch.
    #[inline(always)]
    fn allowance(&self, at: usize) -> f64 {
        FIRST_ALLOWANCE
            + ADDED_ALLOWANCE * (at + 1) as f64 / self.stretches.len().max(LEAST_STRETCHES) as f64
    }

    fn mark(&mut self) {
        let Forward {
            window,
            log_total,
            predicted,
            ..
        } = &self.forward;
        self.marks.push(Mark {
            first: self.saved.len(),
            window: window.clone(),
            log_total: *log_total,
        });
        self.saved.extend_from_slice(&predicted[window.clone()]);
    }

    /// Deepens a stretch whose shadow is `excess` times too large, and those before it, further
    /// back each time that it fails. Returns the first stretch that changed.
    fn deepen(&mut self, at: usize, excess: f64) -> Result<usize, Stop> {
        let Stretch { level, failures } = self.stretches[at];
        self.stretches[at].failures += 1;
        // A shallow pass can misjudge the need badly, so go at most two levels at a time.
        let one_is_enough =
            level < DEEPEST && DEPTHS[level + 1] - DEPTHS[level] > excess.ln() + SPARE_DEPTH;
        let wanted = (level + if one_is_enough { 1 } else { 2 }).min(DEEPEST);
        // The filter forgets over about the square of its width, counted in strides.
        let width = (self.marks[at].window.len() * LANES) as f64 / self.forward.lattice.stride();
        let memory = width.powi(2) / DEPTHS[level];
        let back = if wanted == level {
            at
        } else {
            (0.5 * memory * 2f64.powi(failures) / STRETCH as f64).ceil() as usize
        };
        let is_shallower = |&earlier: &usize| self.stretches[earlier].level < wanted;
        let first = (at.saturating_sub(back)..=at)
            .find(is_shallower)
            .ok_or(Stop::TOO_DEEP)?;
        for stretch in &mut self.stretches[first..=at] {
            stretch.level = stretch.level.max(wanted);
        }
        Ok(first)
    }

    /// Puts the filter back as it was at the start of a stretch.
    fn return_to(&mut self, stretch: usize) {
        let mark = &self.marks[stretch];
        let forward = &mut self.forward;
        forward.predicted.fill(Masses::EMPTY);
        forward.predicted[mark.window.clone()]
            .copy_from_slice(&self.saved[mark.first..][..mark.window.len()]);
        forward.window = mark.window.clone();
        forward.log_total = mark.log_total;
        forward.history.truncate(stretch * STRETCH);
        self.saved.truncate(mark.first);
        self.marks.truncate(stretch);
    }
}
