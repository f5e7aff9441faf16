//! Selects the rows of a series by their times, and sorts them oldest first.
//!
//! The selected rows lie between `data.from` and `data.to`, have one frequency, and have no
//! repeated time. `selected` always holds indices into the rows that were read, whereas a row
//! number is the row's number in the file.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use tractable_core::error::{Result, refuse};
use tractable_core::series::{Frequency, TimeInterval, TimeKind, parse_time_interval, timestamp};
use tractable_core::stats::{self, differences};
use tractable_core::text;

use super::date_column::ParsedTimes;
use super::long_format::SeriesKeys;
use super::request::{ReadNotes, Request, TableRowRange};
use super::time_columns::TimeColumns;

/// The parsed times of the rows that were read, with everything that is needed to select and sort
/// them.
pub struct TimedRows<'a> {
    pub source: &'a str,
    /// The number in the file of each row, in the order of `parsed_times`. There is at least one
    /// row.
    pub row_numbers: &'a [u32],
    pub parsed_times: &'a ParsedTimes,
    pub time_columns: &'a TimeColumns,
    pub request: &'a Request,
    /// Whether the rows come from unpivoting a table, and so need not be in order of time.
    pub is_unpivoted: bool,
    /// A cache of the columns that identify the series in a long-format file, so that they are
    /// found only once for all its series.
    pub series_keys: &'a OnceLock<Option<SeriesKeys>>,
}

/// Returns those of a file's `tables` that contain any of the `selected` rows. The result is empty
/// if the file has only one table. A file has several if its header is repeated among the data.
/// `tables` and `selected` must be in the order of the file.
pub fn tables_containing(
    tables: &[TableRowRange],
    row_numbers: &[u32],
    selected: &[usize],
) -> Vec<TableRowRange> {
    if tables.len() < 2 {
        return Vec::new();
    }
    let mut positions: Vec<usize> = selected
        .iter()
        .map(|&index| tables.partition_point(|table| table.last_row < row_numbers[index]))
        .collect();
    positions.dedup();
    positions
        .into_iter()
        .filter_map(|position| tables.get(position).copied())
        .collect()
}

/// Returns an error if there are several `tables`, with the settings that select the first or the
/// second.
pub fn check_single_table(source: &str, tables: &[TableRowRange]) -> Result<()> {
    let [first, second, ..] = tables else {
        return Ok(());
    };
    let settings_for = |table: &TableRowRange| match table.header_row {
        // The first table has no repeated header, which zero marks.
        0 => format!("data.last_row = {}", table.last_row),
        header => format!(
            "data.header_row = {header} and data.last_row = {}",
            table.last_row
        ),
    };
    refuse!(
        "{source} holds {} tables, one below the other. For the one from row {}, set {}. For the one from row {}, set {}",
        tables.len(),
        first.first_row,
        settings_for(first),
        second.first_row,
        settings_for(second)
    )
}

/// Returns the distinct frequencies of the `selected` rows, the commonest first. A row's frequency
/// is the one that its notation implies, such as quarterly for `2020Q1`. Full dates count as daily,
/// and plain numbers have none.
pub fn distinct_frequencies(parsed_times: &ParsedTimes, selected: &[usize]) -> Vec<Frequency> {
    let mut counts = BTreeMap::new();
    for frequency in selected
        .iter()
        .filter_map(|&index| parsed_times.frequencies.get(index))
    {
        *counts.entry(*frequency).or_insert(0) += 1;
    }
    let mut frequencies: Vec<Frequency> = counts.keys().copied().collect();
    frequencies.sort_by_key(|frequency| std::cmp::Reverse((counts[frequency], *frequency)));
    frequencies
}

fn join_frequency_names(frequencies: &[Frequency]) -> String {
    frequencies
        .iter()
        .map(|frequency| frequency.name())
        .collect::<Vec<_>>()
        .join(" and ")
}

