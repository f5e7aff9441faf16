//! Reads a scenario file (`forecast.future`), which holds the future values of the regressors for
//! one series or for each series of a long-format panel.
//!
//! A long-format panel is a file that holds several series, its members, one below another. A
//! factor is a categorical regressor, and a level code is the index of a row's label among its
//! distinct labels.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use tractable_core::error::{Result, refuse};
use tractable_core::remark::Remark;
use tractable_core::series::Dataset;
use tractable_core::text::{self, normalise_name};

use super::column_roles::{FactorColumn, required_series_name};
use super::extract::ExtractedColumns;
use super::request::{DateFormat, ReadNotes, ReadOptions, Request};
use super::table::{RequestedColumns, Table};
use super::time_columns::TimeColumns;

/// A scenario file that has been read once, with its rows grouped by series.
pub struct ScenarioFile {
    source: String,
    options: ReadOptions,
    /// The rows of each series, by its name. The name is empty if the file has no columns that
    /// identify series.
    rows_by_series: BTreeMap<String, ExtractedColumns>,
    /// Whether the file has all the columns in `data.by`, which identify the series.
    is_panel: bool,
    /// The name of an unused column whose labels repeat, which suggests that the file holds several
    /// series.
    repeated_label_column: Option<String>,
    /// The names of the numeric columns that were not requested.
    unused_columns: Vec<String>,
    notes: ReadNotes,
}

/// The future values of the regressors of one series, oldest first.
pub struct Scenario {
    /// The future values. `x` holds the requested numeric columns and then the level codes of the
    /// factors, and `y` is empty.
    pub data: Dataset,
    /// The name of an unused column whose labels repeat, which suggests that the file holds several
    /// series.
    pub repeated_label_column: Option<String>,
    /// The names of the numeric columns that were not requested.
    pub unused_columns: Vec<String>,
    pub remarks: Vec<Remark>,
}

/// The columns of a scenario file, by role.
struct ScenarioColumns {
    /// The indices of the requested numeric columns, and then of the factors.
    regressors: Vec<usize>,
    time_columns: Option<TimeColumns>,
    /// The indices of the columns that identify the series. The vector is empty unless the file has
    /// all of them.
    by: Vec<usize>,
    /// The index of the first unused column of text.
    label_column: Option<usize>,
    /// The names of the unused numeric columns.
    unused_columns: Vec<String>,
}

impl ScenarioColumns {
    /// Looks up the regressors called `names` and the identifying columns `by`, and infers the time
    /// columns.
    fn resolve(table: &Table, names: &[&str], by: &[String]) -> Result<Self> {
        let regressors: Vec<usize> = names
            .iter()
            .map(|name| table.find_column(name, "needed in forecast.future"))
            .collect::<Result<_>>()?;
        let position = |by: &String| {
            table
                .names()
                .iter()
                .position(|name| normalise_name(name) == normalise_name(by))
        };
        let by: Vec<usize> = by
            .iter()
            .map(position)
            .collect::<Option<_>>()
            .unwrap_or_default();
        let mut used_columns = [regressors.as_slice(), by.as_slice()].concat();
        let time_columns = TimeColumns::infer(table, &used_columns, &[]);
        used_columns.extend(time_columns.iter().flat_map(TimeColumns::columns));
        let other_columns =
            || (0..table.headings.len()).filter(|column| !used_columns.contains(column));
        let is_series = |&column: &usize| table.is_numeric(column) && !table.is_index(column);
        Ok(Self {
            unused_columns: other_columns()
                .filter(is_series)
                .map(|column| table.headings[column].name.clone())
                .collect(),
            label_column: other_columns().find(|&column| table.is_non_numeric(column)),
            regressors,
            time_columns,
            by,
        })
    }
}

/// Returns the options that carry over from the data file to a scenario file: the decimal mark, the
/// markers for missing values and zeros, and the order of day and month. The options for layout do
/// not carry over.
fn notation_options(options: &ReadOptions) -> ReadOptions {
    ReadOptions {
        decimal_mark: options.decimal_mark,
        missing: options.missing.clone(),
        zero_marks: options.zero_marks.clone(),
        date_format: options
            .date_format
            .clone()
            .filter(|dates| matches!(dates, DateFormat::Ordered(_))),
        ..ReadOptions::default()
    }
}

/// Opens a scenario file that should have the numeric columns `names` and the columns of `factors`.
fn open_table(
    path: &Path,
    options: &ReadOptions,
    names: &[&str],
    factors: &[&str],
) -> Result<Table> {
    let request_for = |names| RequestedColumns {
        y: names,
        ..RequestedColumns::default()
    };
    if !names.is_empty() || factors.is_empty() {
        return Table::open(path, options, &request_for(names.to_vec()));
    }
    // Only factors are requested, so the file may hold nothing but text. A table without a
    // `data_pattern`, such as one from Parquet, takes every row as data.
    let requested = request_for(factors.to_vec());
    if let Ok(table) = Table::open(path, options, &requested)
        && (table.structure.data_pattern.is_none()
            || (0..table.headings.len()).any(|column| !table.is_non_numeric(column)))
    {
        return Ok(table);
    }
    // In a text file or a sheet without numbers or dates, nothing distinguishes the header from the
    // data, so the first row is taken as the header.
    let first_row_as_header = ReadOptions {
        header_row: Some(1),
        first_row: Some(2),
        ..options.clone()
    };
    let mut table = Table::open(path, &first_row_as_header, &requested)?;
    table.structure.data_pattern = None;
    Ok(table)
}

