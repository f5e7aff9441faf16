//! Finds the file that holds each requested column when there are several files, and reads those columns.
//!
//! A column is named as in its file, or as `stem.column`, where the stem is the file's name without its
//! extension. The second form tells apart columns that have the same name in several files.

use std::path::Path;

use tractable_core::error::{Error, Result, refuse};
use tractable_core::remark::Remark;
use tractable_core::series::{CalendarFactor, DeterministicTerms, LocalClock, Times, missing_code};
use tractable_core::text::{self, normalise_name};

use super::column_roles::{self, ColumnRoles};
use super::extract::ExtractedColumns;
use super::file_cache::FileCache;
use super::request::{ReadNotes, Request, TimeColumnChoice};
use super::table::Table;
use crate::process::interrupt;

/// The requested columns of one file, before any transform.
pub struct FileColumns {
    /// The name of the file in messages.
    pub source: String,
    /// The times of the rows, in ascending order.
    pub times: Times,
    pub columns: Vec<SourceColumn>,
    pub notes: ReadNotes,
}

/// One column of a file.
#[derive(Clone)]
pub struct SourceColumn {
    /// The name by which the request refers to the column.
    pub name: String,
    /// The value in each row, which is NaN where it is missing. A factor has the index of its level.
    pub values: Vec<f64>,
    /// The labels of the levels, if the column is a factor.
    pub levels: Option<Vec<String>>,
    /// Whether the column is one of `y`.
    pub is_modelled: bool,
}

impl FileColumns {
    /// Returns the converter of the file's times to its local time.
    pub fn clock(&self) -> LocalClock<'_> {
        LocalClock::new(self.times.kind, &self.notes.zone_offsets)
    }
}

/// A column that the request names.
#[derive(Clone)]
struct WantedColumn {
    name: String,
    /// The configuration key that names the column.
    key: &'static str,
    is_factor: bool,
}

/// A wanted column that has been found in a file.
struct FoundColumn {
    wanted: WantedColumn,
    /// The name under which the file is asked for the column.
    name_in_file: String,
}

/// One of the files, with the wanted columns that it holds.
struct SourceFile {
    /// A request for this file alone, which names no columns.
    request: Request,
    found: Vec<FoundColumn>,
}

/// Returns the name of a file without its folder, its extension and any further `.gz`.
fn file_stem(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let unpacked = Path::new(name.trim_end_matches(".gz"));
    unpacked
        .file_stem()
        .unwrap_or_default()
        .to_string_lossy()
        .into_owned()
}

impl SourceFile {
    fn new(path: &Path, whole: &Request) -> Self {
        let mut options = whole.options.clone();
        // The file is opened once for each wanted column.
        options.cache = Some(FileCache::default());
        Self {
            request: Request {
                path: path.into(),
                options,
                average_to: whole.average_to,
                time: whole.time.clone(),
                from: whole.from.clone(),
                to: whole.to.clone(),
                ..Request::default()
            },
            found: Vec::new(),
        }
    }

    fn source(&self) -> String {
        self.request.path.display().to_string()
    }

    /// Opens the file as it would be opened to model the columns `y`, which can decide its layout.
    fn open(&self, y: &[&str]) -> Result<Table> {
        column_roles::open_requested_table(&Request {
            y: y.iter().map(|&name| name.into()).collect(),
            ..self.request.clone()
        })
    }

    /// Drops the conditions of `data.where`, and the choice of `data.time`, whose columns this file lacks.
    /// A file that is reshaped keeps them all, since its columns are not known until they are applied.
    fn drop_settings_of_other_files(&mut self) {
        let Ok(table) = self.open(&[]) else {
            return;
        };
        if table.is_transposed || table.is_unpivoted {
            return;
        }
        let has_column = |name: &String| table.find_column(name, "data.where").is_ok();
        (self.request.options.conditions).retain(|condition| has_column(&condition.column));
        if let TimeColumnChoice::Named(names) = &self.request.time
            && !names.iter().all(has_column)
        {
            self.request.time = TimeColumnChoice::Infer;
        }
    }

