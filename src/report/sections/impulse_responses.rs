//! The section of a run's page that plots impulse responses, with a row of charts for each series
//! and a column for each shock.
//!
//! The rows of `responses.parquet` are ordered by the date of the shock, then by shock, series and
//! horizon. Horizons start at zero.

use tractable_core::error::Result;
use tractable_core::text::format_percent;
use tractable_engine::inference::Problem;

use crate::report::chart::{AxisKind, Chart, DARK_GREY, PALETTE, Timeline};
use crate::report::html::{paragraph, section};
use crate::store::{DataFrame, RunInfo};

/// The maximum number of shocks that are plotted. With more columns, the charts would be too small
/// to read.
const MAX_SHOCKS: usize = 4;
/// The maximum number of responding series that are plotted.
const MAX_SERIES: usize = 9;

/// Returns the chart of one series' response to one shock, with a colour for each date. The first
/// date's response is in the `horizon_count` rows from `first_row`, and each later date's is
/// `rows_per_date` rows further on.
fn response_chart(
    table: &DataFrame,
    first_row: usize,
    horizon_count: usize,
    rows_per_date: usize,
) -> Result<Chart> {
    let x = Timeline::consecutive(0, horizon_count).x;
    let caption = format!(
        "{} after a shock to {}",
        table.texts("series")?[first_row],
        table.texts("shock")?[first_row]
    );
    let mut chart =
        Chart::new(caption, AxisKind::Integer).line(&x, &vec![0.0; horizon_count], DARK_GREY);
    for (first_row, &colour) in (first_row..table.len())
        .step_by(rows_per_date)
        .zip(&PALETTE)
    {
        let column_slice = |name: &str| {
            table
                .floats(name)
                .map(|column| &column[first_row..first_row + horizon_count])
        };
        chart = chart
            .band(&x, column_slice("lower")?, column_slice("upper")?, colour)
            .line(&x, column_slice("median")?, colour);
        // With several dates the legend names each, by its period number if the data have no times.
        if rows_per_date < table.len() {
            let mut date = table.column("time")?.text(first_row);
            if date.is_empty() {
                date = format!("t = {}", table.integers("t")?[first_row]);
            }
            chart = chart.legend_entry(&date, colour);
        }
    }
    Ok(chart)
}

/// Returns the section of impulse responses. `table` is `responses.parquet`, and `level` is the
/// probability of its bands.
pub fn render(table: &DataFrame, info: &RunInfo, problem: &Problem, level: f64) -> Result<String> {
    let horizon_count = table
        .integers("horizon")?
        .iter()
        .copied()
        .max()
        .unwrap_or(0) as usize
        + 1;
    let series_count = problem.data.y.len();
    let periods = table.integers("t")?;
    let rows_per_date = periods.iter().take_while(|&&t| t == periods[0]).count();
    let shock_count = rows_per_date / (series_count * horizon_count);
    let column_count = shock_count.min(MAX_SHOCKS);
    let mut figures = String::new();
    for row in 0..series_count.min(MAX_SERIES) {
        for shock in 0..column_count {
            figures += &response_chart(
                table,
                (shock * series_count + row) * horizon_count,
                horizon_count,
                rows_per_date,
            )?
            .to_small_figure();
        }
    }
    // The charts of a single shock go side by side, instead of in one column.
    let layout = if column_count == 1 {
        "gallery"
    } else {
        "\"gallery grid\""
    };
    let mut content =
        format!("<div class={layout} style=\"--columns: {column_count}\">{figures}</div>");
    if shock_count > MAX_SHOCKS || series_count > MAX_SERIES {
        content +=
            &paragraph("The first shocks and series are shown; responses.parquet holds them all.");
    }
    // Sign restrictions, if the configuration has any, identify the shocks.
    let has_signs = info.configuration.get("responses").is_some_and(|settings| {
        settings["signs"]
            .as_object()
            .is_some_and(|signs| !signs.is_empty())
    });
    let identification = if has_signs {
        "the signs of its effects"
    } else {
        "Cholesky in the order of the columns"
    };
    let explanation = format!(
        "By periods after a shock of one standard deviation, identified by {identification}: the median and its {} band.",
        format_percent(level)
    );
    Ok(section("Impulse responses", &explanation, &content))
}
