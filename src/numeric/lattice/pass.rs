//! The forward pass: stretches of periods, each repeated at a greater depth if it dropped too much.

use pulp::{Simd, WithSimd};

use super::filter::{Filter, Law, STRETCH, TOO_DEEP, TOO_WIDE};
use super::history::History;
use super::kernel::DEPTHS;
use super::{Chain, LANES, Stop, Window};

/// The share of the likelihood that the shadow may hold at the start, and what it may add by the
/// end. The shadow overstates what was dropped, mostly by a factor of a hundred or more.
const ALLOWANCE: (f64, f64) = (2e-7, 1e-6);

/// Tile products that a pass may spend on an average period, about two hundred times the usual need.
const WORK: usize = 5_000;

/// The state at the start of a stretch, to which the pass can return.
struct Mark {
    first: usize,
    window: Window,
    log_total: f64,
}

#[derive(Clone, Copy)]
struct Stretch {
    level: usize,
    failures: i32,
}

pub struct Pass<'a, C: Chain> {
    filter: Filter<'a, C>,
    stretches: Vec<Stretch>,
    marks: Vec<Mark>,
    saved: Vec<Law>,
    budget: usize,
}

impl<C: Chain> WithSimd for Pass<'_, C> {
    type Output = Result<(f64, History<C::Site>), Stop>;

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) -> Self::Output {
        let (mut at, mut budget) = (0, self.budget);
        while let Some(&Stretch { level, .. }) = self.stretches.get(at) {
            if at == 0 {
                self.filter.start(level);
            }
            self.mark();
            let (shadow, strain) = self.filter.run_stretch(simd, at, level)?;
            budget = budget.checked_sub(std::mem::take(&mut self.filter.work)).ok_or(TOO_WIDE)?;
            let excess =
                shadow / (ALLOWANCE.0 + ALLOWANCE.1 * (at + 1) as f64 / self.stretches.len().max(STRETCH) as f64);
            if excess > 1.0 || excess.is_nan() {
                at = self.deepen(at, excess)?;
            } else if strain > self.filter.chain.strain_limit() {
                return Err(Stop::Strained(strain));
            } else {
                at += 1;
                self.stretches
                    .iter_mut()
                    .skip(at)
                    .take(1)
                    .for_each(|next| next.level = next.level.max(level.saturating_sub(1)));
            }
        }
        Ok((self.filter.log_total, self.filter.history))
    }
}

impl<'a, C: Chain> Pass<'a, C> {
    /// Every stretch starts at the level of depth `shallowest`.
    pub fn new(filter: Filter<'a, C>, shallowest: usize) -> Self {
        let count = filter.periods().div_ceil(STRETCH);
        let stretches = vec![Stretch { level: shallowest, failures: 0 }; count];
        Self {
            budget: (WORK << shallowest) * filter.keep.headroom() * filter.periods().max(300),
            filter,
            stretches,
            marks: Vec::with_capacity(count),
            saved: Vec::with_capacity(8 * count),
        }
    }

    fn mark(&mut self) {
        let Filter { window, log_total, predicted, .. } = &self.filter;
        self.marks.push(Mark { first: self.saved.len(), window: window.clone(), log_total: *log_total });
        self.saved.extend_from_slice(&predicted[window.clone()]);
    }

    /// Deepens a stretch and those before it, further back each time that it fails, and returns to
    /// the first of them that changed.
    fn deepen(&mut self, at: usize, excess: f64) -> Result<usize, Stop> {
        let Stretch { level, failures } = self.stretches[at];
        self.stretches[at].failures += 1;
        // A shallow pass can misjudge the need badly, so go at most two levels at a time.
        let enough = DEPTHS.get(level + 1).is_some_and(|next| next - DEPTHS[level] > excess.ln() + 5.0);
        let wanted = (level + if enough { 1 } else { 2 }).min(DEPTHS.len() - 1);
        // The filter forgets over about the square of its width, counted in strides.
        let memory =
            ((self.marks[at].window.len() * LANES) as f64 / self.filter.chain.stride()).powi(2) / DEPTHS[level];
        let back =
            if wanted == level { at } else { (0.5 * memory * 2f64.powi(failures) / STRETCH as f64).ceil() as usize };
        let first =
            (at.saturating_sub(back)..=at).find(|&earlier| self.stretches[earlier].level < wanted).ok_or(TOO_DEEP)?;
        self.stretches[first..=at].iter_mut().for_each(|stretch| stretch.level = stretch.level.max(wanted));

        let (mark, filter) = (&self.marks[first], &mut self.filter);
        filter.clear();
        filter.predicted[mark.window.clone()].copy_from_slice(&self.saved[mark.first..][..mark.window.len()]);
        (filter.window, filter.log_total) = (mark.window.clone(), mark.log_total);
        filter.history.truncate(first * STRETCH);
        self.saved.truncate(mark.first);
        self.marks.truncate(first);
        Ok(first)
    }
}
