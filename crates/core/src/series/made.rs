//! Regressors that are made from the calendar, and so are known in the future too.

use std::f64::consts::TAU;

use serde::{Deserialize, Serialize};

use super::grid::Unit;
use super::time::DAY;
use super::{CalendarFactor, Dataset, Factor, Series, TimeKind, Times};
use crate::error::{Result, refuse};
use crate::remark::Remark;
use crate::text::{self, folded};

/// The days of a common year and of a leap year.
const DAYS_OF_A_YEAR: std::ops::RangeInclusive<f64> = 365.0..=366.0;

/// The rule that gives a made regressor in any period. t is one at the first row.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Continuation {
    Wave {
        period: f64,
        order: usize,
        is_sine: bool,
        /// The time of the first row, if t also counts the periods that have no row.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        origin: Option<f64>,
    },
    Trend,
    /// A trend that also counts the periods that have no row. `origin` is the time of the first row.
    DatedTrend {
        origin: f64,
    },
    /// One after a step, and zero after a pulse.
    Constant(f64),
    /// One in the periods with this level.
    Level {
        factor: CalendarFactor,
        level: usize,
    },
}

impl Continuation {
    fn origin(self) -> Option<f64> {
        match self {
            Self::Wave { origin, .. } => origin,
            Self::DatedTrend { origin } => Some(origin),
            _ => None,
        }
    }

    fn needs_dates(self) -> bool {
        self.origin().is_some() || matches!(self, Self::Level { .. })
    }

    /// The value in the `row` with that number from one, whose `time` only [`Self::needs_dates`] uses.
    fn at(self, row: usize, time: f64, data: &Dataset) -> f64 {
        let clock = data.clock();
        let elapsed = (self.origin().zip(data.grid))
            .and_then(|(origin, grid)| grid.open_periods_from(origin, time, clock));
        let t = elapsed.map_or(row as f64, |periods| (periods + 1) as f64);
        match self {
            Self::Wave {
                period,
                order,
                is_sine,
                ..
            } => {
                let angle = TAU * (order as f64 * t / period).fract();
                if is_sine { angle.sin() } else { angle.cos() }
            }
            Self::Trend | Self::DatedTrend { .. } => t,
            Self::Constant(value) => value,
            Self::Level { factor, level } => f64::from(factor.level_of(clock.day(time)) == level),
        }
    }

    /// The regressor of this rule over all of `data`.
    fn regressor(self, name: String, data: &Dataset) -> Series {
        let values = (0..data.len()).map(|row| self.at(row + 1, data.moment(row), data));
        Series {
            continuation: Some(self),
            ..Series::new(name, values.collect())
        }
    }
}

/// The waves of one cycle.
#[derive(Clone, Copy)]
pub struct Harmonics {
    /// In periods of the data.
    pub period: f64,
    pub count: usize,
}

impl Harmonics {
    /// Whether this is the weekly cycle of daily data, which a holiday must not shift.
    fn is_weekly(self, data: &Dataset) -> bool {
        data.grid.is_some_and(|grid| {
            grid.unit == Unit::Day
                && grid.step == 1
                && self.period == grid.opening.days_per_week() as f64
        })
    }

    fn regressors(self, data: &Dataset, origin: Option<f64>) -> Vec<Series> {
        let mut regressors = Vec::new();
        for order in 1..=self.count {
            let wave = |is_sine: bool| Continuation::Wave {
                period: self.period,
                order,
                is_sine,
                origin,
            };
            regressors.push(wave(false).regressor(format!("cos{order}"), data));
            // The sine of the shortest wave is zero in every row.
            if 2.0 * (order as f64) < self.period {
                regressors.push(wave(true).regressor(format!("sin{order}"), data));
            }
        }
        regressors
    }

