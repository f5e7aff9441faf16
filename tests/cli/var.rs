//! Tests of the vector autoregressions `var` and `tvp-var` as a central bank uses them: with
//! missing values, outliers, conditional forecasts and sign restrictions.
//!
//! A ragged edge is a last period in which only some of the series are observed.

use crate::support::*;

/// The `[model]` keys of the constant and the time-varying VAR, both with a Minnesota prior.
const KINDS: [&str; 2] = [
    "kind = 'var'",
    "kind = 'tvp-var'\nprior = 'minnesota'\ndiscount = 'separate'\ndrift = 'none'",
];
/// The number of months of simulated data, from January 2000 to June 2007.
const ROWS: usize = 90;
/// Settings for 100 state paths and a three-step forecast.
const QUICK: &str = "[states]\ndraws = 100\n[forecast]\nhorizon = 3\nsimulations = 20000";

/// Creates a folder with two persistent monthly series, `y` and `z`, whose shocks are strongly
/// correlated, and a `c.toml` that fits them with two lags. `edit` maps each period and its two
/// values to the values to write, where NaN gives an empty cell.
fn system(model: &str, edit: impl Fn(usize, [f64; 2]) -> [f64; 2]) -> Scratch {
    let mut state = [0.0; 2];
    let mut rows = Vec::new();
    for (t, shocks) in noise(2 * ROWS, 5).chunks(2).enumerate() {
        state = [
            0.7 * state[0] + shocks[0],
            0.7 * state[1] + shocks[0] + 0.3 * shocks[1],
        ];
        let [y, z] = edit(t, state).map(|value| {
            if value.is_nan() {
                String::new()
            } else {
                value.to_string()
            }
        });
        rows.push(format!("{},{y},{z}", month(t)));
    }
    let scratch = Scratch::new();
    scratch.write("y.csv", csv("date,y,z", rows));
    scratch.write(
        "c.toml",
        format!("[data]\npath = 'y.csv'\ny = ['y', 'z']\n[model]\nlags = 2\n{model}"),
    );
    scratch
}

/// Returns an `edit` function for `scratch_with_two_series` that makes `y` missing in the
/// zero-based `row`.
fn blank(row: usize) -> impl Fn(usize, [f64; 2]) -> [f64; 2] {
    move |t, [y, z]| [if t == row { f64::NAN } else { y }, z]
}

#[test]
fn the_units_of_each_series_change_nothing() {
    for kind in KINDS {
        let scratch = system(
            &format!("{kind}\noutliers = ['2003-01']\n{QUICK}"),
            |_, row| row,
        );
        let plain = scratch.json("run c.toml --out plain");
        let scaled =
            scratch.json("run c.toml --out scaled --set data.scale.y=1000 --set data.scale.z=0.01");
        let [own, other] = [&plain, &scaled].map(|run| &run["parameters"]["tightness"]);
        assert_close(
            other["mean"].clone(),
            number(&own["mean"]),
            6.0 * number(&own["mcse_mean"]),
        );
        let evidence =
            |run: &serde_json::Value| number(&run["criteria"]["log_marginal_likelihood"]);
        let error = number(&plain["criteria"]["log_marginal_likelihood_se"]);
        // The two scales multiply to 10, so each of the 88 modelled periods adds a log Jacobian of
        // −ln 10.
        assert_close(
            evidence(&scaled),
            evidence(&plain) - 88.0 * 10f64.ln(),
            6.0 * error,
        );
        let [own, other] =
            ["plain", "scaled"].map(|run| scratch.table(&format!("{run}/level_forecast")));
        assert_close(
            other.numbers("upper")[5],
            own.numbers("upper")[5],
            6.0 * own.numbers("upper_mcse")[5],
        );
    }
}

