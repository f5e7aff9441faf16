//! Detects a file in long format, which holds several series one below another, and finds the key
//! columns that identify each series.
//!
//! The keys are a minimal set of columns that, together with the time, make almost every row
//! unique. They are used to suggest a `data.where` that keeps one series, or a `data.by` that fits
//! each. A label is a cell of a candidate key column, and a label set is one row's labels in all
//! those columns.

use std::collections::{HashMap, HashSet};

use tractable_core::error::Result;
use tractable_core::text;

use super::cell::{Cell, Row};
use super::column_names;
use super::column_roles::{self, ColumnRoles};
use super::request::{Request, TimeColumnChoice};
use super::table::Table;
use super::time_columns::TimeColumns;

/// The maximum number of rows that are examined, which takes a few seconds.
const MAX_ROWS: usize = 2_000_000;
/// The maximum number of candidate key columns.
const MAX_CANDIDATE_COLUMNS: usize = 40;
/// The maximum number of distinct label sets that are stored. Later rows are ignored once it is
/// reached.
const MAX_LABEL_SETS: usize = 200_000;
/// The minimum average number of rows in a series, for a file whose times repeat.
const MIN_ROWS_PER_SERIES: usize = 3;
/// The minimum average number of rows in a series, for a file without times. It is higher because
/// there are no repeated times as evidence.
const MIN_ROWS_PER_UNTIMED_SERIES: usize = 10;
/// The maximum number of a column's values that a message lists.
const MAX_LISTED_VALUES: usize = 12;

/// A column that helps to identify the series of a long-format file.
pub struct KeyColumn {
    pub name: String,
    /// The column's distinct values, in order of first appearance.
    pub values: Vec<String>,
    /// The column's value in the series with the most rows.
    pub example: String,
}

/// The columns that a request lacks in order to make each of a file's rows unique: further keys, or
/// further time columns.
pub struct SeriesKeys {
    /// The key columns beyond those in `data.by`. The vector is empty if none were found.
    pub keys: Vec<KeyColumn>,
    /// The names of all the time columns, if the user has named only some of them.
    pub complete_time_columns: Option<Vec<String>>,
}

/// A dictionary encoder, which numbers distinct values from zero in order of first appearance.
struct DictionaryEncoder<T>(HashMap<T, u32>);

impl<T: std::hash::Hash + Eq + Clone> DictionaryEncoder<T> {
    fn new() -> Self {
        Self(HashMap::new())
    }

    fn encode(&mut self, value: T) -> u32 {
        let next = self.0.len() as u32;
        *self.0.entry(value).or_insert(next)
    }

    /// Returns the distinct values, each at the index of its code.
    fn into_values(self) -> Vec<T> {
        let mut values: Vec<(T, u32)> = self.0.into_iter().collect();
        values.sort_by_key(|&(_, code)| code);
        values.into_iter().map(|(value, _)| value).collect()
    }
}

/// One row of the file, as the codes of its label set and of its time.
struct EncodedRow {
    label_set: u32,
    time: u32,
}

/// The dictionary-encoded labels and times of a file's rows. Its methods identify a column by its
/// index in `names`.
struct EncodedLabels {
    /// The names of the candidate key columns.
    names: Vec<String>,
    /// The distinct values of each candidate column.
    values: Vec<Vec<String>>,
    /// Each distinct label set, as one index into `values` for each column.
    label_sets: Vec<Vec<u32>>,
    rows: Vec<EncodedRow>,
}

impl EncodedLabels {
    /// Reads `table`, and encodes each row's time and its labels in `columns`.
    fn read(
        table: Table,
        columns: &[usize],
        mut time_columns: Option<TimeColumns>,
    ) -> Result<Self> {
        let names = columns
            .iter()
            .map(|&column| table.headings[column].name.clone())
            .collect();
        let mut values: Vec<DictionaryEncoder<String>> =
            columns.iter().map(|_| DictionaryEncoder::new()).collect();
        let mut label_sets = DictionaryEncoder::new();
        let mut times = DictionaryEncoder::new();
        let mut rows = Vec::new();
        let used_columns: Vec<usize> = columns
            .iter()
            .copied()
            .chain(time_columns.iter().flat_map(TimeColumns::columns))
            .collect();
        table.read(&used_columns, |row: Row| {
            if rows.len() < MAX_ROWS && label_sets.0.len() < MAX_LABEL_SETS {
                let set: Vec<u32> = values
                    .iter_mut()
                    .zip(columns)
                    .map(|(encoder, &column)| encoder.encode(row.cell(column).to_string()))
                    .collect();
                let time = time_columns
                    .as_mut()
                    .map_or(Cell::Empty, |time_columns| time_columns.time_cell(&row));
                rows.push(EncodedRow {
                    label_set: label_sets.encode(set),
                    time: times.encode(time.to_string()),
                });
            }
            Ok(())
        })?;
        Ok(Self {
            names,
            values: values
                .into_iter()
                .map(DictionaryEncoder::into_values)
                .collect(),
            label_sets: label_sets.into_values(),
            rows,
        })
    }

