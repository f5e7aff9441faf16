//! Ranking by DIC of runs that were fitted to the same observations, for the `compare` command and
//! for model lists.
//!
//! The table also gives AIC and BIC at the maximum of the likelihood, the log marginal likelihood,
//! and the posterior model probabilities under equal prior probabilities. All criteria are on a
//! *common scale*: a model of y² has a log Jacobian added to its log-likelihood, which makes it
//! comparable with models of y.
//!
//! A *run* is the stored result of fitting one model. In the tables, NaN is written as null.

use std::path::Path;

use rayon::prelude::*;
use serde_json::{Map, json};
use tractable_core::error::Result;
use tractable_core::{stats, text};
use tractable_engine::inference::Observer;
use tractable_engine::inference::comparison::{ComparedModel, InformationCriteria, log_jacobians};

use super::loaded_run::LoadedRun;
use super::model_labels::distinct_labels;
use super::output::Output;
use crate::report::answer::ranking;
use crate::report::comparison_page::{self, LogScoreSeries};
use crate::report::{Console, tables};
use crate::store::{COMPARISON, DataFrame, MemorySink, OutputSink, StoredResults};

/// One run of a comparison, with its criteria on the common scale.
struct ComparedRun<'a> {
    /// The name under which the run appears in the table.
    label: &'a str,
    run: &'a LoadedRun,
    /// The log Jacobian of each period, which is added to the log predictive density to put it on
    /// the common scale. It is ln |c y_t| for a model of c y² that is compared with a model of y,
    /// and zero otherwise.
    log_jacobian_terms: &'a [f64],
    /// The sum of `log_jacobian_terms`.
    log_jacobian: f64,
    /// The deviance information criterion (DIC).
    dic: f64,
    /// The effective number of parameters in the DIC.
    p_d: f64,
    /// The maximised log-likelihood, with AIC and BIC. It is `None` if the run has no posterior, no
    /// exact likelihood or no regular maximum.
    maximum: Option<InformationCriteria>,
    /// Whether this is a continuous model whose densities cannot be compared with the probabilities
    /// of a count model in the same comparison.
    is_incomparable_with_counts: bool,
}

/// Returns whether the predictive densities of a continuous model are close enough to the
/// probabilities of rounding to each count to stand in for them. This is never so for a model of
/// y².
///
/// For a density f, the log density and the log probability differ by about f² / 4. So if the sum
/// of f² over the periods is below 1, the two log-likelihoods differ by less than 1/4.
fn densities_match_probabilities(run: &LoadedRun) -> Result<bool> {
    let residuals = run.stored.table("residuals")?;
    let log_densities = stats::non_missing(residuals.floats("log_predictive")?);
    let sum_of_squared_densities =
        stats::sum_of(&log_densities, |log_density| (2.0 * log_density).exp());
    Ok(sum_of_squared_densities < 1.0 && !run.stored.info.data.squared)
}

impl<'a> ComparedRun<'a> {
    /// Reads the criteria of a run, and maximises its likelihood for AIC and BIC. `has_count_model`
    /// says whether any run of the comparison is a count model.
    fn new(
        label: &'a str,
        run: &'a LoadedRun,
        log_jacobian_terms: &'a [f64],
        has_count_model: bool,
        observer: &dyn Observer,
    ) -> Result<Self> {
        let criteria = run.stored.table("criteria")?;
        let log_jacobian: f64 = log_jacobian_terms.iter().sum();
        Ok(Self {
            is_incomparable_with_counts: has_count_model
                && !run.fit.problem.model.is_count()
                && !densities_match_probabilities(run)?,
            // The deviance is −2 times the log-likelihood, so the log Jacobian enters with that
            // factor.
            dic: criteria.float("dic")? - 2.0 * log_jacobian,
            p_d: criteria.float("p_d")?,
            maximum: if run.has_posterior() {
                InformationCriteria::from_fit(&run.fit, log_jacobian, observer)?
            } else {
                None
            },
            label,
            run,
            log_jacobian_terms,
            log_jacobian,
        })
    }

    /// Returns whether the run is given a rank. That needs an exact likelihood, a finite DIC, and
    /// comparability with any count model.
    fn is_ranked(&self) -> bool {
        self.run.fit.problem.has_exact_likelihood()
            && self.dic.is_finite()
            && !self.is_incomparable_with_counts
    }

    fn converged(&self) -> bool {
        self.run.stored.info.verdict.converged
    }

    /// Returns the log marginal likelihood on the common scale, or NaN if the run has no estimate
    /// of it.
    fn log_marginal_likelihood(&self) -> f64 {
        self.run
            .fit
            .evidence
            .map_or(f64::NAN, |evidence| evidence.log_value + self.log_jacobian)
    }

    /// Returns the log predictive density of each period on the common scale, summed over the
    /// series, for the plot on the comparison page.
    fn log_predictive_curve(&self) -> Result<LogScoreSeries> {
        let residuals = self.run.stored.table("residuals")?;
        // The table has a row for each period and series, ordered by period.
        let periods = residuals
            .floats("log_predictive")?
            .chunks(self.run.fit.problem.data.y.len())
            .zip(self.log_jacobian_terms);
        let values = periods
            .map(|(terms, log_jacobian)| {
                stats::non_missing(terms).iter().sum::<f64>() + log_jacobian
            })
            .collect();
        Ok(LogScoreSeries {
            name: self.label.into(),
            values,
        })
    }

