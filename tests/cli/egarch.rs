//! Tests of the `egarch` posterior: it must not depend on the units of the data, and must stay
//! where the variance recursion is invertible, which means that it forgets its starting value.

use std::f64::consts::TAU;

use crate::support::*;

#[test]
fn the_posterior_does_not_depend_on_the_units_of_the_data() {
    // Without volatility clustering the data say little about beta, so any dependence of its prior
    // on the units would show.
    let scratch = Scratch::new();
    scratch.write("y.csv", column("y", &noise(300, 1)));
    scratch.configure("", "kind = 'egarch'\n[states]\ndraws = 0");
    let [small, large] = [1e-6, 1e6].map(|scale| {
        let run = scratch.json(&format!(
            "run c.toml --out o --force --set data.scale={scale}"
        ));
        run["parameters"].clone()
    });
    for name in ["alpha", "beta", "gamma"] {
        let error = number(&small[name]["mcse_mean"]).hypot(number(&large[name]["mcse_mean"]));
        assert_close(
            small[name]["mean"].clone(),
            number(&large[name]["mean"]),
            4.5 * error,
        );
    }
}

#[test]
fn the_chains_stay_where_the_filter_is_invertible() {
    // This variance responds mainly to the sign of a shock, as in calm years of a share index. Such
    // data favour a negative alpha.
    let mut log_variance = 0.0;
    let mut values = Vec::new();
    for shock in noise(400, 2) {
        values.push(shock * f64::exp(log_variance / 2.0));
        log_variance = 0.97 * log_variance - 0.15 * shock - 0.1 * (shock.abs() - 0.8);
    }
    let scratch = Scratch::new();
    scratch.write("y.csv", column("y", &values));
    scratch.configure("", "kind = 'egarch'\n[states]\ndraws = 0");
    let told = scratch.told("run c.toml --out o --strict");
    assert!(!told.contains("cut off"), "{told}");
    let draws = scratch.table("o/draws");
    let alphas = draws.numbers("alpha");
    assert!(alphas.iter().any(|&alpha| alpha < 0.0));
    for (alpha, beta) in alphas.into_iter().zip(draws.numbers("beta")) {
        assert!(alpha > -(1.0 - beta) * TAU.sqrt());
    }
    scratch.ok("forecast o --horizon 2");
    scratch.ok("backtest c.toml --out b --set backtest.window=250 --set backtest.start=301");
}
