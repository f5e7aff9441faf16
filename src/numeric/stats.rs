//! Sample statistics and least squares.

use nalgebra::{DMatrix, DVector};

pub fn mean(values: &[f64]) -> f64 {
    // Summing differences keeps the mean of a constant exact.
    let first = values.first().copied().filter(|first| first.is_finite()).unwrap_or(0.0);
    first + values.iter().map(|value| value - first).sum::<f64>() / values.len() as f64
}

/// The sample variance, with divisor n - 1.
pub fn variance(values: &[f64]) -> f64 {
    let centre = mean(values);
    values.iter().map(|value| (value - centre).powi(2)).sum::<f64>() / values.len().saturating_sub(1) as f64
}

/// Whether the values differ by more than rounding.
pub fn varies(values: &[f64]) -> bool {
    let highest = max(values.iter().copied());
    highest - min(values.iter().copied()) > 1e-12 * highest.abs()
}

pub fn mean_square(values: &[f64]) -> f64 {
    dot(values, values) / values.len() as f64
}

#[inline(always)]
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// Adds `factor` times `from` to `to`.
#[inline(always)]
pub fn add_scaled(to: &mut [f64], factor: f64, from: &[f64]) {
    for (to, from) in to.iter_mut().zip(from) {
        *to += factor * from;
    }
}

/// The values that are not missing.
pub fn present(values: &[f64]) -> Vec<f64> {
    values.iter().copied().filter(|value| !value.is_nan()).collect()
}

/// A scale taken from data, or one where the data give none.
pub fn scale_or_one(scale: f64) -> f64 {
    if scale.is_finite() && scale > 0.0 { scale } else { 1.0 }
}

pub fn sorted(values: &[f64]) -> Vec<f64> {
    let mut copy = values.to_vec();
    copy.sort_unstable_by(f64::total_cmp);
    copy
}

pub fn max(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(f64::NEG_INFINITY, f64::max)
}

/// Zero if there are no values.
pub fn position_of_max(values: &[f64]) -> usize {
    (0..values.len()).max_by(|&a, &b| values[a].total_cmp(&values[b])).unwrap_or(0)
}

pub fn min(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(f64::INFINITY, f64::min)
}

/// The type 7 quantile. Reorders `values`.
pub fn quantile(values: &mut [f64], probability: f64) -> f64 {
    if values.is_empty() {
        return f64::NAN;
    }
    let position = probability * (values.len() - 1) as f64;
    let (_, &mut below, above) = values.select_nth_unstable_by(position as usize, f64::total_cmp);
    match position.fract() {
        0.0 => below,
        fraction => below + fraction * (min(above.iter().copied()) - below),
    }
}

pub fn median(values: &[f64]) -> f64 {
    quantile(&mut values.to_vec(), 0.5)
}

pub fn log_sum_exp(values: &[f64]) -> f64 {
    let top = max(values.iter().copied());
    if top.is_finite() { top + values.iter().map(|value| (value - top).exp()).sum::<f64>().ln() } else { top }
}

/// `count` indices spread evenly over `0..total`.
pub fn spread(count: usize, total: usize) -> Vec<usize> {
    (0..count).map(|i| (2 * i + 1) * total / (2 * count)).collect()
}

/// A design matrix factored for least squares.
pub struct LeastSquares {
    basis: Vec<Vec<f64>>,
    /// The upper-triangular R of X = QR.
    pub triangle: DMatrix<f64>,
}

impl LeastSquares {
    /// Fails with the index of the first column that the earlier ones explain.
    pub fn new(columns: &[Vec<f64>]) -> Result<Self, usize> {
        let mut fit = Self { basis: Vec::new(), triangle: DMatrix::zeros(columns.len(), columns.len()) };
        for (j, column) in columns.iter().enumerate() {
            let (loadings, rest) = fit.project(column);
            let length = dot(&rest, &rest).sqrt();
            if length <= 1e-10 * dot(column, column).sqrt() {
                return Err(j);
            }
            fit.triangle.view_mut((0, j), (j, 1)).copy_from_slice(&loadings);
            fit.triangle[(j, j)] = length;
            fit.basis.push(rest.iter().map(|value| value / length).collect());
        }
        Ok(fit)
    }

    /// Gram-Schmidt, run twice so that columns with large means stay orthogonal.
    fn project(&self, column: &[f64]) -> (Vec<f64>, Vec<f64>) {
        let (mut loadings, mut rest) = (vec![0.0; self.basis.len()], column.to_vec());
        for _ in 0..2 {
            for (loading, direction) in loadings.iter_mut().zip(&self.basis) {
                let part = dot(direction, &rest);
                *loading += part;
                add_scaled(&mut rest, -part, direction);
            }
        }
        (loadings, rest)
    }

    /// The coefficients and the residuals.
    pub fn solve(&self, y: &[f64]) -> (Vec<f64>, Vec<f64>) {
        let (loadings, residuals) = self.project(y);
        let mut coefficients = DVector::from_vec(loadings);
        self.triangle.solve_upper_triangular_mut(&mut coefficients);
        (coefficients.data.into(), residuals)
    }
}
