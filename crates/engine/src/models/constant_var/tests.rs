//! Tests of the constant VAR's likelihood, posterior draws and conditional forecasts, against the
//! normal equations and the period-by-period filter.
//!
//! The test data have three series and one exogenous regressor. With the intercept first, two lags,
//! and the regressor last, X has 8 columns, so a row of X followed by y has 11 entries.
//!
//! The parameter vector holds the tightness; with `unit_roots`, the scales of the
//! sum-of-coefficients and of the single-unit-root dummy observations; a scale for each outlier;
//! and each missing value. The states are the unknowns that are integrated out: the 24
//! coefficients, equation by equation, and then the upper triangle of the error covariance, row by
//! row.

use nalgebra::{DMatrix, DVector};
use proptest::prelude::*;
use serde_json::{Value, json};
use tractable_core::series::{Dataset, Series};
use tractable_core::stats;
use tractable_core::testing::{assert_close, assert_mean};

use super::setup::ConstantVarOptions;
use super::*;
use crate::models::options::Options;
use crate::models::{BuildPurpose, ForecastCondition};
use crate::numeric::random;
use crate::numeric::special::ln_gamma;

/// The scale of each series in the Minnesota prior, as a variance.
const PSI: [f64; 3] = [1.0, 0.5, 2.0];

/// Returns three correlated AR(1) series with the mean `level`, and one exogenous regressor.
fn data(row_count: usize, level: f64, seed: u64) -> Dataset {
    let mut rng = random::seeded(seed);
    let mut state = [0.0; 3];
    let mut columns = vec![Vec::new(); 3];
    for _ in 0..row_count {
        let common_shock = random::normal(&mut rng);
        for (value, column) in state.iter_mut().zip(&mut columns) {
            *value = 0.9 * *value + common_shock + random::normal(&mut rng);
            column.push(level + *value);
        }
    }
    let y = columns
        .into_iter()
        .zip(["a", "b", "c"])
        .map(|(values, name)| Series::new(name, values));
    let x = (0..row_count).map(|t| 3.0 * (t as f64).cos()).collect();
    Dataset {
        x: vec![Series::new("x", x)],
        ..Dataset::from_series("test", y.collect())
    }
}

fn build_model(data: &Dataset, options: Value) -> ConstantVar {
    ConstantVarOptions::read(&options)
        .unwrap()
        .build_model(data, BuildPurpose::Fit)
        .unwrap()
}

/// The conjugate posterior of a VAR with two lags and a prior mean of one on each series' own first
/// lag, computed directly from the normal equations.
struct NormalEquationsPosterior {
    log_marginal_likelihood: f64,
    /// The posterior mean of the coefficients, 8 x 3, with one column for each equation.
    mean: DMatrix<f64>,
    /// The posterior covariance of an equation's coefficients, in units of its error variance.
    variance: DMatrix<f64>,
    /// The scale matrix of the inverse Wishart posterior of the error covariance.
    scatter: DMatrix<f64>,
    wishart_df: f64,
}

/// Returns X followed by y for each period of a VAR with two lags.
fn regression_rows(data: &Dataset) -> Vec<Vec<f64>> {
    let observation = |t: usize| data.y.iter().map(|y| y.values[t]).collect::<Vec<_>>();
    (2..data.len())
        .map(|t| {
            [
                vec![1.0],
                observation(t - 1),
                observation(t - 2),
                vec![data.x[0].values[t]],
                observation(t),
            ]
            .concat()
        })
        .collect()
}

