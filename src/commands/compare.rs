//! Ranking by DIC of runs that were fitted to the same observations, for the `compare` command and
//! for model lists.
//!
//! The table also gives AIC and BIC at the maximum of the likelihood, the log marginal likelihood,
//! and the posterior model probabilities under equal prior probabilities. All criteria are on a
//! *common scale*: a model of y² has a log Jacobian added to its log-likelihood, which makes it
//! comparable with models of y.

use std::path::Path;

use rayon::prelude::*;
use serde_json::{Map, json};

use super::output::Output;
use super::reopened::Reopened;
use super::watch::Interruptible;
use crate::report::comparison::{self, Curve};
use crate::report::{Console, tables};
use crate::store::{COMPARISON, Frame, Memory, Results, Sink};
use tractable_core::error::Result;
use tractable_core::stats;
use tractable_core::text;
use tractable_engine::inference::comparison::{AtMaximum, Entrant, jacobians};

/// One run of a comparison, with its criteria on the common scale.
struct Standing<'a> {
    /// The name under which the run appears in the table.
    label: &'a str,
    run: &'a Reopened,
    /// The log Jacobian of each period, which is added to the log predictive density to put it on
    /// the common scale.
    jacobian: &'a [f64],
    /// The sum of `log_jacobian_terms`.
    log_jacobian: f64,
    /// The deviance information criterion (DIC).
    dic: f64,
    /// The effective number of parameters in the DIC.
    p_d: f64,
    /// The maximised log-likelihood, with AIC and BIC. It is `None` if the run has no posterior, no
    /// exact likelihood or no regular maximum.
    maximum: Option<AtMaximum>,
    /// Whether this is a continuous model whose densities cannot be compared with the probabilities
    /// of a count model in the same comparison.
    is_unlike_counts: bool,
}

/// Returns whether the predictive densities of a continuous model are close enough to the
/// probabilities of rounding to each count to stand in for them. This is never so for a model of
/// y².
///
/// For a density f, the log density and the log probability differ by about f² / 4. So if the sum
/// of f² over the periods is below 1, the two log-likelihoods differ by less than 1/4.
fn densities_match_probabilities(run: &Reopened) -> Result<bool> {
    let residuals = run.stored.table("residuals")?;
    let log_densities = stats::present(residuals.floats("log_predictive")?);
    let squares = stats::sum_of(&log_densities, |log_density| (2.0 * log_density).exp());
    Ok(squares < 1.0 && !run.stored.info.data.squared)
}

impl<'a> Standing<'a> {
    /// Reads the criteria of a run, and maximises its likelihood for AIC and BIC. `has_count_model`
    /// says whether any run of the comparison is a count model.
    fn new(
        label: &'a str,
        run: &'a Reopened,
        jacobian: &'a [f64],
        has_counts: bool,
    ) -> Result<Self> {
        let criteria = run.stored.table("criteria")?;
        let log_jacobian: f64 = jacobian.iter().sum();
        Ok(Self {
            is_unlike_counts: has_counts
                && !run.fit.problem.model.is_count()
                && !densities_match_probabilities(run)?,
            dic: criteria.float("dic")? - 2.0 * log_jacobian,
            p_d: criteria.float("p_d")?,
            maximum: if run.has_posterior() {
                AtMaximum::of(&run.fit, log_jacobian, &Interruptible)?
            } else {
                None
            },
            label,
            run,
            jacobian,
            log_jacobian,
        })
    }

