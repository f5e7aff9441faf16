//! Deterministic regressors: Fourier terms, a linear trend, step and pulse dummies, and calendar
//! dummies. They depend only on time, so their future values are known.
//!
//! The time index t is one at the first row. It normally counts rows. A rule that has an `origin`
//! counts the open periods of the time grid instead, so that an absent row does not shift it. The
//! time grid is the regular sequence of periods on which the rows lie. Its open periods are those
//! in which the series normally has rows, such as Monday to Friday for a stock price.

use std::f64::consts::TAU;

use serde::{Deserialize, Serialize};

use super::time::MICROS_PER_DAY;
use super::time_grid::TimeGridUnit;
use super::{CalendarFactor, Dataset, Factor, Series, TimeKind, Times};
use crate::error::{Result, refuse};
use crate::remark::Remark;
use crate::text::{self, normalise_name};

/// The range from the number of days in a common year to the number in a leap year.
const DAYS_PER_YEAR: std::ops::RangeInclusive<f64> = 365.0..=366.0;

/// The rule that gives the value of a deterministic regressor in any period, past or future.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DeterministicRule {
    /// A Fourier term: sin(2π · order · t / period) if `is_sine`, and otherwise the cosine.
    #[serde(rename = "wave")]
    Harmonic {
        period: f64,
        order: usize,
        is_sine: bool,
        /// The time of the first row, if t also counts the periods that have no row.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        origin: Option<f64>,
    },
    /// The linear trend t, where t counts rows.
    Trend,
    /// The linear trend t, where t also counts the periods that have no row. `origin` is the time
    /// of the first row.
    DatedTrend { origin: f64 },
    /// The constant future value of an intervention dummy: one for a step, and zero for a pulse.
    Constant(f64),
    /// A calendar dummy, which is one in the periods in which `factor` has the level with index
    /// `level`.
    Level {
        factor: CalendarFactor,
        level: usize,
    },
}

impl DeterministicRule {
    /// Returns the time of the first row, if the rule counts periods by their dates.
    fn origin(self) -> Option<f64> {
        match self {
            Self::Harmonic { origin, .. } => origin,
            Self::DatedTrend { origin } => Some(origin),
            _ => None,
        }
    }

    /// Returns whether the value of the regressor depends on the date of a period, and not only on
    /// its row number.
    fn needs_dates(self) -> bool {
        self.origin().is_some() || matches!(self, Self::Level { .. })
    }

    /// Returns the regressor's value in the row numbered `row`, counting from one. `time` is that
    /// row's time, which is used only if `needs_dates` is true.
    fn value_at(self, row: usize, time: f64, data: &Dataset) -> f64 {
        let clock = data.clock();
        let elapsed = (self.origin().zip(data.time_grid))
            .and_then(|(origin, grid)| grid.count_open_periods(origin, time, clock));
        let t = elapsed.map_or(row as f64, |periods| (periods + 1) as f64);
        match self {
            Self::Harmonic {
                period,
                order,
                is_sine,
                ..
            } => {
                // Whole cycles are dropped, which keeps the angle between 0 and 2π.
                let angle = TAU * (order as f64 * t / period).fract();
                if is_sine { angle.sin() } else { angle.cos() }
            }
            Self::Trend | Self::DatedTrend { .. } => t,
            Self::Constant(value) => value,
            Self::Level { factor, level } => f64::from(factor.level_of(clock.day(time)) == level),
        }
    }

    /// Returns the regressor that this rule gives over all the periods of `data`.
    fn regressor(self, name: String, data: &Dataset) -> Series {
        let values = (0..data.len()).map(|row| self.value_at(row + 1, data.period_key(row), data));
        Series {
            deterministic_rule: Some(self),
            ..Series::new(name, values.collect())
        }
    }
}

/// The Fourier terms (harmonics) of one seasonal cycle.
#[derive(Clone, Copy)]
pub struct Harmonics {
    /// The length of the cycle in periods of the data, which need not be an integer.
    pub period: f64,
    /// The number of harmonics. Each contributes a cosine and a sine.
    pub count: usize,
}

impl Harmonics {
    /// Returns whether this is the weekly cycle of daily data, whose phase a holiday must not
    /// shift.
    fn is_weekly(self, data: &Dataset) -> bool {
        data.time_grid.is_some_and(|grid| {
            grid.unit == TimeGridUnit::Day
                && grid.step == 1
                && self.period == grid.opening.days_per_week() as f64
        })
    }

    /// Returns the regressors `cos1`, `sin1`, `cos2` and so on. `origin` is the time of the first
    /// row, if t is to count absent periods too.
    fn regressors(self, data: &Dataset, origin: Option<f64>) -> Vec<Series> {
        let mut regressors = Vec::new();
        for order in 1..=self.count {
            let fourier_term = |is_sine: bool| DeterministicRule::Harmonic {
                period: self.period,
                order,
                is_sine,
                origin,
            };
            regressors.push(fourier_term(false).regressor(format!("cos{order}"), data));
            // At the Nyquist frequency (a cycle of two rows) the sine is zero in every row, so it
            // is left out.
            if 2.0 * (order as f64) < self.period {
                regressors.push(fourier_term(true).regressor(format!("sin{order}"), data));
            }
        }
        regressors
    }

