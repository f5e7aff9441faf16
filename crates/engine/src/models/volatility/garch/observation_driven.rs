//! The residual process that GARCH-type models share. They are observation-driven: the past
//! residuals determine the variance.
//!
//! ```text
//! e_t = σ_t z_t,   σ²_{t+1} = a function of σ²_t and e_t
//! ```
//!
//! The shocks z_t are independent with mean zero and variance one. A model implements
//! `VarianceEquation` on its options and `VarianceDynamics` on its parameter values.
//! `ObservationDrivenProcess` then supplies the initial variance, the likelihood, forecasts and
//! simulation.
//!
//! `params` holds the model's own parameters, and `e` the residuals of the mean equation, with NaN
//! for a missing one.

use std::ops;

use serde::{Serialize, Serializer};
use serde_json::Value;
use tractable_core::error::{Evaluated, Result, SetupError, SetupResult, Unevaluable};
use tractable_core::series::Dataset;
use tractable_core::stats;

use super::dynamics::VarianceDynamics;
use super::origin_forecasts::GarchOriginForecasts;
use super::past_shocks::PastShocks;
use super::residual_forecast::{
    ShiftedResidual, forecast_without_marginals, limit_next_variance, one_step_marginal,
};
use super::{forecast_recursion, forecast_series};
use crate::models::mean::{BatchResiduals, ResidualScale};
use crate::models::volatility::process::{
    BatchProcess, OneStepPredictions, ParamsAndResiduals, Process, ProcessSmoother,
    ResidualForecast, ResidualOriginForecasts, SimulatedResiduals, fill_with_known_path,
    observation_count, sum_of_squares,
};
use crate::models::{
    BoxedDistribution, BuildPurpose, DerivedQuantity, ForecastMethod, ForecastPeriods, PathSampler,
    TruncationPlan, parse_value,
};
use crate::numeric::distribution::{Distribution, Mixture};
use crate::numeric::random::Rng;
use crate::numeric::{precision, vector};
use crate::parameter::{Parameter, Range};

/// The option `initial_variance`, which sets σ²_1. Without it, σ²_1 is the mean squared residual.
#[derive(Clone, Copy)]
pub enum InitialVariance {
    /// σ²_1 is this number.
    Fixed(f64),
    /// σ²_1 follows from the variance equation, after a presample period whose variance and squared
    /// residual both equal the mean squared residual.
    Presample,
}

impl Serialize for InitialVariance {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        match self {
            Self::Fixed(variance) => serializer.serialize_f64(*variance),
            Self::Presample => serializer.serialize_str("presample"),
        }
    }
}

impl InitialVariance {
    /// Reads the option, which must be a positive number or `"presample"`.
    pub fn read(value: &Value) -> std::result::Result<Self, String> {
        if parse_value::one_of(&["presample"])(value).is_ok() {
            return Ok(Self::Presample);
        }
        match parse_value::number(Range::POSITIVE)(value) {
            Ok(variance) => Ok(Self::Fixed(variance)),
            Err(remedy) => Err(format!("{remedy}, or \"presample\"")),
        }
    }

    /// Sets `initial` to the number that `residual_variance` computes, unless it is a number
    /// already. Any other setting would depend on the whole sample, which a backtest must avoid.
    pub fn freeze(
        initial: &mut Option<Self>,
        residual_variance: impl FnOnce() -> Result<f64>,
    ) -> Result<()> {
        if !matches!(initial, Some(Self::Fixed(_))) {
            *initial = Some(Self::Fixed(residual_variance()?));
        }
        Ok(())
    }
}

