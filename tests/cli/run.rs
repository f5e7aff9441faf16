//! Tests of `tractable run`, of the folder that it writes, and of the commands that read that
//! folder.
//!
//! Monte Carlo tolerances are 4.5 standard errors.

use std::fs;

use crate::support::*;

/// A stochastic volatility model with one lag in the mean, and 40 state paths.
const SV: &str = "kind = 'inverse-gamma-sv'\nlags = 1\n[states]\ndraws = 40";

#[test]
fn a_run_writes_the_documented_tables() {
    let scratch = Scratch::with_returns(SV);
    let rows = returns(200, 1).into_iter().enumerate().map(|(i, y)| {
        format!(
            "{},{},{}\n",
            month(i),
            if i == 50 { "NA".into() } else { y.to_string() },
            i % 7
        )
    });
    scratch.write(
        "y.csv",
        "date,y,Oil\n".to_string() + &rows.collect::<String>(),
    );
    let printed = scratch.json("run c.toml --out o --set data.x=oil --strict");
    assert_eq!(printed["observations"], 197);

    let draws = scratch.table("o/draws");
    assert_eq!(
        draws.names(),
        [
            ".chain",
            ".iteration",
            ".draw",
            "b2",
            "rho",
            "n",
            "intercept",
            "ar[1]",
            "coef[oil]"
        ]
    );
    assert_eq!(
        draws.numbers(".draw"),
        (1..=4_000).map(f64::from).collect::<Vec<_>>()
    );
    assert_close(
        scratch.table("o/summary").numbers("mean")[1],
        mean(&draws.numbers("rho")),
        1e-12,
    );
    let criteria = scratch.table("o/criteria");
    let statistics = scratch.table("o/sample_stats");
    assert_close(
        criteria.numbers("mean_deviance")[0],
        -2.0 * mean(&statistics.numbers("log_likelihood")),
        1e-8,
    );

    // The residuals are computed at the posterior mean, which is also where `p_d` evaluates the
    // deviance.
    let residuals = scratch.table("o/residuals");
    let terms = residuals.numbers("log_predictive");
    assert!(terms[49].is_nan() && terms[50].is_nan() && residuals.texts("time")[0] == month(1));
    let deviance = -2.0 * terms.iter().filter(|term| !term.is_nan()).sum::<f64>();
    assert_close(
        criteria.numbers("mean_deviance")[0] - criteria.numbers("p_d")[0],
        deviance,
        1e-5,
    );

    let paths = scratch.table("o/state_draws");
    let states = scratch.table("o/states");
    assert_eq!(
        paths
            .numbers(".chain")
            .iter()
            .filter(|&&chain| chain == 3.0)
            .count(),
        10 * 199
    );
    let last: Vec<f64> = paths
        .numbers("variance")
        .into_iter()
        .skip(198)
        .step_by(199)
        .collect();
    assert_close(states.numbers("mean")[198], mean(&last), 1e-12);
}

#[test]
fn draws_depend_on_the_seed_and_not_on_the_threads() {
    for model in [SV, "kind = 'dlm'\n[sampler]\ndraws = 100\nwarmup = 100"] {
        let scratch = Scratch::with_returns(&format!(
            "{model}\n[forecast]\nhorizon = 2\nsimulations = 2000\ndraws = 20"
        ));
        for flags in [
            "--out a --threads 1",
            "--out b --threads 3",
            "--out c --seed 2",
        ] {
            scratch.ok(&format!("run c.toml {flags}"));
        }
        for table in ["draws", "state_draws", "criteria", "risk"] {
            assert_eq!(
                scratch.table(&format!("a/{table}")),
                scratch.table(&format!("b/{table}"))
            );
            assert_ne!(
                scratch.table(&format!("a/{table}")),
                scratch.table(&format!("c/{table}"))
            );
        }
    }
}

