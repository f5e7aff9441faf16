//! The sequence by which a run or a backtest fills its output folder: claim the folder, write the
//! files, and commit them.
//!
//! To *claim* a folder is to lock it and check that what it holds may be replaced. The files are
//! *staged* in a temporary subfolder. To *commit* them is to move them into place with a
//! *manifest*, the JSON file that lists them.

use std::path::Path;

use serde_json::{Map, Value};
use tractable_core::error::{Error, Result};

use crate::report::Console;
use crate::store::manifest::Manifest;
use crate::store::{FolderClaim, OutputFolder, OutputLayout, OverwritePolicy};

/// The output of a job that saves checkpoints, and that is skipped if its results already exist.
pub struct ResumableOutput<'a> {
    /// The names of the manifest and the files of this kind of result.
    pub layout: &'static OutputLayout,
    pub dir: &'a Path,
    /// The hash of everything that determines the job's results.
    pub fingerprint: &'a str,
    /// What `--force`, `--resume` and `--update` allow to be done with existing results.
    pub policy: OverwritePolicy,
    /// The notice, after the folder's name, that says that the folder already holds the results.
    pub up_to_date_notice: &'static str,
}

impl ResumableOutput<'_> {
    /// Claims the folder, calls `write_files` to stage the files and to return the details for the
    /// manifest, and commits them. `write_files` is not called if the folder is up to date.
    ///
    /// Returns the folder's manifest. The files match it, so they need not be verified again.
    pub fn write(
        &self,
        console: &Console,
        write_files: impl FnOnce(&OutputFolder) -> Result<Map<String, Value>>,
    ) -> Result<Manifest> {
        let folder = match self.layout.claim(self.dir, self.fingerprint, self.policy)? {
            FolderClaim::Writable(folder) => folder,
            FolderClaim::UpToDate(manifest) => {
                console.notice(format!("{} {}", self.dir.display(), self.up_to_date_notice));
                return Ok(manifest);
            }
        };
        console.remarks(&folder.remarks());
        let details = write_files(&folder);
        // A job that fails on its input cannot succeed as it is configured, so it is not resumed.
        if let Err(Error::Input(_)) = details {
            folder.discard_checkpoint();
        }
        // The second argument lists the files to keep from earlier results, and is empty.
        folder.commit(details?, Default::default())
    }
}
