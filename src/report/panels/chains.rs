//! Priors against posteriors, traces and rank plots.

use rayon::prelude::*;

use super::{MOST, histogram};
use crate::error::Result;
use crate::inference::Problem;
use crate::numeric::stats;
use crate::parameter::Parameter;
use crate::posterior::convergence::ranks;
use crate::report::chart::{COLOURS, Chart, INK, Scale};
use crate::report::html::{gallery, section};
use crate::store::Frame;

const BINS: usize = 36;

/// A parameter's draws as they are drawn: as logarithms, if they span orders of magnitude.
struct Shown<'a> {
    parameter: &'a Parameter,
    caption: String,
    draws: Vec<f64>,
    logarithmic: bool,
}

fn ends(draws: &[f64]) -> [f64; 2] {
    [0.002, 0.998].map(|probability| stats::quantile(&mut draws.to_vec(), probability))
}

impl<'a> Shown<'a> {
    fn new(parameter: &'a Parameter, draws: &[f64]) -> Self {
        let logarithmic = draws.iter().all(|&draw| draw > 0.0) && ends(draws)[1] > 15.0 * stats::median(draws);
        let (caption, draws) = match logarithmic {
            true => (format!("log10 {}", parameter.name), draws.iter().map(|draw| draw.log10()).collect()),
            false => (parameter.name.clone(), draws.to_vec()),
        };
        Self { parameter, caption, draws, logarithmic }
    }
}

fn against_prior(Shown { parameter, caption, draws, logarithmic }: &Shown) -> String {
    let [low, high] = ends(draws);
    let [least, most] =
        [parameter.range.low, parameter.range.high].map(|end| if *logarithmic { end.log10() } else { end });
    let range = (low - 0.15 * (high - low)).max(least)..(high + 0.15 * (high - low)).min(most);
    let width = (range.end - range.start) / BINS as f64;
    let heights: Vec<f64> = histogram(draws, &range, BINS).iter().map(|share| share / width).collect();
    let mut chart = Chart::new(caption, Scale::Shape).within(0.0..1.15 * stats::max(heights.iter().copied()));
    chart = chart.bins(range.clone(), &heights, COLOURS[0], true).key("posterior", COLOURS[0]);
    if let Some(prior) = parameter.cut_prior() {
        let x: Vec<f64> = (0..2 * BINS).map(|i| range.start + width * (i as f64 + 0.5) / 2.0).collect();
        let density = |&x: &f64| match logarithmic {
            true => prior.log_density(10f64.powf(x)).exp() * 10f64.powf(x) * std::f64::consts::LN_10,
            false => prior.log_density(x).exp(),
        };
        chart = chart.line(&x, &x.iter().map(density).collect::<Vec<_>>(), COLOURS[1]).key("prior", COLOURS[1]);
    }
    chart.small()
}

fn trace_and_ranks(name: &str, draws: &[f64], length: usize) -> [String; 2] {
    let (x, ranks) = ((1..=length).map(|i| i as f64).collect::<Vec<_>>(), ranks(draws));
    let (mut trace, mut ranked) =
        (Chart::new(format!("{name}: trace"), Scale::Whole), Chart::new(format!("{name}: ranks"), Scale::Shape));
    let all = 0.0..draws.len() as f64;
    for ((chain, ranks), &colour) in draws.chunks(length).zip(ranks.chunks(length)).zip(&COLOURS[..4]) {
        trace = trace.line(&x, chain, colour);
        ranked = ranked.bins(all.clone(), &histogram(ranks, &all, 10), colour, false);
    }
    [trace.small(), ranked.line(&[all.start, all.end], &[0.1; 2], INK).within(0.0..0.22).small()]
}

pub fn render(table: &Frame, problem: &Problem) -> Result<String> {
    let length = table.integers(".iteration")?.iter().copied().max().unwrap_or(1).max(1) as usize;
    let shown: Vec<(&Parameter, &[f64])> = problem
        .space
        .free()
        .take(MOST)
        .map(|parameter| Ok((parameter, table.floats(&parameter.name)?)))
        .collect::<Result<_>>()?;
    let (priors, traces): (Vec<String>, Vec<[String; 2]>) = shown
        .par_iter()
        .map(|(parameter, draws)| Shown::new(parameter, draws))
        .map(|shown| (against_prior(&shown), trace_and_ranks(&shown.caption, &shown.draws, length)))
        .unzip();
    let total = problem.space.dimension();
    Ok(section(
        "Priors and posteriors",
        "Where the prior is as narrow as the posterior, the estimate comes from the prior and not from the data.",
        &gallery(&priors, total),
    ) + &section(
        "Traces and ranks",
        "One colour for each of the first four chains. Chains that have mixed overlap, and their ranks are level.",
        &gallery(&traces.concat(), 2 * total).replacen("class=gallery", "class=\"gallery pairs\"", 1),
    ))
}
