//! The evaluation of a backtest's models: a verdict in words on each, and the tests that a model
//! fails.

use tractable_core::error::Result;
use tractable_core::text::format_percent;
use tractable_engine::inference::ForecastBasis;

use super::risk_tests::{BreachCount, RiskTestView};
use super::scores::{self, HorizonRanking};
use super::sequences::ForecastSequence;
use crate::report::exceedances::Exceedances;
use crate::report::period_unit::PeriodUnit;
use crate::store::{BacktestInfo, BacktestTables, DataFrame};

/// The backtest's conclusions about one model, in words.
pub struct ModelVerdict {
    pub model: String,
    /// One line on the scores of each series at each horizon, and then one on each risk test.
    pub lines: Vec<String>,
}

/// The results of a backtest, with the length of its periods.
pub struct Evaluation<'a> {
    pub info: &'a BacktestInfo,
    pub tables: &'a BacktestTables,
    pub unit: PeriodUnit,
    /// The forecasts of each model, series and horizon.
    pub(super) forecasts: Vec<ForecastSequence<'a>>,
    /// The forecasts of risk of each model, series, horizon and tail probability. There are none if risk
    /// is not shown.
    pub(super) risk_forecasts: Vec<ForecastSequence<'a>>,
}

/// Returns the rows of a backtest's table that share their model, series and horizon with the first
/// row that `model` has.
pub fn first_sequence(table: &DataFrame, model: &str) -> Result<DataFrame> {
    let models = table.texts("model")?;
    let series = table.texts("series")?;
    let horizons = table.integers("horizon")?;
    let first = models.iter().position(|name| name == model).unwrap_or(0);
    Ok(table.filter_rows(|row| {
        horizons[row] == horizons[first]
            && models[row] == models[first]
            && series[row] == series[first]
    }))
}

/// Returns the length of the periods in a backtest's table of `forecasts`.
pub fn period_unit(forecasts: &DataFrame) -> Result<PeriodUnit> {
    let Some(model) = forecasts.texts("model")?.first() else {
        return Ok(PeriodUnit::default());
    };
    // The combined table of a panel holds its times as text if the series differ in their kind.
    let times = first_sequence(forecasts, model)?
        .times("time")
        .ok()
        .flatten();
    let times = times.map(|mut times| {
        // In a panel, the several columns of y of one series repeat each time.
        times.values.dedup();
        times
    });
    Ok(PeriodUnit::from_times(times.as_ref()))
}

impl<'a> Evaluation<'a> {
    pub fn new(info: &'a BacktestInfo, tables: &'a BacktestTables) -> Result<Self> {
        let mut risk_forecasts = Vec::new();
        if info.shows_risk {
            risk_forecasts = ForecastSequence::all(&tables.risk)?;
        }
        Ok(Self {
            info,
            tables,
            unit: period_unit(&tables.forecasts)?,
            forecasts: ForecastSequence::all(&tables.forecasts)?,
            risk_forecasts,
        })
    }

    /// Returns whether `model` names a baseline.
    pub fn is_baseline(&self, model: &str) -> bool {
        let scores = &self.tables.scores;
        let mut names = scores.texts("model").unwrap_or_default().iter();
        let row = names.position(|name| name == model);
        row.and_then(|row| scores.optional_flag("baseline", row)) == Some(true)
    }

    /// Returns whether the forecasts of `model` at `horizon` were recalibrated, or drawn from its past
    /// shocks.
    pub fn is_recalibrated(&self, model: &str, horizon: usize) -> bool {
        let forecasts = &self.tables.forecasts;
        let methods = forecasts.texts("method").unwrap_or_default();
        let models = forecasts.texts("model").unwrap_or_default();
        let horizons = forecasts.integers("horizon").unwrap_or_default();
        let labels = [
            ForecastBasis::Recalibrated.name(),
            ForecastBasis::Resampled.name(),
        ];
        (0..methods.len()).any(|row| {
            horizons[row] as usize == horizon
                && models[row] == model
                && labels.contains(&methods[row].as_str())
        })
    }

