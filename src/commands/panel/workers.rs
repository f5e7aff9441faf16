//! Runs the series of a panel in parallel on worker threads, and then writes the combined tables.
//!
//! If only one *shard* (a part of the series) is run, a shard record is written instead, and the
//! `merge` command combines the tables later. A *panel* is a data set of many series that are
//! fitted one by one. The *combined tables* stack the rows of all the series.

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::{Map, Value, json};
use tractable_core::error::Result;
use tractable_readers::process::interrupt;

use super::merge;
use super::series_job::{SeriesJob, run_series};
use super::series_outcome::{PanelSeriesEntry, SeriesOutcome, report_outcomes};
use super::shard_record::{ShardRecord, require_replaceable_record};
use crate::commands::output::Output;
use crate::commands::top_folder_lock::{Shard, TopFolderLock};
use crate::config::Config;
use crate::report::Console;
use crate::store::{OverwritePolicy, SERIES_FOLDER, lock, manifest};

/// The number of hexadecimal digits in the seed of a series. They make 52 bits, which every JSON
/// reader represents exactly.
const SEED_HEX_DIGITS: usize = 13;

/// Returns the configuration of one series. Its seed is a hash of the panel's seed and the series'
/// name, so its draws do not depend on the other series.
pub fn series_config(config: &Config, name: &str) -> Config {
    let hash = manifest::digest(
        json!([config.sampling_plan.seed, name])
            .to_string()
            .as_bytes(),
    );
    config.for_panel_member(
        name,
        u64::from_str_radix(&hash[..SEED_HEX_DIGITS], 16).unwrap_or_default(),
    )
}

/// A fit or a backtest that is to be done for every series of a panel.
pub struct PanelTask<'a, J> {
    /// The label of the progress bar.
    pub progress_label: &'a str,
    /// The names of all the series of the panel, including those of other shards.
    pub series_names: &'a [String],
    /// The configuration, which is hashed with `series_names` to distinguish the shards of one
    /// panel from those of another.
    pub configuration: Map<String, Value>,
    /// The function that builds the job of the series with a given name.
    pub build_job: &'a (dyn Fn(&str) -> Result<J> + Sync),
}

impl<J: SeriesJob> PanelTask<'_, J> {
    /// Returns a hash of the program's version, the configuration and the names of the series. All
    /// the shards of one panel have the same hash.
    fn panel_hash(&self) -> String {
        let mut settings = json!([env!("CARGO_PKG_VERSION"), self.configuration]);
        settings.sort_all_objects();
        manifest::digest(json!([settings, self.series_names]).to_string().as_bytes())
    }

    /// Processes the series with these `names` on worker threads, into their folders under `dir`,
    /// and returns their outcomes sorted by name.
    ///
    /// Each worker has its own thread pool. With a shared pool, work stealing could start one
    /// series on the stack of another, which would then have to wait. Separate pools also limit
    /// memory to one series for each worker.
    fn process_in_parallel(
        &self,
        names: &[&String],
        dir: &Path,
        policy: OverwritePolicy,
        console: &Console,
    ) -> Result<Vec<SeriesOutcome>> {
        let threads = rayon::current_num_threads();
        let workers = threads.min(names.len());
        let next_index = AtomicUsize::new(0);
        let bar = console.counter(self.progress_label, names.len());
        let interrupt_flag = interrupt::current_flag();
        let process_series = |name: &str| match (self.build_job)(name) {
            Ok(job) => run_series(&job, name, dir, policy, console),
            // The `false` says that the failure is not due to results in the series' folder.
            Err(error) => SeriesOutcome::failed(name, &error, false),
        };
        let worker_loop = || -> Result<Vec<SeriesOutcome>> {
            interrupt::set_thread_flag(interrupt_flag.clone());
            let pool = interrupt::thread_pool(threads / workers, interrupt_flag.clone())?;
            let mut outcomes = Vec::new();
            while let Some(name) = names.get(next_index.fetch_add(1, Ordering::Relaxed)) {
                interrupt::check()?;
                outcomes.push(pool.install(|| process_series(name)));
                bar.increment();
            }
            Ok(outcomes)
        };
        let mut outcomes = Vec::new();
        std::thread::scope(|scope| -> Result<()> {
            let handles: Vec<_> = (0..workers).map(|_| scope.spawn(worker_loop)).collect();
            for handle in handles {
                outcomes.extend(
                    handle
                        .join()
                        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?,
                );
            }
            Ok(())
        })?;
        interrupt::check()?;
        outcomes.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(outcomes)
    }

    /// Processes the whole panel and writes its combined tables to `dir`, or processes one `shard`
    /// and writes its record. Shard i of n takes every n-th series, starting with the i-th.
    pub fn run(
        &self,
        dir: &Path,
        policy: OverwritePolicy,
        shard: Option<Shard>,
        console: &Console,
    ) -> Result<Output> {
        // A whole panel is processed as the only shard of a split into one.
        let effective_shard = shard.unwrap_or(Shard { index: 1, count: 1 });
        let folder_lock = TopFolderLock::acquire(dir, J::RESULT_KIND.folder_kind(), policy, shard)?;
        console.remarks(lock::check_writable(&dir.join(SERIES_FOLDER))?.as_slice());
        if let Some(shard) = shard {
            require_replaceable_record(&shard.record_path(dir))?;
        }
        let names: Vec<&String> = self
            .series_names
            .iter()
            .skip(effective_shard.index - 1)
            .step_by(effective_shard.count)
            .collect();
        let outcomes = self.process_in_parallel(&names, dir, policy, console)?;
        let Some(shard) = shard else {
            let series = outcomes
                .into_iter()
                .map(|outcome| PanelSeriesEntry::new(outcome, dir));
            return merge::write_combined_tables(
                J::RESULT_KIND,
                series.collect(),
                dir,
                folder_lock,
                console,
            );
        };
        let closing_line = format!(
            "When every shard is done, run `tractable merge {}`.",
            dir.display()
        );
        let output = report_outcomes(&outcomes, &closing_line, console);
        let record = ShardRecord {
            panel: self.panel_hash(),
            product: J::RESULT_KIND,
            shard,
            members: outcomes,
            models: Vec::new(),
        };
        record.write(dir)?;
        Ok(output)
    }
}
