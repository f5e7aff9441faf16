//! Maximum likelihood, with standard errors from the observed information.

mod search;

use nalgebra::{DMatrix, DVector};

use self::search::{Best, Climb};
use super::observer::Observer;
use super::posterior::summary::Interval;
use super::problem::Problem;
use crate::models::Exact;
use crate::numeric::optimize::Peak;
use crate::numeric::random::{self, Purpose};
use crate::numeric::special::normal_quantile;
use crate::parameter::{Point, Range, Space};
use tractable_core::error::{Result, Unevaluable};

/// A parameter is on an edge if this stride on the unconstrained scale, which takes it twenty times
/// closer to an end of its range, loses less log-likelihood than `EDGE_LOSS`.
const EDGE_STRIDE: f64 = 3.0;
const EDGE_LOSS: f64 = 2e-3;
/// The first guess at a standard error, as a share of a parameter's large step.
const FIRST_AXIS: f64 = 0.3;
/// Steps for the curvature, in standard errors. A likelihood with kinks has no second derivative,
/// only a curvature over the wider step, and shows that by a difference of `KINKED` between the
/// two.
const FINE_STEP: f64 = 0.1;
const COARSE_STEP: f64 = 0.6;
const KINKED: f64 = 0.5;

/// The highest point of a likelihood that was found.
pub struct Maximum<'a> {
    pub problem: &'a Problem,
    exact: &'a dyn Exact,
    space: Space,
    position: Vec<f64>,
    pub theta: Vec<f64>,
    pub log_likelihood: f64,
    /// Whether the search came to rest at a maximum on which its starts agree.
    pub converged: bool,
    /// The heights that the climbs reached, best first, if too few of them agree on the best.
    pub disagreement: Option<Vec<f64>>,
    /// False if every climb ended on a spike, whose height is arbitrary.
    pub regular: bool,
    /// By free parameter, whether the likelihood keeps rising towards an end of its range.
    pub on_edge: Vec<bool>,
}

/// The curvature at a maximum, over the parameters that are not on an edge.
pub struct Curvature {
    /// Columns that turn standard normal coordinates into changes of position: from the observed
    /// information, and from the sandwich where the model has one.
    pub axes: DMatrix<f64>,
    pub sandwich_axes: Option<DMatrix<f64>>,
}

fn log_likelihood(exact: &dyn Exact, space: &Space, position: &[f64]) -> f64 {
    let Point { theta, log_prior } = space.constrain(position);
    if log_prior.is_finite() {
        exact.log_likelihood(&theta).unwrap_or(f64::NEG_INFINITY)
    } else {
        f64::NEG_INFINITY
    }
}

impl<'a> Maximum<'a> {
    /// Climbs from the model's starts, from `known` parameter vectors, from the prior and from
    /// points around the best.
    pub fn find(
        problem: &'a Problem,
        known: &[Vec<f64>],
        seed: u64,
        observer: &dyn Observer,
    ) -> Result<Self> {
        let exact = problem.exact("mle")?;
        let space = problem.space.without_priors();
        let starts = [space.starts(), space.positions(known)].concat();
        let objective = |position: &[f64]| log_likelihood(exact, &space, position);
        let Some(Best {
            climb: Climb { peak, regular },
            disagreement,
        }) = search::search(&objective, problem, &space, &starts, seed)
        else {
            let reason = exact
                .log_likelihood(&space.constrain(&starts[0]).theta)
                .err();
            return Err(reason
                .unwrap_or(Unevaluable("no start can be evaluated"))
                .into());
        };
        observer.check()?;
        let position = peak.position.as_slice().to_vec();
        let mut maximum = Self {
            problem,
            exact,
            theta: space.constrain(&position).theta,
            log_likelihood: peak.value,
            converged: regular && peak.converged && disagreement.is_none(),
            on_edge: vec![false; position.len()],
            disagreement,
            regular,
            position,
            space,
        };
        maximum.settle_edges();
        maximum.log_likelihood = exact.log_likelihood(&maximum.theta)?;
        Ok(maximum)
    }

    /// The log-likelihood and the parameter vector after a stride in one coordinate. A stride that
    /// leaves the range of numbers has surely met an edge.
    fn after_stride(&self, coordinate: usize, by: f64) -> (f64, Vec<f64>) {
        let mut moved = self.position.clone();
        moved[coordinate] += by;
        let Point { theta, log_prior } = self.space.constrain(&moved);
        (
            if log_prior.is_finite() {
                log_likelihood(self.exact, &self.space, &moved)
            } else {
                f64::INFINITY
            },
            theta,
        )
    }

    /// Marks the parameters that are on an edge, and puts them exactly there where that is allowed.
    fn settle_edges(&mut self) {
        for (coordinate, (index, parameter)) in
            self.space.indices().zip(self.space.free()).enumerate()
        {
            if parameter.range == Range::REAL
                && !parameter.is_off_diagonal()
                && parameter.floor.is_none()
            {
                continue;
            }
            let (down, below) = self.after_stride(coordinate, -EDGE_STRIDE);
            let (up, above) = self.after_stride(coordinate, EDGE_STRIDE);
            if down.max(up) < self.log_likelihood - EDGE_LOSS {
                continue;
            }
            self.on_edge[coordinate] = true;
            let further = if down > up {
                below[index]
            } else {
                above[index]
            };
            let mut at_end = self.theta.clone();
            at_end[index] = if further < self.theta[index] {
                parameter.range.low
            } else {
                parameter.range.high
            };
            if parameter.entry.is_none()
                && parameter.range.contains(at_end[index])
                && self
                    .exact
                    .log_likelihood(&at_end)
                    .is_ok_and(|value| value >= self.log_likelihood)
            {
                self.theta = at_end;
            }
        }
    }

