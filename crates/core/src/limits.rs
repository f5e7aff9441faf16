//! Sizes past which input is refused. `docs/limits.md` lists them for users.

/// A configuration file.
pub const CONFIG_BYTES: u64 = 4 << 20;
/// Any data file but a workbook.
pub const FILE_BYTES: u64 = 8 << 30;
/// Workbooks are unpacked in memory, unlike text and Parquet files.
pub const WORKBOOK_BYTES: u64 = 256 << 20;
/// What an archive unpacks to: a few seconds of work.
pub const UNPACKED_BYTES: u64 = 2 << 30;
/// One line of a text file.
pub const LINE_BYTES: usize = 16 << 20;
/// Rows of one series. A long panel may have more in all.
pub const ROWS: usize = 10_000_000;
/// Cells of the columns that one model reads.
pub const CELLS: usize = 50_000_000;
/// Text in those cells.
pub const TEXT_BYTES: usize = 600 << 20;
/// Columns of a file.
pub const COLUMNS: usize = 100_000;
/// Series of a panel.
pub const PANEL_SERIES: usize = 1_000_000;

/// Lags of y.
pub const LAGS: usize = 100;
/// Columns in `data.x`.
pub const REGRESSORS: usize = 100;
/// Series of a vector autoregression.
pub const VAR_SERIES: usize = 50;
/// Missing values that a vector autoregression samples. Each is one more parameter.
pub const VAR_GAPS: usize = 60;
/// Values that a forecast is conditioned on. Each draw costs their cube.
pub const CONDITIONS: usize = 500;
/// Periods in a seasonal cycle: the days of a leap year.
pub const SEASONS: usize = 366;
/// Parameters that are sampled.
pub const FREE_PARAMETERS: usize = 1_000;

/// Chains of one run.
pub const CHAINS: usize = 256;
/// Threads of one process.
pub const THREADS: usize = 1_024;
/// Warm-up or kept draws of one chain.
pub const DRAWS: usize = 10_000_000;
/// Chains times draws times columns, which the sampler holds in memory.
pub const DRAW_VALUES: usize = 200_000_000;
/// Periods of a forecast or an impulse response: ten years of trading days.
pub const HORIZON: usize = 2_500;
/// Simulations times horizon times series, which a forecast holds in memory.
pub const FORECAST_VALUES: usize = 200_000_000;
/// Draws that a backtest weighs.
pub const BACKTEST_DRAWS: usize = 100_000;
/// Rows of a backtest's table of risks.
pub const BACKTEST_ROWS: usize = 50_000_000;
/// Fits that a backtest's schedule asks for.
pub const BACKTEST_FITS: usize = 20_000;
/// Origins times simulations times the furthest horizon times series: several hours of simulation.
pub const BACKTEST_VALUES: f64 = 2e11;
/// The folder of one run or shard.
pub const OUTPUT_BYTES: f64 = 100e9;
/// Terms of the inverse-gamma series. With more, its matrix would take hundreds of megabytes, and a
/// likelihood many seconds.
pub const SERIES_TERMS: usize = 8_000;
