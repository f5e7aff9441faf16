//! A finished panel, read back.

use std::path::{Path, PathBuf};

use serde_json::{Map, Value, json};

use super::member::{Member, Placed, Product, member_folder};
use crate::store::{BACKTEST_PANEL, Files, Frame, Results, manifest};
use tractable_core::error::{Result, refuse};
use tractable_core::remark::Remark;

/// The top folder of a panel of runs or of backtests.
pub struct StoredPanel {
    pub dir: PathBuf,
    pub(super) product: Product,
    /// In the order of their names.
    pub series: Vec<Placed>,
    pub(super) files: Files,
}

/// The fingerprint of a panel, from those of its fitted series in order.
pub(super) fn fingerprint(of_series: impl Iterator<Item = String>) -> String {
    manifest::digest(json!(of_series.collect::<Vec<_>>()).to_string().as_bytes())
}

/// The series that `series.parquet` lists. One that was merged from another folder has the path by which
/// `merge` reached it.
fn listed_series(index: &Frame, dir: &Path) -> Result<Vec<Placed>> {
    let statuses = index.texts("status")?;
    let messages = index.texts("message")?;
    let folders = index.texts("folder")?;
    // Release 0.1 wrote no warnings.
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
    /// Refuses a folder that is unfinished, damaged or from a newer version.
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

    /// A combined table, which is empty if no series has one.
    pub fn table(&self, name: &str) -> Result<Frame> {
        match self.files.get(&format!("{name}.parquet")) {
            Some(held) => held.table(),
            None => Ok(Frame::default()),
        }
    }

    /// The series that have results.
    pub fn fitted(&self) -> impl Iterator<Item = &Placed> {
        self.series
            .iter()
            .filter(|placed| placed.member.is_fitted())
    }

    /// The fitted series whose folders are inside the panel's own.
    pub fn fitted_inside(&self) -> impl Iterator<Item = &Placed> {
        self.fitted().filter(|placed| {
            placed.folder == member_folder(&self.dir, &placed.member.name) && placed.folder.is_dir()
        })
    }

    /// The manifest of the first series that has one, for the settings that all the series share.
    pub(super) fn shared_details(&self) -> Value {
        let contents = self.product.each();
        let first = self
            .fitted()
            .find_map(|placed| contents.open(&placed.folder).ok());
        first.map_or(Map::new(), |manifest| manifest.details).into()
    }

    /// The name of the model, or else of the folder.
    pub fn model_name(&self) -> String {
        match self.shared_details()["name"].as_str() {
            Some(name) => name.into(),
            None => self.dir.display().to_string(),
        }
    }

    /// A warning if some series have been fitted again since the tables were combined.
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
