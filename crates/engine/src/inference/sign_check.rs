//! A check, before sampling, that some rotation meets the sign restrictions of a VAR.
//!
//! Given the parameters, the states of a VAR can be drawn exactly, and they carry most of the
//! uncertainty in its responses. So draws of the states at one parameter vector show whether the signs
//! can be met. The model's starting values settle the usual case, and a refusal needs the posterior mode.

use super::observer::Observer;
use super::problem::Problem;
use super::responses::{Outcome, ResponsePlan};
use crate::models::{Exact, Likelihood};
use crate::numeric::optimize;
use crate::numeric::random::{self, Purpose};
use tractable_core::error::Result;

/// Draws at the starting values, all of which must meet the signs for the check to end there. Signs that
/// hold in only half the draws get this far once in 16 times.
const DRAWS_AT_START: usize = 4;
/// Draws at the mode, of which one must meet the signs. Signs that hold in 5% of the draws are refused
/// once in 28,000 times, and rarer ones leave too few draws for a band.
const DRAWS_AT_MODE: usize = 200;
/// The log density left to gain when the search for the mode ends. A posterior draw is lower than this.
const MODE_TOLERANCE: f64 = 0.5;

/// How the draws fared at one of the plan's dates.
#[derive(Clone, Default)]
struct Tally {
    met: usize,
    /// The number of the last shock that any failed search reached.
    furthest_shock: Option<usize>,
}

struct SignCheck<'a> {
    plan: &'a ResponsePlan,
    problem: &'a Problem,
    exact: &'a dyn Exact,
    seed: u64,
    observer: &'a dyn Observer,
}

impl SignCheck<'_> {
    /// A tally for each date over at most `draws` draws of the states, which ends once `enough` have met
    /// the signs. `None` if the model cannot be evaluated at this unconstrained `position`.
    fn tally(&self, position: &[f64], draws: usize, enough: usize) -> Result<Option<Vec<Tally>>> {
        let theta = self.problem.space.constrain(position).theta;
        let Ok(smoother) = self.exact.smoother(&theta) else {
            return Ok(None);
        };
        let periods = self.problem.path_periods().len();
        let mut path = vec![0.0; self.problem.path_length()];
        let mut tallies = vec![Tally::default(); self.plan.periods.len()];
        for draw in 0..draws {
            self.observer.check()?;
            let mut rng = random::stream(self.seed, Purpose::Rotation, &[draw]);
            smoother(&mut rng, &mut path);
            for (tally, &period) in tallies.iter_mut().zip(&self.plan.periods) {
                if tally.met >= enough {
                    continue;
                }
                // A path holds constant states once, and others for every period.
                let first = period.min(periods - 1);
                let states: Vec<f64> = path[first..].iter().step_by(periods).copied().collect();
                match self.plan.identify(&states, &mut rng) {
                    Outcome::Identified(_) => tally.met += 1,
                    Outcome::Unmet(shock) => {
                        tally.furthest_shock = tally.furthest_shock.max(Some(shock));
                    }
                    Outcome::Singular => {}
                }
            }
            if tallies.iter().all(|tally| tally.met >= enough) {
                break;
            }
        }
        Ok(Some(tallies))
    }

    /// The unconstrained position of the posterior mode, unless `start` cannot be evaluated.
    fn mode(&self, start: &[f64]) -> Option<Vec<f64>> {
        if start.is_empty() {
            return Some(Vec::new());
        }
        let space = &self.problem.space;
        let log_posterior = |position: &[f64]| {
            let point = space.constrain(position);
            if !point.log_prior.is_finite() || self.observer.is_cancelled() {
                return f64::NEG_INFINITY;
            }
            match self.exact.log_likelihood(&point.theta) {
                Ok(log_likelihood) => point.log_prior + log_likelihood,
                Err(_) => f64::NEG_INFINITY,
            }
        };
        let mode = optimize::maximize(&log_posterior, start, &space.units(), MODE_TOLERANCE)?;
        Some(mode.position.as_slice().to_vec())
    }

    /// A model that cannot be evaluated passes, because the sampler explains that fault better.
    fn run(&self, start: &[f64]) -> Result<()> {
        if let Some(tallies) = self.tally(start, DRAWS_AT_START, DRAWS_AT_START)?
            && tallies.iter().all(|tally| tally.met == DRAWS_AT_START)
        {
            return Ok(());
        }
        let Some(mode) = self.mode(start) else {
            return Ok(());
        };
        let tallies = self.tally(&mode, DRAWS_AT_MODE, 1)?.unwrap_or_default();
        for (tally, &period) in tallies.iter().zip(&self.plan.periods) {
            if tally.met == 0
                && let Some(shock) = tally.furthest_shock
            {
                let date = self.problem.period_name(period);
                return self.plan.refuse_signs(shock, &date);
            }
        }
        Ok(())
    }
}

/// Refuses sign restrictions that no draw of the states at the posterior mode can meet.
pub fn require_attainable(
    plan: &ResponsePlan,
    problem: &Problem,
    seed: u64,
    observer: &dyn Observer,
) -> Result<()> {
    if plan.signs.is_none() {
        return Ok(());
    }
    let Likelihood::Exact(exact) = problem.model.likelihood() else {
        return Ok(());
    };
    let check = SignCheck {
        plan,
        problem,
        exact,
        seed,
        observer,
    };
    match problem.space.starts().first() {
        Some(start) => check.run(start),
        None => Ok(()),
    }
}
