//! Writing of an output folder as a transaction, so that a crash at any moment leaves either the
//! old contents or the new.
//!
//! A job locks the folder and writes its files to a hidden staging folder. Renaming the staging
//! folder commits them. The files are then moved into place, and if that is interrupted, the next
//! process to open the folder finishes it. A fingerprint is a hash of everything that determines a
//! job's results. The manifest is the JSON file that records it and lists the folder's files. A
//! checkpoint is the saved state from which an interrupted job continues.

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions};
use std::path::{Path, PathBuf};

use serde_json::{Map, Value};
use tractable_core::error::{self, Result, refuse};
use tractable_core::remark::Remark;

use super::atomic_write::{OutputFile, sync_directory, write_atomically, write_json};
use super::layout::{
    CHECKPOINT_FILE, ExistingOutput, OBSOLETE_LIST_FILE, OutputLayout, OverwritePolicy,
    PENDING_JOB_FILE, PendingJob,
};
use super::lock::{FolderLock, LOCK_FILE};
use super::manifest::{self, FORMAT_VERSION, Manifest, ManifestEntry};
use super::sink::{OutputSink, StoredFile, StoredFiles};

/// The outcome of asking to write to an output folder.
pub enum FolderClaim {
    /// The folder already holds finished results with the same fingerprint, so there is nothing to
    /// do. Their files have been verified against this manifest.
    UpToDate(Manifest),
    /// The folder is locked and ready for writing.
    Writable(OutputFolder),
}

/// An output folder that this process has locked and is writing to.
pub struct OutputFolder {
    dir: PathBuf,
    layout: &'static OutputLayout,
    fingerprint: String,
    /// The names of the files of the earlier results that are being replaced.
    replaced: Vec<String>,
    /// Whether this job created the folder, in which case it is removed again if the job leaves
    /// nothing in it.
    created: bool,
    lock: FolderLock,
}

impl OutputLayout {
    /// Locks the folder `dir` for writing the results with this `fingerprint`, and prepares its
    /// staging folder or continues an unfinished one. Returns an error if the folder holds results
    /// that `policy` does not allow to be replaced.
    pub fn claim(
        &'static self,
        dir: &Path,
        fingerprint: &str,
        policy: OverwritePolicy,
    ) -> Result<FolderClaim> {
        if dir.exists() && !dir.is_dir() {
            refuse!(
                "{} is a file, not a folder. Choose another place with --out",
                dir.display()
            );
        }
        // Checking before locking leaves the folder untouched if it is up to date or cannot be
        // used. It may be read-only.
        if !self.committed_dir(dir).exists()
            && let ExistingOutput::Same(manifest) =
                self.check_existing_output(dir, fingerprint, policy)?
        {
            return Ok(FolderClaim::UpToDate(manifest));
        }
        let created = !dir.exists();
        fs::create_dir_all(dir).map_err(|cause| error::cannot_write(dir, cause))?;
        let lock = FolderLock::exclusive(dir)?;
        self.finish_commit(dir)?;
        // The check is repeated under the lock, since the folder may have changed.
        let replaced = match self.check_existing_output(dir, fingerprint, policy)? {
            ExistingOutput::Same(manifest) => return Ok(FolderClaim::UpToDate(manifest)),
            ExistingOutput::Replaceable(names) => names,
        };
        let staging = self.staging_dir(dir);
        let pending_job = self.pending_job(dir);
        // Unfinished work with the same fingerprint is continued, unless `--force` is given without
        // `--resume`.
        let continues = pending_job
            .as_ref()
            .is_some_and(|pending_job| pending_job.fingerprint == fingerprint)
            && (policy.resume || !policy.force);
        if !continues {
            if staging.exists() {
                fs::remove_dir_all(&staging).map_err(|cause| error::cannot_write(dir, cause))?;
            }
            fs::create_dir(&staging).map_err(|cause| error::cannot_write(dir, cause))?;
        }
        let folder = OutputFolder {
            dir: dir.into(),
            layout: self,
            fingerprint: fingerprint.into(),
            replaced,
            created,
            lock,
        };
        folder.remove_staged_files();
        if !continues {
            write_json(
                &staging.join(PENDING_JOB_FILE),
                &PendingJob {
                    fingerprint: fingerprint.into(),
                    force: policy.force,
                },
                false,
            )?;
        }
        Ok(FolderClaim::Writable(folder))
    }

