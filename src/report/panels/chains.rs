//! The sections of a run's page that plot each parameter's draws: the posterior against the prior,
//! the trace of each chain, and a rank histogram for each chain.

use rayon::prelude::*;

use super::histogram::histogram;
use tractable_core::error::Result;
use tractable_core::stats;
use tractable_engine::inference::Problem;
use tractable_engine::parameter::Parameter;

use crate::report::chart::{BLUE, COLOURS, Chart, INK, ORANGE, Ruler};
use crate::report::html::{MOST_FIGURES, gallery, section};
use crate::store::Frame;

/// The number of bins in a posterior histogram, which gives about a hundred draws per bin in a
/// default run.
const BINS: usize = 36;
/// Positive draws are plotted on a log scale if their 99.8% quantile exceeds this multiple of their
/// median.
const WIDE_SPAN: f64 = 15.0;
/// The margin around a posterior histogram, as a fraction of its width and of its height.
const MARGIN: f64 = 0.15;

/// The minimum height of a plotted prior, relative to the peak of the posterior. A lower prior
/// would lie on the axis, so it is magnified.
const LEAST_PRIOR_HEIGHT: f64 = 0.3;

/// A parameter's draws on the scale on which they are plotted: as base-10 logarithms if they span
/// orders of magnitude, and otherwise unchanged.
struct Shown<'a> {
    parameter: &'a Parameter,
    caption: String,
    draws: Vec<f64>,
    logarithmic: bool,
}

/// Returns the 0.2% and 99.8% quantiles of the draws, which give their range without the most
/// extreme ones.
fn ends(draws: &[f64]) -> [f64; 2] {
    [0.002, 0.998].map(|probability| stats::quantile(&mut draws.to_vec(), probability))
}

impl<'a> Shown<'a> {
    /// Chooses the scale for a parameter's draws, and transforms them to it.
    fn new(parameter: &'a Parameter, draws: &[f64]) -> Self {
        let [_, high] = ends(draws);
        if draws.iter().all(|&draw| draw > 0.0) && high > WIDE_SPAN * stats::median(draws) {
            let logs = draws.iter().map(|draw| draw.log10()).collect();
            return Self {
                parameter,
                caption: format!("log10 {}", parameter.name),
                draws: logs,
                logarithmic: true,
            };
        }
        Self {
            parameter,
            caption: parameter.name.clone(),
            draws: draws.to_vec(),
            logarithmic: false,
        }
    }
}

/// Returns the smallest factor, 1, 2 or 5 times a power of ten, that raises a prior to
/// `MIN_RELATIVE_PRIOR_HEIGHT`. `relative_height` is the prior's peak divided by the posterior's.
/// The factor is one if the prior is high enough already, or is zero.
fn magnification(height: f64) -> f64 {
    let needed = LEAST_PRIOR_HEIGHT / height;
    if !needed.is_finite() || needed <= 1.0 {
        return 1.0;
    }
    let power = 10f64.powi(needed.log10().floor() as i32);
    [1.0, 2.0, 5.0]
        .into_iter()
        .map(|digit| digit * power)
        .find(|&factor| factor >= needed)
        .unwrap_or(10.0 * power)
}

