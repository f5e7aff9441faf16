//! Computes the predictive distribution under each of some posterior draws of the parameters, and
//! simulates paths of the future observations from it.
//!
//! The distribution under a draw costs a pass of the model's filter. So everything that a forecast
//! needs from one draw is computed in one task: its closed forms, its share of the paths, and any
//! further paths behind the intervals of the risk measures.

use rayon::prelude::*;
use tractable_core::error::Result;
use tractable_core::stats;

use super::monte_carlo::{BATCHES, ForecastDraw, SimulatedForecast};
use super::path_set::{PathSet, TargetRisks};
use super::plan::{ForecastBudget, INTERVAL_PATH_DIVISOR, PoolMember};
use crate::inference::{Fit, Observer};
use crate::models::{BoxedDistribution, EvenMoments, ForecastPeriods, WeightedPathSampler};
use crate::numeric::random::{self, Rng, StreamPurpose};

/// The largest number of parameter draws over which the interval of a simulated risk measure is
/// taken.
const INTERVAL_DRAWS: usize = 100;
/// The smallest number of paths under each draw behind an interval. It puts some paths in a 1%
/// tail.
const MIN_INTERVAL_PATHS: usize = 200;

/// The parts of the predictive distribution under one parameter draw that are known in closed form.
pub struct DrawClosedForms {
    /// The index of the draw's model in a pool.
    pub member: usize,
    /// The draw's weight in the predictive distribution.
    pub weight: f64,
    /// The marginal distributions, indexed by horizon and then series, for the first horizons that
    /// have them.
    pub marginals: Vec<Vec<BoxedDistribution>>,
    /// The tail index at each horizon. Only moments of lower order exist.
    pub tail_index: Vec<f64>,
    /// The central moments of order 2, 4, 6 and 8 at each horizon where they are known.
    pub even_moments: Vec<EvenMoments>,
}

/// What one task computes, apart from its share of the paths.
struct DrawResults {
    closed_forms: DrawClosedForms,
    /// The log weight of each of its paths, if the forecast has conditions.
    log_weights: Vec<f64>,
    /// The risk measures of each target given the parameters, if the draw is behind the intervals.
    risks: Option<Vec<TargetRisks>>,
}

/// One model, with the periods that it forecasts.
struct MemberForecast<'a> {
    fit: &'a Fit,
    future: ForecastPeriods,
    /// The same periods, for a task whose closed forms are not needed.
    future_for_paths: ForecastPeriods,
}

/// A simulator of future paths under the draws of one fit, or of the fits of a pool.
struct ForecastSimulator<'a> {
    /// The models, which share their series, horizon, conditions and seed.
    members: Vec<MemberForecast<'a>>,
    /// Whether there is one model, whose parameters are known.
    is_point_mass: bool,
    risk_levels: &'a [f64],
    /// The parameter draw of each task.
    draws: Vec<ForecastDraw>,
    /// The tasks whose draws are behind the intervals of the risk measures, in increasing order.
    interval_tasks: Vec<usize>,
    /// The number of further paths that each of those tasks simulates.
    interval_paths: usize,
}

impl ForecastSimulator<'_> {
    fn is_conditional(&self) -> bool {
        !self.members[0].future.conditions.is_empty()
    }

    /// Returns the random stream with this `purpose` and `key`.
    fn stream(&self, purpose: StreamPurpose, key: usize) -> Rng {
        random::stream(self.members[0].fit.plan.seed, purpose, &[key])
    }

    /// Returns the closed forms and the sampler of paths under the draw of one `task`. The sampler
    /// gives each path's log weight, which is zero for a model that takes no conditions. Its third
    /// argument lists outcomes at which to evaluate densities, and a forecast passes an empty slice.
    fn predict(&self, task: usize) -> Result<(DrawClosedForms, WeightedPathSampler<'_>)> {
        let draw = self.draws[task];
        let member = &self.members[draw.member];
        let model = &member.fit.problem.model;
        let theta = member.fit.theta(draw.index);
        // With known parameters, the closed forms of the first task serve for all.
        let future = if task > 0 && self.is_point_mass {
            &member.future_for_paths
        } else {
            &member.future
        };
        let terminal_state = member.fit.terminal_state(draw.index);
        let distribution = model.predictive_distribution(&theta, &terminal_state, future)?;
        let closed_forms = DrawClosedForms {
            member: draw.member,
            weight: draw.weight,
            marginals: distribution.marginals,
            tail_index: distribution.tail_index,
            even_moments: distribution.even_moments,
        };
        // Only a VAR takes conditions.
        if let Some(autoregression) = model.autoregression() {
            return Ok((
                closed_forms,
                autoregression.weighted_path_sampler(&theta, &member.future_for_paths)?,
            ));
        }
        let sampler = distribution.path_sampler;
        let weighted_sampler: WeightedPathSampler = Box::new(move |rng, path, targets| {
            sampler(rng, path, targets);
            0.0
        });
        Ok((closed_forms, weighted_sampler))
    }

    /// Resamples the paths by their weights if the forecast has conditions, and otherwise returns
    /// them unchanged.
    fn resample_if_conditional(&self, paths: PathSet, log_weights: &[f64]) -> Result<PathSet> {
        if self.is_conditional() {
            paths.resampled(log_weights)
        } else {
            Ok(paths)
        }
    }

    /// Allocates `count` paths, filled with zeros.
    fn allocate_paths(&self, count: usize) -> PathSet {
        let MemberForecast { fit, future, .. } = &self.members[0];
        PathSet::zeros(count, fit.problem.data.y.len(), future.horizon)
    }

    /// Returns the risk measures of each target under one draw. Every draw gets the same random
    /// numbers, so the differences between draws are not simulation noise.
    fn risks_given_parameters(&self, sampler: &WeightedPathSampler) -> Result<Vec<TargetRisks>> {
        let mut paths = self.allocate_paths(self.interval_paths);
        let mut log_weights = Vec::new();
        for (i, path) in paths.values.chunks_mut(paths.target_count).enumerate() {
            let mut rng = self.stream(StreamPurpose::Interval, i);
            log_weights.push(sampler(&mut rng, path, &mut []));
        }
        Ok(self
            .resample_if_conditional(paths, &log_weights)?
            .risks(self.risk_levels))
    }

    /// Runs one `task`, which fills `values` with whole paths from a random stream of its own.
    fn run_task(&self, task: usize, values: &mut [f64]) -> Result<DrawResults> {
        let (closed_forms, sampler) = self.predict(task)?;
        let mut rng = self.stream(StreamPurpose::Forecast, task);
        let mut log_weights = Vec::new();
        let MemberForecast { fit, future, .. } = &self.members[0];
        for path in values.chunks_mut(future.horizon * fit.problem.data.y.len()) {
            let log_weight = sampler(&mut rng, path, &mut []);
            if self.is_conditional() {
                log_weights.push(log_weight);
            }
        }
        let mut risks = None;
        if self.interval_tasks.binary_search(&task).is_ok() {
            risks = Some(self.risks_given_parameters(&sampler)?);
        }
        Ok(DrawResults {
            closed_forms,
            log_weights,
            risks,
        })
    }
}

