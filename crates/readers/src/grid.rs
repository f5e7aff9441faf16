//! Detects tables that hold one series with a row for each year and a column for each month or
//! quarter, and unpivots (melts) them to one row for each time.
//!
//! ```text
//! year, Q1,  Q2,  Q3,  Q4          time,    value
//! 2020, 1.1, 0.5, 1.6, 0.9    →    2020 Q1, 1.1
//!                                  2020 Q2, 0.5
//! ```

use super::across::{TIME, VALUE};
use super::cell::{Cell, Row};
use super::heading::Heading;
use super::pieces;
use super::spelling::YEARS;
use super::table::Table;
use tractable_core::series::{Frequency, stamp};

/// The positions of the year column and of the month or quarter columns in a year-by-period table.
pub struct Grid {
    year: usize,
    /// The other columns before the first period, whose labels may tell several such series apart.
    labels: Vec<usize>,
    parts: Vec<Part>,
}

/// A column that holds one month or one quarter of every year.
struct Part {
    column: usize,
    /// The period as it is written after a year, such as `Q1`, `Jan` or `M1`.
    name: String,
}

/// Returns the columns whose headings are periods of the given `frequency`, in calendar order, or
/// `None` unless there are exactly `count` of them. The numbers 1 to 12 are accepted as months.
fn parts_of(headings: &[Heading], frequency: Frequency, count: usize) -> Option<Vec<Part>> {
    let mut parts: Vec<Part> = Vec::new();
    let mut last_day = f64::NEG_INFINITY;
    for (column, heading) in headings.iter().enumerate() {
        let name = match heading.name.parse::<u8>() {
            Ok(month) if frequency == Frequency::Monthly => format!("M{month}"),
            _ => heading.name.clone(),
        };
        let stamp = stamp::parse(&format!("2020 {name}")).filter(|stamp| {
            pieces::is_period(&Cell::text(&name)) && stamp.frequency() == frequency
        });
        if let Some(run) = stamp
            .and_then(|stamp| stamp.period(stamp::Order::Dmy))
            .filter(|run| run.first_day > last_day)
        {
            last_day = run.first_day;
            parts.push(Part { column, name });
        }
    }
    (parts.len() == count).then_some(parts)
}

impl Grid {
    /// Returns the layout of `table` if it has columns for twelve months or four quarters, preceded
    /// by a column of years.
    pub fn find(table: &Table) -> Option<Self> {
        let parts = parts_of(&table.headings, Frequency::Monthly, 12)
            .or_else(|| parts_of(&table.headings, Frequency::Quarterly, 4))?;
        let is_year = |cell: &Cell| {
            cell.plain_number()
                .is_some_and(|value| value.fract() == 0.0 && YEARS.contains(&value))
        };
        let before = 0..parts[0].column;
        let year = before.clone().find(|&column| {
            2 * table.sampled(column).filter(|cell| is_year(cell)).count()
                > table.sampled(column).count()
        })?;
        Some(Self {
            year,
            labels: before.filter(|&column| column != year).collect(),
            parts,
        })
    }

    /// Returns the headings of the rows that `melt` produces: the labels, the time and the value.
    pub fn headings(&self, own: &[Heading]) -> Vec<Heading> {
        let labels = self.labels.iter().map(|&column| own[column].clone());
        labels
            .chain([Heading::called(TIME), Heading::called(VALUE)])
            .collect()
    }

    /// Unpivots the row of one year into a row for each period whose value is not missing.
    pub fn melt(&self, row: &Row) -> Vec<Row> {
        let mut rows = Vec::new();
        for Part { column, name } in self
            .parts
            .iter()
            .filter(|part| !row.cell(part.column).is_missing())
        {
            let mut cells: Vec<Cell> = self
                .labels
                .iter()
                .map(|&label| row.cell(label).clone())
                .collect();
            cells.extend([
                Cell::Text(format!("{} {name}", row.cell(self.year))),
                row.cell(*column).clone(),
            ]);
            rows.push(Row {
                number: row.number,
                cells,
            });
        }
        rows
    }
}
