//! The section of a run's page that checks the one-step residuals.
//!
//! The probability integral transform (PIT) of an observation is its one-step predictive
//! distribution function at the observed value. Its quantile residual is Φ⁻¹(PIT). If the model is
//! right, the quantile residuals are independent standard normal variables.

use tractable_core::error::Result;
use tractable_core::stats;
use tractable_engine::inference::Problem;
use tractable_engine::models::Residual;

use super::histogram::pit_chart;
use crate::report::autocorrelation::autocorrelations;
use crate::report::chart::{AxisKind, BLUE, Chart, DARK_GREY, ORANGE, Timeline};
use crate::report::html::{gallery, section};
use crate::store::DataFrame;

/// The maximum number of series whose residuals are plotted.
const MAX_SERIES: usize = 10;
/// The maximum lag of a correlogram, which is two years of monthly data.
const MAX_LAGS: usize = 24;

/// The number of order statistics in each tail of a QQ plot that are all drawn.
const QQ_TAIL_POINTS: usize = 25;
/// The approximate number of points drawn between the tails of a QQ plot. More would only overlap.
const QQ_MIDDLE_POINTS: usize = 80;

/// Converts the autocorrelations at lags 1, 2, … to partial autocorrelations, by the
/// Durbin-Levinson recursion.
fn partial_autocorrelations(correlations: Vec<f64>) -> Vec<f64> {
    let mut partials = Vec::new();
    let mut ar_coefficients: Vec<f64> = Vec::new();
    let mut innovation_variance = 1.0;
    for (lag, correlation) in correlations.iter().enumerate() {
        let explained: f64 = ar_coefficients
            .iter()
            .zip(correlations[..lag].iter().rev())
            .map(|(a, b)| a * b)
            .sum();
        let partial = (correlation - explained) / innovation_variance;
        let reversed: Vec<f64> = ar_coefficients.iter().rev().copied().collect();
        stats::add_scaled(&mut ar_coefficients, -partial, &reversed);
        ar_coefficients.push(partial);
        innovation_variance *= 1.0 - partial * partial;
        partials.push(partial);
    }
    partials
}

/// Returns a figure of the autocorrelations of `values` and of their squares, with the 95% band for
/// white noise. `transform` is applied to both: it is the identity or `partial_autocorrelations`.
fn correlogram(caption: String, values: &[f64], transform: fn(Vec<f64>) -> Vec<f64>) -> String {
    // Sample autocorrelations are unreliable at lags beyond about a quarter of the sample.
    let max_lag = (values.len() / 4).min(MAX_LAGS);
    let lag_positions = (1..=max_lag).map(|lag| lag as f64).collect::<Vec<_>>();
    let half_width = 1.96 / (stats::non_missing(values).len() as f64).sqrt();
    let squares: Vec<f64> = values.iter().map(|value| value * value).collect();
    Chart::new(caption, AxisKind::Integer)
        .band(
            &lag_positions,
            &vec![-half_width; max_lag],
            &vec![half_width; max_lag],
            DARK_GREY,
        )
        .line(
            &lag_positions,
            &transform(autocorrelations(values, max_lag)),
            BLUE,
        )
        .line(
            &lag_positions,
            &transform(autocorrelations(&squares, max_lag)),
            ORANGE,
        )
        .legend_entry("values", BLUE)
        .legend_entry("squares", ORANGE)
        .to_small_figure()
}

/// Returns a time plot, a correlogram and a partial correlogram of Pearson or deviance residuals,
/// as in Gamerman, Santos and Franco (2013). A Pearson residual is the forecast error divided by
/// its standard deviation, and a deviance residual is the signed square root of an observation's
/// deviance. Returns no figures if more than half of the residuals are undefined.
fn pearson_or_deviance_figures(
    name: &str,
    values: &[f64],
    x: &[f64],
    axis_kind: AxisKind,
) -> Vec<String> {
    if 2 * stats::non_missing(values).len() < values.len() {
        return Vec::new();
    }
    vec![
        Chart::new(format!("{name} residuals"), axis_kind)
            .line(x, values, DARK_GREY)
            .to_small_figure(),
        correlogram(format!("{name}: autocorrelation"), values, |correlations| {
            correlations
        }),
        correlogram(
            format!("{name}: partial autocorrelation"),
            values,
            partial_autocorrelations,
        ),
    ]
}

