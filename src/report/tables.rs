//! Formats the stored tables of a run as the tables and lines of text that both the terminal and
//! the HTML pages show.
//!
//! A `DataFrame` holds one stored table, such as `summary.parquet`. An argument called `level` is
//! the probability of an interval, such as 0.95. A derived quantity is a function of the
//! parameters, such as a half-life.

use anstyle::{AnsiColor, Style};
use serde_json::Value;
use tractable_core::error::Result;
use tractable_core::text::{self, format_decimals, format_percent, format_significant};
use tractable_engine::inference::Problem;
use tractable_engine::inference::posterior::verdict::ConvergenceVerdict;
use tractable_engine::models::parse_value;
use tractable_engine::parameter::Parameter;

use super::text_table::TextTable;
use crate::config::data::value_for_column;
use crate::store::{DataFrame, RunInfo};

/// The horizons at which a long forecast is shown, besides its last. In trading days they are one
/// and two days, one and two weeks, a month, a quarter and a year.
const DISPLAYED_HORIZONS: [i32; 7] = [1, 2, 5, 10, 20, 60, 250];
/// The longest forecast that is shown at every horizon.
const MAX_UNABRIDGED_HORIZON: i32 = 5;

/// Returns `title` in bold, for the terminal.
pub fn format_heading(title: &str) -> String {
    let style = Style::new().bold();
    format!("{style}{}{style:#}", text::printable(title))
}

/// Returns the convergence verdict for the terminal: green if the chains converged, and otherwise
/// red.
pub fn format_verdict(verdict: &ConvergenceVerdict) -> String {
    let style = Style::new().bold().fg_color(Some(
        if verdict.converged {
            AnsiColor::Green
        } else {
            AnsiColor::Red
        }
        .into(),
    ));
    format!("{style}{}{style:#}", text::printable(&verdict.message))
}

/// Returns a label for each modelled series: its name and any transformations of it, as in `price
/// (log-return, times 100)`.
pub fn series_labels(info: &RunInfo) -> Vec<String> {
    let data_config = info.configuration.get("data").unwrap_or(&Value::Null);
    let label = |name: &String| {
        let mut transformations = value_for_column(&data_config["transform"], name)
            .and_then(|value| parse_value::texts(value).ok())
            .unwrap_or_default();
        transformations.retain(|step| step != "none");
        if let Some(scale) = value_for_column(&data_config["scale"], name).and_then(Value::as_f64)
            && scale != 1.0
        {
            transformations.push(format!("times {}", text::format_exact(scale)));
        }
        if info.data.squared {
            transformations.push("squared".into());
        }
        if transformations.is_empty() {
            name.clone()
        } else {
            format!("{name} ({})", transformations.join(", "))
        }
    };
    info.data.y.iter().map(label).collect()
}

/// Returns the title of a run, which gives the model, the series, the number of observations and
/// the first and last dates.
pub fn run_title(info: &RunInfo, problem: &Problem) -> String {
    let span = problem.times().map_or(String::new(), |times| {
        format!(
            ", {} to {}",
            times.format(0),
            times.format(problem.periods - 1)
        )
    });
    // A model that the user has not named is called by its kind, after any family of distributions.
    let name = match problem.options.get("family").and_then(Value::as_str) {
        Some(family) if info.name == info.kind => format!("{family} {}", info.name),
        _ => info.name.clone(),
    };
    format!(
        "{name} of {}: {}{span}",
        series_labels(info).join(", "),
        text::format_count(info.observations, "observation")
    )
}

/// Returns whether the derived quantity in `row` has a finite posterior mean. A quantity without
/// one gets a footnote instead of a row in the table of estimates.
fn has_finite_mean(derived: &DataFrame, row: usize) -> Result<bool> {
    Ok(derived.floats("mean")?[row].is_finite())
}

/// Returns the footnotes to the table of estimates: a line for each derived quantity without a
/// finite mean, and a line that lists any fixed parameters.
pub fn footnotes(derived: &DataFrame, problem: &Problem) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    let medians = derived.floats("median")?;
    for (row, name) in derived.texts("variable")?.iter().enumerate() {
        if has_finite_mean(derived, row)? {
            continue;
        }
        let name = text::printable(name);
        lines.push(if medians[row].is_finite() {
            format!(
                "{name} has a median of {}, and no mean: it is infinite in some draws.",
                format_estimate(medians[row])
            )
        } else {
            format!("{name} is infinite in most draws.")
        });
    }
    lines.extend(fixed_parameters_line(problem));
    Ok(lines)
}

