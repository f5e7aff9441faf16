//! Tests of a list of files in `data.path`, which are joined on their dates, and of `data.average_to`.

use rand::{RngExt, SeedableRng};

use crate::support::*;

/// A model that is quick to fit, and whose run stores the data that it was given.
const MODEL: &str = "[model]\nkind = 'homoscedastic'\nfixed = {sigma = 1, intercept = 0}\n";

/// Writes `c.toml` with these keys of `[data]` and this model.
fn configure(scratch: &ScratchDir, data_keys: &str, model: &str) {
    scratch.write("c.toml", format!("[data]\n{data_keys}\n{model}"));
}

/// Writes a file with the dates from `date_of` and one `column`.
fn write_series(
    scratch: &ScratchDir,
    file: &str,
    column: &str,
    values: &[f64],
    date_of: impl Fn(usize) -> String,
) {
    let rows = (values.iter().enumerate()).map(|(t, value)| format!("{},{value}", date_of(t)));
    scratch.write(file, csv_text(&format!("date,{column}"), rows));
}

fn quarter_start(index: usize) -> String {
    month_start(3 * index)
}

/// Returns the 28th day of the last month of a quarter.
fn late_in_quarter(index: usize) -> String {
    format!("{}28", &month_start(3 * index + 2)[..8])
}

/// Runs `c.toml`, and returns the observations that the run stored.
fn observations(scratch: &ScratchDir) -> ParquetTable {
    scratch.run_ok("run c.toml --out o --force");
    scratch.read_table("o/observations")
}

#[test]
fn files_that_date_a_quarter_differently_give_the_run_of_one_file() {
    let scratch = ScratchDir::new();
    let a = normal_noise(60, 1);
    let b = normal_noise(60, 2);
    write_series(&scratch, "a.csv", "a", &a, quarter_start);
    // This file starts later, ends earlier and has another notation.
    let rows = (4..59).map(|t| {
        format!(
            "{};{}",
            late_in_quarter(t),
            b[t].to_string().replace('.', ",")
        )
    });
    scratch.write("b.csv", csv_text("day;b", rows));
    let rows = (0..60).map(|t| match t {
        4..59 => format!("{},{},{}", quarter_start(t), a[t], b[t]),
        _ => format!("{},{},", quarter_start(t), a[t]),
    });
    scratch.write("both.csv", csv_text("date,a,b", rows));
    let model = "[model]\nkind = 'var'\nlags = 1\n[forecast]\nhorizon = 2\n";
    configure(&scratch, "path = ['a.csv', 'b.csv']\ny = ['b', 'a']", model);
    scratch.run_ok("run c.toml --out joined");
    scratch.run_ok("run c.toml --out single --set data.path=both.csv");
    for table in ["residuals", "draws", "forecast"] {
        let read = |run: &str| scratch.read_table(&format!("{run}/{table}")).batch;
        assert_eq!(read("joined"), read("single"), "{table}");
    }
    scratch.run_ok("backtest c.toml --out b");
}

#[test]
fn daily_files_with_random_gaps_keep_every_value_at_its_date() {
    for seed in 0..5 {
        let mut rng = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(seed);
        let scratch = ScratchDir::new();
        let mut expected = Vec::new();
        for (file, offset) in [("KO", 0.25), ("PG", 0.5)] {
            let days: Vec<usize> = (0..80).filter(|_| rng.random_bool(0.9)).collect();
            let values: Vec<f64> = days.iter().map(|&day| day as f64 + offset).collect();
            let date_of = |t: usize| weekday_date(days[t]);
            write_series(&scratch, &format!("{file}.csv"), "Close", &values, date_of);
            expected.push((format!("{file}.Close"), values));
        }
        configure(&scratch, "path = ['KO.csv', 'PG.csv']\ny = '*'", MODEL);
        scratch.run_ok("run c.toml --out o");
        let series = scratch.read_table("o/series");
        assert_eq!(series.strings("series"), ["KO.Close", "PG.Close"]);
        for ((name, values), folder) in expected.iter().zip(series.strings("folder")) {
            scratch.run_ok(&format!("export o/{folder} --tables observations"));
            let exported = scratch.read_text(&format!("o/{folder}/csv/observations.csv"));
            for value in values {
                let date = weekday_date(*value as usize);
                let line = exported.lines().find(|line| line.contains(&date)).unwrap();
                assert!(line.ends_with(&format!(",{value}")), "{name}: {line}");
            }
        }
    }
}

