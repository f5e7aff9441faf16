//! Reads Parquet files, decoding only the columns in use. The sizes that a file declares are
//! checked before any column is decoded.
//!
//! A chunk is the part of one column that lies in one row group, and it is made of pages.

use std::fs::File;
use std::sync::Arc;

use arrow_schema::{DataType, Field, Schema, TimeUnit};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use parquet::basic::{Encoding, Type};

use super::allowance::Allowance;
use super::batch::{self, Converter};
use super::cell::Rows;
use super::columnar::{ArrowShape, Columnar};
use super::heading::Heading;
use super::pages;
use crate::decoder::guarded;
use tractable_core::error::{self, Error, Result, refuse};

/// The properties of a column's storage that determine the memory and the type with which it is
/// decoded.
#[derive(Clone, Copy, Default)]
struct Bulk {
    /// The uncompressed size of the column's largest chunk, which also bounds the size of one
    /// value.
    chunk_bytes: u64,
    /// Whether the column has the `DELTA_BYTE_ARRAY` encoding, for which a batch holds a full copy
    /// of each value although the file may store it once.
    is_copied: bool,
    /// Whether the column has the legacy INT96 timestamp type.
    is_int96: bool,
}

/// A Parquet file whose footer has been read.
pub struct ParquetFile {
    source: String,
    file: File,
    metadata: ArrowReaderMetadata,
    bulks: Vec<Bulk>,
    allowance: Allowance,
}

fn unreadable(source: &str, cause: impl std::fmt::Display) -> Error {
    error::reading(
        source.as_ref(),
        format!("{cause}. Write or download the Parquet file again"),
    )
}

/// Returns the storage properties of each top-level column, taken over all its chunks.
fn bulks(metadata: &ArrowReaderMetadata) -> Vec<Bulk> {
    let stored = metadata.parquet_schema();
    let mut bulks = vec![Bulk::default(); metadata.schema().fields().len()];
    for group in metadata.metadata().row_groups() {
        for (leaf, chunk) in group.columns().iter().enumerate() {
            let Some(bulk) = bulks.get_mut(stored.get_column_root_idx(leaf)) else {
                continue;
            };
            bulk.chunk_bytes = bulk
                .chunk_bytes
                .max(chunk.uncompressed_size().unsigned_abs());
            bulk.is_int96 |= chunk.column_type() == Type::INT96;
            bulk.is_copied |= chunk
                .encodings()
                .any(|encoding| encoding == Encoding::DELTA_BYTE_ARRAY);
        }
    }
    bulks
}

/// Returns the Arrow type to decode a column as. INT96 timestamps are decoded in microseconds,
/// since nanoseconds overflow before 1677. Strings and byte strings are decoded as views, so that a
/// repeated value is not copied for each row.
fn decoded_type(field: &Field, bulk: Bulk) -> DataType {
    match field.data_type() {
        DataType::Timestamp(_, zone) if bulk.is_int96 => {
            DataType::Timestamp(TimeUnit::Microsecond, zone.clone())
        }
        DataType::Binary | DataType::LargeBinary => DataType::BinaryView,
        DataType::Dictionary(_, values)
            if matches!(**values, DataType::Binary | DataType::LargeBinary) =>
        {
            DataType::BinaryView
        }
        kind if batch::is_text(kind) => DataType::Utf8View,
        kind => kind.clone(),
    }
}

impl ParquetFile {
    /// Opens a Parquet file by reading its footer.
    pub fn open(source: &str, file: File, allowance: Allowance) -> Result<Self> {
        let mut found = Vec::new();
        let metadata = guarded(|| {
            let plain = ArrowReaderMetadata::load(&file, ArrowReaderOptions::new())?;
            found = bulks(&plain);
            let retyped = |(field, &bulk): (&Arc<Field>, &Bulk)| {
                Field::clone(field).with_data_type(decoded_type(field, bulk))
            };
            let fields: Vec<Field> = plain
                .schema()
                .fields()
                .iter()
                .zip(&found)
                .map(retyped)
                .collect();
            let schema = Schema::new_with_metadata(fields, plain.schema().metadata().clone());
            ArrowReaderMetadata::try_new(
                plain.metadata().clone(),
                ArrowReaderOptions::new().with_schema(Arc::new(schema)),
            )
        })
        .map_err(|cause| unreadable(source, cause))?;
        Ok(Self {
            source: source.into(),
            file,
            metadata,
            bulks: found,
            allowance,
        })
    }

