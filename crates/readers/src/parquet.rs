//! Reads Parquet files, decoding only the columns in use. The sizes that a file declares are
//! checked before any column is decoded.
//!
//! A chunk is the part of one column that lies in one row group, and it is made of pages. A nested
//! column is stored as several leaf columns, and its root is the top-level column. The budget
//! limits the cells and the bytes of text that a file may expand to, in proportion to its size.

use std::fs::File;
use std::sync::Arc;

use arrow_schema::{DataType, Field, Schema, TimeUnit};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use parquet::basic::{Encoding, Type};
use tractable_core::error::{Result, refuse};

use super::arrow_batch::{self, BatchConverter};
use super::cell::RowStream;
use super::columnar::{ArrowMetadata, ColumnarSource};
use super::expansion_limits::ExpansionBudget;
use super::heading::Heading;
use super::parquet_pages;
use crate::panic_guard::decode_guarded;

/// The advice that ends the message about a file that cannot be decoded.
const REMEDY: &str = "Write or download the Parquet file again";

/// The properties of a column's storage that determine the memory and the type with which it is
/// decoded.
#[derive(Clone, Copy, Default)]
struct ColumnStorage {
    /// The uncompressed size of the column's largest chunk, which also bounds the size of one
    /// value.
    max_chunk_bytes: u64,
    /// Whether the column has the `DELTA_BYTE_ARRAY` encoding, for which a batch holds a full copy
    /// of each value although the file may store it once.
    copies_values: bool,
    /// Whether the column has the legacy INT96 timestamp type.
    is_int96: bool,
}

/// A Parquet file whose footer has been read.
pub struct ParquetFile {
    source: String,
    file: File,
    metadata: ArrowReaderMetadata,
    column_storage: Vec<ColumnStorage>,
    budget: ExpansionBudget,
}

/// Returns the storage properties of each top-level column, taken over all its chunks.
fn summarise_storage(metadata: &ArrowReaderMetadata) -> Vec<ColumnStorage> {
    let parquet_schema = metadata.parquet_schema();
    let mut column_storage = vec![ColumnStorage::default(); metadata.schema().fields().len()];
    for group in metadata.metadata().row_groups() {
        for (leaf, chunk) in group.columns().iter().enumerate() {
            let Some(storage) = column_storage.get_mut(parquet_schema.get_column_root_idx(leaf))
            else {
                continue;
            };
            storage.max_chunk_bytes = storage
                .max_chunk_bytes
                .max(chunk.uncompressed_size().unsigned_abs());
            storage.is_int96 |= chunk.column_type() == Type::INT96;
            storage.copies_values |= chunk
                .encodings()
                .any(|encoding| encoding == Encoding::DELTA_BYTE_ARRAY);
        }
    }
    column_storage
}

/// Returns the Arrow type to decode a column as. INT96 timestamps are decoded in microseconds,
/// since nanoseconds overflow before 1677. Strings and byte strings are decoded as views, so that a
/// repeated value is not copied for each row.
fn decoded_type(field: &Field, storage: ColumnStorage) -> DataType {
    match field.data_type() {
        DataType::Timestamp(_, zone) if storage.is_int96 => {
            DataType::Timestamp(TimeUnit::Microsecond, zone.clone())
        }
        DataType::Binary | DataType::LargeBinary => DataType::BinaryView,
        DataType::Dictionary(_, values)
            if matches!(**values, DataType::Binary | DataType::LargeBinary) =>
        {
            DataType::BinaryView
        }
        data_type if arrow_batch::is_text(data_type) => DataType::Utf8View,
        data_type => data_type.clone(),
    }
}

impl ParquetFile {
    /// Opens a Parquet file by reading its footer.
    pub fn open(source: &str, file: File, budget: ExpansionBudget) -> Result<Self> {
        let mut column_storage = Vec::new();
        let metadata = decode_guarded(source, REMEDY, || {
            let default_metadata = ArrowReaderMetadata::load(&file, ArrowReaderOptions::new())?;
            column_storage = summarise_storage(&default_metadata);
            let retyped = |(field, &storage): (&Arc<Field>, &ColumnStorage)| {
                Field::clone(field).with_data_type(decoded_type(field, storage))
            };
            let fields: Vec<Field> = default_metadata
                .schema()
                .fields()
                .iter()
                .zip(&column_storage)
                .map(retyped)
                .collect();
            let schema =
                Schema::new_with_metadata(fields, default_metadata.schema().metadata().clone());
            ArrowReaderMetadata::try_new(
                default_metadata.metadata().clone(),
                ArrowReaderOptions::new().with_schema(Arc::new(schema)),
            )
        })?;
        Ok(Self {
            source: source.into(),
            file,
            metadata,
            column_storage,
            budget,
        })
    }

