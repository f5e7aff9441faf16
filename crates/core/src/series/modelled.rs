//! From the columns as read to the series that a model sees: the calendar, transforms and gaps.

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

/// Squares of larger or smaller values, and their products, leave the range of numbers.
const LARGEST: f64 = 1e60;
const SMALLEST: f64 = 1e-60;

/// Leaving out negative values earns a warning if they come to this share of the rest, which is
/// about the standard error of a rate from 400 events.
const NOTABLE_BIAS: f64 = 0.05;

/// How columns become the series to model.
#[derive(Default)]
pub struct Recipe {
    /// The transforms of each series of `y`, in order.
    pub transforms: Vec<Vec<Transform>>,
    /// What multiplies each series after its transforms.
    pub scales: Vec<f64>,
    /// Whether a value that is exactly zero after the transforms is a period without an
    /// observation.
    pub zeros_missing: bool,
    /// The same for a value below zero.
    pub negatives_missing: bool,
    pub absent: AbsentRows,
    /// Which end of its period a row's time is, if that is known.
    pub period_date: Option<PeriodDate>,
    /// The [`Dataset::moment`] before which `demean` takes its mean, if not over all the data.
    pub centred_before: Option<f64>,
    pub made: Made,
}

/// One transform that has been applied, with what it took in.
struct Stage {
    step: Transform,
    input: Vec<f64>,
}

/// How a series came from its column.
struct Derivation {
    stages: Vec<Stage>,
    /// How many of the stages came before the scale.
    scaled_after: usize,
    scale: f64,
    setting: Setting,
}

impl Derivation {
    /// For forecasts from the row `origin`, which is known as `moment`.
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

    /// Applies one more transform to a series of `data`.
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

/// Lays `data` on their calendar, transforms them and checks them. `remarks` hears what was done
/// and what looks suspect.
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

/// Applies the transforms and the scale, and drops the rows that differencing leaves without a
/// value.
///
/// On a calendar every row is a period, so a difference across a gap is missing. Otherwise, as for
/// trading days, it runs across the gap and the rows between are dropped.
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
    // Several series are forecast from their last complete row.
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

/// Finds the calendar again after the empty rows were dropped, if those were the weekends or the nights.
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

fn transformed_series(
    data: &Dataset,
    column: usize,
    recipe: &Recipe,
    on_calendar: bool,
    remarks: &mut Vec<Remark>,
) -> Result<(Series, Derivation)> {
    let mut steps = recipe.transforms[column].clone();
    // Centring would hide the zeros, so it waits until they have been looked at.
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

/// Leaves the values below zero without an observation, and says how that moves the total.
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

/// A regressor may be missing only in a period without an observation, where the likelihood does
/// not use it. It takes the last value before, or at the start the first one after.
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
