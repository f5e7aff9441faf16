//! The interface to sources that store named, typed columns. Only the columns in use have to be
//! decoded.

use arrow_schema::Schema;
use tractable_core::error::Result;

use super::cell::RowStream;
use super::heading::Heading;

/// The schema and the row count of an Arrow source, which are known before any column is decoded.
pub struct ArrowMetadata<'a> {
    pub schema: &'a Schema,
    pub row_count: u64,
}

/// A source of named, typed columns: a Parquet, Feather, Arrow or Stata file, or a table in memory.
pub trait ColumnarSource {
    /// Returns one heading for each column.
    fn headings(&self) -> Vec<Heading>;

    /// Returns the Arrow schema and the row count, or `None` if the source has no such schema or
    /// its rows cannot be counted.
    fn arrow_metadata(&self) -> Option<ArrowMetadata<'_>> {
        None
    }

    /// Returns whether a column is cheap enough to decode for the sample of rows from which column
    /// types are inferred.
    fn is_cheap_to_sample(&self, _column: usize) -> bool {
        true
    }

    /// Returns a stream of the rows, numbered from one. Only the `used_columns`, which must be in
    /// ascending order, are decoded, and all other cells are empty. A row may end at the last
    /// column in use.
    fn rows(&self, used_columns: &[usize]) -> Result<RowStream>;
}
