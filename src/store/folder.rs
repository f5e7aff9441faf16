//! Writing a folder so that a crash at any moment leaves either the old contents or the new.
//!
//! Files are written to a hidden staging folder under a lock. Renaming that folder is the commit.
//! The swap that follows can be repeated, and whoever opens the folder next finishes it.

use std::collections::BTreeMap;
use std::fs::{self, File, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::lock::{LOCK, Lock};
use super::manifest::{self, Entry, FORMAT_VERSION, Found, Manifest};
use super::{Frame, parquet};
use crate::error::{Error, Result, refuse};
use crate::remark::Remark;

/// One kind of output.
pub struct Contents {
    /// The manifest is this name with `.json`.
    pub name: &'static str,
    /// Every file that it may write.
    pub files: &'static [&'static str],
    /// Those that a user may delete without harm.
    pub expendable: &'static [&'static str],
}

#[derive(Clone, Copy, Default)]
pub struct Policy {
    pub force: bool,
    pub resume: bool,
    /// Whether to replace a different result, as `force` does, but keep or continue this one.
    pub update: bool,
}

pub enum Claim {
    /// The folder already holds this very result.
    Finished,
    Open(Folder),
}

/// What an unfinished job set out to do.
#[derive(Serialize, Deserialize)]
struct Intent {
    fingerprint: String,
    force: bool,
}

const INTENT: &str = ".intent";
const CHECKPOINT: &str = ".checkpoint";
/// The files that a committed swap removes.
const OBSOLETE: &str = ".obsolete";

pub struct Folder {
    dir: PathBuf,
    contents: &'static Contents,
    fingerprint: String,
    /// The files of the result that is being replaced.
    replaced: Vec<String>,
    created: bool,
    lock: Lock,
}

impl Contents {
    pub fn manifest(&self, dir: &Path) -> PathBuf {
        dir.join(format!("{}.json", self.name))
    }

    /// Whether a listed file has to be as it was written. Pages are never read back.
    pub fn matters(&self, dir: &Path, name: &str) -> bool {
        !self.expendable.contains(&name) || (!name.ends_with(".html") && dir.join(name).exists())
    }

    fn staging(&self, dir: &Path) -> PathBuf {
        dir.join(format!(".unfinished-{}", self.name))
    }

    fn committed(&self, dir: &Path) -> PathBuf {
        dir.join(format!(".finished-{}", self.name))
    }

    fn intent(&self, dir: &Path) -> Option<Intent> {
        serde_json::from_slice(&fs::read(self.staging(dir).join(INTENT)).ok()?).ok()
    }

    /// Moves committed files into place, the manifest last. The caller holds the lock.
    fn swap(&self, dir: &Path) -> Result<()> {
        let (from, manifest) = (self.committed(dir), self.manifest(dir));
        let steps = || -> std::io::Result<()> {
            if let Found::Sound(new) = manifest::find(&self.manifest(&from)) {
                let obsolete = fs::read_to_string(from.join(OBSOLETE))?;
                let obsolete = obsolete.lines().filter_map(|name| Some(dir.join(Path::new(name).file_name()?)));
                std::iter::once(manifest.clone())
                    .chain(obsolete)
                    .filter(|path| path.exists())
                    .try_for_each(fs::remove_file)?;
                new.files
                    .keys()
                    .filter(|name| from.join(name).exists())
                    .try_for_each(|name| fs::rename(from.join(name), dir.join(name)))?;
                fs::rename(self.manifest(&from), &manifest)?;
                sync_directory(dir)?;
            }
            fs::remove_dir_all(&from)
        };
        if from.exists() { steps().map_err(|cause| Error::writing(dir, cause)) } else { Ok(()) }
    }

    /// The manifest of a complete folder.
    pub fn open(&self, dir: &Path) -> Result<Manifest> {
        if self.committed(dir).exists() {
            let _lock = Lock::take(dir)?;
            self.swap(dir)?;
        }
        let found = manifest::find(&self.manifest(dir));
        if matches!(found, Found::Nothing) && self.staging(dir).exists() {
            refuse!(
                "{} holds an unfinished run. Wait for it, or finish it with `tractable run CONFIG --resume`",
                dir.display()
            );
        }
        found.sound(&self.manifest(dir))
    }

