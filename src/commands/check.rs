//! The `check` command, which shows how the data were read, the priors and the expected size of the
//! output, without sampling.

use serde::Serialize;
use serde_json::{Value, json};

use super::job::Job;
use super::output::Output;
use super::panel::{self, Inspection};
use crate::config::{Config, ModelChoice};
use crate::exit_code;
use crate::report::{Console, Grid, tables};
use tractable_core::error::Result;
use tractable_core::remark;
use tractable_core::series::Series;
use tractable_core::stats;
use tractable_core::text::{self, significant};
use tractable_readers::Guess;

/// The descriptive statistics of one data column, computed over the values that are not missing.
/// The field names are keys of the JSON output.
#[derive(Serialize)]
struct Brief<'a> {
    name: &'a str,
    /// The column's role in the model, such as the modelled series or a regressor.
    role: &'a str,
    /// The number of missing values.
    missing: usize,
    first: f64,
    last: f64,
    mean: f64,
    sd: f64,
    min: f64,
    max: f64,
}

impl<'a> Brief<'a> {
    fn of(role: &'a str, series: &'a Series) -> Self {
        let present = stats::present(&series.values);
        Self {
            name: &series.name,
            role,
            missing: series.values.len() - present.len(),
            first: present.first().copied().unwrap_or(f64::NAN),
            last: present.last().copied().unwrap_or(f64::NAN),
            mean: stats::mean(&present),
            sd: stats::variance(&present).sqrt(),
            min: stats::min(present.iter().copied()),
            max: stats::max(present.iter().copied()),
        }
    }
}

/// Formats the part of the output that describes the data: the number of rows, the statistics of
/// each column and the settings that the reader inferred. `date_range` holds the first and last
/// dates, if there is a time column.
fn data_text(job: &Job, columns: &[Brief], span: Option<&[String; 2]>) -> String {
    let data = &job.problem.data;
    let mut grid = Grid::new(
        [
            "column", "role", "missing", "first", "last", "mean", "sd", "min", "max",
        ],
        2,
    );
    for column in columns {
        let numbers = [
            column.first,
            column.last,
            column.mean,
            column.sd,
            column.min,
            column.max,
        ]
        .map(|value| significant(value, 5));
        grid.push(
            [
                column.name.into(),
                column.role.into(),
                column.missing.to_string(),
            ]
            .into_iter()
            .chain(numbers),
        );
    }
    let mut text = format!("{}\n", tables::heading(&format!("Data: {}", data.source)));
    let dates = span.map_or("no time column".into(), |[first, last]| {
        format!("{first} to {last}")
    });
    text += &format!(
        "{} after any transform, {dates}; {} in the likelihood\n\n{}",
        text::count(data.len(), "row"),
        job.problem.observations,
        grid.to_text()
    );
    text += &format!(
        "\n{}\n",
        tables::heading("Read with these settings, which [data] can override")
    );
    for Guess { key, value } in &job.guesses {
        let is_number = key.ends_with("_row");
        text += &if is_number {
            format!("  {key} = {value}\n")
        } else {
            format!("  {key} = {value:?}\n")
        };
    }
    text
}

/// Checks that a job can run, and describes its data, its priors and the size of its output.
/// `series_count` is the number of series that are fitted with the same settings, by which that
/// size is multiplied.
fn check(job: &Job, copies: usize, console: &Console) -> Result<Output> {
    job.require_feasible()?;
    let remarks = job.all_remarks();
    console.remarks(&remarks);
    let problem = &job.problem;
    let data = &problem.data;
    let plan = job.config.plan;
    let columns: Vec<Brief> = data
        .by_role()
        .into_iter()
        .map(|(role, series)| Brief::of(role, series))
        .collect();
    let span = data
        .time
        .as_ref()
        .map(|time| [time.format(0), time.format(data.len() - 1)]);
    let bytes = job.output_bytes() * copies as f64;

    let mut text = data_text(job, &columns, span.as_ref());
    text += &format!(
        "\n{}\n{}",
        tables::heading(&format!("Model: {}", problem.name)),
        tables::priors(&problem.space.parameters).to_text()
    );
    text += &format!(
        "\n{} of {} warm-up and {} kept draws, and {}: about {} of output\n",
        text::count(plan.chains, "chain"),
        plan.warmup,
        plan.draws,
        text::count(job.paths, "state path"),
        text::bytes(bytes)
    );
    let guesses: Value = job
        .guesses
        .iter()
        .map(|guess| (guess.key, guess.value.as_str()))
        .collect();
    let json = json!({
        "name": problem.name,
        "rows": data.len(),
        "observations": problem.observations,
        "span": span,
        "columns": columns,
        "guesses": guesses,
        "configuration": job.resolved(),
        "output_bytes": bytes.round(),
        "notices": remark::notices(&remarks),
        "warnings": remark::warnings(&remarks),
    });
    Ok(Output::new(text, json))
}

/// Checks one model on every series of a panel, and describes the first series that can be fitted.
/// The output has a failing exit code if any series cannot be fitted.
fn check_panel(config: &Config, choice: &ModelChoice, console: &Console) -> Result<Output> {
    let Inspection {
        first,
        count,
        refused,
        suspect,
    } = panel::inspect(config, choice)?;
    for (name, warnings) in &suspect {
        panel::warn(console, name, warnings);
    }
    let mut output = check(&first, count - refused.len(), console)?;
    let lines: String = refused
        .iter()
        .map(|(name, message)| format!("  {}: {message}\n", text::excerpt(name)))
        .collect();
    output.text = format!(
        "A panel of {count} series, of which {} cannot be fitted.\n{lines}\nThe first that \
         can:\n\n{}",
        refused.len(),
        output.text
    );
    output.json["series_warnings"] = json!(suspect);
    output.json["series"] = count.into();
    output.json["refused"] = json!(refused);
    if !refused.is_empty() {
        output.failure = Some(exit_code::REFUSED);
    }
    Ok(output)
}

/// Checks each model of a configuration, on a single data set or on a panel.
pub fn run(config: &Config, console: &Console) -> Result<Output> {
    let outputs: Result<Vec<Output>> = match config.panel {
        Some(_) => config
            .models
            .iter()
            .map(|choice| check_panel(config, choice, console))
            .collect(),
        None => Job::all(config, "check")?
            .iter()
            .map(|job| check(job, 1, console))
            .collect(),
    };
    Ok(Output::of_models(config, outputs?))
}
