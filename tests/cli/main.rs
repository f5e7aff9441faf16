//! Integration tests that run the `tractable` binary in temporary folders.
//!
//! `support` has the helpers that all the tests use. `reader_support` and `sample_files` add those
//! for the tests of data files.

mod absent_rows;
mod answers;
mod answers_of_backtests_and_panels;
mod backtest;
mod backtest_baselines;
mod backtest_folders;
mod backtest_regressors;
mod backtest_scores;
mod binary_workbooks;
mod calendar_gaps;
mod categorical_regressors;
mod censoring;
mod changed_data;
mod compare;
mod concurrent_writers;
mod configuration;
mod count_models;
mod data_warnings;
mod degenerate_counts;
mod egarch;
mod fault_recovery;
mod file_formats;
mod forecast;
mod future_regressors;
mod init;
mod intervention_dates;
mod joined_files;
mod layers;
mod level_forecasts;
mod memory_limits;
mod messy_files;
mod mle;
mod overwrite_protection;
mod panel;
mod pools;
mod reader_support;
mod recalibration;
mod recommendations;
mod reliability;
mod result_collections;
mod run;
mod sample_files;
mod shipped_files;
mod stata;
mod support;
mod table_layouts;
mod time_formats;
mod var;
mod volatility_options;
mod workbooks;
