//! Tests of the parts of a backtest against closed forms and simulations. `tests/cli/backtest.rs`
//! tests whole backtests.
//!
//! The CRPS is the continuous ranked probability score, and the PIT is the predictive distribution
//! function at the observed value.

use std::f64::consts::PI;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};
use tractable_core::series::{Dataset, Series};
use tractable_core::stats;
use tractable_core::testing::{assert_close, assert_mean};

use super::component_bins::merge_components;
use super::forecast_scoring::{ForecastScorer, log_probability_of_rounding};
use super::model_scores::newey_west_standard_error;
use super::risk_tests::overlapping_sums;
use super::*;
use crate::inference::sampler::SamplingPlan;
use crate::inference::{NullObserver, Problem};
use crate::models::{self, BoxedDistribution, BuildPurpose};
use crate::numeric::distribution::{AverageDistribution, Component, Distribution, Mixture};
use crate::numeric::random;
use crate::numeric::special::{ln_beta, normal_cdf, normal_density, normal_quantile};

/// Returns a plan that forecasts the periods from `start` up to `periods`. The tests of a scorer
/// use only its levels, and so pass `plan(1, 2)`.
pub fn plan(start: usize, periods: usize) -> BacktestPlan {
    BacktestPlan {
        start,
        periods,
        horizons: vec![1],
        risk_levels: vec![0.05],
        window: None,
        level: 0.9,
        sampling: SamplingPlan {
            chains: 4,
            warmup: 300,
            draws: 500,
            seed: 2,
            exact: false,
        },
        max_weighted_draws: 2_000,
        simulations: 10_000,
        recalibration: None,
        is_pooled: false,
    }
}

fn univariate_model(
    kind: &'static str,
    options: Value,
    y: Vec<f64>,
    start: usize,
) -> BacktestModel {
    model_for_series(kind, options, vec![Series::new("y", y)], start)
}

/// Builds a backtest model of the series `y`, whose data-dependent defaults come from the rows
/// before `start`.
pub fn model_for_series(
    kind: &'static str,
    options: Value,
    y: Vec<Series>,
    start: usize,
) -> BacktestModel {
    let builder = move |data: Dataset| {
        let kind = models::find_kind(kind).unwrap();
        let built = (kind.options.read)(&options)
            .unwrap()
            .build(&data, BuildPurpose::Fit)
            .unwrap();
        let parameters = built.model.parameters();
        Problem::new(kind.name, kind, built, parameters, data, BuildPurpose::Fit)
    };
    let mut data = Dataset::from_series("test", y);
    data.training_sample = Some(Arc::new(data.select(0..start)));
    BacktestModel {
        initial_problem: builder(data.select(0..start)).unwrap(),
        full_problem: builder(data).unwrap(),
        builder: Box::new(builder),
        is_rounded: false,
        is_baseline: false,
        zero_exposure_periods: Default::default(),
    }
}

#[test]
fn the_fast_log_predictives_and_distributions_of_every_kind_match_its_filter() {
    // The last 25 periods, from row 35 on, are compared. They include an outlier and, for a
    // univariate kind, a missing value.
    let mut y = random::normals(&mut random::seeded(1), 60);
    y[40] = 25.0;
    for kind in models::KINDS {
        let mut y = y.clone();
        if !kind.capabilities.multivariate {
            y[45] = f64::NAN;
        }
        if kind.name == "latent-ar" {
            y = y.iter().map(|y| (5.0 * y).abs().round()).collect();
        }
        let options = if kind.name == "gamma-beta" {
            json!({"family": "laplace"})
        } else {
            serde_json::from_str(kind.example_options).unwrap()
        };
        let problem = univariate_model(kind.name, options, y.clone(), 30).full_problem;
        let Ok(exact) = problem.require_exact_likelihood("test") else {
            continue;
        };
        let theta = problem
            .space
            .constrain(&problem.space.starting_positions()[0])
            .theta;
        let residuals = exact
            .run_filter(&theta, &mut random::seeded(0))
            .unwrap()
            .residuals;
        let expected = &residuals[residuals.len() - 25..];
        let distributions =
            exact.one_step_distributions(&theta, problem.periods - 25..problem.periods);
        for (t, found) in exact
            .last_log_predictives(&theta, 25)
            .unwrap()
            .into_iter()
            .enumerate()
        {
            assert_eq!(
                found.is_nan(),
                expected[t].log_predictive.is_nan(),
                "{}",
                kind.name
            );
            if found.is_nan() {
                continue;
            }
            assert_close(found, expected[t].log_predictive, 1e-6, kind.name);
            let Some(distributions) = &distributions else {
                continue;
            };
            let distribution = distributions[t].as_ref().unwrap();
            let upper = distribution.cdf(y[35 + t]);
            if kind.name == "latent-ar" {
                // The PIT of a count y lies anywhere between F(y − 1) and F(y).
                let lower = distribution.cdf(y[35 + t] - 1.0);
                assert_close(upper - lower, found.exp(), 1e-6, kind.name);
                assert!((lower - 1e-9..=upper + 1e-9).contains(&expected[t].pit));
            } else {
                assert_close(upper, expected[t].pit, 1e-9, kind.name);
            }
        }
    }
}

