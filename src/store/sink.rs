//! Where a job puts its results while it works: a folder, or memory.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use bytes::Bytes;

use super::files::Draft;
use super::frame::Frame;
use super::parquet;
use tractable_core::error::{self, Result};

/// A finished file of results.
#[derive(Clone)]
pub enum Held {
    OnDisk(PathBuf),
    InMemory(Bytes),
}

/// Such files by name.
pub type Files = BTreeMap<String, Held>;

impl Held {
    /// The whole file.
    pub fn bytes(&self) -> Result<Bytes> {
        match self {
            Self::OnDisk(path) => Ok(std::fs::read(path)
                .map_err(|cause| error::reading(path, cause))?
                .into()),
            Self::InMemory(bytes) => Ok(bytes.clone()),
        }
    }

    /// The table that it is.
    pub fn table(&self) -> Result<Frame> {
        match self {
            Self::OnDisk(path) => parquet::read(path),
            Self::InMemory(bytes) => parquet::decode(bytes.clone()),
        }
    }
}

/// Takes the files of one job.
pub trait Sink: Sync {
    /// Starts a file, which is complete once its writer is dropped.
    fn create(&self, name: &str) -> Result<Draft>;

    /// Those that are complete.
    fn files(&self) -> Files;

    /// A folder for scratch files, whose names start with a dot. Without one there are no checkpoints either.
    fn scratch(&self) -> Option<PathBuf>;

    /// Keeps a checkpoint in the place of any earlier one.
    fn save_checkpoint(&self, checkpoint: &[u8]) -> Result<()>;

    /// The checkpoint of the job that this one continues, if there is one.
    fn checkpoint(&self) -> Result<Option<Vec<u8>>>;

    /// Writes a table.
    fn write_table(&self, name: &str, frame: Frame) -> Result<()> {
        parquet::encode(self.create(&format!("{name}.parquet"))?, frame)
    }

    /// Writes a file of text.
    fn write_text(&self, name: &str, text: &str) -> Result<()> {
        let Draft { mut writer, path } = self.create(name)?;
        writer
            .write_all(text.as_bytes())
            .map_err(|cause| error::writing(&path, cause))
    }
}

/// Keeps files in memory, byte for byte as a folder would hold them.
#[derive(Default)]
pub struct Memory {
    files: Arc<Mutex<Files>>,
}

/// A file on its way into [`Memory`].
struct Filling {
    name: String,
    bytes: Vec<u8>,
    files: Arc<Mutex<Files>>,
}

impl Write for Filling {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.bytes.write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Drop for Filling {
    fn drop(&mut self) {
        let held = Held::InMemory(std::mem::take(&mut self.bytes).into());
        self.files
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .insert(self.name.clone(), held);
    }
}

impl Sink for Memory {
    fn create(&self, name: &str) -> Result<Draft> {
        let filling = Filling {
            name: name.into(),
            bytes: Vec::new(),
            files: self.files.clone(),
        };
        Ok(Draft {
            writer: Box::new(filling),
            path: name.into(),
        })
    }

    fn files(&self) -> Files {
        self.files
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }

    fn scratch(&self) -> Option<PathBuf> {
        None
    }

    fn save_checkpoint(&self, _: &[u8]) -> Result<()> {
        Ok(())
    }

    fn checkpoint(&self) -> Result<Option<Vec<u8>>> {
        Ok(None)
    }
}