/// Computes the posterior given `rows` under the Minnesota prior with this `tightness`. For m = 3
/// series the inverse Wishart prior has m + 2 = 5 degrees of freedom, so 2.5 is half of those and
/// 1.5 is m / 2.
fn reference_posterior(rows: &[Vec<f64>], tightness: f64) -> NormalEquationsPosterior {
    let n = rows.len() as f64;
    let all = DMatrix::from_row_slice(rows.len(), 11, &rows.concat());
    let [x, y] = [all.columns(0, 8), all.columns(8, 3)];
    let prior_precision = DMatrix::from_diagonal(&DVector::from_fn(8, |j, _| match j {
        // The intercept and the exogenous regressor have a nearly flat prior.
        0 | 7 => 1e-7,
        _ => (j.div_ceil(3) as f64 / tightness).powi(2) * PSI[(j - 1) % 3],
    }));
    let prior_mean = DMatrix::from_fn(8, 3, |j, i| f64::from(j == i + 1));
    let variance = (x.tr_mul(&x) + &prior_precision).try_inverse().unwrap();
    let mean = &variance * (x.tr_mul(&y) + &prior_precision * &prior_mean);
    let errors = y - x * &mean;
    let mean_shift = &mean - prior_mean;
    let prior_scatter = DMatrix::from_diagonal(&DVector::from_row_slice(&PSI));
    let scatter = &prior_scatter
        + errors.tr_mul(&errors)
        + mean_shift.tr_mul(&(&prior_precision * &mean_shift));
    let log_gamma_ratio: f64 = (0..3)
        .map(|i| ln_gamma((5.0 + n - f64::from(i)) / 2.0) - ln_gamma((5.0 - f64::from(i)) / 2.0))
        .sum();
    let log_marginal_likelihood = log_gamma_ratio
        + 1.5 * ((&variance * prior_precision).determinant().ln() - n * std::f64::consts::PI.ln())
        + 2.5 * prior_scatter.determinant().ln()
        - (5.0 + n) / 2.0 * scatter.determinant().ln();
    NormalEquationsPosterior {
        log_marginal_likelihood,
        mean,
        variance,
        scatter,
        wishart_df: 5.0 + n,
    }
}

#[test]
fn the_likelihood_matches_the_normal_equations_with_dummies_an_outlier_and_a_missing_value() {
    let mut complete = data(40, 3.0, 1);
    let options = json!({"lags": 2, "psi": PSI});
    let without_dummies = build_model(&complete, options)
        .log_likelihood(&[0.3])
        .unwrap();
    assert_close(
        without_dummies,
        reference_posterior(&regression_rows(&complete), 0.3).log_marginal_likelihood,
        1e-8,
        "plain",
    );

    let mut with_missing = complete.clone();
    with_missing.y[1].values[20] = f64::NAN;
    complete.y[1].values[20] = 7.0;
    let model = build_model(
        &with_missing,
        json!({"lags": 2, "psi": PSI, "unit_roots": true, "outliers": [20]}),
    );
    let initial_means: Vec<f64> = complete
        .y
        .iter()
        .map(|y| stats::mean(&y.values[..2]))
        .collect();
    let dummy = |intercept: f64, y: Vec<f64>, scale: f64| -> Vec<f64> {
        [vec![intercept], y.repeat(2), vec![0.0], y]
            .concat()
            .iter()
            .map(|value| value / scale)
            .collect()
    };
    let sum_of_coefficients_row = |i: usize| {
        dummy(
            0.0,
            (0..3)
                .map(|j| f64::from(i == j) * initial_means[j])
                .collect(),
            0.5,
        )
    };
    let mut dummies: Vec<Vec<f64>> = (0..3).map(sum_of_coefficients_row).collect();
    dummies.push(dummy(1.0, initial_means.clone(), 0.8));
    let mut rows = regression_rows(&complete);
    // `outliers` counts the modelled periods from one, so 20 is this row. The missing value is in
    // the row before, since the data also have two rows of initial lags.
    for value in &mut rows[19] {
        *value /= 6.0;
    }
    // The dummy observations are part of the prior. The last term is the Jacobian of dividing three
    // observations by 6.
    let expected = reference_posterior(&[dummies.clone(), rows].concat(), 0.3)
        .log_marginal_likelihood
        - reference_posterior(&dummies, 0.3).log_marginal_likelihood
        - 3.0 * 6f64.ln();
    assert_close(
        model.log_likelihood(&[0.3, 0.5, 0.8, 6.0, 7.0]).unwrap(),
        expected,
        1e-7,
        "with everything",
    );
}

