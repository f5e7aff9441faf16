//! The predicted distributions of a stochastic volatility model's state, on grids that do not depend
//! on later observations.
//!
//! An ordinary pass of the grid filter chooses one grid for the whole series, so a crash makes the
//! nodes closer in the periods before it too. That moves a prediction by only 1e-7, but a backtest
//! merges the mixture components of many predictions, and the error of merging depends on where the
//! nodes lie. Here the grid is chosen from the past, and is used until the first residual that lies
//! outside its range or needs closer nodes.
//!
//! `e` holds the residuals, with NaN for a missing one. The refinement is the factor by which the
//! grid's default node spacing is divided. The nodes are the points of the grid's quadrature rule
//! over the latent state.

use std::ops::Range;

use super::latent::{self, FilteredVolatility, LatentVolatility, MAX_REFINEMENT};
use crate::filter::grid::{self, FilterFailure, HistoryMode};

/// Filters the residuals before the period `last` on a given grid, and keeps the predicted
/// distributions up to and including that period.
fn filter_until<L: LatentVolatility>(
    grid: L,
    refinement: f64,
    e: &[f64],
    last: usize,
) -> Result<FilteredVolatility<L>, FilterFailure> {
    // The period `last` is filtered as a missing one, so that its residual is not seen.
    let known = [&e[..last], &[f64::NAN]].concat();
    let coefficients = grid.emission_coefficients(&known);
    let emission = coefficients.emission(&grid, &known);
    let filtered = grid::filter(&grid, &emission, &emission, HistoryMode::Predicted)?;
    Ok(FilteredVolatility {
        log_likelihood: filtered.log_normaliser + coefficients.log_constant,
        refinement,
        history: filtered.history,
        grid,
    })
}

/// Filters `e`, and calls `visit` with each pass of the filter and the consecutive `periods` whose
/// predicted distributions it gives. `refinement` is that of the first grid to be tried. The passes
/// stop short at a period that cannot be evaluated.
pub fn for_each_pass<L: LatentVolatility>(
    variant: L::Variant,
    params: &[f64],
    e: &[f64],
    periods: Range<usize>,
    mut refinement: f64,
    mut visit: impl FnMut(FilteredVolatility<L>, Range<usize>),
) {
    // This is the first period that has no prediction yet.
    let mut next = periods.start;
    // The grid is built for the residuals before this period.
    let mut grid_data_end = periods.start;
    // The next pass of the filter goes no further than this period.
    let mut last_allowed = usize::MAX;
    while next < periods.end && refinement < MAX_REFINEMENT {
        let Ok(grid) = L::new(variant, params, &e[..grid_data_end], refinement) else {
            break;
        };
        let first_uncovered = (next..periods.end).find(|&t| !grid.grid_covers(e[t]));
        let last = first_uncovered.unwrap_or(periods.end - 1).min(last_allowed);
        let curvature_limit = grid.curvature_limit();
        match filter_until(grid, refinement, e, last) {
            Ok(filtered) => {
                visit(filtered, next..last + 1);
                next = last + 1;
                last_allowed = usize::MAX;
                // The residual outside the grid's range is now in the past, so the next grid may
                // allow for it.
                if first_uncovered == Some(last) {
                    grid_data_end = last + 1;
                }
            }
            // An outlier that is already in the past justifies a finer grid.
            Err(FilterFailure::GridTooCoarse { first, .. }) if first.period < next => {
                refinement *= latent::refinement_step(first.curvature, curvature_limit);
            }
            // A later outlier must not affect the grid yet, so the next pass stops at it.
            Err(FilterFailure::GridTooCoarse { first, .. }) if first.period < last => {
                last_allowed = first.period
            }
            // The failure may lie in any period, so bisection finds the last one that can be
            // predicted.
            Err(_) if next < last => last_allowed = (next + last) / 2,
            Err(_) => break,
        }
    }
}
