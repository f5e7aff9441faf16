//! Tests of the time-varying VAR: the likelihood against a direct implementation of the recursion,
//! the two forms of the filter against each other, the smoother by simulation-based calibration,
//! and the impulse responses against a constant VAR.
//!
//! A parameter vector holds the degrees of freedom `v`, the volatility's discount factor `lambda`,
//! the coefficients' discount factor `delta` if it is separate, the tightness under the Minnesota
//! prior, the drift variances, the outlier scales and the missing values, in that order. The
//! options `b0`, `n0` and `s0` are the initial mean B and precision N of the coefficients, and the
//! initial error covariance S.

use nalgebra::{DMatrix, DVector};
use serde_json::{Value, json};
use tractable_core::series::{Dataset, Series};
use tractable_core::testing::{assert_close, assert_mean};

use super::setup::TvpVarOptions;
use super::smoother::FilteredVarPeriod;
use super::square_root_filter::TvpVarDynamics;
use super::*;
use crate::models::options::Options;
use crate::models::{BuildPurpose, ResponseMatrices};
use crate::numeric::random;
use crate::numeric::special::{gamma_cdf, ln_gamma};

/// Builds a model for fitting, with one series for each of the `columns`.
fn build_model(columns: &[Vec<f64>], options: Value) -> TvpVar {
    let y = columns
        .iter()
        .enumerate()
        .map(|(i, values)| Series::new(format!("s{i}"), values.clone()))
        .collect();
    TvpVarOptions::read(&options)
        .unwrap()
        .build_model(&Dataset::from_series("test", y), BuildPurpose::Fit)
        .unwrap()
}

/// Returns three independent AR(1) series of 90 periods, with the coefficient 0.9 and the mean
/// `level`.
fn ar1_series(level: f64) -> Vec<Vec<f64>> {
    let mut rng = random::seeded(12);
    let simulate_series = |_| {
        (0..90)
            .scan(0.0, |x, _| {
                *x = 0.9 * *x + random::normal(&mut rng);
                Some(level + *x)
            })
            .collect()
    };
    (0..3).map(simulate_series).collect()
}

#[test]
fn the_likelihood_matches_the_reference_recursion() {
    let data = ar1_series(1.0);
    let mut options =
        json!({"lags": 1, "drift": "scalar", "b0": vec![[0.1, 0.2, 0.3, 0.0]; 3], "s0": [1, 2, 3]});
    let mut thesis_options = options.clone();
    thesis_options["n0"] = 0.5.into();
    // With a shared discount, `delta` equals `lambda`.
    let expected = reference_log_likelihood(&data, [0.5; 4], 0.88, 1.0);
    assert_likelihood(
        &build_model(&data, thesis_options),
        &[9.0, 0.88, 0.002],
        expected,
    );

    let extra_options = json!({"prior": "minnesota", "discount": "separate", "psi": [1, 2, 4], "intercept_variance": 100, "outliers": [30]});
    options
        .as_object_mut()
        .unwrap()
        .extend(extra_options.as_object().unwrap().clone());
    // The Minnesota precisions are 1 / intercept_variance and psi / tightness², at the tightness
    // 0.5. The missing value is a parameter, which is set to the value that it replaced.
    let expected = reference_log_likelihood(&data, [0.01, 4.0, 8.0, 16.0], 0.97, 5.0);
    let mut with_missing = data.clone();
    let missing = std::mem::replace(&mut with_missing[1][29], f64::NAN);
    assert_likelihood(
        &build_model(&with_missing, options),
        &[9.0, 0.88, 0.97, 0.5, 0.002, 5.0, missing],
        expected,
    );
}

