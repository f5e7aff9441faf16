//! The local level model (Durbin and Koopman 2012, chapter 2): noise around a random walk.
//!
//! ```text
//! y_t     = level_t + sigma N(0, 1)
//! level_t = level_{t−1} + tau N(0, 1),      level_0 ~ N(initial_level, initial_sd²)
//! ```
//!
//! The Kalman filter integrates the level out, so the likelihood of `sigma` and `tau` is exact.

use tractable_core::error::{Evaluated, SetupResult};
use tractable_core::series::Dataset;
use tractable_core::stats;
use tractable_engine::models::options::options;
use tractable_engine::models::{
    BackwardSampler, BuildPurpose, BuiltModel, Filter, FilterModel, Kind, PeriodInputs,
    Specification, State, StateRole, parse_value,
};
use tractable_engine::numeric::distribution::{Component, Distribution, Mixture};
use tractable_engine::numeric::random::{self, Rng};
use tractable_engine::parameter::{Parameter, Prior, Range, leading_values};

/// The entry for `local-level` in the list of kinds.
pub static KIND: Kind = Kind::new::<LocalLevelOptions>(
    "local-level",
    "noise around a random walk",
    "y_t = level_t + sigma N(0, 1),  level_t = level_{t-1} + tau N(0, 1)",
);

options! {
    /// The keys that `[model]` may have for this kind.
    struct LocalLevelOptions {
        /// The mean of the level before the first period. The default is the mean of the data.
        initial_level: Option<f64> = None, by parse_value::number(Range::REAL);
        /// The s.d. of the level before the first period. The default is twice that of the data.
        initial_sd: Option<f64> = None, by parse_value::number(Range::POSITIVE);
    }
}

impl Specification for LocalLevelOptions {
    fn build(&self, data: &Dataset, _: BuildPurpose) -> SetupResult<BuiltModel> {
        // In a backtest the training sample ends before the first forecast, so these defaults
        // cannot look ahead. In a simulation it has no values.
        let y = stats::non_missing(&data.training_sample().y[0].values);
        let data_mean = if y.is_empty() { 0.0 } else { stats::mean(&y) };
        let data_sd = stats::scale_or_one(stats::variance(&y).sqrt());
        let mean = self.initial_level.unwrap_or(data_mean);
        let sd = self.initial_sd.unwrap_or(2.0 * data_sd);
        let filter = LocalLevel {
            initial: Level {
                mean,
                variance: sd * sd,
            },
            data_sd,
        };
        // A run records these options, and builds the same model from them when it is reopened.
        let resolved = Self {
            initial_level: Some(mean),
            initial_sd: Some(sd),
        };
        Ok(BuiltModel::new(FilterModel::new(filter, data), &resolved))
    }
}

/// The normal distribution of the level in one period.
#[derive(Clone, Copy)]
struct Level {
    mean: f64,
    variance: f64,
}

impl Level {
    /// Returns the distribution of the level given a `value` of it that was seen with an error of
    /// this `error_variance`.
    fn given(self, value: f64, error_variance: f64) -> Self {
        let gain = self.variance / (self.variance + error_variance);
        Self {
            mean: self.mean + gain * (value - self.mean),
            variance: gain * error_variance,
        }
    }
}

/// The Kalman filter of the local level model.
struct LocalLevel {
    /// The distribution of the level before the first period.
    initial: Level,
    /// The standard deviation of the data, which gives the priors their units.
    data_sd: f64,
}

impl Filter for LocalLevel {
    type State = Level;
    type Predictive = Mixture;

    fn parameters(&self) -> Vec<Parameter> {
        // The noise and the random walk share the variance of the data, so each starts at half its
        // s.d. The prior puts 95% of its mass within a factor of seven of that.
        let median = self.data_sd / 2.0;
        let sd = |name| {
            Parameter::new(
                name,
                Range::POSITIVE,
                Prior::lognormal_with_median(median, 1.0),
                &[median],
            )
        };
        vec![
            sd("sigma").with_meaning("s.d. of the noise"),
            sd("tau").with_meaning("s.d. of the steps of the level"),
        ]
    }

    fn start(&self, _: &[f64]) -> Evaluated<Level> {
        Ok(self.initial)
    }

    fn predict(&self, theta: &[f64], level: &Level, _: PeriodInputs) -> Mixture {
        let [sigma, tau] = leading_values(theta);
        let variance = level.variance + tau * tau + sigma * sigma;
        Component::normal(level.mean, variance.sqrt()).into()
    }

    fn update(
        &self,
        theta: &[f64],
        level: &mut Level,
        inputs: PeriodInputs,
        y: &[f64],
    ) -> Evaluated<f64> {
        let [sigma, tau] = leading_values(theta);
        let predictive = self.predict(theta, level, inputs);
        level.variance += tau * tau;
        if y[0].is_nan() {
            return Ok(0.0);
        }
        *level = level.given(y[0], sigma * sigma);
        Ok(predictive.log_density(y[0]))
    }

    // The rest is optional. It reports the level, and gives it credible bands.

    fn states(&self) -> Vec<State> {
        vec![State::new("level", StateRole::Signal)]
    }

    fn filtered_means(&self, _: &[f64], level: &Level) -> Vec<f64> {
        vec![level.mean]
    }

    fn backward_sampler(&self) -> Option<&dyn BackwardSampler<Level>> {
        Some(self)
    }
}

impl BackwardSampler<Level> for LocalLevel {
    fn draw_path(&self, theta: &[f64], filtered: &[Level], rng: &mut Rng, path: &mut [f64]) {
        let [_, tau] = leading_values(theta);
        for t in (0..filtered.len()).rev() {
            // The next period's level is this one's plus an error of variance tau².
            let level = match path.get(t + 1) {
                Some(&next) => filtered[t].given(next, tau * tau),
                None => filtered[t],
            };
            path[t] = level.mean + level.variance.sqrt() * random::normal(rng);
        }
    }
}
