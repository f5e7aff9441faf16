//! Tables whose time runs across the columns, with a series in each row.

use std::collections::HashSet;

use super::cell::{Cell, Row};
use super::header::Heading;
use super::likeness::{self, Likeness};
use super::request::{DateFormat, Notes};
use super::selection::Selection;
use super::spelling::{self, Numbered};
use super::{names, timing};
use crate::error::{Result, refuse};
use crate::limits;
use crate::series::stamp;
use crate::text::{self, folded};

/// The fewest times that make a header, and the fewest if no labels stand before them.
const LEAST_TIMES: usize = 3;
const LEAST_UNLABELLED_TIMES: usize = 8;
/// Rows whose labels are kept to tell the user what there is.
const KNOWN_ROWS: usize = 5_000;

/// Values that are turned in memory: under a gigabyte.
const TRANSPOSED_CELLS: usize = 10_000_000;

/// What the columns of times and of values are called once a table is rearranged.
pub const TIME: &str = "time";
pub const VALUE: &str = "value";

/// A column of the file, and the time at its head.
struct Slot {
    column: usize,
    time: Cell,
}

/// The header of such a table.
pub struct Across {
    /// The number of its last row.
    pub header_row: u32,
    slots: Vec<Slot>,
    /// The names of the labels of a row.
    label_names: Vec<String>,
    /// The columns that they stand in. One may hold several, as `freq,unit,geo` does.
    label_columns: Vec<usize>,
}

/// One series, as a row of the file gives it.
struct Line {
    number: u32,
    labels: Vec<Cell>,
    values: Vec<Cell>,
}

/// The time in a header cell, without what publishers and programs add: `1990 [YR1990]`, `X1990` or `2024 (p)`.
fn header_time(cell: &Cell) -> Option<Cell> {
    let Cell::Text(text) = cell else {
        return cell.is_value().then(|| cell.clone());
    };
    let bare = text.split(['[', '(', '*']).next()?.trim_end();
    let is_year =
        |rest: &&str| rest.len() >= 4 && rest.bytes().take(4).all(|byte| byte.is_ascii_digit());
    let prefixes = ["X", "x", "Y", "y", "YR", "yr", "F", "FY", "_"];
    let bare = prefixes
        .iter()
        .find_map(|prefix| bare.strip_prefix(prefix).filter(is_year))
        .unwrap_or(bare);
    let cell = Cell::text(bare);
    (stamp::parse(bare).is_some() || cell.plain_number().is_some() || Numbered::of(&cell).is_some())
        .then_some(cell)
}

fn slots_of(row: &Row) -> Vec<Slot> {
    let slot = |(column, cell)| {
        Some(Slot {
            column,
            time: header_time(cell)?,
        })
    };
    row.cells.iter().enumerate().filter_map(slot).collect()
}

/// Years with their quarters or months in the row below, where each year may be written once.
fn with_periods(years: &[Slot], below: &Row) -> Option<Vec<Slot>> {
    let mut slots = Vec::new();
    for column in
        (years[0].column..below.width()).filter(|&column| timing::is_period(below.cell(column)))
    {
        let year = &years[years.partition_point(|slot| slot.column <= column) - 1].time;
        slots.push(Slot {
            column,
            time: Cell::Text(format!("{year} {}", below.cell(column))),
        });
    }
    (slots.len() >= years.len()).then_some(slots)
}

/// Whether the cells are distinct times, which the amounts in a row of data hardly ever are.
fn are_times(slots: &[Slot]) -> bool {
    let cells: Vec<Cell> = slots.iter().map(|slot| slot.time.clone()).collect();
    let is_distinct = cells
        .iter()
        .map(ToString::to_string)
        .collect::<HashSet<_>>()
        .len()
        == cells.len();
    let numbers: Option<Vec<f64>> = cells.iter().map(Cell::plain_number).collect();
    let is_dates = match numbers {
        Some(numbers) => {
            let is_calendar = !matches!(
                spelling::guess(&cells, ""),
                Some(DateFormat::Number | DateFormat::Excel | DateFormat::Unix)
            );
            is_calendar && (numbers.is_sorted() || numbers.iter().rev().is_sorted())
        }
        None => likeness::of("", &cells, None) == Some(Likeness::Dates),
    };
    is_distinct && is_dates
}

