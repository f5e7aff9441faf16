//! Runs the series of a panel in parallel on worker threads, and then writes the combined tables.
//!
//! If only one *shard* (a part of the series) is run, a shard record is written instead, and the
//! `merge` command combines the tables later.

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::{Map, Value, json};

use super::member::{Member, Placed, Product, outcome};
use super::merge;
use super::receipt::{Receipt, require_own_receipt};
use crate::commands::output::Output;
use crate::commands::reservation::{Reservation, Shard};
use crate::config::Config;
use crate::report::Console;
use crate::store::{Policy, SERIES_FOLDER, lock, manifest};
use tractable_core::error::Result;
use tractable_readers::process::interrupt;

/// The number of hexadecimal digits in the seed of a series. They make 52 bits, which every JSON
/// reader represents exactly.
const SEED_DIGITS: usize = 13;

/// Returns the configuration of one series. Its seed is a hash of the panel's seed and the series'
/// name, so its draws do not depend on the other series.
pub fn member_config(config: &Config, name: &str) -> Config {
    let hash = manifest::digest(json!([config.plan.seed, name]).to_string().as_bytes());
    config.for_member(
        name,
        u64::from_str_radix(&hash[..SEED_DIGITS], 16).unwrap_or_default(),
    )
}

/// A fit or a backtest that is to be done for every series of a panel.
pub struct Round<'a> {
    pub product: Product,
    /// The label of the progress bar.
    pub label: &'a str,
    /// The names of all the series of the panel, including those of other shards.
    pub names: &'a [String],
    /// The configuration, which is hashed with `series_names` to distinguish the shards of one
    /// panel from those of another.
    pub configuration: Map<String, Value>,
    /// The function that fits or backtests the series with a given name.
    pub work: &'a (dyn Fn(&str) -> Member + Sync),
}

impl Round<'_> {
    /// Returns a hash of the program's version, the configuration and the names of the series. All
    /// the shards of one panel have the same hash.
    fn identity(&self) -> String {
        let mut settings = json!([env!("CARGO_PKG_VERSION"), self.configuration]);
        settings.sort_all_objects();
        manifest::digest(json!([settings, self.names]).to_string().as_bytes())
    }

    /// Processes the series with these `names` on worker threads, and returns their outcomes sorted
    /// by name.
    ///
    /// Each worker has its own thread pool. With a shared pool, work stealing could start one
    /// series on the stack of another, which would then have to wait. Separate pools also limit
    /// memory to one series for each worker.
    fn work_through(&self, names: &[&String], console: &Console) -> Result<Vec<Member>> {
        let threads = rayon::current_num_threads();
        let workers = threads.min(names.len());
        let next = AtomicUsize::new(0);
        let bar = console.counter(self.label, names.len());
        let flag = interrupt::flag();
        let work = || -> Result<Vec<Member>> {
            interrupt::adopt(flag.clone());
            let pool = interrupt::pool(threads / workers, flag.clone())?;
            let mut members = Vec::new();
            while let Some(name) = names.get(next.fetch_add(1, Ordering::Relaxed)) {
                interrupt::check()?;
                members.push(pool.install(|| (self.work)(name)));
                bar.advance();
            }
            Ok(members)
        };
        let mut members = Vec::new();
        std::thread::scope(|scope| -> Result<()> {
            let handles: Vec<_> = (0..workers).map(|_| scope.spawn(work)).collect();
            for handle in handles {
                members.extend(
                    handle
                        .join()
                        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?,
                );
            }
            Ok(())
        })?;
        interrupt::check()?;
        members.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(members)
    }

    /// Processes the whole panel and writes its combined tables to `dir`, or processes one `shard`
    /// and writes its record. Shard i of n takes every n-th series, starting with the i-th.
    pub fn run(
        &self,
        dir: &Path,
        policy: Policy,
        shard: Option<Shard>,
        console: &Console,
    ) -> Result<Output> {
        let part = shard.unwrap_or(Shard { index: 1, count: 1 });
        let reserved = Reservation::take(dir, self.product.kind(), policy, shard)?;
        console.remarks(lock::try_out(&dir.join(SERIES_FOLDER))?.as_slice());
        if let Some(shard) = shard {
            require_own_receipt(&shard.receipt(dir))?;
        }
        let names: Vec<&String> = self
            .names
            .iter()
            .skip(part.index - 1)
            .step_by(part.count)
            .collect();
        let members = self.work_through(&names, console)?;
        let Some(shard) = shard else {
            let series = members.into_iter().map(|member| Placed::new(member, dir));
            return merge::combine(self.product, series.collect(), dir, reserved, console);
        };
        let closing = format!(
            "When every shard is done, run `tractable merge {}`.",
            dir.display()
        );
        let output = outcome(&members, &closing, console);
        let receipt = Receipt {
            panel: self.identity(),
            product: self.product,
            shard,
            members,
            models: Vec::new(),
        };
        receipt.write(dir)?;
        Ok(output)
    }
}
