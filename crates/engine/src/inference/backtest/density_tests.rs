//! Tests of the predictive densities that simulated paths estimate, against the exact likelihood
//! and against the paths' own values.
//!
//! Given a simulated path, the density of a later outcome has a closed form, and its mean over the
//! paths estimates the predictive density. The path sampler writes its log into a `DensityTarget`,
//! whose first argument is the horizon less one. NaN marks a path that gave no density.

use serde_json::{Value, json};
use tractable_core::series::Series;
use tractable_core::stats;
use tractable_core::testing::assert_mean;

use super::BacktestModel;
use super::backtest_model::last_log_likelihood_terms;
use super::tests::model_for_series;
use crate::models::{self, DensityMargin, DensityTarget, PredictiveDistribution};
use crate::numeric::random;

/// The number of rows before the forecast origin.
const KNOWN_PERIODS: usize = 40;
const PATHS: usize = 40_000;

/// A model with test data. The rows after the first `KNOWN_PERIODS` are the outcomes to be
/// forecast.
struct DensityTestCase {
    kind: &'static str,
    options: Value,
    /// The data, with one vector for each series.
    y: Vec<Vec<f64>>,
}

impl DensityTestCase {
    /// Simulates data that run `outcomes` rows beyond the origin: two correlated series for a VAR,
    /// counts for a model of counts, and otherwise white noise.
    fn new(kind: &'static str, options: Value, outcomes: usize) -> Self {
        let mut rng = random::seeded(1);
        let mut y = vec![random::normals(&mut rng, KNOWN_PERIODS + outcomes)];
        if kind.ends_with("var") {
            let related = |first: &f64| 0.5 * first + random::normal(&mut rng);
            y.push(y[0].iter().map(related).collect());
        }
        if kind == "latent-ar" || options["family"] == "poisson" {
            y[0] = y[0].iter().map(|y| (4.0 * y).abs().round()).collect();
        }
        Self { kind, options, y }
    }

    fn backtest_model(&self) -> BacktestModel {
        let series = |(values, name): (&Vec<f64>, &str)| Series::new(name, values.clone());
        let y = self.y.iter().zip(["a", "b"]).map(series).collect();
        model_for_series(self.kind, self.options.clone(), y, KNOWN_PERIODS)
    }

    fn last_outcome(&self) -> Vec<f64> {
        self.y.iter().map(|y| y[y.len() - 1]).collect()
    }

    fn horizon(&self) -> usize {
        self.y[0].len() - KNOWN_PERIODS
    }

    /// Returns the model's first starting point, where its parameters have ordinary values.
    fn theta(&self) -> Vec<f64> {
        let space = self.backtest_model().initial_problem.space;
        space.constrain(&space.starting_positions()[0]).theta
    }

    /// Runs a `check` on the predictive distribution at the origin.
    fn with_predictive(&self, check: impl FnOnce(PredictiveDistribution)) {
        let backtest_model = self.backtest_model();
        let future =
            backtest_model.forecast_periods(backtest_model.initial_problem.periods, self.horizon());
        // The terminal state of a block Gibbs model holds its last level and the precision of its
        // observations.
        let terminal_state = vec![1.0; backtest_model.initial_problem.terminal_state_length()];
        let model = &backtest_model.initial_problem.model;
        check(
            model
                .predictive_distribution(&self.theta(), &terminal_state, &future)
                .unwrap(),
        );
    }

    /// Returns the joint density of the last two periods from the exact likelihood, with the first
    /// of them set to `values`.
    fn last_two_periods_density(&self, theta: &[f64], values: &[f64]) -> f64 {
        let mut y = self.y.clone();
        for (series, &value) in y.iter_mut().zip(values) {
            series[KNOWN_PERIODS] = value;
        }
        let options = self.options.clone();
        let problem = Self {
            y,
            options,
            ..*self
        }
        .backtest_model()
        .full_problem;
        let terms = last_log_likelihood_terms(&problem, theta, 2).unwrap();
        (terms[0] + terms[1]).exp()
    }

    /// Returns the density two steps ahead. The period in between is integrated out by the
    /// trapezoid rule, or summed out for counts.
    fn two_step_density(&self) -> f64 {
        let theta = self.theta();
        // Each node is a value in the period between, with its quadrature weight.
        let mut nodes = Vec::new();
        if self.options["family"] == "poisson" {
            nodes.extend((0..60).map(|count| (f64::from(count), 1.0)));
        } else {
            // The nodes are sinh(u) for u from -4 to 4, in steps of 0.2.
            for u in (-20..=20).map(|node| 0.2 * f64::from(node)) {
                nodes.push((u.sinh(), 0.2 * u.cosh()));
            }
        }
        let mut density = 0.0;
        for &(first, weight) in &nodes {
            if self.y.len() == 1 {
                density += weight * self.last_two_periods_density(&theta, &[first]);
                continue;
            }
            for &(second, other_weight) in &nodes {
                density +=
                    weight * other_weight * self.last_two_periods_density(&theta, &[first, second]);
            }
        }
        density
    }
}

