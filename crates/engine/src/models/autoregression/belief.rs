//! The Normal-Wishart filter in square-root form: (2.9)-(2.12) and (2.16)-(2.18) of Noriller
//! (2018).
//!
//! It carries B, an upper root of P = N⁻¹, and an upper root of W, which is v S before an
//! observation and (v + 1) S after it.

use crate::numeric::random::Rng;
use crate::numeric::triangular::{self, absorb};
use crate::parameter::draw_wishart_root;
use tractable_core::stats::{add_scaled, dot};

/// How an observation stood against its prediction.
#[derive(Clone, Copy)]
pub struct Surprise {
    /// 1 + x' P x: the factor by which unknown coefficients widen the predictive law.
    pub inflation: f64,
    /// e' W⁻¹ e over the inflation.
    pub distance: f64,
}

/// A Normal-Wishart law of the coefficients and the precision.
#[derive(Clone)]
pub struct Belief {
    pub series: usize,
    pub columns: usize,
    /// One row per equation.
    pub coefficients: Vec<f64>,
    /// Of P.
    pub coefficient_root: Vec<f64>,
    /// Of W.
    pub scatter_root: Vec<f64>,
}

/// Working space, so that a period allocates nothing.
#[derive(Clone)]
pub struct Scratch {
    loadings: Vec<f64>,
    gain: Vec<f64>,
    error: Vec<f64>,
    /// For [`triangular::absorb_upper`].
    pub room: Vec<[f64; 8]>,
    /// After an update, the error in units in which its Student t law is spherical.
    pub standardised: Vec<f64>,
}

impl Belief {
    /// Working space of the right size.
    pub fn scratch(&self) -> Scratch {
        let long = vec![0.0; self.columns];
        let short = vec![0.0; self.series];
        Scratch {
            room: triangular::room(self.columns),
            loadings: long.clone(),
            gain: long,
            error: short.clone(),
            standardised: short,
        }
    }

    /// B x.
    pub fn fitted(&self, x: &[f64]) -> impl Iterator<Item = f64> {
        self.coefficients
            .chunks_exact(self.columns)
            .map(|row| dot(row, x))
    }

    /// 1 + x' P x.
    pub fn inflation(&self, x: &[f64]) -> f64 {
        1.0 + self
            .coefficient_root
            .chunks_exact(self.columns)
            .map(|row| dot(row, x).powi(2))
            .sum::<f64>()
    }

    /// The diagonal of W.
    pub fn scatter(&self, series: usize) -> f64 {
        self.scatter_root
            .iter()
            .skip(series)
            .step_by(self.series)
            .map(|entry| entry * entry)
            .sum()
    }

    /// ln |W|.
    pub fn log_scatter_determinant(&self) -> f64 {
        2.0 * self
            .scatter_root
            .iter()
            .step_by(self.series + 1)
            .map(|entry| entry.ln())
            .sum::<f64>()
    }

    /// Takes in an observation.
    #[inline(always)]
    pub fn update(&mut self, x: &[f64], y: &[f64], scratch: &mut Scratch) -> Surprise {
        let columns = self.columns;
        let Scratch {
            loadings,
            gain,
            error,
            standardised,
            ..
        } = scratch;
        loadings.copy_from_slice(x);
        triangular::upper_times(&self.coefficient_root, loadings);
        gain.fill(0.0);
        // Rotations from the last row up keep the root triangular (Carlson 1973).
        let mut inflation = 1.0;
        let mut length = 1.0;
        for i in (0..columns).rev() {
            inflation += loadings[i] * loadings[i];
            let next = inflation.sqrt();
            let cos = length / next;
            let sin = loadings[i] / next;
            for (gain, entry) in gain[i..]
                .iter_mut()
                .zip(&mut self.coefficient_root[i * columns + i..(i + 1) * columns])
            {
                let rotated = cos * *gain + sin * *entry;
                *entry = cos * *entry - sin * *gain;
                *gain = rotated;
            }
            length = next;
        }
        for ((row, error), y) in self
            .coefficients
            .chunks_exact_mut(columns)
            .zip(error.iter_mut())
            .zip(y)
        {
            *error = (y - dot(row, x)) / length;
            add_scaled(row, *error, gain);
        }
        standardised.copy_from_slice(error);
        triangular::upper_transposed_solve(&self.scatter_root, standardised);
        absorb(&mut self.scatter_root, error);
        Surprise {
            inflation,
            distance: dot(standardised, standardised),
        }
    }

    /// Rows C of a draw C'C of the covariance, which is inverse Wishart with `v` degrees of freedom.
    pub fn draw_covariance_root(&self, v: f64, rng: &mut Rng) -> Vec<f64> {
        let k = self.series;
        let bartlett = draw_wishart_root(rng, v, k);
        let mut rows = self.scatter_root.clone();
        for i in 0..k {
            let (earlier, row) = rows[..(i + 1) * k].split_at_mut(i * k);
            for (other, entry) in earlier.chunks_exact(k).zip(&bartlett[i * k..]) {
                add_scaled(row, -entry, other);
            }
            for value in row {
                *value /= bartlett[i * (k + 1)];
            }
        }
        rows
    }

    /// The mean of that covariance, which is NaN if it has none.
    pub fn mean_covariance(&self, v: f64) -> Vec<f64> {
        let spare = v - self.series as f64 - 1.0;
        let divisor = if spare > 0.0 { spare } else { f64::NAN };
        let scatter = triangular::gram(&self.scatter_root, self.series);
        scatter.iter().map(|entry| entry / divisor).collect()
    }
}