#[test]
fn a_ragged_edge_is_a_condition_in_the_run_and_in_a_later_forecast() {
    for kind in KINDS {
        let ragged = system(&format!("{kind}\n{QUICK}"), |t, [y, z]| {
            if t == ROWS - 1 {
                [f64::NAN, 1.5]
            } else {
                [y, z]
            }
        });
        ragged.ok("run c.toml --out o");
        ragged.ok("forecast o --out later");
        ragged.ok("run c.toml --out given --set data.to=2007-05 --set forecast.conditions.z=[1.5]");
        let expected = ragged.table("given/forecast");
        assert_eq!(
            expected.texts("method")[..3],
            ["simulation", "condition", "simulation"]
        );
        assert_eq!(expected.numbers("mean")[1], 1.5);
        assert!(expected.numbers("sd")[0] < 0.5);
        for folder in ["o", "later"] {
            assert_eq!(
                ragged
                    .table(&format!("{folder}/forecast"))
                    .numbers("median"),
                expected.numbers("median")
            );
        }
        assert!(ragged.text("o/report.html").contains("given"));
        ragged.refused(
            "forecast o --set forecast.conditions.z=[2]",
            &["conditions.z", "already known", "nan"],
        );
        let far = ragged.told("forecast o --set forecast.conditions.z=[nan,nan,60]");
        assert_mentions(&far, &["few carry the weight"]);
    }
}

#[test]
fn a_gap_has_the_law_that_the_likelihood_gives_it() {
    let fixed = [
        "fixed = {tightness = 0.3}",
        "fixed = {tightness = 0.3, v = 20, lambda = 0.95, delta = 0.99}",
    ];
    for (kind, fixed) in KINDS.iter().zip(fixed) {
        let scratch = system(&format!("{kind}\n{fixed}\n[states]\ndraws = 10"), blank(40));
        let run = scratch.json("run c.toml --out o --strict");
        let imputed = scratch.table("o/imputed");
        assert_eq!(
            [imputed.texts("time"), imputed.texts("series")],
            [["2003-05-01"], ["y"]]
        );
        let [mean, sd] = ["mean", "sd"].map(|name| imputed.numbers(name)[0]);
        // Quadrature of the likelihood over the missing value gives its posterior mean and the
        // marginal likelihood.
        let mut sums = [0.0; 2];
        for value in (-8..=8).map(|node| mean + 0.75 * sd * f64::from(node)) {
            let line = format!("loglik c.toml --set model.fixed.imputed={value}");
            let density = number(&scratch.json(&line)["log_likelihood"]).exp();
            sums = [sums[0] + density, sums[1] + density * value];
        }
        let [mass, moment] = sums;
        assert_close(
            mean,
            moment / mass,
            4.5 * number(&run["parameters"]["imputed[y,2003-05-01]"]["mcse_mean"]),
        );
        let criteria = &run["criteria"];
        let error = number(&criteria["log_marginal_likelihood_se"]);
        assert_close(
            criteria["log_marginal_likelihood"].clone(),
            (0.75 * sd * mass).ln(),
            4.5 * error + 1e-4,
        );
        scratch.ok("forecast o --horizon 2");
    }
}

#[test]
fn a_backtest_passes_gaps_and_forecasts_an_outlier_unawares() {
    let model = "kind = 'var'\noutliers = ['2007-01']\n[backtest]\nstart = '2006-01'\nhorizons = [1, 3]\nsimulations = 2000";
    let scratch = system(model, |t, [y, z]| match t {
        30 | 76 => [f64::NAN, z],
        84 => [y + 30.0, z],
        _ => [y, z],
    });
    let summary = scratch.json("backtest c.toml --out o --strict");
    let joint = summary["scores"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|row| row["series"] == "(joint)");
    let counts: Vec<f64> = joint.map(|row| number(&row["forecasts"])).collect();
    assert_eq!(counts, [17.0, 15.0]);
    let scores = scratch.table("o/backtest").numbers("log_score");
    assert!(scores.iter().any(|&score| score < -30.0));
    assert!(
        !scratch
            .table("o/backtest_parameters")
            .texts("parameter")
            .concat()
            .contains("imputed")
    );
}

#[test]
fn constant_states_are_stored_once_and_signs_hold() {
    let signs = "[responses]\nsigns = {'<up>' = {y = '+', z = '+'}, apart = {y = '+', z = '-'}}\nsign_horizon = 1\nhorizon = 4";
    let scratch = system(
        &format!("kind = 'var'\n[states]\ndraws = 200\n{signs}"),
        |_, row| row,
    );
    scratch.ok("run c.toml --out o");
    assert_eq!(scratch.table("o/state_draws").numbers("t"), [88.0; 200]);
    let states = scratch.table("o/states");
    let width =
        |row: usize| states.numbers("filtered_upper")[row] - states.numbers("filtered_lower")[row];
    assert!(width(88 + 5) > width(88 + 87));
    let responses = scratch.table("o/responses");
    assert_eq!(responses.texts("shock")[9..11], ["<up>", "apart"]);
    assert!(
        [0, 1, 5, 6, 10, 11]
            .iter()
            .all(|&row| responses.numbers("lower")[row] > 0.0)
    );
    assert!(
        [15, 16]
            .iter()
            .all(|&row| responses.numbers("upper")[row] < 0.0)
    );
    let shares = responses.numbers("share_mean");
    assert_close(shares[3] + shares[13], 1.0, 1e-9);
    assert!(!scratch.text("o/report.html").contains("<up>"));
}

