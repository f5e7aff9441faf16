//! The main entry point, which reads one series, or one multivariate series, from a file. The
//! crate's documentation lists the steps.

use tractable_core::error::{Result, refuse};
use tractable_core::series::Dataset;

use super::column_roles::{self, ColumnRoles};
use super::extract::ExtractedColumns;
use super::join::JoinedTable;
use super::long_format::SeriesKeys;
use super::request::{ReadNotes, Request, TimeColumnChoice};

/// Reads, transforms and validates the data set that `request` describes. Also returns the guesses
/// and remarks that were made on the way.
pub fn load(request: &Request) -> Result<(Dataset, ReadNotes)> {
    if let Some(joined) = JoinedTable::of(request)? {
        let (data, notes) = load(&joined.request(request))?;
        return Ok((data, joined.notes(notes)));
    }
    let table = column_roles::open_requested_table(request)?;
    let roles = ColumnRoles::resolve(&table, request)?;
    let found_no_time = roles.time_columns.is_none() && request.time == TimeColumnChoice::Infer;
    // Without times, a file in long format, which holds several series one below another, would be
    // read as one series unnoticed.
    if found_no_time
        && roles.unused_identifier(&table).is_some()
        && let Some(advice) = SeriesKeys::detect(request)?.advice(request)
    {
        refuse!(
            "{} has no time column and seems to hold several series, which data.time = false \
             would read as one. {advice}",
            table.source
        );
    }
    // `assemble` relies on this order of the columns: `y`, the numeric regressors, the factors.
    let mut extract = ExtractedColumns::new(
        &table,
        &[roles.y.as_slice(), &roles.regressors()].concat(),
        roles.time_columns.clone(),
    )
    .with_factors(&roles.factors);
    let mut notes = table.read(&roles.used_columns(), |row| extract.push_row(row))?;
    Ok((extract.assemble(request, None, &mut notes)?, notes))
}