    /// Returns the code of the series that each label set belongs to, when `columns` are the keys.
    fn series_codes(&self, columns: &[usize]) -> Vec<u32> {
        let mut encoder = DictionaryEncoder::new();
        let project = |set: &Vec<u32>| {
            columns
                .iter()
                .map(|&column| set[column])
                .collect::<Vec<_>>()
        };
        self.label_sets
            .iter()
            .map(|set| encoder.encode(project(set)))
            .collect()
    }

    /// Returns the number of rows that repeat an earlier time of their series, when `columns` are
    /// the keys.
    fn count_duplicates(&self, columns: &[usize]) -> usize {
        let series = self.series_codes(columns);
        let distinct: HashSet<(u32, u32)> = self
            .rows
            .iter()
            .map(|row| (series[row.label_set as usize], row.time))
            .collect();
        self.rows.len() - distinct.len()
    }

    /// Returns a minimal set of further keys that leaves almost no duplicate times, given that the
    /// first `fixed_keys` columns are keys already. Columns are eliminated from last to first, so
    /// earlier ones are preferred.
    ///
    /// Returns `None` if even all the candidates remove less than 90% of the duplicates, or if the
    /// series would be too short.
    fn find_minimal_keys(&self, fixed_keys: usize) -> Option<Vec<usize>> {
        let is_candidate = |column: usize| {
            (2..=self.rows.len() / MIN_ROWS_PER_SERIES).contains(&self.values[column].len())
        };
        let mut columns: Vec<usize> = (0..self.names.len())
            .filter(|&column| column < fixed_keys || is_candidate(column))
            .collect();
        let initial_duplicates = self.count_duplicates(&columns[..fixed_keys]);
        // A few duplicated rows are tolerated, since they are an error in the data and not a sign
        // of another key.
        let allowed_duplicates = self.count_duplicates(&columns) + initial_duplicates / 1_000;
        if initial_duplicates < 2 || 10 * allowed_duplicates > initial_duplicates {
            return None;
        }
        for index in (fixed_keys..columns.len()).rev() {
            let column = columns.remove(index);
            if self.count_duplicates(&columns) > allowed_duplicates {
                columns.insert(index, column);
            }
        }
        let series_count = self.series_codes(&columns).into_iter().max()? as usize + 1;
        (series_count * MIN_ROWS_PER_SERIES <= self.rows.len())
            .then(|| columns.split_off(fixed_keys))
    }

    /// Returns the name and the values of each of the key `columns`, with examples from the series
    /// that has the most rows.
    fn describe_keys(&self, columns: &[usize]) -> Vec<KeyColumn> {
        let series = self.series_codes(columns);
        let mut row_counts = vec![0; series.len()];
        for row in &self.rows {
            row_counts[series[row.label_set as usize] as usize] += 1;
        }
        // `longest` indexes a label set. The reversal gives a tie to the earliest series.
        let longest = (0..series.len())
            .rev()
            .max_by_key(|&set| row_counts[series[set] as usize])
            .unwrap_or(0);
        let key = |&column: &usize| KeyColumn {
            name: self.names[column].clone(),
            example: self.values[column][self.label_sets[longest][column] as usize].clone(),
            values: self.values[column].clone(),
        };
        columns.iter().map(key).collect()
    }
}

/// Returns the columns without a role that could be keys, the best first: identifiers, then short
/// labels, and numbers last. Integer columns that are not named as identifiers are included only if
/// `include_integers` is set. A column has a role if the request uses it as a series, a regressor,
/// the time or a key.
fn candidate_key_columns(table: &Table, roles: &ColumnRoles, include_integers: bool) -> Vec<usize> {
    let assigned_columns = roles.used_columns();
    let name = |column: usize| &table.headings[column].name;
    let is_integer = |column: usize| {
        table.sampled_cells(column).all(|cell| {
            cell.plain_number()
                .is_some_and(|value| value.fract() == 0.0)
        })
    };
    let may_be_key = |&column: &usize| {
        !table.is_numeric(column)
            || column_names::is_identifier(name(column))
            || (include_integers && is_integer(column))
    };
    let mut columns: Vec<usize> = (0..table.headings.len())
        .filter(|column| !assigned_columns.contains(column) && table.is_sampled(*column))
        .filter(may_be_key)
        .collect();
    columns.retain(|&column| !column_names::is_flag(name(column)));
    columns.sort_by_cached_key(|&column| {
        let length: usize = table.sampled_cells(column).map(Cell::text_bytes).sum();
        (
            !column_names::is_identifier(name(column)),
            table.is_numeric(column),
            length == 0,
            length,
        )
    });
    columns.truncate(MAX_CANDIDATE_COLUMNS);
    columns
}

