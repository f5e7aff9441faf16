//! Reading of a finished panel from its top folder.
//!
//! The top folder holds `series.parquet`, which lists each series with its status and folder, and
//! the *combined tables*, which stack the rows of all the series.

use std::path::{Path, PathBuf};

use serde_json::{Map, Value, json};

use super::member::{Member, Placed, Product, member_folder};
use crate::store::{BACKTEST_PANEL, Files, Frame, Results, manifest};
use tractable_core::error::{Result, refuse};
use tractable_core::remark::Remark;

/// The top folder of a finished panel of runs or of backtests.
pub struct StoredPanel {
    pub dir: PathBuf,
    pub(super) product: Product,
    /// All the series, including those that failed, in the order of their names.
    pub series: Vec<Placed>,
    /// The files of the top folder, keyed by name.
    pub(super) files: Files,
}

/// Returns the fingerprint of a panel, which is a hash of the fingerprints of its fitted series in
/// order.
pub(super) fn fingerprint(of_series: impl Iterator<Item = String>) -> String {
    manifest::digest(json!(of_series.collect::<Vec<_>>()).to_string().as_bytes())
}

/// Returns the series that `series_table`, the `series.parquet` of the panel in `dir`, lists. A
/// series that was merged from another folder keeps the path by which `merge` reached it.
fn listed_series(index: &Frame, dir: &Path) -> Result<Vec<Placed>> {
    let statuses = index.texts("status")?;
    let messages = index.texts("message")?;
    let folders = index.texts("folder")?;
    // Release 0.1 wrote no `warnings` column.
    let warnings = index.texts("warnings").unwrap_or_default();
    let mut series = Vec::new();
    for (row, name) in index.texts("series")?.iter().enumerate() {
        let warnings = warnings.get(row).map_or("", String::as_str);
        let is_inside = Path::new(&folders[row]) == member_folder(Path::new(""), name);
        series.push(Placed {
            member: Member::from_row(name, &statuses[row], &messages[row], warnings),
            folder: if is_inside {
                member_folder(dir, name)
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
        let product = if BACKTEST_PANEL.is_in(dir) {
            Product::Backtests
        } else {
            Product::Runs
        };
        let files = Results::open(product.kind().contents(), dir)?.files;
        let Some(index) = files.get("series.parquet") else {
            refuse!(
                "{} is damaged: series.parquet is missing. Run again with --force",
                dir.display()
            );
        };
        Ok(Self {
            series: listed_series(&index.table()?, dir)?,
            dir: dir.into(),
            product,
            files,
        })
    }

    /// Reads the combined table called `name`. The result is empty if no series has that table.
    pub fn table(&self, name: &str) -> Result<Frame> {
        match self.files.get(&format!("{name}.parquet")) {
            Some(held) => held.table(),
            None => Ok(Frame::default()),
        }
    }

    /// Returns the series that have results.
    pub fn fitted(&self) -> impl Iterator<Item = &Placed> {
        self.series
            .iter()
            .filter(|placed| placed.member.is_fitted())
    }

    /// Returns the fitted series whose folders exist inside the panel's top folder. Series that
    /// were merged from other folders are left out.
    pub fn fitted_inside(&self) -> impl Iterator<Item = &Placed> {
        self.fitted().filter(|placed| {
            placed.folder == member_folder(&self.dir, &placed.member.name) && placed.folder.is_dir()
        })
    }

    /// Returns the manifest entries of the first fitted series whose manifest can be read, as a
    /// source for the settings that all the series share. The result is an empty object if there is
    /// no such series.
    pub(super) fn shared_details(&self) -> Value {
        let contents = self.product.each();
        let first = self
            .fitted()
            .find_map(|placed| contents.open(&placed.folder).ok());
        first.map_or(Map::new(), |manifest| manifest.details).into()
    }

    /// Returns the name of the panel's model, or the path of its folder if no name is recorded.
    pub fn model_name(&self) -> String {
        match self.shared_details()["name"].as_str() {
            Some(name) => name.into(),
            None => self.dir.display().to_string(),
        }
    }

    /// Returns a warning if some series have been fitted again since the tables were combined.
    pub fn stale_warning(&self) -> Option<Remark> {
        let combined = self
            .product
            .kind()
            .contents()
            .open(&self.dir)
            .ok()?
            .fingerprint;
        // Earlier releases recorded no fingerprint for a panel.
        if combined.is_empty() {
            return None;
        }
        let mut present = Vec::new();
        for placed in self.fitted() {
            present.push(self.product.each().open(&placed.folder).ok()?.fingerprint);
        }
        if fingerprint(present.into_iter()) == combined {
            return None;
        }
        Some(Remark::Warning(format!(
            "some series have been fitted again since the tables in {} were combined, so those tables \
             are stale. Run `tractable merge`, or run the panel with --update",
            self.dir.display()
        )))
    }
}
