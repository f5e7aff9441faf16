//! Tests of models of counts with seasons and interventions, and of the structural time series
//! model `dlm`.
//!
//! Generated regressors are those that the keys `harmonics`, `trend`, `steps` and `pulses` of
//! `[data]` create from the calendar.
//!
//! `write_config` takes further keys of `[data]`, and then the keys of `[model]`.

use crate::support::*;

/// Settings for a cheap three-step forecast. They end inside `[forecast]`, so that more of its keys
/// can follow.
const QUICK_FORECAST: &str = "[states]\ndraws = 100\n[forecast]\nhorizon = 3\nsimulations = 2000";

/// Creates a folder with 72 seasonal monthly counts `y`, whose mean halves from January 2004. The
/// column `n` holds their trials, and `a` to `e` hold a cosine, a sine, a trend, a step and a
/// pulse. `ahead.csv` continues those five regressors for three months.
fn scratch_with_counts(data_keys: &str, model_keys: &str) -> ScratchDir {
    let seasonal_sin_cos = |t: usize| (std::f64::consts::TAU * (t + 1) as f64 / 12.0).sin_cos();
    let regressors = |t: usize| {
        let (sin, cos) = seasonal_sin_cos(t);
        format!(
            "{cos},{sin},{},{},{}",
            t + 1,
            u8::from(t >= 48),
            u8::from(t == 10)
        )
    };
    let row = |(t, shock): (usize, f64)| {
        let (_, cos) = seasonal_sin_cos(t);
        let mean = 80.0 * (0.3 * cos + 0.15 * shock).exp() * if t >= 48 { 0.5 } else { 1.0 };
        format!("{},{},500,{}", month_start(t), mean.round(), regressors(t))
    };
    let scratch = ScratchDir::new();
    scratch.write(
        "y.csv",
        csv_text(
            "date,y,n,a,b,c,d,e",
            normal_noise(72, 3).into_iter().enumerate().map(row),
        ),
    );
    scratch.write("ahead.csv", csv_text("a,b,c,d,e", (72..75).map(regressors)));
    scratch.write_config(data_keys, model_keys);
    scratch
}

#[test]
fn generated_regressors_equal_explicit_columns_in_the_fit_and_in_every_forecast() {
    let generated_keys =
        "harmonics = {period = 12}\ntrend = true\nsteps = '2004-01'\npulses = ['2000-11']";
    let coefficients = "coef = [0.3, 0.1, -0.01, -0.5, 0.2]";
    let models = [
        format!(
            "kind = 'latent-ar'\nfixed = {{phi = 0.5, sigma = 0.1, intercept = 4.5, {coefficients}}}"
        ),
        // The second model's lag removes the first row from the sample of both models.
        format!(
            "[[model]]\nkind = 'homoscedastic'\nfixed = {{sigma = 9, intercept = 60, {coefficients}}}\n[[model]]\nname = 'b'\nkind = 'homoscedastic'\nlags = 1"
        ),
    ];
    for (model, folder) in models.iter().zip(["o", "o/homoscedastic"]) {
        let explicit = scratch_with_counts(
            "x = ['a', 'b', 'c', 'd', 'e']",
            &format!("{model}\n{QUICK_FORECAST}\nfuture = 'ahead.csv'"),
        );
        explicit.run_ok("run c.toml --out o");
        let scratch = scratch_with_counts(generated_keys, &format!("{model}\n{QUICK_FORECAST}"));
        scratch.run_ok("run c.toml --out o");
        scratch.run_ok(&format!("forecast {folder} --out later"));
        let expected = explicit
            .read_table(&format!("{folder}/forecast"))
            .floats("mean");
        for forecast_folder in [folder, "later"] {
            for (actual, expected) in scratch
                .read_table(&format!("{forecast_folder}/forecast"))
                .floats("mean")
                .into_iter()
                .zip(&expected)
            {
                assert_close(actual, *expected, 1e-8);
            }
        }
    }
}

#[test]
fn every_family_finds_the_drop_and_reports_its_ratio() {
    // Each case is a model, the derived quantity that measures the step, and its true value. With
    // 500 trials the probability falls from about 0.16 to 0.08, which gives the odds ratio.
    let cases = [
        ("kind = 'latent-ar'", "rate_ratio[step1]", 0.5),
        (
            "kind = 'latent-ar'\nfamily = 'negative-binomial'\nexposure = 'n'",
            "rate_ratio[step1]",
            0.5,
        ),
        (
            "kind = 'latent-ar'\nfamily = 'binomial'\ntrials = 'n'",
            "odds_ratio[step1]",
            0.455,
        ),
        (
            "kind = 'gamma-beta'\nfamily = 'poisson'",
            "rate_ratio[step1]",
            0.5,
        ),
    ];
    for (model, name, truth) in cases {
        let scratch = scratch_with_counts("harmonics = {period = 12}\nsteps = '2004-01'", model);
        let run = scratch.run_json("run c.toml --out o --strict");
        let [lower, upper] = ["lower", "upper"].map(|end| json_number(&run["derived"][name][end]));
        assert!(lower < truth && truth < upper, "{model}: {run}");
        assert_contains_all(
            &scratch.read_text("o/report.html"),
            &["Pearson residuals", "deviance: partial autocorrelation"],
        );
    }
}

