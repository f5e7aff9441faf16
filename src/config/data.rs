//! The `[data]` table, which says what file and columns to read and how to preprocess them.
//! `read_request` turns it into a request for the readers.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::Value;

use super::section::Section;
use tractable_core::error::Result;
use tractable_core::limits;
use tractable_core::series::{Absent, Frequency, Harmonics, Made, PeriodDate, Transform};
use tractable_core::text::{self, folded};
use tractable_engine::models::written;
use tractable_engine::parameter::Range;
use tractable_readers::{
    ColumnScale, ColumnSteps, Condition, DateFormat, Format, Label, NO_DELIMITER, Request,
    TimeColumn,
};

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
pub fn takes_all(section: &Section) -> bool {
    section.raw("y").is_some_and(|y| y == "*")
}

/// Reads the transforms under `key`, in the order in which they are applied. The name "none" is
/// ignored.
pub fn steps(section: &Section, key: &str) -> Result<Vec<Transform>> {
    let step = |name: &String| {
        Transform::parse(&folded(name)).ok_or_else(|| {
            section.error(
                key,
                format!(
                    "there is no transform `{name}`. {}",
                    text::choices(name, &Transform::NAMES)
                ),
            )
        })
    };
    section
        .texts(key)?
        .unwrap_or_default()
        .iter()
        .filter(|name| *name != "none")
        .map(step)
        .collect()
}

/// Returns the table under `key` if the key gives a value for each column, and `None` if it is not
/// a table. Returns an error if the table names a column that is not in `y`.
fn by_column(section: &Section, key: &str, y: &[String]) -> Result<Option<Section>> {
    if !section.raw(key).is_some_and(Value::is_object) {
        return Ok(None);
    }
    let table = section.table(key)?;
    for column in table.keys() {
        if !y.iter().any(|name| folded(name) == folded(column)) {
            return Err(table.error(
                column,
                format!(
                    "that column is not listed in data.y. {}",
                    text::choices(column, y)
                ),
            ));
        }
    }
    Ok(Some(table))
}

/// Returns the setting for the column `name`, from a `value` that is either a table by column or
/// one value for all columns.
pub fn of_column<'a>(value: &'a Value, name: &str) -> Option<&'a Value> {
    match value {
        Value::Object(table) => table
            .iter()
            .find(|(column, _)| folded(column) == folded(name))
            .map(|(_, own)| own),
        shared => Some(shared),
    }
}

/// Reads `data.transform`, which is either one list for all columns or a table by column.
fn transforms(section: &Section, y: &[String]) -> Result<Vec<ColumnSteps>> {
    let Some(table) = by_column(section, "transform", y)? else {
        return Ok(vec![ColumnSteps {
            column: None,
            steps: steps(section, "transform")?,
        }]);
    };
    let own = |column: &str| {
        Ok(ColumnSteps {
            column: Some(column.into()),
            steps: steps(&table, column)?,
        })
    };
    table.keys().map(own).collect()
}

/// Reads the non-zero scale factor under `key`. The default is one.
fn factor(section: &Section, key: &str) -> Result<f64> {
    match section.number(key, Range::REAL)? {
        Some(0.0) => Err(section.error(key, "write a number other than zero")),
        factor => Ok(factor.unwrap_or(1.0)),
    }
}

/// Reads `data.scale`, which is either one factor for all columns or a table by column.
fn scales(section: &Section, y: &[String]) -> Result<Vec<ColumnScale>> {
    let Some(table) = by_column(section, "scale", y)? else {
        return Ok(vec![ColumnScale {
            column: None,
            factor: factor(section, "scale")?,
        }]);
    };
    let own = |column: &str| {
        Ok(ColumnScale {
            column: Some(column.into()),
            factor: factor(&table, column)?,
        })
    };
    table.keys().map(own).collect()
}

/// Returns the text encoding with this name, trying it also without hyphens.
fn encoding(label: &str) -> Option<&'static encoding_rs::Encoding> {
    let known = |label: &str| encoding_rs::Encoding::for_label(label.as_bytes());
    known(label).or_else(|| known(&label.replace('-', "")))
}

