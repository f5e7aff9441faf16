//! Tests of the options of the volatility models: regressors of the variance, leverage, skewed
//! shocks, the series method for the likelihood, and forecasts from fixed parameters. The series
//! method sums an infinite series expansion, which `model.terms` truncates.
//!
//! `with_returns` writes 200 simulated returns to `y.csv`, and a `c.toml` with the given keys of
//! `[model]`. `write_config` takes further keys of `[data]`, and then the keys of `[model]`.
//! `FIXED_MODELS` holds univariate models with every parameter fixed. Monte Carlo tolerances are
//! 4.5 standard errors.

use crate::support::*;

/// Creates a folder with 400 returns `y` whose variance is four times as high on every fifth day,
/// when the regressor `news` is one. The column `plain` holds the returns without that effect, and
/// `next.csv` holds three future values of `news`.
fn scratch_with_announcements(model: &str) -> ScratchDir {
    let scratch = ScratchDir::new();
    let row = |(t, y): (usize, f64)| {
        let news = f64::from(t % 5 == 0);
        format!("{},{y},{news}", y * (1.0 + news))
    };
    scratch.write(
        "y.csv",
        csv_text(
            "y,plain,news",
            simulated_returns(400, 3).into_iter().enumerate().map(row),
        ),
    );
    scratch.write("next.csv", "news\n1\n0\n1\n");
    scratch.write_config("variance_x = ['news']", model);
    scratch
}

#[test]
fn a_regressor_of_the_variance_only_rescales_each_period() {
    let is_volatility_model = |model: &&str| {
        ["-sv'", "garch'", "local-scale'"]
            .iter()
            .any(|suffix| model.contains(suffix))
    };
    for model in FIXED_MODELS
        .into_iter()
        .filter(is_volatility_model)
        .filter(|model| !model.contains("lags"))
    {
        let other_tables = "[states]\ndraws = 20\n[forecast]\nhorizon = 3\nsimulations = 1000";
        let scaled_model = model.replace(
            "fixed = {",
            &format!("fixed = {{variance_coef = {}, ", 4f64.ln()),
        );
        let scratch = scratch_with_announcements(&format!(
            "{scaled_model}\n{other_tables}\nfuture = 'next.csv'"
        ));
        let scaled_log_likelihood =
            json_number(&scratch.run_json("loglik c.toml")["log_likelihood"]);
        scratch.run_ok("run c.toml --out scaled");
        // This forecast works only if the run has stored the regressor and its future values.
        scratch.run_ok("forecast scaled");
        scratch.write_config("", &format!("{model}\n{other_tables}"));
        let plain_log_likelihood =
            json_number(&scratch.run_json("loglik c.toml --set data.y=plain")["log_likelihood"]);
        // Doubling 80 of the returns lowers the log-likelihood by the log Jacobian, 80 ln 2.
        assert_close(
            scaled_log_likelihood,
            plain_log_likelihood - 80.0 * 2f64.ln(),
            1e-7,
        );
        scratch.run_ok("run c.toml --set data.y=plain --out plain");
        let ratios = |table: &str, name: &str| -> Vec<f64> {
            let [scaled, plain] = ["scaled", "plain"]
                .map(|run| scratch.read_table(&format!("{run}/{table}")).floats(name));
            scaled
                .iter()
                .zip(plain)
                .map(|(scaled, plain)| scaled / plain)
                .collect()
        };
        // `news` is 1, 0, 1 in the forecast and 1, 0, 0 in the first three periods. Where it is
        // one, it doubles a quantile of the return and multiplies the variance by four.
        for (actual, expected) in ratios("forecast", "lower").into_iter().zip([2.0, 1.0, 2.0]) {
            assert_close(actual, expected, 1e-5);
        }
        for name in ["median", "filtered_mean", "filtered_upper"] {
            for (actual, expected) in ratios("states", name).into_iter().zip([4.0, 1.0, 1.0]) {
                assert_close(actual, expected, 1e-5);
            }
        }
    }
}

