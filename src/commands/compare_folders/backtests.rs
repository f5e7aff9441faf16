//! Ranking of the models of stored backtests by their log scores on the same targets.
//!
//! A *target* is a period that was forecast, and its *log score* is the log predictive density or
//! probability of the value observed in it. Models are ranked within a *group*, which is one series
//! at one horizon.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use super::Comparison;
use crate::commands::panel::StoredPanel;
use crate::report::backtest::words;
use crate::report::overview::{Overview, Section, columns};
use crate::store::{BACKTEST, BacktestInfo, BacktestTables, FolderKind, Frame};
use tractable_core::error::{Result, refuse};
use tractable_engine::inference::backtest::scores::{JOINT, error_of_sum};

/// The relative difference up to which two observations count as equal. It allows for the rounding
/// errors of the same transforms applied in another order.
const SAME_VALUE: f64 = 1e-9;
/// The columns of `scores.parquet` that are copied to the comparison, along with `forecasts`,
/// because they do not depend on the competing models.
const MEASURES: [&str; 4] = ["log_score", "crps", "rmse", "coverage"];

/// The tables and warnings of a stored backtest, which is of a single data set or of a panel.
struct Tested<'a> {
    dir: &'a Path,
    is_panel: bool,
    /// The table of scores, with a row for each series, model and horizon.
    scores: Frame,
    /// The table of forecasts, with a row for each series, model, horizon and target.
    forecasts: Frame,
    warnings: Vec<String>,
    /// Whether every fit in the backtest converged.
    converged: bool,
}

/// The key of a group of models that are ranked against one another.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Contest {
    /// The name of the series in a panel. It is empty for a single data set.
    member: String,
    horizon: i32,
    /// The name of the modelled column of y, or the label of the joint score of a VAR.
    variable: String,
    /// Whether the log scores are log probabilities, which cannot be ranked against log densities.
    is_discrete: bool,
}

/// The forecasts and scores of one model in one group.
struct Entrant<'a> {
    /// The folder of the backtest that the scores come from.
    dir: &'a Path,
    model: String,
    forecasts: usize,
    /// The values of the columns in `COPIED_SCORE_COLUMNS`.
    measures: [f64; 4],
    /// The sum of the log scores. It is NaN if the model gave zero probability to some observation.
    total: f64,
    /// The time of each target, as text.
    times: Vec<String>,
    /// The value that was observed at each target.
    observed: Vec<f64>,
    /// The log score of each target. The joint score of a VAR is stored only as a sum, which is
    /// then the only entry.
    log_scores: Vec<f64>,
}

/// One model with its rank in its group.
struct Standing<'a> {
    contest: Contest,
    entrant: Entrant<'a>,
    /// The rank, which is 1 for the highest total log score.
    rank: usize,
    /// The model's total log score minus that of the best model, over the targets that the group
    /// shares.
    gap: f64,
    /// The standard error of `gap`, by the estimator of Newey and West (1987).
    gap_se: f64,
}

impl<'a> Tested<'a> {
    /// Reads the backtest in `dir`, which holds a result of this `kind`: a single backtest or a
    /// panel of backtests.
    fn open(dir: &'a Path, kind: FolderKind) -> Result<Self> {
        if kind == FolderKind::Backtest {
            let info = BacktestInfo::read(dir, &BACKTEST.open(dir)?)?;
            let tables = BacktestTables::read(dir)?;
            return Ok(Self {
                dir,
                is_panel: false,
                scores: tables.scores,
                forecasts: tables.forecasts,
                warnings: [info.warnings, info.no_posterior].concat(),
                converged: info.converged,
            });
        }
        let panel = StoredPanel::open(dir)?;
        let mut warnings = Vec::new();
        for series in panel
            .series
            .iter()
            .filter(|series| !series.member.converged)
        {
            warnings.push(format!(
                "series `{}`: {}",
                series.member.name, series.member.message
            ));
        }
        Ok(Self {
            dir,
            is_panel: true,
            scores: panel.table("scores")?,
            forecasts: panel.table("backtest")?,
            converged: panel.fitted().all(|series| series.member.converged),
            warnings,
        })
    }

