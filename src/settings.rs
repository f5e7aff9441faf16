//! A table of settings, read with checks whose errors point at the place where the key was written.

use std::collections::HashMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex, PoisonError};

use serde_json::{Map, Value};

use crate::error::{Error, Result};
use crate::parameter::Range;
use crate::text;

/// Where settings came from.
#[derive(Default)]
pub struct Origin {
    pub file: String,
    /// The line of each dotted key; `None` for one set on the command line.
    pub lines: HashMap<String, Option<usize>>,
}

pub struct Section {
    /// The dotted key of this table, with the position of a table in a list.
    path: String,
    values: Map<String, Value>,
    origin: Arc<Origin>,
    defaults: Mutex<Map<String, Value>>,
}

impl Clone for Section {
    fn clone(&self) -> Self {
        Self::new(self.path.clone(), self.values.clone(), self.origin.clone())
    }
}

impl Section {
    pub fn new(path: String, values: Map<String, Value>, origin: Arc<Origin>) -> Self {
        Self { path, values, origin, defaults: Mutex::default() }
    }

    /// A table that no user wrote.
    pub fn built(name: &str, values: Value) -> Self {
        let origin = Origin { file: name.into(), ..Origin::default() };
        Self::new(String::new(), values.as_object().cloned().unwrap_or_default(), Arc::new(origin))
    }

    fn dotted(&self, key: &str) -> String {
        if self.path.is_empty() { key.into() } else { format!("{}.{key}", self.path) }
    }

    /// Refuses `key`, showing its place and its value.
    pub fn error(&self, key: &str, problem: impl Display) -> Error {
        let (dotted, file) = (self.dotted(key), &self.origin.file);
        let place = match self.origin.lines.get(&dotted).or_else(|| self.origin.lines.get(&self.path)) {
            Some(Some(line)) => format!("{file}, line {line}"),
            Some(None) => format!("{file}, as set on the command line"),
            None => file.clone(),
        };
        let name = dotted.split('.').filter(|part| part.parse::<usize>().is_err()).collect::<Vec<_>>().join(".");
        let value = self.values.get(key).filter(|value| !value.is_object());
        let value = value.map_or(String::new(), |value| format!(" = {}", text::excerpt(&value.to_string())));
        Error::Input(format!("{place}: {}{value}: {problem}", text::printable(&name)))
    }

