//! Tests of predictive distributions, value at risk and expected shortfall.
//!
//! The probability integral transform (PIT) of an observation is its one-step predictive
//! distribution function at the observed value. Monte Carlo tolerances are 4.5 standard errors.

use crate::support::*;

/// Settings that shorten the tests: short chains and no state paths.
const QUICK: &str = "[sampler]\nwarmup = 100\ndraws = 250\n[states]\ndraws = 0";

/// Creates a folder whose `y.csv` is simulated from `model`, which must have every parameter fixed,
/// and whose `c.toml` fits that model.
fn simulated(model: &str, periods: usize) -> Scratch {
    let scratch = Scratch::new();
    scratch.configure("", &format!("{model}\n{QUICK}"));
    scratch.ok(&format!("simulate c.toml --periods {periods} --out y.csv"));
    scratch
}

#[test]
fn one_step_intervals_have_their_nominal_coverage() {
    for model in FIXED {
        let scratch = simulated(model, 2_000);
        scratch.ok("run c.toml --out o");
        let pit = scratch.table("o/residuals").numbers("pit");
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
    for model in FIXED {
        let scratch = simulated(model, 60);
        let data = scratch.text("y.csv");
        scratch.ok("run c.toml --out o --set forecast.horizon=1 --set output.level=0.8");
        let forecast = scratch.table("o/forecast");
        let upper = forecast.numbers("upper")[0];
        let error = forecast.numbers("upper_mcse")[0] / forecast.numbers("sd")[0];
        let with_last = |value: f64, out: &str| {
            scratch.write(
                "y.csv",
                format!(
                    "{data}61,{value}{}\n",
                    ",0".repeat(data.lines().last().unwrap().matches(',').count() - 1)
                ),
            );
            scratch.ok(&format!(
                "run c.toml --out {out} --set forecast.horizon=1 --set output.level=0.8"
            ));
            (
                scratch.table(&format!("{out}/residuals")).numbers("pit"),
                scratch.table(&format!("{out}/forecast")).numbers("upper")[0],
            )
        };
        let (pit, next) = with_last(upper, "a");
        let (other_pit, other_next) = with_last(upper + 30.0, "b");
        // The PIT of a count is randomised over the jump of its distribution function, and the
        // sampled scales of the `dlm` depend on the whole series.
        let slack = if model.contains("poisson") {
            0.03
        } else if model.contains("dlm") {
            1e-3 + 4.5 * 0.18 * error
        } else {
            1e-6
        };
        assert_close(pit[pit.len() - 1], 0.9, slack);
        assert!(other_next > next, "{model}");
        let most = if model.contains("dlm") { 1e-3 } else { 1e-6 };
        assert!(
            pit.iter()
                .zip(&other_pit)
                .rev()
                .skip(1)
                .all(|(a, b)| (a - b).abs() < most),
            "{model}"
        );
    }
}

#[test]
fn simulated_paths_follow_the_exact_laws() {
    for model in FIXED
        .iter()
        .filter(|model| !model.contains("dlm") && !model.contains("poisson"))
    {
        let scratch = simulated(model, 60);
        let method = if model.contains("gamma-beta") {
            " --set forecast.method=approximate"
        } else {
            ""
        };
        scratch.ok(&format!(
            "run c.toml --out o --set forecast.horizon=4 --set forecast.risk_levels=0.1 --set \
             forecast.paths=30000{method}"
        ));
        let risk = scratch.table("o/risk");
        let values = scratch.table("o/forecast_draws").numbers("value");
        for (h, _) in risk
            .texts("method")
            .iter()
            .enumerate()
            .filter(|(_, method)| *method != "simulation")
        {
            let bound = -risk.numbers("value_at_risk")[h];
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
fn summed_risk_matches_the_normal_law_and_parameter_uncertainty_gives_intervals() {
    let scratch = Scratch::with_returns(
        "kind = 'homoscedastic'\nfixed = {intercept = 0}\n[forecast]\nhorizon = 4\nrisk_levels = \
         [0.05]",
    );
    let sigma = &scratch.json("run c.toml --out o")["parameters"]["sigma"];
    let risk = scratch.table("o/risk");
    // This is the 95% quantile of the standard normal distribution.
    let z = 1.644_853_626_951_472;
    let value = |name: &str| risk.numbers(name)[3];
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
    let scratch = Scratch::with_returns(
        "kind = 'local-scale'\nfixed = {nu = 1.5, lambda = 0.5, s1 = 1, intercept = \
         0}\n[forecast]\nhorizon = 2",
    );
    scratch.ok("run c.toml --out o");
    let rows = scratch.table("o/forecast");
    assert!(
        rows.numbers("sd").iter().all(|sd| sd.is_nan())
            && rows
                .numbers("mean")
                .iter()
                .chain(&rows.numbers("upper"))
                .all(|value| value.is_finite())
    );
    assert_eq!(
        (rows.texts("origin"), rows.texts("time")),
        (vec!["200".to_string(); 2], vec![String::new(); 2])
    );
}

#[test]
fn a_scenario_is_matched_by_name_and_checked_before_sampling() {
    let scratch = Scratch::new();
    let rows = returns(24, 1)
        .into_iter()
        .enumerate()
        .map(|(i, y)| format!("{},{y},{},{}\n", month(i), i % 5, i % 3));
    scratch.write(
        "y.csv",
        "date,y,a,b\n".to_string() + &rows.collect::<String>(),
    );
    scratch.configure(
        "x = ['a', 'b']",
        "kind = 'homoscedastic'\nfixed = {sigma = 1, intercept = 1, coef = [10, \
         100]}\n[forecast]\nhorizon = 2",
    );
    scratch.refused("run c.toml --out o", &["forecast.future", "`a`, `b`"]);
    let run = "run c.toml --out o --set forecast.future=f.csv";
    for (scenario, mention) in [
        ("B,a\n1,2\n", "1 row"),
        ("a,c\n1,2\n3,4\n", "no column `b`"),
        ("a,b\n1,2\n3,\n", "row 3"),
        ("date,a,b\n2002-05-01,1,2\n2002-06-01,3,4\n", "skips"),
    ] {
        scratch.write("f.csv", scenario);
        scratch.refused(run, &[mention]);
        assert!(!scratch.path("o").exists());
    }
    scratch.write("f.csv", "B,a\n1,2\n3,4\n5,6\n");
    scratch.ok(run);
    let forecast = scratch.table("o/forecast");
    assert_eq!(
        (forecast.numbers("mean"), forecast.texts("time")),
        (vec![121.0, 341.0], vec![month(24), month(25)])
    );
    std::fs::remove_file(scratch.path("f.csv")).unwrap();
    assert_eq!(
        scratch.json("forecast o --horizon 3 --out other")["forecast"][2]["mean"],
        561.0
    );
    assert_eq!(scratch.table("o/forecast"), forecast);
}

#[test]
fn garch_writes_its_density_and_the_series_agree_or_refuse() {
    let scratch = Scratch::with_returns(
        "kind = 'garch'\nfixed = {omega = 0.03, alpha = 0.08, beta = 0.9, intercept = \
         0.2}\n[forecast]\nhorizon = 3",
    );
    scratch.ok("run c.toml --out o");
    let density = scratch.table("o/density");
    let risk = scratch.table("o/risk").numbers("expected_shortfall");
    let values = density.numbers("value").split_off(962);
    let heights = density.numbers("density").split_off(962);
    assert_close(
        (1..values.len())
            .map(|i| (values[i] - values[i - 1]) * (heights[i] + heights[i - 1]) / 2.0)
            .sum::<f64>(),
        1.0,
        1e-4,
    );
    assert_close(
        scratch.table("o/moments").numbers("value")[8],
        scratch.table("o/forecast").numbers("sd")[2].powi(2),
        1e-12,
    );
    assert_close(
        scratch.json("forecast o --set forecast.method=series")["risk"][5]["expected_shortfall"]
            .clone(),
        risk[5],
        1e-8,
    );
    scratch.refused(
        "run c.toml --out p --set forecast.method=series --set model.fixed.beta=0.05",
        &["Assumption 2.2", "recursion"],
    );
    assert_mentions(
        &scratch
            .exits(
                0,
                "run c.toml --out p --set model.lags=1 --set model.fixed.ar=0.5",
            )
            .1,
        &["from horizon 2", "simulated"],
    );
}
