//! Tables with a row for each year and a column for each month or quarter, which hold one series.

use super::across::{TIME, VALUE};
use super::cell::{Cell, Row};
use super::heading::Heading;
use super::pieces;
use super::spelling::YEARS;
use super::table::Table;
use tractable_core::series::{Frequency, stamp};

/// Where the years and their parts stand.
pub struct Grid {
    year: usize,
    /// The other columns before the first part, which may tell stacked grids apart.
    labels: Vec<usize>,
    parts: Vec<Part>,
}

/// A column that holds one part of every year.
struct Part {
    column: usize,
    name: String,
}

/// The columns that are headed by the `count` parts of a year, in their order.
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
    /// `None` for any other table.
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

    /// The headings of the rows that [`Self::melt`] gives.
    pub fn headings(&self, own: &[Heading]) -> Vec<Heading> {
        let labels = self.labels.iter().map(|&column| own[column].clone());
        labels
            .chain([Heading::called(TIME), Heading::called(VALUE)])
            .collect()
    }

    /// A year as a row for each of its parts that has a value.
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
