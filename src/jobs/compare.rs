//! `compare`: ranks runs that were made on the same observations.

use std::path::Path;

use rayon::prelude::*;
use serde_json::{Map, json};

use super::Output;
use super::stored::Reopened;
use crate::error::{Error, Result};
use crate::inference::Problem;
use crate::inference::maximum::Maximum;
use crate::numeric::stats;
use crate::remark::Remark;
use crate::report::{Console, comparison, tables};
use crate::store::{Column, Contents, Frame};
use crate::text;

static COMPARISON: Contents =
    Contents { name: "comparison", files: &["comparison.parquet", "comparison.html"], expendable: &[] };

/// A name, a problem, and whether its y is a square.
type Entrant<'a> = (&'a str, &'a Problem, bool);

/// The modelled values of each series, NaN where a period adds no term.
fn modelled(problem: &Problem) -> Vec<Vec<f64>> {
    let observed = problem.model.observed();
    let values = |series: &crate::data::Series| {
        series.values[problem.conditioned()..]
            .iter()
            .zip(&observed)
            .map(|(&y, &seen)| if seen { y } else { f64::NAN })
            .collect()
    };
    problem.data.y.iter().map(values).collect()
}

fn first_difference(a: &[f64], b: &[f64], factor: f64) -> Option<usize> {
    let same = |(a, b): (&f64, &f64)| (a.is_nan() && b.is_nan()) || (a * factor - b).abs() <= 1e-9 * b.abs();
    a.iter().zip(b).position(|pair| !same(pair))
}

/// The ratio of `b` to `a` where `a` is largest.
fn ratio(a: &[f64], b: &[f64]) -> f64 {
    let largest = stats::max(a.iter().map(|value| value.abs()));
    a.iter().zip(b).find(|(a, _)| a.abs() == largest).map_or(1.0, |(a, b)| b / a)
}

/// By period, what turns the log predictive density of `other` into one of the observations of `base`.
fn jacobian(base: &Entrant, other: &Entrant) -> Result<Vec<f64>> {
    let refusal = |difference: String| {
        Error::Input(format!(
            "`{}` and `{}` were not fitted to the same observations, so they cannot be compared: {difference}",
            base.0, other.0
        ))
    };
    let span = |problem: &Problem| {
        let dates = problem.times().map_or(String::new(), |times| {
            format!(" from {} to {}", times.format(0), times.format(problem.periods - 1))
        });
        format!(
            "{} of {} series{dates}, after {} conditioned on",
            text::count(problem.periods, "period"),
            problem.data.y.len(),
            problem.conditioned()
        )
    };
    let (own, theirs) = (modelled(base.1), modelled(other.1));
    let other_dates = base.1.times().zip(other.1.times()).is_some_and(|(a, b)| a.kind == b.kind && a != b);
    if base.1.periods != other.1.periods || own.len() != theirs.len() || other_dates {
        return Err(refusal(format!(
            "the first has {}, and the second {}. Use the same rows and lags, or put the models in one [[model]] list, which aligns them",
            span(base.1),
            span(other.1)
        )));
    }
    // The series of a VAR may come in any order.
    let Some(at) =
        (0..own.len()).find(|&i| theirs.iter().all(|series| first_difference(&own[i], series, 1.0).is_some()))
    else {
        return Ok(vec![0.0; base.1.periods]);
    };
    let (a, b) = (&own[at], &theirs[at]);
    let squares: Vec<f64> = a.iter().map(|y| y * y).collect();
    if other.2 && !base.2 && own.len() == 1 && first_difference(&squares, b, ratio(&squares, b)).is_none() {
        // Half of the density of y² goes to each sign of y.
        let factor = ratio(&squares, b);
        return Ok(a.iter().map(|y| if y.is_nan() { 0.0 } else { (factor * y).abs().ln() }).collect());
    }
    let period = first_difference(a, b, 1.0).unwrap_or(0);
    let place = base.1.data.place(period + base.1.conditioned());
    Err(refusal(match first_difference(a, b, ratio(a, b)) {
        None => format!(
            "they are in other units, the second being {} times the first. Give both the same data.scale",
            text::significant(ratio(a, b), 6)
        ),
        Some(_) if a[period].is_nan() || b[period].is_nan() => {
            format!(
                "only one has a term for {place}, as happens where a lag is missing. Give the models the same lags and data"
            )
        }
        Some(_) => format!(
            "at {place} the first has {} and the second {}. Use the same column and transform",
            text::exact(a[period]),
            text::exact(b[period])
        ),
    }))
}

