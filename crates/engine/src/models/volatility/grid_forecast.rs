//! The forecasts of a stochastic volatility model from the grid filter's predicted distribution of
//! its state.
//!
//! Without further observations, the state is a Markov chain with one transition matrix K on the
//! grid's nodes. With p its distribution at horizon 1, that at horizon h is
//!
//! ```text
//! p K^(h − 1)
//! ```
//!
//! A backtest has hundreds of origins on one grid, so it computes the rows of that power once. An
//! origin then costs one product of a vector and a matrix, at any horizon.

use std::ops::Range;
use std::sync::Arc;

use tractable_core::stats;

use super::latent::{FilteredVolatility, LatentVolatility};
use super::process::{
    ResidualForecast, ResidualOriginForecasts, ResidualPathSampler, SimulatedPeriod, fill_residuals,
};
use crate::filter::grid::{BLOCK_SIZE, Tile};
use crate::models::ForecastPeriods;
use crate::numeric::banded_chain::{NodeWeights, TransitionRows};
use crate::numeric::distribution::{Component, Mixture};
use crate::numeric::random::{self, Rng};
use crate::numeric::vector;

/// A node at either end of a distribution is dropped if its probability is below this. The filter
/// itself keeps less than that on ordinary days.
const NEGLIGIBLE_PROBABILITY: f64 = 1e-16;

/// Returns an endless iterator of simulated periods, the first of which has this `variance`.
pub fn simulate_from<L: LatentVolatility>(
    model: &L,
    mut variance: f64,
    rng: &mut Rng,
) -> impl Iterator<Item = SimulatedPeriod> {
    std::iter::repeat_with(move || {
        let step = model.simulate_step(variance, rng);
        SimulatedPeriod {
            residual: step.residual,
            variance: std::mem::replace(&mut variance, step.next_variance),
        }
    })
}

/// Returns the sampler of residual paths that start from one of the `nodes`, drawn by its weight.
pub fn path_sampler<L: LatentVolatility>(
    model: Arc<L>,
    nodes: Vec<L::NodeData>,
    weights: Vec<f64>,
) -> ResidualPathSampler {
    Box::new(move |rng, e, conditionals| {
        let node = &nodes[random::categorical(rng, &weights)];
        let periods = simulate_from(
            model.as_ref(),
            model.draw_predicted_variance(node, rng),
            rng,
        );
        fill_residuals(e, conditionals, periods, |period| {
            model.residual_given_variance(period.variance)
        });
    })
}

/// Returns the rows of K for the nodes of one block. They extend from the bulk of the next state's
/// distribution until a whole tile is negligible.
fn transition_rows_of_block<L: LatentVolatility>(model: &L, block: usize) -> Vec<NodeWeights> {
    let block_data =
        |block: usize| std::array::from_fn(|slot| model.node_data(block * BLOCK_SIZE + slot));
    let from: [L::NodeData; BLOCK_SIZE] = block_data(block);
    let tile_to = |block: usize| -> Tile {
        let to = block_data(block);
        vector::vectorised(
            #[inline(always)]
            || {
                if L::MISSING_HAS_OWN_MATRIX {
                    model.future_tile(&from, &to)
                } else {
                    model.tile(true, &from, &to)
                }
            },
        )
    };
    let is_significant = |tile: &Tile| stats::max(*tile) > NEGLIGIBLE_PROBABILITY;
    let block_count = model.node_count() / BLOCK_SIZE;
    let [first, last] = [from[0], from[BLOCK_SIZE - 1]]
        .map(|node| (model.central_destination(&node) / BLOCK_SIZE).min(block_count - 1));
    let central_blocks = first.min(last)..first.max(last) + 1;
    let mut tiles: Vec<Tile> = (0..central_blocks.start)
        .rev()
        .map(tile_to)
        .take_while(is_significant)
        .collect();
    let first_node = (central_blocks.start - tiles.len()) * BLOCK_SIZE;
    tiles.reverse();
    tiles.extend(central_blocks.clone().map(tile_to));
    tiles.extend(
        (central_blocks.end..block_count)
            .map(tile_to)
            .take_while(is_significant),
    );
    let row = |slot: usize| NodeWeights {
        first_node: first_node as i64,
        values: tiles
            .iter()
            .flat_map(|tile| &tile[slot * BLOCK_SIZE..][..BLOCK_SIZE])
            .copied()
            .collect(),
    };
    (0..BLOCK_SIZE).map(row).collect()
}

