//! Reads a user's CSV, Excel, Stata, Arrow or Parquet file into a validated `Dataset`.
//!
//! # From a file to a `Dataset`
//!
//! `load` takes a `Request`, which names a file and the columns to model, and runs the steps below.
//! Whatever the request leaves open, such as the delimiter or the date format, is inferred from the
//! file. Each inference is returned as a `Guess` in `ReadNotes`, with the configuration key that
//! overrides it. Steps 1 to 3 are driven by `Table::open`, in the module `open_table`.
//!
//! 1. Unpack. `container` removes any gzip or zip layers, and identifies the file format by its
//!    first bytes.
//! 2. Decode. One reader for each format yields rows of cells (`cell`). Text files go through
//!    `encoding` and `delimited`. Spreadsheets go through `workbook` and `sheet_selection`. The
//!    typed sources `parquet`, `feather`, `stata` and `data_frame` implement the trait in
//!    `columnar`, so that only the columns in use are decoded.
//! 3. Find the layout. `header_detection` separates the preamble, the header and the data in a
//!    sample of the first rows. `time_across_columns`, `transpose` and `year_by_period` reshape the
//!    tables that do not have one row for each time. The result is a `Table` (`table`): named
//!    columns and a stream of rows.
//! 4. Assign the columns. `column_roles` looks up the requested names. `time_columns` finds the
//!    columns that hold the time, with help from `time_inference` and `column_names`.
//! 5. Read the rows. `row_classifier` separates data rows from footers and rejects malformed rows,
//!    `row_filter` applies `data.where`, and `extract` collects the cells of the columns in use.
//! 6. Parse and order the times. `time_components` joins a time that is split over several columns.
//!    `date_column` parses it, with help from `date_format`, `week_numbering` and `date_repair`.
//!    `row_order` keeps the requested span, sorts it, and rejects repeated times.
//! 7. Parse the values. `numeric_column` and `number_parser` parse the numbers, and `factor_column`
//!    encodes the categorical regressors.
//! 8. Assemble. `extract` builds the `Dataset`, which `tractable_core` places on its calendar,
//!    transforms and validates.
//!
//! If a request has several files, or asks for averages, `join` first runs steps 1 to 7 on each file,
//! and makes one table in memory of the results.
//!
//! # Other entry points
//!
//! - `Panel` reads a file of many series once, and then loads any one of them.
//! - `ScenarioFile` reads the future values of the regressors for a forecast.
//! - `FileProfile` inspects a file that has no configuration yet, for the `init` command. It uses
//!   `long_format` to find the columns that identify series, and `column_ranking` to choose the
//!   likeliest series.
//! - `FileCache` keeps the result of steps 1 and 2, for a command that reads one file many times.
//! - `Data` is a table in memory that takes the place of the file.
//!
//! # Protection against corrupt and oversized files
//!
//! `expansion_limits` bounds the cells and text that a compressed file may expand to.
//! `parquet_pages`, `ods`, `xls`, `xlsb` and `xlsx` measure a file before a third-party decoder
//! allocates memory for it, and `panic_guard` turns a decoder's panic into an error. `process`
//! holds the memory limit and the interrupt flag of the process.
#![forbid(unsafe_code)]

mod arrow_batch;
mod cell;
mod column_names;
mod column_ranking;
mod column_roles;
mod columnar;
mod container;
mod data_frame;
mod date_column;
mod date_format;
mod date_repair;
mod delimited;
mod encoding;
mod expansion_limits;
mod extract;
mod factor_column;
mod feather;
mod file_cache;
mod file_profile;
mod guess;
mod header_detection;
mod heading;
mod join;
mod join_periods;
mod join_sources;
mod load;
mod long_format;
mod number_parser;
mod numeric_column;
mod ods;
mod open_table;
mod pandas;
mod panel;
pub mod panic_guard;
mod parquet;
mod parquet_pages;
mod percent;
pub mod process;
mod range_index;
mod request;
mod row_classifier;
mod row_filter;
mod row_order;
mod scenario;
mod serial_dates;
mod sheet_selection;
mod stata;
mod stata_text;
mod stata_time;
mod table;
mod time_across_columns;
mod time_columns;
mod time_components;
mod time_inference;
mod transpose;
mod week_numbering;
mod workbook;
mod xls;
mod xlsb;
mod xlsx;
mod year_by_period;

pub use column_names::{contains_term, unaccented_words};
pub use data_frame::{DATA_FRAME_NAME, Data, read_arrow_stream};
pub use delimited::NO_DELIMITER;
pub use encoding::decode_configuration;
pub use file_cache::FileCache;
pub use file_profile::{CandidateColumn, FileProfile, string_or_array};
pub use guess::Guess;
pub use load::load;
pub use panel::Panel;
pub use request::{
    ColumnScale, ColumnTransforms, DateFormat, FilterCondition, FilterValue, ReadNotes,
    ReadOptions, Request, TimeColumnChoice,
};
pub use scenario::ScenarioFile;