/// Formats the values in one `row` of the named floating-point columns.
pub(super) fn format_cells(
    frame: &DataFrame,
    row: usize,
    column_names: &[&str],
    format: impl Fn(f64) -> String,
) -> Result<Vec<String>> {
    column_names
        .iter()
        .map(|name| Ok(format(frame.floats(name)?[row])))
        .collect()
}

/// Formats a value to four significant digits, the precision at which estimates are shown.
pub(super) fn format_estimate(value: f64) -> String {
    format_significant(value, 4)
}

/// Returns the column headings for the ends of an equal-tailed interval, such as `2.5%` and `97.5%`
/// for a `level` of 0.95.
pub(super) fn interval_labels(level: f64) -> [String; 2] {
    [
        format_percent((1.0 - level) / 2.0),
        format_percent((1.0 + level) / 2.0),
    ]
}

/// Returns the posterior summaries of the free parameters, with R-hat and effective sample sizes,
/// followed by those of the derived quantities. The intervals are highest-density ones if `hdi` is
/// set, and otherwise equal-tailed.
pub fn posterior_table(
    parameters: &DataFrame,
    derived: &DataFrame,
    level: f64,
    hdi: bool,
) -> Result<TextTable> {
    let [lower, upper] = if hdi {
        ["low", "high"].map(|end| format!("{} HDI {end}", format_percent(level)))
    } else {
        interval_labels(level)
    };
    let mut table = TextTable::new(
        [
            "", "mean", "sd", &lower, "median", &upper, "R-hat", "bulk ESS", "tail ESS",
        ],
        1,
    );
    let columns = if hdi {
        ["mean", "sd", "hdi_lower", "median", "hdi_upper"]
    } else {
        ["mean", "sd", "lower", "median", "upper"]
    };
    for (frame, is_derived) in [(parameters, false), (derived, true)] {
        if is_derived && frame.len() > 0 && parameters.len() > 0 {
            table.push_row([]);
        }
        for (row, name) in frame.texts("variable")?.iter().enumerate() {
            if is_derived && !has_finite_mean(frame, row)? {
                continue;
            }
            let mut line = vec![name.clone()];
            line.extend(format_cells(frame, row, &columns, format_estimate)?);
            if !is_derived {
                line.extend(format_cells(frame, row, &["rhat"], |value| {
                    format_decimals(value, 3)
                })?);
                line.extend(format_cells(
                    frame,
                    row,
                    &["ess_bulk", "ess_tail"],
                    |value| format_decimals(value, 0),
                )?);
            }
            table.push_row(line);
        }
    }
    Ok(table)
}

/// Returns a line that lists the fixed parameters and their values, or `None` if none is fixed.
pub fn fixed_parameters_line(problem: &Problem) -> Option<String> {
    let format_if_fixed = |parameter: &Parameter| {
        Some(format!(
            "{} = {}",
            text::printable(&parameter.name),
            text::format_exact(parameter.fixed?)
        ))
    };
    let values: Vec<String> = problem
        .space
        .parameters
        .iter()
        .filter_map(format_if_fixed)
        .collect();
    if values.is_empty() {
        None
    } else {
        Some(format!("Fixed: {}", values.join(", ")))
    }
}

/// Returns a line for the deviance information criterion (DIC) and a line for the log marginal
/// likelihood. If the deviance is conditional on latent scales, there is only the DIC line, with a
/// caveat.
///
/// `p_d` and `p_v` are two estimates of the effective number of parameters.
pub fn criteria_lines(criteria: &DataFrame, info: &RunInfo) -> Result<Vec<String>> {
    let format_criterion = |name: &str, places: usize| {
        criteria
            .float(name)
            .map(|value| format_decimals(value, places))
    };
    let dic = format!(
        "DIC {} (p_d {}, p_v {})",
        format_criterion("dic", 1)?,
        format_criterion("p_d", 1)?,
        format_criterion("p_v", 1)?
    );
    if info.conditional_deviance {
        return Ok(vec![format!(
            "Conditional {dic}: it takes the latent scales as given, so do not compare it with \
             other models' DIC"
        )]);
    }
    let marginal_likelihood = format!(
        "log marginal likelihood {} (Monte Carlo error {})",
        format_criterion("log_marginal_likelihood", 2)?,
        format_criterion("log_marginal_likelihood_se", 3)?
    );
    Ok(vec![dic, marginal_likelihood])
}

