//! The tables of a forecast, as the terminal and the pages show them: the predictive distributions,
//! the same on the scale of the data file, and the risk measures.
//!
//! An argument called `level` is the probability of an interval, such as 0.95.

use tractable_core::error::Result;
use tractable_core::text::{format_percent, format_significant};
use tractable_engine::inference::{ForecastBasis, Problem};

use super::html::paragraph;
use super::modelled_data::ModelledData;
use super::period_unit::PeriodUnit;
use super::tables::{format_cells, format_estimate, format_heading, interval_labels};
use super::text_table::TextTable;
use crate::config::forecast::DEFAULT_RISK_LEVELS;
use crate::store::DataFrame;
use crate::store::tables::ForecastTables;

/// The longest forecast that is shown at every horizon.
const MAX_UNABRIDGED_HORIZON: i32 = 5;

/// Returns the horizons at which a long forecast is shown, besides its last. They are the first two
/// periods, and then those that complete a week, a month, a quarter or some years.
fn displayed_horizons(unit: PeriodUnit) -> &'static [i32] {
    match unit {
        PeriodUnit::Week => &[1, 2, 4, 13, 26, 52],
        PeriodUnit::Month => &[1, 2, 3, 6, 12, 24],
        PeriodUnit::Quarter => &[1, 2, 4, 8, 12, 20],
        PeriodUnit::Day | PeriodUnit::Year | PeriodUnit::Period => &[1, 2, 5, 10, 20, 60, 250],
    }
}

/// A table with the heading above it, and any sentence that explains its columns.
struct HeadedTable {
    heading: String,
    explanation: String,
    table: TextTable,
}

/// Returns a table of the rows of `frame` at the displayed horizons. Each row starts with its
/// horizon, any time, and its series if there are several. `value_cells` gives the remaining cells
/// from the row's index, and `header` gives their headings.
fn table_by_horizon(
    frame: &DataFrame,
    unit: PeriodUnit,
    header: &[&str],
    value_cells: impl Fn(usize) -> Result<Vec<String>>,
) -> Result<TextTable> {
    let horizons = frame.integers("horizon")?;
    let series = frame.texts("series")?;
    let mut key_columns = vec!["horizon"];
    let times = frame.times("time")?;
    if times.is_some() {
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
            || displayed_horizons(unit).contains(horizon)
        {
            let key_cells: Vec<String> = key_columns
                .iter()
                .map(|&name| match &times {
                    Some(times) if name == "time" => Ok(unit.format_time(times, row_index)),
                    _ => Ok(frame.column(name)?.text(row_index)),
                })
                .collect::<Result<_>>()?;
            table.push_row([key_cells, value_cells(row_index)?].concat());
        }
    }
    Ok(table)
}

/// Returns the table of predictive means, standard deviations, medians and intervals.
fn forecast_table(frame: &DataFrame, unit: PeriodUnit, level: f64) -> Result<TextTable> {
    let [lower, upper] = interval_labels(level);
    table_by_horizon(
        frame,
        unit,
        &["mean", "sd", &lower, "median", &upper],
        |row| {
            format_cells(
                frame,
                row,
                &["mean", "sd", "lower", "median", "upper"],
                format_estimate,
            )
        },
    )
}

/// Returns the table of value at risk (VaR) and expected shortfall (ES). It gives them for the
/// single period at each horizon, with intervals, and for the sum of the periods up to it. An
/// interval whose ends look equal is shown as a dash. The column `level` is here a tail probability.
fn risk_table(frame: &DataFrame, unit: PeriodUnit) -> Result<HeadedTable> {
    let period = unit.noun();
    let header = [
        "level",
        &format!("VaR, that {period}"),
        "interval",
        &format!("ES, that {period}"),
        "interval",
        "VaR, sum",
        "ES, sum",
    ];
    let table = table_by_horizon(frame, unit, &header, |row| {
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
    })?;
    let mut uncertainty = "the uncertainty of the parameters".to_string();
    if frame
        .texts("method")?
        .first()
        .is_some_and(|method| method == ForecastBasis::Recalibrated.name())
    {
        uncertainty += " or, at horizon 1, that of the recalibration";
    }
    Ok(HeadedTable {
        heading: "Value at risk (VaR) and expected shortfall (ES), as positive losses".into(),
        explanation: format!(
            "\"That {period}\" is the one {period} at the horizon, and \"sum\" is the total of all the \
             {period}s up to it. The intervals show {uncertainty}."
        ),
        table,
    })
}

/// Returns whether the forecast on the scale of the data file is shown. It adds information only if
/// the inverse transform of some series does more than scale and shift.
fn shows_level_forecast(problem: &Problem) -> bool {
    let series = problem.data.y.iter();
    let mut inverse_transforms = series.filter_map(|series| series.inverse_transform.as_ref());
    inverse_transforms.any(|inverse| !inverse.is_linear())
}

/// Returns the predictive table and, where they are shown, the forecast on the scale of the file and
/// the table of risk.
fn shown_tables(
    data: &ModelledData,
    tables: &ForecastTables,
    level: f64,
) -> Result<Vec<HeadedTable>> {
    let predictive = |heading: String, frame: &DataFrame| -> Result<HeadedTable> {
        Ok(HeadedTable {
            heading,
            explanation: String::new(),
            table: forecast_table(frame, data.unit, level)?,
        })
    };
    let origin = match data.problem.data.time {
        Some(_) => data.period_name(data.problem.periods - 1),
        None => tables.forecast.column("origin")?.text(0),
    };
    let mut shown = vec![predictive(
        format!("Forecast from {origin}"),
        &tables.forecast,
    )?];
    if let Some(frame) = tables
        .levels
        .as_ref()
        .filter(|_| shows_level_forecast(data.problem))
    {
        shown.push(predictive(
            "The same on the scale of the file".into(),
            frame,
        )?);
    }
    if data.shows_risk(tables.risk_levels()?) {
        shown.push(risk_table(&tables.risk, data.unit)?);
    }
    Ok(shown)
}

/// Returns the tables of a forecast for the terminal, each after a blank line.
pub fn to_text(data: &ModelledData, tables: &ForecastTables, level: f64) -> Result<String> {
    let mut text = String::new();
    for HeadedTable {
        heading,
        explanation,
        table,
    } in shown_tables(data, tables, level)?
    {
        text += &format!("\n{}\n{}", format_heading(&heading), table.to_text());
        if !explanation.is_empty() {
            text += &format!("{explanation}\n");
        }
    }
    let risk_levels = tables.risk_levels()?;
    if !data.shows_risk(risk_levels)
        && !risk_levels.is_empty()
        && risk_levels != DEFAULT_RISK_LEVELS
    {
        text += "\nRisk is shown only for a single series that has negative values. risk.parquet has the figures.\n";
    }
    Ok(text)
}

/// Returns the tables of a forecast for a page.
pub fn to_html(data: &ModelledData, tables: &ForecastTables, level: f64) -> Result<String> {
    let mut html = String::new();
    for HeadedTable {
        heading,
        explanation,
        table,
    } in shown_tables(data, tables, level)?
    {
        html += &format!("<h3>{}</h3>", super::html::escape(&heading));
        html += &(table.to_html() + &paragraph(&explanation));
    }
    Ok(html)
}
