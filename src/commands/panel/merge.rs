//! `merge`: one set of tables from the runs or the backtests of a panel.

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

/// Adds one series' rows to each combined table.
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
        // In a series' own tables `series` is the column of y.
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

/// Refuses to replace the tables in `out` by ones that would hold less.
fn require_no_loss(product: Product, members: &[Member], out: &Path) -> Result<()> {
    if let Some(first) = members.first()
        && !members.iter().any(Member::is_fitted)
    {
        return Err(first.as_error("no series could be fitted, so no table is written or replaced"));
    }
    // New tables would lose the rows of a series whose earlier results stand.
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

/// `series.parquet` of a panel in `out`.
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

/// Writes the combined tables and their page into `out`, which is `reserved` for them.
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

/// Merges the shards found in `dirs`, which must be all the shards of one panel or of one list of models.
pub fn run(dirs: &[PathBuf], out: Option<&Path>, console: &Console) -> Result<Output> {
    let out = out.unwrap_or(&dirs[0]);
    let Some(first) = receipts(&dirs[0])?.into_iter().next() else {
        // Earlier releases left receipts only in the folders of a list's models.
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

/// Merges the panel in each of these `folders` of a list.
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

/// The receipts in `dirs` in their order, each with its folder. They must be those of every shard of one job.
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
