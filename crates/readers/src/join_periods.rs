//! Puts the files of a join on one calendar.
//!
//! Monthly and coarser rows are matched by their calendar period, because one source dates a quarter by
//! its first day and another by its last. All other rows are matched by their exact times. A finer file
//! is averaged over each period only if `data.average_to` asks for that.

use tractable_core::error::{Result, refuse};
use tractable_core::remark::Remark;
use tractable_core::series::{Frequency, TimeKind, Times, time};
use tractable_core::{stats, text};

use super::join_sources::{FileColumns, SourceColumn};
use super::request::ReadNotes;

/// The number of days by which a daily series may start after its first period does, or end before its
/// last period does, and still cover that period. It allows for a weekend beside a holiday.
const DAILY_SLACK: f64 = 3.0;
/// The same for a weekly series, whose first date in a period can be its seventh day.
const WEEKLY_SLACK: f64 = 6.0;
/// The fraction of its usual number of values that a daily or weekly series needs in a period. The longest
/// market holidays take about a third of a month.
const MIN_FRACTION_OF_VALUES: f64 = 0.5;

/// A division of the calendar year into months, quarters, half-years or whole years.
#[derive(Clone, Copy)]
struct CalendarPeriods {
    /// The number of months in a period.
    months: i64,
    noun: &'static str,
}

impl CalendarPeriods {
    /// Returns the periods of a `frequency`, or `None` for weeks and days.
    fn of(frequency: Frequency) -> Option<Self> {
        let (months, noun) = match frequency {
            Frequency::Annual => (12, "year"),
            Frequency::Semiannual => (6, "half-year"),
            Frequency::Quarterly => (3, "quarter"),
            Frequency::Monthly => (1, "month"),
            Frequency::Weekly | Frequency::Daily => return None,
        };
        Some(Self { months, noun })
    }

    /// Returns the first day of the period that comes `later` periods after the one that holds `day`. Days
    /// count from 1970-01-01, and the result is NaN beyond the dates that can be represented.
    fn first_day(self, day: f64, later: i64) -> f64 {
        let Some(date) = time::date_from_days(day) else {
            return f64::NAN;
        };
        let period = (time::month_number(date) as i64).div_euclid(self.months) + later;
        time::first_of_month(period * self.months).map_or(f64::NAN, time::days_from_date)
    }
}

/// Returns the frequency of a file's rows, or `None` if its times are plain numbers or it has only one.
fn frequency_of(file: &FileColumns) -> Option<Frequency> {
    if file.times.kind == TimeKind::Number || file.times.values.len() < 2 {
        return None;
    }
    let gaps = stats::differences(&file.times.days());
    Some(Frequency::from_period_days(stats::median(&gaps)))
}

/// Returns the day of each row of a `file` in its local time, counted from 1970-01-01.
fn local_days(file: &FileColumns) -> Vec<f64> {
    let clock = file.clock();
    (file.times.values.iter())
        .map(|&time| clock.day(time) as f64)
        .collect()
}

/// Returns a warning if the dates of a `file` suggest that its rows are not the calendar `periods` that
/// hold those dates.
fn doubtful_dates_warning(file: &FileColumns, periods: CalendarPeriods) -> Option<Remark> {
    let date = time::date_from_days(*local_days(file).first()?)?;
    let doubt = if periods.months == 12 && ![1, 12].contains(&date.month()) {
        "fiscal years"
    } else if file.times.kind == TimeKind::Utc && date == date.last_of_month() {
        "the UTC times of local midnights"
    } else {
        return None;
    };
    Some(Remark::Warning(format!(
        "{} has dates such as {}, and each is taken for the calendar {} that holds it. If they are \
         {doubt}, the rows may be matched one period apart. Write the periods themselves in the file",
        file.source,
        file.times.format(0),
        periods.noun
    )))
}

/// Returns each column of a `file` as a file of its own, without the rows in which it is missing. One
/// sheet may hold a quarterly column beside a monthly one.
fn split_by_column(file: &FileColumns) -> Vec<FileColumns> {
    let mut parts = Vec::new();
    for column in &file.columns {
        let mut rows: Vec<usize> = (0..column.values.len()).collect();
        // Fewer than three values do not show a frequency, so that of the file is kept.
        if stats::non_missing(&column.values).len() >= 3 {
            rows.retain(|&row| !column.values[row].is_nan());
        }
        parts.push(FileColumns {
            source: file.source.clone(),
            times: file.times.select(&rows),
            columns: vec![SourceColumn {
                values: rows.iter().map(|&row| column.values[row]).collect(),
                ..column.clone()
            }],
            notes: file.notes.clone(),
        });
    }
    parts
}

