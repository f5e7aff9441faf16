//! Tests that the forecasts from one pass of a filter are those of the model on the data up to each
//! origin.

use serde_json::{Value, json};
use tractable_core::series::Series;
use tractable_core::stats;
use tractable_core::testing::assert_close;

use super::tests::model_for_series;
use crate::models::{self, DensityMargin, DensityTarget, ForecastPeriods, OriginForecasts};
use crate::numeric::random;

const HORIZONS: [usize; 3] = [1, 2, 6];
const PATH_COUNT: usize = 10_000;

/// Asserts that two samples have the same mean, within 4.5 standard errors of the difference.
fn assert_same_mean(first: &[f64], second: &[f64], label: &str) {
    let error = stats::standard_error(first).hypot(stats::standard_error(second));
    assert_close(stats::mean(first), stats::mean(second), 4.5 * error, label);
}

/// Compares the last period of a block of paths, if the model has blocks, with single paths.
fn assert_block_matches_single_paths(
    forecasts: &dyn OriginForecasts,
    origin: usize,
    future: &ForecastPeriods,
    label: &str,
) {
    let step = future.horizon - 1;
    let mut targets = [DensityTarget::new(step, vec![1.0])];
    let mut rng = random::seeded(2);
    let Some(mut block) = forecasts.simulate_block(origin, future, &targets, PATH_COUNT, &mut rng)
    else {
        return;
    };
    let sampler = forecasts
        .predictive_distribution(origin, future)
        .unwrap()
        .path_sampler;
    let mut path = vec![0.0; future.horizon];
    let mut values = Vec::new();
    let mut densities = Vec::new();
    for _ in 0..PATH_COUNT {
        sampler(&mut rng, &mut path, &mut targets);
        values.push(path[step]);
        densities.push(targets[0].take(DensityMargin::Series(0)).exp());
    }
    for bound in stats::quantiles(&mut values.clone(), [0.05, 0.5, 0.9]) {
        let is_below = |values: &[f64]| -> Vec<f64> {
            values.iter().map(|&y| f64::from(y <= bound)).collect()
        };
        assert_same_mean(&is_below(block.period(step, 0)), &is_below(&values), label);
    }
    if !densities[0].is_nan() {
        let log_densities = block.log_densities_mut(0, DensityMargin::Series(0));
        let block_densities: Vec<f64> = log_densities.iter().map(|value| value.exp()).collect();
        assert_same_mean(&block_densities, &densities, label);
    }
}

/// Compares the forecasts of one model from several origins. Returns whether the model keeps its
/// filter at all.
fn assert_forecasts_match(kind: &'static str, options: Value, y: &[f64]) -> bool {
    let label = format!("{kind} {options}");
    let model = model_for_series(kind, options, vec![Series::new("y", y.to_vec())], 40);
    let problem = &model.full_problem;
    let theta = problem
        .space
        .constrain(&problem.space.starting_positions()[0])
        .theta;
    let exact = problem.require_exact_likelihood("test").ok();
    let Some(forecasts) = exact.and_then(|exact| exact.origin_forecasts(&theta, 40..60, &HORIZONS))
    else {
        return false;
    };
    for origin in [40, 46, 59] {
        let future = model.forecast_periods(origin, 6);
        let past = model.problem_for(0..origin).unwrap();
        let expected = past
            .model
            .predictive_distribution(&theta, &[], &future)
            .unwrap();
        let found = forecasts.predictive_distribution(origin, &future).unwrap();
        assert_eq!(found.tail_index, expected.tail_index, "{label}");
        assert_eq!(found.marginals.len(), expected.marginals.len(), "{label}");
        for horizon in HORIZONS
            .into_iter()
            .filter(|&horizon| horizon <= found.marginals.len())
        {
            let found = &found.marginals[horizon - 1][0];
            let expected = &expected.marginals[horizon - 1][0];
            for probability in [0.001, 0.05, 0.5, 0.99] {
                let y = expected.quantile(probability);
                assert_close(found.cdf(y), expected.cdf(y), 1e-7, &label);
                assert_close(found.log_density(y), expected.log_density(y), 1e-5, &label);
                let moment = expected.lower_partial_moment(y);
                if moment.is_nan() {
                    assert!(found.lower_partial_moment(y).is_nan(), "{label}");
                } else {
                    assert_close(
                        found.lower_partial_moment(y),
                        moment,
                        1e-7 * moment.max(1.0),
                        &label,
                    );
                }
            }
        }
    }
    assert_block_matches_single_paths(
        forecasts.as_ref(),
        46,
        &model.forecast_periods(46, 6),
        &label,
    );
    true
}

/// Returns a series with a large fall shortly before the second origin that is tested.
fn returns() -> Vec<f64> {
    let mut y = random::normals(&mut random::seeded(1), 75);
    y[44] = -9.0;
    y
}

#[test]
fn volatility_forecasts_from_one_pass_match_those_from_each_origin() {
    let mut y = returns();
    y[52] = f64::NAN;
    for (kind, options) in [
        ("garch", json!({})),
        ("garch", json!({"asymmetric": "signed", "errors": "skew-t"})),
        ("garch", json!({"lags": 2, "errors": "t"})),
        ("egarch", json!({})),
        ("egarch", json!({"errors": "t"})),
        ("lognormal-sv", json!({"leverage": true, "errors": "t"})),
        ("inverse-gamma-sv", json!({})),
        ("inverse-gamma-sv", json!({"leverage": true})),
        ("gamma-sv", json!({})),
    ] {
        assert!(assert_forecasts_match(kind, options, &y));
    }
}

#[test]
fn normal_garch_from_one_pass_keeps_the_density_of_a_crash() {
    let model = model_for_series("garch", json!({}), vec![Series::new("y", returns())], 40);
    // The parameters are omega, alpha, beta and the intercept.
    let theta = [0.05, 0.08, 0.87, 0.0];
    let exact = model.full_problem.require_exact_likelihood("test").unwrap();
    let forecasts = exact.origin_forecasts(&theta, 40..44, &[10]).unwrap();
    let future = model.forecast_periods(43, 10);
    let past = model.problem_for(0..43).unwrap();
    let [found, expected] = [
        forecasts.predictive_distribution(43, &future).unwrap(),
        past.model
            .predictive_distribution(&theta, &[], &future)
            .unwrap(),
    ]
    .map(|predictive| predictive.marginals[9][0].log_density(-18.0));
    assert!(expected < -25.0);
    assert_close(found, expected, 0.01, "log density");
}

#[test]
fn every_kind_that_keeps_its_filter_matches_its_forecasts_from_each_origin() {
    for kind in models::KINDS {
        let mut y = returns();
        if kind.name == "latent-ar" {
            y = y.iter().map(|y| (5.0 * y).abs().round()).collect();
        }
        let options = if kind.name == "gamma-beta" {
            json!({"family": "laplace"})
        } else {
            serde_json::from_str(kind.example_options).unwrap()
        };
        assert_forecasts_match(kind.name, options, &y);
    }
}
