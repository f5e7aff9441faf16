//! The choice of the model or baseline to use, at each horizon of a backtest.
//!
//! Where value at risk is shown, a candidate qualifies if it has every risk measure at every horizon, and
//! passes the tests of risk at the shortest horizon and at the one in question. The recommended
//! candidate has the least joint loss, averaged over the tail probabilities. Beyond one step, the tests
//! and the loss are those of the sum, which is what a holder would lose.
//!
//! A record with few expected breaches cannot show that a value at risk is right. Nor can it test a
//! difference in joint loss: without a breach the smaller value at risk wins on every day, so the
//! Diebold-Mariano test would call a model that understates the risk clearly better than the true one.
//!
//! Otherwise it has the least continuous ranked probability score (CRPS). Several series differ in their
//! units, so each one's CRPS is divided by that of the first baseline, or of the first model if there is
//! no baseline, before they are averaged.

use tractable_core::error::Result;
use tractable_core::stats;
use tractable_engine::inference::backtest::diebold_mariano;
use tractable_engine::inference::backtest::value_at_risk::joint_loss;
use tractable_engine::numeric::distribution::RiskMeasures;

use super::evaluation::Evaluation;
use super::scores;
use super::sequences::ForecastSequence;
use crate::store::SQUARED_SERIES_SUFFIX;

/// The loss by which the candidates are ordered.
#[derive(Clone, Copy, PartialEq)]
pub enum Criterion {
    /// The joint loss of the value at risk and the expected shortfall.
    JointLoss,
    /// The CRPS of a single series.
    Crps,
    /// The mean of the relative CRPS of several series.
    RelativeCrps,
}

/// A model, a pool or a baseline, with its record at one horizon.
pub struct Candidate {
    pub name: String,
    pub is_baseline: bool,
    /// The mean loss. It is NaN if the candidate lacks a figure that the loss needs.
    pub loss: f64,
    /// The loss at each origin, which is NaN where the outcome was not scored.
    pub losses: Vec<f64>,
    /// The mean CRPS of each series, in its own units. It is empty under the joint loss.
    pub crps_by_series: Vec<f64>,
    /// The reason why the candidate cannot be recommended, if there is one.
    pub fault: Option<String>,
}

/// The candidates at one horizon.
pub struct Recommendation {
    pub horizon: usize,
    pub criterion: Criterion,
    /// The names of the series that the candidates forecast.
    pub series: Vec<String>,
    /// The candidates, in increasing order of loss. There is at least one.
    pub candidates: Vec<Candidate>,
    /// The number of forecasts that the tests of risk take, if the record is shorter than that.
    pub required_forecasts: Option<usize>,
}

/// The loss of one sequence of forecasts.
struct SequenceLoss {
    /// The loss at each origin, which is NaN where the outcome was not scored.
    by_origin: Vec<f64>,
    /// The mean over the scored outcomes. It is NaN if one of them has no loss.
    mean: f64,
}

impl SequenceLoss {
    fn new(by_origin: Vec<f64>, outcomes: &[f64]) -> Self {
        let scored = by_origin.iter().zip(outcomes).filter(|(_, y)| !y.is_nan());
        Self {
            mean: stats::mean(&scored.map(|(&loss, _)| loss).collect::<Vec<_>>()),
            by_origin,
        }
    }

    /// Returns the loss of a sequence of forecasts: the joint loss of the sum if it has a tail
    /// probability, and otherwise the CRPS.
    fn of(sequence: &ForecastSequence) -> Result<Self> {
        let Some(level) = sequence.level else {
            return Ok(Self::new(
                sequence.floats("crps")?,
                &sequence.scored_outcomes("")?,
            ));
        };
        let outcomes = sequence.scored_outcomes("cumulative_")?;
        let values_at_risk = sequence.floats("cumulative_value_at_risk")?;
        let shortfalls = sequence.floats("cumulative_expected_shortfall")?;
        let loss_at = |origin: usize| {
            let risk = RiskMeasures {
                value_at_risk: values_at_risk[origin],
                expected_shortfall: shortfalls[origin],
            };
            joint_loss(level, outcomes[origin], risk)
        };
        Ok(Self::new(
            (0..outcomes.len()).map(loss_at).collect(),
            &outcomes,
        ))
    }
}