    /// Returns a warning if Fourier terms that count rows drift out of phase with the days or the
    /// weeks.
    fn misalignment_warning(self, data: &Dataset) -> Option<String> {
        let grid = data.time_grid?;
        let length = grid.daily_or_finer_length(data.clock().kind)?;
        let counts_all_days = self.period == 7.0 || DAYS_PER_YEAR.contains(&self.period);
        if length == MICROS_PER_DAY && counts_all_days && !grid.opening.is_always_open() {
            return Some(format!(
                "{} has rows for only {} days of the week, so a data.harmonics period of {} rows \
                 spans more than that number of calendar days. Give the period as a number of \
                 rows (5 for a five-day week), or set data.absent = \"missing\"",
                data.source,
                grid.opening.days_per_week(),
                text::format_exact(self.period)
            ));
        }
        // Only a cycle of a whole number of rows, and of at most a week, is checked against the
        // clock.
        let is_within_a_week = self.period * length <= 7.0 * MICROS_PER_DAY;
        if is_within_a_week && self.period.fract() == 0.0 {
            data.season_misalignment_warning(self.period as usize)
        } else {
            None
        }
    }
}

/// The deterministic regressors that the `[data]` table asks for.
#[derive(Clone, Default)]
pub struct DeterministicTerms {
    /// The Fourier terms, if any.
    pub harmonics: Option<Harmonics>,
    /// Whether to add a linear trend.
    pub trend: bool,
    /// The times at which step dummies change from zero to one, as the user wrote them.
    pub steps: Vec<String>,
    /// The times during which pulse dummies are one, as the user wrote them.
    pub pulses: Vec<String>,
    /// All the names in `data.factors`. A name that is not a column of the file is derived from the
    /// dates.
    pub factors: Vec<String>,
    /// Whether the user has set `data.absent = "skip"`, so that periods without a row do not count.
    pub skips_absent: bool,
}

/// Returns a dummy variable for the time `time_text`. A step (`is_step`) is one from that time on,
/// and a pulse is one only within that time. `key` is the key of `[data]` that errors name.
fn intervention_dummy(
    data: &Dataset,
    key: &str,
    time_text: &str,
    is_step: bool,
) -> Result<Vec<f64>> {
    let with_context = |message: String| format!("{}: data.{key}: {message}", data.source);
    let rows = match data.rows_at(time_text, 0) {
        Ok(rows) => rows,
        Err(message) => refuse!("{}", with_context(message)),
    };
    let rows = if is_step {
        rows.start..data.len()
    } else {
        rows
    };
    if rows.is_empty() || rows.len() == data.len() {
        let requirement = if is_step {
            "after the first period and no later than the last"
        } else {
            "the time of at least one row, but not of every row"
        };
        let message = format!(
            "the time `{time_text}` must be {requirement}. The data run from {}. Correct the \
             time, or remove it",
            data.format_time_range(0)
        );
        refuse!("{}", with_context(message));
    }
    Ok((0..data.len())
        .map(|row| f64::from(rows.contains(&row)))
        .collect())
}

/// Adds the dummy variables of the calendar factor called `name`, such as "weekday", to `data`.
fn add_calendar_factor(data: &mut Dataset, name: &str) -> Result<()> {
    let clock = data.clock();
    let Some(calendar) = CalendarFactor::parse(name).filter(|_| clock.kind != TimeKind::Number)
    else {
        refuse!(
            "{} has no column `{name}` (data.factors), and no dates from which to derive that \
             factor. Set data.time",
            data.source
        );
    };
    let codes: Vec<f64> = (0..data.len())
        .map(|t| calendar.level_of(clock.day(data.period_key(t))) as f64)
        .collect();
    let factor = Factor {
        name: normalise_name(name),
        levels: (calendar.levels().iter().map(ToString::to_string)).collect(),
        calendar: Some(calendar),
    };
    data.add_factor(factor, &codes)
}

impl DeterministicTerms {
    /// Returns whether no deterministic regressor is requested.
    pub fn is_empty(&self) -> bool {
        self.harmonics.is_none() && !self.trend && !self.needs_times()
    }

    /// Returns whether any of the regressors is defined by the times or the columns of a data file.
    pub fn needs_times(&self) -> bool {
        !self.steps.is_empty() || !self.pulses.is_empty() || !self.factors.is_empty()
    }

    /// Returns the time of the first row if the index t must also count absent periods, and `None`
    /// if it can count rows.
    ///
    /// Absent periods count for a weekly cycle (`is_weekly`), and for a series that is never closed
    /// and has rows for most of its periods. For a series that is never closed, `data.absent =
    /// "skip"` turns this off.
    fn index_origin(&self, data: &Dataset, is_weekly: bool) -> Option<f64> {
        let grid = data.time_grid?;
        let times = &data.time.as_ref()?.values;
        let clock = data.clock();
        let periods = grid.count_open_periods(times[0], times[times.len() - 1], clock)? + 1;
        let follows_dates = if grid.opening.is_always_open() {
            !self.skips_absent && (is_weekly || grid.covers_majority_of_periods(times, clock))
        } else {
            is_weekly
        };
        // If no period is absent, counting rows gives the same index.
        (follows_dates && periods != times.len() as i64).then_some(times[0])
    }

