//! Output for people to read: messages and progress bars, terminal tables, and self-contained HTML
//! pages.

mod axis;
pub mod backtest;
mod chart;
pub mod comparison;
mod console;
mod grid;
mod html;
pub mod overview;
pub mod page;
mod panels;
pub mod quoted;
pub mod tables;

pub use console::{Bars, Console};
pub use grid::Grid;