proptest! {
    #![proptest_config(tractable_core::testing::property_config())]

    /// The likelihood comes from one factorisation of all the rows, and the filter from an update
    /// for each. The filter has a term for each series in each period, so the last nine are three
    /// periods.
    #[test]
    fn the_factorisation_and_the_filter_agree_even_in_raw_levels_and_with_few_rows(
        rows in 14..60usize,
        lags in 1..8usize,
        level in prop::sample::select(vec![0.0, 50.0, 1e4]),
        log_tightness in -5.0..2.0f64,
        gaps in 0..4usize,
        seed in 0..1000u64,
    ) {
        let mut data = data(rows, level, seed);
        let mut theta = vec![log_tightness.exp(), 0.3, 2.0, 4.0];
        for gap in 0..gaps {
            theta.push(std::mem::replace(&mut data.y[gap].values[8 + gap], f64::NAN) + 1.0);
        }
        let model = build_model(&data, json!({"lags": lags, "psi": PSI, "unit_roots": true, "outliers": [3]}));
        let terms: Vec<f64> = model.run_filter(&theta, &mut random::seeded(0)).unwrap().log_predictives().collect();
        assert_close(model.log_likelihood(&theta).unwrap(), terms.iter().sum(), 1e-6, "log-likelihood");
        for (found, term) in model.last_log_predictives(&theta, 9).unwrap().iter().zip(&terms[terms.len() - 9..]) {
            assert_close(*found, *term, 1e-6, "a last term");
        }
        let k = PSI.len();
        let joint_terms = model.last_log_likelihood_terms(&theta, 5, k).unwrap();
        for (found, period) in joint_terms.iter().zip(terms[terms.len() - 5 * k..].chunks(k)) {
            assert_close(*found, period.iter().sum(), 1e-6, "a joint term");
        }
    }
}

#[test]
fn smoothed_and_filtered_draws_have_the_posteriors_moments() {
    let data = data(30, 2.0, 2);
    let model = build_model(&data, json!({"lags": 2, "psi": PSI}));
    let reference = reference_posterior(&regression_rows(&data), 0.4);
    let mut rng = random::seeded(3);
    let state_count = model.states().len();
    let smoother = model.path_sampler(&[0.4]).unwrap();
    let mut smoothed = vec![vec![0.0; state_count]; 6_000];
    for path in &mut smoothed {
        smoother(&mut rng, path);
    }
    // `draw_filtered` makes one path for each of these, and may use them to stratify its draws.
    let uniforms: Vec<f64> = (0..2_000).map(|_| random::uniform(&mut rng)).collect();
    let mut filtered_paths = vec![0.0; uniforms.len() * state_count * 28];
    model
        .draw_filtered(&[0.4], &uniforms, &mut rng, &mut filtered_paths)
        .unwrap();
    // A filtered path has 28 periods for each state. Only the last is conditional on all the data.
    let filtered: Vec<Vec<f64>> = filtered_paths
        .chunks(state_count * 28)
        .map(|path| path[27..].iter().step_by(28).copied().collect())
        .collect();
    // The mean of an inverse Wishart distribution divides its scale matrix by df − m − 1.
    let covariance = &reference.scatter / (reference.wishart_df - 4.0);
    let error = |draw: &[f64], equation: usize, column: usize| {
        draw[8 * equation + column] - reference.mean[(column, equation)]
    };
    for draws in [&smoothed, &filtered] {
        for (equation, column) in [(0, 0), (1, 2), (2, 4), (2, 7)] {
            assert_mean(
                draws.iter().map(|draw| error(draw, equation, column)),
                0.0,
                "mean",
            );
            let variance = covariance[(equation, equation)] * reference.variance[(column, column)];
            assert_mean(
                draws
                    .iter()
                    .map(|draw| error(draw, equation, column).powi(2)),
                variance,
                "variance",
            );
        }
        assert_mean(
            draws.iter().map(|draw| draw[25]),
            covariance[(0, 1)],
            "covariance of the shocks",
        );
    }
    let products = smoothed
        .iter()
        .map(|draw| error(draw, 0, 1) * error(draw, 1, 4));
    assert_mean(
        products,
        covariance[(0, 1)] * reference.variance[(1, 4)],
        "covariance of two coefficients",
    );
}

