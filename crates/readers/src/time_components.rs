//! Joins a time that is split over several columns, such as year, month and day, into one cell that
//! the date parser can read.

use tractable_core::series::{Frequency, time, timestamp};
use tractable_core::text;

use super::cell::{Cell, Row};
use super::date_format::SERIAL_DATE_RANGE;
use super::{column_names, serial_dates};

/// The component of a time that one column holds. The variants are in the order in which they are
/// joined, from the longest unit to the shortest.
#[derive(Clone, Copy, PartialEq)]
pub enum TimeComponent {
    /// A complete date, with or without the time of day.
    Date,
    Year,
    /// A period within a year that is written with its own unit, such as `M01`, `Q1` or `Jan`.
    NamedPeriod,
    Quarter,
    Month,
    Week,
    /// The day of the month, or the day of the year if no column holds the month.
    Day,
    Hour,
    Minute,
    /// A time of day, written as in `09:30` or as a fraction of a day.
    TimeOfDay,
    /// A time of day as the digits `hhmm`, such as 930 for 09:30.
    Hhmm,
    /// A time of day as the digits `hhmmss`, such as 93000 for 09:30:00.
    Hhmmss,
}

/// A column of the table, and the component of the time that it holds.
#[derive(Clone, Copy)]
pub struct ComponentColumn {
    pub component: TimeComponent,
    pub column: usize,
}

/// The joiner of each row's time components into one cell. It must see the rows in the order of the
/// file.
#[derive(Clone)]
pub struct TimeJoiner {
    /// The columns of the components, from the longest unit to the shortest.
    pub components: Vec<ComponentColumn>,
    /// The most recent year that was not empty. Tables that are laid out for people give a year
    /// only once, beside its first period.
    last_year: Cell,
}

/// Returns whether a cell names a period within a year, such as `Q1`, `M01` or `Jan`. The cell is
/// parsed after an arbitrary year.
pub fn is_named_period(cell: &Cell) -> bool {
    matches!(cell, Cell::Text(text) if text.starts_with(char::is_alphabetic)
        && timestamp::parse(&format!("2020 {text}")).is_some_and(|stamp| stamp.frequency() != Frequency::Daily))
}

/// Returns the seconds since midnight, if the cell is a text that spells a time of day.
pub fn seconds_of_day(cell: &Cell) -> Option<f64> {
    match cell {
        Cell::Text(text) => timestamp::parse_time_of_day(text).map(|(seconds, _)| seconds),
        _ => None,
    }
}

/// Returns the text of a cell, with a number in its shortest form, so that `3.0` becomes `3`.
fn component_text(cell: &Cell) -> String {
    cell.plain_number()
        .map_or_else(|| cell.to_string(), text::format_exact)
}

/// Returns the text of a year, with a two-digit year expanded to four digits.
fn year_text(cell: &Cell) -> String {
    match cell.plain_number() {
        Some(year) if (0.0..100.0).contains(&year) => timestamp::full_year(year as i64).to_string(),
        _ => component_text(cell),
    }
}

/// Returns the ISO date of the `day`-th day of `year`, or `None` if the year has no such day.
fn date_from_day_of_year(year: &str, day: &Cell) -> Option<String> {
    let year: i16 = year.parse().ok()?;
    let date = time::date_from_days(
        timestamp::days_from_ymd(year.into(), 1, 1)? + day.plain_number()? - 1.0,
    )?;
    (date.year() == year).then(|| date.to_string())
}

/// Returns a time of day as text with colons, such as `9:30`.
fn time_of_day_text(component: TimeComponent, cell: &Cell) -> String {
    match (component, cell.plain_number()) {
        (TimeComponent::Hhmm, Some(digits)) => {
            format!("{}:{:02}", (digits / 100.0).trunc(), digits % 100.0)
        }
        (TimeComponent::Hhmmss, Some(digits)) => format!(
            "{}:{:02}:{:02}",
            (digits / 1e4).trunc(),
            (digits / 100.0).trunc() % 100.0,
            digits % 100.0
        ),
        (TimeComponent::TimeOfDay, Some(day_fraction)) => {
            serial_dates::format_time_of_day(day_fraction)
        }
        // A workbook that counts from 1904 decodes the time 0:00 as the date of its first day.
        _ if matches!(cell, Cell::Time(micros) if micros % time::MICROS_PER_DAY == 0.0) => {
            "0:00".into()
        }
        _ => cell.to_string(),
    }
}

