//! The folder of CSV files that `tractable export` writes, and the check of whether they are stale:
//! made from results that have since been replaced.
//!
//! A manifest is the JSON file that lists a folder's files with their sizes and checksums. Its
//! fingerprint is a hash of everything that determines the results. An export's manifest also
//! records, under `sources`, the `source_digest` of each CSV file.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::{Value, json};
use tractable_core::remark::Remark;
use tractable_core::text;

use super::layout::OutputLayout;
use super::manifest::{self, Manifest, ManifestEntry};
use super::run::RUN;

/// The layout of an export's folder.
pub static EXPORT: OutputLayout = OutputLayout {
    name: "export",
    files: &[
        "draws.csv",
        "sample_stats.csv",
        "summary.csv",
        "derived.csv",
        "criteria.csv",
        "states.csv",
        "state_draws.csv",
        "final_states.csv",
        "residuals.csv",
        "responses.csv",
        "survival.csv",
        "imputed.csv",
        "observations.csv",
        "scenario.csv",
        "forecast.csv",
        "forecast_draws.csv",
        "level_forecast.csv",
        "risk.csv",
        "density.csv",
        "moments.csv",
        "backtest.csv",
        "backtest_risk.csv",
        "scores.csv",
        "risk_tests.csv",
        "backtest_parameters.csv",
        "backtest_fits.csv",
        "pool_weights.csv",
        "series.csv",
        "comparison.csv",
        "estimates.csv",
    ],
    deletable: &[],
};

/// The subfolder of a run's folder to which an export is written by default.
pub const DEFAULT_FOLDER: &str = "csv";

/// Returns a hash that identifies the Parquet table from which the file named `csv` is made. `run`
/// is the manifest of the exported results.
pub fn source_digest(run: &Manifest, csv: &str) -> Value {
    let entry = run.files.get(&csv.replace(".csv", ".parquet"));
    manifest::digest(json!([run.fingerprint, entry]).to_string().as_bytes()).into()
}

/// The files of an existing export, divided by whether they still match the results.
#[derive(Default)]
pub struct ExistingExport {
    /// The files that match the results, with their manifest entries.
    pub current: BTreeMap<String, ManifestEntry>,
    /// The names of the files that were made from other results.
    pub stale: Vec<String>,
}

impl ExistingExport {
    /// Looks in the folder `out` for an export of the results in `run_dir`, whose manifest is
    /// `run`. Both lists are empty if there is no export.
    pub fn find(run_dir: &Path, run: &Manifest, out: &Path) -> Self {
        let mut existing = Self::default();
        let Ok(export) = EXPORT.open(out) else {
            return existing;
        };
        // The first release identified an export's source only by a hash of the whole of
        // `run.json`.
        let same_manifest = || {
            std::fs::read(RUN.manifest_path(run_dir))
                .is_ok_and(|bytes| manifest::digest(&bytes) == export.fingerprint)
        };
        for (name, entry) in export
            .files
            .iter()
            .filter(|(name, _)| out.join(name).exists())
        {
            let is_current = match export.details.get("sources") {
                Some(sources) => sources[name] == source_digest(run, name),
                None => same_manifest(),
            };
            if is_current {
                existing.current.insert(name.clone(), entry.clone());
            } else {
                existing.stale.push(name.clone());
            }
        }
        existing
    }
}

/// Returns a warning if the default export folder in `run_dir` holds stale files. `layout` is the
/// kind of results that `run_dir` holds.
pub fn stale_warning(layout: &OutputLayout, run_dir: &Path) -> Option<Remark> {
    if !run_dir.join(DEFAULT_FOLDER).exists() {
        return None;
    }
    stale_warning_against(&layout.open(run_dir).ok()?, run_dir)
}

/// Returns a warning if the default export folder in `run_dir` holds files that were not made from
/// the results that `manifest` describes.
pub fn stale_warning_against(manifest: &Manifest, run_dir: &Path) -> Option<Remark> {
    let out = run_dir.join(DEFAULT_FOLDER);
    let stale = ExistingExport::find(run_dir, manifest, &out).stale;
    if stale.is_empty() {
        return None;
    }
    Some(Remark::Warning(format!(
        "{} holds stale files, exported from earlier results: {}. Run `tractable export {}` again",
        out.display(),
        text::format_list(&stale),
        run_dir.display()
    )))
}
