//! Ranking of the models of stored backtests by their log scores on the same targets.
//!
//! A *target* is a period that was forecast, and its *log score* is the log predictive density or
//! probability of the value observed in it. Models are ranked within a *group*, which is one series
//! at one horizon. A *panel* is a data set of many series that are fitted one by one. In its
//! tables, `series` names the panel's series and `variable` the column of y. In those of a single
//! data set, `series` names the column of y.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::Path;

use tractable_core::error::{Result, refuse};
use tractable_core::stats;
use tractable_engine::inference::ForecastBasis;
use tractable_engine::inference::backtest::model_scores::{
    JOINT_SERIES_LABEL, ModelLogScores, rank_by_log_score,
};

use super::{ComparedFolder, FolderComparison};
use crate::commands::model_labels::distinct_labels;
use crate::commands::panel::StoredPanel;
use crate::report::backtest::{answer, evaluation, scores};
use crate::report::overview::{Overview, OverviewSection, columns};
use crate::report::period_unit::PeriodUnit;
use crate::store::{BacktestInfo, BacktestTables, DataFrame, FolderKind};

/// The columns of `scores.parquet` that are copied to the comparison, along with `forecasts`,
/// because they do not depend on the competing models.
const COPIED_SCORE_COLUMNS: [&str; 4] = ["log_score", "crps", "rmse", "coverage"];
/// The magnitude, 2^52, from which every `f64` is a whole number.
const MIN_ALWAYS_WHOLE: f64 = (1u64 << 52) as f64;

/// The tables and warnings of a stored backtest, which is of a single data set or of a panel.
struct LoadedBacktest<'a> {
    dir: &'a Path,
    is_panel: bool,
    /// The table of scores, with a row for each series, model and horizon.
    scores: DataFrame,
    /// The table of forecasts, with a row for each series, model, horizon and target.
    forecasts: DataFrame,
    warnings: Vec<String>,
    /// Whether every fit in the backtest converged.
    converged: bool,
}

/// The key of a group of models that are ranked against one another.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct RankingGroup {
    /// The name of the series in a panel. It is empty for a single data set.
    panel_series: String,
    horizon: i32,
    /// The name of the modelled column of y, or the label of the joint score of a VAR.
    variable: String,
    /// Whether the log scores are log probabilities, which cannot be ranked against log densities.
    is_discrete: bool,
}

/// The forecasts and scores of one model in one group.
struct GroupModelScores<'a> {
    /// The folder of the backtest that the scores come from.
    dir: &'a Path,
    model: String,
    forecast_count: usize,
    /// Whether the forecasts have a density, and so a log score.
    has_log_score: bool,
    /// The values of the columns in `COPIED_SCORE_COLUMNS`.
    copied_scores: [f64; 4],
    /// The sum of the log scores. It is NaN if the model gave zero probability to some observation.
    total_log_score: f64,
    /// The time of each target, as text.
    times: Vec<String>,
    /// The value that was observed at each target.
    observed: Vec<f64>,
    /// The log score of each target. The joint score of a VAR is stored only as a sum, which is
    /// then the only entry.
    log_scores: Vec<f64>,
}

/// One model with its rank in its group.
struct RankedBacktestModel<'a> {
    group: &'a RankingGroup,
    scores: &'a GroupModelScores<'a>,
    /// The rank, which is 1 for the highest total log score.
    rank: usize,
    /// The model's total log score minus that of the best model, over the targets that the group
    /// shares.
    gap: f64,
    /// The standard error of `gap`, by the estimator of Newey and West (1987).
    gap_se: f64,
}

/// Returns whether the `quantiles` of a model's forecasts show that it is a count model. The tables
/// do not record the model's family, but only a count model has quantiles that are whole numbers.
/// Quantiles that are missing, or too large to have a fractional part, show nothing either way.
fn are_count_quantiles(mut quantiles: Vec<f64>) -> bool {
    quantiles.retain(|quantile| quantile.abs() < MIN_ALWAYS_WHOLE);
    !quantiles.is_empty() && quantiles.iter().all(|quantile| quantile.fract() == 0.0)
}

