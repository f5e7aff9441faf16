//! The lock that keeps two processes out of one folder.

use std::fs::{File, OpenOptions, TryLockError};
use std::path::Path;

use tractable_core::error::{self, Result, refuse};
use tractable_core::remark::Remark;

/// The name of the file that is locked.
pub const LOCK: &str = ".lock";

/// The operating system drops the lock when its process ends, however that happens.
pub struct Lock {
    _file: File,
    /// Says so if the file system has no locks, as some network shares do not.
    pub notice: Option<Remark>,
}

type TryLock = fn(&File) -> std::result::Result<(), TryLockError>;

/// NFS grants a shared lock only to a reader, and an exclusive lock only to a writer.
fn open(dir: &Path, name: &str) -> Result<File> {
    OpenOptions::new()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(dir.join(name))
        .map_err(|cause| error::writing(dir, cause))
}

impl Lock {
    /// Locks a folder, or refuses one that another process has locked.
    pub fn take(dir: &Path) -> Result<Self> {
        Self::take_part(dir, LOCK)
    }

    /// Locks the part of a folder that the lock file of this `name` stands for.
    pub fn take_part(dir: &Path, name: &str) -> Result<Self> {
        Self::on(open(dir, name)?, File::try_lock, dir)
    }

    /// Shares the lock file of this `name` with other processes that share it, and keeps out any that
    /// would take it.
    pub fn share(dir: &Path, name: &str) -> Result<Self> {
        Self::on(open(dir, name)?, File::try_lock_shared, dir)
    }

    fn on(file: File, try_lock: TryLock, dir: &Path) -> Result<Self> {
        let notice = match try_lock(&file) {
            Ok(()) => None,
            Err(TryLockError::WouldBlock) => refuse!(
                "another tractable is writing to {}. Wait for it, or choose another folder with \
                 --out",
                dir.display()
            ),
            Err(TryLockError::Error(cause)) => Some(Remark::Notice(format!(
                "this file system has no locks ({cause}), so do not aim two jobs at one folder at \
                 the same time"
            ))),
        };
        Ok(Self {
            _file: file,
            notice,
        })
    }
}

/// Makes a folder that others will be made in, and tries a file and a lock there. Returns any
/// notice.
pub fn try_out(dir: &Path) -> Result<Option<Remark>> {
    let file = std::fs::create_dir_all(dir).and_then(|()| tempfile::tempfile_in(dir));
    let file = file.map_err(|cause| error::writing(dir, cause))?;
    Ok(Lock::on(file, File::try_lock, dir)?.notice)
}
