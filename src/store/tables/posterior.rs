//! Conversion of a fit to the tables of its parameter draws, their summaries, the criteria for
//! model comparison, and the data. `docs/output.md` lists the columns.
//!
//! The kept draws are the posterior draws after warm-up. A `Band` is the mean, standard deviation,
//! median and equal-tailed credible interval of some draws.

use tractable_core::error::Result;
use tractable_core::series::Dataset;
use tractable_engine::inference::diagnostics::FitDiagnostics;
use tractable_engine::inference::posterior::summary::{Band, PosteriorSummary};
use tractable_engine::inference::{Fit, Problem};

use super::states::{residuals_table, with_period_columns};
use crate::store::OutputSink;
use crate::store::data_frame::{ColumnValues, DataFrame};

/// Returns a table with a row for each posterior summary. It serves both `summary.parquet` and
/// `derived.parquet`.
pub fn summary_table(summaries: &[PosteriorSummary]) -> DataFrame {
    let hdi_and_diagnostics = |PosteriorSummary {
                                   hdi, convergence, ..
                               }: &PosteriorSummary| {
        [
            hdi.lower,
            hdi.upper,
            convergence.rhat,
            convergence.ess_bulk,
            convergence.ess_tail,
            convergence.mcse_mean,
        ]
    };
    DataFrame::default()
        .with_texts(
            "variable",
            summaries.iter().map(|summary| &summary.variable),
        )
        .with_float_columns(
            Band::NAMES,
            summaries.iter().map(|summary| summary.band.values()),
        )
        .with_float_columns(
            [
                "hdi_lower",
                "hdi_upper",
                "rhat",
                "ess_bulk",
                "ess_tail",
                "mcse_mean",
            ],
            summaries.iter().map(hdi_and_diagnostics),
        )
}

/// Returns the table `observations.parquet`: the data as the model received them. The first
/// `presample_rows` rows, which the likelihood is conditioned on, have `t` below one.
pub fn observations_table(data: &Dataset, presample_rows: usize) -> DataFrame {
    let mut frame = DataFrame::default()
        .with(
            "t",
            ColumnValues::Integer(
                (1..=data.len() as i32)
                    .map(|row| row - presample_rows as i32)
                    .collect(),
            ),
        )
        .with_times("time", data.time.as_ref(), 0..data.len())
        .with_integers("row", data.file_rows.iter().map(|&row| row as usize));
    for (role, series) in data.columns_with_roles() {
        frame = frame.with_floats(format!("{role}[{}]", series.label()), series.values.clone());
    }
    frame
}

/// Returns the columns `.chain`, `.iteration` and `.draw` for all the kept draws.
fn draw_key_columns(fit: &Fit) -> DataFrame {
    DataFrame::from_draw_indices(0..fit.plan.total_draws(), fit.plan.draws)
}

/// Returns a table with a row for each kept draw, and a column for each of `names` with the values
/// in `columns`.
fn per_draw_table(
    fit: &Fit,
    names: impl Iterator<Item = String>,
    columns: &[Vec<f64>],
) -> DataFrame {
    let mut frame = draw_key_columns(fit);
    for (name, column) in names.zip(columns) {
        frame = frame.with_floats(name, column.clone());
    }
    frame
}

/// Returns the table `sample_stats.parquet`: the log posterior density (unnormalised, and on the
/// sampler's unconstrained scale) and the log-likelihood of each kept draw, and whether the chain
/// moved.
fn sample_stats_table(fit: &Fit) -> DataFrame {
    draw_key_columns(fit)
        .with_floats("lp", fit.trace.log_densities.clone())
        .with_floats("log_likelihood", fit.trace.log_likelihoods.clone())
        .with_bools("accepted", fit.trace.moved.clone())
}

/// Returns the one-row table `criteria.parquet`: the deviance information criterion and the log
/// marginal likelihood. `p_d` and `p_v` are two estimates of the effective number of parameters. A
/// model without an exact likelihood has no marginal likelihood, and its deviance is `conditional`
/// on sampled latent variables.
fn criteria_table(fit: &Fit, diagnostics: &FitDiagnostics) -> DataFrame {
    let deviance = diagnostics.deviance;
    DataFrame::default()
        .with_floats("dic", [deviance.dic])
        .with_floats("p_d", [deviance.p_d])
        .with_floats("p_v", [deviance.p_v])
        .with_floats("mean_deviance", [deviance.mean_deviance])
        .with_floats(
            "log_marginal_likelihood",
            [fit.evidence.map_or(f64::NAN, |evidence| evidence.log_value)],
        )
        .with_floats(
            "log_marginal_likelihood_se",
            [fit.evidence
                .map_or(f64::NAN, |evidence| evidence.standard_error)],
        )
        .with_bools("conditional", [!fit.problem.has_exact_likelihood()])
}

/// Returns the table `imputed.parquet`, which summarises the missing values that were sampled.
/// `summaries` covers all the free parameters, and the missing values are among them.
fn imputed_table(problem: &Problem, summaries: &[PosteriorSummary]) -> DataFrame {
    let parameters = problem
        .space
        .parameters
        .iter()
        .filter(|parameter| parameter.is_imputed());
    let mut rows = Vec::new();
    // The missing values and the parameters that stand for them are in the same order.
    for (gap, parameter) in problem.imputed_values().iter().zip(parameters) {
        rows.extend(
            summaries
                .iter()
                .find(|summary| summary.variable == parameter.name)
                .map(|summary| (gap, summary.band)),
        );
    }
    with_period_columns(
        DataFrame::default(),
        problem,
        rows.iter().map(|(gap, _)| gap.period),
    )
    .with_texts(
        "series",
        rows.iter()
            .map(|(gap, _)| problem.data.y[gap.series].label()),
    )
    .with_float_columns(Band::NAMES, rows.iter().map(|(_, band)| band.values()))
}

/// Writes every table that depends only on the parameter draws and the data.
pub fn write_posterior(
    folder: &dyn OutputSink,
    fit: &Fit,
    diagnostics: &FitDiagnostics,
) -> Result<()> {
    let problem = &fit.problem;
    let names = problem
        .space
        .free_parameters()
        .map(|parameter| parameter.name.clone());
    folder.write_table("draws", per_draw_table(fit, names, &fit.draws.columns))?;
    folder.write_table("sample_stats", sample_stats_table(fit))?;
    folder.write_table("summary", summary_table(&diagnostics.parameters))?;
    folder.write_table("derived", summary_table(&diagnostics.derived))?;
    folder.write_table("criteria", criteria_table(fit, diagnostics))?;
    folder.write_table(
        "residuals",
        residuals_table(problem, &diagnostics.filter_output),
    )?;
    folder.write_table(
        "observations",
        observations_table(&problem.data, problem.conditioning_rows()),
    )?;
    if !problem.imputed_values().is_empty() {
        folder.write_table("imputed", imputed_table(problem, &diagnostics.parameters))?;
    }
    // A model without an exact likelihood saves, with each draw, the state from which it forecasts.
    if !fit.draws.terminal_states.is_empty() {
        folder.write_table(
            "final_states",
            per_draw_table(
                fit,
                (1..).map(|i| format!("final[{i}]")),
                &fit.draws.terminal_states,
            ),
        )?;
    }
    Ok(())
}