impl<'a> LoadedBacktest<'a> {
    /// Reads the results in `folder`, which are a single backtest or a panel of backtests.
    fn open(folder: &'a ComparedFolder) -> Result<Self> {
        let dir = &folder.dir;
        if folder.kind == FolderKind::Backtest {
            let info = BacktestInfo::read(dir, &folder.manifest)?;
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
        let panel = StoredPanel::from_manifest(dir, folder.kind, folder.manifest.clone())?;
        let mut warnings = Vec::new();
        for series in panel
            .series
            .iter()
            .filter(|series| !series.outcome.converged)
        {
            warnings.push(format!(
                "series `{}`: {}",
                series.outcome.name, series.outcome.message
            ));
        }
        Ok(Self {
            dir,
            is_panel: true,
            scores: panel.table("scores")?,
            forecasts: panel.table("backtest")?,
            converged: panel.fitted().all(|series| series.outcome.converged),
            warnings,
        })
    }

    /// Returns the panel series (empty for a single data set), the model and the horizon of a `row`
    /// of the table of scores or of forecasts.
    fn row_key<'t>(&self, table: &'t DataFrame, row: usize) -> Result<(&'t str, &'t str, i32)> {
        let panel_series = if self.is_panel {
            &table.texts("series")?[row]
        } else {
            ""
        };
        Ok((
            panel_series,
            &table.texts("model")?[row],
            table.integers("horizon")?[row],
        ))
    }

    /// Adds the model of each row of the table of scores to its group in `groups`.
    fn add_to_groups(
        &self,
        groups: &mut BTreeMap<RankingGroup, Vec<GroupModelScores<'a>>>,
    ) -> Result<()> {
        let mut rows_by_key: HashMap<_, Vec<usize>> = HashMap::new();
        for row in 0..self.forecasts.len() {
            rows_by_key
                .entry(self.row_key(&self.forecasts, row)?)
                .or_default()
                .push(row);
        }
        let variable_column = if self.is_panel { "variable" } else { "series" };
        let variables = self.forecasts.texts(variable_column)?;
        let times = self.forecasts.column("time")?;
        let mut new_groups: BTreeMap<RankingGroup, Vec<GroupModelScores>> = BTreeMap::new();
        let mut count_series = BTreeSet::new();
        for (row, variable) in self.scores.texts(variable_column)?.iter().enumerate() {
            let key @ (panel_series, model, horizon) = self.row_key(&self.scores, row)?;
            let mut rows = rows_by_key.get(&key).cloned().unwrap_or_default();
            // The joint score of a VAR has no forecast rows of its own, so it takes those of every
            // variable.
            rows.retain(|&row| variable == JOINT_SERIES_LABEL || variables[row] == *variable);
            let column = |name: &str| -> Result<Vec<f64>> {
                let values = self.forecasts.floats(name)?;
                Ok(rows.iter().map(|&row| values[row]).collect())
            };
            let mut copied_scores = [0.0; 4];
            for (score, name) in copied_scores.iter_mut().zip(COPIED_SCORE_COLUMNS) {
                *score = self.scores.floats(name)?[row];
            }
            let total_log_score = self.scores.floats("log_score")?[row];
            let group = RankingGroup {
                panel_series: panel_series.into(),
                horizon,
                variable: variable.clone(),
                // This is set below, once all the models of this backtest have been seen.
                is_discrete: false,
            };
            // The quantiles of a historical simulation are whole numbers whenever the data are.
            if scores::has_log_score(&self.scores, row)
                && are_count_quantiles([column("lower")?, column("upper")?].concat())
            {
                count_series.insert((panel_series, variable.as_str()));
            }
            new_groups.entry(group).or_default().push(GroupModelScores {
                dir: self.dir,
                model: model.into(),
                forecast_count: self.scores.integers("forecasts")?[row] as usize,
                has_log_score: scores::has_log_score(&self.scores, row),
                copied_scores,
                total_log_score,
                times: rows.iter().map(|&row| times.text(row)).collect(),
                observed: column("observed")?,
                log_scores: if variable == JOINT_SERIES_LABEL {
                    vec![total_log_score]
                } else {
                    column("log_score")?
                },
            });
        }
        // Within one backtest, continuous models that compete with a count model are also scored by
        // probabilities, so the whole group is discrete. That holds at every horizon, although
        // simulated quantiles are interpolated and need not be whole.
        for (mut group, models) in new_groups {
            group.is_discrete =
                count_series.contains(&(group.panel_series.as_str(), group.variable.as_str()));
            groups.entry(group).or_default().extend(models);
        }
        Ok(())
    }
}

