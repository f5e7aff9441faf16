//! Tests of the constant VAR's sum-of-coefficients and single-unit-root dummy observations, in
//! particular when the prior mean `own_lag` is not one.
//!
//! A dummy observation is an artificial row of X and y that acts as a prior. A row holds the
//! intercept, both series at lag one, both at lag two, and then both current values. The parameter
//! vector is the tightness of the Minnesota prior and the scales by which the two kinds of dummy
//! are divided.

use nalgebra::{DMatrix, DVector};
use serde_json::json;
use tractable_core::series::{Dataset, Series};
use tractable_core::testing::assert_close;

use super::ConstantVar;
use super::setup::ConstantVarOptions;
use crate::models::options::Options;
use crate::models::{BuildPurpose, ExactLikelihood, Model, Smoother};
use crate::numeric::random;
use crate::numeric::special::ln_gamma;

/// The scale of each series in the Minnesota prior, as a variance.
const PSI: [f64; 2] = [1.0, 0.5];
const ROW_COUNT: usize = 40;
/// The number of columns of X: the intercept, and two lags of two series.
const COLUMN_COUNT: usize = 5;

/// Returns two series: a random walk that starts from 10, and a growth rate that is white noise
/// around 3.
fn data() -> Dataset {
    let mut rng = random::seeded(1);
    let mut level = vec![10.0];
    for t in 1..ROW_COUNT {
        level.push(level[t - 1] + random::normal(&mut rng));
    }
    let growth = (0..ROW_COUNT)
        .map(|_| 3.0 + random::normal(&mut rng))
        .collect();
    let series = vec![Series::new("level", level), Series::new("growth", growth)];
    Dataset::from_series("test", series)
}

/// Builds a VAR with two lags and the dummy observations.
fn build_model(data: &Dataset, own_lag: [f64; 2]) -> ConstantVar {
    let options = json!({"lags": 2, "psi": PSI, "own_lag": own_lag, "unit_roots": true, "intercept_variance": 100});
    let mut options = ConstantVarOptions::read(&options).unwrap();
    options.build_model(data, BuildPurpose::Fit).unwrap()
}

/// Returns the matrix t log density of `y` given `x` under the Minnesota prior, with B and Σ
/// integrated out.
///
/// It factorises the covariance of all the rows, so it is independent of the model's own route
/// through the precision of the coefficients.
fn matrix_t_log_density(
    x: &DMatrix<f64>,
    y: &DMatrix<f64>,
    own_lag: [f64; 2],
    tightness: f64,
) -> f64 {
    let n = x.nrows() as f64;
    // The first entry is the `intercept_variance` of `build_model`.
    let mut variances = vec![100.0];
    for lag in [1.0f64, 2.0] {
        variances.extend(PSI.map(|psi| (tightness / lag).powi(2) / psi));
    }
    let mut mean = DMatrix::zeros(COLUMN_COUNT, 2);
    mean[(1, 0)] = own_lag[0];
    mean[(2, 1)] = own_lag[1];
    let row_covariance = DMatrix::identity(x.nrows(), x.nrows())
        + x * DMatrix::from_diagonal(&DVector::from_vec(variances)) * x.transpose();
    let row_covariance = row_covariance.cholesky().unwrap();
    let errors = y - x * mean;
    let psi = DMatrix::from_diagonal(&DVector::from_row_slice(&PSI));
    let scatter = &psi + errors.tr_mul(&row_covariance.solve(&errors));
    // The prior of Σ has k + 2 degrees of freedom, for k = 2 series.
    let df = 4.0;
    let log_multivariate_gamma = |df: f64| ln_gamma(df / 2.0) + ln_gamma((df - 1.0) / 2.0);
    log_multivariate_gamma(df + n)
        - log_multivariate_gamma(df)
        - n * std::f64::consts::PI.ln()
        - row_covariance.ln_determinant()
        + df / 2.0 * psi.determinant().ln()
        - (df + n) / 2.0 * scatter.determinant().ln()
}

#[test]
fn the_marginal_likelihood_is_a_ratio_of_matrix_t_densities_for_any_own_lag() {
    let data = data();
    let level = &data.y[0].values;
    let growth = &data.y[1].values;
    let level_mean = (level[0] + level[1]) / 2.0;
    let growth_mean = (growth[0] + growth[1]) / 2.0;
    let theta = [0.3, 0.5, 0.8];
    let [tightness, sum_of_coefficients, single_unit_root] = theta;
    for own_lag in [[1.0, 1.0], [1.0, 0.0], [0.0, 0.0], [0.9, 0.4]] {
        // The dummies are the sum-of-coefficients row of each series, and the single-unit-root row.
        let mut rows = vec![
            [
                0.0,
                level_mean,
                0.0,
                level_mean,
                0.0,
                own_lag[0] * level_mean,
                0.0,
            ]
            .map(|value| value / sum_of_coefficients),
            [
                0.0,
                0.0,
                growth_mean,
                0.0,
                growth_mean,
                0.0,
                own_lag[1] * growth_mean,
            ]
            .map(|value| value / sum_of_coefficients),
            [
                1.0,
                level_mean,
                growth_mean,
                level_mean,
                growth_mean,
                level_mean,
                growth_mean,
            ]
            .map(|value| value / single_unit_root),
        ];
        let dummy_count = rows.len();
        for t in 2..ROW_COUNT {
            let lags = [level[t - 1], growth[t - 1], level[t - 2], growth[t - 2]];
            rows.push([1.0, lags[0], lags[1], lags[2], lags[3], level[t], growth[t]]);
        }
        let log_density = |count: usize| {
            let all =
                DMatrix::from_row_slice(count, COLUMN_COUNT + 2, rows[..count].as_flattened());
            let x = all.columns(0, COLUMN_COUNT).into_owned();
            let y = all.columns(COLUMN_COUNT, 2).into_owned();
            matrix_t_log_density(&x, &y, own_lag, tightness)
        };
        // The dummies belong to the prior, so the likelihood is conditional on them.
        let expected = log_density(rows.len()) - log_density(dummy_count);
        let model = build_model(&data, own_lag);
        let actual = model.log_likelihood(&theta).unwrap();
        assert_close(actual, expected, 1e-8, "log marginal likelihood");
        let output = model.run_filter(&theta, &mut random::seeded(0)).unwrap();
        let sum_of_terms = output.log_predictives().sum();
        assert_close(sum_of_terms, expected, 1e-8, "sum of the one-step terms");
    }
}

#[test]
fn tight_dummies_hold_a_growth_rate_at_its_mean_and_a_level_at_a_unit_root() {
    let data = data();
    let model = build_model(&data, [1.0, 0.0]);
    let smoother = model.path_sampler(&[0.3, 1e-5, 1e-5]).unwrap();
    let mut states = vec![0.0; model.states().len()];
    smoother(&mut random::seeded(2), &mut states);
    // The states begin with the coefficients of each equation, in the order of the columns of X.
    let level = &states[..COLUMN_COUNT];
    let growth = &states[COLUMN_COUNT..2 * COLUMN_COUNT];
    assert_close(level[1] + level[3], 1.0, 1e-3, "own lags of the level");
    assert_close(growth[2] + growth[4], 0.0, 1e-3, "own lags of the growth");
    let initial_mean = (data.y[1].values[0] + data.y[1].values[1]) / 2.0;
    assert_close(growth[0], initial_mean, 1e-3, "intercept of the growth");
}
