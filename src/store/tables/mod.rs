//! Conversion of the engine's results to tables, with the columns that `docs/output.md` lists.

mod backtest;
mod forecast;
mod posterior;
mod states;

pub use backtest::{BacktestedModel, backtest_tables, pool_weights_table};
pub use forecast::{FORECAST_TABLES, ForecastTables};
pub use posterior::{observations_table, summary_table, write_posterior};
pub use states::{
    residuals_table, responses_table, states_table, survival_table, with_period_columns,
    write_paths,
};
