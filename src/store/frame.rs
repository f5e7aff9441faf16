//! A table in memory, between the computations and the files.

use serde_json::Value;

use crate::data::{TimeKind, Times};
use crate::error::{Error, Result};

/// A float that is not finite, and a time that is NaN, are null in every output.
#[derive(Clone, Debug)]
pub enum Column {
    Float(Vec<f64>),
    Integer(Vec<i32>),
    Flag(Vec<bool>),
    Text(Vec<String>),
    Time(Times),
}

impl Column {
    /// The times at `indices`, or nulls if there are no times.
    pub fn times(times: Option<&Times>, indices: impl Iterator<Item = usize>) -> Self {
        let values = indices.map(|at| times.map_or(f64::NAN, |times| times.values[at])).collect();
        Self::Time(Times { kind: times.map_or(TimeKind::Date, |times| times.kind), values })
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Float(values) | Self::Time(Times { values, .. }) => values.len(),
            Self::Integer(values) => values.len(),
            Self::Flag(values) => values.len(),
            Self::Text(values) => values.len(),
        }
    }

    pub fn json(&self, row: usize) -> Value {
        match self {
            Self::Float(values) => values[row].into(),
            Self::Integer(values) => values[row].into(),
            Self::Flag(values) => values[row].into(),
            Self::Text(values) => values[row].as_str().into(),
            Self::Time(times) => Some(times.format(row)).filter(|text| !text.is_empty()).into(),
        }
    }

    /// Empty for null.
    pub fn text(&self, row: usize) -> String {
        match self.json(row) {
            Value::Null => String::new(),
            Value::String(text) => text,
            Value::Number(number) => crate::text::exact(number.as_f64().unwrap_or_default()),
            other => other.to_string(),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Frame {
    pub columns: Vec<(String, Column)>,
    /// The file that this was read from.
    pub source: String,
}

impl Frame {
    /// Adds a column, or replaces the one of that name.
    pub fn with(mut self, name: impl Into<String>, column: Column) -> Self {
        let name = name.into();
        match self.columns.iter_mut().find(|known| known.0 == name) {
            Some(known) => known.1 = column,
            None => self.columns.push((name, column)),
        }
        self
    }

    pub fn with_floats(self, name: impl Into<String>, values: impl IntoIterator<Item = f64>) -> Self {
        self.with(name, Column::Float(values.into_iter().collect()))
    }

    pub fn with_integers(self, name: &str, values: impl IntoIterator<Item = usize>) -> Self {
        self.with(name, Column::Integer(values.into_iter().map(|value| value as i32).collect()))
    }

    pub fn with_texts(self, name: &str, values: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.with(name, Column::Text(values.into_iter().map(Into::into).collect()))
    }

    /// Adds float columns from rows.
    pub fn with_rows<const N: usize>(self, names: [&str; N], rows: impl IntoIterator<Item = [f64; N]>) -> Self {
        let rows: Vec<[f64; N]> = rows.into_iter().collect();
        names
            .into_iter()
            .enumerate()
            .fold(self, |frame, (i, name)| frame.with_floats(name, rows.iter().map(|row| row[i])))
    }

    /// The keys of kept draws, which are counted from zero across chains of `length` draws.
    pub fn of_draws(draws: impl Iterator<Item = usize> + Clone, length: usize) -> Self {
        Self::default()
            .with_integers(".chain", draws.clone().map(|draw| draw / length + 1))
            .with_integers(".iteration", draws.clone().map(|draw| draw % length + 1))
            .with_integers(".draw", draws.map(|draw| draw + 1))
    }

    pub fn len(&self) -> usize {
        self.columns.first().map_or(0, |column| column.1.len())
    }

    fn damaged(&self, name: &str) -> Error {
        Error::Input(format!(
            "{} is damaged: its column `{name}` is missing or has the wrong type. Run again with --force",
            self.source
        ))
    }

    pub fn column(&self, name: &str) -> Result<&Column> {
        self.columns.iter().find(|column| column.0 == name).map(|column| &column.1).ok_or_else(|| self.damaged(name))
    }

    pub fn floats(&self, name: &str) -> Result<&[f64]> {
        if let Column::Float(values) = self.column(name)? { Ok(values) } else { Err(self.damaged(name)) }
    }

    pub fn integers(&self, name: &str) -> Result<&[i32]> {
        if let Column::Integer(values) = self.column(name)? { Ok(values) } else { Err(self.damaged(name)) }
    }

    pub fn texts(&self, name: &str) -> Result<&[String]> {
        if let Column::Text(values) = self.column(name)? { Ok(values) } else { Err(self.damaged(name)) }
    }

    /// `None` if the times are null.
    pub fn times(&self, name: &str) -> Result<Option<Times>> {
        let times = match self.column(name)? {
            Column::Time(times) => times.clone(),
            _ => Times { kind: TimeKind::Number, values: self.floats(name)?.to_vec() },
        };
        Ok(Some(times).filter(|times| !times.values.iter().any(|value| value.is_nan())))
    }

    /// Appends rows with the same columns. Times of different kinds meet as text.
    pub fn append(&mut self, other: Self) {
        if self.columns.is_empty() {
            self.columns = other.columns;
            return;
        }
        for ((_, own), (_, more)) in self.columns.iter_mut().zip(other.columns) {
            match (&mut *own, more) {
                (Column::Float(own), Column::Float(more)) => own.extend(more),
                (Column::Integer(own), Column::Integer(more)) => own.extend(more),
                (Column::Flag(own), Column::Flag(more)) => own.extend(more),
                (Column::Text(own), Column::Text(more)) => own.extend(more),
                (Column::Time(own), Column::Time(more)) if own.kind == more.kind => own.values.extend(more.values),
                (_, more) => {
                    *own = Column::Text(
                        [&*own, &more]
                            .iter()
                            .flat_map(|column| (0..column.len()).map(|row| column.text(row)))
                            .collect(),
                    )
                }
            }
        }
    }

    pub fn row_json(&self, row: usize) -> Value {
        self.columns.iter().map(|(name, column)| (name.clone(), column.json(row))).collect()
    }

    pub fn json(&self) -> Value {
        (0..self.len()).map(|row| self.row_json(row)).collect()
    }

    /// Writes `{"rows": [...]}` without holding the document in memory.
    pub fn write_json(&self, out: impl std::io::Write) -> std::io::Result<()> {
        struct Rows<'a>(&'a Frame);
        impl serde::Serialize for Rows<'_> {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
                serializer.collect_seq((0..self.0.len()).map(|row| self.0.row_json(row)))
            }
        }
        Ok(serde_json::to_writer_pretty(out, &std::collections::BTreeMap::from([("rows", Rows(self))]))?)
    }
}
