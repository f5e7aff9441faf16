//! The folder of a backtest.

use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::contents::Contents;

use super::frame::Frame;
use super::manifest::Manifest;
use super::sink::{Files, Held, Sink};
use tractable_core::error::{Error, Result};

/// The files of a backtest.
pub static BACKTEST: Contents = Contents {
    name: "backtest",
    files: &[
        "backtest.parquet",
        "backtest_risk.parquet",
        "scores.parquet",
        "risk_tests.parquet",
        "backtest_parameters.parquet",
        "backtest_fits.parquet",
        "report.html",
    ],
    expendable: &["report.html"],
};

/// What `backtest.json` holds beside the list of files. A field added later needs a default.
#[derive(Clone, Serialize, Deserialize)]
pub struct BacktestInfo {
    /// The data and the span of the forecasts, in words.
    pub title: String,
    /// The probability that each interval holds.
    pub level: f64,
    /// Whether the series are such that losses on them mean something.
    pub shows_risk: bool,
    /// Whether every fit did.
    pub converged: bool,
    /// Why each model that has no rows has none.
    pub no_posterior: Vec<String>,
    pub warnings: Vec<String>,
    pub notices: Vec<String>,
    pub seconds: f64,
    pub configuration: Map<String, Value>,
}

impl BacktestInfo {
    /// As the manifest holds it.
    pub fn details(&self) -> Map<String, Value> {
        serde_json::json!(self)
            .as_object()
            .cloned()
            .unwrap_or_default()
    }

    /// From the `manifest` of a folder, whose files are checked against it.
    pub fn read(dir: &Path, manifest: &Manifest) -> Result<Self> {
        BACKTEST.verify(dir, manifest)?;
        serde_json::from_value(manifest.details.clone().into()).map_err(|cause| {
            Error::Input(format!(
                "{} is damaged: backtest.json cannot be read ({cause}). Run again with --force",
                dir.display()
            ))
        })
    }
}

/// The tables that `docs/backtests.md` describes.
#[derive(Default)]
pub struct BacktestTables {
    pub forecasts: Frame,
    pub risk: Frame,
    pub scores: Frame,
    pub risk_tests: Frame,
    pub parameters: Frame,
    pub fits: Frame,
}

impl BacktestTables {
    /// Stages them all.
    pub fn write(self, folder: &dyn Sink) -> Result<()> {
        folder.write_table("backtest", self.forecasts)?;
        folder.write_table("backtest_risk", self.risk)?;
        folder.write_table("scores", self.scores)?;
        folder.write_table("risk_tests", self.risk_tests)?;
        folder.write_table("backtest_parameters", self.parameters)?;
        folder.write_table("backtest_fits", self.fits)
    }

    /// From a folder that has been checked.
    pub fn read(dir: &Path) -> Result<Self> {
        Self::of(
            &BACKTEST
                .files
                .iter()
                .map(|&name| (name.into(), Held::OnDisk(dir.join(name))))
                .collect(),
        )
    }

    /// From the files of a backtest.
    pub fn of(files: &Files) -> Result<Self> {
        let table = |name: &str| match files.get(&format!("{name}.parquet")) {
            Some(held) => held.table(),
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
        })
    }
}