#[test]
fn what_cannot_be_is_refused_by_name() {
    let cases: [(&str, &[&str]); 9] = [
        (
            "[forecast]\nconditions = {w = [1]}",
            &["conditions.w", "no series"],
        ),
        (
            "[forecast]\nhorizon = 1\nconditions = {z = [1, 2]}",
            &["conditions.z", "horizon is 1"],
        ),
        (
            "outliers = ['2020Q2']",
            &["outliers", "`2020Q2`", "2007-06-01"],
        ),
        (
            "outliers = ['2003Q1', '2003-02']",
            &["`2003Q1` and `2003-02`"],
        ),
        ("own_lag = [1, 0, 1]", &["own_lag", "one for each"]),
        (
            "[responses]\nsigns = {a = {w = '+'}}",
            &["signs.a.w", "no series"],
        ),
        (
            "[responses]\nsigns = {a = {y = '+'}, b = {y = '+'}, c = {z = '+'}}",
            &["signs.c", "no rotation"],
        ),
        (
            "[responses]\nsign_horizon = 2",
            &["sign_horizon", "no signs"],
        ),
        (
            "[states]\ndraws = 20\n[responses]\nsigns = {a = {y = '+', z = '-'}, b = {y = '+', z = '-'}}",
            &["no rotation", "`b`"],
        ),
    ];
    for kind in KINDS {
        for (rest, mentions) in cases {
            system(&format!("{kind}\n{rest}"), |_, row| row)
                .refused("run c.toml --out o", mentions);
        }
    }
    system("kind = 'tvp-var'\npsi = 1", |_, row| row)
        .refused("check c.toml", &["psi", "minnesota"]);
    let sparse = system("kind = 'var'", |t, [y, z]| {
        [if t > 9 && t < 80 { f64::NAN } else { y }, z]
    });
    sparse.refused("check c.toml", &["at most 60 missing values"]);
}

#[test]
fn signs_that_cannot_be_met_are_refused_before_sampling() {
    // One shock can move two strongly correlated series in opposite directions, but two orthogonal
    // shocks cannot both do so.
    let one = "[responses]\nsigns.a = {y = '+', z = '-'}";
    let two = format!("{one}\nsigns.b = {{y = '+', z = '-'}}");
    for kind in KINDS {
        system(&format!("{kind}\n{one}"), |_, row| row).ok("check c.toml");
        let scratch = system(&format!("{kind}\n{two}"), |_, row| row);
        scratch.refused("check c.toml", &["responses.signs", "`b`", "Drop a sign"]);
    }
}

#[test]
fn a_series_that_starts_late_moves_the_start() {
    let scratch = system("kind = 'var'\n[states]\ndraws = 0", blank(1));
    assert_mentions(
        &scratch.told("run c.toml --out o"),
        &["(2000-03-01): the sample begins here"],
    );
}

#[test]
fn init_proposes_a_system_with_its_outliers() {
    let scratch = Scratch::new();
    let proposal = &scratch.json("init ROOT/data/us-macro.csv")["configuration"];
    assert_eq!(proposal["data"]["transform"]["gdp"], "annualized-change");
    assert_eq!(proposal["model"]["prior"], "minnesota");
    assert_eq!(proposal["model"]["lags"], 4);
    assert_eq!(
        proposal["model"]["own_lag"],
        serde_json::json!([0, 0, 1, 1])
    );

    let spiked = system("", |t, [y, z]| [y, if t == 50 { z + 40.0 } else { z }]);
    let proposal = &spiked.json("init y.csv --set model.kind=var")["configuration"];
    assert_eq!(proposal["model"]["outliers"][0], "2004-03");
}