/// Returns the delimiter that `name` gives, either as a single character or as a word such as
/// "tab".
fn delimiter(written: &str) -> Option<u8> {
    match written.as_bytes() {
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
fn label(value: &Value) -> Option<Label> {
    match value {
        Value::String(text) => Some(Label::Text(text.trim().into())),
        Value::Bool(flag) => Some(Label::Flag(*flag)),
        Value::Number(number) => Some(match number.as_f64()? {
            value if value.abs() >= 1e15 && !number.is_f64() => Label::Text(number.to_string()),
            value => Label::Number(value),
        }),
        _ => None,
    }
}

/// Reads `data.where`, which keeps only the rows whose columns have the given values.
fn conditions(section: &Section) -> Result<Vec<Condition>> {
    let example = "write the value that each column must have, as in where = { country = \"BE\" }";
    let Some(written) = section.raw("where") else {
        return Ok(Vec::new());
    };
    let mut conditions = Vec::new();
    for (column, value) in written
        .as_object()
        .ok_or_else(|| section.error("where", example))?
    {
        let values: Option<Vec<Label>> = match value {
            Value::Array(items) if !items.is_empty() => items.iter().map(label).collect(),
            one => label(one).map(|label| vec![label]),
        };
        conditions.push(Condition {
            column: column.clone(),
            values: values.ok_or_else(|| section.error("where", example))?,
        });
    }
    Ok(conditions)
}

/// Reads `data.zero_marks`, the cell texts that stand for zero. None may also be listed under
/// `data.missing`.
fn zero_marks(section: &Section) -> Result<Vec<String>> {
    let marks = section.texts("zero_marks")?.unwrap_or_default();
    let missing = section.texts("missing")?.unwrap_or_default();
    if let Some(mark) = marks.iter().find(|mark| missing.contains(mark)) {
        let problem = format!("`{mark}` is listed under data.missing too. Keep it in one of them");
        return Err(section.error("zero_marks", problem));
    }
    Ok(marks)
}

/// Reads the keys that describe the layout of the data file and select its rows.
fn format(section: &Section) -> Result<Format> {
    let frequencies = format!(
        "one of {}",
        text::list(&Frequency::ALL.map(Frequency::name))
    );
    let encodings = "a name such as \"utf-8\", \"utf-16le\", \"windows-1252\" or \"shift_jis\"";
    let delimiters = "one character, or \"tab\", \"space\" or \"none\"";
    let dates = format!(
        "one of {}, or a pattern such as \"%d %b %Y\"",
        text::list(&DateFormat::NAMES)
    );
    let row = |key: &str, least: usize| section.whole(key, least..=u32::MAX as usize);
    Ok(Format {
        encoding: section.parsed("encoding", encodings, encoding)?,
        delimiter: section.parsed("delimiter", delimiters, delimiter)?,
        decimal: section
            .choice("decimal", &[".", ","])?
            .and_then(|mark| mark.chars().next()),
        dates: section.parsed("date_format", &dates, DateFormat::parse)?,
        data: None,
        member: section.text("member")?,
        sheet: section.text("sheet")?,
        conditions: conditions(section)?,
        frequency: section.parsed("frequency", &frequencies, Frequency::parse)?,
        header_row: row("header_row", 0)?,
        first_row: row("first_row", 1)?,
        last_row: row("last_row", 1)?,
        missing: section.texts("missing")?.unwrap_or_default(),
        zero_marks: zero_marks(section)?,
        keep_empty_rows: section.choice("empty_rows", &["skip", "missing"])? == Some("missing"),
        sort: section.read("sort", written::flag)?.unwrap_or(false),
    })
}

/// Reads the list under `key`, each entry of which adds regressors. Returns an error if there are
/// too many.
fn regressors(section: &Section, key: &str) -> Result<Vec<String>> {
    let names = section.texts(key)?.unwrap_or_default();
    if names.len() > limits::REGRESSORS {
        let most = limits::REGRESSORS;
        return Err(section.error(
            key,
            format!("there may be at most {most} regressors. Leave some out"),
        ));
    }
    Ok(names)
}

/// Reads `data.harmonics`, the Fourier terms of a seasonal cycle.
fn harmonics(section: &Section) -> Result<Option<Harmonics>> {
    if section.raw("harmonics").is_none() {
        return Ok(None);
    }
    let table = section.table_of("harmonics", &["period", "count"])?;
    let Some(period) = table.number("period", Range::above(2.0).with_low())? else {
        return Err(table.error(
            "period",
            "this key is required: the periods of one cycle, as in period = 52.18",
        ));
    };
    // A harmonic whose cycle is shorter than two rows would be an alias of a lower one.
    let most = ((period / 2.0) as usize).min(limits::REGRESSORS / 2);
    Ok(Some(Harmonics {
        period,
        count: table.whole("count", 1..=most)?.unwrap_or(1),
    }))
}

/// Reads `data.factors`, the names of the categorical regressors. Returns an error if a name is
/// repeated.
fn factors(section: &Section) -> Result<Vec<String>> {
    let names = regressors(section, "factors")?;
    for (position, name) in names.iter().enumerate() {
        if (names[..position].iter()).any(|earlier| folded(earlier) == folded(name)) {
            return Err(section.error("factors", format!("`{name}` is listed twice. List it once")));
        }
    }
    Ok(names)
}

/// Reads `data.factor_levels`, the levels that the user lists for each factor. The result is keyed
/// by the factor's normalised name.
fn factor_levels(section: &Section) -> Result<BTreeMap<String, Vec<String>>> {
    let factors = factors(section)?;
    let table = section.table("factor_levels")?;
    let mut levels = BTreeMap::new();
    for name in table.keys() {
        if !factors.iter().any(|factor| folded(factor) == folded(name)) {
            let choices = text::choices(name, &factors);
            return Err(table.error(name, format!("that is not in data.factors. {choices}")));
        }
        levels.insert(folded(name), table.texts(name)?.unwrap_or_default());
    }
    Ok(levels)
}

fn absent(section: &Section) -> Result<Option<Absent>> {
    Ok((section.choice("absent", &Absent::NAMES)?).and_then(Absent::parse))
}

/// Reads the keys that add deterministic regressors.
fn made(section: &Section) -> Result<Made> {
    Ok(Made {
        harmonics: harmonics(section)?,
        trend: section.read("trend", written::flag)?.unwrap_or(false),
        steps: regressors(section, "steps")?,
        pulses: regressors(section, "pulses")?,
        factors: factors(section)?,
        skips_absent: absent(section)? == Some(Absent::Skip),
    })
}

/// Validates the `[data]` table, and returns the request for the readers. `folder` holds the
/// configuration file, and `data.path` is relative to it.
pub fn request(section: &Section, folder: &Path) -> Result<Request> {
    section.allow(&KEYS)?;
    let y = if takes_all(section) {
        Vec::new()
    } else {
        section.texts("y")?.unwrap_or_default()
    };

    Ok(Request {
        path: super::joined(folder, section.text("path")?.unwrap_or_default().as_ref()),
        format: format(section)?,
        time: match section.raw("time") {
            Some(Value::Bool(false)) => TimeColumn::None,
            _ => section
                .texts("time")?
                .map_or(TimeColumn::Guess, TimeColumn::Named),
        },
        by: section.texts("by")?.unwrap_or_default(),
        from: section.text("from")?,
        to: section.text("to")?,
        transforms: transforms(section, &y)?,
        scales: scales(section, &y)?,
        zeros_missing: section.choice("zeros", &["keep", "missing"])? == Some("missing"),
        negatives_missing: section.choice("negatives", &["keep", "missing"])? == Some("missing"),
        absent: absent(section)?,
        period_date: (section.choice("period_date", &PeriodDate::NAMES)?)
            .and_then(PeriodDate::parse),
        factor_levels: factor_levels(section)?,
        exposure: None,
        made: made(section)?,
        centred_before: None,
        y,
        x: regressors(section, "x")?,
        variance_x: regressors(section, "variance_x")?,
    })
}
