//! The time-varying VAR's filter in covariance form, which is the fast route to the likelihood.
//! With l regressors, a period costs O(l²) operations, against O(l³) in square-root form.
//!
//! The coefficients B have the covariance Σ ⊗ P given the error covariance Σ, whose scatter matrix
//! is W. Updating a diffuse initial P directly would cancel catastrophically. So P is stored as A
//! A' + C, where A starts as a root of the initial P, and C starts at zero and accumulates the
//! drift covariance Q⁻¹. An observation with the regressors x gives
//!
//! ```text
//! a = A'x,    u = A a,    g = C x,    s = 1 + x'g,    n = s + a'a
//! C ← C - g g' / s
//! A ← A - (u / (n + √(n s)) + g / √(n s)) a'
//! ```
//!
//! where n = 1 + x'P x is the variance inflation. If C is zero, this is the square-root update of
//! Potter (1963). With the forecast error e = y − B x, the rest of the update and the prediction
//! step are
//!
//! ```text
//! B ← B + e (u + g)' / n,      W ← lambda (W + e e' / n)
//! A ← A / √delta,              C ← C / delta + Q⁻¹
//! ```
//!
//! Once the data have made A small, A A' is merged into C. The filter gives up if it would lose too
//! many digits, and the caller then uses the square-root form.

use pulp::{Simd, WithSimd};

use super::Var;
use super::filter::{Parameters, Rows};
use super::strips::Strips;
use crate::models::autoregression::Surprise;
use crate::numeric::triangular;
use crate::numeric::vector::dot_with;
use tractable_core::stats::add_scaled;

/// The limit on s and on the squared distance e'W⁻¹e / n. The covariance form loses about as many
/// digits as either of them has before the decimal point.
const SAFE: f64 = 1e5;
/// The fraction of the limit on s below which both n and the squared norm of A must lie for A A' to
/// be merged into C.
const MARGIN: f64 = 0.01;
/// The limit on the variance inflation n. The update of A loses half as many digits as n has.
const MOST_INFLATION: f64 = 1e14;

/// The term A A' of P, which is what remains of the diffuse initial covariance.
struct Vague<S> {
    /// The l x l matrix A.
    root: Strips<S>,
    /// The matrix A', which is stored as well so that both A'x and A a are sums of rows.
    transposed: Strips<S>,
    /// The vector a = A'x.
    loadings: Vec<f64>,
    /// The vector u = A a, which is then overwritten by the column that multiplies a' in the update
    /// of A.
    direction: Vec<f64>,
}

/// The matrix P = A A' + C of the coefficients' covariance, with the buffers for its recursion.
struct CoefficientLaw<S> {
    columns: usize,
    /// The factor 1 / delta, by which P grows in each period.
    forgetting: f64,
    /// The value of s at which too many digits are lost. It is `MAX_CANCELLATION` times one plus
    /// the trace of the drift covariance.
    limit: f64,
    /// The term A A', or `None` once it has been merged into C.
    vague: Option<Vague<S>>,
    /// The l x l matrix C.
    covariance: Strips<S>,
    /// The drift covariance Q⁻¹, which each period adds to C.
    drift: Strips<S>,
    /// The vector g = C x for the period that is next to be observed.
    product: Vec<f64>,
    /// The vector g / √(delta s), whose outer product is subtracted from C / delta.
    fall: Vec<f64>,
    /// The Kalman gain P x / n of the latest period.
    gain: Vec<f64>,
}

impl<S: Simd> CoefficientLaw<S> {
    /// Updates P with the regressors `x`, and predicts it for the next period, whose regressors are
    /// `next_x`. Returns the variance inflation n, or `None` if too many digits were lost.
    #[inline(always)]
    fn advance(&mut self, simd: S, x: &[f64], next: &[f64]) -> Option<f64> {
        let own = 1.0 + dot_with(simd, &self.product, x);
        let mut inflation = own;
        self.gain.copy_from_slice(&self.product);
        if let Some(vague) = &mut self.vague {
            vague.root.combine(x, &mut vague.loadings);
            vague
                .transposed
                .combine(&vague.loadings, &mut vague.direction);
            inflation += dot_with(simd, &vague.loadings, &vague.loadings);
            add_scaled(&mut self.gain, 1.0, &vague.direction);
            let growth = self.forgetting.sqrt();
            let mean = (inflation * own).sqrt();
            let of_direction = growth / (inflation + mean);
            for (entry, product) in vague.direction.iter_mut().zip(&self.product) {
                *entry = *entry * of_direction + product * (growth / mean);
            }
            vague.root.renew(growth, &vague.direction, &vague.loadings);
            vague
                .transposed
                .renew(growth, &vague.loadings, &vague.direction);
        }
        scale(&mut self.gain, 1.0 / inflation);
        let factor = (self.forgetting / own).sqrt();
        for (fall, product) in self.fall.iter_mut().zip(&self.product) {
            *fall = product * factor;
        }
        self.covariance.renew_and_combine(
            self.forgetting,
            &self.fall,
            &mut self.drift,
            next,
            &mut self.product,
        );
        if inflation < MARGIN * self.limit {
            self.merge_if_small(next);
        }
        ((1.0..self.limit).contains(&own) && inflation < MOST_INFLATION).then_some(inflation)
    }

