//! The limits on the size of a backtest, which are checked before any model is fitted.
//!
//! An *origin* is a point in the data from which forecasts are made.

use tractable_core::error::Result;
use tractable_core::limits;
use tractable_engine::inference::Problem;
use tractable_engine::inference::backtest::{
    BLOCK_GIBBS_ORIGINS_PER_CHUNK, BacktestPlan, ORIGINS_PER_CHUNK,
};
use tractable_readers::process::memory;

use crate::config::Config;

/// The estimated bytes of memory for one row of the risk table. The row is held as a result, in its
/// table, and in the buffers of the file and the page.
const BYTES_PER_RISK_ROW: f64 = 900.0;
/// The estimated bytes of memory for one row of the parameter table, including its copies for the
/// file and the page.
const BYTES_PER_PARAMETER_ROW: f64 = 300.0;
/// The bytes of memory for one importance-weighted draw, which holds an `f64` for each origin in a
/// block of origins that share one pass of the filter. Between fits, the draws of the last fit are
/// reweighted for each new observation.
const BYTES_PER_WEIGHTED_DRAW: f64 = (ORIGINS_PER_CHUNK * size_of::<f64>()) as f64;
/// The estimated bytes of memory for one value of a posterior draw, such as a parameter.
const BYTES_PER_DRAW_VALUE: f64 = 100.0;
/// The estimated bytes of memory for one horizon of a volatility model: the distributions that lead
/// to it from every node of a grid, under each of a hundred draws.
const BYTES_PER_HORIZON: f64 = 1e7;
/// The estimated bytes of memory for one predictive distribution that is kept for recalibration or for a
/// pool, with its copies in a checkpoint.
const BYTES_PER_TABULATED_DISTRIBUTION: f64 = 4_000.0;

/// Returns an error if the backtest would exceed the limits on table rows, fits, simulated values
/// or memory.
pub fn require_feasible(config: &Config, problem: &Problem, plan: &BacktestPlan) -> Result<()> {
    let key_error = |key: &str, message: String| Err(config.backtest.section.error(key, message));
    let origins = plan.origin_count();
    let series_count = problem.data.y.len();
    let model_count =
        config.models.len() + config.backtest.baseline_names().len() + usize::from(plan.is_pooled);
    let risk_rows =
        origins * plan.horizons.len() * series_count * plan.risk_levels.len().max(1) * model_count;
    if risk_rows > limits::MAX_BACKTEST_ROWS {
        return key_error(
            "horizons",
            format!(
                "the table of risk forecasts would have {risk_rows} rows, above the limit of {}. \
                 Choose fewer horizons or risk_levels, or a later start",
                limits::MAX_BACKTEST_ROWS
            ),
        );
    }
    let max_fits = limits::MAX_BACKTEST_FITS;
    if plan
        .window
        .is_some_and(|window| origins / window.refit_every > max_fits)
    {
        return key_error(
            "refit_every",
            format!(
                "the backtest would need more than {max_fits} fits, which is the limit. Refit \
                 less often by raising this number, or choose a later start"
            ),
        );
    }
    // The horizons are in ascending order.
    let max_horizon = plan.horizons[plan.horizons.len() - 1];
    if max_horizon > 1
        && (origins * max_horizon * series_count) as f64 * plan.simulations as f64
            > limits::MAX_BACKTEST_VALUES
    {
        return key_error(
            "horizons",
            format!(
                "the simulated paths would hold more than {:e} values, the limit. Choose shorter \
                 horizons, fewer simulations or a later start",
                limits::MAX_BACKTEST_VALUES
            ),
        );
    }
    let dimension = problem.space.dimension();
    let draws_in_memory = plan.sampling.chains * plan.sampling.draws.max(plan.sampling.warmup);
    let simulation_bytes =
        16 * plan.simulations * plan.horizons.len() * series_count * rayon::current_num_threads();
    // The volatility models are those that can have regressors of the variance.
    let volatility_horizons = if problem.kind.capabilities.variance_regressors {
        plan.horizons.len()
    } else {
        0
    };
    // Beyond one step, a pool needs the distribution of the sum as well.
    let tables_per_origin = if plan.is_pooled {
        2 * plan.horizons.len()
    } else {
        usize::from(plan.recalibration.is_some())
    };
    let table_count = origins * tables_per_origin * series_count * config.models.len();
    let bytes = table_count as f64 * BYTES_PER_TABULATED_DISTRIBUTION
        + risk_rows as f64 * BYTES_PER_RISK_ROW
        + (origins * dimension * model_count) as f64 * BYTES_PER_PARAMETER_ROW
        + plan.max_weighted_draws.min(draws_in_memory) as f64 * BYTES_PER_WEIGHTED_DRAW
        + (draws_in_memory * (dimension + problem.terminal_state_length() + 1)) as f64
            * BYTES_PER_DRAW_VALUE
        + (draws_in_memory
            * BLOCK_GIBBS_ORIGINS_PER_CHUNK
            * problem.terminal_state_length()
            * size_of::<f64>()) as f64
        + volatility_horizons as f64 * BYTES_PER_HORIZON
        + simulation_bytes as f64;
    let remedy = "Choose a later backtest.start, fewer backtest.horizons, or fewer sampler.draws";
    memory::check_available(bytes, "the backtest", remedy)
}
