//! Tests of the vector autoregressions `var` and `tvp-var` as a central bank uses them: with
//! missing values, outliers, conditional forecasts and sign restrictions.
//!
//! A ragged edge is a last period in which only some of the series are observed. `ROOT` in a
//! command stands for the repository, and `--strict` makes a run that does not converge an error. A
//! tolerance is 4.5 Monte Carlo errors, or 6 (about 4.5 √2) where two runs are compared.

use crate::support::*;

/// The `[model]` keys of the constant and the time-varying VAR, both with a Minnesota prior. In the
/// second, the volatility has the discount `lambda` with `v` degrees of freedom, and the
/// coefficients move only by their own discount `delta`.
const VAR_MODELS: [&str; 2] = [
    "kind = 'var'",
    "kind = 'tvp-var'\nprior = 'minnesota'\ndiscount = 'separate'\ndrift = 'none'",
];
/// The number of months of simulated data, from January 2000 to June 2007.
const PERIODS: usize = 90;
/// Settings for 100 state paths and a three-step forecast.
const QUICK_FORECAST: &str = "[states]\ndraws = 100\n[forecast]\nhorizon = 3\nsimulations = 20000";

/// Creates a folder with two persistent monthly series, `y` and `z`, whose shocks are strongly
/// correlated, and a `c.toml` that fits them with two lags. `edit` maps each period and its two
/// values to the values to write, where NaN gives an empty cell.
fn scratch_with_two_series(
    model_keys: &str,
    edit: impl Fn(usize, [f64; 2]) -> [f64; 2],
) -> ScratchDir {
    let mut state = [0.0; 2];
    let mut rows = Vec::new();
    for (t, shocks) in normal_noise(2 * PERIODS, 5).chunks(2).enumerate() {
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
        rows.push(format!("{},{y},{z}", month_start(t)));
    }
    let scratch = ScratchDir::new();
    scratch.write("y.csv", csv_text("date,y,z", rows));
    scratch.write(
        "c.toml",
        format!("[data]\npath = 'y.csv'\ny = ['y', 'z']\n[model]\nlags = 2\n{model_keys}"),
    );
    scratch
}

/// Returns an `edit` function for `scratch_with_two_series` that makes `y` missing in the
/// zero-based `row`.
fn with_y_missing_at(row: usize) -> impl Fn(usize, [f64; 2]) -> [f64; 2] {
    move |t, [y, z]| [if t == row { f64::NAN } else { y }, z]
}

#[test]
fn the_units_of_each_series_change_nothing() {
    for kind in VAR_MODELS {
        let scratch = scratch_with_two_series(
            &format!("{kind}\noutliers = ['2003-01']\n{QUICK_FORECAST}"),
            |_, row| row,
        );
        let plain = scratch.run_json("run c.toml --out plain");
        let scaled = scratch
            .run_json("run c.toml --out scaled --set data.scale.y=1000 --set data.scale.z=0.01");
        let [plain_tightness, scaled_tightness] =
            [&plain, &scaled].map(|run| &run["parameters"]["tightness"]);
        assert_close(
            scaled_tightness["mean"].clone(),
            json_number(&plain_tightness["mean"]),
            6.0 * json_number(&plain_tightness["mcse_mean"]),
        );
        let log_marginal_likelihood =
            |run: &serde_json::Value| json_number(&run["criteria"]["log_marginal_likelihood"]);
        let standard_error = json_number(&plain["criteria"]["log_marginal_likelihood_se"]);
        // The two scales multiply to 10, so each of the 88 modelled periods adds a log Jacobian of
        // −ln 10.
        assert_close(
            log_marginal_likelihood(&scaled),
            log_marginal_likelihood(&plain) - 88.0 * 10f64.ln(),
            6.0 * standard_error,
        );
        // `level_forecast` is in the units of the file. Its row 5 is `z` at horizon 3.
        let [plain_forecast, scaled_forecast] =
            ["plain", "scaled"].map(|run| scratch.read_table(&format!("{run}/level_forecast")));
        assert_close(
            scaled_forecast.floats("upper")[5],
            plain_forecast.floats("upper")[5],
            6.0 * plain_forecast.floats("upper_mcse")[5],
        );
    }
}

