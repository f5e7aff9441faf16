//! Output for people to read: messages and progress bars, terminal summaries, and self-contained
//! HTML pages.
//!
//! Every summary and page opens with an `answer::Answer`, which states the result in words.

mod activity;
pub mod answer;
mod autocorrelation;
mod axis;
pub mod backtest;
mod bar_chart;
mod chart;
pub mod comparison_page;
mod console;
mod exceedances;
pub mod final_states;
pub mod fit_page;
pub mod fit_results;
pub mod forecast_tables;
mod html;
pub mod modelled_data;
pub mod overview;
mod p_value;
pub mod panel;
pub mod parameter_tables;
pub mod period_unit;
mod picture;
mod progress;
pub mod prose;
mod returns;
mod sections;
mod series_description;
mod sortable_table;
mod sparkline;
pub mod tables;
mod text_table;

pub use console::Console;
pub use progress::ProgressDisplay;
pub use text_table::TextTable;
