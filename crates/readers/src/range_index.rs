//! The `RangeIndex` of a pandas data frame, which a file stores as a start and a step, not as a column.

use std::ops::RangeInclusive;

use super::cell::{Cell, Rows};
use super::columnar::{ArrowShape, Columnar};
use super::heading::Heading;
use super::pandas;
use tractable_core::error::Result;

/// An index without a name is kept only if it could be years, as in the Python package. Any other
/// only says where the rows once stood, and must not put them back in that order.
const YEARS: RangeInclusive<i64> = 1_800..=2_100;
/// What pandas calls an index without a name when it does store one as a column.
const UNNAMED: &str = "__index_level_0__";

/// Evenly spaced whole numbers, one for each row.
struct RangeIndex {
    name: String,
    start: i64,
    step: i64,
}

impl RangeIndex {
    /// The index that a schema describes, if it is of any use. pyarrow keeps the description when it
    /// filters or joins tables, so it holds only if it has as many `rows` as the table.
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

/// A table with its index as one more column, after the stored ones.
struct Indexed {
    stored: Box<dyn Columnar>,
    index: RangeIndex,
    index_column: usize,
}

/// The table with any range index as its last column.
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
