//! The `report` command, which writes the `report.html` of a stored run, maximum likelihood
//! fit, backtest, panel or model list again.
//!
//! A *panel* is a data set of many series that are fitted one by one. A *model list* is a
//! configuration with `[[model]]` tables. Each series or model has a subfolder with its own page. A
//! *manifest* is the JSON file that lists the files of a finished folder.

use std::path::Path;

use serde_json::json;
use tractable_core::error::{Result, refuse};
use tractable_readers::process::interrupt;

use super::loaded_run::LoadedRun;
use super::mle::StoredMle;
use super::model_list::ModelList;
use super::output::Output;
use super::panel::StoredPanel;
use super::summary;
use crate::report::backtest::evaluation::Evaluation;
use crate::report::backtest::recommendation::Recommendation;
use crate::report::{Console, backtest};
use crate::store::manifest::Manifest;
use crate::store::{
    BacktestInfo, BacktestTables, FolderKind, OutputSink, StoredResults, StoredRun,
};

/// Replaces the `report.html` in `dir` with the HTML that `render` returns, and leaves the other
/// result files unchanged.
fn replace_page(
    dir: &Path,
    kind: FolderKind,
    render: impl FnOnce(&Manifest) -> Result<String>,
    console: &Console,
) -> Result<()> {
    let (folder, manifest) = kind.layout().amend(dir)?;
    console.remarks(&folder.remarks());
    folder.write_text("report.html", &render(&manifest)?)?;
    // Passing the manifest's own entries and files keeps everything but the page.
    folder.commit(manifest.details, manifest.files)?;
    Ok(())
}

/// Rewrites the page of a panel. A panel may have thousands of series, so the page of a series is
/// written only if it is missing.
fn rewrite_panel_page(dir: &Path, kind: FolderKind, console: &Console) -> Result<()> {
    let render = |manifest: &Manifest| {
        let panel = StoredPanel::from_manifest(dir, kind, manifest.clone())?;
        console.remarks(panel.stale_warning().as_slice());
        for series in panel.fitted_in_top_folder() {
            interrupt::check()?;
            if !series.folder.join("report.html").exists() {
                rewrite_page(&series.folder, console)?;
            }
        }
        panel.render_page(panel.answer()?)
    };
    replace_page(dir, kind, render, console)
}

/// Rewrites the page of the results in `dir`, and for a model list the page of each model too.
/// Returns an error for a kind of result that has no `report.html`.
fn rewrite_page(dir: &Path, console: &Console) -> Result<()> {
    let kind = FolderKind::detect(dir)?;
    match kind {
        FolderKind::Run => {
            let render = |manifest: &Manifest| {
                let run = LoadedRun::from_stored(StoredRun::from_manifest(dir, manifest)?)?;
                run.render_page()
            };
            replace_page(dir, kind, render, console)
        }
        FolderKind::Backtest => {
            let render = |manifest: &Manifest| {
                let info = BacktestInfo::read(dir, manifest)?;
                let tables = BacktestTables::read(dir)?;
                let evaluation = Evaluation::new(&info, &tables)?;
                backtest::page::render(&evaluation, &Recommendation::by_horizon(&evaluation)?)
            };
            replace_page(dir, kind, render, console)
        }
        FolderKind::Panel | FolderKind::PanelBacktest | FolderKind::PanelMle => {
            rewrite_panel_page(dir, kind, console)
        }
        FolderKind::ModelList => {
            let list = ModelList::open(dir)?;
            for folder in list.folders() {
                rewrite_page(&folder, console)?;
            }
            list.rewrite_page(console)
        }
        FolderKind::Mle => {
            let render = |manifest: &Manifest| {
                let stored = StoredResults::from_manifest(kind.layout(), dir, manifest.clone())?;
                match StoredMle::load(&stored, dir)? {
                    Some(fit) => fit.render_page(),
                    None => {
                        let mut overview = summary::tables_overview(&stored, dir, kind)?;
                        overview.notes.push("an earlier release wrote this folder without the observations. For the answer in words and the charts, run `tractable mle` again with --force".into());
                        Ok(overview.to_html())
                    }
                }
            };
            replace_page(dir, kind, render, console)
        }
        FolderKind::Forecast => refuse!(
            "{} holds {}, for which there is no page. `tractable summary` shows the tables, and \
             `tractable export` writes them as CSV",
            dir.display(),
            kind.noun()
        ),
        FolderKind::Comparison => refuse!(
            "{} holds a comparison, whose page is comparison.html. `tractable compare` writes it again",
            dir.display()
        ),
    }
}

/// Replaces the `report.html` in `dir`, and leaves the tables unchanged.
pub fn run(dir: &Path, console: &Console) -> Result<Output> {
    rewrite_page(dir, console)?;
    let path = dir.join("report.html").display().to_string();
    Ok(Output::new(
        format!("Wrote {path}\n"),
        json!({"report": path}),
    ))
}
