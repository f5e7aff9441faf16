//! Treatment of absent rows: periods of the calendar for which the data file has no row.
//!
//! An absent row is read as a missing value, as a zero, or as no period at all (the key
//! `data.absent`). The choice matters because models count periods, so skipping a row shifts every
//! later lag and season.
//!
//! The time grid is the regular sequence of periods, such as months or days, on which the rows lie.
//! A panel is a data set of many series that are fitted one by one.

use super::absent_periods::{self, AbsentPeriods};
use super::row_insertion::insert_absent_rows;
use super::{Calendar, Dataset, TimeGrid, TimeInterval, Times, Transform};
use crate::error::{Result, refuse};
use crate::remark::Remark;

/// Daily or finer data that have rows for at least this fraction of all periods are taken to be
/// missing the rest. Trading days cover at most five sevenths of all days, and six-day weeks six
/// sevenths.
const NEARLY_COMPLETE_COVERAGE: f64 = 0.95;
/// A series of a panel needs this many rows for its calendar to be inferred from its own times. A
/// shorter one uses the times of the whole panel, since a few sales can all fall on Mondays, or a
/// month apart, by chance.
const MIN_ROWS_FOR_CALENDAR: usize = 24;
/// The number of periods needed to tell whether a series has values at weekends, which is four
/// weeks of days.
const MIN_PERIODS_TO_DETECT_WEEKENDS: usize = 28;

/// How a period that has no row in the file is treated.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AbsentRowPolicy {
    /// The period is inserted with a missing observation.
    Missing,
    /// The period is inserted with y equal to zero. If y is a running total, its change is zero
    /// instead.
    Zero,
    /// The period is not inserted, so the rows on either side count as consecutive periods.
    Skip,
}

impl AbsentRowPolicy {
    const ALL: [Self; 3] = [Self::Missing, Self::Zero, Self::Skip];
    /// The values of the key `data.absent`, in the order of the variants.
    pub const NAMES: [&str; 3] = ["missing", "zero", "skip"];

    /// Returns the policy with this name, if there is one.
    pub fn parse(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|policy| policy.name() == name)
    }

    fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

/// The settings for absent rows, and what a panel contributes to inferring the calendar.
#[derive(Clone, Default)]
pub struct AbsentRowOptions {
    /// The policy that the user chose, or `None` to infer it from the data.
    pub policy: Option<AbsentRowPolicy>,
    /// The interval over which absent rows are filled with zeros under the `Zero` policy. It may
    /// extend beyond the first and last rows of the series.
    pub zero_fill_interval: Option<TimeInterval>,
    /// The distinct times of all series in a long panel (a file that stacks many series), oldest
    /// first.
    pub panel_times: Option<Times>,
}

/// A data set whose calendar has been inferred and whose absent rows have been treated.
pub struct CalendarDataset {
    pub data: Dataset,
    /// Whether a row with a missing value counts as a period, so that no difference may be taken
    /// across it. It is false for trading days, whose empty rows are days on which the market was
    /// closed.
    pub on_calendar: bool,
}

/// Infers the time grid of `data`. A short series of a panel uses the times of the whole panel.
fn infer_time_grid(data: &Dataset, options: &AbsentRowOptions) -> Option<TimeGrid> {
    let mut times = data.time.as_ref()?;
    if let Some(panel_times) = &options.panel_times
        && panel_times.kind == times.kind
        && data.len() < MIN_ROWS_FOR_CALENDAR
    {
        times = panel_times;
    }
    TimeGrid::infer(times, data.clock())
}

/// Returns whether `grid` is daily or finer, and `times` covers nearly all of its periods. `data`
/// supplies the local clock.
fn is_nearly_complete(data: &Dataset, times: &Times, grid: TimeGrid) -> bool {
    grid.daily_or_finer_length(times.kind).is_some()
        && grid.coverage(&times.values, data.clock()) >= NEARLY_COMPLETE_COVERAGE
}

/// Returns the policy to use if the user has chosen none: `Missing` for weekly or longer periods
/// and for nearly complete daily or finer data, and `Skip` otherwise.
fn default_policy(data: &Dataset, times: &Times, grid: TimeGrid) -> AbsentRowPolicy {
    if grid.is_weekly_or_longer() || is_nearly_complete(data, times, grid) {
        AbsentRowPolicy::Missing
    } else {
        AbsentRowPolicy::Skip
    }
}

/// Returns whether the data look like trading days in a file that has empty rows for the days on
/// which the market was closed.
fn has_empty_rows_for_closed_days(data: &Dataset, times: &Times) -> bool {
    let observed: Vec<usize> = (0..data.len()).filter(|&t| data.is_observed(t)).collect();
    if observed.len() == data.len() {
        return false;
    }
    let observed_times = times.select(&observed);
    let Some(grid) = TimeGrid::infer(&observed_times, data.clock()) else {
        return true;
    };
    let shows_weekends = data.len() >= MIN_PERIODS_TO_DETECT_WEEKENDS
        && grid.daily_or_finer_length(times.kind).is_some()
        && grid.is_regular
        && grid.opening.is_always_open();
    // A series that has values on every day of the week, or in nearly every period, never closes.
    // Its empty rows are missing observations.
    !shows_weekends && !is_nearly_complete(data, &observed_times, grid)
}

/// Returns an error if `policy` needs a calendar. It is called for data whose times lie on no grid,
/// or that have no times.
fn validate_policy_without_calendar(data: &Dataset, policy: Option<AbsentRowPolicy>) -> Result<()> {
    let Some(policy) = policy.filter(|&policy| policy != AbsentRowPolicy::Skip && data.len() > 1)
    else {
        return Ok(());
    };
    let message = if data.time.is_some() {
        "the times are not a whole number of periods apart. Date each row by its period"
    } else {
        "there is no time column. Set data.time"
    };
    refuse!(
        "{}: data.absent = \"{}\" needs to know which periods have no row, but {message}, or \
         remove data.absent",
        data.source,
        policy.name()
    )
}

