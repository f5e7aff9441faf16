//! Tests of the constant VAR's sum-of-coefficients and single-unit-root dummy observations, in
//! particular when the prior mean `own_lag` is not one.

use nalgebra::{DMatrix, DVector};
use serde_json::json;

use super::ConstantVar;
use super::setup::ConstantOptions;
use crate::models::options::Options;
use crate::models::{Aim, Exact, Model};
use crate::numeric::random;
use crate::numeric::special::ln_gamma;
use tractable_core::series::{Dataset, Series};
use tractable_core::testing::assert_close;

/// The scale of each series in the Minnesota prior, as a variance.
const PSI: [f64; 2] = [1.0, 0.5];
const ROWS: usize = 40;
/// The number of columns of X: the intercept, and two lags of two series.
const COLUMNS: usize = 5;

/// Returns two series: a random walk that starts from 10, and a growth rate that is white noise
/// around 3.
fn data() -> Dataset {
    let mut rng = random::seeded(1);
    let mut level = vec![10.0];
    for t in 1..ROWS {
        level.push(level[t - 1] + random::normal(&mut rng));
    }
    let growth = (0..ROWS).map(|_| 3.0 + random::normal(&mut rng)).collect();
    let series = vec![Series::new("level", level), Series::new("growth", growth)];
    Dataset::of("test", series)
}

/// Builds a VAR with two lags and the dummy observations.
fn model(data: &Dataset, own_lag: [f64; 2]) -> ConstantVar {
    let options = json!({"lags": 2, "psi": PSI, "own_lag": own_lag, "unit_roots": true, "intercept_variance": 100});
    let mut options = ConstantOptions::read(&options).unwrap();
    options.model(data, Aim::Fit).unwrap()
}

/// Returns the matrix t log density of `y` given `x` under the Minnesota prior, with B and Σ
/// integrated out.
///
/// It factorises the covariance of all the rows, so it is independent of the model's own route
/// through the precision of the coefficients.
fn matrix_t(x: &DMatrix<f64>, y: &DMatrix<f64>, own_lag: [f64; 2], tightness: f64) -> f64 {
    let n = x.nrows() as f64;
    let mut variances = vec![100.0];
    for lag in [1.0f64, 2.0] {
        variances.extend(PSI.map(|psi| (tightness / lag).powi(2) / psi));
    }
    let mut mean = DMatrix::zeros(COLUMNS, 2);
    mean[(1, 0)] = own_lag[0];
    mean[(2, 1)] = own_lag[1];
    let rows = DMatrix::identity(x.nrows(), x.nrows())
        + x * DMatrix::from_diagonal(&DVector::from_vec(variances)) * x.transpose();
    let rows = rows.cholesky().unwrap();
    let errors = y - x * mean;
    let psi = DMatrix::from_diagonal(&DVector::from_row_slice(&PSI));
    let scatter = &psi + errors.tr_mul(&rows.solve(&errors));
    let df = 4.0;
    let gammas = |df: f64| ln_gamma(df / 2.0) + ln_gamma((df - 1.0) / 2.0);
    gammas(df + n) - gammas(df) - n * std::f64::consts::PI.ln() - rows.ln_determinant()
        + df / 2.0 * psi.determinant().ln()
        - (df + n) / 2.0 * scatter.determinant().ln()
}

#[test]
fn the_marginal_likelihood_is_a_ratio_of_matrix_t_densities_for_any_own_lag() {
    let data = data();
    let level = &data.y[0].values;
    let growth = &data.y[1].values;
    let a = (level[0] + level[1]) / 2.0;
    let b = (growth[0] + growth[1]) / 2.0;
    let theta = [0.3, 0.5, 0.8];
    let [tightness, sums, single] = theta;
    for own_lag in [[1.0, 1.0], [1.0, 0.0], [0.0, 0.0], [0.9, 0.4]] {
        let mut rows = vec![
            [0.0, a, 0.0, a, 0.0, own_lag[0] * a, 0.0].map(|value| value / sums),
            [0.0, 0.0, b, 0.0, b, 0.0, own_lag[1] * b].map(|value| value / sums),
            [1.0, a, b, a, b, a, b].map(|value| value / single),
        ];
        let dummies = rows.len();
        for t in 2..ROWS {
            let lags = [level[t - 1], growth[t - 1], level[t - 2], growth[t - 2]];
            rows.push([1.0, lags[0], lags[1], lags[2], lags[3], level[t], growth[t]]);
        }
        let density = |count: usize| {
            let all = DMatrix::from_row_slice(count, COLUMNS + 2, rows[..count].as_flattened());
            let x = all.columns(0, COLUMNS).into_owned();
            let y = all.columns(COLUMNS, 2).into_owned();
            matrix_t(&x, &y, own_lag, tightness)
        };
        let expected = density(rows.len()) - density(dummies);
        let model = model(&data, own_lag);
        let found = model.log_likelihood(&theta).unwrap();
        assert_close(found, expected, 1e-8, "log marginal likelihood");
        let filtered = model.one_step(&theta, &mut random::seeded(0)).unwrap();
        let summed = filtered.log_predictives().sum();
        assert_close(summed, expected, 1e-8, "sum of the one-step terms");
    }
}

#[test]
fn tight_dummies_hold_a_growth_rate_at_its_mean_and_a_level_at_a_unit_root() {
    let data = data();
    let model = model(&data, [1.0, 0.0]);
    let smoother = model.smoother(&[0.3, 1e-5, 1e-5]).unwrap();
    let mut states = vec![0.0; model.states().len()];
    smoother(&mut random::seeded(2), &mut states);
    let level = &states[..COLUMNS];
    let growth = &states[COLUMNS..2 * COLUMNS];
    assert_close(level[1] + level[3], 1.0, 1e-3, "own lags of the level");
    assert_close(growth[2] + growth[4], 0.0, 1e-3, "own lags of the growth");
    let first_mean = (data.y[1].values[0] + data.y[1].values[1]) / 2.0;
    assert_close(growth[0], first_mean, 1e-3, "intercept of the growth");
}
