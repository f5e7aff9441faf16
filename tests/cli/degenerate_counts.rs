//! Tests of count series at the edge of what a model accepts: constant counts, and a negative
//! count.
//!
//! `write_config` takes further keys of `[data]`, and then the keys of `[model]`.

use crate::support::*;

#[test]
fn constant_counts_are_forecast_at_their_value() {
    let scratch = ScratchDir::new();
    for count in [0.0, 3.0] {
        scratch.write("y.csv", single_column_csv("y", &[count; 60]));
        scratch.write_config("", "kind = 'latent-ar'\n[forecast]\nhorizon = 1");
        scratch.run_ok("run c.toml --out o --force --strict");
        let forecast = scratch.read_table("o/forecast");
        assert_eq!(forecast.floats("median")[0], count);
        // The mean of 60 Poisson counts with a rate of three has a standard error of 0.22.
        assert_close(forecast.floats("mean")[0], count, 0.22);
    }
}

#[test]
fn a_negative_count_is_refused_with_the_option_for_corrections_and_its_bias() {
    let scratch = ScratchDir::new();
    let mut counts: Vec<f64> = normal_noise(60, 1)
        .iter()
        .map(|z| (20.0 + 4.0 * z).round())
        .collect();
    counts[30] = -7.0;
    scratch.write("y.csv", single_column_csv("y", &counts));
    for model in [
        "kind = 'latent-ar'",
        "kind = 'gamma-beta'\nfamily = 'poisson'",
    ] {
        scratch.write_config("", model);
        scratch.assert_input_error("check c.toml", &["row 32", "data.negatives", "too high"]);
        scratch.run_ok("check c.toml --set data.negatives=missing");
    }
}