/// Chooses about `count` draws, which are shared among the `members` by their weights and evenly spaced
/// among each one's kept draws. The models alternate, so that any run of the draws represents the pool.
fn choose_draws(members: &[PoolMember], count: usize) -> Vec<ForecastDraw> {
    let mut positioned = Vec::new();
    for (member, PoolMember { fit, weight, .. }) in members.iter().enumerate() {
        let share = ((weight * count as f64).round() as usize).max(1);
        let indices = stats::evenly_spaced_indices(share, fit.plan.total_draws());
        for (rank, index) in indices.into_iter().enumerate() {
            let draw = ForecastDraw {
                member,
                index,
                weight: weight / share as f64,
            };
            positioned.push(((rank as f64 + 0.5) / share as f64, draw));
        }
    }
    positioned.sort_by(|(a, _), (b, _)| a.total_cmp(b));
    positioned.into_iter().map(|(_, draw)| draw).collect()
}

/// Returns the closed forms under evenly spaced posterior draws, and `budget.simulations` paths that
/// are divided equally among those draws.
pub fn predict_and_simulate(
    members: &[PoolMember],
    budget: ForecastBudget,
    observer: &dyn Observer,
) -> Result<(Vec<DrawClosedForms>, SimulatedForecast)> {
    let is_point_mass = members.len() == 1 && members[0].fit.is_point_mass();
    let draw_count = match members {
        // With known parameters all the draws are equal. Several are still taken, so that the paths are
        // simulated in parallel.
        _ if is_point_mass => BATCHES,
        [only] => budget.draws.min(only.fit.plan.total_draws()),
        _ => budget.draws,
    };
    let draws = choose_draws(members, draw_count);
    let task_count = draws.len();
    let interval_draws = if is_point_mass {
        0
    } else {
        task_count.min(INTERVAL_DRAWS)
    };
    let mut member_forecasts = Vec::new();
    for member in members {
        let future = ForecastPeriods {
            horizon: budget.horizon,
            ..member.plan.future.clone()
        };
        member_forecasts.push(MemberForecast {
            fit: member.fit,
            future_for_paths: ForecastPeriods {
                paths_only: true,
                ..future.clone()
            },
            future,
        });
    }
    let simulator = ForecastSimulator {
        members: member_forecasts,
        is_point_mass,
        risk_levels: &members[0].plan.risk_levels,
        interval_tasks: stats::evenly_spaced_indices(interval_draws, task_count),
        interval_paths: (budget.simulations / INTERVAL_PATH_DIVISOR).max(MIN_INTERVAL_PATHS),
        draws,
    };
    let paths_per_draw = budget.simulations.div_ceil(task_count);
    let mut paths = simulator.allocate_paths(task_count * paths_per_draw);
    let run_task = |(task, values): (usize, &mut [f64])| {
        observer.check_cancelled()?;
        let results = simulator.run_task(task, values);
        observer.advance(1.0 / task_count as f64);
        results
    };
    let results: Vec<DrawResults> = paths
        .values
        .par_chunks_mut(paths_per_draw * paths.target_count)
        .enumerate()
        .map(run_task)
        .collect::<Result<_>>()?;
    let mut closed_forms = Vec::new();
    let mut log_weights = Vec::new();
    let mut risks_by_draw = Vec::new();
    for result in results {
        closed_forms.push(result.closed_forms);
        log_weights.extend(result.log_weights);
        risks_by_draw.extend(result.risks);
    }
    if is_point_mass {
        closed_forms.truncate(1);
    }
    let simulations = SimulatedForecast {
        paths: simulator.resample_if_conditional(paths, &log_weights)?,
        draws: simulator.draws,
        paths_per_draw,
        risks_by_draw,
    };
    Ok((closed_forms, simulations))
}
