//! Tests of configuration files: the errors for mistakes in them, the encodings and forms that they
//! may take, and those that `init` writes for the shipped data.
//!
//! `with_returns` writes 200 simulated returns to `y.csv`, and a `c.toml` with the given keys of
//! `[model]`. `write_config` takes further keys of `[data]`, and then the keys of `[model]`.

use crate::support::*;

#[test]
fn a_mistake_names_its_line_and_the_remedy_and_writes_nothing() {
    let scratch = ScratchDir::with_returns("");
    // Each case is the text that follows `[model]`, which starts on line 6 of the file, and
    // fragments of its error.
    let cases: [(&str, &[&str]); 17] = [
        (
            "kind = 'garch'\n[sampler]\nchians = 4",
            &["c.toml, line 8", "chians", "Did you mean `chains`"],
        ),
        (
            "kind = 'garch'\npriors = 1",
            &["line 7", "headed [model.priors]"],
        ),
        ("knd = 'garch'", &["line 6", "Did you mean `kind`"]),
        ("kind = 'grach'", &["line 6", "Did you mean `garch`"]),
        ("kind = garch", &["line 6", "quotes"]),
        (
            "kind = 'garch'\nfamily = 'poisson'",
            &["line 7", "unknown key"],
        ),
        ("kind = 'garch'\nlags = 1.5", &["line 7", "whole number"]),
        ("kind = 'garch'\nlags = 150", &["from 0 to 100"]),
        (
            "kind = 'garch'\n[sampler]\ndraws = 1000000000000",
            &["sampler.draws", "10000000"],
        ),
        (
            "kind = 'garch'\n[sampler]\ndraws = 10000000\nchains = 200",
            &["limit", "Lower sampler.draws"],
        ),
        (
            "kind = 'garch'\n[forecast]\nhorizon = 1000000",
            &["forecast.horizon", "2500"],
        ),
        (
            "kind = 'inverse-gamma-sv'\n[model.fixed]\nrho = 1.2",
            &["line 8", "1.2", "[0, 1)"],
        ),
        (
            "kind = 'inverse-gamma-sv'\nlags = 2\nfixed = {ar = [0.1]}",
            &["2 numbers", "ar[2]"],
        ),
        (
            "kind = 'inverse-gamma-sv'\npriors = {rho = 'uniform(2, 3)'}",
            &["no mass", "rho"],
        ),
        (
            "kind = 'inverse-gamma-sv'\npriors = {b = 'gamma(1, 1)'}",
            &["Did you mean `b2`"],
        ),
        (
            "kind = 'gamma-beta'\nfamily = 'weibull'",
            &["y.csv, row", "above zero", "`laplace`"],
        ),
        (
            "kind = 'tvp-var'\n[responses]\ndates = [900]",
            &["line 8", "1 to 199"],
        ),
    ];
    for (model, fragments) in cases {
        scratch.write_config("", model);
        scratch.assert_input_error("run c.toml --out o", fragments);
        assert!(!scratch.path("o").exists(), "{model}");
    }
    scratch.write_config("", "kind = 'garch'");
    scratch.assert_input_error(
        "run c.toml --set data.y=z",
        &["y.csv has no column `z`", "`y`"],
    );
    scratch.assert_input_error(
        "run c.toml --set sampler.chain=2",
        &["command line", "`chains`"],
    );
    scratch.assert_input_error("loglik c.toml", &["[model.fixed]", "`omega`"]);
    scratch.assert_input_error("run y.csv", &["tractable init"]);
}

#[test]
fn a_configuration_may_have_a_byte_order_mark_crlf_or_utf16() {
    let scratch = ScratchDir::new();
    scratch.write(
        "y.csv",
        "date,y\n".to_string()
            + &simulated_returns(40, 1)
                .iter()
                .enumerate()
                .map(|(i, y)| format!("{},{y}\n", month_start(i)))
                .collect::<String>(),
    );
    let text = "[data]\npath = 'y.csv'\ny = 'y'\nfrom = 2000-03-01\nto = 2001\n[model]\nkind = \
                'homoscedastic'\nlags = 0.0\nfixed = {sigma = 2, intercept = 0}\n";
    let with_bom_and_crlf = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    // `from` and `to` keep March 2000 to December 2001, and each value is normal with a variance of
    // 4.
    let expected: f64 = simulated_returns(40, 1)[2..24]
        .iter()
        .map(|y| -(y * y / 4.0 + (std::f64::consts::TAU * 4.0).ln()) / 2.0)
        .sum();
    for bytes in [
        text.as_bytes().to_vec(),
        with_bom_and_crlf.as_bytes().to_vec(),
        with_bom_and_crlf
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect(),
    ] {
        scratch.write("c.toml", bytes);
        assert_close(
            scratch.run_json("loglik c.toml")["log_likelihood"].clone(),
            expected,
            1e-10,
        );
    }
}

