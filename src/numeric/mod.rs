//! Mathematics that knows nothing of models or files.

pub mod distribution;
pub mod lattice;
pub mod optimize;
pub mod special;
pub mod stats;
pub mod triangular;
pub mod vector;
