//! The `simulate` command, which draws a data set and its true latent states from a model with
//! fixed parameters.
//!
//! A `Problem` is a model with its data and priors. Its *conditioning rows* are the first rows of
//! the data, which serve only as lags and are not simulated.

use std::path::Path;

use serde_json::json;
use tractable_core::error::{self, Result, refuse};
use tractable_core::limits;
use tractable_core::series::{Dataset, Series};
use tractable_core::text::{self, normalise_name};
use tractable_engine::inference::Problem;
use tractable_engine::models::BuildPurpose;
use tractable_engine::numeric::random::{self, StreamPurpose};
use tractable_readers::process::memory;

use super::output::Output;
use crate::config::{Config, ModelConfig};
use crate::report::Console;
use crate::store::{self, DataFrame, atomic_write, tables};

/// The default length of a simulated series, which is about two years of trading days.
const DEFAULT_PERIODS: usize = 500;

/// Returns whether the model reads columns of the data file besides `y`: regressors of the mean or
/// the variance, or an exposure.
pub fn has_exogenous_columns(config: &Config, model_config: &ModelConfig) -> bool {
    let request = &config.request;
    !request.x.is_empty()
        || !request.variance_x.is_empty()
        || model_config.specification.exposure_column().is_some()
}

/// Builds the model to simulate from, on data of the required shape.
///
/// The data file is used if the model needs its regressors or dates, or if it exists and the
/// configuration sets no length. Otherwise the data are missing values, `simulate.periods` or
/// `DEFAULT_PERIODS` long after the initial lags.
pub fn template_problem(
    config: &Config,
    model_config: &ModelConfig,
    console: &Console,
) -> Result<Problem> {
    let request = &config.request;
    // Steps and pulses take their dates, and factors their levels, from the data file if there is
    // one.
    let needs_times = request.deterministic_terms.needs_times();
    let needs_data =
        has_exogenous_columns(config, model_config) || (needs_times && request.path.is_file());
    if config.panel.is_some() {
        refuse!("a panel cannot be simulated. Name one column in data.y, without data.by");
    }
    if needs_data || (config.simulation_periods.is_none() && request.path.is_file()) {
        let (data, notes) = tractable_readers::load(&config.request_for(model_config)?)?;
        console.remarks(&notes.remarks);
        let problem = model_config.build_problem(data, BuildPurpose::Simulate)?;
        return match config.simulation_periods {
            Some(periods) if periods > problem.periods => refuse!(
                "{} has regressors for only {} periods. Lower simulate.periods",
                problem.data.source,
                problem.periods
            ),
            Some(periods) => model_config.build_problem(
                problem
                    .data
                    .select(0..problem.conditioning_rows() + periods),
                BuildPurpose::Simulate,
            ),
            None => Ok(problem),
        };
    }
    if config.simulation_periods.is_none() {
        console.notice(format!(
            "there is no data file to take the length from, so {DEFAULT_PERIODS} periods are \
             simulated; set simulate.periods to change that"
        ));
    }
    let rows =
        config.simulation_periods.unwrap_or(DEFAULT_PERIODS) + model_config.specification.lags();
    let names = if request.y.is_empty() {
        &["y".to_string()][..]
    } else {
        &request.y
    };
    // A VAR of k series has at most k² (lags + 2) coefficients and covariances in each period.
    if rows * names.len().pow(2) * (model_config.specification.lags() + 2) > limits::MAX_CELLS {
        refuse!(
            "the simulated states would hold more than {} values, the limit. Lower \
             simulate.periods",
            limits::MAX_CELLS
        );
    }
    let missing_series = names
        .iter()
        .map(|name| Series::new(name, vec![f64::NAN; rows]));
    let mut data = Dataset::from_series("the simulated data", missing_series.collect());
    request.deterministic_terms.add_to(&mut data)?;
    model_config.build_problem(data, BuildPurpose::Simulate)
}

