//! Univariate predictive distributions, with their quantiles, value at risk and expected shortfall.
//!
//! `Distribution` is the common interface. It is implemented here for finite mixtures of normal and
//! (possibly skewed) Student t components, for a rescaled distribution, for the weighted average
//! of several distributions, and for a distribution that is stored as a table.

mod component;
mod derived;
mod empirical;
mod interface;
mod mixture;
mod tabulated;
#[cfg(test)]
mod tabulated_tests;
#[cfg(test)]
mod tests;

pub use component::{CdfAndDensity, Component};
pub use derived::{AverageDistribution, ScaledDistribution};
pub use empirical::{EmpiricalDistribution, SortedWindow};
pub use interface::{CentreAndWidth, Distribution, JointDistribution, RiskMeasures};
pub use mixture::Mixture;
pub use tabulated::TabulatedDistribution;