    /// Akaike's criterion.
    pub fn aic(&self) -> f64 {
        2.0 * (self.position.len() as f64 - self.log_likelihood)
    }

    /// Schwarz's criterion.
    pub fn bic(&self) -> f64 {
        self.position.len() as f64 * (self.problem.observations as f64).ln()
            - 2.0 * self.log_likelihood
    }

    /// The values of the free parameters.
    pub fn estimates(&self) -> Vec<f64> {
        self.space
            .indices()
            .map(|index| self.theta[index])
            .collect()
    }

    /// The parameter vector at a change of position.
    pub fn theta_at(&self, change: &DVector<f64>) -> Vec<f64> {
        self.space
            .constrain((DVector::from_row_slice(&self.position) + change).as_slice())
            .theta
    }

    /// `None` if the point is not a proper maximum.
    pub fn curvature(&self) -> Option<Curvature> {
        if !self.regular {
            return None;
        }
        let inner: Vec<usize> = (0..self.position.len())
            .filter(|&i| !self.on_edge[i])
            .collect();
        let embedding = DMatrix::from_fn(self.position.len(), inner.len(), |i, j| {
            f64::from(inner[j] == i)
        });
        let objective = |change: &[f64]| {
            let position = DVector::from_row_slice(&self.position)
                + &embedding * DVector::from_row_slice(change);
            log_likelihood(self.exact, &self.space, position.as_slice())
        };
        let all_units = self.space.units();
        let origin = DVector::zeros(inner.len());
        let units: Vec<f64> = inner.iter().map(|&i| all_units[i]).collect();
        let axes = DMatrix::from_diagonal(&DVector::from_row_slice(&units)) * FIRST_AXIS;
        let mut peak = Peak {
            value: objective(origin.as_slice()),
            position: origin,
            axes,
            converged: true,
        };
        // The first measurement sets the steps for the second.
        peak.measure_axes(&objective, &units);
        peak.measure_axes(&objective, &units);
        let fine = peak.information(&objective, FINE_STEP);
        let coarse = peak.information(&objective, COARSE_STEP);
        let is_finite = |matrix: &DMatrix<f64>| matrix.iter().all(|entry| entry.is_finite());
        let smooth = (&fine - &coarse).iter().all(|gap| gap.abs() < KINKED) || !is_finite(&coarse);
        let information = if smooth { fine } else { coarse };
        if !is_finite(&information) {
            return None;
        }
        let axes = embedding * &peak.axes * information.cholesky()?.inverse().cholesky()?.l();
        Some(Curvature {
            sandwich_axes: if self.problem.kind.quasi_likelihood {
                self.sandwich(&axes)
            } else {
                None
            },
            axes,
        })
    }

    /// In coordinates where the information is the identity, the sandwich is the scores'
    /// covariance.
    fn sandwich(&self, axes: &DMatrix<f64>) -> Option<DMatrix<f64>> {
        /// In standard errors: small against the curvature, and large against the filter's
        /// rounding.
        const STEP: f64 = 1e-3;
        let terms = |change: DVector<f64>| {
            let fit = self
                .exact
                .one_step(
                    &self.theta_at(&change),
                    &mut random::stream(0, Purpose::Residual, &[]),
                )
                .ok()?;
            Some(DVector::from_vec(fit.log_predictives().collect()))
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

    /// By the delta method. NaN on an edge.
    pub fn standard_errors(&self, axes: Option<&DMatrix<f64>>) -> Vec<f64> {
        /// In standard errors. The map to the parameters is exact, so it can be short.
        const STEP: f64 = 1e-4;
        let Some(axes) = axes else {
            return vec![f64::NAN; self.position.len()];
        };
        let ends: Vec<_> = axes
            .column_iter()
            .map(|axis| [STEP, -STEP].map(|step| self.theta_at(&(axis * step))))
            .collect();
        let error = |index: usize| {
            ends.iter()
                .map(|[up, down]| ((up[index] - down[index]) / (2.0 * STEP)).powi(2))
                .sum::<f64>()
                .sqrt()
        };
        self.space
            .indices()
            .zip(&self.on_edge)
            .map(|(index, &on_edge)| if on_edge { f64::NAN } else { error(index) })
            .collect()
    }

    /// Intervals that are symmetric on the unconstrained scale, and so stay inside the range.
    pub fn intervals(&self, errors: &[f64], level: f64) -> Vec<Interval> {
        let mut intervals = Vec::new();
        for ((parameter, estimate), error) in self.space.free().zip(self.estimates()).zip(errors) {
            let centre = parameter.range.unconstrain(estimate);
            let half = normal_quantile((1.0 + level) / 2.0) * error
                / parameter.range.constrain(centre).log_jacobian.exp();
            let [a, b] = [centre - half, centre + half].map(|u| parameter.range.constrain(u).value);
            intervals.push(if a > b {
                Interval { lower: b, upper: a }
            } else {
                Interval { lower: a, upper: b }
            });
        }
        intervals
    }
}
