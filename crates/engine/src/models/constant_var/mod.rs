//! The model `var`: a vector autoregression with constant coefficients and a Minnesota prior
//! (Giannone, Lenza and Primiceri 2015).
//!
//! ```text
//! y_t = B X_t + outlier_t N(0, Σ)
//! Σ ~ InverseWishart(diag(psi), k + 2)
//! B | Σ ~ N(B₀, Σ ⊗ P),      P = diag(intercept_variance,  tightness² / (lag² psi_j),  …)
//! ```
//!
//! There are k series, and X_t holds an intercept, the lags and any exogenous regressors. B₀ has
//! `own_lag` on each series' own first lag and zeros elsewhere. The shock scale outlier_t is one
//! except in the outlier periods. psi_j is the fixed scale of series j, as a variance, and the
//! `tightness` says how far the lag coefficients may stray from B₀.
//!
//! The option `unit_roots` adds dummy observations to the prior, which are artificial rows (X, y):
//! one sum-of-coefficients row for each series, and one single-unit-root row. Each row is divided
//! by a scale parameter, so a smaller scale makes the prior tighter.
//!
//! B and Σ are the states, and integrate out in closed form. The sampler moves only the tightness,
//! the scales of the dummy observations and of the outliers, and any missing values.

mod backtest;
mod covariance_filter;
mod diagonal_normal_wishart;
#[cfg(test)]
mod dummy_observation_tests;
mod filter;
mod filtered_states;
mod forecast;
mod setup;
mod state_draw;
mod svd_factorisation;
#[cfg(test)]
mod tests;

use std::ops::Range as Span;
use std::sync::{Arc, OnceLock};

use tractable_core::error::{Evaluated, Result, require_finite};
use tractable_core::remark::Remark;

use self::backtest::{OneStepForecasts, SplitSample};
use self::diagonal_normal_wishart::DiagonalNormalWishart;
use self::filtered_states::FilteredStateSampler;
use self::svd_factorisation::{ConstantVarPosterior, SvdFactorisation};
use super::recommendation::Recommendation;
use super::var_common::{self, MinnesotaPrior, SampleParameters, VarSample};
use super::{
    Autoregression, ExactLikelihood, FilterOutput, ForecastMethod, ForecastPeriods, Kind,
    Likelihood, Model, OptionsType, PathSampler, PredictiveDistribution, SimulatedData, State,
};
use crate::models::{Capabilities, FilteredSampler, OriginForecasts, Smoother};
use crate::numeric::random::Rng;
use crate::numeric::{triangular, vector};
use crate::parameter::{Parameter, Prior, Range};

/// The shape of the paper's gamma prior for the scales of the dummy observations. The prior has a
/// mode and a standard deviation of one.
const DUMMY_SCALE_PRIOR_SHAPE: f64 = 2.618;
/// The rate of the gamma prior for the scales of the dummy observations.
const DUMMY_SCALE_PRIOR_RATE: f64 = 1.618;
/// The number of rows, one for each state and period, that the table of filtered states may have.
/// Evenly spaced periods are chosen to fit, and the last period is always included.
const MAX_STATE_TABLE_ROWS: usize = 40_000;

/// The entry for `var` in the list of models.
pub static KIND: Kind = Kind {
    name: "var",
    summary: "a constant VAR with a Minnesota prior (Giannone, Lenza and Primiceri 2015)",
    equations: "y_t = B X_t + N(0, Sigma)\n\
                Sigma ~ InverseWishart(diag(psi), k + 2)\n\
                B ~ N(own_lag, Sigma x tightness^2 / (lag^2 psi))\n\
                There are k series, and X_t holds the intercept, the lags and any regressors",
    options: OptionsType::of::<setup::ConstantVarOptions>(),
    example_options: r#"{"lags": 1, "unit_roots": true}"#,
    forecast_methods: &[ForecastMethod::Exact],
    data_dependent_options: &[],
    capabilities: Capabilities::VECTOR_AUTOREGRESSION,
    recommend: |_| Recommendation::default(),
};

/// A constant-coefficient VAR on one data set.
///
/// Its parameter vector holds the tightness if there are lags, the two scales of the dummy
/// observations if there are any, the outlier scales, and the missing values.
struct ConstantVar {
    sample: VarSample,
    prior: MinnesotaPrior,
    /// The dummy observations at a scale of one, each X followed by y: the sum-of-coefficients row
    /// of each series, and then the single-unit-root row. It is empty without the option
    /// `unit_roots`.
    dummies: Vec<Vec<f64>>,
    /// The factorisation of the data of all periods.
    factorisation: SvdFactorisation,
    /// The sample split before the periods that a backtest asks about. It is computed at the first
    /// such request.
    first_split: OnceLock<Evaluated<Arc<SplitSample>>>,
}

