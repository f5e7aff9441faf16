//! What a period without a row means: a missing value, a zero, or no period at all.
//!
//! Models count periods, so a row that is simply absent would shift every later lag and season.

use super::completion::complete;
use super::gaps::{self, Gaps};
use super::{Calendar, Dataset, Extent, TimeGrid, Times, Transform};
use crate::error::{Result, refuse};
use crate::remark::Remark;

/// Daily or finer data with rows for this share of all their periods are taken to have lost the rest.
/// Trading days have at most five sevenths, and six-day weeks six sevenths.
const NEARLY_COMPLETE: f64 = 0.95;
/// A series with fewer rows takes its calendar from the whole panel. A few sales can all fall on
/// Mondays, or a month apart, by chance.
const FEW_ROWS: usize = 24;
/// Four weeks of days show whether a series has values at weekends.
const PERIODS_THAT_SHOW_WEEKENDS: usize = 28;

/// The meaning of a period that has no row.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Absent {
    /// A period without an observation.
    Missing,
    /// A period in which `y` is zero, or in which a running total does not change.
    Zero,
    /// No period: the rows on either side are consecutive.
    Skip,
}

impl Absent {
    const ALL: [Self; 3] = [Self::Missing, Self::Zero, Self::Skip];
    /// As users write them, in the order of the variants.
    pub const NAMES: [&str; 3] = ["missing", "zero", "skip"];

    /// The meaning of that name.
    pub fn parse(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|absent| absent.name() == name)
    }

    fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

/// What is known about absent rows besides the rows themselves.
#[derive(Clone, Default)]
pub struct AbsentRows {
    /// The user's choice, if there is one.
    pub meaning: Option<Absent>,
    /// The times over which absent rows are zeros, which may reach beyond the series' own rows.
    pub span: Option<Extent>,
    /// The distinct times of all series in a long panel, oldest first.
    pub panel_times: Option<Times>,
}

/// Data on their calendar.
pub struct Placed {
    pub data: Dataset,
    /// Whether an empty value is a period, so that no difference may run across it.
    pub on_calendar: bool,
}

fn grid_of(data: &Dataset, rows: &AbsentRows) -> Option<TimeGrid> {
    let mut times = data.time.as_ref()?;
    if let Some(of_panel) = &rows.panel_times
        && of_panel.kind == times.kind
        && data.len() < FEW_ROWS
    {
        times = of_panel;
    }
    TimeGrid::of(times, data.clock())
}

fn default_meaning(data: &Dataset, times: &Times, grid: TimeGrid) -> Absent {
    let is_nearly_complete = grid.length_up_to_a_day(times.kind).is_some()
        && grid.coverage(&times.values, data.clock()) >= NEARLY_COMPLETE;
    if grid.is_weekly_or_longer() || is_nearly_complete {
        Absent::Missing
    } else {
        Absent::Skip
    }
}

/// Whether the values may be those of trading days, in a file that has empty rows for the other days.
fn is_empty_when_closed(data: &Dataset, times: &Times) -> bool {
    let observed: Vec<usize> = (0..data.len()).filter(|&t| data.is_observed(t)).collect();
    if observed.len() == data.len() {
        return false;
    }
    let observed = times.select(&observed);
    let Some(grid) = TimeGrid::of(&observed, data.clock()) else {
        return true;
    };
    let shows_weekends = data.len() >= PERIODS_THAT_SHOW_WEEKENDS
        && grid.length_up_to_a_day(times.kind).is_some()
        && grid.is_regular
        && grid.opening.is_always();
    let is_nearly_complete = grid.length_up_to_a_day(times.kind).is_some()
        && grid.coverage(&observed.values, data.clock()) >= NEARLY_COMPLETE;
    !shows_weekends && !is_nearly_complete
}

/// Refuses a meaning that needs a calendar, for data that have none.
fn require_no_calendar_needed(data: &Dataset, meaning: Option<Absent>) -> Result<()> {
    let Some(meaning) = meaning.filter(|&meaning| meaning != Absent::Skip && data.len() > 1) else {
        return Ok(());
    };
    let problem = if data.time.is_some() {
        "the times are not whole periods apart. Give each row the time of its period"
    } else {
        "there is no time column. Set data.time"
    };
    refuse!(
        "{}: data.absent = \"{}\" needs to know which periods have no row, and {problem}, or \
         remove the key",
        data.source,
        meaning.name()
    )
}