    /// The files that new output may replace, or `None` if the folder already holds that output.
    fn survey(&self, dir: &Path, fingerprint: &str, policy: Policy) -> Result<Option<Vec<String>>> {
        let (place, intent) = (dir.display(), self.intent(dir));
        let same_job = intent.as_ref().is_some_and(|intent| intent.fingerprint == fingerprint);
        let holds_work = self.staging(dir).join(CHECKPOINT).exists();
        let force = policy.force || (policy.resume && same_job && intent.as_ref().is_some_and(|intent| intent.force));
        let may_replace = force || policy.update;
        let owned = match manifest::find(&self.manifest(dir)) {
            Found::Nothing => BTreeMap::new(),
            Found::Sound(old) if old.fingerprint == fingerprint && !force => {
                return old.verify(dir, |name| self.matters(dir, name)).map(|()| None);
            }
            Found::Sound(_) if !may_replace && (intent.is_none() || same_job) => refuse!(
                "{place} holds results for a different configuration, data or version, and they are kept. \
                 Replace them with --force, or choose another folder with --out"
            ),
            Found::Sound(old) => old.files,
            Found::Newer(_, files) if force => files,
            other => return other.sound(&self.manifest(dir)).map(|_| None),
        };
        if intent.is_some() && !same_job && (policy.resume || (!may_replace && (holds_work || !owned.is_empty()))) {
            refuse!(
                "{place} holds an unfinished run, and the configuration, data or version has changed since it began, so it \
                 cannot be resumed. Restore them, or start again with --force (without --resume)"
            );
        }
        for (name, entry) in &owned {
            if dir.join(name).symlink_metadata().is_ok() && !entry.matches(&dir.join(name)).unwrap_or(false) {
                refuse!(
                    "{place} is damaged or was edited: {name} has changed since tractable wrote it, and is kept. \
                     Move it away, or choose another folder with --out"
                );
            }
        }
        let owned: Vec<String> = owned.into_keys().collect();
        self.require_no_strangers(dir, &owned)?;
        Ok(Some(owned))
    }

    /// Refuses a folder in which some other file has a name that this output uses.
    fn require_no_strangers(&self, dir: &Path, owned: &[String]) -> Result<()> {
        for name in self.files {
            if dir.join(name).symlink_metadata().is_ok() && !owned.iter().any(|own| own == name) {
                refuse!(
                    "{} holds {name}, which is not part of a finished {} there. Move it away, or choose another folder \
                     with --out",
                    dir.display(),
                    self.name
                );
            }
        }
        Ok(())
    }

    /// Refuses now what [`Self::claim`] would refuse later.
    pub fn foresee(&self, dir: &Path, fingerprint: &str, policy: Policy) -> Result<()> {
        if self.committed(dir).exists() { Ok(()) } else { self.survey(dir, fingerprint, policy).map(drop) }
    }

    /// Takes the folder for writing, unless it holds this result already or one that must be kept.
    pub fn claim(&'static self, dir: &Path, fingerprint: &str, policy: Policy) -> Result<Claim> {
        if dir.exists() && !dir.is_dir() {
            refuse!("{} is a file, not a folder. Choose another place with --out", dir.display());
        }
        // Looking first leaves a refused or read-only folder untouched.
        if !self.committed(dir).exists() && self.survey(dir, fingerprint, policy)?.is_none() {
            return Ok(Claim::Finished);
        }
        let created = !dir.exists();
        fs::create_dir_all(dir).map_err(|cause| Error::writing(dir, cause))?;
        let lock = Lock::take(dir)?;
        self.swap(dir)?;
        let Some(replaced) = self.survey(dir, fingerprint, policy)? else { return Ok(Claim::Finished) };
        let (staging, intent) = (self.staging(dir), self.intent(dir));
        let continues =
            intent.as_ref().is_some_and(|intent| intent.fingerprint == fingerprint) && (policy.resume || !policy.force);
        if !continues {
            let fresh = (if staging.exists() { fs::remove_dir_all(&staging) } else { Ok(()) })
                .and_then(|()| fs::create_dir(&staging));
            fresh.map_err(|cause| Error::writing(dir, cause))?;
        }
        let folder =
            Folder { dir: dir.into(), contents: self, fingerprint: fingerprint.into(), replaced, created, lock };
        folder.tidy();
        if !continues {
            write_atomically(
                &staging.join(INTENT),
                &to_json(&Intent { fingerprint: fingerprint.into(), force: policy.force }),
                false,
            )?;
        }
        Ok(Claim::Open(folder))
    }

