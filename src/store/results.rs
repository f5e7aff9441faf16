//! The finished results of any command, in memory or in a folder, which can be saved to another.

use std::path::Path;

use serde_json::{Map, Value};

use super::contents::{Contents, Policy};
use super::files::Draft;
use super::folder::Claim;
use super::sink::{Files, Sink};
use tractable_core::error::{self, Result};

/// All that a folder of results holds.
#[derive(Clone)]
pub struct Results {
    pub contents: &'static Contents,
    pub fingerprint: String,
    /// What its manifest says besides the list of files.
    pub details: Map<String, Value>,
    pub files: Files,
}

impl Results {
    /// Those of a folder, which is checked. Its files are read only when they are asked for.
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

    /// Writes a folder under the rules of the command that makes such folders.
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
