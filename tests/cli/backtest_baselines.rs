//! Tests of the keys `baselines` and `exclude` of a backtest, and of the scores relative to a baseline.
//!
//! `write_config` takes further keys of `[data]`, and then the keys of `[model]`.

use crate::support::*;

/// A model whose forecasts cost nothing.
const FIXED_NORMAL: &str = "kind = 'homoscedastic'\nfixed = {sigma = 1.5, intercept = 0}";
const EVERY_BASELINE: &str = "baselines = ['ewma', 'historical', 'filtered-historical', 'random-walk', 'seasonal-naive', 'ar(2)']";

/// Writes 120 months of two series of returns, `y` and `z`, which are five times as large from the
/// zero-based period `first_altered` on.
fn write_monthly_returns(scratch: &ScratchDir, first_altered: usize) {
    let [y, z] = [1, 2].map(|seed| simulated_returns(120, seed));
    let row = |t: usize| {
        let factor = if t < first_altered { 1.0 } else { 5.0 };
        format!("{},{},{}", month_start(t), factor * y[t], factor * z[t])
    };
    scratch.write("y.csv", csv_text("date,y,z", (0..120).map(row)));
}

#[test]
fn no_baseline_recalibration_or_pool_depends_on_data_after_its_origin() {
    const FIRST_ALTERED: usize = 112;
    let scratch = ScratchDir::new();
    scratch.write_config(
        "",
        &format!(
            "[[model]]\nkind = 'garch'\n[[model]]\nkind = 'local-scale'\nlags = 1\n\
             [sampler]\nchains = 2\nwarmup = 100\ndraws = 100\n[backtest]\nstart = '2008-09'\n\
             horizons = [1, 3]\nrisk_levels = [0.1]\nsimulations = 2000\nrecalibrate = 60\n\
             pool = true\n{EVERY_BASELINE}"
        ),
    );
    let [original, altered] = [120, FIRST_ALTERED].map(|first_altered| {
        write_monthly_returns(&scratch, first_altered);
        scratch.run_ok("backtest c.toml --out o --force");
        ["o/backtest", "o/backtest_risk", "o/pool_weights"].map(|name| scratch.read_table(name))
    });
    let mut models = original[0].strings("model");
    models.dedup();
    assert_eq!(models.len(), 9);
    for (table, column) in [
        (0, "mean"),
        (0, "lower"),
        (1, "expected_shortfall"),
        (1, "cumulative_value_at_risk"),
        (2, "weight"),
    ] {
        let values = original[table].floats(column).into_iter();
        let pairs = values.zip(altered[table].floats(column));
        let mut has_later_change = false;
        for ((a, b), origin) in pairs.zip(original[table].strings("origin")) {
            if origin < month_start(FIRST_ALTERED) {
                assert_close(a, b, 1e-6);
            } else {
                has_later_change |= (a - b).abs() > 1e-2;
            }
        }
        assert!(has_later_change, "{column}");
    }
}

