//! The baseline `ar(p)`: an autoregression of one series with an intercept and normal errors, under the
//! default priors. It is fitted and reweighted like any other model of a backtest.

use std::sync::Arc;

use serde_json::json;
use tractable_core::error::{Error, Result, SetupError};
use tractable_core::series::Dataset;

use super::series::BaselineSeries;
use crate::inference::Problem;
use crate::inference::backtest::backtest_model::BacktestModel;
use crate::inference::backtest::plan::BacktestPlan;
use crate::models::{BuildPurpose, candidates};

/// Returns the one series alone, with exactly `lags` rows before the first modelled period. Where the
/// data do not reach so far back, those rows are missing. The autoregression then has the periods of the
/// other models, and conditions on the first that it can.
fn aligned_data(series: &BaselineSeries, lags: usize) -> Dataset {
    let data = &series.reference.full_problem.data;
    let added_rows = lags.saturating_sub(series.conditioning_rows);
    let rows = series.conditioning_rows.saturating_sub(lags)..data.len();
    let mut values = vec![f64::NAN; added_rows];
    values.extend(&series.values[rows.clone()]);
    let selected = data.select(std::iter::repeat_n(0, added_rows).chain(rows));
    Dataset {
        y: vec![data.y[series.series].with_values(values)],
        source: selected.source,
        time: selected.time,
        file_rows: selected.file_rows,
        panel_member: selected.panel_member,
        ..Dataset::default()
    }
}

/// Returns the autoregression with these `lags` of the series with index `series` in the `reference`
/// model. `name` is what messages call it.
pub fn autoregression_model(
    reference: &BacktestModel,
    plan: &BacktestPlan,
    series: usize,
    lags: usize,
    name: String,
) -> Result<BacktestModel> {
    let builder = move |data: Dataset| {
        let kind = candidates::autoregression_kind();
        let built = (kind.options.read)(&json!({"lags": lags}))
            .and_then(|specification| specification.build(&data, BuildPurpose::Fit))
            .map_err(|error| match error {
                SetupError::InvalidOption { message, .. } => Error::Input(message),
                SetupError::Other(error) => error,
            })?;
        let parameters = built.model.parameters();
        Problem::new(&name, kind, built, parameters, data, BuildPurpose::Fit)
    };
    let series = BaselineSeries::all(reference, plan).swap_remove(series);
    let mut data = aligned_data(&series, lags);
    let initial_rows = 0..lags + plan.start;
    data.training_sample = Some(Arc::new(data.select(initial_rows.clone())));
    Ok(BacktestModel {
        initial_problem: builder(data.select(initial_rows))?,
        full_problem: builder(data)?,
        builder: Box::new(builder),
        is_rounded: series.is_scored_as_count(),
        is_baseline: true,
        zero_exposure_periods: reference.zero_exposure_periods.clone(),
    })
}
