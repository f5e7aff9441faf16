//! The states of any vector autoregression, and what follows from them at one date.

use nalgebra::DMatrix;

use crate::error::Evaluated;
use crate::numeric::triangular;

/// The companion matrix is raised to the power 2³⁰, which shows growth of 2e-7 a period.
const SQUARINGS: usize = 30;
/// The log size of that power above which the dynamics are explosive. A unit root of any
/// multiplicity that occurs in practice stays below it.
const EXPLOSIVE_LOG_SIZE: f64 = 200.0;

/// The states are the coefficients by equation, the covariances on and above the diagonal, the
/// standard deviations, and the correlations above the diagonal.
#[derive(Clone)]
pub struct Layout {
    pub series: usize,
    pub lags: usize,
    pub labels: Vec<String>,
    /// The names of the columns of X: the intercept, the lags, then the regressors.
    pub terms: Vec<String>,
}

/// One matrix per horizon from zero: rows are the responding series and columns the shocks, both
/// in the order of the data.
pub struct Responses {
    pub impulses: Vec<DMatrix<f64>>,
    /// The share of each series' forecast-error variance that each shock causes up to that horizon.
    pub shares: Vec<DMatrix<f64>>,
}

impl Layout {
    /// The columns of X.
    pub fn columns(&self) -> usize {
        self.terms.len()
    }

    /// The rows and columns of the entries that lie `offset` or more above the diagonal.
    pub fn pairs(&self, offset: usize) -> impl Iterator<Item = (usize, usize)> + use<> {
        let series = self.series;
        (0..series).flat_map(move |i| (i + offset..series).map(move |j| (i, j)))
    }

    /// The covariance matrix among one period's states.
    fn covariance(&self, states: &[f64]) -> DMatrix<f64> {
        let mut matrix = DMatrix::zeros(self.series, self.series);
        for ((i, j), &value) in self.pairs(0).zip(&states[self.series * self.columns()..]) {
            matrix[(i, j)] = value;
            matrix[(j, i)] = value;
        }
        matrix
    }

    /// The matrix on lag `lag`, counted from one.
    fn lag_matrix(&self, states: &[f64], lag: usize) -> DMatrix<f64> {
        DMatrix::from_fn(self.series, self.series, |i, j| {
            states[i * self.columns() + 1 + (lag - 1) * self.series + j]
        })
    }

    /// The effects at once of shocks that are identified by Cholesky in `order`.
    fn impact(&self, states: &[f64], order: &[usize]) -> Evaluated<DMatrix<f64>> {
        let k = self.series;
        let covariance = self.covariance(states);
        let reordered = (0..k * k)
            .map(|at| covariance[(order[at / k], order[at % k])])
            .collect();
        let mut impact = DMatrix::zeros(k, k);
        for (at, entry) in triangular::cholesky(reordered, k)?.into_iter().enumerate() {
            impact[(order[at / k], order[at % k])] = entry;
        }
        Ok(impact)
    }

    /// Responses to shocks of one standard deviation, with the states held at these values.
    pub fn responses(
        &self,
        states: &[f64],
        order: &[usize],
        horizon: usize,
    ) -> Evaluated<Responses> {
        let k = self.series;
        let lags: Vec<_> = (1..=self.lags)
            .map(|lag| self.lag_matrix(states, lag))
            .collect();
        let mut impulses = vec![self.impact(states, order)?];
        for _ in 0..horizon {
            let mut next = DMatrix::zeros(k, k);
            for (lag, earlier) in lags.iter().zip(impulses.iter().rev()) {
                next += lag * earlier;
            }
            impulses.push(next);
        }
        let mut shares = Vec::new();
        let mut variances = DMatrix::zeros(k, k);
        for impulse in &impulses {
            variances += impulse.component_mul(impulse);
            let totals = variances.column_sum();
            shares.push(DMatrix::from_fn(k, k, |i, j| variances[(i, j)] / totals[i]));
        }
        Ok(Responses { impulses, shares })
    }

    /// Whether the companion matrix has an eigenvalue outside the unit circle.
    ///
    /// By Gelfand's formula on repeated squares, which unlike an eigenvalue routine cannot fail to
    /// end.
    pub fn is_explosive(&self, states: &[f64]) -> bool {
        let k = self.series;
        let size = k * self.lags;
        let entry = |i: usize, j: usize| {
            if i < k {
                states[i * self.columns() + 1 + j]
            } else {
                f64::from(i == j + k)
            }
        };
        let mut power = DMatrix::from_fn(size, size, entry);
        let mut log_size = 0.0;
        for _ in 0..SQUARINGS {
            let norm = power.norm();
            log_size += norm.ln();
            if !(0.0..50.0 * EXPLOSIVE_LOG_SIZE).contains(&log_size) {
                break;
            }
            power /= norm;
            power = &power * &power;
            log_size *= 2.0;
        }
        log_size > EXPLOSIVE_LOG_SIZE
    }
}
