//! A table of settings, read with checks whose errors point at the place where the key was written.

use std::collections::HashMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::sync::Arc;

use serde_json::{Map, Value};

use tractable_core::error::{Error, Refusal, Result};
use tractable_core::text;
use tractable_engine::models::written;
use tractable_engine::parameter::Range;

/// Where settings came from.
#[derive(Default)]
pub struct Origin {
    pub file: String,
    /// By dotted key.
    pub places: HashMap<String, Place>,
}

/// Where one key was written.
#[derive(Clone, Copy)]
pub enum Place {
    Line(usize),
    CommandLine,
}

/// One table of a configuration, as written.
#[derive(Clone)]
pub struct Section {
    /// The dotted key of this table, with the position of a table in a list.
    path: String,
    values: Map<String, Value>,
    origin: Arc<Origin>,
}

impl Section {
    /// The table of all the others.
    pub fn root(values: Map<String, Value>, origin: Origin) -> Self {
        Self {
            path: String::new(),
            values,
            origin: Arc::new(origin),
        }
    }

    fn child(&self, path: String, values: Map<String, Value>) -> Self {
        Self {
            path,
            values,
            origin: self.origin.clone(),
        }
    }

    fn dotted(&self, key: &str) -> String {
        if self.path.is_empty() {
            key.into()
        } else {
            format!("{}.{key}", self.path)
        }
    }

    /// Refuses `key`, showing its place and its value.
    pub fn error(&self, key: &str, problem: impl Display) -> Error {
        let dotted = self.dotted(key);
        let file = &self.origin.file;
        let place = match self
            .origin
            .places
            .get(&dotted)
            .or_else(|| self.origin.places.get(&self.path))
        {
            Some(Place::Line(line)) => format!("{file}, line {line}"),
            Some(Place::CommandLine) => format!("{file}, as set on the command line"),
            None => file.clone(),
        };
        let name = dotted
            .split('.')
            .filter(|part| part.parse::<usize>().is_err())
            .collect::<Vec<_>>()
            .join(".");
        let value = self.values.get(key).filter(|value| !value.is_object());
        let value = value.map_or(String::new(), |value| {
            format!(" = {}", text::excerpt(&value.to_string()))
        });
        Error::Input(format!(
            "{place}: {}{value}: {problem}",
            text::printable(&name)
        ))
    }

    /// Adds its place to the refusal of one of this table's options.
    pub fn locate(&self, refusal: Refusal) -> Error {
        match refusal {
            Refusal::Option { key, problem } => self.error(&key, problem),
            Refusal::Other(error) => error,
        }
    }

    /// Refuses any key that is not in `known`.
    pub fn allow<S: AsRef<str>>(&self, known: &[S]) -> Result<()> {
        match self
            .keys()
            .find(|key| known.iter().all(|name| name.as_ref() != *key))
        {
            Some(key) => {
                Err(self.error(key, format!("unknown key. {}", text::choices(key, known))))
            }
            None => Ok(()),
        }
    }

    /// In the order in which they were written.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.values.keys().map(String::as_str)
    }

    /// The whole table, unchecked.
    pub fn values(&self) -> &Map<String, Value> {
        &self.values
    }

    /// One value, unchecked.
    pub fn raw(&self, key: &str) -> Option<&Value> {
        self.values.get(key)
    }

    /// Adds or replaces a key.
    pub fn set(&mut self, key: &str, value: impl Into<Value>) {
        self.values.insert(key.into(), value.into());
    }

    /// The value of `key` if it is set. An error from `convert` says what to write instead.
    pub fn read<T>(
        &self,
        key: &str,
        convert: impl Fn(&Value) -> std::result::Result<T, String>,
    ) -> Result<Option<T>> {
        match self.raw(key) {
            Some(value) => convert(value)
                .map(Some)
                .map_err(|problem| self.error(key, problem)),
            None => Ok(None),
        }
    }

    /// Text that `parse` understands. If it does not, users are told to write `wanted`.
    pub fn parsed<T>(
        &self,
        key: &str,
        wanted: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        self.read(key, |value| {
            parse(&written::text(value)?).ok_or_else(|| format!("write {wanted}"))
        })
    }

    /// The table under `key`; an empty one if there is none.
    pub fn table(&self, key: &str) -> Result<Self> {
        let path = self.dotted(key);
        let values = self.read(key, |value| {
            value
                .as_object()
                .cloned()
                .ok_or_else(|| format!("write a table, headed [{path}]"))
        })?;
        Ok(self.child(path, values.unwrap_or_default()))
    }

    /// The same, with no keys but the `known` ones.
    pub fn table_of(&self, key: &str, known: &[&str]) -> Result<Self> {
        let table = self.table(key)?;
        table.allow(known)?;
        Ok(table)
    }

    /// The tables of a list under `key`, or its one table.
    pub fn tables(&self, key: &str) -> Result<Vec<Self>> {
        let Some(Value::Array(items)) = self.raw(key) else {
            return Ok(vec![self.table(key)?]);
        };
        let mut tables = Vec::new();
        for (i, item) in items.iter().enumerate() {
            if let Value::Object(values) = item {
                tables.push(self.child(format!("{}.{i}", self.dotted(key)), values.clone()));
            }
        }
        if tables.is_empty() || tables.len() < items.len() {
            return Err(self.error(
                key,
                format!("write one or more tables, each headed [[{key}]]"),
            ));
        }
        Ok(tables)
    }

    /// See [`written::text`].
    pub fn text(&self, key: &str) -> Result<Option<String>> {
        self.read(key, written::text)
    }

    /// See [`written::texts`].
    pub fn texts(&self, key: &str) -> Result<Option<Vec<String>>> {
        self.read(key, written::texts)
    }

    /// One of some names.
    pub fn choice(&self, key: &str, names: &[&'static str]) -> Result<Option<&'static str>> {
        self.read(key, |value| written::choice(value, names, |name| name))
    }

    /// See [`written::number`].
    pub fn number(&self, key: &str, range: Range) -> Result<Option<f64>> {
        self.read(key, |value| written::number(value, range))
    }

    /// See [`written::whole`].
    pub fn whole(&self, key: &str, range: RangeInclusive<usize>) -> Result<Option<usize>> {
        self.read(key, |value| written::whole(value, range.clone()))
    }
}
