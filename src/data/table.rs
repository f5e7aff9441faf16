//! A file of any kind as named columns and a stream of data rows.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;

use super::cell::{Cell, Row, Rows};
use super::header::{self, Body, Heading};
use super::{Format, Notes, TimeColumn, columnar, dates, delimited, number, workbook};
use crate::error::{Error, Result, refuse};
use crate::limits;
use crate::text::{self, folded};

/// Rows, and cells, that are looked at to find the layout.
const SAMPLE: (usize, usize) = (400, 400_000);

pub struct Table {
    pub source: String,
    pub headings: Vec<Heading>,
    pub notes: Notes,
    /// The first data rows.
    sample: Vec<Row>,
    rest: Rows,
    /// `None` for Parquet, whose every row is data.
    body: Option<Body>,
    delimiter: Option<u8>,
    /// The fewest and the most fields that a row of a text file may have.
    widths: (usize, usize),
    format: Format,
}

fn take_sample(rows: &mut Rows, format: &Format) -> Result<Vec<Row>> {
    let (mut sample, mut counted) = (Vec::new(), (0, 0));
    for row in rows {
        let row = row?;
        let number = row.number as usize;
        if format.last_row.is_some_and(|last| number > last) {
            break;
        }
        // Rows that the user has set aside say nothing about the layout.
        let aside = format.header_row.is_some_and(|header| number < header)
            || (format.first_row.is_some_and(|first| number < first)
                && sample.len() >= SAMPLE.0
                && Some(number) != format.header_row);
        if !aside && (row.width() > 0 || row.cells.len() == 1) {
            if format.first_row.is_none_or(|first| number >= first) {
                counted = (counted.0 + 1, counted.1 + row.cells.len());
            }
            sample.push(row);
        }
        if counted.0 >= SAMPLE.0 || (counted.1 >= SAMPLE.1 && counted.0 >= 30) {
            break;
        }
    }
    Ok(sample)
}

impl Table {
    /// `wanted` names columns that the file should have, which helps to find its header.
    pub fn open(path: &Path, format: &Format, wanted: &[&str]) -> Result<Self> {
        let (source, mut notes) = (path.display().to_string(), Notes::default());
        let unreadable = |cause: std::io::Error| {
            Error::reading(path, format!("{cause}. Check the path, which in a configuration is relative to that file"))
        };
        let about = std::fs::metadata(path).map_err(unreadable)?;
        if !about.is_file() {
            refuse!("{source} is not a file. Name a CSV, Parquet or xlsx file");
        }
        let (mut file, mut magic) = (File::open(path).map_err(unreadable)?, Vec::new());
        file.by_ref().take(4).read_to_end(&mut magic).and_then(|_| file.rewind()).map_err(unreadable)?;
        let is_workbook = magic == b"PK\x03\x04" || magic == [0xd0, 0xcf, 0x11, 0xe0];
        let limit = if is_workbook { limits::WORKBOOK_BYTES } else { limits::FILE_BYTES };
        if about.len() > limit {
            refuse!(
                "{source} has {}, above the limit of {}. Keep only the rows and columns needed",
                text::bytes(about.len() as f64),
                text::bytes(limit as f64)
            );
        }
        let (names, mut rest, delimiter) = if magic == b"PAR1" {
            let (names, rows) = columnar::open(file, path)?;
            (Some(names), rows, None)
        } else if is_workbook {
            (None, workbook::open(path, format.sheet.as_deref(), wanted.first().copied(), &mut notes)?, None)
        } else {
            let (rows, delimiter) = delimited::open(file, &source, format, wanted, &mut notes)?;
            (None, rows, Some(delimiter))
        };
        let sample = match names {
            Some(_) => rest.by_ref().take(30).collect::<Result<_>>()?,
            None => take_sample(&mut rest, format)?,
        };
        let mut table = Self {
            source,
            headings: Vec::new(),
            notes,
            sample,
            rest,
            body: None,
            delimiter,
            widths: (0, usize::MAX),
            format: format.clone(),
        };
        match names {
            Some(names) => {
                table.headings = names.into_iter().map(|name| Heading { name, aliases: Vec::new() }).collect()
            }
            None => table.find_header(wanted.first().copied())?,
        }
        Ok(table)
    }

