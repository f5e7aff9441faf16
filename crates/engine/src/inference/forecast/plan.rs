//! The specification of a forecast, and its budget: the numbers of parameter draws and simulated
//! paths.
//!
//! By default the budget falls as the horizon grows, so that the total work stays about the same.

use tractable_core::series::InverseTransform;

use crate::inference::{Fit, Problem, memory};
use crate::models::ForecastPeriods;

/// The number of initial horizons that are computed as if the forecast ended there. They matter
/// most, and this keeps their accuracy from falling when a long horizon lowers the budget for each
/// period.
const NEAR_HORIZON: usize = 12;
/// The default number of closed-form distributions, over all draws and horizons. That many take a
/// few seconds.
const DISTRIBUTION_BUDGET: usize = 5_000;
/// The smallest default number of parameter draws, for a model with an exact likelihood.
const MIN_DEFAULT_DRAWS: usize = 40;
/// The largest default number of parameter draws, for a model with an exact likelihood.
const MAX_DEFAULT_DRAWS: usize = 400;
/// The default number of draws for a block Gibbs model. It needs more, because its states are
/// sampled with its parameters, and so the draws must also represent the states of the last period.
const BLOCK_GIBBS_DRAWS: usize = 4_000;
/// The default number of simulated values, over all paths, horizons and series. That many take
/// about a second.
const SIMULATED_VALUE_BUDGET: usize = 10_000_000;
/// The smallest default number of simulated paths.
const MIN_DEFAULT_SIMULATIONS: usize = 1_000;
/// The largest default number of simulated paths.
const MAX_DEFAULT_SIMULATIONS: usize = 100_000;
/// Each of the hundred draws behind a risk measure's interval gets the number of paths divided by
/// this. Together they cost twice as much as the forecast itself.
pub const INTERVAL_PATH_DIVISOR: usize = 50;
/// The default number of values in the paths that are written to the output.
const OUTPUT_VALUE_BUDGET: usize = 1_000_000;
/// The largest default number of paths that are written to the output.
const MAX_DEFAULT_OUTPUT_PATHS: usize = 4_000;

/// The smallest number of parameter draws of a pool. Each draw has the same number of paths, so each
/// model's share of the paths is then within a quarter of a percentage point of its weight.
const MIN_POOL_DRAWS: usize = 400;

/// The sizes of a forecast that the user has set. `None` takes a default that depends on the
/// horizon.
#[derive(Clone, Copy, Default)]
pub struct ForecastSizeOverrides {
    /// The number of parameter draws that are averaged over.
    pub draws: Option<usize>,
    /// The number of simulated paths.
    pub simulations: Option<usize>,
    /// The number of simulated paths that are written to the output.
    pub output_paths: Option<usize>,
}

/// The numbers of draws and paths that are used to forecast up to one horizon.
#[derive(Clone, Copy, PartialEq)]
pub struct ForecastBudget {
    pub horizon: usize,
    /// The number of parameter draws that are averaged over.
    pub draws: usize,
    /// The number of simulated paths.
    pub simulations: usize,
}

impl ForecastBudget {
    /// Returns the number of periods in all the simulated paths, which measures the work.
    pub fn simulated_periods(self) -> f64 {
        self.horizon as f64 * self.simulations as f64
    }

    fn new(problem: &Problem, horizon: usize, overrides: ForecastSizeOverrides) -> Self {
        let draws = if problem.has_exact_likelihood() {
            (DISTRIBUTION_BUDGET / horizon).clamp(MIN_DEFAULT_DRAWS, MAX_DEFAULT_DRAWS)
        } else {
            BLOCK_GIBBS_DRAWS
        };
        let simulations = (SIMULATED_VALUE_BUDGET / (horizon * problem.data.y.len()))
            .clamp(MIN_DEFAULT_SIMULATIONS, MAX_DEFAULT_SIMULATIONS);
        Self {
            horizon,
            draws: overrides.draws.unwrap_or(draws),
            simulations: overrides.simulations.unwrap_or(simulations),
        }
    }
}

/// The specification of a forecast from the end of the data.
pub struct ForecastPlan {
    /// The periods to forecast, with their regressors and any conditions.
    pub future: ForecastPeriods,
    /// The tail probabilities of the risk measures.
    pub risk_levels: Vec<f64>,
    /// The budget for the whole horizon.
    pub(super) full_budget: ForecastBudget,
    /// The budget for the first `NEAR_HORIZON` horizons, if it is larger than `full_budget`.
    pub(super) near_budget: Option<ForecastBudget>,
    /// The number of simulated paths that are written to the output.
    pub output_paths: usize,
    /// The map from each modelled series back to its column in the data file, or `None` unless
    /// every series has one that is valid from this origin.
    pub inverse_transforms: Option<Vec<InverseTransform>>,
}

/// One model of a linear pool. A single model is a pool of one.
#[derive(Clone, Copy)]
pub struct PoolMember<'a> {
    pub fit: &'a Fit,
    pub plan: &'a ForecastPlan,
    pub weight: f64,
}

