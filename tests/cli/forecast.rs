//! Tests of predictive distributions, value at risk and expected shortfall.
//!
//! The probability integral transform (PIT) of an observation is its one-step predictive
//! distribution function at the observed value. Monte Carlo tolerances are 4.5 standard errors.
//!
//! `with_returns` writes 200 simulated returns to `y.csv`, and a `c.toml` with the given keys of
//! `[model]`. `write_config` takes further keys of `[data]`, and then the keys of `[model]`.
//! `FIXED_MODELS` holds univariate models with every parameter fixed.

use crate::support::*;

/// Settings that shorten the tests: short chains and no state paths.
const QUICK_SAMPLER: &str = "[sampler]\nwarmup = 100\ndraws = 250\n[states]\ndraws = 0";

/// Creates a folder whose `y.csv` is simulated from `model`, which must have every parameter fixed,
/// and whose `c.toml` fits that model.
fn scratch_with_simulated_data(model: &str, periods: usize) -> ScratchDir {
    let scratch = ScratchDir::new();
    scratch.write_config("", &format!("{model}\n{QUICK_SAMPLER}"));
    scratch.run_ok(&format!("simulate c.toml --periods {periods} --out y.csv"));
    scratch
}

#[test]
fn one_step_intervals_have_their_nominal_coverage() {
    for model in FIXED_MODELS {
        let scratch = scratch_with_simulated_data(model, 2_000);
        scratch.run_ok("run c.toml --out o");
        let pit = scratch.read_table("o/residuals").floats("pit");
        for level in [0.5, 0.9] {
            let covered: Vec<f64> = pit
                .iter()
                .map(|pit| f64::from((pit - 0.5).abs() < level / 2.0))
                .collect();
            assert_close(
                mean(&covered),
                level,
                4.5 * (level * (1.0 - level) / 2e3).sqrt(),
            );
        }
    }
}

/// An observation at the forecast's 90% quantile must have a PIT of 0.9. Together with the test of
/// the residuals' coverage, this establishes the coverage of the forecast itself.
#[test]
fn the_next_observations_residual_agrees_with_the_forecast_and_leaves_earlier_ones_alone() {
    for model in FIXED_MODELS {
        let scratch = scratch_with_simulated_data(model, 60);
        let data = scratch.read_text("y.csv");
        scratch.run_ok("run c.toml --out o --set forecast.horizon=1 --set output.level=0.8");
        let forecast = scratch.read_table("o/forecast");
        let upper = forecast.floats("upper")[0];
        let relative_mcse = forecast.floats("upper_mcse")[0] / forecast.floats("sd")[0];
        // The simulated file has the period, `y` and then further columns, which the new row fills
        // with zeros.
        let run_with_appended = |value: f64, out: &str| {
            scratch.write(
                "y.csv",
                format!(
                    "{data}61,{value}{}\n",
                    ",0".repeat(data.lines().last().unwrap().matches(',').count() - 1)
                ),
            );
            scratch.run_ok(&format!(
                "run c.toml --out {out} --set forecast.horizon=1 --set output.level=0.8"
            ));
            (
                scratch
                    .read_table(&format!("{out}/residuals"))
                    .floats("pit"),
                scratch
                    .read_table(&format!("{out}/forecast"))
                    .floats("upper")[0],
            )
        };
        let (pit, next_upper) = run_with_appended(upper, "a");
        let (other_pit, other_next_upper) = run_with_appended(upper + 30.0, "b");
        // The PIT of a count is randomised over the jump of its distribution function, and the
        // sampled scales of the `dlm` depend on the whole series. The factor 0.18, the standard
        // normal density at its 90% quantile, converts an error in the quantile to one in the PIT.
        let tolerance = if model.contains("poisson") {
            0.03
        } else if model.contains("dlm") {
            1e-3 + 4.5 * 0.18 * relative_mcse
        } else {
            1e-6
        };
        assert_close(pit[pit.len() - 1], 0.9, tolerance);
        assert!(other_next_upper > next_upper, "{model}");
        let max_change = if model.contains("dlm") { 1e-3 } else { 1e-6 };
        assert!(
            pit.iter()
                .zip(&other_pit)
                .rev()
                .skip(1)
                .all(|(a, b)| (a - b).abs() < max_change),
            "{model}"
        );
    }
}

