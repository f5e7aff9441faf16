//! The recalibrated forecast of the next period. `inference::recalibration` has the method.
//!
//! The past probability integral transforms (PITs) are those of the run's residuals. A figure's Monte
//! Carlo error comes from recalibrating separate batches of the draws. The interval of a risk measure
//! is a bootstrap over the PITs, whose sampling error far exceeds what is left of the uncertainty about
//! the parameters.

use rand::RngExt;
use rayon::prelude::*;
use tractable_core::error::Result;
use tractable_core::remark::Remark;
use tractable_core::series::InverseTransform;
use tractable_core::stats;

use super::path_set::Aggregation;
use super::plan::PoolMember;
use super::posterior_predictive::PosteriorPredictive;
use super::predictive_summary::{MonteCarloEstimate, PredictiveSummary, RequestedLevels};
use crate::inference::posterior::summary::Interval;
use crate::inference::recalibration::{in_sample_pits, normal_score, pooled_pits};
use crate::numeric::distribution::{
    AverageDistribution, Distribution, EmpiricalDistribution, RiskMeasures, SortedWindow,
    TabulatedDistribution,
};
use crate::numeric::random::{self, StreamPurpose};

/// The number of batches of draws or paths behind a Monte Carlo error, which then has a relative error
/// of a quarter.
const BATCHES: usize = 10;
/// The number of bootstrap samples. Each end of a 95% interval then has 25 samples beyond it.
const BOOTSTRAP_SAMPLES: usize = 1_000;

/// The latest one-step PITs of a model or a pool.
pub struct PastPits {
    /// For each series, the normal scores of the latest PITs.
    normal_scores: Vec<SortedWindow>,
}

/// The recalibrated distribution of one series, as the sorted sample whose empirical distribution it is.
pub struct RecalibratedForecast {
    sample: Vec<f64>,
    /// The same sample under each batch of the draws. There are none if the parameters are known.
    batches: Vec<Vec<f64>>,
}

/// Returns the table of a series' one-step distribution, and then that of each batch of its draws or
/// paths.
fn tabulate(
    distributions: &PosteriorPredictive,
    series: usize,
) -> Option<(TabulatedDistribution, Vec<TabulatedDistribution>)> {
    // At horizon 1, the index of a target is that of its series.
    if let Some(mixture) = distributions.mixture(series) {
        let table_of = |mixture: &AverageDistribution| {
            TabulatedDistribution::from_distribution(mixture, mixture.quantile(0.5))
        };
        let draws: Vec<usize> = (0..mixture.distributions.len()).collect();
        let mut batches = Vec::new();
        if !distributions.is_point_mass {
            let batch_table = |draws: &[usize]| table_of(&mixture.select(draws.iter().copied()));
            let batched_draws = draws.par_chunks(draws.len().div_ceil(BATCHES));
            batches = batched_draws.filter_map(batch_table).collect();
        }
        return Some((table_of(&mixture)?, batches));
    }
    let mut sample = (distributions.simulations.paths).sample(series, Aggregation::SinglePeriod);
    sample.retain(|value| value.is_finite());
    let table_of = |sample: &[f64]| {
        TabulatedDistribution::from_sorted_sample(
            &stats::sorted(sample),
            stats::mean(sample),
            false,
        )
    };
    let table = table_of(&sample)?;
    let batches = sample.chunks(sample.len().div_ceil(BATCHES));
    Some((table, batches.filter_map(table_of).collect()))
}

impl PastPits {
    /// Returns the latest PITs of the pool of the `members`, or `None` if their plan asks for no
    /// recalibration.
    pub fn collect(members: &[PoolMember]) -> Result<Option<Self>> {
        let Some(window) = members[0].plan.recalibration() else {
            return Ok(None);
        };
        let mut pits = Vec::new();
        let mut weights = Vec::new();
        for member in members {
            pits.push(in_sample_pits(member.fit, &member.fit.problem)?);
            weights.push(member.weight);
        }
        let pits: Vec<&[Vec<f64>]> = pits.iter().map(Vec::as_slice).collect();
        let window_of =
            |pits: Vec<f64>| SortedWindow::new(window, pits.into_iter().map(normal_score));
        Ok(Some(Self {
            normal_scores: pooled_pits(&pits, &weights)
                .into_iter()
                .map(window_of)
                .collect(),
        }))
    }

    /// Recalibrates the one-step distribution of a series. Returns `None` if it cannot be evaluated, or
    /// if there is no past PIT.
    pub fn recalibrate(
        &self,
        distributions: &PosteriorPredictive,
        series: usize,
    ) -> Option<RecalibratedForecast> {
        let scores = self.normal_scores[series].sorted();
        if scores.is_empty() {
            return None;
        }
        let (table, batches) = tabulate(distributions, series)?;
        Some(RecalibratedForecast {
            sample: table.quantiles_at_scores(scores),
            batches: (batches.iter())
                .map(|table| table.quantiles_at_scores(scores))
                .collect(),
        })
    }

