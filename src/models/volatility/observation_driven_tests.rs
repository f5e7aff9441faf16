//! The likelihoods of `garch` and `local-scale` against independent routes.

use serde_json::{Value, json};
use statrs::distribution::{Continuous, Normal, StudentsT};

use crate::models::{Kind, Likelihood};
use crate::numeric::random;
use crate::numeric::stats;
use crate::series::{Dataset, Series};

use crate::testing::{assert_close, assert_mean};

const RETURNS: [f64; 7] = [0.4, -1.3, f64::NAN, 0.0, 2.1, -0.2, 0.7];

fn log_likelihood(kind: &Kind, options: Value, theta: &[f64]) -> f64 {
    let data = Dataset::of("test", vec![Series::new("y", RETURNS.to_vec())]);
    let model = kind.fitted_to(&data, options);
    let Likelihood::Exact(exact) = model.likelihood() else {
        panic!("{} is exact", kind.name)
    };
    exact.log_likelihood(theta).unwrap()
}

#[test]
fn garch_matches_the_textbook_recursion_with_library_densities() {
    let [omega, alpha, beta, gamma, nu, intercept] = [0.2, 0.1, 0.7, 0.15, 5.5, 0.1];
    let residuals = RETURNS.map(|y| y - intercept);
    let mut variance = stats::mean_square(&stats::present(&residuals));
    let mut normal = 0.0;
    let mut student = 0.0;
    for e in residuals {
        if e.is_nan() {
            variance = omega + (alpha + gamma / 2.0 + beta) * variance;
            continue;
        }
        normal += Normal::new(0.0, variance.sqrt()).unwrap().ln_pdf(e);
        student += StudentsT::new(0.0, (variance * (nu - 2.0) / nu).sqrt(), nu)
            .unwrap()
            .ln_pdf(e);
        variance = omega + alpha * e * e + gamma * e.min(0.0).powi(2) + beta * variance;
    }
    let kind = &super::garch::KIND;
    let got = log_likelihood(
        kind,
        json!({"asymmetric": true}),
        &[omega, alpha, beta, gamma, intercept],
    );
    assert_close(got, normal, 1e-10, "normal shocks");
    let options = json!({"asymmetric": true, "errors": "t"});
    assert_close(
        log_likelihood(kind, options, &[omega, alpha, beta, gamma, nu, intercept]),
        student,
        1e-10,
        "t shocks",
    );
}

/// The filter is never used here: the precisions are drawn from their law of motion, and the normal
/// density of the data is averaged over them.
#[test]
fn local_scale_matches_an_average_over_its_latent_precisions() {
    let [nu, lambda, s1] = [6.0, 0.85, 0.2];
    let mut rng = random::seeded(20);
    let density = |_| {
        let mut precision = 2.0 * s1 * random::gamma(&mut rng, nu / 2.0);
        let mut density = 1.0;
        for e in stats::present(&RETURNS) {
            density *= Normal::new(0.0, precision.powf(-0.5)).unwrap().pdf(e);
            precision *= random::beta(&mut rng, nu / 2.0, 0.5) / lambda;
        }
        density
    };
    let exact = log_likelihood(
        &super::local_scale::KIND,
        json!({"intercept": false}),
        &[nu, lambda, s1],
    );
    assert_mean((0..400_000).map(density), exact.exp(), "likelihood");
}
