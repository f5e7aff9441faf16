//! The finished results of any command, held in memory or in a folder, and the saving of them to
//! another folder.
//!
//! The manifest is the JSON file that marks a folder as complete, and lists its files with their
//! sizes and checksums.

use std::path::Path;

use serde_json::{Map, Value};
use tractable_core::error::{self, Result};

use super::atomic_write::OutputFile;
use super::folder::FolderClaim;
use super::layout::{OutputLayout, OverwritePolicy};
use super::manifest::Manifest;
use super::sink::{OutputSink, StoredFiles};

/// The files and the manifest fields of one finished set of results.
#[derive(Clone)]
pub struct StoredResults {
    /// The kind of output, with the names of its files.
    pub layout: &'static OutputLayout,
    /// The hash of everything that determines the results.
    pub fingerprint: String,
    /// The fields of the manifest that are specific to this kind of output.
    pub details: Map<String, Value>,
    pub files: StoredFiles,
}

impl StoredResults {
    /// Opens the results in the folder `dir`, and verifies them against the manifest. The tables
    /// are loaded only when they are asked for.
    pub fn open(layout: &'static OutputLayout, dir: &Path) -> Result<Self> {
        Self::from_manifest(layout, dir, layout.open(dir)?)
    }

    /// Opens the results in the folder `dir`, whose `manifest` has already been read, and verifies
    /// them against it.
    pub fn from_manifest(
        layout: &'static OutputLayout,
        dir: &Path,
        manifest: Manifest,
    ) -> Result<Self> {
        layout.verify(dir, &manifest)?;
        Ok(Self {
            layout,
            files: layout.listed_files(dir, &manifest),
            fingerprint: manifest.fingerprint,
            details: manifest.details,
        })
    }

    /// Writes the results to the folder `dir`. It does nothing if the folder already holds the same
    /// results, and replaces different ones only if `force` is true.
    pub fn save(&self, dir: &Path, force: bool) -> Result<()> {
        // `claim` locks the folder for writing, unless it already holds these results.
        let FolderClaim::Writable(folder) = self.layout.claim(
            dir,
            &self.fingerprint,
            OverwritePolicy {
                force,
                ..OverwritePolicy::default()
            },
        )?
        else {
            return Ok(());
        };
        for (name, file) in &self.files {
            let bytes = file.bytes()?;
            let OutputFile { mut writer, path } = folder.create(name)?;
            writer
                .write_all(&bytes)
                .map_err(|cause| error::cannot_write(&path, cause))?;
        }
        // The empty map means that no file of any earlier results is kept.
        folder.commit(self.details.clone(), Default::default())?;
        Ok(())
    }
}
