//! The sections of a run's page that hold charts.

pub mod chains;
mod histogram;
pub mod outlook;
pub mod residuals;
pub mod states;
