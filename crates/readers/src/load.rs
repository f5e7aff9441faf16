//! The main entry point, which reads one series, or one multivariate series, from a file. The
//! crate's documentation lists the steps.

use super::extract::Extract;
use super::request::{Notes, Request, TimeColumn};
use super::roles::{self, Roles};
use super::stacked::Stacking;
use tractable_core::error::{Result, refuse};
use tractable_core::series::Dataset;

/// Reads, transforms and validates the data set that `request` describes. Also returns the guesses
/// and remarks that were made on the way.
pub fn load(request: &Request) -> Result<(Dataset, Notes)> {
    let table = roles::open(request)?;
    let roles = Roles::find(&table, request)?;
    let is_blind = roles.timing.is_none() && request.time == TimeColumn::Guess;
    // Without times, a file of several series in long format would be read as one series unnoticed.
    if is_blind
        && roles.spare_identifier(&table).is_some()
        && let Some(advice) = Stacking::find(request)?.advice(request)
    {
        refuse!(
            "{} has no time column, and data.time = false would read all its rows as one series. {advice}",
            table.source
        );
    }
    let mut extract = Extract::new(
        &table,
        &[roles.y.as_slice(), &roles.regressors()].concat(),
        roles.timing.clone(),
    )
    .with_factors(&roles.factors);
    let mut notes = table.read(&roles.columns(), |row| extract.push_row(row))?;
    Ok((extract.assemble(request, None, &mut notes)?, notes))
}
