//! Conversion of a fit to the tables of its parameter draws, their summaries, the criteria for
//! model comparison, and the data. `docs/output.md` lists the columns.

use super::states::{periods, residuals};
use crate::store::Sink;
use crate::store::frame::{Frame, Values};
use tractable_core::error::Result;
use tractable_core::series::Dataset;
use tractable_engine::inference::diagnosis::Diagnosis;
use tractable_engine::inference::posterior::summary::{Band, Summary};
use tractable_engine::inference::{Fit, Problem};

/// Returns a table with a row for each posterior summary. It serves both `summary.parquet` and
/// `derived.parquet`.
pub fn summaries(summaries: &[Summary]) -> Frame {
    let rest = |Summary {
                    hdi,
                    convergence: found,
                    ..
                }: &Summary| {
        [
            hdi.lower,
            hdi.upper,
            found.rhat,
            found.ess_bulk,
            found.ess_tail,
            found.mcse_mean,
        ]
    };
    Frame::default()
        .with_texts(
            "variable",
            summaries.iter().map(|summary| &summary.variable),
        )
        .with_rows(
            Band::NAMES,
            summaries.iter().map(|summary| summary.band.values()),
        )
        .with_rows(
            [
                "hdi_lower",
                "hdi_upper",
                "rhat",
                "ess_bulk",
                "ess_tail",
                "mcse_mean",
            ],
            summaries.iter().map(rest),
        )
}

/// Returns the table `observations.parquet`: the data as the model received them. The first
/// `presample_rows` rows, which the likelihood is conditioned on, have `t` below one.
pub fn observations(data: &Dataset, conditioned: usize) -> Frame {
    let mut frame = Frame::default()
        .with(
            "t",
            Values::Integer(
                (1..=data.len() as i32)
                    .map(|row| row - conditioned as i32)
                    .collect(),
            ),
        )
        .with_times("time", data.time.as_ref(), 0..data.len())
        .with_integers("row", data.rows.iter().map(|&row| row as usize));
    for (role, series) in data.by_role() {
        frame = frame.with_floats(format!("{role}[{}]", series.label()), series.values.clone());
    }
    frame
}

/// Returns the columns `.chain`, `.iteration` and `.draw` for all the kept draws.
fn keys(fit: &Fit) -> Frame {
    Frame::of_draws(0..fit.plan.total(), fit.plan.draws)
}

/// Returns a table with a row for each kept draw, and a column for each of `names` with the values
/// in `columns`.
fn by_draw(fit: &Fit, names: impl Iterator<Item = String>, columns: &[Vec<f64>]) -> Frame {
    let mut frame = keys(fit);
    for (name, column) in names.zip(columns) {
        frame = frame.with_floats(name, column.clone());
    }
    frame
}

/// Returns the table `sample_stats.parquet`: the log posterior density and the log-likelihood of
/// each kept draw, and whether the chain moved.
fn sample_stats(fit: &Fit) -> Frame {
    keys(fit)
        .with_floats("lp", fit.trace.log_densities.clone())
        .with_floats("log_likelihood", fit.trace.log_likelihoods.clone())
        .with_flags("accepted", fit.trace.moved.clone())
}

/// Returns the one-row table `criteria.parquet`: the deviance information criterion and the log
/// marginal likelihood.
fn criteria(fit: &Fit, diagnosis: &Diagnosis) -> Frame {
    let deviance = diagnosis.deviance;
    Frame::default()
        .with_floats("dic", [deviance.dic])
        .with_floats("p_d", [deviance.p_d])
        .with_floats("p_v", [deviance.p_v])
        .with_floats("mean_deviance", [deviance.mean])
        .with_floats(
            "log_marginal_likelihood",
            [fit.evidence.map_or(f64::NAN, |evidence| evidence.log_value)],
        )
        .with_floats(
            "log_marginal_likelihood_se",
            [fit.evidence
                .map_or(f64::NAN, |evidence| evidence.standard_error)],
        )
        .with_flags("conditional", [!fit.problem.is_exact()])
}

/// Returns the table `imputed.parquet`, which summarises the missing values that were sampled.
/// `summaries` covers all the free parameters, and the missing values are among them.
fn imputed(problem: &Problem, summaries: &[Summary]) -> Frame {
    let parameters = problem
        .space
        .parameters
        .iter()
        .filter(|parameter| parameter.is_imputed());
    let mut rows = Vec::new();
    for (gap, parameter) in problem.gaps().iter().zip(parameters) {
        rows.extend(
            summaries
                .iter()
                .find(|own| own.variable == parameter.name)
                .map(|own| (gap, own.band)),
        );
    }
    periods(
        Frame::default(),
        problem,
        rows.iter().map(|(gap, _)| gap.period),
    )
    .with_texts(
        "series",
        rows.iter()
            .map(|(gap, _)| problem.data.y[gap.series].label()),
    )
    .with_rows(Band::NAMES, rows.iter().map(|(_, band)| band.values()))
}

/// Writes every table that depends only on the parameter draws and the data.
pub fn write_posterior(folder: &dyn Sink, fit: &Fit, diagnosis: &Diagnosis) -> Result<()> {
    let problem = &fit.problem;
    let names = problem.space.free().map(|parameter| parameter.name.clone());
    folder.write_table("draws", by_draw(fit, names, &fit.draws.columns))?;
    folder.write_table("sample_stats", sample_stats(fit))?;
    folder.write_table("summary", summaries(&diagnosis.parameters))?;
    folder.write_table("derived", summaries(&diagnosis.derived))?;
    folder.write_table("criteria", criteria(fit, diagnosis))?;
    folder.write_table("residuals", residuals(problem, &diagnosis.one_step))?;
    folder.write_table(
        "observations",
        observations(&problem.data, problem.conditioned()),
    )?;
    if !problem.gaps().is_empty() {
        folder.write_table("imputed", imputed(problem, &diagnosis.parameters))?;
    }
    if !fit.draws.carried.is_empty() {
        folder.write_table(
            "final_states",
            by_draw(
                fit,
                (1..).map(|i| format!("final[{i}]")),
                &fit.draws.carried,
            ),
        )?;
    }
    Ok(())
}
