//! `OutputSink`: the destination to which a job writes its result files and checkpoints. It is
//! either an output folder or memory. A checkpoint is the saved state from which an interrupted job
//! continues.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use bytes::Bytes;
use tractable_core::error::{self, Result};

use super::atomic_write::OutputFile;
use super::data_frame::DataFrame;
use super::parquet;

/// A complete result file, on the disk or in memory.
#[derive(Clone)]
pub enum StoredFile {
    OnDisk(PathBuf),
    InMemory(Bytes),
}

/// A set of result files, by file name.
pub type StoredFiles = BTreeMap<String, StoredFile>;

impl StoredFile {
    /// Returns the contents of the file.
    pub fn bytes(&self) -> Result<Bytes> {
        match self {
            Self::OnDisk(path) => Ok(std::fs::read(path)
                .map_err(|cause| error::cannot_read(path, cause))?
                .into()),
            Self::InMemory(bytes) => Ok(bytes.clone()),
        }
    }

    /// Decodes the file, which must be Parquet, in batches of rows, and calls `visit` with each.
    pub fn read_in_batches(&self, visit: impl FnMut(DataFrame) -> Result<()>) -> Result<()> {
        match self {
            Self::OnDisk(path) => parquet::read_in_batches(path, visit),
            Self::InMemory(bytes) => {
                parquet::decode_in_batches(bytes.clone(), "a table in memory".as_ref(), visit)
            }
        }
    }

    /// Decodes the file, which must be Parquet, into a table.
    pub fn read_table(&self) -> Result<DataFrame> {
        match self {
            Self::OnDisk(path) => parquet::read(path),
            Self::InMemory(bytes) => parquet::decode(bytes.clone()),
        }
    }
}

/// The destination of the files of one job.
pub trait OutputSink: Sync {
    /// Opens a new file for writing. The file is complete once its writer is dropped.
    fn create(&self, name: &str) -> Result<OutputFile>;

    /// Returns the result files that have been written so far.
    fn files(&self) -> StoredFiles;

    /// Returns a folder for scratch files, whose names must start with a dot. A sink that returns
    /// `None` does not keep checkpoints either.
    fn scratch_dir(&self) -> Option<PathBuf>;

    /// Saves a checkpoint, replacing any earlier one.
    fn save_checkpoint(&self, checkpoint: &[u8]) -> Result<()>;

    /// Returns the checkpoint of the interrupted job that this one resumes, if there is one.
    fn load_checkpoint(&self) -> Result<Option<Vec<u8>>>;

    /// Writes `frame` to the file `name`, with the extension `.parquet` added.
    fn write_table(&self, name: &str, frame: DataFrame) -> Result<()> {
        parquet::write_to(self.create(&format!("{name}.parquet"))?, frame)
    }

    /// Writes `text` to the file `name`.
    fn write_text(&self, name: &str, text: &str) -> Result<()> {
        let OutputFile { mut writer, path } = self.create(name)?;
        writer
            .write_all(text.as_bytes())
            .map_err(|cause| error::cannot_write(&path, cause))
    }
}

/// A sink that keeps its files in memory, with the same bytes as they would have in a folder.
#[derive(Default)]
pub struct MemorySink {
    files: Arc<Mutex<StoredFiles>>,
}

/// The writer of one file of a `MemorySink`. It buffers the bytes, and adds the file to the sink
/// when it is dropped.
struct MemoryFileWriter {
    name: String,
    bytes: Vec<u8>,
    files: Arc<Mutex<StoredFiles>>,
}

impl Write for MemoryFileWriter {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.bytes.write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Drop for MemoryFileWriter {
    fn drop(&mut self) {
        let file = StoredFile::InMemory(std::mem::take(&mut self.bytes).into());
        self.files
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .insert(self.name.clone(), file);
    }
}

impl OutputSink for MemorySink {
    fn create(&self, name: &str) -> Result<OutputFile> {
        let writer = MemoryFileWriter {
            name: name.into(),
            bytes: Vec::new(),
            files: self.files.clone(),
        };
        Ok(OutputFile {
            writer: Box::new(writer),
            path: name.into(),
        })
    }

    fn files(&self) -> StoredFiles {
        self.files
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }

    fn scratch_dir(&self) -> Option<PathBuf> {
        None
    }

    fn save_checkpoint(&self, _: &[u8]) -> Result<()> {
        Ok(())
    }

    fn load_checkpoint(&self) -> Result<Option<Vec<u8>>> {
        Ok(None)
    }
}
