//! The terminal summary and the HTML page of a backtest. Both are built from the backtest's stored
//! results alone.

pub mod forecast_evaluation;
pub mod page;