    /// Takes the folder for output that is cheap to make again, replacing any earlier such output.
    pub fn replace(&'static self, dir: &Path, fingerprint: &str) -> Result<Folder> {
        match self.claim(dir, fingerprint, Policy { force: true, ..Policy::default() })? {
            Claim::Open(folder) => Ok(folder),
            Claim::Finished => Err(Error::writing(dir, "it is in use")),
        }
    }

    /// Takes a complete folder in order to change some of its files, and returns its manifest.
    pub fn amend(&'static self, dir: &Path) -> Result<(Folder, Manifest)> {
        let fingerprint = self.open(dir)?.fingerprint;
        if self.staging(dir).join(CHECKPOINT).exists() {
            refuse!(
                "{} also holds an unfinished run. Finish it with `tractable run CONFIG --resume` first",
                dir.display()
            );
        }
        let folder = self.replace(dir, &fingerprint)?;
        Ok((folder, self.open(dir)?))
    }
}

/// Makes the names in a folder survive a power cut. Some systems cannot, which is no fault.
fn sync_directory(dir: &Path) -> std::io::Result<()> {
    use std::io::ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    match File::open(dir.join(".")).and_then(|folder| folder.sync_all()) {
        Err(cause) if matches!(cause.kind(), InvalidInput | PermissionDenied | Unsupported) => Ok(()),
        outcome => outcome,
    }
}

fn to_json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap_or_default()
}

/// Has `write` make a draft, and puts that in the place of `path` in one step.
pub fn replace_file(path: &Path, write: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    let draft = path.with_extension(format!("{}.draft", std::process::id()));
    let placed = write(&draft).and_then(|()| fs::rename(&draft, path).map_err(|cause| Error::writing(path, cause)));
    placed.inspect_err(|_| drop(fs::remove_file(&draft)))
}

/// A `durable` write also survives a power cut.
pub fn write_atomically(path: &Path, bytes: &[u8], durable: bool) -> Result<()> {
    let write = |mut file: File| file.write_all(bytes).and_then(|()| if durable { file.sync_all() } else { Ok(()) });
    replace_file(path, |draft| File::create(draft).and_then(write).map_err(|cause| Error::writing(path, cause)))
}

impl Folder {
    /// Where files stand until the commit. Names that start with a dot are scratch.
    pub fn staging(&self) -> PathBuf {
        self.contents.staging(&self.dir)
    }

    /// What users should know about writing here.
    pub fn remarks(&self) -> Vec<Remark> {
        self.lock.notice.iter().cloned().collect()
    }

    pub fn write_table(&self, name: &str, frame: Frame) -> Result<()> {
        parquet::write(&self.staging().join(format!("{name}.parquet")), frame)
    }

    pub fn write_text(&self, name: &str, text: &str) -> Result<()> {
        let path = self.staging().join(name);
        fs::write(&path, text).map_err(|cause| Error::writing(&path, cause))
    }

    pub fn save_checkpoint(&self, state: &impl Serialize) -> Result<()> {
        // The checksum is written over this blank, so that the body is not copied.
        let mut bytes = vec![b' '; manifest::DIGEST_LENGTH];
        let path = self.staging().join(CHECKPOINT);
        serde_json::to_writer(&mut bytes, state).map_err(|cause| Error::writing(&path, cause))?;
        let (checksum, body) = bytes.split_at_mut(manifest::DIGEST_LENGTH);
        checksum.copy_from_slice(manifest::digest(body).as_bytes());
        write_atomically(&path, &bytes, true)
    }

