//! The kinds of folder that commands write, and how to tell which of them a folder is.

use std::path::{Path, PathBuf};

use super::backtest::BACKTEST;
use super::contents::Contents;
use super::run::RUN;
use tractable_core::error::{Result, refuse};

/// The folder, inside that of a panel, that holds a folder for each series.
pub const SERIES_FOLDER: &str = "series";

/// The list of the series of a panel, and the tables of a run that are small enough to combine.
pub static PANEL: Contents = Contents {
    name: "panel",
    files: &[
        "series.parquet",
        "summary.parquet",
        "derived.parquet",
        "criteria.parquet",
        "forecast.parquet",
        "level_forecast.parquet",
        "risk.parquet",
        "report.html",
    ],
    expendable: &["report.html"],
};

/// The list of the series of a panel, and the combined tables of their backtests.
pub static BACKTEST_PANEL: Contents = Contents {
    name: "backtest-panel",
    files: &[
        "series.parquet",
        "backtest.parquet",
        "backtest_risk.parquet",
        "scores.parquet",
        "risk_tests.parquet",
        "report.html",
    ],
    expendable: &["report.html"],
};

/// The top folder of a list of models. Its manifest names the models, each of which has a folder inside.
pub static MODEL_LIST: Contents = Contents {
    name: "models",
    files: &["report.html"],
    expendable: &["report.html"],
};

/// The files of a comparison.
pub static COMPARISON: Contents = Contents {
    name: "comparison",
    files: &["comparison.parquet", "comparison.html"],
    expendable: &[],
};

/// The files of maximum likelihood.
pub static MLE: Contents = Contents {
    name: "mle",
    files: &[
        "estimates.parquet",
        "states.parquet",
        "residuals.parquet",
        "responses.parquet",
        "forecast.parquet",
        "forecast_draws.parquet",
        "level_forecast.parquet",
        "risk.parquet",
        "density.parquet",
        "moments.parquet",
    ],
    expendable: &[],
};

/// The files of a forecast that has a folder of its own.
pub static FORECAST: Contents = Contents {
    name: "forecast",
    files: &[
        "forecast.parquet",
        "forecast_draws.parquet",
        "level_forecast.parquet",
        "risk.parquet",
        "density.parquet",
        "moments.parquet",
    ],
    expendable: &[],
};

/// What a folder of results holds.
#[derive(Clone, Copy, PartialEq)]
pub enum FolderKind {
    Run,
    Backtest,
    Panel,
    PanelBacktest,
    ModelList,
    Mle,
    Forecast,
    Comparison,
}

/// The folders inside `dir` that are not hidden, in the order of their names.
pub fn subfolders(dir: &Path) -> Vec<PathBuf> {
    let mut folders = Vec::new();
    for entry in std::fs::read_dir(dir).into_iter().flatten().flatten() {
        let is_hidden = entry.file_name().as_encoded_bytes().starts_with(b".");
        if !is_hidden && entry.path().is_dir() {
            folders.push(entry.path());
        }
    }
    folders.sort();
    folders
}

/// The models' folders of a list whose top folder has no manifest that names them, as `mle` and releases
/// before `models.json` leave it. A list of runs always has a comparison beside them.
pub fn unnamed_models(dir: &Path) -> Vec<PathBuf> {
    let mut folders = subfolders(dir);
    if folders.iter().any(|folder| RUN.is_in(folder)) {
        folders.retain(|folder| COMPARISON.is_in(dir) && RUN.is_in(folder));
    } else if folders.iter().any(|folder| MLE.is_in(folder)) {
        folders.retain(|folder| MLE.is_in(folder));
    } else {
        folders.retain(|folder| {
            PANEL.is_in(folder)
                || (folder.join(SERIES_FOLDER).is_dir() && !BACKTEST_PANEL.is_in(folder))
        });
    }
    folders
}

impl FolderKind {
    /// The files of such a folder.
    pub fn contents(self) -> &'static Contents {
        match self {
            Self::Run => &RUN,
            Self::Backtest => &BACKTEST,
            Self::Panel => &PANEL,
            Self::PanelBacktest => &BACKTEST_PANEL,
            Self::ModelList => &MODEL_LIST,
            Self::Mle => &MLE,
            Self::Forecast => &FORECAST,
            Self::Comparison => &COMPARISON,
        }
    }

    /// What a message calls it.
    pub fn noun(self) -> &'static str {
        match self {
            Self::Run => "a run",
            Self::Backtest => "a backtest",
            Self::Panel => "a panel",
            Self::PanelBacktest => "a backtest of a panel",
            Self::ModelList => "a list of models",
            Self::Mle => "maximum likelihood estimates",
            Self::Forecast => "a forecast",
            Self::Comparison => "a comparison",
        }
    }

    /// The kind of a folder. One with no results counts as a run, whose reader says what is missing.
    pub fn of(dir: &Path) -> Result<Self> {
        // A forecast or a comparison may share a folder with other results, so those two come last.
        let by_manifest = [
            Self::Backtest,
            Self::Run,
            Self::ModelList,
            Self::Panel,
            Self::PanelBacktest,
            Self::Mle,
        ];
        for kind in by_manifest {
            if kind.contents().is_in(dir) {
                return Ok(kind);
            }
        }
        if !unnamed_models(dir).is_empty() {
            return Ok(Self::ModelList);
        }
        if dir.join(SERIES_FOLDER).is_dir() {
            refuse!(
                "{0} holds an unfinished panel. If it ran in shards, combine them with `tractable \
                 merge {0}`. Otherwise wait for it, or give the command that began it again",
                dir.display()
            );
        }
        for kind in [Self::Forecast, Self::Comparison] {
            if kind.contents().is_in(dir) {
                return Ok(kind);
            }
        }
        let has_results =
            |inner: &PathBuf| by_manifest.iter().any(|kind| kind.contents().is_in(inner));
        if let Some(inner) = subfolders(dir).into_iter().find(has_results) {
            refuse!(
                "{} is not a finished run or list of models. Name a folder inside it, such as {}, \
                 or finish the job with `tractable run CONFIG`",
                dir.display(),
                inner.display()
            );
        }
        Ok(Self::Run)
    }
}