    /// Returns the name under which this file has the column that the user calls `name`, if it has it.
    fn find(&self, name: &str) -> Option<String> {
        let prefix = format!("{}.", file_stem(&self.request.path));
        let mut names = vec![name];
        if let Some((start, rest)) = name.split_at_checked(prefix.len())
            && start.eq_ignore_ascii_case(&prefix)
        {
            names.push(rest);
        }
        let is_column = |name: &&str| {
            let table = self.open(&[name]);
            table.is_ok_and(|table| table.find_column(name, "data.y").is_ok())
        };
        names.into_iter().find(is_column).map(String::from)
    }

    /// Returns the names of the columns that could be series to model.
    fn series_names(&self) -> Result<Vec<String>> {
        let table = self.open(&[])?;
        let roles = ColumnRoles::resolve(&table, &self.request)?;
        let columns = roles.unused_series(&table);
        Ok(columns
            .map(|column| table.headings[column].name.clone())
            .collect())
    }

    /// Reads the columns that have been found in this file.
    fn read(mut self) -> Result<FileColumns> {
        let source = self.source();
        // `ExtractedColumns` takes the factors after the numeric columns.
        self.found.sort_by_key(|column| column.wanted.is_factor);
        let mut factors = Vec::new();
        for column in &self.found {
            if column.wanted.is_factor {
                factors.push(column.name_in_file.clone());
            } else {
                self.request.y.push(column.name_in_file.clone());
            }
        }
        self.request.deterministic_terms = DeterministicTerms {
            factors,
            ..DeterministicTerms::default()
        };
        let table = column_roles::open_requested_table(&self.request)?;
        let roles = ColumnRoles::resolve(&table, &self.request)?;
        let value_columns = [roles.y.as_slice(), &roles.regressors()].concat();
        let mut extract = ExtractedColumns::new(&table, &value_columns, roles.time_columns.clone())
            .with_factors(&roles.factors);
        let mut notes = table.read(&roles.used_columns(), |row| extract.push_row(row))?;
        let data = extract.to_raw_dataset(&self.request, &mut notes)?;
        let Some(times) = data.time else {
            refuse!(
                "{source} has no time column, so its rows cannot be matched to dates. Name that column \
                 in data.time"
            );
        };
        // Suspected missing-value codes are reported for the joined table, unless averages hide them.
        if self.request.average_to.is_none() {
            for series in &data.y {
                let warnings = missing_code::warnings(&series.name, &series.values);
                notes.remarks.retain(|remark| !warnings.contains(remark));
            }
        }
        for remark in &mut notes.remarks {
            let (Remark::Notice(message) | Remark::Warning(message)) = remark;
            if !message.contains(&source) {
                *message = format!("{source}: {message}");
            }
        }
        let mut levels = data.factors.into_iter().map(|factor| factor.levels);
        let mut columns = Vec::new();
        for (found, series) in self.found.into_iter().zip(data.y.into_iter().chain(data.x)) {
            columns.push(SourceColumn {
                is_modelled: found.wanted.key == "data.y",
                name: found.wanted.name,
                values: series.values,
                levels: if found.wanted.is_factor {
                    levels.next()
                } else {
                    None
                },
            });
        }
        Ok(FileColumns {
            source,
            times,
            columns,
            notes,
        })
    }
}

/// Returns the name of every series in the `files`. A name that several files have gets their stems.
fn all_series_names(files: &[SourceFile]) -> Result<Vec<String>> {
    let by_file: Vec<Vec<String>> =
        (files.iter().map(SourceFile::series_names)).collect::<Result<_>>()?;
    let mut names = Vec::new();
    for (file, of_file) in files.iter().zip(&by_file) {
        for name in of_file {
            let is_same = |other: &&String| normalise_name(other) == normalise_name(name);
            if by_file.iter().flatten().filter(is_same).count() > 1 {
                names.push(format!("{}.{name}", file_stem(&file.request.path)));
            } else {
                names.push(name.clone());
            }
        }
    }
    Ok(names)
}

