//! Takes one model through the origins of a backtest, by importance reweighting with occasional
//! refits.
//!
//! Each origin t, the number of known periods, needs the posterior p(θ | y_1..t), and sampling it
//! afresh every time would be too slow. So the draws θ_i from the last fit, at origin s, are reused
//! with importance weights (Chopin 2002):
//!
//! ```text
//! w_i(t) ∝ Π_{u = s+1..t} p(y_u | y_1..u−1, θ_i),      Σ_i w_i(t) = 1
//! log score of y_{t+1} = ln Σ_i w_i(t) p(y_{t+1} | y_1..t, θ_i)
//! ESS(t) = 1 / Σ_i w_i(t)²
//! ```
//!
//! The factors are the terms of the exact likelihood, so the weights are proportional to the ratio
//! of the two posteriors, and the estimates are consistent. Their Monte Carlo error grows as the
//! effective sample size (ESS) falls. Where sequential Monte Carlo would then resample and move the
//! draws, this code runs the sampler again and resets the weights. It refits when:
//!
//! - the ESS is below half the number of draws;
//! - the rolling window moves, or a missing value has become a new parameter;
//! - a regressor whose coefficient was unidentified has changed; or
//! - the model is a block Gibbs model, which has no exact terms and is fitted at every origin.
//!
//! The ESS is checked before each period is scored, so a refit never depends on the period that it
//! forecasts. If one period, such as a crash, cuts the ESS below a tenth of the draws, its log
//! score is unreliable. It is then replaced by ln p(y_1..t+1) − ln p(y_1..t), using the marginal
//! likelihood of the next fit, provided that this fit converges, has a precise marginal likelihood
//! and starts its sample in the same period.
//!
//! Origins are processed in chunks, so that one pass of a draw's filter gives its terms for a whole
//! chunk.

use std::ops::Range;
use std::sync::Arc;

use rand::RngExt;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::cloud::{Cloud, Weights};
use super::origin::Origin;
use super::plan::BacktestPlan;
use super::record::{Course, Occasion, Outcome, Record, Refit};
use super::subject::{Subject, last_terms};
use super::unidentified::Unidentified;
use crate::inference::sampler::Plan;
use crate::inference::{Fit, Observer, Problem, WarmStart, diagnosis, fit};
use crate::models::Law;
use crate::numeric::random::{self, Purpose};
use tractable_core::error::{Error, Result};

/// The largest number of origins that share one pass of each draw's filter. Longer chunks would
/// waste more work at a refit, and shorter ones would spend more on filtering the periods before
/// them.
pub const STRETCH: usize = 512;
/// The model is fitted again when the effective sample size falls below this fraction of the draws.
const LEAST_SHARE: f64 = 0.5;
/// The weights are degenerate if a period leaves an effective sample size below this fraction of
/// the draws. Too few draws predicted that period, so its log score is taken from the marginal
/// likelihood of the next fit.
const COLLAPSED_SHARE: f64 = 0.1;
/// A log marginal likelihood is used for a log score only if its standard error is below this.
const MOST_EVIDENCE_ERROR: f64 = 0.1;

/// The posterior at the current origin: the draws of the last fit, with their importance weights.
#[derive(Serialize, Deserialize)]
struct Carried {
    /// The parameter draws of the last fit.
    cloud: Cloud,
    weights: Weights,
    /// The first period of the estimation sample.
    first: usize,
    /// The origin at which a new fit is due, whatever the weights are.
    until: usize,
    /// The number of observations after which the filter has forgotten its start, or `None` if it
    /// must run over the whole sample.
    memory: Option<usize>,
    /// The log marginal likelihood of the sample without its latest period, and with it. Just after
    /// a fit, both hold the second. They are NaN if the fit gave no reliable estimate.
    log_evidence: [f64; 2],
    unidentified: Unidentified,
}

/// The progress of one model through the origins.
#[derive(Serialize, Deserialize)]
pub struct Position {
    /// The next origin to forecast from.
    pub origin: usize,
    /// The results so far.
    pub record: Record,
    /// The posterior at `origin`, or `None` before the first fit.
    carried: Option<Carried>,
}

