//! Tests of the predictive densities that simulated paths estimate, against the exact likelihood
//! and against the paths' own values.

use serde_json::{Value, json};

use super::Subject;
use super::subject::last_terms;
use super::tests::subject_of_series;
use crate::models::{self, DensityTarget, Margin, Outlook};
use crate::numeric::random;
use tractable_core::series::Series;
use tractable_core::stats;
use tractable_core::testing::assert_mean;

/// The number of rows before the forecast origin.
const KNOWN: usize = 40;
const PATHS: usize = 40_000;

/// A model with test data. The rows after the first `KNOWN_PERIODS` are the outcomes to be
/// forecast.
struct Case {
    kind: &'static str,
    options: Value,
    y: Vec<Vec<f64>>,
}

impl Case {
    fn new(kind: &'static str, options: Value, outcomes: usize) -> Self {
        let mut rng = random::seeded(1);
        let mut y = vec![random::normals(&mut rng, KNOWN + outcomes)];
        if kind.ends_with("var") {
            let related = |first: &f64| 0.5 * first + random::normal(&mut rng);
            y.push(y[0].iter().map(related).collect());
        }
        if kind == "latent-ar" || options["family"] == "poisson" {
            y[0] = y[0].iter().map(|y| (4.0 * y).abs().round()).collect();
        }
        Self { kind, options, y }
    }

    fn subject(&self) -> Subject {
        let series = |(values, name): (&Vec<f64>, &str)| Series::new(name, values.clone());
        let y = self.y.iter().zip(["a", "b"]).map(series).collect();
        subject_of_series(self.kind, self.options.clone(), y, KNOWN)
    }

    fn last_outcome(&self) -> Vec<f64> {
        self.y.iter().map(|y| y[y.len() - 1]).collect()
    }

    fn horizon(&self) -> usize {
        self.y[0].len() - KNOWN
    }

    /// Returns the model's first starting point, where its parameters have ordinary values.
    fn theta(&self) -> Vec<f64> {
        let space = self.subject().first.space;
        space.constrain(&space.starts()[0]).theta
    }

    /// Runs a `check` on the predictive distribution at the origin.
    fn with_outlook(&self, check: impl FnOnce(Outlook)) {
        let subject = self.subject();
        let future = subject.future(subject.first.periods, self.horizon());
        // The terminal state of a block Gibbs model holds its last level and the precision of its
        // observations.
        let carried = vec![1.0; subject.first.carried_values()];
        let model = &subject.first.model;
        check(model.outlook(&self.theta(), &carried, &future).unwrap());
    }

    /// Returns the joint density of the last two periods from the exact likelihood, with the first
    /// of them set to `values`.
    fn likelihood_through(&self, theta: &[f64], values: &[f64]) -> f64 {
        let mut y = self.y.clone();
        for (series, &value) in y.iter_mut().zip(values) {
            series[KNOWN] = value;
        }
        let options = self.options.clone();
        let problem = Self {
            y,
            options,
            ..*self
        }
        .subject()
        .whole;
        let terms = last_terms(&problem, theta, 2).unwrap();
        (terms[0] + terms[1]).exp()
    }

    /// Returns the density two steps ahead. The period in between is integrated out by the
    /// trapezoid rule, or summed out for counts.
    fn two_step_density(&self) -> f64 {
        let theta = self.theta();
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
                density += weight * self.likelihood_through(&theta, &[first]);
                continue;
            }
            for &(second, other_weight) in &nodes {
                density +=
                    weight * other_weight * self.likelihood_through(&theta, &[first, second]);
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
        let case = Case::new(kind, options, 2);
        let expected = case.two_step_density();
        let margin = if case.y.len() == 1 {
            Margin::Series(0)
        } else {
            Margin::Joint
        };
        case.with_outlook(|outlook| {
            let mut rng = random::seeded(2);
            let mut targets = [DensityTarget::new(1, case.last_outcome())];
            let mut path = vec![0.0; 2 * case.y.len()];
            let mut log_densities = Vec::new();
            for _ in 0..PATHS {
                (outlook.path)(&mut rng, &mut path, &mut targets);
                log_densities.push(targets[0].take(margin));
            }
            let densities = stats::present(&log_densities).into_iter().map(f64::exp);
            assert_mean(densities, expected, kind);
            if let Some(sampler) = &outlook.importance_sampler {
                let steered = sampler(&targets[0], margin, PATHS, &mut rng);
                assert_mean(steered.into_iter().map(f64::exp), expected, kind);
            }
        });
    }
}

#[test]
fn every_kind_has_densities_that_integrate_to_the_share_of_its_paths_in_an_interval() {
    let mut cases = vec![
        Case::new("gamma-beta", json!({"family": "laplace"}), 5),
        Case::new(
            "dlm",
            json!({"observation_errors": "t", "system_errors": "t"}),
            5,
        ),
        Case::new("inverse-gamma-sv", json!({"leverage": true}), 5),
        Case::new("lognormal-sv", json!({"leverage": true, "errors": "t"}), 5),
    ];
    for kind in models::KINDS {
        if !["gamma-beta", "dlm"].contains(&kind.name) {
            let options = serde_json::from_str(kind.showcase).unwrap();
            cases.push(Case::new(kind.name, options, 5));
        }
    }
    for mut case in cases {
        // The last value before the origin is missing, so a mean with lags starts from further back.
        if case.y.len() == 1 {
            case.y[0][KNOWN - 1] = f64::NAN;
        }
        case.with_outlook(|outlook| {
            if outlook.laws.len() == 5 {
                return;
            }
            let mut rng = random::seeded(3);
            let mut path = vec![0.0; 5 * case.y.len()];
            let mut differences = Vec::new();
            for _ in 0..PATHS {
                // The interval is from 1 to 2.
                let point = 1.0 + random::uniform(&mut rng);
                let mut targets = [DensityTarget::new(4, vec![point; case.y.len()])];
                (outlook.path)(&mut rng, &mut path, &mut targets);
                let is_inside = (1.0..2.0).contains(&path[path.len() - 1]);
                let density = targets[0].take(Margin::Series(case.y.len() - 1)).exp();
                differences.push(density - f64::from(is_inside));
            }
            let differences = stats::present(&differences);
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
            Margin::Series(0),
        ),
        ("tvp-var", json!({"lags": 2}), Margin::Series(1)),
        ("tvp-var", json!({"lags": 2}), Margin::Joint),
    ] {
        let case = Case::new(kind, options, 6);
        case.with_outlook(|outlook| {
            let mut rng = random::seeded(4);
            let mut targets = [DensityTarget::new(5, case.last_outcome())];
            let sampler = outlook.importance_sampler.unwrap();
            let mut path = vec![0.0; 6 * case.y.len()];
            let mut differences = Vec::new();
            for steered in sampler(&targets[0], margin, PATHS, &mut rng) {
                (outlook.path)(&mut rng, &mut path, &mut targets);
                differences.push(steered.exp() - targets[0].take(margin).exp());
            }
            assert_mean(differences, 0.0, kind);
        });
    }
}
