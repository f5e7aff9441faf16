//! The `[data]` table, which says what file and columns to read and how to preprocess them.
//! `read_request` turns it into a request for the readers.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::Value;
use tractable_core::error::Result;
use tractable_core::limits;
use tractable_core::series::{
    AbsentRowPolicy, DeterministicTerms, Frequency, Harmonics, PeriodDate, Transform,
};
use tractable_core::text::{self, normalise_name};
use tractable_engine::models::parse_value;
use tractable_engine::parameter::Range;
use tractable_readers::{
    ColumnScale, ColumnTransforms, DateFormat, FilterCondition, FilterValue, NO_DELIMITER,
    ReadOptions, Request, TimeColumnChoice,
};

use super::section::ConfigSection;

/// The keys that the `[data]` table accepts.
pub const KEYS: [&str; 35] = [
    "path",
    "y",
    "time",
    "x",
    "variance_x",
    "harmonics",
    "trend",
    "steps",
    "pulses",
    "factors",
    "factor_levels",
    "period_date",
    "absent",
    "by",
    "where",
    "frequency",
    "from",
    "to",
    "transform",
    "scale",
    "zeros",
    "negatives",
    "encoding",
    "delimiter",
    "decimal",
    "date_format",
    "member",
    "sheet",
    "header_row",
    "first_row",
    "last_row",
    "missing",
    "zero_marks",
    "empty_rows",
    "sort",
];

/// Returns whether `data.y` is `"*"`, which selects every numeric column.
pub fn selects_all_columns(section: &ConfigSection) -> bool {
    section.raw("y").is_some_and(|y| y == "*")
}

/// Reads the transforms under `key`, in the order in which they are applied. The name "none" is
/// ignored.
pub fn read_transforms(section: &ConfigSection, key: &str) -> Result<Vec<Transform>> {
    let parse_transform = |name: &String| {
        Transform::parse(&normalise_name(name)).ok_or_else(|| {
            section.error(
                key,
                format!(
                    "there is no transform `{name}`. {}",
                    text::suggest_choices(name, &Transform::NAMES)
                ),
            )
        })
    };
    section
        .texts(key)?
        .unwrap_or_default()
        .iter()
        .filter(|name| *name != "none")
        .map(parse_transform)
        .collect()
}

/// Returns the table under `key` if the key gives a value for each column, and `None` if it is not
/// a table. Returns an error if the table names a column that is not in `y`.
fn per_column_table(
    section: &ConfigSection,
    key: &str,
    y: &[String],
) -> Result<Option<ConfigSection>> {
    if !section.raw(key).is_some_and(Value::is_object) {
        return Ok(None);
    }
    let table = section.table(key)?;
    for column in table.keys() {
        if !y
            .iter()
            .any(|name| normalise_name(name) == normalise_name(column))
        {
            return Err(table.error(
                column,
                format!(
                    "that column is not listed in data.y. {}",
                    text::suggest_choices(column, y)
                ),
            ));
        }
    }
    Ok(Some(table))
}

/// Returns the setting for the column `name`, from a `value` that is either a table by column or
/// one value for all columns.
pub fn value_for_column<'a>(value: &'a Value, name: &str) -> Option<&'a Value> {
    match value {
        Value::Object(table) => table
            .iter()
            .find(|(column, _)| normalise_name(column) == normalise_name(name))
            .map(|(_, column_value)| column_value),
        shared => Some(shared),
    }
}

/// Reads `data.transform`, which is either one list for all columns or a table by column.
fn read_column_transforms(section: &ConfigSection, y: &[String]) -> Result<Vec<ColumnTransforms>> {
    let Some(table) = per_column_table(section, "transform", y)? else {
        return Ok(vec![ColumnTransforms {
            column: None,
            steps: read_transforms(section, "transform")?,
        }]);
    };
    let read_column = |column: &str| {
        Ok(ColumnTransforms {
            column: Some(column.into()),
            steps: read_transforms(&table, column)?,
        })
    };
    table.keys().map(read_column).collect()
}

/// Reads the non-zero scale factor under `key`. The default is one.
fn read_scale_factor(section: &ConfigSection, key: &str) -> Result<f64> {
    match section.number(key, Range::REAL)? {
        Some(0.0) => Err(section.error(key, "write a number other than zero")),
        factor => Ok(factor.unwrap_or(1.0)),
    }
}

/// Reads `data.scale`, which is either one factor for all columns or a table by column.
fn read_column_scales(section: &ConfigSection, y: &[String]) -> Result<Vec<ColumnScale>> {
    let Some(table) = per_column_table(section, "scale", y)? else {
        return Ok(vec![ColumnScale {
            column: None,
            factor: read_scale_factor(section, "scale")?,
        }]);
    };
    let read_column = |column: &str| {
        Ok(ColumnScale {
            column: Some(column.into()),
            factor: read_scale_factor(&table, column)?,
        })
    };
    table.keys().map(read_column).collect()
}

