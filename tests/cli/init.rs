//! Tests of the configuration that `tractable init` proposes for each type of series, and of the
//! forecasts that it gives.
//!
//! A panel is many series that are fitted one by one.

use std::f64::consts::TAU;

use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::support::*;

/// Flags for short chains, which are enough to check the centre and the width of a forecast.
const QUICK_FLAGS: &str = "--set sampler.chains=2 --set sampler.warmup=100 --set sampler.draws=100 \
                     --set states.draws=0 --set forecast.draws=20 --set forecast.simulations=2000";

/// A folder with the data file `f.csv`, and the configuration `f.toml` that `init` has written for
/// it.
struct InitResult {
    scratch: ScratchDir,
    /// The text of `f.toml`, including its comments.
    text: String,
    /// The parsed contents of `f.toml`.
    config: Value,
}

impl InitResult {
    /// Writes `contents` to `f.csv`, and runs `init` on it with further `flags`.
    #[track_caller]
    fn from_csv(contents: &str, flags: &str) -> Self {
        let scratch = ScratchDir::new();
        scratch.write("f.csv", contents);
        scratch.run_ok(format!("init f.csv {flags}").trim());
        let text = scratch.read_text("f.toml");
        Self {
            config: toml::from_str(&text).unwrap(),
            scratch,
            text,
        }
    }

    /// Returns the value of `key` in the proposed `[data]` table, or null if it is not set.
    fn data_setting(&self, key: &str) -> &Value {
        &self.config["data"][key]
    }

    /// Returns the kind of each proposed model.
    fn model_kinds(&self) -> Vec<&str> {
        let models = match &self.config["model"] {
            Value::Array(models) => models.as_slice(),
            model => std::slice::from_ref(model),
        };
        models
            .iter()
            .map(|model| model["kind"].as_str().unwrap())
            .collect()
    }

    /// Returns whether the configuration has a comment that asks the user to confirm a guess.
    fn has_question(&self) -> bool {
        self.text.contains("# QUESTION")
    }

    /// Runs the proposed configuration with short chains, and returns the output table of this
    /// name.
    #[track_caller]
    fn run_and_read_table(&self, table: &str) -> ParquetTable {
        self.scratch
            .run_ok(&format!("run f.toml --out o {QUICK_FLAGS}"));
        self.scratch.read_table(&format!("o/{table}"))
    }
}

/// Returns the ISO date that is `index` days after Monday 6 January 2020.
fn daily_date(index: usize) -> String {
    let days = jiff::Span::new().days(index as i64);
    jiff::civil::date(2020, 1, 6)
        .checked_add(days)
        .unwrap()
        .to_string()
}

/// Returns the ISO date that is `index` weeks after Monday 6 January 2020.
fn weekly_date(index: usize) -> String {
    daily_date(7 * index)
}

/// Returns a CSV file with dates from `date`, and a column `name` that holds `values` to the given
/// number of decimals.
fn dated_csv(name: &str, date: fn(usize) -> String, values: &[f64], decimals: usize) -> String {
    let row = |(t, value): (usize, &f64)| format!("{},{value:.decimals$}", date(t));
    csv_text(&format!("date,{name}"), values.iter().enumerate().map(row))
}

/// Returns the cumulative sums of `changes`, added to `start`.
fn running_total(start: f64, changes: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut total = start;
    let mut totals = Vec::new();
    for change in changes {
        total += change;
        totals.push(total);
    }
    totals
}

/// Returns a Gaussian random walk from `start`, whose steps have the standard deviation `sd`.
fn random_walk(start: f64, sd: f64, count: usize, seed: u64) -> Vec<f64> {
    running_total(
        start,
        normal_noise(count, seed).iter().map(|shock| sd * shock),
    )
}

/// Returns prices from `start` whose log returns are normal, with the standard deviation `sd`.
fn geometric_random_walk(start: f64, sd: f64, count: usize, seed: u64) -> Vec<f64> {
    random_walk(start.ln(), sd, count, seed)
        .into_iter()
        .map(f64::exp)
        .collect()
}

