//! What the draws say: intervals, convergence and criteria.

pub mod convergence;
pub mod criteria;
pub mod running;
pub mod summary;
pub mod verdict;
