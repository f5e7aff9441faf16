//! The section of a run's page that checks the one-step residuals.
//!
//! The probability integral transform (PIT) of an observation is its one-step predictive
//! distribution function at the observed value. Its quantile residual, which the page calls a
//! normal score, is Φ⁻¹(PIT). If the model is right, the quantile residuals are independent
//! standard normal variables.

use super::histogram::pit_chart;
use crate::report::chart::{BLUE, Chart, INK, ORANGE, Ruler, Timeline};
use crate::report::html::{gallery, section};
use crate::store::Frame;
use tractable_core::error::Result;
use tractable_core::stats;
use tractable_engine::inference::Problem;
use tractable_engine::models::Residual;

/// The maximum number of series whose residuals are plotted.
const SERIES: usize = 10;
/// The maximum lag of a correlogram, which is two years of monthly data.
const MOST_LAGS: usize = 24;

/// The number of order statistics in each tail of a QQ plot that are all drawn.
const TAIL_DOTS: usize = 25;
/// The approximate number of points drawn between the tails of a QQ plot. More would only overlap.
const MIDDLE_DOTS: usize = 80;

/// Returns the sample autocorrelations at lags 1 to `max_lag`. A missing value (NaN) is replaced by
/// the mean.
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

/// Converts the autocorrelations at lags 1, 2, … to partial autocorrelations, by the
/// Durbin-Levinson recursion.
fn partial(correlations: Vec<f64>) -> Vec<f64> {
    let mut partials = Vec::new();
    let mut coefficients: Vec<f64> = Vec::new();
    let mut variance = 1.0;
    for (lag, correlation) in correlations.iter().enumerate() {
        let explained: f64 = coefficients
            .iter()
            .zip(correlations[..lag].iter().rev())
            .map(|(a, b)| a * b)
            .sum();
        let last = (correlation - explained) / variance;
        let mirrored: Vec<f64> = coefficients.iter().rev().copied().collect();
        stats::add_scaled(&mut coefficients, -last, &mirrored);
        coefficients.push(last);
        variance *= 1.0 - last * last;
        partials.push(last);
    }
    partials
}

/// Returns a figure of the autocorrelations of `values` and of their squares, with the 95% band for
/// white noise. `transform` is applied to both: it is the identity or `partial_autocorrelations`.
fn correlogram(caption: String, values: &[f64], adjust: fn(Vec<f64>) -> Vec<f64>) -> String {
    let lags = (values.len() / 4).min(MOST_LAGS);
    let steps = (1..=lags).map(|lag| lag as f64).collect::<Vec<_>>();
    let noise = 1.96 / (stats::present(values).len() as f64).sqrt();
    let squares: Vec<f64> = values.iter().map(|value| value * value).collect();
    Chart::new(caption, Ruler::Whole)
        .band(&steps, &vec![-noise; lags], &vec![noise; lags], INK)
        .line(&steps, &adjust(autocorrelations(values, lags)), BLUE)
        .line(&steps, &adjust(autocorrelations(&squares, lags)), ORANGE)
        .key("values", BLUE)
        .key("squares", ORANGE)
        .small()
}

/// Returns a time plot, a correlogram and a partial correlogram of Pearson or deviance residuals,
/// as in Gamerman, Santos and Franco (2013). Returns no figures if more than half of the residuals
/// are undefined.
fn classical(name: &str, values: &[f64], x: &[f64], ruler: Ruler) -> Vec<String> {
    if 2 * stats::present(values).len() < values.len() {
        return Vec::new();
    }
    vec![
        Chart::new(format!("{name} residuals"), ruler)
            .line(x, values, INK)
            .small(),
        correlogram(format!("{name}: autocorrelation"), values, |correlations| {
            correlations
        }),
        correlogram(format!("{name}: partial autocorrelation"), values, partial),
    ]
}

/// Returns a normal QQ plot of the quantile residuals. For a long series, the tails are drawn in
/// full and the middle is thinned.
fn quantile_plot(caption: String, scores: &[f64]) -> String {
    let sorted = stats::sorted(&stats::present(scores));
    let count = sorted.len();
    let stride = count.div_ceil(MIDDLE_DOTS).max(1);
    let is_shown =
        |&rank: &usize| rank < TAIL_DOTS || rank + TAIL_DOTS >= count || rank % stride == 0;
    let ranks: Vec<usize> = (0..count).filter(is_shown).collect();
    let expected: Vec<f64> = ranks
        .iter()
        .map(|&rank| Residual::score((rank as f64 + 0.5) / count as f64))
        .collect();
    let found: Vec<f64> = ranks.iter().map(|&rank| sorted[rank]).collect();
    Chart::new(caption, Ruler::Numbers)
        .dots(&expected, &found, BLUE)
        .line(&expected, &expected, ORANGE)
        .small()
}

/// Returns four figures for one series: a time plot and a correlogram of its quantile residuals,
/// its PIT histogram, and a QQ plot. `x` holds the positions of the periods.
fn figures(name: &str, pit: &[f64], x: &[f64], ruler: Ruler) -> [String; 4] {
    let scores: Vec<f64> = pit.iter().copied().map(Residual::score).collect();
    let shares = pit_chart(format!("{name}: PIT histogram"), pit);
    [
        Chart::new(format!("{name}: normal scores"), ruler)
            .line(x, &scores, INK)
            .small(),
        correlogram(
            format!("{name}: autocorrelation"),
            &scores,
            |correlations| correlations,
        ),
        shares.small(),
        quantile_plot(format!("{name}: QQ plot of the scores"), &scores),
    ]
}

/// Returns the section of residual checks. `table` is `residuals.parquet`, whose rows are ordered
/// by period and then by series.
pub fn render(table: &Frame, problem: &Problem) -> Result<String> {
    let Timeline { x, ruler } = Timeline::of(problem);
    let pit = table.floats("pit")?;
    let series = &problem.data.y;
    let each = |(i, own): (usize, &tractable_core::series::Series)| {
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
    let mut shown: Vec<String> = series
        .iter()
        .enumerate()
        .take(SERIES)
        .flat_map(each)
        .collect();
    if series.len() == 1 {
        shown.extend(classical("Pearson", table.floats("pearson")?, &x, ruler));
        shown.extend(classical("deviance", table.floats("deviance")?, &x, ruler));
    }
    Ok(section(
        "Residual checks",
        "The PIT is each observation's place in its one-step predictive law, and the score is the \
         normal quantile of that. If the model fits, the scores are independent standard normals, \
         and 19 in 20 values lie in the grey bands. The QQ plot then follows its line; ends that bend away from it show tails that the model misses.",
        &gallery(&shown, 4 * series.len()),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use tractable_core::testing::assert_close;

    #[test]
    fn the_partial_autocorrelations_of_an_ar2_end_at_its_last_coefficient() {
        let mut correlations = vec![1.0, 0.5 / (1.0 - 0.3)];
        for lag in 2..6 {
            correlations.push(0.5 * correlations[lag - 1] + 0.3 * correlations[lag - 2]);
        }
        for (found, expected) in
            partial(correlations[1..].to_vec())
                .into_iter()
                .zip([0.5 / 0.7, 0.3, 0.0, 0.0, 0.0])
        {
            assert_close(found, expected, 1e-12, "partial autocorrelation");
        }
    }
}
