//! The conditions of a conditional forecast from a vector autoregression (VAR): future values that
//! are taken as known.
//!
//! They come from the table `forecast.conditions` and from the ragged edge of the data, which is
//! the incomplete rows after the last complete one. The forecast starts after that complete row, so
//! the first row of the ragged edge and the first entry of each list are both at horizon 1, which
//! is `step` zero.

use serde_json::Value;
use tractable_core::error::Result;
use tractable_core::limits;
use tractable_core::remark::Remark;
use tractable_core::text::{self, normalise_name};
use tractable_engine::inference::Problem;
use tractable_engine::models::{ForecastCondition, VarLayout, quoted_kind_names};

use super::forecast::ForecastConfig;

/// Returns the index of the VAR's series called `name`. The error is a message that lists the valid
/// names.
pub fn series_index(layout: &VarLayout, name: &str) -> std::result::Result<usize, String> {
    let position = layout
        .series_labels
        .iter()
        .position(|label| *label == normalise_name(name));
    position.ok_or_else(|| {
        format!(
            "the VAR has no series `{name}`. {}",
            text::suggest_choices(name, &layout.series_labels)
        )
    })
}

/// Parses the condition for one period. Returns `None` if the user wrote `nan`.
fn parse_condition(value: &Value) -> std::result::Result<Option<f64>, String> {
    match value.as_f64() {
        Some(number) if number.abs() < limits::MAX_MAGNITUDE => Ok(Some(number)),
        // TOML's `nan` was converted to text when the configuration was read.
        None if value == "NaN" => Ok(None),
        _ => Err(
            "write a list with a number for each period ahead, using nan for a period without a \
             condition"
                .into(),
        ),
    }
}

/// Parses the conditions on one series: a value for each period ahead, or `None` where the user
/// wrote `nan` to leave the period free.
fn parse_condition_path(value: &Value) -> std::result::Result<Vec<Option<f64>>, String> {
    value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice)
        .iter()
        .map(parse_condition)
        .collect()
}

/// Returns the conditions of the forecast, sorted by period and then by series. A model that is not
/// a VAR has none. Returns an error if `forecast.conditions` contradicts the data or exceeds the
/// horizon.
pub fn read_conditions(
    config: &ForecastConfig,
    problem: &Problem,
    remarks: &mut Vec<Remark>,
) -> Result<Vec<ForecastCondition>> {
    let section = &config.section;
    let table = section.table("conditions")?;
    let Some(model) = problem.model.autoregression() else {
        if table.keys().next().is_some() {
            let kinds = quoted_kind_names(|capabilities| capabilities.conditional_forecasts);
            let message = format!(
                "only the kinds {} can make conditional forecasts. Remove the key",
                kinds.join(" and ")
            );
            return Err(section.error("conditions", message));
        }
        return Ok(Vec::new());
    };
    let layout = &model.sample().layout;
    let ragged_edge = &problem.data.ragged_edge;
    let mut conditions = Vec::new();
    for (step, row) in ragged_edge.iter().enumerate().take(config.options.horizon) {
        let present = row.iter().enumerate().filter(|(_, value)| !value.is_nan());
        conditions.extend(present.map(|(series, &value)| ForecastCondition {
            step,
            series,
            value,
        }));
    }
    if ragged_edge
        .iter()
        .skip(config.options.horizon)
        .flatten()
        .any(|value| !value.is_nan())
    {
        remarks.push(Remark::Warning(format!(
            "the data have {} after the last complete row, but the forecast uses only those \
             within its horizon. Raise forecast.horizon, or remove the series that ends early \
             from data.y",
            text::format_count(ragged_edge.len(), "row")
        )));
    }
    for (key, path) in table.values() {
        let series = series_index(layout, key).map_err(|message| table.error(key, message))?;
        let values = table.check(key, path, parse_condition_path)?;
        if values.len() > config.options.horizon {
            let message = format!(
                "the list covers {} periods, but the horizon is {}. Raise forecast.horizon, or \
                 shorten the list",
                values.len(),
                config.options.horizon
            );
            return Err(table.error(key, message));
        }
        for (step, value) in values.into_iter().enumerate() {
            let Some(value) = value else { continue };
            match conditions
                .iter()
                .find(|known| known.step == step && known.series == series)
            {
                None => conditions.push(ForecastCondition {
                    step,
                    series,
                    value,
                }),
                Some(known) if known.value == value => {}
                Some(known) => {
                    let message = format!(
                        "at horizon {} this series is already known to be {}. The list starts \
                         after the last complete row, so write nan for each period whose value is \
                         already in the data",
                        step + 1,
                        text::format_exact(known.value)
                    );
                    return Err(table.error(key, message));
                }
            }
        }
    }
    if conditions.len() > limits::MAX_FORECAST_CONDITIONS {
        let message = format!(
            "the forecast would be conditional on {} values, including those in the incomplete \
             last rows of the data, but the limit is {}. Give fewer conditions, or lower \
             forecast.horizon",
            conditions.len(),
            limits::MAX_FORECAST_CONDITIONS
        );
        return Err(section.error("conditions", message));
    }
    conditions.sort_by_key(|condition| (condition.step, condition.series));
    Ok(conditions)
}
