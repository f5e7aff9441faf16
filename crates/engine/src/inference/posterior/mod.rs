//! Summaries of posterior draws: point estimates and intervals, convergence diagnostics, and model
//! comparison criteria.

pub mod convergence;
pub mod criteria;
mod histogram_quantiles;
pub mod running_rhat;
pub mod summary;
pub mod verdict;