impl ScenarioFile {
    /// Reads the numeric columns `names` and the columns of `factors`, from the table `data` if it
    /// is given and otherwise from `path`. `options` are those of the main data file, and `by`
    /// names the columns that identify the series of a long-format panel.
    pub fn open(
        path: &Path,
        data: Option<super::data_frame::Data>,
        options: &ReadOptions,
        names: &[&str],
        factors: &[&str],
        by: &[String],
    ) -> Result<Self> {
        let options = ReadOptions {
            data,
            ..notation_options(options)
        };
        let table = open_table(path, &options, names, factors)?;
        let source = table.source.clone();
        let all_names = [names, factors].concat();
        let ScenarioColumns {
            regressors,
            time_columns,
            by: by_columns,
            label_column,
            unused_columns,
        } = ScenarioColumns::resolve(&table, &all_names, by)?;
        let label_column_name = label_column.map(|column| table.headings[column].name.clone());
        let is_panel = !by_columns.is_empty();

        let mut used_columns =
            [regressors.as_slice(), &by_columns, label_column.as_slice()].concat();
        used_columns.extend(time_columns.iter().flat_map(TimeColumns::columns));
        let factors: Vec<FactorColumn> = (factors.iter().zip(&regressors[names.len()..]))
            .map(|(&name, &column)| FactorColumn {
                name: name.into(),
                column,
            })
            .collect();
        let template =
            ExtractedColumns::new(&table, &regressors, time_columns).with_factors(&factors);
        let mut rows_by_series = BTreeMap::new();
        let mut distinct_labels = HashSet::new();
        let mut row_count = 0;
        let mut notes = table.read(&used_columns, |row| {
            let name = if is_panel {
                required_series_name(&source, &row, &by_columns)?
            } else {
                String::new()
            };
            distinct_labels.extend(label_column.map(|column| row.cell(column).to_string()));
            row_count += 1;

            rows_by_series
                .entry(name)
                .or_insert_with(|| template.clone())
                .push_row(row)
        })?;
        if !by.is_empty() && !is_panel && !all_names.is_empty() {
            let by = by.join("` with `");
            notes.remarks.push(Remark::Warning(format!(
                "{source} (forecast.future) has no column `{by}`, so every series is forecast \
                 from the same rows. Add that column if their futures differ"
            )));
        }
        // The labels repeat if there are several, with two rows or more for each on average.
        let labels_repeat =
            distinct_labels.len() > 1 && 2 * distinct_labels.len() <= row_count && !is_panel;
        let repeated_label_column = if labels_repeat {
            label_column_name
        } else {
            None
        };
        Ok(Self {
            source,
            options,
            rows_by_series,
            is_panel,
            repeated_label_column,
            unused_columns,
            notes,
        })
    }

    /// Returns the rows of the series `member` if the file identifies series and a member is given,
    /// and otherwise those of the file's only series.
    fn rows_for(&self, member: Option<&str>) -> Result<&ExtractedColumns> {
        let names = || self.rows_by_series.keys().collect::<Vec<_>>();
        let found = match member {
            Some(member) if self.is_panel => self.rows_by_series.get(member),
            _ if self.rows_by_series.len() == 1 => self.rows_by_series.values().next(),
            _ => refuse!(
                "{} (forecast.future) must hold the rows of one series, but has rows for {}. Keep \
                 only the rows of the series that this run models",
                self.source,
                text::format_list(&names())
            ),
        };
        match found {
            Some(extract) => Ok(extract),
            None => refuse!(
                "{} (forecast.future) has no rows for the series `{}`. Add them. The file has \
                 rows for {}",
                self.source,
                text::excerpt(member.unwrap_or_default()),
                text::format_list(&names())
            ),
        }
    }

    /// Parses and returns the scenario of a panel's `member`, or the file's only scenario if
    /// `member` is `None`.
    pub fn scenario(&self, member: Option<&str>) -> Result<Scenario> {
        let extract = self.rows_for(member)?;
        let mut notes = self.notes.clone();
        let request = Request {
            options: self.options.clone(),
            ..Request::default()
        };
        let mut data = extract.to_raw_dataset(&request, &mut notes)?;
        // The raw data set has the numeric columns in `y`, and they move to the front of `x`.
        data.y.append(&mut data.x);
        data.x = std::mem::take(&mut data.y);
        Ok(Scenario {
            data,
            repeated_label_column: self.repeated_label_column.clone(),
            unused_columns: self.unused_columns.clone(),
            remarks: notes.remarks,
        })
    }
}