/// Whether the rows `above` name these columns, or those `below` have a time of their own in front.
fn runs_down(slots: &[Slot], above: &[Row], below: &[Row]) -> bool {
    let names_them = |row: &Row| {
        let words = slots
            .iter()
            .map(|slot| row.cell(slot.column))
            .filter(|cell| cell.is_word());
        2 * words.map(ToString::to_string).collect::<HashSet<_>>().len() > slots.len()
    };
    let has_times = |column: usize| {
        let cells: Vec<Cell> = below
            .iter()
            .map(|row| row.cell(column))
            .filter(|cell| !cell.is_missing())
            .cloned()
            .collect();
        likeness::of("", &cells, None).is_some() && cells.iter().any(|cell| *cell != cells[0])
    };
    above.iter().any(names_them) || has_times(0) || has_times(slots[0].column)
}

impl Across {
    /// The header among the first rows of a file, if the first row with several values is one of times. A
    /// user who names one of those as `y` wants that column.
    pub fn find(sample: &[Row], y: &[&str]) -> Option<Self> {
        let (at, mut slots) = sample
            .iter()
            .map(slots_of)
            .enumerate()
            .find(|(_, slots)| slots.len() >= LEAST_TIMES)?;
        let mut last = at;
        if let Some(finer) = sample
            .get(at + 1)
            .and_then(|below| with_periods(&slots, below))
        {
            slots = finer;
            last += 1;
        }
        let after = (slots[slots.len() - 1].column + 1..sample[at].width())
            .filter(|&column| sample[at].cell(column).is_word());
        let label_columns: Vec<usize> = (0..slots[0].column).chain(after).collect();
        let below = &sample[last + 1..];
        let is_named = slots.iter().any(|slot| {
            y.iter()
                .any(|name| folded(name) == folded(&sample[at].cell(slot.column).to_string()))
        });
        let is_long_enough = slots[0].column > 0 || slots.len() >= LEAST_UNLABELLED_TIMES;
        if below.is_empty()
            || !is_long_enough
            || !are_times(&slots)
            || is_named
            || runs_down(&slots, &sample[..at], below)
        {
            return None;
        }
        let name = |column: usize| match [last, at]
            .map(|row| sample[row].cell(column))
            .into_iter()
            .find(|cell| !cell.is_empty())
        {
            // `geo\TIME_PERIOD` names the labels below it and the times beside it.
            Some(cell) => cell
                .to_string()
                .split('\\')
                .next()
                .unwrap_or_default()
                .into(),
            None => format!("column{}", column + 1),
        };
        let mut label_names: Vec<String> = label_columns.iter().copied().map(name).collect();
        if let [joined] = &label_names[..]
            && joined.matches(',').count()
                == below[0]
                    .cell(label_columns[0])
                    .to_string()
                    .matches(',')
                    .count()
        {
            label_names = joined.split(',').map(|name| name.trim().into()).collect();
        }
        Some(Self {
            header_row: sample[last].number,
            slots,
            label_names,
            label_columns,
        })
    }

    /// The headings of the labels of a row.
    pub fn label_headings(&self) -> Vec<Heading> {
        self.label_names
            .iter()
            .map(|name| Heading::called(name))
            .collect()
    }

    /// Whether the rows are the parts of a year, so that the table is one series.
    pub fn is_grid(&self, sample: &[Row]) -> bool {
        let lines = sample.iter().filter(|row| self.has_values(row));
        self.label_columns.first() == Some(&0)
            && lines
                .take(4)
                .filter(|row| timing::is_period(row.cell(0)))
                .count()
                == 4
            && self
                .slots
                .iter()
                .all(|slot| slot.time.plain_number().is_some())
    }

    fn labels(&self, row: &Row) -> Vec<Cell> {
        if self.label_names.len() == self.label_columns.len() {
            return self
                .label_columns
                .iter()
                .map(|&column| row.cell(column).clone())
                .collect();
        }
        let mut labels: Vec<Cell> = row
            .cell(self.label_columns[0])
            .to_string()
            .splitn(self.label_names.len(), ',')
            .map(Cell::text)
            .collect();
        labels.resize(self.label_names.len(), Cell::Empty);
        labels
    }

    fn has_values(&self, row: &Row) -> bool {
        row.number > self.header_row
            && self
                .slots
                .iter()
                .any(|slot| row.cell(slot.column).is_value())
    }

