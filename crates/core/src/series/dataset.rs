//! The checked series that a model receives.

use std::sync::Arc;

use super::calendar::Calendar;
use super::levels::WayBack;
use super::time::Times;
use super::{Continuation, Factor, TimeGrid, ZoneOffset};
use crate::error::{Result, refuse};
use crate::stats;
use crate::text;

/// What the values of a series are, in terms of the column that they came from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Measure {
    Value,
    Change,
    Return,
}

/// One named column of numbers.
#[derive(Clone, Debug)]
pub struct Series {
    pub measure: Measure,
    pub name: String,
    /// NaN marks a missing value, in `y` only.
    pub values: Vec<f64>,
    /// To the column that it came from, if its transforms have an inverse.
    pub way_back: Option<WayBack>,
    /// How a regressor goes on after the data, if it was made from the calendar.
    pub continuation: Option<Continuation>,
}

impl Series {
    /// Values that no transform has touched.
    pub fn new(name: impl Into<String>, values: Vec<f64>) -> Self {
        Self {
            name: name.into(),
            measure: Measure::Value,
            way_back: None,
            continuation: None,
            values,
        }
    }

    /// The same series over other periods.
    pub fn with_values(&self, values: Vec<f64>) -> Self {
        Self {
            name: self.name.clone(),
            measure: self.measure,
            way_back: self.way_back.clone(),
            continuation: self.continuation,
            values,
        }
    }

    /// What a message calls one of the values.
    pub fn describe(&self) -> String {
        match self.measure {
            Measure::Value => format!("`{}`", self.name),
            Measure::Change => format!("the change in `{}`", self.name),
            Measure::Return => format!("the return of `{}`", self.name),
        }
    }

    /// The name as it appears inside parameter and state names.
    pub fn label(&self) -> String {
        text::folded(&self.name)
    }
}

/// Equally long columns, oldest row first.
#[derive(Clone, Debug, Default)]
pub struct Dataset {
    /// The file, for messages.
    pub source: String,
    pub y: Vec<Series>,
    pub x: Vec<Series>,
    /// Regressors of the variance.
    pub variance_x: Vec<Series>,
    pub exposure: Option<Series>,
    pub time: Option<Times>,
    /// The row of the file that each period came from.
    pub rows: Vec<u32>,
    pub calendar: Option<Calendar>,
    /// The periods on which the rows lie, whether or not each of them has a row.
    pub grid: Option<TimeGrid>,
    /// The categorical regressors, whose indicators are in `x`.
    pub factors: Vec<Factor>,
    /// For times in UTC, how the local clock stood against it.
    pub zone_offsets: Vec<ZoneOffset>,
    /// The name of this series in a long panel.
    pub member: Option<String>,
    /// The data that a model's starting laws follow, where those must not see the data themselves.
    pub basis: Option<Arc<Dataset>>,
    /// In a backtest, the data of which these are a part. Only their regressors may be read, since those
    /// are taken as known.
    pub whole: Option<Arc<Dataset>>,
    /// The rows of the modelled data that have been left out before these.
    pub offset: usize,
    /// The incomplete rows that follow the data of a VAR, each with a value or NaN for every series.
    pub edge: Vec<Vec<f64>>,
}

impl Dataset {
    /// Stands in `rows` for a period that the file leaves out.
    pub const ABSENT_ROW: u32 = 0;

    /// Whether any series of `y` has a value in a period.
    pub fn is_observed(&self, period: usize) -> bool {
        self.y.iter().any(|series| !series.values[period].is_nan())
    }
    /// Whether every series of `y` has one.
    pub fn is_complete(&self, period: usize) -> bool {
        self.y.iter().all(|series| !series.values[period].is_nan())
    }

    /// Whether anything was exposed in a period, as it always is without a column of exposures.
    pub fn is_exposed(&self, period: usize) -> bool {
        let exposure = self.exposure.as_ref();
        exposure.is_none_or(|exposure| exposure.values[period] != 0.0)
    }

    /// The data that a model's starting laws follow: these, unless they have another basis.
    pub fn basis(&self) -> &Self {
        self.basis.as_deref().unwrap_or(self)
    }

    /// The values of a `regressor` that give its coefficient's default prior a scale: those from the row
    /// `first` on. If it has not varied there, they are its two values on either side of its first move.
    /// Those show its units, and are known by the time that the coefficient is first used.
    pub fn values_for_scale<'a>(&'a self, regressor: &'a Series, first: usize) -> &'a [f64] {
        let values = &regressor.values[first..];
        if let Some(whole) = &self.whole
            && !stats::varies(values)
            && let Some(series) = whole.given().find(|series| series.name == regressor.name)
            && let Some(first_move) = series.values.windows(2).find(|pair| stats::varies(pair))
        {
            return first_move;
        }
        values
    }

