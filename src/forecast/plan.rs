//! The `[forecast]` table, checked against the model and the data before any sampling.

use super::future::{self, FutureFile};
use crate::config::ForecastOptions;
use crate::data::Dataset;
use crate::error::Result;
use crate::inference::Problem;
use crate::limits;
use crate::models::Future;
use crate::remark::Remark;

/// The first horizons, which matter most, are computed as if the forecast ended there. So their
/// accuracy does not fall when a longer horizon leaves less effort for each period.
const NEAR_HORIZON: usize = 12;
/// Exact laws, over all draws and horizons, that take a few seconds.
const LAWS: usize = 5_000;
/// Simulated values that take about a second.
const SIMULATED_VALUES: usize = 10_000_000;

/// How much work goes into the periods up to a horizon.
#[derive(Clone, Copy, PartialEq)]
pub struct Effort {
    pub horizon: usize,
    /// Parameter draws that are averaged over.
    pub draws: usize,
    pub simulations: usize,
}

impl Effort {
    fn new(options: &ForecastOptions, problem: &Problem, horizon: usize) -> Self {
        // A blocked model's draws also carry its last states, so it needs more of them.
        let draws = if problem.is_exact() { (LAWS / horizon).clamp(40, 400) } else { 4_000 };
        let simulations = (SIMULATED_VALUES / (horizon * problem.data.y.len())).clamp(1_000, 100_000);
        Self { horizon, draws: options.draws.unwrap_or(draws), simulations: options.simulations.unwrap_or(simulations) }
    }
}

pub struct ForecastPlan {
    pub future: Future,
    pub risk_levels: Vec<f64>,
    pub(super) whole: Effort,
    /// For the first horizons, if they get more than the rest.
    pub(super) near: Option<Effort>,
    pub paths: usize,
    /// The future regressors as read, which a run keeps.
    pub scenario: Option<Dataset>,
    pub remarks: Vec<Remark>,
}

impl ForecastPlan {
    /// `kept` is the scenario of a stored run, which serves if the options name none.
    pub fn new(options: &ForecastOptions, problem: &Problem, file: &FutureFile, kept: Option<Dataset>) -> Result<Self> {
        let data = &problem.data;
        let horizon = options.horizon;
        let mut remarks = Vec::new();
        let scenario = file.scenario(options, data, &mut remarks)?.or(kept);
        let ahead = future::regressors(options, problem, scenario.as_ref())?;
        let time = future::times(options, problem, &ahead)?;
        if time.is_none() && data.time.is_some() {
            remarks.push(Remark::Notice(
                "the dates follow no regular calendar, so the forecasts have none; forecast.calendar or \
                 forecast.dates supplies them"
                    .into(),
            ));
        }
        if !data.is_observed(data.len() - 1) {
            remarks.push(Remark::Notice(format!(
                "the last period ({}) has no observation; the forecast runs through it, and horizon 1 is the period after",
                problem.period_name(problem.periods - 1)
            )));
        }
        let whole = Effort::new(options, problem, horizon);
        let near = Effort::new(options, problem, horizon.min(NEAR_HORIZON));
        let gains = near.draws > whole.draws || near.simulations > whole.simulations;
        let methods = problem.kind.forecast_methods;
        let plan = Self {
            future: Future {
                horizon,
                x: ahead.x.into_iter().map(|x| x.values).collect(),
                exposure: ahead.exposure.map(|exposure| exposure.values),
                time,
                method: options.section.choice("method", methods)?.unwrap_or(methods[0]),
                paths_only: false,
            },
            risk_levels: options.risk_levels.clone(),
            whole,
            near: gains.then_some(near),
            paths: options.paths.unwrap_or((1_000_000 / (horizon * data.y.len())).min(4_000)),
            scenario,
            remarks,
        };
        plan.require_feasible(options, problem)?;
        Ok(plan)
    }

    fn require_feasible(&self, options: &ForecastOptions, problem: &Problem) -> Result<()> {
        let simulations = self.whole.simulations;
        let cells = self.whole.horizon * problem.data.y.len();
        if (simulations + 10 * self.paths.min(simulations)) * cells > limits::FORECAST_VALUES {
            return Err(options.section.error(
                "simulations",
                format!(
                    "the paths would hold more than {} values, the limit. Lower this, forecast.paths or the horizon",
                    limits::FORECAST_VALUES
                ),
            ));
        }
        let remedy = "Lower forecast.simulations, forecast.paths, forecast.draws or forecast.horizon";
        crate::memory::require(self.memory_bytes(problem), "the forecast", remedy)
    }

    /// About how much memory the forecast takes at its peak.
    pub fn memory_bytes(&self, problem: &Problem) -> f64 {
        /// A mixture over the nodes of a lattice or a grid.
        const LAW_BYTES: usize = 6_000;
        /// A row of a table, with its texts and its copy on the way to Parquet.
        const ROW_BYTES: usize = 170;
        /// Both measures, single and summed, for each of a hundred draws.
        const RISK_ROW_BYTES: usize = 100 * 32 + 4_000;
        let Effort { horizon, draws, simulations } = self.whole;
        let cells = horizon * problem.data.y.len();
        let threads = rayon::current_num_threads();
        let simulated = 8 * simulations * (cells + threads.min(cells)) + 8 * simulations / 50 * cells * threads;
        let laws = draws * horizon * if problem.is_exact() { LAW_BYTES } else { 8 };
        let tables = cells * (self.paths.min(simulations) * ROW_BYTES + (self.risk_levels.len() + 2) * RISK_ROW_BYTES);
        let filters = threads * problem.periods * problem.model.smoother_bytes();
        (simulated + laws + tables + filters) as f64
    }
}
