//! The `[forecast]` table.

use std::path::{Path, PathBuf};

use crate::data::Calendar;
use crate::error::Result;
use crate::limits;
use crate::parameter::Range;
use crate::remark::{self, Remark};
use crate::settings::Section;
use crate::store::ForecastRecord;

pub const KEYS: [&str; 9] =
    ["horizon", "risk_levels", "future", "method", "dates", "calendar", "draws", "simulations", "paths"];

#[derive(Clone)]
pub struct ForecastOptions {
    pub section: Section,
    pub horizon: usize,
    pub risk_levels: Vec<f64>,
    pub future: Option<PathBuf>,
    pub calendar: Option<&'static str>,
    pub dates: Option<Vec<String>>,
    /// Parameter draws that are averaged over.
    pub draws: Option<usize>,
    pub simulations: Option<usize>,
    /// Simulated paths that are written out.
    pub paths: Option<usize>,
}

impl ForecastOptions {
    pub fn new(mut section: Section, folder: &Path) -> Result<Self> {
        section.allow(&KEYS)?;
        let horizon = section.whole("horizon", 1..=limits::HORIZON)?.unwrap_or(10);
        let mut risk_levels =
            section.numbers("risk_levels", Range::open(1e-6, 0.5).with_low().with_high())?.unwrap_or(vec![0.01, 0.05]);
        risk_levels.sort_by(f64::total_cmp);
        risk_levels.dedup();
        if risk_levels.len() > 100 {
            return Err(section.error("risk_levels", "write at most 100 levels"));
        }
        section.set("horizon", horizon);
        section.set("risk_levels", risk_levels.clone());
        Ok(Self {
            horizon,
            risk_levels,
            future: section.text("future")?.map(|path| folder.join(path)),
            calendar: section.choice("calendar", &Calendar::NAMES)?,
            dates: section.texts("dates")?,
            draws: section.whole("draws", 1..=10_000)?,
            simulations: section.whole("simulations", 1_000..=limits::FORECAST_VALUES)?,
            paths: section.whole("paths", 0..=limits::FORECAST_VALUES)?,
            section,
        })
    }

    /// What `run.json` keeps of a forecast made with these options.
    pub fn record(&self, remarks: &[Remark], overflowed_paths: usize) -> ForecastRecord {
        let (notices, warnings) = remark::split(remarks);
        ForecastRecord { settings: self.section.resolved(), notices, warnings, overflowed_paths }
    }
}
