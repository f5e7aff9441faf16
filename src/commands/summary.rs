//! The summary of one run, which `run` and `summary` print: its posterior estimates, model
//! criteria, forecast and convergence verdict.

use serde_json::json;

use super::output::{Output, whereabouts};
use super::reopened::Reopened;
use crate::report::quoted::Quoted;
use crate::report::{Console, tables};
use crate::store::{self, Frame, RUN, export};
use tractable_core::error::{Result, refuse};
use tractable_core::text::{self, folded};
use tractable_engine::inference::posterior::summary::Summary;

/// The options of the `summary` command.
#[derive(Default)]
pub struct View {
    /// The probability of each interval, or `None` for the level that the run used.
    pub level: Option<f64>,
    /// Whether to show highest-density intervals instead of equal-tailed ones.
    pub hdi: bool,
    /// The names of the variables or groups of variables to show. If it is empty, all are shown.
    pub variables: Vec<String>,
}

impl View {
    /// Returns whether no option is set.
    pub fn is_default(&self) -> bool {
        self.level.is_none() && !self.hdi && self.variables.is_empty()
    }
}

/// The tables that the summary of a run shows.
struct Estimates {
    /// The probability of the intervals in `parameters` and `derived`.
    level: f64,
    /// The posterior summaries of the parameters.
    parameters: Frame,
    /// The posterior summaries of the derived quantities, which are functions of the parameters.
    derived: Frame,
    /// The one-row table of model criteria, such as DIC.
    criteria: Frame,
}

/// Returns whether `name` is that of the `variable` or of its group. The group is the part before
/// any bracket, so `ar` matches `ar[1]`.
pub(super) fn is_named(variable: &str, name: &str) -> bool {
    let group = variable.split('[').next().unwrap_or_default();
    [variable, group].contains(&folded(name).as_str())
}

/// Computes the posterior summaries from the draws, at the level and for the variables that
/// `options` asks for. Returns an error if the run lacks a requested variable.
fn estimates(run: &Reopened, view: &View) -> Result<Estimates> {
    let level = view.level.unwrap_or(run.config.level);
    let (parameters, derived) = rayon::join(|| run.fit.summaries(level), || run.fit.derived(level));
    for name in &view.variables {
        if !parameters
            .iter()
            .chain(&derived)
            .any(|summary| is_named(&summary.variable, name))
        {
            let known: Vec<&String> = parameters
                .iter()
                .chain(&derived)
                .map(|summary| &summary.variable)
                .collect();
            refuse!(
                "--variables: the run has no variable `{name}`. {}",
                text::choices(name, &known)
            );
        }
    }
    let shown = |mut summaries: Vec<Summary>| {
        summaries.retain(|summary| {
            view.variables.is_empty()
                || view
                    .variables
                    .iter()
                    .any(|name| is_named(&summary.variable, name))
        });
        store::tables::summaries(&summaries)
    };
    Ok(Estimates {
        level,
        parameters: shown(parameters),
        derived: shown(derived),
        criteria: run.stored.table("criteria")?,
    })
}

/// Reads the summary tables that the run stored.
fn stored_estimates(run: &Reopened) -> Result<Estimates> {
    Ok(Estimates {
        level: run.config.level,
        parameters: run.stored.table("summary")?,
        derived: run.stored.table("derived")?,
        criteria: run.stored.table("criteria")?,
    })
}

/// Formats the summary for the terminal. `last_states` holds the estimates of the states that the
/// model reports, if it reports any. Those and the forecast are left out when `options` names
/// particular variables.
fn as_text(
    run: &Reopened,
    view: &View,
    estimates: &Estimates,
    quoted: Option<&Quoted>,
) -> Result<String> {
    let info = &run.stored.info;
    let problem = &run.fit.problem;
    let mut text = format!("{}\n\n", tables::heading(&tables::title(info, problem)));
    text += &tables::estimates(
        &estimates.parameters,
        &estimates.derived,
        estimates.level,
        view.hdi,
    )?
    .to_text();
    if let Some(quoted) = quoted.filter(|_| view.variables.is_empty()) {
        text += &format!(
            "\n{}\n{}",
            quoted.caption,
            quoted.grid(run.config.level)?.to_text()
        );
    }
    for line in tables::footnotes(&estimates.derived, problem)? {
        text += &format!("\n{line}\n");
    }
    text += &format!(
        "\n{}\n",
        tables::criteria(&estimates.criteria, info)?.join("\n")
    );
    for finding in &info.findings {
        text += &format!("Note: {finding}.\n");
    }
    if view.variables.is_empty()
        && run.has_posterior()
        && let Some(forecast) = run.stored.optional("forecast")?
    {
        text += &tables::forecast_text(
            &forecast,
            run.stored.optional("level_forecast")?.as_ref(),
            &run.stored.table("risk")?,
            problem,
            run.config.level,
        )?;
    }
    text += &format!(
        "\n{}\n{}",
        tables::verdict(&info.verdict),
        whereabouts(&run.stored.dir)
    );
    Ok(text)
}

/// Summarises a run from its posterior draws, and prints its stored notices and warnings again.
pub fn of(run: &Reopened, view: &View, console: &Console) -> Result<Output> {
    present(run, view, estimates(run, view)?, console)
}

/// Returns the default summary of a run. It reads the stored tables, and so does no computation on
/// the draws.
pub fn as_stored(run: &Reopened, console: &Console) -> Result<Output> {
    present(run, &View::default(), stored_estimates(run)?, console)
}

/// Prints the run's stored notices and warnings, and returns its summary as text and as JSON.
fn present(run: &Reopened, view: &View, estimates: Estimates, console: &Console) -> Result<Output> {
    let info = &run.stored.info;
    let quoted = Quoted::of(&run.stored, &run.fit.problem)?;
    let text = as_text(run, view, &estimates, quoted.as_ref())?;
    console.warnings(&info.warnings);
    console.notices(&info.notices);
    if !run.stored.dir.as_os_str().is_empty() {
        console.remarks(export::stale_warning(&RUN, &run.stored.dir).as_slice());
    }
    let json = json!({
        "name": info.name,
        "kind": info.kind,
        "dir": run.stored.dir.display().to_string(),
        "observations": info.observations,
        "level": estimates.level,
        "interval": if view.hdi { "hdi" } else { "equal-tailed" },
        "parameters": estimates.parameters.json_by_name(),
        "derived": estimates.derived.json_by_name(),
        "last_states": quoted.map_or(json!([]), |quoted| quoted.rows.json()),
    "criteria": estimates.criteria.row_json(0),
        "converged": info.verdict.converged,
        "verdict": info.verdict.message,
        "warnings": info.warnings,
        "notices": info.notices,
        "findings": info.findings,
    });
    Ok(Output {
        unconverged: !info.verdict.converged,
        ..Output::new(text, json)
    })
}
