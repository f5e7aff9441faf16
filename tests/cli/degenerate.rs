//! Tests of count series at the edge of what a model accepts: constant counts, and a negative
//! count.

use crate::support::*;

#[test]
fn constant_counts_have_their_rate() {
    let scratch = Scratch::new();
    for count in [0.0, 3.0] {
        scratch.write("y.csv", column("y", &[count; 60]));
        scratch.configure("", "kind = 'latent-ar'\n[forecast]\nhorizon = 1");
        scratch.ok("run c.toml --out o --force --strict");
        let forecast = scratch.table("o/forecast");
        assert_eq!(forecast.numbers("median")[0], count);
        // The mean of 60 Poisson counts with a rate of three has a standard error of 0.22.
        assert_close(forecast.numbers("mean")[0], count, 0.22);
    }
}

#[test]
fn a_negative_count_is_refused_with_the_option_for_corrections_and_its_bias() {
    let scratch = Scratch::new();
    let mut counts: Vec<f64> = noise(60, 1)
        .iter()
        .map(|z| (20.0 + 4.0 * z).round())
        .collect();
    counts[30] = -7.0;
    scratch.write("y.csv", column("y", &counts));
    for model in [
        "kind = 'latent-ar'",
        "kind = 'gamma-beta'\nfamily = 'poisson'",
    ] {
        scratch.configure("", model);
        scratch.refused("check c.toml", &["row 32", "data.negatives", "too high"]);
        scratch.ok("check c.toml --set data.negatives=missing");
    }
}
