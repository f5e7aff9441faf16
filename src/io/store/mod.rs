//! Output folders and the files in them.

mod contents;
pub mod csv;
pub mod export;
pub mod files;
mod folder;
mod frame;
pub mod lock;
pub mod manifest;
mod names;
pub mod parquet;
mod path_file;
mod run;
pub mod tables;

pub use contents::{Contents, Policy};
pub use folder::{Claim, Folder};
pub use frame::Frame;
pub use names::{folder_name, plain_name};
pub use path_file::paths_in;
pub use run::{DataInfo, ForecastRecord, RUN, RunInfo, Stored};
