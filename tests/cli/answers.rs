//! Tests of the answer with which the summary and the page of one fit open. Its figures are checked against the
//! Parquet tables, or against the process that generated the data.
//!
//! `with_returns` writes 200 simulated returns to `y.csv`, and a `c.toml` with the given keys of
//! `[model]`. `write_config` takes further keys of `[data]`, and then the keys of `[model]`.

use crate::support::*;

/// The settings of a sampler that is quick and still converges.
pub const QUICK: &str = "[sampler]\nwarmup = 300\ndraws = 500\n[states]\ndraws = 200";

/// Returns the number that follows the first occurrence of `phrase` in `text`.
#[track_caller]
fn number_after(text: &str, phrase: &str) -> f64 {
    let Some((_, rest)) = text.split_once(phrase) else {
        panic!("`{phrase}` is not in: {text}");
    };
    let is_numeric = |c: &char| c.is_ascii_digit() || "-.".contains(*c);
    let digits: String = rest.chars().take_while(is_numeric).collect();
    digits.trim_end_matches('.').parse().unwrap()
}

/// Runs a command, and returns the answer in its JSON output.
pub fn answer_of(scratch: &ScratchDir, command: &str) -> String {
    scratch.run_json(command)["answer"].as_str().unwrap().into()
}

/// Creates a folder whose `y.csv` has 400 daily prices in the column `y`.
pub fn with_prices() -> ScratchDir {
    let scratch = ScratchDir::new();
    let mut price = 100.0;
    let mut rows = Vec::new();
    for (day, log_return) in simulated_returns(400, 3).into_iter().enumerate() {
        price *= (log_return / 100.0).exp();
        rows.push(format!("{},{price}", weekday_date(day)));
    }
    scratch.write("y.csv", csv_text("date,y", rows));
    scratch
}

#[test]
fn a_volatility_model_gives_the_last_volatility_and_the_value_at_risk_in_percent() {
    let scratch = with_prices();
    scratch.write_config(
        "transform = 'log-return'",
        &format!("kind = 'garch'\n{QUICK}"),
    );
    let answer = answer_of(&scratch, "run c.toml --out o");
    assert!(
        answer.starts_with(&format!("On {}", weekday_date(399))),
        "{answer}"
    );
    let volatility = 100.0 * scratch.read_table("o/states").floats("median")[398].sqrt();
    assert_close(
        number_after(&answer, "was "),
        volatility,
        0.005 * volatility,
    );
    let annualised = volatility * 252f64.sqrt();
    assert_close(
        number_after(&answer, ", or "),
        annualised,
        0.005 * annualised,
    );

    // No forecast was asked for, so none is stored. The quoted one has fewer draws than a full one.
    assert!(!scratch.path("o/risk.parquet").exists());
    assert_eq!(answer_of(&scratch, "summary o"), answer);
    let forecast = scratch.run_json("forecast o");
    let value_at_risk = 100.0 * json_number(&forecast["risk"][0]["value_at_risk"]);
    assert_close(
        number_after(&answer, "a loss of about "),
        value_at_risk,
        0.04 * value_at_risk,
    );
    let summed = 100.0 * json_number(&forecast["risk"][18]["cumulative_value_at_risk"]);
    let answer = answer_of(&scratch, "summary o");
    assert_close(
        number_after(&answer, "the sum of the next 10 days is "),
        summed,
        0.005 * summed,
    );

    let printed = scratch.run_ok("summary o");
    let position = |phrase| printed.find(phrase).unwrap();
    assert!(position("annualised") < position("weight of the previous variance"));
    assert!(position("to halve, in days") < position("VaR, that day"));
    assert!(position("VaR, sum") < position("R-hat"));
}

#[test]
fn a_failure_to_converge_comes_before_the_answer() {
    let scratch = ScratchDir::with_returns("kind = 'garch'\n[sampler]\ndraws = 10");
    let printed = scratch.run_ok("run c.toml --out o");
    for text in [printed, scratch.read_text("o/report.html")] {
        let position = |phrase| text.find(phrase).unwrap();
        assert!(position("Not converged") < position("bulk ESS"));
        assert!(position("bulk ESS") < position("the volatility of"));
    }
}

#[test]
fn inflation_has_no_value_at_risk_unless_the_user_chooses_its_levels() {
    let scratch = ScratchDir::new();
    scratch.write("y.csv", std::fs::read("data/us-macro.csv").unwrap());
    let config = "[data]\npath = 'y.csv'\ny = 'cpi'\ntransform = 'percent-change'\n[model]\nkind = 'homoscedastic'";
    scratch.write(
        "c.toml",
        format!("{config}\n[forecast]\n[backtest]\nstart = '2005Q1'\n{QUICK}"),
    );
    for command in [
        "run c.toml --out o",
        "forecast o --out f",
        "summary f",
        "mle c.toml",
        "backtest c.toml --out b",
    ] {
        let printed = scratch.run_ok(command);
        assert!(
            !printed.contains("VaR") && !printed.contains("at risk"),
            "{printed}"
        );
    }
    assert!(!scratch.read_text("o/report.html").contains("VaR"));
    assert!(scratch.path("o/risk.parquet").exists());
    assert!(
        scratch
            .run_ok("forecast o --risk-levels 0.1")
            .contains("The 10% value at risk")
    );
}