/// The Jacobian of each entrant against the first that is not of a square.
pub fn jacobians(entrants: &[Entrant]) -> Result<Vec<Vec<f64>>> {
    let base = entrants.iter().find(|entrant| !entrant.2).unwrap_or(&entrants[0]);
    entrants
        .iter()
        .map(|other| if entrants.len() > 1 { jacobian(base, other) } else { Ok(vec![0.0; other.1.periods]) })
        .collect()
}

/// The models' names, or their folders where names repeat.
fn labels(runs: &[Reopened]) -> Vec<String> {
    let repeated =
        |run: &Reopened| runs.iter().filter(|other| other.stored.info.name == run.stored.info.name).count() > 1;
    runs.iter()
        .map(|run| if repeated(run) { run.stored.dir.display().to_string() } else { run.stored.info.name.clone() })
        .collect()
}

const COLUMNS: [&str; 7] =
    ["dic", "p_d", "max_log_likelihood", "aic", "bic", "log_marginal_likelihood", "log_marginal_likelihood_se"];

/// The criteria of one run on the common scale, and whether its maximum was found.
fn criteria(run: &Reopened, shift: f64) -> Result<([f64; 7], bool)> {
    let (table, statistics) = (run.stored.table("criteria")?, run.stored.table("sample_stats")?);
    let value = |name: &str| table.floats(name).map(|column| column.first().copied().unwrap_or(f64::NAN));
    let likelihoods = statistics.floats("log_likelihood")?;
    let best = stats::position_of_max(&likelihoods[..likelihoods.len().min(run.draws.plan.total())]);
    let maximum = (run.problem.is_exact() && run.has_posterior())
        .then(|| Maximum::find(&run.problem, &[run.draws.theta(&run.problem, best)], run.draws.plan.seed))
        .transpose()?
        .filter(|maximum| maximum.regular);
    let [most, aic, bic] =
        maximum.as_ref().map_or([f64::NAN; 3], |maximum| [maximum.log_likelihood, maximum.aic(), maximum.bic()]);
    let row = [
        value("dic")? - 2.0 * shift,
        value("p_d")?,
        most + shift,
        aic - 2.0 * shift,
        bic - 2.0 * shift,
        value("log_marginal_likelihood")? + shift,
        value("log_marginal_likelihood_se")?,
    ];
    Ok((row, maximum.is_none_or(|maximum| maximum.converged)))
}

/// The log predictive density of each period, summed over the series.
fn log_predictives(run: &Reopened, jacobian: &[f64]) -> Result<Vec<f64>> {
    let residuals = run.stored.table("residuals")?;
    let periods = residuals.floats("log_predictive")?.chunks(run.problem.data.y.len()).zip(jacobian);
    Ok(periods.map(|(terms, jacobian)| stats::present(terms).iter().sum::<f64>() + jacobian).collect())
}

