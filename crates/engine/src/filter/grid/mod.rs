//! The grid filter: the likelihood of a model with one continuous latent state, by quadrature.
//!
//! # Problem
//!
//! The likelihood of y_1..T is an integral over the whole path of a Markov state x_t, and the
//! filtering recursion for it has no closed form. So the state is restricted to a line of *nodes*,
//! and each integral over x_t is replaced by a quadrature rule on them. The model then becomes a
//! hidden Markov model, whose forward recursion over nodes i and j is
//!
//! ```text
//! update    f_t(i) = p_t(i) g_t(i)               g_t(i): density of y_t given node i
//! predict   p_{t+1}(j) = Σ_i f_t(i) P_t(i, j)    P_t: transition density × quadrature weight
//! ```
//!
//! Here p_1 is the initial distribution. The likelihood is the normalising constant Σ_i f_T(i),
//! times any factors that the model leaves out of g_t because they do not involve the state.
//!
//! A model supplies its nodes as a `Grid`, the weights g_t as an `Emission` and the matrices P_t as
//! a `Transition`. `LogLinearEmission` implements the last two for the fast case, in which ln g_t
//! is linear in one number for each period and one matrix serves all periods. Under `Leverage`, P_t
//! depends on y_t, which costs two to three times as much.
//!
//! Nodes are stored in *blocks* of eight, and the banded matrices in 8 × 8 *tiles*. The *window* is
//! the range of blocks that hold mass, and it follows the distribution from period to period.
//!
//! # Quadrature error
//!
//! The integrands are smooth, so the error of the trapezoid rule falls at least geometrically as
//! the nodes come closer. The model chooses a spacing that is fine enough for ordinary data. An
//! outlier can make the integrand sharper than that, so the filter measures the curvature that each
//! unlikely observation adds. Above `Grid::curvature_limit` it fails with
//! `FilterFailure::GridTooCoarse`, and the caller tries again on closer nodes.
//!
//! # Truncation error
//!
//! The state is unbounded, so its far tails must be dropped. At a *threshold* d, the filter drops
//! blocks that hold less than exp(−d) of the mass, and matrix entries below exp(−d). A threshold of
//! 24 keeps about seven standard deviations, which is enough for ordinary data and makes a period
//! cheap. But mass that was negligible before a crash may be what explains the crash best, and the
//! likelihood would then be too low. So there are several *levels* of threshold, up to 630, near
//! the end of the range of doubles.
//!
//! To choose the level, the filter carries a second vector, the *truncation error estimate*. In
//! each period every node of it receives a little more than the mass that was dropped beyond the
//! window's edge. It is then updated and predicted exactly as the distribution is. If later data
//! favour the tails, it grows by about the factor by which the dropped mass would have grown. Its
//! total, relative to the distribution's, is therefore a conservative estimate of the relative
//! error in the likelihood so far, although not a proved bound.
//!
//! After each *segment* of 32 periods, the estimate is compared with a tolerance that rises to
//! 1.2e-6 over the series. If it is too large, the filter goes back far enough to forget what it
//! dropped, and repeats those segments at a higher level. The estimate is computed in `forward`,
//! and acted on in `error_control`.
//!
//! # Precomputed thresholds
//!
//! A backward pass over the filtered distributions shows what threshold each period really needed.
//! These `TruncationThresholds` also hold at nearby parameters. There, `filter_pretruncated` and
//! the SIMD batch filter use them to run without an error estimate and on half as many nodes.

mod band_matrix;
mod block;
mod block_storage;
mod error_control;
mod forward;
mod history;
mod leverage_transition;
mod log_linear;
mod pretruncated;
mod scaled_transition;
mod shifted_transition;
#[cfg(test)]
mod tests;
mod threshold_levels;
mod traits;
mod transition_step;
mod truncation_thresholds;

pub use block::{BLOCK_SIZE, FilterFailure, Tile, destination_tile, origin_tile};
pub use block_storage::StoragePool;
#[cfg(feature = "bench")]
pub use forward::exercise_inner_loop;
pub use history::{FilterHistory, GridFilterOutput, HistoryMode};
pub use log_linear::{EmissionTerms, LogLinearEmission, LogLinearGrid, ReweightedDistribution};
pub use traits::{Emission, Grid, Transition};
pub use truncation_thresholds::TruncationThresholds;

use self::error_control::AdaptivePass;
use self::forward::ForwardFilter;
use self::pretruncated::PretruncatedFilter;
use crate::numeric::vector;

/// Filters all the periods of `emission`, raising the truncation threshold wherever the estimated
/// error calls for it. Returns the log normalising constant, and the distributions that
/// `history_mode` asks for.
pub fn filter<L: Grid>(
    grid: &L,
    emission: &impl Emission<L::NodeData>,
    transition: &impl Transition<L::NodeData>,
    history_mode: HistoryMode,
) -> Result<GridFilterOutput<L::NodeData>, FilterFailure> {
    let forward = vector::dispatch(AdaptivePass::new(
        ForwardFilter::new(grid, emission, transition, history_mode)?,
        0,
    ))?;
    Ok(GridFilterOutput {
        log_normaliser: forward.log_normaliser,
        history: forward.history,
    })
}

/// Filters at precomputed `thresholds`, and stores the filtered distributions in memory from
/// `pool`. It is several times quicker than `filter`, but estimates neither the truncation error
/// nor the curvature. Returns `None` if the numbers or the nodes run out of range, in which case
/// `filter` must be used.
pub fn filter_pretruncated<L: Grid>(
    grid: &L,
    emission: &impl Emission<L::NodeData>,
    transition: &impl Transition<L::NodeData>,
    thresholds: &TruncationThresholds,
    pool: &StoragePool,
) -> Option<GridFilterOutput<L::NodeData>> {
    vector::dispatch(PretruncatedFilter::new(
        grid, emission, transition, thresholds, pool,
    )?)
}

/// Returns a reference value of the log normalising constant for tests. It runs the filter on
/// scalar instructions, at the highest threshold throughout, and with the larger memory and work
/// limits of a pass that stores its distributions.
#[cfg(test)]
pub fn filter_reference<L: Grid>(
    grid: &L,
    emission: &impl Emission<L::NodeData>,
    transition: &impl Transition<L::NodeData>,
) -> Result<f64, FilterFailure> {
    let pass = AdaptivePass::new(
        ForwardFilter::new(grid, emission, transition, HistoryMode::Filtered)?,
        threshold_levels::MAX_LEVEL,
    );
    Ok(pulp::Arch::Scalar.dispatch(pass)?.log_normaliser)
}
