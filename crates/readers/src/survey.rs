//! Profiles a file that has no configuration yet, so that the `init` command can propose one.
//!
//! The profile lists the columns that could be modelled, the time columns, and the settings without
//! which the file cannot be read. For a long-format panel, which holds several series one below
//! another, the values are those of the first series.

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

/// The number of candidate columns that are profiled whatever their names. Later columns with a
/// likely name are added, up to twice this number in all.
const COLUMNS: usize = 40;
/// The maximum number of text cells of a row that are kept as labels. The long-format tables of
/// agencies have fewer text columns than this.
const ROW_LABELS: usize = 30;
/// The maximum number of rows of a panel's other series whose times are examined. It covers a
/// hundred monthly series of forty years.
const PANEL_ROWS: usize = 50_000;

/// The fraction of time steps against the majority direction above which the rows count as
/// unsorted. A smaller fraction is put down to mistyped dates.
const SHUFFLED_SHARE: f64 = 0.2;

/// A setting in the configuration's `data` table without which the file cannot be read.
pub struct Needed {
    pub key: &'static str,
    pub value: Value,
    /// The reason for the setting, and any alternative that the user could choose.
    pub reason: String,
}

/// A numeric column that could be modelled, with the texts that describe it in the file.
pub struct SurveyedColumn {
    pub series: Series,
    /// The column's header cells, the file's name, and the text cells of the first data row. These
    /// often give the unit.
    pub labels: Vec<String>,
    /// The code from 1 to 7 by which the FRED-MD and FRED-QD databases say how to make the series
    /// stationary.
    pub transform_code: Option<u8>,
}

/// A summary of what a file appears to hold, and of the settings that are needed to read it.
pub struct Survey {
    /// The columns that the user named, or else the numeric columns that vary. For a long-format
    /// panel, the values are those of its first series.
    pub columns: Vec<SurveyedColumn>,
    /// Whether the file has further numeric columns, which were not profiled.
    pub has_more_columns: bool,
    /// The index in `columns` of the series that the user most likely wants, if one stands out.
    pub likeliest: Option<usize>,
    /// The names of the time columns. The vector is empty if there are none, or if they only count
    /// the rows.
    pub time: Vec<String>,
    /// The times of the profiled rows, oldest first.
    pub times: Option<Times>,
    pub is_long_panel: bool,
    pub needed: Vec<Needed>,
}

/// Returns a single text as a JSON string, and any other number of texts as a JSON array.
pub fn one_or_list(texts: &[String]) -> Value {
    match texts {
        [only] => json!(only),
        _ => json!(texts),
    }
}

/// The cells of the first series of a long-format panel, or of the whole table if it is not such a
/// panel.
struct FirstSeries {
    extract: Extract,
    notes: Notes,
    /// The text cells of the first data row, such as the indicator and the unit in a long-format
    /// table.
    labels: Vec<String>,
    /// The time cells of the panel's other series, up to `MAX_OTHER_SERIES_ROWS` in all.
    other_times: Extract,
    /// For each of the other series, the indices of its rows in `other_times`.
    other_series: BTreeMap<String, Vec<usize>>,
}

impl FirstSeries {
    /// Returns the frequencies of the first other series that mixes several, as the US Bureau of
    /// Labor Statistics mixes months with years. The result is empty if no series does.
    fn mixed_elsewhere(&self, request: &Request) -> Vec<Frequency> {
        // A time that cannot be parsed is ignored here, and is reported when its own series is
        // loaded.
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

/// Reads `table`, and collects the `numeric` columns of its first series and the times of the
/// others.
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

/// Returns the transform code of a FRED-MD or FRED-QD column (McCracken and Ng 2016). The code is
/// below the column's name, in the header row that is labelled `transform`.
fn transform_code(table: &Table, column: usize) -> Option<u8> {
    let is_label = |cell: &String| names::is_called(cell, "transform transformation tcode tcodes");
    // The aliases omit empty header cells, and the row of codes is the last header row, so
    // positions are counted from the end.
    let row_labels = &table.headings.first()?.aliases;
    let from_end = row_labels.iter().rev().position(is_label)?;
    let cell = table.headings[column].aliases.iter().rev().nth(from_end)?;
    let code: f64 = cell.trim().parse().ok()?;
    (1..=7).find(|&known| f64::from(known) == code)
}

/// Returns the name to propose for a column. That is a series code among its header cells, such as
/// `ZZ98`, if no other column has the same code, and otherwise its ordinary name.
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

/// Returns the columns that could be `y`. If the table was transposed and has several series,
/// returns an error that asks the user to choose one.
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

/// Adds the settings `frequency`, `sort` and `last_row` to `request` and to `required_settings`,
/// where they are needed to read one frequency of one table in order.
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

/// Returns the names that the time columns have when the file is opened with `y` as the series. The
/// row that contains `y` is then the header, so a title above it no longer contributes to the
/// names.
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

/// Sets `by` in `request`, and adds it to `required_settings`, if the file is in long format and
/// the user has not set it.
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

/// Returns the name, the labels and the transform code of a column, with no values yet.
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

/// Returns `columns` with their values parsed from the `selected` rows. Unless the user has named
/// the columns, those that are constant or cannot be parsed are dropped.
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
            // An error in the likeliest column is reported to the user, and is not a reason to
            // model another column.
            Err(fault) if are_named || at == preferred => return Err(fault),
            Ok(_) | Err(_) => {}
        }
    }
    Ok(kept)
}

impl Survey {
    /// Profiles the columns of `y` if `request` names any, and otherwise the columns that could be
    /// `y`. `wants_all_columns` means that the user has asked for every series in the file.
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
