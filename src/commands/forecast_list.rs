//! The `forecast` command for the folder of a list of models, which forecasts from their pool.

use std::path::Path;

use tractable_core::error::{Result, refuse};

use super::forecast::require_forecast_settings;
use super::model_list::ModelList;
use super::output::Output;
use crate::config::ConfigSource;
use crate::report::Console;
use crate::store::FolderKind;

/// Returns whether `dir` holds a list of models.
pub fn is_list(dir: &Path) -> bool {
    FolderKind::detect(dir).is_ok_and(|kind| kind == FolderKind::ModelList)
}

/// Forecasts from the pool of the list in `dir`, and writes the tables to `out`. Without `out`, they
/// replace any earlier forecast of the list's pool. `assignments` are overrides of the form
/// `section.key=value`.
pub fn run(
    dir: &Path,
    assignments: &[String],
    out: Option<&Path>,
    console: &Console,
) -> Result<Output> {
    require_forecast_settings(assignments)?;
    let mut list = ModelList::open(dir)?;
    let mut source = ConfigSource::from_values(Default::default(), dir.display().to_string());
    source.set_all(assignments)?;
    let is_pooled = match source.into_root().table("forecast")?.raw("pool") {
        Some(setting) => setting != false,
        None => list.pool_weights.is_some(),
    };
    if !is_pooled || list.models.len() < 2 {
        refuse!(
            "{} holds a list of models, and a single run is needed here. Name the folder of one model \
             inside it, or pool two or more models with --set forecast.pool=true",
            dir.display()
        );
    }
    let pooled = list.pooled_forecast(assignments, console)?;
    if let Some(out) = out {
        return pooled.write(out, console);
    }
    let output = list.store_pool(pooled, console)?;
    list.rewrite_page(console)?;
    Ok(output)
}
