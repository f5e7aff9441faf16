//! Converts Arrow record batches to rows of cells. The Parquet, Feather and in-memory sources all
//! use it.
//!
//! The budget limits the cells and the bytes of text that a file may expand to, in proportion to
//! its size.

use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int64Type};
use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_cast::cast;
use arrow_schema::{ArrowError, DataType, Field, Schema, TimeUnit};
use jiff::Timestamp;
use jiff::tz::{Offset, TimeZone};
use tractable_core::error::Result;
use tractable_core::series::time::MICROS_PER_DAY;
use tractable_core::text::MIN_IDENTIFIER_MAGNITUDE;

use super::cell::{Cell, Row, RowStream};
use super::expansion_limits::ExpansionBudget;
use super::heading::Heading;
use super::pandas::{self, PeriodUnit};
use crate::panic_guard::decode_guarded;

/// The target number of cells to convert at a time.
const BATCH_CELLS: usize = 100_000;
/// The minimum number of rows to convert at a time, however wide they are.
const MIN_BATCH_ROWS: usize = 16;

type CellsResult = std::result::Result<Vec<Cell>, ArrowError>;

/// Returns the number of rows to decode at a time, when each row has `width` cells.
pub fn rows_per_batch(width: usize) -> usize {
    (BATCH_CELLS / width.max(1)).max(MIN_BATCH_ROWS)
}

/// Returns a heading for each field of `schema`. The columns that were a pandas index are marked as
/// such.
pub fn headings(schema: &Schema) -> Vec<Heading> {
    let index_columns = pandas::index_columns(schema);
    let heading = |field: &Field| Heading {
        is_index: index_columns.contains(field.name()),
        ..Heading::new(field.name())
    };
    schema.fields().iter().map(|field| heading(field)).collect()
}

/// Returns the time zone of a timestamp type, which gives it by name or as an offset such as
/// `+02:00`. Returns `None` for a type without a zone. An unknown zone is taken as UTC, in which
/// Arrow stores the values whatever the zone.
fn time_zone(data_type: &DataType) -> Option<TimeZone> {
    let DataType::Timestamp(_, Some(name)) = data_type else {
        return None;
    };
    let fixed_offset = || {
        jiff::fmt::strtime::parse("%:z", &**name)
            .ok()?
            .offset()
            .map(Offset::to_time_zone)
    };
    Some(
        TimeZone::get(name)
            .ok()
            .or_else(fixed_offset)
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
        Some(previous_offset)
            if previous_offset < offset && (micros + previous_offset) % MICROS_PER_DAY == 0.0 =>
        {
            Cell::Zoned {
                micros,
                offset: previous_offset,
            }
        }
        _ => Cell::Zoned { micros, offset },
    }
}

/// Converts an array of dates, timestamps or periods to cells. `to_micros` converts a stored
/// integer to microseconds since 1970.
fn time_cells(array: &ArrayRef, to_micros: impl Fn(i64) -> f64) -> CellsResult {
    let zone = time_zone(array.data_type());
    let ticks = cast(array, &DataType::Int64)?;
    let cell = |tick: Option<i64>| {
        tick.map_or(Cell::Empty, |tick| {
            time_cell(to_micros(tick), zone.as_ref())
        })
    };
    Ok(ticks.as_primitive::<Int64Type>().iter().map(cell).collect())
}

fn text_cells(array: &ArrayRef) -> CellsResult {
    // String views share the bytes of a repeated string, so the cast does not copy it for each row.
    let views = cast(array, &DataType::Utf8View)?;
    Ok(views
        .as_string_view()
        .iter()
        .map(|text| text.map_or(Cell::Empty, Cell::from_truncated_text))
        .collect())
}

/// Converts a numeric or boolean array to cells. An integer or a decimal with more than 15 digits
/// before the point is taken for an identifier, and becomes text so that no digit is lost.
fn number_cells(array: &ArrayRef) -> CellsResult {
    let floats = cast(array, &DataType::Float64)?;
    let floats = floats.as_primitive::<Float64Type>();
    let mut cells: Vec<Cell> = floats
        .iter()
        .map(|value| value.map_or(Cell::Empty, Cell::from_number))
        .collect();
    let is_identifier = |cell: &Cell| matches!(cell, Cell::Number(value) if value.abs() >= MIN_IDENTIFIER_MAGNITUDE);
    if !array.data_type().is_floating() && cells.iter().any(is_identifier) {
        for (cell, digits) in cells.iter_mut().zip(text_cells(array)?) {
            if is_identifier(cell) {
                *cell = digits;
            }
        }
    }
    Ok(cells)
}