/// Returns `count` independent Poisson counts, whose mean in period t is `mean(t)`.
fn poisson_counts(count: usize, mean: impl Fn(usize) -> f64) -> Vec<f64> {
    let mut rng = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1);
    (0..count)
        .map(|t| rng.sample(rand_distr::Poisson::new(mean(t)).unwrap()))
        .collect()
}

/// Returns a positive weekly level of about one on average, with a peak in each winter.
fn winter_peaks(count: usize) -> Vec<f64> {
    let level = |(t, walk): (usize, f64)| ((TAU * t as f64 / 52.18).cos() + walk).exp();
    random_walk(0.0, 0.08, count, 2)
        .into_iter()
        .enumerate()
        .map(level)
        .collect()
}

#[test]
fn large_smooth_counts_get_models_of_counts_with_their_season() {
    let level = winter_peaks(160);
    let cases = poisson_counts(160, |t| 8_000.0 * level[t]);
    // A year has 52.18 weeks. Counts this over-dispersed get `latent-ar` twice: stationary, and as
    // a random walk.
    for name in ["ALL_INF", "Fallzahl"] {
        let proposal = InitResult::from_csv(&dated_csv(name, weekly_date, &cases, 0), "");
        assert!(proposal.data_setting("transform").is_null());
        assert_eq!(proposal.data_setting("harmonics")["period"], 52.18);
        assert_eq!(proposal.model_kinds(), ["latent-ar", "latent-ar"]);
    }
    let with_lags = InitResult::from_csv(&dated_csv("cases", weekly_date, &cases, 0), "--lags 1");
    assert_eq!(with_lags.model_kinds(), ["inverse-gamma-sv"]);
}

#[test]
fn a_seasonal_percentage_is_not_taken_for_a_price_or_a_yield() {
    let proposal = InitResult::from_csv(
        &dated_csv("% of visits", weekly_date, &winter_peaks(210), 3),
        "",
    );
    assert_eq!(proposal.data_setting("transform"), "log");
    assert_eq!(proposal.data_setting("harmonics")["period"], 52.18);
}

#[test]
fn cumulative_counts_are_differenced_and_forecast_by_the_day_of_the_week() {
    let mut new_cases = poisson_counts(84, |t| if t % 7 >= 5 { 10.0 } else { 40.0 });
    let clean = InitResult::from_csv(
        &dated_csv("y", daily_date, &running_total(500.0, new_cases.clone()), 0),
        "",
    );
    assert_eq!(clean.data_setting("transform"), "diff");
    assert!(clean.data_setting("negatives").is_null());

    new_cases[30] = -25.0;
    let file = dated_csv("y", daily_date, &running_total(500.0, new_cases), 0);
    let corrected = InitResult::from_csv(&file, "--family poisson");
    assert_eq!(corrected.data_setting("transform"), "diff");
    assert_eq!(corrected.data_setting("negatives"), "missing");
    assert_eq!(corrected.data_setting("factors"), &json!(["weekday"]));
    // The forecast starts on a Monday. From twelve weeks of data, a weekday's mean has a standard
    // error of about 1.8, and a weekend day's about 0.9.
    let means = corrected.run_and_read_table("forecast").floats("mean");
    assert_close(means[0], 40.0, 6.0);
    assert_close(means[5], 10.0, 3.0);
}

#[test]
fn absent_days_of_counts_are_zero_only_where_zeros_were_left_out() {
    let filtered_csv = |counts: Vec<f64>, keep_row: &dyn Fn(usize, f64) -> bool| {
        let kept = counts
            .into_iter()
            .enumerate()
            .filter(|&(t, count)| keep_row(t, count));
        csv_text(
            "date,y",
            kept.map(|(t, count)| format!("{},{count}", daily_date(t))),
        )
    };
    // Counts with many ones and no zero suggest that the days with none were left out.
    for mean in [0.4, 1.5] {
        let events = InitResult::from_csv(
            &filtered_csv(poisson_counts(200, |_| mean), &|_, count| count > 0.0),
            "",
        );
        assert_eq!(events.data_setting("absent"), "zero");
        assert!(events.has_question());
    }
    let gaps = InitResult::from_csv(
        &filtered_csv(poisson_counts(200, |_| 30.0), &|t, _| t % 11 != 5),
        "",
    );
    assert_eq!(gaps.data_setting("absent"), "missing");
    assert!(gaps.has_question());
    let complete = InitResult::from_csv(
        &filtered_csv(poisson_counts(200, |_| 30.0), &|_, _| true),
        "",
    );
    assert!(complete.data_setting("absent").is_null() && !complete.has_question());
}

