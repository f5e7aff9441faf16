//! Ranking of the models of several panels by DIC, separately on each series.
//!
//! A *panel* is one model fitted to many series, with a run folder for each series.

use std::collections::BTreeMap;
use std::path::Path;

use rayon::prelude::*;
use tractable_core::error::{Error, Result, refuse};
use tractable_readers::process::interrupt;

use super::{ComparedFolder, FolderComparison};
use crate::commands::loaded_run::LoadedRun;
use crate::commands::model_labels::distinct_labels;
use crate::commands::panel::StoredPanel;
use crate::commands::ranking::Ranking;
use crate::report::Console;
use crate::store::DataFrame;

/// The run of one model on one series.
struct PanelSeriesRun<'a> {
    /// The name under which the model appears in the table.
    label: &'a str,
    folder: &'a Path,
}

/// Returns a label for each panel, which is the name of its model. Panels whose models share a name
/// are labelled by their folders.
fn panel_labels(panels: &[StoredPanel]) -> Vec<String> {
    let names: Vec<String> = panels.iter().map(StoredPanel::model_name).collect();
    distinct_labels(&names, |index| panels[index].dir.display().to_string())
}

/// Loads the runs of the competing models on one series, and ranks them by DIC.
fn rank_series(series_runs: &[PanelSeriesRun]) -> Result<Ranking> {
    let mut runs = Vec::new();
    for series_run in series_runs {
        let mut run = LoadedRun::open(series_run.folder)?;
        // The ranking shows each run under this name. The change is not written to its folder.
        run.stored.info.name = series_run.label.into();
        runs.push(run);
    }
    Ranking::from_runs(&runs)
}

/// Ranks the models of the panels in `folders` on each series. A series on which they cannot be
/// ranked is left out with a warning, and it is an error if that leaves none.
pub(super) fn compare(folders: &[ComparedFolder], console: &Console) -> Result<FolderComparison> {
    let panels: Vec<StoredPanel> = folders
        .iter()
        .map(|folder| StoredPanel::from_manifest(&folder.dir, folder.kind, folder.manifest.clone()))
        .collect::<Result<_>>()?;
    let labels = panel_labels(&panels);
    let mut by_series: BTreeMap<&str, Vec<PanelSeriesRun>> = BTreeMap::new();
    for (panel, label) in panels.iter().zip(&labels) {
        for series in panel.fitted() {
            let folder = &series.folder;
            by_series
                .entry(&series.outcome.name)
                .or_default()
                .push(PanelSeriesRun { label, folder });
        }
    }
    let mut combined = Ranking {
        table: DataFrame::default(),
        notes: Vec::new(),
    };
    let mut warnings = Vec::new();
    let bar = console.counter("series", by_series.len());
    let rank_if_contested = |(_, series_runs): (&&str, &Vec<PanelSeriesRun>)| {
        interrupt::check()?;
        bar.increment();
        if series_runs.len() == 1 && panels.len() > 1 {
            refuse!("only `{}` has results for it", series_runs[0].label);
        }
        rank_series(series_runs)
    };
    let rankings: Vec<Result<Ranking>> = by_series.par_iter().map(rank_if_contested).collect();
    for (&name, ranking) in by_series.keys().zip(rankings) {
        match ranking {
            Ok(Ranking { mut table, notes }) => {
                table.push_front("series", vec![name.into(); table.len()]);
                combined.table.append(table);
                combined
                    .notes
                    .extend(notes.iter().map(|note| format!("series `{name}`: {note}")));
            }
            Err(Error::Input(reason)) => {
                warnings.push(format!("series `{name}` is not ranked: {reason}"))
            }
            Err(error) => return Err(error),
        }
    }
    if combined.table.len() == 0 {
        refuse!(
            "the panels have no series on which their models can be ranked. Fit them to the same data. For example, {}",
            warnings.first().map_or("none is fitted", String::as_str)
        );
    }
    let mut overview = combined.overview("Models ranked by DIC on each series".into())?;
    overview.warnings = warnings;
    Ok(FolderComparison {
        converged: combined.table.bools("converged")?.iter().all(|&flag| flag),
        table: combined.table,
        overview,
    })
}