/// Infers the calendar of `data`, and inserts its absent periods unless the policy is to skip them.
/// `transforms` holds the transforms of each series of y. Notices and warnings are appended to
/// `remarks`.
pub fn place_on_calendar(
    mut data: Dataset,
    options: &AbsentRowOptions,
    transforms: &[Vec<Transform>],
    remarks: &mut Vec<Remark>,
) -> Result<CalendarDataset> {
    data.time_grid = infer_time_grid(&data, options);
    let mut on_calendar = false;
    if let (Some(grid), Some(times)) = (data.time_grid, &data.time) {
        let policy = options
            .policy
            .unwrap_or_else(|| default_policy(&data, times, grid));
        // Weeks and months are always periods. An empty row of other data is one unless absent rows
        // are skipped, or the user chose no policy and the empty rows look like days of closure.
        on_calendar = grid.is_weekly_or_longer()
            || (policy != AbsentRowPolicy::Skip
                && (options.policy.is_some() || !has_empty_rows_for_closed_days(&data, times)));
        let absent_periods = if policy == AbsentRowPolicy::Skip {
            AbsentPeriods::skipped(&data, grid)
        } else {
            let zero_fill_interval = options
                .zero_fill_interval
                .as_ref()
                .filter(|_| policy == AbsentRowPolicy::Zero);
            data = insert_absent_rows(data, grid, zero_fill_interval)?;
            AbsentPeriods::inserted(&data, grid)
        };
        if let Some(absent_periods) = absent_periods {
            remarks.extend(match options.policy {
                Some(chosen) => Some(absent_periods.notice(&data, chosen)),
                None => absent_periods.remark_for_default_policy(&data, policy, transforms),
            });
        }
        if policy == AbsentRowPolicy::Zero {
            fill_zeros(&mut data, transforms, remarks);
        }
    } else {
        validate_policy_without_calendar(&data, options.policy)?;
    }
    data.calendar = data.time.as_ref().and_then(Calendar::infer);
    Ok(CalendarDataset { data, on_calendar })
}

/// Sets y to zero in the inserted periods. A running total keeps its previous value instead, so
/// that its change is zero.
fn fill_zeros(data: &mut Dataset, transforms: &[Vec<Transform>], remarks: &mut Vec<Remark>) {
    if !data.file_rows.contains(&Dataset::ABSENT_ROW) {
        return;
    }
    for (series, transforms) in data.y.iter_mut().zip(transforms) {
        let is_total = absent_periods::is_running_total(&series.values, transforms);
        let mut previous = f64::NAN;
        for (value, &row) in series.values.iter_mut().zip(&data.file_rows) {
            if row == Dataset::ABSENT_ROW {
                *value = if is_total { previous } else { 0.0 };
            }
            previous = *value;
        }
        if is_total {
            remarks.push(Remark::Notice(format!(
                "`{}` is a running total, so a period without a row is given a change of zero, \
                 not a total of zero",
                series.name
            )));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::series::Series;

    /// Returns the dates that the default policy inserts among `dates`, which are separated by
    /// spaces.
    fn inserted_dates(dates: &str) -> Vec<String> {
        let times = Times::from_iso_dates(dates);
        let ones = Series::new("y", vec![1.0; times.values.len()]);
        let mut data = Dataset::from_series("test", vec![ones]);
        data.time = Some(times);
        // The one series has no transforms, and the remarks are discarded.
        let placed = place_on_calendar(
            data,
            &AbsentRowOptions::default(),
            &[Vec::new()],
            &mut Vec::new(),
        );
        let completed = placed.unwrap().data;
        (0..completed.len())
            .filter(|&t| !completed.is_observed(t))
            .map(|t| completed.time.as_ref().unwrap().format(t))
            .collect()
    }

    #[test]
    fn each_calendar_gets_its_absent_dates() {
        assert_eq!(
            inserted_dates("1990-01-01 1991-01-01 1994-01-01"),
            ["1992-01-01", "1993-01-01"]
        );
        assert_eq!(
            inserted_dates("2019-06-30 2019-09-30 2020-03-31"),
            ["2019-12-31"]
        );
        assert_eq!(
            inserted_dates("2020-01-15 2020-02-15 2020-04-15"),
            ["2020-03-15"]
        );
        assert_eq!(
            inserted_dates("2020-01-04 2020-01-11 2020-01-25 2020-02-01"),
            ["2020-01-18"]
        );
        // These are Stata's weeks, in which the last week of a year is longer than seven days.
        assert_eq!(
            inserted_dates("2019-12-17 2019-12-24 2020-01-08 2020-01-15"),
            ["2020-01-01"]
        );
        // These dates are the last trading day of each month.
        assert_eq!(
            inserted_dates("2021-01-29 2021-02-26 2021-03-31 2021-05-28"),
            ["2021-04-30"]
        );
    }

    #[test]
    fn trading_days_and_irregular_events_get_none() {
        assert!(inserted_dates("2020-01-02 2020-01-03 2020-01-06 2020-01-08").is_empty());
        assert!(inserted_dates("2020-01-02 2020-02-20 2020-03-11 2020-07-08").is_empty());
        // Only one of these five steps is a single month, which is too few for a regular grid.
        let sparse = "2000-01-01 2000-02-01 2000-07-01 2001-03-01 2001-12-01 2002-04-01";
        assert!(inserted_dates(sparse).is_empty());
    }
}