#[test]
fn the_prior_of_an_element_overrides_that_of_its_vector_and_matrix_priors_are_recorded() {
    let scratch = ScratchDir::with_returns(
        "kind = 'homoscedastic'\nlags = 3\npriors = {'ar[2]' = 'uniform(0, 1)', ar = 'normal(0, \
         3)'}\nfixed = {'ar[3]' = 0}",
    );
    let priors = &scratch.run_json("check c.toml")["configuration"]["model"]["priors"];
    assert!(
        priors["ar[1]"] == "normal(0, 3)"
            && priors["ar[2]"] == "uniform(0, 1)"
            && priors.get("ar[3]").is_none()
    );
    let models = [
        "kind = 'tvp-var'\ndrift = 'full'\npriors = {drift_correlation = 'lkj(5)'}",
        "kind = 'tvp-var'\ndrift = 'full'\npriors = {drift = 'inverse-wishart(5, 0.001)'}",
        "kind = 'dlm'\ntrend = 'slope'\nsystem_variance = 'full'",
        "kind = 'dlm'\ntrend = 'slope'\nsystem_variance = 'full'\npriors = {system_variance = \
         'exponential(9)'}",
    ];
    for model in models {
        scratch.write_config(
            "",
            &format!("{model}\n[sampler]\ndraws = 50\nwarmup = 50\n[states]\ndraws = 4"),
        );
        let printed = scratch.run_json("run c.toml --out o --force");
        assert_eq!(
            scratch.run_json("summary o")["parameters"],
            printed["parameters"]
        );
    }
}

#[test]
fn init_proposes_a_model_for_each_sort_of_file() {
    let scratch = ScratchDir::new();
    let proposed_config =
        |flags: &str| scratch.run_json(&format!("init {flags}"))["configuration"].clone();
    let prices = proposed_config("ROOT/data/oil.csv");
    assert!(
        prices["data"]["transform"] == "log-return"
            && prices["data"]["time"] == "date"
            && prices["model"]["kind"] == "inverse-gamma-sv"
    );
    scratch.assert_input_error("init ROOT/data/oil.csv", &["oil.toml already exists"]);
    assert_eq!(
        proposed_config("ROOT/data/oil-large-moves.csv")["model"]["family"],
        "poisson"
    );
    assert_eq!(
        proposed_config("ROOT/data/oil-durations.csv")["model"]["family"],
        "weibull"
    );
    let multivariate = proposed_config("ROOT/data/us-macro.csv");
    assert!(
        multivariate["model"]["kind"] == "tvp-var"
            && multivariate["data"]["transform"]["gdp"] == "annualized-change"
    );
    let with_flags = proposed_config(
        "ROOT/data/us-macro.csv --y interest --x unemployment --kind garch --lags 1 --transform \
         diff --out sub.toml",
    );
    assert!(
        with_flags["model"]["kind"] == "garch"
            && with_flags["data"]["transform"] == "diff"
            && with_flags["model"]["priors"]["coef[unemployment]"].is_string()
    );
    scratch.write("r.csv", single_column_csv("r", &simulated_returns(200, 1)));
    let candidates = scratch.run_json("init r.csv");
    assert!(candidates["configuration"]["data"]["transform"].is_null());
    assert_eq!(candidates["configuration"]["model"]["leverage"], true);
    assert_eq!(candidates["models"].as_array().unwrap().len(), 4);
    assert_contains_all(
        &scratch.read_text("r.toml"),
        &["\n[forecast]", "\n[backtest]"],
    );
    for name in ["r", "us-macro", "oil-large-moves"] {
        let flags = "--strict --set states.draws=20 --set forecast.horizon=1";
        scratch.run_ok(&format!("run {name}.toml {flags}"));
    }
}

#[test]
fn a_remedy_for_a_model_in_a_list_names_a_table_that_toml_accepts() {
    let scratch = ScratchDir::with_returns("");
    scratch.write(
        "c.toml",
        "[data]\npath = 'y.csv'\ny = 'y'\n[[model]]\nkind = 'garch'\n[[model]]\nkind = 'egarch'\npriors = 1",
    );
    scratch.assert_input_error("run c.toml --out o", &["headed [model.priors]"]);
}
