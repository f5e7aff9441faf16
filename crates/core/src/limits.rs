//! Upper limits on the size of inputs and jobs. Exceeding a limit is an input error.
//! `docs/limits.md` lists the limits for users.
//!
//! A panel is a data set of many series that are fitted one by one, and a shard is the part of a
//! panel that one process fits.

/// The maximum size of a configuration file, in bytes.
pub const MAX_CONFIG_BYTES: u64 = 4 << 20;
/// The maximum size of a data file other than a spreadsheet workbook, in bytes.
pub const MAX_FILE_BYTES: u64 = 8 << 30;
/// The maximum size of a spreadsheet workbook, in bytes. It is lower than `MAX_FILE_BYTES` because
/// workbooks are unpacked in memory, unlike text and Parquet files.
pub const MAX_WORKBOOK_BYTES: u64 = 256 << 20;
/// The maximum size of an archive after unpacking, in bytes. Unpacking this much takes a few
/// seconds.
pub const MAX_UNPACKED_BYTES: u64 = 2 << 30;
/// The maximum length of one line of a text file, in bytes.
pub const MAX_LINE_BYTES: usize = 16 << 20;
/// The maximum number of rows of one series. A file that stacks many series (a long panel) may have
/// more rows in total.
pub const MAX_ROWS: usize = 10_000_000;
/// The maximum number of cells in the columns that one model reads.
pub const MAX_CELLS: usize = 50_000_000;
/// The maximum total size of the text in the columns that one model reads, in bytes.
pub const MAX_TEXT_BYTES: usize = 600 << 20;
/// The maximum number of columns of a data file.
pub const MAX_COLUMNS: usize = 100_000;
/// The maximum number of series in a panel.
pub const MAX_PANEL_SERIES: usize = 1_000_000;
/// The bound on the magnitude of a value of a series, whether it is in the data or is a condition
/// of a forecast. Products of the squares of larger values would overflow.
pub const MAX_MAGNITUDE: f64 = 1e60;

/// The maximum number of lags of y in a model.
pub const MAX_LAGS: usize = 100;
/// The maximum number of regressors listed under one key, such as `data.x`.
pub const MAX_REGRESSORS: usize = 100;
/// The maximum number of series in a vector autoregression.
pub const MAX_VAR_SERIES: usize = 50;
/// The maximum number of missing values that a vector autoregression imputes. Each is sampled as
/// one more parameter.
pub const MAX_VAR_MISSING_VALUES: usize = 60;
/// The maximum number of future values that a forecast is conditioned on. The cost of each draw is
/// cubic in this number.
pub const MAX_FORECAST_CONDITIONS: usize = 500;
/// The maximum number of periods in a seasonal cycle, which is the number of days in a leap year.
pub const MAX_SEASONAL_PERIOD: usize = 366;
/// The maximum number of parameters that are sampled.
pub const MAX_FREE_PARAMETERS: usize = 1_000;

/// The maximum number of Markov chains in one run.
pub const MAX_CHAINS: usize = 256;
/// The maximum number of threads in one process.
pub const MAX_THREADS: usize = 1_024;
/// The maximum number of warm-up draws, and of kept draws, in one chain.
pub const MAX_DRAWS: usize = 10_000_000;
/// The maximum of chains × draws × values per draw, all of which the sampler holds in memory.
pub const MAX_DRAW_VALUES: usize = 200_000_000;
/// The maximum horizon of a forecast or an impulse response, in periods. It is ten years of trading
/// days.
pub const MAX_HORIZON: usize = 2_500;
/// The maximum of simulations × horizon × series, all of which a forecast holds in memory.
pub const MAX_FORECAST_VALUES: usize = 200_000_000;
/// The maximum number of parameter draws that a backtest reweights as observations arrive.
pub const MAX_BACKTEST_DRAWS: usize = 100_000;
/// The maximum number of rows in a backtest's table of risk forecasts.
pub const MAX_BACKTEST_ROWS: usize = 50_000_000;
/// The maximum number of scheduled fits in a backtest.
pub const MAX_BACKTEST_FITS: usize = 20_000;
/// The maximum of forecast origins × simulations × longest horizon × series in a backtest.
/// Simulating this many values takes several hours.
pub const MAX_BACKTEST_VALUES: f64 = 2e11;
/// The maximum estimated size of the output folder of one run, or of one shard of a panel, in
/// bytes.
pub const MAX_OUTPUT_BYTES: f64 = 100e9;
/// The maximum number of terms in the series expansion of the inverse-gamma volatility model's
/// likelihood. With more, its matrix would take hundreds of megabytes, and one likelihood
/// evaluation many seconds.
pub const MAX_INVERSE_GAMMA_TERMS: usize = 8_000;