#[test]
fn a_ragged_edge_is_a_condition_in_the_run_and_in_a_later_forecast() {
    for kind in VAR_MODELS {
        let ragged = scratch_with_two_series(&format!("{kind}\n{QUICK_FORECAST}"), |t, [y, z]| {
            if t == PERIODS - 1 {
                [f64::NAN, 1.5]
            } else {
                [y, z]
            }
        });
        ragged.run_ok("run c.toml --out o");
        ragged.run_ok("forecast o --out later");
        ragged.run_ok(
            "run c.toml --out given --set data.to=2007-05 --set forecast.conditions.z=[1.5]",
        );
        let expected = ragged.read_table("given/forecast");
        assert_eq!(
            expected.strings("method")[..3],
            ["simulation", "condition", "simulation"]
        );
        assert_eq!(expected.floats("mean")[1], 1.5);
        // Given the shock to `z`, the s.d. of the shock to `y` falls from 1 to about 0.29.
        assert!(expected.floats("sd")[0] < 0.5);
        for folder in ["o", "later"] {
            assert_eq!(
                ragged
                    .read_table(&format!("{folder}/forecast"))
                    .floats("median"),
                expected.floats("median")
            );
        }
        assert!(ragged.read_text("o/report.html").contains("given"));
        ragged.assert_input_error(
            "forecast o --set forecast.conditions.z=[2]",
            &["conditions.z", "already known", "nan"],
        );
        // `nan` leaves a period free, and 60 is far beyond what the model expects.
        let stderr = ragged.run_stderr("forecast o --set forecast.conditions.z=[nan,nan,60]");
        assert_contains_all(&stderr, &["few paths have appreciable weight"]);
    }
}

#[test]
fn the_mean_of_an_imputed_value_and_the_marginal_likelihood_match_quadrature() {
    let fixed = [
        "fixed = {tightness = 0.3}",
        "fixed = {tightness = 0.3, v = 20, lambda = 0.95, delta = 0.99}",
    ];
    for (kind, fixed) in VAR_MODELS.iter().zip(fixed) {
        let scratch = scratch_with_two_series(
            &format!("{kind}\n{fixed}\n[states]\ndraws = 10"),
            with_y_missing_at(40),
        );
        let run = scratch.run_json("run c.toml --out o --strict");
        let imputed = scratch.read_table("o/imputed");
        assert_eq!(
            [imputed.strings("time"), imputed.strings("series")],
            [["2003-05-01"], ["y"]]
        );
        let [mean, sd] = ["mean", "sd"].map(|name| imputed.floats(name)[0]);
        // Quadrature of the likelihood over the missing value gives its posterior mean and the
        // marginal likelihood.
        let mut sums = [0.0; 2];
        for value in (-8..=8).map(|node| mean + 0.75 * sd * f64::from(node)) {
            let line = format!("loglik c.toml --set model.fixed.imputed={value}");
            let density = json_number(&scratch.run_json(&line)["log_likelihood"]).exp();
            sums = [sums[0] + density, sums[1] + density * value];
        }
        let [zeroth_moment, first_moment] = sums;
        assert_close(
            mean,
            first_moment / zeroth_moment,
            4.5 * json_number(&run["parameters"]["imputed[y,2003-05-01]"]["mcse_mean"]),
        );
        let criteria = &run["criteria"];
        let standard_error = json_number(&criteria["log_marginal_likelihood_se"]);
        assert_close(
            criteria["log_marginal_likelihood"].clone(),
            (0.75 * sd * zeroth_moment).ln(),
            4.5 * standard_error + 1e-4,
        );
        scratch.run_ok("forecast o --horizon 2");
    }
}

#[test]
fn a_backtest_skips_missing_targets_and_does_not_anticipate_a_listed_outlier() {
    let model = "kind = 'var'\noutliers = ['2007-01']\n[backtest]\nstart = '2006-01'\nhorizons = [1, 3]\nsimulations = 2000";
    let scratch = scratch_with_two_series(model, |t, [y, z]| match t {
        // The gaps are July 2002 and May 2006, and the outlier is January 2007.
        30 | 76 => [f64::NAN, z],
        84 => [y + 30.0, z],
        _ => [y, z],
    });
    let summary = scratch.run_json("backtest c.toml --out o --strict");
    let joint = summary["scores"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|row| row["series"] == "(joint)");
    let counts: Vec<f64> = joint.map(|row| json_number(&row["forecasts"])).collect();
    // The two series together have 18 and 16 targets, less the incomplete May 2006.
    assert_eq!(counts, [17.0, 15.0]);
    let scores = scratch.read_table("o/backtest").floats("log_score");
    // A forecast that knew of the outlier would not score this badly.
    assert!(scores.iter().any(|&score| score < -30.0));
    assert!(
        !scratch
            .read_table("o/backtest_parameters")
            .strings("parameter")
            .concat()
            .contains("imputed")
    );
}

