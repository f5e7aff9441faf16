//! The time-varying VAR's predictive distributions from a range of backtest origins, for one
//! parameter draw. An origin is a number of known periods.
//!
//! The fast covariance form of the filter runs up to the first origin. The square-root form, which
//! forecast paths need, continues from there, and its state is kept at each origin.

use std::borrow::Cow;
use std::ops::Range;

use tractable_core::error::Evaluated;

use super::TvpVar;
use super::square_root_filter::TvpVarDynamics;
use crate::models::var_common::NormalWishart;
use crate::models::{ForecastPeriods, OriginForecasts, PredictiveDistribution};

/// The filter's state at each of a range of origins.
pub struct TvpVarOrigins<'a> {
    model: &'a TvpVar,
    theta: Vec<f64>,
    dynamics: TvpVarDynamics,
    first_origin: usize,
    /// The predicted distribution of the states in the first period after each origin.
    distributions: Vec<NormalWishart>,
}

impl<'a> TvpVarOrigins<'a> {
    /// Filters the data up to the last of the `origins`.
    pub fn new(model: &'a TvpVar, theta: &[f64], origins: Range<usize>) -> Evaluated<Self> {
        let inputs = model.filter_inputs(theta)?;
        let mut distribution = model.predicted_distribution(theta, &inputs, origins.start)?;
        let mut distributions = vec![distribution.clone()];
        let periods = origins.start..origins.end - 1;
        inputs.filter(&mut distribution, periods, |_, predicted| {
            distributions.push(predicted.clone());
        });
        Ok(Self {
            model,
            theta: theta.to_vec(),
            dynamics: inputs.dynamics,
            first_origin: origins.start,
            distributions,
        })
    }
}

impl OriginForecasts for TvpVarOrigins<'_> {
    fn predictive_distribution<'a>(
        &'a self,
        origin: usize,
        future: &'a ForecastPeriods,
    ) -> Option<PredictiveDistribution<'a>> {
        let forecaster = self.model.forecaster_at(
            &self.theta,
            origin,
            Cow::Borrowed(&self.dynamics),
            Cow::Borrowed(&self.distributions[origin - self.first_origin]),
            future,
        );
        Some(forecaster.predictive_distribution())
    }
}
