//! The keys of the `[data]` table, and the checker of each key on its own.
//!
//! Each key is declared as `name: type = default, by checker`. A checker converts the written
//! value, or returns a message that says what to write instead. `checked_later` leaves the value
//! for `data.rs` to check, and `parsed` keeps the written value beside the converted one.

use encoding_rs::Encoding;
use serde_json::{Value, json};
use tractable_core::limits;
use tractable_core::series::{AbsentRowPolicy, Frequency, PeriodDate};
use tractable_core::text::{self, normalise_name};
use tractable_engine::models::options::{choices, options};
use tractable_engine::models::parse_value;
use tractable_engine::parameter::Range;
use tractable_readers::{DateFormat, FilterCondition, FilterValue, NO_DELIMITER, TimeColumnChoice};

use super::checkers::{Parsed, checked_later, parsed};

/// The largest row number that a key may give.
const MAX_ROW_NUMBER: usize = u32::MAX as usize;

choices! {
    /// The keys `data.zeros` and `data.negatives` say whether such values are observations.
    pub enum ValuePolicy {
        Keep = "keep",
        Missing = "missing",
    }
}

choices! {
    /// The key `data.empty_rows` says whether an empty row of the file is a period.
    pub enum EmptyRowPolicy {
        Skip = "skip",
        Missing = "missing",
    }
}

