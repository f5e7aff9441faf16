//! `Dataset` and `Series`: the validated data that a model receives.
//!
//! A period is one row of a `Dataset`, indexed from zero. The exogenous series are the regressors
//! of the mean, the regressors of the variance, and the exposure.

use std::sync::Arc;

use super::calendar::Calendar;
use super::levels::WayBack;
use super::time::Times;
use super::{Continuation, Factor, TimeGrid, ZoneOffset};
use crate::error::{Result, refuse};
use crate::stats;
use crate::text;

/// What the values of a series measure, relative to the file column that they came from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Measure {
    /// The column's values, which may be transformed but are not differenced.
    Value,
    /// The differences of the column's values.
    Change,
    /// The relative changes of the column's values: log differences or percentage changes.
    Return,
}

/// One named column of numbers.
#[derive(Clone, Debug)]
pub struct Series {
    pub measure: Measure,
    pub name: String,
    /// One value for each period. NaN marks a missing value, which only a series of y may have.
    pub values: Vec<f64>,
    /// The map from these values back to the scale of the file's column, if the transforms are
    /// invertible.
    pub way_back: Option<WayBack>,
    /// The rule that gives the future values of a deterministic regressor, such as a trend or a
    /// seasonal dummy. It is `None` for a column of the file.
    pub continuation: Option<Continuation>,
}

impl Series {
    /// Returns a series of untransformed values.
    pub fn new(name: impl Into<String>, values: Vec<f64>) -> Self {
        Self {
            name: name.into(),
            measure: Measure::Value,
            way_back: None,
            continuation: None,
            values,
        }
    }

    /// Returns a series with the same name and metadata, and with other values.
    pub fn with_values(&self, values: Vec<f64>) -> Self {
        Self {
            name: self.name.clone(),
            measure: self.measure,
            way_back: self.way_back.clone(),
            continuation: self.continuation,
            values,
        }
    }

    /// Returns the phrase by which messages refer to a value of this series, such as "the return of
    /// `close`".
    pub fn describe(&self) -> String {
        match self.measure {
            Measure::Value => format!("`{}`", self.name),
            Measure::Change => format!("the change in `{}`", self.name),
            Measure::Return => format!("the return of `{}`", self.name),
        }
    }

    /// Returns the normalised name, as it appears inside the names of parameters and states.
    pub fn label(&self) -> String {
        text::folded(&self.name)
    }
}

/// The data of one model: columns of equal length, with the oldest period first.
#[derive(Clone, Debug, Default)]
pub struct Dataset {
    /// The name of the data file, for messages.
    pub source: String,
    /// The dependent variables. A univariate model has one.
    pub y: Vec<Series>,
    /// The regressors of the mean.
    pub x: Vec<Series>,
    /// The regressors of the variance.
    pub variance_x: Vec<Series>,
    /// The exposure of each period, such as the population at risk in a model of counts.
    pub exposure: Option<Series>,
    /// The time of each period, if the data have a time column.
    pub time: Option<Times>,
    /// For each period, the number of the file's row that it came from, or `ABSENT_ROW`.
    pub rows: Vec<u32>,
    /// The calendar that the times follow without exception, if there is one.
    pub calendar: Option<Calendar>,
    /// The regular grid of periods on which the times lie. Not every period of the grid need have a
    /// row.
    pub grid: Option<TimeGrid>,
    /// The categorical regressors, whose dummy variables are in `x`.
    pub factors: Vec<Factor>,
    /// For times that are stored in UTC, the history of the local clock's offset from UTC.
    pub zone_offsets: Vec<ZoneOffset>,
    /// The name of this series, if it is one member of a long panel (a file that stacks many
    /// series).
    pub member: Option<String>,
    /// The data from which a model sets its initial distributions and other data-dependent
    /// defaults, if they must not depend on these data. A backtest uses the periods before its
    /// first forecast.
    pub basis: Option<Arc<Dataset>>,
    /// In a backtest, the full sample of which these data are a part. Only its exogenous series may
    /// be read, since they are treated as known in advance.
    pub whole: Option<Arc<Dataset>>,
    /// The number of rows of the preprocessed data that precede the first row of this subsample.
    pub offset: usize,
    /// The ragged edge of a vector autoregression: the incomplete rows after the last complete one.
    /// Each row holds a value or NaN for every series of y.
    pub edge: Vec<Vec<f64>>,
}

