//! Impulse responses with the coefficients and the covariance held at one date's values.

use nalgebra::DMatrix;

use super::Layout;

/// One matrix per horizon from zero: rows are the responding series and columns the shocks, both
/// in the order of the data.
pub struct Responses {
    pub impulses: Vec<DMatrix<f64>>,
    /// The share of each series' forecast-error variance that each shock causes up to that horizon.
    pub shares: Vec<DMatrix<f64>>,
}

impl Layout {
    /// The matrix on lag `lag`, counted from one.
    fn lag_matrix(&self, states: &[f64], lag: usize) -> DMatrix<f64> {
        DMatrix::from_fn(self.series, self.series, |i, j| states[i * self.columns() + 1 + (lag - 1) * self.series + j])
    }

    /// Responses to shocks of one standard deviation, identified by Cholesky in `order`.
    pub fn responses(&self, states: &[f64], order: &[usize], horizon: usize) -> Responses {
        let (k, covariance) = (self.series, self.covariance(states));
        let mut root: Vec<f64> =
            order.iter().flat_map(|i| order.iter().map(|j| covariance[i * k + *j]).collect::<Vec<_>>()).collect();
        crate::numeric::triangular::cholesky(&mut root, k);
        let mut impact = DMatrix::zeros(k, k);
        root.iter().enumerate().for_each(|(at, &entry)| impact[(order[at / k], order[at % k])] = entry);
        let lags: Vec<_> = (1..=self.lags).map(|lag| self.lag_matrix(states, lag)).collect();
        let mut impulses = vec![impact];
        for _ in 0..horizon {
            impulses.push(
                lags.iter()
                    .zip(impulses.iter().rev())
                    .fold(DMatrix::zeros(k, k), |sum, (lag, earlier)| sum + lag * earlier),
            );
        }
        let share = |total: &mut DMatrix<f64>, impulse: &DMatrix<f64>| {
            *total += impulse.component_mul(impulse);
            let sums = total.column_sum();
            Some(DMatrix::from_fn(k, k, |i, j| total[(i, j)] / sums[i]))
        };
        Responses { shares: impulses.iter().scan(DMatrix::zeros(k, k), share).collect(), impulses }
    }

    /// Whether the companion matrix has an eigenvalue outside the unit circle.
    ///
    /// By Gelfand's formula on repeated squares, which unlike an eigenvalue routine cannot fail to end.
    pub fn is_explosive(&self, states: &[f64]) -> bool {
        let (k, size) = (self.series, self.series * self.lags);
        let entry = |i: usize, j: usize| if i < k { states[i * self.columns() + 1 + j] } else { f64::from(i == j + k) };
        let (mut power, mut log_size) = (DMatrix::from_fn(size, size, entry), 0.0);
        for _ in 0..30 {
            let norm = power.norm();
            log_size += norm.ln();
            if !(0.0..1e4).contains(&log_size) {
                break;
            }
            power /= norm;
            (power, log_size) = (&power * &power, 2.0 * log_size);
        }
        log_size > 200.0
    }
}
