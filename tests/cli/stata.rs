//! Tests of reading Stata files: their time formats (`%tC`, `%tm`, `%tw`, `%ty` and others) and
//! their text encodings.
//!
//! `assert_reads_sample` takes a file's contents, further keys of `[data]`, and the first and last
//! times that it must be read with. `assert_read_error` takes fragments of the error in place of
//! those times.

use std::io::Cursor;

use dta::stata::dta::byte_order::ByteOrder;
use dta::stata::dta::dta_writer::DtaWriter;
use dta::stata::dta::header::Header;
use dta::stata::dta::release::Release;
use dta::stata::dta::schema::Schema;
use dta::stata::dta::value::Value;
use dta::stata::dta::variable::Variable;
use dta::stata::dta::variable_type::VariableType;
use dta::stata::stata_double::StataDouble;
use encoding_rs::{Encoding, GBK, SHIFT_JIS, UTF_8, WINDOWS_1251, WINDOWS_1252};

use crate::reader_support::*;
use crate::support::*;

/// The description of a Stata file with three variables: a time `date`, a constant string `place`,
/// and the sample series of the reader tests.
struct StataSample<'a> {
    release: Release,
    encoding: &'static Encoding,
    /// The display format of `date`, which determines what its numbers count.
    time_format: &'a str,
    /// The stored number of each row's time.
    times: Vec<f64>,
    /// The value of the variable `place` in every row.
    place: &'a str,
    /// The name of the variable that holds the series.
    y_name: &'a str,
}

impl<'a> StataSample<'a> {
    /// Describes a file of release 114 in Windows-1252, whose times start at `first` and rise by
    /// `step`.
    fn evenly_spaced(time_format: &'a str, first: f64, step: f64) -> Self {
        Self {
            release: Release::V114,
            encoding: WINDOWS_1252,
            time_format,
            times: (0..SAMPLE_ROWS).map(|t| first + step * t as f64).collect(),
            place: "here",
            y_name: "y",
        }
    }

    /// Returns the contents of the Stata file.
    fn to_bytes(&self) -> Vec<u8> {
        let schema = Schema::builder()
            .add_variable(Variable::builder(VariableType::Double, "date").format(self.time_format))
            .add_variable(Variable::builder(VariableType::FixedString(40), "place").format("%40s"))
            .add_variable(Variable::builder(VariableType::Double, self.y_name).format("%10.0g"));
        let mut records = DtaWriter::new()
            .encoding(self.encoding)
            .from_writer(Cursor::new(Vec::new()))
            .write_header(Header::builder(self.release, ByteOrder::LittleEndian).build())
            .unwrap()
            .write_schema(schema.build().unwrap())
            .unwrap()
            .into_record_writer()
            .unwrap();
        let number = |number: f64| Value::Double(StataDouble::Present(number));
        for (t, &time) in self.times.iter().enumerate() {
            let place = Value::String(self.place.into());
            records
                .write_record(&[number(time), place, number(sample_value(t))])
                .unwrap();
        }
        let long_texts = records.into_long_string_writer().unwrap();
        let labels = long_texts.into_value_label_writer().unwrap();
        labels.finish().unwrap().into_inner()
    }
}

#[test]
fn midnights_that_count_leap_seconds_are_dates() {
    // `%tC` counts milliseconds since 1960, including leap seconds. 20 December 2016 is day 20,808,
    // and the 27th leap second came twelve days later.
    let mut sample = StataSample::evenly_spaced("%tC", 20_808.0 * 86_400e3 + 26e3, 86_400e3);
    for time in &mut sample.times[12..] {
        *time += 1e3;
    }
    let stored = assert_reads_sample(sample.to_bytes(), "", ["2016-12-20", "2017-01-12"]);
    assert_eq!(stored.times[11..13], ["2016-12-31", "2017-01-01"]);
}

