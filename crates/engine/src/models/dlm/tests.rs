//! Tests of the dynamic linear model: its likelihood against a direct multivariate normal
//! calculation, its Gibbs sampler by Geweke's test, and its forecasts and assumed-density filter.

use nalgebra::{DMatrix, DVector};
use serde_json::{Value, json};

use super::setup::DlmOptions;
use super::*;
use crate::inference::posterior::convergence::Convergence;
use crate::inference::sampler::blocks::Blocks;
use crate::inference::sampler::{Kernel, Plan, Record};
use crate::models::options::Options;
use crate::models::{Aim, Blocked};
use crate::numeric::special::LN_2PI;
use crate::parameter::{Conditionals, Space};
use tractable_core::series::{Dataset, Series};
use tractable_core::stats;
use tractable_core::testing::assert_close;

/// Builds the model with these options on eight periods, with one regressor. The third observation
/// is missing.
fn model(options: Value) -> Dlm {
    let mut data = Dataset::of(
        "test",
        vec![Series::new(
            "y",
            vec![0.3, 1.1, f64::NAN, 0.2, 1.9, 1.4, 0.6, 2.2],
        )],
    );
    data.x.push(Series::new(
        "x",
        vec![1.0, -0.5, 0.3, 2.0, -1.2, 0.1, 0.8, -0.4],
    ));
    DlmOptions::read(&options)
        .unwrap()
        .settle(&data, Aim::Fit)
        .unwrap()
}

#[test]
fn the_kalman_likelihood_is_that_of_the_stacked_normal() {
    let model = model(
        json!({"trend": "slope", "seasonal": 3, "m0": [0.5, 0.1, 0, 0.2], "c0": [2, 0.3, 1, 0.5]}),
    );
    let theta = [0.9, 0.2, 0.05, 0.1, 0.03];
    let variances = [0.2, 0.05, 0.1, 0.0, 0.03];
    let g = DMatrix::from_row_slice(
        5,
        5,
        &[
            1., 1., 0., 0., 0., 0., 1., 0., 0., 0., 0., 0., -1., -1., 0., 0., 0., 1., 0., 0., 0.,
            0., 0., 0., 1.,
        ],
    );
    let seen: Vec<usize> = (0..8).filter(|&t| t != 2).collect();
    // This closure returns the loadings of y_t on the linear state `lag` periods earlier.
    let effect = |t: usize, back: usize| {
        g.pow(back as u32).transpose()
            * DVector::from_vec(vec![1.0, 0.0, 1.0, 0.0, model.system.x[0][t]])
    };
    // This closure returns the covariance of y_s and y_t that is due to one disturbance: the
    // initial state if `shock_time` is zero, and otherwise the shocks of period `shock_time - 1`.
    let part = |s: usize, t: usize, at: usize, variances: &[f64]| {
        effect(s, s + 1 - at)
            .component_mul(&effect(t, t + 1 - at))
            .dot(&DVector::from_row_slice(variances))
    };
    let latent = model.first_latent(&theta);
    let covariance = DMatrix::from_fn(7, 7, |i, j| {
        let s = seen[i];
        let t = seen[j];
        part(s, t, 0, &model.system.c0)
            + (1..=s.min(t) + 1)
                .map(|at| part(s, t, at, &variances))
                .sum::<f64>()
            + f64::from(i == j) / latent[0]
    });
    let errors = DVector::from_fn(7, |i, _| {
        model.y[seen[i]]
            - effect(seen[i], seen[i] + 1).dot(&DVector::from_row_slice(&model.system.m0))
    });
    let expected = -(7.0 * LN_2PI
        + covariance.determinant().ln()
        + errors.dot(&(covariance.try_inverse().unwrap() * &errors)))
        / 2.0;
    assert_close(
        model.log_conditional(0, &theta, &latent).unwrap(),
        expected,
        1e-10,
        "log-likelihood",
    );
}

