//! The record that a finished shard writes for the `merge` command.
//!
//! A *shard* is one of the n parts into which the series of a panel are split, so that separate
//! processes can fit them. A *panel* is a data set of many series that are fitted one by one. A
//! *model list* is a configuration with `[[model]]` tables.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tractable_core::error::{self, Error, Result, refuse};

use super::series_outcome::{PanelResultKind, SeriesOutcome};
use crate::commands::top_folder_lock::Shard;
use crate::store::atomic_write;

/// The contents of the file `shard-i-of-n.json`.
#[derive(Serialize, Deserialize)]
pub struct ShardRecord {
    /// A hash that is the same for all the shards of one job. It covers the configuration and the
    /// names of all the series or, in the top folder of a model list, the names of the models.
    pub panel: String,
    /// Whether the shard made runs or backtests.
    #[serde(default)]
    pub product: PanelResultKind,
    pub shard: Shard,
    /// The outcome of each series of the shard.
    pub members: Vec<SeriesOutcome>,
    /// The names of the models, if this record is in the top folder of a model list. The records
    /// with the outcomes of the series are then in the models' own folders.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub models: Vec<String>,
}

impl ShardRecord {
    /// Writes the record to `dir`, and removes the records of any split into a different number of
    /// shards, which `merge` could not combine with it. The folders of the series are kept, so the
    /// new split does not fit them again.
    pub(super) fn write(&self, dir: &Path) -> Result<()> {
        // The `false` means that the file is not synced to the disk.
        atomic_write::write_json(&self.shard.record_path(dir), self, false)?;
        for path in record_paths(dir)? {
            if let Ok(other) = read_record(&path)
                && other.shard.count != self.shard.count
                && other.shard.record_path(dir) == path
                && let Err(cause) = std::fs::remove_file(&path)
                // Another shard of this split may have removed it first.
                && cause.kind() != std::io::ErrorKind::NotFound
            {
                return Err(error::cannot_write(&path, cause));
            }
        }
        Ok(())
    }
}

/// Returns the paths of the `shard-*.json` files in `dir`, sorted by name.
fn record_paths(dir: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    let entries = std::fs::read_dir(dir).map_err(|cause| error::cannot_read(dir, cause))?;
    for entry in entries.flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.starts_with("shard-") && name.ends_with(".json") {
            paths.push(entry.path());
        }
    }
    paths.sort();
    Ok(paths)
}

fn read_record(path: &Path) -> Result<ShardRecord> {
    let bytes = std::fs::read(path).map_err(|cause| error::cannot_read(path, cause))?;
    serde_json::from_slice(&bytes).map_err(|cause| {
        Error::Input(format!(
            "{} is damaged ({cause}). Move it away, and run that shard again",
            path.display()
        ))
    })
}

/// Reads all the shard records in `dir`.
pub(super) fn read_shard_records(dir: &Path) -> Result<Vec<ShardRecord>> {
    record_paths(dir)?
        .iter()
        .map(|path| read_record(path))
        .collect()
}

/// Returns an error if `path` exists and is not a valid shard record, so that a shard does not
/// overwrite an unrelated file.
pub(super) fn require_replaceable_record(path: &Path) -> Result<()> {
    if path.symlink_metadata().is_ok() && read_record(path).is_err() {
        refuse!(
            "{} is damaged, or was not written by tractable. Move it away, or choose another \
             folder",
            path.display()
        );
    }
    Ok(())
}
