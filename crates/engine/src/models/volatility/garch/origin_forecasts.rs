//! The forecasts of a GARCH-type residual from many origins, for one parameter draw.
//!
//! The distribution of ln σ² at horizon h depends on the origin only through the variance at
//! horizon 1, and it is a smooth function of the logarithm of that. So the recursion is run once
//! from each node of the grid that lies near such a variance, and an origin's distribution is
//! interpolated from the twelve nodes around its own. That adds the error of one more step of the
//! recursion, about 1e-10.
//!
//! The grid is laid out from the first origin's variance, and each node's distribution depends on
//! that node alone. So no forecast depends on a later residual.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use super::dynamics::VarianceDynamics;
use super::forecast_recursion::{LogVarianceChain, MAX_LOG_VARIANCE_CHANGE, NEGLIGIBLE_WEIGHT};
use super::log_variance_grid::{GRID_STEP, INTERPOLATION_NODES, LagrangeWeights};
use super::past_shocks::{PastShocks, ShockWindow};
use super::residual_forecast::{
    ShiftedResidual, forecast_without_marginals, limit_next_variance, one_step_marginal,
};
use super::scale_mixture::ScaleMixture;
use super::shock_sampler::draw_shocks;
use super::shock_table::ShockTable;
use crate::models::volatility::process::{ResidualForecast, ResidualOriginForecasts};
use crate::models::{BoxedDistribution, ForecastPeriods};
use crate::numeric::banded_chain::NodeWeights;
use crate::numeric::random::Rng;
use crate::numeric::vector;

/// The weight below which an outer node is dropped under Student t shocks. A backtest needs no
/// moment beyond the mean, and the shock's own tail gives the density of a crash. Under normal shocks
/// that density comes from the outer nodes, so as many are kept as in a forecast.
const NEGLIGIBLE_WEIGHT_WITH_HEAVY_TAILS: f64 = 1e-10;
/// Shocks with more degrees of freedom than this are too near to normal for that.
const MAX_HEAVY_TAIL_DF: f64 = 20.0;

/// The distributions of ln σ² that follow from each node at horizon 1.
struct MultiStepDistributions {
    /// The variance of node 0.
    origin_variance: f64,
    /// For each node at horizon 1, the distribution at each of the horizons beyond 1 that are
    /// wanted. The list stops short where the variance overflows.
    by_node: BTreeMap<i64, Vec<NodeWeights>>,
    table: Arc<ShockTable>,
}

/// Returns the nodes from which a `variance` is interpolated on the grid whose node 0 has
/// `origin_variance`, or `None` if it is so far away that the grid's limits would affect it.
fn nodes_around(
    variance: f64,
    origin_variance: f64,
) -> Option<LagrangeWeights<INTERPOLATION_NODES>> {
    let change = (variance / origin_variance).ln();
    (change.abs() < MAX_LOG_VARIANCE_CHANGE / 4.0).then(|| LagrangeWeights::at(change / GRID_STEP))
}

impl MultiStepDistributions {
    /// Runs the recursion to the increasing `horizons`, from the nodes around each of the
    /// `variances`.
    fn new(dynamics: impl VarianceDynamics, variances: &[f64], horizons: &[usize]) -> Self {
        let origin_variance = variances[0];
        let negligible = if dynamics.shocks().df < MAX_HEAVY_TAIL_DF {
            NEGLIGIBLE_WEIGHT_WITH_HEAVY_TAILS
        } else {
            NEGLIGIBLE_WEIGHT
        };
        let mut chain = LogVarianceChain::new(dynamics, origin_variance, negligible);
        let mut run_from = |node: i64| {
            let mut distributions = Vec::new();
            let mut weights = NodeWeights::point_mass(node);
            for horizon in 2..=horizons[horizons.len() - 1] {
                let Some(next) = chain.step(&weights) else {
                    break;
                };
                weights = next;
                if horizons.contains(&horizon) {
                    distributions.push(weights.clone());
                }
            }
            distributions
        };
        let mut first_nodes: Vec<i64> = variances
            .iter()
            .filter_map(|&variance| Some(nodes_around(variance, origin_variance)?.first_node))
            .collect();
        first_nodes.sort_unstable();
        first_nodes.dedup();
        let mut by_node = BTreeMap::new();
        for first_node in first_nodes {
            for node in (first_node..).take(INTERPOLATION_NODES) {
                by_node.entry(node).or_insert_with(|| run_from(node));
            }
        }
        Self {
            origin_variance,
            by_node,
            table: Arc::new(ShockTable::new(*dynamics.shocks())),
        }
    }

    /// Returns the residual's distribution at the horizon with this index, when horizon 1 has this
    /// `variance`.
    fn interpolate(&self, variance: f64, horizon_index: usize) -> Option<ScaleMixture> {
        let interpolation = nodes_around(variance, self.origin_variance)?;
        let mut parts = Vec::with_capacity(INTERPOLATION_NODES);
        for (_, by_horizon) in self
            .by_node
            .range(interpolation.first_node..)
            .take(INTERPOLATION_NODES)
        {
            parts.push(by_horizon.get(horizon_index)?);
        }
        let weights =
            NodeWeights::combine(interpolation.values.into_iter().zip(parts.iter().copied()));
        Some(ScaleMixture::new(
            &weights,
            self.origin_variance,
            self.table.clone(),
        ))
    }
}

