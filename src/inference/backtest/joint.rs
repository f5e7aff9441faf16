//! The joint density of several series that are known only through paths.
//!
//! A kernel estimate would be far too noisy in several dimensions. So a multivariate Student t law is
//! fitted to the paths, by expectation-maximisation with the faster step of Kent, Tyler and Vardi (1994).

use std::f64::consts::PI;

use crate::numeric::special::ln_gamma_ratio;
use crate::numeric::stats::{self, add_scaled};
use crate::numeric::{triangular, vector};

/// After this many passes the log density moves by less than its Monte Carlo error.
const PASSES: usize = 15;
/// The degrees of freedom start here, and each pass tries this factor up and down, which then shrinks.
const FIRST_DF: f64 = 10.0;
const FIRST_FACTOR: f64 = 3.0;
const SHRINKAGE: f64 = 0.8;

/// The log density, without the determinant, that these squared distances have on average.
fn mean_log_kernel(distances: &[f64], series: usize, df: f64) -> f64 {
    let half = series as f64 / 2.0;
    let logs = vector::mapped(distances, move |distance| vector::ln_1p(distance / df));
    ln_gamma_ratio(df / 2.0, half) - half * (df * PI).ln() - (df / 2.0 + half) * stats::mean(&logs)
}

/// A location, and the lower root of a scale matrix.
struct Ellipse {
    centre: Vec<f64>,
    root: Vec<f64>,
}

impl Ellipse {
    /// From the median and the median deviation of each column, which no wild path moves.
    fn robust(columns: &[&[f64]]) -> Self {
        let centre: Vec<f64> = columns.iter().map(|column| stats::median(column)).collect();
        let spread = |(column, centre): (&&[f64], &f64)| {
            stats::median(
                &column
                    .iter()
                    .map(|value| (value - centre).abs())
                    .collect::<Vec<_>>(),
            )
        };
        Self {
            root: triangular::diagonal(
                &columns.iter().zip(&centre).map(spread).collect::<Vec<_>>(),
            ),
            centre,
        }
    }

    fn weighted(columns: &[&[f64]], weights: &[f64]) -> Option<Self> {
        let k = columns.len();
        let total = vector::sum(weights);
        let centre: Vec<f64> = columns
            .iter()
            .map(|column| vector::dot(column, weights) / total)
            .collect();
        let mut scaled: Vec<Vec<f64>> = Vec::new();
        let mut scale = vec![0.0; k * k];
        for (i, column) in columns.iter().enumerate() {
            scaled.push(
                column
                    .iter()
                    .zip(weights)
                    .map(|(value, weight)| (value - centre[i]) * weight.sqrt())
                    .collect(),
            );
            for (j, other) in scaled.iter().enumerate() {
                scale[i * k + j] = vector::dot(&scaled[i], other) / total;
            }
        }
        Some(Self {
            centre,
            root: triangular::cholesky(scale, k).ok()?,
        })
    }

    /// The squared distance of each row.
    fn distances(&self, columns: &[&[f64]]) -> Vec<f64> {
        let k = columns.len();
        let mut distances = vec![0.0; columns[0].len()];
        let mut standardised: Vec<Vec<f64>> = Vec::new();
        for (i, column) in columns.iter().enumerate() {
            let mut own: Vec<f64> = column.iter().map(|value| value - self.centre[i]).collect();
            for (earlier, entry) in standardised.iter().zip(&self.root[i * k..]) {
                add_scaled(&mut own, -entry, earlier);
            }
            for (value, distance) in own.iter_mut().zip(&mut distances) {
                *value /= self.root[i * (k + 1)];
                *distance += *value * *value;
            }
            standardised.push(own);
        }
        distances
    }
}

/// At the `observed` values, from one column of the paths for each series. `None` if no law fits them.
pub fn log_density(columns: &[&[f64]], observed: &[f64]) -> Option<f64> {
    let k = columns.len();
    if columns[0].len() <= k {
        return None;
    }
    let mut ellipse = Ellipse::robust(columns);
    let mut df = FIRST_DF;
    let mut factor = FIRST_FACTOR;
    let mut distances = ellipse.distances(columns);
    for _ in 0..PASSES {
        let weights: Vec<f64> = distances
            .iter()
            .map(|distance| 1.0 / (df + distance))
            .collect();
        ellipse = Ellipse::weighted(columns, &weights)?;
        distances = ellipse.distances(columns);
        let tried = [df / factor, df, df * factor];
        df = tried[stats::position_of_max(&tried.map(|df| mean_log_kernel(&distances, k, df)))];
        factor = factor.powf(SHRINKAGE);
    }
    let row: Vec<&[f64]> = observed.chunks(1).collect();
    let log_determinant: f64 = ellipse
        .root
        .iter()
        .step_by(k + 1)
        .map(|pivot| pivot.ln())
        .sum();
    Some(mean_log_kernel(&ellipse.distances(&row), k, df) - log_determinant)
        .filter(|value| value.is_finite())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::random;
    use crate::testing::assert_mean;

    #[test]
    fn the_density_of_a_student_law_is_recovered() {
        let mut rng = random::seeded(1);
        for df in [3.0, 8.0, 200.0] {
            let mut estimate = |_| {
                let mut columns = [Vec::new(), Vec::new()];
                for _ in 0..10_000 {
                    let scale = (df / (2.0 * random::gamma(&mut rng, df / 2.0))).sqrt();
                    let [a, b] = [0; 2].map(|_| scale * random::normal(&mut rng));
                    columns[0].push(500.0 + 20.0 * a);
                    columns[1].push(a + 0.1 * b);
                }
                log_density(&columns.each_ref().map(Vec::as_slice), &[540.0, 1.9]).unwrap()
            };
            // The standardised values are 2 and -1, and the determinant of the root is 2.
            let exact = -(4.0 * PI).ln() - (df / 2.0 + 1.0) * (5.0 / df).ln_1p();
            assert_mean((0..30).map(&mut estimate), exact, "log density");
        }
    }
}