    /// A row of the file as one row for each time, from its first value to its last: its labels, the time and the value.
    pub fn melt(&self, row: &Row) -> Vec<Row> {
        if !self.has_values(row) {
            return Vec::new();
        }
        let labels = self.labels(row);
        let is_there = |slot: &Slot| !row.cell(slot.column).is_missing();
        let first = self.slots.iter().position(is_there).unwrap_or(0);
        let last = self.slots.iter().rposition(is_there).unwrap_or(0);
        let melted = |slot: &Slot| Row {
            number: row.number,
            cells: [
                &labels[..],
                &[slot.time.clone(), row.cell(slot.column).clone()],
            ]
            .concat(),
        };
        self.slots[first..=last].iter().map(melted).collect()
    }

    /// The name of each row: the fewest labels that tell them apart, codes rather than names.
    fn names_of(&self, rows: &[&Vec<Cell>]) -> Vec<String> {
        let distinct = |chosen: &[usize]| {
            let own = |labels: &&Vec<Cell>| joined(chosen.iter().map(|&label| &labels[label]));
            rows.iter()
                .map(own)
                .filter(|name| !name.is_empty())
                .collect::<HashSet<_>>()
                .len()
        };
        let mut usable: Vec<usize> = (0..self.label_names.len())
            .filter(|&label| !names::is_coordinate(&self.label_names[label]))
            .collect();
        let merit = |&label: &usize| {
            let is_numbers = rows
                .iter()
                .all(|labels| labels[label].plain_number().is_some());
            (
                is_numbers,
                !names::is_identifier(&self.label_names[label]),
                rows.iter()
                    .map(|labels| labels[label].text_bytes())
                    .sum::<usize>(),
            )
        };
        let mut worst_last = usable.clone();
        worst_last.sort_by_cached_key(merit);
        let most = distinct(&usable);
        for label in worst_last.into_iter().rev() {
            let others: Vec<usize> = usable
                .iter()
                .copied()
                .filter(|&other| other != label)
                .collect();
            if distinct(&others) == most {
                usable = others;
            }
        }
        let name = |labels: &&Vec<Cell>| match joined(usable.iter().map(|&label| &labels[label])) {
            name if name.is_empty() => VALUE.into(),
            name => name,
        };
        rows.iter().map(name).collect()
    }

    /// The one line that a `name` stands for.
    fn only_line(
        &self,
        source: &str,
        name: &str,
        lines: &[Line],
        known: &[Vec<Cell>],
    ) -> Result<usize> {
        let found: Vec<usize> = (0..lines.len())
            .filter(|&at| is_called(&lines[at].labels, name))
            .collect();
        let words = |at: usize| joined(lines[at].labels.iter().filter(|label| label.is_word()));
        let whole: Vec<usize> = found
            .iter()
            .copied()
            .filter(|&at| folded(&words(at)) == folded(name))
            .collect();
        if let ([only], _) | (_, [only]) = (&found[..], &whole[..]) {
            return Ok(*only);
        }
        if found.is_empty() {
            let names = self.names_of(&known.iter().collect::<Vec<_>>());
            refuse!(
                "{source} has time across its columns, and no row of values labelled `{name}`. {}",
                text::choices(name, &names)
            );
        }
        let rows: Vec<&Vec<Cell>> = found.iter().map(|&at| &lines[at].labels).collect();
        let mut entries = Vec::new();
        let mut left = rows.clone();
        for (label, label_name) in self.label_names.iter().enumerate() {
            if left.iter().any(|labels| labels[label] != rows[0][label]) {
                left.retain(|labels| labels[label] == rows[0][label]);
                entries.push(format!(
                    "{} = {}",
                    text::quoted(label_name),
                    text::quoted(&rows[0][label].to_string())
                ));
            }
        }
        if left.len() > 1 {
            refuse!(
                "{source}, rows {} and {}: both are labelled `{name}`, and no label tells them apart. Choose one with data.first_row and data.last_row",
                lines[found[0]].number,
                lines[found[1]].number
            );
        }
        refuse!(
            "{source} has {} rows labelled `{name}`: {}. Under [data], write `where = {{ {} }}` or the like to keep one (data.where)",
            found.len(),
            text::list(&self.names_of(&rows)),
            entries.join(", ")
        )
    }