/// Dates each row of a `file` by the first day of its period. Returns an error if two rows share one.
fn date_by_first_day(file: &mut FileColumns, periods: CalendarPeriods) -> Result<()> {
    let days = local_days(file);
    let first_days: Vec<f64> = days.iter().map(|&day| periods.first_day(day, 0)).collect();
    if let Some(row) = first_days.array_windows().position(|[a, b]| a == b) {
        refuse!(
            "{} has rows for both {} and {}, which lie in one calendar {}, so it cannot be matched to the \
             other files. Correct those dates, or keep rows of one frequency with data.frequency",
            file.source,
            file.times.format(row),
            file.times.format(row + 1),
            periods.noun
        );
    }
    file.times = Times {
        kind: TimeKind::Date,
        values: first_days,
    };
    Ok(())
}

/// Returns whether a series of this `frequency` covers each of the `periods`, given the days on which it
/// has a value in each. Months and quarters must all be there. Days and weeks may have gaps for holidays,
/// but the series must not start or end in the middle of the period.
fn coverage_by_period(
    observed_days: &[Vec<f64>],
    frequency: Frequency,
    periods: CalendarPeriods,
) -> Vec<bool> {
    if let Some(finer) = CalendarPeriods::of(frequency) {
        let full_count = (periods.months / finer.months) as usize;
        return observed_days
            .iter()
            .map(|days| days.len() == full_count)
            .collect();
    }
    let all_days = observed_days.concat();
    let (Some(series_start), Some(series_end)) = (all_days.first(), all_days.last()) else {
        return vec![false; observed_days.len()];
    };
    let slack = if frequency == Frequency::Weekly {
        WEEKLY_SLACK
    } else {
        DAILY_SLACK
    };
    let mut counts: Vec<f64> = observed_days.iter().map(|days| days.len() as f64).collect();
    counts.retain(|&count| count > 0.0);
    let min_count = MIN_FRACTION_OF_VALUES * stats::median(&counts);
    let is_covered = |days: &Vec<f64>| {
        days.len() as f64 >= min_count
            && *series_start <= periods.first_day(days[0], 0) + slack
            && *series_end >= periods.first_day(days[0], 1) - 1.0 - slack
    };
    observed_days.iter().map(is_covered).collect()
}

/// Replaces the rows of a `file` of this `frequency` by their means over the `periods`. A period that a
/// column does not cover is missing in that column.
fn average(
    file: &mut FileColumns,
    frequency: Frequency,
    periods: CalendarPeriods,
    notes: &mut ReadNotes,
) -> Result<()> {
    let days = local_days(file);
    let first_days: Vec<f64> = days.iter().map(|&day| periods.first_day(day, 0)).collect();
    let rows: Vec<usize> = (0..days.len()).collect();
    let by_period: Vec<&[usize]> = rows
        .chunk_by(|&a, &b| first_days[a] == first_days[b])
        .collect();
    file.times = Times {
        kind: TimeKind::Date,
        values: by_period.iter().map(|rows| first_days[rows[0]]).collect(),
    };
    for column in &mut file.columns {
        if column.levels.is_some() {
            refuse!(
                "the factor `{}` of {} is {}, and labels cannot be averaged. Remove it from data.factors",
                column.name,
                file.source,
                frequency.name()
            );
        }
        let mut observed_days = Vec::new();
        let mut means = Vec::new();
        for rows in &by_period {
            let observed = || rows.iter().filter(|&&row| !column.values[row].is_nan());
            observed_days.push(observed().map(|&row| days[row]).collect::<Vec<_>>());
            means.push(stats::mean(
                &observed()
                    .map(|&row| column.values[row])
                    .collect::<Vec<_>>(),
            ));
        }
        let is_covered = coverage_by_period(&observed_days, frequency, periods);
        let mut partial_periods = Vec::new();
        for period in 0..means.len() {
            if !is_covered[period] {
                means[period] = f64::NAN;
                if !observed_days[period].is_empty() {
                    partial_periods.push(period);
                }
            }
        }
        column.values = means;
        let mut notice = format!(
            "`{}` is averaged over each calendar {}",
            column.name, periods.noun
        );
        if let Some(&last) = partial_periods.last() {
            notice += &format!(
                ". It is missing in {} that its values cover only in part (the last starts on {})",
                text::format_count(partial_periods.len(), periods.noun),
                file.times.format(last)
            );
        }
        notes.add_notice(notice);
    }
    Ok(())
}