/// The joint distribution test of Geweke (2004). Alternating a sweep of the sampler with a draw of
/// new data must leave the prior invariant.
#[test]
fn the_sampler_passes_the_joint_distribution_test() {
    let drifting = json!({"observation_df": 5, "system_df": 4, "a0": 6, "b0": 9});
    let variants = [
        [drifting.clone(), json!({})],
        [drifting, json!({"system_variance": "full"})],
        [
            json!({"observation_errors": "t", "system_errors": "t"}),
            json!({"a0": 6, "b0": 9, "harmonics": 1}),
        ],
        [
            json!({"observation_errors": "laplace", "system_errors": "logistic"}),
            json!({"variance": "constant", "static": "x"}),
        ],
        [
            json!({"observation_errors": "logistic", "system_errors": "laplace"}),
            json!({"a0": 6, "b0": 9, "f": [2], "g": 0.5}),
        ],
        [
            json!({"observation_errors": "stable", "system_errors": "exponential-power"}),
            json!({"variance": "constant"}),
        ],
        [
            json!({"observation_errors": "exponential-power", "system_errors": "stable"}),
            json!({"variance": "constant"}),
        ],
    ];
    for (variant, parts) in variants.iter().enumerate() {
        let mut options = json!({"seasonal": 3, "m0": [0, 0, 0], "c0": [1, 0.5, 0.5]});
        for (key, value) in parts.iter().flat_map(|part| part.as_object().unwrap()) {
            options[key] = value.clone();
        }
        let mut model = model(options);
        let space = Space::new(model.parameters());
        let mut rng = random::seeded(11);
        // The statistics of the variance use only its first two periods. The missing observation
        // comes after them, so it does not affect their prior.
        let statistics = |theta: &[f64], path: &[f64]| {
            let last = theta[theta.len() - 1].ln();
            [
                theta[0],
                theta[1].ln(),
                theta[2].atan(),
                last,
                path[7].atan(),
                path[15].abs().ln(),
                path[23].abs().ln(),
                path[25].ln(),
                (path[25] / path[24]).ln().abs(),
                (path[1] - path[0]).abs().ln(),
                path[33].ln(),
                path[33].ln().powi(2),
                path[45].ln(),
                path[45].ln().powi(2),
            ]
        };
        let from_prior: Vec<_> = (0..20_000)
            .map(|_| {
                let theta = space.draw(&mut rng);
                statistics(&theta, &model.simulate(&theta, &mut rng).unwrap().states)
            })
            .collect();

        let keeper = |_, _: &_, _: &mut _| Ok(Vec::new());
        let mut record = Record::default();
        let plan = Plan {
            chains: 1,
            warmup: 0,
            draws: 1,
            seed: 1,
        };
        let (strides, mut states) = Blocks {
            model: &model,
            space: &space,
            centre: space.starts().remove(0),
            keeper: &keeper,
        }
        .begin(&plan, &mut record)
        .unwrap();
        let state = &mut states[0];
        let sweep = |_| {
            Blocks {
                model: &model,
                space: &space,
                centre: Vec::new(),
                keeper: &keeper,
            }
            .sweep(&strides, state, &mut record, &mut rng);
            let theta = space.constrain(&state.position).theta;
            let parts = model.parts_mut(&mut state.latent);
            for t in (0..8).filter(|&t| t != 2) {
                model.y[t] = parts.signal[t]
                    + (parts.observation_scales[t] / parts.precisions[t]).sqrt()
                        * random::normal(&mut rng);
            }
            state.log_likelihood = model.log_conditional(0, &theta, &state.latent).unwrap();
            statistics(&theta, &model.path(&state.latent))
        };
        let from_chain: Vec<_> = (0..80_000).map(sweep).collect();
        for i in 0..14 {
            let [prior, chain] = [&from_prior, &from_chain]
                .map(|draws| draws.iter().map(|row| row[i]).collect::<Vec<_>>());
            // With a constant variance, the statistic for the change in the variance is always
            // zero.
            if !stats::varies(&prior) {
                assert!(!stats::varies(&chain));
                continue;
            }
            let error = Convergence::of(&chain, 4)
                .mcse_mean
                .hypot(stats::standard_error(&prior));
            assert_close(
                stats::mean(&chain),
                stats::mean(&prior),
                4.5 * error,
                &format!("variant {variant}, statistic {i}"),
            );
        }
    }
}

#[test]
fn waves_and_a_users_own_matrices_are_the_models_that_they_spell_out() {
    let log_likelihood = |options: Value, theta: &[f64]| {
        crate::models::Exact::log_likelihood(&model(options), theta).unwrap()
    };
    let (sin, cos) = (std::f64::consts::TAU / 2.6).sin_cos();
    let start = |mut options: Value| {
        options["variance"] = "constant".into();
        options["m0"] = json!([0.5, 0.1, 0.2, -0.3, 0.4]);
        options["c0"] = json!([2, 0.3, 1, 0.7, 0.5]);
        options
    };
    let own = |turn: [[f64; 2]; 2]| {
        let [[a, b], [c, d]] = turn;
        start(
            json!({"f": [1, 0, 1, 0], "g": [[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, a, b], [0, 0, c, d]]}),
        )
    };
    assert_close(
        log_likelihood(
            start(json!({"trend": "slope", "seasonal": 2.6, "harmonics": 1, "static": ["x"]})),
            &[0.4, 0.2, 0.05, 0.1],
        ),
        log_likelihood(
            own([[cos, sin], [-sin, cos]]),
            &[0.4, 0.2, 0.05, 0.1, 0.1, 0.0],
        ),
        1e-10,
        "waves",
    );
    assert_close(
        log_likelihood(
            start(json!({"trend": "slope", "seasonal": 3})),
            &[0.4, 0.2, 0.05, 0.1, 0.03],
        ),
        log_likelihood(
            own([[-1.0, -1.0], [1.0, 0.0]]),
            &[0.4, 0.2, 0.05, 0.1, 0.0, 0.03],
        ),
        1e-10,
        "effects",
    );
}

