//! The sections of a run's page that plot each parameter's draws: the posterior against the prior,
//! the trace of each chain, and a rank histogram for each chain.

use rayon::prelude::*;
use tractable_core::error::Result;
use tractable_core::stats;
use tractable_engine::inference::Problem;
use tractable_engine::parameter::Parameter;

use super::histogram::bin_proportions;
use crate::report::axis::round_up_to_1_2_5;
use crate::report::chart::{AxisKind, BLUE, Chart, DARK_GREY, ORANGE, PALETTE};
use crate::report::html::{MAX_FIGURES, gallery, paragraph, section};
use crate::store::DataFrame;

/// The number of bins in a posterior histogram, which gives about a hundred draws per bin in a
/// default run.
const POSTERIOR_BINS: usize = 36;
/// Positive draws are plotted on a log scale if their 99.8% quantile exceeds this multiple of their
/// median.
const LOG_SCALE_RATIO: f64 = 15.0;
/// The margin around a posterior histogram, as a fraction of its width and of its height.
const MARGIN_FRACTION: f64 = 0.15;

/// The minimum height of a plotted prior, relative to the peak of the posterior. A lower prior
/// would lie on the axis, so it is magnified.
const MIN_RELATIVE_PRIOR_HEIGHT: f64 = 0.3;

/// A parameter's draws on the scale on which they are plotted: as base-10 logarithms if they span
/// orders of magnitude, and otherwise unchanged.
struct PlottedDraws<'a> {
    parameter: &'a Parameter,
    caption: String,
    draws: Vec<f64>,
    is_log_scale: bool,
}

/// Returns the 0.2% and 99.8% quantiles of the draws, which give their range without the most
/// extreme ones.
fn trimmed_range(draws: &[f64]) -> [f64; 2] {
    [0.002, 0.998].map(|probability| stats::quantile(&mut draws.to_vec(), probability))
}

impl<'a> PlottedDraws<'a> {
    /// Chooses the scale for a parameter's draws, and transforms them to it.
    fn new(parameter: &'a Parameter, draws: &[f64]) -> Self {
        let [_, high] = trimmed_range(draws);
        if draws.iter().all(|&draw| draw > 0.0) && high > LOG_SCALE_RATIO * stats::median(draws) {
            let logs = draws.iter().map(|draw| draw.log10()).collect();
            return Self {
                parameter,
                caption: format!("log10 {}", parameter.name),
                draws: logs,
                is_log_scale: true,
            };
        }
        Self {
            parameter,
            caption: parameter.name.clone(),
            draws: draws.to_vec(),
            is_log_scale: false,
        }
    }
}

/// Returns the smallest factor, 1, 2 or 5 times a power of ten, that raises a prior to
/// `MIN_RELATIVE_PRIOR_HEIGHT`. `relative_height` is the prior's peak divided by the posterior's.
/// The factor is one if the prior is high enough already, or is zero.
fn prior_magnification(relative_height: f64) -> f64 {
    let min_factor = MIN_RELATIVE_PRIOR_HEIGHT / relative_height;
    if !min_factor.is_finite() || min_factor <= 1.0 {
        return 1.0;
    }
    round_up_to_1_2_5(min_factor)
}

/// Returns a figure of the posterior histogram, scaled as a density, with the prior density over
/// it. A flat prior or a prior on a matrix is not drawn.
fn prior_posterior_figure(
    PlottedDraws {
        parameter,
        caption,
        draws,
        is_log_scale,
    }: &PlottedDraws,
) -> String {
    let [low, high] = trimmed_range(draws);
    let [lower_bound, upper_bound] = [parameter.range.low, parameter.range.high]
        .map(|end| if *is_log_scale { end.log10() } else { end });
    let range = (low - MARGIN_FRACTION * (high - low)).max(lower_bound)
        ..(high + MARGIN_FRACTION * (high - low)).min(upper_bound);
    let bin_width = (range.end - range.start) / POSTERIOR_BINS as f64;
    let heights: Vec<f64> = bin_proportions(draws, &range, POSTERIOR_BINS)
        .iter()
        .map(|proportion| proportion / bin_width)
        .collect();
    let mut chart = Chart::new(caption, AxisKind::Density)
        .with_y_range(0.0..(1.0 + MARGIN_FRACTION) * stats::max(heights.iter().copied()));
    chart = chart
        .histogram(range.clone(), &heights, BLUE, true)
        .legend_entry("posterior", BLUE);
    if let Some(prior) = parameter.truncated_prior() {
        // The prior is evaluated at the midpoints of half-bins, and so never at a bound of the
        // parameter's range.
        let x: Vec<f64> = (0..2 * POSTERIOR_BINS)
            .map(|i| range.start + bin_width * (i as f64 + 0.5) / 2.0)
            .collect();
        let prior_density = |&x: &f64| {
            if *is_log_scale {
                // The density of x = log10(θ) is that of θ times the Jacobian 10^x ln 10.
                prior.log_density(10f64.powf(x)).exp() * 10f64.powf(x) * std::f64::consts::LN_10
            } else {
                prior.log_density(x).exp()
            }
        };
        let densities: Vec<f64> = x.iter().map(prior_density).collect();
        let factor = prior_magnification(
            stats::max(densities.iter().copied()) / stats::max(heights.iter().copied()),
        );
        let magnified: Vec<f64> = densities.iter().map(|density| factor * density).collect();
        let label = if factor > 1.0 {
            format!("prior × {}", tractable_core::text::format_exact(factor))
        } else {
            "prior".into()
        };
        chart = chart
            .line(&x, &magnified, ORANGE)
            .legend_entry(&label, ORANGE);
    }
    chart.to_small_figure()
}

