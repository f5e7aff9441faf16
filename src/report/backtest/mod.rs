//! What people read of a backtest. All of it is made from the tables.

pub mod page;
pub mod words;
