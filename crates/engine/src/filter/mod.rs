//! Recursions over time that models share. They know no model's parameters.

pub mod compact;
pub mod discount;
pub mod feedback;
pub mod kalman;
pub mod lanes;
pub mod lattice;
mod pusher;
pub mod system;
