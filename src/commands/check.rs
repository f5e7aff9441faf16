//! The `check` command, which shows how the data were read, the priors and the expected size of the
//! output, without sampling.
//!
//! A *job* is one model with its data and settings, ready to fit. A *panel* is a data set of many
//! series that are fitted one by one. A *remark* is a notice or a warning for the user. A *state
//! path* is one posterior draw of all the latent states.

use serde::Serialize;
use serde_json::{Value, json};
use tractable_core::error::Result;
use tractable_core::series::Series;
use tractable_core::text::{self, format_significant};
use tractable_core::{remark, stats};
use tractable_readers::Guess;

use super::job::Job;
use super::output::Output;
use super::panel::{self, PanelInspection};
use crate::config::{Config, ModelConfig};
use crate::exit_code;
use crate::report::{Console, TextTable, tables};

/// The inferred settings whose values are row numbers, which TOML writes without quotes.
const ROW_NUMBER_KEYS: [&str; 3] = ["header_row", "first_row", "last_row"];

/// The descriptive statistics of one data column, computed over the values that are not missing.
/// The field names are keys of the JSON output.
#[derive(Serialize)]
struct ColumnStatisticsRow<'a> {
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

impl<'a> ColumnStatisticsRow<'a> {
    fn new(role: &'a str, series: &'a Series) -> Self {
        let observed = stats::non_missing(&series.values);
        Self {
            name: &series.name,
            role,
            missing: series.values.len() - observed.len(),
            first: observed.first().copied().unwrap_or(f64::NAN),
            last: observed.last().copied().unwrap_or(f64::NAN),
            mean: stats::mean(&observed),
            sd: stats::variance(&observed).sqrt(),
            min: stats::min(observed.iter().copied()),
            max: stats::max(observed.iter().copied()),
        }
    }
}

/// Formats the part of the output that describes the data: the number of rows, the statistics of
/// each column and the settings that the reader inferred. `date_range` holds the first and last
/// dates, if there is a time column.
fn format_data_section(
    job: &Job,
    columns: &[ColumnStatisticsRow],
    date_range: Option<&[String; 2]>,
) -> String {
    let data = &job.problem.data;
    let mut table = TextTable::new(
        [
            "column", "role", "missing", "first", "last", "mean", "sd", "min", "max",
        ],
        // The first two columns are text, and are aligned left.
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
        .map(|value| format_significant(value, 5));
        table.push_row(
            [
                column.name.into(),
                column.role.into(),
                column.missing.to_string(),
            ]
            .into_iter()
            .chain(numbers),
        );
    }
    let mut text = format!(
        "{}\n",
        tables::format_heading(&format!("Data: {}", data.source))
    );
    let dates = date_range.map_or("no time column".into(), |[first, last]| {
        format!("{first} to {last}")
    });
    text += &format!(
        "{} after any transform, {dates}; {} observations in the likelihood\n\n{}",
        text::format_count(data.len(), "row"),
        job.problem.observations,
        table.to_text()
    );
    text += &format!(
        "\n{}\n",
        tables::format_heading("Read with these settings, which [data] can override")
    );
    for Guess { key, value } in &job.inferred_settings {
        text += &if ROW_NUMBER_KEYS.contains(key) {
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
fn check_job(job: &Job, series_count: usize, console: &Console) -> Result<Output> {
    job.require_feasible()?;
    let remarks = job.all_remarks();
    console.remarks(&remarks);
    let problem = &job.problem;
    let data = &problem.data;
    let plan = job.config.sampling_plan;
    let columns: Vec<ColumnStatisticsRow> = data
        .columns_with_roles()
        .into_iter()
        .map(|(role, series)| ColumnStatisticsRow::new(role, series))
        .collect();
    let date_range = data
        .time
        .as_ref()
        .map(|time| [time.format(0), time.format(data.len() - 1)]);
    let bytes = job.output_bytes() * series_count as f64;

    let mut text = format_data_section(job, &columns, date_range.as_ref());
    text += &format!(
        "\n{}\n{}",
        tables::format_heading(&format!("Model: {}", problem.name)),
        tables::prior_table(&problem.space.parameters).to_text()
    );
    text += &format!(
        "\n{} of {} warm-up and {} kept draws, and {}. The output will take about {}.\n",
        text::format_count(plan.chains, "chain"),
        plan.warmup,
        plan.draws,
        text::format_count(job.path_count, "state path"),
        text::format_bytes(bytes)
    );
    let inferred_settings: Value = job
        .inferred_settings
        .iter()
        .map(|guess| (guess.key, guess.value.as_str()))
        .collect();
    let json = json!({
        "name": problem.name,
        "rows": data.len(),
        "observations": problem.observations,
        "span": date_range,
        "columns": columns,
        "guesses": inferred_settings,
        "configuration": job.resolved_configuration(),
        "output_bytes": bytes.round(),
        "notices": remark::notices(&remarks),
        "warnings": remark::warnings(&remarks),
    });
    Ok(Output::new(text, json))
}

/// Checks one model on every series of a panel, and describes the first series that can be fitted.
/// The output has a failing exit code if any series cannot be fitted.
fn check_panel(config: &Config, model_config: &ModelConfig, console: &Console) -> Result<Output> {
    let PanelInspection {
        first_job,
        series_count,
        errors,
        warnings: series_warnings,
    } = panel::inspect(config, model_config)?;
    for (name, warnings) in &series_warnings {
        panel::print_series_warnings(console, name, warnings);
    }
    let mut output = check_job(&first_job, series_count - errors.len(), console)?;
    let error_lines: String = errors
        .iter()
        .map(|(name, message)| format!("  {}: {message}\n", text::excerpt(name)))
        .collect();
    output.text = format!(
        "A panel of {series_count} series, of which {} cannot be fitted.\n\
         {error_lines}\n\
         The first series that can be fitted:\n\n\
         {}",
        errors.len(),
        output.text
    );
    output.json["series_warnings"] = json!(series_warnings);
    output.json["series"] = series_count.into();
    output.json["refused"] = json!(errors);
    if !errors.is_empty() {
        output.failure_code = Some(exit_code::INVALID_INPUT);
    }
    Ok(output)
}

/// Checks each model of a configuration, on a single data set or on a panel.
pub fn run(config: &Config, console: &Console) -> Result<Output> {
    let outputs: Result<Vec<Output>> = match config.panel {
        Some(_) => config
            .models
            .iter()
            .map(|model_config| check_panel(config, model_config, console))
            .collect(),
        None => Job::for_all_models(config, "check")?
            .iter()
            .map(|job| check_job(job, 1, console))
            .collect(),
    };
    Ok(Output::from_models(config, outputs?))
}