#[test]
fn the_marginal_likelihood_matches_a_closed_form() {
    let scratch = Scratch::with_returns(
        "kind = 'homoscedastic'\npriors = {intercept = 'normal(0.5, 2)'}\nfixed = {sigma = 1.5}",
    );
    let criteria = &scratch.json("run c.toml --out o")["criteria"];
    // Marginally, y is normal with a mean of 0.5 and the covariance matrix 2.25 I + 4 11'.
    let e: Vec<f64> = returns(200, 1).iter().map(|y| y - 0.5).collect();
    let n = 200.0;
    let sum = e.iter().sum::<f64>();
    let squares = e.iter().map(|e| e * e).sum::<f64>();
    let distance = (squares - 4.0 * sum * sum / (2.25 + 4.0 * n)) / 2.25;
    let expected =
        -(n * (std::f64::consts::TAU * 2.25).ln() + (1.0 + 4.0 * n / 2.25).ln() + distance) / 2.0;
    assert_close(
        criteria["log_marginal_likelihood"].clone(),
        expected,
        4.5 * criteria["log_marginal_likelihood_se"].as_f64().unwrap(),
    );
}

#[test]
fn fractions_and_percents_give_the_same_answer() {
    let models = [
        ("inverse-gamma-sv'", "rho"),
        ("gamma-sv'", "phi"),
        ("lognormal-sv'", "sigma"),
        ("local-scale'", "nu"),
        ("garch'\nerrors = 't'", "alpha"),
        ("homoscedastic'\nlags = 1", "ar[1]"),
        ("gamma-beta'\nfamily = 'power-exponential'", "nu"),
        ("dlm'", "w"),
    ];
    for (kind, name) in models {
        let scratch = Scratch::with_returns(&format!("kind = '{kind}\n[states]\ndraws = 0"));
        let both = |command: &str| {
            ["1", "0.01"].map(|scale| {
                scratch.json(&format!(
                    "{command} c.toml --set data.scale={scale} --out {command}{scale}"
                ))
            })
        };
        let [percent, fraction] = both("run");
        let value =
            |fit: &serde_json::Value, key: &str| fit["parameters"][name][key].as_f64().unwrap();
        assert_close(
            value(&fraction, "mean"),
            value(&percent, "mean"),
            4.5 * value(&fraction, "mcse_mean").hypot(value(&percent, "mcse_mean")),
        );
        if kind != "dlm'" {
            let [percent, fraction] = both("mle");
            let shift = percent["observations"].as_f64().unwrap() * 100f64.ln();
            assert_close(
                fraction["log_likelihood"].clone(),
                percent["log_likelihood"].as_f64().unwrap() + shift,
                1e-4,
            );
            assert_close(
                value(&fraction, "estimate"),
                value(&percent, "estimate"),
                0.01 * value(&percent, "se"),
            );
        }
    }
}

#[test]
fn an_earlier_run_is_shown_kept_or_replaced_with_care() {
    let scratch = Scratch::with_returns("kind = 'garch'\n[forecast]\nhorizon = 2");
    let first = scratch.ok("run c.toml --out o");
    let manifest = scratch.read("o/run.json");
    let draws = scratch.read("o/draws.parquet");
    scratch.write("o/notes.txt", "mine");
    assert_eq!(scratch.ok("run c.toml --out o"), first);
    scratch.refused("run c.toml --out o --seed 2", &["kept", "--force"]);
    scratch.write("y.csv", column("y", &returns(200, 2)));
    scratch.refused("run c.toml --out o", &["kept", "--force"]);
    // This replacement fails only after it has sampled.
    scratch.refused(
        "run c.toml --out o --force --set forecast.method=series --set model.errors=t",
        &["series"],
    );
    assert_eq!(
        (scratch.read("o/run.json"), scratch.read("o/draws.parquet")),
        (manifest, draws.clone())
    );

    scratch.configure("", "kind = 'garch'");
    scratch.ok("run c.toml --out o --force");
    assert!(
        scratch.read("o/draws.parquet") != draws
            && !scratch.path("o/risk.parquet").exists()
            && scratch.text("o/notes.txt") == "mine"
    );
    scratch.write("theirs/summary.parquet", "mine");
    scratch.refused(
        "run c.toml --out theirs --force",
        &["summary.parquet", "Move it away"],
    );
    assert_eq!(fs::read_dir(scratch.path("theirs")).unwrap().count(), 1);
}

