//! `report`: the page of a stored run or backtest, written again.

use std::path::Path;

use serde_json::json;

use super::output::Output;
use super::reopened::Reopened;
use crate::error::Result;
use crate::io::store::manifest::Manifest;
use crate::io::store::{BACKTEST, BacktestInfo, BacktestTables, Sink, Stored, results_in};
use crate::report::{Console, backtest, page};

fn render(dir: &Path, manifest: &Manifest) -> Result<String> {
    if BACKTEST.is_in(dir) {
        let info = BacktestInfo::read(dir, manifest)?;
        return backtest::page::render(&info, &BacktestTables::read(dir)?);
    }
    let run = Reopened::of(Stored::from_manifest(dir, manifest)?)?;
    page::render(&run.stored, &run.fit.problem)
}

/// Replaces `report.html`, and leaves the rest of the folder as it is.
pub fn run(dir: &Path, console: &Console) -> Result<Output> {
    let (folder, manifest) = results_in(dir).amend(dir)?;
    console.remarks(&folder.remarks());
    folder.write_text("report.html", &render(dir, &manifest)?)?;
    folder.commit(manifest.details, manifest.files)?;
    let path = dir.join("report.html").display().to_string();
    Ok(Output::new(
        format!("Wrote {path}\n"),
        json!({"report": path}),
    ))
}