/// Returns an error unless two models of a group forecast the same periods and were scored against
/// the same observed values.
fn require_same_targets(
    group: &RankingGroup,
    first: &GroupModelScores,
    other: &GroupModelScores,
) -> Result<()> {
    // A target that is missing for either model plays no part in the ranking, so it counts as
    // equal.
    let is_nearly_equal =
        |(a, b): (&f64, &f64)| a.is_nan() || b.is_nan() || stats::is_nearly_equal(*a, *b);
    let (difference, remedy) = if first.times != other.times {
        ("periods", "data, data.to and backtest.start")
    } else if !first
        .observed
        .iter()
        .zip(&other.observed)
        .all(is_nearly_equal)
    {
        ("values", "data, data.transform and data.scale")
    } else {
        return Ok(());
    };
    let name = if group.panel_series.is_empty() {
        &group.variable
    } else {
        &group.panel_series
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
fn rank_group<'a>(
    group: &'a RankingGroup,
    models: &'a [GroupModelScores<'a>],
) -> Result<Vec<RankedBacktestModel<'a>>> {
    for other in &models[1..] {
        require_same_targets(group, &models[0], other)?;
    }
    let log_scores: Vec<ModelLogScores> = models
        .iter()
        .map(|model| ModelLogScores {
            by_target: &model.log_scores,
            ranks_last: model.total_log_score.is_nan(),
        })
        .collect();
    let gaps = rank_by_log_score(&log_scores, group.horizon.max(1) as usize);
    let mut ranked_models = Vec::new();
    for (gap, rank) in gaps.iter().zip(1..) {
        ranked_models.push(RankedBacktestModel {
            group,
            scores: &models[gap.model_index],
            rank,
            gap: gap.gap,
            gap_se: gap.standard_error,
        });
    }
    Ok(ranked_models)
}

/// Returns whether two of a group's `models`, from different backtests, scored different numbers of
/// targets.
fn score_different_targets(models: &[GroupModelScores]) -> bool {
    let first = &models[0];
    (models.iter())
        .any(|other| other.dir != first.dir && other.forecast_count != first.forecast_count)
}

/// Appends the backtest's folder to the name of each model that shares its name with another model
/// of the group.
fn disambiguate_names(models: &mut [GroupModelScores]) {
    let names: Vec<String> = models.iter().map(|model| model.model.clone()).collect();
    let labels = distinct_labels(&names, |index| {
        format!("{} ({})", names[index], models[index].dir.display())
    });
    for (model, label) in models.iter_mut().zip(labels) {
        model.model = label;
    }
}

