//! From a user's file to checked series: decoding, tables, numbers, dates and transforms.

mod absent;
mod assemble;
mod calendar;
mod cell;
mod columnar;
mod dataset;
mod dates;
mod delimited;
mod encoding;
mod header;
mod modelled;
mod number;
mod panel;
mod scenario;
mod season;
mod stamp;
mod survey;
mod suspect;
mod table;
mod time;
mod transform;
mod workbook;

use std::path::PathBuf;

pub use assemble::load;
pub use calendar::Calendar;
pub use dataset::{Dataset, Measure, Series};
pub use dates::{DateFormat, read_bound};
pub use delimited::NO_DELIMITER;
pub use encoding::decode;
pub use panel::Panel;
pub use scenario::ScenarioFile;
use season::ZoneOffset;
pub use survey::Survey;
use table::Table;
pub use time::{TimeKind, Times, days_of};
pub use transform::Transform;

use crate::remark::Remark;

/// Overrides of what is otherwise guessed about a file.
#[derive(Clone, Default)]
pub struct Format {
    pub encoding: Option<&'static encoding_rs::Encoding>,
    pub delimiter: Option<u8>,
    pub decimal: Option<char>,
    pub dates: Option<DateFormat>,
    pub sheet: Option<String>,
    /// Zero means that there is no header.
    pub header_row: Option<usize>,
    pub first_row: Option<usize>,
    pub last_row: Option<usize>,
    /// Further texts that stand for a missing value.
    pub missing: Vec<String>,
    /// Whether an empty row is a period without an observation.
    pub keep_empty_rows: bool,
    pub sort: bool,
}

#[derive(Clone, Default, PartialEq)]
pub enum TimeColumn {
    #[default]
    Guess,
    None,
    Named(String),
}

/// Which series to take from which file.
#[derive(Clone, Default)]
pub struct Request {
    pub path: PathBuf,
    pub format: Format,
    pub y: Vec<String>,
    pub x: Vec<String>,
    pub exposure: Option<String>,
    pub time: TimeColumn,
    pub from: Option<String>,
    pub to: Option<String>,
    /// Transforms by column of `y`; `None` stands for every column.
    pub transforms: Vec<(Option<String>, Vec<Transform>)>,
    pub scale: f64,
    /// Whether a value that is exactly zero after the transform is a period without an observation.
    pub zeros_missing: bool,
}

/// What reading a file guessed and noticed.
#[derive(Clone, Default)]
pub struct Notes {
    /// Each guess, under the key that overrides it.
    pub guesses: Vec<(&'static str, String)>,
    pub remarks: Vec<Remark>,
    /// The offsets from UTC that the times were written with, oldest first.
    zone_offsets: Vec<ZoneOffset>,
}

impl Notes {
    fn guess(&mut self, key: &'static str, value: impl ToString) {
        let guess = (key, value.to_string());
        if !self.guesses.contains(&guess) {
            self.guesses.push(guess);
        }
    }

    fn notice(&mut self, text: String) {
        self.remarks.push(Remark::Notice(text));
    }
}