/// A GARCH-type model before its parameters have values. Its options type implements this trait.
pub trait VarianceEquation: Clone + Send + Sync + 'static {
    /// The variance recursion at one parameter point.
    type Dynamics: VarianceDynamics;

    /// Returns the parameters in the order of `params`, including those of the shocks'
    /// distribution, with default priors and starting values that suit residuals of this `scale`.
    fn parameters(&self, scale: ResidualScale) -> Vec<Parameter>;

    /// Returns the variance recursion at `params`, or the reason why those values do not define a
    /// valid one.
    fn dynamics_at(&self, params: &[f64]) -> Evaluated<Self::Dynamics>;

    /// Returns the log-likelihood of each of the `points`, or `None` for one that needs the scalar
    /// computation.
    ///
    /// Point i has the variance `initial_variances[i]` in the first period, and the residuals of
    /// lane i. There are at most as many points as a SIMD vector has lanes. `StandardisedBatch`
    /// does this for any `BatchDynamics`.
    fn batch_log_likelihoods(
        points: &[Self::Dynamics],
        initial_variances: &[f64],
        residuals: &BatchResiduals,
    ) -> Vec<Option<f64>>;

    /// Returns the distribution of the residual at each horizon from 1 to `horizon`, when the
    /// variance at horizon 1 is `next_variance`.
    ///
    /// The method is one of the `forecast_methods` of the model's kind. The default ignores it, and
    /// uses the recursion on a grid.
    fn forecast_marginals(
        dynamics: Self::Dynamics,
        next_variance: f64,
        horizon: usize,
        _method: ForecastMethod,
    ) -> Result<Vec<BoxedDistribution>> {
        forecast_recursion::marginals(dynamics, next_variance, horizon)
    }

    /// Returns a warning for the user, if a fit with this posterior mean needs one. The last
    /// argument evaluates the log-likelihood of the same residuals under any dynamics.
    fn posterior_warning(
        &self,
        _posterior_mean: Self::Dynamics,
        _log_likelihood: impl Fn(Self::Dynamics) -> Evaluated<f64>,
    ) -> Option<&'static str> {
        None
    }
}

/// The residual process of the GARCH-type model `E`.
pub struct ObservationDrivenProcess<E> {
    equation: E,
    /// The rule for σ²_1, or `None` for the mean squared residual.
    initial: Option<InitialVariance>,
    /// Whether this is a forecast without data. The initial variance is then that of the first
    /// forecast period.
    has_no_data: bool,
}

impl<E: VarianceEquation> ObservationDrivenProcess<E> {
    /// Builds the process, and settles the initial variance where there are no residuals to compute
    /// it from.
    ///
    /// A forecast without data is an error unless `initial` is a number. A simulation without such
    /// a number starts from the variance of the data, or from the model's long-run variance if the
    /// data have none.
    pub fn new(
        equation: E,
        mut initial: Option<InitialVariance>,
        data: &Dataset,
        purpose: BuildPurpose,
    ) -> SetupResult<Self> {
        let is_fixed = matches!(initial, Some(InitialVariance::Fixed(_)));
        if purpose == BuildPurpose::ForecastWithoutData && !is_fixed {
            return Err(SetupError::invalid_option(
                "initial_variance",
                "a forecast without data needs the variance of its first period. Set this key to \
                 that variance, or name a data file in data.path",
            ));
        }
        let variance = stats::variance(&stats::non_missing(&data.y[0].values));
        if purpose == BuildPurpose::Simulate && !is_fixed {
            initial = (variance > 0.0).then_some(InitialVariance::Fixed(variance));
        }
        Ok(Self {
            equation,
            initial,
            has_no_data: purpose == BuildPurpose::ForecastWithoutData,
        })
    }

    /// Returns σ²_1. `mean_square` computes the mean squared residual, and is called only if that
    /// is needed.
    fn initial_variance(&self, dynamics: &E::Dynamics, mean_square: impl FnOnce() -> f64) -> f64 {
        match self.initial {
            Some(InitialVariance::Fixed(variance)) => variance,
            Some(InitialVariance::Presample) => dynamics.variance_after_presample(mean_square()),
            None => mean_square(),
        }
    }

    /// Returns the log-likelihood of `e` under the given variance recursion.
    fn log_likelihood_under(&self, dynamics: E::Dynamics, e: &[f64]) -> Evaluated<f64> {
        let shocks = *dynamics.shocks();
        // σ²_{T+1} belongs to no residual. Each other variance is replaced by its period's
        // deviance, 2 (`log_density_at_mode` − ln p(e_t | σ²_t)).
        let mut terms = self.variances(&dynamics, e)?;
        terms.pop();
        vector::vectorised(
            #[inline(always)]
            || shocks.write_deviances(&mut terms, e),
        );
        Ok(observation_count(e) * shocks.log_density_at_mode() - vector::sum(&terms) / 2.0)
    }