/// Returns a trace plot and a rank histogram of the first four chains. `draws` holds all the
/// chains, one after another.
///
/// The ranks are those among all the draws, so a chain that has mixed puts about a tenth of its
/// draws in each of the ten bins. A grey line marks that tenth.
fn trace_and_rank_figures(name: &str, draws: &[f64], draws_per_chain: usize) -> [String; 2] {
    let x = (1..=draws_per_chain).map(|i| i as f64).collect::<Vec<_>>();
    let ranks = stats::ranks(draws);
    let mut trace = Chart::new(format!("{name}: trace"), AxisKind::Integer);
    let mut rank_chart = Chart::new(format!("{name}: ranks"), AxisKind::Density);
    let rank_range = 0.0..draws.len() as f64;
    for ((chain, ranks), &colour) in draws
        .chunks(draws_per_chain)
        .zip(ranks.chunks(draws_per_chain))
        .zip(&PALETTE[..4])
    {
        trace = trace.line(&x, chain, colour);
        rank_chart = rank_chart.histogram(
            rank_range.clone(),
            &bin_proportions(ranks, &rank_range, 10),
            colour,
            false,
        );
    }
    [
        trace.to_small_figure(),
        rank_chart
            .line(&[rank_range.start, rank_range.end], &[0.1; 2], DARK_GREY)
            .with_y_range(0.0..0.22)
            .to_small_figure(),
    ]
}

/// The HTML that shows the draws, in two parts that go to different places on the page.
pub struct DrawFigures {
    /// The section that plots each posterior against its prior.
    pub priors_and_posteriors: String,
    /// The trace plots and rank histograms with their explanation, for the section on convergence.
    pub traces_and_ranks: String,
}

/// Plots the draws in `table`, which is `draws.parquet`.
pub fn render(table: &DataFrame, problem: &Problem) -> Result<DrawFigures> {
    // The rows are ordered by chain, and `.iteration` counts from one in each. Chains are equally
    // long.
    let draws_per_chain = table
        .integers(".iteration")?
        .iter()
        .copied()
        .max()
        .unwrap_or(1)
        .max(1) as usize;
    let parameter_draws: Vec<(&Parameter, &[f64])> = problem
        .space
        .free_parameters()
        .take(MAX_FIGURES)
        .map(|parameter| Ok((parameter, table.floats(&parameter.name)?)))
        .collect::<Result<_>>()?;
    let (prior_figures, trace_figures): (Vec<String>, Vec<[String; 2]>) = parameter_draws
        .par_iter()
        .map(|(parameter, draws)| PlottedDraws::new(parameter, draws))
        .map(|plotted| {
            (
                prior_posterior_figure(&plotted),
                trace_and_rank_figures(&plotted.caption, &plotted.draws, draws_per_chain),
            )
        })
        .unzip();
    let total = problem.space.dimension();
    let traces = gallery(&trace_figures.concat(), 2 * total);
    Ok(DrawFigures {
        priors_and_posteriors: section(
            "Priors and posteriors",
            "Where the prior is as narrow as the posterior, the estimate comes from the prior and not from the data. A prior that is too flat to be seen is drawn taller, by the factor in its legend.",
            &gallery(&prior_figures, total),
        ),
        traces_and_ranks: paragraph(
            "Each of the first four chains has its own colour. If the chains have mixed, their traces \
             overlap and their rank histograms are flat.",
        ) + &traces.replacen("class=gallery", "class=\"gallery pairs\"", 1),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn magnified_priors_are_visible_and_no_taller_than_the_posterior() {
        for height in (0..200).map(|step| 0.9f64.powi(step)) {
            let magnified = height * prior_magnification(height);
            assert!(
                (MIN_RELATIVE_PRIOR_HEIGHT..=1.0).contains(&magnified),
                "{height}"
            );
        }
        assert_eq!(prior_magnification(0.0), 1.0);
    }
}
