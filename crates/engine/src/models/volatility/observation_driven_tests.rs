//! Tests of the likelihoods of `garch`, `egarch` and `local-scale` against textbook recursions and
//! Monte Carlo integration.

use serde_json::{Value, json};
use statrs::distribution::{Continuous, Normal, StudentsT};
use tractable_core::series::{Dataset, Series};
use tractable_core::stats;
use tractable_core::testing::{assert_close, assert_mean};

use crate::models::{Kind, Likelihood};
use crate::numeric::random;

/// A short series with a missing value and a zero.
const RETURNS: [f64; 7] = [0.4, -1.3, f64::NAN, 0.0, 2.1, -0.2, 0.7];

/// Returns the log-likelihood of `RETURNS` at `theta`, under a model of this kind with these
/// options. `theta` holds the parameters of the variance, and then any intercept.
fn log_likelihood(kind: &Kind, options: Value, theta: &[f64]) -> f64 {
    let data = Dataset::from_series("test", vec![Series::new("y", RETURNS.to_vec())]);
    let model = kind.build_for_test(&data, options);
    let Likelihood::Exact(exact) = model.likelihood() else {
        panic!("{} is exact", kind.name)
    };
    exact.log_likelihood(theta).unwrap()
}

#[test]
fn garch_matches_the_textbook_recursion_with_library_densities() {
    let [omega, alpha, beta, gamma, nu, intercept] = [0.2, 0.1, 0.7, 0.15, 5.5, 0.1];
    let residuals = RETURNS.map(|y| y - intercept);
    let mut variance = stats::mean_square(&stats::non_missing(&residuals));
    let mut normal = 0.0;
    let mut student = 0.0;
    for e in residuals {
        if e.is_nan() {
            // After a missing period, the variance moves to its conditional mean.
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

/// The reference does not use the filter. It simulates the precisions from their transition
/// equation, and averages the normal density of the data over them.
#[test]
fn local_scale_matches_an_average_over_its_latent_precisions() {
    let [nu, lambda, s1] = [6.0, 0.85, 0.2];
    let mut rng = random::seeded(20);
    let density = |_| {
        let mut precision = 2.0 * s1 * random::gamma(&mut rng, nu / 2.0);
        let mut density = 1.0;
        for e in stats::non_missing(&RETURNS) {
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

/// Returns the density of the skewed t distribution, in the form and the notation of Hansen (1994).
fn hansen_skewed_t_density(z: f64, nu: f64, skew: f64) -> f64 {
    use statrs::function::gamma::gamma;
    let c = gamma((nu + 1.0) / 2.0) / gamma(nu / 2.0) / (std::f64::consts::PI * (nu - 2.0)).sqrt();
    let a = 4.0 * skew * c * (nu - 2.0) / (nu - 1.0);
    let b = (1.0 + 3.0 * skew * skew - a * a).sqrt();
    let side = if z < -a / b { 1.0 - skew } else { 1.0 + skew };
    b * c * (1.0 + ((b * z + a) / side).powi(2) / (nu - 2.0)).powf(-(nu + 1.0) / 2.0)
}

#[test]
fn skewed_garch_and_egarch_match_their_textbook_recursions() {
    let [omega, alpha, beta, gamma, nu, skew] = [0.2, 0.25, 0.7, -0.15, 5.5, -0.3];
    // This is the mean of a function of the shock z, by the midpoint rule in v = asinh z. After a
    // missing period, the news impact is replaced by its mean.
    let expectation = |function: &dyn Fn(f64) -> f64| -> f64 {
        let term = |v: f64| {
            1e-4 * v.cosh() * hansen_skewed_t_density(v.sinh(), nu, skew) * function(v.sinh())
        };
        (-100_000..100_000)
            .map(|i| term(1e-4 * (f64::from(i) + 0.5)))
            .sum()
    };
    let reference_log_likelihood =
        |initial_variance: f64, next_variance: &dyn Fn(f64, Option<f64>) -> f64| {
            let mut variance = initial_variance;
            let mut total = 0.0;
            for e in RETURNS {
                let z = (!e.is_nan()).then(|| e / variance.sqrt());
                total += z.map_or(0.0, |z| {
                    hansen_skewed_t_density(z, nu, skew).ln() - variance.ln() / 2.0
                });
                variance = next_variance(variance, z);
            }
            total
        };
    let mean_square = stats::mean_square(&stats::non_missing(&RETURNS));
    let options = json!({"asymmetric": "signed", "errors": "skew-t", "initial_variance": "presample", "intercept": false});
    let theta = [omega, alpha, beta, gamma, nu, skew];

    let news_impact = |z: f64| alpha * z * z + gamma * z.min(0.0).powi(2);
    let initial_variance = omega + (alpha + gamma / 2.0 + beta) * mean_square;
    let expected = reference_log_likelihood(initial_variance, &|variance, z| {
        omega + (beta + z.map_or_else(|| expectation(&news_impact), news_impact)) * variance
    });
    assert_close(
        log_likelihood(&super::garch::KIND, options.clone(), &theta),
        expected,
        1e-8,
        "garch",
    );

    let news_impact = |z: f64| alpha * (z.abs() - std::f64::consts::FRAC_2_PI.sqrt()) + gamma * z;
    let next_variance = |variance: f64, z: Option<f64>| {
        (omega + z.map_or_else(|| expectation(&news_impact), news_impact) + beta * variance.ln())
            .exp()
    };
    let expected =
        reference_log_likelihood((omega + beta * mean_square.ln()).exp(), &next_variance);
    assert_close(
        log_likelihood(&super::garch::egarch::KIND, options, &theta),
        expected,
        1e-8,
        "egarch",
    );
}
