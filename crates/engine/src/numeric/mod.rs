//! Mathematics that knows nothing of models or files.

pub mod distribution;
pub mod least_squares;
pub mod optimize;
pub mod precision;
pub mod quadrature;
pub mod random;
pub mod special;
pub mod triangular;
pub mod vector;
