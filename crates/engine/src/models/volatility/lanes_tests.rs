//! Tests of the SIMD batch likelihoods and the pre-truncated filter against the exact likelihoods
//! of the volatility models.

use rayon::prelude::*;
use serde_json::{Value, json};

use super::gamma::Gamma;
use super::inverse_gamma::InverseGamma;
use super::latent::{Latent, Resolved};
use super::latent_tests::{awkward_returns, between};
use super::lognormal::Lognormal;
use crate::filter::lattice::Keep;
use crate::models::{self, Aim, Exact, Likelihood, Model, Shortcut};
use crate::numeric::random::{self, Rng};
use crate::parameter::Space;
use tractable_core::series::{Dataset, Series};
use tractable_core::stats;
use tractable_core::testing::assert_close;

/// Builds a model of the given kind on `returns`. A model with one lag also gets a regressor of the
/// variance.
fn build(kind: &str, options: &Value, returns: Vec<f64>) -> Box<dyn Model> {
    let mut data = Dataset::of("test", vec![Series::new("y", returns)]);
    if options["lags"] == 1 {
        let season = (0..data.len()).map(|t| f64::from(t % 5 == 0)).collect();
        data.variance_x.push(Series::new("monday", season));
    }
    let specification = (models::find(kind).unwrap().options.read)(options).unwrap();
    specification.build(&data, Aim::Fit).unwrap().model
}

/// Returns `count` parameter vectors around the model's first starting value, about as dispersed as
/// draws from a posterior.
fn scattered(model: &dyn Model, count: usize, rng: &mut Rng) -> Vec<Vec<f64>> {
    let space = Space::new(model.parameters());
    let units = space.units();
    let start = space.starts().swap_remove(0);
    let point = |_| {
        let moved = start.iter().zip(&units);
        let position: Vec<f64> = moved
            .map(|(x, unit)| x + 0.15 * unit * random::normal(rng))
            .collect();
        space.constrain(&position).theta
    };
    (0..count).map(point).collect()
}

/// Returns the largest absolute error of the batch log-likelihood over `thetas`. It is infinite if
/// the batch declines any point.
fn worst_error(exact: &dyn Exact, thetas: &[Vec<f64>], shortcut: &Shortcut) -> f64 {
    let lanes = exact.batched().unwrap();
    let mut errors = Vec::new();
    for batch in thetas.chunks(lanes.width(shortcut)) {
        let batch: Vec<&[f64]> = batch.iter().map(Vec::as_slice).collect();
        for (theta, value) in batch.iter().zip(lanes.log_likelihoods(&batch, shortcut)) {
            let expected = exact.log_likelihood(theta).unwrap();
            errors.push(value.map_or(f64::INFINITY, |value| (value - expected).abs()));
        }
    }
    stats::max(errors)
}

/// Returns the largest error of the batch log-likelihood at each tolerance level, loosest first.
/// The truncation thresholds come from the first four points only.
fn errors_by_care(kind: &str, options: &Value, seed: u64) -> Vec<f64> {
    let mut rng = random::seeded(seed);
    let model = build(kind, options, awkward_returns(&mut rng, 300));
    let Likelihood::Exact(exact) = model.likelihood() else {
        panic!("{kind} has no exact likelihood");
    };
    let lanes = exact.batched().unwrap();
    // With 19 points, the last batch is not full on any instruction set.
    let thetas = scattered(model.as_ref(), 19, &mut rng);
    let mut first = Shortcut::default();
    for theta in &thetas[..4] {
        first.cover(&lanes.survey(theta));
    }
    std::iter::successors(Some(first), |shortcut| lanes.tightened(shortcut))
        .map(|shortcut| worst_error(exact, &thetas, &shortcut))
        .collect()
}

#[test]
fn lattice_lanes_are_mostly_right_at_once_and_always_with_enough_care() {
    const CASES: u64 = 20;
    for (kind, options) in [
        ("inverse-gamma-sv", json!({})),
        ("inverse-gamma-sv", json!({"leverage": true})),
        ("gamma-sv", json!({})),
        ("lognormal-sv", json!({})),
        ("lognormal-sv", json!({"leverage": true})),
        ("lognormal-sv", json!({"errors": "t"})),
        ("lognormal-sv", json!({"leverage": true, "errors": "t"})),
    ] {
        let case = |seed: u64| {
            let mut options = options.clone();
            options["lags"] = (seed % 2).into();
            errors_by_care(kind, &options, seed)
        };
        let cases: Vec<Vec<f64>> = (0..CASES).into_par_iter().map(case).collect();
        let right_at_once = cases.iter().filter(|errors| errors[0] < 5e-4).count();
        assert!(
            right_at_once as u64 * 4 >= CASES * 3,
            "{kind} {options}: {cases:?}"
        );
        for errors in cases {
            assert!(
                errors[errors.len() - 1] < 1e-5,
                "{kind} {options}: {errors:?}"
            );
        }
    }
}

