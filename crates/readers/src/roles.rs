//! The part that each column of a table plays in a request.

use super::cell::Row;
use super::names;
use super::request::{Request, TimeColumn};
use super::table::{Table, Wanted};
use super::timing::Timing;
use tractable_core::error::{Result, refuse};
use tractable_core::series::CalendarFactor;
use tractable_core::text::folded;

/// A column of labels that is a regressor.
pub struct FactorColumn {
    /// As the user wrote it.
    pub name: String,
    pub column: usize,
}

/// The columns that a request uses.
pub struct Roles {
    pub y: Vec<usize>,
    /// The regressors and any exposure.
    pub given: Vec<usize>,
    pub factors: Vec<FactorColumn>,
    pub by: Vec<usize>,
    pub timing: Option<Timing>,
}

/// The columns of `y`, `x`, `variance_x` and the exposure, in that order.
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
    // A regressor of the mean may be one of the variance too.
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

/// The factors that are columns. `weekday`, `month` and `quarter` need not be.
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

/// The request's file, with its header found by the names that the request uses.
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

/// The name of a row's series: its labels in the columns `by`. It is empty if they all are.
pub fn series_name(row: &Row, by: &[usize]) -> String {
    let labels: Vec<String> = by
        .iter()
        .map(|&column| row.cell(column).to_string())
        .filter(|label| !label.is_empty())
        .collect();
    labels.join("/")
}

impl Roles {
    /// Refuses a name that no column has.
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
        // A column `month` that holds the time, or a part of it, is read as a date, so forecasts extend it.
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

    /// The regressors, any exposure, and then the factors.
    pub fn regressors(&self) -> Vec<usize> {
        let factors = self.factors.iter().map(|factor| factor.column);
        self.given.iter().copied().chain(factors).collect()
    }

    /// All of them.
    pub fn columns(&self) -> Vec<usize> {
        let mut columns = [self.y.as_slice(), &self.regressors(), &self.by].concat();
        columns.extend(self.timing.iter().flat_map(Timing::columns));
        columns
    }

    /// A column that is called as an identifier, and has no part.
    pub fn spare_identifier(&self, table: &Table) -> Option<usize> {
        let taken = self.columns();
        (0..table.headings.len()).find(|column| {
            !taken.contains(column)
                && names::is_identifier(&table.headings[*column].name)
                && table.is_sampled(*column)
        })
    }

    /// The columns that have no part and could be a series: no time, identifier or coordinate.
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
