//! Profiles a file that has no configuration yet, so that the `init` command can propose one.
//!
//! The profile lists the columns that could be modelled, the time columns, and the settings without
//! which the file cannot be read. For a long-format panel, which holds several series one below
//! another, the values are those of the first series.
//!
//! The configuration key `y` names the modelled columns, and `by` the columns that identify the
//! series of a panel. The *aliases* of a column are its header cells that are not empty, from the
//! top down.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use tractable_core::error::{Result, refuse};
use tractable_core::series::{Frequency, Series, Times};
use tractable_core::{stats, text};

use super::cell::Row;
use super::column_roles::{self, ColumnRoles};
use super::extract::ExtractedColumns;
use super::long_format::SeriesKeys;
use super::request::{ReadNotes, Request};
use super::table::Table;
use super::time_columns::TimeColumns;
use super::{column_names, column_ranking, row_order};

/// The number of candidate columns that are profiled whatever their names. Later columns with a
/// likely name, such as `close` or `price`, are added, up to twice this number in all. The limit
/// keeps `init` quick on a file with thousands of columns.
const ALWAYS_PROFILED_COLUMNS: usize = 40;
/// The maximum number of text cells of a row that are kept as labels. The long-format tables of
/// agencies have fewer text columns than this.
const MAX_ROW_LABELS: usize = 30;
/// The maximum number of rows of a panel's other series whose times are examined. It covers a
/// hundred monthly series of forty years.
const MAX_OTHER_SERIES_ROWS: usize = 50_000;

/// The fraction of time steps against the majority direction above which the rows count as
/// unsorted. A smaller fraction is put down to mistyped dates.
const UNSORTED_FRACTION: f64 = 0.2;

/// A setting in the configuration's `data` table without which the file cannot be read.
pub struct RequiredSetting {
    pub key: &'static str,
    pub value: Value,
    /// The reason for the setting, and any alternative that the user could choose.
    pub reason: String,
}

/// A numeric column that could be modelled, with the texts that describe it in the file.
pub struct CandidateColumn {
    pub series: Series,
    /// The column's header cells, the file's name, and the text cells of the first data row. These
    /// often give the unit.
    pub labels: Vec<String>,
    /// The code from 1 to 7 by which the FRED-MD and FRED-QD databases say how to make the series
    /// stationary.
    pub transform_code: Option<u8>,
}

/// A summary of what a file appears to hold, and of the settings that are needed to read it.
pub struct FileProfile {
    /// The columns that the user named, or else the numeric columns that vary. For a long-format
    /// panel, the values are those of its first series.
    pub columns: Vec<CandidateColumn>,
    /// Whether the file has further numeric columns, which were not profiled.
    pub has_more_columns: bool,
    /// The index in `columns` of the series that the user most likely wants, if one stands out.
    pub likeliest_column: Option<usize>,
    /// The names of the time columns. The vector is empty if there are none, or if they only count
    /// the rows.
    pub time_column_names: Vec<String>,
    /// The times of the profiled rows, oldest first.
    pub times: Option<Times>,
    pub is_long_panel: bool,
    pub required_settings: Vec<RequiredSetting>,
}

/// Returns a single text as a JSON string, and any other number of texts as a JSON array.
pub fn string_or_array(texts: &[String]) -> Value {
    match texts {
        [only] => json!(only),
        _ => json!(texts),
    }
}

/// The cells of the first series of a long-format panel, or of the whole table if it is not such a
/// panel.
struct FirstSeries {
    extract: ExtractedColumns,
    notes: ReadNotes,
    /// The text cells of the first data row, such as the indicator and the unit in a long-format
    /// table.
    labels: Vec<String>,
    /// The time cells of the panel's other series, up to `MAX_OTHER_SERIES_ROWS` in all.
    other_times: ExtractedColumns,
    /// For each of the other series, the indices of its rows in `other_times`.
    other_series: BTreeMap<String, Vec<usize>>,
}

impl FirstSeries {
    /// Returns the frequencies of the first other series that mixes several, as the US Bureau of
    /// Labor Statistics mixes months with years. The result is empty if no series does.
    fn mixed_frequencies_of_other_series(&self, request: &Request) -> Vec<Frequency> {
        // A time that cannot be parsed is ignored here, and is reported when its own series is
        // loaded.
        let Ok(Some(parsed_times)) = self
            .other_times
            .parse_times(&request.options, &mut ReadNotes::default())
        else {
            return Vec::new();
        };
        let mut frequencies = self
            .other_series
            .values()
            .map(|rows| row_order::distinct_frequencies(&parsed_times, rows));
        frequencies
            .find(|found| found.len() > 1)
            .unwrap_or_default()
    }
}

