//! Writing one file so that a crash leaves either its old contents or its new.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use tractable_core::error::{self, Result};

/// Makes the names in a folder survive a power cut. Some systems cannot, which is no fault.
pub fn sync_directory(dir: &Path) -> std::io::Result<()> {
    use std::io::ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    match File::open(dir.join(".")).and_then(|folder| folder.sync_all()) {
        Err(cause) if matches!(cause.kind(), InvalidInput | PermissionDenied | Unsupported) => {
            Ok(())
        }
        outcome => outcome,
    }
}

/// Has `write` make a draft, and puts that in the place of `path` in one step.
pub fn replace(path: &Path, write: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    let draft = path.with_extension(format!("{}.draft", std::process::id()));
    let placed = write(&draft)
        .and_then(|()| fs::rename(&draft, path).map_err(|cause| error::writing(path, cause)));
    if placed.is_err() {
        let _ = fs::remove_file(&draft);
    }
    placed
}

/// Writes `parts` one after another. A `durable` write also survives a power cut.
pub fn write_atomically(path: &Path, parts: &[&[u8]], durable: bool) -> Result<()> {
    let write = |draft: &Path| {
        let mut file = File::create(draft)?;
        for part in parts {
            file.write_all(part)?;
        }
        if durable { file.sync_all() } else { Ok(()) }
    };
    replace(path, |draft| {
        write(draft).map_err(|cause| error::writing(path, cause))
    })
}

/// The same for a value as JSON.
pub fn write_json(path: &Path, value: &impl serde::Serialize, durable: bool) -> Result<()> {
    let bytes = serde_json::to_vec_pretty(value).map_err(|cause| error::writing(path, cause))?;
    write_atomically(path, &[&bytes], durable)
}

/// A file that is being written.
pub struct Draft {
    pub writer: Box<dyn Write + Send>,
    /// What a message calls it.
    pub path: PathBuf,
}

impl Draft {
    /// A new file at `path`.
    pub fn on_disk(path: &Path) -> Result<Self> {
        let file = File::create(path).map_err(|cause| error::writing(path, cause))?;
        Ok(Self {
            writer: Box::new(file),
            path: path.into(),
        })
    }
}