#[test]
fn constant_states_are_stored_once_and_sign_restrictions_hold() {
    // The name `<up>` also tests that the page escapes it.
    let signs = "[responses]\nsigns = {'<up>' = {y = '+', z = '+'}, apart = {y = '+', z = '-'}}\nsign_horizon = 1\nhorizon = 4";
    let scratch = scratch_with_two_series(
        &format!("kind = 'var'\n[states]\ndraws = 200\n{signs}"),
        |_, row| row,
    );
    scratch.run_ok("run c.toml --out o");
    // Constant states are stored at the last of the 88 periods only.
    assert_eq!(scratch.read_table("o/state_draws").floats("t"), [88.0; 200]);
    let states = scratch.read_table("o/states");
    let width =
        |row: usize| states.floats("filtered_upper")[row] - states.floats("filtered_lower")[row];
    // `states` has 88 rows for each state. The second state's filtered interval narrows over time.
    assert!(width(88 + 5) > width(88 + 87));
    // The row of a response is 10 shock + 5 series + horizon. The signs hold at horizons 0 and 1.
    let responses = scratch.read_table("o/responses");
    assert_eq!(responses.strings("shock")[9..11], ["<up>", "apart"]);
    assert!(
        [0, 1, 5, 6, 10, 11]
            .iter()
            .all(|&row| responses.floats("lower")[row] > 0.0)
    );
    assert!(
        [15, 16]
            .iter()
            .all(|&row| responses.floats("upper")[row] < 0.0)
    );
    let variance_shares = responses.floats("share_mean");
    assert_close(variance_shares[3] + variance_shares[13], 1.0, 1e-9);
    assert!(!scratch.read_text("o/report.html").contains("<up>"));
}

/// Among the cases, 2003Q1 overlaps February 2003, and two series cannot have three shocks.
#[test]
fn invalid_var_settings_are_refused_with_their_key() {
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
    for kind in VAR_MODELS {
        for (settings, fragments) in cases {
            scratch_with_two_series(&format!("{kind}\n{settings}"), |_, row| row)
                .assert_input_error("run c.toml --out o", fragments);
        }
    }
    scratch_with_two_series("kind = 'tvp-var'\npsi = 1", |_, row| row)
        .assert_input_error("check c.toml", &["psi", "minnesota"]);
    let sparse = scratch_with_two_series("kind = 'var'", |t, [y, z]| {
        [if t > 9 && t < 80 { f64::NAN } else { y }, z]
    });
    sparse.assert_input_error("check c.toml", &["at most 60 missing values"]);
}

#[test]
fn infeasible_sign_restrictions_are_refused_before_sampling() {
    // One shock can move two strongly correlated series in opposite directions, but two orthogonal
    // shocks cannot both do so.
    let one_shock = "[responses]\nsigns.a = {y = '+', z = '-'}";
    let two_shocks = format!("{one_shock}\nsigns.b = {{y = '+', z = '-'}}");
    for kind in VAR_MODELS {
        scratch_with_two_series(&format!("{kind}\n{one_shock}"), |_, row| row)
            .run_ok("check c.toml");
        let scratch = scratch_with_two_series(&format!("{kind}\n{two_shocks}"), |_, row| row);
        scratch.assert_input_error("check c.toml", &["responses.signs", "`b`", "Drop a sign"]);
    }
}

#[test]
fn a_gap_in_the_initial_lags_moves_the_start() {
    let scratch =
        scratch_with_two_series("kind = 'var'\n[states]\ndraws = 0", with_y_missing_at(1));
    assert_contains_all(
        &scratch.run_stderr("run c.toml --out o"),
        &["(2000-03-01): the sample begins at this row"],
    );
}

#[test]
fn init_proposes_a_var_with_its_outliers() {
    let scratch = ScratchDir::new();
    let proposal = &scratch.run_json("init ROOT/data/us-macro.csv")["configuration"];
    assert_eq!(proposal["data"]["transform"]["gdp"], "annualized-change");
    assert_eq!(proposal["model"]["prior"], "minnesota");
    // The prior mean of a series' own first lag is 0 for inflation and growth, and 1 for the levels
    // of unemployment and interest.
    assert_eq!(proposal["model"]["lags"], 4);
    assert_eq!(
        proposal["model"]["own_lag"],
        serde_json::json!([0, 0, 1, 1])
    );

    let spiked = scratch_with_two_series("", |t, [y, z]| [y, if t == 50 { z + 40.0 } else { z }]);
    let proposal = &spiked.run_json("init y.csv --set model.kind=var")["configuration"];
    assert_eq!(proposal["model"]["outliers"][0], "2004-03");
}