#[test]
fn two_step_densities_are_the_likelihood_with_the_period_between_integrated_out() {
    for (kind, options) in [
        ("gamma-beta", json!({"family": "poisson"})),
        ("gamma-beta", json!({"family": "normal"})),
        (
            "garch",
            json!({"lags": 1, "asymmetric": true, "errors": "t"}),
        ),
        ("lognormal-sv", json!({"lags": 1})),
        ("local-scale", json!({"lags": 1})),
        ("var", json!({"lags": 2})),
        ("tvp-var", json!({"lags": 1})),
    ] {
        let case = DensityTestCase::new(kind, options, 2);
        let expected = case.two_step_density();
        let margin = if case.y.len() == 1 {
            DensityMargin::Series(0)
        } else {
            DensityMargin::Joint
        };
        case.with_predictive(|predictive| {
            let mut rng = random::seeded(2);
            let mut targets = [DensityTarget::new(1, case.last_outcome())];
            let mut path = vec![0.0; 2 * case.y.len()];
            let mut log_densities = Vec::new();
            for _ in 0..PATHS {
                (predictive.path_sampler)(&mut rng, &mut path, &mut targets);
                log_densities.push(targets[0].take(margin));
            }
            let densities = stats::non_missing(&log_densities).into_iter().map(f64::exp);
            assert_mean(densities, expected, kind);
            if let Some(sampler) = &predictive.importance_sampler {
                let importance = sampler(&targets[0], margin, PATHS, &mut rng);
                assert_mean(importance.into_iter().map(f64::exp), expected, kind);
            }
        });
    }
}

#[test]
fn every_kind_has_densities_that_integrate_to_the_fraction_of_its_paths_in_an_interval() {
    let mut cases = vec![
        DensityTestCase::new("gamma-beta", json!({"family": "laplace"}), 5),
        DensityTestCase::new(
            "dlm",
            json!({"observation_errors": "t", "system_errors": "t"}),
            5,
        ),
        DensityTestCase::new("inverse-gamma-sv", json!({"leverage": true}), 5),
        DensityTestCase::new("lognormal-sv", json!({"leverage": true, "errors": "t"}), 5),
    ];
    for kind in models::KINDS {
        if !["gamma-beta", "dlm"].contains(&kind.name) {
            let options = serde_json::from_str(kind.example_options).unwrap();
            cases.push(DensityTestCase::new(kind.name, options, 5));
        }
    }
    for mut case in cases {
        // The last value before the origin is missing, so a mean with lags starts from further
        // back.
        if case.y.len() == 1 {
            case.y[0][KNOWN_PERIODS - 1] = f64::NAN;
        }
        case.with_predictive(|predictive| {
            // A model with closed forms at all five horizons need not estimate densities.
            if predictive.marginals.len() == 5 {
                return;
            }
            let mut rng = random::seeded(3);
            let mut path = vec![0.0; 5 * case.y.len()];
            let mut differences = Vec::new();
            for _ in 0..PATHS {
                // The density at a uniform point between 1 and 2 has the probability of that
                // interval as its mean. So does the indicator that the path ends there.
                let point = 1.0 + random::uniform(&mut rng);
                let mut targets = [DensityTarget::new(4, vec![point; case.y.len()])];
                (predictive.path_sampler)(&mut rng, &mut path, &mut targets);
                let is_inside = (1.0..2.0).contains(&path[path.len() - 1]);
                let density = targets[0]
                    .take(DensityMargin::Series(case.y.len() - 1))
                    .exp();
                differences.push(density - f64::from(is_inside));
            }
            let differences = stats::non_missing(&differences);
            assert!(differences.len() > PATHS / 50, "{}", case.kind);
            assert_mean(differences, 0.0, case.kind);
        });
    }
}

#[test]
fn importance_sampling_agrees_with_ordinary_paths_several_steps_ahead() {
    for (kind, options, margin) in [
        (
            "gamma-beta",
            json!({"family": "poisson"}),
            DensityMargin::Series(0),
        ),
        ("tvp-var", json!({"lags": 2}), DensityMargin::Series(1)),
        ("tvp-var", json!({"lags": 2}), DensityMargin::Joint),
    ] {
        let case = DensityTestCase::new(kind, options, 6);
        case.with_predictive(|predictive| {
            let mut rng = random::seeded(4);
            let mut targets = [DensityTarget::new(5, case.last_outcome())];
            let sampler = predictive.importance_sampler.unwrap();
            let mut path = vec![0.0; 6 * case.y.len()];
            let mut differences = Vec::new();
            for importance in sampler(&targets[0], margin, PATHS, &mut rng) {
                (predictive.path_sampler)(&mut rng, &mut path, &mut targets);
                differences.push(importance.exp() - targets[0].take(margin).exp());
            }
            assert_mean(differences, 0.0, kind);
        });
    }
}
