//! Two fast versions of the grid filter for stochastic volatility models: the likelihood of a SIMD
//! batch of parameter points, and smoothers for drawing many variance paths.
//!
//! The full filter drops the far tails of the state's distribution, estimates the error of doing so
//! as it goes, and repeats periods if that is too large. These versions skip the estimate. They are
//! pre-truncated: they use thresholds, period by period, that the full filter found sufficient at
//! nearby parameter points. A `TruncationPlan` holds those thresholds (as `needs`) and the
//! refinement (as `fineness`), which is the factor by which the grid's default node spacing is
//! divided.

use rayon::prelude::*;

use super::latent::{self, Latent, Resolved};
use super::process::{Fitted, InLanes, ProcessSmoothers};
use crate::filter::lanes::Batch;
use crate::filter::lattice::Keep;
use crate::models::mean::Residuals;
use crate::models::{Pilots, Shortcut};
use crate::numeric::precision::{self, Precision};

/// A SIMD batch may drop a node or a transition whose smoothed probability is below this number
/// divided by the number of periods. It drops far less in practice, since its window covers all
/// lanes and whole groups of nodes.
const LANE_NEGLIGIBLE: f64 = 2e-4;
/// The nodes of a SIMD batch are spaced for this many times the quadrature error of the full
/// filter.
const LANE_COARSENESS: f64 = 1e3;
/// A pre-truncated smoother may drop a node or a transition whose smoothed probability is below
/// this number divided by the number of periods.
const PATH_NEGLIGIBLE: f64 = 1e-6;
/// The largest difference in log-likelihood that is accepted between a pre-truncated smoother's
/// forward pass and the full filter.
const PATH_TOLERANCE: f64 = 1e-6;
/// A shorter series is truncated as if it had this many periods, since it is quick to filter
/// anyway.
const LEAST_PERIODS: usize = 200;
/// The number of periods of filter history, about 20 MB, that passes running in parallel may hold
/// between them.
const SURVEYED_PERIODS: usize = 20_000;

/// One level of accuracy for a SIMD batch. The sampler starts at the loosest, and moves to the next
/// when the batch disagrees with the full filter.
struct Care {
    /// The factor by which the node spacing is divided, relative to the first level.
    fineness: f64,
    /// The amount that is added to every truncation threshold (minus a log probability) on moving
    /// to this level.
    deepening: u16,
    double: bool,
}

/// The levels of accuracy, loosest first. Each costs about 1.5 times as much as the one before, or
/// twice as much where it changes to double precision. Beyond the last level the full filter is as
/// quick.
const CARE: [Care; 5] = [
    Care {
        fineness: 1.0,
        deepening: 0,
        double: false,
    },
    Care {
        fineness: 1.12,
        deepening: 3,
        double: false,
    },
    Care {
        fineness: 1.3,
        deepening: 4,
        double: false,
    },
    Care {
        fineness: 1.3,
        deepening: 0,
        double: true,
    },
    Care {
        fineness: 1.7,
        deepening: 12,
        double: true,
    },
];

/// Runs the full filter at one `point`, and returns the truncation thresholds and the refinement
/// that suffice there. The thresholds keep every node and transition whose smoothed probability
/// exceeds `negligible_probability` divided by the number of periods. The plan is empty if the
/// filter fails.
fn survey<L: Latent>(variant: L::Variant, point: &Fitted, negligible: f64) -> Shortcut {
    let Ok(resolved) = Resolved::<L>::new(variant, point.own, &point.e, 1.0, Keep::Filtered) else {
        return Shortcut::default();
    };
    let periods = point.e.len().max(LEAST_PERIODS) as f64;
    Shortcut {
        needs: resolved.history.needs(negligible / periods),
        fineness: resolved.fineness,
        care: 0,
    }
}

