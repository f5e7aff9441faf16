//! The report of a backtest: its recommendation and answer, its tables and verdicts, and its page.

pub mod answer;
mod charts;
pub mod evaluation;
pub mod page;
pub mod recommendation;
pub mod recommendation_text;
pub mod risk_tests;
pub mod scores;
mod sequences;
pub mod terminal;