#[test]
fn counts_give_their_rate_its_trend_and_the_effect_of_a_step() {
    let scratch = ScratchDir::new();
    // The rate is 50 for five years, halves at the step, and then triples in the last three months.
    let rate = |month: usize| match month {
        0..60 => 50.0,
        60..117 => 25.0,
        _ => 25.0 * 3f64.powf((month - 116) as f64 / 3.0),
    };
    let noise = normal_noise(120, 5);
    let row = |month: usize| {
        format!(
            "{},{:.0}",
            month_start(month),
            rate(month) + rate(month).sqrt() * noise[month]
        )
    };
    scratch.write("y.csv", csv_text("date,y", (0..120).map(row)));
    scratch.write_config(
        "steps = ['2005-01']",
        &format!("kind = 'gamma-beta'\nfamily = 'poisson'\n{QUICK}"),
    );
    let answer = answer_of(&scratch, "run c.toml --out o");
    let ratio = scratch.read_table("o/derived").floats("median")[1];
    assert_close(ratio, 0.5, 0.15);
    assert_close(
        number_after(
            &answer,
            "The step in 2005-01 multiplied the rate of `y` by ",
        ),
        ratio,
        0.001,
    );
    assert_contains_all(
        &answer,
        &[
            "In 2009-12 the expected count",
            "Over the last 3 months, the rate changed by +",
            "a clear rise",
        ],
    );
    assert!(!answer.contains("at risk"));

    // The change is summarised over the joint draws of the two periods.
    let rates = scratch.read_table("o/state_draws").floats("mu");
    let mut changes: Vec<f64> = rates
        .chunks(120)
        .map(|path| 100.0 * (path[119] / path[116] - 1.0))
        .collect();
    changes.sort_by(f64::total_cmp);
    assert_close(
        number_after(&answer, "changed by +"),
        (changes[99] + changes[100]) / 2.0,
        0.6,
    );
}

/// Creates a folder whose `y.csv` has 120 months of `y` and of a column `law` that turns to one in
/// January 2005. `value` gives y from the index of the month and a standard normal variable.
pub fn with_months(value: impl Fn(usize, f64) -> f64) -> ScratchDir {
    let scratch = ScratchDir::new();
    let noise = normal_noise(120, 6);
    let row = |month: usize| {
        format!(
            "{},{},{}",
            month_start(month),
            value(month, noise[month]),
            u8::from(month >= 60)
        )
    };
    scratch.write("y.csv", csv_text("date,y,law", (0..120).map(row)));
    scratch
}

#[test]
fn a_seasonal_rise_is_also_compared_with_a_year_before_and_an_outbreak_is_pointed_out() {
    let rate = |month: usize| 100.0 + 40.0 * (month as f64 * std::f64::consts::TAU / 12.0).cos();
    let count = |month: usize, noise: f64| (rate(month) + rate(month).sqrt() * noise).round();
    let model = format!("kind = 'gamma-beta'\nfamily = 'poisson'\nfixed = {{w = 0.98}}\n{QUICK}");
    let scratch = with_months(count);
    scratch.write_config("harmonics = {period = 12}", &model);
    let answer = answer_of(&scratch, "run c.toml --out o");
    assert_contains_all(
        &answer,
        &[
            "with the season included",
            "a clear rise; over a year",
            "could be chance",
        ],
    );
    assert!(!answer.contains("far above"), "{answer}");

    let scratch = with_months(|month, noise| {
        if month == 119 {
            200.0
        } else {
            count(month, noise)
        }
    });
    scratch.write_config("harmonics = {period = 12}", &model);
    assert_contains_all(
        &answer_of(&scratch, "run c.toml --out o"),
        &["`y`, 200, was far above its forecast"],
    );
}

#[test]
fn the_trend_of_working_days_compares_the_same_day_of_the_week() {
    let scratch = ScratchDir::new();
    // The last row is a Thursday, and Thursdays have three times the usual count.
    let row = |day: usize| {
        format!(
            "{},{}",
            weekday_date(day),
            if day % 5 == 3 { 300 } else { 100 } + day % 3
        )
    };
    scratch.write("y.csv", csv_text("date,y", (0..99).map(row)));
    scratch.write_config(
        "factors = ['weekday']",
        &format!("kind = 'gamma-beta'\nfamily = 'poisson'\n{QUICK}"),
    );
    let answer = answer_of(&scratch, "run c.toml --out o");
    assert_contains_all(
        &answer,
        &["Over the last 5 days, the rate changed", "could be chance"],
    );
    let answer = answer_of(&scratch, "run c.toml --out p --set states.draws=2");
    assert!(
        !answer.contains("clear") && !answer.contains("could be chance"),
        "{answer}"
    );
}

