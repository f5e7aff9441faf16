//! The `[forecast]` table.

use std::path::{Path, PathBuf};

use super::section::Section;
use tractable_core::error::Result;
use tractable_core::limits;
use tractable_core::series::Calendar;
use tractable_engine::inference::forecast::Sizes;
use tractable_engine::models::written;
use tractable_engine::parameter::Range;

/// Every key that the table may have.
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
/// The horizon and the levels of banking rules for market risk.
const DEFAULT_HORIZON: usize = 10;
const DEFAULT_RISK_LEVELS: [f64; 2] = [0.01, 0.05];
const RISK_LEVELS: Range = Range::open(1e-6, 0.5).with_low().with_high();
const MOST_RISK_LEVELS: usize = 100;
const MOST_DRAWS: usize = 10_000;
/// Fewer paths would leave the batches behind the Monte Carlo errors without a tail.
pub const LEAST_SIMULATIONS: usize = 1_000;

/// The table, checked as far as it can be without the model.
#[derive(Clone)]
pub struct ForecastOptions {
    /// With the horizon and the risk levels filled in.
    pub section: Section,
    pub horizon: usize,
    pub risk_levels: Vec<f64>,
    pub future: Option<PathBuf>,
    /// A table in memory that takes the place of that file.
    pub future_data: Option<tractable_readers::Data>,
    pub calendar: Option<&'static str>,
    pub dates: Option<Vec<String>>,
    pub sizes: Sizes,
}

/// The tail probabilities of a table, in rising order.
pub fn risk_levels(section: &Section) -> Result<Vec<f64>> {
    let mut levels = section
        .read("risk_levels", |value| written::numbers(value, RISK_LEVELS))?
        .unwrap_or(DEFAULT_RISK_LEVELS.into());
    levels.sort_by(f64::total_cmp);
    levels.dedup();
    if levels.len() > MOST_RISK_LEVELS {
        return Err(section.error(
            "risk_levels",
            format!("write at most {MOST_RISK_LEVELS} levels"),
        ));
    }
    Ok(levels)
}

impl ForecastOptions {
    /// `folder` holds the configuration file.
    pub fn new(mut section: Section, folder: &Path) -> Result<Self> {
        section.allow(&KEYS)?;
        let horizon = section
            .whole("horizon", 1..=limits::HORIZON)?
            .unwrap_or(DEFAULT_HORIZON);
        let risk_levels = risk_levels(&section)?;
        section.set("horizon", horizon);
        section.set("risk_levels", risk_levels.clone());
        Ok(Self {
            horizon,
            risk_levels,
            future: section
                .text("future")?
                .map(|path| super::joined(folder, path.as_ref())),
            future_data: None,
            calendar: section.choice("calendar", &Calendar::NAMES)?,
            dates: section.texts("dates")?,
            sizes: Sizes {
                draws: section.whole("draws", 1..=MOST_DRAWS)?,
                simulations: section
                    .whole("simulations", LEAST_SIMULATIONS..=limits::FORECAST_VALUES)?,
                paths: section.whole("paths", 0..=limits::FORECAST_VALUES)?,
            },
            section,
        })
    }
}
