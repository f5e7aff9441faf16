//! A look over a file about which little is known yet.

use serde_json::{Value, json};

use super::cell::Row;
use super::extract::Extract;
use super::request::{Notes, Request};
use super::roles::{self, Roles};
use super::stacked::Stacking;
use super::table::Table;
use super::timing::Timing;
use super::{names, order};
use crate::error::{Result, refuse};
use crate::numeric::stats;
use crate::series::{Series, Times};
use crate::text;

/// Columns that are looked at.
const COLUMNS: usize = 40;

/// Rows of which more than this share go against the rest are in no order at all. Fewer are mistyped dates.
const SHUFFLED_SHARE: f64 = 0.2;

/// A key of `[data]` without which the file cannot be read.
pub struct Needed {
    pub key: &'static str,
    pub value: Value,
    /// Why, and what else the user could choose.
    pub reason: String,
}

/// What a file seems to hold.
pub struct Survey {
    /// Columns of numbers that vary; for a long panel, those of its first series.
    pub columns: Vec<Series>,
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

/// The columns of the whole table, or of its first series.
fn first_series(table: Table, numeric: &[usize], roles: &Roles) -> Result<(Extract, Notes)> {
    let mut extract = Extract::new(&table, numeric, roles.timing.clone());
    let mut first = None;
    let notes = table.read(&[numeric, &roles.columns()].concat(), |row: Row| {
        let name = roles::series_name(&row, &roles.by);
        if *first.get_or_insert_with(|| name.clone()) == name {
            extract.push_row(row)?;
        }
        Ok(())
    })?;
    Ok((extract, notes))
}

/// The position of the name that is most likely that of the series meant.
fn likeliest<'a>(names: impl Iterator<Item = &'a String>) -> Option<usize> {
    let ranked = names
        .enumerate()
        .filter_map(|(at, name)| Some((names::likelihood(name)?, at)));
    ranked.min().map(|(_, at)| at)
}

/// The last of four columns in a row that behave as an open, a high, a low and a close.
fn unnamed_close(columns: &[Series]) -> Option<usize> {
    let is_bar = |[open, high, low, close]: &[Series; 4]| {
        let holds = |t: usize| {
            [open, close]
                .iter()
                .all(|price| (low.values[t]..=high.values[t]).contains(&price.values[t]))
        };
        (0..open.values.len()).all(holds)
    };
    columns
        .array_windows()
        .position(is_bar)
        .map(|first| first + 3)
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
fn candidates(table: &Table, roles: &Roles) -> Result<Vec<usize>> {
    if !table.is_transposed {
        let is_likely = |column: usize| names::likelihood(&table.headings[column].name).is_some();
        let spare = roles.spare_series(table).enumerate();
        return Ok(spare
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
fn narrow(
    extract: &Extract,
    notes: &Notes,
    request: &mut Request,
    needed: &mut Vec<Needed>,
) -> Result<()> {
    let mut chosen: Vec<usize> = (0..extract.rows.len()).collect();
    if let Some(dated) = extract.dated(&request.format, &mut Notes::default())? {
        let found = order::frequencies_of(&dated, &chosen);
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
    let tables = order::tables_of(&notes.tables, &extract.rows, &chosen);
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

impl Survey {
    /// Looks at the columns of `y` if the request names any, and otherwise at all that could be y. With
    /// `takes_all` the user wants every one of them.
    pub fn of(request: &Request, takes_all: bool) -> Result<Self> {
        let mut request = request.clone();
        let mut needed = Vec::new();
        let stacking = Stacking::find(&request)?;
        if request.by.is_empty() && !stacking.keys.is_empty() {
            let reason = format!(
                "one fit for each; or keep one with {}. {}",
                stacking.where_line(&request),
                stacking.choices()
            );
            request.by = stacking.keys.into_iter().map(|key| key.name).collect();
            needed.push(Needed {
                key: "by",
                value: one_or_list(&request.by),
                reason,
            });
        }
        let table = roles::open(&request)?;
        let roles = Roles::find(&table, &request)?;
        let numeric = match roles.y[..] {
            [] if takes_all && table.is_transposed => vec![table.headings.len() - 1],
            [] => candidates(&table, &roles)?,
            _ => roles.y.clone(),
        };
        let source = table.source.clone();
        let names: Vec<String> = numeric
            .iter()
            .map(|&column| proposed_name(&table, column))
            .collect();
        let (mut extract, mut notes) = first_series(table, &numeric, &roles)?;
        let last_row = request.format.last_row;
        narrow(&extract, &notes, &mut request, &mut needed)?;
        if request.format.last_row != last_row {
            (extract, notes) = first_series(roles::open(&request)?, &numeric, &roles)?;
        }
        let (chosen, times) = extract.order(&request, &mut notes)?;

        let by_name = likeliest(names.iter());
        let mut columns = Vec::new();
        for (at, name) in names.iter().enumerate() {
            match extract.numbers(at, &chosen, &request.format, &mut notes) {
                Ok(series)
                    if request.y.is_empty() && !stats::varies(&stats::present(&series.values)) => {}
                Ok(series) => columns.push(Series {
                    name: name.clone(),
                    ..series
                }),
                // A fault in the likeliest column is the user's to hear, not a reason to model another.
                Err(fault) if at == by_name.unwrap_or(0) || !request.y.is_empty() => {
                    return Err(fault);
                }
                Err(_) => {}
            }
        }
        if columns.is_empty() {
            refuse!(
                "{source} has no column of numbers that vary, other than times, identifiers and coordinates. Name the series with --y, and check the delimiter and the header"
            );
        }
        let time = match &roles.timing {
            Some(timing) if times.is_none() || timing.is_count => Vec::new(),
            Some(timing) if request.y.is_empty() => time_names(&request, timing, &columns[0].name),
            Some(timing) => timing.names.clone(),
            None => Vec::new(),
        };
        Ok(Self {
            likeliest: likeliest(columns.iter().map(|column| &column.name))
                .or_else(|| unnamed_close(&columns)),
            columns,
            time,
            times: times.map(|times| times.select(&chosen)),
            is_long_panel: !request.by.is_empty(),
            needed,
        })
    }
}
