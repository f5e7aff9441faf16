//! The filter in covariance form, whose periods cost the square of the regressors and not the cube.
//!
//! A vague start would cancel catastrophically in it. So P is carried as A A' + C, where A begins as
//! the root of the start and C, which begins at zero, gathers the drift. With a = A'x, u = A a,
//! g = C x, s = 1 + x'g and the inflation n = s + a'a, an observation gives
//!
//! ```text
//! C ← C - g g' / s
//! A ← A - (u / (n + √(n s)) + g / √(n s)) a'
//! ```
//!
//! which is the update of Potter (1963) where C is zero. Once the data have made A small, it joins C.

use pulp::{Simd, WithSimd};

use super::Var;
use super::filter::{Parameters, Rows};
use super::strips::Strips;
use crate::models::autoregression::Surprise;
use crate::numeric::triangular;
use crate::numeric::vector::dot_with;
use tractable_core::stats::add_scaled;

/// This form loses about as many digits as s or the distance has.
const SAFE: f64 = 1e5;
/// A joins C once it is this far inside the size at which the form would give up.
const MARGIN: f64 = 0.01;
/// The update of A loses half as many digits as the inflation has.
const MOST_INFLATION: f64 = 1e14;

/// The part of P that the start has left.
struct Vague<S> {
    /// A, and the same with rows as columns.
    root: Strips<S>,
    transposed: Strips<S>,
    /// a.
    loadings: Vec<f64>,
    /// u, and then the column that multiplies a' in the update.
    direction: Vec<f64>,
}

/// The law of the coefficients.
struct CoefficientLaw<S> {
    columns: usize,
    forgetting: f64,
    /// The size of s at which too many digits are lost.
    limit: f64,
    vague: Option<Vague<S>>,
    /// C, and what each period adds to it.
    covariance: Strips<S>,
    drift: Strips<S>,
    /// g, and the multiple of it by which C falls.
    product: Vec<f64>,
    fall: Vec<f64>,
    /// P x over the inflation.
    gain: Vec<f64>,
}

impl<S: Simd> CoefficientLaw<S> {
    /// Takes in the regressors `x` of a period, and moves on to one with the `next`. Returns the
    /// inflation, unless too many digits were lost.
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

/// A pass over all periods.
pub struct CovarianceForm<'a> {
    pub model: &'a Var,
    pub parameters: Parameters<'a>,
    pub rows: &'a Rows,
    /// The first A'.
    pub first_root: &'a [f64],
    /// Q⁻¹, in the filter's coordinates.
    pub drift: &'a [f64],
}

impl CovarianceForm<'_> {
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
    /// `None` where only the square-root form will do.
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
        // B', and W⁻¹.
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
            coefficients.combine(rows.x(t), &mut errors);
            add_scaled(&mut errors, -1.0, rows.y(t));
            coefficients.renew(1.0, &law.gain, &errors);
            inverse.combine(&errors, &mut weighted);
            let square = dot_with(simd, &weighted, &errors);
            let distance = square / inflation;
            if !(0.0..SAFE).contains(&distance) {
                return None;
            }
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
