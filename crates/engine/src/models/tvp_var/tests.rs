//! Tests of the time-varying VAR: the likelihood against a direct implementation of the recursion,
//! the two forms of the filter against each other, the smoother by simulation-based calibration,
//! and the impulse responses against a constant VAR.

use nalgebra::{DMatrix, DVector};
use serde_json::{Value, json};

use super::filter::Dynamics;
use super::setup::VarOptions;
use super::smoother::Remembered;
use super::*;
use crate::models::Aim;
use crate::models::Responses;
use crate::models::options::Options;
use crate::numeric::random;
use crate::numeric::special::{gamma_cdf, ln_gamma};
use tractable_core::series::{Dataset, Series};
use tractable_core::testing::{assert_close, assert_mean};

/// Builds a model for fitting, with one series for each of the `columns`.
fn build(columns: &[Vec<f64>], options: Value) -> Var {
    let y = columns
        .iter()
        .enumerate()
        .map(|(i, values)| Series::new(format!("s{i}"), values.clone()))
        .collect();
    VarOptions::read(&options)
        .unwrap()
        .model(&Dataset::of("test", y), Aim::Fit)
        .unwrap()
}

/// Returns three independent AR(1) series of 90 periods, with the coefficient 0.9 and the mean
/// `level`.
fn sample(level: f64) -> Vec<Vec<f64>> {
    let mut rng = random::seeded(12);
    let walk = |_| {
        (0..90)
            .scan(0.0, |x, _| {
                *x = 0.9 * *x + random::normal(&mut rng);
                Some(level + *x)
            })
            .collect()
    };
    (0..3).map(walk).collect()
}

#[test]
fn the_likelihood_matches_the_plain_recursion() {
    let data = sample(1.0);
    let mut options =
        json!({"lags": 1, "drift": "scalar", "b0": vec![[0.1, 0.2, 0.3, 0.0]; 3], "s0": [1, 2, 3]});
    let mut thesis = options.clone();
    thesis["n0"] = 0.5.into();
    let expected = plain_recursion(&data, [0.5; 4], 0.88, 1.0);
    assert_likelihood(&build(&data, thesis), &[9.0, 0.88, 0.002], expected);

    let added = json!({"prior": "minnesota", "discount": "separate", "psi": [1, 2, 4], "intercept_variance": 100, "outliers": [30]});
    options
        .as_object_mut()
        .unwrap()
        .extend(added.as_object().unwrap().clone());
    let expected = plain_recursion(&data, [0.01, 4.0, 8.0, 16.0], 0.97, 5.0);
    let mut with_gap = data.clone();
    let missing = std::mem::replace(&mut with_gap[1][29], f64::NAN);
    assert_likelihood(
        &build(&with_gap, options),
        &[9.0, 0.88, 0.97, 0.5, 0.002, 5.0, missing],
        expected,
    );
}

/// Asserts that the log-likelihood at `theta` and the sum of the one-step log predictive densities
/// both equal `expected`.
fn assert_likelihood(model: &Var, theta: &[f64], expected: f64) {
    assert_close(
        model.log_likelihood(theta).unwrap(),
        expected,
        1e-9,
        "log-likelihood",
    );
    let terms = model.one_step(theta, &mut random::seeded(0)).unwrap();
    assert_close(
        terms.log_predictives().sum(),
        expected,
        1e-9,
        "log predictives",
    );
}

/// Computes the log-likelihood by the recursion for B, N and S, with explicit inverses and no
/// whitening.
///
/// `precisions` is the diagonal of the initial N, and `outlier_scale` multiplies the shock of
/// period 30.
fn plain_recursion(data: &[Vec<f64>], precisions: [f64; 4], delta: f64, outlier: f64) -> f64 {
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
        let variance = if t == 30 { outlier * outlier } else { 1.0 };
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
        let data = sample(level);
        let options = json!({"lags": 2, "drift": "scalar"});
        let model = build(&data, options.clone());
        let permuted = build(&[2, 0, 1].map(|i| data[i].clone()), options);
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
                model.log_likelihood_of(&theta, &model.careful_surprises(&theta).unwrap()),
                value,
                1e-6,
                "square-root form",
            );
        }
    }
}

#[test]
fn the_covariance_form_serves_a_large_model_from_its_vague_start() {
    let mut rng = random::seeded(3);
    let mut data: Vec<Vec<f64>> = (0..9).map(|_| random::normals(&mut rng, 120)).collect();
    // The last series is almost zero until late, so the coefficients on its lags stay diffuse.
    for value in &mut data[8][..70] {
        *value *= 1e-6;
    }
    let model = build(&data, json!({"lags": 2}));
    let mut theta = vec![25.0, 0.93];
    theta.extend((0..19).map(|_| 1e-4 * (2.0 * random::normal(&mut rng)).exp()));
    let quick = model.quick_surprises(&theta).unwrap().unwrap();
    let careful = model.careful_surprises(&theta).unwrap();
    assert_close(
        model.log_likelihood_of(&theta, &quick),
        model.log_likelihood_of(&theta, &careful),
        1e-8,
        "covariance form",
    );
}

