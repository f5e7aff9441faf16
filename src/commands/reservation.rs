//! Keeping other jobs out of the top folder of a panel or a list of models while it is written.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::store::lock::{LOCK, Lock};
use crate::store::{FolderKind, Policy};
use tractable_core::error::{self, Result, refuse};
use tractable_core::limits;

/// What the lock file of a shard is called, before its `i-of-n`.
const SHARD_LOCK: &str = ".lock-shard-";

/// Part `index`, from one, of `count`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shard {
    pub index: usize,
    pub count: usize,
}

impl Shard {
    /// The file in which a finished shard records its results.
    pub(super) fn receipt(self, dir: &Path) -> PathBuf {
        dir.join(format!("shard-{}-of-{}.json", self.index, self.count))
    }
}

impl std::str::FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        if let Some((index, count)) = text.split_once('/')
            && let (Ok(index), Ok(count)) = (index.trim().parse(), count.trim().parse())
            && (1..=count).contains(&index)
            && count <= limits::PANEL_SERIES
        {
            return Ok(Self { index, count });
        }
        Err("write i/n with i from 1 to n, such as 2/8")
    }
}

/// Whether `--force` lets results of one kind take the place of another. A model may gain rivals or lose
/// them, and only a list's page and manifest share its top folder with other results.
fn is_replaceable(held: FolderKind, wanted: FolderKind) -> bool {
    use FolderKind::{ModelList, Panel, Run};
    matches!(
        (held, wanted),
        (ModelList, Run | Panel) | (Run | Panel, ModelList)
    )
}

/// Refuses a folder that holds results of another kind than `wanted`, unless `policy` replaces them.
/// Returns the kind that is to be replaced, if any.
pub fn other_kind(dir: &Path, wanted: FolderKind, policy: Policy) -> Result<Option<FolderKind>> {
    use FolderKind::{Backtest, ModelList, Panel, PanelBacktest, Run};
    let mut rivals = vec![ModelList, Panel, PanelBacktest];
    // A single run and a single backtest refuse each other when they claim the folder.
    if rivals.contains(&wanted) {
        rivals.extend([Run, Backtest]);
    }
    let is_held = |kind: &FolderKind| *kind != wanted && kind.contents().is_in(dir);
    let Some(held) = rivals.into_iter().find(is_held) else {
        return Ok(None);
    };
    let remedy = if !is_replaceable(held, wanted) {
        "Move it away"
    } else if policy.force || policy.update {
        return Ok(Some(held));
    } else {
        "Replace it with --force, in a run without shards"
    };
    refuse!(
        "{} holds {}, which is kept, and this is {}. {remedy}, or choose another folder with --out",
        dir.display(),
        held.noun(),
        wanted.noun()
    )
}

/// A hold on a top folder, which ends when this is dropped.
pub struct Reservation {
    _locks: Vec<Lock>,
    replaced: Option<FolderKind>,
}

/// Shards of one split share a folder. Each locks a file of its own too, which keeps out a second copy of
/// it and the shards of any other split, since those would fit the same series.
fn shard_locks(dir: &Path, shard: Shard) -> Result<Vec<Lock>> {
    let split = format!("-of-{}", shard.count);
    let locks = vec![
        Lock::share(dir, LOCK)?,
        Lock::take_part(dir, &format!("{SHARD_LOCK}{}{split}", shard.index))?,
    ];
    let entries = std::fs::read_dir(dir).map_err(|cause| error::writing(dir, cause))?;
    for entry in entries.flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.starts_with(SHARD_LOCK) && !name.ends_with(&split) {
            Lock::share(dir, &name)?;
        }
    }
    Ok(locks)
}

impl Reservation {
    /// Locks `dir` for results of this `kind`, or for one `shard` of them. Whatever would stop those
    /// results from being written at the end is refused now.
    pub fn take(
        dir: &Path,
        kind: FolderKind,
        policy: Policy,
        shard: Option<Shard>,
    ) -> Result<Self> {
        if dir.exists() && !dir.is_dir() {
            refuse!(
                "{} is a file, not a folder. Choose another place with --out",
                dir.display()
            );
        }
        // Shards end in `merge`, which replaces no other kind.
        let policy = if shard.is_some() {
            Policy::default()
        } else {
            policy
        };
        let replaced = other_kind(dir, kind, policy)?;
        let force = Policy {
            force: true,
            ..Policy::default()
        };
        replaced
            .unwrap_or(kind)
            .contents()
            .foresee(dir, "", force)?;
        std::fs::create_dir_all(dir).map_err(|cause| error::writing(dir, cause))?;
        let locks = match shard {
            Some(shard) => shard_locks(dir, shard)?,
            None => vec![Lock::take(dir)?],
        };
        Ok(Self {
            _locks: locks,
            replaced,
        })
    }

    /// Ends the hold so that the finished results can claim `dir`, and removes those that they replace.
    pub fn release(self, dir: &Path) -> Result<()> {
        let replaced = self.replaced;
        drop(self);
        match replaced {
            Some(kind) => kind.contents().remove(dir),
            None => Ok(()),
        }
    }
}
