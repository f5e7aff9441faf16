//! The `merge` command, and the combining of the tables of a panel's series into one set of tables.
//!
//! A panel may be split into *shards*, each of which fits some of the series and writes a *shard
//! record*, `shard-i-of-n.json`. `merge` checks that the records make up one complete split, and
//! then combines the series' runs or backtests. A panel that is not split combines its tables with
//! the same code.
//!
//! A *panel* is a data set of many series that are fitted one by one. A *model list* is a
//! configuration with `[[model]]` tables. Each of its models has a panel in a subfolder. The
//! *fingerprint* of a series is a hash that identifies its results.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use serde_json::{Map, Value};
use tractable_core::error::{Result, refuse};

use super::series_outcome::{PanelResultKind, PanelSeriesEntry, SeriesOutcome, report_outcomes};
use super::shard_record::{ShardRecord, read_shard_records};
use super::stored_panel::{StoredPanel, panel_fingerprint};
use crate::commands::model_list::ModelList;
use crate::commands::output::Output;
use crate::commands::top_folder_lock::{TopFolderLock, check_conflicting_results};
use crate::report::Console;
use crate::report::tables::format_heading;
use crate::store::{
    BACKTEST, DataFrame, FolderKind, OutputSink, OverwritePolicy, StoredResults, export,
    folder_name, parquet, subfolders,
};
pub use crate::store::{BACKTEST_PANEL, MLE_PANEL, PANEL};

/// Appends the rows of one series to each of the `combined` tables, with a leading `series` column
/// that holds its name. Returns an error, and appends nothing, if the series' folder is damaged or
/// has been replaced since it was fitted. `combined` is in the order of `combined_table_names`.
fn append_series_tables(
    result_kind: PanelResultKind,
    combined: &mut [DataFrame],
    PanelSeriesEntry { outcome, folder }: &PanelSeriesEntry,
) -> Result<()> {
    let manifest = result_kind.series_layout().open(folder)?;
    result_kind.series_layout().verify(folder, &manifest)?;
    if manifest.fingerprint != outcome.fingerprint {
        refuse!(
            "{} has been replaced since its shard ran. Run that shard again",
            folder.display()
        );
    }
    let read = |table| {
        let path = result_kind
            .series_layout()
            .table_path(folder, &manifest, table);
        path.map(|path| parquet::read(&path)).transpose()
    };
    let frames: Vec<Option<DataFrame>> = result_kind
        .combined_table_names()
        .map(read)
        .collect::<Result<_>>()?;
    for (combined_table, frame) in combined.iter_mut().zip(frames) {
        if let Some(frame) = frame {
            combined_table.append(frame.for_panel_series(&outcome.name));
        }
    }
    Ok(())
}

/// Returns whether the folder of a series holds intact results other than those of its outcome.
fn holds_other_results(result_kind: PanelResultKind, entry: &PanelSeriesEntry) -> bool {
    StoredResults::open(result_kind.series_layout(), &entry.folder)
        .is_ok_and(|results| results.fingerprint != entry.outcome.fingerprint)
}

/// Returns an error if writing the combined tables to `out` would lose results. That is so if no
/// series was fitted, or if `out` has tables and some series failed because its folder holds other
/// results or cannot be read.
fn require_no_lost_results(
    result_kind: PanelResultKind,
    series: &[PanelSeriesEntry],
    out: &Path,
) -> Result<()> {
    if let Some(first) = series.first()
        && !series.iter().any(|entry| entry.outcome.is_fitted())
    {
        return Err(first
            .outcome
            .as_error("no series could be fitted, so no table is written or replaced"));
    }
    // The new tables would lack the rows of a series whose earlier results were kept.
    let layout = result_kind.folder_kind().layout();
    if let Some(entry) = series.iter().find(|entry| entry.outcome.kept)
        && layout.manifest_path(out).exists()
    {
        let reason = if holds_other_results(result_kind, entry) {
            format!(
                "some series hold other results, from different settings or data; `{}` fits those again",
                result_kind.refit_command()
            )
        } else {
            "the results of some series cannot be read".into()
        };
        return Err(entry.outcome.as_error(&format!(
            "the tables in {} are kept as they were, because {reason}",
            out.display()
        )));
    }
    Ok(())
}