#[test]
fn yields_are_modelled_by_their_changes_without_drift() {
    let yields = random_walk(4.0, 0.05, 250, 3);
    for name in ["3 Mo", "DGS10", "Umlaufrendite", "国债收益率"] {
        let proposal = InitResult::from_csv(&dated_csv(name, weekday_date, &yields, 2), "");
        assert_eq!(proposal.data_setting("transform"), "diff", "{name}");
        assert_eq!(proposal.config["model"]["intercept"], false);
        assert!(!proposal.has_question(), "{name}");
    }
}

#[test]
fn a_policy_rate_is_forecast_to_stay_where_it_is() {
    // A rate that only rises must not be mistaken for a cumulative count.
    let steps = (0..300).map(|t| if t % 42 == 20 { 0.25 } else { 0.0 });
    let rates = running_total(0.25, steps);
    let proposal = InitResult::from_csv(&dated_csv("y", daily_date, &rates, 2), "");
    assert_eq!(proposal.data_setting("transform"), "diff");
    assert_eq!(proposal.model_kinds(), ["homoscedastic"]);
    let medians = proposal
        .run_and_read_table("level_forecast")
        .floats("median");
    assert_close(medians[9], rates[299], 0.02);
}

#[test]
fn a_series_that_may_be_a_yield_or_a_price_gets_a_question_that_a_flag_answers() {
    let file = dated_csv("y", weekday_date, &random_walk(4.0, 0.05, 250, 3), 2);
    let ambiguous = InitResult::from_csv(&file, "");
    assert_eq!(ambiguous.data_setting("transform"), "diff");
    assert!(ambiguous.has_question() && ambiguous.text.contains("log-return"));
    let answered = InitResult::from_csv(&file, "--transform log-return");
    assert!(!answered.has_question() && answered.model_kinds().contains(&"egarch"));
}

#[test]
fn small_or_integer_prices_are_still_modelled_by_log_returns() {
    let rounded: Vec<f64> = geometric_random_walk(1_000.0, 0.015, 250, 4)
        .iter()
        .map(|price| 50.0 * price.round())
        .collect();
    let files = [
        dated_csv(
            "F",
            weekday_date,
            &geometric_random_walk(12.0, 0.02, 250, 4),
            2,
        ),
        dated_csv(
            "EUR/USD",
            weekday_date,
            &geometric_random_walk(1.1, 0.005, 250, 4),
            2,
        ),
        dated_csv("y", weekday_date, &rounded, 0),
    ];
    for file in files {
        assert_eq!(
            InitResult::from_csv(&file, "").data_setting("transform"),
            "log-return",
            "{}",
            &file[..40]
        );
    }
}

#[test]
fn the_close_is_found_in_other_languages_and_without_a_name() {
    let closes = geometric_random_walk(100.0, 0.01, 81, 5);
    let row = |t: usize| {
        let open = closes[t];
        let close = closes[t + 1];
        let high = open.max(close) + 0.5;
        let low = open.min(close) - 0.5;
        format!(
            "{},{open:.2},{close:.2},{high:.2},{low:.2}",
            weekday_date(t)
        )
    };
    let names = [
        ("开盘", "收盘"),
        ("前收盘价", "收盘价"),
        ("始値", "終値"),
        ("시가", "종가"),
        ("Eröffnung", "Schlusskurs"),
        ("Ouverture", "Clôture"),
        ("Apertura", "Cierre"),
        ("Abertura", "Fechamento"),
        ("Цена открытия", "Цена закрытия"),
        ("a", "b"),
    ];
    for (open, close) in names {
        // The column's name alone must be enough to find the close, so only the file without
        // meaningful names has a high and a low.
        let rows = (0..80).map(row);
        let file = if open == "a" {
            csv_text("date,a,b,c,d", rows)
        } else {
            let first_three = |row: String| row.split(',').take(3).collect::<Vec<_>>().join(",");
            csv_text(&format!("date,{open},{close}"), rows.map(first_three))
        };
        let proposal = InitResult::from_csv(&file, "");
        assert_eq!(proposal.data_setting("y"), close);
        assert_eq!(proposal.data_setting("transform"), "log-return", "{close}");
    }
}

