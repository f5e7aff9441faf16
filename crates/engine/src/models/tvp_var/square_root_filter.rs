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
//! where Q⁻¹ is the covariance of the coefficients' random-walk drift. The filter works in whitened
//! coordinates: with the model's whitening matrix R, regressors x become R'⁻¹x, and P becomes R P
//! R'. A root of a matrix M is a U with U'U = M.

use std::borrow::Cow;
use std::ops::Range;

use tractable_core::error::{Evaluated, Unevaluable};

use super::{CoefficientDiscountChoice, DriftForm, TvpVar};
use crate::models::var_common::{
    Innovation, NormalWishart, NormalWishartWorkspace, SampleParameters, VarSample,
};
use crate::numeric::{triangular, vector};
use crate::parameter::leading_values;

/// The parameter vector, unpacked into named parts.
#[derive(Clone, Copy)]
pub struct TvpVarParameters<'a> {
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
    pub sample_params: SampleParameters<'a>,
}

/// The parameters of the state transition, with the drift in whitened coordinates.
#[derive(Clone)]
pub struct TvpVarDynamics {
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
pub struct WhitenedRows {
    /// The number of columns of X, l.
    column_count: usize,
    /// The length of a row, l + k.
    row_length: usize,
    /// The rows in time order, each X followed by y.
    values: Vec<f64>,
}

impl WhitenedRows {
    /// Builds the rows before any parameters are known, with shock scales of one and interpolated
    /// missing values.
    pub fn new(sample: &VarSample, whitening: &[f64]) -> Self {
        let column_count = sample.layout.column_count();
        let row_length = column_count + sample.layout.series_count;
        let mut rows = Self {
            column_count,
            row_length,
            values: vec![0.0; row_length * sample.period_count()],
        };
        for t in 0..sample.period_count() {
            rows.set(t, &sample.row(t, SampleParameters::INITIAL), whitening);
        }
        rows
    }

    /// Stores `row`, which is X followed by y, as the row of period `t`, and whitens its X.
    fn set(&mut self, t: usize, row: &[f64], whitening: &[f64]) {
        let stored = &mut self.values[t * self.row_length..][..self.row_length];
        stored.copy_from_slice(row);
        triangular::upper_transposed_solve(whitening, &mut stored[..self.column_count]);
    }

    /// Returns the whole row of period `t`, which is X followed by y.
    #[inline(always)]
    pub fn row(&self, t: usize) -> &[f64] {
        &self.values[t * self.row_length..][..self.row_length]
    }

    /// Returns the whitened and scaled X of period `t`.
    #[inline(always)]
    pub fn x(&self, t: usize) -> &[f64] {
        &self.values[t * self.row_length..][..self.column_count]
    }

    /// Returns the scaled y of period `t`.
    #[inline(always)]
    pub fn y(&self, t: usize) -> &[f64] {
        &self.values[t * self.row_length + self.column_count..(t + 1) * self.row_length]
    }
}

impl TvpVarDynamics {
    /// Turns the filtered `distribution` of one period's states into the predicted distribution of
    /// the next period's.
    #[inline(always)]
    pub fn predict(
        &self,
        distribution: &mut NormalWishart,
        workspace: &mut NormalWishartWorkspace,
    ) {
        let sqrt_lambda = self.lambda.sqrt();
        for entry in distribution.scatter_root.iter_mut() {
            *entry *= sqrt_lambda;
        }
        let inverse_sqrt_delta = 1.0 / self.delta.sqrt();
        for entry in distribution.coefficient_root.iter_mut() {
            *entry *= inverse_sqrt_delta;
        }
        triangular::householder_update(
            &mut distribution.coefficient_root,
            &self.drift_root,
            distribution.column_count,
            &mut workspace.householder_buffer,
        );
    }
}

/// The inputs of one run of the square-root filter at a given parameter vector.
pub struct TvpFilterInputs<'a> {
    pub dynamics: TvpVarDynamics,
    /// The distribution of the states in the first period, before its observation.
    pub initial: NormalWishart,
    pub rows: Cow<'a, WhitenedRows>,
}

