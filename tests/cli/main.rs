//! Integration tests that run the `tractable` binary in temporary folders.
//!
//! `support` has the helpers that all the tests use. `reader_support` and `sample_files` add those
//! for the tests of data files.

mod absent;
mod asymmetry;
mod backtest;
mod backtest_folders;
mod backtest_regressors;
mod backtest_scores;
mod binary_workbooks;
mod calendar;
mod changed_data;
mod collections;
mod compare;
mod configuration;
mod containers;
mod counts;
mod degenerate;
mod egarch;
mod factors;
mod faults;
mod files;
mod forecast;
mod init;
mod interventions;
mod layers;
mod levels;
mod memory;
mod mle;
mod ownership;
mod panel;
mod reading;
mod rival_writers;
mod run;
mod samples;
mod scenario;
mod shapes;
mod shipped;
mod stata;
mod support;
mod suspect;
mod times;
mod var;
mod verdict;
mod workbooks;
