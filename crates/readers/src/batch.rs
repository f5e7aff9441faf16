//! Converts Arrow record batches to rows of cells. The Parquet, Feather and in-memory sources all
//! use it.

use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int64Type};
use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_cast::cast;
use arrow_schema::{ArrowError, DataType, Field, Schema, TimeUnit};
use jiff::Timestamp;
use jiff::tz::{Offset, TimeZone};

use super::allowance::Allowance;
use super::cell::{Cell, Row, Rows};
use super::heading::Heading;
use super::pandas::{self, PeriodUnit};
use crate::decoder::guarded;
use tractable_core::error::{self, Result};
use tractable_core::series::time::DAY;

/// The target number of cells to convert at a time.
const BATCH_CELLS: usize = 100_000;
/// The minimum number of rows to convert at a time, however wide they are.
const LEAST_BATCH_ROWS: usize = 16;
/// The magnitude from which an integer or a decimal is kept as text. Such a number is an
/// identifier, whose digits a float would round.
const LONG_NUMBER: f64 = 1e15;

type Decoded = std::result::Result<Vec<Cell>, ArrowError>;

/// Returns the number of rows to decode at a time, when each row has `width` cells.
pub fn batch_rows(width: usize) -> usize {
    (BATCH_CELLS / width.max(1)).max(LEAST_BATCH_ROWS)
}

/// Returns a heading for each field of `schema`. The columns that were a pandas index are marked as
/// such.
pub fn headings(schema: &Schema) -> Vec<Heading> {
    let index = pandas::index_columns(schema);
    let heading = |field: &Field| Heading {
        is_index: index.contains(field.name()),
        ..Heading::called(field.name())
    };
    schema.fields().iter().map(|field| heading(field)).collect()
}

/// Returns the time zone of a timestamp type, which gives it by name or as an offset such as
/// `+02:00`. Returns `None` for a type without a zone. An unknown zone is taken as UTC, in which
/// Arrow stores the values whatever the zone.
fn zone_of(kind: &DataType) -> Option<TimeZone> {
    let DataType::Timestamp(_, Some(name)) = kind else {
        return None;
    };
    let fixed = || {
        jiff::fmt::strtime::parse("%:z", &**name)
            .ok()?
            .offset()
            .map(Offset::to_time_zone)
    };
    Some(
        TimeZone::get(name)
            .ok()
            .or_else(fixed)
            .unwrap_or(TimeZone::UTC),
    )
}

/// Returns the cell for an instant in microseconds since 1970, with its offset from UTC if there is
/// a `zone`.
fn time_cell(micros: f64, zone: Option<&TimeZone>) -> Cell {
    let offset_at = |micros: f64| {
        let instant = Timestamp::from_microsecond(micros as i64).ok()?;
        Some(f64::from(zone?.to_offset(instant).seconds()) * 1e6)
    };
    let Some(offset) = offset_at(micros) else {
        return Cell::Time(micros);
    };
    // Where daylight saving skips midnight, the first instant of the day is midnight under the
    // previous offset. That offset is kept, so that the time is still read as a date.
    match offset_at(micros - 1e6) {
        Some(before) if before < offset && (micros + before) % DAY == 0.0 => Cell::Zoned {
            micros,
            offset: before,
        },
        _ => Cell::Zoned { micros, offset },
    }
}

/// Converts an array of dates, timestamps or periods to cells. `to_micros` converts a stored
/// integer to microseconds since 1970.
fn times(array: &ArrayRef, to_micros: impl Fn(i64) -> f64) -> Decoded {
    let zone = zone_of(array.data_type());
    let ticks = cast(array, &DataType::Int64)?;
    let cell = |tick: Option<i64>| {
        tick.map_or(Cell::Empty, |tick| {
            time_cell(to_micros(tick), zone.as_ref())
        })
    };
    Ok(ticks.as_primitive::<Int64Type>().iter().map(cell).collect())
}

fn texts(array: &ArrayRef) -> Decoded {
    // String views share the bytes of a repeated string, so the cast does not copy it for each row.
    let views = cast(array, &DataType::Utf8View)?;
    Ok(views
        .as_string_view()
        .iter()
        .map(|text| text.map_or(Cell::Empty, Cell::label))
        .collect())
}

/// Converts a numeric or boolean array to cells. Integers and decimals that are too large for a
/// float become text.
fn numbers(array: &ArrayRef) -> Decoded {
    let floats = cast(array, &DataType::Float64)?;
    let floats = floats.as_primitive::<Float64Type>();
    let mut cells: Vec<Cell> = floats
        .iter()
        .map(|value| value.map_or(Cell::Empty, Cell::number))
        .collect();
    let is_long = |cell: &Cell| matches!(cell, Cell::Number(value) if value.abs() >= LONG_NUMBER);
    if !array.data_type().is_floating() && cells.iter().any(is_long) {
        for (cell, digits) in cells.iter_mut().zip(texts(array)?) {
            if is_long(cell) {
                *cell = digits;
            }
        }
    }
    Ok(cells)
}

