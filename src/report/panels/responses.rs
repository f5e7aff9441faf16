//! The section of a run's page that plots impulse responses, with a row of charts for each series
//! and a column for each shock.
//!
//! The rows of `responses.parquet` are ordered by the date of the shock, then by shock, series and
//! horizon. Horizons start at zero.

use crate::report::chart::{COLOURS, Chart, INK, Ruler, Timeline};
use crate::report::html::{paragraph, section};
use crate::store::{Frame, RunInfo};
use tractable_core::error::Result;
use tractable_core::text::percent;
use tractable_engine::inference::Problem;

/// The maximum number of shocks that are plotted. With more columns, the charts would be too small
/// to read.
const MOST_SHOCKS: usize = 4;
/// The maximum number of responding series that are plotted.
const MOST_SERIES: usize = 9;

/// Returns the chart of one series' response to one shock, with a colour for each date. The first
/// date's response is in the `horizon_count` rows from `first_row`, and each later date's is
/// `rows_per_date` rows further on.
fn chart(table: &Frame, first: usize, steps: usize, stride: usize) -> Result<Chart> {
    let x = Timeline::counting(0, steps).x;
    let caption = format!(
        "{} after a shock to {}",
        table.texts("series")?[first],
        table.texts("shock")?[first]
    );
    let mut chart = Chart::new(caption, Ruler::Whole).line(&x, &vec![0.0; steps], INK);
    for (first, &colour) in (first..table.len()).step_by(stride).zip(&COLOURS) {
        let part = |name: &str| {
            table
                .floats(name)
                .map(|column| &column[first..first + steps])
        };
        chart = chart.band(&x, part("lower")?, part("upper")?, colour).line(
            &x,
            part("median")?,
            colour,
        );
        if stride < table.len() {
            let mut date = table.column("time")?.text(first);
            if date.is_empty() {
                date = format!("t = {}", table.integers("t")?[first]);
            }
            chart = chart.key(&date, colour);
        }
    }
    Ok(chart)
}

/// Returns the section of impulse responses. `table` is `responses.parquet`, and `level` is the
/// probability of its bands.
pub fn render(table: &Frame, info: &RunInfo, problem: &Problem, level: f64) -> Result<String> {
    let steps = table
        .integers("horizon")?
        .iter()
        .copied()
        .max()
        .unwrap_or(0) as usize
        + 1;
    let series = problem.data.y.len();
    let periods = table.integers("t")?;
    let stride = periods.iter().take_while(|&&t| t == periods[0]).count();
    let shocks = stride / (series * steps);
    let columns = shocks.min(MOST_SHOCKS);
    let mut figures = String::new();
    for row in 0..series.min(MOST_SERIES) {
        for shock in 0..columns {
            figures += &chart(table, (shock * series + row) * steps, steps, stride)?.small();
        }
    }
    // The charts of a single shock go side by side, instead of in one column.
    let layout = if columns == 1 {
        "gallery"
    } else {
        "\"gallery grid\""
    };
    let mut content = format!("<div class={layout} style=\"--columns: {columns}\">{figures}</div>");
    if shocks > MOST_SHOCKS || series > MOST_SERIES {
        content +=
            &paragraph("The first shocks and series are shown; responses.parquet holds them all.");
    }
    let has_signs = info.configuration.get("responses").is_some_and(|own| {
        own["signs"]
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
        percent(level)
    );
    Ok(section("Impulse responses", &explanation, &content))
}