impl TimedRows<'_> {
    fn time(&self, index: usize) -> f64 {
        self.parsed_times.times.values[index]
    }

    fn format_time(&self, index: usize) -> String {
        self.parsed_times.times.format(index)
    }

    /// Returns the span of time that the `setting` of `data.from` or `data.to` names, or all of
    /// time if it is not set. `key` is `from` or `to`.
    fn parse_bound(&self, key: &str, setting: Option<&String>) -> Result<TimeInterval> {
        let Some(text) = setting else {
            return Ok(TimeInterval {
                first: f64::NEG_INFINITY,
                last: f64::INFINITY,
            });
        };
        // If the file's weeks start on Sunday, a bound such as 2020-W13 is numbered in the same
        // way. A week is dated by its first day.
        if self.parsed_times.has_sunday_weeks
            && let Some(week) = timestamp::parse(text).filter(timestamp::ParsedTimestamp::is_week)
            && let Some(period) = week
                .with_sunday_weeks()
                .and_then(|week| week.day_range(timestamp::DateOrder::Dmy))
        {
            return Ok(TimeInterval {
                first: period.first_day,
                last: period.first_day,
            });
        }
        match parse_time_interval(text, self.parsed_times.times.kind) {
            Some(extent) => Ok(extent),
            None => refuse!(
                "data.{key} = \"{text}\" is not a time like those of {}. Write it as \"{}\"",
                self.source,
                self.format_time(0)
            ),
        }
    }

    /// Returns the indices of the rows between `data.from` and `data.to`, or an error if there are
    /// none.
    fn rows_within_bounds(&self) -> Result<Vec<usize>> {
        let from = self.parse_bound("from", self.request.from.as_ref())?.first;
        let to = self.parse_bound("to", self.request.to.as_ref())?.last;
        let selected: Vec<usize> = (0..self.row_numbers.len())
            .filter(|&index| (from..=to).contains(&self.time(index)))
            .collect();
        if selected.is_empty() {
            refuse!(
                "{} runs from {} to {}, and has no row between data.from and data.to. Widen that \
                 range",
                self.source,
                self.format_time(0),
                self.format_time(self.row_numbers.len() - 1)
            );
        }
        Ok(selected)
    }

    /// Returns those of the `selected` rows whose time is written as a period of this `frequency`.
    /// Full dates count as daily.
    fn filter_by_notation(&self, frequency: Frequency, selected: &[usize]) -> Vec<usize> {
        selected
            .iter()
            .copied()
            .filter(|&index| self.parsed_times.frequencies[index] == frequency)
            .collect()
    }

    /// Returns those of the `selected` rows that have the `requested` frequency, or an error if
    /// none has. The frequency of full dates is that of their median spacing.
    fn select_frequency(&self, requested: Frequency, selected: Vec<usize>) -> Result<Vec<usize>> {
        let mut frequencies = distinct_frequencies(self.parsed_times, &selected);
        if frequencies.contains(&requested) && frequencies != [Frequency::Daily] {
            return Ok(self.filter_by_notation(requested, &selected));
        }
        let days = self
            .parsed_times
            .times
            .select(&self.filter_full_dates(&selected))
            .days();
        let steps: Vec<f64> = differences(&stats::sorted(&days))
            .into_iter()
            .filter(|&step| step > 0.0)
            .collect();
        if let Some(full_date_frequency) = frequencies
            .iter_mut()
            .find(|frequency| **frequency == Frequency::Daily && !steps.is_empty())
        {
            *full_date_frequency = Frequency::from_period_days(stats::median(&steps));
            if *full_date_frequency == requested {
                return Ok(self.filter_full_dates(&selected));
            }
        }
        let description = if frequencies.is_empty() {
            "plain numbers".into()
        } else {
            join_frequency_names(&frequencies)
        };
        refuse!(
            "{} has no {} rows (data.frequency): its times are {description}. This key only \
             selects rows, and converts nothing to another frequency. Change or remove it",
            self.source,
            requested.name()
        )
    }

    fn filter_full_dates(&self, selected: &[usize]) -> Vec<usize> {
        if self.parsed_times.frequencies.is_empty() {
            Vec::new()
        } else {
            self.filter_by_notation(Frequency::Daily, selected)
        }
    }

    fn sort_by_time(&self, selected: &[usize]) -> Vec<usize> {
        let mut sorted = selected.to_vec();
        sorted.sort_by(|&a, &b| self.time(a).total_cmp(&self.time(b)));
        sorted
    }

    /// Returns the indices of the first two of the `sorted` rows that have the same time.
    fn first_repeated_time(&self, sorted: &[usize]) -> Option<[usize; 2]> {
        sorted
            .array_windows()
            .find(|&&[a, b]| self.time(a) == self.time(b))
            .copied()
    }

    /// Returns the remedy to suggest for a repeated time. It reads the file again, to look for
    /// columns that tell several series apart.
    fn repeated_time_remedy(&self) -> String {
        let series_keys = self
            .series_keys
            .get_or_init(|| SeriesKeys::detect(self.request).ok());
        if let Some(advice) = series_keys
            .as_ref()
            .and_then(|series_keys| series_keys.advice(self.request))
        {
            return advice;
        }
        let mut remedy =
            "No other column distinguishes those rows. If one is a copy, remove it. If both are \
             real, add them up or average them, since dropping one biases the series"
                .to_string();
        if self.parsed_times.times.kind == TimeKind::Timestamp {
            remedy +=
                "; if the clocks went back, write each time with its UTC offset, as in +02:00";
        }
        if self.time_columns.is_inferred {
            remedy += &format!(
                ". If `{}` is only part of the time, list all the time columns in data.time, or \
                 set data.time = false",
                self.time_columns.name()
            );
        }
        remedy
    }

    /// Always returns the error for a time column that mixes several `frequencies`.
    fn reject_mixed_frequencies(
        &self,
        frequencies: &[Frequency],
        has_repeated_times: bool,
    ) -> Result<()> {
        let repeat_note = if has_repeated_times {
            format!(
                ". Some times are also repeated. {}",
                self.repeated_time_remedy()
            )
        } else {
            String::new()
        };
        refuse!(
            "{} mixes {} rows in `{}`. Under [data], keep one frequency with a line such as \
             `frequency = {}` (data.frequency){repeat_note}",
            self.source,
            join_frequency_names(frequencies),
            self.time_columns.name(),
            text::quoted(frequencies[0].name())
        )
    }

    /// Returns an error if the times of the `selected` rows neither rise nor fall throughout,
    /// unless `data.sort` is set or the table was unpivoted. Adds a notice if they fall.
    fn check_monotonic(&self, selected: &[usize], notes: &mut ReadNotes) -> Result<()> {
        let source = self.source;
        let rises = |&[a, b]: &[usize; 2]| self.time(a) < self.time(b);
        let mostly_rises = 2 * selected.array_windows().filter(|pair| rises(pair)).count()
            >= selected.len().saturating_sub(1);
        match selected
            .array_windows()
            .find(|pair| rises(pair) != mostly_rises)
        {
            Some(&[earlier, later]) if !self.request.options.sort && !self.is_unpivoted => refuse!(
                "{source}, rows {} and {}: {} is followed by {}, which is out of order. Correct \
                 the dates, or set data.sort = true",
                self.row_numbers[earlier],
                self.row_numbers[later],
                self.format_time(earlier),
                self.format_time(later)
            ),
            None if !mostly_rises => notes.add_notice(format!(
                "the rows of {source} run newest first, so they are read in reverse"
            )),
            _ => {}
        }
        Ok(())
    }

    /// Returns the indices of the requested rows, oldest first. Returns an error for mixed
    /// frequencies, repeated times, rows out of order, or rows from separate tables.
    pub fn select_and_sort(&self, notes: &mut ReadNotes) -> Result<Vec<usize>> {
        let mut selected = self.rows_within_bounds()?;
        if let Some(frequency) = self.request.options.frequency {
            selected = self.select_frequency(frequency, selected)?;
        }
        let frequencies = distinct_frequencies(self.parsed_times, &selected);
        // Mixed frequencies are rejected below. Until then only the commonest is kept, so that a
        // year and its first month do not count as a repeated time.
        if frequencies.len() > 1 {
            selected = self.filter_by_notation(frequencies[0], &selected);
        }
        let sorted = self.sort_by_time(&selected);
        let repeat = self.first_repeated_time(&sorted);
        // A repeated header, as on each page of a report, does not start a separate table unless a
        // title precedes it or the times repeat.
        let tables = tables_containing(&notes.tables, self.row_numbers, &selected);
        if repeat.is_some() || tables.iter().skip(1).any(|table| table.has_title) {
            check_single_table(self.source, &tables)?;
        }
        if frequencies.len() > 1 {
            self.reject_mixed_frequencies(&frequencies, repeat.is_some())?;
        }
        if let Some([earlier, later]) = repeat {
            refuse!(
                "{}, rows {} and {}: the time {} is repeated. {}",
                self.source,
                self.row_numbers[earlier],
                self.row_numbers[later],
                self.format_time(earlier),
                self.repeated_time_remedy()
            );
        }
        self.check_monotonic(&selected, notes)?;
        Ok(sorted)
    }
}