    /// Returns the notice that says what was recalibrated.
    pub fn notice(&self, members: &[PoolMember]) -> Remark {
        let counts = self
            .normal_scores
            .iter()
            .map(|scores| scores.sorted().len());
        let count = counts.min().unwrap_or(0);
        let mut notice =
            format!("horizon 1 is recalibrated on the last {count} one-step forecasts");
        if members.iter().all(|member| member.resamples_shocks()) {
            notice += ", and the simulated paths resample as many standardised shocks";
        } else if members.iter().any(|member| member.resamples_shocks()) {
            notice += ". Later horizons are recalibrated only for those models of the pool that can \
                       resample their shocks";
        } else {
            notice += ". This kind of model cannot resample its shocks, so later horizons, sums and \
                       the simulated paths are not recalibrated";
        }
        Remark::Notice(notice)
    }
}

impl RecalibratedForecast {
    /// Returns a statistic of the distribution, with its Monte Carlo error.
    fn estimate(&self, statistic: impl Fn(EmpiricalDistribution) -> f64) -> MonteCarloEstimate {
        let statistic_of = |sorted: &Vec<f64>| statistic(EmpiricalDistribution { sorted });
        let by_batch: Vec<f64> = self.batches.iter().map(statistic_of).collect();
        let standard_error = if by_batch.is_empty() {
            0.0
        } else {
            stats::standard_error(&by_batch)
        };
        MonteCarloEstimate::new(statistic_of(&self.sample), standard_error)
    }

    /// Returns the summary of the distribution, without risk measures.
    fn summarise_without_risks(&self, levels: &RequestedLevels) -> PredictiveSummary {
        let quantile = |probability: f64| self.estimate(|sample| sample.quantile(probability));
        let mean = self.estimate(|sample| stats::mean(sample.sorted));
        let squares = stats::sum_of(&self.sample, |value| (value - mean.value).powi(2));
        PredictiveSummary {
            mean,
            sd: (squares / self.sample.len() as f64).sqrt(),
            median: quantile(0.5),
            lower: quantile(levels.lower_probability()),
            upper: quantile(levels.upper_probability()),
            risks: Vec::new(),
        }
    }

    /// Returns the risk measures of each bootstrap sample, indexed by sample and then by risk level.
    fn bootstrap_risks(&self, risk_levels: &[f64], seed: u64) -> Vec<Vec<RiskMeasures>> {
        let size = self.sample.len();
        let resample = |replicate: usize| {
            let mut rng = random::stream(seed, StreamPurpose::Bootstrap, &[replicate]);
            let mut counts = vec![0; size];
            for _ in 0..size {
                counts[rng.random_range(0..size)] += 1;
            }
            let mut sorted = Vec::with_capacity(size);
            for (&value, count) in self.sample.iter().zip(counts) {
                sorted.extend(std::iter::repeat_n(value, count));
            }
            let distribution = EmpiricalDistribution { sorted: &sorted };
            risk_levels
                .iter()
                .map(|&level| distribution.risk(level))
                .collect()
        };
        (0..BOOTSTRAP_SAMPLES)
            .into_par_iter()
            .map(resample)
            .collect()
    }

    /// Returns the summary of the distribution. `seed` is that of the bootstrap.
    pub fn summarise(&self, levels: &RequestedLevels, seed: u64) -> PredictiveSummary {
        let mut summary = self.summarise_without_risks(levels);
        let replicates = self.bootstrap_risks(levels.risk_levels, seed);
        for (index, &level) in levels.risk_levels.iter().enumerate() {
            let with_interval = |measure: fn(RiskMeasures) -> f64| {
                let mut values: Vec<f64> = replicates
                    .iter()
                    .map(|risks| measure(risks[index]))
                    .collect();
                let ends = [levels.lower_probability(), levels.upper_probability()];
                let [lower, upper] = stats::quantiles(&mut values, ends);
                MonteCarloEstimate {
                    interval: Interval { lower, upper },
                    ..self.estimate(|sample| measure(sample.risk(level)))
                }
            };
            summary.risks.push(RiskMeasures {
                value_at_risk: with_interval(|risk| risk.value_at_risk),
                expected_shortfall: with_interval(|risk| risk.expected_shortfall),
            });
        }
        summary
    }

    /// Returns the summary on the scale of the data file's column, without risk measures.
    pub fn summarise_on_original_scale(
        &self,
        inverse_transform: &InverseTransform,
        levels: &RequestedLevels,
    ) -> PredictiveSummary {
        let invert = |sample: &Vec<f64>| {
            let mut inverted = sample.clone();
            for path in inverted.chunks_mut(1) {
                inverse_transform.apply(path);
            }
            stats::sorted(&inverted)
        };
        let inverted = Self {
            sample: invert(&self.sample),
            batches: self.batches.iter().map(invert).collect(),
        };
        inverted.summarise_without_risks(levels)
    }
}
