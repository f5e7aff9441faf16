//! The lock that keeps two processes out of one folder.

use std::fs::{File, OpenOptions, TryLockError};
use std::path::Path;

use crate::error::{Error, Result, refuse};
use crate::remark::Remark;

pub const LOCK: &str = ".lock";

/// The operating system drops the lock when its process ends, however that happens.
pub struct Lock {
    _file: File,
    /// Says so if the file system has no locks, as some network shares do not.
    pub notice: Option<Remark>,
}

impl Lock {
    pub fn take(dir: &Path) -> Result<Self> {
        let opened = OpenOptions::new().write(true).create(true).truncate(false).open(dir.join(LOCK));
        let file = opened.map_err(|cause| Error::writing(dir, cause))?;
        let notice = match file.try_lock() {
            Ok(()) => None,
            Err(TryLockError::WouldBlock) => refuse!(
                "another tractable is writing to {}. Wait for it, or choose another folder with --out",
                dir.display()
            ),
            Err(TryLockError::Error(cause)) => Some(Remark::Notice(format!(
                "this file system has no locks ({cause}), so do not aim two jobs at one folder at the same time"
            ))),
        };
        Ok(Self { _file: file, notice })
    }
}
