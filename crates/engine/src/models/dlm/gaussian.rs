//! The dynamic linear model with a constant variance and normal errors, for which the Kalman filter
//! is exact.
//!
//! ```text
//! y_t = F_t x_t + N(0, observation_variance),   x_t = G x_{t-1} + N(0, W)
//! ```
//!
//! This file has its likelihood, residuals, smoother and predictive distribution. A *component* is
//! one reported part of x_t, such as the level or the season. A *state path* holds every period of
//! each component in turn, and then the observation variance once for each period.

use std::ops::Range;

use tractable_core::error::{Evaluated, require_finite};
use tractable_core::stats::add_scaled;

use super::Dlm;
use crate::filter::kalman::{NoiseVariances, ObservationPrediction, StateDistribution};
use crate::models::{
    BoxedDistribution, DensityTarget, ExactLikelihood, FilterOutput, ForecastPeriods, PathSampler,
    PredictiveDistribution, Residual, Smoother,
};
use crate::numeric::distribution::{Component, Mixture};
use crate::numeric::random::{self, Rng};

/// Returns the normal distribution that has the mean and the variance of a Kalman prediction.
fn normal_predictive(ObservationPrediction { mean, variance }: ObservationPrediction) -> Mixture {
    // A Student t distribution with infinite degrees of freedom is normal.
    Component::student(mean, variance.sqrt(), f64::INFINITY).into()
}

/// The variances of the Gaussian model at one parameter vector.
struct GaussianVariances {
    /// The observation variance.
    observation: f64,
    /// The reciprocal of the observation variance, in an array so that it can be borrowed as a
    /// slice.
    precision: [f64; 1],
    /// The covariance matrix W of the system shocks, row-major.
    system_covariance: Vec<f64>,
}

impl GaussianVariances {
    /// Returns the variances in the form that the Kalman filter takes. A slice with one entry
    /// applies to every period.
    fn noise(&self) -> NoiseVariances<'_> {
        NoiseVariances {
            shock_covariance: &self.system_covariance,
            precisions: &self.precision,
            observation_scales: &[1.0],
            system_scales: &[1.0],
        }
    }
}

impl Dlm {
    /// Returns the variances at `theta`. The model must have a constant observation variance.
    fn variances(&self, theta: &[f64]) -> GaussianVariances {
        let observation = self.unpack(theta).observation_variance.unwrap_or(f64::NAN);
        GaussianVariances {
            observation,
            precision: [1.0 / observation],
            system_covariance: self.system_covariance(theta),
        }
    }

    /// Runs the Kalman filter, and calls `visit` with each period, its one-step prediction of y and
    /// its filtered state distribution. Returns an error if the log-likelihood is not finite.
    fn run_kalman_filter(
        &self,
        theta: &[f64],
        visit: &mut dyn FnMut(usize, ObservationPrediction, &StateDistribution),
    ) -> Evaluated<()> {
        require_finite(
            self.system
                .filter(&self.y, &self.variances(theta).noise(), visit),
        )?;
        Ok(())
    }