    /// Returns σ²_1 to σ²_{T+1} for the T residuals in `e`, or an error if one of them is zero,
    /// subnormal or not finite.
    fn variances(&self, dynamics: &E::Dynamics, e: &[f64]) -> Evaluated<Vec<f64>> {
        let initial_variance =
            self.initial_variance(dynamics, || sum_of_squares(e) / observation_count(e));
        let mut variances = vec![initial_variance; e.len() + 1];
        if !self.has_no_data {
            dynamics.fill_variances(e, &mut variances);
        }
        if vector::all_normal(&variances) {
            return Ok(variances);
        }
        // Under such a variance the likelihood is zero to machine precision, unless the residual of
        // that period is exactly zero or missing.
        let first_failure = variances.iter().position(|variance| !variance.is_normal());
        match first_failure.and_then(|period| e.get(period)) {
            Some(residual) if residual.is_normal() => Err(Unevaluable::ZeroLikelihood),
            _ => Err(Unevaluable::Failed(
                "the variance reaches zero or overflows",
            )),
        }
    }
}

impl<E: VarianceEquation> BatchProcess for ObservationDrivenProcess<E> {
    fn max_batch_size(&self, _: &TruncationPlan) -> usize {
        precision::width::<f64>()
    }

    fn log_likelihoods(
        &self,
        batch_params: &[&[f64]],
        residuals: &BatchResiduals,
        _: &TruncationPlan,
    ) -> Vec<Option<f64>> {
        let points: Evaluated<Vec<_>> = batch_params
            .iter()
            .map(|params| self.equation.dynamics_at(params))
            .collect();
        let Ok(points) = points else {
            return vec![None; batch_params.len()];
        };
        let initial_variance =
            |(lane, point)| self.initial_variance(point, || residuals.mean_square(lane));
        let initial_variances: Vec<f64> = points.iter().enumerate().map(initial_variance).collect();
        E::batch_log_likelihoods(&points, &initial_variances, residuals)
    }
}

impl<E: VarianceEquation> Process for ObservationDrivenProcess<E> {
    fn parameters(&self, scale: ResidualScale) -> Vec<Parameter> {
        self.equation.parameters(scale)
    }

    fn log_likelihood(&self, params: &[f64], e: &[f64]) -> Evaluated<f64> {
        self.log_likelihood_under(self.equation.dynamics_at(params)?, e)
    }

    fn batch_process(&self) -> Option<&dyn BatchProcess> {
        Some(self)
    }

