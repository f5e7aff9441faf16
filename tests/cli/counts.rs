//! Tests of models of counts with seasons and interventions, and of the structural time series
//! model `dlm`.
//!
//! Generated regressors are those that the keys `harmonics`, `trend`, `steps` and `pulses` of
//! `[data]` create from the calendar.

use crate::support::*;

/// Settings for a cheap three-step forecast. They end inside `[forecast]`, so that more of its keys
/// can follow.
const QUICK: &str = "[states]\ndraws = 100\n[forecast]\nhorizon = 3\nsimulations = 2000";

/// Creates a folder with 72 seasonal monthly counts `y`, whose mean halves from January 2004. The
/// column `n` holds their trials, and `a` to `e` hold a cosine, a sine, a trend, a step and a
/// pulse. `ahead.csv` continues those five regressors for three months.
fn with_counts(data: &str, model: &str) -> Scratch {
    let wave = |t: usize| (std::f64::consts::TAU * (t + 1) as f64 / 12.0).sin_cos();
    let regressors = |t: usize| {
        let (sin, cos) = wave(t);
        format!(
            "{cos},{sin},{},{},{}",
            t + 1,
            u8::from(t >= 48),
            u8::from(t == 10)
        )
    };
    let row = |(t, shock): (usize, f64)| {
        let (_, cos) = wave(t);
        let mean = 80.0 * (0.3 * cos + 0.15 * shock).exp() * if t >= 48 { 0.5 } else { 1.0 };
        format!("{},{},500,{}", month(t), mean.round(), regressors(t))
    };
    let scratch = Scratch::new();
    scratch.write(
        "y.csv",
        csv(
            "date,y,n,a,b,c,d,e",
            noise(72, 3).into_iter().enumerate().map(row),
        ),
    );
    scratch.write("ahead.csv", csv("a,b,c,d,e", (72..75).map(regressors)));
    scratch.configure(data, model);
    scratch
}

#[test]
fn made_regressors_are_those_made_by_hand_in_the_fit_and_in_every_forecast() {
    let made = "harmonics = {period = 12}\ntrend = true\nsteps = '2004-01'\npulses = ['2000-11']";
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
        let by_hand = with_counts(
            "x = ['a', 'b', 'c', 'd', 'e']",
            &format!("{model}\n{QUICK}\nfuture = 'ahead.csv'"),
        );
        by_hand.ok("run c.toml --out o");
        let scratch = with_counts(made, &format!("{model}\n{QUICK}"));
        scratch.ok("run c.toml --out o");
        scratch.ok(&format!("forecast {folder} --out later"));
        let expected = by_hand.table(&format!("{folder}/forecast")).numbers("mean");
        for found in [folder, "later"] {
            for (found, expected) in scratch
                .table(&format!("{found}/forecast"))
                .numbers("mean")
                .into_iter()
                .zip(&expected)
            {
                assert_close(found, *expected, 1e-8);
            }
        }
    }
}

#[test]
fn every_family_finds_the_drop_and_quotes_its_ratio() {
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
        let scratch = with_counts("harmonics = {period = 12}\nsteps = '2004-01'", model);
        let run = scratch.json("run c.toml --out o --strict");
        let [lower, upper] = ["lower", "upper"].map(|end| number(&run["derived"][name][end]));
        assert!(lower < truth && truth < upper, "{model}: {run}");
        assert_mentions(
            &scratch.text("o/report.html"),
            &["Pearson residuals", "deviance: partial autocorrelation"],
        );
    }
}

#[test]
fn init_writes_two_rivals_with_a_season_that_run_and_backtest() {
    let scratch = with_counts("", "kind = 'latent-ar'");
    let proposal = scratch.json("init y.csv --y y --set data.steps=2004-01");
    assert_eq!(
        proposal["models"],
        serde_json::json!(["gamma-beta", "latent-ar"])
    );
    assert_eq!(proposal["configuration"]["data"]["harmonics"]["period"], 12);
    assert_mentions(
        &scratch.ok("run y.toml --out o --strict --set forecast.horizon=2"),
        &["ranked by DIC", "rate_ratio[step1]"],
    );
    scratch.ok("backtest y.toml --out b --set backtest.start=2003-10 --set data.to=2004-06");
}

#[test]
fn bad_counts_and_calendars_are_refused_by_row_or_key() {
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
    for (data, model, mentions) in cases {
        with_counts(data, &format!("kind = 'latent-ar'\n{model}"))
            .refused("run c.toml --out o", mentions);
    }
}

#[test]
fn a_dlm_quotes_its_coefficients_and_flags_an_outlier_and_a_break() {
    let model =
        "kind = 'dlm'\nvariance = 'constant'\nseasonal = 12\nharmonics = 1\nstatic = 'step1'";
    let scratch = with_counts("transform = 'log'\nsteps = '2004-01'", model);
    let run = scratch.json("run c.toml --out o --strict");
    let effect = &run["last_states"][0];
    assert!(
        effect["state"] == "coef[step1]"
            && (number(&effect["lower"])..number(&effect["upper"])).contains(&0.5f64.ln())
    );
    assert!(run["parameters"]["system_variance[coef[step1]]"].is_null());
    assert_mentions(
        &scratch.ok("summary o"),
        &[
            "observation_variance",
            "coef[step1]",
            "log marginal likelihood",
        ],
    );
    scratch.ok("mle c.toml");

    let mut y = noise(100, 4);
    y[30] += 12.0;
    for value in &mut y[60..] {
        *value += 12.0;
    }
    scratch.write("y.csv", column("y", &y));
    scratch.configure(
        "",
        "kind = 'dlm'\nobservation_errors = 't'\nsystem_errors = 'stable'",
    );
    let summary = scratch.ok("run c.toml --out flagged");
    assert_mentions(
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
fn overdispersion_with_no_memory_is_counted_once() {
    let scratch = Scratch::new();
    let counts: Vec<f64> = noise(100, 2)
        .iter()
        .map(|shock| (50.0 * (0.35 * shock).exp()).round())
        .collect();
    scratch.write("y.csv", column("y", &counts));
    scratch.configure("", "kind = 'latent-ar'\nfamily = 'negative-binomial'\n[sampler]\nchains = 2\ndraws = 500\n[states]\ndraws = 0");
    let printed = scratch.ok("run c.toml --out o");
    assert_mentions(&printed, &["no clear over- or under-dispersion"]);
    // The data determine a level and a variance, and say a little about phi, so the effective
    // number of parameters `p_d` is about 2.5.
    assert_close(scratch.table("o/criteria").numbers("p_d")[0], 2.5, 1.5);
}
