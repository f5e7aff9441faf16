//! Univariate predictive distributions, with their quantiles, value at risk and expected shortfall.
//!
//! `Distribution` is the common interface. It is implemented here for finite mixtures of normal and
//! (possibly skewed) Student t components, for a rescaled distribution, and for the average of
//! several distributions.

mod component;
mod derived;
mod interface;
mod mixture;
#[cfg(test)]
mod tests;

pub use component::{CdfAndDensity, Component};
pub use derived::{AverageDistribution, ScaledDistribution};
pub use interface::{CentreAndWidth, Distribution, JointDistribution, RiskMeasures};
pub use mixture::Mixture;
