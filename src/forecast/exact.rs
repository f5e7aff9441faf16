//! Measures of a predictive law that is an average of exactly known laws.

use rayon::prelude::*;

use super::{Asked, Estimate, ForecastPlan, Known, Outcome};
use crate::inference::Problem;
use crate::numeric::distribution::{Average, Distribution};
use crate::numeric::stats;
use crate::store::Frame;

/// The density is averaged over at most this many parameter draws.
const DENSITY_DRAWS: usize = 40;
/// Grid points on each side of the median.
const DENSITY_POINTS: i32 = 60;

/// The value at risk and the expected shortfall.
pub fn risk(law: &dyn Distribution, level: f64, near: Option<f64>) -> [f64; 2] {
    let quantile = near.map_or_else(|| law.quantile(level), |near| law.quantile_near(level, near));
    [-quantile, law.shortfall(level, quantile)]
}

impl Outcome {
    pub(super) fn is_incomplete(&self) -> bool {
        self.quantiles.iter().chain(self.risks.iter().flatten()).any(|estimate| estimate.value.is_nan())
    }
}

/// Monte Carlo errors come only from averaging over finitely many parameter draws.
pub fn outcome(law: &Average, certain: bool, asked: &Asked) -> Outcome {
    let error = |terms: &[f64]| if certain { 0.0 } else { (stats::variance(terms) / terms.len() as f64).sqrt() };
    // A few of the laws place a quantile cheaply, and the search on all of them starts from there.
    let few = Average(stats::spread(law.0.len().min(8), law.0.len()).into_iter().map(|i| law.0[i]).collect());
    let quantile = |probability: f64| {
        let value = law.quantile_near(probability, few.quantile(probability));
        let slope = if law.is_count() { law.density(value) } else { few.density(value) };
        Estimate::new(value, error(&law.each(|law| law.cdf(value))) / slope)
    };
    let risks = |&level: &f64| {
        let at = quantile(level);
        let deficits = law.each(|law| law.deficit(at.value));
        let mut estimates = [
            Estimate::new(-at.value, at.error),
            Estimate::new(stats::mean(&deficits) / level - at.value, error(&deficits) / level),
        ];
        let conditional: Vec<[f64; 2]> = law.0.iter().map(|law| risk(*law, level, Some(at.value))).collect();
        for (measure, estimate) in estimates.iter_mut().enumerate().filter(|(_, estimate)| !estimate.value.is_nan()) {
            let mut values: Vec<f64> = conditional.iter().map(|risk| risk[measure]).collect();
            estimate.interval = if certain {
                [estimate.value; 2]
            } else {
                [1, 2].map(|end| stats::quantile(&mut values, asked.probabilities()[end]))
            };
        }
        estimates
    };
    Outcome {
        mean: Estimate::new(law.mean(), error(&law.each(|law| law.mean()))).only_if(!law.mean().is_nan()),
        sd: law.variance().sqrt(),
        quantiles: asked.probabilities().map(quantile),
        risks: asked.risk_levels.iter().map(risks).collect(),
    }
}

/// `density.parquet`, on a grid that is dense at the centre and reaches far into the tails.
pub fn density(plan: &ForecastPlan, problem: &Problem, known: &[Known], outcomes: &[&Outcome]) -> Frame {
    let chosen = stats::spread(known.len().min(DENSITY_DRAWS), known.len());
    let points = if known.len() == 1 { 4 * DENSITY_POINTS } else { DENSITY_POINTS };
    let rows: Vec<(usize, i32)> =
        (0..known[0].laws.len()).flat_map(|step| (-points..=points).map(move |point| (step, point))).collect();
    let row = |&(step, point): &(usize, i32)| {
        let law = Average(chosen.iter().map(|&i| &*known[i].laws[step][0]).collect());
        let reach = 12.0 * outcomes[step].sd.min(20.0 * law.guide().1) / law.guide().1;
        let value = outcomes[step].quantiles[0].value
            + law.guide().1 * (reach.asinh() * f64::from(point) / f64::from(points)).sinh();
        [value, law.density(value), law.cdf(value).clamp(0.0, 1.0)]
    };
    plan.rows(problem, rows.iter().map(|row| row.0))
        .with_rows(["value", "density", "cdf"], rows.par_iter().map(row).collect::<Vec<_>>())
}

/// `moments.parquet`: the even moments about the conditional mean, averaged over parameter draws.
pub fn moments(plan: &ForecastPlan, problem: &Problem, by_horizon: &[[f64; 4]]) -> Frame {
    let rows = 0..4 * by_horizon.len();
    plan.rows(problem, rows.clone().map(|row| row / 4))
        .with_integers("order", rows.map(|row| 2 * (row % 4 + 1)))
        .with_floats("value", by_horizon.iter().flatten().copied())
}

pub fn average_moments(known: &[Known]) -> Vec<[f64; 4]> {
    let average = |step: usize, order: usize| {
        stats::mean(&known.iter().map(|known| known.even_moments[step][order]).collect::<Vec<_>>())
    };
    (0..known[0].even_moments.len()).map(|step| std::array::from_fn(|order| average(step, order))).collect()
}