#[test]
fn a_twist_beyond_single_precision_does_not_overstate_the_likelihood() {
    let mut rng = random::seeded(5);
    let mut returns = random::normals(&mut rng, 200);
    returns[120] = -6.0;
    let model = build(
        "inverse-gamma-sv",
        &json!({"leverage": true, "intercept": false}),
        returns,
    );
    let Likelihood::Exact(exact) = model.likelihood() else {
        panic!("there is no exact likelihood");
    };
    let lanes = exact.batched().unwrap();
    let shortcut = lanes.survey(&[0.02, 0.95, 5.0, 1.0]);
    for _ in 0..300 {
        let rho = 1.0 - between(&mut rng, 0.003, 0.1);
        let n = between(&mut rng, 2.0, 20.0);
        let b2 = between(&mut rng, 0.5, 4.0) * (1.0 - rho * rho) / n;
        let theta = [b2, rho, n, between(&mut rng, 1.0, 6.0)];
        if let [Some(quick)] = lanes.log_likelihoods(&[&theta], &shortcut)[..] {
            let excess = quick - exact.log_likelihood(&theta).unwrap();
            assert!(excess < 0.01, "{theta:?}: {excess}");
        }
    }
}

#[test]
fn garch_lanes_are_right_to_rounding() {
    for seed in 0..72 {
        let mut options = json!({
            "lags": seed % 2,
            "errors": (["normal", "t", "skew-t"][seed / 2 % 3]),
        });
        if seed / 6 % 3 == 0 {
            options["initial_variance"] = "presample".into();
        }
        let asymmetries = [json!(false), json!(true), json!("signed")];
        let mut kind = "egarch";
        if let Some(asymmetric) = asymmetries.get(seed / 18) {
            kind = "garch";
            options["asymmetric"] = asymmetric.clone();
        }
        let errors = errors_by_care(kind, &options, seed as u64);
        assert!(stats::max(errors.clone()) < 1e-8, "{options}: {errors:?}");
    }
}

/// Asserts that the pre-truncated filter, with thresholds from the full filter at the same point,
/// gives the same log-likelihood to 1e-6. It tries 20 random series and parameter points.
pub fn assert_guided_pass_is_exact<L: Latent>(
    variant: L::Variant,
    parameters: fn(&mut Rng) -> Vec<f64>,
) {
    for seed in 0..20 {
        let mut rng = random::seeded(seed);
        let own = parameters(&mut rng);
        let e = awkward_returns(&mut rng, 300);
        let full = Resolved::<L>::new(variant, &own, &e, L::PATH_FINENESS, Keep::Filtered).unwrap();
        let needs = full.history.needs(1e-9);
        let guided = Resolved::<L>::guided(variant, &own, &e, full.fineness, &needs).unwrap();
        assert_close(
            guided.log_likelihood,
            full.log_likelihood,
            1e-6,
            &format!("seed {seed}"),
        );
    }
}

#[test]
fn a_pass_that_is_cut_at_its_needs_loses_nothing_to_crashes_zeros_or_gaps() {
    assert_guided_pass_is_exact::<Lognormal>(Default::default(), |rng| {
        vec![0.0, 1.0 - between(rng, 0.01, 1.5), between(rng, 0.15, 0.8)]
    });
    assert_guided_pass_is_exact::<InverseGamma>(Default::default(), |rng| {
        let rho = 1.0 - between(rng, 0.01, 0.9);
        let n = between(rng, 1.0, 20.0);
        vec![(1.0 - rho * rho) / n, rho, n]
    });
    assert_guided_pass_is_exact::<Gamma>((), |rng| {
        let nu = between(rng, 0.6, 5.0);
        let phi = 1.0 - between(rng, 0.02, 0.9);
        vec![nu, 2.0 * (1.0 - phi) / nu, phi, 0.1]
    });
}