impl PoolMember<'_> {
    /// Returns whether the model's paths resample its past shocks.
    pub(super) fn resamples_shocks(self) -> bool {
        self.plan.recalibration().is_some() && self.fit.problem.kind.capabilities.resamples_shocks
    }
}

/// Returns the budget of a pool for the whole horizon, and any larger one for the first horizons. They
/// are those of the member that needs the most draws.
pub(super) fn pooled_budgets(members: &[PoolMember]) -> (ForecastBudget, Option<ForecastBudget>) {
    let plans = members.iter().map(|member| member.plan);
    let plan = plans
        .max_by_key(|plan| plan.full_budget.draws)
        .unwrap_or(members[0].plan);
    let min_draws = if members.len() > 1 { MIN_POOL_DRAWS } else { 1 };
    let raised = |budget: ForecastBudget| ForecastBudget {
        draws: budget.draws.max(min_draws),
        ..budget
    };
    (raised(plan.full_budget), plan.near_budget.map(raised))
}

impl ForecastPlan {
    /// Returns the number of past forecasts by which the forecast is recalibrated, if it is. It is also
    /// the number of shocks that paths resample, in a model that can.
    pub fn recalibration(&self) -> Option<usize> {
        self.future.resampled_shocks
    }

    /// Creates a plan, with default sizes where there are no `overrides`. `future` must hold future
    /// values of all the problem's regressors.
    pub fn new(
        problem: &Problem,
        future: ForecastPeriods,
        risk_levels: Vec<f64>,
        overrides: ForecastSizeOverrides,
    ) -> Self {
        let full_budget = ForecastBudget::new(problem, future.horizon, overrides);
        let near_budget = ForecastBudget::new(problem, future.horizon.min(NEAR_HORIZON), overrides);
        // Conditions on later periods affect the first horizons too, so a conditional forecast is
        // not split.
        let near_is_larger = future.conditions.is_empty()
            && (near_budget.draws > full_budget.draws
                || near_budget.simulations > full_budget.simulations);
        // Undoing a difference needs the column's last values, so it is possible only from the
        // origin at which they were recorded.
        let origin = problem.data.period_key(problem.data.len() - 1);
        let inverse_transforms = problem.data.y.iter().map(|series| {
            series
                .inverse_transform
                .clone()
                .filter(|transform| transform.is_valid_from(origin))
        });
        let output_paths = overrides.output_paths.unwrap_or(
            (OUTPUT_VALUE_BUDGET / (future.horizon * problem.data.y.len()))
                .min(MAX_DEFAULT_OUTPUT_PATHS),
        );
        Self {
            future,
            risk_levels,
            full_budget,
            near_budget: near_is_larger.then_some(near_budget),
            inverse_transforms: inverse_transforms.collect(),
            output_paths,
        }
    }

    /// Returns the number of values that the simulated paths take in memory. A value that is also
    /// written to the output counts ten more, for its table row.
    pub fn path_value_count(&self, problem: &Problem) -> usize {
        let ForecastBudget {
            horizon,
            simulations,
            ..
        } = self.full_budget;
        (simulations + 10 * self.output_paths.min(simulations)) * horizon * problem.data.y.len()
    }

    /// Returns an estimate of the forecast's peak memory use, in bytes.
    pub fn memory_bytes(&self, problem: &Problem) -> f64 {
        /// The size of one closed-form distribution, which is a mixture over the nodes of a grid.
        const DISTRIBUTION_BYTES: usize = 7_000;
        /// The size of one table row, with its strings and the copy that is made for Parquet.
        const ROW_BYTES: usize = 170;
        /// The size for one target and risk level: both measures, single-period and cumulative,
        /// under each of a hundred draws.
        const RISK_ROW_BYTES: usize = 100 * 32 + 4_000;
        let ForecastBudget {
            horizon,
            draws,
            simulations,
        } = self.full_budget;
        let targets = horizon * problem.data.y.len();
        let threads = rayon::current_num_threads();
        // Resampling copies the paths, and so does a nonlinear inverse transform.
        let is_copied = !self.future.conditions.is_empty()
            || self
                .inverse_transforms
                .iter()
                .flatten()
                .any(|transform| !transform.is_linear());
        let copies = 1 + usize::from(is_copied);
        // A value takes 8 bytes. Besides the paths, each thread holds the sample of one target (one
        // series at one horizon), and the paths of one draw behind the risk intervals.
        let simulated = 8 * simulations * (copies * targets + threads.min(targets))
            + 8 * simulations / INTERVAL_PATH_DIVISOR * targets * threads;
        let distributions = draws
            * horizon
            * if problem.has_exact_likelihood() {
                DISTRIBUTION_BYTES
            } else {
                8
            };
        let tables = targets
            * (self.output_paths.min(simulations) * ROW_BYTES
                + (self.risk_levels.len() + 2) * RISK_ROW_BYTES);
        let filters = threads * memory::filter_bytes(problem);
        (simulated + distributions + tables + filters) as f64
    }
}
