//! Parquet files as rows of cells.

use std::fs::File;
use std::path::Path;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int64Type};
use arrow_array::{ArrayRef, RecordBatch};
use arrow_cast::cast;
use arrow_schema::{ArrowError, DataType, TimeUnit};
use jiff::Timestamp;
use jiff::tz::{Offset, TimeZone};
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use super::cell::{Cell, Row, Rows};
use crate::error::{Error, Result};
use crate::io::decoder::guarded;
use crate::series::time::DAY;

/// Cells that are decoded at a time, and the fewest rows that they are in.
const BATCH_CELLS: usize = 100_000;
const LEAST_BATCH_ROWS: usize = 16;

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
    match (zone, Timestamp::from_microsecond(micros as i64)) {
        (Some(zone), Ok(instant)) => Cell::Zoned {
            micros,
            offset: f64::from(zone.to_offset(instant).seconds()) * 1e6,
        },
        _ => Cell::Time(micros),
    }
}

fn to_cells(array: &ArrayRef) -> std::result::Result<Vec<Cell>, ArrowError> {
    let zone = zone_of(array.data_type());
    let times = |to_micros: fn(i64) -> f64| -> std::result::Result<Vec<Cell>, ArrowError> {
        let ticks = cast(array, &DataType::Int64)?;
        Ok(ticks
            .as_primitive::<Int64Type>()
            .iter()
            .map(|tick| {
                tick.map_or(Cell::Empty, |tick| {
                    time_cell(to_micros(tick), zone.as_ref())
                })
            })
            .collect())
    };
    match array.data_type() {
        DataType::Date32 => times(|days| days as f64 * DAY),
        DataType::Timestamp(TimeUnit::Second, _) => times(|seconds| seconds as f64 * 1e6),
        DataType::Date64 | DataType::Timestamp(TimeUnit::Millisecond, _) => {
            times(|millis| millis as f64 * 1e3)
        }
        DataType::Timestamp(TimeUnit::Microsecond, _) => times(|micros| micros as f64),
        DataType::Timestamp(TimeUnit::Nanosecond, _) => {
            times(|nanos| nanos.div_euclid(1_000) as f64)
        }
        DataType::Dictionary(_, values) => to_cells(&cast(array, values)?),
        kind if kind.is_numeric() || matches!(kind, DataType::Boolean | DataType::Null) => {
            Ok(cast(array, &DataType::Float64)?
                .as_primitive::<Float64Type>()
                .iter()
                .map(|value| value.map_or(Cell::Empty, Cell::number))
                .collect())
        }
        kind => Ok(match cast(array, &DataType::Utf8) {
            Ok(texts) => texts
                .as_string::<i32>()
                .iter()
                .map(|text| text.map_or(Cell::Empty, Cell::text))
                .collect(),
            Err(_) => vec![Cell::text(&format!("a value of type {kind}")); array.len()],
        }),
    }
}

fn to_rows(batch: &RecordBatch) -> std::result::Result<Vec<Vec<Cell>>, ArrowError> {
    let mut rows: Vec<Vec<Cell>> = (0..batch.num_rows())
        .map(|_| Vec::with_capacity(batch.num_columns()))
        .collect();
    for column in batch.columns() {
        for (row, cell) in rows.iter_mut().zip(to_cells(column)?) {
            row.push(cell);
        }
    }
    Ok(rows)
}

/// The column names, and the rows counted from one.
pub fn open(file: File, path: &Path) -> Result<(Vec<String>, Rows)> {
    let path = path.to_path_buf();
    let unreadable = move |cause: String| {
        Error::reading(
            &path,
            format!("{cause}. Write or download the Parquet file again"),
        )
    };
    let builder =
        guarded(|| ParquetRecordBatchReaderBuilder::try_new(file)).map_err(&unreadable)?;
    let names: Vec<String> = builder
        .schema()
        .fields()
        .iter()
        .map(|field| field.name().clone())
        .collect();
    let mut reader = guarded(|| {
        builder
            .with_batch_size((BATCH_CELLS / names.len().max(1)).max(LEAST_BATCH_ROWS))
            .build()
    })
    .map_err(&unreadable)?;
    let batches = std::iter::from_fn(move || {
        guarded(|| reader.next().map(|batch| to_rows(&batch?)).transpose())
            .map_err(&unreadable)
            .transpose()
    });
    let rows = batches.flat_map(|batch| match batch {
        Ok(rows) => rows.into_iter().map(Ok).collect(),
        Err(error) => vec![Err(error)],
    });
    Ok((
        names,
        Box::new(rows.zip(1..).map(|(cells, number)| {
            Ok(Row {
                number,
                cells: cells?,
            })
        })),
    ))
}
