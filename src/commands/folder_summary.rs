//! The `summary` command, which prints the main tables of any kind of finished results folder.

use std::path::{Path, PathBuf};

use super::model_list::ModelList;
use super::output::Output;
use super::panel::StoredPanel;
use super::reopened::Reopened;
use super::summary::{self, View, is_named};
use crate::report::Console;
use crate::report::overview::{Overview, Section, columns};
use crate::store::{FolderKind, RUN, Results, Stored, export};
use tractable_core::error::{Result, refuse};
use tractable_core::text;

/// Summarises the results in `dir`. The `options` apply to runs, panels of runs and lists of them;
/// for other results, any option but the default is an error.
pub fn run(dir: &Path, view: &View, console: &Console) -> Result<Output> {
    let kind = FolderKind::of(dir)?;
    match kind {
        FolderKind::Run => summary::of(&Reopened::open(dir)?, view, console),
        FolderKind::Panel => StoredPanel::open(dir)?.summary(view, console),
        FolderKind::ModelList => of_list(&ModelList::open(dir)?, view, console),
        _ if !view.is_default() => refuse!(
            "--level, --hdi and --variables apply to a run, and {} holds {}. Leave them out",
            dir.display(),
            kind.noun()
        ),
        FolderKind::Backtest => super::backtest::summary(dir, console),
        FolderKind::PanelBacktest => StoredPanel::open(dir)?.summary(view, console),
        FolderKind::Mle | FolderKind::Forecast | FolderKind::Comparison => {
            of_tables(dir, kind, console)
        }
    }
}

/// Returns the names of the parameters and derived quantities of the run or panel in `dir`.
fn variables_in(dir: &Path) -> Result<Vec<String>> {
    let mut variables = Vec::new();
    for name in ["summary", "derived"] {
        let table = if RUN.is_in(dir) {
            Stored::open(dir)?.table(name)?
        } else {
            StoredPanel::open(dir)?.table(name)?
        };
        variables.extend_from_slice(table.texts("variable").unwrap_or_default());
    }
    Ok(variables)
}

/// Pairs the folder of each model with summary options that name only the requested variables which
/// that model has. A model that has none of the requested variables is left out. Returns an error
/// if a requested variable is in no model.
fn views_by_model(folders: Vec<PathBuf>, view: &View) -> Result<Vec<(PathBuf, View)>> {
    let mut views = Vec::new();
    let mut known = Vec::new();
    for folder in folders {
        let mut names = view.variables.clone();
        if !names.is_empty() && FolderKind::of(&folder)? != FolderKind::Mle {
            let variables = variables_in(&folder)?;
            names.retain(|name| variables.iter().any(|variable| is_named(variable, name)));
            known.extend(variables);
            if names.is_empty() {
                continue;
            }
        }
        views.push((
            folder,
            View {
                variables: names,
                ..*view
            },
        ));
    }
    known.sort();
    known.dedup();
    for name in &view.variables {
        if !views
            .iter()
            .any(|(_, shown)| shown.variables.contains(name))
        {
            refuse!(
                "--variables: no model has a variable `{name}`. {}",
                text::choices(name, &known)
            );
        }
    }
    Ok(views)
}

/// Summarises each model of a list, and then shows their ranking unless particular variables were
/// requested.
fn of_list(list: &ModelList, view: &View, console: &Console) -> Result<Output> {
    let mut outputs = Vec::new();
    for (folder, view) in views_by_model(list.folders(), view)? {
        outputs.push(run(&folder, &view, console)?);
    }
    let mut output = Output::of_list(outputs);
    console.warnings(&list.warnings());
    list.warn_of_stale_export(console);
    if view.variables.is_empty()
        && let Some(ranking) = list.ranking(console)?
    {
        let overview = ranking.overview("Models ranked by DIC".into());
        output.text += &format!("\n{}", overview.to_text());
        output.json["comparison"] = ranking.table.json();
    }
    Ok(output)
}

/// Shows the main tables of a folder that holds no posterior draws: maximum likelihood estimates, a
/// forecast or a comparison.
fn of_tables(dir: &Path, kind: FolderKind, console: &Console) -> Result<Output> {
    let stored = Results::open(kind.contents(), dir)?;
    let mut json = serde_json::Value::from(stored.details);
    let mut overview = Overview {
        title: format!("{} holds {}", dir.display(), kind.noun()),
        ..Overview::default()
    };
    for (name, caption, mut shown) in [
        ("estimates", "Estimates", columns::ESTIMATES),
        ("forecast", "Forecast", columns::FORECAST),
        ("risk", "Risk, as positive losses", columns::RISK),
        ("comparison", "Ranking", columns::COMPARISON),
    ] {
        let Some(held) = stored.files.get(&format!("{name}.parquet")) else {
            continue;
        };
        let table = held.table()?;
        // A comparison of backtests has forecast scores instead of information criteria.
        if table.column("log_score").is_ok() {
            shown = columns::SCORES;
        }
        json[name] = table.json();
        overview.sections.push(Section {
            caption: caption.into(),
            table,
            columns: shown,
        });
    }
    let warnings: Vec<String> =
        serde_json::from_value(json["warnings"].clone()).unwrap_or_default();
    console.warnings(&warnings);
    console.remarks(export::stale_warning(kind.contents(), dir).as_slice());
    Ok(Output {
        unconverged: json["converged"] == false,
        ..Output::new(overview.to_text(), json)
    })
}
