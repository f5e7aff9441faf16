//! Tests of the size and power of a backtest's statistical tests, by simulation.
//!
//! `cargo test -p tractable-engine risk_tests -- --nocapture` prints the tables in `docs/backtests.md`.
//!
//! A breach is a loss beyond the value at risk, and `level` is its probability under a true model.
//! The Basel zone is green, yellow or red, by the number of breaches in the last 250 days. A gap is
//! the difference between two models' summed log scores.

use rayon::prelude::*;
use tractable_core::stats;
use tractable_core::testing::{assert_close, assert_mean};

use super::forecast_scoring::{ForecastScorer, RiskForecast};
use super::model_scores::{gap_critical_value, newey_west_standard_error};
use super::null_distributions::BernoulliTrials;
use super::recalibrate::recalibrate;
use super::record::ForecastTarget;
use super::value_at_risk::{BaselZone, RiskTests, joint_loss};
use super::{BacktestPlan, BacktestRecord, ForecastOutcome, TailRecord, diebold_mariano};
use crate::inference::ForecastBasis;
use crate::inference::sampler::SamplingPlan;
use crate::numeric::distribution::{Component, Mixture, RiskMeasures, TabulatedDistribution};
use crate::numeric::random::{self, Rng};
use crate::numeric::special::normal_cdf;

/// The number of simulated backtests behind each rejection rate. A size then has a standard error
/// of half a percentage point.
const REPLICATIONS: usize = 2_000;
const SIGNIFICANCE: f64 = 0.05;
/// The simulated designs, as (number of forecasts, horizon): one year and ten years of days, each
/// one and ten days ahead.
const SAMPLE_DESIGNS: [(usize, usize); 4] = [(250, 1), (2_500, 1), (250, 10), (2_500, 10)];

/// A plan without risk levels, of which a scorer uses only the probability of the intervals.
static PLAN: BacktestPlan = BacktestPlan {
    start: 1,
    periods: 2,
    horizons: Vec::new(),
    risk_levels: Vec::new(),
    window: None,
    level: 0.95,
    sampling: SamplingPlan {
        chains: 1,
        warmup: 0,
        draws: 1,
        seed: 1,
        exact: false,
    },
    max_weighted_draws: 1,
    simulations: 0,
    recalibration: None,
    is_pooled: false,
};

/// Runs the risk tests on `outcomes`, against forecasts that are normal with mean zero and this
/// `sd`.
fn run_risk_tests(outcomes: &[f64], sd: f64, horizon: usize, level: f64) -> RiskTests {
    let risk = RiskMeasures::from_distribution(&Mixture::from(Component::normal(0.0, sd)), level);
    let tail = |&observed: &f64| TailRecord {
        observed,
        pit: normal_cdf(observed / sd),
        risk_forecasts: vec![RiskForecast {
            risk,
            breach_probability: level,
        }],
        is_excluded: false,
    };
    let tails: Vec<TailRecord> = outcomes.iter().map(tail).collect();
    // Each record has a single risk level, whose index is 0.
    RiskTests::compute(&tails.iter().collect::<Vec<_>>(), horizon, 0, level)
}

/// Returns standardised sums of `horizon` successive normal shocks. They are autocorrelated like
/// the errors of overlapping forecasts.
pub fn overlapping_sums(rng: &mut Rng, count: usize, horizon: usize) -> Vec<f64> {
    let shocks = random::normals(rng, count + horizon - 1);
    shocks
        .windows(horizon)
        .map(|window| window.iter().sum::<f64>() / (horizon as f64).sqrt())
        .collect()
}

/// Returns the rejection rate of each of several tests. `rejects` simulates one backtest and says
/// which tests reject.
fn rejection_rates<const TESTS: usize>(
    rejects: impl Fn(&mut Rng) -> [bool; TESTS] + Sync,
) -> [f64; TESTS] {
    let replicate = |replication: usize| rejects(&mut random::seeded(replication as u64));
    let rejections: Vec<[bool; TESTS]> = (0..REPLICATIONS).into_par_iter().map(replicate).collect();
    let rate = |test: usize| rejections.iter().filter(|rejected| rejected[test]).count() as f64;
    std::array::from_fn(|test| rate(test) / REPLICATIONS as f64)
}

