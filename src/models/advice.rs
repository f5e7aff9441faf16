//! What a series looks like, and what a kind advises for it. `init` writes that advice.

use serde_json::Value;

use crate::numeric::stats;
use crate::series::Series;
use crate::text::folded;

/// Roughness is the mean squared change over the variance: about two for independent values, and
/// near zero for a random walk. Prices lie below the first of these, durations above the second,
/// and returns above the third.
const SMOOTH: f64 = 0.25;
const ROUGH: f64 = 0.8;
const UNPREDICTABLE: f64 = 1.4;
/// Whole numbers are counts if they are at least this rough, and if their changes are at most this
/// many times as variable as a Poisson count with their mean.
const LEAST_COUNT_ROUGHNESS: f64 = 0.2;
const MOST_COUNT_DISPERSION: f64 = 10.0;
/// An index trends if it rises in this share of the periods, and by this factor in all.
const RISING_SHARE: f64 = 0.7;
const TREND_FACTOR: f64 = 1.5;
/// Durations vary by at least this share of their mean; an exponential law varies by all of it.
const LEAST_DURATION_SPREAD: f64 = 0.4;

/// What the values of a column seem to be.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Nature {
    Prices,
    Returns,
    Counts,
    Durations,
    /// A rate or level that follows its own past.
    Persistent,
}

impl Nature {
    /// `frequent` is whether the periods are weeks or shorter.
    pub fn of(series: &Series, frequent: bool) -> Self {
        let y = stats::present(&series.values);
        let changes = stats::differences(&y);
        let roughness = stats::mean_square(&changes) / stats::variance(&y);
        let least = stats::min(y.iter().copied());
        let positive = least > 0.0;
        let whole = least >= 0.0 && y.iter().all(|value| value.fract() == 0.0);
        let like_counts = roughness > LEAST_COUNT_ROUGHNESS
            && stats::mean_square(&changes) < MOST_COUNT_DISPERSION * stats::mean(&y);
        let rises =
            changes.iter().filter(|&&change| change > 0.0).count() as f64 / changes.len() as f64;
        let trends = rises > RISING_SHARE && stats::max(y.iter().copied()) > TREND_FACTOR * least;
        let name = folded(&series.name);
        let says = |words: &[&str]| words.iter().any(|word| name.contains(word));

        if positive && says(&["duration", "wait", "spell"]) {
            Self::Durations
        } else if positive && says(&["close", "price"]) {
            Self::Prices
        } else if whole && (says(&["count", "case"]) || least == 0.0 || like_counts) {
            Self::Counts
        } else if positive && roughness < SMOOTH && (frequent || trends) {
            Self::Prices
        } else if positive
            && roughness > ROUGH
            && stats::variance(&y).sqrt() > LEAST_DURATION_SPREAD * stats::mean(&y)
        {
            Self::Durations
        } else if roughness < UNPREDICTABLE {
            Self::Persistent
        } else {
            Self::Returns
        }
    }

    /// In words, for a comment.
    pub fn describe(self) -> &'static str {
        match self {
            Self::Prices => "prices or an index",
            Self::Returns => "returns",
            Self::Counts => "counts",
            Self::Durations => "durations",
            Self::Persistent => "a rate or level that follows its own past",
        }
    }
}

/// The data as far as a first look tells.
pub struct Look {
    /// That of the first series, before any transform.
    pub nature: Nature,
    pub several: bool,
    /// Whether the periods are weeks or shorter.
    pub frequent: bool,
    pub quarterly: bool,
    /// Whether the series is to be modelled in differences.
    pub differenced: bool,
    /// Whether so many changes or returns are exactly zero that some likelihoods have no bound.
    pub is_stale: bool,
}

impl Look {
    /// Whether the series is one of returns, or is to be made one at a high frequency.
    pub fn is_returns(&self) -> bool {
        if self.differenced {
            self.frequent
        } else {
            self.nature == Nature::Returns
        }
    }
}

/// One model in a list that is proposed.
pub struct Rival {
    pub name: &'static str,
    pub kind: &'static str,
    /// As JSON.
    pub options: &'static str,
    pub comment: &'static str,
}

/// An option that is worth writing out.
pub struct Suggestion {
    pub key: &'static str,
    pub value: Value,
    pub comment: &'static str,
}

/// What a kind would like of the configuration.
#[derive(Default)]
pub struct Advice {
    /// Whether prices are best left as they are, and not turned into returns.
    pub keeps_levels: bool,
    pub options: Vec<Suggestion>,
}

impl Advice {
    /// To set one option.
    pub fn option(key: &'static str, value: impl Into<Value>, comment: &'static str) -> Self {
        Self {
            keeps_levels: false,
            options: vec![Suggestion {
                key,
                value: value.into(),
                comment,
            }],
        }
    }
}