/// Returns a CSV file of seven monthly price series, `S1` to `S7`. `header_rows` follow the column
/// names, as the transform codes do in FRED-MD and FRED-QD.
fn csv_with_transform_codes(header_rows: &str) -> String {
    let columns: Vec<Vec<f64>> = (0..7)
        .map(|seed| geometric_random_walk(100.0, 0.01, 90, seed))
        .collect();
    let row = |t: usize| {
        let cells: Vec<String> = columns
            .iter()
            .map(|column| format!("{:.4}", column[t]))
            .collect();
        format!("{},{}", month_start(t), cells.join(","))
    };
    csv_text(
        &format!("sasdate,S1,S2,S3,S4,S5,S6,S7\n{header_rows}"),
        (0..90).map(row),
    )
}

#[test]
fn the_transform_codes_of_fred_md_and_fred_qd_are_followed() {
    let expected = json!({
        "S2": "diff", "S3": ["diff", "diff"], "S4": "log", "S5": "log-return",
        "S6": ["log-return", "diff"], "S7": ["percent-change", "diff"],
    });
    let monthly = csv_with_transform_codes("Transform:,1,2,3,4,5,6,7");
    let quarterly = csv_with_transform_codes("factors,1,0,1,1,0,0,1\ntransform,1,2,3,4,5,6,7");
    for file in [&monthly, &quarterly] {
        assert_eq!(
            InitResult::from_csv(file, "--y *").data_setting("transform"),
            &expected
        );
    }
    let multivariate = InitResult::from_csv(&monthly, "--y S5,S1");
    assert_eq!(
        multivariate.data_setting("transform"),
        &json!({"S5": "log-return"})
    );
    assert_contains_all(&multivariate.text, &["transform code 5"]);
    assert_eq!(
        InitResult::from_csv(&monthly, "--y S5 --transform diff").data_setting("transform"),
        "diff"
    );
}

#[test]
fn a_crash_is_an_outlier_of_gdp_but_not_of_a_share_price() {
    // The first series falls by twenty standard deviations in November 2005.
    let file = |header: &str, sd: f64| {
        let mut crashed = geometric_random_walk(100.0, sd, 120, 6);
        for value in &mut crashed[70..] {
            *value *= (-20.0 * sd).exp();
        }
        let other = geometric_random_walk(100.0, sd, 120, 7);
        csv_text(
            header,
            (0..120).map(|t| format!("{},{:.2},{:.2}", month_start(t), crashed[t], other[t])),
        )
    };
    let shares = InitResult::from_csv(&file("date,ACME,BOLT", 0.04), "--kind var");
    assert_eq!(shares.data_setting("transform"), "log-return");
    assert!(shares.config["model"]["outliers"].is_null());
    let macro_series = InitResult::from_csv(&file("date,gdp,cpi", 0.004), "--kind var");
    assert_eq!(macro_series.config["model"]["outliers"][0], "2005-11");
}

#[test]
fn a_wide_file_stores_fewer_paths_and_says_so() {
    let columns: Vec<Vec<f64>> = (0..60)
        .map(|seed| geometric_random_walk(50.0, 0.01, 600, seed))
        .collect();
    let names: Vec<String> = (0..60).map(|number| format!("s{number}")).collect();
    let row = |t: usize| {
        let cells: Vec<String> = columns
            .iter()
            .map(|column| format!("{:.3}", column[t]))
            .collect();
        format!("{},{}", weekday_date(t), cells.join(","))
    };
    let file = csv_text(&format!("date,{}", names.join(",")), (0..600).map(row));
    // One state path for all the series takes about 60 × 600 × 8 bytes, so 500 paths would exceed
    // 100 MB.
    let panel = InitResult::from_csv(&file, "--y *");
    assert_eq!(panel.config["states"]["draws"], 200);
    assert_contains_all(&panel.text, &["1000 state paths would take"]);
    assert_eq!(
        InitResult::from_csv(&file, "--y * --set states.draws=900").config["states"]["draws"],
        900
    );

    let first = InitResult::from_csv(&file, "");
    assert!(first.config["states"].is_null());
    assert_contains_all(&first.text, &["Which column is meant?", "`s1`"]);
}

