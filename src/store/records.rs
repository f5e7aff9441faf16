//! Equally long records of numbers, in memory or in a scratch file.

use std::fs::{File, OpenOptions};
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use pulp::bytemuck;

use crate::error::{Error, Result};

pub enum Records {
    Memory(Vec<Mutex<Vec<f64>>>),
    Disk { file: Mutex<File>, path: PathBuf, length: usize },
}

impl Records {
    pub fn in_memory(count: usize) -> Self {
        Self::Memory((0..count).map(|_| Mutex::default()).collect())
    }

    /// Keeps what the file holds, so that a resumed run finds its earlier records.
    pub fn on_disk(path: &Path, length: usize) -> Result<Self> {
        let file = OpenOptions::new().read(true).write(true).create(true).truncate(false).open(path);
        Ok(Self::Disk {
            file: Mutex::new(file.map_err(|cause| Error::writing(path, cause))?),
            path: path.into(),
            length,
        })
    }

    fn at(&self, record: usize, first: usize, access: impl FnOnce(&mut File) -> std::io::Result<()>) -> Result<()> {
        let Self::Disk { file, path, length } = self else { return Ok(()) };
        let mut file = file.lock().unwrap_or_else(PoisonError::into_inner);
        let offset = (record * length + first) * size_of::<f64>();
        file.seek(SeekFrom::Start(offset as u64))
            .and_then(|_| access(&mut file))
            .map_err(|cause| Error::writing(path, cause))
    }

    pub fn put(&self, record: usize, values: &[f64]) -> Result<()> {
        if let Self::Memory(records) = self {
            values.clone_into(&mut records[record].lock().unwrap_or_else(PoisonError::into_inner));
        }
        self.at(record, 0, |file| file.write_all(bytemuck::cast_slice(values)))
    }

    /// Fills `out` with a record's values from position `first`.
    pub fn get(&self, record: usize, first: usize, out: &mut [f64]) -> Result<()> {
        if let Self::Memory(records) = self {
            out.copy_from_slice(&records[record].lock().unwrap_or_else(PoisonError::into_inner)[first..][..out.len()]);
        }
        self.at(record, first, |file| file.read_exact(bytemuck::cast_slice_mut(out)))
    }

    /// Whether a record still holds the values that had this [`Self::checksum`].
    pub fn is_intact(&self, record: usize, expected: u64) -> bool {
        let Self::Disk { length, .. } = self else { return false };
        let mut values = vec![0.0; *length];
        self.get(record, 0, &mut values).is_ok() && Self::checksum(&values) == expected
    }

    /// FNV-1a over whole numbers. It guards against loss, not against forgery.
    pub fn checksum(values: &[f64]) -> u64 {
        values.iter().fold(0xcbf2_9ce4_8422_2325, |sum, value| (sum ^ value.to_bits()).wrapping_mul(0x100_0000_01b3))
    }

    pub fn sync(&self) -> Result<()> {
        self.at(0, 0, |file| file.sync_data())
    }
}
