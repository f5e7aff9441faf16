//! `ConfigSection`: one table of a configuration, which knows where each of its keys was written.
//! An error about a key can therefore name the file, the line and the value.
//!
//! A table with fixed keys is declared with `options!`, and is read whole by `options`. A table
//! whose keys are the user's own names, such as `[model.priors]`, is read key by key. A dotted key
//! is the full path of a key, such as `sampler.draws`, or `model.0.kind` in a list of tables.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::Arc;

use serde_json::{Map, Value};
use tractable_core::error::{Error, Result, SetupError};
use tractable_core::text;
use tractable_engine::models::options::Options;

/// The file that a configuration came from, and the location of each of its keys.
#[derive(Default)]
pub struct ConfigOrigin {
    /// The name of the configuration file, for messages.
    pub file: String,
    /// The location of each key, indexed by its dotted key.
    pub locations: HashMap<String, KeyLocation>,
}

/// Where one key was set.
#[derive(Clone, Copy)]
pub enum KeyLocation {
    /// The key is on this line of the file, counting from one.
    Line(usize),
    /// The key was set with `--set`.
    CommandLine,
}

/// One table of a configuration, with its values as they were written.
#[derive(Clone)]
pub struct ConfigSection {
    /// The dotted key of this table. It includes the index of a table in a list, and is empty for
    /// the root.
    path: String,
    values: Map<String, Value>,
    origin: Arc<ConfigOrigin>,
}

/// Returns a dotted key as users write it, without the position of a table in a list.
fn without_list_positions(dotted_key: &str) -> String {
    let names = dotted_key
        .split('.')
        .filter(|part| part.parse::<usize>().is_err());
    names.collect::<Vec<_>>().join(".")
}

impl ConfigSection {
    /// Returns the root table, which contains all the others.
    pub fn root(values: Map<String, Value>, origin: ConfigOrigin) -> Self {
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

    fn dotted_key(&self, key: &str) -> String {
        if self.path.is_empty() {
            key.into()
        } else {
            format!("{}.{key}", self.path)
        }
    }

    /// Returns an input error about `key`, which gives its location, its value and then `message`.
    pub fn error(&self, key: &str, message: impl Display) -> Error {
        let dotted = self.dotted_key(key);
        let file = &self.origin.file;
        // A key without a location, such as a required key that is missing, takes that of its
        // table.
        let location = match self
            .origin
            .locations
            .get(&dotted)
            .or_else(|| self.origin.locations.get(&self.path))
        {
            Some(KeyLocation::Line(line)) => format!("{file}, line {line}"),
            Some(KeyLocation::CommandLine) => format!("{file}, as set on the command line"),
            None => file.clone(),
        };
        let name = without_list_positions(&dotted);
        let value = self.values.get(key).filter(|value| !value.is_object());
        let value = value.map_or(String::new(), |value| {
            format!(" = {}", text::excerpt(&value.to_string()))
        });
        Error::Input(format!(
            "{location}: {}{value}: {message}",
            text::printable(&name)
        ))
    }

    /// Converts an error from building something out of this table's options into an input error.
    /// An invalid option gets the location of its key.
    pub fn locate_error(&self, setup_error: SetupError) -> Error {
        match setup_error {
            SetupError::InvalidOption { key, message } => self.error(&key, message),
            SetupError::Other(error) => error,
        }
    }

    /// Returns an error if the table has a key that is not in `known`.
    pub fn validate_keys<S: AsRef<str>>(&self, known: &[S]) -> Result<()> {
        match self
            .keys()
            .find(|key| known.iter().all(|name| name.as_ref() != *key))
        {
            Some(key) => Err(self.error(
                key,
                format!("unknown key. {}", text::suggest_choices(key, known)),
            )),
            None => Ok(()),
        }
    }

    /// Returns the keys, in the order in which they were written.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.values.keys().map(String::as_str)
    }

    /// Returns all the values of the table, without validating them.
    pub fn values(&self) -> &Map<String, Value> {
        &self.values
    }

    /// Returns the value of `key`, without validating it.
    pub fn raw(&self, key: &str) -> Option<&Value> {
        self.values.get(key)
    }

    /// Sets the value of `key`, replacing any existing value.
    pub fn set(&mut self, key: &str, value: impl Into<Value>) {
        self.values.insert(key.into(), value.into());
    }

    /// Reads the whole table into the struct that declares its keys. Returns an error for an
    /// unknown key, or else for the first invalid value.
    pub fn options<T: Options>(&self) -> Result<T> {
        self.validate_keys(&T::keys())?;
        T::read(&self.values.clone().into()).map_err(|setup_error| self.locate_error(setup_error))
    }

    /// Converts `value`, which is the value of `key` or its default, with `checker`. An error is
    /// given the key's location.
    pub fn check<T>(
        &self,
        key: &str,
        value: &Value,
        checker: impl Fn(&Value) -> std::result::Result<T, String>,
    ) -> Result<T> {
        checker(value).map_err(|message| self.error(key, message))
    }

    /// Returns the table under `key`, or an empty table if the key is not set.
    pub fn table(&self, key: &str) -> Result<Self> {
        let path = self.dotted_key(key);
        match self.raw(key) {
            None => Ok(self.child(path, Map::new())),
            Some(Value::Object(values)) => Ok(self.child(path, values.clone())),
            Some(_) => Err(self.error(
                key,
                format!("write a table, headed [{}]", without_list_positions(&path)),
            )),
        }
    }

    /// Returns the tables of the list under `key`. A single table, or an unset key, gives a list of
    /// one.
    pub fn tables(&self, key: &str) -> Result<Vec<Self>> {
        let Some(Value::Array(items)) = self.raw(key) else {
            return Ok(vec![self.table(key)?]);
        };
        let mut tables = Vec::new();
        for (i, item) in items.iter().enumerate() {
            if let Value::Object(values) = item {
                tables.push(self.child(format!("{}.{i}", self.dotted_key(key)), values.clone()));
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
}