/// Returns whether `data_type` is a string type, or a dictionary of strings.
pub fn is_text(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => is_text(values),
        data_type => matches!(
            data_type,
            DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View
        ),
    }
}

/// Converts an array of any type to cells. A value of a nested or unsupported type becomes a text
/// that names the type.
fn to_cells(array: &ArrayRef) -> CellsResult {
    let placeholder_cells = |data_type: &DataType| {
        vec![Cell::from_truncated_text(&format!("a value of type {data_type}")); array.len()]
    };
    match array.data_type() {
        DataType::Date32 => time_cells(array, |days| days as f64 * MICROS_PER_DAY),
        DataType::Timestamp(TimeUnit::Second, _) => {
            time_cells(array, |seconds| seconds as f64 * 1e6)
        }
        DataType::Date64 | DataType::Timestamp(TimeUnit::Millisecond, _) => {
            time_cells(array, |millis| millis as f64 * 1e3)
        }
        DataType::Timestamp(TimeUnit::Microsecond, _) => time_cells(array, |micros| micros as f64),
        DataType::Timestamp(TimeUnit::Nanosecond, _) => {
            time_cells(array, |nanos| nanos.div_euclid(1_000) as f64)
        }
        DataType::Dictionary(_, values) if values.is_primitive() => to_cells(&cast(array, values)?),
        data_type
            if data_type.is_numeric()
                || matches!(data_type, DataType::Boolean | DataType::Null) =>
        {
            number_cells(array)
        }
        data_type if data_type.is_nested() => Ok(placeholder_cells(data_type)),
        data_type => Ok(text_cells(array).unwrap_or_else(|_| placeholder_cells(data_type))),
    }
}

/// The state of one pass over an Arrow source, which converts its record batches to rows.
pub struct BatchConverter {
    source: String,
    /// For each column of a batch, its index in the full table. The indices are ascending.
    used_columns: Vec<usize>,
    /// For each column of a batch, the period unit if the column holds pandas periods. pandas
    /// stores a period as its ordinal, a count of periods from 1970.
    period_units: Vec<Option<PeriodUnit>>,
    budget: ExpansionBudget,
    rows_converted: u32,
}

impl BatchConverter {
    /// Creates a converter for batches that hold only the `used_columns` of `schema`.
    pub fn new(
        source: &str,
        schema: &Schema,
        used_columns: &[usize],
        budget: ExpansionBudget,
    ) -> Self {
        Self {
            source: source.into(),
            used_columns: used_columns.to_vec(),
            period_units: used_columns
                .iter()
                .map(|&column| PeriodUnit::from_field(schema.field(column)))
                .collect(),
            budget,
            rows_converted: 0,
        }
    }

    /// Returns the number of cells in an output row, which ends at the last column in use.
    fn width(&self) -> usize {
        self.used_columns.last().map_or(0, |last| last + 1)
    }

    /// Converts one batch to rows, numbered on from the previous batch, and charges the cells and
    /// text to the budget.
    fn convert(&mut self, batch: &RecordBatch) -> Result<Vec<Row>> {
        self.budget.spend(
            (batch.num_rows() * self.used_columns.len().max(1)) as u64,
            0,
        )?;
        let mut rows = Vec::with_capacity(batch.num_rows());
        for _ in 0..batch.num_rows() {
            self.rows_converted = self.rows_converted.saturating_add(1);
            rows.push(Row {
                number: self.rows_converted,
                cells: vec![Cell::Empty; self.width()],
            });
        }
        for ((array, &column), period) in batch
            .columns()
            .iter()
            .zip(&self.used_columns)
            .zip(&self.period_units)
        {
            let cells = decode_guarded(&self.source, "Write it again", || match period {
                Some(unit) => time_cells(array, |ordinal| unit.start_micros(ordinal)),
                None => to_cells(array),
            })?;
            self.budget
                .spend(0, cells.iter().map(Cell::text_bytes).sum::<usize>() as u64)?;
            for (row, cell) in rows.iter_mut().zip(cells) {
                row.cells[column] = cell;
            }
        }
        Ok(rows)
    }

    /// Returns the rows of all the `batches` as a lazy stream. A long batch is converted one slice
    /// at a time.
    pub fn into_rows(
        mut self,
        batches: impl Iterator<Item = Result<RecordBatch>> + 'static,
    ) -> RowStream {
        let slice_rows = rows_per_batch(self.width());
        let slices = batches.flat_map(move |batch| {
            // An error counts as one row, so that it is passed on exactly once.
            let row_count = batch.as_ref().map_or(1, RecordBatch::num_rows);
            (0..row_count)
                .step_by(slice_rows)
                .map(move |start| match &batch {
                    Ok(batch) => Ok(batch.slice(start, slice_rows.min(row_count - start))),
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