    /// Refuses any key that is not in `known`.
    pub fn allow<S: AsRef<str>>(&self, known: &[S]) -> Result<()> {
        match self.keys().find(|key| known.iter().all(|name| name.as_ref() != *key)) {
            Some(key) => Err(self.error(key, format!("unknown key. {}", text::choices(key, known)))),
            None => Ok(()),
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.values.keys().map(String::as_str)
    }

    pub fn raw(&self, key: &str) -> Option<&Value> {
        self.values.get(key)
    }

    pub fn set(&mut self, key: &str, value: impl Into<Value>) {
        self.values.insert(key.into(), value.into());
    }

    /// The values as written, with the defaults that were taken for the rest.
    pub fn resolved(&self) -> Map<String, Value> {
        let mut all = self.values.clone();
        all.extend(self.defaults.lock().unwrap_or_else(PoisonError::into_inner).clone());
        all
    }

    /// `written`, or else `default`, which is then recorded.
    pub fn or<T: Clone + Into<Value>>(&self, key: &str, written: Option<T>, default: T) -> T {
        written.unwrap_or_else(|| {
            self.defaults.lock().unwrap_or_else(PoisonError::into_inner).insert(key.into(), default.clone().into());
            default
        })
    }

    fn read<T>(&self, key: &str, wanted: impl Display, convert: impl Fn(&Value) -> Option<T>) -> Result<Option<T>> {
        self.raw(key).map(|value| convert(value).ok_or_else(|| self.error(key, format!("write {wanted}")))).transpose()
    }

    /// The table under `key`; an empty one if there is none.
    pub fn table(&self, key: &str) -> Result<Self> {
        let values =
            self.read(key, format!("a table, headed [{}]", self.dotted(key)), |value| value.as_object().cloned())?;
        Ok(Self::new(self.dotted(key), values.unwrap_or_default(), self.origin.clone()))
    }

    /// The tables of a list under `key`, or its one table.
    pub fn tables(&self, key: &str) -> Result<Vec<Self>> {
        let Some(Value::Array(items)) = self.raw(key) else { return Ok(vec![self.table(key)?]) };
        let table = |(i, item): (usize, &Value)| {
            Some(Self::new(format!("{}.{i}", self.dotted(key)), item.as_object()?.clone(), self.origin.clone()))
        };
        let tables =
            items.iter().enumerate().map(table).collect::<Option<Vec<_>>>().filter(|tables| !tables.is_empty());
        tables.ok_or_else(|| self.error(key, format!("write one or more tables, each headed [[{key}]]")))
    }

    /// Text. A number stands for its digits, as in a column named 2020.
    pub fn text(&self, key: &str) -> Result<Option<String>> {
        self.read(key, "text in quotes", as_text)
    }

    /// A list of texts, or one text.
    pub fn texts(&self, key: &str) -> Result<Option<Vec<String>>> {
        self.read(key, "text in quotes, or a list of such texts", |value| one_or_many(value, as_text))
    }

    pub fn flag_or(&self, key: &str, default: bool) -> Result<bool> {
        Ok(self.or(key, self.read(key, "true or false", Value::as_bool)?, default))
    }

    pub fn choice(&self, key: &str, choices: &[&'static str]) -> Result<Option<&'static str>> {
        let find = |written: String| {
            let found = choices.iter().find(|choice| **choice == written.trim().to_lowercase());
            found
                .copied()
                .ok_or_else(|| self.error(key, format!("unknown value. {}", text::choices(&written, choices))))
        };
        self.text(key)?.map(find).transpose()
    }

    /// The first choice is the default.
    pub fn choice_or_first(&self, key: &str, choices: &[&'static str]) -> Result<&'static str> {
        Ok(self.or(key, self.choice(key, choices)?, choices[0]))
    }

    pub fn number(&self, key: &str, range: Range) -> Result<Option<f64>> {
        self.read(key, format!("a number in {range}"), |value| value.as_f64().filter(|&x| range.contains(x)))
    }

    pub fn number_or(&self, key: &str, range: Range, default: f64) -> Result<f64> {
        Ok(self.or(key, self.number(key, range)?, default))
    }

    /// A list of numbers, or one number.
    pub fn numbers(&self, key: &str, range: Range) -> Result<Option<Vec<f64>>> {
        let number = |value: &Value| value.as_f64().filter(|&x| range.contains(x));
        self.read(key, format!("a list of numbers in {range}"), |value| one_or_many(value, number))
    }

    pub fn whole(&self, key: &str, range: RangeInclusive<usize>) -> Result<Option<usize>> {
        let convert = |value: &Value| {
            let from_float =
                || value.as_f64().filter(|x| x.fract() == 0.0 && (0.0..9e15).contains(x)).map(|x| x as u64);
            usize::try_from(value.as_u64().or_else(from_float)?).ok().filter(|n| range.contains(n))
        };
        self.read(key, format!("a whole number from {} to {}", range.start(), range.end()), convert)
    }

    pub fn whole_or(&self, key: &str, range: RangeInclusive<usize>, default: usize) -> Result<usize> {
        Ok(self.or(key, self.whole(key, range)?, default))
    }

    /// A matrix written as a list of rows, returned row after row.
    pub fn matrix(&self, key: &str, rows: usize, columns: usize) -> Result<Option<Vec<f64>>> {
        let row = |row: &Value| one_or_many(row, Value::as_f64).filter(|row| row.len() == columns);
        let convert = |value: &Value| Some(one_or_many(value, row).filter(|all| all.len() == rows)?.concat());
        self.read(
            key,
            format!("a list of {} with {} each", text::count(rows, "row"), text::count(columns, "number")),
            convert,
        )
    }

    /// A symmetric positive semidefinite matrix, written as rows, as its diagonal, or as one number
    /// for the whole diagonal.
    pub fn covariance(&self, key: &str, size: usize) -> Result<Option<Vec<f64>>> {
        let Some(value) = self.raw(key) else { return Ok(None) };
        let matrix = match one_or_many(value, Value::as_f64) {
            Some(one) if value.is_number() => crate::numeric::triangular::diagonal(&vec![one[0]; size]),
            Some(entries) if entries.len() == size => crate::numeric::triangular::diagonal(&entries),
            Some(_) => {
                return Err(self.error(key, format!("write {size} numbers for the diagonal, or {size} rows of {size}")));
            }
            None => self.matrix(key, size, size)?.unwrap_or_default(),
        };
        let mirrored = crate::numeric::triangular::transposed(&matrix, size);
        let symmetric = matrix.iter().zip(&mirrored).all(|(a, b)| (a - b).abs() <= 1e-10 * a.abs());
        if !symmetric || !crate::numeric::triangular::cholesky(&mut matrix.clone(), size) {
            return Err(self.error(key, "write a symmetric matrix without negative eigenvalues"));
        }
        Ok(Some(matrix))
    }
}

fn as_text(value: &Value) -> Option<String> {
    value.as_str().map(String::from).or_else(|| value.as_number().map(ToString::to_string))
}

fn one_or_many<T>(value: &Value, convert: impl Fn(&Value) -> Option<T>) -> Option<Vec<T>> {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice).iter().map(convert).collect()
}
