//! The finished results of any command, held in memory or in a folder, and the saving of them to
//! another folder.

use std::path::Path;

use serde_json::{Map, Value};

use super::contents::{Contents, Policy};
use super::files::Draft;
use super::folder::Claim;
use super::sink::{Files, Sink};
use tractable_core::error::{self, Result};

/// The files and the manifest fields of one finished set of results.
#[derive(Clone)]
pub struct Results {
    /// The kind of output, with the names of its files.
    pub contents: &'static Contents,
    /// The hash of everything that determines the results.
    pub fingerprint: String,
    /// The fields of the manifest that are specific to this kind of output.
    pub details: Map<String, Value>,
    pub files: Files,
}

impl Results {
    /// Opens the results in the folder `dir`, and verifies them against the manifest. The tables
    /// are loaded only when they are asked for.
    pub fn open(contents: &'static Contents, dir: &Path) -> Result<Self> {
        let manifest = contents.open(dir)?;
        contents.verify(dir, &manifest)?;
        Ok(Self {
            contents,
            files: contents.held(dir, &manifest),
            fingerprint: manifest.fingerprint,
            details: manifest.details,
        })
    }

    /// Writes the results to the folder `dir`. It does nothing if the folder already holds the same
    /// results, and replaces different ones only if `force` is true.
    pub fn save(&self, dir: &Path, force: bool) -> Result<()> {
        let Claim::Open(folder) = self.contents.claim(
            dir,
            &self.fingerprint,
            Policy {
                force,
                ..Policy::default()
            },
        )?
        else {
            return Ok(());
        };
        for (name, held) in &self.files {
            let bytes = held.bytes()?;
            let Draft { mut writer, path } = folder.create(name)?;
            writer
                .write_all(&bytes)
                .map_err(|cause| error::writing(&path, cause))?;
        }
        folder.commit(self.details.clone(), Default::default())
    }
}