    /// Locks the folder `dir` for writing, to replace any earlier output of this kind. It is meant
    /// for output that is cheap to make again.
    pub fn claim_replacing(&'static self, dir: &Path, fingerprint: &str) -> Result<OutputFolder> {
        match self.claim(
            dir,
            fingerprint,
            OverwritePolicy {
                force: true,
                ..OverwritePolicy::default()
            },
        )? {
            FolderClaim::Writable(folder) => Ok(folder),
            // This does not arise, since with `force` no folder counts as up to date.
            FolderClaim::UpToDate(_) => Err(error::cannot_write(dir, "it is in use")),
        }
    }

    /// Removes the output of this kind from the folder `dir`. Returns an error if one of its files
    /// has been edited.
    pub fn remove(&'static self, dir: &Path) -> Result<()> {
        // Committing no files removes all the earlier ones. The empty fingerprint goes only into
        // the manifest, which is then removed too.
        self.claim_replacing(dir, "")?
            .commit(Map::new(), BTreeMap::new())?;
        fs::remove_file(self.manifest_path(dir)).map_err(|cause| error::cannot_write(dir, cause))
    }

    /// Locks the finished folder `dir` in order to change some of its files, and returns it with
    /// its current manifest.
    pub fn amend(&'static self, dir: &Path) -> Result<(OutputFolder, Manifest)> {
        let fingerprint = self.open(dir)?.fingerprint;
        if self.staging_dir(dir).join(CHECKPOINT_FILE).exists() {
            refuse!(
                "{} also holds an unfinished run. Finish it with `tractable {} CONFIG --resume` \
                 first",
                dir.display(),
                self.resume_command()
            );
        }
        let folder = self.claim_replacing(dir, &fingerprint)?;
        Ok((folder, self.open(dir)?))
    }
}

impl OutputFolder {
    /// Returns the path of the staging folder, which holds the files until the commit. Files whose
    /// names start with a dot are scratch files, and are not moved into place.
    pub fn staging_dir(&self) -> PathBuf {
        self.layout.staging_dir(&self.dir)
    }

    /// Returns the notice to show if the file system does not support locks.
    pub fn remarks(&self) -> Vec<Remark> {
        self.lock.notice.iter().cloned().collect()
    }

    /// Deletes the checkpoint, for a job that cannot succeed as it is configured and so should not
    /// be resumed.
    pub fn discard_checkpoint(&self) {
        let _ = fs::remove_file(self.staging_dir().join(CHECKPOINT_FILE));
    }

    /// Returns the names of the result files that are in the staging folder.
    fn staged_files(&self) -> Vec<&'static str> {
        self.layout
            .files
            .iter()
            .copied()
            .filter(|name| self.staging_dir().join(name).exists())
            .collect()
    }

    /// Removes the result files from the staging folder. A resumed job writes them again.
    fn remove_staged_files(&self) {
        for name in self.staged_files().iter() {
            let _ = fs::remove_file(self.staging_dir().join(name));
        }
    }

    /// Commits the staged files and moves them into place. The new manifest holds `details`, and
    /// lists the staged files and the earlier files in `kept`. All other files of the earlier
    /// results are removed. Returns the new manifest.
    pub fn commit(
        self,
        details: Map<String, Value>,
        mut kept: BTreeMap<String, ManifestEntry>,
    ) -> Result<Manifest> {
        let staging = self.staging_dir();
        // Earlier results are removed only after the new ones have been synced to the disk.
        let durable = !self.replaced.is_empty();
        // The folder is checked again, since the user may have saved a file there while the job
        // ran.
        let force = OverwritePolicy {
            force: true,
            ..OverwritePolicy::default()
        };
        self.layout
            .check_existing_output(&self.dir, &self.fingerprint, force)?;
        for name in self.staged_files() {
            let path = staging.join(name);
            let failed = |cause| error::cannot_write(&path, cause);
            if durable {
                OpenOptions::new()
                    .append(true)
                    .open(&path)
                    .and_then(|file| file.sync_all())
                    .map_err(failed)?;
            }
            kept.insert(
                name.into(),
                ManifestEntry::from_file(&path).map_err(failed)?,
            );
        }
        let obsolete: Vec<&str> = self
            .replaced
            .iter()
            .filter(|name| !kept.contains_key(*name))
            .map(String::as_str)
            .collect();
        write_atomically(
            &staging.join(OBSOLETE_LIST_FILE),
            &[obsolete.join("\n").as_bytes()],
            durable,
        )?;
        let version = env!("CARGO_PKG_VERSION").into();
        let manifest = Manifest {
            format_version: FORMAT_VERSION,
            version,
            fingerprint: self.fingerprint.clone(),
            details,
            files: kept,
        };
        write_json(&self.layout.manifest_path(&staging), &manifest, durable)?;
        // This rename is the commit.
        fs::rename(&staging, self.layout.committed_dir(&self.dir))
            .map_err(|cause| error::cannot_write(&self.dir, cause))?;
        if durable {
            let synced = sync_directory(&self.layout.committed_dir(&self.dir))
                .and_then(|()| sync_directory(&self.dir));
            synced.map_err(|cause| error::cannot_write(&self.dir, cause))?;
        }
        self.layout.finish_commit(&self.dir)?;
        Ok(manifest)
    }
}