/// Returns a scorer whose uniform number, which randomises a PIT, is fixed at ½.
fn new_scorer(plan: &BacktestPlan, observed: f64, is_count: bool) -> ForecastScorer<'_> {
    ForecastScorer {
        plan,
        observed,
        is_count,
        pit_uniform: 0.5,
    }
}

#[test]
fn scores_of_a_normal_distribution_and_its_samples_match_the_closed_forms() {
    let plan = plan(1, 2);
    let distribution = Mixture::from(Component::normal(1.0, 2.0));
    let mut rng = random::seeded(2);
    for z in [-2.0, 0.3] {
        let scorer = new_scorer(&plan, 1.0 + 2.0 * z, false);
        // The CRPS of N(μ, σ²) at μ + σ z is σ (z (2Φ(z) − 1) + 2φ(z) − 1/√π).
        let crps =
            2.0 * (z * (2.0 * normal_cdf(z) - 1.0) + 2.0 * normal_density(z) - 1.0 / PI.sqrt());
        let exact = scorer.score_distribution(&distribution);
        assert_close(exact.crps, crps, 1e-5, "CRPS");
        assert_close(exact.tail.pit, normal_cdf(z), 1e-12, "PIT");
        assert_close(
            exact.upper,
            1.0 + 2.0 * normal_quantile(0.95),
            1e-9,
            "upper",
        );
        let sample = |_| {
            let mut values: Vec<f64> = (0..10_000)
                .map(|_| 1.0 + 2.0 * random::normal(&mut rng))
                .collect();
            scorer.score_sample(&mut values)
        };
        let sampled: Vec<_> = (0..30).map(sample).collect();
        assert_mean(
            sampled.iter().map(|scored| scored.crps),
            crps,
            "sampled CRPS",
        );
        assert_mean(
            sampled.iter().map(|scored| scored.tail.pit),
            normal_cdf(z),
            "sampled PIT",
        );
    }
}

#[test]
fn the_crps_of_heavy_tails_is_that_of_the_closed_form() {
    // Jordan, Krüger and Lerch (2019) give the score of a Student t distribution.
    for df in [1.001, 1.1, 2.5, 30.0] {
        let student = Mixture::from(Component::student(0.0, 1.0, df));
        let log_ratio = ln_beta(0.5, df - 0.5) - 2.0 * ln_beta(0.5, df / 2.0);
        for y in [0.0, -0.7, 40.0] {
            let expected = y * (2.0 * student.cdf(y) - 1.0)
                + 2.0 * (student.density(y) * (df + y * y) - df.sqrt() * log_ratio.exp())
                    / (df - 1.0);
            let found = new_scorer(&plan(1, 2), y, false)
                .score_distribution(&student)
                .crps;
            assert_close(found, expected, 1e-4 * expected, "CRPS");
        }
    }
}

#[test]
fn the_crps_of_a_sample_is_not_cancelled_by_a_huge_path() {
    let mut sample = random::normals(&mut random::seeded(9), 10_000);
    let plan = plan(1, 2);
    let ordinary = new_scorer(&plan, 0.5, false).score_sample(&mut sample).crps;
    // A value beyond all the others adds its distance divided by the square of the sample size.
    sample[9_999] += 1e20;
    let found = new_scorer(&plan, 0.5, false).score_sample(&mut sample).crps;
    assert_close(found / (ordinary + 1e12), 1.0, 1e-9, "CRPS");
}

#[test]
fn the_probability_of_rounding_to_a_count_holds_far_in_the_tails() {
    let normal = Mixture::from(Component::normal(0.0, 2.0));
    for count in [0.0f64, 3.0, 11.0, 14.0, 50.0] {
        let expected = normal_cdf((0.5 - count) / 2.0) - normal_cdf((-0.5 - count) / 2.0);
        let found = log_probability_of_rounding(&normal, count);
        assert_close(found, expected.ln(), 1e-6, "log probability");
    }
}

#[test]
fn a_distribution_that_lacks_a_little_mass_keeps_its_crps() {
    // With a weight below one the distribution function never reaches one, so the integral of
    // (1 − F)² would diverge if it were not cut off.
    let crps = |weight: f64| {
        let distribution: Mixture = Component {
            weight,
            ..Component::student(0.0, 1.0, 5.0)
        }
        .into();
        new_scorer(&plan(1, 2), 0.5, false)
            .score_distribution(&distribution)
            .crps
    };
    assert_close(crps(1.0 - 1e-8), crps(1.0), 1e-4, "CRPS");
}

