//! Tests of the options of the volatility models: regressors of the variance, leverage, skewed
//! shocks, the series method for the likelihood, and forecasts from fixed parameters.

use crate::support::*;

/// Creates a folder with 400 returns `y` whose variance is four times as high on every fifth day,
/// when the regressor `news` is one. The column `plain` holds the returns without that effect, and
/// `next.csv` holds three future values of `news`.
fn with_announcements(model: &str) -> Scratch {
    let scratch = Scratch::new();
    let row = |(t, y): (usize, f64)| {
        let news = f64::from(t % 5 == 0);
        format!("{},{y},{news}", y * (1.0 + news))
    };
    scratch.write(
        "y.csv",
        csv(
            "y,plain,news",
            returns(400, 3).into_iter().enumerate().map(row),
        ),
    );
    scratch.write("next.csv", "news\n1\n0\n1\n");
    scratch.configure("variance_x = ['news']", model);
    scratch
}

#[test]
fn a_regressor_of_the_variance_only_rescales_each_period() {
    let volatility = |model: &&str| {
        ["-sv'", "garch'", "local-scale'"]
            .iter()
            .any(|end| model.contains(end))
    };
    for model in FIXED
        .into_iter()
        .filter(volatility)
        .filter(|model| !model.contains("lags"))
    {
        let rest = "[states]\ndraws = 20\n[forecast]\nhorizon = 3\nsimulations = 1000";
        let scaled = model.replace(
            "fixed = {",
            &format!("fixed = {{variance_coef = {}, ", 4f64.ln()),
        );
        let scratch = with_announcements(&format!("{scaled}\n{rest}\nfuture = 'next.csv'"));
        let whole = number(&scratch.json("loglik c.toml")["log_likelihood"]);
        scratch.ok("run c.toml --out scaled");
        // This forecast works only if the run has stored the regressor and its future values.
        scratch.ok("forecast scaled");
        scratch.configure("", &format!("{model}\n{rest}"));
        let plain = number(&scratch.json("loglik c.toml --set data.y=plain")["log_likelihood"]);
        // Doubling 80 of the returns lowers the log-likelihood by the log Jacobian, 80 ln 2.
        assert_close(whole, plain - 80.0 * 2f64.ln(), 1e-7);
        scratch.ok("run c.toml --set data.y=plain --out plain");
        let ratios = |table: &str, name: &str| -> Vec<f64> {
            let [scaled, plain] = ["scaled", "plain"]
                .map(|run| scratch.table(&format!("{run}/{table}")).numbers(name));
            scaled
                .iter()
                .zip(plain)
                .map(|(scaled, plain)| scaled / plain)
                .collect()
        };
        for (found, expected) in ratios("forecast", "lower").into_iter().zip([2.0, 1.0, 2.0]) {
            assert_close(found, expected, 1e-5);
        }
        for name in ["median", "filtered_mean", "filtered_upper"] {
            for (found, expected) in ratios("states", name).into_iter().zip([4.0, 1.0, 1.0]) {
                assert_close(found, expected, 1e-5);
            }
        }
    }
}

#[test]
fn a_regressor_of_the_variance_is_estimated_and_checked() {
    let scratch = with_announcements("kind = 'lognormal-sv'\n[states]\ndraws = 0");
    let found = &scratch.json("run c.toml --strict --out o")["parameters"]["variance_coef[news]"];
    assert_close(found["mean"].clone(), 4f64.ln(), 3.0 * number(&found["sd"]));
    scratch.refused("forecast o", &["future", "`news`"]);
    scratch.refused(
        "check c.toml --set data.variance_x=y",
        &["named twice", "variance_x"],
    );
    scratch.refused(
        "check c.toml --set data.variance_x=new",
        &["data.variance_x", "`news`"],
    );
    scratch.refused("check c.toml --set model.kind=dlm", &["variance_x", "dlm"]);
}

#[test]
fn garch_forecasts_from_a_first_variance_without_any_data() {
    let scratch = Scratch::new();
    let model = "[model]\nkind = 'garch'\nasymmetric = true\nintercept = false\n\
                 fixed = {omega = 0.25, alpha = 0.1, beta = 0.7, gamma = 0.2}\n";
    scratch.write("c.toml", model);
    scratch.refused("forecast c.toml", &["initial_variance", "data.path"]);
    scratch.write("c.toml", format!("{model}initial_variance = 1.05"));
    scratch.ok("forecast c.toml --risk-levels 0.01 --out f");
    let risk = scratch.table("f/risk");
    assert_close(risk.numbers("value_at_risk")[1], 2.581_306_4, 1e-7);
    assert_close(risk.numbers("expected_shortfall")[9], 4.267_652_9, 1e-7);
    assert_eq!(risk.numbers("origin")[0], 0.0);
    assert!(
        scratch
            .table("f/density")
            .numbers("density")
            .iter()
            .any(|&value| value > 0.3)
    );
    scratch.refused(
        "forecast c.toml --set model.errors=t",
        &["`nu`", "[model.fixed]"],
    );
    scratch.refused("forecast c.toml --set model.lags=1", &["without lags"]);
}

#[test]
fn egarch_under_t_shocks_says_that_it_has_no_variance_beyond_one_step() {
    let scratch = Scratch::with_returns(
        "kind = 'egarch'\nerrors = 't'\nfixed = {omega = 0, alpha = 0.2, beta = 0.9, gamma = -0.1, \
         nu = 6, intercept = 0}\n[forecast]\nhorizon = 2\nrisk_levels = 0.01",
    );
    assert_mentions(
        &scratch.told("run c.toml --out o"),
        &["from horizon 2", "no finite variance"],
    );
    let sd = scratch.table("o/forecast").numbers("sd");
    assert!(sd[0] > 0.0 && sd[1].is_nan());
    let risk = scratch.table("o/risk");
    assert!(
        risk.numbers("value_at_risk")[1] > 0.0 && risk.numbers("expected_shortfall")[1].is_nan()
    );
    assert_mentions(&scratch.text("o/report.html"), &["News impact"]);
}

