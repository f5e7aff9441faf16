//! The report of a backtest: its answer, its tables and verdicts, and its page.

pub mod answer;
pub mod evaluation;
pub mod page;
pub mod risk_tests;
pub mod scores;
