//! Simulation-based calibration of the whole pipeline (Talts et al. 2018).
//!
//! Parameters are drawn from the prior, data from the model, and the posterior is sampled as a run
//! would. If all of that is right, the rank of each true value among the draws is uniform.

use std::sync::Arc;

use rand::RngExt;

use super::diagnosis;
use super::fit::Fit;
use super::fitting::fit;
use super::observer::Observer;
use super::paths::{PathShape, Paths};
use super::problem::Problem;
use super::sampler::Plan;
use crate::models::Likelihood;
use crate::numeric::random::{self, Purpose, Rng};
use crate::numeric::special::gamma_cdf;
use tractable_core::error::{Error, Result};
use tractable_core::series::Dataset;

/// Draws that a true value is ranked among, which gives a hundred possible ranks.
pub const DRAWS: usize = 99;
/// Simulated data beyond this are left out, since their fourth powers would overflow.
const LARGEST_VALUE: f64 = 1e60;
/// The verdict needs summaries, whose intervals play no part in it.
const ANY_LEVEL: f64 = 0.95;

/// The data sets of one model.
pub struct Study<'a> {
    /// The model with the priors that are drawn from, on data of the right shape.
    pub template: &'a Problem,
    /// Builds the same model on other data.
    pub rebuild: &'a (dyn Fn(Dataset) -> Result<Problem> + Sync),
    pub plan: Plan,
}

/// What came of one data set.
pub struct Trial {
    /// By quantity, the rank of the true value among the draws.
    pub ranks: Vec<usize>,
    pub converged: bool,
}

/// Keeps a trial's paths, and otherwise only listens for the study's cancellation.
struct TrialObserver<'a> {
    study: &'a dyn Observer,
    paths: Paths,
}

impl Observer for TrialObserver<'_> {
    fn is_cancelled(&self) -> bool {
        self.study.is_cancelled()
    }

    fn paths(&self) -> Option<&Paths> {
        Some(&self.paths)
    }
}

/// The first, middle and last of the `periods` of a path, each once.
fn checked_periods(periods: usize) -> Vec<usize> {
    let mut checked = vec![0, periods / 2, periods - 1];
    checked.dedup();
    checked
}

/// The values of [`Study::quantity_names`].
fn quantities(problem: &Problem, theta: &[f64], states: &[f64]) -> Vec<f64> {
    let mut values: Vec<f64> = problem.space.indices().map(|index| theta[index]).collect();
    if let Likelihood::Exact(exact) = problem.model.likelihood() {
        values.push(exact.log_likelihood(theta).unwrap_or(f64::NEG_INFINITY));
    }
    let periods = problem.path_periods().len();
    for state in states.chunks(periods) {
        values.extend(checked_periods(periods).into_iter().map(|t| state[t]));
    }
    values
}

/// The rank of each true value among the draws that have paths. Ties are broken at random.
fn ranks(fit: &Fit, paths: &Paths, truth: &[f64], rng: &mut Rng) -> Result<Vec<usize>> {
    let mut below = vec![0; truth.len()];
    let mut tied = vec![0; truth.len()];
    let mut states = vec![0.0; fit.problem.path_length()];
    for (path, &draw) in paths.owners.iter().enumerate() {
        paths.store.get(path, 0, &mut states)?;
        for (i, value) in quantities(&fit.problem, &fit.theta(draw), &states)
            .into_iter()
            .enumerate()
        {
            below[i] += usize::from(value < truth[i]);
            tied[i] += usize::from(value == truth[i]);
        }
    }
    Ok(below
        .into_iter()
        .zip(tied)
        .map(|(below, tied)| below + rng.random_range(0..=tied))
        .collect())
}

