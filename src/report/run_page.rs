//! Renders `report.html`, the page of one fitted run, from the run's stored tables.
//!
//! The page opens with the estimates. Charts of the states, the draws, the residuals, any forecast
//! and any impulse responses follow, and the configuration comes last.

use rayon::prelude::*;
use tractable_core::error::Result;
use tractable_engine::inference::Problem;

use super::final_states::FinalStates;
use super::html::{self, message_list, paragraph};
use super::sections::{
    forecast, impulse_responses, news_impact, posterior_draws, residuals, states,
};
use super::tables;
use crate::store::StoredRun;

/// Returns the top of the page: the convergence verdict, the warnings, the posterior summaries with
/// intervals of probability `level`, the last values of any states that stand in for parameters,
/// the criteria for comparing models, and the notices about the fit.
fn render_estimates(run: &StoredRun, problem: &Problem, level: f64) -> Result<String> {
    let info = &run.info;
    let verdict = message_list(
        if info.verdict.converged {
            "good"
        } else {
            "bad"
        },
        std::slice::from_ref(&info.verdict.message),
    );

    let derived = run.table("derived")?;
    let footer_lines = tables::footnotes(&derived, problem)?
        .into_iter()
        .chain([tables::criteria_lines(&run.table("criteria")?, info)?.join("; ")]);
    let table = tables::posterior_table(&run.table("summary")?, &derived, level, false)?.to_html();
    let final_states_html = match FinalStates::from_run(run, problem)? {
        Some(final_states) => {
            paragraph(&format!("{}.", final_states.caption))
                + &final_states.to_text_table(level)?.to_html()
        }
        None => String::new(),
    };
    Ok([
        verdict,
        message_list("warnings", &info.warnings_except_convergence()),
        table,
        final_states_html,
        footer_lines.map(|line| paragraph(&line)).collect(),
        message_list("notes", &info.findings),
    ]
    .concat())
}

/// Returns the section that shows the run's notices and its resolved configuration.
fn render_configuration(run: &StoredRun) -> String {
    let info = &run.info;
    let explanation = format!(
        "As resolved, with every default. The data were read from {}.",
        info.data.source
    );
    html::configuration_section(&explanation, &info.notices, &info.configuration)
}

/// Returns the whole page of `run`, whose model and data are `problem`.
pub fn render(run: &StoredRun, problem: &Problem) -> Result<String> {
    // `output.level` is the probability of every interval on the page.
    let level = run
        .info
        .configuration
        .get("output")
        .and_then(|output| output["level"].as_f64())
        .unwrap_or(0.95);
    let labels = tables::series_labels(&run.info);
    let render_forecast = || match run.optional_table("forecast")? {
        Some(table) => forecast::render(run, &table, problem, &labels, level),
        None => Ok(String::new()),
    };
    let responses = match run.optional_table("responses")? {
        Some(table) => impulse_responses::render(&table, &run.info, problem, level)?,
        None => String::new(),
    };
    let middle_renderers: [&(dyn Fn() -> Result<String> + Sync); 4] = [
        &|| news_impact::render(&run.table("summary")?, problem),
        &|| posterior_draws::render(&run.table("draws")?, problem),
        &|| residuals::render(&run.table("residuals")?, problem),
        &render_forecast,
    ];
    let (state_sections, middle_sections) = rayon::join(
        || states::render(&run.table("states")?, problem, &labels, level),
        || {
            middle_renderers
                .par_iter()
                .map(|render_section| render_section())
                .collect::<Result<String>>()
        },
    );
    let states::StateSections {
        data_and_states,
        var_states,
    } = state_sections?;
    let body = [
        render_estimates(run, problem, level)?,
        data_and_states,
        middle_sections?,
        var_states,
        responses,
        render_configuration(run),
    ]
    .concat();
    Ok(html::document(
        &tables::run_title(&run.info, problem),
        &body,
    ))
}
