//! Tests of ranking models by their information criteria and marginal likelihoods, in a list and
//! with `tractable compare`.
//!
//! `with_returns` writes 200 simulated returns to `y.csv`, and a `c.toml` with the given keys of
//! `[model]`. Monte Carlo tolerances are 4.5 standard errors.

use crate::support::*;

#[test]
fn a_list_is_ranked_on_common_periods_with_the_jacobian_of_a_square_transform() {
    // A gamma distribution of shape 1/2 for y² is the same model as the normal family for y, if its
    // `b0` is twice as large. The two must therefore tie.
    let scratch = ScratchDir::with_returns(
        "[[model]]\nname = 'AR(2)'\nkind = 'homoscedastic'\nlags = 2\n[[model]]\nname = \
         'normal'\nkind = 'gamma-beta'\nfamily = 'normal'\nb0 = 0.1\nfixed = {theta = \
         0}\n[[model]]\nname = 'squares'\nkind = 'gamma-beta'\nfamily = 'gamma'\nb0 = \
         0.2\ntransform = 'square'\nfixed = {chi = 0.5}\n[[model]]\nkind = 'dlm'\n[states]\ndraws \
         = 0",
    );
    scratch.run_ok("run c.toml --out o");
    // The rows are ordered by DIC, with the two tied models first. The `dlm` comes last and has no
    // rank, because its DIC is conditional on latent scales. The two lags of the AR(2) leave every
    // model 198 periods.
    let table = scratch.read_table("o/comparison");
    assert_eq!(
        (
            table.strings("model").split_off(2),
            table.floats("observations")
        ),
        (vec!["AR(2)".into(), "dlm".into()], vec![198.0; 4])
    );
    let max_log_likelihoods = table.floats("max_log_likelihood");
    let log_marginal_likelihoods = table.floats("log_marginal_likelihood");
    let standard_errors = table.floats("log_marginal_likelihood_se");
    assert_close(max_log_likelihoods[0], max_log_likelihoods[1], 1e-6);
    assert_close(
        log_marginal_likelihoods[0],
        log_marginal_likelihoods[1],
        4.5 * standard_errors[0].hypot(standard_errors[1]),
    );
    assert_close(
        table.floats("probability")[..3].iter().sum::<f64>(),
        1.0,
        1e-12,
    );
    assert!(
        table.floats("rank")[3].is_nan()
            && scratch
                .read_text("o/comparison.html")
                .contains("Cumulative")
    );
    assert_eq!(
        scratch.run_json("compare o/squares o/normal --out again")["comparison"][0]["dic"],
        table.floats("dic")[0]
    );
}

#[test]
fn runs_on_other_observations_are_refused_with_the_difference() {
    let scratch = ScratchDir::with_returns("kind = 'homoscedastic'\n[states]\ndraws = 0");
    scratch.run_ok("run c.toml --out a");
    for (change, fragment) in [
        ("model.lags=1", "199 periods"),
        ("data.scale=100", "100.000 times"),
        ("data.transform=demean", "y.csv, row 2"),
    ] {
        scratch.run_ok(&format!("run c.toml --out b --force --set {change}"));
        scratch.assert_input_error("compare a b", &["same observations", fragment]);
    }
}