/// Returns a figure of the posterior histogram, scaled as a density, with the prior density over
/// it. A flat prior or a prior on a matrix is not drawn.
fn against_prior(
    Shown {
        parameter,
        caption,
        draws,
        logarithmic,
    }: &Shown,
) -> String {
    let [low, high] = ends(draws);
    let [least, most] = [parameter.range.low, parameter.range.high]
        .map(|end| if *logarithmic { end.log10() } else { end });
    let range = (low - MARGIN * (high - low)).max(least)..(high + MARGIN * (high - low)).min(most);
    let width = (range.end - range.start) / BINS as f64;
    let heights: Vec<f64> = histogram(draws, &range, BINS)
        .iter()
        .map(|share| share / width)
        .collect();
    let mut chart = Chart::new(caption, Ruler::Shape)
        .within(0.0..(1.0 + MARGIN) * stats::max(heights.iter().copied()));
    chart = chart
        .bins(range.clone(), &heights, BLUE, true)
        .key("posterior", BLUE);
    if let Some(prior) = parameter.cut_prior() {
        let x: Vec<f64> = (0..2 * BINS)
            .map(|i| range.start + width * (i as f64 + 0.5) / 2.0)
            .collect();
        let density = |&x: &f64| {
            if *logarithmic {
                // The density of x = log10(θ) is that of θ times the Jacobian 10^x ln 10.
                prior.log_density(10f64.powf(x)).exp() * 10f64.powf(x) * std::f64::consts::LN_10
            } else {
                prior.log_density(x).exp()
            }
        };
        let densities: Vec<f64> = x.iter().map(density).collect();
        let factor = magnification(
            stats::max(densities.iter().copied()) / stats::max(heights.iter().copied()),
        );
        let shown: Vec<f64> = densities.iter().map(|density| factor * density).collect();
        let label = if factor > 1.0 {
            format!("prior × {}", tractable_core::text::exact(factor))
        } else {
            "prior".into()
        };
        chart = chart.line(&x, &shown, ORANGE).key(&label, ORANGE);
    }
    chart.small()
}

/// Returns a trace plot and a rank histogram of the first four chains. `draws` holds all the
/// chains, one after another.
///
/// The ranks are those among all the draws, so a chain that has mixed puts about a tenth of its
/// draws in each of the ten bins.
fn trace_and_ranks(name: &str, draws: &[f64], length: usize) -> [String; 2] {
    let x = (1..=length).map(|i| i as f64).collect::<Vec<_>>();
    let ranks = stats::ranks(draws);
    let mut trace = Chart::new(format!("{name}: trace"), Ruler::Whole);
    let mut ranked = Chart::new(format!("{name}: ranks"), Ruler::Shape);
    let all = 0.0..draws.len() as f64;
    for ((chain, ranks), &colour) in draws
        .chunks(length)
        .zip(ranks.chunks(length))
        .zip(&COLOURS[..4])
    {
        trace = trace.line(&x, chain, colour);
        ranked = ranked.bins(all.clone(), &histogram(ranks, &all, 10), colour, false);
    }
    [
        trace.small(),
        ranked
            .line(&[all.start, all.end], &[0.1; 2], INK)
            .within(0.0..0.22)
            .small(),
    ]
}

/// Returns the section of priors and posteriors and the section of traces and ranks. `table` is
/// `draws.parquet`.
pub fn render(table: &Frame, problem: &Problem) -> Result<String> {
    let length = table
        .integers(".iteration")?
        .iter()
        .copied()
        .max()
        .unwrap_or(1)
        .max(1) as usize;
    let shown: Vec<(&Parameter, &[f64])> = problem
        .space
        .free()
        .take(MOST_FIGURES)
        .map(|parameter| Ok((parameter, table.floats(&parameter.name)?)))
        .collect::<Result<_>>()?;
    let (priors, traces): (Vec<String>, Vec<[String; 2]>) = shown
        .par_iter()
        .map(|(parameter, draws)| Shown::new(parameter, draws))
        .map(|shown| {
            (
                against_prior(&shown),
                trace_and_ranks(&shown.caption, &shown.draws, length),
            )
        })
        .unzip();
    let total = problem.space.dimension();
    Ok(section(
        "Priors and posteriors",
        "Where the prior is as narrow as the posterior, the estimate comes from the prior and not from the data. A prior that is too flat to be seen is drawn taller, by the factor in its key.",
        &gallery(&priors, total),
    ) + &section(
        "Traces and ranks",
        "One colour for each of the first four chains. Chains that have mixed overlap, and their \
         ranks are level.",
        &gallery(&traces.concat(), 2 * total).replacen(
            "class=gallery",
            "class=\"gallery pairs\"",
            1,
        ),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_prior_is_lifted_into_view_and_none_out_of_it() {
        for height in (0..200).map(|step| 0.9f64.powi(step)) {
            let shown = height * magnification(height);
            assert!((LEAST_PRIOR_HEIGHT..=1.0).contains(&shown), "{height}");
        }
        assert_eq!(magnification(0.0), 1.0);
    }
}
