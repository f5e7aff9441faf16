//! `DataFrame`: a table of typed columns in memory. Results are converted to data frames in order
//! to be written, and files are read back as data frames.

use std::collections::HashMap;

use serde_json::Value;
use tractable_core::error::{Error, Result};
use tractable_core::series::{TimeKind, Times};

/// The values of one column. A float that is not finite, or a time that is NaN, is written as null
/// in every output format.
#[derive(Clone, Debug)]
pub enum ColumnValues {
    Float(Vec<f64>),
    Integer(Vec<i32>),
    Bool(Vec<bool>),
    NullableBool(Vec<Option<bool>>),
    Text(Vec<String>),
    NullableText(Vec<Option<String>>),
    Time(Times),
}

impl ColumnValues {
    /// Returns the number of rows.
    pub fn len(&self) -> usize {
        match self {
            Self::Float(values) | Self::Time(Times { values, .. }) => values.len(),
            Self::Integer(values) => values.len(),
            Self::Bool(values) => values.len(),
            Self::NullableBool(values) => values.len(),
            Self::Text(values) => values.len(),
            Self::NullableText(values) => values.len(),
        }
    }

    fn json(&self, row: usize) -> Value {
        match self {
            Self::Float(values) => values[row].into(),
            Self::Integer(values) => values[row].into(),
            Self::Bool(values) => values[row].into(),
            Self::NullableBool(values) => values[row].into(),
            Self::Text(values) => values[row].as_str().into(),
            Self::NullableText(values) => values[row].as_deref().into(),
            Self::Time(times) => match times.format(row) {
                text if text.is_empty() => Value::Null,
                text => text.into(),
            },
        }
    }

    /// Returns the value in `row` as text. A null gives an empty string.
    pub fn text(&self, row: usize) -> String {
        match self.json(row) {
            Value::Null => String::new(),
            Value::String(text) => text,
            Value::Number(number) => {
                tractable_core::text::format_exact(number.as_f64().unwrap_or_default())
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
            Self::Bool(values) => Self::Bool(pick(values, rows)),
            Self::NullableBool(values) => Self::NullableBool(pick(values, rows)),
            Self::Text(values) => Self::Text(pick(values, rows)),
            Self::NullableText(values) => Self::NullableText(pick(values, rows)),
            Self::Time(times) => Self::Time(times.select(rows)),
        }
    }

    /// Appends the values `more`. If the two columns differ in type, as times of different kinds
    /// do, both are converted to text.
    fn append(&mut self, more: Self) {
        match (&mut *self, more) {
            (Self::Float(values), Self::Float(more)) => values.extend(more),
            (Self::Integer(values), Self::Integer(more)) => values.extend(more),
            (Self::Bool(values), Self::Bool(more)) => values.extend(more),
            (Self::NullableBool(values), Self::NullableBool(more)) => values.extend(more),
            (Self::Text(values), Self::Text(more)) => values.extend(more),
            (Self::NullableText(values), Self::NullableText(more)) => values.extend(more),
            (Self::Time(values), Self::Time(more)) if values.kind == more.kind => {
                values.values.extend(more.values)
            }
            (_, more) => *self = Self::Text([self.texts(), more.texts()].concat()),
        }
    }
}

/// One named column of a `DataFrame`.
#[derive(Clone, Debug)]
pub struct DataFrameColumn {
    pub name: String,
    pub values: ColumnValues,
}

/// A table of named columns of equal length.
#[derive(Clone, Debug, Default)]
pub struct DataFrame {
    pub columns: Vec<DataFrameColumn>,
    /// The name of the file that the table was read from, for messages. It is empty for a table
    /// that was built in memory.
    pub source: String,
}

/// The rows of a `DataFrame` that share one value of a grouping column.
pub struct DataFrameGroup {
    /// The value of the grouping column, as text.
    pub key: String,
    pub rows: DataFrame,
}

impl DataFrame {
    /// Adds a column after the existing ones.
    pub fn push(&mut self, name: impl Into<String>, values: ColumnValues) {
        self.columns.push(DataFrameColumn {
            name: name.into(),
            values,
        });
    }

    /// Adds a column of text before the existing ones.
    pub fn push_front(&mut self, name: &str, texts: Vec<String>) {
        self.columns.insert(
            0,
            DataFrameColumn {
                name: name.into(),
                values: ColumnValues::Text(texts),
            },
        );
    }

