//! Keeps the decoded cells of a text file or a workbook in memory, so that a command that reads one
//! file many times opens and decodes it once.
//!
//! The cache holds rows of cells and not a `Table`, because a table's header and layout depend on
//! the columns that are requested. Parquet, Arrow and Stata files are not cached, since each pass
//! over them converts only the columns that it uses.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use encoding_rs::Encoding;

use super::cell::{CellPosition, Row, Sheet};
use super::guess::Guess;
use super::serial_dates::Epoch;
use crate::process::memory;

/// The size of the largest text file that is cached. A larger one is streamed from the disk in each
/// pass, so that its rows are never all in memory.
const MAX_TEXT_BYTES: u64 = 16 << 20;
/// The bytes of memory that the process must be allowed for each byte of a cached text file. The
/// rows take about 10, and at worst 100, so they never fill more than half of the memory.
const MEMORY_PER_TEXT_BYTE: f64 = 200.0;

/// The rows of a text file, with the encoding and the delimiter under which they were decoded.
#[derive(Clone)]
pub struct DecodedText {
    /// The first bytes of the file, from which its encoding is sniffed.
    pub head: Arc<[u8]>,
    pub encoding: &'static Encoding,
    pub delimiter: u8,
    pub rows: Arc<Vec<Row>>,
}

/// The decoded sheets of a workbook, of which one has been chosen as holding the data.
#[derive(Clone)]
pub struct DecodedWorkbook {
    /// The sheet that the user named, or else every worksheet.
    pub sheets: Vec<Sheet>,
    /// The index in `sheets` of the chosen sheet.
    pub chosen: usize,
    /// The cells of the chosen sheet that are formatted as percentages.
    pub percent_cells: Arc<HashSet<CellPosition>>,
    /// The origin of the workbook's serial dates.
    pub epoch: Epoch,
}

/// The cells of a file in one of the formats that are cached.
#[derive(Clone)]
pub enum DecodedContents {
    Text(DecodedText),
    Workbook(DecodedWorkbook),
}

/// A decoded file. Its clones share the rows.
#[derive(Clone)]
pub struct DecodedFile {
    pub contents: DecodedContents,
    /// The settings that were recorded while the file was unpacked and decoded.
    pub guesses: Vec<Guess>,
}

/// The identity of a file, with the user's settings that decide which cells are decoded from it.
#[derive(PartialEq)]
pub struct CacheKey {
    pub canonical_path: PathBuf,
    pub member: Option<String>,
    pub sheet: Option<String>,
    pub delimiter: Option<u8>,
}

/// A cache of the file that was decoded last. Its clones share the contents. It does not notice
/// that a file has changed, so it must not outlive one command.
#[derive(Clone, Default)]
pub struct FileCache {
    entry: Arc<Mutex<Option<(CacheKey, DecodedFile)>>>,
}

/// Returns whether a text file of `bytes`, after any unpacking, is small enough to be cached.
pub fn is_cacheable_text_size(bytes: u64) -> bool {
    bytes <= MAX_TEXT_BYTES && bytes as f64 * MEMORY_PER_TEXT_BYTE <= memory::limit()
}

impl FileCache {
    /// Returns the cached file if it was stored under `key`.
    pub(super) fn get(&self, key: &CacheKey) -> Option<DecodedFile> {
        let entry = self.entry.lock().unwrap_or_else(PoisonError::into_inner);
        let (stored_key, file) = entry.as_ref()?;
        (stored_key == key).then(|| file.clone())
    }

    /// Stores `file` in place of any file that is already cached.
    pub(super) fn store(&self, key: CacheKey, file: DecodedFile) {
        *self.entry.lock().unwrap_or_else(PoisonError::into_inner) = Some((key, file));
    }
}
