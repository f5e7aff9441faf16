//! Baselines: the simple forecasts that a user already has, and that a model should beat.
//!
//! `returns.rs` has the baselines of risk management, `naive.rs` the random walk and its seasonal form,
//! and `autoregression.rs` the one baseline that is fitted. Each forecasts every series separately, and
//! uses no regressors.

mod autoregression;
mod naive;
mod returns;
mod series;
#[cfg(test)]
mod tests;

use std::fmt;

pub use autoregression::autoregression_model;
use serde::{Serialize, Serializer};
use tractable_core::stats;

use self::naive::Season;
use self::series::BaselineSeries;
use super::backtest_model::BacktestModel;
use super::plan::BacktestPlan;
use super::record::BacktestRecord;

/// The smallest number of observations before the first origin from which a variance or an empirical
/// distribution of returns is estimated.
const MIN_RETURNS: usize = 20;
/// The largest absolute mean, in standard deviations, of a series that counts as centred on zero. It is
/// about 0.3 for quarterly share returns, and above 0.7 for quarterly growth and inflation.
const MAX_STANDARDISED_MEAN: f64 = 0.5;
/// The smallest number of changes before the first origin from which their variance is estimated.
const MIN_CHANGES: usize = 3;
/// An autoregression needs this many observations before the first origin for each of its coefficients.
const OBSERVATIONS_PER_COEFFICIENT: usize = 3;
/// The largest number of lags of an autoregression, which is more than a year of weeks.
const MAX_LAGS: usize = 60;

/// One of the simple forecasts that `backtest.baselines` can name.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Baseline {
    /// Historical simulation.
    Historical,
    /// A normal distribution with an exponentially weighted moving average (EWMA) of the variance.
    Ewma,
    /// Historical simulation of the values divided by their EWMA standard deviation.
    FilteredHistorical,
    RandomWalk,
    SeasonalNaive,
    /// An autoregression with an intercept and normal errors.
    Autoregression {
        lags: usize,
    },
}

impl fmt::Display for Baseline {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Historical => write!(formatter, "historical"),
            Self::Ewma => write!(formatter, "ewma"),
            Self::FilteredHistorical => write!(formatter, "filtered-historical"),
            Self::RandomWalk => write!(formatter, "random-walk"),
            Self::SeasonalNaive => write!(formatter, "seasonal-naive"),
            Self::Autoregression { lags } => write!(formatter, "ar({lags})"),
        }
    }
}

impl Serialize for Baseline {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl BaselineSeries<'_> {
    /// Checks that the series is like a return, with enough values before the first origin.
    fn check_returns(&self) -> Result<(), String> {
        let values = stats::non_missing(self.before_start());
        if values.len() < MIN_RETURNS {
            return Err(format!(
                "it needs {MIN_RETURNS} observations before backtest.start, and there are {}",
                values.len()
            ));
        }
        // Two standard errors allow for chance in a short sample.
        let limit = MAX_STANDARDISED_MEAN + 2.0 / (values.len() as f64).sqrt();
        let has_both_signs = stats::min(values.clone()) < 0.0 && stats::max(values.clone()) > 0.0;
        if !has_both_signs || stats::mean(&values).abs() > limit * stats::variance(&values).sqrt() {
            return Err(format!(
                "it is for returns and other changes that are centred on zero, and {} is not",
                self.quoted_name()
            ));
        }
        Ok(())
    }

    /// Checks that the changes over a `season` vary before the first origin.
    fn check_changes(&self, season: &Season) -> Result<(), String> {
        let changes = stats::non_missing(&season.changes(self.before_start()));
        if changes.len() < MIN_CHANGES || changes.iter().all(|&change| change == 0.0) {
            return Err(format!(
                "it needs {MIN_CHANGES} changes of {} over {} before backtest.start, not all zero",
                self.quoted_name(),
                season.description
            ));
        }
        Ok(())
    }
}

impl Baseline {
    /// The baselines that have no number of lags.
    const WITHOUT_LAGS: [Self; 5] = [
        Self::Historical,
        Self::Ewma,
        Self::FilteredHistorical,
        Self::RandomWalk,
        Self::SeasonalNaive,
    ];