    fn one_step_predictions<'a>(
        &self,
        params: &[f64],
        e: &'a [f64],
    ) -> Evaluated<OneStepPredictions<'a>> {
        let dynamics = self.equation.dynamics_at(params)?;
        let variances = self.variances(&dynamics, e)?;
        Ok(Box::new(move |t| {
            dynamics.shocks().residual_distribution(variances[t]).into()
        }))
    }

    fn log_predictives(
        &self,
        params: &[f64],
        e: &[f64],
        first_period: usize,
    ) -> Evaluated<Vec<f64>> {
        let dynamics = self.equation.dynamics_at(params)?;
        let mut terms = self.variances(&dynamics, e)?[first_period..e.len()].to_vec();
        dynamics
            .shocks()
            .write_log_densities(&mut terms, &e[first_period..]);
        Ok(terms)
    }

    /// The past determines the variance, so the period's own residual does not change it.
    fn filtered_mean_variance(&self, prediction: &Mixture, _: f64) -> f64 {
        prediction.variance()
    }

    fn is_observation_driven(&self) -> bool {
        true
    }

    fn predictive_distribution(
        &self,
        params: &[f64],
        e: &[f64],
        means: &[f64],
        future: &ForecastPeriods,
    ) -> Result<ResidualForecast> {
        let dynamics = self.equation.dynamics_at(params)?;
        let variances = self.variances(&dynamics, e)?;
        let variance = limit_next_variance(variances[e.len()]);
        if let Some(count) = future.resampled_shocks
            && let Some(shocks) = PastShocks::new(e, &variances).latest(e.len(), count)
        {
            let mut forecast = shocks.into_forecast(dynamics, variance, future.horizon);
            if let Some(&mean) = means.first() {
                forecast.marginals = vec![vec![one_step_marginal(&dynamics, variance, mean)]];
            }
            return Ok(forecast);
        }
        // The caller asks for some marginals but not all only if the mean has lags.
        if future.method == ForecastMethod::Series && (1..future.horizon).contains(&means.len()) {
            return Err(forecast_series::not_applicable_error("the mean has lags"));
        }
        let mut forecast = forecast_without_marginals(dynamics, variance, future.horizon);
        forecast.even_moments = dynamics.even_moments(variance, means.len());
        if means.is_empty() {
            return Ok(forecast);
        }
        let residuals = E::forecast_marginals(dynamics, variance, means.len(), future.method)?;
        for (step, residual) in residuals.into_iter().enumerate() {
            forecast.marginals.push(vec![Box::new(ShiftedResidual {
                residual,
                shift: means[step],
                exact_variance: forecast
                    .even_moments
                    .get(step)
                    .map(|&[variance, ..]| variance),
                has_mean: step == 0 || dynamics.has_multi_step_moments(),
            })]);
        }
        Ok(forecast)
    }

    fn restarted_at_last_period(&self, params: &[f64], e: &[f64]) -> Option<Box<dyn Process>> {
        let dynamics = self.equation.dynamics_at(params).ok()?;
        let last_variance = self.variances(&dynamics, e).ok()?[e.len().checked_sub(1)?];
        Some(Box::new(Self {
            equation: self.equation.clone(),
            initial: Some(InitialVariance::Fixed(last_variance)),
            has_no_data: self.has_no_data,
        }))
    }

    fn origin_forecasts(
        &self,
        params: &[f64],
        e: &[f64],
        origins: ops::Range<usize>,
        marginal_horizons: &[usize],
    ) -> Option<Box<dyn ResidualOriginForecasts>> {
        let dynamics = self.equation.dynamics_at(params).ok()?;
        // Only a fixed initial variance is independent of the later residuals.
        let Some(InitialVariance::Fixed(initial_variance)) = self.initial else {
            return None;
        };
        let mut variances = vec![initial_variance; origins.end];
        dynamics.fill_variances(&e[..origins.end - 1], &mut variances);
        Some(Box::new(GarchOriginForecasts::new(
            dynamics,
            &e[..origins.end - 1],
            variances,
            origins.start,
            marginal_horizons,
        )))
    }

    fn simulate(
        &self,
        params: &[f64],
        periods: usize,
        rng: &mut Rng,
    ) -> Evaluated<SimulatedResiduals> {
        let dynamics = self.equation.dynamics_at(params)?;
        let initial_variance = self.initial_variance(&dynamics, || {
            stats::scale_or_one(dynamics.long_run_variance())
        });
        Ok(dynamics
            .simulate_from(initial_variance, rng)
            .take(periods)
            .collect())
    }

    fn derived_quantities(&self, params: &[f64]) -> Vec<DerivedQuantity> {
        self.equation
            .dynamics_at(params)
            .map(|dynamics| dynamics.derived_quantities())
            .unwrap_or_default()
    }

    fn posterior_warning(&self, point: &ParamsAndResiduals) -> Option<&'static str> {
        let posterior_mean = self.equation.dynamics_at(point.params).ok()?;
        self.equation.posterior_warning(posterior_mean, |dynamics| {
            self.log_likelihood_under(dynamics, &point.e)
        })
    }

    fn smoother(&self) -> Option<&dyn ProcessSmoother> {
        Some(self)
    }
}

impl<E: VarianceEquation> ProcessSmoother for ObservationDrivenProcess<E> {
    fn path_sampler(&self, params: &[f64], e: Vec<f64>) -> Evaluated<PathSampler<'static>> {
        let variances = self.variances(&self.equation.dynamics_at(params)?, &e)?;
        Ok(Box::new(move |_, path| {
            path.copy_from_slice(&variances[..path.len()])
        }))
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