/// Reads `table`, and collects the `numeric` columns of its first series and the times of the
/// others.
fn read_first_series(table: Table, numeric: &[usize], roles: &ColumnRoles) -> Result<FirstSeries> {
    let mut extract = ExtractedColumns::new(&table, numeric, roles.time_columns.clone());
    let mut first_name = None;
    let mut labels = Vec::new();
    let mut other_times = ExtractedColumns::new(&table, &[], roles.time_columns.clone());
    let mut other_series: BTreeMap<String, Vec<usize>> = BTreeMap::new();
    let notes = table.read(&[numeric, &roles.used_columns()].concat(), |row: Row| {
        let name = column_roles::series_name(&row, &roles.by);
        if first_name.is_none() {
            let label_cells = row.cells.iter().filter(|cell| cell.is_label());
            labels = label_cells
                .take(MAX_ROW_LABELS)
                .map(ToString::to_string)
                .collect();
        }
        if *first_name.get_or_insert_with(|| name.clone()) == name {
            extract.push_row(row)?;
        } else if other_times.row_numbers.len() < MAX_OTHER_SERIES_ROWS {
            other_series
                .entry(name)
                .or_default()
                .push(other_times.row_numbers.len());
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
    let is_transform_label =
        |cell: &String| column_names::equals_keyword(cell, "transform transformation tcode tcodes");
    // The aliases omit empty header cells, and the row of codes is the last header row, so
    // positions are counted from the end.
    let row_labels = &table.headings.first()?.aliases;
    let from_end = row_labels.iter().rev().position(is_transform_label)?;
    let cell = table.headings[column].aliases.iter().rev().nth(from_end)?;
    let code: f64 = cell.trim().parse().ok()?;
    (1..=7).find(|&known| f64::from(known) == code)
}

/// Returns the name to propose for a column. That is a series code among its header cells, such as
/// `ZZ98`, if no other column has the same code, and otherwise its ordinary name.
fn proposed_name(table: &Table, column: usize) -> String {
    let heading = &table.headings[column];
    // The empty text is the key for the error of `find_column`, which is discarded.
    let is_code = |alias: &&String| {
        // Shorter texts, such as `Q1` or `M12`, are periods.
        alias.len() >= 4
            && alias.starts_with(|c: char| c.is_ascii_uppercase())
            && alias.contains(|c: char| c.is_ascii_digit())
            && alias
                .chars()
                .all(|c| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_' || c == '.')
            && table
                .find_column(alias, "")
                .is_ok_and(|found| found == column)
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
fn candidate_columns(
    table: &Table,
    roles: &ColumnRoles,
    wants_all_columns: bool,
) -> Result<Vec<usize>> {
    if !table.is_transposed {
        let unused: Vec<usize> = roles.unused_series(table).collect();
        let has_code = |&column: &usize| transform_code(table, column).is_some();
        // Each column of such a database needs its own transform, so none may be left out.
        if wants_all_columns && unused.iter().any(has_code) {
            return Ok(unused);
        }
        let is_likely =
            |column: usize| column_ranking::rank_name(&table.headings[column].name).is_some();
        return Ok(unused
            .into_iter()
            .enumerate()
            .filter(|&(count, column)| count < ALWAYS_PROFILED_COLUMNS || is_likely(column))
            .map(|(_, column)| column)
            .take(2 * ALWAYS_PROFILED_COLUMNS)
            .collect());
    }
    let assigned_columns = roles.used_columns();
    // Each column of a transposed table is a row of the file.
    let rows: Vec<usize> = (0..table.headings.len())
        .filter(|column| !assigned_columns.contains(column))
        .collect();
    if let [first, _, ..] = rows[..] {
        let names: Vec<&String> = rows.iter().map(|&row| &table.headings[row].name).collect();
        refuse!(
            "{} has a series in each row: {}. Choose one by any of its labels, as in --y {} (data.y), or all with --y '*'",
            table.source,
            text::format_list(&names),
            text::quoted(&table.headings[first].name)
        );
    }
    Ok(rows)
}

/// Adds the settings `frequency`, `sort` and `last_row` to `request` and to `required_settings`,
/// where they are needed to read one frequency of one table in order.
fn add_row_settings(
    series: &FirstSeries,
    request: &mut Request,
    required_settings: &mut Vec<RequiredSetting>,
) -> Result<()> {
    let extract = &series.extract;
    let mut selected: Vec<usize> = (0..extract.row_numbers.len()).collect();
    if let Some(parsed_times) = extract.parse_times(&request.options, &mut ReadNotes::default())? {
        let mut frequencies = row_order::distinct_frequencies(&parsed_times, &selected);
        // The first series may have one frequency while another mixes it with others.
        if let [only] = frequencies[..] {
            let other_frequencies = series.mixed_frequencies_of_other_series(request);
            if other_frequencies.contains(&only) {
                frequencies.extend(other_frequencies.into_iter().filter(|&other| other != only));
            }
        }
        if let ([commonest, _, ..], None) = (&frequencies[..], request.options.frequency) {
            let others: Vec<&str> = frequencies[1..]
                .iter()
                .map(|frequency| frequency.name())
                .collect();
            required_settings.push(RequiredSetting {
                key: "frequency",
                value: json!(commonest.name()),
                reason: format!("the file also has {} rows", others.join(" and ")),
            });
            request.options.frequency = Some(*commonest);
        }
        if frequencies.len() > 1 {
            selected.retain(|&index| {
                Some(parsed_times.frequencies[index]) == request.options.frequency
            });
        }
        let rises = selected
            .array_windows()
            .filter(|&&[a, b]| parsed_times.times.values[a] < parsed_times.times.values[b])
            .count();
        let steps = selected.len().saturating_sub(1);
        if rises.min(steps - rises) as f64 > UNSORTED_FRACTION * steps as f64
            && !request.options.sort
        {
            required_settings.push(RequiredSetting {
                key: "sort",
                value: json!(true),
                reason: "the rows are not in time order".into(),
            });
            request.options.sort = true;
        }
    }
    let tables =
        row_order::tables_containing(&series.notes.tables, &extract.row_numbers, &selected);
    // A header that repeats without a title above it only continues the same table.
    if let [first, second, ..] = tables[..]
        && second.has_title
    {
        let reason = format!(
            "the first of the file's {} tables; for the second, set header_row = {} and last_row \
             = {}",
            tables.len(),
            second.header_row,
            second.last_row
        );
        required_settings.push(RequiredSetting {
            key: "last_row",
            value: json!(first.last_row),
            reason,
        });
        request.options.last_row = Some(first.last_row as usize);
    }
    Ok(())
}

/// Returns the names that the time columns have when the file is opened with `y` as the series. The
/// row that contains `y` is then the header, so a title above it no longer contributes to the
/// names.
fn time_names_given_y(request: &Request, time_columns: &TimeColumns, y: &str) -> Vec<String> {
    let reopened = column_roles::open_requested_table(&Request {
        y: vec![y.into()],
        ..request.clone()
    });
    let name = |column: usize| Some(reopened.as_ref().ok()?.headings.get(column)?.name.clone());
    time_columns
        .columns()
        .map(name)
        .collect::<Option<_>>()
        .unwrap_or_else(|| time_columns.names.clone())
}

/// Sets `by` in `request`, and adds it to `required_settings`, if the file is in long format and
/// the user has not set it.
fn add_series_keys(
    request: &mut Request,
    required_settings: &mut Vec<RequiredSetting>,
) -> Result<()> {
    if !request.by.is_empty() {
        return Ok(());
    }
    let series_keys = SeriesKeys::detect(request)?;
    if series_keys.keys.is_empty() {
        return Ok(());
    }
    let reason = format!(
        "each series is fitted separately; to fit only one, use {}. {}",
        series_keys.where_line(request),
        series_keys.describe_values()
    );
    request.by = series_keys.keys.into_iter().map(|key| key.name).collect();
    required_settings.push(RequiredSetting {
        key: "by",
        value: string_or_array(&request.by),
        reason,
    });
    Ok(())
}

/// Returns the name, the labels and the transform code of a column, with no values yet.
fn describe_column(table: &Table, column: usize, request: &Request) -> CandidateColumn {
    let heading = &table.headings[column];
    let mut labels = vec![heading.name.clone()];
    labels.extend(heading.aliases.iter().cloned());
    if let Some(stem) = request.path.file_stem() {
        labels.push(stem.to_string_lossy().into());
    }
    CandidateColumn {
        series: Series::new(proposed_name(table, column), Vec::new()),
        labels,
        transform_code: transform_code(table, column),
    }
}

/// Returns `columns` with their values parsed from the `selected` rows. Unless the user has named
/// the columns, those that are constant or cannot be parsed are dropped.
fn parse_candidates(
    columns: Vec<CandidateColumn>,
    first_series: &mut FirstSeries,
    selected: &[usize],
    request: &Request,
) -> Result<Vec<CandidateColumn>> {
    let are_named = !request.y.is_empty();
    let preferred =
        column_ranking::best_by_name(columns.iter().map(|column| &column.series)).unwrap_or(0);
    let mut kept = Vec::new();
    for (index, mut column) in columns.into_iter().enumerate() {
        match (first_series.extract).parse_numbers(
            index,
            selected,
            &request.options,
            &mut first_series.notes,
        ) {
            Ok(series) if are_named || stats::varies(&stats::non_missing(&series.values)) => {
                column.series.values = series.values;
                column.labels.extend(first_series.labels.iter().cloned());
                kept.push(column);
            }
            // An error in the likeliest column is reported to the user, and is not a reason to
            // model another column.
            Err(error) if are_named || index == preferred => return Err(error),
            Ok(_) | Err(_) => {}
        }
    }
    Ok(kept)
}

impl FileProfile {
    /// Profiles the columns of `y` if `request` names any, and otherwise the columns that could be
    /// `y`. `wants_all_columns` means that the user has asked for every series in the file.
    pub fn from_request(request: &Request, wants_all_columns: bool) -> Result<Self> {
        let mut request = request.clone();
        let mut required_settings = Vec::new();
        add_series_keys(&mut request, &mut required_settings)?;
        let table = column_roles::open_requested_table(&request)?;
        let roles = ColumnRoles::resolve(&table, &request)?;
        // Every row of a transposed table will be fitted, so one of them is profiled for all.
        let numeric = match roles.y[..] {
            [] if wants_all_columns && table.is_transposed => vec![table.headings.len() - 1],
            [] => candidate_columns(&table, &roles, wants_all_columns)?,
            _ => roles.y.clone(),
        };
        let has_more_columns =
            roles.y.is_empty() && roles.unused_series(&table).count() > numeric.len();
        let source = table.source.clone();
        let describe = |&column: &usize| describe_column(&table, column, &request);
        let columns: Vec<CandidateColumn> = numeric.iter().map(describe).collect();

        let mut first_series = read_first_series(table, &numeric, &roles)?;
        let last_row = request.options.last_row;
        add_row_settings(&first_series, &mut request, &mut required_settings)?;
        if request.options.last_row != last_row {
            first_series = read_first_series(
                column_roles::open_requested_table(&request)?,
                &numeric,
                &roles,
            )?;
        }
        let (selected, times) = first_series
            .extract
            .select_rows(&request, &mut first_series.notes)?;
        let mut columns = parse_candidates(columns, &mut first_series, &selected, &request)?;
        let Some(first_name) = columns.first().map(|column| &column.series.name) else {
            refuse!(
                "{source} has no numeric column that varies, apart from times, identifiers and \
                 coordinates. Name the series with --y, and check the delimiter and the header"
            );
        };
        let time_column_names = match &roles.time_columns {
            Some(time_columns) if times.is_none() || time_columns.is_only_for_ordering => {
                Vec::new()
            }
            Some(time_columns) if request.y.is_empty() => {
                time_names_given_y(&request, time_columns, first_name)
            }
            Some(time_columns) => time_columns.names.clone(),
            None => Vec::new(),
        };
        let series: Vec<&Series> = columns.iter().map(|column| &column.series).collect();
        let best_named = column_ranking::best_by_name(series.iter().copied());
        // If no name stands out, a closing price is recognised by its place among open, high and
        // low prices. The label makes `init` treat it as a price.
        let close_by_values =
            column_ranking::find_close_by_values(&series).filter(|_| best_named.is_none());
        if let Some(index) = close_by_values {
            columns[index].labels.push("close".into());
        }
        Ok(Self {
            likeliest_column: best_named.or(close_by_values),
            columns,
            has_more_columns,
            time_column_names,
            times: times.map(|times| times.select(&selected)),
            is_long_panel: !request.by.is_empty(),
            required_settings,
        })
    }
}