    /// Returns whether a column holds scalars, and not nested values or fixed-size byte strings of
    /// more than 64 bytes, which can be of any size.
    fn is_scalar(&self, column: usize) -> bool {
        match self.metadata.schema().field(column).data_type() {
            DataType::FixedSizeBinary(bytes) => *bytes <= 64,
            data_type => !data_type.is_nested(),
        }
    }

    /// Returns the largest allocation in bytes that any page of the `used_columns` declares.
    /// `used_columns` must be in ascending order.
    fn max_page_bytes(&self, used_columns: &[usize]) -> std::io::Result<u64> {
        let parquet_schema = self.metadata.parquet_schema();
        let mut largest = 0;
        for group in self
            .metadata
            .metadata()
            .row_groups()
            .iter()
            .filter(|group| group.num_rows() > 0)
        {
            for (leaf, chunk) in group.columns().iter().enumerate() {
                if used_columns
                    .binary_search(&parquet_schema.get_column_root_idx(leaf))
                    .is_ok()
                {
                    let (start, length) = chunk.byte_range();
                    largest =
                        largest.max(parquet_pages::max_page_bytes(&self.file, start, length)?);
                }
            }
        }
        Ok(largest)
    }

    /// Returns the number of rows to decode at a time. It is reduced where values are copied, so
    /// that a batch of the longest possible rows stays within the limit on text.
    fn rows_per_batch(&self, used_columns: &[usize]) -> usize {
        let copied = used_columns
            .iter()
            .map(|&column| self.column_storage[column])
            .filter(|storage| storage.copies_values);
        let max_row_bytes = copied.fold(1, |total: u64, storage| {
            total.saturating_add(storage.max_chunk_bytes)
        });
        arrow_batch::rows_per_batch(used_columns.len())
            .min((self.budget.max_text_bytes() / max_row_bytes).max(1) as usize)
    }
}

impl ColumnarSource for ParquetFile {
    fn headings(&self) -> Vec<Heading> {
        arrow_batch::headings(self.metadata.schema())
    }

    fn arrow_metadata(&self) -> Option<ArrowMetadata<'_>> {
        let rows = self.metadata.metadata().file_metadata().num_rows();
        Some(ArrowMetadata {
            schema: self.metadata.schema(),
            row_count: rows.try_into().ok()?,
        })
    }

    fn is_cheap_to_sample(&self, column: usize) -> bool {
        // The sample decodes the columns together, so each gets an equal share of the text limit.
        let bytes_per_column = self.budget.max_text_bytes() / self.column_storage.len() as u64;
        self.is_scalar(column) && self.column_storage[column].max_chunk_bytes <= bytes_per_column
    }

    fn rows(&self, used_columns: &[usize]) -> Result<RowStream> {
        let source = self.source.clone();
        let schema = self.metadata.schema();
        if let Some(&column) = used_columns.iter().find(|&&column| !self.is_scalar(column)) {
            let field = schema.field(column);
            refuse!(
                "{source}: `{}` holds values of type {}, not one number or label in each row. Choose another column",
                field.name(),
                field.data_type()
            );
        }
        let chunk_sizes = used_columns
            .iter()
            .map(|&column| self.column_storage[column].max_chunk_bytes);
        self.budget
            .check_block(chunk_sizes.fold(0, u64::saturating_add))?;
        let max_page_bytes = decode_guarded(&source, REMEDY, || self.max_page_bytes(used_columns))?;
        self.budget.check_block(max_page_bytes)?;
        let file = decode_guarded(&source, REMEDY, || self.file.try_clone())?;
        let mut reader = decode_guarded(&source, REMEDY, || {
            ParquetRecordBatchReaderBuilder::new_with_metadata(file, self.metadata.clone())
                .with_projection(ProjectionMask::roots(
                    self.metadata.parquet_schema(),
                    used_columns.iter().copied(),
                ))
                .with_batch_size(self.rows_per_batch(used_columns))
                .build()
        })?;
        let converter = BatchConverter::new(&source, schema, used_columns, self.budget.clone());
        Ok(converter.into_rows(std::iter::from_fn(move || {
            decode_guarded(&source, REMEDY, || reader.next().transpose()).transpose()
        })))
    }
}
