//! The inputs of the time-varying VAR's filter at one parameter vector, and its prediction step in
//! square-root form.
//!
//! With k series and l regressors, the coefficients B and the error precision H have a
//! Normal-Wishart distribution in every period:
//!
//! ```text
//! B | H ~ N(B̄, H⁻¹ ⊗ P),      H ~ Wishart(v, W⁻¹)
//! ```
//!
//! `NormalWishart::update` conditions it on an observation. The prediction step (Noriller 2018)
//! keeps B̄, and sets
//!
//! ```text
//! P ← P / delta + Q⁻¹,      W ← lambda W
//! ```
//!
//! where Q⁻¹ is the drift covariance. The filter works in whitened coordinates: with the model's
//! whitening matrix R, regressors x become R'⁻¹x, and P becomes R P R'. A root of a matrix M is a U
//! with U'U = M.

use std::borrow::Cow;

use super::{Discount, Drift, Var};
use crate::models::autoregression::{Belief, Blanks, Sample, Scratch};
use crate::numeric::triangular;
use crate::parameter::leading;
use tractable_core::error::{Evaluated, Unevaluable};

/// The parameter vector, unpacked into named parts.
#[derive(Clone, Copy)]
pub struct Parameters<'a> {
    /// The degrees of freedom of the precision's Wishart distribution before each observation.
    pub v: f64,
    /// The discount factor of the volatility.
    pub lambda: f64,
    /// The discount factor of the coefficients. It equals `lambda` unless the discount is separate.
    pub delta: f64,
    /// The tightness of the Minnesota prior. It is one, and unused, under the thesis's prior.
    pub tightness: f64,
    /// The entries of the drift covariance Q⁻¹ in the units of the data. Depending on its form,
    /// they are none, one variance, the diagonal, or the lower triangle row by row.
    pub drift: &'a [f64],
    /// The outlier scales and the imputed values.
    pub blanks: Blanks<'a>,
}

/// The parameters of the state transition, with the drift in whitened coordinates.
pub struct Dynamics {
    /// The degrees of freedom of the precision's Wishart distribution before each observation.
    pub v: f64,
    /// The discount factor of the volatility.
    pub lambda: f64,
    /// The discount factor of the coefficients.
    pub delta: f64,
    /// The upper-triangular root of the drift covariance Q⁻¹, row-major l x l.
    pub drift_root: Vec<f64>,
}

/// The whitened X and the y of every period, both divided by the period's shock scale.
#[derive(Clone)]
pub struct Rows {
    /// The number of columns of X, l.
    columns: usize,
    /// The length of a row, l + k.
    width: usize,
    /// The rows in time order, each X followed by y.
    values: Vec<f64>,
}

impl Rows {
    /// Builds the rows before any parameters are known, with shock scales of one and interpolated
    /// missing values.
    pub fn guessed(sample: &Sample, whitening: &[f64]) -> Self {
        let columns = sample.layout.columns();
        let width = columns + sample.layout.series;
        let mut rows = Self {
            columns,
            width,
            values: vec![0.0; width * sample.periods()],
        };
        for t in 0..sample.periods() {
            rows.set(t, &sample.row(t, Blanks::GUESSED), whitening);
        }
        rows
    }

    /// Stores `row`, which is X followed by y, as the row of period `t`, and whitens its X.
    fn set(&mut self, t: usize, row: &[f64], whitening: &[f64]) {
        let own = &mut self.values[t * self.width..][..self.width];
        own.copy_from_slice(row);
        triangular::upper_transposed_solve(whitening, &mut own[..self.columns]);
    }

    /// Returns the whitened and scaled X of period `t`.
    #[inline(always)]
    pub fn x(&self, t: usize) -> &[f64] {
        &self.values[t * self.width..][..self.columns]
    }

    /// Returns the scaled y of period `t`.
    #[inline(always)]
    pub fn y(&self, t: usize) -> &[f64] {
        &self.values[t * self.width + self.columns..(t + 1) * self.width]
    }
}

impl Dynamics {
    /// Turns the filtered `distribution` of one period's states into the predicted distribution of
    /// the next period's.
    #[inline(always)]
    pub fn predict(&self, belief: &mut Belief, scratch: &mut Scratch) {
        let shrinkage = self.lambda.sqrt();
        for entry in belief.scatter_root.iter_mut() {
            *entry *= shrinkage;
        }
        let widening = 1.0 / self.delta.sqrt();
        for entry in belief.coefficient_root.iter_mut() {
            *entry *= widening;
        }
        triangular::absorb_upper(
            &mut belief.coefficient_root,
            &self.drift_root,
            belief.columns,
            &mut scratch.room,
        );
    }
}

