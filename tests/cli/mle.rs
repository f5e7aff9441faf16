//! Tests of `tractable mle`: maximum likelihood estimates, their standard errors, and the warnings
//! for maxima that cannot be trusted.

use crate::support::*;

#[test]
fn the_normal_model_has_its_textbook_estimates_and_errors() {
    let scratch = Scratch::with_returns(
        "kind = 'homoscedastic'\n[forecast]\nhorizon = 1\nrisk_levels = [0.05]",
    );
    let fit = scratch.json("mle c.toml --out o");
    let y = returns(200, 1);
    let sd = mean(
        &y.iter()
            .map(|value| (value - mean(&y)).powi(2))
            .collect::<Vec<_>>(),
    )
    .sqrt();
    let sigma = &fit["parameters"]["sigma"];
    let intercept = &fit["parameters"]["intercept"];
    assert_close(intercept["estimate"].clone(), mean(&y), 1e-4);
    assert_close(intercept["se"].clone(), sd / 200f64.sqrt(), 1e-5);
    assert_close(sigma["se"].clone(), sd / 20.0, 1e-5);
    assert_close(
        sigma["upper"].clone(),
        sd * (1.959_964f64 / 20.0).exp(),
        1e-4,
    );
    assert_close(
        fit["bic"].clone(),
        200.0 * ((std::f64::consts::TAU * sd * sd).ln() + 1.0) + 2.0 * 200f64.ln(),
        1e-5,
    );
    assert_close(scratch.table("o/states").numbers("mean")[7], sd * sd, 1e-4);

    // The upper end of the interval is the largest value at risk on the 95% confidence ellipse of
    // ln sigma and the intercept. The ellipse's squared radius is 5.991, the 95% quantile of χ²(2).
    let on_ellipse = |angle: f64| {
        1.644_853_6 * sd * (2.447_747 * angle.cos() / 20.0).exp() - mean(&y)
            + 2.447_747 * angle.sin() * sd / 200f64.sqrt()
    };
    let largest = (0..6_300)
        .map(|step| on_ellipse(f64::from(step) / 1e3))
        .fold(0.0, f64::max);
    assert_close(fit["risk"][0]["value_at_risk_upper"].clone(), largest, 1e-3);
}

#[test]
fn the_sandwich_matches_its_closed_form_where_garch_is_constant() {
    let scratch = Scratch::with_returns(
        "kind = 'garch'\ninitial_variance = 1\nfixed = {alpha = 0, beta = 0, intercept = 0}",
    );
    let squares: Vec<f64> = returns(200, 1)[1..].iter().map(|y| y * y).collect();
    let spread = mean(
        &squares
            .iter()
            .map(|square| (square - mean(&squares)).powi(2))
            .collect::<Vec<_>>(),
    );
    assert_close(
        scratch.json("mle c.toml")["parameters"]["omega"]["se_sandwich"].clone(),
        (spread / 199.0).sqrt(),
        1e-4,
    );
}

#[test]
fn a_maximum_on_an_edge_is_said_to_be_there() {
    let scratch = Scratch::with_returns("kind = 'gamma-beta'\nfamily = 'pareto'");
    let y: Vec<f64> = returns(200, 1)
        .iter()
        .map(|y| 3.0 * y.abs().exp())
        .collect();
    scratch.write("y.csv", column("y", &y));
    let fit = scratch.json("mle c.toml");
    let rho = &fit["parameters"]["rho"];
    let w = &fit["parameters"]["w"];
    assert!(
        rho["estimate"] == y.iter().copied().fold(f64::INFINITY, f64::min)
            && rho["se"].is_null()
            && w["se"].is_number()
    );
    assert_mentions(fit["warnings"][0].as_str().unwrap(), &["edge", "`rho`"]);
    scratch.configure("", "kind = 'dlm'");
    scratch.refused("mle c.toml", &["exact likelihood"]);
}

#[test]
fn the_var_has_a_maximum_and_a_spike_is_not_taken_for_one() {
    let scratch = Scratch::new();
    let fit = scratch.json("mle ROOT/configs/us-var-thesis.toml --set model.drift=none --strict");
    let [lower, estimate, upper] =
        ["lower", "estimate", "upper"].map(|key| number(&fit["parameters"]["lambda"][key]));
    assert!(
        0.8 < lower && lower < estimate && estimate < upper && upper < 1.0,
        "{fit}"
    );
    // On these data the likelihood rises towards nu = 1/2, below which it is unbounded wherever a
    // residual is zero.
    let fit = scratch.json("mle ROOT/configs/us-inflation.toml --set model.kind=gamma-sv");
    assert!(
        fit["parameters"]["intercept"]["se"].is_null()
            && ["spike", "cusps"]
                .iter()
                .any(|word| fit["warnings"].to_string().contains(word)),
        "{fit}"
    );
}

#[test]
fn starts_that_disagree_are_not_called_converged() {
    let full_drift = "mle ROOT/configs/us-var-thesis.toml --set model.drift=full --set data.to=1990 \
                      --set responses.dates=[]";
    // With so many local maxima, rounding decides where the optimiser ends for any one seed, so
    // several seeds are tried.
    let fit = (3..9)
        .map(|seed| Scratch::new().json(&format!("{full_drift} --set sampler.seed={seed}")))
        .find(|fit| fit["warnings"].to_string().contains("the starts disagree"));
    assert_eq!(fit.unwrap()["converged"], false);
}

#[test]
fn a_risk_region_that_cannot_be_evaluated_is_left_out() {
    let scratch = Scratch::with_returns("kind = 'gamma-sv'\nlags = 1\n[forecast]\nhorizon = 1");
    scratch.write(
        "y.csv",
        column(
            "y",
            &[
                1.518, 0.883, 2.711, -0.542, 0.186, -0.733, 0.405, 0.856, -0.202, 1.003, 1.017,
                0.701, -1.064, -1.357, 0.209,
            ],
        ),
    );
    assert_mentions(&scratch.told("mle c.toml --out o"), &["no intervals"]);
    let risk = scratch.table("o/risk");
    assert!(
        risk.numbers("value_at_risk")[0] > 0.0 && risk.numbers("value_at_risk_upper")[0].is_nan()
    );
}
