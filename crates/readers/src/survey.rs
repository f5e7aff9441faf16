//! A look over a file about which little is known yet.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::cell::Row;
use super::extract::Extract;
use super::request::{Notes, Request};
use super::roles::{self, Roles};
use super::stacked::Stacking;
use super::table::Table;
use super::timing::Timing;
use super::{names, order, preference};
use tractable_core::error::{Result, refuse};
use tractable_core::series::{Frequency, Series, Times};
use tractable_core::stats;
use tractable_core::text;

/// Columns that are looked at.
const COLUMNS: usize = 40;
/// The words of a row that are kept as labels. Agencies' long tables have fewer columns of words.
const ROW_LABELS: usize = 30;
/// The rows of a long panel whose times are looked at. They hold a hundred series of forty years of months.
const PANEL_ROWS: usize = 50_000;

/// Rows of which more than this share go against the rest are in no order at all. Fewer are mistyped dates.
const SHUFFLED_SHARE: f64 = 0.2;

/// A key of `[data]` without which the file cannot be read.
pub struct Needed {
    pub key: &'static str,
    pub value: Value,
    /// Why, and what else the user could choose.
    pub reason: String,
}

/// A column of numbers, with what the file says about it.
pub struct SurveyedColumn {
    pub series: Series,
    /// Its other header cells, the words in its first row and the file's name. They often give its unit.
    pub labels: Vec<String>,
    /// The code from 1 to 7 by which FRED-MD and FRED-QD say how to make it stationary.
    pub transform_code: Option<u8>,
}

/// What a file seems to hold.
pub struct Survey {
    /// Columns of numbers that vary; for a long panel, those of its first series.
    pub columns: Vec<SurveyedColumn>,
    /// Whether the file has further columns of numbers, which were not looked at.
    pub has_more_columns: bool,
    /// The one of them that is most likely meant, if any stands out.
    pub likeliest: Option<usize>,
    pub time: Vec<String>,
    pub times: Option<Times>,
    pub is_long_panel: bool,
    pub needed: Vec<Needed>,
}

/// One text, or a list of several.
pub fn one_or_list(texts: &[String]) -> Value {
    match texts {
        [only] => json!(only),
        _ => json!(texts),
    }
}

/// The cells of the whole table, or of its first series.
struct FirstSeries {
    extract: Extract,
    notes: Notes,
    /// The words in its first row, such as the indicator and the unit of a long table.
    labels: Vec<String>,
    /// The times of the first rows of a long panel's other series.
    other_times: Extract,
    /// The positions in `other_times` of each of those series.
    other_series: BTreeMap<String, Vec<usize>>,
}

impl FirstSeries {
    /// The frequencies of the first of the other series that mixes several, as BLS mixes months with years.
    fn mixed_elsewhere(&self, request: &Request) -> Vec<Frequency> {
        // A time that cannot be read is a fault of its own series, and is reported with that series.
        let Ok(Some(dated)) = self
            .other_times
            .dated(&request.format, &mut Notes::default())
        else {
            return Vec::new();
        };
        let mut frequencies = self
            .other_series
            .values()
            .map(|rows| order::frequencies_of(&dated, rows));
        frequencies
            .find(|found| found.len() > 1)
            .unwrap_or_default()
    }
}

fn first_series(table: Table, numeric: &[usize], roles: &Roles) -> Result<FirstSeries> {
    let mut extract = Extract::new(&table, numeric, roles.timing.clone());
    let mut first = None;
    let mut labels = Vec::new();
    let mut other_times = Extract::new(&table, &[], roles.timing.clone());
    let mut other_series: BTreeMap<String, Vec<usize>> = BTreeMap::new();
    let notes = table.read(&[numeric, &roles.columns()].concat(), |row: Row| {
        let name = roles::series_name(&row, &roles.by);
        if first.is_none() {
            let words = row.cells.iter().filter(|cell| cell.is_word());
            labels = words.take(ROW_LABELS).map(ToString::to_string).collect();
        }
        if *first.get_or_insert_with(|| name.clone()) == name {
            extract.push_row(row)?;
        } else if other_times.rows.len() < PANEL_ROWS {
            other_series
                .entry(name)
                .or_default()
                .push(other_times.rows.len());
            other_times.push_row(row)?;
        }
        Ok(())
    })?;
    Ok(FirstSeries {
        extract,
        notes,
        labels,
        other_times,
        other_series,
    })
}

/// The transform code of FRED-MD and FRED-QD (McCracken and Ng 2016), which stands under a column's name
/// in the header row that is labelled `transform`.
fn transform_code(table: &Table, column: usize) -> Option<u8> {
    let is_label = |cell: &String| names::is_called(cell, "transform transformation tcode tcodes");
    // Empty header cells are left out of the aliases, and the row of codes is the last, so count from the end.
    let row_labels = &table.headings.first()?.aliases;
    let from_end = row_labels.iter().rev().position(is_label)?;
    let cell = table.headings[column].aliases.iter().rev().nth(from_end)?;
    let code: f64 = cell.trim().parse().ok()?;
    (1..=7).find(|&known| f64::from(known) == code)
}

