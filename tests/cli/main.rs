//! Tests that run the real binary.

mod compare;
mod configuration;
mod faults;
mod files;
mod forecast;
mod mle;
mod panel;
mod run;
mod shipped;
mod support;