#[test]
fn simulated_paths_follow_the_exact_predictive_distributions() {
    for model in FIXED_MODELS
        .iter()
        .filter(|model| !model.contains("dlm") && !model.contains("poisson"))
    {
        let scratch = scratch_with_simulated_data(model, 60);
        let method = if model.contains("gamma-beta") {
            " --set forecast.method=approximate"
        } else {
            ""
        };
        scratch.run_ok(&format!(
            "run c.toml --out o --set forecast.horizon=4 --set forecast.risk_levels=0.1 --set \
             forecast.paths=30000{method}"
        ));
        let risk = scratch.read_table("o/risk");
        let values = scratch.read_table("o/forecast_draws").floats("value");
        // With one tail probability, `risk` has a row for each horizon. `values` holds the four
        // horizons of each path in turn, and a tenth of the paths must fall below the exact
        // quantile.
        for (h, _) in risk
            .strings("method")
            .iter()
            .enumerate()
            .filter(|(_, method)| *method != "simulation")
        {
            let bound = -risk.floats("value_at_risk")[h];
            let below: Vec<f64> = values[h..]
                .iter()
                .step_by(4)
                .map(|&y| f64::from(y < bound))
                .collect();
            assert_close(mean(&below), 0.1, 4.5 * (0.09f64 / 3e4).sqrt());
        }
    }
}

#[test]
fn summed_risk_matches_the_normal_distribution_and_parameter_uncertainty_gives_intervals() {
    let scratch = ScratchDir::with_returns(
        "kind = 'homoscedastic'\nfixed = {intercept = 0}\n[forecast]\nhorizon = 4\nrisk_levels = \
         [0.05]",
    );
    let sigma = &scratch.run_json("run c.toml --out o")["parameters"]["sigma"];
    let risk = scratch.read_table("o/risk");
    // This is the 95% quantile of the standard normal distribution.
    let z = 1.644_853_626_951_472;
    // Row 3 is horizon 4, where the sum of four periods has twice the standard deviation of one.
    let value = |name: &str| risk.floats(name)[3];
    assert_close(
        value("cumulative_value_at_risk"),
        2.0 * value("value_at_risk"),
        4.5 * value("cumulative_value_at_risk_mcse"),
    );
    // The interval's ends come from 400 parameter draws, and from 100 for the sum. Their 2.5%
    // quantiles have standard errors of 0.14 and 0.27 posterior standard deviations.
    let sd = sigma["sd"].as_f64().unwrap();
    assert_close(
        value("value_at_risk_upper"),
        z * sigma["upper"].as_f64().unwrap(),
        4.5 * 0.14 * z * sd,
    );
    assert_close(
        value("cumulative_value_at_risk_lower"),
        2.0 * z * sigma["lower"].as_f64().unwrap(),
        4.5 * 0.27 * 2.0 * z * sd,
    );
}

#[test]
fn moments_that_do_not_exist_are_null() {
    let scratch = ScratchDir::with_returns(
        "kind = 'local-scale'\nfixed = {nu = 1.5, lambda = 0.5, s1 = 1, intercept = \
         0}\n[forecast]\nhorizon = 2",
    );
    scratch.run_ok("run c.toml --out o");
    let rows = scratch.read_table("o/forecast");
    assert!(
        rows.floats("sd").iter().all(|sd| sd.is_nan())
            && rows
                .floats("mean")
                .iter()
                .chain(&rows.floats("upper"))
                .all(|value| value.is_finite())
    );
    assert_eq!(
        (rows.strings("origin"), rows.strings("time")),
        (vec!["200".to_string(); 2], vec![String::new(); 2])
    );
}