#[test]
fn a_moved_run_works_without_its_input() {
    let scratch = Scratch::with_returns(SV);
    let printed = scratch.json("run c.toml --out o");
    fs::rename(scratch.path("o"), scratch.path("moved")).unwrap();
    for name in ["y.csv", "c.toml", "moved/report.html"].iter() {
        fs::remove_file(scratch.path(name)).unwrap();
    }
    assert_eq!(
        scratch.json("summary moved")["parameters"],
        printed["parameters"]
    );
    let narrow = scratch.json("summary moved --level 0.5 --hdi --variables ar,half_life");
    assert_eq!(
        narrow["parameters"]
            .as_object()
            .unwrap()
            .keys()
            .chain(narrow["derived"].as_object().unwrap().keys())
            .collect::<Vec<_>>(),
        ["ar[1]", "half_life"]
    );
    assert!(
        number(&narrow["parameters"]["ar[1]"]["hdi_upper"])
            < number(&printed["parameters"]["ar[1]"]["hdi_upper"])
    );
    scratch.refused("summary moved --variables rh", &["Did you mean `rho`"]);
    scratch.ok("report moved");
    assert_mentions(
        &scratch.text("moved/report.html"),
        &["Converged", "Residual checks"],
    );
    assert_eq!(
        scratch.json("forecast moved --horizon 3")["forecast"]
            .as_array()
            .unwrap()
            .len(),
        3
    );
    assert_mentions(&scratch.text("moved/report.html"), &["<h2>Forecast"]);
}

#[test]
fn poor_convergence_warns_and_strict_makes_it_an_exit_code() {
    let scratch = Scratch::with_returns("kind = 'garch'\n[sampler]\ndraws = 20");
    assert_mentions(
        &scratch.told("run c.toml --out o --quiet"),
        &["Not converged", "sampler.draws"],
    );
    scratch.exits(3, "summary o --strict");
    scratch.ok(
        "run c.toml --out one --set sampler.draws=1 --set sampler.chains=1 --set sampler.warmup=0",
    );
    assert!(scratch.table("one/summary").numbers("rhat")[0].is_nan());
}

#[test]
fn users_text_stays_text_in_the_page_and_in_csv() {
    let scratch = Scratch::new();
    let name = "=cmd|<script>alert(1)</script>";
    scratch.write("y.csv", column(&format!("\"{name}\""), &returns(80, 1)));
    scratch.write(
        "c.toml",
        format!(
            "[data]\npath = 'y.csv'\ny = '{name}'\n[model]\nkind = 'homoscedastic'\nname = '<b>'"
        ),
    );
    scratch.ok("run c.toml --out o");
    let page = scratch.text("o/report.html");
    assert!(
        page.contains("&lt;script&gt;")
            && !["<script", "<b>", "://"]
                .iter()
                .any(|raw| page.contains(raw))
    );
    scratch.ok("export o");
    assert!(
        scratch
            .text("o/csv/residuals.csv")
            .lines()
            .nth(1)
            .unwrap()
            .starts_with(&format!("1,,'{name},-"))
    );
    let first: f64 = scratch
        .text("o/csv/draws.csv")
        .lines()
        .nth(1)
        .unwrap()
        .split(',')
        .nth(3)
        .unwrap()
        .parse()
        .unwrap();
    assert_eq!(first, scratch.table("o/draws").numbers("sigma")[0]);
    scratch.ok("export o --tables state_draws");
    assert!(
        scratch.text("o/csv/state_draws.csv").lines().count() == 80_001
            && scratch.path("o/csv/draws.csv").exists()
    );
}