    /// Returns the panel series (empty for a single data set), the model and the horizon of a `row`
    /// of the table of scores or of forecasts.
    fn key<'t>(&self, table: &'t Frame, row: usize) -> Result<(&'t str, &'t str, i32)> {
        let member = if self.is_panel {
            &table.texts("series")?[row]
        } else {
            ""
        };
        Ok((
            member,
            &table.texts("model")?[row],
            table.integers("horizon")?[row],
        ))
    }

    /// Adds the model of each row of the table of scores to its group in `groups`.
    fn enter(&self, contests: &mut BTreeMap<Contest, Vec<Entrant<'a>>>) -> Result<()> {
        let mut rows_by_key: HashMap<_, Vec<usize>> = HashMap::new();
        for row in 0..self.forecasts.len() {
            rows_by_key
                .entry(self.key(&self.forecasts, row)?)
                .or_default()
                .push(row);
        }
        let column_of_y = if self.is_panel { "variable" } else { "series" };
        let variables = self.forecasts.texts(column_of_y)?;
        let times = self.forecasts.column("time")?;
        let mut own: BTreeMap<Contest, Vec<Entrant>> = BTreeMap::new();
        let mut of_counts = BTreeSet::new();
        for (row, variable) in self.scores.texts(column_of_y)?.iter().enumerate() {
            let key @ (member, model, horizon) = self.key(&self.scores, row)?;
            let mut rows = rows_by_key.get(&key).cloned().unwrap_or_default();
            rows.retain(|&row| variable == JOINT || variables[row] == *variable);
            let column = |name: &str| -> Result<Vec<f64>> {
                let values = self.forecasts.floats(name)?;
                Ok(rows.iter().map(|&row| values[row]).collect())
            };
            let mut measures = [0.0; 4];
            for (measure, name) in measures.iter_mut().zip(MEASURES) {
                *measure = self.scores.floats(name)?[row];
            }
            let total = self.scores.floats("log_score")?[row];
            let contest = Contest {
                member: member.into(),
                horizon,
                variable: variable.clone(),
                is_discrete: false,
            };
            // The tables do not record the model's family. A count model is recognised by the ends
            // of its intervals, since only such a model has quantiles that are whole numbers.
            let quantiles = [column("lower")?, column("upper")?].concat();
            if quantiles
                .iter()
                .all(|end| end.is_nan() || end.fract() == 0.0)
            {
                of_counts.insert(contest.clone());
            }
            own.entry(contest).or_default().push(Entrant {
                dir: self.dir,
                model: model.into(),
                forecasts: self.scores.integers("forecasts")?[row] as usize,
                measures,
                total,
                times: rows.iter().map(|&row| times.text(row)).collect(),
                observed: column("observed")?,
                log_scores: if variable == JOINT {
                    vec![total]
                } else {
                    column("log_score")?
                },
            });
        }
        // Within one backtest, continuous models that compete with a count model are also scored by
        // probabilities, so the whole group is discrete.
        for (mut contest, entrants) in own {
            contest.is_discrete = of_counts.contains(&contest);
            contests.entry(contest).or_default().extend(entrants);
        }
        Ok(())
    }
}

/// Returns an error unless two models of a group forecast the same periods and were scored against
/// the same observed values.
fn require_same_targets(contest: &Contest, first: &Entrant, other: &Entrant) -> Result<()> {
    // A target that is missing for either model plays no part in the ranking, so it counts as
    // equal.
    let same =
        |(a, b): (&f64, &f64)| a.is_nan() || b.is_nan() || (a - b).abs() <= SAME_VALUE * b.abs();
    let (difference, remedy) = if first.times != other.times {
        ("periods", "data, data.to and backtest.start")
    } else if !first.observed.iter().zip(&other.observed).all(same) {
        ("values", "data, data.transform and data.scale")
    } else {
        return Ok(());
    };
    let name = if contest.member.is_empty() {
        &contest.variable
    } else {
        &contest.member
    };
    refuse!(
        "{} and {} forecast different {difference} of `{name}`, so their scores cannot be compared. \
         Give both the same {remedy}",
        first.dir.display(),
        other.dir.display()
    )
}

