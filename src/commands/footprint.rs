//! How much memory and disk a job will take, so that one that is too large is refused before it
//! starts.

use super::job::Job;
use super::watch::Interruptible;
use tractable_core::error::{Result, refuse};
use tractable_core::limits;
use tractable_core::text;
use tractable_engine::inference::sign_check;
use tractable_readers::process::memory;

/// A folder's page and small tables, and a random double after compression.
const FIXED_BYTES: f64 = 4e5;
const STORED_VALUE_BYTES: f64 = 7.7;
/// Columns of `states.parquet`, and those that a draw has in its tables besides the parameters.
const STATE_COLUMNS: f64 = 9.0;
const DRAW_COLUMNS: usize = 3;
/// What a draw holds in memory besides its parameters: its keys and its statistics.
const DRAW_EXTRAS: usize = 5;

// The factors for memory are measured peaks, rounded up.

/// A value of a draw: in the chain, in its tables, and as text in a checkpoint.
const DRAW_VALUE_BYTES: f64 = 70.0;
/// A state in one period: its row of `states.parquet`, and the paths that are being written.
const STATE_BYTES: f64 = 350.0;
/// A value of the data, with its copies in the model, the residuals and the page.
const DATA_BYTES: f64 = 60.0;
/// The paths that stay in memory, and the groups of them on their way to the file.
const PATH_VALUE_BYTES: f64 = 16.0;
const MOST_PATH_BYTES: f64 = 400e6;

impl Job {
    /// About how many bytes the run folder will take.
    pub fn output_bytes(&self) -> f64 {
        let states = self.problem.path_length() as f64 * self.paths as f64
            + self.problem.state_rows() as f64 * STATE_COLUMNS;
        let mut others = self.config.plan.total() * (self.problem.space.dimension() + DRAW_COLUMNS);
        if let Some(forecast) = &self.forecast {
            others +=
                forecast.plan.paths * forecast.plan.future.horizon * self.problem.data.y.len();
        }
        FIXED_BYTES + STORED_VALUE_BYTES * (states + others as f64)
    }

    /// The draws that the chains hold at once.
    fn draws_held(&self) -> usize {
        let plan = self.config.plan;
        plan.chains * plan.draws.max(plan.warmup)
    }

    /// About how much memory a run takes at its peak.
    fn memory_bytes(&self) -> f64 {
        let problem = &self.problem;
        let per_draw = problem.space.dimension() + DRAW_EXTRAS + problem.carried_values();
        let draws = (self.draws_held() * per_draw) as f64 * DRAW_VALUE_BYTES;
        let path_length = problem.path_length() as f64;
        let paths = (PATH_VALUE_BYTES * path_length * self.paths as f64).min(MOST_PATH_BYTES);
        let data = (problem.data.len()
            * (3 * problem.data.y.len() + problem.data.given().count() + problem.conditioned()))
            as f64;
        let at_once = if problem.is_exact() {
            rayon::current_num_threads()
        } else {
            self.config.plan.chains
        };
        let smoothers = (at_once * problem.periods * problem.model.smoother_bytes()) as f64;
        let states = problem.state_rows() as f64 * STATE_BYTES + paths + smoothers;
        let forecast = self
            .forecast
            .as_ref()
            .map_or(0.0, |forecast| forecast.plan.memory_bytes(problem));
        draws + data * DATA_BYTES + states.max(forecast)
    }

    /// The same for one whose files and paths all stay in memory.
    pub fn require_feasible_in_memory(&self) -> Result<()> {
        self.require_feasible()?;
        let paths = (self.problem.path_length() * self.paths * size_of::<f64>()) as f64;
        // A file that grows may take twice its size.
        let bytes = self.memory_bytes() + paths + 2.0 * self.output_bytes();
        memory::require(
            bytes,
            "the run",
            "Lower states.draws, or run it into a folder",
        )
    }

    /// Refuses a run that would pass the limits on memory or output, or whose sign restrictions cannot
    /// be met.
    pub fn require_feasible(&self) -> Result<()> {
        if self.draws_held() * (self.problem.space.dimension() + DRAW_EXTRAS) > limits::DRAW_VALUES
        {
            refuse!(
                "the draws would hold more than {} values, the limit. Lower sampler.draws, \
                 sampler.warmup or sampler.chains",
                limits::DRAW_VALUES
            );
        }
        if self.problem.path_length() > limits::CELLS {
            refuse!(
                "the states times the periods are more than {}, the limit. Choose fewer series, \
                 lags or rows",
                limits::CELLS
            );
        }
        if self.output_bytes() > limits::OUTPUT_BYTES {
            refuse!(
                "the output would take about {}, above the limit of {}. Lower states.draws",
                text::bytes(self.output_bytes()),
                text::bytes(limits::OUTPUT_BYTES)
            );
        }
        let remedy =
            "Lower sampler.draws, --threads or the size of the forecast, or choose fewer rows";
        memory::require(self.memory_bytes(), "the run", remedy)?;
        if let Some(responses) = &self.responses {
            let seed = self.config.plan.seed;
            sign_check::require_attainable(responses, &self.problem, seed, &Interruptible)?;
        }
        Ok(())
    }
}
