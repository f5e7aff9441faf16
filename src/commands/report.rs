//! `report`: a stored run's page, written again.

use std::path::Path;

use serde_json::json;

use super::output::Output;
use super::reopened::Reopened;
use crate::error::Result;
use crate::io::store::{RUN, Stored};
use crate::report::{Console, page};

/// Replaces `report.html`, and leaves the rest of the folder as it is.
pub fn run(dir: &Path, console: &Console) -> Result<Output> {
    let (folder, manifest) = RUN.amend(dir)?;
    console.remarks(&folder.remarks());
    let run = Reopened::of(Stored::from_manifest(dir, &manifest)?)?;
    folder.write_text("report.html", &page::render(&run.stored, &run.fit.problem)?)?;
    folder.commit(manifest.details, manifest.files)?;
    let path = dir.join("report.html").display().to_string();
    Ok(Output::new(
        format!("Wrote {path}\n"),
        json!({"report": path}),
    ))
}