#[test]
fn the_crps_of_small_and_of_large_counts_is_the_sum_over_the_counts() {
    for mean in [0.02, 0.4, 7.0, 90.0, 900.0, 30_000.0] {
        let mut rng = random::seeded(3);
        let y = (0..30).map(|_| random::poisson(&mut rng, mean)).collect();
        let model = univariate_model("gamma-beta", json!({"family": "poisson"}), y, 20);
        let future = model.forecast_periods(20, 1);
        // The only parameter is the discount factor w = 0.8, and the model needs no sampled
        // terminal state.
        let distribution = &model
            .initial_problem
            .model
            .predictive_distribution(&[0.8], &[], &future)
            .unwrap()
            .marginals[0][0];
        let observed = (1.1 * mean).round();
        // For counts the CRPS is the sum over k of (F(k) − 1{y ≤ k})².
        let term = |count: i32| {
            (distribution.cdf(count.into()) - f64::from(observed <= count.into())).powi(2)
        };
        let expected: f64 = (0..(2.0 * mean) as i32 + 300).map(term).sum();
        let found = new_scorer(&plan(1, 2), observed, true)
            .score_distribution(distribution.as_ref())
            .crps;
        assert_close(found, expected, 1e-3 * expected, "CRPS");
    }
}

#[test]
fn merging_mixture_components_preserves_the_quantiles() {
    let mut rng = random::seeded(4);
    let mut component = |_| Component {
        weight: 0.05,
        ..Component::student(
            0.2 * random::normal(&mut rng),
            (0.4 * random::normal(&mut rng)).exp(),
            6.0 + random::uniform(&mut rng),
        )
    };
    let distributions: Vec<BoxedDistribution> = (0..100)
        .map(|_| {
            Box::new(Mixture {
                components: (0..20).map(&mut component).collect(),
            }) as BoxedDistribution
        })
        .collect();
    let mixture = AverageDistribution::new(distributions.iter().map(|draw| (0.01, draw.as_ref())));
    let merged = merge_components(&mixture).unwrap();
    // There were 2,000 components before merging.
    assert!(merged.components.len() < 700);
    for probability in [0.001, 0.01, 0.2, 0.975] {
        assert_close(
            merged.quantile(probability) / mixture.quantile(probability),
            1.0,
            5e-4,
            "quantile",
        );
    }
}

#[test]
fn the_newey_west_standard_error_allows_for_overlap() {
    let mut rng = random::seeded(6);
    for horizon in [1, 10] {
        let error =
            |_| newey_west_standard_error(&overlapping_sums(&mut rng, 2_000, horizon), horizon);
        let errors: Vec<f64> = (0..100).map(error).collect();
        // The sum has a variance of about 2,000 × horizon. Bartlett weights make the standard error
        // up to a tenth too small.
        assert_close(
            stats::mean(&errors) / (2_000.0 * horizon as f64).sqrt(),
            0.96,
            0.06,
            "error",
        );
    }
}

/// An observer that cancels after it has been polled `cancel_after` times, and keeps the checkpoint
/// that it is then offered.
struct CancelAfterPolls {
    cancel_after: usize,
    polls: AtomicUsize,
    checkpoint: Mutex<Option<Vec<u8>>>,
}

impl Observer for CancelAfterPolls {
    fn is_cancelled(&self) -> bool {
        self.polls.fetch_add(1, Ordering::Relaxed) >= self.cancel_after
    }

    fn wants_checkpoints(&self) -> bool {
        true
    }

    fn checkpoint(&self, checkpoint: &[u8]) -> Result<()> {
        *self.checkpoint.lock().unwrap() = Some(checkpoint.to_vec());
        Ok(())
    }
}

#[test]
fn a_backtest_that_is_cancelled_anywhere_continues_to_the_same_records() {
    let mut y = random::normals(&mut random::seeded(8), 90);
    y[70] = f64::NAN;
    let models = ["homoscedastic", "local-scale"]
        .map(|kind| univariate_model(kind, json!({}), y.clone(), 30));
    let plan = BacktestPlan {
        horizons: vec![1, 3],
        simulations: 1_000,
        ..plan(30, 90)
    };
    let bytes = |checkpoint| {
        postcard::to_stdvec(&backtest(&models, &plan, checkpoint, &NullObserver).unwrap()).unwrap()
    };
    let uninterrupted = bytes(None);
    let cancelling = |cancel_after| CancelAfterPolls {
        cancel_after,
        polls: AtomicUsize::new(0),
        checkpoint: Mutex::default(),
    };
    // A run that is never cancelled counts the polls, so that others can be cancelled early, midway
    // and late.
    let counter = cancelling(usize::MAX);
    backtest(&models, &plan, None, &counter).unwrap();
    let total_polls = counter.polls.into_inner();
    for cancel_after in [10, total_polls / 3, 4 * total_polls / 5] {
        let observer = cancelling(cancel_after);
        assert!(matches!(
            backtest(&models, &plan, None, &observer),
            Err(Error::Interrupted)
        ));
        let checkpoint = observer.checkpoint.into_inner().unwrap();
        assert!(
            checkpoint.is_some() && bytes(checkpoint) == uninterrupted,
            "after {cancel_after}"
        );
    }
}
