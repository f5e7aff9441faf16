//! The `[forecast]` table, validated as far as is possible without the model and the data.

use std::path::{Path, PathBuf};

use tractable_core::error::Result;
use tractable_core::limits;
use tractable_core::series::Calendar;
use tractable_engine::inference::forecast::ForecastSizeOverrides;
use tractable_engine::models::parse_value;
use tractable_engine::parameter::Range;

use super::section::ConfigSection;

/// The keys that the `[forecast]` table accepts.
pub const KEYS: [&str; 10] = [
    "horizon",
    "conditions",
    "risk_levels",
    "future",
    "method",
    "dates",
    "calendar",
    "draws",
    "simulations",
    "paths",
];
/// The default forecast horizon in periods, which is that of the banking rules for market risk.
const DEFAULT_HORIZON: usize = 10;
/// The default tail probabilities, which are those of the banking rules for market risk.
const DEFAULT_RISK_LEVELS: [f64; 2] = [0.01, 0.05];
/// The range of tail probabilities that are allowed.
const RISK_LEVEL_RANGE: Range = Range::open(1e-6, 0.5).including_low().including_high();
const MAX_RISK_LEVELS: usize = 100;
const MAX_FORECAST_DRAWS: usize = 10_000;
/// The minimum number of simulated paths. Monte Carlo errors are estimated from batches of paths,
/// and with fewer paths a batch would have no values in the tail.
pub const MIN_SIMULATIONS: usize = 1_000;

/// The settings of the `[forecast]` table.
#[derive(Clone)]
pub struct ForecastOptions {
    /// The table as it was written, with the horizon and the risk levels filled in.
    pub section: ConfigSection,
    /// The number of periods to forecast.
    pub horizon: usize,
    /// The tail probabilities of the value at risk and the expected shortfall, in ascending order.
    pub risk_levels: Vec<f64>,
    /// The file of future regressors and dates (`forecast.future`).
    pub future_path: Option<PathBuf>,
    /// A table in memory that is read instead of the file `future_path`.
    pub future_data: Option<tractable_readers::Data>,
    /// The name of the calendar that dates the forecast periods (`forecast.calendar`).
    pub calendar: Option<&'static str>,
    /// The times of the forecast periods (`forecast.dates`), as the user wrote them.
    pub dates: Option<Vec<String>>,
    /// The numbers of parameter draws, simulations and saved paths, where the user set them.
    pub sizes: ForecastSizeOverrides,
}

/// Reads the key `risk_levels` of a `[forecast]` or `[backtest]` table: tail probabilities, sorted
/// and without duplicates.
pub fn read_risk_levels(section: &ConfigSection) -> Result<Vec<f64>> {
    let mut levels = section
        .read("risk_levels", |value| {
            parse_value::numbers(value, RISK_LEVEL_RANGE)
        })?
        .unwrap_or(DEFAULT_RISK_LEVELS.into());
    levels.sort_by(f64::total_cmp);
    levels.dedup();
    if levels.len() > MAX_RISK_LEVELS {
        return Err(section.error(
            "risk_levels",
            format!("write at most {MAX_RISK_LEVELS} levels"),
        ));
    }
    Ok(levels)
}

impl ForecastOptions {
    /// Validates the `[forecast]` table. `folder` holds the configuration file, and
    /// `forecast.future` is relative to it.
    pub fn new(mut section: ConfigSection, folder: &Path) -> Result<Self> {
        section.validate_keys(&KEYS)?;
        let horizon = section
            .integer("horizon", 1..=limits::MAX_HORIZON)?
            .unwrap_or(DEFAULT_HORIZON);
        let risk_levels = read_risk_levels(&section)?;
        section.set("horizon", horizon);
        section.set("risk_levels", risk_levels.clone());
        Ok(Self {
            horizon,
            risk_levels,
            future_path: section
                .text("future")?
                .map(|path| super::resolve_path(folder, path.as_ref())),
            future_data: None,
            calendar: section.choice("calendar", &Calendar::NAMES)?,
            dates: section.texts("dates")?,
            sizes: ForecastSizeOverrides {
                draws: section.integer("draws", 1..=MAX_FORECAST_DRAWS)?,
                simulations: section
                    .integer("simulations", MIN_SIMULATIONS..=limits::MAX_FORECAST_VALUES)?,
                output_paths: section.integer("paths", 0..=limits::MAX_FORECAST_VALUES)?,
            },
            section,
        })
    }
}
