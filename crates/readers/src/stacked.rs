//! Detects a file in long format, which holds several series one below another, and finds the key
//! columns that identify each series.
//!
//! The keys are a minimal set of columns that, together with the time, make almost every row
//! unique. They are used to suggest a `data.where` that keeps one series, or a `data.by` that fits
//! each. A label is a cell of a candidate key column, and a label set is one row's labels in all
//! those columns.

use std::collections::{HashMap, HashSet};

use super::cell::{Cell, Row};
use super::names;
use super::request::{Request, TimeColumn};
use super::roles::{self, Roles};
use super::table::Table;
use super::timing::Timing;
use tractable_core::error::Result;
use tractable_core::text;

/// The maximum number of rows that are examined, which takes a few seconds.
const MOST_ROWS: usize = 2_000_000;
/// The maximum number of candidate key columns.
const MOST_COLUMNS: usize = 40;
/// The maximum number of distinct label sets that are stored. Later rows are ignored once it is
/// reached.
const MOST_LABELS: usize = 200_000;
/// The minimum average number of rows in a series, for a file whose times repeat.
const LEAST_ROWS: usize = 3;
/// The minimum average number of rows in a series, for a file without times. It is higher because
/// there are no repeated times as evidence.
const LEAST_UNTIMED_ROWS: usize = 10;
/// The maximum number of a column's values that a message lists.
const SHOWN_VALUES: usize = 12;

/// A column that helps to identify the series of a long-format file.
pub struct Key {
    pub name: String,
    /// The column's distinct values, in order of first appearance.
    pub values: Vec<String>,
    /// The column's value in the series with the most rows.
    pub example: String,
}

/// The columns that a request lacks in order to make each of a file's rows unique: further keys, or
/// further time columns.
pub struct Stacking {
    /// The key columns beyond those in `data.by`. The vector is empty if none were found.
    pub keys: Vec<Key>,
    /// The names of all the time columns, if the user has named only some of them.
    pub fuller_time: Option<Vec<String>>,
}

/// A dictionary encoder, which numbers distinct values from zero in order of first appearance.
struct Codes<T>(HashMap<T, u32>);

impl<T: std::hash::Hash + Eq + Clone> Codes<T> {
    fn new() -> Self {
        Self(HashMap::new())
    }

    fn code(&mut self, thing: T) -> u32 {
        let next = self.0.len() as u32;
        *self.0.entry(thing).or_insert(next)
    }

    /// Returns the distinct values, each at the index of its code.
    fn in_order(self) -> Vec<T> {
        let mut things: Vec<(T, u32)> = self.0.into_iter().collect();
        things.sort_by_key(|&(_, code)| code);
        things.into_iter().map(|(thing, _)| thing).collect()
    }
}

/// One row of the file, as the codes of its label set and of its time.
struct Entry {
    labels: u32,
    time: u32,
}

/// The dictionary-encoded labels and times of a file's rows. Its methods identify a column by its
/// index in `names`.
struct Census {
    /// The names of the candidate key columns.
    names: Vec<String>,
    /// The distinct values of each candidate column.
    values: Vec<Vec<String>>,
    /// Each distinct label set, as one index into `values` for each column.
    label_sets: Vec<Vec<u32>>,
    entries: Vec<Entry>,
}

impl Census {
    /// Reads `table`, and encodes each row's time and its labels in `columns`.
    fn take(table: Table, columns: &[usize], mut timing: Option<Timing>) -> Result<Self> {
        let names = columns
            .iter()
            .map(|&column| table.headings[column].name.clone())
            .collect();
        let mut values: Vec<Codes<String>> = columns.iter().map(|_| Codes::new()).collect();
        let mut label_sets = Codes::new();
        let mut times = Codes::new();
        let mut entries = Vec::new();
        let used: Vec<usize> = columns
            .iter()
            .copied()
            .chain(timing.iter().flat_map(Timing::columns))
            .collect();
        table.read(&used, |row: Row| {
            if entries.len() < MOST_ROWS && label_sets.0.len() < MOST_LABELS {
                let set: Vec<u32> = values
                    .iter_mut()
                    .zip(columns)
                    .map(|(codes, &column)| codes.code(row.cell(column).to_string()))
                    .collect();
                let time = timing
                    .as_mut()
                    .map_or(Cell::Empty, |timing| timing.cell(&row));
                entries.push(Entry {
                    labels: label_sets.code(set),
                    time: times.code(time.to_string()),
                });
            }
            Ok(())
        })?;
        Ok(Self {
            names,
            values: values.into_iter().map(Codes::in_order).collect(),
            label_sets: label_sets.in_order(),
            entries,
        })
    }

