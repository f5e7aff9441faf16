//! Reading and writing of a `DataFrame` as a Parquet file. The reader handles only files that this
//! program wrote.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Date32Type, Float64Type, Int32Type, TimestampMicrosecondType};
use arrow_array::{
    ArrayRef, BooleanArray, Date32Array, Float64Array, Int32Array, RecordBatch, StringArray,
    TimestampMicrosecondArray,
};
use arrow_buffer::NullBuffer;
use arrow_schema::{DataType, Field, Schema, SchemaRef, TimeUnit};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::arrow::arrow_writer::{ArrowColumnChunk, ArrowRowGroupWriterFactory, compute_leaves};
use parquet::basic::Compression;
use parquet::errors::ParquetError;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::reader::ChunkReader;
use parquet::file::writer::SerializedFileWriter;

use super::files::Draft;
use super::frame::{Column, Frame, Values};
use tractable_core::error::{self, Error, Result};
use tractable_core::series::{TimeKind, Times};
use tractable_readers::decoder::guarded;

/// The maximum number of rows in a row group, as in Arrow's own writers. Each column of a row group
/// is written as a single page, which compresses best.
const ROW_GROUP: usize = 1 << 20;
/// The number of values that are encoded at a time. It is sixteen times the library's default,
/// which reduces the overhead for each batch.
const WRITE_BATCH: usize = 16_384;
/// The number of rows that are read at a time.
const READ_BATCH: usize = 1 << 16;

fn zone_name(kind: TimeKind) -> Option<Arc<str>> {
    (kind == TimeKind::Utc).then(|| "UTC".into())
}

/// Converts a column to an Arrow array. Floats and times that are not finite become nulls.
fn to_array(column: Column) -> ArrayRef {
    let known = |value: &f64| value.is_finite().then_some(*value);
    match column.values {
        Values::Float(values)
        | Values::Time(Times {
            kind: TimeKind::Number,
            values,
        }) => {
            let all_finite = values
                .iter()
                .fold(true, |all, value| all & value.is_finite());
            let nulls = (!all_finite).then(|| {
                values
                    .iter()
                    .map(|value| value.is_finite())
                    .collect::<NullBuffer>()
            });
            Arc::new(Float64Array::new(values.into(), nulls))
        }
        Values::Integer(values) => Arc::new(Int32Array::from(values)),
        Values::Flag(values) => Arc::new(BooleanArray::from(values)),
        Values::MaybeFlag(values) => Arc::new(BooleanArray::from(values)),
        Values::Text(values) => Arc::new(StringArray::from(values)),
        Values::MaybeText(values) => Arc::new(StringArray::from(values)),
        Values::Time(Times {
            kind: TimeKind::Date,
            values,
        }) => Arc::new(
            values
                .iter()
                .map(|days| Some(known(days)? as i32))
                .collect::<Date32Array>(),
        ),
        Values::Time(Times { kind, values }) => {
            let times: TimestampMicrosecondArray = values
                .iter()
                .map(|micros| Some(known(micros)? as i64))
                .collect();
            Arc::new(times.with_timezone_opt(zone_name(kind)))
        }
    }
}

/// Converts an Arrow array to the values of a column. Null floats and times become NaN. The error
/// describes an unsupported type.
fn to_values(field: &Field, array: &ArrayRef) -> std::result::Result<Values, String> {
    let times = |kind, values| Values::Time(Times { kind, values });
    Ok(match array.data_type() {
        DataType::Float64 => Values::Float(
            array
                .as_primitive::<Float64Type>()
                .iter()
                .map(|value| value.unwrap_or(f64::NAN))
                .collect(),
        ),
        DataType::Int32 => Values::Integer(array.as_primitive::<Int32Type>().values().to_vec()),
        DataType::Boolean if field.is_nullable() => {
            Values::MaybeFlag(array.as_boolean().iter().collect())
        }
        DataType::Boolean => Values::Flag(array.as_boolean().values().iter().collect()),
        DataType::Utf8 if field.is_nullable() => {
            let texts = array.as_string::<i32>().iter();
            Values::MaybeText(texts.map(|text| text.map(String::from)).collect())
        }
        DataType::Utf8 => Values::Text(
            array
                .as_string::<i32>()
                .iter()
                .map(|text| text.unwrap_or_default().into())
                .collect(),
        ),
        DataType::Date32 => times(
            TimeKind::Date,
            array
                .as_primitive::<Date32Type>()
                .iter()
                .map(|days| days.map_or(f64::NAN, f64::from))
                .collect(),
        ),
        DataType::Timestamp(TimeUnit::Microsecond, zone) => times(
            if zone.is_some() {
                TimeKind::Utc
            } else {
                TimeKind::Timestamp
            },
            array
                .as_primitive::<TimestampMicrosecondType>()
                .iter()
                .map(|micros| micros.map_or(f64::NAN, |micros| micros as f64))
                .collect(),
        ),
        other => return Err(format!("it has a column of type {other}")),
    })
}