/// The parameters of the simulation tests: `v`, `lambda`, `delta`, three drift variances and one
/// outlier scale.
const THETA: [f64; 7] = [6.0, 0.8, 0.98, 0.03, 0.01, 0.02, 3.0];

/// Simulates seven periods of two series at `THETA`. Returns the same model built on the simulated
/// data, and the true state path.
fn simulated(rng: &mut Rng) -> (Var, Vec<f64>) {
    let options = json!({"lags": 1, "b0": [[0, 0.3, 0], [0, 0, 0.3]], "n0": 8, "discount": "separate", "outliers": [3], "s0": [[1, 0.4], [0.4, 1]]});
    let simulation = build(&vec![vec![f64::NAN; 8]; 2], options.clone())
        .simulate(&THETA, rng)
        .unwrap();
    (
        build(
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
fn calibration(step: impl Fn(&mut Draw, &Remembered, &Dynamics, &mut Rng) + Copy) -> f64 {
    const SETS: usize = 2_000;
    // State s of period t is at index 7 s + t. States 6 to 8 are the covariances.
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
    for _ in 0..SETS {
        let (model, mut path) = simulated(&mut rng);
        let truth = statistics(&path);
        let pass = model.pass(&THETA).unwrap();
        let history = model.filter_all(&pass);
        let mut ranks = [0; 8];
        for _ in 0..9 {
            model.draw_path(&history, &pass.dynamics, step, &mut rng, &mut path);
            for i in 0..8 {
                ranks[i] += usize::from(statistics(&path)[i] < truth[i]);
            }
        }
        for i in 0..8 {
            counts[i][ranks[i]] += 1.0;
        }
    }
    let expected = SETS as f64 / 10.0;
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
    assert!(calibration(Draw::step_back) > 1e-4);
    let without_the_shock =
        |draw: &mut Draw, filtered: &Remembered, dynamics: &Dynamics, rng: &mut Rng| {
            draw.undo_drift(filtered, dynamics, rng);
            draw.undo_discount(filtered, dynamics, rng);
        };
    assert!(calibration(without_the_shock) < 1e-9);
    let without_the_stretch =
        |draw: &mut Draw, filtered: &Remembered, dynamics: &Dynamics, rng: &mut Rng| {
            without_the_shock(draw, filtered, dynamics, rng);
            draw.undo_rank_one_shock(filtered, rng);
        };
    assert!(calibration(without_the_stretch) < 1e-9);
}

#[test]
fn simulated_data_follow_the_filters_predictive_law() {
    let mut rng = random::seeded(14);
    let pits: Vec<f64> = (0..6_000)
        .map(|_| {
            let (model, _) = simulated(&mut rng);
            model.one_step(&THETA, &mut rng).unwrap().residuals[13].pit
        })
        .collect();
    assert_mean(
        pits.iter().map(|pit| (pit - 0.5).powi(2)),
        1.0 / 12.0,
        "variance of the last PIT",
    );
}

#[test]
fn responses_are_the_textbook_ones_when_nothing_drifts() {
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
    let model = build(&sample(0.0)[..2], options);
    let mut path = vec![0.0; model.states().len() * 89];
    model.smoother(&[1e14, 1.0]).unwrap()(&mut random::seeded(15), &mut path);
    let mut states: Vec<f64> = path.iter().skip(40).step_by(89).copied().collect();
    let layout = &model.sample.layout;
    let responses = Responses::new(layout.impulses(&states, &[0, 1], 5).unwrap(), None);
    let textbook = |h: u32| a.pow(h) * sigma.clone().cholesky().unwrap().l();
    assert!((0..=5).all(|h| (&responses.impulses[h as usize] - textbook(h)).amax() < 1e-5));
    let part = |shock: usize| {
        (0..=1)
            .map(|h| textbook(h)[(1, shock)].powi(2))
            .sum::<f64>()
    };
    assert_close(
        responses.shares[1][(1, 0)],
        part(0) / (part(0) + part(1)),
        1e-5,
        "variance share",
    );
    let reversed = Responses::new(layout.impulses(&states, &[1, 0], 0).unwrap(), None);
    assert!(
        reversed.impulses[0][(1, 0)] == 0.0 && (reversed.impulses[0][(0, 1)] - 0.6).abs() < 1e-5
    );
    assert!(!layout.grows_faster_than(&states, 1.0));
    states[1] = 0.945;
    assert!(layout.grows_faster_than(&states, 1.0));
}
