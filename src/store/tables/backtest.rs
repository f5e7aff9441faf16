//! Conversion of the results of a backtest to its output tables, whose columns `docs/backtests.md`
//! describes.
//!
//! A forecast is made from an origin, which is held as the number of periods that were known. Risk
//! is reported both for the value in the target period and for the cumulative sum up to it.

use super::states::periods;
use crate::store::backtest::BacktestTables;
use crate::store::frame::{Frame, Values};
use tractable_engine::inference::Problem;
use tractable_engine::inference::backtest::breaches::RiskTests;
use tractable_engine::inference::backtest::scores::{self, Contender, Score};
use tractable_engine::inference::backtest::{BacktestPlan, Outcome, Tail};

/// One model of a backtest, with its results.
pub struct Tested<'a> {
    /// The model's name, the labels of its series, and the record of its forecasts and fits.
    pub contender: Contender<'a>,
    /// The model built on the full sample.
    pub problem: &'a Problem,
}

/// A quantity whose risk is reported, with the group of columns that reports it.
struct Span {
    /// The prefix of the names of the quantity's columns.
    prefix: &'static str,
    /// The function that selects the quantity's tail measures from the outcome of a forecast.
    tail: fn(&Outcome) -> &Tail,
}

/// The two quantities whose risk is reported: the value in the target period, and the cumulative
/// sum up to that period.
const SPANS: [Span; 2] = [
    Span {
        prefix: "",
        tail: |outcome| &outcome.single.tail,
    },
    Span {
        prefix: "cumulative_",
        tail: |outcome| &outcome.summed,
    },
];

/// The risk tests of one series at one horizon and tail probability.
struct TestRow<'a> {
    series: &'a str,
    horizon: usize,
    /// The tail probability.
    level: f64,
    /// The tests of each of `RISK_QUANTITIES`.
    by_span: [RiskTests; 2],
}

