//! Tests of the `egarch` posterior: it must not depend on the units of the data, and must stay
//! where the variance recursion is invertible, which means that it forgets its starting value.
//!
//! `write_config` takes further keys of `[data]`, and then the keys of `[model]`. Monte Carlo
//! tolerances are 4.5 standard errors.

use std::f64::consts::TAU;

use crate::support::*;

#[test]
fn the_posterior_does_not_depend_on_the_units_of_the_data() {
    // Without volatility clustering the data say little about beta, so any dependence of its prior
    // on the units would show.
    let scratch = ScratchDir::new();
    scratch.write("y.csv", single_column_csv("y", &normal_noise(300, 1)));
    scratch.write_config("", "kind = 'egarch'\n[states]\ndraws = 0");
    let [small_units, large_units] = [1e-6, 1e6].map(|scale| {
        let run = scratch.run_json(&format!(
            "run c.toml --out o --force --set data.scale={scale}"
        ));
        run["parameters"].clone()
    });
    for name in ["alpha", "beta", "gamma"] {
        let standard_error = json_number(&small_units[name]["mcse_mean"])
            .hypot(json_number(&large_units[name]["mcse_mean"]));
        assert_close(
            small_units[name]["mean"].clone(),
            json_number(&large_units[name]["mean"]),
            4.5 * standard_error,
        );
    }
}

#[test]
fn the_chains_stay_where_the_filter_is_invertible() {
    // This variance responds mainly to the sign of a shock, as in calm years of a share index. Such
    // data favour a negative alpha.
    let mut log_variance = 0.0;
    let mut values = Vec::new();
    for shock in normal_noise(400, 2) {
        values.push(shock * f64::exp(log_variance / 2.0));
        log_variance = 0.97 * log_variance - 0.15 * shock - 0.1 * (shock.abs() - 0.8);
    }
    let scratch = ScratchDir::new();
    scratch.write("y.csv", single_column_csv("y", &values));
    scratch.write_config("", "kind = 'egarch'\n[states]\ndraws = 0");
    let stderr = scratch.run_stderr("run c.toml --out o --strict");
    assert!(!stderr.contains("cut off"), "{stderr}");
    let draws = scratch.read_table("o/draws");
    let alphas = draws.floats("alpha");
    assert!(alphas.iter().any(|&alpha| alpha < 0.0));
    // The recursion is invertible only where alpha exceeds −(1 − beta) √(2π).
    for (alpha, beta) in alphas.into_iter().zip(draws.floats("beta")) {
        assert!(alpha > -(1.0 - beta) * TAU.sqrt());
    }
    scratch.run_ok("forecast o --horizon 2");
    scratch.run_ok("backtest c.toml --out b --set backtest.window=250 --set backtest.start=301");
}
