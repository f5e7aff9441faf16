//! Which rows make the series, and in what order: one frequency of one table, oldest first, with no time twice.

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

/// The rows of some columns, with their times.
pub struct Timeline<'a> {
    pub source: &'a str,
    /// The number of each row in the file.
    pub rows: &'a [u32],
    pub dated: &'a Dated,
    pub timing: &'a Timing,
    pub request: &'a Request,
    /// Whether the layout itself leaves the rows in no order.
    pub is_shuffled: bool,
    /// What tells stacked series apart. It is found once for all the series of a file.
    pub stacking: &'a OnceLock<Option<Stacking>>,
}

/// The tables that hold any of the `chosen` rows.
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

/// Refuses rows from several tables.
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

/// The frequencies of the `chosen` rows, the commonest first.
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

    /// The period that `data.from` or `data.to` names; all of time if it is not set.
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

    fn only(&self, frequency: Frequency, chosen: &[usize]) -> Vec<usize> {
        chosen
            .iter()
            .copied()
            .filter(|&at| self.dated.frequencies[at] == frequency)
            .collect()
    }

    /// The rows of the frequency that is asked for. Full dates have the frequency of their spacing.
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

    fn first_repeat(&self, sorted: &[usize]) -> Option<[usize; 2]> {
        sorted
            .array_windows()
            .find(|&&[a, b]| self.time(a) == self.time(b))
            .copied()
    }

    /// What to do about a time that is repeated.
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

    /// Refuses rows that run neither way, unless they may.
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

    /// The positions of the rows that are asked for, oldest first.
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
        // A header that is only repeated, as on each page of a report, does not end a series.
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