impl Tested<'_> {
    /// Returns a table of `rows` rows whose only column is the model's name.
    fn named(&self, rows: usize) -> Frame {
        Frame::default().with_texts("model", vec![self.contender.name; rows])
    }

    /// Adds the column `origin`, which identifies the last period known at each of the `origins`:
    /// by its time, or by its number from one if there are no times.
    fn with_origins(&self, frame: Frame, origins: impl Iterator<Item = usize>) -> Frame {
        match self.problem.times() {
            Some(times) => {
                frame.with_times("origin", Some(&times), origins.map(|origin| origin - 1))
            }
            None => frame.with_integers("origin", origins),
        }
    }

    /// Returns the columns that identify the forecast of each outcome: model, series, horizon,
    /// origin and target period.
    fn about<'o>(&self, outcomes: impl Iterator<Item = &'o Outcome> + Clone) -> Frame {
        let labels = &self.contender.labels;
        let frame = self
            .named(outcomes.clone().count())
            .with_texts("series", outcomes.clone().map(|own| &labels[own.series]))
            .with_integers("horizon", outcomes.clone().map(|own| own.horizon));
        let frame = self.with_origins(frame, outcomes.clone().map(|own| own.origin));
        periods(frame, self.problem, outcomes.map(Outcome::target))
    }

    /// Returns the table `backtest.parquet`, with a row for each forecast.
    fn forecasts(&self) -> Frame {
        let outcomes = self.contender.record.outcomes.iter();
        let values = outcomes.clone().map(|Outcome { single, .. }| {
            [
                single.tail.observed,
                single.mean,
                single.median,
                single.lower,
                single.upper,
                single.log_score,
                single.tail.pit,
                single.crps,
            ]
        });
        let method = |own: &Outcome| {
            if own.is_simulated {
                "simulation"
            } else {
                "exact"
            }
        };
        self.about(outcomes.clone())
            .with_rows(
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
            .with_texts("method", outcomes.map(method))
    }

    /// Returns the table `backtest_risk.parquet`, with a row for each forecast and each of the tail
    /// probabilities `levels`.
    fn risk(&self, levels: &[f64]) -> Frame {
        let outcomes = self.contender.record.outcomes.iter();
        let rows = outcomes.flat_map(|own| (0..levels.len()).map(move |level| (own, level)));
        let mut frame = self
            .about(rows.clone().map(|(own, _)| own))
            .with_floats("level", rows.clone().map(|(_, level)| levels[level]));
        for Span { prefix, tail } in SPANS {
            let risks = rows
                .clone()
                .map(|(own, level)| tail(own).exposures[level].risk);
            let breaches = rows.clone().map(|(own, level)| tail(own).is_breach(level));
            frame = frame
                .with_floats(
                    format!("{prefix}observed"),
                    rows.clone().map(|(own, _)| tail(own).observed),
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
                    Values::MaybeFlag(breaches.collect()),
                );
        }
        frame
    }

    /// Computes the risk tests for every series, horizon and tail probability.
    fn test_rows(&self, plan: &BacktestPlan) -> Vec<TestRow<'_>> {
        let mut rows = Vec::new();
        for (series, label) in self.contender.labels.iter().enumerate() {
            for &horizon in &plan.horizons {
                let track = self.contender.record.track(series, horizon);
                let tails =
                    SPANS.map(|span| track.iter().copied().map(span.tail).collect::<Vec<_>>());
                for (number, &level) in plan.risk_levels.iter().enumerate() {
                    let by_span = tails
                        .each_ref()
                        .map(|tails| RiskTests::of(tails, horizon, number, level));
                    rows.push(TestRow {
                        series: label,
                        horizon,
                        level,
                        by_span,
                    });
                }
            }
        }
        rows
    }

    /// Returns the table `risk_tests.parquet`, with a row for each series, horizon and tail
    /// probability.
    fn risk_tests(&self, plan: &BacktestPlan) -> Frame {
        let rows = self.test_rows(plan);
        let mut frame = self
            .named(rows.len())
            .with_texts("series", rows.iter().map(|row| row.series))
            .with_integers("horizon", rows.iter().map(|row| row.horizon))
            .with_floats("level", rows.iter().map(|row| row.level));
        for (span, Span { prefix, .. }) in SPANS.iter().enumerate() {
            let tests = || rows.iter().map(|row| &row.by_span[span]);
            let named = |name: &str| format!("{prefix}{name}");
            let zones = tests().map(|test| test.zone.map(String::from));
            frame = frame
                .with_integers(&named("forecasts"), tests().map(|own| own.forecasts))
                .with_floats(named("expected"), tests().map(|own| own.expected))
                .with_integers(&named("breaches"), tests().map(|own| own.breaches))
                .with_floats(named("kupiec_p"), tests().map(|own| own.kupiec_p))
                .with_floats(
                    named("independence_p"),
                    tests().map(|own| own.independence_p),
                )
                .with_floats(named("conditional_p"), tests().map(|own| own.conditional_p))
                .with_floats(named("shortfall_p"), tests().map(|own| own.shortfall_p))
                .with(named("zone"), Values::MaybeText(zones.collect()));
        }
        frame
    }

    /// Returns the table `backtest_parameters.parquet`, with the posterior mean and interval of
    /// each free parameter at each origin. Imputed missing values are left out.
    fn parameters(&self, plan: &BacktestPlan) -> Frame {
        let names: Vec<&String> = self
            .problem
            .space
            .free()
            .filter(|parameter| !parameter.is_imputed())
            .map(|parameter| &parameter.name)
            .collect();
        let courses = self.contender.record.courses.iter().flatten();
        let rows = 0..courses.clone().count();
        let frame = self.named(rows.len()).with_texts(
            "parameter",
            rows.clone().map(|row| names[row % names.len()]),
        );
        self.with_origins(frame, rows.map(|row| plan.start + row / names.len()))
            .with_rows(
                ["mean", "lower", "upper"],
                courses.map(|own| [own.mean, own.lower, own.upper]),
            )
    }

    /// Returns the table `backtest_fits.parquet`, with a row for each time that the model was
    /// fitted.
    fn fits(&self) -> Frame {
        let refits = self.contender.record.refits.iter();
        self.with_origins(
            self.named(refits.len()),
            refits.clone().map(|fit| fit.origin),
        )
        .with_integers("periods", refits.clone().map(|fit| fit.origin - fit.first))
        .with_texts("reason", refits.clone().map(|fit| fit.occasion.name()))
        .with_flags("converged", refits.clone().map(|fit| fit.verdict.converged))
        .with_texts("verdict", refits.map(|fit| &fit.verdict.message))
    }
}

/// Returns the table `scores.parquet`, with a row for each model, series and horizon.
fn scores_table(scores: &[Score]) -> Frame {
    let standings = || scores.iter().map(|score| &score.standing);
    Frame::default()
        .with_texts("model", scores.iter().map(|score| &score.model))
        .with_texts("series", scores.iter().map(|score| &score.series))
        .with_integers("horizon", scores.iter().map(|score| score.horizon))
        .with_integers("forecasts", scores.iter().map(|score| score.forecasts))
        .with_rows(
            ["log_score", "crps", "rmse", "coverage"],
            scores
                .iter()
                .map(|score| [score.log_score, score.crps, score.rmse, score.coverage]),
        )
        .with_integers("rank", standings().map(|own| own.rank))
        .with_rows(
            ["gap", "gap_se", "stacking_weight"],
            standings().map(|own| [own.gap, own.gap_error, own.stacking_weight]),
        )
}

/// Returns all the tables of a backtest. In each table, the rows of one model follow those of
/// another.
pub fn backtest(models: Vec<Tested>, plan: &BacktestPlan) -> BacktestTables {
    let mut tables = BacktestTables::default();
    for model in &models {
        tables.forecasts.append(model.forecasts());
        tables.risk.append(model.risk(&plan.risk_levels));
        tables.risk_tests.append(model.risk_tests(plan));
        tables.parameters.append(model.parameters(plan));
        tables.fits.append(model.fits());
    }
    let contenders: Vec<Contender> = models.into_iter().map(|model| model.contender).collect();
    tables.scores = scores_table(&scores::scores(&contenders, &plan.horizons));
    tables
}