    /// The standard deviation of those values from the first row on, or one if there is none.
    pub fn regressor_sd(&self, regressor: &Series) -> f64 {
        stats::scale_or_one(stats::variance(self.values_for_scale(regressor, 0)).sqrt())
    }

    /// A number by which a period is known before and after the transforms: its time, or else its row
    /// of the file.
    pub fn moment(&self, period: usize) -> f64 {
        match &self.time {
            Some(time) => time.values[period],
            None => f64::from(self.rows[period]),
        }
    }

    /// Series without dates or regressors.
    pub fn of(source: &str, y: Vec<Series>) -> Self {
        Self {
            source: source.into(),
            rows: (1..=y[0].values.len() as u32).collect(),
            y,
            ..Self::default()
        }
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// Whether the data have no periods.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The file, row and date of a period.
    pub fn place(&self, period: usize) -> String {
        let date = self
            .time
            .as_ref()
            .map_or(String::new(), |time| format!(" ({})", time.format(period)));
        match self.rows[period] {
            Self::ABSENT_ROW => format!("{}, an absent row{date}", self.source),
            row => format!("{}, row {row}{date}", self.source),
        }
    }

    /// The periods at `indices`, in that order.
    pub fn select(&self, indices: impl Iterator<Item = usize>) -> Self {
        let indices: Vec<usize> = indices.collect();
        let pick = |values: &[f64]| indices.iter().map(|&i| values[i]).collect();
        let series = |series: &Series| series.with_values(pick(&series.values));
        Self {
            source: self.source.clone(),
            y: self.y.iter().map(series).collect(),
            x: self.x.iter().map(series).collect(),
            variance_x: self.variance_x.iter().map(series).collect(),
            exposure: self.exposure.as_ref().map(series),
            time: self.time.as_ref().map(|time| time.select(&indices)),
            rows: indices.iter().map(|&i| self.rows[i]).collect(),
            calendar: self.calendar,
            grid: self.grid,
            factors: self.factors.clone(),
            zone_offsets: self.zone_offsets.clone(),
            member: self.member.clone(),
            basis: self.basis.clone(),
            whole: self.whole.clone(),
            offset: self.offset + indices.first().unwrap_or(&0),
            edge: Vec::new(),
        }
    }

    /// The regressors, those of the variance, and then any exposure.
    pub fn given(&self) -> impl Iterator<Item = &Series> {
        self.x.iter().chain(&self.variance_x).chain(&self.exposure)
    }

    /// The same for writing.
    pub fn given_mut(&mut self) -> impl Iterator<Item = &mut Series> {
        self.x
            .iter_mut()
            .chain(&mut self.variance_x)
            .chain(&mut self.exposure)
    }

    /// Gives their roles to columns that all stand in `x`, in the order of [`Self::given`].
    pub fn assign_roles(&mut self, of_variance: usize, has_exposure: bool) {
        if has_exposure {
            self.exposure = self.x.pop();
        }
        self.variance_x = self.x.split_off(self.x.len() - of_variance);
    }

    /// Every column, after the name of its role.
    pub fn by_role(&self) -> Vec<(&'static str, &Series)> {
        let mut columns = Vec::new();
        for (role, all) in [
            ("y", &self.y[..]),
            ("x", &self.x),
            ("variance_x", &self.variance_x),
            ("exposure", self.exposure.as_slice()),
        ] {
            columns.extend(all.iter().map(|series| (role, series)));
        }
        columns
    }

    /// Refuses the data if they `have` fewer usable rows than some `purpose` needs.
    pub fn require_rows(&self, have: usize, need: usize, purpose: &str) -> Result<()> {
        if have < need {
            refuse!(
                "{}: too few rows: {} usable, and {purpose} needs at least {need}. Use a longer \
                 series, widen data.from and data.to, or choose fewer lags or a simpler model",
                self.source,
                have
            );
        }
        Ok(())
    }

    /// Refuses a series of `y` whose values are all the same.
    pub fn require_variation(&self) -> Result<()> {
        for series in &self.y {
            let low = stats::min(series.values.iter().copied());
            if low.is_finite() && !stats::varies(&series.values) {
                self.require_rows(stats::present(&series.values).len(), 2, "any model")?;
                refuse!(
                    "{} to row {}: `{}` is constant at {} (after any transform), so there is \
                     nothing to model. Check data.y and data.transform",
                    self.place(0),
                    self.rows[self.len() - 1],
                    series.name,
                    text::exact(low)
                );
            }
        }
        Ok(())
    }
}