    fn find_header(&mut self, wanted: Option<&str>) -> Result<()> {
        let body = Body::of(&self.sample);
        let (first_header, start) = body.locate(&self.sample, &self.format, wanted);
        let mut above: Vec<Row> = self.sample.drain(..start).collect();
        let Some(first) = self.sample.first().map(|row| row.number) else {
            refuse!(
                "{} has no rows of numbers. Check that the download is complete, and data.delimiter if it is",
                self.source
            );
        };
        let usual = delimited::commonest(self.sample.iter().map(|row| row.cells.len())).0;
        // R writes no heading over its row names.
        for row in above
            .iter_mut()
            .skip(first_header)
            .filter(|row| matches!(self.delimiter, Some(b' ' | b'\t' | b';')) && row.cells.len() + 1 == usual)
        {
            if self.sample.iter().filter(|row| row.width() == usual).count() * 2 > self.sample.len() {
                row.cells.insert(0, Cell::Empty);
            }
        }
        let is_header = |&(at, row): &(usize, &Row)| match self.format.header_row {
            Some(number) => row.number as usize == number,
            None => {
                !body.is_data(row) && (row.width() > 1 || at >= first_header) && row.width() <= usual + 1
                    || at == first_header
            }
        };
        let rows: Vec<&Row> = above.iter().enumerate().filter(is_header).map(|(_, row)| row).collect();
        let named = rows.iter().map(|row| row.width()).max().unwrap_or(usual);
        let room =
            rows.iter().map(|row| row.cells.len()).max().filter(|_| self.delimiter.is_some()).unwrap_or(usize::MAX);
        let width = body.valued.iter().map(|column| column + 1).filter(|&width| width <= room).fold(named, usize::max);
        self.headings = header::headings(&rows, width);
        self.widths = match self.delimiter {
            Some(b' ') => (width, width),
            Some(_) => (width.min(usual), width),
            None => self.widths,
        };
        self.notes.guess("header_row", above.get(first_header).map_or(0, |row| row.number));
        self.notes.guess("first_row", first);
        if above.len() > 1 && self.format.first_row.is_none() {
            self.notes.notice(format!(
                "the data of {} start at row {first}; the rows above are read as titles and headers",
                self.source
            ));
        }
        self.body = Some(body);
        Ok(())
    }

    pub fn names(&self) -> Vec<&str> {
        self.headings.iter().map(|heading| heading.name.as_str()).collect()
    }

    /// The column of that name: as written, else ignoring case and padding, else by any header cell.
    pub fn find(&self, name: &str, key: &str) -> Result<usize> {
        let wanted = folded(name);
        let tests: [&dyn Fn(&Heading) -> bool; 3] =
            [&|heading| heading.name == name, &|heading| folded(&heading.name) == wanted, &|heading| {
                heading.aliases.iter().any(|alias| folded(alias) == wanted)
            }];
        for test in tests {
            let found: Vec<usize> = (0..self.headings.len()).filter(|&column| test(&self.headings[column])).collect();
            match found[..] {
                [] => {}
                [column] => return Ok(column),
                _ => {
                    let names: Vec<String> = found
                        .iter()
                        .map(|&column| format!("`{}` (or `column{}`)", self.headings[column].name, column + 1))
                        .collect();
                    refuse!(
                        "{} has several columns called `{name}` ({key}). Choose one of {}",
                        self.source,
                        names.join(", ")
                    );
                }
            }
        }
        let hint = if self.names().concat().is_ascii() { "" } else { ". If the names look garbled, set data.encoding" };
        refuse!("{} has no column `{name}` ({key}). {}{hint}", self.source, text::choices(name, &self.names()))
    }

    fn sampled(&self, column: usize) -> impl Iterator<Item = &Cell> + Clone {
        self.sample
            .iter()
            .filter(|row| self.body.as_ref().is_none_or(|body| body.is_data(row)))
            .map(move |row| row.cell(column))
    }

    /// Whether a column only counts the rows.
    pub fn is_index(&self, column: usize) -> bool {
        let counts_from =
            |first: usize| self.sampled(column).zip(first..).all(|(cell, row)| cell.to_string() == row.to_string());
        counts_from(0) || counts_from(1)
    }

    /// Whether a column is named for a part of a date.
    pub fn is_calendar_part(&self, column: usize) -> bool {
        ["year", "quarter", "month", "week", "day", "t", "time", "date"]
            .contains(&folded(&self.headings[column].name).as_str())
    }

    pub fn is_numeric(&self, column: usize) -> bool {
        let numbers = self
            .sampled(column)
            .filter(|cell| matches!(cell, Cell::Number(_)) || number::is_number(&cell.to_string()))
            .count();
        2 * numbers > self.sampled(column).filter(|cell| !cell.is_missing()).count()
    }

