//! Joins several files on their dates, into one table in memory.
//!
//! The table has a row for each time in any file, from the first value of `y` to the last. A column is
//! missing where its own file has no row. The table is then read like any other table, so transforms and checks treat it as they would one file.
//! `join_sources` reads the files, and `join_periods` puts them on one calendar.

use tractable_core::error::{Result, refuse};
use tractable_core::series::{AbsentRowPolicy, LocalClock, PeriodDate, TimeKind, Times};
use tractable_core::stats;

use super::data_frame::Data;
use super::guess::Guess;
use super::join_periods::{self, Matching};
use super::join_sources::{self, FileColumns, SourceColumn};
use super::request::{DateFormat, ReadNotes, ReadOptions, Request, TimeColumnChoice};

/// The name of the joined table's time column. The brackets keep it apart from the users' names.
const TIME_COLUMN: &str = "(time)";
const MICROS_PER_MINUTE: f64 = 60e6;

/// The table that joins the files of a request.
pub struct JoinedTable {
    /// The name of the table in messages.
    source: String,
    options: ReadOptions,
    /// Whether a row's time is the start or the end of its period, if that is known.
    period_date: Option<PeriodDate>,
    /// The remarks from reading the files, and the guesses on which they agree.
    notes: ReadNotes,
}

/// Returns an error if the `request` has a setting that cannot apply to a joined table.
fn check_settings(request: &Request) -> Result<()> {
    if !request.by.is_empty() {
        refuse!(
            "data.by needs a single file, and no data.average_to. Stack the files into one, or keep one \
             series of each with data.where"
        );
    }
    if request.time == TimeColumnChoice::None {
        refuse!("files are joined and averaged by their dates. Remove data.time = false");
    }
    if request.absent == Some(AbsentRowPolicy::Zero) {
        refuse!(
            "data.absent = \"zero\" needs a single file, and no data.average_to. Write the zeros into \
             the files, and remove that key"
        );
    }
    Ok(())
}

/// Returns the times at which some modelled column of the `files` has a value.
fn modelled_times(files: &[FileColumns]) -> Vec<f64> {
    let mut times = Vec::new();
    for file in files {
        for column in file.columns.iter().filter(|column| column.is_modelled) {
            for (&time, value) in file.times.values.iter().zip(&column.values) {
                if !value.is_nan() {
                    times.push(time);
                }
            }
        }
    }
    times
}

/// Returns every time that any of the `files` has within the span of the modelled columns. Returns an
/// error if a file has none in common with the first, which no model could use.
fn all_times(files: &[FileColumns]) -> Result<Times> {
    let first = &files[0];
    let span = |times: &Times| {
        format!(
            "{} to {}",
            times.format(0),
            times.format(times.values.len() - 1)
        )
    };
    let mut values = Vec::new();
    for file in files {
        if (file.times.values.iter()).all(|&time| row_at(&first.times, time).is_none()) {
            refuse!(
                "{} ({}) and {} ({}) have no time in common. Check their spans. Weekly files that are \
                 dated on different weekdays can be joined with data.average_to = \"monthly\"",
                first.source,
                span(&first.times),
                file.source,
                span(&file.times)
            );
        }
        values.extend(&file.times.values);
    }
    // A regressor's file that goes on for longer must not move the origin of the forecasts.
    let modelled = stats::sorted(&modelled_times(files));
    if let (Some(first_time), Some(last_time)) = (modelled.first(), modelled.last()) {
        values.retain(|time| (first_time..=last_time).contains(&time));
    }
    values.sort_by(f64::total_cmp);
    values.dedup();
    Ok(Times {
        kind: first.times.kind,
        values,
    })
}

/// Returns the index of `time` among the ascending `times`, if it is one of them.
fn row_at(times: &Times, time: f64) -> Option<usize> {
    times
        .values
        .binary_search_by(|other| other.total_cmp(&time))
        .ok()
}

/// Returns the `table` with one more column, whose file has its values in these `rows`.
fn with_column(table: Data, column: &SourceColumn, rows: &[Option<usize>]) -> Result<Data> {
    let values: Vec<f64> = (rows.iter())
        .map(|row| row.map_or(f64::NAN, |row| column.values[row]))
        .collect();
    let Some(levels) = &column.levels else {
        return table.with_numbers(&column.name, &values);
    };
    let label = |&code: &f64| {
        if code.is_nan() {
            ""
        } else {
            &levels[code as usize]
        }
    };
    table.with_texts(&column.name, &values.iter().map(label).collect::<Vec<_>>())
}

