//! Preprocessing: from the columns of a file to the data that a model receives.
//!
//! `preprocess` infers the calendar, treats absent rows, applies the transforms and the scale,
//! checks the result, and adds the factors and deterministic regressors. A gap is a run of missing
//! values between two observed values. An absent row is a period for which the file has no row.
//! `Dataset::period_key` is the time of a period, or its row number in the file if there are no
//! times.

use super::absent_rows::{self, CalendarDataset};
use super::inverse_transform::InverseStep;
use super::suspect_values::{self, ReturnChecker};
use super::{
    AbsentRowOptions, Calendar, Dataset, DeterministicTerms, InvalidValue, InverseTransform,
    PeriodDate, Series, SeriesMeasure, TimeGrid, Transform, TransformContext,
};
use crate::error::{Error, Result, refuse};
use crate::limits::MAX_MAGNITUDE;
use crate::remark::Remark;
use crate::{stats, text};

/// The smallest that the largest magnitude in a non-zero series may be. Products of the squares of
/// smaller values would underflow.
const MIN_MAGNITUDE: f64 = 1e-60;

/// Treating negative values as missing gives a warning, rather than a notice, if their total
/// exceeds this fraction of the total of the remaining values. It is about the relative standard
/// error of a rate estimated from 400 events.
const BIAS_WARNING_THRESHOLD: f64 = 0.05;

/// The settings that turn the columns of a file into the series to model.
#[derive(Default)]
pub struct PreprocessingOptions {
    /// For each series of y, its transforms in the order in which they are applied.
    pub transforms: Vec<Vec<Transform>>,
    /// For each series of y, the factor that multiplies it after its transforms.
    pub scales: Vec<f64>,
    /// Whether a value that is exactly zero after the transforms is treated as missing.
    pub zeros_missing: bool,
    /// Whether a value that is negative after the transforms is treated as missing. The sign is
    /// taken before the scale and any final `demean`.
    pub negatives_missing: bool,
    /// How periods without a row are treated.
    pub absent: AbsentRowOptions,
    /// Whether a row's time marks the start or the end of its period, if that is known.
    pub period_date: Option<PeriodDate>,
    /// If this is set, `demean` takes its mean only over the periods whose `Dataset::period_key` is
    /// below it. A backtest uses it to keep later data out of the mean.
    pub demean_before: Option<f64>,
    /// The deterministic regressors to add.
    pub deterministic_terms: DeterministicTerms,
}

/// A transform that has been applied, with the values that it was applied to.
struct AppliedTransform {
    transform: Transform,
    input: Vec<f64>,
}

/// The record of how a series was derived from its column, from which its inverse transform is
/// built.
struct TransformHistory {
    applied: Vec<AppliedTransform>,
    /// The number of transforms that were applied before the series was multiplied by `scale`.
    transforms_before_scale: usize,
    scale: f64,
    context: TransformContext,
}

impl TransformHistory {
    /// Returns the inverse transform for forecasts from the row `origin`, whose
    /// `Dataset::period_key` is `origin_key`. Returns `None` if some transform has no inverse.
    fn inverse_transform(&self, origin: usize, origin_key: f64) -> Option<InverseTransform> {
        let mut steps = Vec::new();
        for AppliedTransform { transform, input } in &self.applied {
            let mean = if *transform == Transform::Demean {
                Transform::leading_mean(input, self.context.mean_sample_size)
            } else {
                0.0
            };
            steps.push(InverseStep::new(
                *transform,
                &input[..=origin],
                self.context.periods_per_year,
                mean,
            )?);
        }
        steps.insert(
            self.transforms_before_scale,
            InverseStep::Linear {
                factor: 1.0 / self.scale,
                shift: 0.0,
            },
        );
        steps.reverse();
        Some(InverseTransform::new(steps, origin_key))
    }

    /// Applies one more transform to `series` and records it. `data` supplies the dates and the
    /// locations for error messages.
    fn apply(&mut self, transform: Transform, series: &mut Series, data: &Dataset) -> Result<()> {
        if transform.needs_periods_per_year() {
            let Some(periods_per_year) =
                data.time.as_ref().and_then(|time| time.periods_per_year())
            else {
                refuse!(
                    "{}: data.transform = \"{}\" needs weekly, monthly, quarterly or yearly \
                     dates, to find the number of periods in a year. Set data.time, or use \
                     \"percent-change\"",
                    data.source,
                    transform.name()
                );
            };
            self.context.periods_per_year = periods_per_year;
        }
        self.applied.push(AppliedTransform {
            transform,
            input: series.values.clone(),
        });
        transform.apply(&mut series.values, self.context).map_err(
            |InvalidValue { index, message }| {
                Error::Input(format!(
                    "{}: `{}` {message}",
                    data.format_location(index),
                    series.name
                ))
            },
        )
    }
}

