//! The common checkers, which convert configuration values, held as JSON values, to Rust types.
//!
//! A checker is a function of type `Fn(&Value) -> Result<T, String>`. Its error is a message that
//! tells the user what to write instead, and the caller adds the name of the key. A function here
//! that takes a range or a list of names returns a checker.

use std::ops::RangeInclusive;

use serde::Serialize;
use serde_json::Value;
use tractable_core::text;

use crate::numeric::triangular;
use crate::parameter::Range;

/// An `f64` represents every whole number below this exactly.
const MAX_EXACT_INTEGER: f64 = 9e15;
/// The relative tolerance of the check for symmetry, under which a matrix that was printed to ten
/// digits still passes.
const SYMMETRY_TOLERANCE: f64 = 1e-10;

/// Returns the items of a list. Any other value is treated as a list of one item.
fn items(value: &Value) -> &[Value] {
    value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice)
}

/// Parses `true` or `false`.
pub fn flag(value: &Value) -> Result<bool, String> {
    value.as_bool().ok_or("write true or false".into())
}

/// Parses a string. A number is converted to its digits, so that a column can be named 2020.
pub fn text(value: &Value) -> Result<String, String> {
    match value {
        Value::String(text) => Ok(text.clone()),
        Value::Number(number) => Ok(number.to_string()),
        _ => Err("write text in quotes".into()),
    }
}

/// Parses a list of strings, or a single string.
pub fn texts(value: &Value) -> Result<Vec<String>, String> {
    let texts: Result<_, _> = items(value).iter().map(text).collect();
    texts.map_err(|_| "write text in quotes, or a list of such texts".into())
}

/// Returns the member of `choices` whose `name` equals the value, ignoring case and surrounding
/// spaces.
pub fn choice<C: Copy>(
    value: &Value,
    choices: &[C],
    name: impl Fn(C) -> &'static str,
) -> Result<C, String> {
    let input = text(value)?;
    let names: Vec<&str> = choices.iter().copied().map(name).collect();
    match names
        .iter()
        .position(|name| *name == input.trim().to_lowercase())
    {
        Some(position) => Ok(choices[position]),
        None => Err(format!(
            "unknown value. {}",
            text::suggest_choices(&input, &names)
        )),
    }
}

/// Returns the checker of a string that must be one of `names`, ignoring case and surrounding
/// spaces.
pub fn one_of(names: &[&'static str]) -> impl Fn(&Value) -> Result<&'static str, String> {
    move |value| choice(value, names, |name| name)
}

/// Returns the checker of a number that must lie in `range`.
pub fn number(range: Range) -> impl Fn(&Value) -> Result<f64, String> {
    move |value| {
        value
            .as_f64()
            .filter(|&number| range.contains(number))
            .ok_or_else(|| format!("write a number in {range}"))
    }
}

/// Returns the checker of a list of numbers, or a single number, each of which must lie in `range`.
pub fn numbers(range: Range) -> impl Fn(&Value) -> Result<Vec<f64>, String> {
    move |value| {
        let numbers: Result<_, _> = items(value).iter().map(number(range)).collect();
        numbers.map_err(|_| format!("write a list of numbers in {range}"))
    }
}

/// Returns the value as a non-negative integer, if it is one. It may be written with a decimal
/// point, as in 4.0.
fn as_whole_number(value: &Value) -> Option<usize> {
    let integer = match value.as_f64() {
        Some(number)
            if value.is_f64()
                && number.fract() == 0.0
                && (0.0..MAX_EXACT_INTEGER).contains(&number) =>
        {
            number as u64
        }
        _ => value.as_u64()?,
    };
    usize::try_from(integer).ok()
}

/// Returns the checker of a whole number that must lie in `range`.
pub fn whole_number(range: RangeInclusive<usize>) -> impl Fn(&Value) -> Result<usize, String> {
    move |value| match as_whole_number(value) {
        Some(integer) if range.contains(&integer) => Ok(integer),
        _ => Err(format!(
            "write a whole number from {} to {}",
            range.start(),
            range.end()
        )),
    }
}

/// A matrix as the user wrote it, before its size is known.
#[derive(Clone, Serialize)]
#[serde(untagged)]
pub enum MatrixValue {
    /// A single number: a 1 x 1 matrix, or every diagonal entry of a covariance matrix.
    Number(f64),
    /// A flat list: a matrix of one column, or the diagonal of a covariance matrix.
    List(Vec<f64>),
    /// A list of rows.
    Rows(Vec<Vec<f64>>),
}

impl MatrixValue {
    /// Parses a number, a list of numbers or a list of such lists.
    pub fn read(value: &Value) -> Result<Self, String> {
        if let Some(number) = value.as_f64() {
            return Ok(Self::Number(number));
        }
        let read_row = numbers(Range::REAL);
        if let Ok(list) = read_row(value) {
            return Ok(Self::List(list));
        }
        let rows: Result<_, _> = items(value).iter().map(read_row).collect();
        rows.map(Self::Rows)
            .map_err(|_| "write a list of rows, each a list of numbers".into())
    }

    /// Returns the entries in row-major order, or an error if the matrix is not `rows` x `columns`.
    /// A row of one entry may be written as a bare number.
    pub fn entries(&self, rows: usize, columns: usize) -> Result<Vec<f64>, String> {
        match self {
            Self::Number(number) if rows == 1 && columns == 1 => Ok(vec![*number]),
            Self::List(list) if list.len() == rows && columns == 1 => Ok(list.clone()),
            Self::Rows(values)
                if values.len() == rows && values.iter().all(|row| row.len() == columns) =>
            {
                Ok(values.concat())
            }
            _ => Err(format!(
                "write a list of {} with {} each",
                text::format_count(rows, "row"),
                text::format_count(columns, "number")
            )),
        }
    }

    /// Returns the value as a row-major `size` x `size` covariance matrix, or an error if it is not
    /// symmetric and positive semidefinite.
    ///
    /// The user may write its rows, its diagonal, or one number for the whole diagonal.
    pub fn covariance(&self, size: usize) -> Result<Vec<f64>, String> {
        let matrix = match self {
            Self::Number(number) => triangular::diagonal(&vec![*number; size]),
            Self::List(list) if list.len() == size => triangular::diagonal(list),
            Self::List(_) => {
                return Err(format!(
                    "write {size} numbers for the diagonal, or {size} rows of {size}"
                ));
            }
            Self::Rows(_) => self.entries(size, size)?,
        };
        let transpose = triangular::transposed(&matrix, size);
        let is_symmetric = matrix
            .iter()
            .zip(&transpose)
            .all(|(a, b)| (a - b).abs() <= SYMMETRY_TOLERANCE * a.abs());
        if !is_symmetric || triangular::cholesky(matrix.clone(), size).is_err() {
            return Err("write a symmetric matrix without negative eigenvalues".into());
        }
        Ok(matrix)
    }
}