/// The forecasts of a GARCH-type residual from a range of origins.
pub struct GarchOriginForecasts<D> {
    dynamics: D,
    first_origin: usize,
    /// The variance at horizon 1 from each origin. The list stops short where the recursion
    /// underflows or overflows.
    next_variances: Vec<f64>,
    /// The horizons beyond 1 at which marginal distributions are wanted, in increasing order.
    later_horizons: Vec<usize>,
    /// The distributions at the `later_horizons`, if there are any.
    multi_step: Option<MultiStepDistributions>,
    /// The residual of every period before the last origin.
    e: Vec<f64>,
    /// σ² of every period up to the last origin's first target.
    variances: Vec<f64>,
    /// The standardised residuals, which are computed if a forecast resamples them.
    past_shocks: OnceLock<PastShocks>,
}

impl<D: VarianceDynamics> GarchOriginForecasts<D> {
    /// Prepares the forecasts from `first_origin` on, with marginal distributions at the increasing
    /// `marginal_horizons`. `e` holds the residuals before the last origin, and `variances` holds σ²
    /// of those periods and the next.
    pub fn new(
        dynamics: D,
        e: &[f64],
        variances: Vec<f64>,
        first_origin: usize,
        marginal_horizons: &[usize],
    ) -> Self {
        let valid_variances = variances.iter().take_while(|variance| variance.is_normal());
        let next_variances: Vec<f64> = valid_variances
            .skip(first_origin)
            .map(|&variance| limit_next_variance(variance))
            .collect();
        let mut later_horizons = marginal_horizons.to_vec();
        later_horizons.retain(|&horizon| horizon > 1);
        let mut multi_step = None;
        if !later_horizons.is_empty() && !next_variances.is_empty() {
            multi_step = Some(MultiStepDistributions::new(
                dynamics,
                &next_variances,
                &later_horizons,
            ));
        }
        Self {
            dynamics,
            first_origin,
            next_variances,
            later_horizons,
            multi_step,
            e: e.to_vec(),
            variances,
            past_shocks: OnceLock::new(),
        }
    }

    /// Returns the shocks that the paths from `origin` resample, if the `future` asks for that.
    fn shocks_to_resample(&self, origin: usize, future: &ForecastPeriods) -> Option<ShockWindow> {
        let count = future.resampled_shocks?;
        self.past_shocks
            .get_or_init(|| PastShocks::new(&self.e, &self.variances))
            .latest(origin, count)
    }
}

impl<D: VarianceDynamics> ResidualOriginForecasts for GarchOriginForecasts<D> {
    fn forecast(
        &self,
        origin: usize,
        means: &[f64],
        future: &ForecastPeriods,
    ) -> Option<ResidualForecast> {
        let variance = *self.next_variances.get(origin - self.first_origin)?;
        let first = one_step_marginal(&self.dynamics, variance, means[0]);
        if let Some(shocks) = self.shocks_to_resample(origin, future) {
            return Some(ResidualForecast {
                marginals: vec![vec![first]],
                ..shocks.into_forecast(self.dynamics, variance, future.horizon)
            });
        }
        let mut forecast = forecast_without_marginals(self.dynamics, variance, future.horizon);
        forecast.marginals.resize_with(means.len(), Vec::new);
        forecast.marginals[0].push(first);
        for (index, &horizon) in self.later_horizons.iter().enumerate() {
            if horizon <= means.len() {
                let residual = self.multi_step.as_ref()?.interpolate(variance, index)?;
                let marginal: BoxedDistribution = Box::new(ShiftedResidual {
                    residual: Box::new(residual),
                    shift: means[horizon - 1],
                    exact_variance: None,
                    has_mean: self.dynamics.has_multi_step_moments(),
                });
                forecast.marginals[horizon - 1].push(marginal);
            }
        }
        Some(forecast)
    }

    fn simulate_block(
        &self,
        origin: usize,
        future: &ForecastPeriods,
        rng: &mut Rng,
        residuals: &mut [f64],
        variances: &mut [f64],
    ) {
        let dynamics = self.dynamics;
        let path_count = residuals.len() / future.horizon;
        match self.shocks_to_resample(origin, future) {
            Some(shocks) => shocks.draw_into(rng, residuals),
            None => draw_shocks(*dynamics.shocks(), rng, residuals),
        }
        let mut next_variances = vec![self.next_variances[origin - self.first_origin]; path_count];
        vector::vectorised(
            #[inline(always)]
            || {
                let periods = residuals
                    .chunks_mut(path_count)
                    .zip(variances.chunks_mut(path_count));
                for (values, variances) in periods {
                    variances.copy_from_slice(&next_variances);
                    for (value, variance) in values.iter_mut().zip(&mut next_variances) {
                        let shock = *value;
                        *value = shock * variance.sqrt();
                        *variance = dynamics.next_variance(*variance, shock);
                    }
                }
            },
        );
    }

    fn replace_by_log_densities(&self, variances: &mut [f64], residuals: &[f64]) {
        self.dynamics
            .shocks()
            .write_log_densities(variances, residuals);
    }
}