/// Asserts that the log-likelihood at `theta` and the sum of the one-step log predictive densities
/// both equal `expected`.
fn assert_likelihood(model: &TvpVar, theta: &[f64], expected: f64) {
    assert_close(
        model.log_likelihood(theta).unwrap(),
        expected,
        1e-9,
        "log-likelihood",
    );
    let output = model.run_filter(theta, &mut random::seeded(0)).unwrap();
    assert_close(
        output.log_predictives().sum(),
        expected,
        1e-9,
        "log predictives",
    );
    // The other vectors of the batch have other values of every parameter.
    let scaled = |factor: f64| -> Vec<f64> { theta.iter().map(|value| factor * value).collect() };
    let thetas: Vec<Vec<f64>> = (0..11).map(|i| scaled(1.0 - 0.01 * f64::from(i))).collect();
    let thetas: Vec<&[f64]> = thetas.iter().map(Vec::as_slice).collect();
    let totals = model.log_likelihoods(&thetas, &Default::default());
    for (i, terms) in model.batch_log_predictives(&thetas, 70).iter().enumerate() {
        let output = model.run_filter(thetas[i], &mut random::seeded(0)).unwrap();
        let by_series: Vec<f64> = output.log_predictives().collect();
        assert_close(totals[i].unwrap(), by_series.iter().sum(), 1e-8, "batch");
        let single_terms = model.last_log_likelihood_terms(thetas[i], 70, 3).unwrap();
        for (t, period) in by_series[by_series.len() - 3 * 70..].chunks(3).enumerate() {
            assert_close(terms[t], period.iter().sum(), 1e-9, "a term of the batch");
            assert_close(single_terms[t], period.iter().sum(), 1e-9, "a joint term");
        }
    }
}

/// Computes the log-likelihood by the recursion for B, N and S, with explicit inverses and no
/// whitening.
///
/// `precisions` is the diagonal of the initial N, and `outlier_scale` multiplies the shock of
/// period 30.
fn reference_log_likelihood(
    data: &[Vec<f64>],
    precisions: [f64; 4],
    delta: f64,
    outlier_scale: f64,
) -> f64 {
    let v = 9.0;
    let lambda = 0.88;
    let drift = 0.002;
    let mut b = DMatrix::from_fn(3, 4, |_, j| [0.1, 0.2, 0.3, 0.0][j]);
    let mut n = DMatrix::from_diagonal(&DVector::from_row_slice(&precisions));
    let mut s = DMatrix::from_diagonal(&DVector::from_vec(vec![1.0, 2.0, 3.0]));
    let mut total = 0.0;
    let inverse = |matrix: &DMatrix<f64>| matrix.clone().try_inverse().unwrap();
    for t in 1..90 {
        let x = DVector::from_fn(4, |j, _| if j == 0 { 1.0 } else { data[j - 1][t - 1] });
        let e = DVector::from_fn(3, |i, _| data[i][t]) - &b * &x;
        let variance = if t == 30 {
            outlier_scale * outlier_scale
        } else {
            1.0
        };
        let inflation = variance + x.dot(&(inverse(&n) * &x));
        let scale = &s * (inflation * v);
        total += ln_gamma((v + 1.0) / 2.0)
            - ln_gamma((v - 2.0) / 2.0)
            - (&scale * std::f64::consts::PI).determinant().ln() / 2.0
            - (v + 1.0) / 2.0 * e.dot(&(inverse(&scale) * &e)).ln_1p();
        n += &x * x.transpose() / variance;
        b += &e * (inverse(&n) * &x).transpose() / variance;
        s = (s * v + &e * e.transpose() / inflation) * (lambda / v);
        n = inverse(&(DMatrix::identity(4, 4) * drift + inverse(&n) / delta));
    }
    total
}

#[test]
fn the_likelihood_ignores_the_order_of_the_series_even_in_raw_levels() {
    for level in [0.0, 400.0, 1e6] {
        let data = ar1_series(level);
        let options = json!({"lags": 2, "drift": "scalar"});
        let model = build_model(&data, options.clone());
        let permuted = build_model(&[2, 0, 1].map(|i| data[i].clone()), options);
        for theta in [
            [12.0, 0.9, 1e-3 / (1.0 + level * level)],
            [12.0, 0.9, 1e-5],
            [4.0, 0.5, 0.0],
        ] {
            let value = model.log_likelihood(&theta).unwrap();
            assert_close(
                permuted.log_likelihood(&theta).unwrap(),
                value,
                1e-6,
                "permuted",
            );
            assert_close(
                model.log_likelihood_from_innovations(
                    &theta,
                    &model.innovations_in_square_root_form(&theta).unwrap(),
                ),
                value,
                1e-6,
                "square-root form",
            );
            if let [Some(batch)] = model.log_likelihoods(&[&theta], &Default::default())[..] {
                assert_close(batch, value, 1e-6, "batch");
            }
        }
    }
}

