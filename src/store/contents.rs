//! What a folder holds, and whether new output may take its place.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::files::sync_directory;
use super::lock::Lock;
use super::manifest::{self, Found, Manifest};
use super::sink::{Files, Held};
use tractable_core::error::{self, Result, refuse};

/// One kind of output.
pub struct Contents {
    /// The manifest is this name with `.json`.
    pub name: &'static str,
    /// Every file that it may write.
    pub files: &'static [&'static str],
    /// Those that a user may delete without harm.
    pub expendable: &'static [&'static str],
}

/// What may be done with the results that a folder already holds.
#[derive(Clone, Copy, Default)]
pub struct Policy {
    /// Whether to replace them.
    pub force: bool,
    /// Whether to insist on continuing unfinished ones.
    pub resume: bool,
    /// Whether to replace a different result, as `force` does, but keep or continue this one.
    pub update: bool,
}

/// What an unfinished job set out to do.
#[derive(Serialize, Deserialize)]
pub(super) struct Intent {
    pub fingerprint: String,
    pub force: bool,
}

pub(super) const INTENT: &str = ".intent";
pub(super) const CHECKPOINT: &str = ".checkpoint";
/// The files that a committed swap removes.
pub(super) const OBSOLETE: &str = ".obsolete";

impl Contents {
    /// Where its manifest stands in a folder.
    pub fn manifest(&self, dir: &Path) -> PathBuf {
        dir.join(format!("{}.json", self.name))
    }

    /// The command that continues unfinished output of this kind.
    pub(super) fn command(&self) -> &'static str {
        if self.name == "backtest" {
            "backtest"
        } else {
            "run"
        }
    }

    /// Whether a folder holds output of this kind, finished or not.
    pub fn is_in(&self, dir: &Path) -> bool {
        [self.manifest(dir), self.staging(dir), self.committed(dir)]
            .iter()
            .any(|path| path.exists())
    }

    /// The file of a table, if the `manifest` of a folder lists it.
    pub fn table(&self, dir: &Path, manifest: &Manifest, table: &str) -> Option<PathBuf> {
        let name = format!("{table}.parquet");
        (manifest.files.contains_key(&name) && self.matters(dir, &name)).then(|| dir.join(name))
    }

    /// The files that the `manifest` of a folder lists, without any expendable ones that are gone.
    pub fn held(&self, dir: &Path, manifest: &Manifest) -> Files {
        let is_there =
            |name: &&String| !self.expendable.contains(&name.as_str()) || dir.join(name).exists();
        manifest
            .files
            .keys()
            .filter(is_there)
            .map(|name| (name.clone(), Held::OnDisk(dir.join(name))))
            .collect()
    }

    /// Refuses a folder whose files are not those that its `manifest` lists.
    pub fn verify(&self, dir: &Path, manifest: &Manifest) -> Result<()> {
        manifest.verify(dir, |name| self.matters(dir, name))
    }

    /// Whether a listed file has to be as it was written. Pages are never read back.
    pub fn matters(&self, dir: &Path, name: &str) -> bool {
        !self.expendable.contains(&name) || (!name.ends_with(".html") && dir.join(name).exists())
    }

    pub(super) fn staging(&self, dir: &Path) -> PathBuf {
        dir.join(format!(".unfinished-{}", self.name))
    }

    pub(super) fn committed(&self, dir: &Path) -> PathBuf {
        dir.join(format!(".finished-{}", self.name))
    }

    pub(super) fn intent(&self, dir: &Path) -> Option<Intent> {
        serde_json::from_slice(&fs::read(self.staging(dir).join(INTENT)).ok()?).ok()
    }

    /// Moves committed files into place, the manifest last. The caller holds the lock.
    pub(super) fn swap(&self, dir: &Path) -> Result<()> {
        let from = self.committed(dir);
        if !from.exists() {
            return Ok(());
        }
        self.move_in(&from, dir)
            .and_then(|()| fs::remove_dir_all(&from))
            .map_err(|cause| error::writing(dir, cause))
    }

    /// Does whatever an earlier, interrupted swap has left undone.
    fn move_in(&self, from: &Path, dir: &Path) -> std::io::Result<()> {
        let Found::Sound(new) = manifest::find(&self.manifest(from)) else {
            return Ok(());
        };
        let mut obsolete = vec![self.manifest(dir)];
        for name in fs::read_to_string(from.join(OBSOLETE))?.lines() {
            obsolete.extend(Path::new(name).file_name().map(|name| dir.join(name)));
        }
        for path in obsolete.iter().filter(|path| path.exists()) {
            fs::remove_file(path)?;
        }
        for name in new.files.keys().filter(|name| from.join(name).exists()) {
            fs::rename(from.join(name), dir.join(name))?;
        }
        fs::rename(self.manifest(from), self.manifest(dir))?;
        sync_directory(dir)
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
                "{} holds an unfinished run. Wait for it, or finish it with `tractable {} CONFIG \
                 --resume`",
                dir.display(),
                self.command()
            );
        }
        found.sound(&self.manifest(dir))
    }

    /// The files that new output may replace, or `None` if the folder already holds that output.
    pub(super) fn survey(
        &self,
        dir: &Path,
        fingerprint: &str,
        policy: Policy,
    ) -> Result<Option<Vec<String>>> {
        let place = dir.display();
        let intent = self.intent(dir);
        let same_job = intent
            .as_ref()
            .is_some_and(|intent| intent.fingerprint == fingerprint);
        let holds_work = self.staging(dir).join(CHECKPOINT).exists();
        let force = policy.force
            || (policy.resume && same_job && intent.as_ref().is_some_and(|intent| intent.force));
        let may_replace = force || policy.update;
        let owned = match manifest::find(&self.manifest(dir)) {
            Found::Nothing => BTreeMap::new(),
            Found::Sound(old) if old.fingerprint == fingerprint && !force => {
                return self.verify(dir, &old).map(|()| None);
            }
            Found::Sound(_) if !may_replace && (intent.is_none() || same_job) => refuse!(
                "{place} holds results for a different configuration, data or version, and they \
                 are kept. Replace them with --force, or choose another folder with --out"
            ),
            Found::Sound(old) => old.files,
            Found::Newer(_, files) if force => files,
            other => return other.sound(&self.manifest(dir)).map(|_| None),
        };
        if intent.is_some()
            && !same_job
            && (policy.resume || (!may_replace && (holds_work || !owned.is_empty())))
        {
            refuse!(
                "{place} holds an unfinished run, and the configuration, data or version has \
                 changed since it began, so it cannot be resumed. Restore them, or start again \
                 with --force (without --resume)"
            );
        }
        for (name, entry) in &owned {
            if dir.join(name).symlink_metadata().is_ok()
                && !entry.matches(&dir.join(name)).unwrap_or(false)
            {
                refuse!(
                    "{place} is damaged or was edited: {name} has changed since tractable wrote \
                     it, and is kept. Move it away, or choose another folder with --out"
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
                    "{} holds {name}, which is not part of a finished {} there. Move it away, or \
                     choose another folder with --out",
                    dir.display(),
                    self.name
                );
            }
        }
        Ok(())
    }

    /// Refuses now what [`Self::claim`] would refuse later.
    pub fn foresee(&self, dir: &Path, fingerprint: &str, policy: Policy) -> Result<()> {
        if self.committed(dir).exists() {
            Ok(())
        } else {
            self.survey(dir, fingerprint, policy).map(drop)
        }
    }
}