/// Returns a table of each parameter's range and its prior or fixed value.
pub fn prior_table(parameters: &[Parameter]) -> TextTable {
    let mut table = TextTable::new(["parameter", "range", "prior"], 3);
    for parameter in parameters {
        let prior = parameter.fixed.map_or_else(
            || parameter.describe_prior(),
            |value| format!("fixed at {}", text::format_exact(value)),
        );
        table.push_row([parameter.name.clone(), parameter.range.to_string(), prior]);
    }
    table
}

/// Returns the table of maximum likelihood estimates, with standard errors, confidence intervals
/// and any sandwich standard errors.
pub fn mle_table(frame: &DataFrame, level: f64) -> Result<TextTable> {
    // Only the last of these columns can be absent, so the headings below are cut to match.
    let columns: Vec<&str> = ["estimate", "se", "lower", "upper", "se_sandwich"]
        .into_iter()
        .filter(|name| frame.floats(name).is_ok())
        .collect();
    let [lower, upper] = interval_labels(level);
    let mut table = TextTable::new(
        ["", "estimate", "se", &lower, &upper, "sandwich se"]
            .into_iter()
            .take(1 + columns.len()),
        1,
    );
    for (row, name) in frame.texts("variable")?.iter().enumerate() {
        table.push_row(
            [
                vec![name.clone()],
                format_cells(frame, row, &columns, format_estimate)?,
            ]
            .concat(),
        );
    }
    Ok(table)
}

/// Returns the ranking of models, with their information criteria, log marginal likelihoods and
/// posterior probabilities.
pub fn comparison_table(frame: &DataFrame) -> Result<TextTable> {
    let mut table = TextTable::new(
        [
            "rank",
            "model",
            "DIC",
            "p_d",
            "max log-lik",
            "AIC",
            "BIC",
            "log marginal lik",
            "probability",
        ],
        2,
    );
    for (row, name) in frame.texts("model")?.iter().enumerate() {
        let columns = [
            "dic",
            "p_d",
            "max_log_likelihood",
            "aic",
            "bic",
            "log_marginal_likelihood",
        ];
        let mut line = format_cells(frame, row, &["rank"], |value| format_decimals(value, 0))?;
        line.push(name.clone());
        line.extend(format_cells(frame, row, &columns, |value| {
            format_decimals(value, 2)
        })?);
        line.extend(format_cells(frame, row, &["probability"], |value| {
            format_decimals(value, 3)
        })?);
        table.push_row(line);
    }
    Ok(table)
}

/// Returns a table of the rows of `frame` at the displayed horizons. Each row starts with its
/// horizon, any time, and its series if there are several. `value_cells` gives the remaining cells
/// from the row's index, and `header` gives their headings.
fn table_by_horizon(
    frame: &DataFrame,
    header: &[&str],
    value_cells: impl Fn(usize) -> Result<Vec<String>>,
) -> Result<TextTable> {
    let horizons = frame.integers("horizon")?;
    let series = frame.texts("series")?;
    let mut key_columns = vec!["horizon"];
    if frame.times("time")?.is_some() {
        key_columns.push("time");
    }
    if series.iter().any(|name| *name != series[0]) {
        key_columns.push("series");
    }
    let mut table = TextTable::new(key_columns.iter().chain(header).copied(), key_columns.len());
    // The rows are ordered by horizon.
    let last_horizon = horizons.last().copied().unwrap_or(0);
    for (row_index, horizon) in horizons.iter().enumerate() {
        if last_horizon <= MAX_UNABRIDGED_HORIZON
            || *horizon == last_horizon
            || DISPLAYED_HORIZONS.contains(horizon)
        {
            let key_cells: Vec<String> = key_columns
                .iter()
                .map(|name| Ok(frame.column(name)?.text(row_index)))
                .collect::<Result<_>>()?;
            table.push_row([key_cells, value_cells(row_index)?].concat());
        }
    }
    Ok(table)
}