#[test]
fn future_regressors_are_matched_by_name_and_checked_before_sampling() {
    let scratch = ScratchDir::new();
    let rows = simulated_returns(24, 1)
        .into_iter()
        .enumerate()
        .map(|(i, y)| format!("{},{y},{},{}\n", month_start(i), i % 5, i % 3));
    scratch.write(
        "y.csv",
        "date,y,a,b\n".to_string() + &rows.collect::<String>(),
    );
    scratch.write_config(
        "x = ['a', 'b']",
        "kind = 'homoscedastic'\nfixed = {sigma = 1, intercept = 1, coef = [10, \
         100]}\n[forecast]\nhorizon = 2",
    );
    scratch.assert_input_error("run c.toml --out o", &["forecast.future", "`a`, `b`"]);
    let run = "run c.toml --out o --set forecast.future=f.csv";
    for (future_csv, fragment) in [
        ("B,a\n1,2\n", "1 row"),
        ("a,c\n1,2\n3,4\n", "no column `b`"),
        ("a,b\n1,2\n3,\n", "row 3"),
        ("date,a,b\n2002-05-01,1,2\n2002-06-01,3,4\n", "skips"),
    ] {
        scratch.write("f.csv", future_csv);
        scratch.assert_input_error(run, &[fragment]);
        assert!(!scratch.path("o").exists());
    }
    // The mean is 1 + 10 a + 100 b. The run keeps all three rows, so a later forecast can use the
    // third after the file is gone.
    scratch.write("f.csv", "B,a\n1,2\n3,4\n5,6\n");
    scratch.run_ok(run);
    let forecast = scratch.read_table("o/forecast");
    assert_eq!(
        (forecast.floats("mean"), forecast.strings("time")),
        (vec![121.0, 341.0], vec![month_start(24), month_start(25)])
    );
    std::fs::remove_file(scratch.path("f.csv")).unwrap();
    assert_eq!(
        scratch.run_json("forecast o --horizon 3 --out other")["forecast"][2]["mean"],
        561.0
    );
    assert_eq!(scratch.read_table("o/forecast"), forecast);
}

#[test]
fn garch_writes_its_density_and_the_series_method_agrees_or_is_refused() {
    let scratch = ScratchDir::with_returns(
        "kind = 'garch'\nfixed = {omega = 0.03, alpha = 0.08, beta = 0.9, intercept = \
         0.2}\n[forecast]\nhorizon = 3",
    );
    scratch.run_ok("run c.toml --out o");
    let density = scratch.read_table("o/density");
    let risk = scratch.read_table("o/risk").floats("expected_shortfall");
    // The density has 481 points at each horizon, so those from 962 on are of the third. By the
    // trapezium rule, they must integrate to one.
    let values = density.floats("value").split_off(962);
    let densities = density.floats("density").split_off(962);
    assert_close(
        (1..values.len())
            .map(|i| (values[i] - values[i - 1]) * (densities[i] + densities[i - 1]) / 2.0)
            .sum::<f64>(),
        1.0,
        1e-4,
    );
    // Each horizon has the central moments of orders 2, 4, 6 and 8, so row 8 is the third variance.
    assert_close(
        scratch.read_table("o/moments").floats("value")[8],
        scratch.read_table("o/forecast").floats("sd")[2].powi(2),
        1e-12,
    );
    // The series method is that of Abadir, Luati and Paruolo (2023), whose Assumption 2.2 is a
    // lower bound on beta. Row 5 is the 5% level at horizon 3.
    assert_close(
        scratch.run_json("forecast o --set forecast.method=series")["risk"][5]["expected_shortfall"]
            .clone(),
        risk[5],
        1e-8,
    );
    scratch.assert_input_error(
        "run c.toml --out p --set forecast.method=series --set model.fixed.beta=0.05",
        &["Assumption 2.2", "recursion"],
    );
    assert_contains_all(
        &scratch
            .run_expecting(
                0,
                "run c.toml --out p --set model.lags=1 --set model.fixed.ar=0.5",
            )
            .1,
        &["from horizon 2", "simulated"],
    );
}
