//! Conversion of the results of a backtest to its output tables, whose columns `docs/backtests.md`
//! describes.
//!
//! A forecast is made from an origin, which is held as the number of periods that were known. Risk
//! is reported both for the value in the target period and for the cumulative sum up to it. An
//! outcome is one forecast with its observed value and its scores. A breach is a loss, −y, that
//! exceeds the value at risk.

use tractable_engine::inference::Problem;
use tractable_engine::inference::backtest::model_scores::{
    self, ForecasterRole, ModelScore, NamedRecord,
};
use tractable_engine::inference::backtest::value_at_risk::{BaselZone, RiskTests};
use tractable_engine::inference::backtest::{BacktestPlan, ForecastOutcome, TailRecord};

use super::states::with_period_columns;
use crate::store::backtest::BacktestTables;
use crate::store::data_frame::{ColumnValues, DataFrame};

/// One model of a backtest, with its results.
pub struct BacktestedModel<'a> {
    /// The model's name, the labels of its series, and the record of its forecasts and fits.
    pub results: NamedRecord<'a>,
    /// A model of the same periods, built on the full sample.
    pub problem: &'a Problem,
    /// The names of the parameters in the record.
    pub parameter_names: &'a [String],
}

/// A quantity whose risk is reported, with the group of columns that reports it.
struct RiskQuantity {
    /// The prefix of the names of the quantity's columns.
    prefix: &'static str,
    /// The function that selects the quantity's tail measures from the outcome of a forecast.
    tail: fn(&ForecastOutcome) -> &TailRecord,
}

/// The two quantities whose risk is reported: the value in the target period, and the cumulative
/// sum up to that period.
const RISK_QUANTITIES: [RiskQuantity; 2] = [
    RiskQuantity {
        prefix: "",
        tail: |outcome| &outcome.single_period.tail,
    },
    RiskQuantity {
        prefix: "cumulative_",
        tail: |outcome| &outcome.cumulative,
    },
];

/// The risk tests of one series at one horizon and tail probability.
struct RiskTestRow<'a> {
    series: &'a str,
    horizon: usize,
    /// The tail probability.
    level: f64,
    /// The tests of each of `RISK_QUANTITIES`.
    by_quantity: [RiskTests; 2],
}

/// Adds the column `origin`, which identifies the last period known at each of the `origins`:
/// by its time, or by its number from one if there are no times.
fn with_origins(
    frame: DataFrame,
    problem: &Problem,
    origins: impl Iterator<Item = usize>,
) -> DataFrame {
    match problem.times() {
        Some(times) => frame.with_times("origin", Some(&times), origins.map(|origin| origin - 1)),
        None => frame.with_integers("origin", origins),
    }
}

/// Returns a column of Basel zones, which is null where there is none.
fn zone_column(zones: impl Iterator<Item = Option<BaselZone>>) -> ColumnValues {
    ColumnValues::NullableText(zones.map(|zone| Some(zone?.name().into())).collect())
}

