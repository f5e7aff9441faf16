//! A table in memory, between the results and the files.

use std::collections::HashMap;

use serde_json::Value;

use tractable_core::error::{Error, Result};
use tractable_core::series::{TimeKind, Times};

/// What a column holds. A float that is not finite, and a time that is NaN, are null in every
/// output.
#[derive(Clone, Debug)]
pub enum Values {
    Float(Vec<f64>),
    Integer(Vec<i32>),
    Flag(Vec<bool>),
    MaybeFlag(Vec<Option<bool>>),
    Text(Vec<String>),
    MaybeText(Vec<Option<String>>),
    Time(Times),
}

impl Values {
    /// The number of rows.
    pub fn len(&self) -> usize {
        match self {
            Self::Float(values) | Self::Time(Times { values, .. }) => values.len(),
            Self::Integer(values) => values.len(),
            Self::Flag(values) => values.len(),
            Self::MaybeFlag(values) => values.len(),
            Self::Text(values) => values.len(),
            Self::MaybeText(values) => values.len(),
        }
    }

    fn json(&self, row: usize) -> Value {
        match self {
            Self::Float(values) => values[row].into(),
            Self::Integer(values) => values[row].into(),
            Self::Flag(values) => values[row].into(),
            Self::MaybeFlag(values) => values[row].into(),
            Self::Text(values) => values[row].as_str().into(),
            Self::MaybeText(values) => values[row].as_deref().into(),
            Self::Time(times) => match times.format(row) {
                text if text.is_empty() => Value::Null,
                text => text.into(),
            },
        }
    }

    /// One value as text, which is empty for null.
    pub fn text(&self, row: usize) -> String {
        match self.json(row) {
            Value::Null => String::new(),
            Value::String(text) => text,
            Value::Number(number) => {
                tractable_core::text::exact(number.as_f64().unwrap_or_default())
            }
            other => other.to_string(),
        }
    }

    fn texts(&self) -> Vec<String> {
        (0..self.len()).map(|row| self.text(row)).collect()
    }

    fn select(&self, rows: &[usize]) -> Self {
        fn pick<T: Clone>(values: &[T], rows: &[usize]) -> Vec<T> {
            rows.iter().map(|&row| values[row].clone()).collect()
        }
        match self {
            Self::Float(values) => Self::Float(pick(values, rows)),
            Self::Integer(values) => Self::Integer(pick(values, rows)),
            Self::Flag(values) => Self::Flag(pick(values, rows)),
            Self::MaybeFlag(values) => Self::MaybeFlag(pick(values, rows)),
            Self::Text(values) => Self::Text(pick(values, rows)),
            Self::MaybeText(values) => Self::MaybeText(pick(values, rows)),
            Self::Time(times) => Self::Time(times.select(rows)),
        }
    }

    /// Values of different types, such as times of different kinds, meet as text.
    fn append(&mut self, more: Self) {
        match (&mut *self, more) {
            (Self::Float(own), Self::Float(more)) => own.extend(more),
            (Self::Integer(own), Self::Integer(more)) => own.extend(more),
            (Self::Flag(own), Self::Flag(more)) => own.extend(more),
            (Self::MaybeFlag(own), Self::MaybeFlag(more)) => own.extend(more),
            (Self::Text(own), Self::Text(more)) => own.extend(more),
            (Self::MaybeText(own), Self::MaybeText(more)) => own.extend(more),
            (Self::Time(own), Self::Time(more)) if own.kind == more.kind => {
                own.values.extend(more.values)
            }
            (_, more) => *self = Self::Text([self.texts(), more.texts()].concat()),
        }
    }
}

/// One column of a frame.
#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    pub values: Values,
}

/// Equally long columns.
#[derive(Clone, Debug, Default)]
pub struct Frame {
    pub columns: Vec<Column>,
    /// The file that this was read from.
    pub source: String,
}

/// The rows of a frame that have one value in some column.
pub struct Group {
    /// That value, as text.
    pub key: String,
    pub rows: Frame,
}

