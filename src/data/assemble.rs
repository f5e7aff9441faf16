//! From the cells of the wanted columns to a checked data set.

use std::path::Path;

use super::cell::{Cell, Row};
use super::number::{self, Fault, Hint};
use super::{Calendar, Dataset, Format, Notes, Request, Series, Table, TimeColumn, Times, Transform, dates};
use crate::error::{Error, Result, refuse};
use crate::limits;
use crate::numeric::stats;
use crate::remark::Remark;
use crate::text::{self, folded};

/// The cells of some columns of a table.
#[derive(Clone)]
pub struct Extract {
    source: String,
    hint: Hint,
    /// The columns of numbers, then the time column if there is one.
    pub names: Vec<String>,
    timed: bool,
    columns: Vec<Vec<Cell>>,
    rows: Vec<u32>,
}

impl Extract {
    pub fn new(table: &Table, numeric: &[usize], time: Option<usize>) -> Self {
        let names: Vec<String> =
            numeric.iter().chain(&time).map(|&column| table.headings[column].name.clone()).collect();
        let (source, columns) = (table.source.clone(), vec![Vec::new(); names.len()]);
        Self { source, hint: table.decimal_hint(), names, timed: time.is_some(), columns, rows: Vec::new() }
    }

    /// Reads the whole table.
    pub fn of(table: Table, numeric: &[usize], time: Option<usize>) -> Result<(Self, Notes)> {
        let mut extract = Self::new(&table, numeric, time);
        let notes = table.read(|row: Row| {
            extract.push(row.number, numeric.iter().chain(&time).map(|&column| row.cell(column).clone()))
        })?;
        Ok((extract, notes))
    }

    pub fn push(&mut self, row: u32, cells: impl IntoIterator<Item = Cell>) -> Result<()> {
        if self.rows.len() >= limits::ROWS.min(limits::CELLS / self.columns.len().max(1)) {
            refuse!(
                "{}, row {row}: that is past the limit of {} rows and {} cells for one model. Set data.first_row or data.last_row",
                self.source,
                limits::ROWS,
                limits::CELLS
            );
        }
        self.rows.push(row);
        self.columns.iter_mut().zip(cells).for_each(|(column, cell)| column.push(cell));
        Ok(())
    }

    fn fault(&self, column: usize, (at, problem): Fault) -> Error {
        let shown = match &self.columns[column][at] {
            Cell::Empty => "empty".into(),
            cell => format!("`{}`", text::excerpt(&cell.to_string())),
        };
        Error::Input(format!("{}, row {}: `{}` is {shown}: {problem}", self.source, self.rows[at], self.names[column]))
    }

    fn times(&self, format: &Format, notes: &mut Notes) -> Result<Option<Times>> {
        let Some(column) = self.timed.then(|| self.names.len() - 1) else { return Ok(None) };
        notes.guess("time", &self.names[column]);
        dates::read_column(&self.columns[column], &self.names[column], format.dates.as_ref(), notes)
            .map(Some)
            .map_err(|fault| self.fault(column, fault))
    }

    /// The values of a column at the rows `chosen`.
    pub fn numbers(&self, column: usize, chosen: &[usize], format: &Format, notes: &mut Notes) -> Result<Series> {
        let cells: Vec<&Cell> = chosen.iter().map(|&at| &self.columns[column][at]).collect();
        let read = number::read_column(&cells, format.decimal, self.hint, &format.missing);
        let (values, mark) = read.map_err(|(at, problem)| self.fault(column, (chosen[at], problem)))?;
        let name = &self.names[column];
        notes.guess("decimal", mark);
        if cells.iter().any(|cell| matches!(cell, Cell::Text(text) if text.contains('%'))) {
            notes.notice(format!("`{name}` is kept in percent, so 1.5% is 1.5"));
        }
        let is_code = |value: &&f64| [-99.99, -999.0, -9999.0, -99.0].contains(value);
        if let Some(code) = values
            .iter()
            .find(is_code)
            .filter(|&&code| values.iter().all(|&value| value == code || value.is_nan() || value > 0.9 * code))
        {
            notes.remarks.push(Remark::Warning(format!(
                "`{name}` holds {code}, which often marks a missing value. If it does, set data.missing = [\"{code}\"]"
            )));
        }
        Ok(Series::new(name, values))
    }

