//! The kinds of series that `init` distinguishes. The kind determines which transforms and models
//! it proposes for a column.

/// The kind of series that a data column holds.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum ColumnContent {
    /// Traded prices or exchange rates.
    Prices,
    /// An index or an aggregate that grows, such as the CPI.
    Index,
    /// Returns, or other changes that are close to white noise and have either sign.
    Returns,
    /// The logarithm of a price or of an index.
    Logarithm,
    /// An interest rate, a yield or a spread.
    Rate,
    /// Any other percentage, such as unemployment, inflation or the share of visits for an illness.
    Percentage,
    /// A rate that stays constant between rare changes, such as a central bank's policy rate.
    StepRate,
    /// The number of events in each period.
    Counts,
    /// The number of events to date.
    CumulativeCounts,
    /// A running total of an amount that is not a count.
    CumulativeAmounts,
    /// Positive amounts that are skewed, such as trading volumes.
    Volumes,
    /// Waiting times, or other positive values that vary widely and have little autocorrelation.
    Durations,
    /// Any other series, which is modelled as a level that depends on its own past.
    Level,
}

/// The most likely content of a column, with any plausible alternative.
#[derive(Clone, Copy)]
pub struct ColumnClassification {
    pub content: ColumnContent,
    /// A second content that the evidence does not rule out, about which `init` may ask the user.
    pub alternative: Option<ColumnContent>,
}

impl ColumnContent {
    /// Returns a phrase that names this content, for the comments and questions in the
    /// configuration.
    pub fn description(self) -> &'static str {
        match self {
            Self::Prices => "prices",
            Self::Index => "an index or a growing aggregate",
            Self::Returns => "returns",
            Self::Rate => "a rate, a yield or a spread",
            Self::Logarithm => "the logarithm of a price or an index",
            Self::Percentage => "a percentage",
            Self::StepRate => "a rate that changes rarely, in steps",
            Self::Counts => "counts of events in each period",
            Self::CumulativeCounts => "cumulative counts",
            Self::CumulativeAmounts => "a running total",
            Self::Volumes => "volumes or amounts",
            Self::Durations => "durations or other positive values",
            Self::Level => "a measured level",
        }
    }

    /// Returns whether the series consists of counts, either per period or cumulative.
    pub fn is_counts(self) -> bool {
        matches!(self, Self::Counts | Self::CumulativeCounts)
    }

    /// Returns a classification as this content, with no alternative.
    pub fn unambiguous(self) -> ColumnClassification {
        ColumnClassification {
            content: self,
            alternative: None,
        }
    }

    /// Returns a classification as this content, with an `alternative` that cannot be ruled out.
    pub fn with_alternative(self, alternative: Self) -> ColumnClassification {
        ColumnClassification {
            content: self,
            alternative: Some(alternative),
        }
    }
}