/// Returns the rejection rates of the coverage, independence, conditional coverage and shortfall
/// tests, and the rate at which the Basel zone is not green. The forecasts have this `sd`, and the
/// outcomes have an sd of one.
fn risk_rejection_rates(forecasts: usize, horizon: usize, level: f64, sd: f64) -> [f64; 5] {
    rejection_rates(|rng| {
        let tests = run_risk_tests(
            &overlapping_sums(rng, forecasts, horizon),
            sd,
            horizon,
            level,
        );
        [
            tests.kupiec_p < SIGNIFICANCE,
            tests.independence_p < SIGNIFICANCE,
            tests.conditional_coverage_p < SIGNIFICANCE,
            tests.shortfall_p < SIGNIFICANCE,
            tests.zone.is_some_and(|zone| zone != BaselZone::Green),
        ]
    })
}

/// Returns 4.5 Monte Carlo standard errors of a rejection rate whose true value is `rate`.
fn tolerance(rate: f64) -> f64 {
    4.5 * (rate * (1.0 - rate) / REPLICATIONS as f64).sqrt()
}

#[test]
fn no_test_of_risk_rejects_a_true_model_too_often() {
    for (forecasts, horizon) in SAMPLE_DESIGNS {
        for level in [0.01, 0.05] {
            let rates = risk_rejection_rates(forecasts, horizon, level, 1.0);
            println!("{forecasts} forecasts, horizon {horizon}, level {level}: {rates:.3?}");
            let [
                coverage,
                independence,
                conditional_coverage,
                shortfall,
                zone,
            ] = rates;
            let expected_breaches = forecasts as f64 * level;
            // The one-step chi-squared tests need several expected breaches, as the backtest's
            // summary tells the user.
            if horizon > 1 || expected_breaches > 5.0 {
                for rate in [coverage, independence, conditional_coverage] {
                    assert!(rate < SIGNIFICANCE + tolerance(SIGNIFICANCE), "{rates:?}");
                }
            }
            assert!(
                shortfall < SIGNIFICANCE + tolerance(SIGNIFICANCE),
                "{rates:?}"
            );
            if horizon == 1 && expected_breaches > 5.0 {
                assert_close(shortfall, SIGNIFICANCE, tolerance(SIGNIFICANCE), "size");
            }
            if horizon == 1 && level == 0.01 {
                // The Basel Committee's table gives five or more breaches a probability of 10.78%.
                assert_close(zone, 0.1078, tolerance(0.1078), "size of the zone");
            }
        }
    }
}

#[test]
fn the_tests_of_risk_reject_a_false_model() {
    // The forecasts have too small an sd: 0.85 here and 0.5 below, where the true one is 1.
    let [coverage, _, _, shortfall, _] = risk_rejection_rates(2_500, 1, 0.05, 0.85);
    assert!(coverage > 0.95 && shortfall > 0.95);
    let [coverage, _, _, shortfall, _] = risk_rejection_rates(500, 10, 0.05, 0.5);
    assert!(coverage > 0.9 && shortfall > 0.9);
    // Overlapping sums that are tested as one-step forecasts have breaches that cluster.
    let clustered = overlapping_sums(&mut random::seeded(5), 2_500, 10);
    assert!(run_risk_tests(&clustered, 1.0, 1, 0.05).independence_p < 1e-6);
}

#[test]
fn equally_good_models_seldom_have_a_clear_gap() {
    for (forecasts, horizon) in SAMPLE_DESIGNS {
        let [rate] = rejection_rates(|rng| {
            let gaps = overlapping_sums(rng, forecasts, horizon);
            [gaps.iter().sum::<f64>().abs()
                > gap_critical_value(forecasts, horizon)
                    * newey_west_standard_error(&gaps, horizon)]
        });
        println!("{forecasts} forecasts, horizon {horizon}, gap: {rate:.3}");
        assert_close(rate, SIGNIFICANCE, tolerance(SIGNIFICANCE), "size");
    }
}

