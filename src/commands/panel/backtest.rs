//! The `backtest` command for a panel. Each series is backtested separately, with all the models of
//! the configuration.

use std::path::Path;

use tractable_core::error::{Result, refuse};
use tractable_core::remark;
use tractable_readers::Panel;

use super::series_outcome::{PanelResultKind, SeriesOutcome, print_series_warnings, series_folder};
use super::workers::{PanelTask, series_config};
use crate::commands::backtest::{self, BacktestJob};
use crate::commands::output::Output;
use crate::commands::top_folder_lock::Shard;
use crate::config::Config;
use crate::report::Console;
use crate::store::{BACKTEST, OverwritePolicy};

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
        // all the columns. So the panel's request is used, with only the series' `centred_before`.
        BacktestJob::new(
            &series_config(self.config, name),
            &|model_index, series_request| {
                let mut request = self.config.request_for(&self.config.models[model_index])?;
                request.centred_before = series_request.centred_before;
                self.panel_by_model[model_index].load(name, &request)
            },
        )
    }

    /// Returns an error if no series can be backtested. The configuration is then probably at
    /// fault, and the error is that of the first series.
    fn require_any_valid_series(&self, names: &[String]) -> Result<()> {
        let mut results = names.iter().map(|name| self.series_job(name).map(drop));
        match results.next() {
            Some(Err(error)) => results.find_map(Result::ok).ok_or(error),
            Some(Ok(())) => Ok(()),
            None => refuse!(
                "{} has no series. Check data.by",
                self.config.request.path.display()
            ),
        }
    }

    /// Backtests one series into its folder under `dir`. A failure is recorded in the returned
    /// outcome, so that it does not stop the other series.
    fn backtest_series(
        &self,
        name: &str,
        dir: &Path,
        policy: OverwritePolicy,
        console: &Console,
    ) -> SeriesOutcome {
        let job = match self.series_job(name) {
            Ok(job) => job,
            Err(error) => return SeriesOutcome::failed(name, &error, false),
        };
        print_series_warnings(console, name, &remark::warnings(&job.remarks));
        let folder = series_folder(dir, name);
        let fingerprint = job.fingerprint();
        match backtest::run_into_folder(&job, &folder, policy, &Console::silent()) {
            Ok(info) => SeriesOutcome {
                name: name.into(),
                code: 0,
                message: if info.converged {
                    "every fit converged"
                } else {
                    "some fits did not converge"
                }
                .into(),
                converged: info.converged,
                warnings: [info.warnings, info.no_posterior].concat(),
                fingerprint,
                kept: false,
            },
            Err(error) => SeriesOutcome::failed(
                name,
                &error,
                BACKTEST
                    .check_can_claim(&folder, &fingerprint, policy)
                    .is_err(),
            ),
        }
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
    data.require_any_valid_series(&names)?;
    let models = config
        .models
        .iter()
        .map(|model_config| model_config.section.values().clone());
    let task = PanelTask {
        result_kind: PanelResultKind::Backtests,
        progress_label: "series",
        series_names: &names,
        configuration: config.resolved_backtest(models.collect()),
        process_series: &|name| data.backtest_series(name, dir, policy, console),
    };
    task.run(dir, policy, shard, console)
}
