//! The series of a panel or a shard, each on one thread, and what becomes of their results.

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

/// Hexadecimal digits of a series' seed: 52 bits, which any reader of JSON keeps exactly.
const SEED_DIGITS: usize = 13;

/// The configuration of one series. Its seed depends on its name alone, so its draws do not change with
/// its company.
pub fn member_config(config: &Config, name: &str) -> Config {
    let hash = manifest::digest(json!([config.plan.seed, name]).to_string().as_bytes());
    config.for_member(
        name,
        u64::from_str_radix(&hash[..SEED_DIGITS], 16).unwrap_or_default(),
    )
}

/// The same work for every series.
pub struct Round<'a> {
    pub product: Product,
    /// What the progress bar is called.
    pub label: &'a str,
    /// Of all the series of the panel.
    pub names: &'a [String],
    /// With the names, this tells the shards of one panel from those of another.
    pub configuration: Map<String, Value>,
    pub work: &'a (dyn Fn(&str) -> Member + Sync),
}

impl Round<'_> {
    fn identity(&self) -> String {
        let mut settings = json!([env!("CARGO_PKG_VERSION"), self.configuration]);
        settings.sort_all_objects();
        manifest::digest(json!([settings, self.names]).to_string().as_bytes())
    }

    /// Each worker has a pool of its own, so that a series never waits on a stack under another,
    /// and memory stays at one series a worker.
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

    /// Works through the whole panel and combines its tables, or through a `shard` and leaves a receipt.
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