    /// Returns the predictive distribution of the Gaussian model.
    ///
    /// The marginal distribution at every horizon is normal. A path draws each observation from its
    /// distribution given the earlier ones, and then updates the state's mean as the Kalman filter
    /// would.
    pub(super) fn gaussian_predictive_distribution<'a>(
        &'a self,
        theta: &[f64],
        future: &'a ForecastPeriods,
    ) -> Evaluated<PredictiveDistribution<'a>> {
        let system = &self.system;
        let variances = self.variances(theta);
        let periods = self.y.len();
        let mut origin_state = StateDistribution::initial(system);
        self.run_kalman_filter(theta, &mut |t, _, state| {
            if t + 1 == periods {
                origin_state = state.clone();
            }
        })?;
        // `marginal_state` is given only the data. `conditional_state` is also given the earlier
        // future observations, whose values do not affect its covariance.
        let mut marginal_state = origin_state.clone();
        let mut conditional_state = origin_state.clone();
        let mut marginals = Vec::new();
        let mut steps = Vec::new();
        for step in 0..future.horizon {
            let [marginal, conditional] =
                [&mut marginal_state, &mut conditional_state].map(|state| {
                    state.predict(
                        system,
                        &variances.noise(),
                        periods + step,
                        (&future.x, step),
                    )
                });
            marginals.push(vec![
                Box::new(normal_predictive(marginal)) as BoxedDistribution
            ]);
            steps.push((
                conditional.variance.sqrt(),
                conditional_state.covariance_with_y.clone(),
            ));
            // Only the covariance of this state is used, so any forecast error will do.
            conditional_state.update(0.0, conditional.variance);
        }
        let path = move |rng: &mut Rng, path: &mut [f64], _: &mut [DensityTarget]| {
            let mut mean = origin_state.mean.clone();
            for (step, (y, (sd, covariance_with_y))) in path.iter_mut().zip(&steps).enumerate() {
                // The empty slice means no shocks, so this step only multiplies the mean by G.
                system.step(periods + step, &mut mean, &[]);
                let z = random::normal(rng);
                *y = system.signal(periods + step, (&future.x, step), &mean) + sd * z;
                // This is the Kalman update for the forecast error sd z, with the gain
                // Cov(x, y) / sd².
                add_scaled(&mut mean, z / sd, covariance_with_y);
            }
        };
        Ok(PredictiveDistribution {
            marginals,
            path_sampler: Box::new(path),
            importance_sampler: None,
            tail_index: vec![f64::INFINITY; future.horizon],
            even_moments: Vec::new(),
        })
    }

    /// Writes one state path into `draws` for each of the standard `normal_quantiles` z. In that
    /// path, each component is its filtered mean plus z times its filtered standard deviation.
    pub(super) fn write_filtered_quantiles(
        &self,
        theta: &[f64],
        normal_quantiles: &[f64],
        draws: &mut [f64],
    ) -> Evaluated<()> {
        let periods = self.y.len();
        let path_length = (self.components.len() + 1) * periods;
        self.run_kalman_filter(theta, &mut |t, _, filtered| {
            for (index, component) in self.components.iter().enumerate() {
                let mean = component.value(&self.system, t, &filtered.mean);
                let sd = component
                    .variance(&self.system, t, filtered.covariance())
                    .sqrt();
                for (path, z) in draws.chunks_mut(path_length).zip(normal_quantiles) {
                    path[index * periods + t] = mean + sd * z;
                }
            }
        })?;
        for path in draws.chunks_mut(path_length) {
            path[path_length - periods..].fill(self.variances(theta).observation);
        }
        Ok(())
    }
}

impl ExactLikelihood for Dlm {
    fn log_likelihood(&self, theta: &[f64]) -> Evaluated<f64> {
        require_finite(self.kalman_log_likelihood(&self.variances(theta).noise()))
    }

    fn run_filter(&self, theta: &[f64], _: &mut Rng) -> Evaluated<FilterOutput> {
        let mut output = FilterOutput {
            filtered_means: vec![0.0; (self.components.len() + 1) * self.y.len()],
            residuals: Vec::new(),
        };
        // The path at z = 0 holds the filtered means.
        self.write_filtered_quantiles(theta, &[0.0], &mut output.filtered_means)?;
        self.run_kalman_filter(theta, &mut |t, prediction, _| {
            output.residuals.push(Residual::from_predictive(
                &normal_predictive(prediction),
                self.y[t],
            ))
        })?;
        Ok(output)
    }

    fn one_step_distributions(
        &self,
        theta: &[f64],
        periods: Range<usize>,
    ) -> Option<Vec<Option<BoxedDistribution>>> {
        let mut distributions = Vec::new();
        self.run_kalman_filter(theta, &mut |t, prediction, _| {
            if periods.contains(&t) {
                distributions.push(Some(
                    Box::new(normal_predictive(prediction)) as BoxedDistribution
                ));
            }
        })
        .ok()?;
        Some(distributions)
    }

    fn smoother(&self) -> Option<&dyn Smoother> {
        Some(self)
    }
}

impl Smoother for Dlm {
    fn path_sampler(&self, theta: &[f64]) -> Evaluated<PathSampler<'_>> {
        let variances = self.variances(theta);
        let cholesky = self.system_cholesky(theta)?;
        Ok(Box::new(move |rng, path| {
            let periods = self.y.len();
            let mut initial_state = vec![0.0; self.system.size()];
            let mut shocks = vec![0.0; self.system.shock_positions.len() * periods];
            self.system.draw_smoothed(
                &self.y,
                &variances.noise(),
                &cholesky,
                &mut initial_state,
                &mut shocks,
                rng,
            );
            self.propagate_state(&initial_state, &shocks, |t, state| {
                self.write_components(t, state, path)
            });
            path[self.components.len() * periods..].fill(variances.observation);
        }))
    }

    fn draw_filtered(
        &self,
        theta: &[f64],
        uniforms: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()> {
        self.draw_filtered_states(theta, uniforms, rng, draws)
    }
}