/// Writes out the `times`. Those with a zone get the offsets of this `clock`, so that a time in the
/// configuration is still read as a local one.
fn time_labels(times: &Times, clock: LocalClock) -> Vec<String> {
    if times.kind != TimeKind::Utc {
        return (0..times.values.len())
            .map(|row| times.format(row))
            .collect();
    }
    let local = Times {
        kind: TimeKind::Timestamp,
        values: times
            .values
            .iter()
            .map(|&time| clock.local_micros(time))
            .collect(),
    };
    let label = |row: usize| {
        let minutes = ((local.values[row] - times.values[row]) / MICROS_PER_MINUTE).round() as i64;
        let sign = if minutes < 0 { '-' } else { '+' };
        format!(
            "{}{sign}{:02}:{:02}",
            local.format(row),
            minutes.abs() / 60,
            minutes.abs() % 60
        )
    };
    (0..times.values.len()).map(label).collect()
}

/// Returns the table of the columns of all the `files` at these `times`.
fn build_table(files: &[FileColumns], times: &Times) -> Result<Data> {
    let mut table = Data::of_texts(TIME_COLUMN, &time_labels(times, files[0].clock()));
    for file in files {
        let rows: Vec<Option<usize>> = (times.values.iter())
            .map(|&time| row_at(&file.times, time))
            .collect();
        for column in &file.columns {
            table = with_column(table, column, &rows)?;
        }
    }
    Ok(table)
}

/// Returns the guesses for which no other file has a different value.
fn agreed_guesses(files: &[FileColumns]) -> Vec<Guess> {
    let all = || files.iter().flat_map(|file| &file.notes.guesses);
    let mut agreed = Vec::new();
    for guess in all() {
        let is_disputed = all().any(|other| other.key == guess.key && other != guess);
        if !is_disputed && !agreed.contains(guess) {
            agreed.push(guess.clone());
        }
    }
    agreed
}

/// Returns the name by which messages refer to the table of the `files`.
fn describe_source(files: &[FileColumns]) -> String {
    let mut sources: Vec<&str> = files.iter().map(|file| &*file.source).collect();
    sources.dedup();
    match sources.split_last() {
        Some((last, others)) if !others.is_empty() => {
            format!("the join of {} and {last}", others.join(", "))
        }
        _ => format!("the table made from {}", sources.concat()),
    }
}

impl JoinedTable {
    /// Joins the files of a `request`. Returns `None` if it has a single file that is not averaged.
    pub fn of(request: &Request) -> Result<Option<Self>> {
        if request.other_paths.is_empty() && request.average_to.is_none() {
            return Ok(None);
        }
        check_settings(request)?;
        let mut notes = ReadNotes::default();
        let mut files = join_sources::read(request, &mut notes)?;
        notes.guesses = agreed_guesses(&files);
        for file in &mut files {
            notes.remarks.append(&mut file.notes.remarks);
        }
        let mut period_date = request.period_date.or(files[0].notes.period_date);
        if join_periods::align(&mut files, request.average_to, &mut notes)?
            == Matching::CalendarPeriods
        {
            if request.period_date.is_some() {
                refuse!(
                    "these rows are matched by the calendar period that holds their date, so \
                     data.period_date cannot apply. Remove that key"
                );
            }
            period_date = Some(PeriodDate::Start);
        }
        let times = all_times(&files)?;
        let mut options = ReadOptions {
            data: Some(build_table(&files, &times)?),
            ..ReadOptions::default()
        };
        if times.kind == TimeKind::Number {
            options.date_format = Some(DateFormat::Number);
        }
        Ok(Some(Self {
            source: describe_source(&files),
            options,
            period_date,
            notes,
        }))
    }

    /// Returns the request that reads from this table what the `original` asks of its files.
    pub fn request(&self, original: &Request) -> Request {
        Request {
            path: self.source.clone().into(),
            other_paths: Vec::new(),
            average_to: None,
            options: self.options.clone(),
            time: TimeColumnChoice::Named(vec![TIME_COLUMN.into()]),
            // Each file has already been cut to the span.
            from: None,
            to: None,
            period_date: self.period_date,
            ..original.clone()
        }
    }

    /// Returns the notes from reading the files, followed by the remarks from reading the table.
    pub fn notes(&self, of_table: ReadNotes) -> ReadNotes {
        ReadNotes {
            guesses: self.notes.guesses.clone(),
            remarks: [self.notes.remarks.clone(), of_table.remarks.clone()].concat(),
            ..of_table
        }
    }
}