/// An encoder of rows into compressed row groups of one Parquet file. Several threads may use it at
/// once.
pub struct Encoder {
    factory: ArrowRowGroupWriterFactory,
    schema: SchemaRef,
}

/// The compressed columns of one row group, or the error from encoding them.
pub type RowGroup = std::result::Result<Vec<ArrowColumnChunk>, ParquetError>;

impl Encoder {
    fn encode_arrays(&self, number: usize, arrays: impl Iterator<Item = ArrayRef>) -> RowGroup {
        let writers = self.factory.create_column_writers(number)?;
        let mut chunks = Vec::new();
        for ((mut writer, field), array) in
            writers.into_iter().zip(self.schema.fields()).zip(arrays)
        {
            for leaf in compute_leaves(field, &array)? {
                writer.write(&leaf)?;
            }
            chunks.push(writer.close()?);
        }
        Ok(chunks)
    }

    /// Encodes `frame` as one row group. `group_index` is its position among the file's row groups,
    /// counted from zero.
    pub fn encode(&self, number: usize, frame: Frame) -> RowGroup {
        self.encode_arrays(number, frame.columns.into_iter().map(to_array))
    }
}

/// A Parquet file that is being written, one row group at a time.
pub struct Writer {
    file: SerializedFileWriter<Box<dyn std::io::Write + Send>>,
    path: PathBuf,
}

impl Writer {
    /// Starts a Parquet file with the column names and types of `template`. Returns its writer and
    /// the encoder of its row groups.
    pub fn create(Draft { writer, path }: Draft, like: &Frame) -> Result<(Self, Encoder)> {
        let field = |Column { name, values }: &Column| {
            let (kind, nullable) = match values {
                Values::Float(_)
                | Values::Time(Times {
                    kind: TimeKind::Number,
                    ..
                }) => (DataType::Float64, true),
                Values::Integer(_) => (DataType::Int32, false),
                Values::Flag(_) => (DataType::Boolean, false),
                Values::MaybeFlag(_) => (DataType::Boolean, true),
                Values::Text(_) => (DataType::Utf8, false),
                Values::MaybeText(_) => (DataType::Utf8, true),
                Values::Time(Times {
                    kind: TimeKind::Date,
                    ..
                }) => (DataType::Date32, true),
                Values::Time(times) => (
                    DataType::Timestamp(TimeUnit::Microsecond, zone_name(times.kind)),
                    true,
                ),
            };
            Field::new(name, kind, nullable)
        };
        let schema = Arc::new(Schema::new(
            like.columns.iter().map(field).collect::<Vec<_>>(),
        ));
        let mut properties = WriterProperties::builder()
            .set_compression(Compression::ZSTD(Default::default()))
            .set_dictionary_enabled(false)
            .set_statistics_enabled(EnabledStatistics::None)
            .set_write_batch_size(WRITE_BATCH)
            .set_data_page_row_count_limit(ROW_GROUP);
        // Text repeats, so it is dictionary-encoded. Readers skip row groups by their text and
        // integer keys, so those columns get statistics. Neither would help for floats.
        for field in schema
            .fields()
            .iter()
            .filter(|field| matches!(field.data_type(), DataType::Utf8 | DataType::Int32))
        {
            let column = || parquet::schema::types::ColumnPath::new(vec![field.name().clone()]);
            properties = properties
                .set_column_dictionary_enabled(column(), *field.data_type() == DataType::Utf8);
            properties =
                properties.set_column_statistics_enabled(column(), EnabledStatistics::Chunk);
        }
        let writer = ArrowWriter::try_new(writer, schema.clone(), Some(properties.build()))
            .and_then(ArrowWriter::into_serialized_writer);
        let (file, factory) = writer.map_err(|cause| error::writing(&path, cause))?;
        Ok((Self { file, path }, Encoder { factory, schema }))
    }