/// Returns the rows of K^(h − 1) for the `nodes`, indexed by the increasing `horizons` h, which are
/// all beyond 1, and then by node.
fn multi_step_rows<L: LatentVolatility>(
    model: &L,
    nodes: Range<i64>,
    horizons: &[usize],
) -> Vec<Vec<NodeWeights>> {
    let mut transitions = TransitionRows::default();
    // Rows are asked for in order, so the latest block serves eight of them.
    let mut latest_block = usize::MAX;
    let mut latest_rows = Vec::new();
    let mut compute_row = |node: i64| {
        let node = node as usize;
        if node / BLOCK_SIZE != latest_block {
            latest_block = node / BLOCK_SIZE;
            latest_rows = transition_rows_of_block(model, latest_block);
        }
        latest_rows[node % BLOCK_SIZE].clone()
    };
    let mut by_horizon = vec![Vec::new(); horizons.len()];
    for node in nodes {
        let mut weights = NodeWeights::point_mass(node);
        let mut horizon_reached = 1;
        for (rows, &horizon) in by_horizon.iter_mut().zip(horizons) {
            for _ in horizon_reached..horizon {
                weights = transitions.step(&weights, &mut compute_row);
                weights.trim(NEGLIGIBLE_PROBABILITY, 0.0);
            }
            horizon_reached = horizon;
            rows.push(weights.clone());
        }
    }
    by_horizon
}

/// Returns the distribution of the state in one `period` of `e`, given the residuals before it.
fn predicted_state<L: LatentVolatility>(
    filtered: &FilteredVolatility<L>,
    e: &[f64],
    period: usize,
) -> NodeWeights {
    let mut values: Vec<f64> = filtered
        .history
        .distribution(period)
        .map(|(_, mass)| mass)
        .collect();
    // The stored distribution lacks any factor that the model moved out of the transition.
    let previous_residual = if period > 0 { e[period - 1] } else { f64::NAN };
    let coefficient = filtered.grid.lagged_coefficient(previous_residual);
    if coefficient != 0.0 {
        let log_weight = |(node, mass): (&L::NodeData, f64)| {
            mass.ln() + coefficient * filtered.grid.emission_terms(node).slope
        };
        values = filtered
            .history
            .distribution(period)
            .map(log_weight)
            .collect();
        let largest = stats::max(values.iter().copied());
        vector::map_in_place(
            &mut values,
            #[inline(always)]
            move |value| vector::exp(value - largest),
        );
    }
    let inverse_total = 1.0 / vector::sum(&values);
    for value in &mut values {
        *value *= inverse_total;
    }
    let mut weights = NodeWeights {
        first_node: filtered.history.first_node(period) as i64,
        values,
    };
    weights.trim(NEGLIGIBLE_PROBABILITY, 0.0);
    weights
}

/// The forecasts from consecutive origins that share one grid.
struct SharedGrid<L: LatentVolatility> {
    model: Arc<L>,
    origins: Range<usize>,
    /// The distribution of the state at horizon 1, from each origin.
    next_states: Vec<NodeWeights>,
    /// The first node that any of the `next_states` has.
    first_start_node: i64,
    /// The rows of K^(h − 1), indexed by the later horizon h and then by node from
    /// `first_start_node` on.
    multi_step_rows: Vec<Vec<NodeWeights>>,
    /// The first node that is reached at any horizon.
    first_node: i64,
    /// The model's data for each node from `first_node` on.
    nodes: Vec<L::NodeData>,
    /// The distribution of the residual given each of the `nodes`.
    components: Vec<Component>,
}

impl<L: LatentVolatility> SharedGrid<L> {
    /// Returns the entries of `by_node`, a list from `first_node` on, for the nodes of `state`.
    fn select<'a, T>(&self, by_node: &'a [T], state: &NodeWeights) -> &'a [T] {
        &by_node[(state.first_node - self.first_node) as usize..][..state.values.len()]
    }

    /// Returns the distribution of the residual plus `mean`, when the state has this distribution.
    fn mixture(&self, state: &NodeWeights, mean: f64) -> Mixture {
        let weighted = |(component, &weight): (&Component, &f64)| Component {
            weight,
            location: component.location + mean,
            ..*component
        };
        Mixture {
            components: self
                .select(&self.components, state)
                .iter()
                .zip(&state.values)
                .map(weighted)
                .collect(),
        }
    }
}

/// The forecasts of a stochastic volatility model's residual from a range of origins.
pub struct GridOriginForecasts<L: LatentVolatility> {
    /// The horizons beyond 1 at which marginal distributions are wanted, in increasing order.
    later_horizons: Vec<usize>,
    grids: Vec<SharedGrid<L>>,
}

impl<L: LatentVolatility> GridOriginForecasts<L> {
    /// Returns forecasts without any origins yet, which will have marginal distributions at the
    /// increasing `marginal_horizons`.
    pub fn new(marginal_horizons: &[usize]) -> Self {
        let mut later_horizons = marginal_horizons.to_vec();
        later_horizons.retain(|&horizon| horizon > 1);
        Self {
            later_horizons,
            grids: Vec::new(),
        }
    }

