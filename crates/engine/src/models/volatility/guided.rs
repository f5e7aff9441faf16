//! The quick routes through a latent variance: a batch of likelihoods in vector lanes, and paths
//! without a shadow. Both are cut where the full filter has shown that they may be.

use rayon::prelude::*;

use super::latent::{self, Latent, Resolved};
use super::process::{Fitted, InLanes, ProcessSmoothers};
use crate::filter::lanes::Batch;
use crate::filter::lattice::Keep;
use crate::models::mean::Residuals;
use crate::models::{Pilots, Shortcut};
use crate::numeric::precision::{self, Precision};

/// The smoothed probability below which the lanes may drop a node or a move, summed over the
/// periods. They drop far less, since their window covers all lanes in whole groups of nodes.
const LANE_NEGLIGIBLE: f64 = 2e-4;
/// The lanes' nodes are spaced for this many times the error of the full filter's.
const LANE_COARSENESS: f64 = 1e3;
/// The same probability for paths, and the error in the log-likelihood that their pass may have.
const PATH_NEGLIGIBLE: f64 = 1e-6;
const PATH_TOLERANCE: f64 = 1e-6;
/// A short series is cut like one of this length, since it is quick anyway.
const LEAST_PERIODS: usize = 200;
/// The periods of history that surveys may hold at once: about 20 MB.
const SURVEYED_PERIODS: usize = 20_000;

/// One rung of the ladder of care.
struct Care {
    /// The factor by which the nodes come closer than on the first rung.
    fineness: f64,
    /// What is added to every depth on reaching this rung.
    deepening: u16,
    double: bool,
}

/// Each rung costs about half as much again as the one before, and twice as much on going to double
/// precision. Beyond the last the full filter is as quick.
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

/// What the full filter needs at one point. Nothing is learnt where it fails.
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

/// Smoothers that are cut at the needs of the extreme pilots, if they then give the full filter's
/// likelihood at the ordinary ones.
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

/// A [`Latent`] model in vector lanes.
pub struct LatentLanes<L: Latent> {
    pub variant: L::Variant,
}

impl<L: Latent> LatentLanes<L> {
    fn is_double(shortcut: &Shortcut) -> bool {
        CARE[shortcut.care].double || !Batch::<L, f32>::can_meet(&shortcut.needs)
    }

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
