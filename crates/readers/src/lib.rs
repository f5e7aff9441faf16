//! From a user's file to checked series: decoding, tables, numbers and dates.
#![forbid(unsafe_code)]

mod across;
mod allowance;
mod batch;
mod cell;
mod column;
mod columnar;
mod container;
mod data;
mod dates;
pub mod decoder;
mod delimited;
mod encoding;
mod extract;
mod feather;
mod grid;
mod header;
mod heading;
mod labels;
mod likeness;
mod load;
mod names;
mod number;
mod ods;
mod opening;
mod order;
mod pages;
mod pandas;
mod panel;
mod parquet;
mod percent;
mod pieces;
mod preference;
pub mod process;
mod range_index;
mod request;
mod resaved;
mod roles;
mod rows;
mod scenario;
mod selection;
mod serial;
mod sheets;
mod spelling;
mod stacked;
mod stata;
mod stata_text;
mod stata_time;
mod survey;
mod table;
mod timing;
mod transposed;
mod weeks;
mod workbook;
mod xls;
mod xlsb;
mod xlsx;

pub use data::{DATA_FRAME_NAME, Data, read_arrow_stream};
pub use delimited::NO_DELIMITER;
pub use encoding::decode_configuration;
pub use load::load;
pub use names::{mentions, plain_words};
pub use panel::Panel;
pub use request::{
    ColumnScale, ColumnSteps, Condition, DateFormat, Format, Guess, Label, Notes, Request,
    TimeColumn,
};
pub use scenario::ScenarioFile;
pub use survey::{Survey, SurveyedColumn, one_or_list};