    /// Returns the table as the rows of the panel's series called `name`, with a leading column `series`.
    /// In the tables of a single data set, `series` names the column of y, so that becomes `variable`.
    pub fn for_panel_series(mut self, name: &str) -> Self {
        for column in &mut self.columns {
            if column.name == "series" {
                column.name = "variable".into();
            }
        }
        self.push_front("series", vec![name.into(); self.len()]);
        self
    }

    /// Returns the table with one more column.
    pub fn with(mut self, name: impl Into<String>, values: ColumnValues) -> Self {
        self.push(name, values);
        self
    }

    /// Returns the table with one more column, of floats.
    pub fn with_floats(
        self,
        name: impl Into<String>,
        values: impl IntoIterator<Item = f64>,
    ) -> Self {
        self.with(name, ColumnValues::Float(values.into_iter().collect()))
    }

    /// Returns the table with one more column, of 32-bit integers.
    pub fn with_integers(self, name: &str, values: impl IntoIterator<Item = usize>) -> Self {
        self.with(
            name,
            ColumnValues::Integer(values.into_iter().map(|value| value as i32).collect()),
        )
    }

    /// Returns the table with one more column, of booleans.
    pub fn with_bools(self, name: &str, values: impl IntoIterator<Item = bool>) -> Self {
        self.with(name, ColumnValues::Bool(values.into_iter().collect()))
    }

    /// Returns the table with one more column, of text.
    pub fn with_texts(
        self,
        name: &str,
        values: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        self.with(
            name,
            ColumnValues::Text(values.into_iter().map(Into::into).collect()),
        )
    }

    /// Returns the table with one more column, which holds the `times` at `indices`, or nulls if
    /// there are no times.
    pub fn with_times(
        self,
        name: &str,
        times: Option<&Times>,
        indices: impl Iterator<Item = usize>,
    ) -> Self {
        let chosen = match times {
            Some(times) => Times {
                kind: times.kind,
                values: indices.map(|index| times.values[index]).collect(),
            },
            None => Times {
                kind: TimeKind::Date,
                values: vec![f64::NAN; indices.count()],
            },
        };
        self.with(name, ColumnValues::Time(chosen))
    }