#[test]
fn an_unadjusted_index_gets_its_season_in_the_mean_or_in_the_state() {
    let trend = geometric_random_walk(100.0, 0.003, 96, 8);
    let december = |t: usize| if t % 12 == 11 { 1.05 } else { 1.0 };
    let index: Vec<f64> = (0..96).map(|t| trend[t] * december(t)).collect();
    let file = dated_csv("cpi", month_start, &index, 2);
    let growth = InitResult::from_csv(&file, "");
    assert_eq!(growth.data_setting("transform"), "percent-change");
    assert_eq!(growth.data_setting("factors"), &json!(["month"]));
    let level = InitResult::from_csv(&file, "--kind dlm");
    assert!(level.data_setting("transform").is_null());
    assert_eq!(level.config["model"]["seasonal"], 12);
    assert!(
        InitResult::from_csv(&dated_csv("cpi", month_start, &trend, 2), "")
            .data_setting("factors")
            .is_null()
    );
}

#[test]
fn a_column_name_with_quotes_and_a_line_break_stays_text() {
    let row = |(t, value): (usize, f64)| format!("{},{value:.3},{:.3}", weekday_date(t), -value);
    let header = "date,\"a \"\"b\"\" # c\",\"d\n[sampler]\"";
    let proposal = InitResult::from_csv(
        &csv_text(header, normal_noise(80, 9).into_iter().enumerate().map(row)),
        "",
    );
    assert_eq!(proposal.data_setting("y"), "a \"b\" # c");
    assert!(proposal.config["sampler"].is_null());
}

#[test]
fn a_panel_keeps_one_frequency_when_a_later_series_mixes_two() {
    let values = normal_noise(40, 10);
    let mut rows = Vec::new();
    // The second series also has the period `M13`, which stands for the annual value.
    for (name, periods) in [("A1", 12), ("B2", 13)] {
        for (t, value) in values.iter().enumerate().take(3 * periods) {
            rows.push(format!(
                "{name},{},M{:02},{value:.3}",
                2000 + t / periods,
                t % periods + 1
            ));
        }
    }
    let proposal = InitResult::from_csv(&csv_text("series_id,year,period,value", rows), "");
    assert_eq!(proposal.data_setting("by"), "series_id");
    assert_eq!(proposal.data_setting("frequency"), "monthly");
}

#[test]
fn daily_counts_get_a_yearly_season_only_if_they_have_one() {
    let level = geometric_random_walk(20.0, 0.03, 900, 11);
    let wandering = dated_csv("calls", daily_date, &poisson_counts(900, |t| level[t]), 0);
    assert!(
        InitResult::from_csv(&wandering, "")
            .data_setting("harmonics")
            .is_null()
    );
    let season = |t: usize| 20.0 + 8.0 * (TAU * t as f64 / 365.25).cos();
    let seasonal = dated_csv("calls", daily_date, &poisson_counts(900, season), 0);
    assert_eq!(
        InitResult::from_csv(&seasonal, "").data_setting("harmonics")["period"],
        365.25
    );
}

#[test]
fn a_list_of_rate_decisions_is_forecast_by_the_decision() {
    // The rate moves in runs of five rises and five cuts of a quarter point, from six weeks to half
    // a year apart.
    let steps = (0..80).map(|t| if t % 10 < 5 { 0.25 } else { -0.25 });
    let decision_day = |t: usize| daily_date(110 * t + 17 * (t * t % 5));
    let proposal = InitResult::from_csv(
        &dated_csv("Rate", decision_day, &running_total(3.0, steps), 2),
        "",
    );
    assert_eq!(proposal.data_setting("transform"), "diff");
    assert_eq!(proposal.config["model"]["lags"], 1);
    assert_ne!(proposal.model_kinds(), ["inverse-gamma-sv"]);
    assert_contains_all(&proposal.text, &["the dates are uneven"]);
}