impl BacktestedModel<'_> {
    /// Returns a table of `rows` rows whose only column is the model's name.
    fn model_column(&self, rows: usize) -> DataFrame {
        DataFrame::default().with_texts("model", vec![self.results.name; rows])
    }

    /// Returns the columns that identify the forecast of each outcome: model, series, horizon,
    /// origin and target period.
    fn key_columns<'o>(
        &self,
        outcomes: impl Iterator<Item = &'o ForecastOutcome> + Clone,
    ) -> DataFrame {
        let labels = &self.results.series_labels;
        let frame = self
            .model_column(outcomes.clone().count())
            .with_texts(
                "series",
                outcomes.clone().map(|outcome| &labels[outcome.series]),
            )
            .with_integers("horizon", outcomes.clone().map(|outcome| outcome.horizon));
        let frame = with_origins(
            frame,
            self.problem,
            outcomes.clone().map(|outcome| outcome.origin),
        );
        with_period_columns(
            frame,
            self.problem,
            outcomes.map(ForecastOutcome::target_period),
        )
    }

    /// Returns the table `backtest.parquet`, with a row for each forecast.
    fn forecasts(&self) -> DataFrame {
        let outcomes = self.results.record.outcomes.iter();
        let values = outcomes
            .clone()
            .map(|ForecastOutcome { single_period, .. }| {
                [
                    single_period.tail.observed,
                    single_period.mean,
                    single_period.median,
                    single_period.lower,
                    single_period.upper,
                    single_period.log_score,
                    single_period.tail.pit,
                    single_period.crps,
                ]
            });
        let excluded = outcomes
            .clone()
            .map(|outcome| outcome.single_period.tail.is_excluded);
        self.key_columns(outcomes.clone())
            .with_float_columns(
                [
                    "observed",
                    "mean",
                    "median",
                    "lower",
                    "upper",
                    "log_score",
                    "pit",
                    "crps",
                ],
                values,
            )
            .with_texts("method", outcomes.map(|outcome| outcome.basis.name()))
            .with_bools("excluded", excluded)
    }

    /// Returns the table `backtest_risk.parquet`, with a row for each forecast and each of the tail
    /// probabilities `levels`.
    fn risk(&self, levels: &[f64]) -> DataFrame {
        let outcomes = self.results.record.outcomes.iter();
        let rows = outcomes
            .flat_map(|outcome| (0..levels.len()).map(move |level_index| (outcome, level_index)));
        let mut frame = self
            .key_columns(rows.clone().map(|(outcome, _)| outcome))
            .with_floats(
                "level",
                rows.clone().map(|(_, level_index)| levels[level_index]),
            );
        for RiskQuantity { prefix, tail } in RISK_QUANTITIES {
            let risks = rows
                .clone()
                .map(|(outcome, level_index)| tail(outcome).risk_forecasts[level_index].risk);
            let breaches = rows
                .clone()
                .map(|(outcome, level_index)| tail(outcome).is_breach(level_index));
            frame = frame
                .with_floats(
                    format!("{prefix}observed"),
                    rows.clone().map(|(outcome, _)| tail(outcome).observed),
                )
                .with_floats(
                    format!("{prefix}value_at_risk"),
                    risks.clone().map(|risk| risk.value_at_risk),
                )
                .with_floats(
                    format!("{prefix}expected_shortfall"),
                    risks.map(|risk| risk.expected_shortfall),
                )
                .with(
                    format!("{prefix}breach"),
                    ColumnValues::NullableBool(breaches.collect()),
                );
        }
        for RiskQuantity { prefix, tail } in RISK_QUANTITIES {
            let excluded = rows.clone().map(|(outcome, _)| tail(outcome).is_excluded);
            frame = frame.with_bools(&format!("{prefix}excluded"), excluded);
        }
        frame
    }

    /// Computes the risk tests for every series, horizon and tail probability.
    fn risk_test_rows(&self, plan: &BacktestPlan) -> Vec<RiskTestRow<'_>> {
        let mut rows = Vec::new();
        for (series, label) in self.results.series_labels.iter().enumerate() {
            for &horizon in &plan.horizons {
                let outcomes = self.results.record.outcomes_for(series, horizon);
                let tails = RISK_QUANTITIES.map(|quantity| {
                    outcomes
                        .iter()
                        .copied()
                        .map(quantity.tail)
                        .collect::<Vec<_>>()
                });
                for (level_index, &level) in plan.risk_levels.iter().enumerate() {
                    let by_quantity = tails
                        .each_ref()
                        .map(|tails| RiskTests::compute(tails, horizon, level_index, level));
                    rows.push(RiskTestRow {
                        series: label,
                        horizon,
                        level,
                        by_quantity,
                    });
                }
            }
        }
        rows
    }

    /// Returns the table `risk_tests.parquet`, with a row for each series, horizon and tail
    /// probability.
    fn risk_tests(&self, plan: &BacktestPlan) -> DataFrame {
        let rows = self.risk_test_rows(plan);
        let mut frame = self
            .model_column(rows.len())
            .with_texts("series", rows.iter().map(|row| row.series))
            .with_integers("horizon", rows.iter().map(|row| row.horizon))
            .with_floats("level", rows.iter().map(|row| row.level));
        for (quantity_index, RiskQuantity { prefix, .. }) in RISK_QUANTITIES.iter().enumerate() {
            let tests = || rows.iter().map(|row| &row.by_quantity[quantity_index]);
            let prefixed = |name: &str| format!("{prefix}{name}");
            frame = frame
                .with_integers(&prefixed("forecasts"), tests().map(|test| test.forecasts))
                .with_floats(
                    prefixed("expected"),
                    tests().map(|test| test.expected_breaches),
                )
                .with_integers(&prefixed("breaches"), tests().map(|test| test.breaches))
                .with_floats(prefixed("kupiec_p"), tests().map(|test| test.kupiec_p))
                .with_floats(
                    prefixed("independence_p"),
                    tests().map(|test| test.independence_p),
                )
                .with_floats(
                    prefixed("conditional_p"),
                    tests().map(|test| test.conditional_coverage_p),
                )
                .with_floats(
                    prefixed("shortfall_p"),
                    tests().map(|test| test.shortfall_p),
                )
                .with(prefixed("zone"), zone_column(tests().map(|test| test.zone)));
        }
        for (quantity_index, RiskQuantity { prefix, .. }) in RISK_QUANTITIES.iter().enumerate() {
            let tests = || rows.iter().map(|row| &row.by_quantity[quantity_index]);
            let prefixed = |name: &str| format!("{prefix}{name}");
            frame = frame
                .with_floats(
                    prefixed("quantile_loss"),
                    tests().map(|test| test.quantile_loss),
                )
                .with_floats(prefixed("joint_loss"), tests().map(|test| test.joint_loss))
                .with(
                    prefixed("worst_zone"),
                    zone_column(tests().map(|test| test.worst_zone)),
                );
        }
        frame
    }

    /// Returns the table `backtest_parameters.parquet`, with the posterior mean and interval of
    /// each free parameter at each origin. Imputed missing values are left out.
    fn parameters(&self, plan: &BacktestPlan) -> DataFrame {
        let names = self.parameter_names;
        // The summaries are ordered by origin, from `plan.start` on, and then as `names` is.
        let summaries = self.results.record.parameter_paths.iter().flatten();
        let rows = 0..summaries.clone().count();
        let frame = self.model_column(rows.len()).with_texts(
            "parameter",
            rows.clone().map(|row| &names[row % names.len()]),
        );
        with_origins(
            frame,
            self.problem,
            rows.map(|row| plan.start + row / names.len()),
        )
        .with_float_columns(
            ["mean", "lower", "upper"],
            summaries.map(|summary| [summary.mean, summary.lower, summary.upper]),
        )
    }

    /// Returns the table `backtest_fits.parquet`, with a row for each time that the model was
    /// fitted.
    fn fits(&self) -> DataFrame {
        let refits = self.results.record.refits.iter();
        with_origins(
            self.model_column(refits.len()),
            self.problem,
            refits.clone().map(|fit| fit.origin),
        )
        .with_integers(
            "periods",
            refits.clone().map(|fit| fit.origin - fit.first_period),
        )
        .with_texts("reason", refits.clone().map(|fit| fit.reason.name()))
        .with_bools("converged", refits.clone().map(|fit| fit.verdict.converged))
        .with_texts("verdict", refits.map(|fit| &fit.verdict.message))
    }
}