/// Builds the table `comparison.parquet`, with one row for each model in each group.
fn comparison_table(ranked_models: &[RankedBacktestModel], is_panel: bool) -> DataFrame {
    let groups = || ranked_models.iter().map(|ranked| ranked.group);
    let models = || ranked_models.iter().map(|ranked| ranked.scores);
    let variables = groups().map(|group| &group.variable);
    let series_columns = if is_panel {
        DataFrame::default()
            .with_texts("series", groups().map(|group| &group.panel_series))
            .with_texts("variable", variables)
    } else {
        DataFrame::default().with_texts("series", variables)
    };
    series_columns
        .with_texts("model", models().map(|model| &model.model))
        .with_integers("horizon", groups().map(|group| group.horizon as usize))
        .with_integers("rank", ranked_models.iter().map(|ranked| ranked.rank))
        .with_integers("forecasts", models().map(|model| model.forecast_count))
        .with_float_columns(
            COPIED_SCORE_COLUMNS,
            models().map(|model| model.copied_scores),
        )
        .with_floats("gap", ranked_models.iter().map(|ranked| ranked.gap))
        .with_floats("gap_se", ranked_models.iter().map(|ranked| ranked.gap_se))
        .with_texts("run", models().map(|model| model.dir.display().to_string()))
        .with_bools("has_log_score", models().map(|model| model.has_log_score))
}

/// Ranks the models of the backtests in `folders`, which all hold one kind of result, for each
/// series and horizon. Returns an error if some folder has no group in common with the first.
pub(super) fn compare(folders: &[ComparedFolder]) -> Result<FolderComparison> {
    let mut overview = Overview {
        title: "Models ranked by their log scores out of sample".into(),
        ..Overview::default()
    };
    let mut groups = BTreeMap::new();
    let mut converged = true;
    let mut unit = PeriodUnit::default();
    let mut is_any_recalibrated = false;
    for folder in folders {
        let backtest = LoadedBacktest::open(folder)?;
        backtest.add_to_groups(&mut groups)?;
        converged &= backtest.converged;
        let methods = backtest.forecasts.texts("method").unwrap_or_default();
        is_any_recalibrated |=
            (methods.iter()).any(|method| method == ForecastBasis::Recalibrated.name());
        unit = evaluation::period_unit(&backtest.forecasts)?;
        for warning in backtest.warnings {
            overview
                .warnings
                .push(format!("{}: {warning}", folder.dir.display()));
        }
    }
    for folder in &folders[1..] {
        let has_model_from =
            |models: &[GroupModelScores], dir: &Path| models.iter().any(|model| model.dir == dir);
        if !groups.values().any(|models| {
            has_model_from(models, &folders[0].dir) && has_model_from(models, &folder.dir)
        }) {
            refuse!(
                "{} and {} have no scores in common. Backtest the same series at the same horizons, and \
                 list a model of counts and its competing continuous models in one configuration",
                folders[0].dir.display(),
                folder.dir.display()
            );
        }
    }
    let discrete_groups = groups.keys().filter(|group| group.is_discrete).count();
    if discrete_groups > 0 && discrete_groups < groups.len() {
        overview.notes.push(
            "backtests of counts are ranked separately from the others, since a probability is not on the scale of a density".into(),
        );
    }
    if groups
        .values()
        .any(|models| score_different_targets(models))
    {
        overview.warnings.push(
            "the backtests score different targets, as the column `forecasts` shows. The ranks and the \
             gaps use the targets that they share, but the other scores cannot be compared. Give them \
             the same backtest.exclude"
                .into(),
        );
    }
    if is_any_recalibrated {
        overview.notes.push(
            "recalibration leaves a model's log scores as they were, so this ranking does not show \
             whether it helps. The summary of each backtest has the joint loss and the tests that do"
                .into(),
        );
    }
    let mut ranked_models = Vec::new();
    for (group, models) in &mut groups {
        disambiguate_names(models);
        ranked_models.extend(rank_group(group, models)?);
    }
    let table = comparison_table(&ranked_models, folders[0].kind == FolderKind::PanelBacktest);
    overview.answer = Some(answer::comparison_answer(&table, unit, converged)?);
    overview.sections.push(OverviewSection {
        caption: scores::CAPTION.into(),
        table: table.clone(),
        columns: columns::SCORES,
    });
    Ok(FolderComparison {
        table,
        overview,
        converged,
    })
}