#[test]
fn init_writes_two_seasonal_candidate_models_that_run_and_backtest() {
    let scratch = scratch_with_counts("", "kind = 'latent-ar'");
    let proposal = scratch.run_json("init y.csv --y y --set data.steps=2004-01");
    assert_eq!(
        proposal["models"],
        serde_json::json!(["gamma-beta", "latent-ar"])
    );
    assert_eq!(proposal["configuration"]["data"]["harmonics"]["period"], 12);
    assert_contains_all(
        &scratch.run_ok("run y.toml --out o --strict --set forecast.horizon=2"),
        &["ranked by DIC", "rate_ratio[step1]"],
    );
    scratch.run_ok("backtest y.toml --out b --set backtest.start=2003-10 --set data.to=2004-06 --set backtest.horizons=1");
}

#[test]
fn bad_counts_and_calendars_are_refused_by_row_or_key() {
    // Each case is the keys of `[data]`, further keys of `[model]`, and fragments of the error.
    let cases: [(&str, &str, &[&str]); 11] = [
        ("scale = -1", "", &["row 2", "whole numbers"]),
        ("transform = 'log'", "", &["row 2", "whole numbers"]),
        (
            "",
            "family = 'binomial'\ntrials = 'c'",
            &["row 2", "more than the 1 trials"],
        ),
        ("", "family = 'binomial'", &["model.trials"]),
        ("harmonics = {period = 1.5}", "", &["data.harmonics.period"]),
        (
            "harmonics = {period = 12, count = 7}",
            "",
            &["data.harmonics.count", "1 to 6"],
        ),
        (
            "steps = '2031-01'",
            "",
            &["data.steps", "`2031-01`", "2005-12-01"],
        ),
        ("steps = '1990'", "", &["data.steps", "`1990`"]),
        (
            "pulses = '2031-01-15'",
            "",
            &["data.pulses", "`2031-01-15`"],
        ),
        ("steps = 'soon'", "", &["data.steps", "not a time"]),
        ("x = 'c'\ntrend = true", "", &["`trend`", "collinear"]),
    ];
    for (data, model, fragments) in cases {
        scratch_with_counts(data, &format!("kind = 'latent-ar'\n{model}"))
            .assert_input_error("run c.toml --out o", fragments);
    }
}

#[test]
fn a_dlm_reports_its_coefficients_and_flags_an_outlier_and_a_break() {
    let model =
        "kind = 'dlm'\nvariance = 'constant'\nseasonal = 12\nharmonics = 1\nstatic = 'step1'";
    let scratch = scratch_with_counts("transform = 'log'\nsteps = '2004-01'", model);
    let run = scratch.run_json("run c.toml --out o --strict");
    let effect = &run["last_states"][0];
    assert!(
        effect["state"] == "coef[step1]"
            && (json_number(&effect["lower"])..json_number(&effect["upper"]))
                .contains(&0.5f64.ln())
    );
    // A static coefficient does not drift, so it has no system variance.
    assert!(run["parameters"]["system_variance[coef[step1]]"].is_null());
    assert_contains_all(
        &scratch.run_ok("summary o"),
        &[
            "observation_variance",
            "coef[step1]",
            "log marginal likelihood",
        ],
    );
    scratch.run_ok("mle c.toml");

    // This series has an outlier at t = 31 and a break in its level at t = 61, counted from one.
    let mut y = normal_noise(100, 4);
    y[30] += 12.0;
    for value in &mut y[60..] {
        *value += 12.0;
    }
    scratch.write("y.csv", single_column_csv("y", &y));
    scratch.write_config(
        "",
        "kind = 'dlm'\nobservation_errors = 't'\nsystem_errors = 'stable'",
    );
    let summary = scratch.run_ok("run c.toml --out flagged");
    assert_contains_all(
        &summary,
        &[
            "observation_df",
            "States in the last period",
            "largest are t = 31 (",
            "largest are t = 61 (",
        ],
    );
}

#[test]
fn serially_independent_overdispersion_is_counted_once() {
    let scratch = ScratchDir::new();
    let counts: Vec<f64> = normal_noise(100, 2)
        .iter()
        .map(|shock| (50.0 * (0.35 * shock).exp()).round())
        .collect();
    scratch.write("y.csv", single_column_csv("y", &counts));
    scratch.write_config("", "kind = 'latent-ar'\nfamily = 'negative-binomial'\n[sampler]\nchains = 2\ndraws = 500\n[states]\ndraws = 0");
    let printed = scratch.run_ok("run c.toml --out o");
    assert_contains_all(&printed, &["no clear over- or under-dispersion"]);
    // The data determine a level and a variance, and say a little about phi, so the effective
    // number of parameters `p_d` is about 2.5.
    assert_close(scratch.read_table("o/criteria").floats("p_d")[0], 2.5, 1.5);
}
