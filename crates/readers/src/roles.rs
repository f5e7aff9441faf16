//! Resolves the column names in a request to columns of a table, each with its role: a series to
//! model, a regressor, a factor, an identifier of series, or the time.
//!
//! A factor is a categorical regressor.

use super::cell::Row;
use super::names;
use super::request::{Request, TimeColumn};
use super::table::{Table, Wanted};
use super::timing::Timing;
use tractable_core::error::{Result, refuse};
use tractable_core::series::CalendarFactor;
use tractable_core::text::folded;

/// A column of labels that is used as a categorical regressor.
pub struct FactorColumn {
    /// The factor's name, as the user wrote it.
    pub name: String,
    pub column: usize,
}

/// The indices of the columns that a request uses, by role.
pub struct Roles {
    /// The columns to model.
    pub y: Vec<usize>,
    /// The columns of `x`, then those of `variance_x`, and then any exposure.
    pub given: Vec<usize>,
    pub factors: Vec<FactorColumn>,
    /// The columns that identify the series of a long-format panel.
    pub by: Vec<usize>,
    pub timing: Option<Timing>,
}

/// Returns the indices of the columns of `y`, `x`, `variance_x` and the exposure, in that order.
/// Returns an error for a name that is unknown or repeated.
fn numeric_columns(table: &Table, request: &Request) -> Result<Vec<usize>> {
    let keyed = request
        .y
        .iter()
        .map(|name| (name, "data.y"))
        .chain(request.x.iter().map(|name| (name, "data.x")));
    let mut columns: Vec<usize> = keyed
        .map(|(name, key)| table.find(name, key))
        .collect::<Result<_>>()?;
    let mut seen = std::collections::HashSet::new();
    if let Some(&twice) = columns
        .iter()
        .find(|&&column| !seen.insert(folded(&table.headings[column].name)))
    {
        refuse!(
            "`{}` is named twice among data.y and data.x, ignoring case. Name each column once, \
             and rename columns of {} that differ only by case",
            table.headings[twice].name,
            table.source
        );
    }
    // A regressor of the mean may also be a regressor of the variance, so `x` is left out of this
    // check.
    let of_variance = columns.len();
    for name in &request.variance_x {
        let column = table.find(name, "data.variance_x")?;
        let label = |&column: &usize| folded(&table.headings[column].name);
        let mut rivals = columns[..request.y.len()]
            .iter()
            .chain(&columns[of_variance..]);
        if rivals.any(|other| label(other) == label(&column)) {
            refuse!(
                "`{name}` is named twice among data.y and data.variance_x, ignoring case. Name each column once"
            );
        }
        columns.push(column);
    }
    if let Some(name) = &request.exposure {
        columns.push(table.find(name, "model.exposure or model.trials")?);
    }
    Ok(columns)
}

/// Returns the requested factors that are columns of `table`. The factors `weekday`, `month` and
/// `quarter` are skipped if no column has that name, since they are then generated from the dates.
fn factor_columns(
    table: &Table,
    request: &Request,
    numeric: &[usize],
) -> Result<Vec<FactorColumn>> {
    let mut factors = Vec::new();
    for name in &request.made.factors {
        let is_heading = table
            .names()
            .iter()
            .any(|heading| folded(heading) == folded(name));
        if !is_heading && CalendarFactor::parse(name).is_some() {
            if request.factor_levels.contains_key(&folded(name)) {
                refuse!(
                    "data.factor_levels orders the levels of a column, and `{name}` comes from the \
                     dates of {}. Remove it from that key",
                    table.source
                );
            }
            continue;
        }
        let column = table.find(name, "data.factors")?;
        if numeric.contains(&column) {
            refuse!(
                "`{name}` is both in data.factors and a column of numbers in the model. Name it once"
            );
        }
        factors.push(FactorColumn {
            name: name.clone(),
            column,
        });
    }
    Ok(factors)
}

/// Opens the request's file as a table. The names in the request help to find its header.
pub fn open(request: &Request) -> Result<Table> {
    let given = request
        .x
        .iter()
        .chain(&request.variance_x)
        .chain(&request.exposure);
    let time = match &request.time {
        TimeColumn::Named(names) => &names[..],
        _ => &[],
    };
    let wanted = Wanted {
        y: request.y.iter().map(String::as_str).collect(),
        given: given.map(String::as_str).collect(),
        time: time.iter().map(String::as_str).collect(),
        is_long_panel: !request.by.is_empty(),
    };
    Table::open(&request.path, &request.format, &wanted)
}

/// Returns the name of the series that `row` belongs to: its labels in the columns `by`, joined by
/// `/`. The name is empty if all the labels are.
pub fn series_name(row: &Row, by: &[usize]) -> String {
    let labels: Vec<String> = by
        .iter()
        .map(|&column| row.cell(column).to_string())
        .filter(|label| !label.is_empty())
        .collect();
    labels.join("/")
}

impl Roles {
    /// Looks up every column that `request` names, and finds the time columns. Returns an error for
    /// a name that no column has.
    pub fn find(table: &Table, request: &Request) -> Result<Self> {
        let by: Vec<usize> = request
            .by
            .iter()
            .map(|name| table.find(name, "data.by"))
            .collect::<Result<_>>()?;
        let mut y = numeric_columns(table, request)?;
        let mut factors = factor_columns(table, request, &y)?;
        let given = y.split_off(request.y.len());
        let mut regressors = given.clone();
        let is_calendar = |factor: &FactorColumn| CalendarFactor::parse(&factor.name).is_some();
        regressors.extend(
            factors
                .iter()
                .filter(|factor| !is_calendar(factor))
                .map(|factor| factor.column),
        );
        let taken = [y.as_slice(), &by].concat();
        let timing = Timing::find(table, &request.time, &taken, &regressors)?;
        // If a factor such as `month` is one of the time columns, it is generated from the dates,
        // so that a forecast can extend it.
        let time_columns: Vec<usize> = timing.iter().flat_map(Timing::columns).collect();
        factors.retain(|factor| !(is_calendar(factor) && time_columns.contains(&factor.column)));
        Ok(Self {
            y,
            given,
            factors,
            by,
            timing,
        })
    }

    /// Returns the columns of the numeric regressors, then any exposure, and then the factors.
    pub fn regressors(&self) -> Vec<usize> {
        let factors = self.factors.iter().map(|factor| factor.column);
        self.given.iter().copied().chain(factors).collect()
    }

    /// Returns every column that has a role.
    pub fn columns(&self) -> Vec<usize> {
        let mut columns = [self.y.as_slice(), &self.regressors(), &self.by].concat();
        columns.extend(self.timing.iter().flat_map(Timing::columns));
        columns
    }

    /// Returns the first column that has no role and is named like an identifier of series.
    pub fn spare_identifier(&self, table: &Table) -> Option<usize> {
        let taken = self.columns();
        (0..table.headings.len()).find(|column| {
            !taken.contains(column)
                && names::is_identifier(&table.headings[*column].name)
                && table.is_sampled(*column)
        })
    }

    /// Returns the numeric columns that have no role and could be a series to model. Times, row
    /// indices, identifiers and coordinates are excluded.
    pub fn spare_series(&self, table: &Table) -> impl Iterator<Item = usize> {
        let taken = self.columns();
        (0..table.headings.len()).filter(move |&column| {
            let name = &table.headings[column].name;
            let is_label = names::is_identifier(name)
                || names::is_coordinate(name)
                || table.is_index(column)
                || Timing::could_use(table, column);
            !taken.contains(&column)
                && table.is_sampled(column)
                && table.is_numeric(column)
                && !is_label
        })
    }
}
