//! Restores the `RangeIndex` of a pandas data frame as a column. A file stores such an index as a
//! start, a stop and a step in its metadata.

use std::ops::RangeInclusive;

use tractable_core::error::Result;

use super::cell::{Cell, RowStream};
use super::columnar::{ArrowMetadata, ColumnarSource};
use super::heading::Heading;
use super::pandas;

/// The range in which an unnamed index is taken for years, as in the Python package. Any other
/// unnamed index is dropped, since it only records the rows' former positions and must not be used
/// to sort them.
const INDEX_YEARS: RangeInclusive<i64> = 1_800..=2_100;
/// The name that pandas gives to an unnamed index when it stores one as a column.
const UNNAMED_INDEX: &str = "__index_level_0__";

/// An index of evenly spaced integers, one for each row.
struct RangeIndex {
    name: String,
    start: i64,
    step: i64,
}

impl RangeIndex {
    /// Returns the range index that a schema describes, if it has a name or could be years, and no
    /// stored column has its name. pyarrow keeps the description when it filters or joins tables,
    /// so the index is trusted only if its length equals the table's row count.
    fn from_metadata(ArrowMetadata { schema, row_count }: ArrowMetadata) -> Option<Self> {
        let levels = pandas::index_levels(schema);
        let range = levels.iter().find(|level| level["kind"] == "range")?;
        let start = range["start"].as_i64()?;
        let stop = range["stop"].as_i64()?;
        let step = range["step"].as_i64().filter(|&step| step != 0)?;
        let distance = stop.checked_sub(start)?;
        let length = distance.unsigned_abs().div_ceil(step.unsigned_abs());
        if distance.signum() != step.signum() || length != row_count {
            return None;
        }
        let last = start.checked_add(step.checked_mul(i64::try_from(length - 1).ok()?)?)?;
        let name = match range["name"].as_str() {
            Some(name) => name,
            None if INDEX_YEARS.contains(&start) && INDEX_YEARS.contains(&last) => UNNAMED_INDEX,
            None => return None,
        };
        let is_stored = schema.column_with_name(name).is_some();
        (!is_stored).then(|| Self {
            name: name.into(),
            start,
            step,
        })
    }
}

/// A columnar source with its range index appended as the last column.
struct SourceWithIndex {
    stored: Box<dyn ColumnarSource>,
    index: RangeIndex,
    index_column: usize,
}

/// Returns `stored` with its range index appended as the last column, or unchanged if it has no
/// usable range index.
pub fn append_to(stored: Box<dyn ColumnarSource>) -> Box<dyn ColumnarSource> {
    match stored.arrow_metadata().and_then(RangeIndex::from_metadata) {
        Some(index) => Box::new(SourceWithIndex {
            index_column: stored.headings().len(),
            stored,
            index,
        }),
        None => stored,
    }
}

impl ColumnarSource for SourceWithIndex {
    fn headings(&self) -> Vec<Heading> {
        let mut headings = self.stored.headings();
        headings.push(Heading {
            is_index: true,
            ..Heading::new(&self.index.name)
        });
        headings
    }

    fn is_cheap_to_sample(&self, column: usize) -> bool {
        column == self.index_column || self.stored.is_cheap_to_sample(column)
    }

    fn rows(&self, used_columns: &[usize]) -> Result<RowStream> {
        let column = self.index_column;
        // `used_columns` is in ascending order, so the index comes last if it is in use.
        let Some(stored_columns) = used_columns.strip_suffix(&[column]) else {
            return self.stored.rows(used_columns);
        };
        let start = self.index.start as f64;
        let step = self.index.step as f64;
        Ok(Box::new(self.stored.rows(stored_columns)?.map(
            move |row| {
                let mut row = row?;
                row.cells.resize(column, Cell::Empty);
                row.cells
                    .push(Cell::from_number(start + step * f64::from(row.number - 1)));
                Ok(row)
            },
        )))
    }
}