impl Candidate {
    /// Averages the `parts` of a candidate's loss, which are its series or its tail probabilities, after
    /// dividing each by its divisor. A part whose divisor is NaN was never scored, and is left out.
    fn new(evaluation: &Evaluation, name: &str, parts: &[SequenceLoss], divisors: &[f64]) -> Self {
        let scaled_parts = || {
            parts
                .iter()
                .zip(divisors)
                .filter(|(_, divisor)| !divisor.is_nan())
        };
        let loss_at = |origin: usize| {
            let losses = scaled_parts().map(|(part, divisor)| part.by_origin[origin] / divisor);
            stats::mean(&stats::non_missing(&losses.collect::<Vec<_>>()))
        };
        let means: Vec<f64> = scaled_parts()
            .map(|(part, divisor)| part.mean / divisor)
            .collect();
        Self {
            name: name.into(),
            is_baseline: evaluation.is_baseline(name),
            loss: stats::mean(&means),
            losses: (0..parts[0].by_origin.len()).map(loss_at).collect(),
            crps_by_series: Vec::new(),
            fault: None,
        }
    }
}

/// Returns the first test that the risk forecasts of `model` fail at `horizon`, or else the first horizon
/// at which they lack a measure.
fn risk_fault(evaluation: &Evaluation, model: &str, horizon: usize) -> Result<Option<String>> {
    let tests = evaluation.risk_tests(model)?;
    for test in &tests {
        if test.covers_whole_horizon()?
            && test.horizon()? == horizon
            && let Some(failure) = test.failures()?.into_iter().next()
        {
            return Ok(Some(failure));
        }
    }
    let describe = |horizon| {
        format!(
            "it has no expected shortfall {}",
            evaluation.unit.ahead(horizon)
        )
    };
    Ok(evaluation.horizon_without_shortfall(model).map(describe))
}

/// Returns the number of forecasts that the tests of `model`'s risk at `horizon` take, if its record is
/// too short for any of them.
fn required_forecasts(
    evaluation: &Evaluation,
    model: &str,
    horizon: usize,
) -> Result<Option<usize>> {
    // The smallest tail probability comes first, and needs the longest record.
    for test in evaluation.risk_tests(model)? {
        if test.covers_whole_horizon()? && test.horizon()? == horizon && test.is_record_short()? {
            return Ok(Some(test.required_forecasts()?));
        }
    }
    Ok(None)
}

/// Returns the sequences at `horizon` of each candidate. A model of the squares of the data is a
/// candidate only if every model is one.
fn sequences_by_candidate<'a>(
    sequences: &'a [ForecastSequence<'a>],
    horizon: usize,
) -> Vec<Vec<&'a ForecastSequence<'a>>> {
    let is_squared = |sequence: &ForecastSequence| sequence.series.ends_with(SQUARED_SERIES_SUFFIX);
    let all_squared = sequences.iter().all(is_squared);
    let selected: Vec<&ForecastSequence> = (sequences.iter())
        .filter(|sequence| sequence.horizon == horizon && (all_squared || !is_squared(sequence)))
        .collect();
    let by_model = selected.chunk_by(|a, b| a.model == b.model);
    by_model.map(<[_]>::to_vec).collect()
}

/// Returns the divisor of each series' CRPS. It is that of the `preferred` candidate, or of the first
/// other one that has a positive CRPS.
fn crps_divisors(losses: &[Vec<SequenceLoss>], preferred: usize) -> Vec<f64> {
    let divisor_of = |series: usize| {
        let candidates = std::iter::once(&losses[preferred]).chain(losses);
        let mut means = candidates.map(|parts| parts[series].mean);
        means.find(|&mean| mean > 0.0).unwrap_or(f64::NAN)
    };
    (0..losses[0].len()).map(divisor_of).collect()
}

