//! Maximum likelihood estimation, with standard errors from the observed information.
//!
//! The search and all derivatives work on the unconstrained scale, where the vector of free
//! parameters is called a position. The covariance of the estimates is held as a square root A (its
//! "axes"), so that the position plus A z, with z standard normal, has their asymptotic
//! distribution. An estimate is on an edge if the likelihood keeps rising towards an end of the
//! parameter's range. It then gets no standard error, and is held fixed for the others.

mod multistart;
mod near_posterior;

use nalgebra::{DMatrix, DVector};
use tractable_core::error::{Result, Unevaluable};

use self::multistart::{LocalSearchResult, MultistartResult};
use super::fit::Fit;
use super::observer::Observer;
use super::posterior::summary::Interval;
use super::problem::Problem;
use crate::models::ExactLikelihood;
use crate::numeric::optimize::LocalMaximum;
use crate::numeric::random::{self, StreamPurpose};
use crate::numeric::special::normal_quantile;
use crate::parameter::{ConstrainedPoint, ParameterSpace, Range};

/// The step on the unconstrained scale that tests whether an estimate is on an edge. It takes the
/// parameter twenty times closer to an end of its range.
const EDGE_TEST_STEP: f64 = 3.0;
/// An estimate is on an edge if a step of `EDGE_TEST_STEP` loses no more log-likelihood than this.
const EDGE_LOG_LIKELIHOOD_TOLERANCE: f64 = 2e-3;
/// The first guess at a standard error, as a fraction of the size of a large step in that
/// coordinate.
const INITIAL_AXIS_LENGTH: f64 = 0.3;
/// The finite-difference step for the information matrix of a smooth likelihood, in standard
/// errors.
const FINE_STEP: f64 = 0.1;
/// The finite-difference step for a likelihood with kinks, in standard errors. Such a likelihood
/// has no second derivative, only an average curvature over a wide step.
const COARSE_STEP: f64 = 0.6;
/// The likelihood counts as having kinks if an entry of the standardised information matrix differs
/// by this much between the fine step and the coarse one.
const KINK_THRESHOLD: f64 = 0.5;
/// The shrinking finite-difference steps, in standard errors, that tell a kink from a smooth likelihood
/// that is far from quadratic, as it is in the logarithm of a parameter near zero.
const SHRINKING_STEPS: [f64; 3] = [FINE_STEP, 0.03, 0.01];
/// The largest relative difference between the information at two successive steps for which the finite
/// differences count as having converged. Across a kink they grow as the step shrinks.
const CONVERGED_DIFFERENCE: f64 = 0.05;
/// The smallest eigenvalue of a converged information matrix that is trusted. Between two kinks the
/// differences also converge, but to a curvature near zero.
const MIN_CONVERGED_CURVATURE: f64 = 0.01;

/// Returns the information matrix to which the finite differences converge as their step shrinks, or
/// `None` if they do not converge. `information` gives the matrix at one step.
fn converged_information(information: impl Fn(f64) -> DMatrix<f64>) -> Option<DMatrix<f64>> {
    let mut previous = information(SHRINKING_STEPS[0]);
    for &step in &SHRINKING_STEPS[1..] {
        let current = information(step);
        let whitening = current
            .clone()
            .cholesky()
            .and_then(|factor| factor.l().try_inverse());
        if let Some(whitening) = whitening {
            let relative_difference = &whitening * (&previous - &current) * whitening.transpose();
            if relative_difference
                .iter()
                .all(|entry| entry.abs() < CONVERGED_DIFFERENCE)
                && current.symmetric_eigenvalues().min() > MIN_CONVERGED_CURVATURE
            {
                return Some(current);
            }
        }
        previous = current;
    }
    None
}

/// The highest maximum of a likelihood that the search found.
pub struct MaximumLikelihoodFit<'a> {
    pub problem: &'a Problem,
    exact: &'a dyn ExactLikelihood,
    /// The map to the unconstrained scale, over each parameter's whole range and without priors.
    space: ParameterSpace,
    /// The estimates of the free parameters, on the unconstrained scale.
    position: Vec<f64>,
    /// The whole parameter vector at the maximum.
    pub theta: Vec<f64>,
    pub log_likelihood: f64,
    /// Whether the optimiser converged to a regular maximum that enough of the starts reached.
    pub converged: bool,
    /// The log-likelihoods that the local searches reached, best first, if too few of them agree on
    /// the best.
    pub competing_maxima: Option<Vec<f64>>,
    /// Whether the maximum is regular. If not, every local search ended at a singularity, where the
    /// likelihood is unbounded and its value is arbitrary.
    pub is_regular: bool,
    /// For each free parameter, whether the likelihood keeps rising towards an end of its range.
    pub on_edge: Vec<bool>,
}

