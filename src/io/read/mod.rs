//! From a user's file to checked series: decoding, tables, numbers and dates.

mod assemble;
mod cell;
mod column;
mod columnar;
mod dates;
mod delimited;
mod encoding;
mod header;
mod number;
mod panel;
mod request;
mod rows;
mod scenario;
mod survey;
mod table;
mod workbook;

pub use assemble::load;
pub use delimited::NO_DELIMITER;
pub use encoding::decode;
pub use panel::Panel;
pub use request::{
    ColumnScale, ColumnSteps, DateFormat, Format, Guess, Notes, Request, TimeColumn,
};
pub use scenario::ScenarioFile;
pub use survey::Survey;