    /// Returns the table with N more columns of floats, whose values are given row by row.
    pub fn with_float_columns<const N: usize>(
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

    /// Returns a table with the columns `.chain`, `.iteration` and `.draw`, each counted from one.
    /// `draws` holds indices from zero into the kept draws of all chains, one chain after another.
    pub fn from_draw_indices(
        draws: impl Iterator<Item = usize> + Clone,
        draws_per_chain: usize,
    ) -> Self {
        Self::default()
            .with_integers(
                ".chain",
                draws.clone().map(|draw| draw / draws_per_chain + 1),
            )
            .with_integers(
                ".iteration",
                draws.clone().map(|draw| draw % draws_per_chain + 1),
            )
            .with_integers(".draw", draws.map(|draw| draw + 1))
    }

    /// Returns the number of rows.
    pub fn len(&self) -> usize {
        self.columns.first().map_or(0, |column| column.values.len())
    }

    fn bad_column_error(&self, name: &str) -> Error {
        Error::Input(format!(
            "{} is damaged: its column `{name}` is missing or has the wrong type. Run again with \
             --force",
            self.source
        ))
    }

    /// Returns the values of the column `name`. If there is no such column, the error says that the
    /// file is damaged.
    pub fn column(&self, name: &str) -> Result<&ColumnValues> {
        match self.columns.iter().find(|column| column.name == name) {
            Some(column) => Ok(&column.values),
            None => Err(self.bad_column_error(name)),
        }
    }

    /// Returns the column `name`, or an error if it is missing or does not hold floats.
    pub fn floats(&self, name: &str) -> Result<&[f64]> {
        if let ColumnValues::Float(values) = self.column(name)? {
            Ok(values)
        } else {
            Err(self.bad_column_error(name))
        }
    }

    /// Returns the first value of the float column `name`. It is meant for tables with one row.
    pub fn float(&self, name: &str) -> Result<f64> {
        self.floats(name)?
            .first()
            .copied()
            .ok_or_else(|| self.bad_column_error(name))
    }

    /// Returns the column `name`, or an error if it is missing or does not hold integers.
    pub fn integers(&self, name: &str) -> Result<&[i32]> {
        if let ColumnValues::Integer(values) = self.column(name)? {
            Ok(values)
        } else {
            Err(self.bad_column_error(name))
        }
    }

    /// Returns the column `name`, or an error if it is missing or does not hold non-nullable
    /// booleans.
    pub fn bools(&self, name: &str) -> Result<&[bool]> {
        if let ColumnValues::Bool(values) = self.column(name)? {
            Ok(values)
        } else {
            Err(self.bad_column_error(name))
        }
    }

    /// Returns the value in `row` of the boolean column `name`, or `None` if the table has no such
    /// column, as one from an earlier release may not.
    pub fn optional_flag(&self, name: &str, row: usize) -> Option<bool> {
        self.columns.iter().find_map(|column| match &column.values {
            ColumnValues::Bool(values) if column.name == name => Some(values[row]),
            _ => None,
        })
    }

    /// Returns the column `name`, or an error if it is missing or does not hold non-nullable text.
    pub fn texts(&self, name: &str) -> Result<&[String]> {
        if let ColumnValues::Text(values) = self.column(name)? {
            Ok(values)
        } else {
            Err(self.bad_column_error(name))
        }
    }

    /// Returns the column `name` as times, or `None` if any of them is null. A column of floats
    /// gives times that are plain numbers.
    pub fn times(&self, name: &str) -> Result<Option<Times>> {
        let times = match self.column(name)? {
            ColumnValues::Time(times) => times.clone(),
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

    /// Returns the rows for whose index `predicate` is true.
    pub fn filter_rows(&self, predicate: impl Fn(usize) -> bool) -> Self {
        self.select(
            &(0..self.len())
                .filter(|&row| predicate(row))
                .collect::<Vec<_>>(),
        )
    }

    fn select(&self, rows: &[usize]) -> Self {
        let column = |column: &DataFrameColumn| DataFrameColumn {
            name: column.name.clone(),
            values: column.values.select(rows),
        };
        Self {
            columns: self.columns.iter().map(column).collect(),
            source: self.source.clone(),
        }
    }

    /// Splits the rows by the value of the column `name`. The groups are in the order in which
    /// their values first appear.
    pub fn group_by(&self, name: &str) -> Result<Vec<DataFrameGroup>> {
        let mut group_indices = HashMap::new();
        let mut groups: Vec<(String, Vec<usize>)> = Vec::new();
        for (row, key) in self.column(name)?.texts().into_iter().enumerate() {
            let group_index = *group_indices.entry(key.clone()).or_insert(groups.len());
            if group_index == groups.len() {
                groups.push((key, Vec::new()));
            }
            let (_, rows) = &mut groups[group_index];
            rows.push(row);
        }
        let group = |(key, rows): (String, Vec<usize>)| DataFrameGroup {
            key,
            rows: self.select(&rows),
        };
        Ok(groups.into_iter().map(group).collect())
    }

    /// Appends the rows of `other`, which must have the same columns in the same order. A table
    /// without columns takes those of `other`.
    pub fn append(&mut self, other: Self) {
        if self.columns.is_empty() {
            self.columns = other.columns;
            return;
        }
        for (column, other_column) in self.columns.iter_mut().zip(other.columns) {
            column.values.append(other_column.values);
        }
    }

    /// Returns one row as a JSON object, keyed by column name.
    pub fn row_json(&self, row: usize) -> Value {
        self.columns
            .iter()
            .map(|column| (column.name.clone(), column.values.json(row)))
            .collect()
    }

    /// Returns the table as a JSON array with an object for each row.
    pub fn json(&self) -> Value {
        (0..self.len()).map(|row| self.row_json(row)).collect()
    }

    /// Returns the table as a JSON object that maps each value of the first column to the rest of
    /// its row.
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

    /// Writes the table as the JSON `{"rows": [...]}`, one row at a time, so that the document is
    /// never held in memory.
    pub fn write_json(&self, out: impl std::io::Write) -> std::io::Result<()> {
        struct RowSerializer<'a> {
            frame: &'a DataFrame,
        }
        impl serde::Serialize for RowSerializer<'_> {
            fn serialize<S: serde::Serializer>(
                &self,
                serializer: S,
            ) -> std::result::Result<S::Ok, S::Error> {
                serializer.collect_seq((0..self.frame.len()).map(|row| self.frame.row_json(row)))
            }
        }
        Ok(serde_json::to_writer_pretty(
            out,
            &std::collections::BTreeMap::from([("rows", RowSerializer { frame: self })]),
        )?)
    }
}
