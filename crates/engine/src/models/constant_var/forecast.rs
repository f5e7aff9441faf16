//! Forecast paths of the constant VAR, with or without conditions on future values.
//!
//! Given a draw of the coefficients B and the error covariance Σ, the future observations are
//! linear in the stacked standardised shocks ε ~ N(0, I). Let d be the conditioned values minus
//! their means. The conditions then have the form A ε = d, where A holds impulse responses. An
//! unconditional draw of ε becomes a conditional one by (Waggoner and Zha 1999)
//!
//! ```text
//! ε ← ε + A'(A A')⁻¹(d − A ε)
//! ```
//!
//! The importance weight of the draw of B and Σ is the density of d under N(0, A A'). A path is
//! row-major, with one value for each of the k series in each period. The conditions are sorted by
//! period, and a `step` counts periods from zero at the first one after the data.

use std::cell::{Cell, RefCell};

use nalgebra::{DMatrix, DVector};
use tractable_core::error::Evaluated;
use tractable_core::stats::{add_scaled, dot};

use super::ConstantVar;
use super::state_draw::ConstantVarDraw;
use super::svd_factorisation::ConstantVarPosterior;
use crate::models::var_common::VarSample;
use crate::models::{
    Autoregression, DensityTarget, ForecastPeriods, StabilityCriterion, VarLayout,
    WeightedPathSampler,
};
use crate::numeric::distribution::Component;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::LN_2PI;

/// The smallest number of paths between two evaluations of the predictive densities. A density in
/// closed form has far less variance than a quantile of the paths, and costs about as much as this
/// many paths.
const PATHS_PER_DENSITY: usize = 10;

/// The linear constraints A ε = d that the forecast conditions put on the shocks, for one draw of B
/// and Σ, in orthonormal form.
#[derive(Default)]
struct ShockConstraints {
    /// An orthonormal basis of the rows of A. Each vector covers the shocks up to the period of its
    /// condition.
    basis: Vec<Vec<f64>>,
    /// The inner product that the shocks must have with each basis vector.
    required_coordinates: Vec<f64>,
    /// The log density of the conditioned values given the draw, which is its log importance
    /// weight.
    log_density: f64,
}

impl ShockConstraints {
    /// Builds the constraints for the conditions of `future`, by Gram-Schmidt orthogonalisation of
    /// the rows of A. `last_observations` are the last `lags` rows of the data.
    fn new(
        draw: &ConstantVarDraw,
        layout: &VarLayout,
        last_observations: &[f64],
        future: &ForecastPeriods,
    ) -> Self {
        let mut constraints = Self::default();
        let Some(last_condition) = future.conditions.last() else {
            return constraints;
        };
        let k = layout.series_count;
        let means = draw.extend_observations(
            layout,
            last_observations,
            &future.x,
            &vec![0.0; (last_condition.step + 1) * k],
        );
        // The root C, with C'C = Σ, is row-major, so reading it by columns gives the impact matrix
        // C'.
        let impact = DMatrix::from_column_slice(k, k, &draw.covariance_root);
        let responses =
            layout.responses_from_impact(&draw.coefficients, impact, last_condition.step);
        for condition in &future.conditions {
            // A condition's row of A holds the responses of its series to the shocks of each period
            // up to its own, earliest period first.
            let mut loadings = Vec::with_capacity((condition.step + 1) * k);
            for response in responses[..=condition.step].iter().rev() {
                loadings.extend(response.row(condition.series).iter());
            }
            let mut deviation = condition.value
                - means[last_observations.len() + condition.step * k + condition.series];
            for (basis_vector, coordinate) in constraints
                .basis
                .iter()
                .zip(&constraints.required_coordinates)
            {
                let projection = dot(basis_vector, &loadings);
                add_scaled(&mut loadings, -projection, basis_vector);
                deviation -= projection * coordinate;
            }
            // Given the earlier conditions, what remains of `deviation` is normal with the mean
            // zero and this standard deviation.
            let sd = dot(&loadings, &loadings).sqrt();
            constraints.log_density -= sd.ln() + (LN_2PI + (deviation / sd).powi(2)) / 2.0;
            constraints
                .basis
                .push(loadings.into_iter().map(|loading| loading / sd).collect());
            constraints.required_coordinates.push(deviation / sd);
        }
        constraints
    }

    /// Projects an unconditional draw of the `shocks` onto the set on which the conditions hold.
    fn impose(&self, shocks: &mut [f64]) {
        for (basis_vector, coordinate) in self.basis.iter().zip(&self.required_coordinates) {
            add_scaled(shocks, coordinate - dot(basis_vector, shocks), basis_vector);
        }
    }
}