    /// Returns whether a column holds scalars, and not nested values or fixed-size byte strings of
    /// more than 64 bytes, which can be of any size.
    fn is_flat(&self, column: usize) -> bool {
        match self.metadata.schema().field(column).data_type() {
            DataType::FixedSizeBinary(bytes) => *bytes <= 64,
            kind => !kind.is_nested(),
        }
    }

    /// Returns the largest allocation in bytes that any page of the `used_columns` declares.
    fn largest_page(&self, used: &[usize]) -> std::io::Result<u64> {
        let stored = self.metadata.parquet_schema();
        let mut largest = 0;
        for group in self
            .metadata
            .metadata()
            .row_groups()
            .iter()
            .filter(|group| group.num_rows() > 0)
        {
            for (leaf, chunk) in group.columns().iter().enumerate() {
                if used
                    .binary_search(&stored.get_column_root_idx(leaf))
                    .is_ok()
                {
                    let (start, length) = chunk.byte_range();
                    largest = largest.max(pages::largest(&self.file, start, length)?);
                }
            }
        }
        Ok(largest)
    }

    /// Returns the number of rows to decode at a time. It is reduced where values are copied, so
    /// that a batch of the longest possible rows stays within the limit on text.
    fn batch_rows(&self, used: &[usize]) -> usize {
        let copied = used
            .iter()
            .map(|&column| self.bulks[column])
            .filter(|bulk| bulk.is_copied);
        let longest_row = copied.fold(1, |total: u64, bulk| total.saturating_add(bulk.chunk_bytes));
        batch::batch_rows(used.len())
            .min((self.allowance.text_bytes() / longest_row).max(1) as usize)
    }
}

impl Columnar for ParquetFile {
    fn headings(&self) -> Vec<Heading> {
        batch::headings(self.metadata.schema())
    }

    fn arrow_shape(&self) -> Option<ArrowShape<'_>> {
        let rows = self.metadata.metadata().file_metadata().num_rows();
        Some(ArrowShape {
            schema: self.metadata.schema(),
            rows: rows.try_into().ok()?,
        })
    }

    fn is_modest(&self, column: usize) -> bool {
        let share = self.allowance.text_bytes() / self.bulks.len() as u64;
        self.is_flat(column) && self.bulks[column].chunk_bytes <= share
    }

    fn rows(&self, used: &[usize]) -> Result<Rows> {
        let source = self.source.clone();
        let schema = self.metadata.schema();
        if let Some(&column) = used.iter().find(|&&column| !self.is_flat(column)) {
            let field = schema.field(column);
            refuse!(
                "{source}: `{}` holds values of type {}, not one number or label in each row. Choose another column",
                field.name(),
                field.data_type()
            );
        }
        let chunks = used.iter().map(|&column| self.bulks[column].chunk_bytes);
        self.allowance
            .require_block(chunks.fold(0, u64::saturating_add))?;
        let page =
            guarded(|| self.largest_page(used)).map_err(|cause| unreadable(&source, cause))?;
        self.allowance.require_block(page)?;
        let file = self
            .file
            .try_clone()
            .map_err(|cause| unreadable(&source, cause))?;
        let mut reader = guarded(|| {
            ParquetRecordBatchReaderBuilder::new_with_metadata(file, self.metadata.clone())
                .with_projection(ProjectionMask::roots(
                    self.metadata.parquet_schema(),
                    used.iter().copied(),
                ))
                .with_batch_size(self.batch_rows(used))
                .build()
        })
        .map_err(|cause| unreadable(&source, cause))?;
        let converter = Converter::new(&source, schema, used, self.allowance.clone());
        Ok(converter.rows(std::iter::from_fn(move || {
            guarded(|| reader.next().transpose())
                .map_err(|cause| unreadable(&source, cause))
                .transpose()
        })))
    }
}
