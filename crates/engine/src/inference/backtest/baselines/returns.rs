//! The baselines of risk management, for series that are centred on zero.
//!
//! The exponentially weighted moving average (EWMA) of the variance is that of RiskMetrics:
//!
//! ```text
//! σ²_{t+1} = 0.94 σ²_t + 0.06 y_t²
//! ```
//!
//! It starts in the first row, from the mean square before the first origin. Each baseline has the same
//! distribution at every horizon, and multiplies it by √h for the sum of h periods.

use tractable_core::stats;

use super::series::{BaselineSeries, NormalForecast};
use crate::inference::ForecastBasis;
use crate::inference::backtest::forecast_scoring::ForecastScorer;
use crate::inference::backtest::record::ForecastOutcome;
use crate::numeric::distribution::{EmpiricalDistribution, SortedWindow};
use crate::numeric::random::{self, Rng, StreamPurpose};

/// The number of values in a historical simulation, which is the year of trading days that the banking
/// rules require.
pub const HISTORICAL_WINDOW: usize = 250;
/// The number of standardised values in a filtered historical simulation. Ten of them lie in a 1% tail.
pub const FILTERED_WINDOW: usize = 1_000;
/// The weight on the previous variance, which RiskMetrics chose for daily returns.
const EWMA_DECAY: f64 = 0.94;
/// The smallest EWMA variance, as a fraction of its start. It keeps a very long run of zeros from taking
/// the variance to zero.
const MIN_RELATIVE_VARIANCE: f64 = 1e-200;

/// Returns the EWMA standard deviation of each row, given the rows before it. A missing value leaves it
/// unchanged.
fn ewma_sds(series: &BaselineSeries) -> Vec<f64> {
    let initial_variance = stats::mean_square(&stats::non_missing(series.before_start()));
    let mut variance = initial_variance;
    let mut sds = Vec::new();
    for value in &series.values {
        sds.push(variance.sqrt());
        if !value.is_nan() {
            variance = (EWMA_DECAY * variance + (1.0 - EWMA_DECAY) * value * value)
                .max(MIN_RELATIVE_VARIANCE * initial_variance);
        }
    }
    sds
}

/// Returns the stream that randomises the ranks of the outcomes of one series.
fn rank_stream(series: &BaselineSeries) -> Rng {
    let seed = series.plan.sampling.seed;
    random::stream(seed, StreamPurpose::Rank, &[series.series])
}

/// Scores the forecasts that are each row's scale times the empirical distribution of the last `window`
/// values divided by theirs.
fn scaled_history(series: &BaselineSeries, scales: &[f64], window: usize) -> Vec<ForecastOutcome> {
    let plan = series.plan;
    let standardised = |row: usize| series.values[row] / scales[row];
    let mut history = SortedWindow::new(window, (0..series.before_start().len()).map(standardised));
    let mut rng = rank_stream(series);
    let mut outcomes = Vec::new();
    for origin in plan.start..plan.periods {
        let row = series.conditioning_rows + origin;
        let distribution = EmpiricalDistribution {
            sorted: history.sorted(),
        };
        for &horizon in plan.horizons_from(origin) {
            let scored =
                ForecastScorer::continuous(plan, series.observed(origin, horizon), &mut rng)
                    .score_empirical(distribution, scales[row]);
            let target = series.target(origin, horizon);
            let mut outcome = ForecastOutcome::new(target, scored, ForecastBasis::Empirical);
            if horizon > 1 {
                let sum = series.observed_sum(origin, horizon);
                outcome.cumulative = ForecastScorer::continuous(plan, sum, &mut rng)
                    .empirical_tail(distribution, scales[row] * (horizon as f64).sqrt());
            }
            outcomes.push(outcome);
        }
        history.push(standardised(row));
    }
    outcomes
}

/// Scores historical simulation.
pub fn historical(series: &BaselineSeries) -> Vec<ForecastOutcome> {
    scaled_history(series, &vec![1.0; series.values.len()], HISTORICAL_WINDOW)
}

/// Scores filtered historical simulation.
pub fn filtered_historical(series: &BaselineSeries) -> Vec<ForecastOutcome> {
    scaled_history(series, &ewma_sds(series), FILTERED_WINDOW)
}

/// Scores the normal distribution around zero with the EWMA variance.
pub fn ewma(series: &BaselineSeries) -> Vec<ForecastOutcome> {
    let sds = ewma_sds(series);
    let mut outcomes = Vec::new();
    for origin in series.plan.start..series.plan.periods {
        let variance = sds[series.conditioning_rows + origin].powi(2);
        for &horizon in series.plan.horizons_from(origin) {
            let forecast = NormalForecast {
                mean: 0.0,
                variance,
                mean_of_sum: 0.0,
                variance_of_sum: horizon as f64 * variance,
            };
            outcomes.push(series.score_normal(origin, horizon, forecast));
        }
    }
    outcomes
}