    /// Returns the baseline with this name, ignoring case and spaces.
    pub fn parse(name: &str) -> Option<Self> {
        let name: String = name.to_lowercase().split_whitespace().collect();
        if let Some(lags) = name
            .strip_prefix("ar(")
            .and_then(|rest| rest.strip_suffix(')'))
        {
            return lags.parse().ok().map(|lags| Self::Autoregression { lags });
        }
        (Self::WITHOUT_LAGS.into_iter()).find(|baseline| baseline.to_string() == name)
    }

    /// Returns the largest number of lags of an autoregression that the data before the first origin
    /// allow, or `None` if they allow no autoregression at all.
    pub fn max_lags(reference: &BacktestModel, plan: &BacktestPlan) -> Option<usize> {
        let all_series = BaselineSeries::all(reference, plan);
        let is_allowed = |&lags: &usize| {
            all_series.iter().all(|series| {
                let windows = series.before_start().windows(lags + 1);
                let complete = windows.filter(|rows| rows.iter().all(|value| !value.is_nan()));
                complete.count().min(plan.start) >= OBSERVATIONS_PER_COEFFICIENT * (lags + 2)
            })
        };
        (0..=MAX_LAGS).take_while(is_allowed).last()
    }

    /// Checks that the baseline suits every series of the `reference` model. The error says why not.
    pub fn check(self, reference: &BacktestModel, plan: &BacktestPlan) -> Result<(), String> {
        if let Self::Autoregression { lags } = self {
            return match Self::max_lags(reference, plan) {
                Some(max_lags) if lags <= max_lags => Ok(()),
                _ if lags > MAX_LAGS => Err(format!("it can have at most {MAX_LAGS} lags")),
                _ => Err(format!(
                    "it needs {} observations with all their lags before backtest.start",
                    OBSERVATIONS_PER_COEFFICIENT * (lags + 2)
                )),
            };
        }
        for series in BaselineSeries::all(reference, plan) {
            match self.season(reference)? {
                Some(season) => series.check_changes(&season)?,
                None => series.check_returns()?,
            }
        }
        Ok(())
    }

    /// Returns the baselines without lags that suit the data.
    pub fn suitable(reference: &BacktestModel, plan: &BacktestPlan) -> Vec<Self> {
        (Self::WITHOUT_LAGS.into_iter())
            .filter(|baseline| baseline.check(reference, plan).is_ok())
            .collect()
    }

    /// Returns the season of a naive forecast, which for the random walk is one period. It is `None` for
    /// the other baselines, and an error if the data have no season.
    fn season(self, reference: &BacktestModel) -> Result<Option<Season>, String> {
        let data = &reference.full_problem.data;
        match self {
            Self::RandomWalk => Ok(Some(Season::of_rows(1, data.len(), "one period"))),
            Self::SeasonalNaive => Season::of_calendar(data).map(Some),
            _ => Ok(None),
        }
    }

    /// Returns the number of past values that a historical simulation takes, if it is one.
    pub fn window(self) -> Option<usize> {
        match self {
            Self::Historical => Some(returns::HISTORICAL_WINDOW),
            Self::FilteredHistorical => Some(returns::FILTERED_WINDOW),
            _ => None,
        }
    }

    /// Forecasts and scores every series of the `reference` model, for which `check` must have passed.
    /// Returns `None` for an autoregression, which is backtested like any other model.
    pub fn record(self, reference: &BacktestModel, plan: &BacktestPlan) -> Option<BacktestRecord> {
        if let Self::Autoregression { .. } = self {
            return None;
        }
        let season = self.season(reference).ok()?;
        let mut records = Vec::new();
        for series in BaselineSeries::all(reference, plan) {
            let outcomes = match (self, &season) {
                (_, Some(season)) => naive::outcomes(&series, season),
                (Self::Historical, _) => returns::historical(&series),
                (Self::FilteredHistorical, _) => returns::filtered_historical(&series),
                _ => returns::ewma(&series),
            };
            records.push(BacktestRecord {
                outcomes,
                ..BacktestRecord::default()
            });
        }
        Some(BacktestRecord::from_separate_series(records))
    }
}