/// Returns the table `scores.parquet`, with a row for each model, series and horizon.
fn scores_table(scores: &[ModelScore]) -> DataFrame {
    let rankings = || scores.iter().map(|score| &score.ranking);
    DataFrame::default()
        .with_texts("model", scores.iter().map(|score| &score.model))
        .with_texts("series", scores.iter().map(|score| &score.series))
        .with_integers("horizon", scores.iter().map(|score| score.horizon))
        .with_integers("forecasts", scores.iter().map(|score| score.forecasts))
        .with_float_columns(
            ["log_score", "crps", "rmse", "coverage"],
            scores
                .iter()
                .map(|score| [score.log_score, score.crps, score.rmse, score.coverage]),
        )
        .with_integers("rank", rankings().map(|ranking| ranking.rank))
        .with_float_columns(
            ["gap", "gap_se", "stacking_weight"],
            rankings().map(|ranking| {
                [
                    ranking.gap,
                    ranking.gap_standard_error,
                    ranking.stacking_weight,
                ]
            }),
        )
        .with_float_columns(
            ["bias", "rmse_ratio", "crps_ratio", "crps_p"],
            scores.iter().map(|score| {
                let relative = &score.against_baseline;
                [
                    score.bias,
                    relative.rmse_ratio,
                    relative.crps_ratio,
                    relative.crps_p,
                ]
            }),
        )
        .with_bools(
            "baseline",
            scores
                .iter()
                .map(|score| score.role == ForecasterRole::Baseline),
        )
        .with_bools(
            "has_log_score",
            scores.iter().map(|score| score.has_log_score),
        )
}

/// Returns the table `pool_weights.parquet`. `weights` is indexed by origin, from `first_origin` on, and
/// then like the `models`.
pub fn pool_weights_table(
    problem: &Problem,
    first_origin: usize,
    models: &[&str],
    weights: &[Vec<f64>],
) -> DataFrame {
    let rows = 0..weights.len() * models.len();
    let origins = rows.map(|row| first_origin + row / models.len());
    with_origins(DataFrame::default(), problem, origins)
        .with_texts("model", models.repeat(weights.len()))
        .with_floats("weight", weights.concat())
}

/// Returns all the tables of a backtest. In each table, the rows of one model follow those of
/// another.
pub fn backtest_tables(models: Vec<BacktestedModel>, plan: &BacktestPlan) -> BacktestTables {
    let mut tables = BacktestTables::default();
    for model in &models {
        tables.forecasts.append(model.forecasts());
        tables.risk.append(model.risk(&plan.risk_levels));
        tables.risk_tests.append(model.risk_tests(plan));
        tables.parameters.append(model.parameters(plan));
        tables.fits.append(model.fits());
    }
    let model_results: Vec<NamedRecord> = models.into_iter().map(|model| model.results).collect();
    tables.scores = scores_table(&model_scores::model_scores(&model_results, &plan.horizons));
    tables
}