#[test]
fn the_covariance_form_is_accurate_for_a_large_model_with_a_diffuse_prior() {
    let mut rng = random::seeded(3);
    let mut data: Vec<Vec<f64>> = (0..9).map(|_| random::normals(&mut rng, 120)).collect();
    // The last series is almost zero until late, so the coefficients on its lags stay diffuse.
    for value in &mut data[8][..70] {
        *value *= 1e-6;
    }
    let model = build_model(&data, json!({"lags": 2}));
    let mut theta = vec![25.0, 0.93];
    // There is one drift variance for each column of X: the intercept, and two lags of nine series.
    theta.extend((0..19).map(|_| 1e-4 * (2.0 * random::normal(&mut rng)).exp()));
    let covariance_form = model
        .innovations_in_covariance_form(&theta)
        .unwrap()
        .unwrap();
    let square_root_form = model.innovations_in_square_root_form(&theta).unwrap();
    assert_close(
        model.log_likelihood_from_innovations(&theta, &covariance_form),
        model.log_likelihood_from_innovations(&theta, &square_root_form),
        1e-8,
        "covariance form",
    );
}

/// The parameters of the simulation tests: `v`, `lambda`, `delta`, three drift variances and one
/// outlier scale.
const THETA: [f64; 7] = [6.0, 0.8, 0.98, 0.03, 0.01, 0.02, 3.0];

/// Simulates seven periods of two series at `THETA`. Returns the same model built on the simulated
/// data, and the true state path. The simulation starts from a lag of zeros, which is put back as
/// the first row of the data.
fn simulate_and_rebuild(rng: &mut Rng) -> (TvpVar, Vec<f64>) {
    let options = json!({"lags": 1, "b0": [[0, 0.3, 0], [0, 0, 0.3]], "n0": 8, "discount": "separate", "outliers": [3], "s0": [[1, 0.4], [0.4, 1]]});
    let simulation = build_model(&vec![vec![f64::NAN; 8]; 2], options.clone())
        .simulate(&THETA, rng)
        .unwrap();
    (
        build_model(
            &simulation
                .y
                .iter()
                .map(|y| [&[0.0], y.as_slice()].concat())
                .collect::<Vec<_>>(),
            options,
        ),
        simulation.states,
    )
}

/// Tests the smoother with the backward step `step_back` by simulation-based calibration.
///
/// For each of eight statistics, the rank of the true path among nine drawn paths should be
/// uniform. Returns the smallest of the eight chi-squared p-values.
fn min_calibration_p_value(
    step_back: impl Fn(&mut TvpVarDraw, &FilteredVarPeriod, &TvpVarDynamics, &mut Rng) + Copy,
) -> f64 {
    const REPLICATIONS: usize = 2_000;
    // State s of period t is at index 7 s + t. States 6 to 8 are the covariances. States 0 to 5 are
    // the coefficients, three for each equation. The last three statistics test the joint
    // distribution of two periods or of two coefficients.
    let statistics = |path: &[f64]| {
        [
            path[0],
            path[10],
            path[31],
            path[42],
            path[52],
            (path[8] - path[7]).abs(),
            (path[4] - path[1]).abs(),
            path[58] / path[57],
        ]
    };
    let mut rng = random::seeded(13);
    let mut counts = [[0.0; 10]; 8];
    for _ in 0..REPLICATIONS {
        let (model, mut path) = simulate_and_rebuild(&mut rng);
        let truth = statistics(&path);
        let inputs = model.filter_inputs(&THETA).unwrap();
        let history = model.forward_pass(&inputs);
        let mut ranks = [0; 8];
        for _ in 0..9 {
            model.draw_smoothed_path(&history, &inputs.dynamics, step_back, &mut rng, &mut path);
            for i in 0..8 {
                ranks[i] += usize::from(statistics(&path)[i] < truth[i]);
            }
        }
        for i in 0..8 {
            counts[i][ranks[i]] += 1.0;
        }
    }
    let expected = REPLICATIONS as f64 / 10.0;
    // Ten bins give nine degrees of freedom, and half of that chi-squared variable is Gamma(4.5).
    stats::min(counts.map(|bins| {
        1.0 - gamma_cdf(
            4.5,
            bins.iter()
                .map(|count: &f64| (count - expected).powi(2) / expected)
                .sum::<f64>()
                / 2.0,
        )
    }))
}

