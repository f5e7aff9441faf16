//! Checks on the one-step residuals.

use super::histogram;
use crate::error::Result;
use crate::inference::Problem;
use crate::models::Residual;
use crate::numeric::stats;
use crate::report::chart::{COLOURS, Chart, INK, Scale, positions};
use crate::report::html::{gallery, section};
use crate::store::Frame;

const SERIES: usize = 10;

/// At lags from one. A missing value counts as the mean.
fn autocorrelations(values: &[f64], lags: usize) -> Vec<f64> {
    let mean = stats::mean(&stats::present(values));
    let centred: Vec<f64> = values.iter().map(|value| if value.is_nan() { 0.0 } else { value - mean }).collect();
    (1..=lags).map(|lag| stats::dot(&centred, &centred[lag..]) / stats::dot(&centred, &centred)).collect()
}

fn figures(name: &str, pit: &[f64], x: &[f64], scale: Scale) -> [String; 3] {
    let scores: Vec<f64> = pit.iter().copied().map(Residual::score).collect();
    let (present, lags) = (stats::present(pit), (pit.len() / 4).min(24));
    let (steps, noise) = ((1..=lags).map(|lag| lag as f64).collect::<Vec<_>>(), 1.96 / (present.len() as f64).sqrt());
    let squares: Vec<f64> = scores.iter().map(|score| score * score).collect();
    let correlations = Chart::new(format!("{name}: autocorrelation"), Scale::Whole)
        .band(&steps, &vec![-noise; lags], &vec![noise; lags], INK)
        .line(&steps, &autocorrelations(&scores, lags), COLOURS[0])
        .line(&steps, &autocorrelations(&squares, lags), COLOURS[1]);
    let shares = Chart::new(format!("{name}: PIT histogram"), Scale::Numbers)
        .bins(0.0..1.0, &histogram(&present, &(0.0..1.0), 10), COLOURS[0], true)
        .band(&[0.0, 1.0], &[0.1 - 0.3 * noise; 2], &[0.1 + 0.3 * noise; 2], INK);
    [
        Chart::new(format!("{name}: normal scores"), scale).line(x, &scores, INK).small(),
        correlations.key("scores", COLOURS[0]).key("squares", COLOURS[1]).small(),
        shares.small(),
    ]
}

pub fn render(table: &Frame, problem: &Problem) -> Result<String> {
    let ((x, scale), pit, series) =
        (positions(problem.times().as_ref(), 1, problem.periods), table.floats("pit")?, &problem.data.y);
    let each = |(i, own): (usize, &crate::data::Series)| {
        figures(&own.name, &pit.iter().skip(i).step_by(series.len()).copied().collect::<Vec<_>>(), &x, scale)
    };
    Ok(section(
        "Residual checks",
        "The PIT is each observation's place in its one-step predictive law, and the score is the normal quantile of that. \
         If the model fits, the scores are independent standard normals, and 19 in 20 values lie in the grey bands.",
        &gallery(&series.iter().enumerate().take(SERIES).flat_map(each).collect::<Vec<_>>(), 3 * series.len()),
    ))
}