/// Builds the table `series.parquet`, with the status, message, folder and warnings of each series.
/// A folder inside `out` is given relative to `out`.
fn series_table(series: &[PanelSeriesEntry], out: &Path) -> DataFrame {
    let outcomes = || series.iter().map(|entry| &entry.outcome);
    let folder = |entry: &PanelSeriesEntry| {
        let relative = entry.folder.strip_prefix(out);
        relative.unwrap_or(&entry.folder).display().to_string()
    };
    DataFrame::default()
        .with_texts("series", outcomes().map(|outcome| &outcome.name))
        .with_texts("status", outcomes().map(SeriesOutcome::status))
        .with_texts("message", outcomes().map(|outcome| &outcome.message))
        .with_texts("folder", series.iter().map(folder))
        .with_texts(
            "warnings",
            outcomes().map(|outcome| outcome.warnings.join("\n")),
        )
}

/// Returns the model that the backtest of a series recommends at the shortest horizon. It is empty if
/// none qualifies, or if the series has no backtest.
fn recommended_model(entry: &PanelSeriesEntry) -> String {
    if entry.outcome.is_fitted()
        && let Ok(manifest) = BACKTEST.open(&entry.folder)
        && let Some(Value::String(model)) = manifest.details.get("recommended")
    {
        return model.clone();
    }
    String::new()
}

/// Combines the tables of the `series`, and writes them with their page to `out`, which
/// `folder_lock` has locked. A series whose folder cannot be read is recorded as failed.
pub(super) fn write_combined_tables(
    result_kind: PanelResultKind,
    mut series: Vec<PanelSeriesEntry>,
    out: &Path,
    folder_lock: TopFolderLock,
    console: &Console,
) -> Result<Output> {
    let mut combined = vec![DataFrame::default(); result_kind.combined_table_names().count()];
    for entry in &mut series {
        if entry.outcome.is_fitted()
            && let Err(error) = append_series_tables(result_kind, &mut combined, entry)
        {
            entry.outcome = SeriesOutcome {
                fingerprint: entry.outcome.fingerprint.clone(),
                // The `true` records that the folder holds results, which are kept.
                ..SeriesOutcome::failed(&entry.outcome.name, &error, true)
            };
        }
    }
    let outcomes: Vec<SeriesOutcome> = series.iter().map(|entry| entry.outcome.clone()).collect();
    require_no_lost_results(result_kind, &series, out)?;
    folder_lock.release(out)?;

    let layout = result_kind.folder_kind().layout();
    let fitted = outcomes.iter().filter(|outcome| outcome.is_fitted());
    let fingerprint = panel_fingerprint(fitted.map(|outcome| outcome.fingerprint.clone()));
    let folder = layout.claim_replacing(out, &fingerprint)?;
    console.remarks(&folder.remarks());
    let mut series_table = series_table(&series, out);
    if result_kind.folder_kind() == FolderKind::PanelBacktest {
        series_table = series_table.with_texts("recommended", series.iter().map(recommended_model));
    }
    folder.write_table("series", series_table)?;
    for (name, frame) in result_kind.combined_table_names().zip(combined) {
        if !frame.columns.is_empty() {
            folder.write_table(name, frame)?;
        }
    }
    let staged = StoredPanel {
        dir: out.into(),
        result_kind,
        fingerprint,
        series,
        files: folder.files(),
        series_are_verified: true,
    };
    let panel_answer = staged.answer()?;
    let answer = &panel_answer.answer;
    let opening = format!(
        "{}\n\n{}\n",
        format_heading(&staged.title()),
        answer.to_text()
    );
    let plain_answer = answer.to_plain_text();
    folder.write_text("report.html", &staged.render_page(panel_answer)?)?;
    folder.commit(Map::new(), Default::default())?;
    console.remarks(export::stale_warning(layout, out).as_slice());
    let closing_line = format!(
        "The combined tables are in {}; report.html shows them, and series.parquet lists every \
         series and its folder.",
        out.display()
    );
    let mut output = report_outcomes(&outcomes, &closing_line, console);
    output.text = opening + &output.text;
    output.json["answer"] = plain_answer.into();
    Ok(output)
}

