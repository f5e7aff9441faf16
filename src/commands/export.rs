//! `export`: the tables of a run or a backtest as CSV.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use serde_json::{Map, json};

use super::output::Output;
use crate::error::{Error, Result, refuse};
use crate::io::store::export::{self, EXPORT, Earlier};
use crate::io::store::manifest::Manifest;
use crate::io::store::{BACKTEST, BacktestInfo, Stored, csv, parquet, results_in};
use crate::report::Console;
use crate::text;

fn convert(from: &Path, to: &Path, marked: bool) -> Result<()> {
    let failed = |cause| Error::writing(to, cause);
    let mut file = BufWriter::new(File::create(to).map_err(failed)?);
    file.write_all(if marked { "\u{feff}".as_bytes() } else { &[] })
        .map_err(failed)?;
    let mut header = true;
    parquet::read_in_pieces(from, |piece| {
        csv::write(&mut file, &piece, std::mem::take(&mut header)).map_err(failed)?;
        crate::io::interrupt::check()
    })
}

/// The tables to export: those that the user has named, or else all but the longest.
fn choose(
    dir: &Path,
    manifest: &Manifest,
    tables: &[String],
    console: &Console,
) -> Result<Vec<&'static str>> {
    let mut chosen: Vec<&str> = EXPORT
        .files
        .iter()
        .map(|name| name.trim_end_matches(".csv"))
        .collect();
    chosen.retain(|table| results_in(dir).table(dir, manifest, table).is_some());
    if let Some(unknown) = tables
        .iter()
        .find(|table| !chosen.contains(&table.as_str()))
    {
        refuse!(
            "--tables: {} has no table `{unknown}`. {}",
            dir.display(),
            text::choices(unknown, &chosen)
        );
    }
    if !tables.is_empty() {
        chosen.retain(|table| tables.iter().any(|name| name == table));
    } else if chosen.contains(&"state_draws") {
        console.notice(
            "state_draws is too long for most spreadsheets and is left out; --tables state_draws \
             writes it"
                .into(),
        );
        chosen.retain(|table| *table != "state_draws");
    }
    Ok(chosen)
}

/// Checks the folder, and says whether the user's names in it are all ASCII.
fn has_plain_names(dir: &Path, manifest: &Manifest) -> Result<bool> {
    if BACKTEST.is_in(dir) {
        let info = BacktestInfo::read(dir, manifest)?;
        return Ok(info.title.is_ascii()
            && json!(info.configuration.get("model"))
                .to_string()
                .is_ascii());
    }
    let data = Stored::from_manifest(dir, manifest)?.info.data;
    Ok(data
        .y
        .iter()
        .chain(&data.x)
        .chain(&data.variance_x)
        .all(|name| name.is_ascii()))
}

/// Exports the run in `dir` to `out`, or else to a folder inside it.
pub fn run(dir: &Path, out: Option<&Path>, tables: &[String], console: &Console) -> Result<Output> {
    let manifest = results_in(dir).open(dir)?;
    // Excel reads UTF-8 only after a byte-order mark, which other programs would rather not see.
    let marked = !has_plain_names(dir, &manifest)?;
    let chosen = choose(dir, &manifest, tables, console)?;
    let out = out.map_or_else(|| dir.join(export::DEFAULT_FOLDER), Path::to_path_buf);
    let earlier = Earlier::find(dir, &manifest, &out);
    let folder = EXPORT.replace(&out, &manifest.fingerprint)?;
    console.remarks(&folder.remarks());
    for table in &chosen {
        if let Some(from) = results_in(dir).table(dir, &manifest, table) {
            convert(
                &from,
                &folder.staging().join(format!("{table}.csv")),
                marked,
            )?;
        }
    }
    let files: Vec<String> = chosen.iter().map(|table| format!("{table}.csv")).collect();
    let source = |name: &String| (name.clone(), export::source(&manifest, name));
    let sources = files
        .iter()
        .chain(earlier.current.keys())
        .map(source)
        .collect();
    folder.commit(
        Map::from_iter([("sources".into(), sources)]),
        earlier.current,
    )?;
    let removed: Vec<&String> = earlier
        .stale
        .iter()
        .filter(|name| !files.contains(name))
        .collect();
    if !removed.is_empty() {
        console.notice(format!(
            "stale files of an earlier export are removed: {}",
            text::list(&removed)
        ));
    }
    Ok(Output::new(
        format!("Wrote {} in {}\n", files.join(", "), out.display()),
        json!({"dir": out.display().to_string(), "files": files}),
    ))
}