/// Returns the frequency that the `files` share, or `None` if none of them has one. Returns an error if
/// they differ.
fn common_frequency(files: &[FileColumns]) -> Result<Option<Frequency>> {
    let mut frequencies = Vec::new();
    for file in files {
        if let Some(frequency) = frequency_of(file) {
            frequencies.push((frequency, &file.source));
        }
    }
    let (Some(&(coarsest, coarse_file)), Some(&(finest, fine_file))) =
        (frequencies.iter().min(), frequencies.iter().max())
    else {
        return Ok(None);
    };
    if coarsest != finest {
        let target = coarsest.min(Frequency::Monthly).name();
        refuse!(
            "{coarse_file} is {} and {fine_file} is {}. To use {target} averages, set \
             data.average_to = \"{target}\"",
            coarsest.name(),
            finest.name()
        );
    }
    Ok(Some(coarsest))
}

/// Returns an error unless the times of every file can be compared with those of the first.
fn check_kinds(files: &[FileColumns], are_matched_by_period: bool) -> Result<()> {
    let first = &files[0];
    for file in files {
        if are_matched_by_period && file.times.kind == TimeKind::Number {
            refuse!(
                "the times of {} are plain numbers, such as {}, so they lie in no calendar period. Write \
                 them as dates such as 2020Q1, or name a column of dates in data.time",
                file.source,
                file.times.format(0)
            );
        }
        if !are_matched_by_period && file.times.kind != first.times.kind {
            refuse!(
                "{} has times such as {} and {} has times such as {}, which cannot be matched. Write \
                 them in the same way in both files",
                first.source,
                first.times.format(0),
                file.source,
                file.times.format(0)
            );
        }
    }
    Ok(())
}

/// The way in which the rows of several files are matched.
#[derive(PartialEq)]
pub enum Matching {
    ExactTimes,
    /// Each row is dated by the first day of its calendar period.
    CalendarPeriods,
}

/// Gives the rows of the `files` times that are equal where they describe the same period.
pub fn align(
    files: &mut Vec<FileColumns>,
    average_to: Option<Frequency>,
    notes: &mut ReadNotes,
) -> Result<Matching> {
    if average_to.is_some() {
        *files = files.iter().flat_map(split_by_column).collect();
    }
    let target = match average_to {
        Some(frequency) => Some(frequency),
        None => common_frequency(files)?,
    };
    let periods = target.and_then(CalendarPeriods::of);
    check_kinds(files, periods.is_some())?;
    let (Some(target), Some(periods)) = (target, periods) else {
        return Ok(Matching::ExactTimes);
    };
    for file in files {
        let frequency = frequency_of(file).unwrap_or(target);
        // Frequencies are ordered from the coarsest to the finest.
        if frequency < target {
            refuse!(
                "`{}` of {} is {coarse}, so it has no {} values. Set data.average_to = \"{coarse}\"",
                file.columns[0].name,
                file.source,
                target.name(),
                coarse = frequency.name()
            );
        }
        if let Some(own_periods) = CalendarPeriods::of(frequency) {
            notes
                .remarks
                .extend(doubtful_dates_warning(file, own_periods));
            let written_times = file.times.clone();
            date_by_first_day(file, own_periods)?;
            if frequency == target && file.times != written_times {
                notes.add_notice(format!(
                    "each row of {} is dated by the first day of its calendar {}",
                    file.source, periods.noun
                ));
            }
        }
        if frequency > target {
            average(file, frequency, periods, notes)?;
        }
    }
    // The columns of one file give the same remarks on its dates.
    notes.remarks.dedup();
    Ok(Matching::CalendarPeriods)
}