/// Returns the data that a model receives: `data` placed on their calendar, transformed, validated,
/// and extended with factors and deterministic regressors. Notices of what was done and warnings
/// about suspect values are appended to `remarks`.
pub fn preprocess(
    data: Dataset,
    options: &PreprocessingOptions,
    remarks: &mut Vec<Remark>,
) -> Result<Dataset> {
    for series in &data.y {
        if series.values.iter().all(|value| value.is_nan()) {
            refuse!(
                "{}: `{}` has no values in the chosen rows. Check data.y, data.from and data.to",
                data.source,
                series.name
            );
        }
    }
    let CalendarDataset { data, on_calendar } =
        absent_rows::place_on_calendar(data, &options.absent, &options.transforms, remarks)?;
    let mut data = transform_dataset(data, options, on_calendar, remarks)?;
    if let Some(grid) = &mut data.time_grid {
        grid.period_date = options.period_date;
    }
    forward_fill_exogenous(&mut data, remarks)?;
    validate_magnitudes(&data)?;
    // Rows are numbered from the first one that the transforms left, and not from the file's first.
    data.row_offset = 0;
    data.expand_factors()?;
    options.deterministic_terms.add_to(&mut data)?;
    remarks.extend(options.deterministic_terms.remarks(&data));
    Ok(data)
}

/// Applies the transforms and the scale to every series of y, and drops the leading rows that
/// differencing leaves without a value.
///
/// If `on_calendar` is true, every row is a period, so a difference across a gap is missing.
/// Otherwise, as for trading days, the difference spans the gap and the rows in the gap are
/// dropped.
fn transform_dataset(
    mut data: Dataset,
    options: &PreprocessingOptions,
    on_calendar: bool,
    remarks: &mut Vec<Remark>,
) -> Result<Dataset> {
    let empty: Vec<bool> = (0..data.len()).map(|t| !data.is_observed(t)).collect();
    // Over the differenced series, `first_kept` becomes the latest row at which one has its first
    // value, and `gap_count` the largest number of gaps in one.
    let mut first_kept = 0;
    let mut gap_count = 0;
    let last_complete_row = (0..data.len()).rfind(|&t| data.is_complete(t));
    let mut histories = Vec::new();
    for column in 0..data.y.len() {
        let (series, history) = transform_series(&data, column, options, on_calendar, remarks)?;
        histories.push(history);
        if series.measure != SeriesMeasure::Value {
            let runs = data.y[column]
                .values
                .split(|value| value.is_nan())
                .filter(|run| !run.is_empty());
            gap_count = gap_count.max(runs.count() - 1);
            first_kept = first_kept.max(
                series
                    .values
                    .iter()
                    .position(|value| !value.is_nan())
                    .unwrap_or(data.len()),
            );
        }
        data.y[column] = series;
    }
    // The inverse transforms take their initial values at the row `origin`. For one series that is
    // the last row with a value before the transforms. A multivariate forecast starts from the last
    // row that is complete after the transforms.
    let origin = match data.y.len() {
        1 => last_complete_row,
        _ => (0..data.len()).rfind(|&t| data.is_complete(t)),
    };
    if let Some(origin) = origin {
        let origin_key = data.period_key(origin);
        for (series, history) in data.y.iter_mut().zip(histories) {
            series.inverse_transform = history.inverse_transform(origin, origin_key);
        }
    }
    let drops_gaps = !on_calendar
        && data
            .y
            .iter()
            .all(|series| series.measure != SeriesMeasure::Value);
    if gap_count > 0 && drops_gaps {
        remarks.push(Remark::Notice(format!(
            "differences are taken across {} of missing values, and the rows with missing values \
             are left out",
            text::format_count(gap_count, "gap")
        )));
    } else if gap_count > 0 && on_calendar {
        remarks.push(Remark::Notice(format!(
            "the first period after a gap cannot be differenced, so it is treated as missing ({})",
            text::format_count(gap_count, "gap")
        )));
    }
    let mut kept = data.select((first_kept..data.len()).filter(|&t| !(drops_gaps && empty[t])));
    kept.require_rows(kept.len(), 1, "any model")?;
    if drops_gaps && gap_count > 0 {
        reinfer_calendar(&mut kept);
    }
    if options.zeros_missing {
        for series in &mut kept.y {
            set_zeros_missing(series, remarks);
        }
    }
    Ok(kept)
}