/// The parameter vector, unpacked into named parts.
struct ConstantVarParameters<'a> {
    /// The overall tightness of the Minnesota prior. It is one if the VAR has no lags.
    tightness: f64,
    /// The divisor of each dummy observation, in the order of `ConstantVar::dummies`.
    dummy_scales: Vec<f64>,
    /// The outlier scales and the imputed values.
    sample_params: SampleParameters<'a>,
}

impl ConstantVar {
    /// Splits the parameter vector `theta` into its named parts.
    fn unpack<'a>(&self, theta: &'a [f64]) -> ConstantVarParameters<'a> {
        let mut rest = theta;
        let tightness = self.prior.take_tightness(&mut rest);
        let mut dummy_scales = Vec::new();
        if let (false, &[sum_of_coefficients, single_unit_root, ..]) =
            (self.dummies.is_empty(), rest)
        {
            dummy_scales = vec![sum_of_coefficients; self.sample.layout.series_count];
            dummy_scales.push(single_unit_root);
        }
        ConstantVarParameters {
            tightness,
            dummy_scales,
            sample_params: self.sample.unpack_parameters(theta),
        }
    }

    /// Returns the Normal-Wishart prior before any dummy observations, with `coefficients` as the
    /// mean of B.
    fn prior_without_dummies(
        &self,
        parameters: &ConstantVarParameters,
        coefficients: Vec<f64>,
    ) -> DiagonalNormalWishart {
        DiagonalNormalWishart {
            series_count: self.sample.layout.series_count,
            coefficients,
            variances: self.prior.variances(parameters.tightness),
            scatter: triangular::diagonal(&self.prior.psi),
            // With k + 2 degrees of freedom, the prior mean of Σ is diag(psi).
            wishart_df: self.sample.layout.series_count as f64 + 2.0,
        }
    }

    /// Returns the dummy observations, each divided by its scale.
    fn scaled_dummies(&self, parameters: &ConstantVarParameters) -> Vec<Vec<f64>> {
        let scaled =
            |(row, scale): (&Vec<f64>, &f64)| row.iter().map(|value| value / scale).collect();
        self.dummies
            .iter()
            .zip(&parameters.dummy_scales)
            .map(scaled)
            .collect()
    }

    /// Returns the posterior of B and Σ given all the data and the parameter vector `theta`.
    fn posterior(&self, theta: &[f64]) -> Evaluated<ConstantVarPosterior<'_>> {
        self.factorisation
            .posterior(&self.sample, &self.prior, &self.unpack(theta))
    }
}

impl ExactLikelihood for ConstantVar {
    /// Returns the log density of the data with B and Σ integrated out. It is the joint log density
    /// of the scaled rows and the dummy observations, minus that of the dummy observations alone,
    /// plus the log Jacobian of the outlier scales.
    fn log_likelihood(&self, theta: &[f64]) -> Evaluated<f64> {
        let parameters = self.unpack(theta);
        let mut log_density =
            self.factorisation
                .log_marginal_density(&self.sample, &self.prior, &parameters)?;
        if !self.dummies.is_empty() {
            let prior = self.prior_without_dummies(&parameters, self.prior.mean());
            log_density -= prior.log_density(&self.scaled_dummies(&parameters))?;
        }
        let k = self.sample.layout.series_count as f64;
        require_finite(log_density - k * self.sample.sum_log_shock_scales(parameters.sample_params))
    }

    fn run_filter(&self, theta: &[f64], _: &mut Rng) -> Evaluated<FilterOutput> {
        self.filter_with_residuals(&self.unpack(theta))
    }

    fn last_log_predictives(&self, theta: &[f64], count: usize) -> Evaluated<Vec<f64>> {
        self.last_conditional_terms(&self.unpack(theta), count)
    }

    fn last_log_likelihood_terms(
        &self,
        theta: &[f64],
        periods: usize,
        series_count: usize,
    ) -> Evaluated<Vec<f64>> {
        if let Some(terms) = self.last_joint_terms(&self.unpack(theta), periods) {
            return Ok(terms);
        }
        let terms = self.last_log_predictives(theta, periods * series_count)?;
        Ok(terms.chunks(series_count).map(vector::sum).collect())
    }

