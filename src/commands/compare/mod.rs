//! The `compare` command, which ranks the models in results folders.
//!
//! Runs are ranked by DIC (in `compare_runs`), panels by DIC on each series, and backtests by their
//! log scores. The folder of a model list stands for the folders of its models.
//!
//! A *run* is the stored result of fitting one model, and a *panel* holds a run or a backtest for
//! each of many series. A *model list* has a subfolder for each `[[model]]` table of a
//! configuration. A *manifest* is the JSON file that lists the files of a finished folder.

mod backtests;
mod panels;

use std::path::{Path, PathBuf};

use serde_json::{Map, json};
use tractable_core::error::{Result, refuse};

use super::compare_runs;
use super::loaded_run::LoadedRun;
use super::model_list::ModelList;
use super::output::Output;
use super::ranking::Ranking;
use crate::report::Console;
use crate::report::answer::Answer;
use crate::report::overview::Overview;
use crate::store::manifest::Manifest;
use crate::store::{COMPARISON, DataFrame, FolderKind, OutputSink, StoredRun};

/// A finished folder whose models are to be ranked. Its files have not yet been verified.
struct ComparedFolder {
    dir: PathBuf,
    kind: FolderKind,
    manifest: Manifest,
}

/// A ranking of the models of several panels or backtests, ready to be written.
pub(super) struct FolderComparison {
    /// The table `comparison.parquet`.
    table: DataFrame,
    /// The tables, notes and warnings that the terminal and `comparison.html` show.
    overview: Overview,
    /// Whether every fit in the comparison converged.
    converged: bool,
}

impl FolderComparison {
    /// Returns the comparison of panels as the ranking of a list. Its warnings, which name the series
    /// that are not ranked, become notes.
    pub fn to_ranking(&self) -> Ranking {
        Ranking {
            table: self.table.clone(),
            notes: [&self.overview.warnings[..], &self.overview.notes].concat(),
        }
    }

    /// Writes `comparison.parquet` and `comparison.html` to `dir`, and returns the command's
    /// output.
    pub fn write(self, dir: &Path, console: &Console) -> Result<Output> {
        // The fingerprint is empty, because a comparison is never reused: it replaces any earlier
        // one.
        let folder = COMPARISON.claim_replacing(dir, "")?;
        console.remarks(&folder.remarks());
        console.warnings(&self.overview.warnings);
        let json = json!({
            "answer": self.overview.answer.as_ref().map(Answer::to_plain_text),
            "comparison": self.table.json(),
            "notes": self.overview.notes,
            "warnings": self.overview.warnings,
        });
        folder.write_text("comparison.html", &self.overview.to_html())?;
        folder.write_table("comparison", self.table)?;
        // The manifest keeps the answer for `summary`, and no earlier file is kept.
        folder.commit(
            Map::from_iter([("answer".into(), json["answer"].clone())]),
            Default::default(),
        )?;
        let text = format!(
            "{}Wrote comparison.parquet and comparison.html in {}\n",
            self.overview.to_text(),
            dir.display()
        );
        Ok(Output {
            unconverged: !self.converged,
            ..Output::new(text, json)
        })
    }
}

/// Returns the `requested` folders, with each model list replaced by the folders of its models.
fn expand_model_lists(requested: &[PathBuf], console: &Console) -> Result<Vec<PathBuf>> {
    let mut folders = Vec::new();
    for dir in requested {
        if FolderKind::detect(dir)? == FolderKind::ModelList {
            let list = ModelList::open(dir)?;
            console.warnings(&list.warnings());
            folders.extend(list.folders());
        } else {
            folders.push(dir.clone());
        }
    }
    Ok(folders)
}

/// Reads the manifest of each of the `dirs`. Returns an error if they do not all hold the same kind
/// of result.
fn open_folders_of_one_kind(dirs: Vec<PathBuf>) -> Result<Vec<ComparedFolder>> {
    let mut folders: Vec<ComparedFolder> = Vec::new();
    for dir in dirs {
        let kind = FolderKind::detect(&dir)?;
        let manifest = kind.layout().open(&dir)?;
        if let Some(first) = folders.first()
            && first.kind != kind
        {
            refuse!(
                "{} holds {} and {} holds {}, which cannot be ranked together. Name folders of one kind",
                first.dir.display(),
                first.kind.noun(),
                dir.display(),
                kind.noun()
            );
        }
        folders.push(ComparedFolder {
            dir,
            kind,
            manifest,
        });
    }
    Ok(folders)
}

/// Ranks the models of the panels in `dirs` on each series, without writing to disk.
pub(super) fn compare_panels(dirs: Vec<PathBuf>, console: &Console) -> Result<FolderComparison> {
    panels::compare(&open_folders_of_one_kind(dirs)?, console)
}

/// Returns the default folder for the comparison. If only one folder is `requested` and it is not a
/// single run, the comparison goes into that folder. Otherwise it goes into the parent of the first
/// folder.
fn default_output_dir(requested: &[PathBuf]) -> Result<PathBuf> {
    let first = &requested[0];
    if requested.len() == 1 && FolderKind::detect(first)? != FolderKind::Run {
        return Ok(first.clone());
    }
    // The parent of a path such as `.` cannot be read from its text, so such a path is
    // canonicalised first.
    Ok(match first.parent() {
        Some(parent) if first.file_name().is_some() => Path::new(".").join(parent),
        _ => first
            .canonicalize()
            .ok()
            .and_then(|absolute| Some(absolute.parent()?.into()))
            .unwrap_or(first.join("..")),
    })
}

/// Ranks the models in the `requested` folders, and writes the table and its page to `out` or to
/// the default folder.
pub fn run(requested: &[PathBuf], out: Option<PathBuf>, console: &Console) -> Result<Output> {
    let dirs = expand_model_lists(requested, console)?;
    let out = match out {
        Some(out) => out,
        None => default_output_dir(requested)?,
    };
    let folders = open_folders_of_one_kind(dirs)?;
    match folders[0].kind {
        FolderKind::Run => {
            let mut runs = Vec::new();
            for folder in &folders {
                let stored = StoredRun::from_manifest(&folder.dir, &folder.manifest)?;
                runs.push(LoadedRun::from_stored(stored)?);
            }
            compare_runs::rank_into_folder(&runs, &out, console)
        }
        FolderKind::Panel => panels::compare(&folders, console)?.write(&out, console),
        FolderKind::Backtest | FolderKind::PanelBacktest => {
            backtests::compare(&folders)?.write(&out, console)
        }
        kind => refuse!(
            "{} holds {}. Name folders that `tractable run` or `tractable backtest` wrote",
            folders[0].dir.display(),
            kind.noun()
        ),
    }
}