/// Ranks the `models` of a group by their total log score over the targets that all of them scored,
/// as a single backtest of them all would. A model that gave zero probability to some observation
/// ranks last.
fn rank<'a>(contest: &Contest, mut rivals: Vec<Entrant<'a>>) -> Result<Vec<Standing<'a>>> {
    for other in &rivals[1..] {
        require_same_targets(contest, &rivals[0], other)?;
    }
    let is_shared = |&target: &usize| {
        rivals
            .iter()
            .all(|rival| rival.total.is_nan() || !rival.log_scores[target].is_nan())
    };
    let shared: Vec<usize> = (0..rivals[0].log_scores.len()).filter(is_shared).collect();
    let scores = |rival: &Entrant| -> Vec<f64> {
        shared
            .iter()
            .map(|&target| rival.log_scores[target])
            .collect()
    };
    let total = |rival: &Entrant| {
        if rival.total.is_nan() {
            f64::NEG_INFINITY
        } else {
            scores(rival).iter().sum()
        }
    };
    rivals.sort_by(|a, b| total(b).total_cmp(&total(a)));
    let best = scores(&rivals[0]);
    let mut standings = Vec::new();
    for (entrant, rank) in rivals.into_iter().zip(1..) {
        let gaps: Vec<f64> = scores(&entrant)
            .iter()
            .zip(&best)
            .map(|(score, best)| score - best)
            .collect();
        standings.push(Standing {
            contest: contest.clone(),
            entrant,
            rank,
            gap: gaps.iter().sum(),
            gap_se: error_of_sum(&gaps, contest.horizon.max(1) as usize),
        });
    }
    Ok(standings)
}

/// Appends the backtest's folder to the name of each model that shares its name with another model
/// of the group.
fn tell_apart(rivals: &mut [Entrant]) {
    let names: Vec<String> = rivals.iter().map(|rival| rival.model.clone()).collect();
    for rival in rivals {
        if names.iter().filter(|name| **name == rival.model).count() > 1 {
            rival.model = format!("{} ({})", rival.model, rival.dir.display());
        }
    }
}

/// Builds the table `comparison.parquet`, with one row for each model in each group.
fn table(standings: &[Standing], is_panel: bool) -> Frame {
    let contests = || standings.iter().map(|standing| &standing.contest);
    let entrants = || standings.iter().map(|standing| &standing.entrant);
    let variables = contests().map(|contest| &contest.variable);
    let named = if is_panel {
        Frame::default()
            .with_texts("series", contests().map(|contest| &contest.member))
            .with_texts("variable", variables)
    } else {
        Frame::default().with_texts("series", variables)
    };
    named
        .with_texts("model", entrants().map(|entrant| &entrant.model))
        .with_integers(
            "horizon",
            contests().map(|contest| contest.horizon as usize),
        )
        .with_integers("rank", standings.iter().map(|standing| standing.rank))
        .with_integers("forecasts", entrants().map(|entrant| entrant.forecasts))
        .with_rows(MEASURES, entrants().map(|entrant| entrant.measures))
        .with_floats("gap", standings.iter().map(|standing| standing.gap))
        .with_floats("gap_se", standings.iter().map(|standing| standing.gap_se))
        .with_texts(
            "run",
            entrants().map(|entrant| entrant.dir.display().to_string()),
        )
}

/// Ranks the models of the backtests in `folders`, which all hold this `kind` of result, for each
/// series and horizon. Returns an error if some folder has no group in common with the first.
pub(super) fn compare(folders: &[PathBuf], kind: FolderKind) -> Result<Comparison> {
    let mut overview = Overview {
        title: "Models ranked by their log scores out of sample".into(),
        ..Overview::default()
    };
    let mut contests = BTreeMap::new();
    let mut converged = true;
    for folder in folders {
        let tested = Tested::open(folder, kind)?;
        tested.enter(&mut contests)?;
        converged &= tested.converged;
        for warning in tested.warnings {
            overview
                .warnings
                .push(format!("{}: {warning}", folder.display()));
        }
    }
    for folder in &folders[1..] {
        let has = |rivals: &[Entrant], dir: &Path| rivals.iter().any(|rival| rival.dir == dir);
        if !contests
            .values()
            .any(|rivals| has(rivals, &folders[0]) && has(rivals, folder))
        {
            refuse!(
                "{} and {} have no scores in common. Backtest the same series at the same horizons, and \
                 list a model of counts and its continuous rivals in one configuration",
                folders[0].display(),
                folder.display()
            );
        }
    }
    let discrete = contests
        .keys()
        .filter(|contest| contest.is_discrete)
        .count();
    if discrete > 0 && discrete < contests.len() {
        overview.notes.push(
            "backtests of counts are ranked apart from the others, since a probability is not on the scale of a density".into(),
        );
    }
    let mut standings = Vec::new();
    for (contest, mut rivals) in contests {
        tell_apart(&mut rivals);
        standings.extend(rank(&contest, rivals)?);
    }
    let table = table(&standings, kind == FolderKind::PanelBacktest);
    overview.sections.push(Section {
        caption: words::SCORES_CAPTION.into(),
        table: table.clone(),
        columns: columns::SCORES,
    });
    Ok(Comparison {
        table,
        overview,
        converged,
    })
}
