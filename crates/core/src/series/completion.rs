//! Insertion of a row of missing values for each period of the time grid that the data file omits.

use super::grid::TimeGrid;
use super::{Dataset, Extent, Series, TimeKind, Times};
use crate::error::{Result, refuse};
use crate::limits;

/// Every period of a time grid over some interval, whether or not the data have a row for it.
#[derive(Default)]
struct AllPeriods {
    /// The time of each period, in ascending order.
    times: Vec<f64>,
    /// For each period, the index of its row in the data, or `None` if the row is absent.
    positions: Vec<Option<usize>>,
}

impl AllPeriods {
    fn push(&mut self, time: f64, position: Option<usize>) {
        self.times.push(time);
        self.positions.push(position);
    }

    /// Lists the periods from the first row of `data` to the last, and any earlier or later periods
    /// that lie within `interval`.
    fn of(data: &Dataset, times: &Times, grid: TimeGrid, span: &Extent) -> Self {
        let clock = data.clock();
        let mut all = Self::default();
        let before = grid.periods_from(times.values[0], -1, clock);
        let before: Vec<f64> = before.take_while(|&time| time >= span.first).collect();
        for &time in before.iter().rev() {
            all.push(time, None);
        }
        for (position, &time) in times.values.iter().enumerate() {
            all.push(time, Some(position));
            let next_row = times.values.get(position + 1);
            let is_absent = |&later: &f64| match next_row {
                Some(&next) => grid.number(later, clock) < grid.number(next, clock),
                None => later <= span.last,
            };
            for later in grid.periods_from(time, 1, clock).take_while(is_absent) {
                all.push(later, None);
            }
        }
        all
    }
}

/// Returns the data with a row of missing values for each period of `grid` that has no row. The
/// periods run from the first row to the last, and are extended to cover `interval` if it is given.
/// Returns an error if the result would exceed the size limits.
pub fn complete(data: Dataset, grid: TimeGrid, span: Option<&Extent>) -> Result<Dataset> {
    let Some(times) = &data.time else {
        return Ok(data);
    };
    let of_rows = Extent {
        first: times.values[0],
        last: times.values[data.len() - 1],
    };
    let periods = grid.periods_spanned(
        span.unwrap_or(&of_rows).first,
        span.unwrap_or(&of_rows).last,
        data.clock(),
    );
    if periods == data.len() && span.is_none() {
        return Ok(data);
    }
    let columns = data.y.len() + data.given().count();
    if periods > limits::ROWS.min(limits::CELLS / columns) {
        refuse!(
            "{}: the times span {periods} periods of their {} calendar, which is past the limit of \
             {} rows and {} cells. Set data.from or data.to, or data.absent = \"skip\" to count \
             the rows as consecutive periods",
            data.source,
            grid.describe(times.kind),
            limits::ROWS,
            limits::CELLS
        );
    }
    let nothing_beyond = Extent {
        first: f64::INFINITY,
        last: f64::NEG_INFINITY,
    };
    let all = AllPeriods::of(&data, times, grid, span.unwrap_or(&nothing_beyond));
    Ok(spread_over(&all, times.kind, data))
}

/// Returns `data` with one row for each of `all_periods`. The inserted rows hold NaN in every
/// column.
fn spread_over(all: &AllPeriods, kind: TimeKind, data: Dataset) -> Dataset {
    let spread = |series: &Series| {
        let value = |position: &Option<usize>| position.map_or(f64::NAN, |at| series.values[at]);
        series.with_values(all.positions.iter().map(value).collect())
    };
    let row = |position: &Option<usize>| position.map_or(Dataset::ABSENT_ROW, |at| data.rows[at]);
    Dataset {
        y: data.y.iter().map(spread).collect(),
        x: data.x.iter().map(spread).collect(),
        variance_x: data.variance_x.iter().map(spread).collect(),
        exposure: data.exposure.as_ref().map(spread),
        time: Some(Times {
            kind,
            values: all.times.clone(),
        }),
        rows: all.positions.iter().map(row).collect(),
        ..data
    }
}