    /// A warning if waves that count rows do not keep in step with the days or the weeks.
    fn warning(self, data: &Dataset) -> Option<String> {
        let grid = data.grid?;
        let length = grid.length_up_to_a_day(data.clock().kind)?;
        let counts_all_days = self.period == 7.0 || DAYS_OF_A_YEAR.contains(&self.period);
        if length == DAY && counts_all_days && !grid.opening.is_always() {
            return Some(format!(
                "{} has rows for {} days of the week, so a data.harmonics period of {} rows is \
                 longer than as many days. Count only those days in it, or set data.absent = \"missing\"",
                data.source,
                grid.opening.days_per_week(),
                text::exact(self.period)
            ));
        }
        let is_within_a_week = self.period * length <= 7.0 * DAY;
        if is_within_a_week && self.period.fract() == 0.0 {
            data.season_slip(self.period as usize)
        } else {
            None
        }
    }
}

/// The regressors that are to be made. Times are as users write them.
#[derive(Clone, Default)]
pub struct Made {
    pub harmonics: Option<Harmonics>,
    pub trend: bool,
    pub steps: Vec<String>,
    pub pulses: Vec<String>,
    /// All of `data.factors`. Those that are not columns of the file are made from the dates.
    pub factors: Vec<String>,
    /// Whether the user has said that periods without a row are no periods.
    pub skips_absent: bool,
}

/// One from the time `written` on if it `lasts`, and otherwise only within it.
fn indicator(data: &Dataset, key: &str, written: &str, lasts: bool) -> Result<Vec<f64>> {
    let refused = |problem: String| format!("{}: data.{key}: {problem}", data.source);
    let rows = match data.rows_at(written, 0) {
        Ok(rows) => rows,
        Err(problem) => refuse!("{}", refused(problem)),
    };
    let rows = if lasts { rows.start..data.len() } else { rows };
    if rows.is_empty() || rows.len() == data.len() {
        let place = if lasts {
            "after the first period and up to the last"
        } else {
            "that of some of the rows"
        };
        let problem = format!(
            "the time `{written}` must be {place}, which run from {}. Mend it, or leave it out",
            data.span(0)
        );
        refuse!("{}", refused(problem));
    }
    Ok((0..data.len())
        .map(|row| f64::from(rows.contains(&row)))
        .collect())
}

fn add_calendar_factor(data: &mut Dataset, name: &str) -> Result<()> {
    let clock = data.clock();
    let Some(calendar) = CalendarFactor::parse(name).filter(|_| clock.kind != TimeKind::Number)
    else {
        refuse!(
            "{} has no column `{name}` (data.factors), and no dates to make it from. Set data.time",
            data.source
        );
    };
    let codes: Vec<f64> = (0..data.len())
        .map(|t| calendar.level_of(clock.day(data.moment(t))) as f64)
        .collect();
    let factor = Factor {
        name: folded(name),
        levels: (calendar.levels().iter().map(ToString::to_string)).collect(),
        calendar: Some(calendar),
    };
    data.add_factor(factor, &codes)
}