/// Merges the shards in `dirs`, which must be all the shards of one panel or of one model list. The
/// combined tables go to `out`, or by default to the first folder.
pub fn run(dirs: &[PathBuf], out: Option<&Path>, console: &Console) -> Result<Output> {
    let out = out.unwrap_or(&dirs[0]);
    let Some(first_record) = read_shard_records(&dirs[0])?.into_iter().next() else {
        // Earlier releases wrote shard records only in the folders of a list's models, and none in
        // its top folder.
        let mut model_dirs = subfolders(&dirs[0]);
        model_dirs
            .retain(|folder| read_shard_records(folder).is_ok_and(|records| !records.is_empty()));
        let folders: Vec<&OsStr> = model_dirs
            .iter()
            .filter_map(|path| path.file_name())
            .collect();
        if folders.is_empty() {
            return merge_panel(dirs, out, console);
        }
        return merge_models(dirs, &folders, out, console);
    };
    if first_record.models.is_empty() {
        return merge_panel(dirs, out, console);
    }
    // The records in the top folder of a list hold no series, so they are only checked.
    read_complete_split(dirs)?;
    check_conflicting_results(out, FolderKind::ModelList, OverwritePolicy::default())?;
    let folders: Vec<String> = first_record
        .models
        .iter()
        .map(|name| folder_name(name))
        .collect();
    let output = merge_models(dirs, &folders, out, console)?;
    // No model is listed as lacking a posterior, because that is recorded for each series.
    ModelList::from_names(out, first_record.models, Vec::new()).finish_panels(output, console)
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
        let model_dirs: Vec<PathBuf> = dirs.iter().map(|dir| dir.join(folder)).collect();
        outputs.push(merge_panel(&model_dirs, &out.join(folder), console)?);
    }
    Ok(Output::from_list(outputs))
}

/// Reads the shard records in `dirs`, and returns them in the order of the shards, each with its
/// folder. Returns an error unless they are all the shards of one split, with the same
/// configuration and series.
fn read_complete_split(dirs: &[PathBuf]) -> Result<Vec<(ShardRecord, &PathBuf)>> {
    let mut records: Vec<(ShardRecord, &PathBuf)> = Vec::new();
    for dir in dirs {
        records.extend(
            read_shard_records(dir)?
                .into_iter()
                .map(|record| (record, dir)),
        );
    }
    let Some((first, _)) = records.first() else {
        refuse!(
            "{} holds no finished shard. Name the folders that `tractable run --shard i/n` wrote",
            dirs[0].display()
        )
    };
    let shard_count = first.shard.count;
    if let Some((other, dir)) = records
        .iter()
        .find(|(other, _)| other.panel != first.panel || other.shard.count != shard_count)
    {
        refuse!(
            "shard {}/{} in {} is not of the same configuration, series or split as shard \
             {}/{shard_count}. Run it again, or remove its shard-*.json",
            other.shard.index,
            other.shard.count,
            dir.display(),
            first.shard.index
        );
    }
    records.sort_by_key(|(record, _)| record.shard.index);
    records.dedup_by_key(|(record, _)| record.shard.index);
    // The records are now sorted and distinct, so shard i must be at position i − 1.
    if let Some(missing) = (1..=shard_count).find(|&index| {
        records
            .get(index - 1)
            .is_none_or(|(record, _)| record.shard.index != index)
    }) {
        refuse!(
            "shard {missing}/{shard_count} is missing. Run it with --shard {missing}/{shard_count}, or name \
             the folder that holds it"
        );
    }
    Ok(records)
}

/// Merges the shards of one panel, and writes the combined tables to `out`.
fn merge_panel(dirs: &[PathBuf], out: &Path, console: &Console) -> Result<Output> {
    let mut result_kind = PanelResultKind::default();
    let mut series = Vec::new();
    for (record, dir) in read_complete_split(dirs)? {
        result_kind = record.product;
        series.extend(
            record
                .members
                .into_iter()
                .map(|outcome| PanelSeriesEntry::new(outcome, dir)),
        );
    }
    series.sort_by(|a, b| a.outcome.name.cmp(&b.outcome.name));
    let folder_lock = TopFolderLock::acquire(
        out,
        result_kind.folder_kind(),
        OverwritePolicy::default(),
        None,
    )?;
    write_combined_tables(result_kind, series, out, folder_lock, console)
}
