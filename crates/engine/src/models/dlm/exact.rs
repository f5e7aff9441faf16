//! The dynamic linear model with a constant variance and normal errors, for which the Kalman filter
//! is exact.
//!
//! ```text
//! y_t = F_t x_t + N(0, observation_variance),   x_t = G x_{t-1} + N(0, W)
//! ```
//!
//! This file has its likelihood, residuals, smoother and predictive distribution.

use std::ops::Range;

use super::Dlm;
use crate::filter::kalman::{Innovation, Noise, StateLaw};
use crate::models::{DensityTarget, Exact, Future, Law, OneStep, Outlook, PathSource, Residual};
use crate::numeric::distribution::{Component, Mixture};
use crate::numeric::random::{self, Rng};
use tractable_core::error::{Evaluated, finite};
use tractable_core::stats::add_scaled;

/// Returns the normal distribution that has the mean and the variance of a Kalman prediction.
fn normal(Innovation { mean, variance }: Innovation) -> Mixture {
    Component::student(mean, variance.sqrt(), f64::INFINITY).into()
}

/// The variances of the Gaussian model at one parameter vector.
struct Variances {
    /// The observation variance.
    observation: f64,
    /// The reciprocal of the observation variance, in an array so that it can be borrowed as a
    /// slice.
    precision: [f64; 1],
    /// The covariance matrix W of the system shocks, row-major.
    shocks: Vec<f64>,
}

impl Variances {
    /// Returns the variances in the form that the Kalman filter takes.
    fn noise(&self) -> Noise<'_> {
        Noise {
            covariance: &self.shocks,
            precisions: &self.precision,
            observation_scales: &[1.0],
            system_scales: &[1.0],
        }
    }
}

impl Dlm {
    fn variances(&self, theta: &[f64]) -> Variances {
        let observation = self.named(theta).observation_variance.unwrap_or(f64::NAN);
        Variances {
            observation,
            precision: [1.0 / observation],
            shocks: self.covariance(theta),
        }
    }

    /// Runs the Kalman filter, and calls `visit` with each period, its one-step prediction of y and
    /// its filtered state distribution. Returns an error if the log-likelihood is not finite.
    fn watch(
        &self,
        theta: &[f64],
        watch: &mut dyn FnMut(usize, Innovation, &StateLaw),
    ) -> Evaluated<()> {
        finite(
            self.system
                .filter(&self.y, &self.variances(theta).noise(), watch),
        )?;
        Ok(())
    }

    /// Returns the predictive distribution of the Gaussian model.
    ///
    /// The marginal distribution at every horizon is normal. A path draws each observation from its
    /// distribution given the earlier ones, and then updates the state's mean as the Kalman filter
    /// would.
    pub(super) fn exact_outlook<'a>(
        &'a self,
        theta: &[f64],
        future: &'a Future,
    ) -> Evaluated<Outlook<'a>> {
        let system = &self.system;
        let variances = self.variances(theta);
        let periods = self.y.len();
        let mut last = StateLaw::first(system);
        self.watch(theta, &mut |t, _, law| {
            if t + 1 == periods {
                last = law.clone();
            }
        })?;
        // `marginal_state` is given only the data. `conditional_state` is also given the earlier
        // future observations, whose values do not affect its covariance.
        let mut blind = last.clone();
        let mut seeing = last.clone();
        let mut laws = Vec::new();
        let mut steps = Vec::new();
        for step in 0..future.horizon {
            let [ahead, next] = [&mut blind, &mut seeing].map(|law| {
                law.predict(
                    system,
                    &variances.noise(),
                    periods + step,
                    (&future.x, step),
                )
            });
            laws.push(vec![Box::new(normal(ahead)) as Law]);
            steps.push((next.variance.sqrt(), seeing.with_y.clone()));
            seeing.update(0.0, next.variance);
        }
        let path = move |rng: &mut Rng, path: &mut [f64], _: &mut [DensityTarget]| {
            let mut mean = last.mean.clone();
            for (step, (y, (sd, with_y))) in path.iter_mut().zip(&steps).enumerate() {
                system.step(periods + step, &mut mean, &[]);
                let score = random::normal(rng);
                *y = system.signal(periods + step, (&future.x, step), &mean) + sd * score;
                add_scaled(&mut mean, score / sd, with_y);
            }
        };
        Ok(Outlook {
            laws,
            path: Box::new(path),
            importance_sampler: None,
            tail_index: vec![f64::INFINITY; future.horizon],
            even_moments: Vec::new(),
        })
    }

    /// Writes one state path into `draws` for each of the standard `normal_quantiles` z. In that
    /// path, each component is its filtered mean plus z times its filtered standard deviation.
    pub(super) fn write_filtered(
        &self,
        theta: &[f64],
        scores: &[f64],
        draws: &mut [f64],
    ) -> Evaluated<()> {
        let periods = self.y.len();
        let length = (self.elements.len() + 1) * periods;
        self.watch(theta, &mut |t, _, law| {
            for (state, element) in self.elements.iter().enumerate() {
                let mean = element.value(&self.system, t, &law.mean);
                let sd = element.variance(&self.system, t, law.covariance()).sqrt();
                for (path, score) in draws.chunks_mut(length).zip(scores) {
                    path[state * periods + t] = mean + sd * score;
                }
            }
        })?;
        for path in draws.chunks_mut(length) {
            path[length - periods..].fill(self.variances(theta).observation);
        }
        Ok(())
    }
}

impl Exact for Dlm {
    fn log_likelihood(&self, theta: &[f64]) -> Evaluated<f64> {
        finite(self.likelihood_under(&self.variances(theta).noise()))
    }

    fn one_step(&self, theta: &[f64], _: &mut Rng) -> Evaluated<OneStep> {
        let mut fit = OneStep {
            filtered: vec![0.0; (self.elements.len() + 1) * self.y.len()],
            residuals: Vec::new(),
        };
        self.write_filtered(theta, &[0.0], &mut fit.filtered)?;
        self.watch(theta, &mut |t, innovation, _| {
            fit.residuals
                .push(Residual::of(&normal(innovation), self.y[t]))
        })?;
        Ok(fit)
    }

    fn one_step_laws(&self, theta: &[f64], periods: Range<usize>) -> Option<Vec<Option<Law>>> {
        let mut laws = Vec::new();
        self.watch(theta, &mut |t, innovation, _| {
            if periods.contains(&t) {
                laws.push(Some(Box::new(normal(innovation)) as Law));
            }
        })
        .ok()?;
        Some(laws)
    }

    fn smoother(&self, theta: &[f64]) -> Evaluated<PathSource<'_>> {
        let variances = self.variances(theta);
        let root = self.root(theta)?;
        Ok(Box::new(move |rng, path| {
            let periods = self.y.len();
            let mut first = vec![0.0; self.system.size()];
            let mut shocks = vec![0.0; self.system.shocked.len() * periods];
            self.system.draw(
                &self.y,
                &variances.noise(),
                &root,
                &mut first,
                &mut shocks,
                rng,
            );
            self.replay(&first, &shocks, |t, state| {
                self.write_elements(t, state, path)
            });
            path[self.elements.len() * periods..].fill(variances.observation);
        }))
    }
}
