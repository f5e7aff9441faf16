//! One series, or one system of them, from a request.

use super::extract::Extract;
use super::request::{Notes, Request, TimeColumn};
use super::roles::{self, Roles};
use super::stacked::Stacking;
use tractable_core::error::{Result, refuse};
use tractable_core::series::Dataset;

/// The data set that a request asks for, transformed and checked.
pub fn load(request: &Request) -> Result<(Dataset, Notes)> {
    let table = roles::open(request)?;
    let roles = Roles::find(&table, request)?;
    let is_blind = roles.timing.is_none() && request.time == TimeColumn::Guess;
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