/// Compares two estimates of `E[w]` and `E[w y]`, where y is the first series in the first forecast
/// period and w is the density of a condition in the second. Their ratio is the conditional mean.
///
/// One weights unconditional paths by the one-step predictive density of the condition, from a
/// model that is refitted with the simulated first period. The other uses the model's own weighted
/// conditional paths.
#[test]
fn conditional_paths_match_unconditional_paths_weighted_by_the_predictive_density() {
    let data = data(30, 0.0, 4);
    // The parameters of `tvp-var` are the degrees of freedom v, the discount lambda and the
    // tightness.
    let kinds = [
        ("var", json!({"lags": 2}), vec![0.4]),
        (
            "tvp-var",
            json!({"lags": 2, "prior": "minnesota", "drift": "none"}),
            vec![12.0, 0.9, 0.4],
        ),
    ];
    for (kind, options, theta) in kinds {
        let kind = crate::models::find_kind(kind).unwrap();
        let model = kind.build_for_test(&data, options.clone());
        // With their defaults filled in, the options give the longer model the same prior.
        let options = Value::Object(
            (kind.options.read)(&options)
                .unwrap()
                .build(&data, BuildPurpose::Fit)
                .unwrap()
                .options,
        );
        let conditioned_value = data.y[1].values[29] + 2.0;
        // Any rows will do as the future, since they only supply values of the regressor.
        let mut future = ForecastPeriods::from_dataset(data.select(0..2), 2, ForecastMethod::Exact);
        let mut rng = random::seeded(5);
        let mut path = [0.0; 6];

        // For each unconditional draw of the first period, a model with that extra row gives the
        // density of the condition.
        let unconditional = model
            .autoregression()
            .unwrap()
            .weighted_path_sampler(&theta, &future)
            .unwrap();
        let mut expected = Vec::new();
        for _ in 0..3_000 {
            unconditional(&mut rng, &mut path, &mut []);
            let mut longer = data.select((0..30).chain([0]));
            for (series, value) in longer.y.iter_mut().zip(path) {
                series.values[30] = value;
            }
            let next = ForecastPeriods::from_dataset(data.select(1..2), 1, ForecastMethod::Exact);
            let longer = kind.build_for_test(&longer, options.clone());
            let density = longer
                .predictive_distribution(&theta, &[], &next)
                .unwrap()
                .marginals[0][1]
                .density(conditioned_value);
            expected.push([density, density * path[0]]);
        }
        drop(unconditional);

        future.conditions = vec![ForecastCondition {
            step: 1,
            series: 1,
            value: conditioned_value,
        }];
        let conditional = model
            .autoregression()
            .unwrap()
            .weighted_path_sampler(&theta, &future)
            .unwrap();
        // Conditional paths are far cheaper than building a model, so each estimate averages 24.
        let estimate = |moment: usize, rng: &mut random::Rng| {
            let mut path = [0.0; 6];
            let mut term = |_| {
                let weight = conditional(rng, &mut path, &mut []).exp();
                assert_eq!(path[4], conditioned_value);
                weight * path[0].powi(moment as i32)
            };
            (0..24).map(&mut term).sum::<f64>() / 24.0
        };
        for moment in 0..2 {
            let differences: Vec<f64> = expected
                .iter()
                .map(|reference| estimate(moment, &mut rng) - reference[moment])
                .collect();
            assert_mean(differences, 0.0, kind.name);
        }
    }
}

/// `spectral_radius_exceeds` squares the companion matrix of a small system repeatedly. The two
/// methods must agree to 0.003.
#[test]
fn power_iteration_and_repeated_squaring_find_the_same_spectral_radius() {
    let model = build_model(&data(60, 0.0, 6), json!({"lags": 3}));
    let layout = &model.sample.layout;
    for draw in model
        .draw_last_coefficients(&[0.5], 20, &mut random::seeded(7))
        .unwrap()
    {
        let radius = layout.spectral_radius_by_power_iteration(&draw);
        assert!(
            layout.spectral_radius_exceeds(&draw, radius - 3e-3)
                && !layout.spectral_radius_exceeds(&draw, radius + 3e-3)
        );
    }
}