/// Returns the table of predictive means, standard deviations, medians and intervals.
pub fn forecast_table(frame: &DataFrame, level: f64) -> Result<TextTable> {
    let [lower, upper] = interval_labels(level);
    table_by_horizon(frame, &["mean", "sd", &lower, "median", &upper], |row| {
        format_cells(
            frame,
            row,
            &["mean", "sd", "lower", "median", "upper"],
            format_estimate,
        )
    })
}

/// Returns the table of value at risk and expected shortfall. It gives them for a single period,
/// with their intervals, and for the sum of the periods up to the horizon, without intervals. The
/// intervals reflect uncertainty about the parameters, and one whose ends look equal is shown as a
/// dash. The column `level` is here a tail probability.
pub fn risk_table(frame: &DataFrame) -> Result<TextTable> {
    let header = [
        "level",
        "VaR",
        "its interval",
        "shortfall",
        "its interval",
        "summed VaR",
        "summed shortfall",
    ];
    table_by_horizon(frame, &header, |row| {
        let mut line = format_cells(frame, row, &["level"], format_percent)?;
        for name in ["value_at_risk", "expected_shortfall"] {
            let lower = format_significant(frame.floats(&format!("{name}_lower"))?[row], 3);
            let upper = format_significant(frame.floats(&format!("{name}_upper"))?[row], 3);
            line.extend(format_cells(frame, row, &[name], format_estimate)?);
            line.push(if lower == upper {
                "-".into()
            } else {
                format!("{lower} to {upper}")
            });
        }
        line.extend(format_cells(
            frame,
            row,
            &["cumulative_value_at_risk", "cumulative_expected_shortfall"],
            format_estimate,
        )?);
        Ok(line)
    })
}

/// Returns whether the risk table is shown, which it is for a single series that has a negative
/// value or no observations. Losses mean little for a series that is never negative, so its table
/// is only written to the folder.
pub fn shows_risk(problem: &Problem) -> bool {
    let has_losses = problem.data.y[0].values.iter().any(|&y| y < 0.0);
    problem.data.y.len() == 1 && (has_losses || problem.observations == 0)
}

/// The caption of the risk table.
pub const RISK_CAPTION: &str =
    "Risk, as positive losses on one period's value and on the sum up to it";

/// The caption of the level forecast, which is the forecast on the scale of the data file, before
/// any transformation.
pub const LEVEL_FORECAST_CAPTION: &str = "The same on the scale of the file";

/// Returns whether the level forecast is shown. It adds information only if the inverse transform
/// of some series does more than scale and shift.
pub fn shows_level_forecast(problem: &Problem) -> bool {
    let mut inverse_transforms = problem
        .data
        .y
        .iter()
        .filter_map(|series| series.inverse_transform.as_ref());
    inverse_transforms.any(|inverse| !inverse.is_linear())
}

/// Returns the terminal output of a forecast: the predictive table and, where they are shown, the
/// level forecast and the risk table.
pub fn format_forecast(
    forecast: &DataFrame,
    level_forecast: Option<&DataFrame>,
    risk: &DataFrame,
    problem: &Problem,
    level: f64,
) -> Result<String> {
    let mut text = format!(
        "\n{}\n{}",
        format_heading(&format!(
            "Forecast from {}",
            forecast.column("origin")?.text(0)
        )),
        self::forecast_table(forecast, level)?.to_text()
    );
    if let Some(level_forecast) = level_forecast.filter(|_| shows_level_forecast(problem)) {
        text += &format!(
            "\n{}\n{}",
            format_heading(LEVEL_FORECAST_CAPTION),
            self::forecast_table(level_forecast, level)?.to_text()
        );
    }
    if shows_risk(problem) {
        text += &format!(
            "\n{}\n{}",
            format_heading(RISK_CAPTION),
            self::risk_table(risk)?.to_text()
        );
    }
    Ok(text)
}
