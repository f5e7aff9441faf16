//! Helpers for the tests of data files, which run the program on a file and return the series that
//! it read.
//!
//! Most of those tests write the same sample series, `sample_values(SAMPLE_ROWS)`, in some format
//! or layout. An argument called `keys` holds further lines of the configuration's `[data]` table.

use crate::support::*;

/// A model with every parameter fixed, so that a run does little more than read the data.
const NO_SAMPLING_MODEL: &str = "[model]\nkind = 'homoscedastic'\nfixed = {sigma = 1, intercept = 0}\n[sampler]\nchains = 1\ndraws = 1\n[states]\ndraws = 0";

/// The number of rows in the sample series.
pub const SAMPLE_ROWS: usize = 24;

/// Returns the value of the sample series in the zero-based row `t`. It is a multiple of 0.25, so
/// it is exact in every file format.
pub fn sample_value(t: usize) -> f64 {
    (t * t % 17) as f64 + 0.25 * t as f64
}

/// Returns the first `count` values of the sample series.
pub fn sample_values(count: usize) -> Vec<f64> {
    (0..count).map(sample_value).collect()
}

/// Returns a CSV file of the sample series, whose row `t` holds `time(t)` and then the value.
pub fn sample_csv(header: &str, time: impl Fn(usize) -> String) -> String {
    csv_text(
        header,
        (0..SAMPLE_ROWS).map(|t| format!("{},{}", time(t), sample_value(t))),
    )
}

/// Creates a folder with `contents` in the file `data`, and a `c.toml` that reads it with `keys`.
/// The modelled column is `y`, unless `keys` starts with `y =`.
pub fn scratch_with_data_file(contents: impl AsRef<[u8]>, keys: &str) -> ScratchDir {
    let scratch = ScratchDir::new();
    let y = if keys.starts_with("y =") {
        ""
    } else {
        "y = 'y'"
    };
    scratch.write("data", contents);
    scratch.write(
        "c.toml",
        format!("[data]\npath = 'data'\n{y}\n{keys}\n{NO_SAMPLING_MODEL}"),
    );
    scratch
}

/// A series as the program read it from a file, taken from the run's `observations.parquet`.
pub struct SeriesAsRead {
    /// The time of each row as text. It is empty if the program found no time column.
    pub times: Vec<String>,
    /// The value of each row, with NaN for a missing one.
    pub values: Vec<f64>,
    /// The notices and warnings that the run printed.
    pub stderr: String,
}

/// Runs the program on a file with these `contents` and `keys`, and returns the series that it
/// read. The run must succeed.
#[track_caller]
pub fn read_series(contents: impl AsRef<[u8]>, keys: &str) -> SeriesAsRead {
    let scratch = scratch_with_data_file(contents, keys);
    let stderr = scratch.run_stderr("run c.toml --out o");
    let table = scratch.read_table("o/observations");
    let mut times = table.strings("time");
    times.retain(|time| !time.is_empty());
    SeriesAsRead {
        times,
        values: table.floats(
            table
                .column_names()
                .iter()
                .find(|name| name.starts_with("y["))
                .unwrap(),
        ),
        stderr,
    }
}

/// Asserts that the file is read as the sample series, with a first time that starts with `first`
/// and a last time that starts with `last`. Returns the series for further checks.
#[track_caller]
pub fn assert_reads_sample(
    contents: impl AsRef<[u8]>,
    keys: &str,
    [first, last]: [&str; 2],
) -> SeriesAsRead {
    let stored = read_series(&contents, keys);
    let preview = text_preview(contents.as_ref());
    assert_eq!(stored.values, sample_values(SAMPLE_ROWS), "{preview}");
    assert!(
        stored
            .times
            .first()
            .is_some_and(|time| time.starts_with(first))
            && stored.times[SAMPLE_ROWS - 1].starts_with(last),
        "{:?}\n{preview}",
        stored.times
    );
    stored
}

/// Returns the first 200 characters of a file, for the message of a failed assertion.
fn text_preview(contents: &[u8]) -> String {
    String::from_utf8_lossy(contents)
        .chars()
        .take(200)
        .collect()
}

/// Asserts that `check` rejects the file as invalid input, with a message that contains all the
/// `fragments`. Returns that message.
#[track_caller]
pub fn assert_read_error(contents: impl AsRef<[u8]>, keys: &str, fragments: &[&str]) -> String {
    let (_, stderr) = scratch_with_data_file(contents, keys).run_expecting(2, "check c.toml");
    assert_contains_all(&stderr, fragments);
    stderr
}

/// Returns the line `key = …` that an error message suggests between backticks. Panics if there is
/// none.
#[track_caller]
pub fn suggested_setting(message: &str, key: &str) -> String {
    let line = message
        .split('`')
        .find(|part| part.starts_with(&format!("{key} = ")));
    line.unwrap_or_else(|| panic!("no line for {key} in: {message}"))
        .into()
}

/// The first and the last date of the sample series when it is monthly from January 2000.
pub const MONTHLY_SPAN: [&str; 2] = ["2000-01-01", "2001-12-01"];
/// The abbreviated English names of the months.
pub const MONTH_NAMES: [&str; 12] = [
    "Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec",
];