options! {
    /// The `[data]` table takes these keys.
    pub struct DataOptions {
        /// The data file: a text, Parquet, Feather, Stata or spreadsheet file, perhaps in an
        /// archive. A relative path starts from the folder of the configuration file. The files of a
        /// list are joined on their dates.
        path: Vec<String> = Vec::new(), by paths;
        /// Averages every finer series over calendar periods of this frequency: "monthly",
        /// "quarterly", "semiannual" or "annual". It applies before the transform.
        average_to: Option<Parsed<Frequency>> = None, by parsed(calendar_frequency);
        /// The column to model, a list of columns, or "*" for every numeric column. Several columns
        /// are modelled jointly by a VAR, and one by one as a panel by any other kind.
        y: Option<Vec<String>> = None, by parse_value::texts;
        /// The time column, a list such as `["Year", "Month"]`, or `false` for none. By default it
        /// is found from the file.
        time: Option<Parsed<TimeColumnChoice>> = None, by parsed(time_columns);
        /// The columns of the regressors. Row t of `x` goes with row t of `y`, and the regressors
        /// are not transformed.
        x: Vec<String> = Vec::new(), by regressors;
        /// The columns of the regressors of the variance, for the volatility models.
        variance_x: Vec<String> = Vec::new(), by regressors;
        /// Adds the sines and cosines of a seasonal cycle as regressors, as in
        /// `{ period = 52.18, count = 2 }`.
        harmonics: Option<Value> = None, by checked_later;
        /// Whether to add a linear time trend as a regressor.
        trend: bool = false, by parse_value::flag;
        /// A list of times, each of which adds a regressor that is 0 before that period and 1 from
        /// it on.
        steps: Vec<String> = Vec::new(), by regressors;
        /// A list of times, each of which adds a regressor that is 1 in the periods of that time
        /// and otherwise 0.
        pulses: Vec<String> = Vec::new(), by regressors;
        /// The categorical regressors, each of which adds a dummy variable for every level but the
        /// first. They are columns, or "weekday", "month" or "quarter" from the dates.
        factors: Vec<String> = Vec::new(), by factors;
        /// The levels that come first in each factor, as in `{ region = ["South"] }`.
        factor_levels: Option<Value> = None, by checked_later;
        /// Whether the time of a row is the "start" or the "end" of its period. By default this is
        /// inferred from the dates and the name of their column.
        period_date: Option<&'static str> = None, by parse_value::one_of(&PeriodDate::NAMES);
        /// What a date without a row means: a period without an observation ("missing"), a value of
        /// 0 ("zero"), or no period at all ("skip"). The default depends on the dates.
        absent: Option<&'static str> = None, by parse_value::one_of(&AbsentRowPolicy::NAMES);
        /// The column that names the series of a long panel, or a list of such columns.
        by: Vec<String> = Vec::new(), by parse_value::texts;
        /// Keeps only the rows whose columns have the given values, as in `{ country = "BE" }`.
        r#where: Option<Parsed<Vec<FilterCondition>>> = None, by parsed(row_filters);
        /// Keeps only the rows of one frequency, such as "monthly", in a file that holds several.
        frequency: Option<Parsed<Frequency>> = None, by parsed(frequency);
        /// The first time to use. It applies before the transform.
        from: Option<String> = None, by parse_value::text;
        /// The last time to use, so that "2020" includes all of 2020. It applies before the
        /// transform.
        to: Option<String> = None, by parse_value::text;
        /// The transform of `y`, such as "log" or "log-return". It may also be a list to apply in
        /// order, or a table with an entry for each column.
        transform: Value = json!([]), by checked_later;
        /// The number that multiplies `y` after the transform, or a table with a number for each
        /// column.
        scale: Value = json!(1.0), by checked_later;
        /// "missing" makes a value that is exactly zero after the transform a period without an
        /// observation, and "keep" leaves it.
        zeros: ValuePolicy = ValuePolicy::Keep, by ValuePolicy::read;
        /// "missing" makes a value that is below zero after the transform a period without an
        /// observation, and "keep" leaves it.
        negatives: ValuePolicy = ValuePolicy::Keep, by ValuePolicy::read;
        /// The encoding of a text or Stata file, such as "windows-1251" or "shift_jis". By default
        /// it is detected.
        encoding: Option<Parsed<&'static Encoding>> = None, by parsed(encoding);
        /// What separates the cells of a text file: one character, or "tab", "space" or "none". By
        /// default it is detected.
        delimiter: Option<Parsed<u8>> = None, by parsed(delimiter);
        /// The decimal mark, "." or ",". By default it is detected.
        decimal: Option<&'static str> = None, by parse_value::one_of(&[".", ","]);
        /// How the times are written: a name such as "dmy" or "excel", or a pattern such as
        /// "%d %b %Y". By default it is detected.
        date_format: Option<Parsed<DateFormat>> = None, by parsed(date_format);
        /// The file to read inside a zip archive.
        member: Option<String> = None, by parse_value::text;
        /// The sheet of a workbook. By default it is the one that has the column `y`.
        sheet: Option<String> = None, by parse_value::text;
        /// The row of the column names, or 0 if there is none. By default it is detected.
        header_row: Option<usize> = None, by parse_value::whole_number(0..=MAX_ROW_NUMBER);
        /// The first row of the file that holds data. By default it is detected.
        first_row: Option<usize> = None, by parse_value::whole_number(1..=MAX_ROW_NUMBER);
        /// The last row of the file that holds data. By default it is detected.
        last_row: Option<usize> = None, by parse_value::whole_number(1..=MAX_ROW_NUMBER);
        /// Further texts or codes that mean a missing value, as in `["closed", -99.99]`.
        missing: Vec<String> = Vec::new(), by parse_value::texts;
        /// The marks that mean zero, as in `["-"]`. A dash is otherwise a missing value.
        zero_marks: Vec<String> = Vec::new(), by parse_value::texts;
        /// "missing" keeps an empty row as a period without an observation, and "skip" drops it.
        empty_rows: EmptyRowPolicy = EmptyRowPolicy::Skip, by EmptyRowPolicy::read;
        /// Whether to sort the rows by time, for a file in which they are shuffled.
        sort: bool = false, by parse_value::flag;
    }
}

options! {
    /// The table `data.harmonics` takes these keys.
    pub struct HarmonicsOptions {
        /// The length of the seasonal cycle in periods, which is required and may be fractional.
        period: Option<f64> = None, by parse_value::number(Range::above(2.0).including_low());
        /// The number of harmonics, each of which is a sine and a cosine. It is at most half of
        /// `period`.
        count: Value = json!(1), by checked_later;
    }
}

/// Parses `data.path`, which names one file or several.
fn paths(value: &Value) -> Result<Vec<String>, String> {
    let paths = parse_value::texts(value)?;
    if paths.is_empty() {
        return Err("name at least one file, as in path = \"prices.csv\"".into());
    }
    Ok(paths)
}

/// Parses the name of a frequency whose periods divide the calendar year.
fn calendar_frequency(value: &Value) -> Result<Frequency, String> {
    match Frequency::parse(&parse_value::text(value)?) {
        Some(frequency) if frequency <= Frequency::Monthly => Ok(frequency),
        _ => Err("write \"monthly\", \"quarterly\", \"semiannual\" or \"annual\"".into()),
    }
}