    /// The rows between `from` and `to`, oldest first, and the times of all rows.
    pub fn order(&self, request: &Request, notes: &mut Notes) -> Result<(Vec<usize>, Option<Times>)> {
        let (source, mut chosen) = (&self.source, (0..self.rows.len()).collect::<Vec<_>>());
        let Some(times) = self.times(&request.format, notes)? else {
            if request.from.is_some() || request.to.is_some() {
                refuse!(
                    "{source}: data.from and data.to need a time column. Set data.time, or use data.first_row and data.last_row"
                );
            }
            return Ok((chosen, None));
        };
        let bound = |key: &str, text: &String| {
            dates::read_bound(text, times.kind).ok_or_else(|| {
                Error::Input(format!(
                    "data.{key} = \"{text}\" is not a time like those of {source}. Write it as \"{}\"",
                    times.format(0)
                ))
            })
        };
        let from = request
            .from
            .as_ref()
            .map(|text| bound("from", text))
            .transpose()?
            .map_or(f64::NEG_INFINITY, |period| period.0);
        let to =
            request.to.as_ref().map(|text| bound("to", text)).transpose()?.map_or(f64::INFINITY, |period| period.1);
        chosen.retain(|&at| (from..=to).contains(&times.values[at]));
        if chosen.is_empty() && !self.rows.is_empty() {
            refuse!(
                "{source} runs from {} to {}, and has no row between data.from and data.to. Widen them",
                times.format(0),
                times.format(self.rows.len() - 1)
            );
        }
        let mut sorted = chosen.clone();
        sorted.sort_by(|&a, &b| times.values[a].total_cmp(&times.values[b]));
        if let Some(pair) = sorted.windows(2).find(|pair| times.values[pair[0]] == times.values[pair[1]]) {
            refuse!(
                "{source}, rows {} and {}: the time {} is repeated. Remove one of them; if the file holds several series, set data.by",
                self.rows[pair[0]],
                self.rows[pair[1]],
                times.format(pair[0])
            );
        }
        let rises = |pair: &[usize]| times.values[pair[0]] < times.values[pair[1]];
        let rising = 2 * chosen.windows(2).filter(|pair| rises(pair)).count() >= chosen.len().saturating_sub(1);
        match chosen.windows(2).find(|pair| rises(pair) != rising) {
            Some(pair) if !request.format.sort => refuse!(
                "{source}, rows {} and {}: {} is followed by {}, which is out of order. Mend the dates, or set data.sort = true",
                self.rows[pair[0]],
                self.rows[pair[1]],
                times.format(pair[0]),
                times.format(pair[1])
            ),
            None if !rising => notes.notice(format!("the rows of {source} run newest first, and are reversed")),
            _ => {}
        }
        Ok((sorted, Some(times)))
    }

    /// The data set, for columns laid out as `y`, `x`, then any exposure.
    pub fn assemble(&self, request: &Request, notes: &mut Notes) -> Result<Dataset> {
        let (chosen, times) = self.order(request, notes)?;
        let time = times.map(|times| times.select(&chosen));
        let mut y: Vec<Series> = (0..self.names.len() - usize::from(self.timed))
            .map(|column| self.numbers(column, &chosen, &request.format, notes))
            .collect::<Result<_>>()?;
        let exposure = request.exposure.as_ref().and_then(|_| y.pop());
        let x = y.split_off(y.len() - request.x.len());
        let rows = chosen.iter().map(|&at| self.rows[at]).collect();
        let mut data = Dataset {
            source: self.source.clone(),
            calendar: time.as_ref().and_then(Calendar::of),
            y,
            x,
            exposure,
            time,
            rows,
        };
        if let Some(series) = data.y.iter().find(|series| series.values.iter().all(|value| value.is_nan())) {
            refuse!(
                "{}: `{}` has no values in the chosen rows. Check data.y, data.from and data.to",
                data.source,
                series.name
            );
        }
        data = transformed(data, request, notes)?;
        for series in data.x.iter().chain(&data.exposure) {
            if let Some(period) = series.values.iter().position(|value| value.is_nan()) {
                refuse!(
                    "{}: the regressor or exposure `{}` is missing. Fill it in, or leave the row out with data.from or data.to",
                    data.place(period),
                    series.name
                );
            }
        }
        for series in data.y.iter().chain(&data.x) {
            let size = stats::max(series.values.iter().map(|value| value.abs()));
            if size > 1e60 || (size > 0.0 && size < 1e-60) {
                let place = data.place(series.values.iter().position(|value| value.abs() == size).unwrap_or(0));
                refuse!(
                    "{place}: `{}` reaches {} (after any transform), which is beyond the range of 1e-60 to 1e60. Mend the value, or set data.scale",
                    series.name,
                    text::exact(size)
                );
            }
        }
        Ok(data)
    }
}

