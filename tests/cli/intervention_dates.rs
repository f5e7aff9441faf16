//! Tests of the dates of interventions. A time in `data.steps`, `data.pulses` or `model.outliers`
//! that falls inside a period must select that period, whether periods are dated by their start or
//! by their end.

use crate::absent_rows::calendar_date;
use crate::support::*;

/// A regression with every parameter fixed, so that a run only builds the regressors.
const FIXED_REGRESSION: &str = "kind = 'homoscedastic'\nfixed = {sigma = 1, intercept = 0, coef = 0}\n\
                     [states]\ndraws = 0";

/// Creates a folder whose `y.csv` has 30 rows of the series `y` and `z`, with `time(t)` in the
/// column `time_column`.
fn scratch_with_times(time_column: &str, time: impl Fn(usize) -> String) -> ScratchDir {
    let scratch = ScratchDir::new();
    let y = normal_noise(60, 1);
    let rows = (0..30).map(|t| format!("{},{},{}", time(t), y[t], y[t + 30]));
    scratch.write("y.csv", csv_text(&format!("{time_column},y,z"), rows));
    scratch
}

/// Asserts that a step and a pulse at the time `time_text` both begin in the zero-based `row`, and
/// returns the run's standard error. `keys` holds further keys of `[data]`.
#[track_caller]
fn assert_intervention_row(
    scratch: &ScratchDir,
    time_text: &str,
    keys: &str,
    row: usize,
) -> String {
    scratch.write_config(
        &format!("steps = '{time_text}'\npulses = '{time_text}'\n{keys}"),
        FIXED_REGRESSION,
    );
    let stderr = scratch.run_stderr("run c.toml --out o --force");
    let table = scratch.read_table("o/observations");
    let indicator = |is_one: &dyn Fn(usize) -> bool| -> Vec<f64> {
        (0..30).map(|t| f64::from(is_one(t))).collect()
    };
    assert_eq!(
        table.floats("x[step1]"),
        indicator(&|t| t >= row),
        "{time_text}"
    );
    assert_eq!(
        table.floats("x[pulse1]"),
        indicator(&|t| t == row),
        "{time_text}"
    );
    stderr
}

/// Returns the ISO date of the last day of month `index`, counted from January 2000.
fn month_end(index: usize) -> String {
    let first: jiff::civil::Date = month_start(index).parse().unwrap();
    first.last_of_month().to_string()
}

#[test]
fn a_day_means_its_month_quarter_or_year_however_that_is_dated() {
    let months = scratch_with_times("date", month_start);
    assert_contains_all(
        &assert_intervention_row(&months, "2000-03-02", "", 2),
        &["2000-03-01"],
    );
    assert_intervention_row(&months, "2000-03-31", "", 2);
    assert_intervention_row(&scratch_with_times("date", month_end), "2000-03-02", "", 2);
    for first_month in [0, 2] {
        let quarters = scratch_with_times("date", |t| month_start(3 * t + first_month));
        assert_intervention_row(&quarters, "2000-05", "", 1);
    }
    assert_intervention_row(
        &scratch_with_times("date", |t| month_end(3 * t + 2)),
        "2000-04-01",
        "",
        1,
    );
    assert_intervention_row(
        &scratch_with_times("year", |t| (2000 + t).to_string()),
        "2008-09-15",
        "",
        8,
    );
    // The next two files have fiscal years that end in June, and fiscal years that begin in April.
    assert_intervention_row(
        &scratch_with_times("date", |t| month_end(12 * t + 5)),
        "2008-09-15",
        "",
        9,
    );
    assert_intervention_row(
        &scratch_with_times("date", |t| month_start(12 * t + 3)),
        "2008-02-15",
        "",
        7,
    );
}