impl Recommendation {
    /// Orders the candidates at one `horizon`. `first` is the recommendation at the shortest horizon, if
    /// this is a longer one.
    fn new(evaluation: &Evaluation, horizon: usize, first: Option<&Self>) -> Result<Self> {
        let judges_risk = !evaluation.risk_forecasts.is_empty();
        let sequences = if judges_risk {
            sequences_by_candidate(&evaluation.risk_forecasts, horizon)
        } else {
            sequences_by_candidate(&evaluation.forecasts, horizon)
        };
        let mut losses = Vec::new();
        for parts in &sequences {
            let part_losses = parts.iter().map(|sequence| SequenceLoss::of(sequence));
            losses.push(part_losses.collect::<Result<Vec<_>>>()?);
        }
        let mut series: Vec<String> = sequences[0].iter().map(|part| part.series.into()).collect();
        series.dedup();
        let criterion = match (judges_risk, series.len()) {
            (true, _) => Criterion::JointLoss,
            (false, 1) => Criterion::Crps,
            (false, _) => Criterion::RelativeCrps,
        };
        let mut divisors = vec![1.0; sequences[0].len()];
        if criterion == Criterion::RelativeCrps {
            let mut models = sequences.iter().map(|parts| parts[0].model);
            let first_baseline = models.position(|model| evaluation.is_baseline(model));
            divisors = crps_divisors(&losses, first_baseline.unwrap_or(0));
        }
        let mut candidates = Vec::new();
        for (parts, part_losses) in sequences.iter().zip(&losses) {
            let name = parts[0].model;
            let mut candidate = Candidate::new(evaluation, name, part_losses, &divisors);
            if judges_risk {
                candidate.fault = first.and_then(|first| first.fault_of(name));
                if candidate.fault.is_none() {
                    candidate.fault = risk_fault(evaluation, name, horizon)?;
                }
            } else {
                candidate.crps_by_series = part_losses.iter().map(|part| part.mean).collect();
            }
            if candidate.fault.is_none() && candidate.loss.is_nan() {
                candidate.fault = Some(missing_loss_fault(criterion, &candidate).into());
            }
            candidates.push(candidate);
        }
        let sort_key = |candidate: &Candidate| candidate.loss.min(f64::INFINITY);
        candidates.sort_by(|a, b| sort_key(a).total_cmp(&sort_key(b)));
        Ok(Self {
            horizon,
            criterion,
            series,
            required_forecasts: required_forecasts(evaluation, &candidates[0].name, horizon)?,
            candidates,
        })
    }

    /// Returns the recommendation at each horizon that has a scored forecast, shortest first.
    pub fn by_horizon(evaluation: &Evaluation) -> Result<Vec<Self>> {
        let mut by_horizon = Vec::new();
        for horizon in scores::horizons(&evaluation.tables.scores)? {
            by_horizon.push(Self::new(evaluation, horizon as usize, by_horizon.first())?);
        }
        Ok(by_horizon)
    }

    /// Returns the reason why the candidate with this `name` is ruled out, if it is.
    fn fault_of(&self, name: &str) -> Option<String> {
        let mut candidates = self.candidates.iter();
        candidates
            .find(|candidate| candidate.name == name)?
            .fault
            .clone()
    }

    /// Returns the candidates that qualify, best first.
    pub fn qualified(&self) -> impl Iterator<Item = &Candidate> {
        (self.candidates.iter()).filter(|candidate| candidate.fault.is_none())
    }

    /// Returns the recommended candidate, or `None` if none qualifies.
    pub fn chosen(&self) -> Option<&Candidate> {
        self.qualified().next()
    }

    /// Returns the recommended candidate or, failing that, the one with the least loss.
    pub fn leader(&self) -> &Candidate {
        self.chosen().unwrap_or(&self.candidates[0])
    }

    /// Returns the p-value of the Diebold-Mariano test that `other` has the leader's expected loss, or
    /// `None` if the record is too short for the test.
    pub fn p_value_against_leader(&self, other: &Candidate) -> Option<f64> {
        if self.required_forecasts.is_some() {
            return None;
        }
        let p_value = diebold_mariano::p_value(&self.leader().losses, &other.losses, self.horizon);
        if p_value.is_nan() {
            None
        } else {
            Some(p_value)
        }
    }
}

/// Returns the reason why a `candidate` has no mean loss.
fn missing_loss_fault(criterion: Criterion, candidate: &Candidate) -> &'static str {
    match criterion {
        Criterion::JointLoss if candidate.losses.iter().all(|loss| loss.is_nan()) => {
            "it has no joint loss, which needs a scored sum and an expected shortfall above zero"
        }
        Criterion::JointLoss => "its expected shortfall is not always a loss",
        _ => "its forecasts have no mean, and so no CRPS",
    }
}
