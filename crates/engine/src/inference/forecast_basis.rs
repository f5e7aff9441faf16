//! The methods by which the figures of a forecast are computed, as the column `method` names them.

use serde::{Deserialize, Serialize};

/// The method by which the figures of one series at one horizon were computed.
#[derive(Clone, Copy, PartialEq, Debug, Serialize, Deserialize)]
pub enum ForecastBasis {
    /// The figures come from the model's closed-form distribution.
    Exact,
    /// The figures come from a closed form that only approximates the model's distribution.
    Approximate,
    /// The figures come from simulated paths.
    Simulation,
    /// The user has given the value as a condition of the forecast.
    Condition,
    /// The model's one-step distribution has been recalibrated by its past forecasts.
    Recalibrated,
    /// The figures come from paths whose shocks were resampled from the past ones.
    Resampled,
    /// The figures come from the empirical distribution of past values, which has no density.
    Empirical,
    /// The figures come from the mixture of several models' tabulated distributions.
    Pooled,
}

impl ForecastBasis {
    /// Returns the name of the method in the output tables.
    pub fn name(self) -> &'static str {
        match self {
            Self::Exact => "exact",
            Self::Approximate => "approximate",
            Self::Simulation => "simulation",
            Self::Condition => "condition",
            Self::Recalibrated => "recalibrated",
            Self::Resampled => "resampled",
            Self::Empirical => "empirical",
            Self::Pooled => "pooled",
        }
    }
}
