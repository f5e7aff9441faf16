//! A check, before sampling, that some rotation meets the sign restrictions of a VAR. A rotation is
//! a set of orthonormal combinations of the Cholesky shocks.
//!
//! Given the parameters, the states of a VAR can be drawn exactly, and they account for most of the
//! uncertainty in its responses. So draws of the states at one parameter vector show whether the
//! restrictions can be met. A few draws at the model's starting values are usually enough to pass.
//! The restrictions are rejected only after many draws at the posterior mode have failed.

use tractable_core::error::Result;

use super::impulse_responses::{ResponsePlan, ShockIdentification};
use super::observer::Observer;
use super::problem::Problem;
use crate::models::{ExactLikelihood, Likelihood};
use crate::numeric::optimize;
use crate::numeric::random::{self, StreamPurpose};

/// The number of draws at the starting values. The check passes at once if all of them meet the
/// restrictions. Restrictions that hold in only half the draws pass this way once in 16 times.
const DRAWS_AT_START: usize = 4;
/// The number of draws at the posterior mode, of which one must meet the restrictions. Restrictions
/// that hold in 5% of the draws are rejected once in 28,000 times, and rarer ones leave too few
/// draws for a band.
const DRAWS_AT_MODE: usize = 200;
/// The remaining gain in log density at which the mode search stops. A typical posterior draw lies
/// further than this below the mode.
const MODE_TOLERANCE: f64 = 0.5;

/// The results of the draws at one of the plan's dates.
#[derive(Clone, Default)]
struct SignCheckCounts {
    /// The number of draws for which a rotation met all the restrictions.
    successes: usize,
    /// The index of the last shock that any failed search for a rotation reached.
    furthest_shock: Option<usize>,
}

/// The inputs of the check on the sign restrictions.
struct SignCheck<'a> {
    plan: &'a ResponsePlan,
    problem: &'a Problem,
    exact: &'a dyn ExactLikelihood,
    seed: u64,
    observer: &'a dyn Observer,
}

impl SignCheck<'_> {
    /// Draws the states up to `max_draws` times, and counts at each date the draws that meet the
    /// restrictions. Counting stops at `required_successes`.
    ///
    /// Returns `None` if the model cannot be evaluated at this unconstrained `position`.
    fn count_successes(
        &self,
        position: &[f64],
        max_draws: usize,
        required_successes: usize,
    ) -> Result<Option<Vec<SignCheckCounts>>> {
        let theta = self.problem.space.constrain(position).theta;
        let Some(Ok(smoother)) = self
            .exact
            .smoother()
            .map(|smoother| smoother.path_sampler(&theta))
        else {
            return Ok(None);
        };
        let periods = self.problem.path_periods().len();
        let mut path = vec![0.0; self.problem.path_length()];
        let mut counts_by_date = vec![SignCheckCounts::default(); self.plan.periods.len()];
        for draw in 0..max_draws {
            self.observer.check_cancelled()?;
            let mut rng = random::stream(self.seed, StreamPurpose::Rotation, &[draw]);
            smoother(&mut rng, &mut path);
            for (counts, &period) in counts_by_date.iter_mut().zip(&self.plan.periods) {
                if counts.successes >= required_successes {
                    continue;
                }
                // A path holds all the periods of the first state, then those of the next. Constant
                // states have only one period.
                let first = period.min(periods - 1);
                let states: Vec<f64> = path[first..].iter().step_by(periods).copied().collect();
                match self.plan.identify(&states, &mut rng) {
                    ShockIdentification::Identified(_) => counts.successes += 1,
                    ShockIdentification::SignsUnmet(shock) => {
                        counts.furthest_shock = counts.furthest_shock.max(Some(shock));
                    }
                    ShockIdentification::SingularCovariance => {}
                }
            }
            if counts_by_date
                .iter()
                .all(|counts| counts.successes >= required_successes)
            {
                break;
            }
        }
        Ok(Some(counts_by_date))
    }

    /// Returns the unconstrained position of the posterior mode, or `None` if `start` cannot be
    /// evaluated.
    fn find_mode(&self, start: &[f64]) -> Option<Vec<f64>> {
        // The position is empty if every parameter is fixed.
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
        let mode = optimize::maximize(&log_posterior, start, &space.step_scales(), MODE_TOLERANCE)?;
        Some(mode.position.as_slice().to_vec())
    }

    /// Runs the check from the unconstrained position `start`. A model that cannot be evaluated
    /// passes, because the sampler reports that fault better.
    fn run(&self, start: &[f64]) -> Result<()> {
        if let Some(counts_by_date) = self.count_successes(start, DRAWS_AT_START, DRAWS_AT_START)?
            && counts_by_date
                .iter()
                .all(|counts| counts.successes == DRAWS_AT_START)
        {
            return Ok(());
        }
        let Some(mode) = self.find_mode(start) else {
            return Ok(());
        };
        let counts_by_date = self
            .count_successes(&mode, DRAWS_AT_MODE, 1)?
            .unwrap_or_default();
        for (counts, &period) in counts_by_date.iter().zip(&self.plan.periods) {
            if counts.successes == 0
                && let Some(shock) = counts.furthest_shock
            {
                let date = self.problem.period_label(period);
                return self.plan.unmet_signs_error(shock, &date);
            }
        }
        Ok(())
    }
}

/// Returns an error if, at some date, no draw of the states at the posterior mode meets the plan's
/// sign restrictions.
pub fn validate_sign_restrictions(
    plan: &ResponsePlan,
    problem: &Problem,
    seed: u64,
    observer: &dyn Observer,
) -> Result<()> {
    if plan.sign_restrictions.is_none() {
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
    match problem.space.starting_positions().first() {
        Some(start) => check.run(start),
        None => Ok(()),
    }
}