#[test]
fn the_exact_tail_is_the_sum_over_all_sequences() {
    let null = BernoulliTrials {
        count: 10,
        probability: 0.3,
    };
    // The statistic is arbitrary, with a different weight on each count so that a mistake in any of
    // them shows. `transitions[i][j]` counts state i followed by j, where 1 is a breach.
    let statistic = |breaches: usize, transitions: &[[f64; 2]; 2]| {
        breaches as f64 + 2.0 * transitions[1][1] - 0.3 * transitions[0][0]
            + 0.7 * transitions[0][1]
            - transitions[1][0]
    };
    for observed in [-9.0, -1.05, 2.05, 9.05] {
        let mut expected = 0.0;
        // Bit t of `sequence` says whether period t is a breach.
        for sequence in 0usize..1 << 10 {
            let mut transitions = [[0.0; 2]; 2];
            for t in 0..9 {
                transitions[(sequence >> t) & 1][(sequence >> (t + 1)) & 1] += 1.0;
            }
            let breaches = sequence.count_ones() as i32;
            if statistic(breaches as usize, &transitions) >= observed {
                expected += 0.3f64.powi(breaches) * 0.7f64.powi(10 - breaches);
            }
        }
        assert_close(
            null.upper_tail_probability(observed, statistic),
            expected,
            1e-12,
            "tail",
        );
    }
}

#[test]
fn the_p_value_of_the_cumulative_violations_is_uniform() {
    let mut rng = random::seeded(1);
    // The last case has so many expected breaches that the normal approximation is used.
    for (count, probability) in [(60, 0.3), (2_000, 0.1), (3_000, 0.3)] {
        let null = BernoulliTrials { count, probability };
        let mut p_values = Vec::new();
        for _ in 0..1_000 {
            // A cumulative violation is max(0, 1 − PIT / level), and under a true model the PIT
            // (probability integral transform) is uniform.
            let violation = |_| (1.0 - random::uniform(&mut rng) / probability).max(0.0);
            p_values.push(null.cumulative_violation_p((0..count).map(violation).sum()));
        }
        assert!(stats::varies(&p_values));
        assert_mean(p_values.iter().map(|&p| f64::from(p < 0.1)), 0.1, "tail");
        assert_mean(p_values, 0.5, "mean");
    }
}

#[test]
fn the_zones_are_those_of_the_basel_table() {
    for (breaches, zone) in [
        (0, BaselZone::Green),
        (4, BaselZone::Green),
        (5, BaselZone::Yellow),
        (9, BaselZone::Yellow),
        (10, BaselZone::Red),
    ] {
        // An outcome of −9 is a breach. The first 20 fall before the last 250 days, and do not
        // count.
        let mut outcomes = [vec![-9.0; 20], vec![0.0; 250]].concat();
        outcomes[100..100 + breaches].fill(-9.0);
        assert_eq!(run_risk_tests(&outcomes, 1.0, 1, 0.01).zone, Some(zone));
        assert_eq!(run_risk_tests(&outcomes, 1.0, 10, 0.01).zone, None);
    }
}

#[test]
fn the_worst_zone_is_the_worst_of_every_window() {
    for seed in 0..30 {
        let outcomes = random::normals(&mut random::seeded(seed), 600);
        let zone_of = |window: &[f64]| run_risk_tests(window, 0.85, 1, 0.01).zone;
        let worst = outcomes.windows(250).map(zone_of).max().unwrap();
        assert_eq!(run_risk_tests(&outcomes, 0.85, 1, 0.01).worst_zone, worst);
    }
}

/// The true model should have the least expected loss, whether the other is too wide or too narrow.
#[test]
fn the_losses_are_least_for_the_true_risk_measures() {
    let outcomes = random::normals(&mut random::seeded(2), 100_000);
    let [narrow, right, wide] = [0.85, 1.0, 1.15].map(|sd| run_risk_tests(&outcomes, sd, 1, 0.05));
    for wrong in [narrow, wide] {
        assert!(right.quantile_loss < wrong.quantile_loss && right.joint_loss < wrong.joint_loss);
    }
    // Under a true model, the expected pinball loss is φ(q) and the expected joint loss is the log of
    // the shortfall, which at 5% is 2.0627. The tolerances are 4.5 standard errors.
    assert_close(right.quantile_loss, 0.05 * 2.0627, 0.002, "pinball loss");
    assert_close(right.joint_loss, 2.0627f64.ln(), 0.018, "joint loss");
}

