//! Reads a scenario file (`forecast.future`), which holds the future values of the regressors for
//! one series or for each series of a long-format panel.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use super::extract::Extract;
use super::request::{DateFormat, Format, Notes, Request};
use super::roles::{FactorColumn, series_name};
use super::table::{Table, Wanted};
use super::timing::Timing;
use tractable_core::error::{Result, refuse};
use tractable_core::remark::Remark;
use tractable_core::series::Dataset;
use tractable_core::text::{self, folded};

/// A scenario file that has been read once, with its rows grouped by series.
pub struct ScenarioFile {
    source: String,
    format: Format,
    /// The rows of each series, by its name. The name is empty if the file has no columns that
    /// identify series.
    parts: BTreeMap<String, Extract>,
    /// Whether the file has all the columns in `data.by`, which identify the series.
    is_panel: bool,
    /// The name of an unused column whose labels repeat, which suggests that the file holds several
    /// series.
    labels: Option<String>,
    /// The names of the numeric columns that were not requested.
    unused: Vec<String>,
    notes: Notes,
}

/// The future values of the regressors of one series, oldest first.
pub struct Scenario {
    /// The future values. `x` holds the requested numeric columns and then the level codes of the
    /// factors, and `y` is empty.
    pub data: Dataset,
    /// The name of an unused column whose labels repeat, which suggests that the file holds several
    /// series.
    pub labels: Option<String>,
    /// The names of the numeric columns that were not requested.
    pub unused: Vec<String>,
    pub remarks: Vec<Remark>,
}

/// The columns of a scenario file, by role.
struct Roles {
    /// The indices of the requested numeric columns, and then of the factors.
    numeric: Vec<usize>,
    timing: Option<Timing>,
    /// The indices of the columns that identify the series. The vector is empty unless the file has
    /// all of them.
    by: Vec<usize>,
    /// The index of the first unused column of text.
    words: Option<usize>,
    /// The names of the unused numeric columns.
    unused: Vec<String>,
}

impl Roles {
    /// Looks up the regressors called `names` and the identifying columns `by`, and infers the time
    /// columns.
    fn find(table: &Table, names: &[&str], by: &[String]) -> Result<Self> {
        let numeric: Vec<usize> = names
            .iter()
            .map(|name| table.find(name, "needed in forecast.future"))
            .collect::<Result<_>>()?;
        let position = |by: &String| {
            table
                .names()
                .iter()
                .position(|name| folded(name) == folded(by))
        };
        let by: Vec<usize> = by
            .iter()
            .map(position)
            .collect::<Option<_>>()
            .unwrap_or_default();
        let mut used = [numeric.as_slice(), by.as_slice()].concat();
        let timing = Timing::guess(table, &used, &[]);
        used.extend(timing.iter().flat_map(Timing::columns));
        let others = || (0..table.headings.len()).filter(|column| !used.contains(column));
        let is_data = |&column: &usize| table.is_numeric(column) && !table.is_index(column);
        Ok(Self {
            unused: others()
                .filter(is_data)
                .map(|column| table.headings[column].name.clone())
                .collect(),
            words: others().find(|&column| table.is_words(column)),
            numeric,
            timing,
            by,
        })
    }
}

/// Returns the options that carry over from the data file to a scenario file: the decimal mark, the
/// markers for missing values and zeros, and the order of day and month. The options for layout do
/// not carry over.
fn conventions(format: &Format) -> Format {
    Format {
        decimal: format.decimal,
        missing: format.missing.clone(),
        zero_marks: format.zero_marks.clone(),
        dates: format
            .dates
            .clone()
            .filter(|dates| matches!(dates, DateFormat::Ordered(_))),
        ..Format::default()
    }
}

/// Opens a scenario file that should have the numeric columns `names` and the columns of `factors`.
fn open_table(path: &Path, format: &Format, names: &[&str], factors: &[&str]) -> Result<Table> {
    let wanted = |names| Wanted {
        y: names,
        ..Wanted::default()
    };
    if !names.is_empty() || factors.is_empty() {
        return Table::open(path, format, &wanted(names.to_vec()));
    }
    let wanted = wanted(factors.to_vec());
    if let Ok(table) = Table::open(path, format, &wanted)
        && (table.shape.body.is_none()
            || (0..table.headings.len()).any(|column| !table.is_words(column)))
    {
        return Ok(table);
    }
    // In a text file or a sheet without numbers or dates, nothing distinguishes the header from the
    // data, so the first row is taken as the header.
    let plain = Format {
        header_row: Some(1),
        first_row: Some(2),
        ..format.clone()
    };
    let mut table = Table::open(path, &plain, &wanted)?;
    table.shape.body = None;
    Ok(table)
}

