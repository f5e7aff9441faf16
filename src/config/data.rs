//! The `[data]` table.

use std::path::Path;

use serde_json::Value;

use crate::data::{DateFormat, Format, NO_DELIMITER, Request, TimeColumn, Transform};
use crate::error::Result;
use crate::limits;
use crate::parameter::Range;
use crate::settings::Section;
use crate::text::{self, folded};

pub const KEYS: [&str; 21] = [
    "path",
    "y",
    "time",
    "x",
    "by",
    "from",
    "to",
    "transform",
    "scale",
    "zeros",
    "encoding",
    "delimiter",
    "decimal",
    "date_format",
    "sheet",
    "header_row",
    "first_row",
    "last_row",
    "missing",
    "empty_rows",
    "sort",
];

/// Whether `y` is `"*"`: every column of numbers.
pub fn takes_all(section: &Section) -> bool {
    section.raw("y").is_some_and(|y| y == "*")
}

pub fn steps(section: &Section, key: &str) -> Result<Vec<Transform>> {
    let step = |name: &String| {
        Transform::parse(&folded(name)).ok_or_else(|| {
            section.error(key, format!("there is no transform `{name}`. {}", text::choices(name, &Transform::NAMES)))
        })
    };
    section.texts(key)?.unwrap_or_default().iter().filter(|name| *name != "none").map(step).collect()
}

fn transforms(section: &Section, y: &[String]) -> Result<Vec<(Option<String>, Vec<Transform>)>> {
    if !section.raw("transform").is_some_and(Value::is_object) {
        return Ok(vec![(None, steps(section, "transform")?)]);
    }
    let table = section.table("transform")?;
    let entry = |column: &str| match y.iter().any(|name| folded(name) == folded(column)) {
        true => Ok((Some(column.to_string()), steps(&table, column)?)),
        false => Err(table.error(column, format!("that column is not listed in data.y. {}", text::choices(column, y)))),
    };
    table.keys().map(entry).collect()
}

pub fn format(section: &Section) -> Result<Format> {
    let parsed = |key: &str, remedy: &str| section.error(key, format!("write {remedy}"));
    let encoding = |label: String| {
        let known = |label: &str| encoding_rs::Encoding::for_label(label.as_bytes());
        known(&label).or_else(|| known(&label.replace('-', ""))).ok_or_else(|| {
            parsed("encoding", "a name such as \"utf-8\", \"utf-16le\", \"windows-1252\" or \"shift_jis\"")
        })
    };
    let delimiter = |written: String| match (written.as_str(), written.as_bytes()) {
        ("tab" | "\\t", _) => Ok(b'\t'),
        ("space", _) => Ok(b' '),
        ("comma", _) => Ok(b','),
        ("semicolon", _) => Ok(b';'),
        ("none", _) => Ok(NO_DELIMITER),
        (_, &[byte]) => Ok(byte),
        _ => Err(parsed("delimiter", "one character, or \"tab\", \"space\" or \"none\"")),
    };
    let dates = |written: String| {
        DateFormat::parse(&written).ok_or_else(|| {
            parsed(
                "date_format",
                &format!("one of {}, or a pattern such as \"%d %b %Y\"", text::list(&DateFormat::NAMES)),
            )
        })
    };
    let row = |key: &str, least: usize| section.whole(key, least..=u32::MAX as usize);
    Ok(Format {
        encoding: section.text("encoding")?.map(encoding).transpose()?,
        delimiter: section.text("delimiter")?.map(delimiter).transpose()?,
        decimal: section.choice("decimal", &[".", ","])?.and_then(|mark| mark.chars().next()),
        dates: section.text("date_format")?.map(dates).transpose()?,
        sheet: section.text("sheet")?,
        header_row: row("header_row", 0)?,
        first_row: row("first_row", 1)?,
        last_row: row("last_row", 1)?,
        missing: section.texts("missing")?.unwrap_or_default(),
        keep_empty_rows: section.choice("empty_rows", &["skip", "missing"])? == Some("missing"),
        sort: section.flag_or("sort", false)?,
    })
}

/// `folder` holds the configuration file.
pub fn request(section: &Section, folder: &Path) -> Result<Request> {
    section.allow(&KEYS)?;
    let y = if takes_all(section) { Vec::new() } else { section.texts("y")?.unwrap_or_default() };
    let x = section.texts("x")?.unwrap_or_default();
    if x.len() > limits::REGRESSORS {
        return Err(
            section.error("x", format!("there may be at most {} regressors. Leave some out", limits::REGRESSORS))
        );
    }
    let scale = section.number_or("scale", Range::REAL, 1.0)?;
    if scale == 0.0 {
        return Err(section.error("scale", "write a number other than zero"));
    }
    Ok(Request {
        path: folder.join(section.text("path")?.unwrap_or_default()),
        format: format(section)?,
        time: match section.raw("time") {
            Some(Value::Bool(false)) => TimeColumn::None,
            _ => section.text("time")?.map_or(TimeColumn::Guess, TimeColumn::Named),
        },
        from: section.text("from")?,
        to: section.text("to")?,
        transforms: transforms(section, &y)?,
        zeros_missing: section.choice("zeros", &["keep", "missing"])? == Some("missing"),
        exposure: None,
        y,
        x,
        scale,
    })
}
