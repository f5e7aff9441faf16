//! The storage of results: output folders, the tables in them, and the reading of finished runs.
//!
//! A job writes its files to an `OutputSink`, which is a folder or memory. A finished folder has a
//! JSON manifest that lists its files.

pub mod atomic_write;
mod backtest;
pub mod csv;
mod data_frame;
mod data_info;
pub mod export;
mod file_names;
mod folder;
mod folder_kind;
mod layout;
pub mod lock;
pub mod manifest;
pub mod parquet;
mod results;
mod run;
mod sink;
mod state_path_file;
pub mod tables;

pub use backtest::{
    BACKTEST, BacktestInfo, BacktestTables, RecommendationRecord, SQUARED_SERIES_SUFFIX,
};
pub use data_frame::{ColumnValues, DataFrame, DataFrameGroup};
pub use data_info::DataInfo;
pub use file_names::{folder_name, slugify};
pub use folder::{FolderClaim, OutputFolder};
pub use folder_kind::{
    BACKTEST_PANEL, COMPARISON, FORECAST, FolderKind, MLE, MLE_PANEL, MODEL_LIST, PANEL,
    POOL_FOLDER, SERIES_FOLDER, model_folders_without_manifest, subfolders,
};
pub use layout::{OutputLayout, OverwritePolicy};
pub use results::StoredResults;
pub use run::{DATA_FILE_KEY, ForecastRecord, OTHER_DATA_FILES_KEY, RUN, RunInfo, StoredRun};
pub use sink::{MemorySink, OutputSink, StoredFile, StoredFiles};
pub use state_path_file::{allocate_paths, allocate_scratch_paths};
