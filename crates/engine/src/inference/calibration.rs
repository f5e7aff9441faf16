//! Simulation-based calibration of the whole pipeline (Talts et al. 2018).
//!
//! Each replication draws parameters from the prior, simulates data from the model, and samples the
//! posterior as an ordinary run would. If all three steps are correct, the rank of each true value
//! among the posterior draws is uniformly distributed over the replications.

use std::sync::Arc;

use rand::RngExt;
use tractable_core::error::{Error, Result};
use tractable_core::series::Dataset;

use super::diagnostics;
use super::fit::Fit;
use super::fitting::fit;
use super::observer::Observer;
use super::problem::Problem;
use super::sampler::SamplingPlan;
use super::state_paths::{PathShape, StatePaths};
use crate::models::Likelihood;
use crate::numeric::random::{self, Rng, StreamPurpose};
use crate::numeric::special::gamma_cdf;

/// The number of posterior draws among which a true value is ranked. It gives 100 possible ranks.
pub const RANKED_DRAWS: usize = 99;
/// The limit on the absolute value of a simulated observation. A data set that reaches it is
/// skipped, because fourth powers of its values would overflow.
const MAX_SIMULATED_VALUE: f64 = 1e60;
/// An arbitrary credible level. The convergence verdict needs posterior summaries, but does not use
/// their intervals.
const UNUSED_CREDIBLE_LEVEL: f64 = 0.95;

/// A simulation-based calibration study of one model.
pub struct CalibrationStudy<'a> {
    /// The model with the priors from which the true parameters are drawn. Its data fix the shape
    /// of the simulated data.
    pub template: &'a Problem,
    /// A function that builds the same model on other data.
    pub rebuild: &'a (dyn Fn(Dataset) -> Result<Problem> + Sync),
    /// The sampler settings of every replication. Its seed also keys the simulations.
    pub plan: SamplingPlan,
}

/// The result of simulating and fitting one data set.
pub struct Replication {
    /// The rank of each true value among its draws, from 0 to `RANKED_DRAWS`, in the order of
    /// `CalibrationStudy::quantity_names`.
    pub ranks: Vec<usize>,
    /// Whether the fit passed the convergence checks.
    pub converged: bool,
}

/// An observer that stores the state paths of one replication, and forwards only the study's
/// cancellation.
struct ReplicationObserver<'a> {
    study_observer: &'a dyn Observer,
    paths: StatePaths,
}

impl Observer for ReplicationObserver<'_> {
    fn is_cancelled(&self) -> bool {
        self.study_observer.is_cancelled()
    }

    fn state_paths(&self) -> Option<&StatePaths> {
        Some(&self.paths)
    }
}

/// Returns the first, middle and last index of a path of `periods` periods, without duplicates.
fn ranked_periods(periods: usize) -> Vec<usize> {
    let mut ranked = vec![0, periods / 2, periods - 1];
    ranked.dedup();
    ranked
}

/// Returns the quantities that are ranked, for one parameter vector and one path of the `states`,
/// in the order of `CalibrationStudy::quantity_names`. A path holds all the periods of the first
/// state, then those of the next, and is empty if the model cannot draw its states.
fn ranked_quantities(problem: &Problem, theta: &[f64], states: &[f64]) -> Vec<f64> {
    let mut values: Vec<f64> = problem
        .space
        .free_indices()
        .map(|index| theta[index])
        .collect();
    if let Likelihood::Exact(exact) = problem.model.likelihood() {
        values.push(exact.log_likelihood(theta).unwrap_or(f64::NEG_INFINITY));
    }
    let periods = problem.path_periods().len();
    for state in states.chunks(periods) {
        values.extend(ranked_periods(periods).into_iter().map(|t| state[t]));
    }
    values
}