/// Infers the calendar again after empty rows have been dropped, and adopts it if those rows turn
/// out to be closed periods such as weekends or nights.
fn reinfer_calendar(data: &mut Dataset) {
    let Some(times) = &data.time else {
        return;
    };
    let was_always_open = data
        .time_grid
        .is_some_and(|grid| grid.opening.is_always_open());
    let grid = TimeGrid::infer(times, data.clock());
    if was_always_open && grid.is_some_and(|grid| !grid.opening.is_always_open()) {
        data.calendar = Calendar::infer(times);
        data.time_grid = grid;
    }
}

/// Returns the series `data.y[column]` after its transforms and scale, with the record of those
/// steps. Warnings about suspect values are appended to `remarks`.
fn transform_series(
    data: &Dataset,
    column: usize,
    options: &PreprocessingOptions,
    on_calendar: bool,
    remarks: &mut Vec<Remark>,
) -> Result<(Series, TransformHistory)> {
    let mut transforms = options.transforms[column].clone();
    // Demeaning would hide exact zeros, so a final `demean` is postponed until the zeros have been
    // checked.
    let demeans_last = transforms
        .pop_if(|transform| *transform == Transform::Demean)
        .is_some();
    let mut series = data.y[column].clone();
    let is_in_mean_sample = |&t: &usize| {
        options
            .demean_before
            .is_none_or(|end| data.period_key(t) < end)
    };
    let mean_sample_size = (0..data.len()).take_while(is_in_mean_sample).count();
    let mut history = TransformHistory {
        applied: Vec::new(),
        transforms_before_scale: transforms.len(),
        scale: options.scales[column],
        context: TransformContext {
            on_calendar,
            mean_sample_size,
            // `TransformHistory::apply` sets this from the dates if a transform needs it.
            periods_per_year: 0,
        },
    };
    let mut is_logged = false;
    for transform in transforms {
        if transform == Transform::PercentChange {
            remarks.extend(suspect_values::negative_base_warning(
                data,
                &series.name,
                &series.values,
            ));
        }
        history.apply(transform, &mut series, data)?;
        match transform {
            Transform::Log => is_logged = true,
            Transform::Diff if !is_logged => series.measure = SeriesMeasure::Change,
            Transform::Diff
            | Transform::LogReturn
            | Transform::PercentChange
            | Transform::YearOnYear
            | Transform::AnnualizedChange => series.measure = SeriesMeasure::Return,
            _ => {}
        }
    }
    if options.negatives_missing {
        remarks.extend(set_negatives_missing(&mut series));
    }
    for value in &mut series.values {
        *value *= history.scale;
    }
    // The check for suspect returns ignores zeros that will be missing. It works on a copy, and the
    // notice about the zeros is discarded here because it is given later.
    let mut checked_series = series.clone();
    if options.zeros_missing {
        set_zeros_missing(&mut checked_series, &mut Vec::new());
    }
    remarks.extend(
        ReturnChecker {
            data,
            column: &data.y[column].values,
            series: &checked_series,
        }
        .warnings(),
    );
    if demeans_last {
        if options.zeros_missing {
            set_zeros_missing(&mut series, remarks);
        }
        history.apply(Transform::Demean, &mut series, data)?;
    }
    Ok((series, history))
}

/// Replaces negative values with NaN. Returns a remark that says by how much this raises the total,
/// if there were any.
fn set_negatives_missing(series: &mut Series) -> Option<Remark> {
    let mut count = 0;
    let mut total = 0.0;
    for value in series.values.iter_mut().filter(|value| **value < 0.0) {
        total -= *value;
        *value = f64::NAN;
        count += 1;
    }
    if count == 0 {
        return None;
    }
    let text = format!(
        "{} is below zero in {}, and data.negatives treats such values as missing. If they were \
         corrections, the earlier values stay uncorrected. The total of the series is now higher \
         by {}",
        series.describe(),
        text::format_count(count, "period"),
        text::format_significant(total, 4)
    );
    let remaining: f64 = stats::non_missing(&series.values).iter().sum();
    Some(if total > BIAS_WARNING_THRESHOLD * remaining {
        Remark::Warning(text)
    } else {
        Remark::Notice(text)
    })
}