    /// Returns the notes that qualify this run's row of the table, such as the reason why it is not
    /// ranked.
    fn notes(&self) -> Vec<String> {
        let name = self.label;
        let mut notes = Vec::new();
        if self.run.stored.info.conditional_deviance {
            notes.push(format!(
                "`{name}` has a DIC that is conditional on its latent scales, so it is not ranked"
            ));
        }
        if self.is_incomparable_with_counts {
            notes.push(format!(
                "`{name}` gives densities, which cannot be compared with the probabilities of a model \
                 of counts, so it is not ranked. `tractable backtest` compares the two on the counts"
            ));
        }
        if self.log_jacobian != 0.0 {
            notes.push(format!(
                "`{name}` is a model of the squares, so its likelihood is converted to the others' \
                 scale with the Jacobian"
            ));
        }
        if self.run.fit.problem.has_exact_likelihood() && self.maximum.is_none() {
            notes.push(format!(
                "the likelihood of `{name}` has spikes and no regular maximum, so it has no AIC \
                 or BIC"
            ));
        }
        if self
            .maximum
            .as_ref()
            .is_some_and(|maximum| !maximum.converged)
        {
            notes.push(format!(
                "the maximum of `{name}` was not found, so its AIC and BIC are upper bounds"
            ));
        }
        if !self.converged() {
            notes.push(format!(
                "`{name}` has not converged, so it is left out of the posterior model probabilities"
            ));
        }
        notes
    }
}

/// Returns a label for each run, which is the name of its model. Runs that share a name are
/// labelled by their folders, or, if they are held in memory, by the name and their position in
/// `runs`.
fn run_labels(runs: &[LoadedRun]) -> Vec<String> {
    let names: Vec<String> = runs
        .iter()
        .map(|run| run.stored.info.name.clone())
        .collect();
    distinct_labels(&names, |index| {
        let dir = &runs[index].stored.dir;
        if dir.as_os_str().is_empty() {
            format!("{} {}", names[index], index + 1)
        } else {
            dir.display().to_string()
        }
    })
}

/// Builds the table `comparison.parquet`, with one row for each run. The runs must be sorted by
/// rank, with the unranked ones last.
fn comparison_table(compared_runs: &[ComparedRun]) -> DataFrame {
    let rows = || compared_runs.iter();
    let at_maximum = |criterion: fn(&InformationCriteria) -> f64| {
        rows().map(move |row| row.maximum.as_ref().map_or(f64::NAN, criterion))
    };
    // The marginal likelihood of a run that has not converged is unreliable, so that run gets no
    // model probability.
    let log_marginal_likelihoods: Vec<f64> = rows()
        .map(|row| {
            if row.converged() && !row.is_incomparable_with_counts {
                row.log_marginal_likelihood()
            } else {
                f64::NAN
            }
        })
        .collect();
    let log_total = stats::log_sum_exp(&stats::non_missing(&log_marginal_likelihoods));
    DataFrame::default()
        .with_floats(
            "rank",
            rows().zip(1..).map(|(row, rank)| {
                if row.is_ranked() {
                    f64::from(rank)
                } else {
                    f64::NAN
                }
            }),
        )
        .with_texts("model", rows().map(|row| row.label))
        .with_texts("kind", rows().map(|row| row.run.fit.problem.kind.name))
        .with_integers(
            "parameters",
            rows().map(|row| row.run.fit.problem.space.dimension()),
        )
        .with_integers(
            "observations",
            rows().map(|row| row.run.fit.problem.observations),
        )
        .with_floats("dic", rows().map(|row| row.dic))
        .with_floats("p_d", rows().map(|row| row.p_d))
        .with_floats(
            "max_log_likelihood",
            at_maximum(|maximum| maximum.log_likelihood),
        )
        .with_floats("aic", at_maximum(|maximum| maximum.aic))
        .with_floats("bic", at_maximum(|maximum| maximum.bic))
        .with_floats(
            "log_marginal_likelihood",
            rows().map(ComparedRun::log_marginal_likelihood),
        )
        .with_floats(
            "log_marginal_likelihood_se",
            rows().map(|row| {
                row.run
                    .fit
                    .evidence
                    .map_or(f64::NAN, |evidence| evidence.standard_error)
            }),
        )
        .with_floats(
            "probability",
            log_marginal_likelihoods
                .iter()
                .map(|log_value| (log_value - log_total).exp()),
        )
        .with_floats("log_jacobian", rows().map(|row| row.log_jacobian))
        .with_bools("converged", rows().map(ComparedRun::converged))
        .with_texts(
            "run",
            rows().map(|row| row.run.stored.dir.display().to_string()),
        )
}