/// Returns a normal QQ plot of the quantile residuals. For a long series, the tails are drawn in
/// full and the middle is thinned.
fn normal_qq_plot(caption: String, quantile_residuals: &[f64]) -> String {
    let sorted = stats::sorted(&stats::non_missing(quantile_residuals));
    let count = sorted.len();
    let stride = count.div_ceil(QQ_MIDDLE_POINTS).max(1);
    let is_shown = |&rank: &usize| {
        rank < QQ_TAIL_POINTS || rank + QQ_TAIL_POINTS >= count || rank % stride == 0
    };
    let ranks: Vec<usize> = (0..count).filter(is_shown).collect();
    let normal_quantiles: Vec<f64> = ranks
        .iter()
        .map(|&rank| Residual::quantile_residual((rank as f64 + 0.5) / count as f64))
        .collect();
    let sample_quantiles: Vec<f64> = ranks.iter().map(|&rank| sorted[rank]).collect();
    Chart::new(caption, AxisKind::Real)
        .dots(&normal_quantiles, &sample_quantiles, BLUE)
        .line(&normal_quantiles, &normal_quantiles, ORANGE)
        .to_small_figure()
}

/// Returns four figures for one series: a time plot and a correlogram of its quantile residuals,
/// its PIT histogram, and a QQ plot. `x` holds the positions of the periods.
fn quantile_residual_figures(
    name: &str,
    pit: &[f64],
    x: &[f64],
    axis_kind: AxisKind,
) -> [String; 4] {
    let quantile_residuals: Vec<f64> = pit
        .iter()
        .copied()
        .map(Residual::quantile_residual)
        .collect();
    let pit_histogram = pit_chart(format!("{name}: PIT histogram"), pit);
    [
        Chart::new(format!("{name}: quantile residuals"), axis_kind)
            .line(x, &quantile_residuals, DARK_GREY)
            .to_small_figure(),
        correlogram(
            format!("{name}: autocorrelation"),
            &quantile_residuals,
            |correlations| correlations,
        ),
        pit_histogram.to_small_figure(),
        normal_qq_plot(format!("{name}: normal QQ plot"), &quantile_residuals),
    ]
}

/// Returns the section of residual checks. `table` is `residuals.parquet`, whose rows are ordered
/// by period and then by series.
pub fn render(table: &DataFrame, problem: &Problem) -> Result<String> {
    let Timeline { x, axis_kind } = Timeline::for_problem(problem);
    let pit = table.floats("pit")?;
    let series = &problem.data.y;
    let series_figures = |(i, observed): (usize, &tractable_core::series::Series)| {
        quantile_residual_figures(
            &observed.name,
            &pit.iter()
                .skip(i)
                .step_by(series.len())
                .copied()
                .collect::<Vec<_>>(),
            &x,
            axis_kind,
        )
    };
    let mut figures: Vec<String> = series
        .iter()
        .enumerate()
        .take(MAX_SERIES)
        .flat_map(series_figures)
        .collect();
    if series.len() == 1 {
        figures.extend(pearson_or_deviance_figures(
            "Pearson",
            table.floats("pearson")?,
            &x,
            axis_kind,
        ));
        figures.extend(pearson_or_deviance_figures(
            "deviance",
            table.floats("deviance")?,
            &x,
            axis_kind,
        ));
    }
    Ok(section(
        "Residual checks",
        "The probability integral transform (PIT) of an observation is its one-step predictive \
         distribution function at the observed value. Its quantile residual is the standard normal \
         quantile of the PIT. If the model fits, these residuals are independent and standard normal, \
         and 19 in 20 autocorrelations and histogram bars lie in the grey bands. A QQ plot whose ends \
         bend away from the line shows tails that the model misses.",
        &gallery(&figures, 4 * series.len()),
    ))
}

#[cfg(test)]
mod tests {
    use tractable_core::testing::assert_close;

    use super::*;

    #[test]
    fn the_partial_autocorrelations_of_an_ar2_end_at_its_last_coefficient() {
        // The Yule-Walker equations give the autocorrelations, from lag zero, of an AR(2) with the
        // coefficients 0.5 and 0.3.
        let mut correlations = vec![1.0, 0.5 / (1.0 - 0.3)];
        for lag in 2..6 {
            correlations.push(0.5 * correlations[lag - 1] + 0.3 * correlations[lag - 2]);
        }
        for (actual, expected) in partial_autocorrelations(correlations[1..].to_vec())
            .into_iter()
            .zip([0.5 / 0.7, 0.3, 0.0, 0.0, 0.0])
        {
            assert_close(actual, expected, 1e-12, "partial autocorrelation");
        }
    }
}