#[test]
fn the_quick_likelihoods_are_the_general_filters() {
    let mut y = random::normals(&mut random::seeded(20), 90);
    y[30..33].fill(f64::NAN);
    let shapes = [
        json!({}),
        json!({"seasonal": 12}),
        json!({"seasonal": 14, "trend": "slope"}),
        json!({"seasonal": 12, "harmonics": 6, "trend": "slope"}),
        json!({"seasonal": 2, "m0": [0.3, -1]}),
        json!({"seasonal": 4, "m0": [0.3, -1, 2, 0.5], "c0": [1, 2, 3, 4]}),
    ];
    for mut options in shapes {
        options["variance"] = "constant".into();
        let model = local_level(y.clone(), options.clone());
        let theta: Vec<f64> = (1..=model.parameters().len())
            .map(|i| 0.5 / i as f64)
            .collect();
        let exact: &dyn crate::models::Exact = &model;
        let terms = exact.one_step(&theta, &mut random::seeded(0)).unwrap();
        assert_close(
            exact.log_likelihood(&theta).unwrap(),
            terms.log_predictives().sum(),
            1e-8,
            &options.to_string(),
        );
    }
}

#[test]
fn a_forecast_goes_on_with_the_season_from_where_the_data_end() {
    let pattern = [3.0, -1.0, 0.5, -4.0, 1.5];
    let y: Vec<f64> = pattern.into_iter().cycle().take(22).collect();
    let future = Future::of(Dataset::default(), 5, Method::Exact);
    let mut rng = random::seeded(19);
    for errors in ["normal", "laplace"] {
        let model = local_level(
            y.clone(),
            json!({"seasonal": 5, "variance": "constant", "observation_errors": errors}),
        );
        let theta = [1e-6, 1e-8, 1e-8];
        let mut latent = model.first_latent(&theta);
        model
            .refresh(0, &theta, &mut latent, 0.0, &mut rng)
            .unwrap();
        let mut path = [0.0; 5];
        (model
            .outlook(&theta, &model.carry(&latent), &future)
            .unwrap()
            .path)(&mut rng, &mut path, &mut []);
        for (step, value) in path.into_iter().enumerate() {
            assert_close(value, pattern[(22 + step) % 5], 0.02, errors);
        }
    }
}

/// Builds the model with these options on the series `y`, without regressors.
fn local_level(y: Vec<f64>, options: Value) -> Dlm {
    DlmOptions::read(&options)
        .unwrap()
        .settle(&Dataset::of("test", vec![Series::new("y", y)]), Aim::Fit)
        .unwrap()
}

#[test]
fn with_a_known_variance_the_one_step_filter_is_kalmans() {
    let model = model(json!({"trend": "slope", "seasonal": 3, "a0": 1e10, "b0": 4e9}));
    let theta = [1.0, 0.2, 0.05, 0.1, 0.03];
    let exact = model
        .log_conditional(0, &theta, &model.first_latent(&theta))
        .unwrap();
    assert_close(
        model.one_step(&theta).log_predictives().sum(),
        exact,
        1e-4,
        "log-likelihood",
    );
}

#[test]
fn an_outlier_keeps_its_size_and_leaves_earlier_residuals_alone() {
    let options = json!({"observation_df": 5, "m0": [0], "c0": [1], "a0": 2, "b0": 2});
    let mut y = random::normals(&mut random::seeded(17), 120);
    let calm = local_level(y.clone(), options.clone()).one_step(&[0.98, 0.01]);
    y[100] = 27.0;
    let wild = local_level(y, options).one_step(&[0.98, 0.01]);
    assert!(
        calm.residuals
            .iter()
            .zip(&wild.residuals)
            .take(100)
            .all(|(calm, wild)| calm.pit == wild.pit)
    );
    assert!(
        wild.residuals[100].pit > 1.0 - 1e-5 && wild.residuals[100].pearson > 15.0,
        "{:?}",
        wild.residuals[100]
    );
    assert!(
        (wild.filtered[100] - wild.filtered[99]).abs() < 0.1,
        "the level follows the outlier"
    );
}

#[test]
fn one_step_laws_are_calibrated_under_heavy_tails_and_a_moving_variance() {
    let options =
        json!({"observation_df": 5, "system_df": 4, "m0": [0], "c0": [1], "a0": 10, "b0": 10});
    let theta = [0.95, 0.2];
    let template = local_level(vec![f64::NAN; 50], options.clone());
    let mut rng = random::seeded(18);
    let mut pits = Vec::new();
    for _ in 0..60 {
        let y = template.simulate(&theta, &mut rng).unwrap().y.remove(0);
        pits.extend(
            local_level(y, options.clone())
                .one_step(&theta)
                .residuals
                .iter()
                .map(|residual| residual.pit),
        );
    }
    for level in [0.5, 0.9, 0.98] {
        let covered = pits
            .iter()
            .map(|pit| f64::from((pit - 0.5).abs() < level / 2.0));
        tractable_core::testing::assert_mean(covered, level, "coverage");
    }
}
