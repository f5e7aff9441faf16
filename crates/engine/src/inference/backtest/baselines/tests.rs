//! Tests of the baselines against their definitions, and of their calibration on data that suit them.
//!
//! The PIT is the predictive distribution function at the observed value.

use serde_json::json;
use tractable_core::series::{Series, TimeKind, Times};
use tractable_core::stats;
use tractable_core::testing::{assert_close, assert_mean};

use super::*;
use crate::inference::NullObserver;
use crate::inference::backtest::forecast_scoring::ForecastScorer;
use crate::inference::backtest::tests::{model_for_series, plan};
use crate::inference::backtest::{ForecastOutcome, backtest};
use crate::numeric::distribution::{Component, Distribution, Mixture};
use crate::numeric::random;
use crate::numeric::special::normal_quantile;

/// Returns a model without lags of the values `y`, which are at these `days` if there are any.
fn reference_model(y: Vec<f64>, start: usize, days: Option<Vec<f64>>) -> BacktestModel {
    let mut model = model_for_series("homoscedastic", json!({}), vec![Series::new("y", y)], start);
    model.full_problem.data.time = days.map(|values| Times {
        kind: TimeKind::Date,
        values,
    });
    model
}

/// Returns the outcomes of a baseline at the last of the plan's horizons.
fn outcomes(
    baseline: Baseline,
    model: &BacktestModel,
    plan: &BacktestPlan,
) -> Vec<ForecastOutcome> {
    baseline.check(model, plan).unwrap();
    let mut outcomes = baseline.record(model, plan).unwrap().outcomes;
    outcomes.retain(|outcome| Some(&outcome.horizon) == plan.horizons.last());
    outcomes
}

#[test]
fn the_baselines_of_risk_follow_their_definitions_across_missing_values() {
    let mut y = random::normals(&mut random::seeded(1), 1_300);
    y[1_150] = f64::NAN;
    let plan = BacktestPlan {
        horizons: vec![1, 4],
        ..plan(1_100, y.len())
    };
    let model = reference_model(y.clone(), plan.start, None);
    let mut sds = vec![stats::mean_square(&y[..plan.start]).sqrt()];
    for (t, value) in y.iter().enumerate() {
        let next = (0.94 * sds[t].powi(2) + 0.06 * value * value).sqrt();
        sds.push(if value.is_nan() { sds[t] } else { next });
    }
    let standardised: Vec<f64> = y.iter().zip(&sds).map(|(y, sd)| y / sd).collect();
    let order_statistic = |values: &[f64], window: usize, rank: usize| {
        let present = stats::non_missing(values);
        stats::sorted(&present[present.len() - window..])[rank - 1]
    };
    for baseline in [
        Baseline::Historical,
        Baseline::Ewma,
        Baseline::FilteredHistorical,
    ] {
        for outcome in outcomes(baseline, &model, &plan) {
            let t = outcome.origin;
            // The risk level is 5%, which is 12.5 of 250 values and 50 of 1,000.
            let quantile = match baseline {
                Baseline::Historical => order_statistic(&y[..t], 250, 13),
                Baseline::Ewma => sds[t] * normal_quantile(0.05),
                _ => sds[t] * order_statistic(&standardised[..t], 1_000, 50),
            };
            let single_period = outcome.single_period.tail.risk_forecasts[0].risk;
            let cumulative = outcome.cumulative.risk_forecasts[0].risk;
            assert_close(single_period.value_at_risk, -quantile, 1e-10, "one period");
            assert_close(
                cumulative.value_at_risk,
                -2.0 * quantile,
                1e-10,
                "four periods",
            );
        }
    }
}

#[test]
fn the_closed_form_scores_of_a_normal_forecast_agree_with_quadrature() {
    let plan = plan(1, 2);
    let mut rng = random::seeded(2);
    let distribution = Mixture::from(Component::normal(0.4, 1.7));
    for observed in [-6.0, 0.1, 2.5] {
        let scorer = ForecastScorer::continuous(&plan, observed, &mut rng);
        let found = scorer.score_normal(0.4, 1.7);
        let expected = scorer.score_distribution(&distribution);
        assert_close(found.crps, expected.crps, 1e-5, "CRPS");
        assert_close(found.upper, expected.upper, 1e-8, "interval");
        assert_close(
            found.log_score,
            distribution.log_density(observed),
            1e-12,
            "log score",
        );
        let [found, expected] =
            [found, expected].map(|scored| scored.tail.risk_forecasts[0].risk.expected_shortfall);
        assert_close(found, expected, 1e-8, "shortfall");
    }
}

