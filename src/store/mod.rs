//! Output folders and the files in them.

pub mod csv;
pub mod export;
mod folder;
mod frame;
mod lock;
pub mod manifest;
mod names;
pub mod parquet;
mod records;
mod run;

pub use folder::{Claim, Contents, Folder, Policy, replace_file, write_atomically};
pub use frame::{Column, Frame};
pub use names::{folder_name, plain_name};
pub use records::Records;
pub use run::{ForecastRecord, RUN, RunInfo, Stored, observations_frame};
