//! The homoscedastic model, which is the baseline for the other volatility models and the simplest
//! example of a `Process`.
//!
//! ```text
//! e_t ~ N(0, sigma²), independently
//! ```
//!
//! Here e_t is the residual of the mean equation, and `sigma` is the only parameter.

use tractable_core::error::{Evaluated, Result, SetupResult};
use tractable_core::series::Dataset;

use super::process::{
    OneStepPredictions, ParamsAndResiduals, Process, ProcessOptions, ProcessSmoother,
    ResidualForecast, SimulatedPeriod, SimulatedResiduals, fill_with_known_path, observation_count,
    sum_of_squares,
};
use super::specification;
use crate::models::mean::ResidualScale;
use crate::models::options::options;
use crate::models::{BoxedDistribution, BuildPurpose, ForecastPeriods, Kind, PathSampler};
use crate::numeric::distribution::{Component, Mixture};
use crate::numeric::random::{self, Rng};
use crate::numeric::special::LN_2PI;
use crate::parameter::{Parameter, Prior, Range, leading_values};

/// The kind of model that `model.kind = "homoscedastic"` selects.
pub static KIND: Kind = specification::kind::<Homoscedastic>(
    "homoscedastic",
    "a regression with constant variance",
    "e_t ~ N(0, sigma^2)",
);

options! {
    /// The process with a constant variance has no options beside those of the mean equation.
    struct Homoscedastic {}
}

impl ProcessOptions for Homoscedastic {
    type Process = Self;

    fn build_process(
        &self,
        _: &Dataset,
        _: BuildPurpose,
        _: impl FnOnce() -> Result<ResidualScale>,
    ) -> SetupResult<Self> {
        Ok(Self {})
    }
}

impl Process for Homoscedastic {
    fn parameters(&self, scale: ResidualScale) -> Vec<Parameter> {
        let sd = scale.variance.sqrt();
        vec![
            Parameter::new(
                "sigma",
                Range::POSITIVE,
                Prior::lognormal_with_median(sd, 1.0),
                &[sd],
            )
            .with_meaning("standard deviation of the errors"),
        ]
    }

    fn log_likelihood(&self, params: &[f64], e: &[f64]) -> Evaluated<f64> {
        let [sigma] = leading_values(params);
        Ok(-observation_count(e) * (LN_2PI / 2.0 + sigma.ln())
            - sum_of_squares(e) / (2.0 * sigma * sigma))
    }

    fn one_step_predictions<'a>(
        &self,
        params: &[f64],
        _: &'a [f64],
    ) -> Evaluated<OneStepPredictions<'a>> {
        let [sigma] = leading_values(params);
        Ok(Box::new(move |_| Component::normal(0.0, sigma).into()))
    }

    fn is_observation_driven(&self) -> bool {
        true
    }

    fn predictive_distribution(
        &self,
        params: &[f64],
        _: &[f64],
        means: &[f64],
        future: &ForecastPeriods,
    ) -> Result<ResidualForecast> {
        let [sigma] = leading_values(params);
        let marginal = |&mean: &f64| -> Vec<BoxedDistribution> {
            vec![Box::new(Mixture::from(Component::normal(mean, sigma)))]
        };
        Ok(ResidualForecast {
            marginals: means.iter().map(marginal).collect(),
            path_sampler: Box::new(move |rng, e, conditionals| {
                e.fill_with(|| sigma * random::normal(rng));
                conditionals.fill(Component::normal(0.0, sigma));
            }),
            tail_index: vec![f64::INFINITY; future.horizon],
            even_moments: Vec::new(),
        })
    }

    fn simulate(
        &self,
        params: &[f64],
        periods: usize,
        rng: &mut Rng,
    ) -> Evaluated<SimulatedResiduals> {
        let [sigma] = leading_values(params);
        Ok((0..periods)
            .map(|_| SimulatedPeriod {
                residual: sigma * random::normal(rng),
                variance: sigma * sigma,
            })
            .collect())
    }

    fn constant_sd(&self, params: &[f64]) -> Option<f64> {
        let [sigma] = leading_values(params);
        Some(sigma)
    }

    fn smoother(&self) -> Option<&dyn ProcessSmoother> {
        Some(self)
    }
}

impl ProcessSmoother for Homoscedastic {
    fn path_sampler(&self, params: &[f64], _: Vec<f64>) -> Evaluated<PathSampler<'static>> {
        let [sigma] = leading_values(params);
        Ok(Box::new(move |_, path| path.fill(sigma * sigma)))
    }

    fn draw_filtered(
        &self,
        point: &ParamsAndResiduals,
        quantile_levels: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()> {
        fill_with_known_path(self, point, quantile_levels.len(), rng, draws)
    }
}
