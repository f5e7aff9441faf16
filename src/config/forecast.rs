//! The `[forecast]` table, validated as far as is possible without the model and the data.

use std::path::{Path, PathBuf};

use serde_json::Value;
use tractable_core::error::Result;
use tractable_core::limits;
use tractable_core::series::Calendar;
use tractable_engine::inference::forecast::ForecastSizeOverrides;
use tractable_engine::models::options::{Choice, options};
use tractable_engine::models::{ForecastMethod, Kind, parse_value};
use tractable_engine::parameter::Range;

use super::checkers::checked_later;
use super::section::ConfigSection;

/// The default forecast horizon in periods, which is that of the banking rules for market risk.
const DEFAULT_HORIZON: usize = 10;
/// The default tail probabilities, which are those of the banking rules for market risk.
pub const DEFAULT_RISK_LEVELS: [f64; 2] = [0.01, 0.05];
/// The range of tail probabilities that are allowed.
const RISK_LEVEL_RANGE: Range = Range::open(1e-6, 0.5).including_low().including_high();
const MAX_RISK_LEVELS: usize = 100;
const MAX_FORECAST_DRAWS: usize = 10_000;
/// The minimum number of simulated paths. Monte Carlo errors are estimated from batches of paths,
/// and with fewer paths a batch would have no values in the tail.
pub const MIN_SIMULATIONS: usize = 1_000;
/// The number of past forecasts that suits the recalibration of daily returns. Ten of them lie in a 1% tail,
/// and they cover four years, which is short enough to follow a change in the shape of the tails.
pub const USUAL_RECALIBRATION_WINDOW: usize = 1_000;

options! {
    /// The `[forecast]` table takes these keys.
    pub struct ForecastOptions {
        /// The number of periods to forecast.
        horizon: usize = DEFAULT_HORIZON, by parse_value::whole_number(1..=limits::MAX_HORIZON);
        /// For a VAR, future values that are taken as given, as a table with a list for each
        /// series. A list starts at horizon 1, and `nan` leaves a period free.
        conditions: Option<Value> = None, by checked_later;
        /// The tail probabilities of the value at risk and the expected shortfall.
        risk_levels: Vec<f64> = DEFAULT_RISK_LEVELS.into(), by risk_levels;
        /// A file with the future values of the regressors and exposures. It is required if the
        /// model takes any from the data file.
        future: Option<String> = None, by parse_value::text;
        /// How the predictive distribution is computed, such as "series" for `garch` or
        /// "approximate" for `gamma-beta`. The choices and the default depend on the kind of model.
        method: Option<Value> = None, by checked_later;
        /// The times of the forecast periods, as a list.
        dates: Option<Vec<String>> = None, by parse_value::texts;
        /// The calendar that dates the forecast periods: "yearly", "quarterly", "monthly",
        /// "weekly", "daily", "weekdays" or "stata-weeks". By default it is that of the data.
        calendar: Option<&'static str> = None, by parse_value::one_of(&Calendar::NAMES);
        /// The number of parameter draws to average over. By default it is 400, fewer for long
        /// horizons, or 4000 for a model without an exact likelihood.
        draws: Option<usize> = None, by parse_value::whole_number(1..=MAX_FORECAST_DRAWS);
        /// The number of simulated paths. By default it is 100000, or fewer for long horizons.
        simulations: Option<usize> = None,
            by parse_value::whole_number(MIN_SIMULATIONS..=limits::MAX_FORECAST_VALUES);
        /// The number of simulated paths that are written out. By default it is 4000, or fewer for
        /// long horizons.
        paths: Option<usize> = None, by parse_value::whole_number(0..=limits::MAX_FORECAST_VALUES);
        /// The number of past one-step forecasts, such as 1000, by which the next period's distribution is
        /// recalibrated. By default, or with 0, it is not.
        recalibrate: usize = 0, by recalibration_window;
        /// Whether a list of models also gets the forecast of their pool.
        pool: bool = false, by parse_value::flag;
    }
}

/// Parses the key `risk_levels` of a `[forecast]` or `[backtest]` table: tail probabilities, which
/// are returned in ascending order and without duplicates.
pub fn risk_levels(value: &Value) -> std::result::Result<Vec<f64>, String> {
    let mut levels = parse_value::numbers(RISK_LEVEL_RANGE)(value)?;
    levels.sort_by(f64::total_cmp);
    levels.dedup();
    if levels.len() > MAX_RISK_LEVELS {
        return Err(format!("write at most {MAX_RISK_LEVELS} levels"));
    }
    Ok(levels)
}

/// Parses the key `recalibrate` of a `[forecast]` or `[backtest]` table. `false` is the same as zero.
pub fn recalibration_window(value: &Value) -> std::result::Result<usize, String> {
    if value == false {
        return Ok(0);
    }
    parse_value::whole_number(0..=limits::MAX_ROWS)(value).map_err(|_| {
        format!(
            "write the number of past forecasts to learn from, such as {USUAL_RECALIBRATION_WINDOW}, \
             or 0 for no recalibration"
        )
    })
}

/// The validated settings of the `[forecast]` table.
#[derive(Clone)]
pub struct ForecastConfig {
    /// The table as it was written, with the horizon and the risk levels filled in.
    pub section: ConfigSection,
    pub options: ForecastOptions,
    /// The resolved path of the file of future regressors and dates (`forecast.future`).
    pub future_path: Option<PathBuf>,
    /// A table in memory that is read instead of the file `future_path`.
    pub future_data: Option<tractable_readers::Data>,
    /// The probability of the prediction intervals (`output.level`).
    pub interval_level: f64,
}

impl ForecastConfig {
    /// Validates the `[forecast]` table. `folder` holds the configuration file, and
    /// `forecast.future` is relative to it.
    pub fn new(mut section: ConfigSection, folder: &Path, interval_level: f64) -> Result<Self> {
        let options: ForecastOptions = section.options()?;
        section.set("horizon", options.horizon);
        section.set("risk_levels", options.risk_levels.clone());
        let future_path = options
            .future
            .as_ref()
            .map(|path| super::resolve_path(folder, path.as_ref()));
        Ok(Self {
            section,
            options,
            future_path,
            future_data: None,
            interval_level,
        })
    }

    /// Returns the method that `forecast.method` names, or the default of `kind`. Returns an error
    /// if that kind of model does not have the method.
    pub fn method(&self, kind: &Kind) -> Result<ForecastMethod> {
        let methods = kind.forecast_methods;
        match &self.options.method {
            Some(name) => self.section.check("method", name, |name| {
                parse_value::choice(name, methods, Choice::name)
            }),
            None => Ok(methods[0]),
        }
    }

    /// Returns the numbers of parameter draws, simulations and saved paths, where the user set
    /// them.
    pub fn size_overrides(&self) -> ForecastSizeOverrides {
        ForecastSizeOverrides {
            draws: self.options.draws,
            simulations: self.options.simulations,
            output_paths: self.options.paths,
        }
    }
}