/// Square roots of the asymptotic covariance of the estimates, on the unconstrained scale.
///
/// Each matrix A has a row for every free parameter and a column for every one that is not on an
/// edge. The covariance is A A'.
pub struct AsymptoticCovariance {
    /// The square root of the inverse of the observed information.
    pub axes: DMatrix<f64>,
    /// The square root of the sandwich covariance, for a model whose likelihood may be a
    /// quasi-likelihood.
    pub sandwich_axes: Option<DMatrix<f64>>,
}

/// Returns the log-likelihood at an unconstrained position, or minus infinity if it is out of range
/// or cannot be evaluated.
fn log_likelihood(exact: &dyn ExactLikelihood, space: &ParameterSpace, position: &[f64]) -> f64 {
    // The log prior is not added. It serves only to show whether the position is in range.
    let ConstrainedPoint { theta, log_prior } = space.constrain(position);
    if log_prior.is_finite() {
        exact.log_likelihood(&theta).unwrap_or(f64::NEG_INFINITY)
    } else {
        f64::NEG_INFINITY
    }
}

impl<'a> MaximumLikelihoodFit<'a> {
    /// Maximises the likelihood. The local searches start from the model's starting values, the
    /// parameter vectors in `extra_starts`, draws of the prior, and random points around the best
    /// maximum so far.
    pub fn find(
        problem: &'a Problem,
        extra_starts: &[Vec<f64>],
        seed: u64,
        observer: &dyn Observer,
    ) -> Result<Self> {
        let exact = problem.require_exact_likelihood("mle")?;
        let space = problem.space.without_priors();
        let starts = [
            space.starting_positions(),
            space.unconstrain_all(extra_starts),
        ]
        .concat();
        let objective = |position: &[f64]| log_likelihood(exact, &space, position);
        let Some(result) =
            multistart::maximise(&objective, problem, &space, &starts, seed, observer)
        else {
            let reason = exact
                .log_likelihood(&space.constrain(&starts[0]).theta)
                .err();
            return Err(reason
                .unwrap_or(Unevaluable::Failed(
                    "the likelihood cannot be computed at any of the starting values",
                ))
                .into());
        };
        observer.check_cancelled()?;
        Self::from_search(problem, space, result)
    }

    /// Maximises the likelihood of a problem whose posterior has been sampled.
    ///
    /// The sampler has already searched for modes from many starts. So in a large sample, one local
    /// search suffices if it ends at a regular maximum close to the best draw. Otherwise the priors
    /// may have kept the draws from the maximum, and the search is that of `find`.
    pub fn from_posterior(fit: &'a Fit, observer: &dyn Observer) -> Result<Self> {
        let problem = &*fit.problem;
        let exact = problem.require_exact_likelihood("mle")?;
        let space = problem.space.without_priors();
        let objective = |position: &[f64]| log_likelihood(exact, &space, position);
        match near_posterior::maximise(&objective, fit, &space) {
            Some(best) => {
                observer.advance(1.0);
                Self::from_search(
                    problem,
                    space,
                    MultistartResult {
                        best,
                        competing_maxima: None,
                    },
                )
            }
            None => Self::find(
                problem,
                &[fit.max_likelihood_draw()],
                fit.plan.seed,
                observer,
            ),
        }
    }

    /// Completes the `result` of a search in `space`, by finding the estimates that are on an edge.
    fn from_search(
        problem: &'a Problem,
        space: ParameterSpace,
        result: MultistartResult,
    ) -> Result<Self> {
        let exact = problem.require_exact_likelihood("mle")?;
        let MultistartResult {
            best:
                LocalSearchResult {
                    optimum,
                    is_regular,
                },
            competing_maxima,
        } = result;
        let position = optimum.position.as_slice().to_vec();
        let mut maximum = Self {
            problem,
            exact,
            theta: space.constrain(&position).theta,
            log_likelihood: optimum.value,
            converged: is_regular && optimum.converged && competing_maxima.is_none(),
            on_edge: vec![false; position.len()],
            competing_maxima,
            is_regular,
            position,
            space,
        };
        maximum.detect_edges();
        maximum.log_likelihood = exact.log_likelihood(&maximum.theta)?;
        Ok(maximum)
    }