/// Returns the text encoding with this name, trying it also without hyphens.
fn parse_encoding(label: &str) -> Option<&'static encoding_rs::Encoding> {
    let look_up = |label: &str| encoding_rs::Encoding::for_label(label.as_bytes());
    look_up(label).or_else(|| look_up(&label.replace('-', "")))
}

/// Returns the delimiter that `name` gives, either as a single character or as a word such as
/// "tab".
fn parse_delimiter(name: &str) -> Option<u8> {
    match name.as_bytes() {
        b"tab" | b"\\t" => Some(b'\t'),
        b"space" => Some(b' '),
        b"comma" => Some(b','),
        b"semicolon" => Some(b';'),
        b"none" => Some(NO_DELIMITER),
        &[byte] => Some(byte),
        _ => None,
    }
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

/// Reads `data.where`, which keeps only the rows whose columns have the given values.
fn read_row_filters(section: &ConfigSection) -> Result<Vec<FilterCondition>> {
    let example = "write the value that each column must have, as in where = { country = \"BE\" }";
    let Some(where_table) = section.raw("where") else {
        return Ok(Vec::new());
    };
    let mut conditions = Vec::new();
    for (column, value) in where_table
        .as_object()
        .ok_or_else(|| section.error("where", example))?
    {
        let values: Option<Vec<FilterValue>> = match value {
            Value::Array(items) if !items.is_empty() => items.iter().map(parse_label).collect(),
            one => parse_label(one).map(|label| vec![label]),
        };
        conditions.push(FilterCondition {
            column: column.clone(),
            values: values.ok_or_else(|| section.error("where", example))?,
        });
    }
    Ok(conditions)
}

/// Reads `data.zero_marks`, the cell texts that stand for zero. None may also be listed under
/// `data.missing`.
fn read_zero_marks(section: &ConfigSection) -> Result<Vec<String>> {
    let marks = section.texts("zero_marks")?.unwrap_or_default();
    let missing = section.texts("missing")?.unwrap_or_default();
    if let Some(mark) = marks.iter().find(|mark| missing.contains(mark)) {
        let message = format!("`{mark}` is listed under data.missing too. Keep it in one of them");
        return Err(section.error("zero_marks", message));
    }
    Ok(marks)
}

/// Reads the keys that describe the layout of the data file and select its rows.
fn read_format(section: &ConfigSection) -> Result<ReadOptions> {
    let frequencies = format!(
        "one of {}",
        text::format_list(&Frequency::ALL.map(Frequency::name))
    );
    let encodings = "a name such as \"utf-8\", \"utf-16le\", \"windows-1252\" or \"shift_jis\"";
    let delimiters = "one character, or \"tab\", \"space\" or \"none\"";
    let dates = format!(
        "one of {}, or a pattern such as \"%d %b %Y\"",
        text::format_list(&DateFormat::NAMES)
    );
    let read_row_number =
        |key: &str, minimum: usize| section.integer(key, minimum..=u32::MAX as usize);
    Ok(ReadOptions {
        encoding: section.parse_with("encoding", encodings, parse_encoding)?,
        delimiter: section.parse_with("delimiter", delimiters, parse_delimiter)?,
        decimal_mark: section
            .choice("decimal", &[".", ","])?
            .and_then(|mark| mark.chars().next()),
        date_format: section.parse_with("date_format", &dates, DateFormat::parse)?,
        data: None,
        cache: None,
        member: section.text("member")?,
        sheet: section.text("sheet")?,
        conditions: read_row_filters(section)?,
        frequency: section.parse_with("frequency", &frequencies, Frequency::parse)?,
        header_row: read_row_number("header_row", 0)?,
        first_row: read_row_number("first_row", 1)?,
        last_row: read_row_number("last_row", 1)?,
        missing: section.texts("missing")?.unwrap_or_default(),
        zero_marks: read_zero_marks(section)?,
        keep_empty_rows: section.choice("empty_rows", &["skip", "missing"])? == Some("missing"),
        sort: section.read("sort", parse_value::flag)?.unwrap_or(false),
    })
}

/// Reads the list under `key`, each entry of which adds regressors. Returns an error if there are
/// too many.
fn read_regressor_list(section: &ConfigSection, key: &str) -> Result<Vec<String>> {
    let names = section.texts(key)?.unwrap_or_default();
    if names.len() > limits::MAX_REGRESSORS {
        let max_regressors = limits::MAX_REGRESSORS;
        return Err(section.error(
            key,
            format!("there may be at most {max_regressors} regressors. Leave some out"),
        ));
    }
    Ok(names)
}

/// Reads `data.harmonics`, the Fourier terms of a seasonal cycle.
fn read_harmonics(section: &ConfigSection) -> Result<Option<Harmonics>> {
    if section.raw("harmonics").is_none() {
        return Ok(None);
    }
    let table = section.table_with_keys("harmonics", &["period", "count"])?;
    let Some(period) = table.number("period", Range::above(2.0).including_low())? else {
        return Err(table.error(
            "period",
            "this key is required: the periods of one cycle, as in period = 52.18",
        ));
    };
    // A harmonic whose cycle is shorter than two rows would be an alias of a lower one.
    let max_count = ((period / 2.0) as usize).min(limits::MAX_REGRESSORS / 2);
    Ok(Some(Harmonics {
        period,
        count: table.integer("count", 1..=max_count)?.unwrap_or(1),
    }))
}

/// Reads `data.factors`, the names of the categorical regressors. Returns an error if a name is
/// repeated.
fn read_factors(section: &ConfigSection) -> Result<Vec<String>> {
    let names = read_regressor_list(section, "factors")?;
    for (position, name) in names.iter().enumerate() {
        if (names[..position].iter()).any(|earlier| normalise_name(earlier) == normalise_name(name))
        {
            return Err(section.error("factors", format!("`{name}` is listed twice. List it once")));
        }
    }
    Ok(names)
}

/// Reads `data.factor_levels`, the levels that the user lists for each factor. The result is keyed
/// by the factor's normalised name.
fn read_factor_levels(section: &ConfigSection) -> Result<BTreeMap<String, Vec<String>>> {
    let factors = read_factors(section)?;
    let table = section.table("factor_levels")?;
    let mut levels = BTreeMap::new();
    for name in table.keys() {
        if !factors
            .iter()
            .any(|factor| normalise_name(factor) == normalise_name(name))
        {
            let choices = text::suggest_choices(name, &factors);
            return Err(table.error(name, format!("that is not in data.factors. {choices}")));
        }
        levels.insert(normalise_name(name), table.texts(name)?.unwrap_or_default());
    }
    Ok(levels)
}

fn read_absent_policy(section: &ConfigSection) -> Result<Option<AbsentRowPolicy>> {
    Ok((section.choice("absent", &AbsentRowPolicy::NAMES)?).and_then(AbsentRowPolicy::parse))
}

/// Reads the keys that add deterministic regressors.
fn read_deterministic_terms(section: &ConfigSection) -> Result<DeterministicTerms> {
    Ok(DeterministicTerms {
        harmonics: read_harmonics(section)?,
        trend: section.read("trend", parse_value::flag)?.unwrap_or(false),
        steps: read_regressor_list(section, "steps")?,
        pulses: read_regressor_list(section, "pulses")?,
        factors: read_factors(section)?,
        skips_absent: read_absent_policy(section)? == Some(AbsentRowPolicy::Skip),
    })
}

/// Validates the `[data]` table, and returns the request for the readers. `folder` holds the
/// configuration file, and `data.path` is relative to it.
pub fn read_request(section: &ConfigSection, folder: &Path) -> Result<Request> {
    section.validate_keys(&KEYS)?;
    let y = if selects_all_columns(section) {
        Vec::new()
    } else {
        section.texts("y")?.unwrap_or_default()
    };

    Ok(Request {
        path: super::resolve_path(folder, section.text("path")?.unwrap_or_default().as_ref()),
        options: read_format(section)?,
        time: match section.raw("time") {
            Some(Value::Bool(false)) => TimeColumnChoice::None,
            _ => section
                .texts("time")?
                .map_or(TimeColumnChoice::Infer, TimeColumnChoice::Named),
        },
        by: section.texts("by")?.unwrap_or_default(),
        from: section.text("from")?,
        to: section.text("to")?,
        transforms: read_column_transforms(section, &y)?,
        scales: read_column_scales(section, &y)?,
        zeros_missing: section.choice("zeros", &["keep", "missing"])? == Some("missing"),
        negatives_missing: section.choice("negatives", &["keep", "missing"])? == Some("missing"),
        absent: read_absent_policy(section)?,
        period_date: (section.choice("period_date", &PeriodDate::NAMES)?)
            .and_then(PeriodDate::parse),
        factor_levels: read_factor_levels(section)?,
        exposure: None,
        deterministic_terms: read_deterministic_terms(section)?,
        centred_before: None,
        y,
        x: read_regressor_list(section, "x")?,
        variance_x: read_regressor_list(section, "variance_x")?,
    })
}
