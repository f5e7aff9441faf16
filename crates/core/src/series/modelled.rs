//! Preprocessing: from the columns of a file to the data that a model receives.
//!
//! `preprocess` infers the calendar, treats absent rows, applies the transforms and the scale,
//! checks the result, and adds the factors and deterministic regressors. A gap is a run of missing
//! values between two observed values.

use super::absent::{self, Placed};
use super::levels::Undo;
use super::suspect::{self, Inspected};
use super::{
    AbsentRows, Calendar, Dataset, Fault, Made, Measure, PeriodDate, Series, Setting, TimeGrid,
    Transform, WayBack,
};
use crate::error::{Error, Result, refuse};
use crate::remark::Remark;
use crate::stats;
use crate::text;

/// The largest magnitude that a series may reach. Products of the squares of larger values would
/// overflow.
const LARGEST: f64 = 1e60;
/// The smallest that the largest magnitude in a non-zero series may be. Products of the squares of
/// smaller values would underflow.
const SMALLEST: f64 = 1e-60;

/// Treating negative values as missing gives a warning, rather than a notice, if their total
/// exceeds this fraction of the total of the remaining values. It is about the relative standard
/// error of a rate estimated from 400 events.
const NOTABLE_BIAS: f64 = 0.05;

/// The settings that turn the columns of a file into the series to model.
#[derive(Default)]
pub struct Recipe {
    /// For each series of y, its transforms in the order in which they are applied.
    pub transforms: Vec<Vec<Transform>>,
    /// For each series of y, the factor that multiplies it after its transforms.
    pub scales: Vec<f64>,
    /// Whether a value that is exactly zero after the transforms is treated as missing.
    pub zeros_missing: bool,
    /// Whether a value that is negative after the transforms is treated as missing.
    pub negatives_missing: bool,
    /// How periods without a row are treated.
    pub absent: AbsentRows,
    /// Whether a row's time marks the start or the end of its period, if that is known.
    pub period_date: Option<PeriodDate>,
    /// If this is set, `demean` takes its mean only over the periods whose `Dataset::period_key` is
    /// below it. A backtest uses it to keep later data out of the mean.
    pub centred_before: Option<f64>,
    /// The deterministic regressors to add.
    pub made: Made,
}

/// A transform that has been applied, with the values that it was applied to.
struct Stage {
    step: Transform,
    input: Vec<f64>,
}

/// The record of how a series was derived from its column, from which its inverse transform is
/// built.
struct Derivation {
    stages: Vec<Stage>,
    /// The number of transforms that were applied before the series was multiplied by `scale`.
    scaled_after: usize,
    scale: f64,
    setting: Setting,
}

impl Derivation {
    /// Returns the inverse transform for forecasts from the row `origin`, whose
    /// `Dataset::period_key` is `origin_key`. Returns `None` if some transform has no inverse.
    fn way_back(&self, origin: usize, moment: f64) -> Option<WayBack> {
        let mut steps = Vec::new();
        for Stage { step, input } in &self.stages {
            let centre = if *step == Transform::Demean {
                Transform::centre(input, self.setting.known)
            } else {
                0.0
            };
            steps.push(Undo::of(
                *step,
                &input[..=origin],
                self.setting.year,
                centre,
            )?);
        }
        steps.insert(
            self.scaled_after,
            Undo::Linear {
                factor: 1.0 / self.scale,
                shift: 0.0,
            },
        );
        steps.reverse();
        Some(WayBack::new(steps, moment))
    }

    /// Applies one more transform to `series` and records it. `data` supplies the dates and the
    /// locations for error messages.
    fn apply(&mut self, step: Transform, series: &mut Series, data: &Dataset) -> Result<()> {
        if step.is_yearly() {
            let Some(year) = data.time.as_ref().and_then(|time| time.periods_of_a_year()) else {
                refuse!(
                    "{}: data.transform = \"{}\" takes the periods of a year from the dates, and needs weekly, \
                     monthly, quarterly or yearly ones. Set data.time, or use \"percent-change\"",
                    data.source,
                    step.name()
                );
            };
            self.setting.year = year;
        }
        self.stages.push(Stage {
            step,
            input: series.values.clone(),
        });
        step.apply(&mut series.values, self.setting)
            .map_err(|Fault { at, problem }| {
                Error::Input(format!("{}: `{}` {problem}", data.place(at), series.name))
            })
    }
}

