//! The sections of a run's HTML page that hold charts. Each section's module has a `render`
//! function that returns HTML, and `histogram` holds shared helpers.

pub mod chains;
pub mod histogram;
pub mod news;
pub mod outlook;
pub mod residuals;
pub mod responses;
pub mod states;
