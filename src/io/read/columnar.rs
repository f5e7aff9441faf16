//! Sources that store named, typed columns, of which only those in use need to be decoded.

use super::cell::Rows;
use super::heading::Heading;
use crate::error::Result;

/// A Parquet, Feather or Stata file.
pub trait Columnar {
    /// One for each column.
    fn headings(&self) -> Vec<Heading>;

    /// Whether a column is cheap enough to decode just to see what it holds.
    fn is_modest(&self, _column: usize) -> bool {
        true
    }

    /// The rows, counted from one. `used` is in rising order, and all other cells are empty.
    fn rows(&self, used: &[usize]) -> Result<Rows>;
}
