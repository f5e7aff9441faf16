//! The section of a page that plots impulse responses, with a heading for each shock and a chart for
//! each series that responds to it.
//!
//! The rows of `responses.parquet` are ordered by the date of the shock, then by shock, series and
//! horizon. Horizons start at zero.

use rayon::prelude::*;
use serde_json::{Map, Value};
use tractable_core::error::Result;
use tractable_core::text::format_percent;

use crate::report::chart::{AxisKind, Chart, DARK_GREY, PALETTE, Timeline};
use crate::report::html::{MAX_FIGURES, escape, gallery, section};
use crate::report::modelled_data::ModelledData;
use crate::store::DataFrame;

/// Returns the chart of the response of the series called `label` to one shock, with a colour for each date. The first
/// date's response is in the `horizon_count` rows from `first_row`, and each later date's is
/// `rows_per_date` rows further on.
fn response_chart(
    table: &DataFrame,
    label: &str,
    first_row: usize,
    horizon_count: usize,
    rows_per_date: usize,
) -> Result<Chart> {
    let x = Timeline::consecutive(0, horizon_count).x;
    let caption = format!(
        "{label} after a shock to {}",
        table.texts("shock")?[first_row]
    );
    let mut chart =
        Chart::new(caption, AxisKind::Integer).line(&x, &vec![0.0; horizon_count], DARK_GREY);
    for (first_row, &colour) in (first_row..table.len())
        .step_by(rows_per_date)
        .zip(PALETTE.iter().cycle())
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
pub fn render(
    table: &DataFrame,
    configuration: &Map<String, Value>,
    data: &ModelledData,
    level: f64,
) -> Result<String> {
    let horizon_count = table
        .integers("horizon")?
        .iter()
        .copied()
        .max()
        .unwrap_or(0) as usize
        + 1;
    let series_count = data.series.len();
    let periods = table.integers("t")?;
    let rows_per_date = periods.iter().take_while(|&&t| t == periods[0]).count();
    let shock_count = rows_per_date / (series_count * horizon_count);
    let render_shock = |shock: usize| -> Result<String> {
        let first_row = |series: usize| (shock * series_count + series) * horizon_count;
        let mut figures = Vec::new();
        for (series, label) in data.labels().iter().enumerate().take(MAX_FIGURES) {
            let chart = response_chart(
                table,
                label,
                first_row(series),
                horizon_count,
                rows_per_date,
            )?;
            figures.push(chart.to_small_figure());
        }
        let name = escape(&table.texts("shock")?[first_row(0)]);
        Ok(format!(
            "<h3>A shock to {name}</h3>{}",
            gallery(&figures, series_count)
        ))
    };
    let content: String = (0..shock_count)
        .into_par_iter()
        .map(render_shock)
        .collect::<Result<_>>()?;
    // Sign restrictions, if the configuration has any, identify the shocks.
    let has_signs = configuration.get("responses").is_some_and(|settings| {
        settings["signs"]
            .as_object()
            .is_some_and(|signs| !signs.is_empty())
    });
    let identification = if has_signs {
        "the signs of their effects"
    } else {
        "a Cholesky factorisation in the order of the series"
    };
    let explanation = format!(
        "Each chart shows the median response and its {} band, by the number of periods after a shock of one standard deviation. The shocks are identified by {identification}.",
        format_percent(level)
    );
    Ok(section("Impulse responses", &explanation, &content))
}
