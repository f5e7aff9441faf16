//! Forecasts of the latent AR(1) model, from the end of the data or from the origins of a backtest.
//!
//! The filtered distribution of the last known state is a list of weighted nodes. The state h
//! periods ahead is phi^h times that state, plus normal noise with the variance
//! sigma² (1 + phi² + … + phi^(2h − 2)). An *origin* is a number of known periods.

use std::cell::OnceCell;
use std::ops::Range;

use tractable_core::error::{Result, refuse};
use tractable_core::stats;

use super::family::CountFamily;
use super::history::{self, WeightedState};
use super::posterior_mode::LatentArDynamics;
use super::{CountCovariates, LatentAr, LatentArInstance, offsets};
use crate::models::{
    BoxedDistribution, DensityTarget, ForecastPeriods, OriginForecasts, PredictiveDistribution,
};
use crate::numeric::random::{self, Rng};
use crate::numeric::vector;

/// The standard deviation of the noise that is added to a point of a `NextStateSampler`, as a
/// fraction of sigma. The rest of the innovation smooths the filter's nodes.
const NOISE_IN_SIGMA: f64 = 0.5;
/// The spacing of the points of a `NextStateSampler`, as a fraction of sigma. The density that they
/// give is then right to 1e-9.
const SPACING_IN_SIGMA: f64 = 0.4;
/// The number of points on each side of its mean that a node reaches, which is over seven standard
/// deviations.
const POINTS_PER_SIDE: usize = 16;

/// A sampler of the state in the first period after the origin.
///
/// Later counts can shift the filter's nodes, although not the distribution that they stand for. A
/// path that started from a node would depend on those counts. So the distribution is moved to the
/// multiples of a fixed spacing, with part of the innovation, and the rest is added to each draw.
struct NextStateSampler {
    sigma: f64,
    /// The first point, as a multiple of the spacing.
    first: f64,
    weights: Vec<f64>,
}

impl NextStateSampler {
    fn new(nodes: &[WeightedState], dynamics: LatentArDynamics) -> Self {
        let LatentArDynamics { phi, sigma, .. } = dynamics;
        let position = |node: &WeightedState| phi * node.state / (SPACING_IN_SIGMA * sigma);
        let lowest = stats::min(nodes.iter().map(position)).floor();
        let span = (stats::max(nodes.iter().map(position)) - lowest) as usize;
        let mut weights = vec![0.0; span + 2 * POINTS_PER_SIDE + 1];
        let precision = SPACING_IN_SIGMA.powi(2) / (1.0 - NOISE_IN_SIGMA.powi(2));
        for node in nodes {
            let offset = position(node) - lowest;
            let start = -offset.fract() - POINTS_PER_SIDE as f64;
            let mut densities: [f64; 2 * POINTS_PER_SIDE + 1] =
                std::array::from_fn(|point| -precision / 2.0 * (start + point as f64).powi(2));
            vector::map_in_place(&mut densities, vector::exp);
            stats::add_scaled(&mut weights[offset as usize..], node.weight, &densities);
        }
        Self {
            sigma,
            first: lowest - POINTS_PER_SIDE as f64,
            weights,
        }
    }

    fn draw(&self, rng: &mut Rng) -> f64 {
        let point = self.first + random::categorical(rng, &self.weights) as f64;
        self.sigma * (SPACING_IN_SIGMA * point + NOISE_IN_SIGMA * random::normal(rng))
    }
}

impl LatentAr {
    /// Returns the predictive distribution of the `future` periods, given the filtered `nodes` of
    /// the period before them. It has marginal distributions at the horizons that are `needed`.
    pub(super) fn forecast_from_nodes<'a>(
        &self,
        theta: &[f64],
        nodes: Vec<WeightedState>,
        future: &'a ForecastPeriods,
        needed: impl Fn(usize) -> bool,
    ) -> Result<PredictiveDistribution<'a>> {
        let covariates = CountCovariates {
            x: &future.x,
            exposures: future.exposure.as_deref(),
            periods: future.horizon,
        };
        let instance =
            LatentArInstance::new(self, theta, covariates, offsets(self.family, covariates));
        if self.family == CountFamily::Binomial
            && let Some(step) = instance
                .trials
                .iter()
                .position(|trials| trials.fract() != 0.0)
        {
            refuse!(
                "forecast.future: the number of trials at horizon {} is not a whole number. \
                 Correct it",
                step + 1
            );
        }
        let LatentArDynamics { phi, sigma, .. } = instance.dynamics;
        let mut marginals = Vec::new();
        let mut factor = 1.0;
        let mut variance = 0.0;
        for step in 0..if future.paths_only { 0 } else { future.horizon } {
            factor *= phi;
            variance = phi * phi * variance + sigma * sigma;
            let mut by_series: Vec<BoxedDistribution> = Vec::new();
            if needed(step + 1) {
                by_series.push(Box::new(instance.predictive(
                    step,
                    &nodes,
                    factor,
                    variance.sqrt(),
                )));
            }
            marginals.push(by_series);
        }
        let sampler = OnceCell::new();
        let path = move |rng: &mut Rng, path: &mut [f64], _: &mut [DensityTarget]| {
            let mut state = sampler
                .get_or_init(|| NextStateSampler::new(&nodes, instance.dynamics))
                .draw(rng);
            for (step, y) in path.iter_mut().enumerate() {
                if step > 0 {
                    state = phi * state + sigma * random::normal(rng);
                }
                *y = instance
                    .count_distribution(step)
                    .draw(instance.fixed_predictors[step] + state, rng);
            }
        };
        Ok(PredictiveDistribution {
            marginals,
            path_sampler: Box::new(path),
            importance_sampler: None,
            tail_index: vec![f64::INFINITY; future.horizon],
            even_moments: Vec::new(),
        })
    }
}

/// The filtered distribution of the state at each of a range of origins, for one parameter draw.
pub struct LatentArOrigins<'a> {
    model: &'a LatentAr,
    theta: Vec<f64>,
    /// The horizons that are scored.
    horizons: Vec<usize>,
    first_origin: usize,
    nodes: Vec<Vec<WeightedState>>,
}

impl<'a> LatentArOrigins<'a> {
    /// Runs the filter, or returns `None` if it fails.
    pub fn new(
        model: &'a LatentAr,
        theta: &[f64],
        origins: Range<usize>,
        horizons: &[usize],
    ) -> Option<Self> {
        let mut nodes = Vec::with_capacity(origins.len());
        let last_known = origins.start.checked_sub(1)?..origins.end - 1;
        history::for_each_filtered(
            model.instance(theta).filter_input(),
            last_known,
            |_, filtered| {
                nodes.push(filtered.nodes);
            },
        )
        .ok()?;
        (nodes.len() == origins.len()).then(|| Self {
            model,
            theta: theta.to_vec(),
            horizons: horizons.to_vec(),
            first_origin: origins.start,
            nodes,
        })
    }
}

impl OriginForecasts for LatentArOrigins<'_> {
    fn predictive_distribution<'a>(
        &'a self,
        origin: usize,
        future: &'a ForecastPeriods,
    ) -> Option<PredictiveDistribution<'a>> {
        let nodes = self.nodes[origin - self.first_origin].clone();
        let is_scored = |horizon| self.horizons.contains(&horizon);
        self.model
            .forecast_from_nodes(&self.theta, nodes, future, is_scored)
            .ok()
    }
}
