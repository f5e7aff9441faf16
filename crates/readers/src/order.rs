//! Selects the rows of a series by their times, and sorts them oldest first.
//!
//! The selected rows lie between `data.from` and `data.to`, have one frequency, and have no
//! repeated time. `selected` always holds indices into the rows that were read, whereas a row
//! number is the row's number in the file.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use super::dates::Dated;
use super::request::{Notes, Request, TableRows};
use super::stacked::Stacking;
use super::timing::Timing;
use tractable_core::error::{Result, refuse};
use tractable_core::series::{Extent, Frequency, TimeKind, read_bound, stamp};
use tractable_core::stats::{self, differences};
use tractable_core::text;

/// The parsed times of the rows that were read, with everything that is needed to select and sort
/// them.
pub struct Timeline<'a> {
    pub source: &'a str,
    /// The number in the file of each row.
    pub rows: &'a [u32],
    pub dated: &'a Dated,
    pub timing: &'a Timing,
    pub request: &'a Request,
    /// Whether the rows come from unpivoting a table, and so need not be in order of time.
    pub is_shuffled: bool,
    /// A cache of the columns that identify the series in a long-format file, so that they are
    /// found only once for all its series.
    pub stacking: &'a OnceLock<Option<Stacking>>,
}

/// Returns those of a file's `tables` that contain any of the `selected` rows. The result is empty
/// if the file has only one table.
pub fn tables_of(tables: &[TableRows], rows: &[u32], chosen: &[usize]) -> Vec<TableRows> {
    if tables.len() < 2 {
        return Vec::new();
    }
    let mut positions: Vec<usize> = chosen
        .iter()
        .map(|&at| tables.partition_point(|table| table.last_row < rows[at]))
        .collect();
    positions.dedup();
    positions
        .into_iter()
        .filter_map(|position| tables.get(position).copied())
        .collect()
}

/// Returns an error if there are several `tables`, with the settings that select the first or the
/// second.
pub fn require_one_table(source: &str, tables: &[TableRows]) -> Result<()> {
    let [first, second, ..] = tables else {
        return Ok(());
    };
    let keys = |table: &TableRows| match table.header_row {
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
        keys(first),
        second.first_row,
        keys(second)
    )
}

/// Returns the distinct frequencies of the `selected` rows, the commonest first.
pub fn frequencies_of(dated: &Dated, chosen: &[usize]) -> Vec<Frequency> {
    let mut counts = BTreeMap::new();
    for frequency in chosen.iter().filter_map(|&at| dated.frequencies.get(at)) {
        *counts.entry(*frequency).or_insert(0) += 1;
    }
    let mut found: Vec<Frequency> = counts.keys().copied().collect();
    found.sort_by_key(|frequency| std::cmp::Reverse((counts[frequency], *frequency)));
    found
}

fn listed(frequencies: &[Frequency]) -> String {
    frequencies
        .iter()
        .map(|frequency| frequency.name())
        .collect::<Vec<_>>()
        .join(" and ")
}