/// Returns each column that the `request` names, once. An empty `y` stands for every series in the `files`.
fn wanted_columns(request: &Request, files: &[SourceFile]) -> Result<Vec<WantedColumn>> {
    let mut wanted: Vec<WantedColumn> = Vec::new();
    let mut add = |names: &[String], key: &'static str, is_factor: bool| {
        for name in names {
            if (wanted.iter()).all(|column| normalise_name(&column.name) != normalise_name(name)) {
                wanted.push(WantedColumn {
                    name: name.clone(),
                    key,
                    is_factor,
                });
            }
        }
    };
    // The factors `weekday`, `month` and `quarter` come from the dates of the joined table.
    let mut factors = request.deterministic_terms.factors.clone();
    factors.retain(|name| CalendarFactor::parse(name).is_none());
    add(&request.y, "data.y", false);
    add(&request.x, "data.x", false);
    add(&request.variance_x, "data.variance_x", false);
    add(
        request.exposure.as_slice(),
        "model.exposure or model.trials",
        false,
    );
    add(request.censored.as_slice(), "model.censored", false);
    add(&factors, "data.factors", true);
    if request.y.is_empty() {
        add(&all_series_names(files)?, "data.y", false);
    }
    Ok(wanted)
}

/// Returns the error for a column that none of the `files` has, or that of a file that cannot be read.
fn missing_column_error(files: &[SourceFile], wanted: &WantedColumn) -> Error {
    let mut choices = Vec::new();
    for file in files {
        match file.open(&[]) {
            Ok(table) => choices.extend(table.names().into_iter().map(String::from)),
            Err(error) => return error,
        }
    }
    choices.sort();
    choices.dedup();
    Error::Input(format!(
        "no file in data.path has a column `{}` ({}). {}",
        wanted.name,
        wanted.key,
        text::suggest_choices(&wanted.name, &choices)
    ))
}

/// Records the `wanted` column in the one of the `files` that has it.
fn assign(files: &mut [SourceFile], wanted: WantedColumn) -> Result<()> {
    let mut holders = Vec::new();
    for (index, file) in files.iter().enumerate() {
        interrupt::check()?;
        if let Some(name_in_file) = file.find(&wanted.name) {
            holders.push((index, name_in_file));
        }
    }
    match holders[..] {
        [] => Err(missing_column_error(files, &wanted)),
        [(index, ref name_in_file)] => {
            files[index].found.push(FoundColumn {
                wanted,
                name_in_file: name_in_file.clone(),
            });
            Ok(())
        }
        [(first, ref column), (second, _), ..] => {
            let first_stem = file_stem(&files[first].request.path);
            let second_stem = file_stem(&files[second].request.path);
            let remedy = if first_stem.eq_ignore_ascii_case(&second_stem) {
                "List each file once, and give the files different names".into()
            } else {
                format!("Write `{first_stem}.{column}` or `{second_stem}.{column}`")
            };
            refuse!(
                "{} and {} both have a column `{}` ({}). {remedy}",
                files[first].source(),
                files[second].source(),
                wanted.name,
                wanted.key
            )
        }
    }
}

/// Returns an error if `data.where` or `data.time` names a column that none of the `files` has.
fn check_settings_are_used(request: &Request, files: &[SourceFile]) -> Result<()> {
    let kept = || {
        files
            .iter()
            .flat_map(|file| &file.request.options.conditions)
    };
    for condition in &request.options.conditions {
        if kept().all(|other| other.column != condition.column) {
            refuse!(
                "no file in data.path has a column `{}` (data.where). Correct that name",
                condition.column
            );
        }
    }
    if files.iter().all(|file| file.request.time != request.time) {
        refuse!(
            "no file in data.path has the columns in data.time. Correct that key, or remove it"
        );
    }
    Ok(())
}

/// Reads the columns that the `request` names from its files. A file that has none of them is left out,
/// with a notice in `notes`.
pub fn read(request: &Request, notes: &mut ReadNotes) -> Result<Vec<FileColumns>> {
    let mut files: Vec<SourceFile> = (request.paths())
        .map(|path| SourceFile::new(path, request))
        .collect();
    for file in &mut files {
        file.drop_settings_of_other_files();
    }
    check_settings_are_used(request, &files)?;
    for wanted in wanted_columns(request, &files)? {
        assign(&mut files, wanted)?;
    }
    let mut used = Vec::new();
    for file in files {
        if file.found.is_empty() {
            // A path that is misspelt is an error even if no column is needed from it.
            file.open(&[])?;
            notes.add_notice(format!("no column of {} is used", file.source()));
        } else {
            used.push(file.read()?);
        }
    }
    if used.is_empty() {
        refuse!("no file in data.path has a numeric column to model. Name the columns in data.y");
    }
    Ok(used)
}
