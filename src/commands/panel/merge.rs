//! `merge`: one set of tables from the runs or the backtests of a panel.

use std::path::{Path, PathBuf};

use serde_json::Map;

use super::member::{Member, Product, Receipt, member_folder, outcome};
use crate::commands::output::Output;
use crate::error::{Error, Result, refuse};
use crate::io::store::{BACKTEST, Contents, Frame, RUN, Sink, parquet};
use crate::report::Console;

/// The list of the series, and the tables of a run that are small enough to combine.
pub static PANEL: Contents = Contents {
    name: "panel",
    files: &[
        "series.parquet",
        "summary.parquet",
        "derived.parquet",
        "criteria.parquet",
        "forecast.parquet",
        "level_forecast.parquet",
        "risk.parquet",
    ],
    expendable: &[],
};

/// The same for backtests.
pub static BACKTEST_PANEL: Contents = Contents {
    name: "backtest-panel",
    files: &[
        "series.parquet",
        "backtest.parquet",
        "backtest_risk.parquet",
        "scores.parquet",
        "risk_tests.parquet",
    ],
    expendable: &[],
};

impl Product {
    /// What the folder of each series holds.
    fn each(self) -> &'static Contents {
        match self {
            Self::Runs => &RUN,
            Self::Backtests => &BACKTEST,
        }
    }

    /// What the folder of the whole panel holds.
    fn whole(self) -> &'static Contents {
        match self {
            Self::Runs => &PANEL,
            Self::Backtests => &BACKTEST_PANEL,
        }
    }

    /// The tables that are combined.
    fn tables(self) -> impl Iterator<Item = &'static str> {
        self.whole().files[1..]
            .iter()
            .map(|file| file.trim_end_matches(".parquet"))
    }
}

/// A series with its folder.
pub(super) struct Placed {
    member: Member,
    folder: PathBuf,
}

impl Placed {
    /// `dir` is the folder of its panel or shard.
    pub(super) fn new(member: Member, dir: &Path) -> Self {
        Self {
            folder: member_folder(dir, &member.name),
            member,
        }
    }
}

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
        && product.whole().manifest(out).exists()
    {
        return Err(member.as_error(&format!(
            "the tables in {} are kept as they were, because some series hold other results; `run \
             --update` fits those again",
            out.display()
        )));
    }
    Ok(())
}

/// Writes the combined tables into `out`.
pub(super) fn combine(
    product: Product,
    series: Vec<Placed>,
    out: &Path,
    console: &Console,
) -> Result<Output> {
    let mut combined = vec![Frame::default(); product.tables().count()];
    let mut members = Vec::new();
    let mut folders = Vec::new();
    for mut placed in series {
        if placed.member.is_fitted()
            && let Err(error) = add(product, &mut combined, &placed)
        {
            placed.member = Member::failed(&placed.member.name, &error, true);
        }
        members.push(placed.member);
        folders.push(
            placed
                .folder
                .strip_prefix(out)
                .unwrap_or(&placed.folder)
                .display()
                .to_string(),
        );
    }
    require_no_loss(product, &members, out)?;
    let folder = product.whole().replace(out, "")?;
    console.remarks(&folder.remarks());
    let index = Frame::default()
        .with_texts("series", members.iter().map(|member| &member.name))
        .with_texts("status", members.iter().map(Member::status))
        .with_texts("message", members.iter().map(|member| &member.message))
        .with_texts("folder", folders)
        .with_texts(
            "warnings",
            members.iter().map(|member| member.warnings.join("\n")),
        );
    folder.write_table("series", index)?;
    for (name, frame) in product.tables().zip(combined) {
        if !frame.columns.is_empty() {
            folder.write_table(name, frame)?;
        }
    }
    folder.commit(Map::new(), Default::default())?;
    let closing = format!(
        "The combined tables are in {}; series.parquet lists every series and its folder.",
        out.display()
    );
    Ok(outcome(&members, &closing, console))
}

/// Refuses to let a shard write its receipt over a file that is not one.
pub(super) fn require_own_receipt(path: &Path) -> Result<()> {
    let is_receipt =
        std::fs::read(path).is_ok_and(|bytes| serde_json::from_slice::<Receipt>(&bytes).is_ok());
    if path.symlink_metadata().is_ok() && !is_receipt {
        refuse!(
            "{} is damaged, or was not written by tractable. Move it away, or choose another \
             folder",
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
            Error::Input(format!(
                "{} is damaged ({cause}). Move it away, and run that shard again",
                path.display()
            ))
        })
    };
    entries
        .flatten()
        .map(|entry| entry.path())
        .filter(is_receipt)
        .map(read)
        .collect()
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
    let product = first.product;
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
    let mut series = Vec::new();
    for (receipt, dir) in found {
        series.extend(
            receipt
                .members
                .into_iter()
                .map(|member| Placed::new(member, dir)),
        );
    }
    series.sort_by(|a, b| a.member.name.cmp(&b.member.name));
    combine(product, series, out.unwrap_or(&dirs[0]), console)
}