#[test]
fn baselines_are_rows_of_every_table_and_leave_the_model_unchanged() {
    let scratch = ScratchDir::new();
    write_monthly_returns(&scratch, 120);
    scratch.write_config("", &format!("{FIXED_NORMAL}\n[backtest]\n{EVERY_BASELINE}"));
    let printed = scratch.run_ok("backtest c.toml --out o");
    assert_eq!(scratch.run_ok("summary o"), printed);
    scratch.run_ok("backtest c.toml --out alone --set backtest.baselines=[]");
    for table in ["backtest", "backtest_risk", "risk_tests"] {
        let with_baselines = scratch.read_table(&format!("o/{table}"));
        let alone = scratch.read_table(&format!("alone/{table}"));
        assert_eq!(with_baselines.batch.num_rows(), 7 * alone.batch.num_rows());
        assert_eq!(with_baselines.rows_with("model", "homoscedastic"), alone);
    }
    assert!(scratch.read_table("alone/scores").floats("crps_ratio")[0].is_nan());
    let parameters = scratch.read_table("o/backtest_parameters");
    assert!(
        parameters
            .rows_with("model", "ar(2)")
            .strings("parameter")
            .contains(&"ar[2]".into())
    );

    let scores = scratch.read_table("o/scores");
    let forecasts = scratch.read_table("o/backtest");
    let first_baseline = scores.rows_with("model", "ewma");
    assert!(first_baseline.floats("crps_p")[0].is_nan());
    for model in scores.strings("model") {
        let row = scores.rows_with("model", &model);
        let rows = forecasts.rows_with("model", &model);
        let bias = mean(&rows.floats("mean")) - mean(&rows.floats("observed"));
        assert_close(row.floats("bias")[0], bias, 1e-12);
        let ratio = mean(&rows.floats("crps")) / first_baseline.floats("crps")[0];
        assert_close(row.floats("crps_ratio")[0], ratio, 1e-12);
        assert_eq!(row.floats("forecasts"), [60.0]);
        // An empirical distribution ranks last, and does not stop the others from being ranked.
        let has_density = !model.contains("historical");
        assert_eq!(row.floats("gap")[0].is_finite(), has_density, "{model}");
        assert_eq!(row.floats("gap_se")[0].is_finite(), has_density, "{model}");
        assert_eq!(row.floats("rank")[0] <= 5.0, has_density, "{model}");
    }
    assert!(!printed.contains("no probability"), "{printed}");
    assert!(!scratch.run_ok("compare o").contains("no probability"));
    assert_contains_all(
        &scratch.read_text("o/report.html"),
        &["seasonal-naive", "Against the baseline"],
    );
}

#[test]
fn each_series_of_a_var_has_its_own_baselines() {
    let scratch = ScratchDir::new();
    write_monthly_returns(&scratch, 120);
    let backtest = "[backtest]\nstart = '2009-01'\nbaselines = ['ar(3)', 'random-walk']";
    scratch.write_config(
        "",
        &format!("kind = 'var'\nlags = 1\nown_lag = 0\n{backtest}"),
    );
    let result = scratch.run_json("backtest c.toml --out o --set data.y=['y','z']");
    assert_contains_all(result["answer"].as_str().unwrap(), &["mean CRPS ratio"]);
    scratch.write_config("", &format!("kind = 'homoscedastic'\nlags = 3\n{backtest}"));
    scratch.run_ok("backtest c.toml --out z --set data.y=z");
    let scores = scratch.read_table("o/scores").rows_with("model", "ar(3)");
    let log_score = |series: &str| scores.rows_with("series", series).floats("log_score")[0];
    assert_close(log_score("(joint)"), log_score("y") + log_score("z"), 1e-9);
    // The baseline is the model of one series with the same lags, up to Monte Carlo error.
    let single = scratch
        .read_table("z/scores")
        .rows_with("model", "homoscedastic");
    assert_close(log_score("z"), single.floats("log_score")[0], 0.1);
}