#[test]
fn a_finer_series_is_averaged_only_when_asked_and_only_over_whole_periods() {
    let scratch = ScratchDir::new();
    let monthly = normal_noise(3 * 20 + 2, 1);
    write_series(&scratch, "m.csv", "m", &monthly, month_start);
    write_series(
        &scratch,
        "q.csv",
        "q",
        &normal_noise(21, 2),
        late_in_quarter,
    );
    let keys = "path = ['q.csv', 'm.csv']\ny = 'm'\nx = 'q'";
    configure(&scratch, keys, MODEL);
    scratch.assert_input_error(
        "run c.toml",
        &[
            "q.csv is quarterly",
            "m.csv is monthly",
            "data.average_to = \"quarterly\"",
        ],
    );
    scratch.assert_input_error(
        "run c.toml --set data.average_to=monthly",
        &["q.csv is quarterly"],
    );
    configure(
        &scratch,
        &format!("{keys}\naverage_to = 'quarterly'"),
        MODEL,
    );
    let notices = scratch.run_stderr("run c.toml --out o");
    assert_contains_all(
        &notices,
        &[
            "averaged over each calendar quarter",
            "1 quarter",
            "only in part",
        ],
    );
    let mut averages = scratch.read_table("o/observations").floats("y[m]");
    averages.retain(|value| !value.is_nan());
    assert_eq!(averages.len(), 20);
    for (average, months) in averages.into_iter().zip(monthly.chunks(3)) {
        assert_close(average, mean(months), 1e-12);
    }
}

#[test]
fn one_daily_file_is_averaged_before_its_transform() {
    let scratch = ScratchDir::new();
    let prices: Vec<f64> = (0..300).map(|t| 100.0 + f64::from(t * t % 17)).collect();
    // The file starts in the middle of a month.
    let date_of = |t: usize| weekday_date(t + 10);
    write_series(&scratch, "p.csv", "p", &prices, date_of);
    configure(
        &scratch,
        "path = 'p.csv'\ny = 'p'\naverage_to = 'monthly'\ntransform = 'log'",
        MODEL,
    );
    let days: Vec<usize> = (0..300).collect();
    let months: Vec<&[usize]> = days
        .chunk_by(|&a, &b| date_of(a)[..7] == date_of(b)[..7])
        .collect();
    let mut logs = observations(&scratch).floats("y[p]");
    logs.retain(|value| !value.is_nan());
    let whole_months: Vec<_> = months.iter().filter(|days| days.len() >= 20).collect();
    assert!(whole_months.len() < months.len());
    assert_eq!(logs.len(), whole_months.len());
    for (log, days) in logs.into_iter().zip(whole_months) {
        let values: Vec<f64> = days.iter().map(|&t| prices[t]).collect();
        assert_close(log, mean(&values).ln(), 1e-12);
    }
}

#[test]
fn a_factor_may_come_from_another_file() {
    let scratch = ScratchDir::new();
    write_series(&scratch, "y.csv", "y", &normal_noise(40, 1), month_start);
    let rows =
        (0..40).map(|t| format!("{},{},{t}.5", month_start(t), ["dry", "wet", "wet"][t % 3]));
    scratch.write("w.csv", csv_text("date,weather,other", rows));
    configure(
        &scratch,
        "path = ['y.csv', 'w.csv']\ny = 'y'\nfactors = ['weather']",
        MODEL,
    );
    let table = observations(&scratch);
    let dummy = *table
        .column_names()
        .iter()
        .find(|name| name.contains("wet"))
        .unwrap();
    let expected: Vec<f64> = (0..40).map(|t| f64::from(t % 3 > 0)).collect();
    assert_eq!(table.floats(dummy), expected);
    scratch.assert_input_error(
        "run c.toml --set data.average_to=quarterly",
        &["`weather`", "cannot be averaged"],
    );
}