/// Returns the rank of each true value among the draws that have a state path. Ties are broken at
/// random.
fn ranks(fit: &Fit, paths: &StatePaths, truth: &[f64], rng: &mut Rng) -> Result<Vec<usize>> {
    let mut below = vec![0; truth.len()];
    let mut tied = vec![0; truth.len()];
    let can_draw_states = fit.problem.can_draw_states();
    let mut states = vec![
        0.0;
        if can_draw_states {
            fit.problem.path_length()
        } else {
            0
        }
    ];
    for (path, &draw) in paths.draw_indices.iter().enumerate() {
        paths.store.get(path, 0, &mut states)?;
        for (i, value) in ranked_quantities(&fit.problem, &fit.theta(draw), &states)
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

impl CalibrationStudy<'_> {
    /// Returns the names of the ranked quantities: the free parameters, the log-likelihood if it is
    /// exact, and each state in its first, middle and last period if states can be drawn.
    pub fn quantity_names(&self) -> Vec<String> {
        let template = self.template;
        let mut names: Vec<String> = template
            .space
            .free_parameters()
            .map(|parameter| parameter.name.clone())
            .collect();
        if template.has_exact_likelihood() {
            names.push("log-likelihood".into());
        }
        if !template.can_draw_states() {
            return names;
        }
        let periods = template.path_periods();
        for state in template.state_names() {
            for t in ranked_periods(periods.len()) {
                names.push(format!("{state} at t = {}", periods.start + t + 1));
            }
        }
        names
    }

    /// Builds the model on the simulated observations `y` (one vector per series), under the
    /// template's priors. Returns `None` if the values are too large or the model rejects them.
    fn problem_with_observations(&self, y: &[Vec<f64>]) -> Option<Problem> {
        if !y.iter().flatten().all(|y| y.abs() < MAX_SIMULATED_VALUE) {
            return None;
        }
        let mut data = self.template.data.clone();
        for (series, y) in data.y.iter_mut().zip(y) {
            // The rows that the model conditions on, such as its first lags, are not simulated.
            // They keep the template's values, with zero for a missing one.
            let presample = series.values[..self.template.conditioning_rows()]
                .iter()
                .map(|&y| if y.is_nan() { 0.0 } else { y });
            series.values = presample.chain(y.iter().copied()).collect();
        }
        let mut problem = (self.rebuild)(data).ok()?;
        problem.space = problem.space.with_priors_of(&self.template.space);
        Some(problem)
    }

    /// Simulates and fits the data set with index `replication`.
    ///
    /// Returns `None` if the program rejects the data or finds no proper posterior. Skipping a data
    /// set for a reason that depends only on the data does not bias the ranks.
    pub fn run_replication(
        &self,
        replication: usize,
        observer: &dyn Observer,
    ) -> Result<Option<Replication>> {
        let mut rng = random::stream(self.plan.seed, StreamPurpose::Simulation, &[replication]);
        let theta = self.template.space.draw_from_prior(&mut rng);
        let simulation = self.template.model.simulate(&theta, &mut rng)?;
        let Some(problem) = self.problem_with_observations(&simulation.y) else {
            return Ok(None);
        };
        let plan = SamplingPlan {
            seed: rng.random(),
            ..self.plan
        };
        let observer = ReplicationObserver {
            study_observer: observer,
            paths: StatePaths::in_memory(PathShape::smoothed(
                &problem,
                RANKED_DRAWS,
                plan.total_draws(),
            )),
        };
        let fit = match fit(&Arc::new(problem), plan, None, &observer) {
            Err(Error::NoPosterior(_)) => return Ok(None),
            outcome => outcome?,
        };
        observer.paths.draw(&fit, &observer)?;
        let truth = ranked_quantities(&fit.problem, &theta, &simulation.states);
        Ok(Some(Replication {
            ranks: ranks(&fit, &observer.paths, &truth, &mut rng)?,
            converged: diagnostics::convergence_verdict(
                &fit,
                &fit.summaries(UNUSED_CREDIBLE_LEVEL),
                UNUSED_CREDIBLE_LEVEL,
            )
            .converged,
        }))
    }
}

/// Returns the p-value of Neyman's smooth test that the `ranks` are uniform.
///
/// The test uses the first four Legendre polynomials P_k, which detect errors in location, scale,
/// skewness and tails. With the n ranks rescaled to x_i in (−1, 1), the statistic is
///
/// ```text
/// Σ_k (2k + 1) (Σ_i P_k(x_i))² / n,   chi-squared on 4 degrees of freedom under the null.
/// ```
pub fn uniformity_p_value(ranks: &[usize]) -> f64 {
    let legendre: [fn(f64) -> f64; 4] = [
        |x| x,
        |x| 1.5 * x * x - 0.5,
        |x| 2.5 * x.powi(3) - 1.5 * x,
        |x| (35.0 * x.powi(4) - 30.0 * x * x + 3.0) / 8.0,
    ];
    let mut statistic = 0.0;
    for (polynomial, order) in legendre.into_iter().zip(1u8..) {
        let scaled_ranks = ranks
            .iter()
            .map(|&rank| 2.0 * (rank as f64 + 0.5) / (RANKED_DRAWS + 1) as f64 - 1.0);
        statistic += f64::from(2 * order + 1) * scaled_ranks.map(polynomial).sum::<f64>().powi(2);
    }
    // Half of a chi-squared variable on 4 degrees of freedom is Gamma(2, 1).
    1.0 - gamma_cdf(2.0, statistic / ranks.len() as f64 / 2.0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::special::normal_cdf;

    #[test]
    fn the_test_accepts_uniform_ranks_and_rejects_narrow_or_shifted_posteriors() {
        let mut rng = random::seeded(16);
        // The true value is standard normal, and is ranked in a posterior N(mean, sd²), which is
        // correct only at (0, 1). The factor 99.999 gives ranks from 0 to 99.
        let mut p_value_for = |mean: f64, sd: f64| {
            let rank = |_| (normal_cdf((random::normal(&mut rng) - mean) / sd) * 99.999) as usize;
            uniformity_p_value(&(0..200).map(rank).collect::<Vec<_>>())
        };
        tractable_core::testing::assert_mean(
            (0..300).map(|_| p_value_for(0.0, 1.0)).collect::<Vec<_>>(),
            0.5,
            "p-value",
        );
        assert!(p_value_for(0.5, 1.0) < 1e-5 && p_value_for(0.0, 0.6) < 1e-5);
    }
}