/// Ranks by DIC, and writes the table and its page to `dir`.
pub fn runs(runs: &[Reopened], dir: &Path, console: &Console) -> Result<Output> {
    let labels = labels(runs);
    let jacobians = jacobians(
        &runs
            .iter()
            .zip(&labels)
            .map(|(run, label)| (label.as_str(), &run.problem, run.stored.info.data.squared))
            .collect::<Vec<_>>(),
    )?;
    let (shifts, folder) =
        (jacobians.iter().map(|terms| terms.iter().sum()).collect::<Vec<f64>>(), COMPARISON.replace(dir, "")?);
    console.remarks(&folder.remarks());
    let activity = console.activity("finding the maxima");
    let rows: Vec<([f64; 7], bool)> =
        runs.par_iter().zip(&shifts).map(|(run, &shift)| criteria(run, shift)).collect::<Result<_>>()?;
    drop(activity);

    let ranked = |i: usize| runs[i].problem.is_exact() && rows[i].0[0].is_finite();
    let mut order: Vec<usize> = (0..runs.len()).collect();
    order.sort_by(|&a, &b| ranked(b).cmp(&ranked(a)).then(rows[a].0[0].total_cmp(&rows[b].0[0])));
    // The marginal likelihood of a run that has not converged could be anything.
    let evidence: Vec<f64> =
        (0..runs.len()).map(|i| if runs[i].stored.info.verdict.converged { rows[i].0[5] } else { f64::NAN }).collect();
    let total = stats::log_sum_exp(&stats::present(&evidence));
    let each = || order.iter().copied();
    let frame = Frame::default()
        .with_floats("rank", each().zip(1..).map(|(i, rank)| if ranked(i) { f64::from(rank) } else { f64::NAN }))
        .with_texts("model", each().map(|i| &labels[i]))
        .with_texts("kind", each().map(|i| runs[i].problem.kind.name))
        .with_integers("parameters", each().map(|i| runs[i].problem.space.dimension()))
        .with_integers("observations", each().map(|i| runs[i].problem.observations))
        .with_rows(COLUMNS, each().map(|i| rows[i].0))
        .with_floats("probability", each().map(|i| (evidence[i] - total).exp()))
        .with_floats("log_jacobian", each().map(|i| shifts[i]))
        .with("converged", Column::Flag(each().map(|i| runs[i].stored.info.verdict.converged).collect()))
        .with_texts("run", each().map(|i| runs[i].stored.dir.display().to_string()));

    let mut notes = Vec::new();
    for i in each() {
        let (info, name) = (&runs[i].stored.info, &labels[i]);
        notes.extend(
            info.conditional_deviance
                .then(|| format!("`{name}` has a DIC that is conditional on its latent scales, so it is not ranked")),
        );
        notes.extend(
            (shifts[i] != 0.0).then(|| {
                format!("`{name}` is a model of the squares, and is put on the others' scale by the Jacobian")
            }),
        );
        notes.extend(
            (runs[i].problem.is_exact() && rows[i].0[2].is_nan()).then(|| {
                format!("the likelihood of `{name}` has spikes and no regular maximum, so it has no AIC or BIC")
            }),
        );
        notes.extend(
            (!rows[i].1).then(|| format!("the maximum of `{name}` was not found, so its AIC and BIC are upper bounds")),
        );
        if !info.verdict.converged {
            notes.push(format!("`{name}` has not converged, so it is left out of the probabilities"));
        }
        console.remarks(&info.doubts().iter().cloned().map(Remark::Warning).collect::<Vec<_>>());
        for doubt in info.doubts() {
            // A doubt about the data is shared by all the runs, and said once.
            let shared = runs.len() > 1 && runs.iter().all(|run| run.stored.info.warnings.contains(&doubt));
            let about = if shared { "all runs".into() } else { format!("`{name}`") };
            let note = format!("{about}: {}", doubt.trim_end_matches('.'));
            if !notes.contains(&note) {
                notes.push(note);
            }
        }
    }
    let curves: Vec<_> = each()
        .filter(|&i| ranked(i))
        .map(|i| Ok((labels[i].clone(), log_predictives(&runs[i], &jacobians[i])?)))
        .collect::<Result<_>>()?;
    let grid = tables::comparison(&frame)?;
    folder.write_text("comparison.html", &comparison::render(&grid, &notes, &curves, &runs[order[0]].problem))?;
    let json = json!({"comparison": frame.json(), "notes": notes});
    folder.write_table("comparison", frame)?;
    folder.commit(Map::new(), Default::default())?;
    let notes: String = notes.iter().map(|note| format!("Note: {}.\n", text::printable(note))).collect();
    let heading = tables::heading(&format!("Models ranked by DIC, on {} observations", runs[0].problem.observations));
    let text = format!(
        "{heading}\n\n{}\n{notes}Wrote comparison.parquet and comparison.html in {}\n",
        grid.to_text(),
        dir.display()
    );
    Ok(Output { unconverged: runs.iter().any(|run| !run.stored.info.verdict.converged), ..Output::new(text, json) })
}
