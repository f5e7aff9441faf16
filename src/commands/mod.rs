//! One module per command. Each takes checked input and returns what to print.

pub mod backtest;
pub mod calibrate;
pub mod check;
pub mod compare;
pub mod export;
mod footprint;
pub mod forecast;
pub mod init;
mod job;
pub mod loglik;
pub mod mle;
pub mod models;
mod output;
pub mod panel;
pub mod pipeline;
pub mod projection;
mod reopened;
pub mod report;
pub mod run;
pub mod simulate;
pub mod summary;
mod watch;

pub use job::Job;
pub use output::Output;
pub use reopened::Reopened;