    pub fn checkpoint<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        let Ok(bytes) = fs::read(self.staging().join(CHECKPOINT)) else { return Ok(None) };
        let body = bytes
            .split_at_checked(manifest::DIGEST_LENGTH)
            .filter(|(sum, body)| manifest::digest(body).as_bytes() == *sum);
        match body.and_then(|(_, body)| serde_json::from_slice(body).ok()) {
            Some(state) => Ok(Some(state)),
            None => refuse!("the checkpoint in {} is damaged. Start again with --force", self.dir.display()),
        }
    }

    /// Gives up the work done so far, for a job that cannot succeed as it was set.
    pub fn discard_checkpoint(&self) {
        let _ = fs::remove_file(self.staging().join(CHECKPOINT));
    }

    fn staged(&self) -> Vec<&'static str> {
        self.contents.files.iter().copied().filter(|name| self.staging().join(name).exists()).collect()
    }

    /// Removes staged results, which a resumed job writes again.
    fn tidy(&self) {
        self.staged().iter().for_each(|name| drop(fs::remove_file(self.staging().join(name))));
    }

    /// Makes the staged files, with those `kept` from before, the folder's contents.
    pub fn commit(self, details: Map<String, Value>, mut kept: BTreeMap<String, Entry>) -> Result<()> {
        let (staging, durable) = (self.staging(), !self.replaced.is_empty());
        // The folder is looked at again, since its owner may have saved a file there meanwhile.
        let force = Policy { force: true, ..Policy::default() };
        self.contents.survey(&self.dir, &self.fingerprint, force)?;
        for name in self.staged() {
            let path = staging.join(name);
            // An earlier result is given up only for one that has reached the disk.
            let synced = if durable {
                OpenOptions::new().append(true).open(&path).and_then(|file| file.sync_all())
            } else {
                Ok(())
            };
            kept.insert(
                name.into(),
                synced.and_then(|()| Entry::of(&path)).map_err(|cause| Error::writing(&path, cause))?,
            );
        }
        let obsolete: Vec<&str> =
            self.replaced.iter().filter(|name| !kept.contains_key(*name)).map(String::as_str).collect();
        write_atomically(&staging.join(OBSOLETE), obsolete.join("\n").as_bytes(), durable)?;
        let version = env!("CARGO_PKG_VERSION").into();
        let manifest = Manifest {
            format_version: FORMAT_VERSION,
            version,
            fingerprint: self.fingerprint.clone(),
            details,
            files: kept,
        };
        write_atomically(
            &self.contents.manifest(&staging),
            &serde_json::to_vec_pretty(&manifest).unwrap_or_default(),
            durable,
        )?;
        fs::rename(&staging, self.contents.committed(&self.dir)).map_err(|cause| Error::writing(&self.dir, cause))?;
        if durable {
            let synced = sync_directory(&self.contents.committed(&self.dir)).and_then(|()| sync_directory(&self.dir));
            synced.map_err(|cause| Error::writing(&self.dir, cause))?;
        }
        self.contents.swap(&self.dir)
    }
}

/// A job that stops leaves its checkpoint, or else nothing.
impl Drop for Folder {
    fn drop(&mut self) {
        self.tidy();
        if self.staging().exists() && !self.staging().join(CHECKPOINT).exists() {
            let _ = fs::remove_dir_all(self.staging());
            if self.created && fs::read_dir(&self.dir).is_ok_and(|entries| entries.count() == 1) {
                let _ = fs::remove_file(self.dir.join(LOCK)).and_then(|()| fs::remove_dir(&self.dir));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    static NOTES: Contents = Contents { name: "notes", files: &["a.txt", "b.txt", "c.txt"], expendable: &[] };

    fn write(dir: &Path, version: &str, names: [&str; 2]) {
        let folder = NOTES.replace(dir, version).unwrap();
        names.iter().for_each(|name| folder.write_text(name, version).unwrap());
        folder.commit(Map::new(), BTreeMap::new()).unwrap();
    }

    #[test]
    fn a_swap_cut_short_at_any_step_is_finished_by_the_next_reader() {
        for steps in 0..=5 {
            let (old, new) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
            let (dir, committed) = (old.path(), NOTES.committed(old.path()));
            write(dir, "old", ["a.txt", "b.txt"]);
            write(new.path(), "new", ["a.txt", "c.txt"]);
            fs::write(new.path().join(OBSOLETE), "b.txt").unwrap();
            fs::rename(new.path(), &committed).unwrap();
            for (step, name) in ["notes.json", "b.txt", "a.txt", "c.txt", "notes.json"].iter().enumerate().take(steps) {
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