/// Returns a factory of pre-truncated smoothers, whose thresholds suffice at all the extreme pilot
/// draws.
///
/// Returns `None` if no thresholds could be found, or if they do not reproduce the full filter's
/// log-likelihood at the validation draws.
pub fn smoothers<L: Latent>(
    variant: L::Variant,
    pilots: &Pilots<Fitted>,
) -> Option<ProcessSmoothers> {
    let at_once = (SURVEYED_PERIODS / pilots.extreme.first()?.e.len()).max(1);
    let mut shortcut = Shortcut::default();
    for points in pilots.extreme.chunks(at_once) {
        let survey = |point| survey::<L>(variant, point, PATH_NEGLIGIBLE);
        for found in points.par_iter().map(survey).collect::<Vec<_>>() {
            shortcut.cover(&found);
        }
    }
    if shortcut.needs.is_empty() {
        return None;
    }
    shortcut.fineness = shortcut.fineness.max(L::PATH_FINENESS);
    let agrees = |Fitted { own, e }: &Fitted| {
        let Some(guided) =
            Resolved::<L>::guided(variant, own, e, shortcut.fineness, &shortcut.needs)
        else {
            return true;
        };
        let log_likelihood = guided.log_likelihood;
        drop(guided);
        Resolved::<L>::new(variant, own, e, shortcut.fineness, Keep::Nothing)
            .is_ok_and(|full| (full.log_likelihood - log_likelihood).abs() < PATH_TOLERANCE)
    };
    let mut groups = pilots.ordinary.chunks(at_once);
    if !groups.all(|points| points.par_iter().all(agrees)) {
        return None;
    }
    Some(Box::new(move |Fitted { own, e }| {
        Some(
            Resolved::<L>::guided(variant, own, &e, shortcut.fineness, &shortcut.needs)?
                .into_smoother(e),
        )
    }))
}

/// The likelihood of a stochastic volatility model `L` for a SIMD batch, with one parameter point
/// in each lane.
pub struct LatentLanes<L: Latent> {
    /// The options that say which parameters the model has.
    pub variant: L::Variant,
}

impl<L: Latent> LatentLanes<L> {
    /// Returns whether the plan's tolerance level asks for double precision, or its thresholds are
    /// beyond the range of single precision.
    fn is_double(shortcut: &Shortcut) -> bool {
        CARE[shortcut.care].double || !Batch::<L, f32>::can_meet(&shortcut.needs)
    }

    /// Filters the batch in the precision `P`. Returns the log-likelihood of each point, or `None`
    /// for a point that needs the full filter.
    fn run<P: Precision>(
        &self,
        owns: &[&[f64]],
        residuals: &Residuals,
        shortcut: &Shortcut,
    ) -> Vec<Option<f64>> {
        if shortcut.needs.is_empty() || !Batch::<L, P>::can_meet(&shortcut.needs) {
            return vec![None; owns.len()];
        }
        let periods = residuals.observed.len();
        let exponent = latent::exponent(periods);
        // The quadrature error of one period is about exp(−error_exponent × refinement²).
        let coarse = (1.0 - LANE_COARSENESS.ln() / exponent).sqrt();
        let fineness = coarse * shortcut.fineness * CARE[shortcut.care].fineness;
        let mut batch = Batch::<L, P>::new(&shortcut.needs);
        let mut log_constants = Vec::new();
        let mut e = Vec::new();
        for (lane, own) in owns.iter().enumerate() {
            residuals.write_lane(lane, &mut e);
            let Ok(lattice) = L::new(self.variant, own, &e, fineness) else {
                log_constants.push(None);
                continue;
            };
            let tilts = lattice.tilts(&e);
            let anchor = lattice.anchor(residuals.typical_variance);
            log_constants.push(Some(tilts.log_constant));
            batch.push(lattice, anchor, &tilts.by_period, tilts.feedback.as_ref());
        }
        let mut log_totals = batch
            .filter(residuals.observed, &shortcut.needs)
            .into_iter();
        let whole = |log_constant: Option<f64>| {
            let sum = log_constant? + log_totals.next()??;
            sum.is_finite().then_some(sum)
        };
        log_constants.into_iter().map(whole).collect()
    }
}

impl<L: Latent> InLanes for LatentLanes<L> {
    fn survey(&self, point: &Fitted) -> Shortcut {
        survey::<L>(self.variant, point, LANE_NEGLIGIBLE)
    }

    fn tightened(&self, shortcut: &Shortcut) -> Option<Shortcut> {
        let mut tighter = shortcut.clone();
        tighter.care += 1;
        tighter.needs.deepen(CARE.get(tighter.care)?.deepening);
        Some(tighter)
    }

    fn width(&self, shortcut: &Shortcut) -> usize {
        if Self::is_double(shortcut) {
            precision::width::<f64>()
        } else {
            precision::width::<f32>()
        }
    }

    fn likeness(&self, own: &[f64]) -> f64 {
        L::likeness(self.variant, own)
    }

    fn log_likelihoods(
        &self,
        owns: &[&[f64]],
        residuals: &Residuals,
        shortcut: &Shortcut,
    ) -> Vec<Option<f64>> {
        if Self::is_double(shortcut) {
            self.run::<f64>(owns, residuals, shortcut)
        } else {
            self.run::<f32>(owns, residuals, shortcut)
        }
    }
}