#[test]
fn the_backward_sampler_is_calibrated_and_a_wrong_step_is_not() {
    assert!(min_calibration_p_value(TvpVarDraw::step_back) > 1e-4);
    let without_rank_one_shock = |draw: &mut TvpVarDraw,
                                  filtered: &FilteredVarPeriod,
                                  dynamics: &TvpVarDynamics,
                                  rng: &mut Rng| {
        draw.reverse_drift(filtered, dynamics, rng);
        draw.reverse_precision_transition(filtered, dynamics, rng);
    };
    assert!(min_calibration_p_value(without_rank_one_shock) < 1e-9);
    let without_scaling = |draw: &mut TvpVarDraw,
                           filtered: &FilteredVarPeriod,
                           dynamics: &TvpVarDynamics,
                           rng: &mut Rng| {
        without_rank_one_shock(draw, filtered, dynamics, rng);
        draw.reverse_rank_one_shock(filtered, rng);
    };
    assert!(min_calibration_p_value(without_scaling) < 1e-9);
}

#[test]
fn simulated_data_follow_the_filters_predictive_distribution() {
    let mut rng = random::seeded(14);
    let pits: Vec<f64> = (0..6_000)
        .map(|_| {
            let (model, _) = simulate_and_rebuild(&mut rng);
            // Residual 13 is that of the second series in the last period. Its probability integral
            // transform should be uniform, with the variance 1/12.
            model.run_filter(&THETA, &mut rng).unwrap().residuals[13].pit
        })
        .collect();
    assert_mean(
        pits.iter().map(|pit| (pit - 0.5).powi(2)),
        1.0 / 12.0,
        "variance of the last PIT",
    );
}

#[test]
fn impulse_responses_match_a_constant_var_when_nothing_drifts() {
    // A very precise initial distribution, no drift and a very large v hold the states at their
    // initial values.
    let a = DMatrix::from_row_slice(2, 2, &[0.5, 0.1, 0.4, 0.3]);
    let sigma = DMatrix::from_row_slice(2, 2, &[2.0, 0.6, 0.6, 1.0]);
    let options = json!({
        "lags": 1,
        "drift": "none",
        "b0": [[0, 0.5, 0.1], [0, 0.4, 0.3]],
        "n0": 1e14,
        "s0": [[2, 0.6], [0.6, 1]],
    });
    let model = build_model(&ar1_series(0.0)[..2], options);
    let mut path = vec![0.0; model.states().len() * 89];
    model.path_sampler(&[1e14, 1.0]).unwrap()(&mut random::seeded(15), &mut path);
    // A path holds the 89 periods of each state in turn, so these are the states of period 40.
    let mut states: Vec<f64> = path.iter().skip(40).step_by(89).copied().collect();
    let layout = &model.sample.layout;
    let responses = ResponseMatrices::new(
        layout.cholesky_responses(&states, &[0, 1], 5).unwrap(),
        None,
    );
    let expected_response = |h: u32| a.pow(h) * sigma.clone().cholesky().unwrap().l();
    assert!(
        (0..=5).all(
            |h| (&responses.impulse_responses[h as usize] - expected_response(h)).amax() < 1e-5
        )
    );
    let variance_from_shock = |shock: usize| {
        (0..=1)
            .map(|h| expected_response(h)[(1, shock)].powi(2))
            .sum::<f64>()
    };
    assert_close(
        responses.variance_shares[1][(1, 0)],
        variance_from_shock(0) / (variance_from_shock(0) + variance_from_shock(1)),
        1e-5,
        "variance share",
    );
    // With series 1 ordered first, shock 0 has no impact on it, and shock 1 moves series 0 by
    // Σ_01 / √Σ_11 = 0.6.
    let reversed = ResponseMatrices::new(
        layout.cholesky_responses(&states, &[1, 0], 0).unwrap(),
        None,
    );
    assert!(
        reversed.impulse_responses[0][(1, 0)] == 0.0
            && (reversed.impulse_responses[0][(0, 1)] - 0.6).abs() < 1e-5
    );
    assert!(!layout.spectral_radius_exceeds(&states, 1.0));
    // This own lag of the first series raises the spectral radius to about 1.002.
    states[1] = 0.945;
    assert!(layout.spectral_radius_exceeds(&states, 1.0));
}
