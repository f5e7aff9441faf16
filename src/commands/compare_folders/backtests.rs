//! Ranking the models of stored backtests by their log scores on the same targets.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use super::Comparison;
use crate::commands::panel::StoredPanel;
use crate::report::backtest::words;
use crate::report::overview::{Overview, Section, columns};
use crate::store::{BACKTEST, BacktestInfo, BacktestTables, FolderKind, Frame};
use tractable_core::error::{Result, refuse};
use tractable_engine::inference::backtest::scores::{JOINT, error_of_sum};

/// Observations that differ by less than this share went through the same steps in another order.
const SAME_VALUE: f64 = 1e-9;
/// The columns of `scores.parquet` that do not depend on a model's rivals, besides `forecasts`.
const MEASURES: [&str; 4] = ["log_score", "crps", "rmse", "coverage"];

/// What is read of a backtest of one data set or of a panel.
struct Tested<'a> {
    dir: &'a Path,
    is_panel: bool,
    scores: Frame,
    forecasts: Frame,
    warnings: Vec<String>,
    converged: bool,
}

/// What the models in one ranking have in common.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Contest {
    /// The series of a panel. It is empty for a single data set.
    member: String,
    horizon: i32,
    /// The column of y.
    variable: String,
    /// Whether the log scores are of probabilities, which cannot be ranked against densities.
    is_discrete: bool,
}

/// One model's forecasts in a contest.
struct Entrant<'a> {
    dir: &'a Path,
    model: String,
    forecasts: usize,
    /// The values of [`MEASURES`].
    measures: [f64; 4],
    /// The sum of the log scores, which is NaN if the model gave no probability to some outcome.
    total: f64,
    times: Vec<String>,
    observed: Vec<f64>,
    /// By target. The joint score of a VAR is stored only as a sum, which is then the one entry.
    log_scores: Vec<f64>,
}

/// An entrant's place among its rivals.
struct Standing<'a> {
    contest: Contest,
    entrant: Entrant<'a>,
    rank: usize,
    gap: f64,
    gap_se: f64,
}

impl<'a> Tested<'a> {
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

    /// The series of the panel, the model and the horizon of a row of either table.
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

    /// Adds an entrant to the `contests` for each row of the scores.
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
            // The tables do not name the family, but only a model of counts has whole quantiles.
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
        // One backtest scores the continuous rivals of a model of counts by probabilities too.
        for (mut contest, entrants) in own {
            contest.is_discrete = of_counts.contains(&contest);
            contests.entry(contest).or_default().extend(entrants);
        }
        Ok(())
    }
}

fn require_same_targets(contest: &Contest, first: &Entrant, other: &Entrant) -> Result<()> {
    // A target that either side leaves out plays no part in the ranking.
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

/// Ranks `rivals` on the targets that all of them scored, as one backtest of them all would.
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

/// Puts its folder after the name of each model whose name a rival has too.
fn tell_apart(rivals: &mut [Entrant]) {
    let names: Vec<String> = rivals.iter().map(|rival| rival.model.clone()).collect();
    for rival in rivals {
        if names.iter().filter(|name| **name == rival.model).count() > 1 {
            rival.model = format!("{} ({})", rival.model, rival.dir.display());
        }
    }
}

/// `comparison.parquet`.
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

/// Ranks all the models of the `folders`, which are of this `kind`, for each series and horizon.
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
