//! `OutputSink`: the destination to which a job writes its result files and checkpoints. It is
//! either an output folder or memory.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use bytes::Bytes;

use super::files::Draft;
use super::frame::Frame;
use super::parquet;
use tractable_core::error::{self, Result};

/// A complete result file, on the disk or in memory.
#[derive(Clone)]
pub enum Held {
    OnDisk(PathBuf),
    InMemory(Bytes),
}

/// A set of result files, by file name.
pub type Files = BTreeMap<String, Held>;

impl Held {
    /// Returns the contents of the file.
    pub fn bytes(&self) -> Result<Bytes> {
        match self {
            Self::OnDisk(path) => Ok(std::fs::read(path)
                .map_err(|cause| error::reading(path, cause))?
                .into()),
            Self::InMemory(bytes) => Ok(bytes.clone()),
        }
    }

    /// Decodes the file, which must be Parquet, into a table.
    pub fn table(&self) -> Result<Frame> {
        match self {
            Self::OnDisk(path) => parquet::read(path),
            Self::InMemory(bytes) => parquet::decode(bytes.clone()),
        }
    }
}

/// The destination of the files of one job.
pub trait Sink: Sync {
    /// Opens a new file for writing. The file is complete once its writer is dropped.
    fn create(&self, name: &str) -> Result<Draft>;

    /// Returns the result files that have been written so far.
    fn files(&self) -> Files;

    /// Returns a folder for scratch files, whose names must start with a dot. A sink that returns
    /// `None` does not keep checkpoints either.
    fn scratch(&self) -> Option<PathBuf>;

    /// Saves a checkpoint, replacing any earlier one.
    fn save_checkpoint(&self, checkpoint: &[u8]) -> Result<()>;

    /// Returns the checkpoint of the interrupted job that this one resumes, if there is one.
    fn checkpoint(&self) -> Result<Option<Vec<u8>>>;

    /// Writes `frame` to the file `name`, with the extension `.parquet` added.
    fn write_table(&self, name: &str, frame: Frame) -> Result<()> {
        parquet::encode(self.create(&format!("{name}.parquet"))?, frame)
    }

    /// Writes `text` to the file `name`.
    fn write_text(&self, name: &str, text: &str) -> Result<()> {
        let Draft { mut writer, path } = self.create(name)?;
        writer
            .write_all(text.as_bytes())
            .map_err(|cause| error::writing(&path, cause))
    }
}

/// A sink that keeps its files in memory, with the same bytes as they would have in a folder.
#[derive(Default)]
pub struct Memory {
    files: Arc<Mutex<Files>>,
}

/// The writer of one file of a `MemorySink`. It buffers the bytes, and adds the file to the sink
/// when it is dropped.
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
