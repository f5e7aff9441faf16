//! A model on its data, and what can be learnt from the two.

pub mod maximum;
mod problem;
pub mod responses;
pub mod sample;
pub mod states;

pub use problem::Problem;
pub use sample::Draws;
