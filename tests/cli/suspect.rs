//! Tests of the warnings about suspect data, such as unadjusted splits, mistyped or frozen prices
//! and missing-value codes. Each must be given before fitting, and the remedy that it suggests must
//! work.

use crate::support::*;

/// Creates a folder with 120 daily prices and a GARCH model of their log returns. The price written
/// for day t is `alter(t, prices)`, where `prices` is a geometric random walk.
fn prices(change: impl Fn(usize, &[f64]) -> f64) -> Scratch {
    let mut prices = vec![200.0];
    for shock in noise(119, 6) {
        prices.push((prices[prices.len() - 1] * (0.01 * shock).exp() * 1e4).round() / 1e4);
    }
    let scratch = Scratch::new();
    scratch.write(
        "y.csv",
        csv(
            "date,y",
            (0..120).map(|t| format!("{},{}", weekday(t), change(t, &prices))),
        ),
    );
    scratch.configure("transform = 'log-return'", "kind = 'garch'");
    scratch
}

/// Runs the program, and asserts that it succeeds without a warning.
fn assert_no_warning(scratch: &Scratch, line: &str) {
    let told = scratch.told(line);
    assert!(!told.contains("warning"), "{told}");
}

#[test]
fn clean_prices_get_no_warning() {
    assert_no_warning(&prices(|t, prices| prices[t]), "check c.toml");
}

#[test]
fn a_split_is_named_with_its_date() {
    let scratch = prices(|t, prices| prices[t] / if t >= 40 { 2.0 } else { 1.0 });
    let remedy = format!("data.from = \"{}\"", weekday(40));
    for command in [
        "check c.toml",
        "mle c.toml",
        "run c.toml --set sampler.draws=50",
    ] {
        assert_mentions(
            &scratch.told(command),
            &["row 42", "the return of `y`", "unadjusted split", &remedy],
        );
    }
    assert_no_warning(
        &scratch,
        &format!("check c.toml --set data.from={}", weekday(40)),
    );
}

#[test]
fn a_mistyped_price_is_told_from_a_split() {
    let scratch = prices(|t, prices| if t == 40 { 2_013.5 } else { prices[t] });
    let told = scratch.told("check c.toml");
    assert_mentions(&told, &[&weekday(40), "data.missing = [\"2013.5\"]"]);
    assert_eq!(told.matches("warning").count(), 1);
    assert_no_warning(&scratch, "check c.toml --set data.missing=[2013.5]");
}

#[test]
fn a_frozen_price_is_named_and_its_zeros_can_be_left_out() {
    let scratch = prices(|t, prices| prices[t.min(104)]);
    for transform in ["log-return", "['log-return','demean']"] {
        let check = format!("check c.toml --set data.transform={transform}");
        let frozen = "the return of `y` is exactly zero for 15 periods";
        assert_mentions(
            &scratch.told(&check),
            &[&weekday(105), frozen, "data.zeros = \"missing\""],
        );
        let mended = format!("{check} --set data.zeros=missing");
        assert_no_warning(&scratch, &mended);
        assert_eq!(scratch.json(&mended)["observations"], 104);
    }
}

#[test]
fn a_percent_change_needs_a_positive_base() {
    let percent = "check c.toml --set data.transform=percent-change";
    let scratch = prices(|t, prices| if t == 40 { -12.0 } else { prices[t] });
    assert_mentions(
        &scratch.told(percent),
        &[&weekday(40), "negative base", "\"diff\""],
    );
    let scratch = prices(|t, prices| if t == 40 { 0.0 } else { prices[t] });
    scratch.refused(percent, &[&weekday(40), "data.missing = [\"0\"]"]);
    assert_no_warning(&scratch, &format!("{percent} --set data.missing=['0']"));
}

#[test]
fn every_series_of_a_panel_is_looked_at() {
    let scratch = Scratch::new();
    let y = noise(200, 7);
    let row = |t: usize| {
        format!(
            "{},{},{}",
            weekday(t % 100),
            ["a", "b"][t / 100],
            if t == 150 { -70.0 } else { y[t] }
        )
    };
    scratch.write("y.csv", csv("date,name,y", (0..200).map(row)));
    scratch.configure("by = 'name'", "kind = 'homoscedastic'\n[states]\ndraws = 0");
    for command in ["check c.toml", "run c.toml --out o"] {
        assert_mentions(
            &scratch.told(command),
            &["series `b`", &weekday(50), "robust standard deviations"],
        );
    }
    let warnings = scratch.table("o/series").texts("warnings");
    assert!(
        warnings[0].is_empty() && warnings[1].contains(&weekday(50)),
        "{warnings:?}"
    );
}

/// Creates a folder with 100 months of rainfall, in which every fifth cell holds the text `mark`
/// instead of a value.
fn rainfall(mark: &str) -> Scratch {
    let scratch = Scratch::new();
    let row = |(t, shock): (usize, f64)| match t % 5 {
        2 => format!("{},{mark}", month(t)),
        _ => format!("{},{:.2}", month(t), 5.0 + shock),
    };
    let rows = noise(100, 8).into_iter().enumerate().map(row);
    scratch.write("y.csv", csv("date,y", rows));
    scratch.configure("", "kind = 'homoscedastic'\nlags = 0");
    scratch
}

#[test]
fn a_frequent_missing_code_is_named_even_where_a_logarithm_refuses_it() {
    let scratch = rainfall("-9.99");
    let remedy = "data.missing = [\"-9.99\"]";
    assert_mentions(
        &scratch.told("check c.toml"),
        &["warning", "20 of 100", remedy],
    );
    scratch.refused("check c.toml --set data.transform=log", &[remedy]);
    let mended = "check c.toml --set data.missing=[-9.99]";
    assert_no_warning(&scratch, mended);
    assert_eq!(scratch.json(mended)["observations"], 80);
}

#[test]
fn frequent_dashes_are_named_until_their_meaning_is_given() {
    let scratch = rainfall("-");
    assert_mentions(
        &scratch.told("check c.toml"),
        &["warning", "20 rows", "row 4", "data.zero_marks = [\"-\"]"],
    );
    for (key, observations) in [("zero_marks", 100), ("missing", 80)] {
        let check = format!("check c.toml --set data.{key}=['-']");
        assert!(!scratch.told(&check).contains("dash"));
        assert_eq!(scratch.json(&check)["observations"], observations);
    }
    scratch.refused(
        "check c.toml --set data.zero_marks=['-'] --set data.missing=['-']",
        &["data.missing too"],
    );
    assert_no_warning(&scratch, "check c.toml --set data.to=2000-10");
}

#[test]
fn the_remedy_for_a_bound_says_that_it_biases() {
    rainfall("<0.5").refused("check c.toml", &["row 4", "bound", "bias"]);
}
