//! Forecast paths and predictive densities for a dynamic linear model whose variances are random.
//!
//! ```text
//! y_t = F_t x_t + N(0, γ_t / λ_t),   x_t = G x_{t-1} + N(0, δ_t W)
//! ```
//!
//! Given the linear state at the forecast origin, the precisions λ_t and the scales γ_t and δ_t, an
//! observation at any horizon is normal. Each path draws the precisions and the scales, and
//! evaluates that normal density at each *target*, which is a future period with an outcome. The
//! mean over the paths estimates the predictive density.

use std::cell::OnceCell;

use tractable_core::stats::dot;

use super::DlmSimulator;
use crate::models::{DensityTarget, ForecastPathSampler};
use crate::numeric::distribution::Component;

/// The mean and the variance of the signal F_t x_t in one future period, given the linear state at
/// the forecast origin.
struct SignalMoments {
    mean: f64,
    /// For each future period s up to the target t, the variance that its system shocks add to the
    /// signal if δ_s is one. That is F_t G^(t−s) W (F_t G^(t−s))'.
    variances: Vec<f64>,
}

impl SignalMoments {
    /// Computes the moments in the future period `target`, counted from zero. `simulator` must be
    /// at the forecast origin, and `x` holds the future regressors.
    fn new(simulator: &DlmSimulator, x: &[Vec<f64>], target: usize) -> Self {
        let system = &simulator.model.system;
        // This closure applies `shocks` in `first_step`, propagates the state without further
        // shocks, and returns the signal at the target. An empty slice means no shocks.
        let signal_from = |first_step: usize, mut state: Vec<f64>, shocks: &[f64]| {
            system.step(first_step, &mut state, shocks);
            for step in first_step + 1..=target {
                system.step(step, &mut state, &[]);
            }
            system.signal(target, (x, target), &state)
        };
        let count = system.shock_positions.len();
        let mut variances = vec![0.0; target + 1];
        // Each column of the Cholesky factor of W is the impact of one independent standard normal
        // shock, so the squares of their effects add up.
        for shock in 0..count {
            let column = simulator.system_cholesky[shock..].iter().step_by(count);
            let impact: Vec<f64> = column.copied().collect();
            for (step, variance) in variances.iter_mut().enumerate() {
                *variance += signal_from(step, vec![0.0; system.size()], &impact).powi(2);
            }
        }
        Self {
            mean: signal_from(0, simulator.state.clone(), &[]),
            variances,
        }
    }
}

/// Returns a sampler of forecast paths that start from the simulator `origin`. `x` holds the future
/// regressors.
pub(super) fn path_sampler<'a>(
    origin: DlmSimulator<'a>,
    x: &'a [Vec<f64>],
) -> ForecastPathSampler<'a> {
    // The moments are the same for every path, so each is computed once, when a target first needs
    // it. The targets are sorted by period, and each has a single series.
    let moments_by_step: OnceCell<Vec<OnceCell<SignalMoments>>> = OnceCell::new();
    Box::new(move |rng, path, targets: &mut [DensityTarget]| {
        let mut simulator = origin.clone();
        let mut system_scales = Vec::new();
        let horizon = path.len();
        let mut targets = targets.iter_mut().peekable();
        for (step, y) in path.iter_mut().enumerate() {
            *y = simulator.step(x, step, rng);
            if targets.peek().is_none() {
                continue;
            }
            let [variance, observation_scale, system_scale] = simulator.variance_states;
            system_scales.push(system_scale);
            if let Some(target) = targets.next_if(|target| target.step == step) {
                let cells =
                    moments_by_step.get_or_init(|| (0..horizon).map(|_| OnceCell::new()).collect());
                let moments = cells[step].get_or_init(|| SignalMoments::new(&origin, x, step));
                let total_variance =
                    variance * observation_scale + dot(&moments.variances, &system_scales);
                let normal = Component::normal(moments.mean, total_variance.sqrt());
                target.log_densities[0] = normal.log_density(target.outcome[0]);
            }
        }
    })
}
