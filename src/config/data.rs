//! Conversion of the `[data]` table to a `Request`, which tells the crate `tractable_readers` what
//! to read from the data file and how to preprocess it. This is where the keys of that table are
//! checked against one another.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::Value;
use tractable_core::error::Result;
use tractable_core::limits;
use tractable_core::series::{AbsentRowPolicy, DeterministicTerms, Harmonics, PeriodDate};
use tractable_core::text::{self, normalise_name};
use tractable_engine::models::parse_value;
use tractable_engine::parameter::Range;
use tractable_readers::{ColumnScale, ColumnTransforms, ReadOptions, Request, TimeColumnChoice};

use super::checkers::{Parsed, transforms};
use super::data_options::{DataOptions, EmptyRowPolicy, HarmonicsOptions, ValuePolicy};
use super::section::ConfigSection;

/// Returns whether `data.y` is `"*"`, which selects every numeric column.
pub fn selects_all_columns(section: &ConfigSection) -> bool {
    section.raw("y").is_some_and(|y| y == "*")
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

/// Reads `data.transform`, whose `value` is either one list for all columns or a table by column.
fn read_column_transforms(
    section: &ConfigSection,
    value: &Value,
    y: &[String],
) -> Result<Vec<ColumnTransforms>> {
    let Some(table) = per_column_table(section, "transform", y)? else {
        return Ok(vec![ColumnTransforms {
            column: None,
            steps: section.check("transform", value, transforms)?,
        }]);
    };
    let mut entries = Vec::new();
    for (column, names) in table.values() {
        entries.push(ColumnTransforms {
            column: Some(column.clone()),
            steps: table.check(column, names, transforms)?,
        });
    }
    Ok(entries)
}

/// Parses a scale factor, which may be any number but zero.
fn scale_factor(value: &Value) -> std::result::Result<f64, String> {
    let factor = parse_value::number(Range::REAL)(value)?;
    if factor == 0.0 {
        return Err("write a number other than zero".into());
    }
    Ok(factor)
}

/// Reads `data.scale`, whose `value` is either one factor for all columns or a table by column.
fn read_column_scales(
    section: &ConfigSection,
    value: &Value,
    y: &[String],
) -> Result<Vec<ColumnScale>> {
    let Some(table) = per_column_table(section, "scale", y)? else {
        return Ok(vec![ColumnScale {
            column: None,
            factor: section.check("scale", value, scale_factor)?,
        }]);
    };
    let mut entries = Vec::new();
    for (column, factor) in table.values() {
        entries.push(ColumnScale {
            column: Some(column.clone()),
            factor: table.check(column, factor, scale_factor)?,
        });
    }
    Ok(entries)
}

/// Returns the settings that describe the layout of the data file and select its rows. Returns an
/// error if a mark is listed under both `data.zero_marks` and `data.missing`.
fn read_options(section: &ConfigSection, options: DataOptions) -> Result<ReadOptions> {
    if let Some(mark) = (options.zero_marks.iter()).find(|mark| options.missing.contains(mark)) {
        let message = format!("`{mark}` is listed under data.missing too. Keep it in one of them");
        return Err(section.error("zero_marks", message));
    }
    Ok(ReadOptions {
        encoding: options.encoding.map(Parsed::into_inner),
        delimiter: options.delimiter.map(Parsed::into_inner),
        decimal_mark: options.decimal.and_then(|mark| mark.chars().next()),
        date_format: options.date_format.map(Parsed::into_inner),
        data: None,
        cache: None,
        member: options.member,
        sheet: options.sheet,
        conditions: options.r#where.map(Parsed::into_inner).unwrap_or_default(),
        frequency: options.frequency.map(Parsed::into_inner),
        header_row: options.header_row,
        first_row: options.first_row,
        last_row: options.last_row,
        missing: options.missing,
        zero_marks: options.zero_marks,
        keep_empty_rows: options.empty_rows == EmptyRowPolicy::Missing,
        sort: options.sort,
    })
}

/// Reads the table `data.harmonics`, the Fourier terms of a seasonal cycle.
fn read_harmonics(table: &ConfigSection) -> Result<Harmonics> {
    let options: HarmonicsOptions = table.options()?;
    let Some(period) = options.period else {
        return Err(table.error(
            "period",
            "this key is required. Give the number of periods in one cycle, as in period = 52.18",
        ));
    };
    // A harmonic whose cycle is shorter than two rows would be an alias of a lower one.
    let max_count = ((period / 2.0) as usize).min(limits::MAX_REGRESSORS / 2);
    let count = table.check(
        "count",
        &options.count,
        parse_value::whole_number(1..=max_count),
    )?;
    Ok(Harmonics { period, count })
}

/// Reads the table `data.factor_levels`, the levels that the user lists for each of the `factors`.
/// The result is keyed by the factor's normalised name.
fn read_factor_levels(
    table: &ConfigSection,
    factors: &[String],
) -> Result<BTreeMap<String, Vec<String>>> {
    let mut levels = BTreeMap::new();
    for (name, listed) in table.values() {
        if !factors
            .iter()
            .any(|factor| normalise_name(factor) == normalise_name(name))
        {
            let choices = text::suggest_choices(name, factors);
            return Err(table.error(name, format!("that is not in data.factors. {choices}")));
        }
        levels.insert(
            normalise_name(name),
            table.check(name, listed, parse_value::texts)?,
        );
    }
    Ok(levels)
}

/// Validates the `[data]` table, and returns the request for the readers. `folder` holds the
/// configuration file, and `data.path` is relative to it.
pub fn read_request(section: &ConfigSection, folder: &Path) -> Result<Request> {
    let options: DataOptions = section.options()?;
    let format = read_options(section, options.clone())?;
    // An empty `y` asks the readers for every numeric column that has no other role.
    let y = if selects_all_columns(section) {
        Vec::new()
    } else {
        options.y.unwrap_or_default()
    };
    let absent = options.absent.and_then(AbsentRowPolicy::parse);
    let resolve = |path: &str| super::resolve_path(folder, path.as_ref());
    Ok(Request {
        path: resolve(options.path.first().map_or("", String::as_str)),
        other_paths: options
            .path
            .iter()
            .skip(1)
            .map(|path| resolve(path))
            .collect(),
        average_to: options.average_to.map(Parsed::into_inner),
        options: format,
        time: options
            .time
            .map_or(TimeColumnChoice::Infer, Parsed::into_inner),
        by: options.by,
        from: options.from,
        to: options.to,
        transforms: read_column_transforms(section, &options.transform, &y)?,
        scales: read_column_scales(section, &options.scale, &y)?,
        zeros_missing: options.zeros == ValuePolicy::Missing,
        negatives_missing: options.negatives == ValuePolicy::Missing,
        absent,
        period_date: options.period_date.and_then(PeriodDate::parse),
        factor_levels: read_factor_levels(&section.table("factor_levels")?, &options.factors)?,
        // These two columns are options of a model, so `Config::request_for` sets them.
        exposure: None,
        censored: None,
        deterministic_terms: DeterministicTerms {
            harmonics: match options.harmonics {
                Some(_) => Some(read_harmonics(&section.table("harmonics")?)?),
                None => None,
            },
            trend: options.trend,
            steps: options.steps,
            pulses: options.pulses,
            factors: options.factors,
            skips_absent: absent == Some(AbsentRowPolicy::Skip),
        },
        // Only a backtest limits the rows over which `demean` takes its mean.
        demean_before: None,
        y,
        x: options.x,
        variance_x: options.variance_x,
    })
}