#[test]
fn the_plain_series_method_gives_the_same_likelihood() {
    let scratch = Scratch::with_returns(FIXED[0]);
    let value = |flags: &str| {
        scratch.json(&format!("loglik c.toml{flags}"))["log_likelihood"]
            .as_f64()
            .unwrap()
    };
    assert_close(value(" --set model.method=series"), value(""), 1e-6);
}

#[test]
fn help_lists_and_colour_behave() {
    let scratch = Scratch::new();
    assert_eq!(
        scratch.json("models")["models"].as_array().unwrap().len(),
        12
    );
    assert_mentions(
        &scratch.ok("models garch"),
        &["omega", "asymmetric", "gamma(2, 0.1)"],
    );
    assert_mentions(&scratch.ok("run --help"), &["--resume", "Examples"]);
    assert_mentions(&scratch.ok("completions bash"), &["--risk-levels"]);
    let coloured = |variables: &[&str]| {
        let output = scratch
            .command("models")
            .env_remove("NO_COLOR")
            .envs(variables.iter().map(|name| (name, "1")))
            .output()
            .unwrap();
        output.stdout.contains(&0x1b)
    };
    assert!(
        !coloured(&[])
            && coloured(&["CLICOLOR_FORCE"])
            && !coloured(&["CLICOLOR_FORCE", "NO_COLOR"])
    );
}

#[test]
fn gamma_sv_warns_where_its_likelihood_has_spikes() {
    let scratch = Scratch::with_returns(
        "kind = 'gamma-sv'\nfixed = {nu = 0.4, c = 0.3, phi = 0.9, skew = 0, intercept = 0.01}",
    );
    assert_mentions(
        &scratch
            .exits(0, "run c.toml --out o --set states.draws=0")
            .1,
        &["`nu` is below 1/2"],
    );
}

#[test]
fn paths_are_shown_without_dots_and_no_row_is_all_dashes() {
    let scratch = Scratch::with_returns("");
    scratch.write(
        "configs/c.toml",
        "[data]\npath = '../y.csv'\ny = 'y'\n[model]\nkind = 'inverse-gamma-sv'\npriors = {n = 'uniform(1.5, 2.5)'}\n[sampler]\ndraws = 100\n[output]\ndir = '../output/c'",
    );
    let printed = scratch.ok("run configs/c.toml");
    assert_mentions(&printed, &["Results are in output/c;", "mean_volatility "]);
    assert!(
        !printed.contains(" - ") && !scratch.text("output/c/run.json").contains("configs/.."),
        "{printed}"
    );
    assert_mentions(
        &scratch.text("output/c/report.html"),
        &["QQ plot of the scores", "prior × "],
    );
}

#[test]
fn data_in_memory_give_the_run_of_their_file() {
    let scratch = Scratch::with_returns("kind = 'garch'\n[forecast]\nhorizon = 2");
    scratch.ok("run c.toml --out filed");
    let data = tractable::Data::new("y", &returns(200, 1));
    let run = tractable::Analysis::new(&scratch.text("c.toml"), &data)
        .unwrap()
        .fit()
        .unwrap();
    run.save(scratch.path("saved")).unwrap();
    for table in ["draws", "states", "state_draws", "risk"] {
        assert_eq!(
            scratch.table(&format!("saved/{table}")),
            scratch.table(&format!("filed/{table}")),
            "{table}"
        );
    }
    assert_eq!(
        run.column("states", "median").unwrap(),
        scratch.table("filed/states").numbers("median")
    );
    assert_mentions(
        &run.column("state", "median").unwrap_err().to_string(),
        &["Did you mean `states`"],
    );
    assert_mentions(
        &run.save(scratch.path("filed")).unwrap_err().to_string(),
        &["they are kept"],
    );
    assert!(data.with_numbers("x", &[1.0]).is_err());
    scratch.ok("forecast saved --horizon 3");
}
