//! Restores the `RangeIndex` of a pandas data frame as a column. A file stores such an index as a
//! start, a stop and a step in its metadata.

use std::ops::RangeInclusive;

use super::cell::{Cell, Rows};
use super::columnar::{ArrowShape, Columnar};
use super::heading::Heading;
use super::pandas;
use tractable_core::error::Result;

/// The range in which an unnamed index is taken for years, as in the Python package. Any other
/// unnamed index is dropped, since it only records the rows' former positions and must not be used
/// to sort them.
const YEARS: RangeInclusive<i64> = 1_800..=2_100;
/// The name that pandas gives to an unnamed index when it stores one as a column.
const UNNAMED: &str = "__index_level_0__";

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
    fn of(ArrowShape { schema, rows }: ArrowShape) -> Option<Self> {
        let levels = pandas::index_levels(schema);
        let range = levels.iter().find(|level| level["kind"] == "range")?;
        let start = range["start"].as_i64()?;
        let stop = range["stop"].as_i64()?;
        let step = range["step"].as_i64().filter(|&step| step != 0)?;
        let distance = stop.checked_sub(start)?;
        let length = distance.unsigned_abs().div_ceil(step.unsigned_abs());
        if distance.signum() != step.signum() || length != rows {
            return None;
        }
        let last = start.checked_add(step.checked_mul(i64::try_from(length - 1).ok()?)?)?;
        let name = match range["name"].as_str() {
            Some(name) => name,
            None if YEARS.contains(&start) && YEARS.contains(&last) => UNNAMED,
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
struct Indexed {
    stored: Box<dyn Columnar>,
    index: RangeIndex,
    index_column: usize,
}

/// Returns `stored` with its range index appended as the last column, or unchanged if it has no
/// usable range index.
pub fn append_to(stored: Box<dyn Columnar>) -> Box<dyn Columnar> {
    match stored.arrow_shape().and_then(RangeIndex::of) {
        Some(index) => Box::new(Indexed {
            index_column: stored.headings().len(),
            stored,
            index,
        }),
        None => stored,
    }
}

impl Columnar for Indexed {
    fn headings(&self) -> Vec<Heading> {
        let mut headings = self.stored.headings();
        headings.push(Heading {
            is_index: true,
            ..Heading::called(&self.index.name)
        });
        headings
    }

    fn is_modest(&self, column: usize) -> bool {
        column == self.index_column || self.stored.is_modest(column)
    }

    fn rows(&self, used: &[usize]) -> Result<Rows> {
        let column = self.index_column;
        let Some(stored_columns) = used.strip_suffix(&[column]) else {
            return self.stored.rows(used);
        };
        let start = self.index.start as f64;
        let step = self.index.step as f64;
        Ok(Box::new(self.stored.rows(stored_columns)?.map(
            move |row| {
                let mut row = row?;
                row.cells.resize(column, Cell::Empty);
                row.cells
                    .push(Cell::number(start + step * f64::from(row.number - 1)));
                Ok(row)
            },
        )))
    }
}