#[test]
fn years_are_dated_and_business_days_are_not() {
    let years = StataSample::evenly_spaced("%ty", 1_990.0, 1.0);
    assert_reads_sample(years.to_bytes(), "", ["1990-01-01", "2013-01-01"]);
    // Without their formats, these numbers would be mistaken for years and for spreadsheet serial
    // dates.
    for (format, first) in [("%tbnyse", 1_990.0), ("%tg", 40_000.0)] {
        let stored = read_series(
            StataSample::evenly_spaced(format, first, 1.0).to_bytes(),
            "",
        );
        assert_eq!(stored.values, sample_values(SAMPLE_ROWS));
        assert_eq!(stored.times, [""; 0]);
        assert_contains_all(&stored.stderr, &[format, "%td"]);
    }
}

#[test]
fn names_and_strings_are_read_in_the_encoding_of_their_writer() {
    // `%tm` counts months since January 1960, so 480 is January 2000.
    for (release, encoding, y_name, place) in [
        (Release::V114, WINDOWS_1252, "preço", "São Paulo"),
        (Release::V114, GBK, "收盘价", "上海证券交易所"),
        (Release::V115, SHIFT_JIS, "終値", "東京証券取引所"),
        (Release::V117, WINDOWS_1251, "цена", "Москва"),
        (Release::V117, UTF_8, "preço", "São Paulo"),
        (Release::V118, UTF_8, "居民消费价格指数同比增长率", "上海"),
        (Release::V118, WINDOWS_1252, "y", "São Paulo"),
    ] {
        let sample = StataSample {
            release,
            encoding,
            y_name,
            place,
            ..StataSample::evenly_spaced("%tm", 480.0, 1.0)
        };
        let file = sample.to_bytes();
        assert_reads_sample(
            &file,
            &format!("y = '{y_name}'\nwhere = {{place = '{place}'}}"),
            MONTHLY_SPAN,
        );
        // When the configuration names no column that the file has, the encoding is guessed from
        // the file's text, and the error lists the decoded name.
        assert_read_error(&file, "y = 'column'", &[y_name]);
    }
}

#[test]
fn a_stated_encoding_overrides_the_guess() {
    let sample = StataSample {
        encoding: encoding_rs::WINDOWS_1250,
        y_name: "zamknięcie",
        ..StataSample::evenly_spaced("%tm", 480.0, 1.0)
    };
    assert_read_error(
        sample.to_bytes(),
        "encoding = 'windows-1250'",
        &["zamknięcie"],
    );
}

#[test]
fn weeks_follow_the_stata_calendar_of_52_in_a_year() {
    // `%tw` counts weeks since 1960, at 52 a year. These run from the 51st of 2011 to the 50th of
    // 2012, a leap year, without the second of 2012.
    let mut sample = StataSample::evenly_spaced("%tw", 0.0, 0.0);
    sample.times = (2_702..2_754)
        .filter(|&week| week != 2_705)
        .map(f64::from)
        .collect();
    let scratch = scratch_with_data_file(sample.to_bytes(), "");
    scratch.run_ok("run c.toml --out o --set forecast.horizon=4");
    let observations = scratch.read_table("o/observations");
    assert_eq!(
        observations.strings("time")[..5],
        [
            "2011-12-17",
            "2011-12-24",
            "2012-01-01",
            "2012-01-08",
            "2012-01-15"
        ]
    );
    assert_eq!(
        scratch.read_table("o/forecast").strings("time"),
        ["2012-12-16", "2012-12-23", "2013-01-01", "2013-01-08"]
    );
}

#[test]
fn weeks_within_one_year_continue_on_the_calendar_that_is_named() {
    // These are weeks 29 to 52 of 2010. They are all seven days apart, so the dates alone do not
    // show Stata's calendar.
    let scratch = scratch_with_data_file(
        StataSample::evenly_spaced("%tw", 2_628.0, 1.0).to_bytes(),
        "",
    );
    scratch
        .run_ok("run c.toml --out o --set forecast.horizon=1 --set forecast.calendar=stata-weeks");
    assert_eq!(
        scratch.read_table("o/forecast").strings("time"),
        ["2011-01-01"]
    );
}
