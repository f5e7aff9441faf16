//! The lock that keeps two processes out of one folder.

use std::fs::{File, OpenOptions, TryLockError};
use std::path::Path;

use crate::error::{Error, Result, refuse};
use crate::remark::Remark;

/// The name of the file that is locked.
pub const LOCK: &str = ".lock";

/// The operating system drops the lock when its process ends, however that happens.
pub struct Lock {
    _file: File,
    /// Says so if the file system has no locks, as some network shares do not.
    pub notice: Option<Remark>,
}

impl Lock {
    /// Locks a folder, or refuses one that another process has locked.
    pub fn take(dir: &Path) -> Result<Self> {
        let opened = OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(false)
            .open(dir.join(LOCK));
        Self::on(opened.map_err(|cause| Error::writing(dir, cause))?, dir)
    }

    fn on(file: File, dir: &Path) -> Result<Self> {
        let notice = match file.try_lock() {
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
    Ok(Lock::on(file.map_err(|cause| Error::writing(dir, cause))?, dir)?.notice)
}
