//! The computation of a planned forecast, from a fit to the tables that are stored and shown.

use tractable_core::error::Result;
use tractable_engine::inference::forecast::forecast;
use tractable_engine::inference::{Fit, Observer};

use crate::config::PlannedForecast;
use crate::store::ForecastRecord;
use crate::store::tables::ForecastTables;

/// Computes a planned forecast with intervals of probability `level`. Returns its tables, and its
/// record for `run.json`.
pub(super) fn compute_forecast_tables(
    planned_forecast: &PlannedForecast,
    fit: &Fit,
    level: f64,
    observer: &dyn Observer,
) -> Result<(ForecastTables, ForecastRecord)> {
    let prediction = forecast(fit, &planned_forecast.plan, level, observer)?;
    let remarks = [planned_forecast.remarks.as_slice(), &prediction.remarks].concat();
    let record = ForecastRecord::new(
        planned_forecast.config.section.values(),
        &remarks,
        prediction.overflowed_paths,
    );
    Ok((
        ForecastTables::new(fit, &planned_forecast.plan, &prediction),
        record,
    ))
}
