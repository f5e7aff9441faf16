//! Helpers for the tests of data files, which run the program on a file and return the series that
//! it read.
//!
//! Most of those tests write the same sample series, `sample_values(SAMPLE_ROWS)`, in some format
//! or layout. An argument called `keys` holds further lines of the configuration's `[data]` table.

use crate::support::*;

/// A model with every parameter fixed, so that a run does little more than read the data.
const PLAIN: &str = "[model]\nkind = 'homoscedastic'\nfixed = {sigma = 1, intercept = 0}\n[sampler]\nchains = 1\ndraws = 1\n[states]\ndraws = 0";

/// The number of rows in the sample series.
pub const ROWS: usize = 24;

/// Returns the value of the sample series in the zero-based row `t`. It is a multiple of 0.25, so
/// it is exact in every file format.
pub fn value(t: usize) -> f64 {
    (t * t % 17) as f64 + 0.25 * t as f64
}

/// Returns the first `count` values of the sample series.
pub fn values(count: usize) -> Vec<f64> {
    (0..count).map(value).collect()
}

/// Returns a CSV file of the sample series, whose row `t` holds `time(t)` and then the value.
pub fn timed(header: &str, time: impl Fn(usize) -> String) -> String {
    csv(
        header,
        (0..ROWS).map(|t| format!("{},{}", time(t), value(t))),
    )
}

/// Creates a folder with `contents` in the file `data`, and a `c.toml` that reads it with `keys`.
/// The modelled column is `y`, unless `keys` starts with `y =`.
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

/// A series as the program read it from a file, taken from the run's `observations.parquet`.
pub struct Read {
    /// The time of each row as text. It is empty if the program found no time column.
    pub times: Vec<String>,
    /// The value of each row, with NaN for a missing one.
    pub values: Vec<f64>,
    /// The notices and warnings that the run printed.
    pub told: String,
}

/// Runs the program on a file with these `contents` and `keys`, and returns the series that it
/// read. The run must succeed.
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

/// Asserts that the file is read as the sample series, with a first time that starts with `first`
/// and a last time that starts with `last`. Returns the series for further checks.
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

/// Returns the first 200 characters of a file, for the message of a failed assertion.
fn text_start(contents: &[u8]) -> String {
    String::from_utf8_lossy(contents)
        .chars()
        .take(200)
        .collect()
}

/// Asserts that `check` rejects the file as invalid input, with a message that contains all the
/// `fragments`. Returns that message.
#[track_caller]
pub fn refusal(contents: impl AsRef<[u8]>, keys: &str, mentions: &[&str]) -> String {
    let (_, told) = holding(contents, keys).exits(2, "check c.toml");
    assert_mentions(&told, mentions);
    told
}

/// Returns the line `key = …` that an error message suggests between backticks. Panics if there is
/// none.
#[track_caller]
pub fn offered(message: &str, key: &str) -> String {
    let line = message
        .split('`')
        .find(|part| part.starts_with(&format!("{key} = ")));
    line.unwrap_or_else(|| panic!("no line for {key} in: {message}"))
        .into()
}

/// The first and the last date of the sample series when it is monthly from January 2000.
pub const MONTHS: [&str; 2] = ["2000-01-01", "2001-12-01"];
/// The abbreviated English names of the months.
pub const MONTH_NAMES: [&str; 12] = [
    "Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec",
];
