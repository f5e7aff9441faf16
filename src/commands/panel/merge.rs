//! The `merge` command, and the combining of the tables of a panel's series into one set of tables.
//!
//! A panel may be split into *shards*, each of which fits some of the series and writes a *shard
//! record*, `shard-i-of-n.json`. `merge` checks that the records make up one complete split, and
//! then combines the series' runs or backtests. A panel that is not split combines its tables with
//! the same code.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use serde_json::Map;

use super::member::{Member, Placed, Product, outcome};
use super::receipt::{Receipt, receipts};
use super::stored::{StoredPanel, fingerprint};
use crate::commands::model_list::ModelList;
use crate::commands::output::Output;
use crate::commands::reservation::{Reservation, other_kind};
use crate::report::Console;
pub use crate::store::{BACKTEST_PANEL, PANEL};
use crate::store::{FolderKind, Frame, Policy, Sink, export, folder_name, parquet, subfolders};
use tractable_core::error::{Result, refuse};

/// Appends the rows of one series to each of the `combined` tables, with a leading `series` column
/// that holds its name. Returns an error, and appends nothing, if the series' folder is damaged or
/// has been replaced since it was fitted.
fn add(product: Product, combined: &mut [Frame], Placed { member, folder }: &Placed) -> Result<()> {
    let manifest = product.each().open(folder)?;
    product.each().verify(folder, &manifest)?;
    if manifest.fingerprint != member.fingerprint {
        refuse!(
            "{} has been replaced since its shard ran. Run that shard again",
            folder.display()
        );
    }
    let read = |table| {
        let path = product.each().table(folder, &manifest, table);
        path.map(|path| parquet::read(&path)).transpose()
    };
    let frames: Vec<Option<Frame>> = product.tables().map(read).collect::<Result<_>>()?;
    for (whole, frame) in combined.iter_mut().zip(frames) {
        let Some(mut frame) = frame else { continue };
        // In the tables of a single run, `series` names the column of y. It is renamed to make room
        // for the name of the panel's series.
        if let Some(column) = frame
            .columns
            .iter_mut()
            .find(|column| column.name == "series")
        {
            column.name = "variable".into();
        }
        frame.push_front("series", vec![member.name.clone(); frame.len()]);
        whole.append(frame);
    }
    Ok(())
}

/// Returns an error if writing the combined tables to `out` would lose results. That is so if no
/// series was fitted, or if `out` has tables and some series failed while keeping other results.
fn require_no_loss(product: Product, members: &[Member], out: &Path) -> Result<()> {
    if let Some(first) = members.first()
        && !members.iter().any(Member::is_fitted)
    {
        return Err(first.as_error("no series could be fitted, so no table is written or replaced"));
    }
    // The new tables would lack the rows of a series whose earlier results were kept.
    if let Some(member) = members.iter().find(|member| member.kept)
        && product.kind().contents().manifest(out).exists()
    {
        return Err(member.as_error(&format!(
            "the tables in {} are kept as they were, because some series hold other results; `run \
             --update` fits those again",
            out.display()
        )));
    }
    Ok(())
}

/// Builds the table `series.parquet`, with the status, message, folder and warnings of each series.
/// A folder inside `out` is given relative to `out`.
fn index(series: &[Placed], out: &Path) -> Frame {
    let members = || series.iter().map(|placed| &placed.member);
    let folder = |placed: &Placed| {
        let inside = placed.folder.strip_prefix(out);
        inside.unwrap_or(&placed.folder).display().to_string()
    };
    Frame::default()
        .with_texts("series", members().map(|member| &member.name))
        .with_texts("status", members().map(Member::status))
        .with_texts("message", members().map(|member| &member.message))
        .with_texts("folder", series.iter().map(folder))
        .with_texts(
            "warnings",
            members().map(|member| member.warnings.join("\n")),
        )
}

