//! Bayesian time series with exact likelihoods: from a TOML file to Parquet.
//!
//! [`Analysis`] reads a configuration and runs it, and [`Run`] opens the folder that a run wrote.
//! Everything else about a run is in that folder's Parquet files.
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
#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod api;
#[cfg(feature = "bench")]
#[doc(hidden)]
pub mod bench;
mod cli;
mod commands;
mod error;
mod filter;
mod inference;
mod io;
mod limits;
mod models;
mod numeric;
mod parameter;
mod remark;
mod report;
mod series;
#[cfg(test)]
mod testing;
mod text;

pub use api::{Analysis, Run};
#[doc(hidden)]
pub use cli::main as command_line;
pub use error::Error;
