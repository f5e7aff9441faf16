//! The storage of results: output folders, the tables in them, and the reading of finished runs.
//!
//! A job writes its files to an `OutputSink`, which is a folder or memory. A finished folder has a
//! JSON manifest that lists its files.

mod backtest;
mod contents;
pub mod csv;
pub mod export;
pub mod files;
mod folder;
mod frame;
mod kind;
pub mod lock;
pub mod manifest;
mod names;
pub mod parquet;
mod path_file;
mod results;
mod run;
mod sink;
pub mod tables;

pub use backtest::{BACKTEST, BacktestInfo, BacktestTables};
pub use contents::{Contents, Policy};
pub use folder::{Claim, Folder};
pub use frame::{Frame, Group, Values};
pub use kind::{
    BACKTEST_PANEL, COMPARISON, FORECAST, FolderKind, MLE, MODEL_LIST, PANEL, SERIES_FOLDER,
    subfolders, unnamed_models,
};
pub use names::{folder_name, plain_name};
pub use path_file::{paths_in, scratch_paths_in};
pub use results::Results;
pub use run::{DataInfo, ForecastRecord, RUN, RunInfo, Stored};
pub use sink::{Files, Memory, Sink};