impl Frame {
    /// Adds a column after the others.
    pub fn push(&mut self, name: impl Into<String>, values: Values) {
        self.columns.push(Column {
            name: name.into(),
            values,
        });
    }

    /// Adds a column of text before the others.
    pub fn push_front(&mut self, name: &str, texts: Vec<String>) {
        self.columns.insert(
            0,
            Column {
                name: name.into(),
                values: Values::Text(texts),
            },
        );
    }

    /// The frame with one more column.
    pub fn with(mut self, name: impl Into<String>, values: Values) -> Self {
        self.push(name, values);
        self
    }

    /// The frame with a column of floats.
    pub fn with_floats(
        self,
        name: impl Into<String>,
        values: impl IntoIterator<Item = f64>,
    ) -> Self {
        self.with(name, Values::Float(values.into_iter().collect()))
    }

    /// The frame with a column of whole numbers.
    pub fn with_integers(self, name: &str, values: impl IntoIterator<Item = usize>) -> Self {
        self.with(
            name,
            Values::Integer(values.into_iter().map(|value| value as i32).collect()),
        )
    }

    /// The frame with a column of truth values.
    pub fn with_flags(self, name: &str, values: impl IntoIterator<Item = bool>) -> Self {
        self.with(name, Values::Flag(values.into_iter().collect()))
    }

    /// The frame with a column of text.
    pub fn with_texts(
        self,
        name: &str,
        values: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        self.with(
            name,
            Values::Text(values.into_iter().map(Into::into).collect()),
        )
    }

    /// The frame with the times at `indices`, or with nulls if there are no times.
    pub fn with_times(
        self,
        name: &str,
        times: Option<&Times>,
        indices: impl Iterator<Item = usize>,
    ) -> Self {
        let chosen = match times {
            Some(times) => Times {
                kind: times.kind,
                values: indices.map(|at| times.values[at]).collect(),
            },
            None => Times {
                kind: TimeKind::Date,
                values: vec![f64::NAN; indices.count()],
            },
        };
        self.with(name, Values::Time(chosen))
    }

    /// The frame with columns of floats, which are given row by row.
    pub fn with_rows<const N: usize>(
        mut self,
        names: [&str; N],
        rows: impl IntoIterator<Item = [f64; N]>,
    ) -> Self {
        let rows: Vec<[f64; N]> = rows.into_iter().collect();
        for (i, name) in names.into_iter().enumerate() {
            self = self.with_floats(name, rows.iter().map(|row| row[i]));
        }
        self
    }

    /// The keys of kept draws, which are counted from zero across chains of `length` draws.
    pub fn of_draws(draws: impl Iterator<Item = usize> + Clone, length: usize) -> Self {
        Self::default()
            .with_integers(".chain", draws.clone().map(|draw| draw / length + 1))
            .with_integers(".iteration", draws.clone().map(|draw| draw % length + 1))
            .with_integers(".draw", draws.map(|draw| draw + 1))
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.columns.first().map_or(0, |column| column.values.len())
    }

    fn damaged(&self, name: &str) -> Error {
        Error::Input(format!(
            "{} is damaged: its column `{name}` is missing or has the wrong type. Run again with \
             --force",
            self.source
        ))
    }

    /// The values of a column that a sound file has.
    pub fn column(&self, name: &str) -> Result<&Values> {
        match self.columns.iter().find(|column| column.name == name) {
            Some(column) => Ok(&column.values),
            None => Err(self.damaged(name)),
        }
    }

    /// The same for a column of floats.
    pub fn floats(&self, name: &str) -> Result<&[f64]> {
        if let Values::Float(values) = self.column(name)? {
            Ok(values)
        } else {
            Err(self.damaged(name))
        }
    }

    /// The float of a table with one row.
    pub fn float(&self, name: &str) -> Result<f64> {
        self.floats(name)?
            .first()
            .copied()
            .ok_or_else(|| self.damaged(name))
    }

    /// A column of whole numbers.
    pub fn integers(&self, name: &str) -> Result<&[i32]> {
        if let Values::Integer(values) = self.column(name)? {
            Ok(values)
        } else {
            Err(self.damaged(name))
        }
    }

