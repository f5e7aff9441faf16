//! What can be learnt from a model on its data: values in, values out.
//!
//! [`fit`] turns a [`Problem`] into a [`Fit`]. Diagnoses, state paths, forecasts, responses and
//! comparisons are all made from that. Whatever outlasts the process, or reaches a person while the
//! work goes on, passes through an [`Observer`].

pub mod backtest;
pub mod calibration;
pub mod comparison;
pub mod diagnosis;
pub mod filtering;
mod fit;
mod fitting;
pub mod flags;
pub mod forecast;
pub mod maximum;
mod observer;
pub mod paths;
pub mod posterior;
mod problem;
pub mod responses;
pub mod sampler;
pub mod sign_check;
pub mod signs;
mod smoothing;
#[cfg(test)]
mod tests;

pub use fit::{Draws, Fit, Trace, Work};
pub use fitting::{WarmStart, fit};
pub use observer::{Observer, Progress, Unobserved};
pub use problem::Problem;
