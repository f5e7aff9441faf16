//! The filter at one parameter vector, in square-root form.

use std::borrow::Cow;

use super::{Discount, Drift, Var};
use crate::models::autoregression::{Belief, Blanks, Sample, Scratch};
use crate::numeric::triangular;
use crate::parameter::leading;
use tractable_core::error::{Evaluated, Unevaluable};

/// The parameter vector by name.
#[derive(Clone, Copy)]
pub struct Parameters<'a> {
    pub v: f64,
    pub lambda: f64,
    /// Equal to lambda, unless the discount is separate.
    pub delta: f64,
    /// Of no account under the thesis's start.
    pub tightness: f64,
    pub drift: &'a [f64],
    pub blanks: Blanks<'a>,
}

/// The law of motion, with the drift in the filter's coordinates.
pub struct Dynamics {
    pub v: f64,
    pub lambda: f64,
    pub delta: f64,
    /// An upper root of Q⁻¹.
    pub drift_root: Vec<f64>,
}

/// The whitened X and the y of every period, each divided by the scale of the period's shock.
#[derive(Clone)]
pub struct Rows {
    columns: usize,
    width: usize,
    values: Vec<f64>,
}

impl Rows {
    /// Before any parameters are known.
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

    fn set(&mut self, t: usize, row: &[f64], whitening: &[f64]) {
        let own = &mut self.values[t * self.width..][..self.width];
        own.copy_from_slice(row);
        triangular::upper_transposed_solve(whitening, &mut own[..self.columns]);
    }

    /// The X of a period.
    #[inline(always)]
    pub fn x(&self, t: usize) -> &[f64] {
        &self.values[t * self.width..][..self.columns]
    }

    /// Its y.
    #[inline(always)]
    pub fn y(&self, t: usize) -> &[f64] {
        &self.values[t * self.width + self.columns..(t + 1) * self.width]
    }
}

impl Dynamics {
    /// Moves a belief on one period.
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

/// All that a pass of the filter needs.
pub struct Pass<'a> {
    pub dynamics: Dynamics,
    /// The law of the first period.
    pub first: Belief,
    pub rows: Cow<'a, Rows>,
}

impl Var {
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

    /// Rows A with A'A the first P. Under the Minnesota start they are not triangular.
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

    pub(super) fn rows_under(&self, blanks: Blanks) -> Cow<'_, Rows> {
        let mut rows = Cow::Borrowed(&self.rows);
        for &t in &self.unsettled {
            rows.to_mut()
                .set(t, &self.sample.scaled_row(t, blanks), &self.whitening);
        }
        rows
    }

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