impl Study<'_> {
    /// What is ranked: the free parameters, the log-likelihood, and each state in three periods.
    pub fn quantity_names(&self) -> Vec<String> {
        let template = self.template;
        let mut names: Vec<String> = template
            .space
            .free()
            .map(|parameter| parameter.name.clone())
            .collect();
        if template.is_exact() {
            names.push("log-likelihood".into());
        }
        let periods = template.path_periods();
        for state in template.state_names() {
            for t in checked_periods(periods.len()) {
                names.push(format!("{state} at t = {}", periods.start + t + 1));
            }
        }
        names
    }

    /// The model on simulated observations, under the template's priors. `None` if it refuses them.
    fn problem_on(&self, y: &[Vec<f64>]) -> Option<Problem> {
        if !y.iter().flatten().all(|y| y.abs() < LARGEST_VALUE) {
            return None;
        }
        let mut data = self.template.data.clone();
        for (series, y) in data.y.iter_mut().zip(y) {
            let before = series.values[..self.template.conditioned()]
                .iter()
                .map(|&y| if y.is_nan() { 0.0 } else { y });
            series.values = before.chain(y.iter().copied()).collect();
        }
        let mut problem = (self.rebuild)(data).ok()?;
        problem.space = problem.space.with_priors_of(&self.template.space);
        Some(problem)
    }

    /// Simulates and fits data set number `set`. `None` if the data are ones that the program
    /// refuses, which does not bias the ranks.
    pub fn trial(&self, set: usize, observer: &dyn Observer) -> Result<Option<Trial>> {
        let mut rng = random::stream(self.plan.seed, Purpose::Simulation, &[set]);
        let theta = self.template.space.draw(&mut rng);
        let simulation = self.template.model.simulate(&theta, &mut rng)?;
        let Some(problem) = self.problem_on(&simulation.y) else {
            return Ok(None);
        };
        let plan = Plan {
            seed: rng.random(),
            ..self.plan
        };
        let observer = TrialObserver {
            study: observer,
            paths: Paths::in_memory(PathShape::smoothed(&problem, DRAWS, plan.total())),
        };
        let fit = match fit(&Arc::new(problem), plan, None, &observer) {
            Err(Error::NoPosterior(_)) => return Ok(None),
            outcome => outcome?,
        };
        observer.paths.draw(&fit, &observer)?;
        let truth = quantities(&fit.problem, &theta, &simulation.states);
        Ok(Some(Trial {
            ranks: ranks(&fit, &observer.paths, &truth, &mut rng)?,
            converged: diagnosis::verdict(&fit, &fit.summaries(ANY_LEVEL), ANY_LEVEL).converged,
        }))
    }
}

/// Neyman's smooth test of uniformity, on the first four Legendre polynomials: bias, width, skew
/// and tails.
pub fn p_value(ranks: &[usize]) -> f64 {
    let legendre: [fn(f64) -> f64; 4] = [
        |x| x,
        |x| 1.5 * x * x - 0.5,
        |x| 2.5 * x.powi(3) - 1.5 * x,
        |x| (35.0 * x.powi(4) - 30.0 * x * x + 3.0) / 8.0,
    ];
    let mut statistic = 0.0;
    for (polynomial, order) in legendre.into_iter().zip(1u8..) {
        let places = ranks
            .iter()
            .map(|&rank| 2.0 * (rank as f64 + 0.5) / (DRAWS + 1) as f64 - 1.0);
        statistic += f64::from(2 * order + 1) * places.map(polynomial).sum::<f64>().powi(2);
    }
    1.0 - gamma_cdf(2.0, statistic / ranks.len() as f64 / 2.0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::special::normal_cdf;

    #[test]
    fn the_test_accepts_uniform_ranks_and_rejects_narrow_or_shifted_posteriors() {
        let mut rng = random::seeded(16);
        let mut p = |mean: f64, sd: f64| {
            let rank = |_| (normal_cdf((random::normal(&mut rng) - mean) / sd) * 99.999) as usize;
            p_value(&(0..200).map(rank).collect::<Vec<_>>())
        };
        tractable_core::testing::assert_mean(
            (0..300).map(|_| p(0.0, 1.0)).collect::<Vec<_>>(),
            0.5,
            "p-value",
        );
        assert!(p(0.5, 1.0) < 1e-5 && p(0.0, 0.6) < 1e-5);
    }
}