/// Combines the tables of the `series`, and writes them with their page to `out`, which
/// `folder_lock` has locked. A series whose folder cannot be read is recorded as failed.
pub(super) fn combine(
    product: Product,
    mut series: Vec<Placed>,
    out: &Path,
    reserved: Reservation,
    console: &Console,
) -> Result<Output> {
    let mut combined = vec![Frame::default(); product.tables().count()];
    for placed in &mut series {
        if placed.member.is_fitted()
            && let Err(error) = add(product, &mut combined, placed)
        {
            placed.member = Member::failed(&placed.member.name, &error, true);
        }
    }
    let members: Vec<Member> = series.iter().map(|placed| placed.member.clone()).collect();
    require_no_loss(product, &members, out)?;
    reserved.release(out)?;

    let contents = product.kind().contents();
    let fitted = members.iter().filter(|member| member.is_fitted());
    let fingerprint = fingerprint(fitted.map(|member| member.fingerprint.clone()));
    let folder = contents.replace(out, &fingerprint)?;
    console.remarks(&folder.remarks());
    folder.write_table("series", index(&series, out))?;
    for (name, frame) in product.tables().zip(combined) {
        if !frame.columns.is_empty() {
            folder.write_table(name, frame)?;
        }
    }
    let staged = StoredPanel {
        dir: out.into(),
        product,
        series,
        files: folder.files(),
    };
    folder.write_text("report.html", &staged.page()?)?;
    folder.commit(Map::new(), Default::default())?;
    console.remarks(export::stale_warning(contents, out).as_slice());
    let closing = format!(
        "The combined tables are in {}; report.html shows them, and series.parquet lists every \
         series and its folder.",
        out.display()
    );
    Ok(outcome(&members, &closing, console))
}

/// Merges the shards in `dirs`, which must be all the shards of one panel or of one model list. The
/// combined tables go to `out`, or by default to the first folder.
pub fn run(dirs: &[PathBuf], out: Option<&Path>, console: &Console) -> Result<Output> {
    let out = out.unwrap_or(&dirs[0]);
    let Some(first) = receipts(&dirs[0])?.into_iter().next() else {
        // Earlier releases wrote shard records only in the folders of a list's models, and none in
        // its top folder.
        let mut inner = subfolders(&dirs[0]);
        inner.retain(|folder| receipts(folder).is_ok_and(|found| !found.is_empty()));
        let folders: Vec<&OsStr> = inner.iter().filter_map(|path| path.file_name()).collect();
        if folders.is_empty() {
            return merge_panel(dirs, out, console);
        }
        return merge_models(dirs, &folders, out, console);
    };
    if first.models.is_empty() {
        return merge_panel(dirs, out, console);
    }
    complete_split(dirs)?;
    other_kind(out, FolderKind::ModelList, Policy::default())?;
    let folders: Vec<String> = first.models.iter().map(|name| folder_name(name)).collect();
    let output = merge_models(dirs, &folders, out, console)?;
    ModelList::named(out, first.models, Vec::new()).write(None, console)?;
    Ok(output)
}

/// Merges the panel of each model of a list. `folders` are the names of the models' subfolders, in
/// each of `dirs` and in `out`.
fn merge_models(
    dirs: &[PathBuf],
    folders: &[impl AsRef<Path>],
    out: &Path,
    console: &Console,
) -> Result<Output> {
    let mut outputs = Vec::new();
    for folder in folders {
        let inner: Vec<PathBuf> = dirs.iter().map(|dir| dir.join(folder)).collect();
        outputs.push(merge_panel(&inner, &out.join(folder), console)?);
    }
    Ok(Output::of_list(outputs))
}

/// Reads the shard records in `dirs`, and returns them in the order of the shards, each with its
/// folder. Returns an error unless they are all the shards of one split, with the same
/// configuration and series.
fn complete_split(dirs: &[PathBuf]) -> Result<Vec<(Receipt, &PathBuf)>> {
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
    if let Some((other, dir)) = found
        .iter()
        .find(|(other, _)| other.panel != first.panel || other.shard.count != count)
    {
        refuse!(
            "shard {}/{} in {} is not of the same configuration, series or split as shard \
             {}/{count}. Run it again, or remove its shard-*.json",
            other.shard.index,
            other.shard.count,
            dir.display(),
            first.shard.index
        );
    }
    found.sort_by_key(|(receipt, _)| receipt.shard.index);
    found.dedup_by_key(|(receipt, _)| receipt.shard.index);
    if let Some(missing) = (1..=count).find(|&index| {
        found
            .get(index - 1)
            .is_none_or(|(receipt, _)| receipt.shard.index != index)
    }) {
        refuse!(
            "shard {missing}/{count} is missing. Run it with --shard {missing}/{count}, or name \
             the folder that holds it"
        );
    }
    Ok(found)
}

/// Merges the shards of one panel, and writes the combined tables to `out`.
fn merge_panel(dirs: &[PathBuf], out: &Path, console: &Console) -> Result<Output> {
    let mut product = Product::default();
    let mut series = Vec::new();
    for (receipt, dir) in complete_split(dirs)? {
        product = receipt.product;
        series.extend(
            receipt
                .members
                .into_iter()
                .map(|member| Placed::new(member, dir)),
        );
    }
    series.sort_by(|a, b| a.member.name.cmp(&b.member.name));
    let reserved = Reservation::take(out, product.kind(), Policy::default(), None)?;
    combine(product, series, out, reserved, console)
}
