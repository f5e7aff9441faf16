//! Tests of configuration files: the errors for mistakes in them, the encodings and forms that they
//! may take, and those that `init` writes for the shipped data.

use crate::support::*;

#[test]
fn a_mistake_names_its_line_and_the_remedy_and_writes_nothing() {
    let scratch = Scratch::with_returns("");
    let cases: [(&str, &[&str]); 16] = [
        (
            "kind = 'garch'\n[sampler]\nchians = 4",
            &["c.toml, line 8", "chians", "Did you mean `chains`"],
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
    for (model, mentions) in cases {
        scratch.configure("", model);
        scratch.refused("run c.toml --out o", mentions);
        assert!(!scratch.path("o").exists(), "{model}");
    }
    scratch.configure("", "kind = 'garch'");
    scratch.refused(
        "run c.toml --set data.y=z",
        &["y.csv has no column `z`", "`y`"],
    );
    scratch.refused(
        "run c.toml --set sampler.chain=2",
        &["command line", "`chains`"],
    );
    scratch.refused("loglik c.toml", &["[model.fixed]", "`omega`"]);
    scratch.refused("run y.csv", &["tractable init"]);
}

#[test]
fn a_configuration_may_come_from_any_editor() {
    let scratch = Scratch::new();
    scratch.write(
        "y.csv",
        "date,y\n".to_string()
            + &returns(40, 1)
                .iter()
                .enumerate()
                .map(|(i, y)| format!("{},{y}\n", month(i)))
                .collect::<String>(),
    );
    let text = "[data]\npath = 'y.csv'\ny = 'y'\nfrom = 2000-03-01\nto = 2001\n[model]\nkind = \
                'homoscedastic'\nlags = 0.0\nfixed = {sigma = 2, intercept = 0}\n";
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let expected: f64 = returns(40, 1)[2..24]
        .iter()
        .map(|y| -(y * y / 4.0 + (std::f64::consts::TAU * 4.0).ln()) / 2.0)
        .sum();
    for bytes in [
        text.as_bytes().to_vec(),
        windows.as_bytes().to_vec(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ] {
        scratch.write("c.toml", bytes);
        assert_close(
            scratch.json("loglik c.toml")["log_likelihood"].clone(),
            expected,
            1e-10,
        );
    }
}

#[test]
fn an_element_overrides_its_group_and_matrix_priors_are_recorded() {
    let scratch = Scratch::with_returns(
        "kind = 'homoscedastic'\nlags = 3\npriors = {'ar[2]' = 'uniform(0, 1)', ar = 'normal(0, \
         3)'}\nfixed = {'ar[3]' = 0}",
    );
    let priors = &scratch.json("check c.toml")["configuration"]["model"]["priors"];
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
        scratch.configure(
            "",
            &format!("{model}\n[sampler]\ndraws = 50\nwarmup = 50\n[states]\ndraws = 4"),
        );
        let printed = scratch.json("run c.toml --out o --force");
        assert_eq!(
            scratch.json("summary o")["parameters"],
            printed["parameters"]
        );
    }
}

#[test]
fn init_proposes_a_model_for_each_sort_of_file() {
    let scratch = Scratch::new();
    let proposal = |flags: &str| scratch.json(&format!("init {flags}"))["configuration"].clone();
    let prices = proposal("ROOT/data/oil.csv");
    assert!(
        prices["data"]["transform"] == "log-return"
            && prices["data"]["time"] == "date"
            && prices["model"]["kind"] == "inverse-gamma-sv"
    );
    scratch.refused("init ROOT/data/oil.csv", &["oil.toml exists"]);
    assert_eq!(
        proposal("ROOT/data/oil-large-moves.csv")["model"]["family"],
        "poisson"
    );
    assert_eq!(
        proposal("ROOT/data/oil-durations.csv")["model"]["family"],
        "weibull"
    );
    let several = proposal("ROOT/data/us-macro.csv");
    assert!(
        several["model"]["kind"] == "tvp-var"
            && several["data"]["transform"]["gdp"] == "annualized-change"
    );
    let chosen = proposal(
        "ROOT/data/us-macro.csv --y interest --x unemployment --kind garch --lags 1 --transform \
         diff --out sub.toml",
    );
    assert!(
        chosen["model"]["kind"] == "garch"
            && chosen["data"]["transform"] == "diff"
            && chosen["model"]["priors"]["coef[unemployment]"].is_string()
    );
    scratch.write("r.csv", column("r", &returns(200, 1)));
    let rivals = scratch.json("init r.csv");
    assert!(rivals["configuration"]["data"]["transform"].is_null());
    assert_eq!(rivals["configuration"]["model"]["leverage"], true);
    assert_eq!(rivals["models"].as_array().unwrap().len(), 4);
    assert_mentions(&scratch.text("r.toml"), &["\n[forecast]", "# [backtest]"]);
    for name in ["r", "us-macro", "oil-large-moves"] {
        let flags = "--strict --set states.draws=20 --set forecast.horizon=1";
        scratch.ok(&format!("run {name}.toml {flags}"));
    }
}
