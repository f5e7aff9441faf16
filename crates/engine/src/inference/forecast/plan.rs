//! What to forecast, and how much work goes into it.

use crate::inference::Problem;
use crate::models::Future;
use tractable_core::series::WayBack;

/// The first horizons, which matter most, are computed as if the forecast ended there. So their
/// accuracy does not fall when a longer horizon leaves less effort for each period.
const NEAR_HORIZON: usize = 12;
/// Exact laws, over all draws and horizons, that take a few seconds, and the fewest and the most
/// parameter draws among which they are shared.
const LAWS: usize = 5_000;
const LEAST_DRAWS: usize = 40;
const MOST_DRAWS: usize = 400;
/// A blocked model's draws also carry its last states, so it needs more of them.
const BLOCKED_DRAWS: usize = 4_000;
/// Simulated values that take about a second, and the fewest and the most paths that they make.
const SIMULATED_VALUES: usize = 10_000_000;
const LEAST_SIMULATIONS: usize = 1_000;
const MOST_SIMULATIONS: usize = 100_000;
/// Each of the hundred draws behind a risk's interval gets one in this many of the paths, which
/// comes to twice the work of the forecast itself.
pub const INTERVAL_THINNING: usize = 50;
/// Values of the paths that are written out, and the most such paths.
const WRITTEN_VALUES: usize = 1_000_000;
const MOST_WRITTEN: usize = 4_000;

/// The amounts of work that a user has chosen. The others follow the horizon.
#[derive(Clone, Copy, Default)]
pub struct Sizes {
    /// Parameter draws that are averaged over.
    pub draws: Option<usize>,
    pub simulations: Option<usize>,
    /// Simulated paths that are written out.
    pub paths: Option<usize>,
}

/// How much work goes into the periods up to a horizon.
#[derive(Clone, Copy, PartialEq)]
pub struct Effort {
    pub horizon: usize,
    /// Parameter draws that are averaged over.
    pub draws: usize,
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

/// A forecast as it is asked for.
pub struct ForecastPlan {
    pub future: Future,
    pub risk_levels: Vec<f64>,
    pub(super) whole: Effort,
    /// For the first horizons, if they get more than the rest.
    pub(super) near: Option<Effort>,
    /// Simulated paths that are to be written out.
    pub paths: usize,
    /// By series, if all have one that holds from this origin.
    pub ways_back: Option<Vec<WayBack>>,
}

impl ForecastPlan {
    /// `future` holds whatever regressors the problem has.
    pub fn new(problem: &Problem, future: Future, risk_levels: Vec<f64>, sizes: Sizes) -> Self {
        let whole = Effort::new(problem, future.horizon, sizes);
        let near = Effort::new(problem, future.horizon.min(NEAR_HORIZON), sizes);
        // Later conditions bear on the first horizons too.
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

    /// The numbers that the paths come to. One that is written out takes ten for its row.
    pub fn values(&self, problem: &Problem) -> usize {
        let Effort {
            horizon,
            simulations,
            ..
        } = self.whole;
        (simulations + 10 * self.paths.min(simulations)) * horizon * problem.data.y.len()
    }

    /// About how much memory the forecast takes at its peak.
    pub fn memory_bytes(&self, problem: &Problem) -> f64 {
        /// A mixture over the nodes of a lattice or a grid.
        const LAW_BYTES: usize = 6_000;
        /// A row of a table, with its texts and its copy on the way to Parquet.
        const ROW_BYTES: usize = 170;
        /// Both measures, single and summed, for each of a hundred draws.
        const RISK_ROW_BYTES: usize = 100 * 32 + 4_000;
        let Effort {
            horizon,
            draws,
            simulations,
        } = self.whole;
        let targets = horizon * problem.data.y.len();
        let threads = rayon::current_num_threads();
        // Resampling copies the paths, and so does the way back to the file's columns.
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
