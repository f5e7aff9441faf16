//! File locks that keep two processes from writing to the same output folder.

use std::fs::{File, OpenOptions, TryLockError};
use std::path::Path;

use tractable_core::error::{self, Result, refuse};
use tractable_core::remark::Remark;

/// The name of the lock file in an output folder.
pub const LOCK_FILE: &str = ".lock";

/// A held lock on an output folder. It is released when it is dropped, and the operating system
/// releases it if the process ends in any way.
pub struct FolderLock {
    _file: File,
    /// The notice to show if the file system does not support locks, as some network shares do not.
    pub notice: Option<Remark>,
}

/// A function that tries to lock a file, either exclusively or shared.
type TryLockFn = fn(&File) -> std::result::Result<(), TryLockError>;

/// Opens or creates the lock file `name` in `dir`, for both reading and writing. NFS grants a
/// shared lock only to a reader, and an exclusive lock only to a writer.
fn open_lock_file(dir: &Path, name: &str) -> Result<File> {
    OpenOptions::new()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(dir.join(name))
        .map_err(|cause| error::cannot_write(dir, cause))
}

impl FolderLock {
    /// Locks the folder `dir` exclusively. Returns an error if another process has locked it.
    pub fn exclusive(dir: &Path) -> Result<Self> {
        Self::exclusive_named(dir, LOCK_FILE)
    }

    /// Takes an exclusive lock on the lock file `name` in `dir`, which may guard only part of the
    /// folder, such as one shard: the series of a panel (a data set of many series) that one
    /// process fits.
    pub fn exclusive_named(dir: &Path, name: &str) -> Result<Self> {
        Self::acquire(open_lock_file(dir, name)?, File::try_lock, dir)
    }

    /// Takes a shared lock on the lock file `name` in `dir`. Other processes can also share it, but
    /// none can lock it exclusively.
    pub fn shared_named(dir: &Path, name: &str) -> Result<Self> {
        Self::acquire(open_lock_file(dir, name)?, File::try_lock_shared, dir)
    }

    /// Locks `file` with `try_lock`, without waiting. If the file system does not support locks, it
    /// succeeds with a notice.
    fn acquire(file: File, try_lock: TryLockFn, dir: &Path) -> Result<Self> {
        let notice = match try_lock(&file) {
            Ok(()) => None,
            Err(TryLockError::WouldBlock) => refuse!(
                "another tractable is writing to {}. Wait for it to finish, or choose another \
                 folder with --out",
                dir.display()
            ),
            Err(TryLockError::Error(cause)) => Some(Remark::Notice(format!(
                "this file system does not support locks ({cause}), so do not let two jobs write \
                 to one folder at the same time"
            ))),
        };
        Ok(Self {
            _file: file,
            notice,
        })
    }
}

/// Creates the folder `dir`, and checks that a file can be created and locked in it. Returns a
/// notice if the file system does not support locks.
pub fn check_writable(dir: &Path) -> Result<Option<Remark>> {
    let file = std::fs::create_dir_all(dir).and_then(|()| tempfile::tempfile_in(dir));
    let file = file.map_err(|cause| error::cannot_write(dir, cause))?;
    Ok(FolderLock::acquire(file, File::try_lock, dir)?.notice)
}