    /// Returns the log-likelihood and the parameter vector after a `step` in one coordinate. If the
    /// step rounds onto an end of the range it has certainly met an edge, and the log-likelihood is
    /// given as infinity.
    fn after_step(&self, coordinate: usize, step: f64) -> (f64, Vec<f64>) {
        let mut moved = self.position.clone();
        moved[coordinate] += step;
        let ConstrainedPoint { theta, log_prior } = self.space.constrain(&moved);
        (
            if log_prior.is_finite() {
                log_likelihood(self.exact, &self.space, &moved)
            } else {
                f64::INFINITY
            },
            theta,
        )
    }

    /// Marks the estimates that are on an edge. Each is moved exactly onto the end of its range if
    /// the range includes that end and the likelihood is no lower there.
    fn detect_edges(&mut self) {
        for (coordinate, (index, parameter)) in self
            .space
            .free_indices()
            .zip(self.space.free_parameters())
            .enumerate()
        {
            // A parameter on the whole real line has no edge, unless other parameters bound it, as
            // they do an off-diagonal entry of a covariance matrix.
            if parameter.range == Range::REAL
                && !parameter.is_off_diagonal()
                && parameter.lower_bound.is_none()
            {
                continue;
            }
            let (log_likelihood_down, theta_down) = self.after_step(coordinate, -EDGE_TEST_STEP);
            let (log_likelihood_up, theta_up) = self.after_step(coordinate, EDGE_TEST_STEP);
            if log_likelihood_down.max(log_likelihood_up)
                < self.log_likelihood - EDGE_LOG_LIKELIHOOD_TOLERANCE
            {
                continue;
            }
            self.on_edge[coordinate] = true;
            let towards_edge = if log_likelihood_down > log_likelihood_up {
                theta_down[index]
            } else {
                theta_up[index]
            };
            let mut theta_at_edge = self.theta.clone();
            theta_at_edge[index] = if towards_edge < self.theta[index] {
                parameter.range.low
            } else {
                parameter.range.high
            };
            if parameter.matrix_entry.is_none()
                && parameter.range.contains(theta_at_edge[index])
                && self
                    .exact
                    .log_likelihood(&theta_at_edge)
                    .is_ok_and(|value| value >= self.log_likelihood)
            {
                self.theta = theta_at_edge;
            }
        }
    }

    /// Returns Akaike's information criterion, 2k − 2 ln L, for k free parameters.
    pub fn aic(&self) -> f64 {
        2.0 * (self.position.len() as f64 - self.log_likelihood)
    }

    /// Returns Schwarz's Bayesian information criterion, k ln n − 2 ln L, for k free parameters and
    /// n observations.
    pub fn bic(&self) -> f64 {
        self.position.len() as f64 * (self.problem.observations as f64).ln()
            - 2.0 * self.log_likelihood
    }

    /// Returns the estimates of the free parameters.
    pub fn estimates(&self) -> Vec<f64> {
        self.space
            .free_indices()
            .map(|index| self.theta[index])
            .collect()
    }

    /// Returns the whole parameter vector at the maximum's position plus `change`.
    pub fn theta_at(&self, change: &DVector<f64>) -> Vec<f64> {
        self.space
            .constrain((DVector::from_row_slice(&self.position) + change).as_slice())
            .theta
    }

    /// Estimates the asymptotic covariance by finite differences. Returns `None` if the maximum is
    /// not regular, or if the information matrix is not finite and positive definite.
    pub fn asymptotic_covariance(&self) -> Option<AsymptoticCovariance> {
        if !self.is_regular {
            return None;
        }
        let interior: Vec<usize> = (0..self.position.len())
            .filter(|&i| !self.on_edge[i])
            .collect();
        // `embedding` maps a change in the estimates that are not on an edge to a change in the
        // whole position.
        let embedding = DMatrix::from_fn(self.position.len(), interior.len(), |i, j| {
            f64::from(interior[j] == i)
        });
        let objective = |change: &[f64]| {
            let position = DVector::from_row_slice(&self.position)
                + &embedding * DVector::from_row_slice(change);
            log_likelihood(self.exact, &self.space, position.as_slice())
        };
        let all_step_scales = self.space.step_scales();
        let origin = DVector::zeros(interior.len());
        let step_scales: Vec<f64> = interior.iter().map(|&i| all_step_scales[i]).collect();
        let axes =
            DMatrix::from_diagonal(&DVector::from_row_slice(&step_scales)) * INITIAL_AXIS_LENGTH;
        let mut optimum = LocalMaximum {
            value: objective(origin.as_slice()),
            position: origin,
            axes,
            converged: true,
        };
        // The first estimate of the axes sets the step sizes for the second.
        optimum.fit_axes_to_hessian(&objective, &step_scales);
        optimum.fit_axes_to_hessian(&objective, &step_scales);
        let fine = optimum.information(&objective, FINE_STEP);
        let coarse = optimum.information(&objective, COARSE_STEP);
        let is_finite = |matrix: &DMatrix<f64>| matrix.iter().all(|entry| entry.is_finite());
        let is_smooth = (&fine - &coarse)
            .iter()
            .all(|difference| difference.abs() < KINK_THRESHOLD)
            || !is_finite(&coarse);
        let information = if is_smooth {
            fine
        } else {
            converged_information(|step| optimum.information(&objective, step)).unwrap_or(coarse)
        };
        if !is_finite(&information) {
            return None;
        }
        // `information` is minus the Hessian in the coordinates of `optimum.axes`. So those axes
        // times a square root of its inverse are a square root of the covariance.
        let axes = embedding * &optimum.axes * information.cholesky()?.inverse().cholesky()?.l();
        Some(AsymptoticCovariance {
            sandwich_axes: if self.problem.kind.capabilities.quasi_likelihood {
                self.sandwich_axes(&axes)
            } else {
                None
            },
            axes,
        })
    }