    /// Returns whether the run is given a rank. That needs an exact likelihood, a finite DIC, and
    /// comparability with any count model.
    fn is_ranked(&self) -> bool {
        self.run.fit.problem.is_exact() && self.dic.is_finite() && !self.is_unlike_counts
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
    fn curve(&self) -> Result<Curve> {
        let residuals = self.run.stored.table("residuals")?;
        let periods = residuals
            .floats("log_predictive")?
            .chunks(self.run.fit.problem.data.y.len())
            .zip(self.jacobian);
        let values = periods
            .map(|(terms, jacobian)| stats::present(terms).iter().sum::<f64>() + jacobian)
            .collect();
        Ok(Curve {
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
        if self.is_unlike_counts {
            notes.push(format!(
                "`{name}` gives densities, which cannot be set against the probabilities of a model \
                 of counts, so it is not ranked. `tractable backtest` compares the two on the counts"
            ));
        }
        if self.log_jacobian != 0.0 {
            notes.push(format!(
                "`{name}` is a model of the squares, and is put on the others' scale by the \
                 Jacobian"
            ));
        }
        if self.run.fit.problem.is_exact() && self.maximum.is_none() {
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
                "`{name}` has not converged, so it is left out of the probabilities"
            ));
        }
        notes
    }
}

/// Returns a label for each run, which is the name of its model. Runs that share a name are
/// labelled by their folders, or, if they are held in memory, by the name and their position in
/// `runs`.
fn labels(runs: &[Reopened]) -> Vec<String> {
    let repeated = |run: &Reopened| {
        runs.iter()
            .filter(|other| other.stored.info.name == run.stored.info.name)
            .count()
            > 1
    };
    let label = |(run, place): (&Reopened, usize)| {
        if !repeated(run) {
            run.stored.info.name.clone()
        } else if run.stored.dir.as_os_str().is_empty() {
            format!("{} {place}", run.stored.info.name)
        } else {
            run.stored.dir.display().to_string()
        }
    };
    runs.iter().zip(1..).map(label).collect()
}

/// Builds the table `comparison.parquet`, with one row for each run. The runs must be sorted by
/// rank, with the unranked ones last.
fn table(standings: &[Standing]) -> Frame {
    let each = || standings.iter();
    let at_maximum = |of: fn(&AtMaximum) -> f64| {
        each().map(move |row| row.maximum.as_ref().map_or(f64::NAN, of))
    };
    // The marginal likelihood of a run that has not converged is unreliable, so that run gets no
    // model probability.
    let evidence: Vec<f64> = each()
        .map(|row| {
            if row.converged() && !row.is_unlike_counts {
                row.log_marginal_likelihood()
            } else {
                f64::NAN
            }
        })
        .collect();
    let total = stats::log_sum_exp(&stats::present(&evidence));
    Frame::default()
        .with_floats(
            "rank",
            each().zip(1..).map(|(row, rank)| {
                if row.is_ranked() {
                    f64::from(rank)
                } else {
                    f64::NAN
                }
            }),
        )
        .with_texts("model", each().map(|row| row.label))
        .with_texts("kind", each().map(|row| row.run.fit.problem.kind.name))
        .with_integers(
            "parameters",
            each().map(|row| row.run.fit.problem.space.dimension()),
        )
        .with_integers(
            "observations",
            each().map(|row| row.run.fit.problem.observations),
        )
        .with_floats("dic", each().map(|row| row.dic))
        .with_floats("p_d", each().map(|row| row.p_d))
        .with_floats(
            "max_log_likelihood",
            at_maximum(|maximum| maximum.log_likelihood),
        )
        .with_floats("aic", at_maximum(|maximum| maximum.aic))
        .with_floats("bic", at_maximum(|maximum| maximum.bic))
        .with_floats(
            "log_marginal_likelihood",
            each().map(Standing::log_marginal_likelihood),
        )
        .with_floats(
            "log_marginal_likelihood_se",
            each().map(|row| {
                row.run
                    .fit
                    .evidence
                    .map_or(f64::NAN, |evidence| evidence.standard_error)
            }),
        )
        .with_floats(
            "probability",
            evidence.iter().map(|own| (own - total).exp()),
        )
        .with_floats("log_jacobian", each().map(|row| row.log_jacobian))
        .with_flags("converged", each().map(Standing::converged))
        .with_texts(
            "run",
            each().map(|row| row.run.stored.dir.display().to_string()),
        )
}

/// Returns the notes on all the runs, including the warnings of each fit. The warnings are also
/// printed to the console.
fn notes(standings: &[Standing], console: &Console) -> Vec<String> {
    let mut notes = Vec::new();
    for standing in standings {
        notes.extend(standing.notes());
        let doubts = standing.run.stored.info.doubts();
        console.warnings(&doubts);
        for doubt in doubts {
            // A warning that every run has, such as one about the data, is listed only once.
            let shared = standings.len() > 1
                && standings
                    .iter()
                    .all(|other| other.run.stored.info.warnings.contains(&doubt));
            let about = if shared {
                "all runs".into()
            } else {
                format!("`{}`", standing.label)
            };
            let note = format!("{about}: {}", doubt.trim_end_matches('.'));
            if !notes.contains(&note) {
                notes.push(note);
            }
        }
    }
    notes
}

/// Ranks the runs by DIC, and writes `comparison.parquet` and `comparison.html` to `dir`.
pub fn runs(runs: &[Reopened], dir: &Path, console: &Console) -> Result<Output> {
    let jacobians = jacobians_of(runs)?;
    let folder = COMPARISON.replace(dir, "")?;
    console.remarks(&folder.remarks());
    let mut output = rank(runs, &jacobians, &folder, console)?;
    folder.commit(Map::new(), Default::default())?;
    output.text += &format!(
        "Wrote comparison.parquet and comparison.html in {}\n",
        dir.display()
    );
    Ok(output)
}

/// Ranks the runs by DIC, and returns the table and the page in memory instead of writing them to
/// disk.
pub fn in_memory(runs: &[Reopened], console: &Console) -> Result<(Output, Results)> {
    let memory = Memory::default();
    let output = rank(runs, &jacobians_of(runs)?, &memory, console)?;
    Ok((
        output,
        Results {
            contents: &COMPARISON,
            fingerprint: String::new(),
            details: Map::new(),
            files: memory.files(),
        },
    ))
}

/// Returns, for each run and period, the log Jacobian that puts the log predictive density on the
/// common scale. Returns an error if the runs were fitted to different observations.
fn jacobians_of(runs: &[Reopened]) -> Result<Vec<Vec<f64>>> {
    let labels = labels(runs);
    let entrant = |i: usize| Entrant {
        name: &labels[i],
        problem: &runs[i].fit.problem,
        squared: runs[i].stored.info.data.squared,
    };
    jacobians(&(0..runs.len()).map(entrant).collect::<Vec<_>>())
}

/// Computes the criteria of every run, sorts the runs by DIC, and writes the table and the page to
/// `sink`.
fn rank(
    runs: &[Reopened],
    jacobians: &[Vec<f64>],
    folder: &dyn Sink,
    console: &Console,
) -> Result<Output> {
    let labels = labels(runs);
    let activity = console.activity("finding the maxima");
    let has_counts = runs.iter().any(|run| run.fit.problem.model.is_count());
    let standing = |i: usize| Standing::new(&labels[i], &runs[i], &jacobians[i], has_counts);
    let mut standings: Vec<Standing> = (0..runs.len())
        .into_par_iter()
        .map(standing)
        .collect::<Result<_>>()?;
    standings.sort_by(|a, b| {
        b.is_ranked()
            .cmp(&a.is_ranked())
            .then(a.dic.total_cmp(&b.dic))
    });
    drop(activity);

    let table = table(&standings);
    let notes = notes(&standings, console);
    let curves: Vec<Curve> = standings
        .iter()
        .filter(|row| row.is_ranked())
        .map(Standing::curve)
        .collect::<Result<_>>()?;
    let grid = tables::comparison(&table)?;
    let best = &standings[0].run.fit.problem;
    let json = json!({"comparison": table.json(), "notes": notes});
    folder.write_text(
        "comparison.html",
        &comparison::render(&grid, &notes, &curves, best),
    )?;
    folder.write_table("comparison", table)?;

    let notes: String = notes
        .iter()
        .map(|note| format!("Note: {}.\n", text::printable(note)))
        .collect();
    let heading = tables::heading(&format!(
        "Models ranked by DIC, on {} observations",
        best.observations
    ));
    let text = format!("{heading}\n\n{}\n{notes}", grid.to_text());
    Ok(Output {
        unconverged: !standings.iter().all(Standing::converged),
        ..Output::new(text, json)
    })
}