/// Returns the notes on all the runs, including the warnings of each fit. The warnings are also
/// printed to the console.
fn collect_notes(compared_runs: &[ComparedRun], console: &Console) -> Vec<String> {
    let mut notes = Vec::new();
    for compared in compared_runs {
        notes.extend(compared.notes());
        let warnings = compared.run.stored.info.fit_warnings();
        console.warnings(&warnings);
        for warning in warnings {
            // A warning that every run has, such as one about the data, is listed only once.
            let is_shared = compared_runs.len() > 1
                && compared_runs
                    .iter()
                    .all(|other| other.run.stored.info.warnings.contains(&warning));
            let subject = if is_shared {
                "all runs".into()
            } else {
                format!("`{}`", compared.label)
            };
            let note = format!("{subject}: {}", warning.trim_end_matches('.'));
            if !notes.contains(&note) {
                notes.push(note);
            }
        }
    }
    notes
}

/// Ranks the runs by DIC, and writes `comparison.parquet` and `comparison.html` to `dir`.
pub fn rank_into_folder(runs: &[LoadedRun], dir: &Path, console: &Console) -> Result<Output> {
    let log_jacobians = log_jacobians_of_runs(runs)?;
    // The fingerprint is empty, because a comparison is never reused: it replaces any earlier one.
    let folder = COMPARISON.claim_replacing(dir, "")?;
    console.remarks(&folder.remarks());
    let mut output = rank(runs, &log_jacobians, &folder, console)?;
    // The manifest keeps the answer for `summary`, and no earlier file is kept.
    folder.commit(
        Map::from_iter([("answer".into(), output.json["answer"].clone())]),
        Default::default(),
    )?;
    output.text += &format!(
        "Wrote comparison.parquet and comparison.html in {}\n",
        dir.display()
    );
    Ok(output)
}

/// Ranks the runs by DIC, and returns the table and the page in memory instead of writing them to
/// disk.
pub fn rank_in_memory(runs: &[LoadedRun], console: &Console) -> Result<(Output, StoredResults)> {
    let memory = MemorySink::default();
    let output = rank(runs, &log_jacobians_of_runs(runs)?, &memory, console)?;
    Ok((
        output,
        StoredResults {
            layout: &COMPARISON,
            fingerprint: String::new(),
            details: Map::new(),
            files: memory.files(),
        },
    ))
}

/// Returns, for each run and period, the log Jacobian that puts the log predictive density on the
/// common scale. Returns an error if the runs were fitted to different observations.
fn log_jacobians_of_runs(runs: &[LoadedRun]) -> Result<Vec<Vec<f64>>> {
    let labels = run_labels(runs);
    let compared_model = |i: usize| ComparedModel {
        name: &labels[i],
        problem: &runs[i].fit.problem,
        is_squared: runs[i].stored.info.data.squared,
    };
    log_jacobians(&(0..runs.len()).map(compared_model).collect::<Vec<_>>())
}

/// Computes the criteria of every run, sorts the runs by DIC, and writes the table and the page to
/// `sink`.
fn rank(
    runs: &[LoadedRun],
    log_jacobians: &[Vec<f64>],
    sink: &dyn OutputSink,
    console: &Console,
) -> Result<Output> {
    let labels = run_labels(runs);
    let activity = console.activity("finding the maxima");
    let run_progress = <dyn Observer>::stage(&activity, 1.0 / runs.len() as f64);
    let has_count_model = runs.iter().any(|run| run.fit.problem.model.is_count());
    let evaluate_run = |i: usize| {
        ComparedRun::new(
            &labels[i],
            &runs[i],
            &log_jacobians[i],
            has_count_model,
            &run_progress,
        )
    };
    let mut compared_runs: Vec<ComparedRun> = (0..runs.len())
        .into_par_iter()
        .map(evaluate_run)
        .collect::<Result<_>>()?;
    compared_runs.sort_by(|a, b| {
        b.is_ranked()
            .cmp(&a.is_ranked())
            .then(a.dic.total_cmp(&b.dic))
    });
    drop(activity);

    let table = comparison_table(&compared_runs);
    let notes = collect_notes(&compared_runs, console);
    let curves: Vec<LogScoreSeries> = compared_runs
        .iter()
        .filter(|row| row.is_ranked())
        .map(ComparedRun::log_predictive_curve)
        .collect::<Result<_>>()?;
    let text_table = tables::comparison_table(&table)?;
    let best_problem = &compared_runs[0].run.fit.problem;
    let answer = ranking::answer(&table)?;
    let json =
        json!({"answer": answer.to_plain_text(), "comparison": table.json(), "notes": notes});
    sink.write_text(
        "comparison.html",
        &comparison_page::render(&answer, &text_table, &notes, &curves, best_problem),
    )?;
    sink.write_table("comparison", table)?;

    let notes: String = notes
        .iter()
        .map(|note| format!("Note: {}.\n", text::printable(note)))
        .collect();
    let heading = tables::format_heading(&format!(
        "Models ranked by DIC, on {} observations",
        best_problem.observations
    ));
    let text = format!(
        "{heading}\n\n{}\n{}\n{notes}",
        answer.to_text(),
        text_table.to_text()
    );
    Ok(Output {
        unconverged: !compared_runs.iter().all(ComparedRun::converged),
        ..Output::new(text, json)
    })
}
