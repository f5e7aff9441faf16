//! Conversion of the engine's results to tables, with the columns that `docs/output.md` lists.

mod backtest;
mod forecast;
mod posterior;
mod states;

pub use backtest::{Tested, backtest};
pub use forecast::{FORECAST_TABLES, ForecastTables};
pub use posterior::{observations, summaries, write_posterior};
pub use states::{periods, residuals, responses, states, write_paths};
