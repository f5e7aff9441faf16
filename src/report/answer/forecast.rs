//! The sentences that state a forecast: the value at risk of a return, or the predicted values of
//! any other series.
//!
//! The rows of a forecast's table are ordered by horizon and then by series.

use tractable_core::error::Result;
use tractable_core::series::Transform;
use tractable_core::text::{self, format_percent};

use crate::report::fit_results::Estimate;
use crate::report::modelled_data::ModelledData;
use crate::report::period_unit::PeriodUnit;
use crate::report::prose::{join_with_and, sentence};
use crate::report::series_description::SeriesDescription;
use crate::store::DataFrame;
use crate::store::tables::ForecastTables;

/// The largest number of series whose forecasts a sentence quotes. The charts show the others.
const MAX_QUOTED_SERIES: usize = 4;

/// Returns the name of the period that a `row` of a forecast's table predicts. It is its date, or
/// else its horizon.
fn target_name(table: &DataFrame, row: usize, unit: PeriodUnit) -> Result<String> {
    Ok(match table.times("time")? {
        Some(times) => unit.format_time(&times, row),
        None => unit.ahead(table.integers("horizon")?[row] as usize),
    })
}

/// Returns the sentence on the value at risk at the smallest tail probability. It covers the next
/// period and, in a longer forecast, the sum over all its periods.
fn risk_sentence(data: &ModelledData, tables: &ForecastTables, is_rough: bool) -> Result<String> {
    let risk = &tables.risk;
    let format = |column: &str, row: usize| -> Result<String> {
        Ok(data.series[0].format(risk.floats(column)?[row]))
    };
    let mut next_period = format!("the next {}", data.unit.noun());
    if risk.times("time")?.is_some() {
        next_period += &format!(" ({})", target_name(risk, 0, data.unit)?);
    }
    let levels = tables.risk_levels()?;
    let qualifier = if is_rough { "about " } else { "" };
    let amount = format!("{qualifier}{}", format("value_at_risk", 0)?);
    let loss = if risk.floats("value_at_risk")?[0] < 0.0 {
        format!("{amount}, which is a gain")
    } else {
        format!("a loss of {amount}")
    };
    let mut text = format!(
        "the {} value at risk for {next_period} is {loss}",
        format_percent(levels[0])
    );
    if risk.floats("expected_shortfall")?[0].is_finite() {
        text += &format!(
            ", with an expected shortfall of {}",
            format("expected_shortfall", 0)?
        );
    }
    let horizon = tables.forecast.len();
    let last_row = tables.last_horizon_risk_row()?;
    if horizon > 1 && risk.floats("cumulative_value_at_risk")?[last_row].is_finite() {
        text += &format!(
            "; the value at risk for the sum of the next {} is {}",
            data.unit.count(horizon),
            format("cumulative_value_at_risk", last_row)?
        );
    }
    Ok(sentence(&text))
}

/// The forecast of one series, on the scale on which a reader thinks of it.
struct QuotedSeries<'a> {
    description: SeriesDescription,
    table: &'a DataFrame,
}

impl<'a> QuotedSeries<'a> {
    /// Chooses the scale for the series with this index. A growth rate is quoted as it is modelled.
    /// Any other transformed series is quoted on the scale of the file, where that is available.
    fn new(data: &ModelledData, tables: &'a ForecastTables, series: usize) -> Self {
        let description = &data.series[series];
        let is_growth_rate = matches!(
            description.effective_transforms()[..],
            [Transform::LogReturn
                | Transform::PercentChange
                | Transform::YearOnYear
                | Transform::AnnualizedChange]
        );
        match &tables.levels {
            Some(table) if !is_growth_rate => Self {
                description: description.untransformed(),
                table,
            },
            _ => Self {
                description: description.clone(),
                table: &tables.forecast,
            },
        }
    }