impl Dataset {
    /// The entry of `file_rows` for a period that was inserted because the file has no row for it.
    pub const ABSENT_ROW: u32 = 0;

    /// Returns whether at least one series of y has a value in `period`.
    pub fn is_observed(&self, period: usize) -> bool {
        self.y.iter().any(|series| !series.values[period].is_nan())
    }
    /// Returns whether every series of y has a value in `period`.
    pub fn is_complete(&self, period: usize) -> bool {
        self.y.iter().all(|series| !series.values[period].is_nan())
    }

    /// Returns whether the exposure in `period` is non-zero. It is always true for data without an
    /// exposure.
    pub fn is_exposed(&self, period: usize) -> bool {
        let exposure = self.exposure.as_ref();
        exposure.is_none_or(|exposure| exposure.values[period] != 0.0)
    }

    /// Returns the data from which a model sets its initial distributions: the separate training
    /// sample if there is one, and otherwise these data.
    pub fn basis(&self) -> &Self {
        self.basis.as_deref().unwrap_or(self)
    }

    /// Returns the values of `regressor` that set the scale of its coefficient's default prior.
    /// They are normally its values from the row `first_row` on.
    ///
    /// In a backtest the regressor may still be constant over those rows. The result is then the
    /// two values on either side of its first change in the full sample. They show its units, and
    /// are known by the time that the coefficient is first used.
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

    /// Returns the standard deviation of `values_for_prior_scale` from the first row on, or one if
    /// it is zero or undefined.
    pub fn regressor_sd(&self, regressor: &Series) -> f64 {
        stats::scale_or_one(stats::variance(self.values_for_scale(regressor, 0)).sqrt())
    }

    /// Returns a number that identifies `period` both before and after rows are dropped by
    /// transforms: its time, or its row number in the file if there are no times.
    pub fn moment(&self, period: usize) -> f64 {
        match &self.time {
            Some(time) => time.values[period],
            None => f64::from(self.rows[period]),
        }
    }

    /// Returns a data set of the series `y`, without times or regressors.
    pub fn of(source: &str, y: Vec<Series>) -> Self {
        Self {
            source: source.into(),
            rows: (1..=y[0].values.len() as u32).collect(),
            y,
            ..Self::default()
        }
    }

    /// Returns the number of periods.
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// Returns whether the data have no periods.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Formats the file name, row number and date of `period`, for a message.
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

    /// Returns the periods at `indices`, in that order. The ragged edge is dropped.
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

    /// Returns the exogenous series: the regressors of the mean, then those of the variance, then
    /// any exposure.
    pub fn given(&self) -> impl Iterator<Item = &Series> {
        self.x.iter().chain(&self.variance_x).chain(&self.exposure)
    }

    /// Returns mutable references to the regressors of the mean, then those of the variance, then
    /// any exposure.
    pub fn given_mut(&mut self) -> impl Iterator<Item = &mut Series> {
        self.x
            .iter_mut()
            .chain(&mut self.variance_x)
            .chain(&mut self.exposure)
    }

    /// Moves the variance regressors and the exposure out of `x`, which on entry holds all the
    /// exogenous series in the order of `exogenous`.
    pub fn assign_roles(&mut self, of_variance: usize, has_exposure: bool) {
        if has_exposure {
            self.exposure = self.x.pop();
        }
        self.variance_x = self.x.split_off(self.x.len() - of_variance);
    }

    /// Returns every column with the name of its role, which is "y", "x", "variance_x" or
    /// "exposure".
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

    /// Returns an error if fewer rows are `available` than are `required`. `purpose` names what
    /// needs them, for the message.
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

    /// Returns an error if any series of y is constant.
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