/// Returns the data that a model receives: `data` placed on their calendar, transformed, validated,
/// and extended with factors and deterministic regressors. Notices of what was done and warnings
/// about suspect values are appended to `remarks`.
pub fn modelled(data: Dataset, recipe: &Recipe, remarks: &mut Vec<Remark>) -> Result<Dataset> {
    for series in &data.y {
        if series.values.iter().all(|value| value.is_nan()) {
            refuse!(
                "{}: `{}` has no values in the chosen rows. Check data.y, data.from and data.to",
                data.source,
                series.name
            );
        }
    }
    let Placed { data, on_calendar } =
        absent::place(data, &recipe.absent, &recipe.transforms, remarks)?;
    let mut data = transformed(data, recipe, on_calendar, remarks)?;
    if let Some(grid) = &mut data.grid {
        grid.period_date = recipe.period_date;
    }
    fill_idle_regressors(&mut data, remarks)?;
    require_ordinary_sizes(&data)?;
    data.offset = 0;
    data.expand_factors()?;
    recipe.made.add_to(&mut data)?;
    remarks.extend(recipe.made.remarks(&data));
    Ok(data)
}

/// Applies the transforms and the scale to every series of y, and drops the leading rows that
/// differencing leaves without a value.
///
/// If `on_calendar` is true, every row is a period, so a difference across a gap is missing.
/// Otherwise, as for trading days, the difference spans the gap and the rows in the gap are
/// dropped.
fn transformed(
    mut data: Dataset,
    recipe: &Recipe,
    on_calendar: bool,
    remarks: &mut Vec<Remark>,
) -> Result<Dataset> {
    let empty: Vec<bool> = (0..data.len()).map(|t| !data.is_observed(t)).collect();
    let mut first_kept = 0;
    let mut gaps = 0;
    let last_known = (0..data.len()).rfind(|&t| data.is_complete(t));
    let mut derivations = Vec::new();
    for column in 0..data.y.len() {
        let (series, derivation) = transformed_series(&data, column, recipe, on_calendar, remarks)?;
        derivations.push(derivation);
        if series.measure != Measure::Value {
            let runs = data.y[column]
                .values
                .split(|value| value.is_nan())
                .filter(|run| !run.is_empty());
            gaps = gaps.max(runs.count() - 1);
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
    // A multivariate forecast starts from the last row that is complete after the transforms.
    let origin = match data.y.len() {
        1 => last_known,
        _ => (0..data.len()).rfind(|&t| data.is_complete(t)),
    };
    if let Some(origin) = origin {
        let moment = data.moment(origin);
        for (series, derivation) in data.y.iter_mut().zip(derivations) {
            series.way_back = derivation.way_back(origin, moment);
        }
    }
    let drops_gaps = !on_calendar && data.y.iter().all(|series| series.measure != Measure::Value);
    if gaps > 0 && drops_gaps {
        remarks.push(Remark::Notice(format!(
            "differences run across {} of missing values, whose rows are left out",
            text::count(gaps, "gap")
        )));
    } else if gaps > 0 && on_calendar {
        remarks.push(Remark::Notice(format!(
            "the first period after a gap has no difference, and so no observation ({})",
            text::count(gaps, "gap")
        )));
    }
    let mut kept = data.select((first_kept..data.len()).filter(|&t| !(drops_gaps && empty[t])));
    kept.require_rows(kept.len(), 1, "any model")?;
    if drops_gaps && gaps > 0 {
        forget_closed_periods(&mut kept);
    }
    if recipe.zeros_missing {
        for series in &mut kept.y {
            blank_zeros(series, remarks);
        }
    }
    Ok(kept)
}

/// Infers the calendar again after empty rows have been dropped, and adopts it if those rows turn
/// out to be closed periods such as weekends or nights.
fn forget_closed_periods(data: &mut Dataset) {
    let Some(times) = &data.time else {
        return;
    };
    let was_always_open = data.grid.is_some_and(|grid| grid.opening.is_always());
    let grid = TimeGrid::of(times, data.clock());
    if was_always_open && grid.is_some_and(|grid| !grid.opening.is_always()) {
        data.calendar = Calendar::of(times);
        data.grid = grid;
    }
}

/// Returns the series `data.y[column]` after its transforms and scale, with the record of those
/// steps. Warnings about suspect values are appended to `remarks`.
fn transformed_series(
    data: &Dataset,
    column: usize,
    recipe: &Recipe,
    on_calendar: bool,
    remarks: &mut Vec<Remark>,
) -> Result<(Series, Derivation)> {
    let mut steps = recipe.transforms[column].clone();
    // Demeaning would hide exact zeros, so a final `demean` is postponed until the zeros have been
    // checked.
    let centres = steps.pop_if(|step| *step == Transform::Demean).is_some();
    let mut series = data.y[column].clone();
    let is_known = |&t: &usize| recipe.centred_before.is_none_or(|end| data.moment(t) < end);
    let known = (0..data.len()).take_while(is_known).count();
    let mut derivation = Derivation {
        stages: Vec::new(),
        scaled_after: steps.len(),
        scale: recipe.scales[column],
        setting: Setting {
            on_calendar,
            known,
            year: 0,
        },
    };
    let mut logged = false;
    for step in steps {
        if step == Transform::PercentChange {
            remarks.extend(suspect::negative_base(data, &series.name, &series.values));
        }
        derivation.apply(step, &mut series, data)?;
        match step {
            Transform::Log => logged = true,
            Transform::Diff if !logged => series.measure = Measure::Change,
            Transform::Diff
            | Transform::LogReturn
            | Transform::PercentChange
            | Transform::YearOnYear
            | Transform::AnnualizedChange => series.measure = Measure::Return,
            _ => {}
        }
    }
    if recipe.negatives_missing {
        remarks.extend(blank_negatives(&mut series));
    }
    for value in &mut series.values {
        *value *= derivation.scale;
    }
    let mut inspected = series.clone();
    if recipe.zeros_missing {
        blank_zeros(&mut inspected, &mut Vec::new());
    }
    remarks.extend(
        Inspected {
            data,
            column: &data.y[column].values,
            series: &inspected,
        }
        .warnings(),
    );
    if centres {
        if recipe.zeros_missing {
            blank_zeros(&mut series, remarks);
        }
        derivation.apply(Transform::Demean, &mut series, data)?;
    }
    Ok((series, derivation))
}

/// Replaces negative values with NaN. Returns a remark that says by how much this raises the total,
/// if there were any.
fn blank_negatives(series: &mut Series) -> Option<Remark> {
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
        "{} is below zero in {}, which data.negatives leaves without an observation. Whatever \
         those values corrected stays in the data, whose total is now higher by {}",
        series.describe(),
        text::count(count, "period"),
        text::significant(total, 4)
    );
    let remaining: f64 = stats::present(&series.values).iter().sum();
    Some(if total > NOTABLE_BIAS * remaining {
        Remark::Warning(text)
    } else {
        Remark::Notice(text)
    })
}

/// Replaces exact zeros with NaN, and appends a notice if there were any.
fn blank_zeros(series: &mut Series, remarks: &mut Vec<Remark>) {
    let mut count = 0;
    for value in series.values.iter_mut().filter(|value| **value == 0.0) {
        *value = f64::NAN;
        count += 1;
    }
    if count > 0 {
        remarks.push(Remark::Notice(format!(
            "{} is exactly zero in {}, which data.zeros leaves without an observation",
            series.describe(),
            text::count(count, "period")
        )));
    }
}

/// Fills each missing exogenous value with the previous value, or with the first value at the start
/// of the series. A value may be missing only in a period without an observation, where the
/// likelihood does not use it. Any other missing value is an error.
fn fill_idle_regressors(data: &mut Dataset, remarks: &mut Vec<Remark>) -> Result<()> {
    for series in data.given() {
        let never_present = series.values.iter().all(|value| value.is_nan());
        let needed =
            |&t: &usize| series.values[t].is_nan() && (never_present || data.is_observed(t));
        if let Some(period) = (0..data.len()).find(needed) {
            let remedy = if data.rows[period] == Dataset::ABSENT_ROW {
                "data.absent = \"zero\" gives only y a value, so add that row to the file"
            } else {
                "Give its true value, since a guess or a zero biases its coefficient; or leave y \
                 empty there, or cut the row off with data.from or data.to"
            };
            refuse!(
                "{}: the regressor or exposure `{}` is missing. {remedy}",
                data.place(period),
                series.name
            );
        }
    }
    for series in data.given_mut() {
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
                "`{}` is missing in {} without an observation, and keeps its last value there",
                series.name,
                text::count(filled, "period")
            )));
        }
    }
    Ok(())
}

/// Returns an error if the largest magnitude in a non-zero series of `y` or `x` lies outside the
/// range from `MIN_MAGNITUDE` to `MAX_MAGNITUDE`.
fn require_ordinary_sizes(data: &Dataset) -> Result<()> {
    for series in data.y.iter().chain(&data.x) {
        let size = stats::max(series.values.iter().map(|value| value.abs()));
        if size > LARGEST || (size > 0.0 && size < SMALLEST) {
            let period = series
                .values
                .iter()
                .position(|value| value.abs() == size)
                .unwrap_or(0);
            refuse!(
                "{}: `{}` reaches {} (after any transform), which is beyond the range of \
                 {SMALLEST:e} to {LARGEST:e}. Mend the value, or set data.scale",
                data.place(period),
                series.name,
                text::exact(size)
            );
        }
    }
    Ok(())
}