/// Writes the marginal and joint log densities of each target's outcome, which is multivariate
/// normal given the `draw`. The `targets` must be in order of horizon. Any forecast conditions are
/// ignored.
fn write_log_densities(
    draw: &ConstantVarDraw,
    layout: &VarLayout,
    last_observations: &[f64],
    future: &ForecastPeriods,
    targets: &mut [DensityTarget],
) {
    let Some(last_step) = targets.last().map(|target| target.step) else {
        return;
    };
    let k = layout.series_count;
    let rows = draw.extend_observations(
        layout,
        last_observations,
        &future.x,
        &vec![0.0; (last_step + 1) * k],
    );
    let impact = DMatrix::from_column_slice(k, k, &draw.covariance_root);
    let responses = layout.responses_from_impact(&draw.coefficients, impact, last_step);
    // The covariance of the forecast error at a step is the sum of Ψ_h Ψ_h' over the impulse
    // responses Ψ_h from horizon zero to that step.
    let mut covariance = DMatrix::zeros(k, k);
    let mut next_horizon = 0;
    for target in targets {
        for response in &responses[next_horizon..=target.step] {
            covariance.gemm(1.0, response, &response.transpose(), 1.0);
        }
        next_horizon = target.step + 1;
        let means = &rows[last_observations.len() + target.step * k..][..k];
        for (series, &mean) in means.iter().enumerate() {
            let normal = Component::normal(mean, covariance[(series, series)].sqrt());
            target.log_densities[series] = normal.log_density(target.outcome[series]);
        }
        if let Some(cholesky) = covariance.clone().cholesky() {
            let errors = DVector::from_row_slice(&target.outcome) - DVector::from_row_slice(means);
            let squared_distance = errors.dot(&cholesky.solve(&errors));
            target.joint_log_density =
                -(k as f64 * LN_2PI + cholesky.ln_determinant() + squared_distance) / 2.0;
        }
    }
}

/// Returns the number of paths that share one draw of B and Σ. It is chosen from rough operation
/// counts, so that the draws take about twice the work of the paths.
fn paths_per_draw(layout: &VarLayout, future: &ForecastPeriods) -> usize {
    let k = layout.series_count;
    let l = layout.column_count();
    let condition_count = future.conditions.len();
    let conditioned_horizon = future.conditions.last().map_or(0, |last| last.step + 1);
    let draw_cost =
        3 * l * l / 2 + conditioned_horizon * (l * k + condition_count * condition_count / 2);
    let path_cost = future.horizon * l + conditioned_horizon * condition_count;
    (draw_cost / (2 * path_cost)).max(1)
}

impl ConstantVar {
    /// Returns the last `lags` observations, row-major and oldest first, with any imputed values in
    /// place. They are the lags of the first forecast period.
    pub(super) fn last_observations(&self, theta: &[f64]) -> Vec<f64> {
        self.sample.lagged_observations(
            self.sample.period_count(),
            self.sample.unpack_parameters(theta),
        )
    }

    /// Returns a sampler that writes a forecast path which meets the conditions of `future`, and
    /// returns its log importance weight. Consecutive paths share a draw from the `posterior`.
    pub(super) fn forecast_path_sampler<'a>(
        &'a self,
        posterior: ConstantVarPosterior<'a>,
        last_observations: Vec<f64>,
        future: &'a ForecastPeriods,
    ) -> WeightedPathSampler<'a> {
        /// A draw of B and Σ that several paths share, with its constraints and the number of paths
        /// that it has yet to produce.
        struct SharedDraw {
            draw: ConstantVarDraw,
            constraints: ShockConstraints,
            remaining_paths: usize,
        }
        let layout = &self.sample.layout;
        let current: RefCell<Option<SharedDraw>> = RefCell::default();
        let paths_until_density = Cell::new(0usize);
        Box::new(move |rng, path, targets| {
            paths_until_density.set(paths_until_density.get().saturating_sub(1));
            let mut current = current.borrow_mut();
            current.take_if(|shared| shared.remaining_paths == 0);
            let SharedDraw {
                draw,
                constraints,
                remaining_paths,
            } = current.get_or_insert_with(|| {
                let draw = posterior.draw(rng);
                let constraints = ShockConstraints::new(&draw, layout, &last_observations, future);
                if paths_until_density.get() == 0 {
                    write_log_densities(&draw, layout, &last_observations, future, targets);
                    paths_until_density.set(PATHS_PER_DENSITY);
                }
                SharedDraw {
                    draw,
                    constraints,
                    remaining_paths: paths_per_draw(layout, future),
                }
            });
            *remaining_paths -= 1;
            path.fill_with(|| random::normal(rng));
            constraints.impose(path);
            let rows = draw.extend_observations(layout, &last_observations, &future.x, path);
            path.copy_from_slice(&rows[last_observations.len()..]);
            // The conditions already hold up to rounding error. This makes them exact.
            for condition in &future.conditions {
                path[condition.step * layout.series_count + condition.series] = condition.value;
            }
            constraints.log_density
        })
    }
}

impl Autoregression for ConstantVar {
    fn sample(&self) -> &VarSample {
        &self.sample
    }

    fn weighted_path_sampler<'a>(
        &'a self,
        theta: &[f64],
        future: &'a ForecastPeriods,
    ) -> Evaluated<WeightedPathSampler<'a>> {
        Ok(self.forecast_path_sampler(
            self.posterior(theta)?,
            self.last_observations(theta),
            future,
        ))
    }

    fn stability_criterion(&self) -> StabilityCriterion {
        StabilityCriterion::MINNESOTA
    }

    fn draw_last_coefficients(
        &self,
        theta: &[f64],
        count: usize,
        rng: &mut Rng,
    ) -> Evaluated<Vec<Vec<f64>>> {
        let posterior = self.posterior(theta)?;
        Ok((0..count)
            .map(|_| posterior.draw(rng).coefficients)
            .collect())
    }
}
