//! `export`: a run's tables as CSV.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use serde_json::{Map, json};

use super::Output;
use crate::error::{Error, Result, refuse};
use crate::report::Console;
use crate::store::{Contents, Stored, csv, parquet};
use crate::text;

static EXPORT: Contents = Contents {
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
        "observations.csv",
        "scenario.csv",
        "forecast.csv",
        "forecast_draws.csv",
        "risk.csv",
        "density.csv",
        "moments.csv",
    ],
};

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
    let (stored, out) = (Stored::open(dir)?, out.map_or_else(|| dir.join("csv"), Path::to_path_buf));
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
    // Tables from an earlier export of this very run stay.
    let source = crate::store::manifest::digest(
        &std::fs::read(crate::store::RUN.manifest(dir)).map_err(|cause| Error::reading(dir, cause))?,
    );
    let kept = EXPORT
        .open(&out)
        .ok()
        .filter(|earlier| earlier.fingerprint == source)
        .map(|earlier| earlier.files)
        .unwrap_or_default();
    let folder = EXPORT.replace(&out, &source)?;
    // Excel reads UTF-8 only after a byte-order mark, which other programs would rather not see.
    let marked = !stored.info.data.y.iter().chain(&stored.info.data.x).all(|name| name.is_ascii());
    for table in &chosen {
        stored
            .path(table)
            .iter()
            .try_for_each(|from| convert(from, &folder.staging().join(format!("{table}.csv")), marked))?;
    }
    folder.commit(Map::new(), kept)?;
    let files: Vec<String> = chosen.iter().map(|table| format!("{table}.csv")).collect();
    Ok(Output::new(
        format!("Wrote {} in {}\n", files.join(", "), out.display()),
        json!({"dir": out.display().to_string(), "files": files}),
    ))
}