impl Timeline<'_> {
    fn time(&self, at: usize) -> f64 {
        self.dated.times.values[at]
    }

    fn shown(&self, at: usize) -> String {
        self.dated.times.format(at)
    }

    /// Returns the span of time that the `setting` of `data.from` or `data.to` names, or all of
    /// time if it is not set. `key` is `from` or `to`.
    fn bound(&self, key: &str, written: Option<&String>) -> Result<Extent> {
        let Some(text) = written else {
            return Ok(Extent {
                first: f64::NEG_INFINITY,
                last: f64::INFINITY,
            });
        };
        if self.dated.has_sunday_weeks
            && let Some(week) = stamp::parse(text).filter(stamp::Stamp::is_week)
            && let Some(run) = week
                .with_sunday_weeks()
                .and_then(|week| week.period(stamp::Order::Dmy))
        {
            return Ok(Extent {
                first: run.first_day,
                last: run.first_day,
            });
        }
        match read_bound(text, self.dated.times.kind) {
            Some(extent) => Ok(extent),
            None => refuse!(
                "data.{key} = \"{text}\" is not a time like those of {}. Write it as \"{}\"",
                self.source,
                self.shown(0)
            ),
        }
    }

    /// Returns the indices of the rows between `data.from` and `data.to`, or an error if there are
    /// none.
    fn between_bounds(&self) -> Result<Vec<usize>> {
        let from = self.bound("from", self.request.from.as_ref())?.first;
        let to = self.bound("to", self.request.to.as_ref())?.last;
        let chosen: Vec<usize> = (0..self.rows.len())
            .filter(|&at| (from..=to).contains(&self.time(at)))
            .collect();
        if chosen.is_empty() {
            refuse!(
                "{} runs from {} to {}, and has no row between data.from and data.to. Widen them",
                self.source,
                self.shown(0),
                self.shown(self.rows.len() - 1)
            );
        }
        Ok(chosen)
    }

    /// Returns those of the `selected` rows whose time is written as a period of this `frequency`.
    /// Full dates count as daily.
    fn only(&self, frequency: Frequency, chosen: &[usize]) -> Vec<usize> {
        chosen
            .iter()
            .copied()
            .filter(|&at| self.dated.frequencies[at] == frequency)
            .collect()
    }

    /// Returns those of the `selected` rows that have the `requested` frequency, or an error if
    /// none has. The frequency of full dates is that of their median spacing.
    fn of_frequency(&self, wanted: Frequency, chosen: Vec<usize>) -> Result<Vec<usize>> {
        let mut found = frequencies_of(self.dated, &chosen);
        if found.contains(&wanted) && found != [Frequency::Daily] {
            return Ok(self.only(wanted, &chosen));
        }
        let days = self
            .dated
            .times
            .select(&self.only_full_dates(&chosen))
            .days();
        let steps: Vec<f64> = differences(&stats::sorted(&days))
            .into_iter()
            .filter(|&step| step > 0.0)
            .collect();
        if let Some(last) = found
            .iter_mut()
            .find(|frequency| **frequency == Frequency::Daily && !steps.is_empty())
        {
            *last = Frequency::of_days(stats::median(&steps));
            if *last == wanted {
                return Ok(self.only_full_dates(&chosen));
            }
        }
        let has = if found.is_empty() {
            "plain numbers".into()
        } else {
            listed(&found)
        };
        refuse!(
            "{} has no {} rows (data.frequency): its times are {has}. The key keeps some of the rows, and converts nothing. Change or remove it",
            self.source,
            wanted.name()
        )
    }

    fn only_full_dates(&self, chosen: &[usize]) -> Vec<usize> {
        if self.dated.frequencies.is_empty() {
            Vec::new()
        } else {
            self.only(Frequency::Daily, chosen)
        }
    }

    fn sorted(&self, chosen: &[usize]) -> Vec<usize> {
        let mut sorted = chosen.to_vec();
        sorted.sort_by(|&a, &b| self.time(a).total_cmp(&self.time(b)));
        sorted
    }

    /// Returns the indices of the first two of the `sorted` rows that have the same time.
    fn first_repeat(&self, sorted: &[usize]) -> Option<[usize; 2]> {
        sorted
            .array_windows()
            .find(|&&[a, b]| self.time(a) == self.time(b))
            .copied()
    }

    /// Returns the remedy to suggest for a repeated time. It reads the file again, to look for
    /// columns that tell several series apart.
    fn remedy(&self) -> String {
        let stacking = self
            .stacking
            .get_or_init(|| Stacking::find(self.request).ok());
        if let Some(advice) = stacking
            .as_ref()
            .and_then(|stacking| stacking.advice(self.request))
        {
            return advice;
        }
        let mut remedy = "No other column tells those rows apart. If one is a copy, remove it. If both are real, add them up or average them, since dropping one biases the series".to_string();
        if self.dated.times.kind == TimeKind::Timestamp {
            remedy += "; if the clocks went back, write each time with its offset, as in +02:00";
        }
        if self.timing.is_guessed {
            remedy += &format!(
                ". If `{}` is not the whole time, list its columns in data.time, or set data.time = false",
                self.timing.name()
            );
        }
        remedy
    }

    /// Always returns the error for a time column that mixes several `frequencies`.
    fn refuse_mixture(&self, found: &[Frequency], is_stacked: bool) -> Result<()> {
        let also = if is_stacked {
            format!(". Its times repeat too. {}", self.remedy())
        } else {
            String::new()
        };
        refuse!(
            "{} mixes {} rows in `{}`. Under [data], write `frequency = {}` or the like to keep one kind (data.frequency){also}",
            self.source,
            listed(found),
            self.timing.name(),
            text::quoted(found[0].name())
        )
    }

    /// Returns an error if the times of the `selected` rows neither rise nor fall throughout,
    /// unless `data.sort` is set or the table was unpivoted. Adds a notice if they fall.
    fn require_direction(&self, chosen: &[usize], notes: &mut Notes) -> Result<()> {
        let source = self.source;
        let rises = |&[a, b]: &[usize; 2]| self.time(a) < self.time(b);
        let rising = 2 * chosen.array_windows().filter(|pair| rises(pair)).count()
            >= chosen.len().saturating_sub(1);
        match chosen.array_windows().find(|pair| rises(pair) != rising) {
            Some(&[earlier, later]) if !self.request.format.sort && !self.is_shuffled => refuse!(
                "{source}, rows {} and {}: {} is followed by {}, which is out of order. Mend the dates, or set data.sort = true",
                self.rows[earlier],
                self.rows[later],
                self.shown(earlier),
                self.shown(later)
            ),
            None if !rising => notes.notice(format!(
                "the rows of {source} run newest first, and are reversed"
            )),
            _ => {}
        }
        Ok(())
    }

    /// Returns the indices of the requested rows, oldest first. Returns an error for mixed
    /// frequencies, repeated times, rows out of order, or rows from separate tables.
    pub fn order(&self, notes: &mut Notes) -> Result<Vec<usize>> {
        let mut chosen = self.between_bounds()?;
        if let Some(frequency) = self.request.format.frequency {
            chosen = self.of_frequency(frequency, chosen)?;
        }
        let found = frequencies_of(self.dated, &chosen);
        if found.len() > 1 {
            chosen = self.only(found[0], &chosen);
        }
        let sorted = self.sorted(&chosen);
        let repeat = self.first_repeat(&sorted);
        // A repeated header, as on each page of a report, does not start a separate table unless a
        // title precedes it or the times repeat.
        let tables = tables_of(&notes.tables, self.rows, &chosen);
        if repeat.is_some() || tables.iter().skip(1).any(|table| table.has_title) {
            require_one_table(self.source, &tables)?;
        }
        if found.len() > 1 {
            self.refuse_mixture(&found, repeat.is_some())?;
        }
        if let Some([earlier, later]) = repeat {
            refuse!(
                "{}, rows {} and {}: the time {} is repeated. {}",
                self.source,
                self.rows[earlier],
                self.rows[later],
                self.shown(earlier),
                self.remedy()
            );
        }
        self.require_direction(&chosen, notes)?;
        Ok(sorted)
    }
}
