//! The types with which the `init` command chooses a model and its options.
//!
//! `init` writes a first configuration for a data file. It summarises the data as a `DataProfile`,
//! picks candidate models from that, and asks each model's kind for a `Recommendation` of options.

use serde_json::Value;

/// The type of a series, as far as the choice of a model depends on it.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum SeriesType {
    /// Prices, an index or another level that is modelled by its changes.
    Prices,
    /// Returns or growth rates, which are modelled as they are.
    Returns,
    /// Counts in each period, which may be the differences of a cumulative count.
    Counts,
    /// Durations, or other positive values.
    Durations,
    /// An autocorrelated rate or level.
    Persistent,
    /// The changes of an interest rate, by the day, by the week or from one decision to the next.
    RateChanges,
}

/// The features of a data set that determine which models `init` proposes.
pub struct DataProfile {
    /// The type of the first series.
    pub series_type: SeriesType,
    /// Whether several series are to be modelled jointly.
    pub is_multivariate: bool,
    /// Whether the periods are weeks or shorter.
    pub is_high_frequency: bool,
    /// Whether the periods are quarters.
    pub is_quarterly: bool,
    /// Whether the modelled values are changes, which may have either sign.
    pub is_differenced: bool,
    /// Whether so many changes or returns are exactly zero that some likelihoods are unbounded.
    pub has_many_zeros: bool,
    /// The fraction of the periods in which the series does not move, or repeats its last change.
    pub unchanged_fraction: f64,
    /// Whether counts vary around their local level by far more than a Poisson distribution allows.
    pub is_overdispersed: bool,
    /// Whether there are too few observations to estimate a time-varying variance.
    pub is_short: bool,
    /// Whether the modelled values are a level that rises in most periods.
    pub is_trending: bool,
    /// Whether the mean has regressors, from the file or from the calendar.
    pub has_regressors: bool,
}

impl DataProfile {
    /// Returns whether the modelled values are returns: either the series holds returns, or it
    /// holds high-frequency prices that will be converted to returns.
    pub fn is_returns(&self) -> bool {
        self.series_type == SeriesType::Returns
            || (self.series_type == SeriesType::Prices && self.is_high_frequency)
    }
}

/// One option that `init` should write under `[model]`.
pub struct RecommendedOption {
    pub key: &'static str,
    pub value: Value,
    /// An explanation that is written beside the option. It may be empty.
    pub comment: &'static str,
}

/// The settings that a kind of model recommends for data with a given profile.
#[derive(Default)]
pub struct Recommendation {
    /// Whether prices should be modelled as levels, and not converted to returns.
    pub keeps_levels: bool,
    pub options: Vec<RecommendedOption>,
}

impl Recommendation {
    /// Returns a recommendation to set one option and nothing else.
    pub fn option(key: &'static str, value: impl Into<Value>, comment: &'static str) -> Self {
        Self {
            keeps_levels: false,
            options: vec![RecommendedOption {
                key,
                value: value.into(),
                comment,
            }],
        }
    }
}
