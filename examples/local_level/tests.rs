//! Tests of the local level model against the joint normal distribution of the whole sample, which
//! needs no filter.

use nalgebra::{DMatrix, DVector};
use tractable_core::stats;
use tractable_engine::numeric::random::{self, StreamPurpose};

use super::{build_problem, nile};

const SIGMA: f64 = 120.0;
const TAU: f64 = 40.0;

#[test]
fn the_likelihood_and_the_smoother_match_the_joint_normal_distribution() {
    let mut data = nile().select(0..30);
    data.y[0].values[10] = f64::NAN;
    let y = data.y[0].values.clone();
    let problem = build_problem(data).unwrap();
    let exact = problem.require_exact_likelihood("test").unwrap();

    let option = |key: &str| problem.options[key].as_f64().unwrap();
    let level_covariance =
        |s: usize, t: usize| option("initial_sd").powi(2) + (s.min(t) + 1) as f64 * TAU * TAU;
    let observed: Vec<usize> = (0..y.len()).filter(|&t| !y[t].is_nan()).collect();
    let n = observed.len();
    let covariance = DMatrix::from_fn(n, n, |i, j| {
        level_covariance(observed[i], observed[j]) + f64::from(i == j) * SIGMA * SIGMA
    });
    let deviations = DVector::from_fn(n, |i, _| y[observed[i]] - option("initial_level"));
    let cholesky = covariance.cholesky().unwrap();
    let weights = cholesky.solve(&deviations);
    let expected = -0.5
        * (n as f64 * std::f64::consts::TAU.ln()
            + cholesky.ln_determinant()
            + deviations.dot(&weights));
    assert!((exact.log_likelihood(&[SIGMA, TAU]).unwrap() - expected).abs() < 1e-9);

    let sampler = exact
        .smoother()
        .unwrap()
        .path_sampler(&[SIGMA, TAU])
        .unwrap();
    let rng = &mut random::stream(1, StreamPurpose::Path, &[]);
    let mut paths = vec![vec![0.0; y.len()]; 10_000];
    for path in &mut paths {
        sampler(rng, path);
    }
    for t in [0, 10, 29] {
        let cross_covariance = DVector::from_fn(n, |i, _| level_covariance(observed[i], t));
        let mean = option("initial_level") + cross_covariance.dot(&weights);
        let variance =
            level_covariance(t, t) - cross_covariance.dot(&cholesky.solve(&cross_covariance));
        for (power, moment) in [(1, 0.0), (2, variance)] {
            let draws: Vec<f64> = paths
                .iter()
                .map(|path| (path[t] - mean).powi(power))
                .collect();
            assert!((stats::mean(&draws) - moment).abs() < 4.5 * stats::standard_error(&draws));
        }
    }
}

#[test]
fn the_example_runs() {
    assert!(super::main().is_ok());
}