impl ScenarioFile {
    /// Reads the numeric columns `names` and the columns of `factors`, from the table `data` if it
    /// is given and otherwise from `path`. `options` are those of the main data file, and `by`
    /// names the columns that identify the series of a long-format panel.
    pub fn open(
        path: &Path,
        data: Option<super::data::Data>,
        format: &Format,
        names: &[&str],
        factors: &[&str],
        by: &[String],
    ) -> Result<Self> {
        let format = Format {
            data,
            ..conventions(format)
        };
        let table = open_table(path, &format, names, factors)?;
        let source = table.source.clone();
        let all_names = [names, factors].concat();
        let Roles {
            numeric,
            timing,
            by: by_columns,
            words,
            unused,
        } = Roles::find(&table, &all_names, by)?;
        let words_name = words.map(|column| table.headings[column].name.clone());
        let is_panel = !by_columns.is_empty();

        let mut used = [numeric.as_slice(), &by_columns, words.as_slice()].concat();
        used.extend(timing.iter().flat_map(Timing::columns));
        let factors: Vec<FactorColumn> = (factors.iter().zip(&numeric[names.len()..]))
            .map(|(&name, &column)| FactorColumn {
                name: name.into(),
                column,
            })
            .collect();
        let empty = Extract::new(&table, &numeric, timing).with_factors(&factors);
        let mut parts = BTreeMap::new();
        let mut distinct_words = HashSet::new();
        let mut rows = 0;
        let mut notes = table.read(&used, |row| {
            let name = series_name(&row, &by_columns);
            if name.is_empty() && is_panel {
                refuse!(
                    "{source}, row {}: the name of the series (data.by) is empty. Fill it in",
                    row.number
                );
            }
            distinct_words.extend(words.map(|column| row.cell(column).to_string()));
            rows += 1;

            parts
                .entry(name)
                .or_insert_with(|| empty.clone())
                .push_row(row)
        })?;
        if !by.is_empty() && !is_panel && !all_names.is_empty() {
            let by = by.join("` with `");
            notes.remarks.push(Remark::Warning(format!(
                "{source} (forecast.future) has no column `{by}`, so every series is forecast \
                 from the same rows. Add that column if their futures differ"
            )));
        }
        let repeats = distinct_words.len() > 1 && 2 * distinct_words.len() <= rows && !is_panel;
        let labels = if repeats { words_name } else { None };
        Ok(Self {
            source,
            format,
            parts,
            is_panel,
            labels,
            unused,
            notes,
        })
    }

    /// Returns the rows of the series `member` if the file identifies series and a member is given,
    /// and otherwise those of the file's only series.
    fn part(&self, member: Option<&str>) -> Result<&Extract> {
        let names = || self.parts.keys().collect::<Vec<_>>();
        let found = match member {
            Some(member) if self.is_panel => self.parts.get(member),
            _ if self.parts.len() == 1 => self.parts.values().next(),
            _ => refuse!(
                "{} (forecast.future) must hold the rows of one series, and has those of {}. Keep \
                 only this run's",
                self.source,
                text::list(&names())
            ),
        };
        match found {
            Some(extract) => Ok(extract),
            None => refuse!(
                "{} (forecast.future) has no rows for the series `{}`. Add them; it has {}",
                self.source,
                text::excerpt(member.unwrap_or_default()),
                text::list(&names())
            ),
        }
    }

    /// Parses and returns the scenario of a panel's `member`, or the file's only scenario if
    /// `member` is `None`.
    pub fn scenario(&self, member: Option<&str>) -> Result<Scenario> {
        let extract = self.part(member)?;
        let mut notes = self.notes.clone();
        let request = Request {
            format: self.format.clone(),
            ..Request::default()
        };
        let mut data = extract.dataset(&request, &mut notes)?;
        data.y.append(&mut data.x);
        data.x = std::mem::take(&mut data.y);
        Ok(Scenario {
            data,
            labels: self.labels.clone(),
            unused: self.unused.clone(),
            remarks: notes.remarks,
        })
    }
}