/// The data are weekdays with holidays and missing values, and are a random walk with a season of one
/// row or of one week. So the PITs of single values and of sums must both be uniform.
#[test]
fn the_naive_forecasts_are_calibrated_under_their_own_models() {
    const HORIZON: usize = 12;
    for baseline in [Baseline::RandomWalk, Baseline::SeasonalNaive] {
        let mut rng = random::seeded(3);
        let mut levels = [0.0; 7];
        let mut days = Vec::new();
        let mut y = Vec::new();
        for day in (0..60_000).filter(|day| day % 7 < 5) {
            let is_holiday = random::uniform(&mut rng) < 0.04;
            let weekday = if baseline == Baseline::SeasonalNaive {
                day % 7
            } else {
                0
            };
            if baseline == Baseline::SeasonalNaive || !is_holiday {
                levels[weekday] += random::normal(&mut rng);
            }
            if !is_holiday {
                days.push(day as f64);
                y.push(if random::uniform(&mut rng) < 0.02 {
                    f64::NAN
                } else {
                    levels[weekday]
                });
            }
        }
        let plan = BacktestPlan {
            horizons: vec![HORIZON],
            ..plan(2_000, y.len())
        };
        let outcomes = outcomes(baseline, &reference_model(y, plan.start, Some(days)), &plan);
        // Forecasts that are this far apart share no errors.
        let separate = || outcomes.iter().step_by(2 * HORIZON);
        let squared_scores = |pits: Vec<f64>| -> Vec<f64> {
            let present = stats::non_missing(&pits).into_iter();
            present.map(|pit| normal_quantile(pit).powi(2)).collect()
        };
        let single_pits = separate().map(|outcome| outcome.single_period.tail.pit);
        assert_mean(squared_scores(single_pits.collect()), 1.0, "one period");
        let sum_pits = separate().map(|outcome| outcome.cumulative.pit);
        assert_mean(squared_scores(sum_pits.collect()), 1.0, "sum");
    }
}

/// With 400 observations the priors hardly matter, and the predictive mean is that of least squares.
#[test]
fn an_autoregression_with_more_lags_than_the_models_forecasts_the_same_periods() {
    let mut y = random::normals(&mut random::seeded(4), 403);
    for t in 2..y.len() {
        y[t] += 0.9 * y[t - 1] - 0.4 * y[t - 2];
    }
    let plan = plan(400, y.len());
    let reference = reference_model(y.clone(), plan.start, None);
    let model = autoregression_model(&reference, &plan, 0, 2, "ar(2)".into()).unwrap();
    let record = backtest(&[model], &plan, None, &NullObserver)
        .unwrap()
        .remove(0);
    assert_eq!(record.outcomes.len(), 3);
    for outcome in record.outcomes {
        let t = outcome.origin;
        let design = nalgebra::DMatrix::from_fn(t - 2, 3, |row, lag| match lag {
            0 => 1.0,
            _ => y[row + 2 - lag],
        });
        let response = nalgebra::DVector::from_row_slice(&y[2..t]);
        let coefficients = design.svd(true, true).solve(&response, 1e-12).unwrap();
        let expected = stats::dot(coefficients.as_slice(), &[1.0, y[t - 1], y[t - 2]]);
        assert_eq!(outcome.single_period.tail.observed, y[t]);
        // The posterior s.d. of the mean is about 0.1, and 2,000 draws leave a fortieth of that.
        assert_close(outcome.single_period.mean, expected, 0.015, "mean");
    }
}

#[test]
fn every_baseline_is_read_back_from_its_name() {
    for baseline in Baseline::WITHOUT_LAGS
        .into_iter()
        .chain([Baseline::Autoregression { lags: 12 }])
    {
        assert_eq!(Baseline::parse(&baseline.to_string()), Some(baseline));
    }
    assert_eq!(
        Baseline::parse(" AR( 4 )"),
        Some(Baseline::Autoregression { lags: 4 })
    );
    for name in ["ar", "ar()", "ar(-1)", "ar(p)", "garch"] {
        assert_eq!(Baseline::parse(name), None);
    }
}