#[test]
fn excluded_targets_are_forecast_but_not_scored() {
    let scratch = ScratchDir::new();
    write_monthly_returns(&scratch, 120);
    scratch.write_config(
        "",
        &format!("{FIXED_NORMAL}\n[backtest]\nhorizons = [1, 3]\nbaselines = ['historical']"),
    );
    scratch.run_ok("backtest c.toml --out all");
    let exclude = "--set backtest.exclude=[['2006Q1','2006-05'],'2008']";
    let notices = scratch.run_stderr(&format!("backtest c.toml --out o {exclude}"));
    assert_contains_all(
        &notices,
        &["leaves 5 periods unscored", "leaves 12 periods unscored"],
    );
    let [all, some] = ["all", "o"].map(|dir| scratch.read_table(&format!("{dir}/backtest")));
    for column in ["mean", "lower", "observed"] {
        assert_eq!(all.floats(column), some.floats(column));
    }
    assert!(
        some.rows_with("excluded", "true")
            .floats("crps")
            .iter()
            .all(|crps| crps.is_nan())
    );
    let kept = some
        .rows_with("excluded", "false")
        .rows_with("model", "historical");
    let scores = scratch
        .read_table("o/scores")
        .rows_with("model", "historical");
    assert_eq!(scores.floats("forecasts"), [43.0, 41.0]);
    assert_close(
        scores.floats("crps")[0],
        mean(&kept.rows_with("horizon", "1").floats("crps")),
        1e-12,
    );
    // Two more sums of three months reach into each range.
    let tests = scratch.read_table("o/risk_tests").rows_with("horizon", "3");
    assert_eq!(tests.floats("cumulative_forecasts")[0], 37.0);

    for (value, fragment) in [
        ("['2006Q1','2007Q1']", "one range or two"),
        ("[['2007','2006']]", "earlier time first"),
        ("[['2006','2007','2008']]", "first and last"),
        ("[['soon','2007']]", "not a time"),
        ("[['2000','2030']]", "no forecast to score"),
    ] {
        let arguments = format!("backtest c.toml --out bad --set backtest.exclude={value}");
        scratch.assert_input_error(&arguments, &["backtest.exclude", fragment]);
    }
    let warnings = scratch.run_stderr("backtest c.toml --out late --set backtest.exclude=2020");
    assert_contains_all(&warnings, &["warning", "excludes nothing"]);
}

#[test]
fn an_unknown_or_unsuitable_baseline_is_refused_with_those_that_suit() {
    let scratch = ScratchDir::new();
    let levels: Vec<f64> = normal_noise(80, 1)
        .iter()
        .map(|shock| 50.0 + shock)
        .collect();
    scratch.write("y.csv", single_column_csv("y", &levels));
    scratch.write_config("", FIXED_NORMAL);
    for (name, reason) in [
        ("ewna", "no baseline \"ewna\""),
        ("ewma", "centred on zero"),
        ("historical", "centred on zero"),
        ("seasonal-naive", "needs dates"),
        ("ar(30)", "96 observations"),
    ] {
        let choices = "suit these data are \"random-walk\" and \"ar(0)\" to \"ar(8)\"";
        scratch.assert_input_error(
            &format!("backtest c.toml --set backtest.baselines=['{name}']"),
            &["backtest.baselines", reason, choices],
        );
    }
    scratch.run_ok("backtest c.toml --out o --set backtest.baselines=['ar(8)']");
    scratch.assert_input_error(
        "backtest c.toml --set backtest.baselines=random-walk --set model.name=Random-Walk",
        &["another name"],
    );
}

#[test]
fn a_baseline_beside_a_model_of_counts_is_scored_by_probabilities() {
    let scratch = ScratchDir::new();
    // The counts seldom change, so a density at the count would far exceed one.
    let counts: Vec<f64> = (0..200).map(|t| f64::from(3 + t / 40)).collect();
    scratch.write("y.csv", single_column_csv("y", &counts));
    let model = "kind = 'gamma-beta'\nfamily = 'poisson'\nfixed = {w = 0.9}";
    scratch.write_config(
        "",
        &format!("{model}\n[backtest]\nbaselines = ['random-walk', 'ar(1)']"),
    );
    scratch.run_ok("backtest c.toml --out o");
    assert!(
        scratch
            .read_table("o/backtest")
            .floats("log_score")
            .iter()
            .all(|&score| score <= 0.0)
    );
}

#[test]
fn init_writes_the_baselines_that_suit_the_data() {
    for (file, flags, expected) in [
        (
            "oil",
            "",
            "[\"historical\", \"ewma\", \"filtered-historical\"]",
        ),
        ("us-macro", " --y cpi", "[\"ar(4)\", \"random-walk\"]"),
        ("nile", "", "[\"ar(4)\", \"random-walk\"]"),
    ] {
        let scratch = ScratchDir::new();
        let written = scratch.run_ok(&format!("init ROOT/data/{file}.csv{flags}"));
        assert_contains_all(&written, &[&format!("baselines = {expected}")]);
        let recalibrations = written.matches("recalibrate = 1000").count();
        assert_eq!(recalibrations, if file == "oil" { 2 } else { 0 });
    }
}