    /// Whether a column holds anything but numbers and missing values, for the most part.
    pub fn is_words(&self, column: usize) -> bool {
        !self.is_numeric(column) && self.sampled(column).any(|cell| !cell.is_missing())
    }

    /// The time column: the named one, or else the first that is plainly dates and is not `taken`.
    pub fn time_column(&self, time: &TimeColumn, taken: &[usize]) -> Result<Option<usize>> {
        let plain = |&column: &usize| {
            !taken.contains(&column) && dates::is_plain(&self.headings[column].name, self.sampled(column))
        };
        match time {
            TimeColumn::None => Ok(None),
            TimeColumn::Named(name) => self.find(name, "data.time").map(Some),
            TimeColumn::Guess => Ok((0..self.headings.len()).find(plain)),
        }
    }

    /// The decimal mark that the file as a whole suggests, for a column that does not settle it.
    pub fn decimal_hint(&self) -> number::Hint {
        let cells = self.sample.iter().flat_map(|row| &row.cells);
        number::Hint::new(
            cells.filter_map(|cell| if let Cell::Text(text) = cell { Some(text.as_str()) } else { None }),
            self.delimiter,
        )
    }

    /// Shows every data row to `visit`, and returns what was noticed.
    pub fn read(mut self, mut visit: impl FnMut(Row) -> Result<()>) -> Result<Notes> {
        let (source, format) = (&self.source, &self.format);
        let (mut stray, mut previous, mut empty): (Option<Row>, Option<u32>, u32) = (None, None, 0);
        let mut waiting = Vec::new();
        for row in self.sample.into_iter().map(Ok).chain(self.rest) {
            let row = row?;
            if format.last_row.is_some_and(|last| row.number as usize > last) {
                break;
            }
            if format.first_row.is_some_and(|first| (row.number as usize) < first) {
                continue;
            }
            // In a file of one column, `""` is a missing value.
            let lone_gap = self.headings.len() == 1 && row.width() == 0 && row.cells.len() == 1;
            let data = lone_gap || self.body.as_ref().is_none_or(|body| body.is_data(&row));
            if !data {
                // Whether these rows are a footer shows only when no more data follow.
                if row.width() > 0 && !row.cell(0).to_string().starts_with('#') {
                    match self.body.as_ref().is_some_and(|body| body.valued.len() == 1)
                        && row.width() == self.headings.len()
                        && stray.is_none()
                        && waiting.len() < 100
                    {
                        true => waiting.push(row),
                        false => stray = stray.or(Some(row)),
                    }
                }
                continue;
            }
            if let (Some(stray), Some(last)) = (&stray, previous) {
                let shown = stray.cells.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ");
                refuse!(
                    "{source}, row {}: `{}` stands among the rows of data. Remove it, or if a second table starts there, set data.last_row = {last}",
                    stray.number,
                    text::excerpt(shown.trim())
                );
            }
            let dated_only = row.width() <= 1 && self.delimiter != Some(b' ');
            if row.width() > self.widths.1 || (row.cells.len() < self.widths.0 && !dated_only) {
                refuse!(
                    "{source}, row {}: there are {} fields where the header has {}. Mend the row, put numbers that hold the \
                     delimiter in quotes, or set data.delimiter",
                    row.number,
                    row.cells.len(),
                    self.widths.1
                );
            }
            for row in waiting.drain(..).chain([row]) {
                for number in previous.map_or(0..0, |previous| previous + 1..row.number) {
                    empty += 1;
                    format.keep_empty_rows.then(|| visit(Row { number, cells: Vec::new() })).transpose()?;
                }
                previous = Some(row.number);
                visit(row)?;
            }
        }
        if let Some(footer) = waiting.first().or(stray.as_ref()) {
            let shown = text::excerpt(
                &footer.cells.iter().find(|cell| !cell.is_empty()).map(ToString::to_string).unwrap_or_default(),
            );
            self.notes
                .notice(format!("{source} has a footer from row {} (`{shown}`), which is left out", footer.number));
        }
        if empty > 0 && !format.keep_empty_rows && self.headings.len() == 1 {
            self.notes.notice(format!(
                "{} of {source} skipped; data.empty_rows = \"missing\" keeps them as periods",
                text::count(empty as usize, "empty row")
            ));
        }
        self.notes.guess("last_row", previous.unwrap_or(0));
        Ok(self.notes)
    }
}