#[test]
fn a_forecast_warns_when_any_of_the_files_has_changed() {
    let scratch = ScratchDir::new();
    let mut b = normal_noise(40, 2);
    write_series(&scratch, "a.csv", "a", &normal_noise(40, 1), month_start);
    write_series(&scratch, "b.csv", "b", &b, month_start);
    let model = "[model]\nkind = 'var'\nlags = 1\n";
    configure(&scratch, "path = ['a.csv', 'b.csv']\ny = ['a', 'b']", model);
    scratch.run_ok("run c.toml --out o");
    assert!(
        !scratch
            .run_stderr("forecast o --horizon 1")
            .contains("has changed")
    );
    b[7] += 1.0;
    write_series(&scratch, "b.csv", "b", &b, month_start);
    assert_contains_all(
        &scratch.run_stderr("forecast o --horizon 1"),
        &["b.csv has changed"],
    );
}

#[test]
fn files_that_cannot_be_joined_are_refused_with_the_remedy() {
    let scratch = ScratchDir::new();
    let values = normal_noise(30, 1);
    write_series(&scratch, "a.csv", "a", &values, month_start);
    write_series(&scratch, "same.csv", "a", &values, month_start);
    write_series(&scratch, "late.csv", "b", &values, |t| month_start(t + 100));
    write_series(&scratch, "b.csv", "b", &values, month_start);
    scratch.write("undated.csv", single_column_csv("b", &values));
    let damaged = scratch
        .read_text("b.csv")
        .replace(&values[20].to_string(), "oops");
    scratch.write("damaged.csv", damaged);
    configure(
        &scratch,
        "path = ['a.csv', 'b.csv']\ny = 'a'\nx = 'b'",
        MODEL,
    );
    let cases: [(&str, &[&str]); 11] = [
        (
            "path=['a.csv','same.csv','b.csv']",
            &["both have", "`a.a` or `same.a`"],
        ),
        ("path=['a.csv','a.csv','b.csv']", &["List each file once"]),
        ("path=['a.csv','late.csv']", &["no time in common"]),
        (
            "path=['a.csv','undated.csv']",
            &["undated.csv has no time column"],
        ),
        (
            "path=['a.csv','damaged.csv']",
            &["damaged.csv, row 22", "oops"],
        ),
        ("path=['a.csv','b.csv','gone.csv']", &["gone.csv"]),
        ("path=[]", &["data.path", "at least one file"]),
        (
            "x='bb'",
            &["no file in data.path has a column `bb` (data.x)", "`b`"],
        ),
        ("time=false", &["Remove data.time = false"]),
        ("absent='zero'", &["needs a single file"]),
        ("average_to='weekly'", &["data.average_to", "\"monthly\""]),
    ];
    for (setting, fragments) in cases {
        scratch.assert_input_error(&format!("run c.toml --set data.{setting}"), fragments);
    }
}

#[test]
fn a_long_holiday_at_the_start_of_a_month_leaves_it_an_average() {
    let scratch = ScratchDir::new();
    let mut rows = Vec::new();
    for month in 0..24 {
        let days = match month {
            4 => 9..=28,
            9 => 1..=5,
            _ => 1..=28,
        };
        rows.extend(
            days.map(|day| format!("{}{day:02},{}", &month_start(month)[..8], day + month)),
        );
    }
    scratch.write("p.csv", csv_text("date,p", rows));
    configure(
        &scratch,
        "path = 'p.csv'\ny = 'p'\naverage_to = 'monthly'",
        MODEL,
    );
    let averages = observations(&scratch).floats("y[p]");
    assert_close(averages[4], 18.5 + 4.0, 1e-12);
    assert!(averages[9].is_nan());
    assert_close(averages[23], 14.5 + 23.0, 1e-12);
}

