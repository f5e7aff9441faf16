//! The output folder of a backtest: its files, its manifest and its tables.
//!
//! The manifest, `backtest.json`, marks the folder as complete, and lists its files with their
//! sizes and checksums.

use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tractable_core::error::{Error, Result};

use super::data_frame::DataFrame;
use super::layout::OutputLayout;
use super::manifest::Manifest;
use super::sink::{OutputSink, StoredFile, StoredFiles};

/// The ending of a series' name in the tables, for a model of its squares.
pub const SQUARED_SERIES_SUFFIX: &str = " squared";

/// The layout of a backtest's folder.
pub static BACKTEST: OutputLayout = OutputLayout {
    name: "backtest",
    files: &[
        "backtest.parquet",
        "backtest_risk.parquet",
        "scores.parquet",
        "risk_tests.parquet",
        "backtest_parameters.parquet",
        "backtest_fits.parquet",
        "pool_weights.parquet",
        "report.html",
    ],
    deletable: &["report.html"],
};

/// The contents of `backtest.json`, apart from the list of files. A field that is added later needs
/// a serde default, so that older folders stay readable.
#[derive(Clone, Serialize, Deserialize)]
pub struct BacktestInfo {
    /// A description of the data and of the periods that were forecast.
    pub title: String,
    /// The model or baseline to use at the shortest horizon, or `None` if none qualifies.
    #[serde(default)]
    pub recommended: Option<String>,
    #[serde(default)]
    pub recommendations: Vec<RecommendationRecord>,
    /// The nominal probability of each predictive interval.
    pub level: f64,
    /// Whether reports show the risk measures, which are meaningful only for returns.
    pub shows_risk: bool,
    /// Whether every fit converged.
    pub converged: bool,
    /// For each model that has no posterior, and so has no rows in the tables, the message that
    /// says why.
    pub no_posterior: Vec<String>,
    pub warnings: Vec<String>,
    pub notices: Vec<String>,
    /// The time that the backtest took, in seconds.
    pub seconds: f64,
    /// The configuration, with its defaults filled in.
    pub configuration: Map<String, Value>,
}

/// The recommendation at one horizon, as `backtest.json` holds it.
#[derive(Clone, Serialize, Deserialize)]
pub struct RecommendationRecord {
    pub horizon: usize,
    /// The model or baseline to use, or `None` if none qualifies.
    pub model: Option<String>,
    /// The column by which it was chosen: `joint_loss` or `crps`.
    pub criterion: String,
    /// The recommendation and its reasons, in full sentences.
    pub reason: String,
}

impl BacktestInfo {
    /// Returns whether the models' forecasts were recalibrated.
    pub fn is_recalibrated(&self) -> bool {
        let settings = self.configuration.get("backtest");
        let window = settings.and_then(|settings| settings["recalibrate"].as_u64());
        window.is_some_and(|window| window > 0)
    }

    /// Reads the fields from the `manifest` of the folder `dir`, after verifying the folder's files
    /// against it.
    pub fn read(dir: &Path, manifest: &Manifest) -> Result<Self> {
        BACKTEST.verify(dir, manifest)?;
        BACKTEST.parse_details(dir, &manifest.details)
    }
}

/// The tables of a backtest, whose columns `docs/backtests.md` describes.
#[derive(Default)]
pub struct BacktestTables {
    /// Every forecast, with the observed value and the scores.
    pub forecasts: DataFrame,
    /// The value at risk and expected shortfall of every forecast, at each tail probability.
    pub risk: DataFrame,
    /// The scores of each model, by series and horizon.
    pub scores: DataFrame,
    /// The tests of the value at risk and the expected shortfall.
    pub risk_tests: DataFrame,
    /// The posterior summary of each parameter at each forecast origin.
    pub parameters: DataFrame,
    /// The reason for each fit, and whether it converged.
    pub fits: DataFrame,
    /// The weight of each model in the pool at each origin, if there is a pool.
    pub pool_weights: Option<DataFrame>,
}

impl BacktestTables {
    /// Writes all the tables to `folder`.
    pub fn write(self, folder: &dyn OutputSink) -> Result<()> {
        folder.write_table("backtest", self.forecasts)?;
        folder.write_table("backtest_risk", self.risk)?;
        folder.write_table("scores", self.scores)?;
        folder.write_table("risk_tests", self.risk_tests)?;
        folder.write_table("backtest_parameters", self.parameters)?;
        if let Some(weights) = self.pool_weights {
            folder.write_table("pool_weights", weights)?;
        }
        folder.write_table("backtest_fits", self.fits)
    }

    /// Reads the tables from the folder `dir`, which must already have been verified against its
    /// manifest.
    pub fn read(dir: &Path) -> Result<Self> {
        Self::from_files(
            &BACKTEST
                .files
                .iter()
                .filter(|name| dir.join(name).exists())
                .map(|&name| (name.into(), StoredFile::OnDisk(dir.join(name))))
                .collect(),
        )
    }

    /// Reads the tables from the `files` of a backtest.
    pub fn from_files(files: &StoredFiles) -> Result<Self> {
        let table = |name: &str| match files.get(&format!("{name}.parquet")) {
            Some(file) => file.read_table(),
            None => Err(Error::Input(format!(
                "the backtest is damaged: {name}.parquet is missing. Run again with --force"
            ))),
        };
        Ok(Self {
            forecasts: table("backtest")?,
            risk: table("backtest_risk")?,
            scores: table("scores")?,
            risk_tests: table("risk_tests")?,
            parameters: table("backtest_parameters")?,
            fits: table("backtest_fits")?,
            pool_weights: files
                .get("pool_weights.parquet")
                .map(StoredFile::read_table)
                .transpose()?,
        })
    }
}