/// Finds the keys of a file whose times repeat. Integer columns are tried only if the text columns
/// do not suffice, since almost any measured amount would make the rows unique.
fn find_keys_with_times(request: &Request) -> Result<Vec<KeyColumn>> {
    for include_integers in [false, true] {
        let table = column_roles::open_requested_table(request)?;
        let roles = ColumnRoles::resolve(&table, request)?;
        let mut candidates = candidate_key_columns(&table, &roles, include_integers);
        if candidates.is_empty() {
            continue;
        }
        // The keys that the user has already set go first, where `find_minimal_keys` expects them.
        candidates.splice(..0, roles.by.iter().copied());
        let labels = EncodedLabels::read(table, &candidates, roles.time_columns)?;
        if labels.count_duplicates(&(0..roles.by.len()).collect::<Vec<_>>()) == 0 {
            break;
        }
        if let Some(mut columns) = labels.find_minimal_keys(roles.by.len()) {
            columns.sort_by_key(|&column| candidates[column]);
            return Ok(labels.describe_keys(&columns));
        }
    }
    Ok(Vec::new())
}

/// Finds the key of a file without times: a column that is named like an identifier and has many
/// rows for each of its values.
fn find_keys_without_times(table: Table, roles: &ColumnRoles) -> Result<Vec<KeyColumn>> {
    let Some(column) = roles.unused_identifier(&table) else {
        return Ok(Vec::new());
    };
    let labels = EncodedLabels::read(table, &[column], None)?;
    let is_long_format =
        (2..=labels.rows.len() / MIN_ROWS_PER_UNTIMED_SERIES).contains(&labels.values[0].len());
    Ok(if is_long_format {
        labels.describe_keys(&[0])
    } else {
        Vec::new()
    })
}

impl SeriesKeys {
    /// Finds the keys, or the missing time columns, of the request's file. This takes up to two
    /// further passes over the file.
    pub fn detect(request: &Request) -> Result<Self> {
        let table = column_roles::open_requested_table(request)?;
        let roles = ColumnRoles::resolve(&table, request)?;
        let Some(time_columns) = &roles.time_columns else {
            let should_search = request.time == TimeColumnChoice::Infer && request.by.is_empty();
            let keys = if should_search {
                find_keys_without_times(table, &roles)?
            } else {
                Vec::new()
            };
            return Ok(Self {
                keys,
                complete_time_columns: None,
            });
        };
        // Times also repeat if the user has named only part of the time, such as a year without its
        // month. The time columns are inferred afresh to find out.
        let guessed = TimeColumns::infer(&table, &roles.y, &[]).map(|guessed| guessed.names);
        let complete_time_columns = guessed.filter(|names| {
            names.len() > time_columns.names.len()
                && time_columns.names.iter().all(|name| names.contains(name))
        });
        let keys = if complete_time_columns.is_some() {
            Vec::new()
        } else {
            find_keys_with_times(request)?
        };
        Ok(Self {
            keys,
            complete_time_columns,
        })
    }

    /// Returns a `where = { … }` line of TOML that keeps the longest series. The request's
    /// conditions on other columns are included.
    pub fn where_line(&self, request: &Request) -> String {
        let is_bare_key = |name: &str| {
            !name.is_empty()
                && name
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || c == '_' || c == '-')
        };
        let entry = |name: &str, value: String| {
            format!(
                "{} = {value}",
                if is_bare_key(name) {
                    name.into()
                } else {
                    text::quoted(name)
                }
            )
        };
        let mut entries = Vec::new();
        for condition in &request.options.conditions {
            if !self.keys.iter().any(|key| {
                text::normalise_name(&key.name) == text::normalise_name(&condition.column)
            }) {
                entries.push(entry(&condition.column, condition.values_as_toml()));
            }
        }
        entries.extend(
            self.keys
                .iter()
                .map(|key| entry(&key.name, text::quoted(&key.example))),
        );
        format!("where = {{ {} }}", entries.join(", "))
    }

    /// Returns a list of each key's values, for a message.
    pub fn describe_values(&self) -> String {
        let describe_key = |key: &KeyColumn| {
            let listed = &key.values[..key.values.len().min(MAX_LISTED_VALUES)];
            let more = match key.values.len() - listed.len() {
                0 => String::new(),
                more => format!(" and {more} more"),
            };
            format!("`{}` has {}{more}", key.name, text::format_list(listed))
        };
        self.keys
            .iter()
            .map(describe_key)
            .collect::<Vec<_>>()
            .join("; ")
    }

    /// Returns advice on what to add to the configuration, or `None` if no key or time column
    /// explains the repeated times.
    pub fn advice(&self, request: &Request) -> Option<String> {
        if let Some(names) = &self.complete_time_columns {
            return Some(format!(
                "The time is spread over several columns (data.time): under [data], write `time = \
                 {}`",
                text::toml_value_or_array(names.iter().map(|name| text::quoted(name)))
            ));
        }
        if self.keys.is_empty() {
            return None;
        }
        let by = request
            .by
            .iter()
            .chain(self.keys.iter().map(|key| &key.name));
        Some(format!(
            "The file holds several series: {}. Under [data], write `{}` to keep one (data.where), or `by = {}` to fit each (data.by)",
            self.describe_values(),
            self.where_line(request),
            text::toml_value_or_array(by.map(|name| text::quoted(name)))
        ))
    }
}