    /// Merges A A' into C if A is small enough, and then recomputes g for the regressors `next_x`.
    #[inline(always)]
    fn merge_if_small(&mut self, next: &[f64]) {
        let Some(vague) = &mut self.vague else {
            return;
        };
        if vague.root.squared_norm() < MARGIN * self.limit {
            for column in 0..self.columns {
                vague.transposed.write_row(column, &mut vague.direction);
                vague.loadings.copy_from_slice(&vague.direction);
                scale(&mut vague.loadings, -1.0);
                self.covariance
                    .renew(1.0, &vague.loadings, &vague.direction);
            }
            self.covariance.combine(next, &mut self.product);
            self.vague = None;
        }
    }
}

#[inline(always)]
fn scale(values: &mut [f64], factor: f64) {
    for value in values {
        *value *= factor;
    }
}

/// The inputs of one run of the filter. Dispatching it to an instruction set filters all the
/// periods.
pub struct CovarianceForm<'a> {
    pub model: &'a Var,
    pub parameters: Parameters<'a>,
    pub rows: &'a Rows,
    /// The initial A', row-major l x l, in whitened coordinates.
    pub first_root: &'a [f64],
    /// The drift covariance Q⁻¹, row-major l x l, in whitened coordinates. Only its lower triangle
    /// is read.
    pub drift: &'a [f64],
}

impl CovarianceForm<'_> {
    /// Returns P for the first period, with A at its initial value and C at zero.
    #[inline(always)]
    fn first_law<S: Simd>(&self, simd: S) -> CoefficientLaw<S> {
        let l = self.model.start.columns;
        let root = self.first_root;
        let room = || Strips::<S>::room(l);
        CoefficientLaw {
            columns: l,
            forgetting: 1.0 / self.parameters.delta,
            limit: SAFE * (1.0 + self.drift.iter().step_by(l + 1).sum::<f64>()),
            vague: Some(Vague {
                root: Strips::new(simd, [l, l], |i, j| root[j * l + i]),
                transposed: Strips::new(simd, [l, l], |i, j| root[i * l + j]),
                loadings: room(),
                direction: room(),
            }),
            covariance: Strips::new(simd, [l, l], |_, _| 0.0),
            drift: Strips::new(simd, [l, l], |i, j| self.drift[i.max(j) * l + i.min(j)]),
            product: room(),
            fall: room(),
            gain: room(),
        }
    }
}

impl WithSimd for CovarianceForm<'_> {
    /// The innovation of every period, or `None` if the filter lost too many digits and the
    /// square-root form is needed.
    type Output = Option<Vec<Surprise>>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let model = self.model;
        let rows = self.rows;
        let periods = model.sample.periods();
        let forgetting = 1.0 / self.parameters.lambda;
        let k = model.start.series;
        let l = model.start.columns;
        let mut law = self.first_law(simd);
        // The coefficients are stored as B', and the scatter matrix as its inverse W⁻¹.
        let mut coefficients =
            Strips::new(simd, [l, k], |j, i| model.start.coefficients[i * l + j]);
        let first_inverse = triangular::inverse_gram(&model.start.scatter_root, k);
        let mut inverse = Strips::new(simd, [k, k], |i, j| {
            first_inverse[i * k + j] / self.parameters.v
        });
        let mut errors = Strips::<S>::room(k);
        let mut weighted = Strips::<S>::room(k);
        let mut surprises = Vec::with_capacity(periods);
        for t in 0..periods {
            let next = rows.x((t + 1).min(periods - 1));
            let inflation = law.advance(simd, rows.x(t), next)?;
            // `errors` becomes B x − y, the negative of the forecast error.
            coefficients.combine(rows.x(t), &mut errors);
            add_scaled(&mut errors, -1.0, rows.y(t));
            coefficients.renew(1.0, &law.gain, &errors);
            inverse.combine(&errors, &mut weighted);
            let square = dot_with(simd, &weighted, &errors);
            let distance = square / inflation;
            if !(0.0..SAFE).contains(&distance) {
                return None;
            }
            // The Sherman-Morrison formula updates W⁻¹, and the same step discounts it.
            scale(&mut weighted, (forgetting / (inflation + square)).sqrt());
            inverse.renew(forgetting, &weighted, &weighted);
            surprises.push(Surprise {
                inflation,
                distance,
            });
        }
        Some(surprises)
    }
}