    /// Returns a square root of the sandwich covariance, given the `axes` from the observed
    /// information. In coordinates where the information is the identity, the sandwich is the sum
    /// of the outer products of the periods' scores.
    fn sandwich_axes(&self, axes: &DMatrix<f64>) -> Option<DMatrix<f64>> {
        /// The finite-difference step, in standard errors. It is small relative to the curvature,
        /// and large relative to the filter's rounding error.
        const STEP: f64 = 1e-3;
        // `terms` gives each period's log-likelihood term. The random numbers do not affect those,
        // so any seed serves.
        let terms = |change: DVector<f64>| {
            let filter_output = self
                .exact
                .run_filter(
                    &self.theta_at(&change),
                    &mut random::stream(0, StreamPurpose::Residual, &[]),
                )
                .ok()?;
            Some(DVector::from_vec(filter_output.log_predictives().collect()))
        };
        let scores: Vec<_> = axes
            .column_iter()
            .map(|axis| Some((terms(axis * STEP)? - terms(axis * -STEP)?) / (2.0 * STEP)))
            .collect::<Option<_>>()?;
        Some(
            axes * DMatrix::from_fn(scores.len(), scores.len(), |i, j| scores[i].dot(&scores[j]))
                .cholesky()?
                .l(),
        )
    }

    /// Returns the standard errors of the free parameters on their own scale, by the delta method.
    /// They are NaN for an estimate on an edge, and for all if there are no `axes`.
    pub fn standard_errors(&self, axes: Option<&DMatrix<f64>>) -> Vec<f64> {
        /// The finite-difference step, in standard errors. It can be small, because the map to the
        /// parameters is exact.
        const STEP: f64 = 1e-4;
        let Some(axes) = axes else {
            return vec![f64::NAN; self.position.len()];
        };
        let perturbed: Vec<_> = axes
            .column_iter()
            .map(|axis| [STEP, -STEP].map(|step| self.theta_at(&(axis * step))))
            .collect();
        let standard_error = |index: usize| {
            perturbed
                .iter()
                .map(|[up, down]| ((up[index] - down[index]) / (2.0 * STEP)).powi(2))
                .sum::<f64>()
                .sqrt()
        };
        self.space
            .free_indices()
            .zip(&self.on_edge)
            .map(|(index, &on_edge)| {
                if on_edge {
                    f64::NAN
                } else {
                    standard_error(index)
                }
            })
            .collect()
    }

    /// Returns Wald confidence intervals of probability `level`. They are symmetric on the
    /// unconstrained scale, and so stay inside each parameter's range.
    pub fn confidence_intervals(&self, standard_errors: &[f64], level: f64) -> Vec<Interval> {
        let mut intervals = Vec::new();
        for ((parameter, estimate), standard_error) in self
            .space
            .free_parameters()
            .zip(self.estimates())
            .zip(standard_errors)
        {
            let centre = parameter.range.unconstrain(estimate);
            // Dividing by the derivative of the map takes the standard error back to the
            // unconstrained scale.
            let half_width = normal_quantile((1.0 + level) / 2.0) * standard_error
                / parameter.range.constrain(centre).log_jacobian.exp();
            let [a, b] = [centre - half_width, centre + half_width]
                .map(|u| parameter.range.constrain(u).value);
            // The map is decreasing for a range that has only an upper end.
            intervals.push(if a > b {
                Interval { lower: b, upper: a }
            } else {
                Interval { lower: a, upper: b }
            });
        }
        intervals
    }
}
