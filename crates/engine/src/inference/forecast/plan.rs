//! The specification of a forecast, and its budget: the numbers of parameter draws and simulated
//! paths.
//!
//! By default the budget falls as the horizon grows, so that the total work stays about the same.

use crate::inference::Problem;
use crate::models::Future;
use tractable_core::series::WayBack;

/// The number of initial horizons that are computed as if the forecast ended there. They matter
/// most, and this keeps their accuracy from falling when a long horizon lowers the budget for each
/// period.
const NEAR_HORIZON: usize = 12;
/// The default number of closed-form distributions, over all draws and horizons. That many take a
/// few seconds.
const LAWS: usize = 5_000;
/// The smallest default number of parameter draws, for a model with an exact likelihood.
const LEAST_DRAWS: usize = 40;
/// The largest default number of parameter draws, for a model with an exact likelihood.
const MOST_DRAWS: usize = 400;
/// The default number of draws for a block Gibbs model. It needs more, because its draws must also
/// represent the terminal states.
const BLOCKED_DRAWS: usize = 4_000;
/// The default number of simulated values, over all paths, horizons and series. That many take
/// about a second.
const SIMULATED_VALUES: usize = 10_000_000;
/// The smallest default number of simulated paths.
const LEAST_SIMULATIONS: usize = 1_000;
/// The largest default number of simulated paths.
const MOST_SIMULATIONS: usize = 100_000;
/// Each of the hundred draws behind a risk measure's interval gets the number of paths divided by
/// this. Together they cost twice as much as the forecast itself.
pub const INTERVAL_THINNING: usize = 50;
/// The default number of values in the paths that are written to the output.
const WRITTEN_VALUES: usize = 1_000_000;
/// The largest default number of paths that are written to the output.
const MOST_WRITTEN: usize = 4_000;

/// The sizes of a forecast that the user has set. `None` takes a default that depends on the
/// horizon.
#[derive(Clone, Copy, Default)]
pub struct Sizes {
    /// The number of parameter draws that are averaged over.
    pub draws: Option<usize>,
    /// The number of simulated paths.
    pub simulations: Option<usize>,
    /// The number of simulated paths that are written to the output.
    pub paths: Option<usize>,
}

/// The numbers of draws and paths that are used to forecast up to one horizon.
#[derive(Clone, Copy, PartialEq)]
pub struct Effort {
    pub horizon: usize,
    /// The number of parameter draws that are averaged over.
    pub draws: usize,
    /// The number of simulated paths.
    pub simulations: usize,
}

impl Effort {
    fn new(problem: &Problem, horizon: usize, sizes: Sizes) -> Self {
        let draws = if problem.is_exact() {
            (LAWS / horizon).clamp(LEAST_DRAWS, MOST_DRAWS)
        } else {
            BLOCKED_DRAWS
        };
        let simulations = (SIMULATED_VALUES / (horizon * problem.data.y.len()))
            .clamp(LEAST_SIMULATIONS, MOST_SIMULATIONS);
        Self {
            horizon,
            draws: sizes.draws.unwrap_or(draws),
            simulations: sizes.simulations.unwrap_or(simulations),
        }
    }
}

/// The specification of a forecast from the end of the data.
pub struct ForecastPlan {
    /// The periods to forecast, with their regressors and any conditions.
    pub future: Future,
    /// The tail probabilities of the risk measures.
    pub risk_levels: Vec<f64>,
    /// The budget for the whole horizon.
    pub(super) whole: Effort,
    /// The budget for the first `NEAR_HORIZON` horizons, if it is larger than `full_budget`.
    pub(super) near: Option<Effort>,
    /// The number of simulated paths that are written to the output.
    pub paths: usize,
    /// The map from each modelled series back to its column in the data file, or `None` unless
    /// every series has one that is valid from this origin.
    pub ways_back: Option<Vec<WayBack>>,
}

impl ForecastPlan {
    /// Creates a plan, with default sizes where there are no `overrides`. `future` must hold future
    /// values of all the problem's regressors.
    pub fn new(problem: &Problem, future: Future, risk_levels: Vec<f64>, sizes: Sizes) -> Self {
        let whole = Effort::new(problem, future.horizon, sizes);
        let near = Effort::new(problem, future.horizon.min(NEAR_HORIZON), sizes);
        // Conditions on later periods affect the first horizons too, so a conditional forecast is
        // not split.
        let gains = future.conditions.is_empty()
            && (near.draws > whole.draws || near.simulations > whole.simulations);
        let origin = problem.data.moment(problem.data.len() - 1);
        let ways_back = problem
            .data
            .y
            .iter()
            .map(|series| series.way_back.clone().filter(|way| way.holds_from(origin)));
        let paths = sizes.paths.unwrap_or(
            (WRITTEN_VALUES / (future.horizon * problem.data.y.len())).min(MOST_WRITTEN),
        );
        Self {
            future,
            risk_levels,
            whole,
            near: gains.then_some(near),
            ways_back: ways_back.collect(),
            paths,
        }
    }

    /// Returns the number of values that the simulated paths take in memory. A value that is also
    /// written to the output counts ten more, for its table row.
    pub fn values(&self, problem: &Problem) -> usize {
        let Effort {
            horizon,
            simulations,
            ..
        } = self.whole;
        (simulations + 10 * self.paths.min(simulations)) * horizon * problem.data.y.len()
    }

    /// Returns an estimate of the forecast's peak memory use, in bytes.
    pub fn memory_bytes(&self, problem: &Problem) -> f64 {
        /// The size of one closed-form distribution, which is a mixture over the nodes of a grid.
        const LAW_BYTES: usize = 6_000;
        /// The size of one table row, with its strings and the copy that is made for Parquet.
        const ROW_BYTES: usize = 170;
        /// The size for one target and risk level: both measures, single-period and cumulative,
        /// under each of a hundred draws.
        const RISK_ROW_BYTES: usize = 100 * 32 + 4_000;
        let Effort {
            horizon,
            draws,
            simulations,
        } = self.whole;
        let targets = horizon * problem.data.y.len();
        let threads = rayon::current_num_threads();
        // Resampling copies the paths, and so does a nonlinear inverse transform.
        let is_copied = !self.future.conditions.is_empty()
            || self.ways_back.iter().flatten().any(|way| !way.is_linear());
        let copies = 1 + usize::from(is_copied);
        let simulated = 8 * simulations * (copies * targets + threads.min(targets))
            + 8 * simulations / INTERVAL_THINNING * targets * threads;
        let laws = draws * horizon * if problem.is_exact() { LAW_BYTES } else { 8 };
        let tables = targets
            * (self.paths.min(simulations) * ROW_BYTES
                + (self.risk_levels.len() + 2) * RISK_ROW_BYTES);
        let filters = threads * problem.periods * problem.model.smoother_bytes();
        (simulated + laws + tables + filters) as f64
    }
}