#[test]
fn a_day_means_its_week_whether_that_is_dated_by_its_start_or_its_end() {
    // `calendar_date` counts days from a Monday. A week dated by its Monday starts on that date,
    // and one dated by any other day ends on it, unless the column's name or `period_date` says
    // otherwise.
    let wednesday = calendar_date(7 * 4 + 2);
    assert_intervention_row(
        &scratch_with_times("date", |t| calendar_date(7 * t)),
        &wednesday,
        "",
        4,
    );
    assert_intervention_row(
        &scratch_with_times("date", |t| calendar_date(7 * t + 5)),
        &wednesday,
        "",
        4,
    );
    assert_intervention_row(
        &scratch_with_times("week_start", |t| calendar_date(7 * t + 5)),
        &wednesday,
        "",
        3,
    );
    assert_intervention_row(
        &scratch_with_times("week", |t| format!("2022-W{:02}", t + 1)),
        &wednesday,
        "",
        4,
    );

    let sundays = scratch_with_times("date", |t| calendar_date(7 * t + 6));
    let stderr = assert_intervention_row(&sundays, &wednesday, "", 4);
    assert_contains_all(&stderr, &["warning", "data.period_date"]);
    let stderr = assert_intervention_row(&sundays, &wednesday, "period_date = 'start'", 3);
    assert!(!stderr.contains("warning"), "{stderr}");
}

#[test]
fn a_time_of_day_means_its_hour_or_its_day() {
    let hour = |t: usize| format!("{} {:02}:00", calendar_date(t / 24), t % 24);
    assert_intervention_row(&scratch_with_times("time", hour), "2022-01-03 09:45", "", 9);
    assert_intervention_row(
        &scratch_with_times("time", hour),
        "2022-01-03 09:45",
        "period_date = 'end'",
        10,
    );
    let zoned = scratch_with_times("time", |t| hour(t) + "+09:00");
    assert_intervention_row(&zoned, "2022-01-03 09:45", "", 9);
    assert_intervention_row(&zoned, "2022-01-03T00:45:00Z", "", 9);
    assert_intervention_row(
        &scratch_with_times("date", calendar_date),
        "2022-01-05 14:30",
        "",
        2,
    );
    assert_intervention_row(
        &scratch_with_times("time", |t| calendar_date(t) + " 16:00"),
        "2022-01-05 17:30",
        "",
        2,
    );
}

#[test]
fn a_time_in_no_period_is_refused() {
    let months = scratch_with_times("date", month_start);
    // The pulses lie just outside the data, and a step in the first period would be constant.
    for key in [
        "pulses = '2002-07-01'",
        "pulses = '1999-12-31'",
        "steps = '2000-01-20'",
    ] {
        months.write_config(key, FIXED_REGRESSION);
        months.assert_input_error("check c.toml", &["2000-01-01 to 2002-06-01"]);
    }
    let trading = scratch_with_times("date", weekday_date);
    // This date is a Saturday.
    trading.write_config("pulses = '2020-01-11'", FIXED_REGRESSION);
    trading.assert_input_error("check c.toml", &["data.pulses"]);
}

#[test]
fn an_outlier_inside_a_quarter_is_that_quarter_in_a_run_and_in_its_folder() {
    let scratch = scratch_with_times("date", |t| month_start(3 * t));
    for (folder, time_text) in [("whole", "2003Q2"), ("inside", "2003-05-20")] {
        let config = format!(
            "[data]\npath = 'y.csv'\ny = ['y', 'z']\n[model]\nkind = 'var'\nlags = 1\n\
             outliers = ['{time_text}']\n[sampler]\nchains = 1\nwarmup = 30\ndraws = 30\n[states]\ndraws = 0"
        );
        scratch.write("c.toml", config);
        scratch.run_ok(&format!("run c.toml --out {folder}"));
        scratch.run_ok(&format!(
            "forecast {folder} --horizon 1 --set forecast.simulations=1000"
        ));
    }
    for table in ["draws", "forecast"] {
        assert_eq!(
            scratch.read_table(&format!("inside/{table}")),
            scratch.read_table(&format!("whole/{table}"))
        );
    }
}