    /// The table turned on its side: a column of times, and a column for each row that is `wanted`, or for
    /// every row if `takes_all`. Its rows have the numbers of the file's columns.
    pub fn transpose(
        &self,
        source: &str,
        rows: impl Iterator<Item = Result<Row>>,
        mut selection: Selection,
        wanted: &[&str],
        takes_all: bool,
    ) -> Result<(Vec<Heading>, Vec<Row>)> {
        let mut lines = Vec::new();
        let mut known = Vec::new();
        for row in rows {
            let row = row?;
            let labelled = Row {
                number: row.number,
                cells: self.labels(&row),
            };
            if !self.has_values(&row) || !selection.keeps(&labelled) {
                continue;
            }
            if takes_all || wanted.iter().any(|name| is_called(&labelled.cells, name)) {
                let values = self
                    .slots
                    .iter()
                    .map(|slot| row.cell(slot.column).clone())
                    .collect();
                lines.push(Line {
                    number: row.number,
                    labels: labelled.cells.clone(),
                    values,
                });
            }
            if lines.len() >= limits::COLUMNS.min(TRANSPOSED_CELLS / self.slots.len()) {
                refuse!(
                    "{source}, row {}: that is past the limit of {TRANSPOSED_CELLS} values with time across the columns. Keep fewer rows with data.where or data.y",
                    row.number
                );
            }
            if known.len() < KNOWN_ROWS {
                known.push(labelled.cells);
            }
        }
        selection.require_any(source)?;
        let mut names = if takes_all {
            self.names_of(&lines.iter().map(|line| &line.labels).collect::<Vec<_>>())
        } else {
            vec![String::new(); lines.len()]
        };
        let mut aliases = vec![Vec::new(); lines.len()];
        for name in wanted {
            let at = self.only_line(source, name, &lines, &known)?;
            aliases[at].push(name.to_string());
            if names[at].is_empty() {
                names[at] = name.to_string();
            }
        }
        let mut headings = vec![Heading::called(TIME)];
        let mut kept = Vec::new();
        for ((name, aliases), line) in names
            .into_iter()
            .zip(aliases)
            .zip(lines)
            .filter(|((name, _), _)| !name.is_empty())
        {
            headings.push(Heading {
                aliases,
                ..Heading::called(&name)
            });
            kept.push(line);
        }
        Ok((headings, self.turned(kept)))
    }

    /// One row for each time, from the first with any value to the last.
    fn turned(&self, mut lines: Vec<Line>) -> Vec<Row> {
        let mut rows = Vec::new();
        for (at, slot) in self.slots.iter().enumerate() {
            let values = lines
                .iter_mut()
                .map(|line| std::mem::take(&mut line.values[at]));
            rows.push(Row {
                number: slot.column as u32 + 1,
                cells: [slot.time.clone()].into_iter().chain(values).collect(),
            });
        }
        let has_value = |row: &Row| !row.cells[1..].iter().all(Cell::is_missing);
        rows.truncate(rows.iter().rposition(has_value).map_or(0, |last| last + 1));
        rows.split_off(rows.iter().position(has_value).unwrap_or(0))
    }

    /// Tells the user how the file is read.
    pub fn note(&self, source: &str, notes: &mut Notes) {
        notes.guess("header_row", self.header_row);
        notes.notice(format!(
            "time runs across the columns of {source}, from `{}` to `{}`",
            self.slots[0].time,
            self.slots[self.slots.len() - 1].time
        ));
    }
}

fn joined<'a>(labels: impl Iterator<Item = &'a Cell>) -> String {
    labels
        .filter(|label| !label.is_empty())
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join(",")
}

/// Whether a name is one of a row's labels, or several of them with commas between. A row with none is `value`.
fn is_called(labels: &[Cell], name: &str) -> bool {
    let labels: Vec<String> = labels
        .iter()
        .map(|label| folded(&label.to_string()))
        .collect();
    if labels.is_empty() {
        return folded(name) == VALUE;
    }
    // A label may hold commas itself, so parts gather until they make one.
    let mut gathered = String::new();
    for part in name.split_inclusive(',') {
        gathered += part;
        if labels.contains(&folded(gathered.trim_end_matches(','))) {
            gathered.clear();
        }
    }
    gathered.is_empty() || labels.contains(&folded(name))
}
