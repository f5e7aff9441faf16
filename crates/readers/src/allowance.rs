//! How far a compressed file may expand. The limits grow with the file, so that a real download of
//! any size passes and a few kilobytes cannot fill the memory.

use tractable_core::error::{Error, Result};
use tractable_core::limits;
use tractable_core::text;

/// Any file may give this much, which takes a few seconds and well under a gigabyte.
const LEAST_CELLS: u64 = 5_000_000;
const LEAST_TEXT_BYTES: u64 = 100_000_000;
const LEAST_UNPACKED_BYTES: u64 = 20_000_000;
/// Tables deflate to between a third and a hundredth of their size.
const UNPACKED_PER_BYTE: u64 = 200;
/// A cell of a real workbook takes three bytes or more.
const WORKBOOK_CELLS_PER_BYTE: u64 = 2;
/// Dates and labels take next to nothing in a columnar file, and rare counts a bit or two.
const COLUMNAR_CELLS_PER_BYTE: u64 = 100;
/// A label of a hundred letters may be stored once for thousands of rows.
const TEXT_PER_CELL: u64 = 10;

/// What the sheets of a workbook expand to, as counted before they are decoded.
#[derive(Default)]
pub struct ExpandedSize {
    pub cells: u64,
    pub text_bytes: u64,
}

/// What is left for one pass over a file.
#[derive(Clone)]
pub struct Allowance {
    source: String,
    cells: u64,
    text_bytes: u64,
    spent_cells: u64,
    spent_text_bytes: u64,
}

/// What an archive of `packed` bytes may unpack to.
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

    /// For all the sheets of a workbook that was downloaded as `bytes`.
    pub fn of_workbook(source: &str, bytes: u64) -> Self {
        Self::new(
            source,
            (WORKBOOK_CELLS_PER_BYTE * bytes).min(limits::CELLS as u64),
        )
    }

    /// For the columns in use of a Parquet, Feather or Stata file.
    pub fn of_columns(source: &str, bytes: u64) -> Self {
        Self::new(source, bytes.saturating_mul(COLUMNAR_CELLS_PER_BYTE))
    }

    /// The most cells in all.
    pub fn cells(&self) -> u64 {
        self.cells
    }

    /// The most text in all.
    pub fn text_bytes(&self) -> u64 {
        self.text_bytes
    }

    fn passed(&self, limit: String) -> Error {
        Error::Input(format!(
            "{} expands to more than {limit}, the limit for a file of its size. Save the rows and columns that are needed as CSV",
            self.source
        ))
    }

    /// Counts what is about to be decoded, and refuses the file if that passes a limit.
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

    /// Refuses a workbook that would pass a limit, without counting it.
    pub fn require_size(&self, size: &ExpandedSize) -> Result<()> {
        self.clone().spend(size.cells, size.text_bytes)
    }

    /// Refuses a block that would take too much memory once unpacked, without counting it.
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
