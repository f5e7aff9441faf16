//! Tests of the sampler's truncation control, on a mock batch likelihood with known errors.

use super::metropolis::{Metropolis, Tuning};
use super::target::{Factors, Lanes, Target};
use super::{Plan, Sampler, Starts};
use crate::models::{Batched, Shortcut};
use crate::parameter::{Parameter, Prior, Space, leading};
use tractable_core::testing::assert_close;

const PLAN: Plan = Plan {
    chains: 4,
    warmup: 400,
    draws: 1_000,
    seed: 11,
};

/// Returns the exact log-likelihood, which is curved enough that local moves keep a good fraction
/// of the steps.
fn log_likelihood(theta: &[f64]) -> f64 {
    let [x, y] = leading(theta);
    -x * x / 2.0 - 2.0 * (y - x * x).powi(2)
}

/// A mock batch likelihood that adds a rapidly oscillating error to the exact one.
struct Flawed {
    /// The amplitude of the error at each tolerance level, loosest first.
    errors: Vec<f64>,
}

impl Batched for Flawed {
    fn survey(&self, _: &[f64]) -> Shortcut {
        Shortcut::default()
    }

    fn tightened(&self, shortcut: &Shortcut) -> Option<Shortcut> {
        let care = shortcut.care + 1;
        (care < self.errors.len()).then(|| Shortcut {
            care,
            ..Shortcut::default()
        })
    }

    fn width(&self, _: &Shortcut) -> usize {
        16
    }

    fn likeness(&self, theta: &[f64]) -> f64 {
        theta[0]
    }

    /// Returns the inexact values, and leaves one point in fifty to the exact likelihood.
    fn log_likelihoods(&self, thetas: &[&[f64]], shortcut: &Shortcut) -> Vec<Option<f64>> {
        let value = |theta: &&[f64]| {
            let (sin, cos) = (1e3 * theta[0]).sin_cos();
            (cos < 0.998).then(|| log_likelihood(theta) + self.errors[shortcut.care] * sin)
        };
        thetas.iter().map(value).collect()
    }
}

/// Samples with these error amplitudes at the successive tolerance levels. Without any `errors`
/// there is no batch likelihood.
fn sample(errors: &[f64], plan: Plan) -> Sampler<Tuning> {
    let parameter = |name| Parameter::real(name, Prior::normal(0.0, 10.0), 0.5, 1.0);
    let space = Space::new(vec![parameter("x"), parameter("y")]);
    let model = Flawed {
        errors: errors.to_vec(),
    };
    let lanes = Lanes {
        space: &space,
        model: &model,
        periods: 100,
    };
    let kernel = Metropolis {
        target: Target {
            density: &|position| Factors {
                log_prior: space.constrain(position).log_prior,
                log_likelihood: Some(Ok(log_likelihood(position))),
            },
            lanes: (!errors.is_empty()).then_some(lanes),
        },
        alternation: None,
        starts: Starts {
            of_model: space.starts(),
            of_prior: Vec::new(),
        },
        units: space.units(),
    };
    Sampler::finish(&kernel, plan)
}

/// Returns the tolerance level at the end of sampling, or `None` if the batch likelihood was
/// abandoned.
fn care(sampler: &Sampler<Tuning>) -> Option<usize> {
    Some(sampler.tuning.trust.shortcut.as_ref()?.care)
}

/// Returns the largest absolute error in the log-likelihoods of all the kept draws.
fn worst_kept_error(sampler: &Sampler<Tuning>) -> f64 {
    let mut worst = 0.0f64;
    for chain in &sampler.chains {
        for (position, kept) in chain.positions.chunks(2).zip(&chain.log_likelihoods) {
            worst = worst.max((kept - log_likelihood(position)).abs());
        }
    }
    worst
}

#[test]
fn lanes_within_the_tolerance_make_the_very_chain_of_single_exact_steps() {
    let exact = sample(&[], PLAN);
    let batched = sample(&[4.9e-4], PLAN);
    assert!(batched.spent.in_lanes > batched.spent.made / 2);
    for (batched, exact) in batched.series(0).into_iter().zip(exact.series(0)) {
        assert_close(batched, exact, 1e-9, "a draw");
    }
    assert!((4e-4..5e-4).contains(&batched.tuning.trust.audited_error));
}

#[test]
fn warm_up_takes_as_much_care_as_is_needed_or_gives_the_lanes_up() {
    let mended = sample(&[0.1, 3e-3, 1e-4, 0.0], PLAN);
    assert_eq!((care(&mended), mended.failed_audits), (Some(2), 0));
    assert!(worst_kept_error(&mended) <= 1e-4);
    let hopeless = sample(&[0.1, 3e-3], PLAN);
    assert_eq!((care(&hopeless), worst_kept_error(&hopeless)), (None, 0.0));
}

#[test]
fn kept_draws_that_fail_their_audit_are_made_again() {
    let sampler = sample(&[0.01, 1e-4], Plan { warmup: 0, ..PLAN });
    assert_eq!((care(&sampler), sampler.failed_audits), (Some(1), 1));
    assert!(worst_kept_error(&sampler) <= 1e-4);
    assert_eq!(sampler.series(0).len(), PLAN.total());
}
