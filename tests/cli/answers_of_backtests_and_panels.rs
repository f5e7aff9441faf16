//! Tests of the answers with which backtests and panels open.

use crate::answers::{QUICK, answer_of, with_months, with_prices};
use crate::support::*;

#[test]
fn a_backtest_without_outcomes_names_no_winner_and_passes_nothing() {
    let scratch = with_months(|month, noise| if month < 115 { noise } else { f64::NAN });
    let models = "[[model]]\nname = 'a'\nkind = 'homoscedastic'\n[[model]]\nname = 'b'\nkind = 'homoscedastic'\nintercept = false";
    scratch.write_config(
        "x = ['law']",
        &format!("{models}\n[backtest]\nstart = '2009-07'\nhorizons = [1, 3]\n{QUICK}"),
    );
    let printed = scratch.run_ok("backtest c.toml --out o");
    assert_contains_all(
        &printed,
        &[
            "One month ahead, ",
            "3 months ahead: no forecast could be scored",
        ],
    );
    assert!(
        !printed.contains("that is 3 months ahead") && !printed.contains("no probability"),
        "{printed}"
    );
    let answer = answer_of(
        &scratch,
        "backtest c.toml --out p --set backtest.start='2009-09'",
    );
    assert!(
        answer.starts_with("No forecast could be scored") && !answer.contains("passes"),
        "{answer}"
    );
    assert!(!scratch.run_ok("summary p").contains("best"));
}

#[test]
fn a_panel_of_counts_flags_a_stopped_series_and_not_a_likely_zero() {
    let scratch = ScratchDir::new();
    let mut rows = Vec::new();
    for month in 0..60 {
        // Each of the rare series has a count of one in every tenth month, and ends with a zero.
        for series in 0..30 {
            rows.push(format!(
                "rare{series},{},{}",
                month_start(month),
                u8::from(month % 10 == 3)
            ));
        }
        rows.push(format!(
            "silent,{},{}",
            month_start(month),
            if month < 48 { 30 } else { 0 }
        ));
        if month < 50 {
            rows.push(format!("stopped,{},{}", month_start(month), 20 + month % 3));
        }
    }
    scratch.write("y.csv", csv_text("region,date,y", rows));
    scratch.write_config(
        "by = 'region'",
        "kind = 'gamma-beta'\nfamily = 'poisson'\nfixed = {w = 0.9}\n[states]\ndraws = 20",
    );
    let answer = answer_of(&scratch, "run c.toml --out o");
    assert_contains_all(
        &answer,
        &["2 of the 32 series are unusual: `silent` and `stopped`"],
    );
    assert_contains_all(
        &scratch.read_text("o/report.html"),
        &["expected count low", "no data after 2004-02"],
    );
}

#[test]
fn every_verdict_of_a_backtest_names_its_horizon() {
    let scratch = with_prices();
    let models = "[[model]]\nname = 'a'\nkind = 'homoscedastic'\n[[model]]\nname = 'b'\nkind = 'homoscedastic'\nlags = 1";
    let backtest = format!(
        "[backtest]\nstart = '{}'\nhorizons = [1, 5]\nsimulations = 1000",
        weekday_date(370)
    );
    scratch.write_config(
        "transform = 'log-return'",
        &format!("{models}\n{backtest}\n{QUICK}"),
    );
    let output = scratch.run_json("backtest c.toml --out o");
    assert_contains_all(
        output["answer"].as_str().unwrap(),
        &[
            "One day ahead, ",
            "For the sum of 5 days, ",
            "value at risk for the sum of 5 days",
        ],
    );
    let subject = |line: &serde_json::Value| {
        line.as_str()
            .unwrap()
            .split(':')
            .next()
            .unwrap()
            .to_string()
    };
    let subjects: Vec<String> = output["verdicts"]["a"]
        .as_array()
        .unwrap()
        .iter()
        .map(subject)
        .collect();
    assert_eq!(
        subjects,
        [
            "One day ahead",
            "5 days ahead",
            "1% VaR for the next day",
            "5% VaR for the next day",
            "1% VaR for day 5 alone",
            "1% VaR for the sum of 5 days",
            "5% VaR for day 5 alone",
            "5% VaR for the sum of 5 days"
        ]
    );
}

#[test]
fn a_panel_lists_its_unusual_series_first_and_ranks_a_list_of_models() {
    let scratch = ScratchDir::new();
    let mut noise = normal_noise(3 * 100, 4);
    // Only the series `m<` ends with an extreme value.
    noise[297..].copy_from_slice(&[0.1, 6.0, -0.1]);
    let row = |values: &[f64]| format!("{},{},{}", values[0], values[1], values[2]);
    scratch.write("y.csv", csv_text("a,m<,z", noise.chunks(3).map(row)));
    let models = "[[model]]\nname = 'plain'\nkind = 'homoscedastic'\n[[model]]\nname = 'biased'\nkind = 'homoscedastic'\nfixed = {intercept = 2}";
    scratch.write(
        "c.toml",
        format!("[data]\npath = 'y.csv'\ny = ['a', 'm<', 'z']\n{models}\n{QUICK}"),
    );
    let output = scratch.run_json("run c.toml --out o");
    assert!(
        output["answer"]
            .as_str()
            .unwrap()
            .starts_with("`plain` has the lowest DIC on 3 of 3 series")
    );
    assert_eq!(
        scratch.read_table("o/comparison").strings("model"),
        ["plain", "biased"].repeat(3)
    );
    assert_eq!(scratch.run_json("summary o")["answer"], output["answer"]);
    assert!(
        output["models"][0]["answer"]
            .as_str()
            .unwrap()
            .contains("1 of the 3 series is unusual: `m<`")
    );

    let page = scratch.read_text("o/plain/report.html");
    let position = |link| page.find(link).unwrap();
    assert!(position(">m&lt;</a>") < position(">a</a>").min(position(">z</a>")));
    assert!(page.contains("last value high") && !page.contains("<script"));

    // The combined tables outlive the folder of a series.
    std::fs::remove_dir_all(scratch.path("o/plain/series/z")).unwrap();
    assert!(
        scratch
            .run_ok("summary o/plain")
            .contains("its folder cannot be read")
    );
}

#[test]
fn a_panel_backtest_points_out_a_series_without_outcomes() {
    let scratch = ScratchDir::new();
    let noise = normal_noise(120, 8);
    let row = |index: usize| {
        let (name, month) = if index < 60 {
            ("a", index)
        } else {
            ("b", index - 60)
        };
        // The series `b` has a regressor in every month, but no observation in the last five.
        let y = if index < 115 {
            noise[index].to_string()
        } else {
            String::new()
        };
        format!("{name},{},{y},{}", month_start(month), index % 7)
    };
    scratch.write("y.csv", csv_text("name,date,y,x", (0..120).map(row)));
    scratch.write_config(
        "by = 'name'\nx = ['x']",
        &format!("kind = 'homoscedastic'\n[backtest]\nstart = '2004-09'\n{QUICK}"),
    );
    let printed = scratch.run_ok("backtest c.toml --out o");
    assert_contains_all(
        &printed,
        &["fail a check: `b`", "no forecast could be scored"],
    );
}