    /// Formats a predictive quantile. That of a count is a whole number, and gets no decimals.
    fn format(&self, value: f64, digits: i32, is_count: bool) -> String {
        if is_count {
            text::format_decimals(value, 0)
        } else {
            self.description.format_to(value, digits)
        }
    }
}

/// Returns the sentence on the forecast of a single series, for the next period and the last.
fn single_series_sentence(
    data: &ModelledData,
    tables: &ForecastTables,
    level: f64,
) -> Result<String> {
    let quoted = QuotedSeries::new(data, tables, 0);
    let format_row = |row: usize| -> Result<String> {
        let estimate = Estimate::from_row(quoted.table, "median", row)?;
        Ok(estimate.format(level, |value, digits| {
            quoted.format(value, digits, data.problem.model.is_count())
        }))
    };
    let mut text = format!(
        "the forecast of {} for {} is {}",
        quoted.description.phrase(data.unit, data.is_return),
        target_name(quoted.table, 0, data.unit)?,
        format_row(0)?
    );
    let last_row = quoted.table.len() - 1;
    if last_row > 0 {
        text += &format!(
            ", and for {} it is {}",
            target_name(quoted.table, last_row, data.unit)?,
            format_row(last_row)?
        );
    }
    Ok(sentence(&text))
}

/// Returns the sentences on the forecast of several series at its last horizon, and on any values
/// that it takes as given.
fn several_series_sentences(
    data: &ModelledData,
    tables: &ForecastTables,
    level: f64,
) -> Result<Vec<String>> {
    let series_count = data.series.len();
    let first_row = tables.forecast.len() - series_count;
    let mut phrases = Vec::new();
    for series in 0..series_count.min(MAX_QUOTED_SERIES) {
        let quoted = QuotedSeries::new(data, tables, series);
        let estimate = Estimate::from_row(quoted.table, "median", first_row + series)?;
        let [median, lower, upper] = [estimate.centre, estimate.lower, estimate.upper]
            .map(|value| quoted.format(value, estimate.digits(), false));
        let subject = quoted.description.phrase(data.unit, false);
        phrases.push(if lower == upper {
            format!("{median} for {subject}")
        } else {
            format!("{median} ({lower} to {upper}) for {subject}")
        });
    }
    let mut target = data.unit.ahead(tables.forecast.len() / series_count);
    if tables.forecast.times("time")?.is_some() {
        target = format!(
            "{}, {target},",
            target_name(&tables.forecast, first_row, data.unit)?
        );
    }
    let mut sentences = vec![sentence(&format!(
        "the forecast for {target} is {}, with {} intervals in brackets",
        join_with_and(&phrases),
        format_percent(level)
    ))];
    if series_count > MAX_QUOTED_SERIES {
        sentences.push(format!(
            "The charts show the other {} series.",
            series_count - MAX_QUOTED_SERIES
        ));
    }
    let methods = tables.forecast.texts("method")?;
    let mut given = Vec::new();
    for (index, series) in data.series.iter().enumerate() {
        if methods
            .iter()
            .skip(index)
            .step_by(series_count)
            .any(|method| method == "condition")
        {
            given.push(series.name.as_str());
        }
    }
    if !given.is_empty() {
        sentences.push(format!(
            "The forecast is conditional on the given values of {}.",
            text::format_list(&given)
        ));
    }
    Ok(sentences)
}

/// Returns the sentences that state a forecast whose intervals have the probability `level`.
/// `is_rough` marks the default forecast, which is less precise than one that the user asks for.
pub fn sentences(
    data: &ModelledData,
    tables: &ForecastTables,
    level: f64,
    is_rough: bool,
) -> Result<Vec<String>> {
    if data.series.len() > 1 {
        several_series_sentences(data, tables, level)
    } else if data.shows_risk(tables.risk_levels()?) {
        Ok(vec![risk_sentence(data, tables, is_rough)?])
    } else {
        Ok(vec![single_series_sentence(data, tables, level)?])
    }
}