/// The inputs of one run of the square-root filter at a given parameter vector.
pub struct Pass<'a> {
    pub dynamics: Dynamics,
    /// The distribution of the states in the first period, before its observation.
    pub first: Belief,
    pub rows: Cow<'a, Rows>,
}

impl Var {
    /// Splits the parameter vector `theta` into its named parts.
    pub(super) fn named<'a>(&self, theta: &'a [f64]) -> Parameters<'a> {
        let [v, lambda] = leading(theta);
        let (delta, mut rest) = match self.discount {
            Discount::Shared => (lambda, &theta[2..]),
            Discount::Separate => (theta[2], &theta[3..]),
        };
        let tightness = self
            .minnesota
            .as_ref()
            .map_or(1.0, |prior| prior.take_tightness(&mut rest));
        let l = self.sample.layout.columns();
        let drifts = match self.drift {
            Drift::None => 0,
            Drift::Scalar => 1,
            Drift::Diagonal => l,
            Drift::Full => l * (l + 1) / 2,
        };
        Parameters {
            v,
            lambda,
            delta,
            tightness,
            drift: &rest[..drifts],
            blanks: self.sample.blanks(theta),
        }
    }

    /// Returns the transition parameters, with the drift whitened and factorised. It fails if the
    /// drift covariance has a negative eigenvalue.
    pub(super) fn dynamics(&self, parameters: &Parameters) -> Evaluated<Dynamics> {
        let l = self.sample.layout.columns();
        let own = parameters.drift;
        let drift = match self.drift {
            Drift::None => vec![0.0; l * l],
            Drift::Scalar => triangular::diagonal(&own.repeat(l)),
            Drift::Diagonal => triangular::diagonal(own),
            Drift::Full => triangular::unpacked(own, l),
        };
        let root = triangular::cholesky(drift, l)
            .map_err(|_| Unevaluable("drift has a negative eigenvalue"))?;
        let mut rows = triangular::transposed(&root, l);
        for row in rows.chunks_exact_mut(l) {
            triangular::upper_times(&self.whitening, row);
        }
        Ok(Dynamics {
            v: parameters.v,
            lambda: parameters.lambda,
            delta: parameters.delta,
            drift_root: triangular::upper_root(&rows, l),
        })
    }

    /// Returns a row-major l x l matrix A for which A'A is the initial P, in whitened coordinates.
    /// It is not upper triangular under the Minnesota prior.
    pub(super) fn first_root(&self, parameters: &Parameters) -> Cow<'_, [f64]> {
        let Some(prior) = &self.minnesota else {
            return Cow::Borrowed(&self.start.coefficient_root);
        };
        let l = self.start.columns;
        let mut rows = triangular::transposed(&self.whitening, l);
        for (row, variance) in rows
            .chunks_exact_mut(l)
            .zip(prior.variances(parameters.tightness))
        {
            let sd = variance.sqrt();
            for entry in row {
                *entry *= sd;
            }
        }
        Cow::Owned(rows)
    }

    /// Returns the rows under the given outlier scales and imputed values. The stored rows are
    /// copied only if some row depends on those.
    pub(super) fn rows_under(&self, blanks: Blanks) -> Cow<'_, Rows> {
        let mut rows = Cow::Borrowed(&self.rows);
        for &t in &self.unsettled {
            rows.to_mut()
                .set(t, &self.sample.scaled_row(t, blanks), &self.whitening);
        }
        rows
    }

    /// Prepares the transition, the initial distribution and the rows for the parameter vector
    /// `theta`.
    pub(super) fn pass(&self, theta: &[f64]) -> Evaluated<Pass<'_>> {
        let parameters = self.named(theta);
        let mut first = self.start.clone();
        for entry in first.scatter_root.iter_mut() {
            *entry *= parameters.v.sqrt();
        }
        if self.minnesota.is_some() {
            first.coefficient_root =
                triangular::upper_root(&self.first_root(&parameters), first.columns);
        }
        Ok(Pass {
            dynamics: self.dynamics(&parameters)?,
            first,
            rows: self.rows_under(parameters.blanks),
        })
    }
}