impl Made {
    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.harmonics.is_none() && !self.trend && !self.needs_times()
    }

    /// Whether any of them is defined by the times or the columns of a file.
    pub fn needs_times(&self) -> bool {
        !self.steps.is_empty() || !self.pulses.is_empty() || !self.factors.is_empty()
    }

    /// The time of the first row, if t must count periods that have no row. That is so for a series
    /// that is never closed, and for the `is_weekly` cycle of trading days.
    fn origin(&self, data: &Dataset, is_weekly: bool) -> Option<f64> {
        let grid = data.grid?;
        let times = &data.time.as_ref()?.values;
        let clock = data.clock();
        let periods = grid.open_periods_from(times[0], times[times.len() - 1], clock)? + 1;
        let follows_dates = if grid.opening.is_always() {
            !self.skips_absent && (is_weekly || grid.has_most_periods(times, clock))
        } else {
            is_weekly
        };
        (follows_dates && periods != times.len() as i64).then_some(times[0])
    }

    /// Adds them after the other regressors.
    pub fn add_to(&self, data: &mut Dataset) -> Result<()> {
        let mut made = Vec::new();
        if let Some(harmonics) = self.harmonics {
            made = harmonics.regressors(data, self.origin(data, harmonics.is_weekly(data)));
        }
        if self.trend {
            let rule = match self.origin(data, false) {
                Some(origin) => Continuation::DatedTrend { origin },
                None => Continuation::Trend,
            };
            made.push(rule.regressor("trend".into(), data));
        }
        let event = |name: String, later: f64, values: Vec<f64>| Series {
            continuation: Some(Continuation::Constant(later)),
            ..Series::new(name, values)
        };
        for (written, number) in self.steps.iter().zip(1..) {
            let values = indicator(data, "steps", written, true)?;
            made.push(event(format!("step{number}"), 1.0, values));
        }
        for (written, number) in self.pulses.iter().zip(1..) {
            let values = indicator(data, "pulses", written, false)?;
            made.push(event(format!("pulse{number}"), 0.0, values));
        }
        data.add_regressors(made)?;
        for name in &self.factors {
            if !(data.factors.iter()).any(|factor| folded(&factor.name) == folded(name)) {
                add_calendar_factor(data, name)?;
            }
        }
        Ok(())
    }

    /// Which periods the steps and pulses fell in, and whether the harmonics slip against the clock.
    pub(super) fn remarks(&self, data: &Dataset) -> Vec<Remark> {
        let mut remarks = Vec::new();
        for (key, times) in [("data.steps", &self.steps), ("data.pulses", &self.pulses)] {
            for written in times {
                remarks.extend(data.period_remark(key, written));
            }
        }
        if let Some(harmonics) = self.harmonics
            && self.origin(data, harmonics.is_weekly(data)).is_none()
        {
            remarks.extend(harmonics.warning(data).map(Remark::Warning));
        }
        remarks
    }
}

impl Dataset {
    /// Appends made regressors to `x`, unless a name is taken.
    pub(super) fn add_regressors(&mut self, made: Vec<Series>) -> Result<()> {
        for series in &made {
            if (self.y.iter().chain(&self.x)).any(|other| other.label() == series.label()) {
                refuse!(
                    "{}: [data] makes a regressor `{}`, and a column of that name is in use. Keep one of the two",
                    self.source,
                    text::printable(&series.name)
                );
            }
        }
        self.x.extend(made);
        Ok(())
    }

    /// The first made regressor whose future depends on the dates of the forecast.
    pub fn regressor_needing_dates(&self) -> Option<&Series> {
        (self.x.iter()).find(|x| x.continuation.is_some_and(Continuation::needs_dates))
    }

    /// The made regressors in the `horizon` periods after the data. Their `times` must be given if there
    /// is a [`Self::regressor_needing_dates`].
    pub fn made_ahead(&self, horizon: usize, times: Option<&Times>) -> Result<Vec<Series>> {
        let clock = self.clock();
        let time = |step: usize| {
            times.map_or(f64::NAN, |times| {
                clock.converted(times.values[step], times.kind)
            })
        };
        for factor in &self.factors {
            let (Some(calendar), Some(times)) = (factor.calendar, times) else {
                continue;
            };
            for step in 0..horizon {
                let level = calendar.levels()[calendar.level_of(clock.day(time(step)))];
                let place = || format!("forecast period {} ({})", step + 1, times.format(step));
                factor.require_level(level, place)?;
            }
        }
        let first_row = self.offset + self.len() + 1;
        let mut ahead = Vec::new();
        for x in &self.x {
            if let Some(rule) = x.continuation {
                let values = (0..horizon).map(|step| rule.at(first_row + step, time(step), self));
                ahead.push(x.with_values(values.collect()));
            }
        }
        Ok(ahead)
    }

    /// The columns whose future a forecast must be given: those of [`Self::given`] that are not made.
    pub fn supplied(&self) -> impl Iterator<Item = &Series> {
        self.given().filter(|series| series.continuation.is_none())
    }
}