/// Parses `data.time`, which is `false` or the names of one or more columns.
fn time_columns(value: &Value) -> Result<TimeColumnChoice, String> {
    match value {
        Value::Bool(false) => Ok(TimeColumnChoice::None),
        names => parse_value::texts(names).map(TimeColumnChoice::Named),
    }
}

/// Parses a list, each entry of which adds regressors. Returns an error if there are too many.
fn regressors(value: &Value) -> Result<Vec<String>, String> {
    let names = parse_value::texts(value)?;
    if names.len() > limits::MAX_REGRESSORS {
        return Err(format!(
            "there may be at most {} regressors. Leave some out",
            limits::MAX_REGRESSORS
        ));
    }
    Ok(names)
}

/// Parses the names of the categorical regressors. Returns an error if a name is repeated.
fn factors(value: &Value) -> Result<Vec<String>, String> {
    let names = regressors(value)?;
    for (position, name) in names.iter().enumerate() {
        if (names[..position].iter()).any(|earlier| normalise_name(earlier) == normalise_name(name))
        {
            return Err(format!("`{name}` is listed twice. List it once"));
        }
    }
    Ok(names)
}

/// Converts a value of `data.where` to the label that cells are matched against. An integer too
/// long for an `f64` is an identifier, and is matched by its digits.
fn parse_label(value: &Value) -> Option<FilterValue> {
    match value {
        Value::String(text) => Some(FilterValue::Text(text.trim().into())),
        Value::Bool(flag) => Some(FilterValue::Boolean(*flag)),
        Value::Number(number) => Some(match number.as_f64()? {
            value if value.abs() >= text::MIN_IDENTIFIER_MAGNITUDE && !number.is_f64() => {
                FilterValue::Text(number.to_string())
            }
            value => FilterValue::Number(value),
        }),
        _ => None,
    }
}

/// Parses `data.where`, a table with a value or a list of values for each column.
fn row_filters(value: &Value) -> Result<Vec<FilterCondition>, String> {
    let remedy = "write the value that each column must have, as in where = { country = \"BE\" }";
    let mut conditions = Vec::new();
    for (column, wanted) in value.as_object().ok_or(remedy)? {
        let values: Option<Vec<FilterValue>> = match wanted {
            Value::Array(items) if !items.is_empty() => items.iter().map(parse_label).collect(),
            one => parse_label(one).map(|label| vec![label]),
        };
        conditions.push(FilterCondition {
            column: column.clone(),
            values: values.ok_or(remedy)?,
        });
    }
    Ok(conditions)
}

/// Parses the name of a sampling frequency.
fn frequency(value: &Value) -> Result<Frequency, String> {
    Frequency::parse(&parse_value::text(value)?).ok_or_else(|| {
        let names = Frequency::ALL.map(Frequency::name);
        format!("write one of {}", text::format_list(&names))
    })
}

/// Parses the name of a text encoding, trying it also without hyphens.
fn encoding(value: &Value) -> Result<&'static Encoding, String> {
    let remedy = "write a name such as \"utf-8\", \"utf-16le\", \"windows-1252\" or \"shift_jis\"";
    let label = parse_value::text(value)?;
    Encoding::for_label(label.as_bytes())
        .or_else(|| Encoding::for_label(label.replace('-', "").as_bytes()))
        .ok_or_else(|| remedy.into())
}

/// Parses a delimiter, which is written either as a single character or as a word such as "tab".
fn delimiter(value: &Value) -> Result<u8, String> {
    match parse_value::text(value)?.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        b"space" => Ok(b' '),
        b"comma" => Ok(b','),
        b"semicolon" => Ok(b';'),
        b"none" => Ok(NO_DELIMITER),
        &[byte] => Ok(byte),
        _ => Err("write one character, or \"tab\", \"space\" or \"none\"".into()),
    }
}

/// Parses the name or the pattern of a date format.
fn date_format(value: &Value) -> Result<DateFormat, String> {
    DateFormat::parse(&parse_value::text(value)?).ok_or_else(|| {
        format!(
            "write one of {}, or a pattern such as \"%d %b %Y\"",
            text::format_list(&DateFormat::NAMES)
        )
    })
}
