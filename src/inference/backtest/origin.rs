//! The forecasts from one origin.

use super::appraisal::{Appraisal, Appraiser};
use super::cloud::Cloud;
use super::joint;
use super::plan::BacktestPlan;
use super::pooled::{Pooled, Share};
use super::record::Outcome;
use super::subject::Subject;
use crate::error::Result;
use crate::inference::Problem;
use crate::models::{Law, Outlook};
use crate::numeric::distribution::Distribution;
use crate::numeric::random::{self, Purpose, Rng};

/// The posterior at an origin.
pub struct Origin<'a> {
    pub subject: &'a Subject,
    pub plan: &'a BacktestPlan,
    pub origin: usize,
    pub cloud: &'a Cloud,
    /// Of the cloud's delegates.
    pub weights: &'a [f64],
    /// The one-step log score of all the series together, or NaN if the weights gave none.
    pub joint_score: f64,
}

/// Simulated values of one series at one horizon.
#[derive(Clone, Default)]
struct Simulated {
    single: Vec<f64>,
    summed: Vec<f64>,
}

/// What one delegate expects.
struct Expectation<'a> {
    weight: f64,
    outlook: Outlook<'a>,
}

impl Origin<'_> {
    fn series(&self) -> usize {
        self.subject.whole.data.y.len()
    }

    /// The generator of one purpose at this origin: its paths, or the jitters of its targets.
    fn stream(&self, task: usize) -> Rng {
        random::stream(
            self.plan.sampling.seed,
            Purpose::Backtest,
            &[self.origin, task],
        )
    }

    fn appraiser(&self, observed: f64, rng: &mut Rng) -> Appraiser<'_> {
        Appraiser {
            plan: self.plan,
            observed,
            is_count: self.subject.whole.model.is_count(),
            jitter: random::uniform(rng),
        }
    }

    /// Whether the weights' score holds for a forecast. That of an outlier knows its scale beforehand.
    fn has_foresight(&self) -> bool {
        self.subject.is_outlier(self.origin)
    }

    /// The log score of all the series together, from their paths, where the weights give none.
    fn simulated_joint_score(&self, horizon: usize, simulated: &[Simulated]) -> Option<f64> {
        if self.series() == 1 || (horizon == 1 && !self.has_foresight()) {
            return None;
        }
        let columns: Vec<&[f64]> = simulated.iter().map(|own| own.single.as_slice()).collect();
        let observed: Vec<f64> = (0..self.series())
            .map(|series| self.subject.observed(series, self.origin + horizon - 1))
            .collect();
        Some(joint::log_density(&columns, &observed).unwrap_or(f64::NAN))
    }

    /// The log score that all the weighted draws give a target, where they give one.
    fn weighted_score(&self, horizon: usize) -> Option<f64> {
        (horizon == 1 && self.series() == 1 && !self.joint_score.is_nan() && !self.has_foresight())
            .then_some(self.joint_score)
    }

    fn appraise_laws(
        &self,
        appraiser: &Appraiser,
        horizon: usize,
        shares: Vec<Share>,
    ) -> Appraisal {
        let pooled = Pooled { shares };
        let mut appraisal = match pooled.condensed() {
            Some(mixture) => appraiser.of_law(&mixture),
            None => appraiser.of_law(&pooled),
        };
        if self.weighted_score(horizon).is_none() && !appraiser.observed.is_nan() {
            appraisal.log_score = pooled.log_density(appraiser.observed);
        }
        appraisal
    }

    /// An outcome whose sum is that of one period, until it is told otherwise.
    fn outcome(&self, horizon: usize, series: usize, mut single: Appraisal) -> Outcome {
        single.log_score = self.weighted_score(horizon).unwrap_or(single.log_score);
        Outcome {
            origin: self.origin,
            horizon,
            series,
            summed: single.tail.clone(),
            single,
            is_simulated: false,
            simulated_joint_score: None,
        }
    }

    /// One step ahead for a single series, from each delegate's law.
    pub fn by_laws(&self, laws: &[&Law]) -> Outcome {
        let shares = self
            .weights
            .iter()
            .zip(laws)
            .map(|(&weight, &law)| Share { weight, law });
        let appraiser = self.appraiser(self.subject.observed(0, self.origin), &mut self.stream(0));
        let shares = shares.filter(|share| share.weight > 0.0).collect();
        self.outcome(1, 0, self.appraise_laws(&appraiser, 1, shares))
    }

    /// By horizon and then series. Each delegate gets its share of the paths.
    fn simulate(&self, expectations: &[Expectation], horizons: &[usize]) -> Vec<Simulated> {
        let series = self.series();
        let mut rng = self.stream(1);
        let mut targets = vec![Simulated::default(); horizons.len() * series];
        let mut path = vec![0.0; horizons[horizons.len() - 1] * series];
        let mut due = random::uniform(&mut rng);
        for Expectation { weight, outlook } in expectations {
            due += weight * self.plan.simulations as f64;
            while due >= 1.0 {
                due -= 1.0;
                (outlook.path)(&mut rng, &mut path);
                // A path that has overflowed is left out from there on, for all its series.
                let sound = path.iter().take_while(|value| value.is_finite()).count() / series;
                for (number, target) in targets.iter_mut().enumerate() {
                    let at = (horizons[number / series] - 1) * series + number % series;
                    let sum: f64 = path[number % series..=at].iter().step_by(series).sum();
                    if horizons[number / series] <= sound {
                        target.single.push(path[at]);
                        target.summed.push(sum);
                    }
                }
            }
        }
        targets
    }

    fn target_outcome(
        &self,
        expectations: &[Expectation],
        [horizon, series]: [usize; 2],
        simulated: &mut Simulated,
        rng: &mut Rng,
    ) -> Outcome {
        let observed = |period: usize| self.subject.observed(series, period);
        let appraiser = self.appraiser(observed(self.origin + horizon - 1), rng);
        let is_simulated = expectations[0].outlook.laws.len() < horizon;
        let mut single = if is_simulated {
            appraiser.of_sample(&mut simulated.single)
        } else {
            let shares = expectations.iter().map(|own| Share {
                weight: own.weight,
                law: &own.outlook.laws[horizon - 1][series],
            });
            self.appraise_laws(&appraiser, horizon, shares.collect())
        };
        let has_mean = expectations
            .iter()
            .all(|own| own.outlook.tail_index[horizon - 1] > 1.0);
        if !has_mean {
            single.mean = f64::NAN;
            if !is_simulated {
                single.crps = f64::NAN;
            }
        }
        let mut outcome = self.outcome(horizon, series, single);
        outcome.is_simulated = is_simulated;
        if horizon > 1 {
            let sum = (self.origin..self.origin + horizon).map(observed).sum();
            outcome.summed = self
                .appraiser(sum, rng)
                .tail_of_sample(&mut simulated.summed);
        }
        if !has_mean && !self.subject.whole.model.is_count() {
            for exposure in outcome
                .single
                .tail
                .exposures
                .iter_mut()
                .chain(&mut outcome.summed.exposures)
            {
                exposure.risk.expected_shortfall = f64::NAN;
            }
        }
        outcome
    }

    /// Every horizon and series, from a `problem` that ends at the origin.
    pub fn by_outlooks(&self, problem: &Problem) -> Result<Vec<Outcome>> {
        let horizons = self.plan.horizons_from(self.origin);
        let Some(&furthest) = horizons.last() else {
            return Ok(Vec::new());
        };
        let future = self.subject.future(self.origin, furthest);
        let mut expectations = Vec::new();
        for (&draw, &weight) in self.cloud.delegates.iter().zip(self.weights) {
            if weight > 0.0 {
                let outlook = problem.model.outlook(
                    &self.cloud.thetas[draw],
                    &self.cloud.carried[draw],
                    &future,
                )?;
                expectations.push(Expectation { weight, outlook });
            }
        }
        let mut simulated =
            if furthest > 1 || expectations[0].outlook.laws.is_empty() || self.has_foresight() {
                self.simulate(&expectations, horizons)
            } else {
                vec![Simulated::default(); self.series()]
            };
        let mut rng = self.stream(0);
        let mut outcomes = Vec::new();
        for (&horizon, simulated) in horizons.iter().zip(simulated.chunks_mut(self.series())) {
            // The samples are about to be sorted, each by itself.
            let simulated_joint_score = self.simulated_joint_score(horizon, simulated);
            for (series, simulated) in simulated.iter_mut().enumerate() {
                let outcome =
                    self.target_outcome(&expectations, [horizon, series], simulated, &mut rng);
                outcomes.push(Outcome {
                    simulated_joint_score,
                    ..outcome
                });
            }
        }
        Ok(outcomes)
    }
}
