//! Sources that store named, typed columns, of which only those in use need to be decoded.

use arrow_schema::Schema;

use super::cell::Rows;
use super::heading::Heading;
use tractable_core::error::Result;

/// What an Arrow source says of itself before any column is decoded.
pub struct ArrowShape<'a> {
    pub schema: &'a Schema,
    pub rows: u64,
}

/// A Parquet, Feather, Arrow or Stata file.
pub trait Columnar {
    /// One for each column.
    fn headings(&self) -> Vec<Heading>;

    /// The Arrow schema and the number of rows, for a source that has such a schema.
    fn arrow_shape(&self) -> Option<ArrowShape<'_>> {
        None
    }

    /// Whether a column is cheap enough to decode just to see what it holds.
    fn is_modest(&self, _column: usize) -> bool {
        true
    }

    /// The rows, counted from one. `used` is in rising order, and all other cells are empty.
    fn rows(&self, used: &[usize]) -> Result<Rows>;
}
