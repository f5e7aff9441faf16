//! Tests of ranking models by their information criteria and marginal likelihoods, in a list and
//! with `tractable compare`.

use crate::support::*;

#[test]
fn a_list_is_aligned_and_ranked_and_a_square_goes_through_the_jacobian() {
    // A gamma distribution of shape 1/2 for y² is the same model as the normal family for y, if its
    // `b0` is twice as large. The two must therefore tie.
    let scratch = Scratch::with_returns(
        "[[model]]\nname = 'AR(2)'\nkind = 'homoscedastic'\nlags = 2\n[[model]]\nname = \
         'normal'\nkind = 'gamma-beta'\nfamily = 'normal'\nb0 = 0.1\nfixed = {theta = \
         0}\n[[model]]\nname = 'squares'\nkind = 'gamma-beta'\nfamily = 'gamma'\nb0 = \
         0.2\ntransform = 'square'\nfixed = {chi = 0.5}\n[[model]]\nkind = 'dlm'\n[states]\ndraws \
         = 0",
    );
    scratch.ok("run c.toml --out o");
    let table = scratch.table("o/comparison");
    assert_eq!(
        (
            table.texts("model").split_off(2),
            table.numbers("observations")
        ),
        (vec!["AR(2)".into(), "dlm".into()], vec![198.0; 4])
    );
    let most = table.numbers("max_log_likelihood");
    let evidence = table.numbers("log_marginal_likelihood");
    let errors = table.numbers("log_marginal_likelihood_se");
    assert_close(most[0], most[1], 1e-6);
    assert_close(evidence[0], evidence[1], 4.5 * errors[0].hypot(errors[1]));
    assert_close(
        table.numbers("probability")[..3].iter().sum::<f64>(),
        1.0,
        1e-12,
    );
    assert!(
        table.numbers("rank")[3].is_nan()
            && scratch.text("o/comparison.html").contains("Cumulative")
    );
    assert_eq!(
        scratch.json("compare o/squares o/normal --out again")["comparison"][0]["dic"],
        table.numbers("dic")[0]
    );
}

#[test]
fn runs_on_other_observations_are_refused_with_the_difference() {
    let scratch = Scratch::with_returns("kind = 'homoscedastic'\n[states]\ndraws = 0");
    scratch.ok("run c.toml --out a");
    for (change, mention) in [
        ("model.lags=1", "199 periods"),
        ("data.scale=100", "100.000 times"),
        ("data.transform=demean", "y.csv, row 2"),
    ] {
        scratch.ok(&format!("run c.toml --out b --force --set {change}"));
        scratch.refused("compare a b", &["same observations", mention]);
    }
}