#[test]
fn the_diebold_mariano_test_has_its_size_and_its_power() {
    let crps = |mean: f64, outcomes: &[f64]| -> Vec<f64> {
        let score = |&observed: &f64| {
            let scorer = ForecastScorer::continuous(&PLAN, observed, &mut random::seeded(0));
            scorer.score_normal(mean, 1.0).crps
        };
        outcomes.iter().map(score).collect()
    };
    let normal_risk =
        RiskMeasures::from_distribution(&Mixture::from(Component::normal(0.0, 1.0)), 0.05);
    for (forecasts, horizon) in [(60, 1), (60, 4), (250, 1), (250, 10), (2_500, 10)] {
        let [crps_size, joint_loss_size, power] = rejection_rates(|rng| {
            // The two forecasts are equally good, since each is off by independent noise.
            let outcomes = overlapping_sums(rng, forecasts, horizon);
            let mut with_noise = || -> Vec<f64> {
                let noise = overlapping_sums(rng, forecasts, horizon);
                outcomes
                    .iter()
                    .zip(noise)
                    .map(|(y, noise)| y + 0.3 * noise)
                    .collect()
            };
            let errors = [with_noise(), with_noise()];
            let joint_losses = errors.each_ref().map(|errors| -> Vec<f64> {
                errors
                    .iter()
                    .map(|&y| joint_loss(0.05, y, normal_risk))
                    .collect()
            });
            [
                (crps(0.0, &errors[0]), crps(0.0, &errors[1])),
                joint_losses.into(),
                (crps(0.0, &outcomes), crps(1.0, &outcomes)),
            ]
            .map(|(first, second)| {
                diebold_mariano::p_value(&first, &second, horizon) < SIGNIFICANCE
            })
        });
        println!(
            "{forecasts} forecasts, horizon {horizon}, Diebold-Mariano: CRPS {crps_size:.3}, joint \
             loss {joint_loss_size:.3}, power {power:.3}"
        );
        // The test is known to be somewhat too large where few forecasts are free of overlap.
        let allowance = if forecasts / horizon < 50 { 0.025 } else { 0.0 };
        assert_close(
            crps_size,
            SIGNIFICANCE,
            allowance + tolerance(SIGNIFICANCE),
            "size",
        );
        assert!(joint_loss_size < SIGNIFICANCE + tolerance(SIGNIFICANCE));
        assert!(power > if forecasts / horizon < 50 { 0.3 } else { 0.9 });
    }
}

#[test]
fn the_diebold_mariano_test_is_the_paired_t_test_one_step_ahead() {
    // These are Student's (1908) sleep data, whose paired t statistic is 4.0621 on 9 degrees of freedom.
    let first = [0.7, -1.6, -0.2, -1.2, -0.1, 3.4, 3.7, 0.8, 0.0, 2.0];
    let second = [1.9, 0.8, 1.1, 0.1, -0.1, 4.4, 5.5, 1.6, 4.6, 3.4];
    assert_close(
        diebold_mariano::p_value(&first, &second, 1),
        0.002_833,
        1e-6,
        "p",
    );
    assert_eq!(diebold_mariano::p_value(&first, &first, 2), 1.0);
    assert!(diebold_mariano::p_value(&first, &second, 10).is_nan());
}

/// Returns whether any one-step test rejects at the risk level with this index.
fn fails_any_test(tails: &[&TailRecord], level_index: usize, level: f64) -> bool {
    let tests = RiskTests::compute(tails, 1, level_index, level);
    let p_values = [
        tests.kupiec_p,
        tests.independence_p,
        tests.conditional_coverage_p,
        tests.shortfall_p,
    ];
    p_values.iter().any(|&p| p < SIGNIFICANCE) || tests.zone == Some(BaselZone::Red)
}