/// Applies the transforms and the scale, and drops the rows that differencing leaves without a value.
fn transformed(mut data: Dataset, request: &Request, notes: &mut Notes) -> Result<Dataset> {
    let (mut lost, mut all_differenced, mut bridged) = (0, true, 0);
    let absent: Vec<bool> = (0..data.len()).map(|t| data.y.iter().all(|series| series.values[t].is_nan())).collect();
    for column in 0..data.y.len() {
        let applies = |name: &Option<String>| {
            name.as_ref().is_none_or(|name| {
                [&data.y[column].name].into_iter().chain(request.y.get(column)).any(|own| folded(own) == folded(name))
            })
        };
        let steps: Vec<Transform> =
            request.transforms.iter().filter(|entry| applies(&entry.0)).flat_map(|entry| entry.1.clone()).collect();
        let mut values = std::mem::take(&mut data.y[column].values);
        let differenced = steps.iter().any(|step| step.differences());
        if differenced {
            let present: Vec<usize> = (0..values.len()).filter(|&t| !values[t].is_nan()).collect();
            bridged = bridged.max(present.windows(2).filter(|pair| pair[1] > pair[0] + 1).count());
        }
        for step in steps {
            step.apply(&mut values).map_err(|(at, problem)| {
                Error::Input(format!("{}: `{}` {problem}", data.place(at), data.y[column].name))
            })?;
        }
        if differenced {
            lost = lost.max(values.iter().position(|value| !value.is_nan()).unwrap_or(values.len()));
        }
        all_differenced &= differenced;
        data.y[column].values = values.iter().map(|value| value * request.scale).collect();
    }
    if bridged > 0 && all_differenced {
        notes.notice(format!(
            "differences run across {} of missing values, whose rows are left out",
            text::count(bridged, "gap")
        ));
    }
    let kept = data.select((lost..data.len()).filter(|&t| !(all_differenced && absent[t])));
    kept.require_rows(kept.len(), 1, "any model")?;
    Ok(kept)
}

/// The columns of `y`, `x` and the exposure, in that order.
pub fn numeric_columns(table: &Table, request: &Request) -> Result<Vec<usize>> {
    let keyed = request.y.iter().map(|name| (name, "data.y")).chain(request.x.iter().map(|name| (name, "data.x")));
    let mut columns: Vec<usize> = keyed.map(|(name, key)| table.find(name, key)).collect::<Result<_>>()?;
    let mut seen = std::collections::HashSet::new();
    if let Some(&twice) = columns.iter().find(|&&column| !seen.insert(folded(&table.headings[column].name))) {
        refuse!(
            "`{}` is named twice among data.y and data.x, ignoring case. Name each column once, and rename columns of {} that differ only by case",
            table.headings[twice].name,
            table.source
        );
    }
    columns.extend(request.exposure.as_ref().map(|name| table.find(name, "model.exposure")).transpose()?);
    Ok(columns)
}

pub fn open(request: &Request) -> Result<Table> {
    let time = if let TimeColumn::Named(name) = &request.time { Some(name) } else { None };
    let wanted: Vec<&str> = request.y.iter().chain(&request.x).chain(time).map(String::as_str).collect();
    Table::open(&request.path, &request.format, &wanted)
}

pub fn load(request: &Request) -> Result<(Dataset, Notes)> {
    let table = open(request)?;
    let numeric = numeric_columns(&table, request)?;
    let time = table.time_column(&request.time, &numeric[..request.y.len()])?;
    let (extract, mut notes) = Extract::of(table, &numeric, time)?;
    Ok((extract.assemble(request, &mut notes)?, notes))
}

/// The named columns of a file of future values, oldest row first, with its times if it has any.
pub fn load_scenario(path: &Path, format: &Format, names: &[&str]) -> Result<(Dataset, Notes)> {
    let format = Format {
        decimal: format.decimal,
        missing: format.missing.clone(),
        dates: format.dates.clone().filter(|dates| matches!(dates, dates::DateFormat::Ordered(_))),
        ..Format::default()
    };
    let table = Table::open(path, &format, names)?;
    let numeric: Vec<usize> =
        names.iter().map(|name| table.find(name, "needed in forecast.future")).collect::<Result<_>>()?;
    let time = table.time_column(&TimeColumn::Guess, &numeric)?;
    let (extract, mut notes) = Extract::of(table, &numeric, time)?;
    let request =
        Request { format, x: names.iter().map(ToString::to_string).collect(), scale: 1.0, ..Request::default() };
    let (chosen, times) = extract.order(&request, &mut notes)?;
    let x = (0..names.len())
        .map(|column| extract.numbers(column, &chosen, &request.format, &mut notes))
        .collect::<Result<_>>()?;
    let time = times.map(|times| times.select(&chosen));
    Ok((
        Dataset {
            source: extract.source.clone(),
            x,
            time,
            rows: chosen.iter().map(|&at| extract.rows[at]).collect(),
            ..Dataset::default()
        },
        notes,
    ))
}