    /// Appends the deterministic regressors to `data.x`.
    pub fn add_to(&self, data: &mut Dataset) -> Result<()> {
        let mut regressors = Vec::new();
        if let Some(harmonics) = self.harmonics {
            regressors =
                harmonics.regressors(data, self.index_origin(data, harmonics.is_weekly(data)));
        }
        if self.trend {
            let rule = match self.index_origin(data, false) {
                Some(origin) => DeterministicRule::DatedTrend { origin },
                None => DeterministicRule::Trend,
            };
            regressors.push(rule.regressor("trend".into(), data));
        }
        let intervention = |name: String, future_value: f64, values: Vec<f64>| Series {
            deterministic_rule: Some(DeterministicRule::Constant(future_value)),
            ..Series::new(name, values)
        };
        for (time_text, number) in self.steps.iter().zip(1..) {
            let values = intervention_dummy(data, "steps", time_text, true)?;
            regressors.push(intervention(format!("step{number}"), 1.0, values));
        }
        for (time_text, number) in self.pulses.iter().zip(1..) {
            let values = intervention_dummy(data, "pulses", time_text, false)?;
            regressors.push(intervention(format!("pulse{number}"), 0.0, values));
        }
        data.add_regressors(regressors)?;
        // A factor that is a column of the file is already in `data.factors`. The others come from
        // the dates.
        for name in &self.factors {
            if !(data.factors.iter())
                .any(|factor| normalise_name(&factor.name) == normalise_name(name))
            {
                add_calendar_factor(data, name)?;
            }
        }
        Ok(())
    }

    /// Returns remarks that say which period each step and pulse was matched to, and a warning if
    /// the Fourier terms drift out of phase with the clock.
    pub(super) fn remarks(&self, data: &Dataset) -> Vec<Remark> {
        let mut remarks = Vec::new();
        for (key, times) in [("data.steps", &self.steps), ("data.pulses", &self.pulses)] {
            for time_text in times {
                remarks.extend(data.period_remark(key, time_text));
            }
        }
        if let Some(harmonics) = self.harmonics
            && self.index_origin(data, harmonics.is_weekly(data)).is_none()
        {
            remarks.extend(harmonics.misalignment_warning(data).map(Remark::Warning));
        }
        remarks
    }
}

impl Dataset {
    /// Appends `regressors` to `x`. Returns an error if one has the name of an existing column.
    pub(super) fn add_regressors(&mut self, regressors: Vec<Series>) -> Result<()> {
        for series in &regressors {
            if (self.y.iter().chain(&self.x)).any(|other| other.label() == series.label()) {
                refuse!(
                    "{}: the settings under [data] create a regressor called `{}`, but the model \
                     already uses a column of that name. Keep only one of the two",
                    self.source,
                    text::printable(&series.name)
                );
            }
        }
        self.x.extend(regressors);
        Ok(())
    }

    /// Returns the first deterministic regressor whose future values depend on the dates of the
    /// forecast.
    pub fn regressor_needing_dates(&self) -> Option<&Series> {
        (self.x.iter()).find(|x| {
            x.deterministic_rule
                .is_some_and(DeterministicRule::needs_dates)
        })
    }

    /// Returns the deterministic regressors for the `horizon` periods after the data. The `times`
    /// of those periods must be given if `regressor_needing_dates` returns a regressor.
    pub fn future_deterministic_regressors(
        &self,
        horizon: usize,
        times: Option<&Times>,
    ) -> Result<Vec<Series>> {
        let clock = self.clock();
        let time = |step: usize| {
            times.map_or(f64::NAN, |times| {
                clock.convert_from(times.values[step], times.kind)
            })
        };
        // A level that the data never had, such as a Saturday, has no coefficient, so a forecast
        // period with that level is an error.
        for factor in &self.factors {
            let (Some(calendar), Some(times)) = (factor.calendar, times) else {
                continue;
            };
            for step in 0..horizon {
                let level = calendar.levels()[calendar.level_of(clock.day(time(step)))];
                let location = || format!("forecast period {} ({})", step + 1, times.format(step));
                factor.require_level(level, location)?;
            }
        }
        // Row numbers count from one at the start of the whole sample, of which these data may be a
        // later part.
        let first_row = self.row_offset + self.len() + 1;
        let mut future_regressors = Vec::new();
        for x in &self.x {
            if let Some(rule) = x.deterministic_rule {
                let values =
                    (0..horizon).map(|step| rule.value_at(first_row + step, time(step), self));
                future_regressors.push(x.with_values(values.collect()));
            }
        }
        Ok(future_regressors)
    }

    /// Returns the exogenous series that are not deterministic, whose future values the user must
    /// supply for a forecast.
    pub fn supplied_exogenous(&self) -> impl Iterator<Item = &Series> {
        self.exogenous()
            .filter(|series| series.deterministic_rule.is_none())
    }
}