    /// Returns the code of the series that each label set belongs to, when `columns` are the keys.
    fn series(&self, columns: &[usize]) -> Vec<u32> {
        let mut codes = Codes::new();
        let own = |set: &Vec<u32>| {
            columns
                .iter()
                .map(|&column| set[column])
                .collect::<Vec<_>>()
        };
        self.label_sets
            .iter()
            .map(|set| codes.code(own(set)))
            .collect()
    }

    /// Returns the number of rows that repeat an earlier time of their series, when `columns` are
    /// the keys.
    fn repeats(&self, columns: &[usize]) -> usize {
        let series = self.series(columns);
        let distinct: HashSet<(u32, u32)> = self
            .entries
            .iter()
            .map(|entry| (series[entry.labels as usize], entry.time))
            .collect();
        self.entries.len() - distinct.len()
    }

    /// Returns a minimal set of further keys that leaves almost no duplicate times, given that the
    /// first `fixed_keys` columns are keys already. Columns are eliminated from last to first, so
    /// earlier ones are preferred.
    ///
    /// Returns `None` if even all the candidates remove less than 90% of the duplicates, or if the
    /// series would be too short.
    fn separating(&self, given: usize) -> Option<Vec<usize>> {
        let is_label = |column: usize| {
            (2..=self.entries.len() / LEAST_ROWS).contains(&self.values[column].len())
        };
        let mut columns: Vec<usize> = (0..self.names.len())
            .filter(|&column| column < given || is_label(column))
            .collect();
        let before = self.repeats(&columns[..given]);
        // A few duplicated rows are tolerated, since they are an error in the data and not a sign
        // of another key.
        let allowed = self.repeats(&columns) + before / 1_000;
        if before < 2 || 10 * allowed > before {
            return None;
        }
        for at in (given..columns.len()).rev() {
            let column = columns.remove(at);
            if self.repeats(&columns) > allowed {
                columns.insert(at, column);
            }
        }
        let count = self.series(&columns).into_iter().max()? as usize + 1;
        (count * LEAST_ROWS <= self.entries.len()).then(|| columns.split_off(given))
    }

    /// Returns the name and the values of each of the key `columns`, with examples from the series
    /// that has the most rows.
    fn keys(&self, columns: &[usize]) -> Vec<Key> {
        let series = self.series(columns);
        let mut rows = vec![0; series.len()];
        for entry in &self.entries {
            rows[series[entry.labels as usize] as usize] += 1;
        }
        let longest = (0..series.len())
            .rev()
            .max_by_key(|&set| rows[series[set] as usize])
            .unwrap_or(0);
        let key = |&column: &usize| Key {
            name: self.names[column].clone(),
            example: self.values[column][self.label_sets[longest][column] as usize].clone(),
            values: self.values[column].clone(),
        };
        columns.iter().map(key).collect()
    }
}

/// Returns the columns without a role that could be keys, the best first: identifiers, then short
/// labels, and numbers last. Integer columns that are not named as identifiers are included only if
/// `include_integers` is set.
fn candidates(table: &Table, roles: &Roles, with_numbers: bool) -> Vec<usize> {
    let taken = roles.columns();
    let name = |column: usize| &table.headings[column].name;
    let is_whole = |column: usize| {
        table.sampled(column).all(|cell| {
            cell.plain_number()
                .is_some_and(|value| value.fract() == 0.0)
        })
    };
    let may_label = |&column: &usize| {
        !table.is_numeric(column)
            || names::is_identifier(name(column))
            || (with_numbers && is_whole(column))
    };
    let mut columns: Vec<usize> = (0..table.headings.len())
        .filter(|column| !taken.contains(column) && table.is_sampled(*column))
        .filter(may_label)
        .collect();
    columns.retain(|&column| !names::is_flag(name(column)));
    columns.sort_by_cached_key(|&column| {
        let length: usize = table.sampled(column).map(Cell::text_bytes).sum();
        (
            !names::is_identifier(name(column)),
            table.is_numeric(column),
            length == 0,
            length,
        )
    });
    columns.truncate(MOST_COLUMNS);
    columns
}

