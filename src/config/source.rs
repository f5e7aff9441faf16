//! A configuration before validation: the values of the TOML file, with any `--set` assignments
//! applied on top.
//!
//! The values are held as JSON. The location of every key is recorded under its dotted key, such as
//! `sampler.draws`, so that errors can point to it.

use std::path::Path;

use serde_json::{Map, Value};
use toml::de::{DeTable, DeValue};
use tractable_core::error::{self, Error, Result, refuse};
use tractable_core::{limits, text};

use super::section::{ConfigOrigin, ConfigSection, KeyLocation};

/// The unvalidated values of a configuration, and the location at which each was set.
pub struct ConfigSource {
    values: Map<String, Value>,
    origin: ConfigOrigin,
}

/// Converts a TOML value to JSON. Dates and non-finite floats, which JSON lacks, become text.
fn to_json(value: toml::Value) -> Value {
    match value {
        toml::Value::String(text) => text.into(),
        toml::Value::Integer(number) => number.into(),
        toml::Value::Float(number) if number.is_finite() => number.into(),
        toml::Value::Float(number) => number.to_string().into(),
        toml::Value::Boolean(flag) => flag.into(),
        toml::Value::Datetime(time) => time.to_string().into(),
        toml::Value::Array(items) => items.into_iter().map(to_json).collect(),
        toml::Value::Table(table) => table
            .into_iter()
            .map(|(key, value)| (key, to_json(value)))
            .collect(),
    }
}

/// Records in `origin` the line of every key in `table` and its nested tables. `prefix` is the
/// table's dotted key followed by a dot, or is empty for the root, and `line_of` converts a byte
/// offset to a line number.
fn record_key_lines(
    table: &DeTable,
    prefix: &str,
    line_of: &dyn Fn(usize) -> usize,
    origin: &mut ConfigOrigin,
) {
    for (key, value) in table {
        let path = format!("{prefix}{}", key.get_ref());
        origin
            .locations
            .insert(path.clone(), KeyLocation::Line(line_of(key.span().start)));
        match value.get_ref() {
            DeValue::Table(inner) => record_key_lines(inner, &format!("{path}."), line_of, origin),
            DeValue::Array(items) => {
                for (i, item) in items.iter().enumerate() {
                    if let DeValue::Table(inner) = item.get_ref() {
                        origin.locations.insert(
                            format!("{path}.{i}"),
                            KeyLocation::Line(line_of(item.span().start)),
                        );
                        record_key_lines(inner, &format!("{path}.{i}."), line_of, origin);
                    }
                }
            }
            _ => {}
        }
    }
}

/// Returns advice on the most likely mistake in a line that is not valid TOML.
fn syntax_remedy(line: &str) -> &'static str {
    if line.contains(['\u{a0}', '\u{202f}', '\u{2007}']) {
        "The line has a no-break space, which is common in text copied from a web page. Type it \
         again with ordinary spaces"
    } else if line.contains(|c: char| {
        !c.is_ascii() && (c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}'))
    }) {
        "The line has an unusual or invisible space. Type it again with ordinary spaces"
    } else if line.contains('\\') {
        "Write paths with / or in 'single quotes'"
    } else if line.contains(['“', '”', '‘', '’']) {
        "Use straight quotation marks"
    } else if line
        .split_once('=')
        .is_some_and(|(key, _)| key.contains('['))
    {
        "Put a name with brackets in quotes, as in \"ar[1]\" = 0.5"
    } else {
        "Each key is written once, as key = value, with text in quotes"
    }
}

impl ConfigSource {
    /// Reads and parses a configuration file, detecting its text encoding. Returns an error if the
    /// path looks like a data file or a folder.
    pub fn read(path: &Path) -> Result<Self> {
        let metadata = std::fs::metadata(path).map_err(|cause| {
            error::cannot_read(
                path,
                format!("{cause}. `tractable init DATA` writes a configuration"),
            )
        })?;
        let is_data_file = [
            "csv", "tsv", "parquet", "xlsx", "xls", "ods", "feather", "dta", "gz", "zip",
        ]
        .iter()
        .any(|data_extension| {
            path.extension()
                .is_some_and(|extension| extension.eq_ignore_ascii_case(data_extension))
        });
        if is_data_file || metadata.is_dir() || metadata.len() > limits::MAX_CONFIG_BYTES {
            refuse!(
                "{} is not a configuration file. `tractable init DATA` writes one for a data file",
                path.display()
            );
        }
        let bytes = std::fs::read(path).map_err(|cause| error::cannot_read(path, cause))?;
        match tractable_readers::decode_configuration(&bytes) {
            Ok(toml_text) => Self::parse(&toml_text, &path.display().to_string()),
            Err(line) => refuse!(
                "{}, line {line}: the text is not UTF-8, and its encoding cannot be detected. \
                 Save the file as UTF-8",
                path.display()
            ),
        }
    }

