//! Several series, one below the other: which columns tell them apart, and what to write to choose among them.

use std::collections::{HashMap, HashSet};

use super::cell::{Cell, Row};
use super::names;
use super::request::{Request, TimeColumn};
use super::roles::{self, Roles};
use super::table::Table;
use super::timing::Timing;
use tractable_core::error::Result;
use tractable_core::text;

/// Rows that are looked at: a few seconds' work.
const MOST_ROWS: usize = 2_000_000;
/// Columns that may tell the series apart.
const MOST_COLUMNS: usize = 40;
/// Distinct labels, and distinct sets of them, that are kept in mind.
const MOST_LABELS: usize = 200_000;
/// A series has at least this many rows on average. Without times that repeat, it takes more to show one.
const LEAST_ROWS: usize = 3;
const LEAST_UNTIMED_ROWS: usize = 10;
/// Values of a column that a message lists.
const SHOWN_VALUES: usize = 12;

/// A column that tells series apart.
pub struct Key {
    pub name: String,
    /// In the order of the file.
    pub values: Vec<String>,
    /// Its value in the longest series.
    pub example: String,
}

/// The columns that tell a file's series apart, beyond those in `data.by`.
pub struct Stacking {
    pub keys: Vec<Key>,
    /// The columns of the time, if the user has named fewer than it takes.
    pub fuller_time: Option<Vec<String>>,
}

/// Numbers for things, in the order in which they are first seen.
struct Codes<T>(HashMap<T, u32>);

impl<T: std::hash::Hash + Eq + Clone> Codes<T> {
    fn new() -> Self {
        Self(HashMap::new())
    }

    fn code(&mut self, thing: T) -> u32 {
        let next = self.0.len() as u32;
        *self.0.entry(thing).or_insert(next)
    }

    fn in_order(self) -> Vec<T> {
        let mut things: Vec<(T, u32)> = self.0.into_iter().collect();
        things.sort_by_key(|&(_, code)| code);
        things.into_iter().map(|(thing, _)| thing).collect()
    }
}

/// One row, by the codes of its labels and of its time.
struct Entry {
    labels: u32,
    time: u32,
}

/// The labels and the times of a file's rows.
struct Census {
    /// The names of the columns that were looked at, and the distinct values of each.
    names: Vec<String>,
    values: Vec<Vec<String>>,
    /// Each distinct set of labels, as positions among those values.
    label_sets: Vec<Vec<u32>>,
    entries: Vec<Entry>,
}

impl Census {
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

    /// The series of each set of labels, when these columns tell them apart.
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

    /// The rows whose time has come before in their series.
    fn repeats(&self, columns: &[usize]) -> usize {
        let series = self.series(columns);
        let distinct: HashSet<(u32, u32)> = self
            .entries
            .iter()
            .map(|entry| (series[entry.labels as usize], entry.time))
            .collect();
        self.entries.len() - distinct.len()
    }

    /// The fewest columns after the `given` first ones that leave hardly a time repeated. Later ones are dropped first.
    fn separating(&self, given: usize) -> Option<Vec<usize>> {
        let is_label = |column: usize| {
            (2..=self.entries.len() / LEAST_ROWS).contains(&self.values[column].len())
        };
        let mut columns: Vec<usize> = (0..self.names.len())
            .filter(|&column| column < given || is_label(column))
            .collect();
        let before = self.repeats(&columns[..given]);
        // A few rows that are there twice are a fault of their own.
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

/// The columns that could hold labels, the best first: identifiers, then short labels, and numbers last.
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

/// The keys of a file whose times repeat. Columns of numbers are tried only if words do not suffice, since
/// any amount would tell rows apart.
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

/// The identifier of a file with no times, if each of its values has many rows.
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

/// A text, or a list of several, as a configuration writes it.
pub fn written_list(texts: &[&String]) -> String {
    let quoted: Vec<String> = texts.iter().map(|text| text::quoted(text)).collect();
    match &quoted[..] {
        [only] => only.clone(),
        _ => format!("[{}]", quoted.join(", ")),
    }
}

impl Stacking {
    /// Reads the request's file once more, or twice.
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

    /// The line of `data.where` that keeps one series, with the entries that the request has already.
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

    /// What each key holds, for a message.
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

    /// What to add to the configuration, unless the repeats are simply a fault.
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
