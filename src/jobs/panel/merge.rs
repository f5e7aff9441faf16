//! `merge`: one set of tables from the run folders of a panel.

use std::path::{Path, PathBuf};

use serde_json::Map;

use super::{Member, Receipt, member_folder, outcome};
use crate::error::{Error, Result, refuse};
use crate::jobs::Output;
use crate::report::Console;
use crate::store::{Column, Contents, Frame, RUN, Stored};

const TABLES: [&str; 5] = ["summary", "derived", "criteria", "forecast", "risk"];
static PANEL: Contents = Contents {
    name: "panel",
    files: &[
        "series.parquet",
        "summary.parquet",
        "derived.parquet",
        "criteria.parquet",
        "forecast.parquet",
        "risk.parquet",
    ],
    expendable: &[],
};

/// Adds one series' rows to each combined table.
fn add(combined: &mut [Frame], member: &Member, folder: &Path) -> Result<()> {
    let manifest = RUN.open(folder)?;
    if manifest.fingerprint != member.fingerprint {
        refuse!("{} has been replaced since its shard ran. Run that shard again", folder.display());
    }
    let stored = Stored::from_manifest(folder, &manifest)?;
    let frames: Vec<Option<Frame>> = TABLES.iter().map(|table| stored.optional(table)).collect::<Result<_>>()?;
    for (whole, mut frame) in combined.iter_mut().zip(frames).filter_map(|(whole, frame)| Some((whole, frame?))) {
        // In a run's own forecast tables `series` is the column of y.
        frame.columns.iter_mut().filter(|column| column.0 == "series").for_each(|column| column.0 = "variable".into());
        frame.columns.insert(0, ("series".into(), Column::Text(vec![member.name.clone(); frame.len()])));
        whole.append(frame);
    }
    Ok(())
}

/// Writes the combined tables into `out`. Each member comes with its run folder.
pub(super) fn combine(members: &[(Member, PathBuf)], out: &Path, console: &Console) -> Result<Output> {
    let mut combined = vec![Frame::default(); TABLES.len()];
    let mut checked = Vec::new();
    for (member, run) in members {
        let added = if member.code == 0 { add(&mut combined, member, run) } else { Ok(()) };
        checked.push(match added {
            Ok(()) => member.clone(),
            Err(error) => Member::failed(&member.name, &error, true),
        });
    }
    if let Some(member) = checked.first().filter(|_| checked.iter().all(|member| member.code != 0)) {
        return Err(member.as_error("no series could be fitted, so no table is written or replaced"));
    }
    // New tables would lose the rows of a series whose earlier results stand.
    if let Some(member) = checked.iter().find(|member| member.kept).filter(|_| PANEL.manifest(out).exists()) {
        return Err(member.as_error(&format!(
            "the tables in {} are kept as they were, because some series hold other results; `run --update` fits those again",
            out.display()
        )));
    }
    let folder = PANEL.replace(out, "")?;
    console.remarks(&folder.remarks());
    let status = |member: &Member| match member.code {
        0 if member.converged => "converged",
        0 => "not converged",
        3 => "no posterior",
        _ => "failed",
    };
    let series = Frame::default()
        .with_texts("series", checked.iter().map(|member| &member.name))
        .with_texts("status", checked.iter().map(status))
        .with_texts("message", checked.iter().map(|member| &member.message))
        .with_texts(
            "folder",
            members.iter().map(|(_, run)| run.strip_prefix(out).unwrap_or(run).display().to_string()),
        );
    folder.write_table(
        "series",
        series.with_texts("warnings", checked.iter().map(|member| member.warnings.join("\n"))),
    )?;
    TABLES
        .iter()
        .zip(combined)
        .filter(|(_, frame)| !frame.columns.is_empty())
        .try_for_each(|(name, frame)| folder.write_table(name, frame))?;
    folder.commit(Map::new(), Default::default())?;
    Ok(outcome(
        &checked,
        format!("The combined tables are in {}; series.parquet lists every series and its folder.", out.display()),
        console,
    ))
}

/// Refuses to let a shard write its receipt over a file that is not one.
pub(super) fn require_own_receipt(path: &Path) -> Result<()> {
    let is_receipt = std::fs::read(path).is_ok_and(|bytes| serde_json::from_slice::<Receipt>(&bytes).is_ok());
    if path.symlink_metadata().is_ok() && !is_receipt {
        refuse!(
            "{} is damaged, or was not written by tractable. Move it away, or choose another folder",
            path.display()
        );
    }
    Ok(())
}

fn receipts(dir: &Path) -> Result<Vec<Receipt>> {
    let entries = std::fs::read_dir(dir).map_err(|cause| Error::reading(dir, cause))?;
    let is_receipt = |path: &PathBuf| {
        path.file_name()
            .and_then(|name| name.to_str())
            .is_some_and(|name| name.starts_with("shard-") && name.ends_with(".json"))
    };
    let read = |path: PathBuf| {
        let bytes = std::fs::read(&path).map_err(|cause| Error::reading(&path, cause))?;
        serde_json::from_slice(&bytes).map_err(|cause| {
            Error::Input(format!("{} is damaged ({cause}). Move it away, and run that shard again", path.display()))
        })
    };
    entries.flatten().map(|entry| entry.path()).filter(is_receipt).map(read).collect()
}

/// Merges the shards found in `dirs`, which must be all the shards of one panel.
pub fn run(dirs: &[PathBuf], out: Option<&Path>, console: &Console) -> Result<Output> {
    let mut found: Vec<(Receipt, &PathBuf)> = Vec::new();
    for dir in dirs {
        found.extend(receipts(dir)?.into_iter().map(|receipt| (receipt, dir)));
    }
    let Some((first, _)) = found.first() else {
        refuse!(
            "{} holds no finished shard. Name the folders that `tractable run --shard i/n` wrote",
            dirs[0].display()
        )
    };
    let count = first.shard.count;
    if let Some((other, dir)) = found.iter().find(|(other, _)| other.panel != first.panel || other.shard.count != count)
    {
        refuse!(
            "shard {}/{} in {} is not of the same configuration, series or split as shard {}/{count}. Run it again, or remove its shard-*.json",
            other.shard.index,
            other.shard.count,
            dir.display(),
            first.shard.index
        );
    }
    found.sort_by_key(|(receipt, _)| receipt.shard.index);
    found.dedup_by_key(|(receipt, _)| receipt.shard.index);
    if let Some(missing) =
        (1..=count).find(|&index| found.get(index - 1).is_none_or(|(receipt, _)| receipt.shard.index != index))
    {
        refuse!(
            "shard {missing}/{count} is missing. Run it with --shard {missing}/{count}, or name the folder that holds it"
        );
    }
    let mut members: Vec<_> = found
        .iter()
        .flat_map(|(receipt, dir)| {
            receipt.members.iter().map(|member| (member.clone(), member_folder(dir, &member.name)))
        })
        .collect();
    members.sort_by(|a, b| a.0.name.cmp(&b.0.name));
    combine(&members, out.unwrap_or(&dirs[0]), console)
}