    /// Returns the first horizon at which some forecast of `model` has no expected shortfall, if risk is
    /// shown.
    pub fn horizon_without_shortfall(&self, model: &str) -> Option<usize> {
        let lacks_shortfall = |sequence: &&ForecastSequence| {
            let shortfalls = sequence.floats("cumulative_expected_shortfall");
            shortfalls.is_ok_and(|shortfalls| shortfalls.iter().any(|loss| loss.is_nan()))
        };
        let mut of_model = (self.risk_forecasts.iter()).filter(|sequence| sequence.model == model);
        Some(of_model.find(lacks_shortfall)?.horizon)
    }

    /// Returns the ranking of the models at the shortest horizon.
    pub fn first_ranking(&self) -> Result<HorizonRanking> {
        let horizon = scores::horizons(&self.tables.scores)?
            .first()
            .copied()
            .unwrap_or(1);
        HorizonRanking::new(&self.tables.scores, horizon, self.unit)
    }

    /// Returns the risk tests of `model`, by horizon and then by tail probability. There are none if
    /// risk is not shown.
    pub fn risk_tests(&self, model: &str) -> Result<Vec<RiskTestView<'a>>> {
        let mut tests = Vec::new();
        if self.info.shows_risk {
            for test in RiskTestView::all(&self.tables.risk_tests, self.unit)? {
                if test.unprefixed_text("model")? == model && test.has_outcomes()? {
                    tests.push(test);
                }
            }
        }
        Ok(tests)
    }

    /// Returns the rows of the table of scores that belong to `model` and have a coverage, which
    /// leaves out the joint scores of several series.
    pub fn series_scores(&self, model: &str) -> Result<DataFrame> {
        let scores = &self.tables.scores;
        let models = scores.texts("model")?;
        let coverages = scores.floats("coverage")?;
        Ok(scores.filter_rows(|row| models[row] == model && !coverages[row].is_nan()))
    }

    /// Returns a phrase for each series and horizon at which the intervals of `model` missed the
    /// outcome too often.
    fn coverage_faults(&self, model: &str) -> Result<Vec<String>> {
        let scores = self.series_scores(model)?;
        let names_series = scores.group_by("series")?.len() > 1;
        let mut faults = Vec::new();
        for row in 0..scores.len() {
            let horizon = scores.integers("horizon")?[row] as usize;
            // Forecasts of h steps overlap, so only one in h is counted as independent.
            let trials = scores.integers("forecasts")?[row] as usize / horizon.max(1);
            let miss_rate = 1.0 - scores.floats("coverage")?[row];
            let misses = Exceedances {
                count: (miss_rate * trials as f64).round() as usize,
                trials,
                probability: 1.0 - self.info.level,
            };
            if misses.are_too_many() {
                let mut intervals = format!("{} intervals", format_percent(self.info.level));
                if names_series {
                    intervals += &format!(" of `{}`", scores.texts("series")?[row]);
                }
                faults.push(format!(
                    "the {intervals} {} are too narrow",
                    self.unit.ahead(horizon)
                ));
            }
        }
        Ok(faults)
    }

    /// Returns a phrase for each check that `model` fails, with its horizon. Those of risk come first.
    pub fn faults(&self, model: &str) -> Result<Vec<String>> {
        let mut faults = Vec::new();
        for test in self.risk_tests(model)? {
            if test.breach_count()? == BreachCount::NotableExcess {
                faults.push(format!(
                    "the {} has {:.1} times the expected breaches",
                    test.measure_name("VaR")?,
                    f64::from(test.breaches()?) / test.float("expected")?
                ));
            }
            faults.extend(test.failures()?);
        }
        faults.extend(self.coverage_faults(model)?);
        Ok(faults)
    }

    /// Returns a verdict on each model, in the order of their ranks on the first series at the
    /// shortest horizon. It covers the scores at every horizon and, if risk is shown, every risk test.
    pub fn model_verdicts(&self) -> Result<Vec<ModelVerdict>> {
        let scores = &self.tables.scores;
        let names_series = scores.group_by("series")?.len() > 1;
        let mut verdicts = Vec::new();
        for group in scores.group_by("model")? {
            let mut lines = Vec::new();
            for (row, model) in scores.texts("model")?.iter().enumerate() {
                if *model == group.key {
                    lines.push(scores::verdict(
                        scores,
                        row,
                        self.info.level,
                        self.unit,
                        names_series,
                    )?);
                }
            }
            for test in self.risk_tests(&group.key)? {
                lines.push(test.verdict()?);
            }
            verdicts.push(ModelVerdict {
                model: group.key,
                lines,
            });
        }
        Ok(verdicts)
    }
}