#[test]
fn a_regressor_of_the_variance_is_estimated_and_checked() {
    let scratch = scratch_with_announcements("kind = 'lognormal-sv'\n[states]\ndraws = 0");
    let estimate =
        &scratch.run_json("run c.toml --strict --out o")["parameters"]["variance_coef[news]"];
    assert_close(
        estimate["mean"].clone(),
        4f64.ln(),
        3.0 * json_number(&estimate["sd"]),
    );
    scratch.assert_input_error("forecast o", &["future", "`news`"]);
    scratch.assert_input_error(
        "check c.toml --set data.variance_x=y",
        &["named twice", "variance_x"],
    );
    scratch.assert_input_error(
        "check c.toml --set data.variance_x=new",
        &["data.variance_x", "`news`"],
    );
    scratch.assert_input_error("check c.toml --set model.kind=dlm", &["variance_x", "dlm"]);
}

#[test]
fn garch_forecasts_from_a_first_variance_without_any_data() {
    let scratch = ScratchDir::new();
    let model = "[model]\nkind = 'garch'\nasymmetric = true\nintercept = false\n\
                 fixed = {omega = 0.25, alpha = 0.1, beta = 0.7, gamma = 0.2}\n";
    scratch.write("c.toml", model);
    scratch.assert_input_error("forecast c.toml", &["initial_variance", "data.path"]);
    scratch.write("c.toml", format!("{model}initial_variance = 1.05"));
    scratch.run_ok("forecast c.toml --risk-levels 0.01 --out f");
    // Rows 1 and 9 are horizons 2 and 10. The reference values come from a separate computation,
    // which was checked against a series expansion and simulation.
    let risk = scratch.read_table("f/risk");
    assert_close(risk.floats("value_at_risk")[1], 2.581_306_4, 1e-7);
    assert_close(risk.floats("expected_shortfall")[9], 4.267_652_9, 1e-7);
    assert_eq!(risk.floats("origin")[0], 0.0);
    assert!(
        scratch
            .read_table("f/density")
            .floats("density")
            .iter()
            .any(|&value| value > 0.3)
    );
    scratch.assert_input_error(
        "forecast c.toml --set model.errors=t",
        &["`nu`", "[model.fixed]"],
    );
    scratch.assert_input_error("forecast c.toml --set model.lags=1", &["without lags"]);
}

#[test]
fn egarch_under_t_shocks_says_that_it_has_no_variance_beyond_one_step() {
    let scratch = ScratchDir::with_returns(
        "kind = 'egarch'\nerrors = 't'\nfixed = {omega = 0, alpha = 0.2, beta = 0.9, gamma = -0.1, \
         nu = 6, intercept = 0}\n[forecast]\nhorizon = 2\nrisk_levels = 0.01",
    );
    assert_contains_all(
        &scratch.run_stderr("run c.toml --out o"),
        &["from horizon 2", "no finite variance"],
    );
    let sd = scratch.read_table("o/forecast").floats("sd");
    assert!(sd[0] > 0.0 && sd[1].is_nan());
    let risk = scratch.read_table("o/risk");
    assert!(risk.floats("value_at_risk")[1] > 0.0 && risk.floats("expected_shortfall")[1].is_nan());
    assert_contains_all(&scratch.read_text("o/report.html"), &["News impact"]);
}

#[test]
fn a_plain_gamma_that_piles_up_at_zero_is_told_to_be_signed() {
    let scratch = ScratchDir::new();
    // The data have a negative gamma. `asymmetric = true` keeps gamma at or above zero, whereas
    // "signed" needs only alpha + gamma to be.
    scratch.write(
        "s.toml",
        "[model]\nkind = 'garch'\nasymmetric = 'signed'\n\
         fixed = {omega = 0.05, alpha = 0.25, beta = 0.8, gamma = -0.22, intercept = 0}",
    );
    scratch.run_ok("simulate s.toml --periods 1500 --out y.csv");
    scratch.write_config("", "kind = 'garch'\nasymmetric = true\n[states]\ndraws = 0");
    assert_contains_all(
        &scratch.run_stderr("run c.toml --out plain"),
        &["piles up at zero", "\"signed\""],
    );
    let signed = scratch.run_json("run c.toml --set model.asymmetric=signed --strict --out signed");
    let gamma = &signed["parameters"]["gamma"];
    assert_close(
        gamma["mean"].clone(),
        -0.22,
        3.0 * json_number(&gamma["sd"]),
    );
    assert!(!signed["warnings"].to_string().contains("piles"));
    scratch.assert_input_error(
        "simulate s.toml --set model.fixed.gamma=-0.3",
        &["alpha + gamma"],
    );
}

