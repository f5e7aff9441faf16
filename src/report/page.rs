//! Renders `report.html`, the page of one fitted run, from the run's stored tables.
//!
//! The page opens with the estimates. Charts of the states, the draws, the residuals, any forecast
//! and any impulse responses follow, and the configuration comes last.

use rayon::prelude::*;

use super::html::{self, escape, list, paragraph, section};
use super::panels::{chains, news, outlook, residuals, responses, states};
use super::quoted::Quoted;
use super::tables;
use crate::store::Stored;
use tractable_core::error::Result;
use tractable_engine::inference::Problem;

/// Returns the top of the page: the convergence verdict, the warnings, the posterior summaries with
/// intervals of probability `level`, any final states, and the criteria for comparing models.
fn estimates(run: &Stored, problem: &Problem, level: f64) -> Result<String> {
    let info = &run.info;
    let verdict = list(
        if info.verdict.converged {
            "good"
        } else {
            "bad"
        },
        std::slice::from_ref(&info.verdict.message),
    );

    let derived = run.table("derived")?;
    let lines = tables::footnotes(&derived, problem)?
        .into_iter()
        .chain([tables::criteria(&run.table("criteria")?, info)?.join("; ")]);
    let table = tables::estimates(&run.table("summary")?, &derived, level, false)?.to_html();
    let quoted = match Quoted::of(run, problem)? {
        Some(quoted) => paragraph(&format!("{}.", quoted.caption)) + &quoted.grid(level)?.to_html(),
        None => String::new(),
    };
    Ok([
        verdict,
        list("warnings", &info.other_warnings()),
        table,
        quoted,
        lines.map(|line| paragraph(&line)).collect(),
        list("notes", &info.findings),
    ]
    .concat())
}

/// Returns the section that shows the run's notices and its resolved configuration.
fn configuration(run: &Stored) -> String {
    let info = &run.info;
    let written = toml::to_string(&run.info.configuration).unwrap_or_default();
    let explanation = format!(
        "As resolved, with every default. The data were read from {}.",
        info.data.source
    );
    section(
        "Configuration",
        &explanation,
        &format!(
            "{}<pre>{}</pre>",
            list("notes", &info.notices),
            escape(&written)
        ),
    )
}

/// Returns the whole page of `run`, whose model and data are `problem`.
pub fn render(run: &Stored, problem: &Problem) -> Result<String> {
    let level = run
        .info
        .configuration
        .get("output")
        .and_then(|output| output["level"].as_f64())
        .unwrap_or(0.95);
    let labels = tables::labels(&run.info);
    let forecast = || match run.optional("forecast")? {
        Some(table) => outlook::forecast(run, &table, problem, &labels, level),
        None => Ok(String::new()),
    };
    let responses = match run.optional("responses")? {
        Some(table) => responses::render(&table, &run.info, problem, level)?,
        None => String::new(),
    };
    let middle: [&(dyn Fn() -> Result<String> + Sync); 4] = [
        &|| news::render(&run.table("summary")?, problem),
        &|| chains::render(&run.table("draws")?, problem),
        &|| residuals::render(&run.table("residuals")?, problem),
        &forecast,
    ];
    let (states, middle) = rayon::join(
        || states::render(&run.table("states")?, problem, &labels, level),
        || {
            middle
                .par_iter()
                .map(|part| part())
                .collect::<Result<String>>()
        },
    );
    let states::Sections {
        lead,
        autoregression,
    } = states?;
    let body = [
        estimates(run, problem, level)?,
        lead,
        middle?,
        autoregression,
        responses,
        configuration(run),
    ]
    .concat();
    Ok(html::page(&tables::title(&run.info, problem), &body))
}
