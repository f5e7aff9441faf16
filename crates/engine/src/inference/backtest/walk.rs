//! One model's way through the origins: a fit, stretches of reweighting, and the next fit.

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

/// The origins that share a pass of each draw's filter. More would waste more at a refit, and fewer
/// would spend more on the periods before them.
pub const STRETCH: usize = 512;
/// The model is fitted again when the effective share of its draws falls below this.
const LEAST_SHARE: f64 = 0.5;
/// A period that leaves less than this share was predicted by too few draws. Its score then comes from
/// the marginal likelihood of the next fit, if that has at most this error.
const COLLAPSED_SHARE: f64 = 0.1;
const MOST_EVIDENCE_ERROR: f64 = 0.1;

/// The posterior that is being carried forward.
#[derive(Serialize, Deserialize)]
struct Carried {
    cloud: Cloud,
    weights: Weights,
    /// The first period that it has seen.
    first: usize,
    /// The origin from which a new fit is due, whatever the weights.
    until: usize,
    /// The observations after which the filter has forgotten its start.
    memory: Option<usize>,
    /// The log marginal likelihood before the last period that it has seen, and with it.
    log_evidence: [f64; 2],
    unidentified: Unidentified,
}

/// How far a model has come.
#[derive(Serialize, Deserialize)]
pub struct Position {
    /// The next origin.
    pub origin: usize,
    pub record: Record,
    carried: Option<Carried>,
}

/// What the weights say at one origin.
struct Snapshot {
    delegate_weights: Vec<f64>,
    courses: Vec<Course>,
    joint_score: f64,
}

/// Passes on nothing but a cancellation, since a fit on the way has no checkpoints or bars of its own.
struct Cancelling<'a> {
    observer: &'a dyn Observer,
}

impl Observer for Cancelling<'_> {
    fn is_cancelled(&self) -> bool {
        self.observer.is_cancelled()
    }
}

/// One model under a plan.
pub struct Walk<'a> {
    pub subject: &'a Subject,
    pub plan: &'a BacktestPlan,
    pub observer: &'a dyn Observer,
}

/// NaN where a fit's marginal likelihood is missing or uncertain.
fn log_evidence(fit: &Fit) -> f64 {
    match fit.evidence {
        Some(evidence) if evidence.standard_error < MOST_EVIDENCE_ERROR => evidence.log_value,
        _ => f64::NAN,
    }
}

impl Walk<'_> {
    /// Before the first fit.
    pub fn first_position(&self) -> Position {
        Position {
            origin: self.plan.start,
            record: Record::default(),
            carried: None,
        }
    }

    /// Makes one fit, or the forecasts of one stretch. Returns whether nothing was left to do. After an
    /// error the position is as it was.
    pub fn advance(&self, position: &mut Position) -> Result<bool> {
        let is_last = position.origin == self.plan.periods;
        let occasion = match &position.carried {
            None => Occasion::Start,
            // Even the last period needs a further fit for its score, if the weights have collapsed.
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

    fn sample(&self, periods: Range<usize>, earlier: Option<&Carried>) -> Result<Fit> {
        let origin = periods.end;
        let seed = random::stream(self.plan.sampling.seed, Purpose::Refit, &[origin]).random();
        let problem = self.subject.on(periods)?;
        // A regressor's first move can take its coefficient far from the earlier draws.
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
                // One start can end on a spike that the model's own starts avoid.
                Err(Error::NoPosterior(_)) => {}
                result => return result,
            }
        }
        fit(&problem, plan, None, &observer)
    }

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

    /// Puts a better one-step log score, if there is one, in the place of that of the last `origin`.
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

    /// The first period from `origin` on that the weights cannot pass: one with a missing value that the
    /// model samples, or one in which a regressor first moves.
    fn next_without_term(&self, carried: &Carried, origin: usize) -> usize {
        let gap = self.subject.next_gap(origin);
        gap.min(carried.unidentified.first_move)
    }

    fn problem(&self, carried: &Carried, origin: usize, end: usize) -> Result<Problem> {
        self.subject
            .recent(carried.first..end, origin, carried.memory)
    }

    /// The terms of a draw that fails somewhere among the `periods`: those before the failure, which
    /// must not know of it, and then minus infinity.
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

    /// Carries the weights through the `periods` of a `problem` that ends with them, as long as they are
    /// fit for a forecast. The check comes before each period, and so never sees it.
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

    /// By delegate, the one-step laws of some `periods` of `problem`, if those are all that is
    /// wanted and the model has them.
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

    fn forecast_stretch(&self, position: &mut Position) -> Result<()> {
        let Position {
            origin: start,
            record,
            carried: Some(carried),
        } = position
        else {
            return Ok(());
        };
        // A period that the weights cannot pass is a stretch of its own.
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