#[test]
fn a_truncated_series_expansion_reports_the_log_likelihood_it_omits() {
    let scratch = ScratchDir::with_returns(
        "kind = 'inverse-gamma-sv'\nfixed = {b2 = 0.02, rho = 0.95, n = 4, intercept = 0}",
    );
    let full_log_likelihood = json_number(&scratch.run_json("loglik c.toml")["log_likelihood"]);
    let series_command = "loglik c.toml --set model.method=series --set model.terms";
    let truncated = scratch.run_json(&format!("{series_command}=60"));
    assert!(json_number(&truncated["truncated"]) > 0.1);
    assert_close(
        json_number(&truncated["log_likelihood"]) + json_number(&truncated["truncated"]),
        full_log_likelihood,
        1e-9,
    );
    assert_contains_all(
        &scratch.run_stderr(&format!("{series_command}=60")),
        &["model.terms", "Raise model.terms"],
    );
    assert_close(
        scratch.run_json(&format!("{series_command}=500"))["truncated"].clone(),
        0.0,
        1e-6,
    );
    scratch.assert_input_error(
        "loglik c.toml --set model.terms=60",
        &["terms", "\"series\""],
    );
}

/// With every parameter fixed, the filtered and the smoothed distribution of the last period's
/// state are the same.
#[test]
fn the_filtered_band_ends_where_the_smoothed_one_does() {
    for model in FIXED_MODELS
        .iter()
        .filter(|model| !model.contains("poisson"))
    {
        let scratch = ScratchDir::new();
        scratch.write("y.csv", single_column_csv("y", &simulated_returns(40, 2)));
        scratch.write_config("", &format!("{model}\n[output]\nlevel = 0.5"));
        scratch.run_ok("run c.toml --out o");
        let states = scratch.read_table("o/states");
        // The rows are ordered by state and then by period, so `last` reads the first state's last
        // period.
        let periods = states.floats("t")[states.floats("t").len() - 1] as usize;
        let last = |name: &str| states.floats(name)[periods - 1];
        let interquartile_range = last("upper") - last("lower");
        // The difference between a quartile of 500 draws and one of 1,000 has a standard error of
        // 0.055 interquartile ranges. For the upper quartile of a skewed distribution it is 1.5
        // times that.
        assert_close(
            last("filtered_lower"),
            last("lower"),
            0.35 * interquartile_range + 1e-12,
        );
        assert_close(
            last("filtered_upper"),
            last("upper"),
            0.35 * interquartile_range + 1e-12,
        );
        assert!(states.floats("filtered_sd").iter().all(|&sd| sd >= 0.0));
    }
}

#[test]
fn gjr_persistence_weights_gamma_by_the_variance_share_of_negative_shocks() {
    let model = "kind = 'garch'\nasymmetric = true\nerrors = 'skew-t'\nintercept = false\ninitial_variance = 1\n\
                 fixed = {omega = 0.1, alpha = 0.05, beta = 0.7, gamma = 0.2, nu = 12, skew = -0.6}";
    let scratch = ScratchDir::with_returns(&format!("{model}\n[states]\ndraws = 0"));
    scratch.run_ok("run c.toml --out o");
    let derived = scratch.read_table("o/derived");
    assert_eq!(derived.strings("variable")[0], "persistence");
    let persistence = derived.floats("mean")[0];
    // With omega = 1 and the other coefficients zero, the simulated values are the shocks
    // themselves.
    let shocks_only = "--set model.fixed.omega=1 --set model.fixed.alpha=0 --set model.fixed.beta=0 \
                       --set model.fixed.gamma=0";
    scratch.write("s.toml", format!("[model]\n{model}"));
    scratch.run_ok(&format!(
        "simulate s.toml --periods 100000 --out z.parquet {shocks_only}"
    ));
    let shocks = scratch.read_table("z").floats("y");
    let negative_squares: Vec<f64> = shocks.iter().map(|z| z.min(0.0).powi(2)).collect();
    let fourth_powers: Vec<f64> = negative_squares
        .iter()
        .map(|square| square * square)
        .collect();
    let standard_error = (mean(&fourth_powers) / negative_squares.len() as f64).sqrt();
    // The persistence is alpha + beta + gamma × E[z² 1(z < 0)], and a left skew puts that
    // expectation above one half.
    assert_close(
        persistence,
        0.75 + 0.2 * mean(&negative_squares),
        0.2 * 4.5 * standard_error,
    );
    assert!(persistence > 0.75 + 0.2 * (0.5 + 4.5 * standard_error));
}