/// Returns whether `data_type` is a string type, or a dictionary of strings.
pub fn is_text(kind: &DataType) -> bool {
    match kind {
        DataType::Dictionary(_, values) => is_text(values),
        kind => matches!(
            kind,
            DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View
        ),
    }
}

/// Converts an array of any type to cells. A value of a nested or unsupported type becomes a text
/// that names the type.
fn to_cells(array: &ArrayRef) -> Decoded {
    let unreadable =
        |kind: &DataType| vec![Cell::label(&format!("a value of type {kind}")); array.len()];
    match array.data_type() {
        DataType::Date32 => times(array, |days| days as f64 * DAY),
        DataType::Timestamp(TimeUnit::Second, _) => times(array, |seconds| seconds as f64 * 1e6),
        DataType::Date64 | DataType::Timestamp(TimeUnit::Millisecond, _) => {
            times(array, |millis| millis as f64 * 1e3)
        }
        DataType::Timestamp(TimeUnit::Microsecond, _) => times(array, |micros| micros as f64),
        DataType::Timestamp(TimeUnit::Nanosecond, _) => {
            times(array, |nanos| nanos.div_euclid(1_000) as f64)
        }
        DataType::Dictionary(_, values) if values.is_primitive() => to_cells(&cast(array, values)?),
        kind if kind.is_numeric() || matches!(kind, DataType::Boolean | DataType::Null) => {
            numbers(array)
        }
        kind if kind.is_nested() => Ok(unreadable(kind)),
        kind => Ok(texts(array).unwrap_or_else(|_| unreadable(kind))),
    }
}

/// The state of one pass over an Arrow source, which converts its record batches to rows.
pub struct Converter {
    source: String,
    /// For each column of a batch, its index in the full table. The indices are ascending.
    used: Vec<usize>,
    /// For each column of a batch, the period unit if the column holds pandas periods.
    periods: Vec<Option<PeriodUnit>>,
    allowance: Allowance,
    rows_made: u32,
}

impl Converter {
    /// Creates a converter for batches that hold only the `used_columns` of `schema`.
    pub fn new(source: &str, schema: &Schema, used: &[usize], allowance: Allowance) -> Self {
        Self {
            source: source.into(),
            used: used.to_vec(),
            periods: used
                .iter()
                .map(|&column| PeriodUnit::of(schema.field(column)))
                .collect(),
            allowance,
            rows_made: 0,
        }
    }

    /// Returns the number of cells in an output row, which ends at the last column in use.
    fn width(&self) -> usize {
        self.used.last().map_or(0, |last| last + 1)
    }

    /// Converts one batch to rows, numbered on from the previous batch, and charges the cells and
    /// text to the budget.
    fn convert(&mut self, batch: &RecordBatch) -> Result<Vec<Row>> {
        self.allowance
            .spend((batch.num_rows() * self.used.len().max(1)) as u64, 0)?;
        let mut rows = Vec::with_capacity(batch.num_rows());
        for _ in 0..batch.num_rows() {
            self.rows_made = self.rows_made.saturating_add(1);
            rows.push(Row {
                number: self.rows_made,
                cells: vec![Cell::Empty; self.width()],
            });
        }
        for ((array, &column), period) in batch.columns().iter().zip(&self.used).zip(&self.periods)
        {
            let cells = guarded(|| match period {
                Some(unit) => times(array, |ordinal| unit.start(ordinal)),
                None => to_cells(array),
            });
            let cells = cells.map_err(|cause| {
                error::reading(self.source.as_ref(), format!("{cause}. Write it again"))
            })?;
            self.allowance
                .spend(0, cells.iter().map(Cell::text_bytes).sum::<usize>() as u64)?;
            for (row, cell) in rows.iter_mut().zip(cells) {
                row.cells[column] = cell;
            }
        }
        Ok(rows)
    }

    /// Returns the rows of all the `batches` as a lazy stream. A long batch is converted one slice
    /// at a time.
    pub fn rows(mut self, batches: impl Iterator<Item = Result<RecordBatch>> + 'static) -> Rows {
        let step = batch_rows(self.width());
        let slices = batches.flat_map(move |batch| {
            let rows = batch.as_ref().map_or(1, RecordBatch::num_rows);
            (0..rows).step_by(step).map(move |start| match &batch {
                Ok(batch) => Ok(batch.slice(start, step.min(rows - start))),
                Err(error) => Err(error.clone()),
            })
        });
        Box::new(slices.flat_map(
            move |slice| match slice.and_then(|slice| self.convert(&slice)) {
                Ok(rows) => rows.into_iter().map(Ok).collect(),
                Err(error) => vec![Err(error)],
            },
        ))
    }
}
