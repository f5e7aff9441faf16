//! Tests that run the real binary.

mod asymmetry;
mod backtest;
mod backtest_folders;
mod calendar;
mod compare;
mod configuration;
mod counts;
mod faults;
mod files;
mod forecast;
mod layers;
mod levels;
mod memory;
mod mle;
mod ownership;
mod panel;
mod run;
mod scenario;
mod shipped;
mod support;
mod suspect;
mod var;
mod verdict;
