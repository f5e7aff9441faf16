//! Estimates of the memory and disk space that a job needs, so that a job that is too large is
//! rejected before it starts.
//!
//! A *state path* is one posterior draw of all the latent states over all the periods.

use super::job::Job;
use super::watch::Interruptible;
use tractable_core::error::{Result, refuse};
use tractable_core::limits;
use tractable_core::text;
use tractable_engine::inference::sign_check;
use tractable_readers::process::memory;

/// The bytes on disk of a run folder's HTML page and small tables.
const FIXED_BYTES: f64 = 4e5;
/// The bytes on disk of one random `f64` after compression.
const STORED_VALUE_BYTES: f64 = 7.7;
/// The number of columns of `states.parquet`.
const STATE_COLUMNS: f64 = 9.0;
/// The number of stored columns that a posterior draw has besides its parameters.
const DRAW_COLUMNS: usize = 3;
/// The number of values that a posterior draw holds in memory besides its parameters: its keys and
/// its statistics.
const DRAW_EXTRAS: usize = 5;

// The memory constants below are measured peaks, rounded up.

/// The bytes of memory for one value of a draw, which is held in the chain, in the tables and as
/// text in a checkpoint.
const DRAW_VALUE_BYTES: f64 = 70.0;
/// The bytes of memory for one state in one period: its row of `states.parquet`, and its values in
/// the paths that are being written.
const STATE_BYTES: f64 = 350.0;
/// The bytes of memory for one data value, including its copies in the model, the residuals and the
/// HTML page.
const DATA_BYTES: f64 = 60.0;
/// The bytes of memory for one value of a state path. This covers the paths that stay in memory and
/// the groups of paths that are waiting to be written.
const PATH_VALUE_BYTES: f64 = 16.0;
/// The upper bound on the bytes of memory that are counted for state paths.
const MOST_PATH_BYTES: f64 = 400e6;

impl Job {
    /// Estimates the size of the run folder, in bytes.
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

    /// Returns the largest number of draws that all the chains together hold in memory at one time.
    fn draws_held(&self) -> usize {
        let plan = self.config.plan;
        plan.chains * plan.draws.max(plan.warmup)
    }

    /// Estimates the peak memory use of the run, in bytes.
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

    /// Applies the checks of `require_feasible`, and also checks that there is enough memory to
    /// hold all the output files and state paths. It is for a run that writes nothing to disk.
    pub fn require_feasible_in_memory(&self) -> Result<()> {
        self.require_feasible()?;
        let paths = (self.problem.path_length() * self.paths * size_of::<f64>()) as f64;
        // The buffer of a growing in-memory file may take twice the file's size.
        let bytes = self.memory_bytes() + paths + 2.0 * self.output_bytes();
        memory::require(
            bytes,
            "the run",
            "Lower states.draws, or run it into a folder",
        )
    }

    /// Returns an error if the run would exceed the limits on draws, states, output size or memory,
    /// or if the sign restrictions of its impulse responses cannot be met.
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
