//! The `backtest` command for a panel. Each series is backtested separately, with all the models of
//! the configuration.

use std::path::Path;

use super::member::{Member, Product, member_folder, warn};
use super::workers::{Round, member_config};
use crate::commands::backtest::{self, Study};
use crate::commands::output::Output;
use crate::commands::reservation::Shard;
use crate::config::Config;
use crate::report::Console;
use crate::store::{BACKTEST, Policy};
use tractable_core::error::{Result, refuse};
use tractable_core::remark;
use tractable_readers::Panel;

/// The data of a panel, from which the backtest of each series is built.
struct Panels<'a> {
    config: &'a Config,
    /// The panel as each model reads it, in the order of `config.models`.
    by_model: Vec<Panel>,
}

impl Panels<'_> {
    /// Builds the backtest of the series called `name`.
    fn study(&self, name: &str) -> Result<Study> {
        // The configuration of a series may name only its own column, but the file was opened for
        // all the columns. So the panel's request is used, with only the series' `centred_before`.
        Study::new(&member_config(self.config, name), &|model, own| {
            let mut request = self.config.request_for(&self.config.models[model])?;
            request.centred_before = own.centred_before;
            self.by_model[model].load(name, &request)
        })
    }

    /// Returns an error if no series can be backtested. The configuration is then probably at
    /// fault, and the error is that of the first series.
    fn require_a_study(&self, names: &[String]) -> Result<()> {
        let mut studies = names.iter().map(|name| self.study(name).map(drop));
        match studies.next() {
            Some(Err(error)) => studies.find_map(Result::ok).ok_or(error),
            Some(Ok(())) => Ok(()),
            None => refuse!(
                "{} has no series. Check data.by",
                self.config.request.path.display()
            ),
        }
    }

    /// Backtests one series into its folder under `dir`. A failure is recorded in the returned
    /// outcome, so that it does not stop the other series.
    fn test(&self, name: &str, dir: &Path, policy: Policy, console: &Console) -> Member {
        let study = match self.study(name) {
            Ok(study) => study,
            Err(error) => return Member::failed(name, &error, false),
        };
        warn(console, name, &remark::warnings(&study.remarks));
        let folder = member_folder(dir, name);
        let fingerprint = study.fingerprint();
        match backtest::run_into(&study, &folder, policy, &Console::silent()) {
            Ok(info) => Member {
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
            Err(error) => Member::failed(
                name,
                &error,
                BACKTEST.foresee(&folder, &fingerprint, policy).is_err(),
            ),
        }
    }
}

/// Backtests every series, or those of one `shard`, and writes the combined tables or the shard's
/// record to `dir`.
pub fn run(
    config: &Config,
    dir: &Path,
    policy: Policy,
    shard: Option<Shard>,
    console: &Console,
) -> Result<Output> {
    let open = |choice| Panel::open(&config.request_for(choice)?);
    let panels = Panels {
        config,
        by_model: config.models.iter().map(open).collect::<Result<_>>()?,
    };
    let names = panels.by_model[0].names();
    console.remarks(&panels.by_model[0].notes.remarks);
    panels.require_a_study(&names)?;
    let models = config
        .models
        .iter()
        .map(|choice| choice.section.values().clone());
    let round = Round {
        product: Product::Backtests,
        label: "series",
        names: &names,
        configuration: config.resolved_backtest(models.collect()),
        work: &|name| panels.test(name, dir, policy, console),
    };
    round.run(dir, policy, shard, console)
}
