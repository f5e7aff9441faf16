//! Arrow batches as rows of cells.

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

/// Cells that are made at a time, and the fewest rows that they are in.
const BATCH_CELLS: usize = 100_000;
const LEAST_BATCH_ROWS: usize = 16;
/// From here on a whole number is kept as its digits: it is an identifier that a float would round.
const LONG_NUMBER: f64 = 1e15;

type Decoded = std::result::Result<Vec<Cell>, ArrowError>;

/// The rows to decode at a time, when each is this many cells wide.
pub fn batch_rows(width: usize) -> usize {
    (BATCH_CELLS / width.max(1)).max(LEAST_BATCH_ROWS)
}

/// The headings of a schema's columns.
pub fn headings(schema: &Schema) -> Vec<Heading> {
    let index = pandas::index_columns(schema);
    let heading = |field: &Field| Heading {
        is_index: index.contains(field.name()),
        ..Heading::called(field.name())
    };
    schema.fields().iter().map(|field| heading(field)).collect()
}

/// The zone of a column of timestamps, by name or as `+02:00`. One that is unknown is taken as UTC,
/// in which the values are stored whatever the zone.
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

fn time_cell(micros: f64, zone: Option<&TimeZone>) -> Cell {
    let offset_at = |micros: f64| {
        let instant = Timestamp::from_microsecond(micros as i64).ok()?;
        Some(f64::from(zone?.to_offset(instant).seconds()) * 1e6)
    };
    let Some(offset) = offset_at(micros) else {
        return Cell::Time(micros);
    };
    // Where the clocks skip midnight, the day's first instant is still midnight on the old clock.
    match offset_at(micros - 1e6) {
        Some(before) if before < offset && (micros + before) % DAY == 0.0 => Cell::Zoned {
            micros,
            offset: before,
        },
        _ => Cell::Zoned { micros, offset },
    }
}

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
    // Views share the bytes of a text that is repeated.
    let views = cast(array, &DataType::Utf8View)?;
    Ok(views
        .as_string_view()
        .iter()
        .map(|text| text.map_or(Cell::Empty, Cell::label))
        .collect())
}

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

/// Whether values of this type are text.
pub fn is_text(kind: &DataType) -> bool {
    match kind {
        DataType::Dictionary(_, values) => is_text(values),
        kind => matches!(
            kind,
            DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View
        ),
    }
}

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

/// Turns the batches of one pass over a source into rows.
pub struct Converter {
    source: String,
    /// Where each column of a batch stands in a row.
    used: Vec<usize>,
    /// For each of them, its unit if it holds the periods of pandas.
    periods: Vec<Option<PeriodUnit>>,
    allowance: Allowance,
    rows_made: u32,
}

impl Converter {
    /// For batches that hold the `used` columns of `schema`.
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

    fn width(&self) -> usize {
        self.used.last().map_or(0, |last| last + 1)
    }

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

    /// The rows of all the batches. A long batch is converted a slice at a time.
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
