//! Detects tables that hold one series with a row for each year and a column for each month or
//! quarter, and unpivots (melts) them to one row for each time.
//!
//! ```text
//! year, Q1,  Q2,  Q3,  Q4          time,    value
//! 2020, 1.1, 0.5, 1.6, 0.9    →    2020 Q1, 1.1
//!                                  2020 Q2, 0.5
//! ```

use tractable_core::series::{Frequency, timestamp};

use super::cell::{Cell, Row};
use super::date_format::YEAR_RANGE;
use super::heading::Heading;
use super::table::Table;
use super::time_across_columns::{TIME_COLUMN_NAME, VALUE_COLUMN_NAME};
use super::time_components;

/// The positions of the year column and of the month or quarter columns in a year-by-period table.
pub struct YearByPeriodLayout {
    year_column: usize,
    /// The other columns before the first period, whose labels may tell several such series apart.
    label_columns: Vec<usize>,
    period_columns: Vec<PeriodColumn>,
}

/// A column that holds one month or one quarter of every year.
struct PeriodColumn {
    column: usize,
    /// The period as it is written after a year, such as `Q1`, `Jan` or `M1`.
    name: String,
}

/// Returns the columns whose headings are periods of the given `frequency`, in calendar order, or
/// `None` unless there are exactly `count` of them. The numbers 1 to 12 are accepted as months.
fn find_period_columns(
    headings: &[Heading],
    frequency: Frequency,
    count: usize,
) -> Option<Vec<PeriodColumn>> {
    let mut period_columns: Vec<PeriodColumn> = Vec::new();
    let mut previous_first_day = f64::NEG_INFINITY;
    for (column, heading) in headings.iter().enumerate() {
        let name = match heading.name.parse::<u8>() {
            Ok(month) if frequency == Frequency::Monthly => format!("M{month}"),
            _ => heading.name.clone(),
        };
        // The heading is parsed after an arbitrary year, to find its frequency and its place in the
        // year.
        let stamp = timestamp::parse(&format!("2020 {name}")).filter(|stamp| {
            time_components::is_named_period(&Cell::from_text(&name))
                && stamp.frequency() == frequency
        });
        if let Some(period) = stamp
            .and_then(|stamp| stamp.day_range(timestamp::DateOrder::Dmy))
            .filter(|period| period.first_day > previous_first_day)
        {
            previous_first_day = period.first_day;
            period_columns.push(PeriodColumn { column, name });
        }
    }
    (period_columns.len() == count).then_some(period_columns)
}

impl YearByPeriodLayout {
    /// Returns the layout of `table` if it has columns for twelve months or four quarters, preceded
    /// by a column of years.
    pub fn detect(table: &Table) -> Option<Self> {
        let period_columns = find_period_columns(&table.headings, Frequency::Monthly, 12)
            .or_else(|| find_period_columns(&table.headings, Frequency::Quarterly, 4))?;
        let is_year = |cell: &Cell| {
            cell.plain_number()
                .is_some_and(|value| value.fract() == 0.0 && YEAR_RANGE.contains(&value))
        };
        let leading_columns = 0..period_columns[0].column;
        let year_column = leading_columns.clone().find(|&column| {
            2 * table
                .sampled_cells(column)
                .filter(|cell| is_year(cell))
                .count()
                > table.sampled_cells(column).count()
        })?;
        Some(Self {
            year_column,
            label_columns: leading_columns
                .filter(|&column| column != year_column)
                .collect(),
            period_columns,
        })
    }

    /// Returns the headings of the rows that `melt` produces: the labels, the time and the value.
    pub fn headings(&self, original_headings: &[Heading]) -> Vec<Heading> {
        let labels = self
            .label_columns
            .iter()
            .map(|&column| original_headings[column].clone());
        labels
            .chain([
                Heading::new(TIME_COLUMN_NAME),
                Heading::new(VALUE_COLUMN_NAME),
            ])
            .collect()
    }

    /// Unpivots the row of one year into a row for each period whose value is not missing.
    pub fn melt(&self, row: &Row) -> Vec<Row> {
        let mut rows = Vec::new();
        for PeriodColumn { column, name } in self
            .period_columns
            .iter()
            .filter(|period_column| !row.cell(period_column.column).is_missing())
        {
            let mut cells: Vec<Cell> = self
                .label_columns
                .iter()
                .map(|&label| row.cell(label).clone())
                .collect();
            cells.extend([
                Cell::Text(format!("{} {name}", row.cell(self.year_column))),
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
