//! Checks on the one-step residuals.

use super::histogram::pit_chart;
use crate::error::Result;
use crate::inference::Problem;
use crate::io::store::Frame;
use crate::models::Residual;
use crate::numeric::stats;
use crate::report::chart::{BLUE, Chart, INK, ORANGE, Ruler, Timeline};
use crate::report::html::{gallery, section};

/// Series whose residuals are shown.
const SERIES: usize = 10;
/// Two years of months.
const MOST_LAGS: usize = 24;

/// At lags from one. A missing value counts as the mean.
fn autocorrelations(values: &[f64], lags: usize) -> Vec<f64> {
    let mean = stats::mean(&stats::present(values));
    let centred: Vec<f64> = values
        .iter()
        .map(|value| if value.is_nan() { 0.0 } else { value - mean })
        .collect();
    (1..=lags)
        .map(|lag| stats::dot(&centred, &centred[lag..]) / stats::dot(&centred, &centred))
        .collect()
}

fn figures(name: &str, pit: &[f64], x: &[f64], ruler: Ruler) -> [String; 3] {
    let scores: Vec<f64> = pit.iter().copied().map(Residual::score).collect();
    let present = stats::present(pit);
    let lags = (pit.len() / 4).min(MOST_LAGS);
    let steps = (1..=lags).map(|lag| lag as f64).collect::<Vec<_>>();
    let noise = 1.96 / (present.len() as f64).sqrt();
    let squares: Vec<f64> = scores.iter().map(|score| score * score).collect();
    let correlations = Chart::new(format!("{name}: autocorrelation"), Ruler::Whole)
        .band(&steps, &vec![-noise; lags], &vec![noise; lags], INK)
        .line(&steps, &autocorrelations(&scores, lags), BLUE)
        .line(&steps, &autocorrelations(&squares, lags), ORANGE);
    let shares = pit_chart(format!("{name}: PIT histogram"), pit);
    [
        Chart::new(format!("{name}: normal scores"), ruler)
            .line(x, &scores, INK)
            .small(),
        correlations
            .key("scores", BLUE)
            .key("squares", ORANGE)
            .small(),
        shares.small(),
    ]
}

/// The section, from `residuals.parquet`.
pub fn render(table: &Frame, problem: &Problem) -> Result<String> {
    let Timeline { x, ruler } = Timeline::of(problem);
    let pit = table.floats("pit")?;
    let series = &problem.data.y;
    let each = |(i, own): (usize, &crate::series::Series)| {
        figures(
            &own.name,
            &pit.iter()
                .skip(i)
                .step_by(series.len())
                .copied()
                .collect::<Vec<_>>(),
            &x,
            ruler,
        )
    };
    Ok(section(
        "Residual checks",
        "The PIT is each observation's place in its one-step predictive law, and the score is the \
         normal quantile of that. If the model fits, the scores are independent standard normals, \
         and 19 in 20 values lie in the grey bands.",
        &gallery(
            &series
                .iter()
                .enumerate()
                .take(SERIES)
                .flat_map(each)
                .collect::<Vec<_>>(),
            3 * series.len(),
        ),
    ))
}
