//! The sections of a run's page that hold charts.

pub mod chains;
pub mod histogram;
pub mod news;
pub mod outlook;
pub mod residuals;
pub mod responses;
pub mod states;
