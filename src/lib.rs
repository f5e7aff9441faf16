//! Bayesian time series with exact likelihoods: from a TOML file to Parquet.
//!
//! [`Analysis`] reads a configuration and runs it, into a folder or in memory. [`Run`] holds the
//! results, and [`Data`] takes the place of a data file.
//!
//! ```
//! # fn main() -> Result<(), tractable::Error> {
//! # let scratch = tempfile::tempdir().unwrap();
//! # let folder = scratch.path();
//! let analysis = tractable::Analysis::load("configs/us-inflation.toml", &["model.lags=0"])?;
//! assert_eq!(analysis.parameters(), ["b2", "rho", "n", "intercept"]);
//! assert!(analysis.log_likelihood(&[0.2, 0.95, 3.0, 0.8])? < 0.0);
//!
//! let run = analysis.run(folder)?;
//! assert!(run.converged());
//! assert_eq!(run.draws("rho").map(<[f64]>::len), Some(4000));
//! # Ok(())
//! # }
//! ```
//!
//! With data in memory, nothing touches the disk until [`Run::save`]:
//!
//! ```
//! # fn main() -> Result<(), tractable::Error> {
//! # let scratch = tempfile::tempdir().unwrap();
//! # let folder = scratch.path();
//! let growth = [2.1, 3.4, 1.2, 2.8, 0.3, 2.2, 3.9, 1.7, 2.5, 1.1, 2.9, 2.0];
//! let years: Vec<String> = (2010..2022).map(|year| year.to_string()).collect();
//! let data = tractable::Data::new("growth", &growth).with_texts("year", &years)?;
//!
//! let run = tractable::Analysis::new("data.y = 'growth'\nmodel.kind = 'homoscedastic'", &data)?.fit()?;
//! assert_eq!(run.column("summary", "mean")?.len(), 2);
//!
//! run.save(folder)?;
//! assert_eq!(tractable::Run::open(folder)?.draws("sigma"), run.draws("sigma"));
//! # Ok(())
//! # }
//! ```
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod api;
#[cfg(feature = "bench")]
#[doc(hidden)]
pub mod bench;
#[doc(hidden)]
pub mod binding;
mod cli;
mod commands;
mod config;
mod exit_code;
mod report;
mod store;

pub use api::{Analysis, Run};
#[doc(hidden)]
pub use cli::main as command_line;
pub use tractable_core::error::Error;
pub use tractable_readers::Data;
