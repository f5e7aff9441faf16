//! The `backtest` command for a panel. Each series is backtested separately, with all the models of
//! the configuration.
//!
//! A *panel* is a data set of many series. A *shard* is the part of them that one process handles,
//! and its *record* is the file from which `merge` later combines the shards.

use std::path::Path;

use tractable_core::error::Result;
use tractable_readers::Panel;

use super::series_job::first_valid_job;
use super::workers::{PanelTask, series_config};
use crate::commands::backtest::BacktestJob;
use crate::commands::output::Output;
use crate::commands::top_folder_lock::Shard;
use crate::config::Config;
use crate::report::Console;
use crate::store::OverwritePolicy;

/// The data of a panel, from which the backtest of each series is built.
struct PanelBacktestData<'a> {
    config: &'a Config,
    /// The panel as each model reads it, in the order of `config.models`.
    panel_by_model: Vec<Panel>,
}

impl PanelBacktestData<'_> {
    /// Builds the backtest of the series called `name`.
    fn series_job(&self, name: &str) -> Result<BacktestJob> {
        // The configuration of a series may name only its own column, but the file was opened for
        // all the columns. So the panel's request is used, with only the series' `demean_before`,
        // the time before which `demean` takes its mean.
        BacktestJob::new(
            &series_config(self.config, name),
            &|model_index, series_request| {
                let mut request = self.config.request_for(&self.config.models[model_index])?;
                request.demean_before = series_request.demean_before;
                self.panel_by_model[model_index].load(name, &request)
            },
        )
    }
}

/// Backtests every series, or those of one `shard`, and writes the combined tables or the shard's
/// record to `dir`.
pub fn run(
    config: &Config,
    dir: &Path,
    policy: OverwritePolicy,
    shard: Option<Shard>,
    console: &Console,
) -> Result<Output> {
    let open = |model_config| Panel::open(&config.request_for(model_config)?);
    let data = PanelBacktestData {
        config,
        panel_by_model: config.models.iter().map(open).collect::<Result<_>>()?,
    };
    let names = data.panel_by_model[0].names();
    console.remarks(&data.panel_by_model[0].notes.remarks);
    let build_job = |name: &str| data.series_job(name);
    // This is called only for its error, which it gives if no series can be backtested.
    first_valid_job(&names, &config.request.path, build_job)?;
    let models = config
        .models
        .iter()
        .map(|model_config| model_config.section.values().clone());
    let task = PanelTask {
        progress_label: "series",
        series_names: &names,
        configuration: config.resolved_backtest(models.collect()),
        build_job: &build_job,
    };
    task.run(dir, policy, shard, console)
}
