//! What a finished shard leaves for the merge.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::member::{Member, Product};
use crate::commands::reservation::Shard;
use crate::store::files;
use tractable_core::error::{self, Error, Result, refuse};

/// The file `shard-i-of-n.json`.
#[derive(Serialize, Deserialize)]
pub struct Receipt {
    /// A hash of the configuration and the names of all series.
    pub panel: String,
    #[serde(default)]
    pub product: Product,
    pub shard: Shard,
    pub members: Vec<Member>,
    /// In the top folder of a list, the names of the models, whose own folders hold their receipts.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub models: Vec<String>,
}

impl Receipt {
    /// Writes the receipt, and removes those of a split into another number of shards, which `merge`
    /// could not combine with it. The series' folders stay, so the new split fits none of them again.
    pub(super) fn write(&self, dir: &Path) -> Result<()> {
        files::write_json(&self.shard.receipt(dir), self, false)?;
        for path in receipt_files(dir)? {
            if let Ok(other) = read(&path)
                && other.shard.count != self.shard.count
                && other.shard.receipt(dir) == path
                && let Err(cause) = std::fs::remove_file(&path)
                // Another shard of this split may have removed it first.
                && cause.kind() != std::io::ErrorKind::NotFound
            {
                return Err(error::writing(&path, cause));
            }
        }
        Ok(())
    }
}

fn receipt_files(dir: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    let entries = std::fs::read_dir(dir).map_err(|cause| error::reading(dir, cause))?;
    for entry in entries.flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.starts_with("shard-") && name.ends_with(".json") {
            paths.push(entry.path());
        }
    }
    paths.sort();
    Ok(paths)
}

fn read(path: &Path) -> Result<Receipt> {
    let bytes = std::fs::read(path).map_err(|cause| error::reading(path, cause))?;
    serde_json::from_slice(&bytes).map_err(|cause| {
        Error::Input(format!(
            "{} is damaged ({cause}). Move it away, and run that shard again",
            path.display()
        ))
    })
}

/// The receipts in a folder.
pub(super) fn receipts(dir: &Path) -> Result<Vec<Receipt>> {
    receipt_files(dir)?.iter().map(|path| read(path)).collect()
}

/// Refuses to let a shard write its receipt over a file that is not one.
pub(super) fn require_own_receipt(path: &Path) -> Result<()> {
    if path.symlink_metadata().is_ok() && read(path).is_err() {
        refuse!(
            "{} is damaged, or was not written by tractable. Move it away, or choose another \
             folder",
            path.display()
        );
    }
    Ok(())
}
