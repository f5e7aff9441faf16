//! Limits on the cells and the text that a compressed file may expand to.
//!
//! The limits grow with the size of the file, so that a real download of any size passes, while a
//! file of a few kilobytes (a decompression bomb) cannot fill the memory.

use tractable_core::error::{Error, Result};
use tractable_core::limits;
use tractable_core::text;

/// The number of cells that a file of any size may expand to. Reading up to the three minimum
/// limits takes a few seconds and well under a gigabyte.
const LEAST_CELLS: u64 = 5_000_000;
/// The bytes of text that a file of any size may expand to.
const LEAST_TEXT_BYTES: u64 = 100_000_000;
/// The bytes that an archive of any size may unpack to.
const LEAST_UNPACKED_BYTES: u64 = 20_000_000;
/// The largest compression ratio allowed for an archive. Real tables deflate to between a third and
/// a hundredth of their size.
const UNPACKED_PER_BYTE: u64 = 200;
/// The cells allowed for each byte of a workbook. A cell of a real workbook takes three bytes or
/// more.
const WORKBOOK_CELLS_PER_BYTE: u64 = 2;
/// The cells allowed for each byte of a columnar file. In such a file dates and labels take almost
/// no space, and counts of rare events take a bit or two each.
const COLUMNAR_CELLS_PER_BYTE: u64 = 100;
/// The bytes of text allowed for each allowed cell. A file may store a label of a hundred letters
/// once and use it in thousands of rows.
const TEXT_PER_CELL: u64 = 10;

/// The cells and the bytes of text that a workbook expands to, counted before it is decoded.
#[derive(Default)]
pub struct ExpandedSize {
    pub cells: u64,
    pub text_bytes: u64,
}

/// The cells and the bytes of text that one pass over a file may decode, with the amounts decoded
/// so far.
#[derive(Clone)]
pub struct Allowance {
    /// The name of the file in messages.
    source: String,
    cells: u64,
    text_bytes: u64,
    spent_cells: u64,
    spent_text_bytes: u64,
}

/// Returns the maximum number of bytes that an archive of `packed_bytes` may unpack to.
pub fn unpacked_bytes(packed: u64) -> u64 {
    (UNPACKED_PER_BYTE * packed).clamp(LEAST_UNPACKED_BYTES, limits::UNPACKED_BYTES)
}

impl Allowance {
    fn new(source: &str, cells: u64) -> Self {
        Self {
            source: source.into(),
            cells: cells.max(LEAST_CELLS),
            text_bytes: cells.saturating_mul(TEXT_PER_CELL).max(LEAST_TEXT_BYTES),
            spent_cells: 0,
            spent_text_bytes: 0,
        }
    }

    /// Returns the budget for all the sheets of a workbook. `file_bytes` is the size of the file on
    /// disk, before any unpacking.
    pub fn of_workbook(source: &str, bytes: u64) -> Self {
        Self::new(
            source,
            (WORKBOOK_CELLS_PER_BYTE * bytes).min(limits::CELLS as u64),
        )
    }

    /// Returns the budget for the columns in use of a Parquet, Feather or Stata file of
    /// `file_bytes` on disk.
    pub fn of_columns(source: &str, bytes: u64) -> Self {
        Self::new(source, bytes.saturating_mul(COLUMNAR_CELLS_PER_BYTE))
    }

    /// Returns the limit on the total number of cells, including those already spent.
    pub fn cells(&self) -> u64 {
        self.cells
    }

    /// Returns the limit on the total bytes of text, including those already spent.
    pub fn text_bytes(&self) -> u64 {
        self.text_bytes
    }

    fn passed(&self, limit: String) -> Error {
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
        if self.spent_cells > self.cells {
            return Err(self.passed(format!("{} cells", self.cells)));
        }
        if self.spent_text_bytes > self.text_bytes {
            return Err(self.passed(text::bytes(self.text_bytes as f64)));
        }
        Ok(())
    }

    /// Returns an error if a workbook of this `size` would exceed a limit. Nothing is spent.
    pub fn require_size(&self, size: &ExpandedSize) -> Result<()> {
        self.clone().spend(size.cells, size.text_bytes)
    }

    /// Returns an error if a block that unpacks to `bytes` would exceed the text limit or the
    /// memory of the process. Nothing is spent.
    pub fn require_block(&self, bytes: u64) -> Result<()> {
        if bytes > self.text_bytes {
            return Err(self.passed(text::bytes(self.text_bytes as f64)));
        }
        let job = format!("reading {}", self.source);
        crate::process::memory::require(
            bytes as f64,
            &job,
            "Save the rows and columns that are needed as CSV",
        )
    }
}