#[test]
fn a_level_in_logarithms_is_quoted_on_the_scale_of_the_file_and_a_fading_step_at_its_date() {
    // The series grows by 1% a month. At the step it doubles, and that effect then fades away.
    let effect = |month: usize| {
        if month < 60 {
            0.0
        } else {
            2f64.ln() * 0.95f64.powi(month as i32 - 60)
        }
    };
    let scratch = with_months(|month, noise| {
        500.0 * (0.01 * month as f64 + effect(month) + 0.005 * noise).exp()
    });
    scratch.write_config(
        "transform = 'log'\nx = ['law']",
        &format!("kind = 'dlm'\nvariance = 'constant'\n{QUICK}"),
    );
    let answer = answer_of(&scratch, "run c.toml --out o");
    assert_close(
        number_after(&answer, "The start of `law` in 2005-01 multiplied `y` by "),
        2.0,
        0.1,
    );

    let scratch = with_months(|month, noise| 500.0 * (0.01 * month as f64 + 0.005 * noise).exp());
    scratch.write_config(
        "transform = 'log'",
        &format!("kind = 'dlm'\nvariance = 'constant'\n{QUICK}"),
    );
    let answer = answer_of(&scratch, "run c.toml --out o");
    assert_close(
        number_after(&answer, "the level of `y` was "),
        500.0 * 1.19f64.exp(),
        30.0,
    );
    assert_close(number_after(&answer, "the level changed by +"), 3.0, 2.0);
    // Without a slope the forecasts lag behind the trend, so `init` proposes one.
    assert_contains_all(&answer, &["too low", "may lack a trend"]);
    assert!(
        scratch
            .run_ok("init y.csv --y y --kind dlm")
            .contains("trend = \"slope\"")
    );
}

#[test]
fn every_parameter_of_every_kind_has_a_meaning() {
    for kind in ScratchDir::new().run_json("models")["models"]
        .as_array()
        .unwrap()
    {
        for parameter in kind["parameters"].as_array().unwrap() {
            assert_ne!(
                parameter["meaning"].as_str().unwrap(),
                "",
                "{} {parameter}",
                kind["kind"]
            );
        }
    }
}

#[test]
fn the_page_shows_every_shock() {
    let scratch = ScratchDir::new();
    let noise = normal_noise(6 * 80, 2);
    let row = |values: &[f64]| {
        values
            .iter()
            .map(f64::to_string)
            .collect::<Vec<_>>()
            .join(",")
    };
    scratch.write("y.csv", csv_text("a,b,c,d,e,f", noise.chunks(6).map(row)));
    let data = "[data]\npath = 'y.csv'\ny = ['a', 'b', 'c', 'd', 'e', 'f']";
    scratch.write(
        "c.toml",
        format!("{data}\n[model]\nkind = 'var'\nlags = 1\n{QUICK}"),
    );
    let answer = answer_of(&scratch, "run c.toml --out o");
    assert!(
        answer.starts_with("The forecast for 8 periods ahead"),
        "{answer}"
    );
    let page = scratch.read_text("o/report.html");
    for shock in ["a", "b", "c", "d", "e", "f"] {
        assert!(
            page.contains(&format!("f after a shock to {shock}")),
            "{shock}"
        );
    }
}

#[test]
fn maximum_likelihood_has_a_page_that_is_written_again_without_the_data() {
    let scratch = ScratchDir::with_returns(&format!("kind = 'garch'\n{QUICK}"));
    let printed = scratch.run_ok("mle c.toml --out o");
    let page = scratch.read_text("o/report.html");
    assert_contains_all(
        &page,
        &["by maximum likelihood", "value at risk", "half_life", "AIC"],
    );
    for file in ["y.csv", "o/report.html"] {
        std::fs::remove_file(scratch.path(file)).unwrap();
    }
    scratch.run_ok("report o");
    assert_eq!(scratch.read_text("o/report.html"), page);
    assert!(printed.starts_with(&scratch.run_ok("summary o")));
}

#[test]
fn an_answer_without_state_paths_says_that_it_quotes_filtered_means() {
    let scratch = ScratchDir::with_returns("kind = 'lognormal-sv'");
    assert_contains_all(&answer_of(&scratch, "mle c.toml"), &["from filtered means"]);
}

#[test]
fn a_default_forecast_whose_conditions_are_implausible_is_not_quoted() {
    let scratch = ScratchDir::new();
    let noise = normal_noise(2 * 80, 2);
    let mut rows: Vec<String> = noise
        .chunks(2)
        .map(|values| format!("{},{}", values[0], values[1]))
        .collect();
    // The series `a` ends two rows early, and `b` then jumps by a hundred standard deviations.
    rows.extend([",0.1".into(), ",100".into()]);
    scratch.write("y.csv", csv_text("a,b", rows));
    scratch.write(
        "c.toml",
        format!("[data]\npath = 'y.csv'\ny = ['a', 'b']\n[model]\nkind = 'var'\nlags = 1\n{QUICK}"),
    );
    assert!(answer_of(&scratch, "run c.toml --out o").starts_with("For a forecast, add"));
    assert_contains_all(
        &scratch.run_stderr("forecast o --set forecast.simulations=4000"),
        &["warning"],
    );
}