    /// Later horizons need paths, and those are drawn from the factorisation of the data up to each
    /// origin. It costs less than the paths do.
    fn origin_forecasts(
        &self,
        theta: &[f64],
        origins: Span<usize>,
        horizons: &[usize],
    ) -> Option<Box<dyn OriginForecasts + '_>> {
        if horizons != [1] || self.sample.has_missing_from(origins.start) {
            return None;
        }
        Some(Box::new(OneStepForecasts::new(self, theta, origins)?))
    }

    fn smoother(&self) -> Option<&dyn Smoother> {
        Some(self)
    }
}

impl Smoother for ConstantVar {
    fn path_sampler(&self, theta: &[f64]) -> Evaluated<PathSampler<'_>> {
        let posterior = self.posterior(theta)?;
        Ok(Box::new(move |rng, path| {
            posterior.draw(rng).write_states(&self.sample.layout, path)
        }))
    }

    fn draw_filtered(
        &self,
        theta: &[f64],
        uniforms: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()> {
        let mut sampler = FilteredStateSampler::new(self, theta, uniforms)?;
        let state_count = self.sample.layout.state_count();
        let period_count = draws.len() / (state_count * uniforms.len());
        let mut by_state = vec![0.0; state_count * uniforms.len()];
        for period in 0..period_count {
            sampler.draw_next_period(rng, &mut by_state);
            for (state, values) in by_state.chunks(uniforms.len()).enumerate() {
                for (path, &value) in values.iter().enumerate() {
                    draws[(path * state_count + state) * period_count + period] = value;
                }
            }
        }
        Ok(())
    }

    fn filtered_sampler(&self, theta: &[f64], uniforms: &[f64]) -> Option<FilteredSampler<'_>> {
        let mut sampler = FilteredStateSampler::new(self, theta, uniforms).ok()?;
        Some(Box::new(move |rng, draws| {
            sampler.draw_next_period(rng, draws)
        }))
    }
}

impl Model for ConstantVar {
    fn parameters(&self) -> Vec<Parameter> {
        let mut parameters: Vec<Parameter> = self.prior.tightness_parameter().into_iter().collect();
        if !self.dummies.is_empty() {
            for (name, meaning) in [
                (
                    "sum_of_coefficients",
                    "smaller means a stronger pull to unit roots",
                ),
                (
                    "single_unit_root",
                    "smaller means a stronger pull to a common trend",
                ),
            ] {
                parameters.push(
                    Parameter::new(
                        name,
                        Range::POSITIVE,
                        Prior::gamma(DUMMY_SCALE_PRIOR_SHAPE, DUMMY_SCALE_PRIOR_RATE),
                        &[1.0],
                    )
                    .with_meaning(meaning),
                );
            }
        }
        parameters.extend(self.sample.parameters());
        parameters
    }

    fn states(&self) -> Vec<State> {
        self.sample.layout.states()
    }

    /// Every period adds a term, because a missing value is a parameter.
    fn observed(&self) -> Vec<bool> {
        vec![true; self.sample.period_count()]
    }

    fn likelihood(&self) -> Likelihood<'_> {
        Likelihood::Exact(self)
    }

    fn predictive_distribution<'a>(
        &'a self,
        theta: &[f64],
        _: &[f64],
        future: &'a ForecastPeriods,
    ) -> Result<PredictiveDistribution<'a>> {
        let layout = &self.sample.layout;
        let posterior = self.posterior(theta)?;
        let last_observations = self.last_observations(theta);
        let mut x = vec![0.0; layout.column_count()];
        layout.write_design_row(&last_observations, &future.x, 0, &mut x);
        let marginals = posterior.marginals(&x);
        let df = posterior.distribution.student_df(posterior.wishart_df);
        let path_sampler = self.forecast_path_sampler(posterior, last_observations, future);
        Ok(var_common::predictive_distribution(
            layout,
            future,
            path_sampler,
            marginals,
            df,
        ))
    }

    fn filtered_periods(&self) -> Option<Vec<usize>> {
        let period_count = self.sample.period_count();
        let count =
            (MAX_STATE_TABLE_ROWS / self.sample.layout.state_count()).clamp(1, period_count);
        Some((1..=count).map(|i| i * period_count / count - 1).collect())
    }

    fn simulate(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<SimulatedData> {
        self.simulate_from_prior(&self.unpack(theta), rng)
    }

    /// Returns zero, because the posterior of constant states stores nothing for each period.
    fn filter_dimension(&self) -> usize {
        0
    }

    fn remarks(&self) -> Vec<Remark> {
        self.sample.remarks()
    }

    fn autoregression(&self) -> Option<&dyn Autoregression> {
        Some(self)
    }
}