    /// Appends the next row group to the file.
    pub fn append(&mut self, group: RowGroup) -> Result<()> {
        let write = |chunks: Vec<ArrowColumnChunk>| {
            let mut rows = self.file.next_row_group()?;
            for chunk in chunks {
                chunk.append_to_row_group(&mut rows)?;
            }
            rows.close().map(drop)
        };
        group
            .and_then(write)
            .map_err(|cause| error::writing(&self.path, cause))
    }

    /// Writes the footer, without which the file cannot be read.
    pub fn finish(self) -> Result<()> {
        self.file
            .close()
            .map(drop)
            .map_err(|cause| error::writing(&self.path, cause))
    }
}

/// Writes `frame` to a Parquet file at `path`.
pub fn write(path: &Path, frame: Frame) -> Result<()> {
    encode(Draft::on_disk(path)?, frame)
}

/// Writes `frame` as Parquet to an output `file`, which may be on the disk or in memory.
pub fn encode(draft: Draft, frame: Frame) -> Result<()> {
    let (mut writer, encoder) = Writer::create(draft, &frame)?;
    let rows = frame.len();
    let arrays: Vec<ArrayRef> = frame.columns.into_iter().map(to_array).collect();
    for (number, first) in (0..rows).step_by(ROW_GROUP).enumerate() {
        writer.append(
            encoder.encode_arrays(
                number,
                arrays
                    .iter()
                    .map(|array| array.slice(first, ROW_GROUP.min(rows - first))),
            ),
        )?;
    }
    writer.finish()
}

fn damaged(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::Input(format!(
        "{} is damaged: {cause}. Run again with --force",
        path.display()
    ))
}

/// Reads a Parquet file in batches of rows, and calls `visit` with each. The first batch has the
/// columns but no rows.
pub fn read_in_pieces(path: &Path, visit: impl FnMut(Frame) -> Result<()>) -> Result<()> {
    decode_in_pieces(
        File::open(path).map_err(|cause| damaged(path, cause))?,
        path,
        visit,
    )
}

/// Decodes Parquet from `file` in batches of rows, and calls `visit` with each. The first batch has
/// no rows. `path` is used only in error messages.
fn decode_in_pieces(
    file: impl ChunkReader + 'static,
    path: &Path,
    mut visit: impl FnMut(Frame) -> Result<()>,
) -> Result<()> {
    let damaged = |cause: String| damaged(path, cause);
    let builder = guarded(|| ParquetRecordBatchReaderBuilder::try_new(file)).map_err(damaged)?;
    let mut next = Some(RecordBatch::new_empty(builder.schema().clone()));
    let mut reader = guarded(|| builder.with_batch_size(READ_BATCH).build()).map_err(damaged)?;
    while let Some(batch) = next {
        let mut piece = Frame::default();
        for (field, array) in batch.schema().fields().iter().zip(batch.columns()) {
            piece.push(field.name(), to_values(field, array).map_err(damaged)?);
        }
        visit(piece)?;
        next = guarded(|| reader.next().transpose()).map_err(damaged)?;
    }
    Ok(())
}

/// Decodes a whole Parquet file that is held in memory.
pub fn decode(bytes: bytes::Bytes) -> Result<Frame> {
    let mut whole = Frame::default();
    decode_in_pieces(bytes, Path::new("a table in memory"), |piece| {
        whole.append(piece);
        Ok(())
    })?;
    Ok(whole)
}

/// Reads a whole Parquet file from the disk.
pub fn read(path: &Path) -> Result<Frame> {
    let mut whole = Frame {
        source: path.display().to_string(),
        ..Frame::default()
    };
    read_in_pieces(path, |piece| {
        whole.append(piece);
        Ok(())
    })?;
    Ok(whole)
}