/// A recommendation requires every test to pass at every level, so a true model fails more often than
/// it fails any one test. The manual quotes these rates.
#[test]
fn a_true_model_usually_passes_all_the_tests_together() {
    let plan = BacktestPlan {
        risk_levels: vec![0.01, 0.05],
        ..PLAN.clone()
    };
    let forecast =
        ForecastScorer::continuous(&plan, 0.0, &mut random::seeded(0)).score_normal(0.0, 1.0);
    let [first_level, either_level, worst_not_green, worst_red] = rejection_rates(|rng| {
        let tail_at = |observed: f64| TailRecord {
            observed,
            pit: normal_cdf(observed),
            ..forecast.tail.clone()
        };
        let tails: Vec<TailRecord> = random::normals(rng, 2_500)
            .into_iter()
            .map(tail_at)
            .collect();
        let tails: Vec<&TailRecord> = tails.iter().collect();
        let fails_first = fails_any_test(&tails, 0, 0.01);
        let worst_zone = RiskTests::compute(&tails, 1, 0, 0.01).worst_zone;
        [
            fails_first,
            fails_first || fails_any_test(&tails, 1, 0.05),
            worst_zone > Some(BaselZone::Green),
            worst_zone == Some(BaselZone::Red),
        ]
    });
    println!(
        "2500 forecasts: fails at 1% {first_level:.3}, at 1% or 5% {either_level:.3}; worst zone not \
         green {worst_not_green:.3}, red {worst_red:.3}"
    );
    // Three tests at each level are nearly separate, and the fourth is the sum of two of them.
    assert!(first_level < 3.0 * SIGNIFICANCE && either_level < 6.0 * SIGNIFICANCE);
    assert!(worst_red < SIGNIFICANCE);
}

/// The forecasts are normal and the outcomes are Student t with the same variance, so that the 1% value
/// at risk is breached half as often again as it should be.
#[test]
fn recalibration_repairs_tails_that_are_too_thin() {
    const WINDOW: usize = 1_000;
    let plan = BacktestPlan {
        risk_levels: vec![0.01],
        ..PLAN.clone()
    };
    let normal = Mixture::from(Component::normal(0.0, 1.0));
    let table = TabulatedDistribution::from_distribution(&normal, 0.0);
    let breach_rates = |seed: u64| {
        let mut rng = random::seeded(seed);
        let y: Vec<f64> = (0..2 * WINDOW)
            .map(|_| random::student(&mut rng, 4.0) / 2f64.sqrt())
            .collect();
        let mut record = BacktestRecord {
            initial_pits: vec![y[..WINDOW].iter().map(|&y| normal_cdf(y)).collect()],
            ..BacktestRecord::default()
        };
        for (origin, &observed) in y.iter().enumerate().skip(WINDOW) {
            let scored =
                ForecastScorer::continuous(&plan, observed, &mut rng).score_normal(0.0, 1.0);
            let target = ForecastTarget {
                origin,
                horizon: 1,
                series: 0,
            };
            record.outcomes.push(ForecastOutcome {
                distribution: table.clone(),
                ..ForecastOutcome::new(target, scored, ForecastBasis::Exact)
            });
        }
        let breach_rate = |record: &BacktestRecord| {
            let breaches = record
                .outcomes
                .iter()
                .filter_map(|outcome| outcome.cumulative.is_breach(0));
            stats::mean(&breaches.map(f64::from).collect::<Vec<_>>())
        };
        let before = breach_rate(&record);
        recalibrate(&mut record, &plan, WINDOW);
        [before, breach_rate(&record)]
    };
    let rates: Vec<[f64; 2]> = (0..100).into_par_iter().map(breach_rates).collect();
    assert!(stats::mean(&rates.iter().map(|[before, _]| *before).collect::<Vec<_>>()) > 0.014);
    // An outcome lies below the tenth smallest of 1,000 others with probability 10 / 1,001.
    assert_mean(
        rates.iter().map(|[_, after]| *after),
        10.0 / 1_001.0,
        "breach rate",
    );
}