    /// Parses TOML text. `file` is the name that error messages give it.
    pub fn parse(toml_text: &str, file: &str) -> Result<Self> {
        let newline_offsets: Vec<usize> = toml_text
            .match_indices('\n')
            .map(|(offset, _)| offset)
            .collect();
        let line_of =
            |offset: usize| newline_offsets.partition_point(|&newline| newline < offset) + 1;
        let syntax_error = |toml_error: toml::de::Error| {
            let line = line_of(toml_error.span().map_or(0, |span| span.start));
            let line_text = toml_text.lines().nth(line - 1).unwrap_or_default();
            let remedy = syntax_remedy(line_text);
            Error::Input(format!(
                "{file}, line {line}: {}: `{}`. {remedy}",
                toml_error.message().trim(),
                text::excerpt(line_text)
            ))
        };
        // The text is parsed twice: as a `DeTable` for the positions of the keys, and then for the
        // values.
        let mut origin = ConfigOrigin {
            file: file.into(),
            ..ConfigOrigin::default()
        };
        record_key_lines(
            DeTable::parse(toml_text).map_err(syntax_error)?.get_ref(),
            "",
            &line_of,
            &mut origin,
        );
        let table: toml::Table = toml_text.parse().map_err(syntax_error)?;
        Ok(Self {
            values: table
                .into_iter()
                .map(|(key, value)| (key, to_json(value)))
                .collect(),
            origin,
        })
    }

    /// Returns a source for `values` that were not parsed from TOML, such as the configuration
    /// recorded with a run. Its keys have no line numbers.
    pub fn from_values(values: Map<String, Value>, file: String) -> Self {
        Self {
            values,
            origin: ConfigOrigin {
                file,
                ..ConfigOrigin::default()
            },
        }
    }

    /// Applies an assignment of the form `section.key=value`. A value that is not valid TOML is
    /// taken as text. An assignment to `model.key` applies to every table of a list of `[[model]]`
    /// tables.
    pub fn set(&mut self, assignment: &str) -> Result<()> {
        let parts = assignment
            .split_once('=')
            .map(|(path, value)| (path.trim(), value.trim()));
        let Some((path, value_text)) = parts.filter(|(path, _)| path.contains('.')) else {
            refuse!("--set {assignment}: write section.key=value, as in --set sampler.draws=2000");
        };
        let parsed = format!("value = {value_text}")
            .parse::<toml::Table>()
            .ok()
            .and_then(|mut table| table.remove("value"));
        // The path has at most three keys, as in `model.priors.mu`, so the third may contain dots.
        let keys: Vec<&str> = path
            .splitn(3, '.')
            .map(|key| key.trim_matches(['"', '\'']))
            .collect();
        let value = parsed.map_or_else(|| value_text.into(), to_json);
        if !set_in_table(&mut self.values, "", &keys, &value, &mut self.origin) {
            refuse!(
                "--set {assignment}: `{path}` names an entry inside a key that is not a table. \
                 Set that key as a whole"
            );
        }
        Ok(())
    }

    /// Applies each `section.key=value` assignment in turn.
    pub fn set_all(&mut self, assignments: &[String]) -> Result<()> {
        for assignment in assignments {
            self.set(assignment)?;
        }
        Ok(())
    }

    /// Sets every key of `tables`, replacing any existing value. A key of the `model` table applies
    /// to every model of a list.
    pub fn merge(&mut self, tables: Map<String, Value>) -> Result<()> {
        for (name, table) in tables {
            let Value::Object(keys) = table else {
                self.values.insert(name, table);
                continue;
            };
            self.values
                .entry(&name)
                .or_insert_with(|| Map::new().into());
            for (key, value) in keys {
                // These keys were not written in the file, so an error must not point to one of its
                // lines.
                if !set_in_table(
                    &mut self.values,
                    "",
                    &[&name, &key],
                    &value,
                    &mut ConfigOrigin::default(),
                ) {
                    refuse!(
                        "{}: `{name}` is not a table. Write it as one",
                        self.origin.file
                    );
                }
                self.origin.locations.remove(&format!("{name}.{key}"));
            }
        }
        Ok(())
    }

    /// Returns the root table, which contains all the others and is ready to be validated.
    pub fn into_root(self) -> ConfigSection {
        ConfigSection::root(self.values, self.origin)
    }
}

/// Sets `value` at the path `keys` below `table`, creating tables as needed, and records that it
/// was set on the command line. Returns false if the path runs through a value that is not a table.
/// `prefix` is the dotted key of `table` followed by a dot, or is empty for the root.
fn set_in_table(
    table: &mut Map<String, Value>,
    prefix: &str,
    keys: &[&str],
    value: &Value,
    origin: &mut ConfigOrigin,
) -> bool {
    let Some((key, rest)) = keys.split_first() else {
        return false;
    };
    let path = format!("{prefix}{key}");
    if rest.is_empty() {
        origin.locations.insert(path, KeyLocation::CommandLine);
        table.insert(key.to_string(), value.clone());
        return true;
    }
    origin
        .locations
        .entry(path.clone())
        .or_insert(KeyLocation::CommandLine);
    set_in_value(
        table.entry(*key).or_insert_with(|| Map::new().into()),
        &format!("{path}."),
        rest,
        value,
        origin,
    )
}

/// Sets `value` at the path `keys` below `target`, which is a table, or in every table of `target`
/// if it is a list. Returns false if the path runs through a value that is not a table.
fn set_in_value(
    target: &mut Value,
    prefix: &str,
    keys: &[&str],
    value: &Value,
    origin: &mut ConfigOrigin,
) -> bool {
    match target {
        Value::Array(items) => items
            .iter_mut()
            .enumerate()
            .all(|(i, item)| set_in_value(item, &format!("{prefix}{i}."), keys, value, origin)),
        Value::Object(table) => set_in_table(table, prefix, keys, value, origin),
        _ => false,
    }
}