/// Finds the keys of a file whose times repeat. Integer columns are tried only if the text columns
/// do not suffice, since almost any measured amount would make the rows unique.
fn timed_keys(request: &Request) -> Result<Vec<Key>> {
    for with_numbers in [false, true] {
        let table = roles::open(request)?;
        let roles = Roles::find(&table, request)?;
        let mut own = candidates(&table, &roles, with_numbers);
        if own.is_empty() {
            continue;
        }
        own.splice(..0, roles.by.iter().copied());
        let census = Census::take(table, &own, roles.timing)?;
        if census.repeats(&(0..roles.by.len()).collect::<Vec<_>>()) == 0 {
            break;
        }
        if let Some(mut columns) = census.separating(roles.by.len()) {
            columns.sort_by_key(|&column| own[column]);
            return Ok(census.keys(&columns));
        }
    }
    Ok(Vec::new())
}

/// Finds the key of a file without times: a column that is named like an identifier and has many
/// rows for each of its values.
fn untimed_keys(table: Table, roles: &Roles) -> Result<Vec<Key>> {
    let Some(column) = roles.spare_identifier(&table) else {
        return Ok(Vec::new());
    };
    let census = Census::take(table, &[column], None)?;
    let is_stacked =
        (2..=census.entries.len() / LEAST_UNTIMED_ROWS).contains(&census.values[0].len());
    Ok(if is_stacked {
        census.keys(&[0])
    } else {
        Vec::new()
    })
}

/// Formats `texts` as TOML: a single string, or an array of several.
pub fn written_list(texts: &[&String]) -> String {
    let quoted: Vec<String> = texts.iter().map(|text| text::quoted(text)).collect();
    match &quoted[..] {
        [only] => only.clone(),
        _ => format!("[{}]", quoted.join(", ")),
    }
}

impl Stacking {
    /// Finds the keys, or the missing time columns, of the request's file. This takes up to two
    /// further passes over the file.
    pub fn find(request: &Request) -> Result<Self> {
        let table = roles::open(request)?;
        let roles = Roles::find(&table, request)?;
        let Some(timing) = &roles.timing else {
            let is_asked = request.time == TimeColumn::Guess && request.by.is_empty();
            let keys = if is_asked {
                untimed_keys(table, &roles)?
            } else {
                Vec::new()
            };
            return Ok(Self {
                keys,
                fuller_time: None,
            });
        };
        let guessed = Timing::guess(&table, &roles.y, &[]).map(|guessed| guessed.names);
        let fuller_time = guessed.filter(|names| {
            names.len() > timing.names.len() && timing.names.iter().all(|name| names.contains(name))
        });
        let keys = if fuller_time.is_some() {
            Vec::new()
        } else {
            timed_keys(request)?
        };
        Ok(Self { keys, fuller_time })
    }

    /// Returns a `where = { … }` line of TOML that keeps the longest series. The request's
    /// conditions on other columns are included.
    pub fn where_line(&self, request: &Request) -> String {
        let is_bare = |name: &str| {
            !name.is_empty()
                && name
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || c == '_' || c == '-')
        };
        let entry = |name: &str, value: String| {
            format!(
                "{} = {value}",
                if is_bare(name) {
                    name.into()
                } else {
                    text::quoted(name)
                }
            )
        };
        let mut entries = Vec::new();
        for condition in &request.format.conditions {
            if !self
                .keys
                .iter()
                .any(|key| text::folded(&key.name) == text::folded(&condition.column))
            {
                entries.push(entry(&condition.column, condition.written()));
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
    pub fn choices(&self) -> String {
        let of_key = |key: &Key| {
            let shown = &key.values[..key.values.len().min(SHOWN_VALUES)];
            let more = match key.values.len() - shown.len() {
                0 => String::new(),
                more => format!(" and {more} more"),
            };
            format!("`{}` has {}{more}", key.name, text::list(shown))
        };
        self.keys.iter().map(of_key).collect::<Vec<_>>().join("; ")
    }

    /// Returns advice on what to add to the configuration, or `None` if no key or time column
    /// explains the repeated times.
    pub fn advice(&self, request: &Request) -> Option<String> {
        if let Some(names) = &self.fuller_time {
            return Some(format!(
                "The time takes several columns (data.time): under [data], write `time = {}`",
                written_list(&names.iter().collect::<Vec<_>>())
            ));
        }
        if self.keys.is_empty() {
            return None;
        }
        let by: Vec<&String> = request
            .by
            .iter()
            .chain(self.keys.iter().map(|key| &key.name))
            .collect();
        Some(format!(
            "The file holds several series: {}. Under [data], write `{}` to keep one (data.where), or `by = {}` to fit each (data.by)",
            self.choices(),
            self.where_line(request),
            written_list(&by)
        ))
    }
}
