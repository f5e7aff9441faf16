//! The commands of the program. A module that is named after a command takes parsed arguments and
//! returns an `Output` to print. The other modules hold code that the commands share.
//!
//! These terms are used throughout:
//!
//! - A *job* is one model with its data and settings, checked and ready to fit.
//! - A *run* is the result of a job: the posterior draws and the tables made from them, usually in
//!   a run folder.
//! - A *model list* is a configuration with `[[model]]` tables. Each model has a subfolder of the
//!   output folder.
//! - A *panel* is a data set of many series that are fitted one by one. A *shard* is the part of
//!   its series that one process fits.
//! - A *fingerprint* is a hash that identifies stored results, so that a command can tell whether
//!   they are up to date.
//! - A *remark* is a notice or a warning for the user.

pub mod backtest;
pub mod calibrate;
pub mod check;
pub mod compare;
pub mod compare_runs;
mod data_changes;
mod default_forecast;
pub mod export;
pub mod forecast;
mod forecast_computation;
pub mod forecast_fixed;
pub mod forecast_list;
pub mod init;
mod job;
mod loaded_run;
pub mod loglik;
pub mod mle;
mod model_labels;
mod model_list;
pub mod models;
mod observers;
mod output;
pub mod panel;
mod pool_members;
pub mod pooled_forecast;
mod ranking;
pub mod report;
mod resource_limits;
mod resumable_output;
pub mod run;
pub mod run_pipeline;
pub mod run_summary;
pub mod simulate;
pub mod summary;
mod top_folder_lock;
mod variable_selection;

pub use job::{Job, model_folder};
pub use loaded_run::LoadedRun;
pub use output::Output;