#[test]
fn a_plain_gamma_that_piles_up_at_zero_is_told_to_be_signed() {
    let scratch = Scratch::new();
    scratch.write(
        "s.toml",
        "[model]\nkind = 'garch'\nasymmetric = 'signed'\n\
         fixed = {omega = 0.05, alpha = 0.25, beta = 0.8, gamma = -0.22, intercept = 0}",
    );
    scratch.ok("simulate s.toml --periods 1500 --out y.csv");
    scratch.configure("", "kind = 'garch'\nasymmetric = true\n[states]\ndraws = 0");
    assert_mentions(
        &scratch.told("run c.toml --out plain"),
        &["piles up at zero", "\"signed\""],
    );
    let signed = scratch.json("run c.toml --set model.asymmetric=signed --strict --out signed");
    let gamma = &signed["parameters"]["gamma"];
    assert_close(gamma["mean"].clone(), -0.22, 3.0 * number(&gamma["sd"]));
    assert!(!signed["warnings"].to_string().contains("piles"));
    scratch.refused(
        "simulate s.toml --set model.fixed.gamma=-0.3",
        &["alpha + gamma"],
    );
}

#[test]
fn a_series_that_is_cut_short_reports_what_it_left_out() {
    let scratch = Scratch::with_returns(
        "kind = 'inverse-gamma-sv'\nfixed = {b2 = 0.02, rho = 0.95, n = 4, intercept = 0}",
    );
    let whole = number(&scratch.json("loglik c.toml")["log_likelihood"]);
    let series = "loglik c.toml --set model.method=series --set model.terms";
    let short = scratch.json(&format!("{series}=60"));
    assert!(number(&short["truncated"]) > 0.1);
    assert_close(
        number(&short["log_likelihood"]) + number(&short["truncated"]),
        whole,
        1e-9,
    );
    assert_mentions(
        &scratch.told(&format!("{series}=60")),
        &["model.terms", "Raise it"],
    );
    assert_close(
        scratch.json(&format!("{series}=500"))["truncated"].clone(),
        0.0,
        1e-6,
    );
    scratch.refused(
        "loglik c.toml --set model.terms=60",
        &["terms", "\"series\""],
    );
}

/// With every parameter fixed, the filtered and the smoothed distribution of the last period's
/// state are the same.
#[test]
fn the_filtered_band_ends_where_the_smoothed_one_does() {
    for model in FIXED.iter().filter(|model| !model.contains("poisson")) {
        let scratch = Scratch::new();
        scratch.write("y.csv", column("y", &returns(40, 2)));
        scratch.configure("", &format!("{model}\n[output]\nlevel = 0.5"));
        scratch.ok("run c.toml --out o");
        let states = scratch.table("o/states");
        let periods = states.numbers("t")[states.numbers("t").len() - 1] as usize;
        let last = |name: &str| states.numbers(name)[periods - 1];
        let width = last("upper") - last("lower");
        // The difference between a quartile of 500 draws and one of 1,000 has a standard error of
        // 0.055 interquartile ranges. For the upper quartile of a skewed distribution it is 1.5
        // times that.
        assert_close(last("filtered_lower"), last("lower"), 0.35 * width + 1e-12);
        assert_close(last("filtered_upper"), last("upper"), 0.35 * width + 1e-12);
        assert!(states.numbers("filtered_sd").iter().all(|&sd| sd >= 0.0));
    }
}

#[test]
fn the_persistence_of_gjr_weighs_gamma_by_the_share_of_the_variance_in_the_falls() {
    let model = "kind = 'garch'\nasymmetric = true\nerrors = 'skew-t'\nintercept = false\ninitial_variance = 1\n\
                 fixed = {omega = 0.1, alpha = 0.05, beta = 0.7, gamma = 0.2, nu = 12, skew = -0.6}";
    let scratch = Scratch::with_returns(&format!("{model}\n[states]\ndraws = 0"));
    scratch.ok("run c.toml --out o");
    let derived = scratch.table("o/derived");
    assert_eq!(derived.texts("variable")[0], "persistence");
    let persistence = derived.numbers("mean")[0];
    // With omega = 1 and the other coefficients zero, the simulated values are the shocks
    // themselves.
    let shocks_only = "--set model.fixed.omega=1 --set model.fixed.alpha=0 --set model.fixed.beta=0 \
                       --set model.fixed.gamma=0";
    scratch.write("s.toml", format!("[model]\n{model}"));
    scratch.ok(&format!(
        "simulate s.toml --periods 100000 --out z.parquet {shocks_only}"
    ));
    let shocks = scratch.table("z").numbers("y");
    let falls: Vec<f64> = shocks.iter().map(|z| z.min(0.0).powi(2)).collect();
    let squares: Vec<f64> = falls.iter().map(|fall| fall * fall).collect();
    let error = (mean(&squares) / falls.len() as f64).sqrt();
    // The persistence is alpha + beta + gamma × E[z² 1(z < 0)], and a left skew puts that
    // expectation above one half.
    assert_close(persistence, 0.75 + 0.2 * mean(&falls), 0.2 * 4.5 * error);
    assert!(persistence > 0.75 + 0.2 * (0.5 + 4.5 * error));
}
