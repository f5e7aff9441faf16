//! The data from which a baseline forecasts, and the scoring of a normal forecast against them.

use tractable_core::text;

use crate::inference::ForecastBasis;
use crate::inference::backtest::backtest_model::BacktestModel;
use crate::inference::backtest::forecast_scoring::{ForecastScorer, log_probability_of_rounding};
use crate::inference::backtest::plan::BacktestPlan;
use crate::inference::backtest::record::{ForecastOutcome, ForecastTarget};
use crate::numeric::distribution::{Component, Mixture};

/// The normal distributions of the value in a target period, and of the sum from the origin to it.
#[derive(Clone, Copy, Default)]
pub struct NormalForecast {
    pub mean: f64,
    pub variance: f64,
    pub mean_of_sum: f64,
    pub variance_of_sum: f64,
}

/// One series of a backtest, as a baseline sees it.
pub struct BaselineSeries<'a> {
    /// A model of the backtest, which supplies the data and the way of scoring.
    pub reference: &'a BacktestModel,
    pub plan: &'a BacktestPlan,
    /// The index of the series.
    pub series: usize,
    /// The value in every row of the data, including the rows that the model conditions on. It is NaN
    /// where the series is missing or has no exposure.
    pub values: Vec<f64>,
    /// The number of rows before the first modelled period.
    pub conditioning_rows: usize,
}

impl<'a> BaselineSeries<'a> {
    /// Returns every series of the `reference` model.
    pub fn all(reference: &'a BacktestModel, plan: &'a BacktestPlan) -> Vec<Self> {
        let problem = &reference.full_problem;
        let conditioning_rows = problem.conditioning_rows();
        let mut all = Vec::new();
        for (series, y) in problem.data.y.iter().enumerate() {
            let mut values = y.values[..conditioning_rows].to_vec();
            values.extend((0..problem.periods).map(|period| reference.observed(series, period)));
            all.push(Self {
                reference,
                plan,
                series,
                values,
                conditioning_rows,
            });
        }
        all
    }

    /// Returns the rows before the first origin.
    pub fn before_start(&self) -> &[f64] {
        &self.values[..self.conditioning_rows + self.plan.start]
    }

    /// Returns the name of the series in backticks.
    pub fn quoted_name(&self) -> String {
        text::quoted(&self.reference.full_problem.data.y[self.series].name)
    }

    /// Returns whether the log score must be the probability of rounding to the observed count.
    pub fn is_scored_as_count(&self) -> bool {
        self.reference.is_rounded || self.reference.full_problem.model.is_count()
    }

    /// Returns the target at this `horizon` from an `origin`.
    pub fn target(&self, origin: usize, horizon: usize) -> ForecastTarget {
        ForecastTarget {
            origin,
            horizon,
            series: self.series,
        }
    }

    /// Returns the value in the target period, or NaN if there is none.
    pub fn observed(&self, origin: usize, horizon: usize) -> f64 {
        self.values[self.conditioning_rows + origin + horizon - 1]
    }

    /// Returns the sum of the values from the origin to the target period.
    pub fn observed_sum(&self, origin: usize, horizon: usize) -> f64 {
        self.reference
            .observed_sum(self.series, origin..origin + horizon)
    }

    /// Scores a normal `forecast` at this `horizon` from an `origin`.
    pub fn score_normal(
        &self,
        origin: usize,
        horizon: usize,
        forecast: NormalForecast,
    ) -> ForecastOutcome {
        // A normal distribution needs no random number for its probability integral transform.
        let scorer = |observed: f64| ForecastScorer {
            plan: self.plan,
            observed,
            is_count: false,
            pit_uniform: 0.0,
        };
        let observed = self.observed(origin, horizon);
        let sd = forecast.variance.sqrt();
        let mut scored = scorer(observed).score_normal(forecast.mean, sd);
        if self.is_scored_as_count() && !observed.is_nan() {
            let distribution = Mixture::from(Component::normal(forecast.mean, sd));
            scored.log_score = log_probability_of_rounding(&distribution, observed);
        }
        let target = self.target(origin, horizon);
        let mut outcome = ForecastOutcome::new(target, scored, ForecastBasis::Exact);
        if horizon > 1 {
            outcome.cumulative = scorer(self.observed_sum(origin, horizon))
                .score_normal(forecast.mean_of_sum, forecast.variance_of_sum.sqrt())
                .tail;
        }
        outcome
    }
}