    /// A column of truth values.
    pub fn flags(&self, name: &str) -> Result<&[bool]> {
        if let Values::Flag(values) = self.column(name)? {
            Ok(values)
        } else {
            Err(self.damaged(name))
        }
    }

    /// A column of text.
    pub fn texts(&self, name: &str) -> Result<&[String]> {
        if let Values::Text(values) = self.column(name)? {
            Ok(values)
        } else {
            Err(self.damaged(name))
        }
    }

    /// A column of times. `None` if they are null.
    pub fn times(&self, name: &str) -> Result<Option<Times>> {
        let times = match self.column(name)? {
            Values::Time(times) => times.clone(),
            _ => Times {
                kind: TimeKind::Number,
                values: self.floats(name)?.to_vec(),
            },
        };
        Ok(if times.values.iter().any(|value| value.is_nan()) {
            None
        } else {
            Some(times)
        })
    }

    /// The rows that `keeps` accepts.
    pub fn filtered(&self, keeps: impl Fn(usize) -> bool) -> Self {
        self.select(
            &(0..self.len())
                .filter(|&row| keeps(row))
                .collect::<Vec<_>>(),
        )
    }

    fn select(&self, rows: &[usize]) -> Self {
        let column = |column: &Column| Column {
            name: column.name.clone(),
            values: column.values.select(rows),
        };
        Self {
            columns: self.columns.iter().map(column).collect(),
            source: self.source.clone(),
        }
    }

    /// The rows for each value of a column, in the order in which those first appear.
    pub fn groups(&self, name: &str) -> Result<Vec<Group>> {
        let mut places = HashMap::new();
        let mut groups: Vec<(String, Vec<usize>)> = Vec::new();
        for (row, key) in self.column(name)?.texts().into_iter().enumerate() {
            let place = *places.entry(key.clone()).or_insert(groups.len());
            if place == groups.len() {
                groups.push((key, Vec::new()));
            }
            let (_, rows) = &mut groups[place];
            rows.push(row);
        }
        let group = |(key, rows): (String, Vec<usize>)| Group {
            key,
            rows: self.select(&rows),
        };
        Ok(groups.into_iter().map(group).collect())
    }

    /// Appends rows with the same columns.
    pub fn append(&mut self, other: Self) {
        if self.columns.is_empty() {
            self.columns = other.columns;
            return;
        }
        for (own, more) in self.columns.iter_mut().zip(other.columns) {
            own.values.append(more.values);
        }
    }

    /// One row as an object.
    pub fn row_json(&self, row: usize) -> Value {
        self.columns
            .iter()
            .map(|column| (column.name.clone(), column.values.json(row)))
            .collect()
    }

    /// A list of the rows.
    pub fn json(&self) -> Value {
        (0..self.len()).map(|row| self.row_json(row)).collect()
    }

    /// An object with a member for each row, named by the first column.
    pub fn json_by_name(&self) -> Value {
        let Some((names, rest)) = self.columns.split_first() else {
            return Value::Null;
        };
        let rest = Self {
            columns: rest.to_vec(),
            ..Self::default()
        };
        (0..self.len())
            .map(|row| (names.values.text(row), rest.row_json(row)))
            .collect()
    }

    /// Writes `{"rows": [...]}` without holding the document in memory.
    pub fn write_json(&self, out: impl std::io::Write) -> std::io::Result<()> {
        struct RowByRow<'a> {
            frame: &'a Frame,
        }
        impl serde::Serialize for RowByRow<'_> {
            fn serialize<S: serde::Serializer>(
                &self,
                serializer: S,
            ) -> std::result::Result<S::Ok, S::Error> {
                serializer.collect_seq((0..self.frame.len()).map(|row| self.frame.row_json(row)))
            }
        }
        Ok(serde_json::to_writer_pretty(
            out,
            &std::collections::BTreeMap::from([("rows", RowByRow { frame: self })]),
        )?)
    }
}
