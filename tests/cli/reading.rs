//! What the program makes of a data file.

use crate::support::*;

/// A model with nothing to sample, so that a run only reads.
const PLAIN: &str = "[model]\nkind = 'homoscedastic'\nfixed = {sigma = 1, intercept = 0}\n[sampler]\nchains = 1\ndraws = 1\n[states]\ndraws = 0";

/// The rows of most of these tests.
pub const ROWS: usize = 24;

/// The value of row `t`.
pub fn value(t: usize) -> f64 {
    (t * t % 17) as f64 + 0.25 * t as f64
}

/// The values of the first `count` rows.
pub fn values(count: usize) -> Vec<f64> {
    (0..count).map(value).collect()
}

/// A file whose row `t` is `time(t)` and then its value.
pub fn timed(header: &str, time: impl Fn(usize) -> String) -> String {
    csv(
        header,
        (0..ROWS).map(|t| format!("{},{}", time(t), value(t))),
    )
}

/// A folder with the file `data`, and `c.toml` to read it with these `keys`. By default `y` is `y`.
pub fn holding(contents: impl AsRef<[u8]>, keys: &str) -> Scratch {
    let scratch = Scratch::new();
    let y = if keys.starts_with("y =") {
        ""
    } else {
        "y = 'y'"
    };
    scratch.write("data", contents);
    scratch.write(
        "c.toml",
        format!("[data]\npath = 'data'\n{y}\n{keys}\n{PLAIN}"),
    );
    scratch
}

/// A series as a run stored it.
pub struct Read {
    /// Empty without a time column.
    pub times: Vec<String>,
    pub values: Vec<f64>,
    pub told: String,
}

#[track_caller]
pub fn read(contents: impl AsRef<[u8]>, keys: &str) -> Read {
    let scratch = holding(contents, keys);
    let told = scratch.told("run c.toml --out o");
    let table = scratch.table("o/observations");
    let mut times = table.texts("time");
    times.retain(|time| !time.is_empty());
    Read {
        times,
        values: table.numbers(
            table
                .names()
                .iter()
                .find(|name| name.starts_with("y["))
                .unwrap(),
        ),
        told,
    }
}

/// Requires the usual values, from the time that starts with `first` to the one that starts with `last`.
#[track_caller]
pub fn assert_reads(contents: impl AsRef<[u8]>, keys: &str, [first, last]: [&str; 2]) -> Read {
    let got = read(&contents, keys);
    let shown = text_start(contents.as_ref());
    assert_eq!(got.values, values(ROWS), "{shown}");
    assert!(
        got.times
            .first()
            .is_some_and(|time| time.starts_with(first))
            && got.times[ROWS - 1].starts_with(last),
        "{:?}\n{shown}",
        got.times
    );
    got
}

fn text_start(contents: &[u8]) -> String {
    String::from_utf8_lossy(contents)
        .chars()
        .take(200)
        .collect()
}

/// The message of a refusal.
#[track_caller]
pub fn refusal(contents: impl AsRef<[u8]>, keys: &str, mentions: &[&str]) -> String {
    let (_, told) = holding(contents, keys).exits(2, "check c.toml");
    assert_mentions(&told, mentions);
    told
}

/// The line for `key` that a message offers between backticks.
#[track_caller]
pub fn offered(message: &str, key: &str) -> String {
    let line = message
        .split('`')
        .find(|part| part.starts_with(&format!("{key} = ")));
    line.unwrap_or_else(|| panic!("no line for {key} in: {message}"))
        .into()
}

/// The two years of months from January 2000.
pub const MONTHS: [&str; 2] = ["2000-01-01", "2001-12-01"];
pub const MONTH_NAMES: [&str; 12] = [
    "Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec",
];
