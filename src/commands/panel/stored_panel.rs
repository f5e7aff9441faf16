//! Reading of a finished panel from its top folder. A *panel* is one model that is fitted
//! separately to each of many series. The *fingerprint* of a series is a hash of its data and
//! configuration, so an identical refit does not change it.
//!
//! The top folder holds `series.parquet`, which lists each series with its status and folder, and
//! the *combined tables*, which stack the rows of all the series.

use std::path::{Path, PathBuf};

use serde_json::{Map, Value, json};
use tractable_core::error::{Result, refuse};
use tractable_core::remark::Remark;

use super::series_outcome::{PanelResultKind, PanelSeriesEntry, SeriesOutcome, series_folder};
use crate::store::manifest::{self, Manifest};
use crate::store::{BACKTEST_PANEL, DataFrame, FolderKind, MLE_PANEL, StoredFiles, StoredResults};

/// The top folder of a finished panel of runs, backtests or maximum likelihood fits.
pub struct StoredPanel {
    pub dir: PathBuf,
    pub(super) result_kind: PanelResultKind,
    /// The fingerprint that was recorded when the tables were combined.
    pub(super) fingerprint: String,
    /// All the series, including those that failed, in the order of their names.
    pub series: Vec<PanelSeriesEntry>,
    /// The files of the top folder, keyed by name.
    pub(super) files: StoredFiles,
    /// Whether this process has just verified the folders of the series against their manifests.
    pub(super) series_are_verified: bool,
}

/// Returns the fingerprint of a panel, which is a hash of the fingerprints of its fitted series in
/// order.
pub(super) fn panel_fingerprint(series_fingerprints: impl Iterator<Item = String>) -> String {
    manifest::digest(
        json!(series_fingerprints.collect::<Vec<_>>())
            .to_string()
            .as_bytes(),
    )
}

/// Returns the series that `series_table`, the `series.parquet` of the panel in `dir`, lists. A
/// folder inside the panel is recorded relative to it. A series that `tractable merge` took from
/// elsewhere keeps the path that was given to that command.
fn parse_series_table(series_table: &DataFrame, dir: &Path) -> Result<Vec<PanelSeriesEntry>> {
    let statuses = series_table.texts("status")?;
    let messages = series_table.texts("message")?;
    let folders = series_table.texts("folder")?;
    // Release 0.1 wrote no `warnings` column.
    let warnings = series_table.texts("warnings").unwrap_or_default();
    let mut series = Vec::new();
    for (row, name) in series_table.texts("series")?.iter().enumerate() {
        let warnings = warnings.get(row).map_or("", String::as_str);
        let is_inside = Path::new(&folders[row]) == series_folder(Path::new(""), name);
        series.push(PanelSeriesEntry {
            outcome: SeriesOutcome::from_row(name, &statuses[row], &messages[row], warnings),
            folder: if is_inside {
                series_folder(dir, name)
            } else {
                folders[row].clone().into()
            },
        });
    }
    Ok(series)
}

impl StoredPanel {
    /// Opens the panel in `dir`. Returns an error if the folder is unfinished, damaged or from a
    /// newer version.
    pub fn open(dir: &Path) -> Result<Self> {
        let kind = if BACKTEST_PANEL.exists_in(dir) {
            FolderKind::PanelBacktest
        } else if MLE_PANEL.exists_in(dir) {
            FolderKind::PanelMle
        } else {
            FolderKind::Panel
        };
        Self::from_manifest(dir, kind, kind.layout().open(dir)?)
    }

    /// Opens the panel in `dir`, whose `manifest` has already been read, and verifies its files
    /// against it. `kind` says whether it is a panel of runs, backtests or maximum likelihood fits.
    pub fn from_manifest(dir: &Path, kind: FolderKind, manifest: Manifest) -> Result<Self> {
        let result_kind = match kind {
            FolderKind::PanelBacktest => PanelResultKind::Backtests,
            FolderKind::PanelMle => PanelResultKind::Estimates,
            _ => PanelResultKind::Runs,
        };
        let StoredResults {
            fingerprint, files, ..
        } = StoredResults::from_manifest(kind.layout(), dir, manifest)?;
        let Some(series_table) = files.get("series.parquet") else {
            refuse!(
                "{} is damaged: series.parquet is missing. Run again with --force",
                dir.display()
            );
        };
        Ok(Self {
            series: parse_series_table(&series_table.read_table()?, dir)?,
            dir: dir.into(),
            result_kind,
            fingerprint,
            files,
            series_are_verified: false,
        })
    }

    /// Reads the combined table called `name`. The result is empty if no series has that table.
    pub fn table(&self, name: &str) -> Result<DataFrame> {
        match self.files.get(&format!("{name}.parquet")) {
            Some(file) => file.read_table(),
            None => Ok(DataFrame::default()),
        }
    }

    /// Returns the series that have results.
    pub fn fitted(&self) -> impl Iterator<Item = &PanelSeriesEntry> {
        self.series.iter().filter(|entry| entry.outcome.is_fitted())
    }

    /// Returns the fitted series whose folders exist inside the panel's top folder. Series that
    /// were merged from other folders are left out.
    pub fn fitted_in_top_folder(&self) -> impl Iterator<Item = &PanelSeriesEntry> {
        self.fitted().filter(|entry| {
            entry.folder == series_folder(&self.dir, &entry.outcome.name) && entry.folder.is_dir()
        })
    }

    /// Returns the manifest entries of the first fitted series whose manifest can be read, as a
    /// source for the settings that all the series share. The result is an empty object if there is
    /// no such series.
    pub fn first_series_details(&self) -> Value {
        let layout = self.result_kind.series_layout();
        let first = self
            .fitted()
            .find_map(|entry| layout.open(&entry.folder).ok());
        first.map_or(Map::new(), |manifest| manifest.details).into()
    }

    /// Returns the name of the panel's model, or the path of its folder if no name is recorded.
    pub fn model_name(&self) -> String {
        match self.first_series_details()["name"].as_str() {
            Some(name) => name.into(),
            None => self.dir.display().to_string(),
        }
    }

    /// Returns a warning if some series have been fitted again since the tables were combined.
    /// Returns `None` if the manifest of any series cannot be read, as when its folder was merged
    /// and then removed.
    pub fn stale_warning(&self) -> Option<Remark> {
        // Earlier releases recorded no fingerprint for a panel.
        if self.fingerprint.is_empty() {
            return None;
        }
        let mut current_fingerprints = Vec::new();
        for entry in self.fitted() {
            current_fingerprints.push(
                self.result_kind
                    .series_layout()
                    .open(&entry.folder)
                    .ok()?
                    .fingerprint,
            );
        }
        if panel_fingerprint(current_fingerprints.into_iter()) == self.fingerprint {
            return None;
        }
        Some(Remark::Warning(format!(
            "some series have been fitted again since the tables in {} were combined, so those tables \
             are stale. Run `tractable merge`, or `tractable {}`",
            self.dir.display(),
            self.result_kind.refit_command()
        )))
    }
}