impl TvpFilterInputs<'_> {
    /// Carries the predicted `distribution` of the states through the `periods`. After each, it
    /// calls `visit` with the period's innovation and the distribution for the next period.
    pub fn filter(
        &self,
        distribution: &mut NormalWishart,
        periods: Range<usize>,
        mut visit: impl FnMut(Innovation, &NormalWishart),
    ) {
        let mut workspace = distribution.workspace();
        vector::vectorised(
            #[inline(always)]
            || {
                for t in periods.clone() {
                    let innovation =
                        distribution.update(self.rows.x(t), self.rows.y(t), &mut workspace);
                    self.dynamics.predict(distribution, &mut workspace);
                    visit(innovation, distribution);
                }
            },
        );
    }
}

impl TvpVar {
    /// Splits the parameter vector `theta` into its named parts.
    pub(super) fn unpack<'a>(&self, theta: &'a [f64]) -> TvpVarParameters<'a> {
        let [v, lambda] = leading_values(theta);
        let (delta, mut rest) = match self.discount {
            CoefficientDiscountChoice::Shared => (lambda, &theta[2..]),
            CoefficientDiscountChoice::Separate => (theta[2], &theta[3..]),
        };
        let tightness = self
            .minnesota
            .as_ref()
            .map_or(1.0, |prior| prior.take_tightness(&mut rest));
        let l = self.sample.layout.column_count();
        let drift_count = match self.drift {
            DriftForm::None => 0,
            DriftForm::Scalar => 1,
            DriftForm::Diagonal => l,
            DriftForm::Full => l * (l + 1) / 2,
        };
        TvpVarParameters {
            v,
            lambda,
            delta,
            tightness,
            drift: &rest[..drift_count],
            sample_params: self.sample.unpack_parameters(theta),
        }
    }

    /// Returns the transition parameters, with the drift whitened and factorised. It fails if the
    /// drift covariance has a negative eigenvalue.
    pub(super) fn dynamics(&self, parameters: &TvpVarParameters) -> Evaluated<TvpVarDynamics> {
        let l = self.sample.layout.column_count();
        let entries = parameters.drift;
        let drift = match self.drift {
            DriftForm::None => vec![0.0; l * l],
            DriftForm::Scalar => triangular::diagonal(&entries.repeat(l)),
            DriftForm::Diagonal => triangular::diagonal(entries),
            DriftForm::Full => triangular::unpack_symmetric(entries, l),
        };
        let root = triangular::cholesky(drift, l)
            .map_err(|_| Unevaluable::Failed("the matrix `drift` has a negative eigenvalue"))?;
        // With Q⁻¹ = L L', `rows` becomes (R L)', whose QR factor is the root of R Q⁻¹ R'.
        let mut rows = triangular::transposed(&root, l);
        for row in rows.chunks_exact_mut(l) {
            triangular::upper_times(&self.whitening, row);
        }
        Ok(TvpVarDynamics {
            v: parameters.v,
            lambda: parameters.lambda,
            delta: parameters.delta,
            drift_root: triangular::upper_factor(&rows, l),
        })
    }

    /// Returns a row-major l x l matrix A for which A'A is the initial P, in whitened coordinates.
    /// It is not upper triangular under the Minnesota prior.
    pub(super) fn initial_coefficient_root(&self, parameters: &TvpVarParameters) -> Cow<'_, [f64]> {
        let Some(prior) = &self.minnesota else {
            return Cow::Borrowed(&self.initial.coefficient_root);
        };
        let l = self.initial.column_count;
        // The Minnesota P is diagonal in the units of the data, so A is √P R'.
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
    pub(super) fn whitened_rows(&self, sample_params: SampleParameters) -> Cow<'_, WhitenedRows> {
        let mut rows = Cow::Borrowed(&self.rows);
        for &t in &self.varying_periods {
            rows.to_mut().set(
                t,
                &self.sample.scaled_row(t, sample_params),
                &self.whitening,
            );
        }
        rows
    }

    /// Prepares the transition, the initial distribution and the rows for the parameter vector
    /// `theta`.
    pub(super) fn filter_inputs(&self, theta: &[f64]) -> Evaluated<TvpFilterInputs<'_>> {
        let parameters = self.unpack(theta);
        let mut initial = self.initial.clone();
        // The model stores a root of S, the inverse of the mean of H, and W is v S.
        for entry in initial.scatter_root.iter_mut() {
            *entry *= parameters.v.sqrt();
        }
        if self.minnesota.is_some() {
            initial.coefficient_root = triangular::upper_factor(
                &self.initial_coefficient_root(&parameters),
                initial.column_count,
            );
        }
        Ok(TvpFilterInputs {
            dynamics: self.dynamics(&parameters)?,
            initial,
            rows: self.whitened_rows(parameters.sample_params),
        })
    }
}