/// The name to propose for a column: a code among its headers, such as `ZZ98`, if no other column has it.
fn proposed_name(table: &Table, column: usize) -> String {
    let heading = &table.headings[column];
    let is_code = |alias: &&String| {
        alias.len() >= 4
            && alias.starts_with(|c: char| c.is_ascii_uppercase())
            && alias.contains(|c: char| c.is_ascii_digit())
            && alias
                .chars()
                .all(|c| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_' || c == '.')
            && table.find(alias, "").is_ok_and(|found| found == column)
    };
    [&heading.name]
        .into_iter()
        .chain(&heading.aliases)
        .find(is_code)
        .unwrap_or(&heading.name)
        .clone()
}

/// The columns that could be y, or else the refusal that leaves the choice to the user.
fn candidates(table: &Table, roles: &Roles, takes_all: bool) -> Result<Vec<usize>> {
    if !table.is_transposed {
        let spare: Vec<usize> = roles.spare_series(table).collect();
        let has_code = |&column: &usize| transform_code(table, column).is_some();
        if takes_all && spare.iter().any(has_code) {
            return Ok(spare);
        }
        let is_likely = |column: usize| preference::rank(&table.headings[column].name).is_some();
        return Ok(spare
            .into_iter()
            .enumerate()
            .filter(|&(count, column)| count < COLUMNS || is_likely(column))
            .map(|(_, column)| column)
            .take(2 * COLUMNS)
            .collect());
    }
    let taken = roles.columns();
    let rows: Vec<usize> = (0..table.headings.len())
        .filter(|column| !taken.contains(column))
        .collect();
    if let [first, _, ..] = rows[..] {
        let names: Vec<&String> = rows.iter().map(|&row| &table.headings[row].name).collect();
        refuse!(
            "{} has a series in each row: {}. Choose one by any of its labels, as in --y {} (data.y), or all with --y '*'",
            table.source,
            text::list(&names),
            text::quoted(&table.headings[first].name)
        );
    }
    Ok(rows)
}

/// Adds to the request what it takes to read one frequency of one table.
fn narrow(series: &FirstSeries, request: &mut Request, needed: &mut Vec<Needed>) -> Result<()> {
    let extract = &series.extract;
    let mut chosen: Vec<usize> = (0..extract.rows.len()).collect();
    if let Some(dated) = extract.dated(&request.format, &mut Notes::default())? {
        let mut found = order::frequencies_of(&dated, &chosen);
        if let [only] = found[..] {
            let elsewhere = series.mixed_elsewhere(request);
            if elsewhere.contains(&only) {
                found.extend(elsewhere.into_iter().filter(|&other| other != only));
            }
        }
        if let ([commonest, _, ..], None) = (&found[..], request.format.frequency) {
            let others: Vec<&str> = found[1..]
                .iter()
                .map(|frequency| frequency.name())
                .collect();
            needed.push(Needed {
                key: "frequency",
                value: json!(commonest.name()),
                reason: format!("the file also has {} rows", others.join(" and ")),
            });
            request.format.frequency = Some(*commonest);
        }
        if found.len() > 1 {
            chosen.retain(|&at| Some(dated.frequencies[at]) == request.format.frequency);
        }
        let rises = chosen
            .array_windows()
            .filter(|&&[a, b]| dated.times.values[a] < dated.times.values[b])
            .count();
        let steps = chosen.len().saturating_sub(1);
        if rises.min(steps - rises) as f64 > SHUFFLED_SHARE * steps as f64 && !request.format.sort {
            needed.push(Needed {
                key: "sort",
                value: json!(true),
                reason: "the rows are in no order".into(),
            });
            request.format.sort = true;
        }
    }
    let tables = order::tables_of(&series.notes.tables, &extract.rows, &chosen);
    if let [first, second, ..] = tables[..]
        && second.has_title
    {
        let reason = format!(
            "the first of {} tables; the next has header_row = {} and last_row = {}",
            tables.len(),
            second.header_row,
            second.last_row
        );
        needed.push(Needed {
            key: "last_row",
            value: json!(first.last_row),
            reason,
        });
        request.format.last_row = Some(first.last_row as usize);
    }
    Ok(())
}

/// The names of the time's columns once `y` is known. The row that names it is then the header, and a title above no longer names anything.
fn time_names(request: &Request, timing: &Timing, y: &str) -> Vec<String> {
    let named = roles::open(&Request {
        y: vec![y.into()],
        ..request.clone()
    });
    let name = |column: usize| Some(named.as_ref().ok()?.headings.get(column)?.name.clone());
    timing
        .columns()
        .map(name)
        .collect::<Option<_>>()
        .unwrap_or_else(|| timing.names.clone())
}

/// Makes the request a long panel if the file has several series one below the other.
fn separate_stacked_series(request: &mut Request, needed: &mut Vec<Needed>) -> Result<()> {
    if !request.by.is_empty() {
        return Ok(());
    }
    let stacking = Stacking::find(request)?;
    if stacking.keys.is_empty() {
        return Ok(());
    }
    let reason = format!(
        "one fit for each; or keep one with {}. {}",
        stacking.where_line(request),
        stacking.choices()
    );
    request.by = stacking.keys.into_iter().map(|key| key.name).collect();
    needed.push(Needed {
        key: "by",
        value: one_or_list(&request.by),
        reason,
    });
    Ok(())
}

/// A column as the header describes it, without its values.
fn described(table: &Table, column: usize, request: &Request) -> SurveyedColumn {
    let heading = &table.headings[column];
    let mut labels = vec![heading.name.clone()];
    labels.extend(heading.aliases.iter().cloned());
    if let Some(stem) = request.path.file_stem() {
        labels.push(stem.to_string_lossy().into());
    }
    SurveyedColumn {
        series: Series::new(proposed_name(table, column), Vec::new()),
        labels,
        transform_code: transform_code(table, column),
    }
}

/// The `columns` with their values in the `chosen` rows. Unless the user has named them, those that
/// are constant or cannot be read are left out.
fn with_values(
    columns: Vec<SurveyedColumn>,
    first: &mut FirstSeries,
    chosen: &[usize],
    request: &Request,
) -> Result<Vec<SurveyedColumn>> {
    let are_named = !request.y.is_empty();
    let preferred = preference::by_name(columns.iter().map(|column| &column.series)).unwrap_or(0);
    let mut kept = Vec::new();
    for (at, mut column) in columns.into_iter().enumerate() {
        match (first.extract).numbers(at, chosen, &request.format, &mut first.notes) {
            Ok(series) if are_named || stats::varies(&stats::present(&series.values)) => {
                column.series.values = series.values;
                column.labels.extend(first.labels.iter().cloned());
                kept.push(column);
            }
            // A fault in the likeliest column is the user's to hear, not a reason to model another.
            Err(fault) if are_named || at == preferred => return Err(fault),
            Ok(_) | Err(_) => {}
        }
    }
    Ok(kept)
}

impl Survey {
    /// Looks at the columns of `y` if the request names any, and otherwise at all that could be y. With
    /// `takes_all` the user wants every one of them.
    pub fn of(request: &Request, takes_all: bool) -> Result<Self> {
        let mut request = request.clone();
        let mut needed = Vec::new();
        separate_stacked_series(&mut request, &mut needed)?;
        let table = roles::open(&request)?;
        let roles = Roles::find(&table, &request)?;
        let numeric = match roles.y[..] {
            [] if takes_all && table.is_transposed => vec![table.headings.len() - 1],
            [] => candidates(&table, &roles, takes_all)?,
            _ => roles.y.clone(),
        };
        let has_more_columns =
            roles.y.is_empty() && roles.spare_series(&table).count() > numeric.len();
        let source = table.source.clone();
        let describe = |&column: &usize| described(&table, column, &request);
        let columns: Vec<SurveyedColumn> = numeric.iter().map(describe).collect();

        let mut first = first_series(table, &numeric, &roles)?;
        let last_row = request.format.last_row;
        narrow(&first, &mut request, &mut needed)?;
        if request.format.last_row != last_row {
            first = first_series(roles::open(&request)?, &numeric, &roles)?;
        }
        let (chosen, times) = first.extract.order(&request, &mut first.notes)?;
        let mut columns = with_values(columns, &mut first, &chosen, &request)?;
        let Some(first_name) = columns.first().map(|column| &column.series.name) else {
            refuse!(
                "{source} has no column of numbers that vary, other than times, identifiers and coordinates. Name the series with --y, and check the delimiter and the header"
            );
        };
        let time = match &roles.timing {
            Some(timing) if times.is_none() || timing.is_count => Vec::new(),
            Some(timing) if request.y.is_empty() => time_names(&request, timing, first_name),
            Some(timing) => timing.names.clone(),
            None => Vec::new(),
        };
        let series: Vec<&Series> = columns.iter().map(|column| &column.series).collect();
        let named = preference::by_name(series.iter().copied());
        let unnamed_close = preference::unnamed_close(&series).filter(|_| named.is_none());
        if let Some(at) = unnamed_close {
            columns[at].labels.push("close".into());
        }
        Ok(Self {
            likeliest: named.or(unnamed_close),
            columns,
            has_more_columns,
            time,
            times: times.map(|times| times.select(&chosen)),
            is_long_panel: !request.by.is_empty(),
            needed,
        })
    }
}