impl TimeJoiner {
    /// Creates a joiner that has seen no rows. There must be at least one component.
    pub fn new(components: Vec<ComponentColumn>) -> Self {
        Self {
            components,
            last_year: Cell::Empty,
        }
    }

    fn has(&self, component: TimeComponent) -> bool {
        self.components
            .iter()
            .any(|entry| entry.component == component)
    }

    /// Returns `joined`, the text of the time so far, with the `component` in `cell` appended.
    fn append_component(&self, joined: String, component: TimeComponent, cell: &Cell) -> String {
        let has_month = self.has(TimeComponent::Month) || self.has(TimeComponent::NamedPeriod);
        match component {
            // A spreadsheet may have added a time of midnight to the date, which is removed.
            TimeComponent::Date => component_text(cell).trim_end_matches(" 00:00:00").into(),
            TimeComponent::Year => year_text(cell),
            // A row for the whole year, named as such or with an empty period, keeps only its year.
            TimeComponent::NamedPeriod
                if column_names::equals_keyword(&cell.to_string(), "annual year total") =>
            {
                joined
            }
            TimeComponent::NamedPeriod => format!("{joined} {cell}"),
            TimeComponent::Quarter | TimeComponent::Month | TimeComponent::Week
                if cell.is_empty() =>
            {
                joined
            }
            TimeComponent::Month if self.has(TimeComponent::Day) => {
                format!("{joined}-{}", component_text(cell))
            }
            TimeComponent::Quarter => format!("{joined} Q{}", component_text(cell)),
            TimeComponent::Month => format!("{joined} M{}", component_text(cell)),
            TimeComponent::Week => format!("{joined} W{}", component_text(cell)),
            TimeComponent::Day if has_month => format!("{joined}-{}", component_text(cell)),
            // A day that the year lacks gives a text that is rejected later, as not a date.
            TimeComponent::Day => date_from_day_of_year(&joined, cell)
                .unwrap_or_else(|| format!("{joined} day {cell}")),
            TimeComponent::Hour if self.has(TimeComponent::Minute) => {
                format!("{joined} {}", component_text(cell))
            }
            TimeComponent::Hour => format!("{joined} {}:00", component_text(cell)),
            TimeComponent::Minute => format!("{joined}:{}", component_text(cell)),
            TimeComponent::TimeOfDay | TimeComponent::Hhmm | TimeComponent::Hhmmss => {
                format!("{joined} {}", time_of_day_text(component, cell))
            }
        }
    }

    /// Returns the time of the next row as one cell. A single column is passed through unchanged,
    /// except that a time of day becomes seconds since midnight.
    pub fn join(&mut self, row: &Row) -> Cell {
        let first = row.cell(self.components[0].column);
        match self.components[..] {
            [
                ComponentColumn {
                    component: TimeComponent::TimeOfDay,
                    ..
                },
            ] => return seconds_of_day(first).map_or_else(|| first.clone(), Cell::from_number),
            [_] => return first.clone(),
            _ => {}
        }
        if self.components[0].component == TimeComponent::Year && !first.is_empty() {
            self.last_year.clone_from(first);
        }
        let mut joined = String::new();
        for entry in &self.components {
            let cell = if entry.component == TimeComponent::Year {
                &self.last_year
            } else {
                row.cell(entry.column)
            };
            joined = self.append_component(joined, entry.component, cell);
        }
        // A spreadsheet serial date and a time of day are added to give a fractional serial date.
        if let Some(serial) = first
            .plain_number()
            .filter(|serial| SERIAL_DATE_RANGE.contains(serial))
            && let Some((seconds, _)) = joined
                .split_once(' ')
                .and_then(|(_, clock)| timestamp::parse_time_of_day(clock))
        {
            return Cell::from_number(serial + seconds / 86_400.0);
        }
        Cell::from_text(&joined)
    }
}