/// What the importance weights give at one origin.
struct Snapshot {
    /// The calibrated weights of the draws whose predictive distributions are averaged.
    delegate_weights: Vec<f64>,
    /// The posterior mean and interval of each free parameter.
    courses: Vec<Course>,
    /// The one-step log score of all the series together, or NaN if the target period did not
    /// update the weights.
    joint_score: f64,
}

/// An observer that forwards only cancellation. A fit within a backtest has no checkpoints or
/// progress bars of its own.
struct Cancelling<'a> {
    observer: &'a dyn Observer,
}

impl Observer for Cancelling<'_> {
    fn is_cancelled(&self) -> bool {
        self.observer.is_cancelled()
    }
}

/// The driver that takes one model through the origins of a backtest plan.
pub struct Walk<'a> {
    pub subject: &'a Subject,
    pub plan: &'a BacktestPlan,
    pub observer: &'a dyn Observer,
}

/// Returns a fit's log marginal likelihood, or NaN if it has none or its standard error is too
/// large.
fn log_evidence(fit: &Fit) -> f64 {
    match fit.evidence {
        Some(evidence) if evidence.standard_error < MOST_EVIDENCE_ERROR => evidence.log_value,
        _ => f64::NAN,
    }
}

impl Walk<'_> {
    /// Returns the state before the first fit.
    pub fn first_position(&self) -> Position {
        Position {
            origin: self.plan.start,
            record: Record::default(),
            carried: None,
        }
    }

    /// Makes one fit, or the forecasts from one chunk of origins. Returns `true` if nothing was
    /// left to do. After an error, `progress` is unchanged.
    pub fn advance(&self, position: &mut Position) -> Result<bool> {
        let is_last = position.origin == self.plan.periods;
        let occasion = match &position.carried {
            None => Occasion::Start,
            // If the last period made the weights degenerate, its score needs one more fit.
            Some(carried) if is_last && carried.weights.effective_share() >= COLLAPSED_SHARE => {
                return Ok(true);
            }
            Some(carried) if !is_last && position.origin > carried.unidentified.first_move => {
                Occasion::Regressor
            }
            Some(carried) if !is_last && position.origin == carried.until => Occasion::Schedule,
            Some(carried) if carried.weights.effective_share() < LEAST_SHARE => Occasion::Weights,
            Some(_) => {
                self.forecast_stretch(position)?;
                return Ok(false);
            }
        };
        self.refit(position, occasion)
            .map_err(|error| self.at_origin(error, position.origin))?;
        Ok(false)
    }

    /// Prefixes an error's message with the model's name and the last period of its sample.
    fn at_origin(&self, error: Error, origin: usize) -> Error {
        let whole = &self.subject.whole;
        let place = format!(
            "`{}`, on the data up to {}",
            whole.name,
            whole.period_name(origin - 1)
        );
        match error {
            Error::Input(message) => Error::Input(format!("{place}: {message}")),
            Error::NoPosterior(message) => Error::NoPosterior(format!("{place}: {message}")),
            other => other,
        }
    }

    /// Samples the posterior given these `periods`. The mode search starts from the weighted median
    /// of the `previous` posterior where that is likely to be close, and otherwise from the model's
    /// starting values.
    fn sample(&self, periods: Range<usize>, earlier: Option<&Carried>) -> Result<Fit> {
        let origin = periods.end;
        let seed = random::stream(self.plan.sampling.seed, Purpose::Refit, &[origin]).random();
        let problem = self.subject.on(periods)?;
        // A regressor's first change can take its coefficient far from the previous draws.
        let near = earlier
            .filter(|earlier| earlier.unidentified.first_move >= origin)
            .filter(|_| self.subject.whole.gaps().is_empty())
            .filter(|earlier| earlier.weights.effective_share() >= COLLAPSED_SHARE)
            .map(|earlier| earlier.cloud.median(&earlier.weights));
        let problem = Arc::new(problem);
        let plan = Plan {
            seed,
            ..self.plan.sampling
        };
        let observer = Cancelling {
            observer: self.observer,
        };
        if near.is_some() {
            let warm = WarmStart {
                checkpoint: None,
                near,
            };
            match fit(&problem, plan, Some(warm), &observer) {
                // A single start can end at a singularity that the model's own starts avoid.
                Err(Error::NoPosterior(_)) => {}
                result => return result,
            }
        }
        fit(&problem, plan, None, &observer)
    }

    /// Fits the model at the current origin, records the fit and resets the weights. If the
    /// previous weights were degenerate, it also corrects the log score of the last period.
    fn refit(&self, position: &mut Position, occasion: Occasion) -> Result<()> {
        let Position {
            origin,
            record,
            carried,
        } = position;
        let origin = *origin;
        let earlier = carried.as_ref();
        let first = match earlier {
            Some(earlier) if occasion == Occasion::Weights => earlier.first,
            _ => self.plan.window_start(origin),
        };
        let fit = self.sample(first..origin, earlier)?;
        let verdict = diagnosis::verdict(&fit, &fit.summaries(self.plan.level), self.plan.level);
        let log_evidence = log_evidence(&fit);
        if let Some(earlier) = earlier
            && earlier.first == first
            && earlier.weights.effective_share() < COLLAPSED_SHARE
            && verdict.converged
        {
            let [before, _] = earlier.log_evidence;
            self.rescore(record, origin - 1, log_evidence - before);
        }
        record.refits.push(Refit {
            origin,
            first,
            occasion,
            verdict,
        });
        let cloud = Cloud::of(&fit, self.plan.draws);
        *carried = Some(Carried {
            weights: Weights::equal(cloud.thetas.len()),
            first,
            until: if fit.problem.is_exact() {
                self.plan
                    .next_move(origin)
                    .min(self.subject.next_gap(origin) + 1)
            } else {
                origin + 1
            },
            memory: self.subject.memory(&fit.problem, origin, &cloud.pilots()),
            log_evidence: [log_evidence; 2],
            unidentified: Unidentified::of(self.subject, first..origin),
            cloud,
        });
        Ok(())
    }

    /// Replaces the one-step log score at `origin`, which must be the last one recorded. Does
    /// nothing unless the new `score` is finite.
    fn rescore(&self, record: &mut Record, origin: usize, score: f64) {
        if !score.is_finite() {
            return;
        }
        record.joint_scores[origin - self.plan.start] = score;
        let is_term = self.subject.is_scored_by_likelihood(origin);
        for outcome in record
            .outcomes
            .iter_mut()
            .rev()
            .take_while(|outcome| outcome.origin == origin)
        {
            if is_term && outcome.horizon == 1 {
                outcome.single.log_score = score;
            }
        }
    }

    /// Returns the first period from `origin` on that cannot update the weights. That is a period
    /// with an imputed missing value, or one in which an unidentified regressor first changes.
    fn next_without_term(&self, carried: &Carried, origin: usize) -> usize {
        let gap = self.subject.next_gap(origin);
        gap.min(carried.unidentified.first_move)
    }

    /// Builds the problem whose filter gives the periods from `origin` up to `end`, starting no
    /// earlier than the filter's memory requires.
    fn problem(&self, carried: &Carried, origin: usize, end: usize) -> Result<Problem> {
        self.subject
            .recent(carried.first..end, origin, carried.memory)
    }

    /// Returns the log-likelihood terms of a draw whose filter fails somewhere in these `periods`.
    /// They are minus infinity from the failure on.
    ///
    /// The failure is located by bisection. The terms before it are kept, since otherwise later
    /// data would affect earlier forecasts.
    fn terms_until_failure(
        &self,
        carried: &Carried,
        theta: &[f64],
        periods: Range<usize>,
    ) -> Vec<f64> {
        let mut terms = Vec::new();
        let mut failing = periods.len();
        while terms.len() + 1 < failing {
            let count = (terms.len() + failing) / 2;
            let problem = self.problem(carried, periods.start, periods.start + count);
            match problem
                .ok()
                .and_then(|problem| last_terms(&problem, theta, count))
            {
                Some(found) => terms = found,
                None => failing = count,
            }
        }
        terms.resize(periods.len(), f64::NEG_INFINITY);
        terms
    }

    /// Updates the weights through the `periods`, which must be the last ones of `problem`. Returns
    /// the posterior at each origin, and the final weights.
    ///
    /// It stops early when the effective sample size calls for a refit. That is checked before each
    /// period, so the decision never depends on the period itself.
    fn reweigh(
        &self,
        carried: &Carried,
        problem: &Problem,
        periods: Range<usize>,
    ) -> Result<(Vec<Snapshot>, Weights)> {
        let terms_of = |theta: &Vec<f64>| -> Result<Vec<f64>> {
            self.observer.check()?;
            Ok(last_terms(problem, theta, periods.len())
                .unwrap_or_else(|| self.terms_until_failure(carried, theta, periods.clone())))
        };
        let has_terms =
            problem.is_exact() && self.next_without_term(carried, periods.start) > periods.start;
        let mut terms = Vec::new();
        if has_terms {
            terms = carried
                .cloud
                .thetas
                .par_iter()
                .map(terms_of)
                .collect::<Result<_>>()?;
        }
        let observed = problem.model.observed();
        let mut weights = carried.weights.clone();
        let mut snapshots = Vec::new();
        for (step, &has_term) in observed[observed.len() - periods.len()..]
            .iter()
            .enumerate()
        {
            if weights.effective_share() < LEAST_SHARE {
                break;
            }
            let mean = carried.cloud.mean(&weights);
            snapshots.push(Snapshot {
                delegate_weights: carried.cloud.delegate_weights(&weights, &mean),
                courses: carried.cloud.courses(&weights, &mean, self.plan.level),
                joint_score: if has_term && has_terms {
                    weights.update(terms.iter().map(|own| own[step]))
                } else {
                    f64::NAN
                },
            });
        }
        Ok((snapshots, weights))
    }

    /// Returns the one-step predictive distributions of these `periods` of `problem`, indexed by
    /// subsample draw and then by period. Returns `None` unless the plan has only the one-step
    /// horizon and the model gives them all from one pass of its filter.
    fn one_step_laws(
        &self,
        cloud: &Cloud,
        problem: &Problem,
        periods: Range<usize>,
    ) -> Option<Vec<Vec<Option<Law>>>> {
        let exact = problem
            .exact("backtest")
            .ok()
            .filter(|_| self.plan.horizons == [1])?;
        let laws = |&draw: &usize| exact.one_step_laws(&cloud.thetas[draw], periods.clone());
        cloud.delegates.par_iter().map(laws).collect()
    }

    /// Makes and scores the forecasts from the next chunk of origins, and advances `progress` past
    /// them.
    fn forecast_stretch(&self, position: &mut Position) -> Result<()> {
        let Position {
            origin: start,
            record,
            carried: Some(carried),
        } = position
        else {
            return Ok(());
        };
        // A period that cannot update the weights is a chunk of its own.
        let end = self.next_without_term(carried, *start).max(*start + 1);
        let periods = *start..carried.until.min(*start + STRETCH).min(end);
        let problem = self.problem(carried, periods.start, periods.end)?;
        let (snapshots, weights) = self.reweigh(carried, &problem, periods.clone())?;
        let first = problem.periods - periods.len();
        let laws = if carried.unidentified.first_move == periods.start {
            None
        } else {
            self.one_step_laws(&carried.cloud, &problem, first..first + snapshots.len())
        };
        let forecast = |(step, snapshot): (usize, &Snapshot)| -> Result<Vec<Outcome>> {
            self.observer.check()?;
            let origin = Origin {
                subject: self.subject,
                plan: self.plan,
                origin: periods.start + step,
                cloud: &carried.cloud,
                weights: &snapshot.delegate_weights,
                joint_score: snapshot.joint_score,
                unidentified: &carried.unidentified,
            };
            if let Some(laws) = &laws
                && let Some(own) = laws
                    .iter()
                    .map(|own| own[step].as_ref())
                    .collect::<Option<Vec<_>>>()
            {
                return Ok(vec![origin.by_laws(&own)]);
            }
            let outcomes =
                origin.by_outlooks(&self.problem(carried, origin.origin, origin.origin)?);
            outcomes.map_err(|error| self.at_origin(error, origin.origin))
        };
        let outcomes: Vec<Vec<Outcome>> = snapshots
            .par_iter()
            .enumerate()
            .map(forecast)
            .collect::<Result<_>>()?;
        record.outcomes.extend(outcomes.into_iter().flatten());
        *start += snapshots.len();
        carried.weights = weights;
        for Snapshot {
            courses,
            joint_score,
            ..
        } in snapshots
        {
            record.courses.push(courses);
            record.joint_scores.push(joint_score);
            if !joint_score.is_nan() {
                let [_, before] = carried.log_evidence;
                carried.log_evidence = [before, before + joint_score];
            }
        }
        Ok(())
    }
}
