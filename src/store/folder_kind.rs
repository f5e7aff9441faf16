//! The kinds of output folder that commands write, and the detection of an existing folder's kind.
//!
//! Each kind has a manifest, a JSON file whose name identifies the kind. A panel is a data set of
//! many series that are fitted one by one. It may be run in shards, each of which fits some of its
//! series. A list of models is a configuration with `[[model]]` tables, each of which is fitted to
//! the same data. A layout names a kind's manifest and the files that it may write.

use std::path::{Path, PathBuf};

use tractable_core::error::{Result, refuse};

use super::backtest::BACKTEST;
use super::layout::OutputLayout;
use super::run::RUN;

/// The subfolder of a panel's folder that holds one folder for each series.
pub const SERIES_FOLDER: &str = "series";

/// The subfolder of a list's folder that holds the forecast of the pool of its models.
pub const POOL_FOLDER: &str = "pool";

/// The layout of a panel's top folder: the list of its series, and those tables of their runs that
/// are small enough to combine.
pub static PANEL: OutputLayout = OutputLayout {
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
    deletable: &["report.html"],
};

/// The layout of the top folder of a panel's backtest: the list of its series, and the combined
/// tables of their backtests.
pub static BACKTEST_PANEL: OutputLayout = OutputLayout {
    name: "backtest-panel",
    files: &[
        "series.parquet",
        "backtest.parquet",
        "backtest_risk.parquet",
        "scores.parquet",
        "risk_tests.parquet",
        "pool_weights.parquet",
        "report.html",
    ],
    deletable: &["report.html"],
};

/// The layout of the top folder of a panel's maximum likelihood fits: the list of its series, and their
/// combined tables.
pub static MLE_PANEL: OutputLayout = OutputLayout {
    name: "mle-panel",
    files: &[
        "series.parquet",
        "estimates.parquet",
        "criteria.parquet",
        "forecast.parquet",
        "level_forecast.parquet",
        "risk.parquet",
        "report.html",
    ],
    deletable: &["report.html"],
};

/// The layout of the top folder of a list of models. Its manifest names the models, each of which
/// has a subfolder.
pub static MODEL_LIST: OutputLayout = OutputLayout {
    name: "models",
    files: &["report.html", "pool_weights.parquet"],
    deletable: &["report.html"],
};

/// The layout of the folder of a comparison of models.
pub static COMPARISON: OutputLayout = OutputLayout {
    name: "comparison",
    files: &["comparison.parquet", "comparison.html"],
    deletable: &[],
};

/// The layout of the folder of a maximum likelihood fit.
pub static MLE: OutputLayout = OutputLayout {
    name: "mle",
    files: &[
        "estimates.parquet",
        "criteria.parquet",
        "observations.parquet",
        "states.parquet",
        "residuals.parquet",
        "responses.parquet",
        "survival.parquet",
        "forecast.parquet",
        "forecast_draws.parquet",
        "level_forecast.parquet",
        "risk.parquet",
        "density.parquet",
        "moments.parquet",
        "report.html",
    ],
    deletable: &["report.html"],
};

/// The layout of a forecast that is written to a separate folder from its run.
pub static FORECAST: OutputLayout = OutputLayout {
    name: "forecast",
    files: &[
        "forecast.parquet",
        "forecast_draws.parquet",
        "level_forecast.parquet",
        "risk.parquet",
        "density.parquet",
        "moments.parquet",
        "pool_weights.parquet",
    ],
    deletable: &[],
};

/// The kind of results that an output folder holds.
#[derive(Clone, Copy, PartialEq)]
pub enum FolderKind {
    Run,
    Backtest,
    Panel,
    PanelBacktest,
    PanelMle,
    ModelList,
    Mle,
    Forecast,
    Comparison,
}

/// Returns the subfolders of `dir` that are not hidden, sorted by name.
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

/// Returns the folders of the models in a list whose top folder has no `models.json`, as is the
/// case after `tractable mle` and for older releases. Subfolders with runs count as a list only if
/// `dir` also holds a comparison.
pub fn model_folders_without_manifest(dir: &Path) -> Vec<PathBuf> {
    let mut folders = subfolders(dir);
    if folders.iter().any(|folder| RUN.exists_in(folder)) {
        folders.retain(|folder| COMPARISON.exists_in(dir) && RUN.exists_in(folder));
    } else if folders.iter().any(|folder| MLE.exists_in(folder)) {
        folders.retain(|folder| MLE.exists_in(folder));
    } else {
        folders.retain(|folder| {
            PANEL.exists_in(folder)
                || (folder.join(SERIES_FOLDER).is_dir() && !BACKTEST_PANEL.exists_in(folder))
        });
    }
    folders
}

impl FolderKind {
    /// Returns the layout of a folder of this kind.
    pub fn layout(self) -> &'static OutputLayout {
        match self {
            Self::Run => &RUN,
            Self::Backtest => &BACKTEST,
            Self::Panel => &PANEL,
            Self::PanelBacktest => &BACKTEST_PANEL,
            Self::PanelMle => &MLE_PANEL,
            Self::ModelList => &MODEL_LIST,
            Self::Mle => &MLE,
            Self::Forecast => &FORECAST,
            Self::Comparison => &COMPARISON,
        }
    }

    /// Returns whether this is the top folder of a panel.
    pub fn is_panel(self) -> bool {
        matches!(self, Self::Panel | Self::PanelBacktest | Self::PanelMle)
    }

    /// Returns the phrase by which messages refer to this kind, such as "a backtest".
    pub fn noun(self) -> &'static str {
        match self {
            Self::Run => "a run",
            Self::Backtest => "a backtest",
            Self::Panel => "a panel",
            Self::PanelBacktest => "a backtest of a panel",
            Self::PanelMle => "maximum likelihood estimates of a panel",
            Self::ModelList => "a list of models",
            Self::Mle => "maximum likelihood estimates",
            Self::Forecast => "a forecast",
            Self::Comparison => "a comparison",
        }
    }

    /// Detects the kind of the folder `dir`. A folder without results counts as a run, so that
    /// opening it gives an error that says what is missing. Returns an error for an unfinished
    /// panel, and for a folder that has results only in its subfolders.
    pub fn detect(dir: &Path) -> Result<Self> {
        // A forecast or a comparison may share a folder with other results, so those two kinds are
        // tried last.
        let by_manifest = [
            Self::Backtest,
            Self::Run,
            Self::ModelList,
            Self::Panel,
            Self::PanelBacktest,
            Self::PanelMle,
            Self::Mle,
        ];
        for kind in by_manifest {
            if kind.layout().exists_in(dir) {
                return Ok(kind);
            }
        }
        if !model_folders_without_manifest(dir).is_empty() {
            return Ok(Self::ModelList);
        }
        if dir.join(SERIES_FOLDER).is_dir() {
            refuse!(
                "{0} holds an unfinished panel. If it ran in shards, combine them with `tractable \
                 merge {0}`. Otherwise wait for it to finish, or repeat the command that started \
                 it",
                dir.display()
            );
        }
        for kind in [Self::Forecast, Self::Comparison] {
            if kind.layout().exists_in(dir) {
                return Ok(kind);
            }
        }
        let has_results = |inner: &PathBuf| {
            by_manifest
                .iter()
                .any(|kind| kind.layout().exists_in(inner))
        };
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
