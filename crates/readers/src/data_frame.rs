//! A table in memory, which a calling program passes in place of a data file. It is stored as Arrow
//! record batches.

use std::sync::Arc;

use arrow_array::{ArrayRef, Float64Array, RecordBatch, StringArray};
use arrow_ipc::reader::StreamReader;
use arrow_schema::{Field, Schema, SchemaRef};
use tractable_core::error::{Error, refuse};

use super::arrow_batch::{self, BatchConverter};
use super::cell::RowStream;
use super::columnar::{ArrowMetadata, ColumnarSource};
use super::expansion_limits::ExpansionBudget;
use super::heading::Heading;
use crate::panic_guard::run_guarded;

/// The name by which messages and run folders refer to a table in memory.
pub const DATA_FRAME_NAME: &str = "the data frame";

/// A table in memory, made of named columns of equal length. Its columns go through the same type
/// inference and validation as those of a file.
#[derive(Clone)]
pub struct Data {
    schema: SchemaRef,
    batches: Vec<RecordBatch>,
}

fn data_frame_error(cause: impl std::fmt::Display) -> Error {
    Error::Input(format!("cannot use {}: {cause}", DATA_FRAME_NAME))
}

impl Data {
    /// Creates a table with one column of numbers. NaN is a missing value.
    pub fn new(name: &str, values: &[f64]) -> Self {
        Self::of_column(name, Arc::new(Float64Array::from(values.to_vec())))
    }

    /// Creates a table with one column of texts.
    pub(super) fn of_texts(name: &str, values: &[String]) -> Self {
        Self::of_column(name, Arc::new(StringArray::from_iter_values(values)))
    }

    fn of_column(name: &str, array: ArrayRef) -> Self {
        let schema = Arc::new(Schema::new(vec![Field::new(
            name,
            array.data_type().clone(),
            true,
        )]));
        Self {
            // The schema was made from the array, so this always gives one batch.
            batches: RecordBatch::try_new(schema.clone(), vec![array])
                .into_iter()
                .collect(),
            schema,
        }
    }

    /// Returns the table with a column of numbers appended, or an error if its length differs from
    /// that of the other columns.
    pub fn with_numbers(self, name: &str, values: &[f64]) -> Result<Self, Error> {
        self.with_column(name, Arc::new(Float64Array::from(values.to_vec())))
    }

    /// Returns the table with a column of texts appended, or an error if its length differs from
    /// that of the other columns. The texts are labels, or times written as they would be in a
    /// file.
    pub fn with_texts(self, name: &str, values: &[impl AsRef<str>]) -> Result<Self, Error> {
        self.with_column(name, Arc::new(StringArray::from_iter_values(values)))
    }

    fn with_column(self, name: &str, array: ArrayRef) -> Result<Self, Error> {
        let row_count: usize = self.batches.iter().map(RecordBatch::num_rows).sum();
        if array.len() != row_count {
            refuse!(
                "`{name}` has {} values, and the columns before it have {row_count}. Give each row one value",
                array.len()
            );
        }
        let mut fields = self.schema.fields().to_vec();
        fields.push(Arc::new(Field::new(name, array.data_type().clone(), true)));
        let schema = Arc::new(Schema::new(fields));
        let mut batches = Vec::new();
        let mut start = 0;
        for batch in &self.batches {
            let columns = [batch.columns(), &[array.slice(start, batch.num_rows())]].concat();
            batches.push(RecordBatch::try_new(schema.clone(), columns).map_err(data_frame_error)?);
            start += batch.num_rows();
        }
        Ok(Self { schema, batches })
    }
}

/// Reads a table from `bytes` in the Arrow IPC stream format, which any Arrow library can write.
pub fn read_arrow_stream(bytes: &[u8]) -> Result<Data, Error> {
    let reader = run_guarded(|| StreamReader::try_new(bytes, None)).map_err(data_frame_error)?;
    Ok(Data {
        schema: reader.schema(),
        batches: run_guarded(|| reader.collect()).map_err(data_frame_error)?,
    })
}

impl ColumnarSource for Data {
    fn headings(&self) -> Vec<Heading> {
        arrow_batch::headings(&self.schema)
    }

    fn arrow_metadata(&self) -> Option<ArrowMetadata<'_>> {
        Some(ArrowMetadata {
            schema: &self.schema,
            row_count: self
                .batches
                .iter()
                .map(RecordBatch::num_rows)
                .sum::<usize>() as u64,
        })
    }

    fn rows(&self, used_columns: &[usize]) -> Result<RowStream, Error> {
        // The budget limits what a file of a given size may expand to. This table is already in
        // memory, so it gets the budget of the largest possible file.
        let converter = BatchConverter::new(
            DATA_FRAME_NAME,
            &self.schema,
            used_columns,
            ExpansionBudget::for_columnar(DATA_FRAME_NAME, u64::MAX),
        );
        let used_columns = used_columns.to_vec();
        Ok(converter.into_rows(
            self.batches
                .clone()
                .into_iter()
                .map(move |batch| batch.project(&used_columns).map_err(data_frame_error)),
        ))
    }
}
