//! `export`: a run's tables as CSV.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use serde_json::{Map, json};

use super::Output;
use crate::error::{Error, Result, refuse};
use crate::report::Console;
use crate::store::export::{self, EXPORT, Earlier};
use crate::store::{RUN, Stored, csv, parquet};
use crate::text;

fn convert(from: &Path, to: &Path, marked: bool) -> Result<()> {
    let failed = |cause| Error::writing(to, cause);
    let mut file = BufWriter::new(File::create(to).map_err(failed)?);
    file.write_all(if marked { "\u{feff}".as_bytes() } else { &[] }).map_err(failed)?;
    let mut header = true;
    parquet::read_in_pieces(from, |piece| {
        csv::write(&mut file, &piece, std::mem::take(&mut header)).map_err(failed)?;
        crate::interrupt::check()
    })
}

pub fn run(dir: &Path, out: Option<&Path>, tables: &[String], console: &Console) -> Result<Output> {
    let manifest = RUN.open(dir)?;
    let stored = Stored::from_manifest(dir, &manifest)?;
    let out = out.map_or_else(|| dir.join(export::DEFAULT_FOLDER), Path::to_path_buf);
    let available: Vec<&str> = EXPORT
        .files
        .iter()
        .map(|name| name.trim_end_matches(".csv"))
        .filter(|table| stored.path(table).is_some())
        .collect();
    if let Some(unknown) = tables.iter().find(|table| !available.contains(&table.as_str())) {
        refuse!("--tables: {} has no table `{unknown}`. {}", dir.display(), text::choices(unknown, &available));
    }
    if tables.is_empty() && available.contains(&"state_draws") {
        console.notice(
            "state_draws is too long for most spreadsheets and is left out; --tables state_draws writes it".into(),
        );
    }
    let chosen: Vec<&str> = available
        .into_iter()
        .filter(
            |table| if tables.is_empty() { *table != "state_draws" } else { tables.iter().any(|name| name == table) },
        )
        .collect();
    let earlier = Earlier::find(dir, &manifest, &out);
    let folder = EXPORT.replace(&out, &manifest.fingerprint)?;
    console.remarks(&folder.remarks());
    // Excel reads UTF-8 only after a byte-order mark, which other programs would rather not see.
    let marked = !stored.info.data.y.iter().chain(&stored.info.data.x).all(|name| name.is_ascii());
    for table in &chosen {
        stored
            .path(table)
            .iter()
            .try_for_each(|from| convert(from, &folder.staging().join(format!("{table}.csv")), marked))?;
    }
    let files: Vec<String> = chosen.iter().map(|table| format!("{table}.csv")).collect();
    let source = |name: &String| (name.clone(), export::source(&manifest, name));
    let sources = files.iter().chain(earlier.current.keys()).map(source).collect();
    folder.commit(Map::from_iter([("sources".into(), sources)]), earlier.current)?;
    let removed: Vec<&String> = earlier.stale.iter().filter(|name| !files.contains(name)).collect();
    if !removed.is_empty() {
        console.notice(format!("stale files of an earlier export are removed: {}", text::list(&removed)));
    }
    Ok(Output::new(
        format!("Wrote {} in {}\n", files.join(", "), out.display()),
        json!({"dir": out.display().to_string(), "files": files}),
    ))
}