#[test]
fn a_longer_file_of_regressors_does_not_extend_the_sample() {
    let scratch = ScratchDir::new();
    write_series(&scratch, "BRK.A.csv", "y", &normal_noise(30, 1), |t| {
        month_start(t + 5)
    });
    let x = normal_noise(50, 2);
    let rows = (0..100).map(|row| {
        format!(
            "{},{},{}",
            ["BE", "FR"][row / 50],
            month_start(row % 50),
            x[row % 50] + (row / 50) as f64
        )
    });
    scratch.write("x.csv", csv_text("geo,period,x", rows));
    let keys = "path = ['BRK.A.csv', 'x.csv']\ny = 'BRK.A.y'\nx = 'x'\ntime = 'period'\nwhere = {geo = 'BE'}";
    configure(&scratch, keys, MODEL);
    assert_eq!(observations(&scratch).floats("x[x]"), x[5..35]);
    scratch.assert_input_error(
        "run c.toml --set data.where={goe='BE'}",
        &["`goe` (data.where)"],
    );
}

#[test]
fn times_with_a_zone_are_averaged_and_dated_in_local_time() {
    let scratch = ScratchDir::new();
    let time_of = |t: usize| format!("{}{:02} 03:00+09:00", &month_start(t / 28)[..8], t % 28 + 1);
    let months: Vec<f64> = (0..28 * 12).map(|t| (t / 28) as f64 + 0.5).collect();
    write_series(&scratch, "a.csv", "a", &months, time_of);
    write_series(&scratch, "b.csv", "b", &normal_noise(28 * 12, 1), time_of);
    configure(
        &scratch,
        "path = 'a.csv'\ny = 'a'\naverage_to = 'monthly'",
        MODEL,
    );
    let expected: Vec<f64> = (0..12).map(|month| f64::from(month) + 0.5).collect();
    assert_eq!(observations(&scratch).floats("y[a]"), expected);
    let step_of = |keys: &str| {
        configure(
            &scratch,
            &format!("{keys}\ny = 'a'\nsteps = ['2000-03-05 03:00']"),
            MODEL,
        );
        observations(&scratch).floats("x[step1]")
    };
    assert_eq!(
        step_of("path = ['a.csv', 'b.csv']\nx = 'b'"),
        step_of("path = 'a.csv'")
    );
}

#[test]
fn each_column_of_one_file_is_averaged_from_its_own_frequency() {
    let scratch = ScratchDir::new();
    let mut monthly = normal_noise(60, 1);
    monthly[31] = -99.99;
    let quarterly = normal_noise(20, 2);
    let rows = (0..60).map(|t| match t % 3 {
        0 => format!("{},{},{}", month_start(t), monthly[t], quarterly[t / 3]),
        _ => format!("{},{},", month_start(t), monthly[t]),
    });
    scratch.write("s.csv", csv_text("date,m,q", rows));
    configure(
        &scratch,
        "path = 's.csv'\ny = 'q'\nx = 'm'\naverage_to = 'quarterly'",
        MODEL,
    );
    assert_contains_all(
        &scratch.run_stderr("run c.toml --out o"),
        &["warning", "-99.99"],
    );
    assert_eq!(
        scratch.read_table("o/observations").floats("y[q]"),
        quarterly
    );
}

#[test]
fn years_that_may_be_fiscal_get_a_warning() {
    let scratch = ScratchDir::new();
    write_series(&scratch, "a.csv", "a", &normal_noise(30, 1), |t| {
        format!("{}-06-30", 1970 + t)
    });
    write_series(&scratch, "b.csv", "b", &normal_noise(30, 2), |t| {
        format!("{}-01-01", 1970 + t)
    });
    configure(
        &scratch,
        "path = ['a.csv', 'b.csv']\ny = 'a'\nx = 'b'",
        MODEL,
    );
    assert_contains_all(
        &scratch.run_stderr("check c.toml"),
        &["a.csv has dates", "fiscal years"],
    );
    scratch.assert_input_error(
        "check c.toml --set data.period_date=end",
        &["Remove that key"],
    );
}
