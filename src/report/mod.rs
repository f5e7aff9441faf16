//! Output for people to read: messages and progress bars, terminal tables, and self-contained HTML
//! pages.

mod axis;
pub mod backtest;
mod chart;
pub mod comparison_page;
mod console;
pub mod final_states;
mod html;
pub mod overview;
pub mod run_page;
mod sections;
pub mod tables;
mod text_table;

pub use console::{Console, ProgressBars};
pub use text_table::TextTable;
