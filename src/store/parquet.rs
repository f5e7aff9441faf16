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
use parquet::basic::{Compression, ZstdLevel};
use parquet::errors::ParquetError;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::reader::ChunkReader;
use parquet::file::writer::SerializedFileWriter;
use tractable_core::error::{self, Error, Result};
use tractable_core::series::{TimeKind, Times};
use tractable_readers::panic_guard::run_guarded;

use super::atomic_write::OutputFile;
use super::data_frame::{ColumnValues, DataFrame, DataFrameColumn};

/// The maximum number of rows in a row group, as in Arrow's own writers. It is also the limit on
/// the rows of a page, so that only its size in bytes ends a page early. Long pages compress best.
const MAX_ROW_GROUP_ROWS: usize = 1 << 20;
/// The number of values that are encoded at a time. It is sixteen times the library's default,
/// which reduces the overhead for each batch.
const WRITE_BATCH_SIZE: usize = 16_384;
/// The number of rows that are read at a time.
const READ_BATCH_SIZE: usize = 1 << 16;

fn zone_name(kind: TimeKind) -> Option<Arc<str>> {
    (kind == TimeKind::Utc).then(|| "UTC".into())
}

/// Converts a column to an Arrow array. Floats and times that are not finite become nulls.
fn to_array(column: DataFrameColumn) -> ArrayRef {
    let if_finite = |value: &f64| value.is_finite().then_some(*value);
    match column.values {
        ColumnValues::Float(values)
        | ColumnValues::Time(Times {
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
        ColumnValues::Integer(values) => Arc::new(Int32Array::from(values)),
        ColumnValues::Bool(values) => Arc::new(BooleanArray::from(values)),
        ColumnValues::NullableBool(values) => Arc::new(BooleanArray::from(values)),
        ColumnValues::Text(values) => Arc::new(StringArray::from(values)),
        ColumnValues::NullableText(values) => Arc::new(StringArray::from(values)),
        ColumnValues::Time(Times {
            kind: TimeKind::Date,
            values,
        }) => Arc::new(
            values
                .iter()
                .map(|days| Some(if_finite(days)? as i32))
                .collect::<Date32Array>(),
        ),
        ColumnValues::Time(Times { kind, values }) => {
            let times: TimestampMicrosecondArray = values
                .iter()
                .map(|micros| Some(if_finite(micros)? as i64))
                .collect();
            Arc::new(times.with_timezone_opt(zone_name(kind)))
        }
    }
}

/// Converts an Arrow array to the values of a column. Null floats and times become NaN. The error
/// describes an unsupported type.
fn to_values(field: &Field, array: &ArrayRef) -> std::result::Result<ColumnValues, String> {
    let times = |kind, values| ColumnValues::Time(Times { kind, values });
    Ok(match array.data_type() {
        DataType::Float64 => ColumnValues::Float(
            array
                .as_primitive::<Float64Type>()
                .iter()
                .map(|value| value.unwrap_or(f64::NAN))
                .collect(),
        ),
        DataType::Int32 => {
            ColumnValues::Integer(array.as_primitive::<Int32Type>().values().to_vec())
        }
        DataType::Boolean if field.is_nullable() => {
            ColumnValues::NullableBool(array.as_boolean().iter().collect())
        }
        DataType::Boolean => ColumnValues::Bool(array.as_boolean().values().iter().collect()),
        DataType::Utf8 if field.is_nullable() => {
            let texts = array.as_string::<i32>().iter();
            ColumnValues::NullableText(texts.map(|text| text.map(String::from)).collect())
        }
        DataType::Utf8 => ColumnValues::Text(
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
pub struct RowGroupEncoder {
    factory: ArrowRowGroupWriterFactory,
    schema: SchemaRef,
}

/// The compressed columns of one row group, or the error from encoding them.
pub type EncodedRowGroup = std::result::Result<Vec<ArrowColumnChunk>, ParquetError>;

impl RowGroupEncoder {
    fn encode_arrays(
        &self,
        group_index: usize,
        arrays: impl Iterator<Item = ArrayRef>,
    ) -> EncodedRowGroup {
        let writers = self.factory.create_column_writers(group_index)?;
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
    pub fn encode(&self, group_index: usize, frame: DataFrame) -> EncodedRowGroup {
        self.encode_arrays(group_index, frame.columns.into_iter().map(to_array))
    }
}

/// A Parquet file that is being written, one row group at a time.
pub struct ParquetWriter {
    file: SerializedFileWriter<Box<dyn std::io::Write + Send>>,
    path: PathBuf,
}

impl ParquetWriter {
    /// Starts a Parquet file with the column names and types of `template`. Returns its writer and
    /// the encoder of its row groups.
    pub fn create(file: OutputFile, template: &DataFrame) -> Result<(Self, RowGroupEncoder)> {
        Self::with_compression(file, template, ZstdLevel::default())
    }

    /// Does the work of `create` for a large table of random draws. It only removes repeats, since
    /// coding the bytes of such floats by their frequency takes long and saves a twentieth.
    pub fn for_draws(file: OutputFile, template: &DataFrame) -> Result<(Self, RowGroupEncoder)> {
        Self::with_compression(file, template, ZstdLevel::try_new(-1).unwrap_or_default())
    }

    fn with_compression(
        OutputFile { writer, path }: OutputFile,
        template: &DataFrame,
        level: ZstdLevel,
    ) -> Result<(Self, RowGroupEncoder)> {
        let field = |DataFrameColumn { name, values }: &DataFrameColumn| {
            let (data_type, nullable) = match values {
                ColumnValues::Float(_)
                | ColumnValues::Time(Times {
                    kind: TimeKind::Number,
                    ..
                }) => (DataType::Float64, true),
                ColumnValues::Integer(_) => (DataType::Int32, false),
                ColumnValues::Bool(_) => (DataType::Boolean, false),
                ColumnValues::NullableBool(_) => (DataType::Boolean, true),
                ColumnValues::Text(_) => (DataType::Utf8, false),
                ColumnValues::NullableText(_) => (DataType::Utf8, true),
                ColumnValues::Time(Times {
                    kind: TimeKind::Date,
                    ..
                }) => (DataType::Date32, true),
                ColumnValues::Time(times) => (
                    DataType::Timestamp(TimeUnit::Microsecond, zone_name(times.kind)),
                    true,
                ),
            };
            Field::new(name, data_type, nullable)
        };
        let schema = Arc::new(Schema::new(
            template.columns.iter().map(field).collect::<Vec<_>>(),
        ));
        let mut properties = WriterProperties::builder()
            .set_compression(Compression::ZSTD(level))
            .set_dictionary_enabled(false)
            .set_statistics_enabled(EnabledStatistics::None)
            .set_write_batch_size(WRITE_BATCH_SIZE)
            .set_data_page_row_count_limit(MAX_ROW_GROUP_ROWS);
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
        let (file, factory) = writer.map_err(|cause| error::cannot_write(&path, cause))?;
        Ok((Self { file, path }, RowGroupEncoder { factory, schema }))
    }

    /// Appends the next row group to the file.
    pub fn append(&mut self, group: EncodedRowGroup) -> Result<()> {
        let write = |chunks: Vec<ArrowColumnChunk>| {
            let mut rows = self.file.next_row_group()?;
            for chunk in chunks {
                chunk.append_to_row_group(&mut rows)?;
            }
            rows.close().map(drop)
        };
        group
            .and_then(write)
            .map_err(|cause| error::cannot_write(&self.path, cause))
    }

    /// Writes the footer, without which the file cannot be read.
    pub fn finish(self) -> Result<()> {
        self.file
            .close()
            .map(drop)
            .map_err(|cause| error::cannot_write(&self.path, cause))
    }
}

/// Writes `frame` to a Parquet file at `path`.
pub fn write(path: &Path, frame: DataFrame) -> Result<()> {
    write_to(OutputFile::on_disk(path)?, frame)
}

/// Writes `frame` as Parquet to an output `file`, which may be on the disk or in memory.
pub fn write_to(file: OutputFile, frame: DataFrame) -> Result<()> {
    let (mut writer, encoder) = ParquetWriter::create(file, &frame)?;
    let rows = frame.len();
    let arrays: Vec<ArrayRef> = frame.columns.into_iter().map(to_array).collect();
    for (group_index, first_row) in (0..rows).step_by(MAX_ROW_GROUP_ROWS).enumerate() {
        writer.append(
            encoder.encode_arrays(
                group_index,
                arrays
                    .iter()
                    .map(|array| array.slice(first_row, MAX_ROW_GROUP_ROWS.min(rows - first_row))),
            ),
        )?;
    }
    writer.finish()
}

fn damaged_file_error(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::Input(format!(
        "{} is damaged: {cause}. Run again with --force",
        path.display()
    ))
}

/// Reads a Parquet file in batches of rows, and calls `visit` with each. The first batch has the
/// columns but no rows.
pub fn read_in_batches(path: &Path, visit: impl FnMut(DataFrame) -> Result<()>) -> Result<()> {
    decode_in_batches(
        File::open(path).map_err(|cause| damaged_file_error(path, cause))?,
        path,
        visit,
    )
}

/// Decodes Parquet from `file` in batches of rows, and calls `visit` with each. The first batch has
/// no rows. `path` is used only in error messages.
pub(super) fn decode_in_batches(
    file: impl ChunkReader + 'static,
    path: &Path,
    mut visit: impl FnMut(DataFrame) -> Result<()>,
) -> Result<()> {
    let damaged = |cause: String| damaged_file_error(path, cause);
    let builder =
        run_guarded(|| ParquetRecordBatchReaderBuilder::try_new(file)).map_err(damaged)?;
    let mut next = Some(RecordBatch::new_empty(builder.schema().clone()));
    let mut reader =
        run_guarded(|| builder.with_batch_size(READ_BATCH_SIZE).build()).map_err(damaged)?;
    while let Some(batch) = next {
        let mut frame = DataFrame::default();
        for (field, array) in batch.schema().fields().iter().zip(batch.columns()) {
            frame.push(field.name(), to_values(field, array).map_err(damaged)?);
        }
        visit(frame)?;
        next = run_guarded(|| reader.next().transpose()).map_err(damaged)?;
    }
    Ok(())
}

/// Decodes a whole Parquet file that is held in memory.
pub fn decode(bytes: bytes::Bytes) -> Result<DataFrame> {
    let mut frame = DataFrame::default();
    decode_in_batches(bytes, Path::new("a table in memory"), |batch| {
        frame.append(batch);
        Ok(())
    })?;
    Ok(frame)
}

/// Reads a whole Parquet file from the disk.
pub fn read(path: &Path) -> Result<DataFrame> {
    let mut frame = DataFrame {
        source: path.display().to_string(),
        ..DataFrame::default()
    };
    read_in_batches(path, |batch| {
        frame.append(batch);
        Ok(())
    })?;
    Ok(frame)
}