/// Finds the calendar of `data`, and inserts its absent periods unless they are to be skipped.
/// `transforms` are those of each series of `y`.
pub fn place(
    mut data: Dataset,
    rows: &AbsentRows,
    transforms: &[Vec<Transform>],
    remarks: &mut Vec<Remark>,
) -> Result<Placed> {
    data.grid = grid_of(&data, rows);
    let mut on_calendar = false;
    if let (Some(grid), Some(times)) = (data.grid, &data.time) {
        let meaning = rows
            .meaning
            .unwrap_or_else(|| default_meaning(&data, times, grid));
        on_calendar = grid.is_weekly_or_longer()
            || (meaning != Absent::Skip
                && (rows.meaning.is_some() || !is_empty_when_closed(&data, times)));
        let gaps = if meaning == Absent::Skip {
            Gaps::skipped(&data, grid)
        } else {
            let span = rows.span.as_ref().filter(|_| meaning == Absent::Zero);
            data = complete(data, grid, span)?;
            Gaps::inserted(&data, grid)
        };
        if let Some(gaps) = gaps {
            remarks.extend(match rows.meaning {
                Some(chosen) => Some(gaps.notice(&data, chosen)),
                None => gaps.remark_on_default(&data, meaning, transforms),
            });
        }
        if meaning == Absent::Zero {
            fill_zeros(&mut data, transforms, remarks);
        }
    } else {
        require_no_calendar_needed(&data, rows.meaning)?;
    }
    data.calendar = data.time.as_ref().and_then(Calendar::of);
    Ok(Placed { data, on_calendar })
}

/// Sets `y` to zero in the inserted periods. A running total keeps its value, so that its change is zero.
fn fill_zeros(data: &mut Dataset, transforms: &[Vec<Transform>], remarks: &mut Vec<Remark>) {
    if !data.rows.contains(&Dataset::ABSENT_ROW) {
        return;
    }
    for (series, transforms) in data.y.iter_mut().zip(transforms) {
        let is_total = gaps::is_running_total(&series.values, transforms);
        let mut previous = f64::NAN;
        for (value, &row) in series.values.iter_mut().zip(&data.rows) {
            if row == Dataset::ABSENT_ROW {
                *value = if is_total { previous } else { 0.0 };
            }
            previous = *value;
        }
        if is_total {
            remarks.push(Remark::Notice(format!(
                "`{}` is a running total, so it is its change that is zero where a row is absent",
                series.name
            )));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::series::Series;

    /// The dates that are inserted by default.
    fn inserted(dates: &str) -> Vec<String> {
        let times = Times::of_dates(dates);
        let ones = Series::new("y", vec![1.0; times.values.len()]);
        let mut data = Dataset::of("test", vec![ones]);
        data.time = Some(times);
        let placed = place(data, &AbsentRows::default(), &[Vec::new()], &mut Vec::new());
        let whole = placed.unwrap().data;
        (0..whole.len())
            .filter(|&t| !whole.is_observed(t))
            .map(|t| whole.time.as_ref().unwrap().format(t))
            .collect()
    }

    #[test]
    fn each_calendar_gets_its_absent_dates() {
        assert_eq!(
            inserted("1990-01-01 1991-01-01 1994-01-01"),
            ["1992-01-01", "1993-01-01"]
        );
        assert_eq!(inserted("2019-06-30 2019-09-30 2020-03-31"), ["2019-12-31"]);
        assert_eq!(inserted("2020-01-15 2020-02-15 2020-04-15"), ["2020-03-15"]);
        assert_eq!(
            inserted("2020-01-04 2020-01-11 2020-01-25 2020-02-01"),
            ["2020-01-18"]
        );
        // Stata's weeks, of which the last of a year is longer.
        assert_eq!(
            inserted("2019-12-17 2019-12-24 2020-01-08 2020-01-15"),
            ["2020-01-01"]
        );
        // The last trading day of each month.
        assert_eq!(
            inserted("2021-01-29 2021-02-26 2021-03-31 2021-05-28"),
            ["2021-04-30"]
        );
    }

    #[test]
    fn trading_days_and_irregular_events_get_none() {
        assert!(inserted("2020-01-02 2020-01-03 2020-01-06 2020-01-08").is_empty());
        assert!(inserted("2020-01-02 2020-02-20 2020-03-11 2020-07-08").is_empty());
        let sparse = "2000-01-01 2000-02-01 2000-07-01 2001-03-01 2001-12-01 2002-04-01";
        assert!(inserted(sparse).is_empty());
    }
}