/// Simulates the model, and returns a table with one row for each period. Its columns are the
/// period and any time, the simulated series, the regressors and exposure from the file, and the
/// true states. Underscores are appended to a column name that is already taken.
fn simulate_table(problem: &Problem, seed: u64) -> Result<DataFrame> {
    // Each value takes 8 bytes in each of the model, the simulation and the table. The two further
    // columns are the period and the time.
    let columns =
        problem.model.states().len() + problem.data.y.len() + problem.data.exogenous().count() + 2;
    memory::check_available(
        (24 * columns * problem.periods) as f64,
        "the simulation",
        "Lower simulate.periods",
    )?;
    let simulation = problem.model.simulate(
        &problem.require_fixed_theta("simulate")?,
        &mut random::stream(seed, StreamPurpose::Simulation, &[]),
    )?;
    if let Some(t) = (0..problem.periods).find(|&t| simulation.y.iter().any(|y| !y[t].is_finite()))
    {
        refuse!(
            "the simulated series overflows in period {}. Choose less explosive values in \
             [model.fixed], or fewer periods",
            t + 1
        );
    }
    // The table starts with the columns `t` and `time`, and `time` is dropped if there are no
    // times.
    let mut frame = tables::with_period_columns(DataFrame::default(), problem, 0..problem.periods);
    frame
        .columns
        .truncate(1 + usize::from(problem.data.time.is_some()));
    let data = &problem.data;
    let mut exogenous: Vec<(String, Vec<f64>)> = Vec::new();
    // A column with two roles, such as a regressor of both the mean and the variance, is written
    // once.
    for series in data.supplied_exogenous() {
        if exogenous.iter().all(|(name, _)| *name != series.name) {
            exogenous.push((
                series.name.clone(),
                series.values[problem.conditioning_rows()..].to_vec(),
            ));
        }
    }
    let observed = data
        .y
        .iter()
        .map(|series| series.name.clone())
        .zip(simulation.y);
    // The simulated states are laid out one state after another. A model whose states are constant
    // holds one value of each, which is repeated for every period.
    let path_periods = problem.path_periods().len();
    let states = problem.state_names().into_iter().zip(
        simulation
            .states
            .chunks(path_periods)
            .map(|state| state.repeat(problem.periods / path_periods)),
    );
    for (mut name, values) in observed.chain(exogenous).chain(states) {
        while frame
            .columns
            .iter()
            .any(|column| normalise_name(&column.name) == normalise_name(&name))
        {
            name.push('_');
        }
        frame = frame.with_floats(name, values);
    }
    Ok(frame)
}

/// Simulates the configuration's one model, and writes the table to `out`: as Parquet if the
/// extension is `.parquet`, and as CSV otherwise. Without `out`, the table goes to standard output.
/// An existing file is replaced only if `force` is set.
pub fn run(config: &Config, out: Option<&Path>, force: bool, console: &Console) -> Result<Output> {
    let [model_config] = &config.models[..] else {
        refuse!(
            "`simulate` takes one model, and this configuration lists {}. Keep one",
            config.models.len()
        )
    };
    if let Some(out) = out.filter(|out| out.exists() && !(force && out.is_file())) {
        refuse!(
            "{} already exists, and was not overwritten. Choose another file with --out, or \
             replace it with --force",
            out.display()
        );
    }
    let frame = simulate_table(
        &template_problem(config, model_config, console)?,
        config.sampling_plan.seed,
    )?;
    let rows = frame.len();
    let Some(out) = out else {
        return Ok(Output {
            table: Some(frame),
            ..Output::default()
        });
    };
    if let Some(parent) = out.parent() {
        std::fs::create_dir_all(parent).map_err(|cause| error::cannot_write(out, cause))?;
    }
    if out
        .extension()
        .is_some_and(|extension| extension.eq_ignore_ascii_case("parquet"))
    {
        atomic_write::replace_atomically(out, |temporary_path| {
            store::parquet::write(temporary_path, frame)
        })?;
    } else {
        let write = |temporary_path: &Path| {
            // The `true` asks for a header row.
            store::csv::write(std::fs::File::create(temporary_path)?, &frame, true)
        };
        atomic_write::replace_atomically(out, |temporary_path| {
            write(temporary_path).map_err(|cause| error::cannot_write(out, cause))
        })?;
    }
    Ok(Output::new(
        format!(
            "Wrote {} to {}\n",
            text::format_count(rows, "period"),
            out.display()
        ),
        json!({"path": out.display().to_string(), "periods": rows}),
    ))
}