impl OutputSink for OutputFolder {
    fn create(&self, name: &str) -> Result<OutputFile> {
        OutputFile::on_disk(&self.staging_dir().join(name))
    }

    fn files(&self) -> StoredFiles {
        self.staged_files()
            .into_iter()
            .map(|name| {
                (
                    name.into(),
                    StoredFile::OnDisk(self.staging_dir().join(name)),
                )
            })
            .collect()
    }

    fn scratch_dir(&self) -> Option<PathBuf> {
        Some(self.staging_dir())
    }

    /// Saves the checkpoint durably, preceded by its SHA-256 checksum.
    fn save_checkpoint(&self, checkpoint: &[u8]) -> Result<()> {
        write_atomically(
            &self.staging_dir().join(CHECKPOINT_FILE),
            &[manifest::digest(checkpoint).as_bytes(), checkpoint],
            true,
        )
    }

    fn load_checkpoint(&self) -> Result<Option<Vec<u8>>> {
        let Ok(mut bytes) = fs::read(self.staging_dir().join(CHECKPOINT_FILE)) else {
            return Ok(None);
        };
        let checksum: Vec<u8> = bytes
            .drain(..manifest::DIGEST_LENGTH.min(bytes.len()))
            .collect();
        if manifest::digest(&bytes).as_bytes() != checksum {
            refuse!(
                "the checkpoint in {} is damaged. Start again with --force",
                self.dir.display()
            );
        }
        Ok(Some(bytes))
    }
}

/// A job that stops without committing leaves its staging folder only if that holds a checkpoint.
impl Drop for OutputFolder {
    fn drop(&mut self) {
        self.remove_staged_files();
        if self.staging_dir().exists() && !self.staging_dir().join(CHECKPOINT_FILE).exists() {
            let _ = fs::remove_dir_all(self.staging_dir());
            // The one remaining entry is the lock file.
            if self.created && fs::read_dir(&self.dir).is_ok_and(|entries| entries.count() == 1) {
                let _ = fs::remove_file(self.dir.join(LOCK_FILE))
                    .and_then(|()| fs::remove_dir(&self.dir));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    static NOTES: OutputLayout = OutputLayout {
        name: "notes",
        files: &["a.txt", "b.txt", "c.txt"],
        deletable: &[],
    };

    /// Commits the files `names` to `dir`, with `version` as both their text and the fingerprint.
    fn write(dir: &Path, version: &str, names: [&str; 2]) {
        let folder = NOTES.claim_replacing(dir, version).unwrap();
        for name in names.iter() {
            folder.write_text(name, version).unwrap();
        }
        folder.commit(Map::new(), BTreeMap::new()).unwrap();
    }

    #[test]
    fn a_commit_interrupted_at_any_step_is_finished_by_the_next_reader() {
        // A commit has five steps: it removes the old manifest and the obsolete b.txt, and then
        // moves in a.txt, c.txt and the new manifest. The test builds a committed folder, and takes
        // only the first `steps` of them.
        for steps in 0..=5 {
            let old = tempfile::tempdir().unwrap();
            let new = tempfile::tempdir().unwrap();
            let dir = old.path();
            let committed = NOTES.committed_dir(old.path());
            write(dir, "old", ["a.txt", "b.txt"]);
            write(new.path(), "new", ["a.txt", "c.txt"]);
            fs::write(new.path().join(OBSOLETE_LIST_FILE), "b.txt").unwrap();
            fs::rename(new.path(), &committed).unwrap();
            for (step, name) in ["notes.json", "b.txt", "a.txt", "c.txt", "notes.json"]
                .iter()
                .enumerate()
                .take(steps)
            {
                if step < 2 {
                    fs::remove_file(dir.join(name))
                } else {
                    fs::rename(committed.join(name), dir.join(name))
                }
                .unwrap();
            }
            let manifest = NOTES.open(dir).unwrap();
            manifest.verify(dir, |_| true).unwrap();
            assert!(
                manifest.fingerprint == "new" && !dir.join("b.txt").exists() && !committed.exists(),
                "after {steps} steps"
            );
        }
    }
}
