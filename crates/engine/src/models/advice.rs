//! What a series looks like, and what a kind advises for it. `init` writes that advice.

use serde_json::Value;

/// The sort of series, as far as the choice of a model depends on it.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Nature {
    /// Prices, an index or another level that is modelled by its changes.
    Prices,
    Returns,
    /// Counts in each period, which may be the differences of a cumulative count.
    Counts,
    Durations,
    /// A rate or level that follows its own past.
    Persistent,
    /// The changes of an interest rate, by the day, by the week or from one decision to the next.
    RateChanges,
}

/// The data as far as a first look tells.
pub struct Look {
    /// The sort of the first series.
    pub nature: Nature,
    pub several: bool,
    /// Whether the periods are weeks or shorter.
    pub frequent: bool,
    pub quarterly: bool,
    /// Whether the modelled values are changes, which may have either sign.
    pub differenced: bool,
    /// Whether so many changes or returns are exactly zero that some likelihoods have no bound.
    pub is_stale: bool,
    /// The share of the periods in which the series does not move, or repeats its last change.
    pub unchanged_share: f64,
    /// Whether counts vary around their local level by far more than a Poisson distribution allows.
    pub is_overdispersed: bool,
    /// Whether the observations are too few to show a variance that changes.
    pub is_short: bool,
    /// Whether the mean has regressors, from the file or from the calendar.
    pub has_regressors: bool,
}

impl Look {
    /// Whether the series is one of returns, or is to be made one at a high frequency.
    pub fn is_returns(&self) -> bool {
        self.nature == Nature::Returns || (self.nature == Nature::Prices && self.frequent)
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
