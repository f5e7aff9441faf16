//! Limits on the cells and the text that a compressed file may expand to.
//!
//! The limits grow with the size of the file, so that a real download of any size passes, while a
//! file of a few kilobytes (a decompression bomb) cannot fill the memory.

use tractable_core::error::{Error, Result};
use tractable_core::{limits, text};

/// The number of cells that a file of any size may expand to. Reading up to the three minimum
/// limits takes a few seconds and well under a gigabyte.
const MIN_CELL_LIMIT: u64 = 5_000_000;
/// The bytes of text that a file of any size may expand to.
const MIN_TEXT_BYTE_LIMIT: u64 = 100_000_000;
/// The bytes that an archive of any size may unpack to.
const MIN_UNPACKED_BYTE_LIMIT: u64 = 20_000_000;
/// The largest compression ratio allowed for an archive. Real tables deflate to between a third and
/// a hundredth of their size.
const MAX_COMPRESSION_RATIO: u64 = 200;
/// The cells allowed for each byte of a workbook. A cell of a real workbook takes three bytes or
/// more.
const WORKBOOK_CELLS_PER_BYTE: u64 = 2;
/// The cells allowed for each byte of a columnar file. In such a file dates and labels take almost
/// no space, and counts of rare events take a bit or two each.
const COLUMNAR_CELLS_PER_BYTE: u64 = 100;
/// The bytes of text allowed for each allowed cell. A file may store a label of a hundred letters
/// once and use it in thousands of rows.
const TEXT_BYTES_PER_CELL: u64 = 10;

/// The cells and the bytes of text that a workbook expands to, counted before it is decoded.
#[derive(Default)]
pub struct ExpandedSize {
    pub cells: u64,
    pub text_bytes: u64,
}

/// The cells and the bytes of text that one pass over a file may decode, with the amounts decoded
/// so far.
#[derive(Clone)]
pub struct ExpansionBudget {
    /// The name of the file in messages.
    source: String,
    max_cells: u64,
    max_text_bytes: u64,
    spent_cells: u64,
    spent_text_bytes: u64,
}

/// Returns the maximum number of bytes that an archive of `packed_bytes` may unpack to.
pub fn max_unpacked_bytes(packed_bytes: u64) -> u64 {
    (MAX_COMPRESSION_RATIO * packed_bytes)
        .clamp(MIN_UNPACKED_BYTE_LIMIT, limits::MAX_UNPACKED_BYTES)
}

impl ExpansionBudget {
    /// Creates a budget of `cells` and of text in proportion, each raised to its minimum limit.
    fn new(source: &str, cells: u64) -> Self {
        Self {
            source: source.into(),
            max_cells: cells.max(MIN_CELL_LIMIT),
            max_text_bytes: cells
                .saturating_mul(TEXT_BYTES_PER_CELL)
                .max(MIN_TEXT_BYTE_LIMIT),
            spent_cells: 0,
            spent_text_bytes: 0,
        }
    }

    /// Returns the budget for all the sheets of a workbook. `file_bytes` is the size of the file on
    /// disk, before any unpacking.
    pub fn for_workbook(source: &str, file_bytes: u64) -> Self {
        Self::new(
            source,
            (WORKBOOK_CELLS_PER_BYTE * file_bytes).min(limits::MAX_CELLS as u64),
        )
    }

    /// Returns the budget for the columns in use of a Parquet, Feather or Stata file of
    /// `file_bytes` on disk.
    pub fn for_columnar(source: &str, file_bytes: u64) -> Self {
        Self::new(source, file_bytes.saturating_mul(COLUMNAR_CELLS_PER_BYTE))
    }

    /// Returns the limit on the total number of cells, including those already spent.
    pub fn max_cells(&self) -> u64 {
        self.max_cells
    }

    /// Returns the limit on the total bytes of text, including those already spent.
    pub fn max_text_bytes(&self) -> u64 {
        self.max_text_bytes
    }

    fn limit_error(&self, limit: String) -> Error {
        Error::Input(format!(
            "{} expands to more than {limit}, the limit for a file of its size. Save the rows and columns that are needed as CSV",
            self.source
        ))
    }

    /// Adds cells and bytes of text to the amounts spent, and returns an error if either total
    /// exceeds its limit.
    pub fn spend(&mut self, cells: u64, text_bytes: u64) -> Result<()> {
        self.spent_cells = self.spent_cells.saturating_add(cells);
        self.spent_text_bytes = self.spent_text_bytes.saturating_add(text_bytes);
        if self.spent_cells > self.max_cells {
            return Err(self.limit_error(format!("{} cells", self.max_cells)));
        }
        if self.spent_text_bytes > self.max_text_bytes {
            return Err(self.limit_error(text::format_bytes(self.max_text_bytes as f64)));
        }
        Ok(())
    }

    /// Returns an error if a workbook of this `size` would exceed a limit. Nothing is spent.
    pub fn check_size(&self, size: &ExpandedSize) -> Result<()> {
        self.clone().spend(size.cells, size.text_bytes)
    }

    /// Returns an error if a block that unpacks to `bytes` would exceed the text limit or the
    /// memory of the process. Nothing is spent.
    pub fn check_block(&self, bytes: u64) -> Result<()> {
        if bytes > self.max_text_bytes {
            return Err(self.limit_error(text::format_bytes(self.max_text_bytes as f64)));
        }
        let job = format!("reading {}", self.source);
        crate::process::memory::check_available(
            bytes as f64,
            &job,
            "Save the rows and columns that are needed as CSV",
        )
    }
}