    /// Adds the `origins` whose predicted distributions one pass of the filter over `e` has kept.
    pub fn add_pass(&mut self, filtered: FilteredVolatility<L>, e: &[f64], origins: Range<usize>) {
        let next_states: Vec<NodeWeights> = origins
            .clone()
            .map(|origin| predicted_state(&filtered, e, origin))
            .collect();
        let model = filtered.grid;
        let start_nodes = NodeWeights::covered_nodes(&next_states);
        let multi_step_rows = multi_step_rows(&model, start_nodes.clone(), &self.later_horizons);
        let all_nodes =
            NodeWeights::covered_nodes(multi_step_rows.iter().flatten().chain(&next_states));
        let nodes: Vec<L::NodeData> = all_nodes
            .clone()
            .map(|node| model.node_data(node as usize))
            .collect();
        self.grids.push(SharedGrid {
            origins,
            next_states,
            first_start_node: start_nodes.start,
            multi_step_rows,
            first_node: all_nodes.start,
            components: nodes
                .iter()
                .map(|node| model.residual_given_node(node, f64::NAN))
                .collect(),
            nodes,
            model: Arc::new(model),
        });
    }

    /// Returns the grid of an `origin`, and the distribution of the state at horizon 1 from there.
    fn at(&self, origin: usize) -> Option<(&SharedGrid<L>, &NodeWeights)> {
        let grid = self
            .grids
            .iter()
            .find(|grid| grid.origins.contains(&origin))?;
        Some((grid, &grid.next_states[origin - grid.origins.start]))
    }
}

impl<L: LatentVolatility> ResidualOriginForecasts for GridOriginForecasts<L> {
    fn forecast(
        &self,
        origin: usize,
        means: &[f64],
        future: &ForecastPeriods,
    ) -> Option<ResidualForecast> {
        let (grid, next_state) = self.at(origin)?;
        let mut forecast = ResidualForecast {
            marginals: Vec::new(),
            path_sampler: path_sampler(
                grid.model.clone(),
                grid.select(&grid.nodes, next_state).to_vec(),
                next_state.values.clone(),
            ),
            tail_index: vec![grid.model.tail_index(); future.horizon],
            even_moments: Vec::new(),
        };
        forecast.marginals.resize_with(means.len(), Vec::new);
        forecast.marginals[0].push(Box::new(grid.mixture(next_state, means[0])));
        for (&horizon, rows) in self.later_horizons.iter().zip(&grid.multi_step_rows) {
            if horizon <= means.len() {
                let rows = &rows[(next_state.first_node - grid.first_start_node) as usize..];
                let mut state = NodeWeights::combine(next_state.values.iter().copied().zip(rows));
                state.trim(NEGLIGIBLE_PROBABILITY, 0.0);
                forecast.marginals[horizon - 1]
                    .push(Box::new(grid.mixture(&state, means[horizon - 1])));
            }
        }
        Some(forecast)
    }

    /// The paths advance a period at a time, so that the processor works on several at once.
    fn simulate_block(
        &self,
        origin: usize,
        future: &ForecastPeriods,
        rng: &mut Rng,
        residuals: &mut [f64],
        variances: &mut [f64],
    ) {
        let Some((grid, next_state)) = self.at(origin) else {
            return residuals.fill(f64::NAN);
        };
        let path_count = residuals.len() / future.horizon;
        let nodes = grid.select(&grid.nodes, next_state);
        let mut total = 0.0;
        let mut cumulative_weights = next_state.values.clone();
        for weight in &mut cumulative_weights {
            total += *weight;
            *weight = total;
        }
        let mut next_variances = Vec::with_capacity(path_count);
        for _ in 0..path_count {
            let target = total * random::uniform(rng);
            let node = &nodes[cumulative_weights.partition_point(|&sum| sum < target)];
            next_variances.push(grid.model.draw_predicted_variance(node, rng));
        }
        for (residuals, variances) in residuals
            .chunks_mut(path_count)
            .zip(variances.chunks_mut(path_count))
        {
            variances.copy_from_slice(&next_variances);
            for (residual, variance) in residuals.iter_mut().zip(&mut next_variances) {
                let step = grid.model.simulate_step(*variance, rng);
                *residual = step.residual;
                *variance = step.next_variance;
            }
        }
    }

    fn replace_by_log_densities(&self, variances: &mut [f64], residuals: &[f64]) {
        // The distribution given a variance is the same on every grid.
        if let Some(grid) = self.grids.first() {
            for (value, &residual) in variances.iter_mut().zip(residuals) {
                *value = grid
                    .model
                    .residual_given_variance(*value)
                    .log_density(residual);
            }
        }
    }
}
