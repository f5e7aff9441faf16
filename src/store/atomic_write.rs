//! Atomic writing of one file, so that a crash leaves either its old contents or its new contents.
//!
//! The file is written under a temporary name and then renamed. A durable write is also synced to
//! the disk, so that it survives a power cut.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use tractable_core::error::{self, Result};

/// Syncs a folder's entries to the disk, so that they survive a power cut. It is not an error if
/// the system does not support this.
pub fn sync_directory(dir: &Path) -> std::io::Result<()> {
    use std::io::ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    // Joining "." makes an empty path mean the working directory.
    match File::open(dir.join(".")).and_then(|folder| folder.sync_all()) {
        Err(cause) if matches!(cause.kind(), InvalidInput | PermissionDenied | Unsupported) => {
            Ok(())
        }
        outcome => outcome,
    }
}

/// Calls `write` with a temporary path, and then atomically renames that file to `path`. The
/// temporary file is removed on failure.
pub fn replace_atomically(path: &Path, write: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    let temporary_path = path.with_extension(format!("{}.draft", std::process::id()));
    let outcome = write(&temporary_path).and_then(|()| {
        fs::rename(&temporary_path, path).map_err(|cause| error::cannot_write(path, cause))
    });
    if outcome.is_err() {
        let _ = fs::remove_file(&temporary_path);
    }
    outcome
}

/// Atomically replaces the file `path` with the concatenation of `parts`. If `durable` is true, the
/// contents are synced to the disk first.
pub fn write_atomically(path: &Path, parts: &[&[u8]], durable: bool) -> Result<()> {
    let write = |temporary_path: &Path| {
        let mut file = File::create(temporary_path)?;
        for part in parts {
            file.write_all(part)?;
        }
        if durable { file.sync_all() } else { Ok(()) }
    };
    replace_atomically(path, |temporary_path| {
        write(temporary_path).map_err(|cause| error::cannot_write(path, cause))
    })
}

/// Atomically replaces the file `path` with `value` as JSON. If `durable` is true, the contents are
/// synced to the disk first.
pub fn write_json(path: &Path, value: &impl serde::Serialize, durable: bool) -> Result<()> {
    let bytes =
        serde_json::to_vec_pretty(value).map_err(|cause| error::cannot_write(path, cause))?;
    write_atomically(path, &[&bytes], durable)
}

/// An output file that is open for writing, on the disk or in memory.
pub struct OutputFile {
    pub writer: Box<dyn Write + Send>,
    /// The path by which error messages refer to the file.
    pub path: PathBuf,
}

impl OutputFile {
    /// Creates a file at `path`, or truncates an existing one.
    pub fn on_disk(path: &Path) -> Result<Self> {
        let file = File::create(path).map_err(|cause| error::cannot_write(path, cause))?;
        Ok(Self {
            writer: Box::new(file),
            path: path.into(),
        })
    }
}