/// Replaces exact zeros with NaN, and appends a notice if there were any.
fn set_zeros_missing(series: &mut Series, remarks: &mut Vec<Remark>) {
    let mut count = 0;
    for value in series.values.iter_mut().filter(|value| **value == 0.0) {
        *value = f64::NAN;
        count += 1;
    }
    if count > 0 {
        remarks.push(Remark::Notice(format!(
            "{} is exactly zero in {}, and data.zeros treats such values as missing",
            series.describe(),
            text::format_count(count, "period")
        )));
    }
}

/// Fills each missing exogenous value with the previous value, or with the first value at the start
/// of the series. A value may be missing only in a period without an observation, where the
/// likelihood does not use it. Any other missing value is an error.
fn forward_fill_exogenous(data: &mut Dataset, remarks: &mut Vec<Remark>) -> Result<()> {
    for series in data.exogenous() {
        let never_present = series.values.iter().all(|value| value.is_nan());
        let needed =
            |&t: &usize| series.values[t].is_nan() && (never_present || data.is_observed(t));
        if let Some(period) = (0..data.len()).find(needed) {
            let remedy = if data.file_rows[period] == Dataset::ABSENT_ROW {
                "data.absent = \"zero\" fills in only y, so add a row for that period to the file"
            } else {
                "Fill in its true value, since a guess or a zero would bias its coefficient. \
                 Otherwise leave y empty in that row, or exclude the row with data.from or data.to"
            };
            refuse!(
                "{}: the regressor or exposure `{}` is missing. {remedy}",
                data.format_location(period),
                series.name
            );
        }
    }
    for series in data.exogenous_mut() {
        let mut last = series
            .values
            .iter()
            .copied()
            .find(|value| !value.is_nan())
            .unwrap_or(f64::NAN);
        let mut filled = 0;
        for value in &mut series.values {
            if value.is_nan() {
                *value = last;
                filled += 1;
            }
            last = *value;
        }
        if filled > 0 {
            remarks.push(Remark::Notice(format!(
                "`{}` is missing in {} without an observation of y, so its last value is carried \
                 forward",
                series.name,
                text::format_count(filled, "period")
            )));
        }
    }
    Ok(())
}

/// Returns an error if the largest magnitude in a non-zero series of `y`, regressor or exposure
/// lies outside the range from `MIN_MAGNITUDE` to `MAX_MAGNITUDE`.
fn validate_magnitudes(data: &Dataset) -> Result<()> {
    for (index, series) in data.y.iter().chain(data.exogenous()).enumerate() {
        let magnitude = stats::max(series.values.iter().map(|value| value.abs()));
        if magnitude > MAX_MAGNITUDE || (magnitude > 0.0 && magnitude < MIN_MAGNITUDE) {
            let period = series
                .values
                .iter()
                .position(|value| value.abs() == magnitude)
                .unwrap_or(0);
            let remedy = if index < data.y.len() {
                "set data.scale"
            } else {
                "rescale the column"
            };
            refuse!(
                "{}: `{}` reaches a magnitude of {} (after any transform), which is outside the \
                 supported range of {MIN_MAGNITUDE:e} to {MAX_MAGNITUDE:e}. Correct the value, or \
                 {remedy}",
                data.format_location(period),
                series.name,
                text::format_exact(magnitude)
            );
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variance_regressors_and_exposures_must_have_a_usable_magnitude() {
        let options = PreprocessingOptions {
            transforms: vec![Vec::new()],
            scales: vec![1.0],
            ..PreprocessingOptions::default()
        };
        for (size, is_usable) in [(1e-200, false), (1.0, true), (1e200, false)] {
            let y = Series::new("y", vec![1.0, 3.0, 2.0]);
            let z = Series::new("z", vec![size, 2.0 * size, size]);
            let mut with_regressor = Dataset::from_series("test", vec![y]);
            let mut with_exposure = with_regressor.clone();
            with_regressor.variance_x = vec![z.clone()];
            with_exposure.exposure = Some(z);
            for data in [with_regressor, with_exposure] {
                let result = preprocess(data, &options, &mut Vec::new());
                assert_eq!(result.is_ok(), is_usable, "{size:e}");
                if let Err(error) = result {
                    assert!(error.to_string().contains("`z` reaches"), "{error}");
                    assert!(error.to_string().contains("rescale the column"), "{error}");
                }
            }
        }
    }
}
