//! One-step predictive distributions of a stochastic volatility model, on grids that do not depend
//! on later observations.
//!
//! An ordinary pass of the grid filter chooses one grid for the whole series, so a crash makes the
//! nodes closer in the periods before it too. That moves a prediction by only 1e-7, but a backtest
//! merges the mixture components of many predictions, and the error of merging depends on where the
//! nodes lie. Here the grid is chosen from the past, and is used until the first residual that lies
//! outside its range or needs closer nodes.
//!
//! `e` holds the residuals, with NaN for a missing one. The refinement is the factor by which the
//! grid's default node spacing is divided.

use std::ops::Range;

use super::latent::{self, Latent, MOST_FINENESS, Resolved};
use crate::filter::lattice::{self, Keep, Stop};
use crate::numeric::distribution::Mixture;

/// Filters the residuals before the period `last` on a given grid, and keeps the predicted
/// distributions up to and including that period.
fn filter_until<L: Latent>(
    lattice: L,
    fineness: f64,
    e: &[f64],
    last: usize,
) -> Result<Resolved<L>, Stop> {
    let known = [&e[..last], &[f64::NAN]].concat();
    let tilts = lattice.tilts(&known);
    let tilted = tilts.on(&lattice, &known);
    let filtered = lattice::filter(&lattice, &tilted, &tilted, Keep::Predicted)?;
    Ok(Resolved {
        log_likelihood: filtered.log_total + tilts.log_constant,
        fineness,
        history: filtered.history,
        lattice,
    })
}

/// Returns the distribution of the residual in each of the `periods` of `e`, given the residuals
/// before it. `refinement` is that of the first grid to be tried. The list stops short at a period
/// that cannot be evaluated.
pub fn predictions<L: Latent>(
    variant: L::Variant,
    params: &[f64],
    e: &[f64],
    periods: Range<usize>,
    mut fineness: f64,
) -> Vec<Mixture> {
    let mut predictions = Vec::with_capacity(periods.len());
    // The grid is built for the residuals before this period.
    let mut seen = periods.start;
    // The next pass of the filter goes no further than this period.
    let mut limit = usize::MAX;
    while predictions.len() < periods.len() && fineness < MOST_FINENESS {
        let next = periods.start + predictions.len();
        let Ok(lattice) = L::new(variant, params, &e[..seen], fineness) else {
            break;
        };
        let uncovered = (next..periods.end).find(|&t| !lattice.covers(e[t]));
        let last = uncovered.unwrap_or(periods.end - 1).min(limit);
        let strain_limit = lattice.strain_limit();
        match filter_until(lattice, fineness, e, last) {
            Ok(resolved) => {
                predictions.extend((next..=last).map(|t| resolved.prediction(e, t)));
                limit = usize::MAX;
                if uncovered == Some(last) {
                    seen = last + 1;
                }
            }
            // An outlier that is already in the past justifies a finer grid.
            Err(Stop::Strained { first, .. }) if first.period < next => {
                fineness *= latent::refinement(first.curvature, strain_limit);
            }
            // A later outlier must not affect the grid yet, so the next pass stops at it.
            Err(Stop::Strained { first, .. }) if first.period < last => limit = first.period,
            // The failure may lie in any period, so bisection finds the last one that can be
            // predicted.
            Err(_) if next < last => limit = (next + last) / 2,
            Err(_) => break,
        }
    }
    predictions
}
