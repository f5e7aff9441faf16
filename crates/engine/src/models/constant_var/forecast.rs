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
//! row-major, with one value for each of the k series in each period.

use std::cell::{Cell, RefCell};

use nalgebra::{DMatrix, DVector};

use super::ConstantVar;
use super::draw::Draw;
use super::spectrum::Posterior;
use crate::models::autoregression::Sample;
use crate::models::traits::Autoregression;
use crate::models::{DensityTarget, Future, Layout, WeightedSource};
use crate::numeric::distribution::Component;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::LN_2PI;
use tractable_core::error::Evaluated;
use tractable_core::stats::{add_scaled, dot};

/// The smallest number of paths between two evaluations of the predictive densities. A density in
/// closed form has far less variance than a quantile of the paths, and costs about as much as this
/// many paths.
const PATHS_PER_DENSITY: usize = 10;

/// The linear constraints A ε = d that the forecast conditions put on the shocks, for one draw of B
/// and Σ, in orthonormal form.
#[derive(Default)]
struct Constraint {
    /// An orthonormal basis of the rows of A. Each vector covers the shocks up to the period of its
    /// condition.
    directions: Vec<Vec<f64>>,
    /// The inner product that the shocks must have with each basis vector.
    positions: Vec<f64>,
    /// The log density of the conditioned values given the draw, which is its log importance
    /// weight.
    log_density: f64,
}

impl Constraint {
    /// Builds the constraints for the conditions of `future`, by Gram-Schmidt orthogonalisation of
    /// the rows of A. `last_observations` are the last `lags` rows of the data.
    fn new(draw: &Draw, layout: &Layout, recent: &[f64], future: &Future) -> Self {
        let mut constraint = Self::default();
        let Some(last) = future.conditions.last() else {
            return constraint;
        };
        let k = layout.series;
        let means = draw.continuation(layout, recent, &future.x, &vec![0.0; (last.step + 1) * k]);
        let impact = DMatrix::from_column_slice(k, k, &draw.covariance_root);
        let impulses = layout.propagate(&draw.coefficients, impact, last.step);
        for condition in &future.conditions {
            let mut loadings = Vec::with_capacity((condition.step + 1) * k);
            for impulse in impulses[..=condition.step].iter().rev() {
                loadings.extend(impulse.row(condition.series).iter());
            }
            let mut distance =
                condition.value - means[recent.len() + condition.step * k + condition.series];
            for (direction, position) in constraint.directions.iter().zip(&constraint.positions) {
                let share = dot(direction, &loadings);
                add_scaled(&mut loadings, -share, direction);
                distance -= share * position;
            }
            let sd = dot(&loadings, &loadings).sqrt();
            constraint.log_density -= sd.ln() + (LN_2PI + (distance / sd).powi(2)) / 2.0;
            constraint
                .directions
                .push(loadings.into_iter().map(|loading| loading / sd).collect());
            constraint.positions.push(distance / sd);
        }
        constraint
    }

    /// Projects an unconditional draw of the `shocks` onto the set on which the conditions hold.
    fn impose(&self, shocks: &mut [f64]) {
        for (direction, position) in self.directions.iter().zip(&self.positions) {
            add_scaled(shocks, position - dot(direction, shocks), direction);
        }
    }
}

/// Writes the marginal and joint log densities of each target's outcome, which is multivariate
/// normal given the `draw`. The `targets` must be in order of horizon. Any forecast conditions are
/// ignored.
fn write_log_densities(
    draw: &Draw,
    layout: &Layout,
    recent: &[f64],
    future: &Future,
    targets: &mut [DensityTarget],
) {
    let Some(furthest) = targets.last().map(|target| target.step) else {
        return;
    };
    let k = layout.series;
    let rows = draw.continuation(layout, recent, &future.x, &vec![0.0; (furthest + 1) * k]);
    let impact = DMatrix::from_column_slice(k, k, &draw.covariance_root);
    let impulses = layout.propagate(&draw.coefficients, impact, furthest);
    let mut covariance = DMatrix::zeros(k, k);
    let mut summed = 0;
    for target in targets {
        for impulse in &impulses[summed..=target.step] {
            covariance.gemm(1.0, impulse, &impulse.transpose(), 1.0);
        }
        summed = target.step + 1;
        let means = &rows[recent.len() + target.step * k..][..k];
        for (series, &mean) in means.iter().enumerate() {
            let normal = Component::normal(mean, covariance[(series, series)].sqrt());
            target.log_densities[series] = normal.log_density(target.outcome[series]);
        }
        if let Some(cholesky) = covariance.clone().cholesky() {
            let errors = DVector::from_row_slice(&target.outcome) - DVector::from_row_slice(means);
            let distance = errors.dot(&cholesky.solve(&errors));
            target.joint_log_density =
                -(k as f64 * LN_2PI + cholesky.ln_determinant() + distance) / 2.0;
        }
    }
}

/// Returns the number of paths that share one draw of B and Σ. It is chosen from rough operation
/// counts, so that the draws take about twice the work of the paths.
fn paths_per_draw(layout: &Layout, future: &Future) -> usize {
    let k = layout.series;
    let l = layout.columns();
    let conditions = future.conditions.len();
    let reach = future.conditions.last().map_or(0, |last| last.step + 1);
    let draw = 3 * l * l / 2 + reach * (l * k + conditions * conditions / 2);
    let path = future.horizon * l + reach * conditions;
    (draw / (2 * path)).max(1)
}

impl ConstantVar {
    /// Returns the last `lags` observations, row-major and oldest first, with any imputed values in
    /// place. They are the lags of the first forecast period.
    pub(super) fn recent(&self, theta: &[f64]) -> Vec<f64> {
        self.sample
            .past(self.sample.periods(), self.sample.blanks(theta))
    }

    /// Returns a sampler that writes a forecast path which meets the conditions of `future`, and
    /// returns its log importance weight. Consecutive paths share a draw from the `posterior`.
    pub(super) fn paths_from<'a>(
        &'a self,
        posterior: Posterior<'a>,
        recent: Vec<f64>,
        future: &'a Future,
    ) -> WeightedSource<'a> {
        /// A draw of B and Σ that several paths share, with its constraints and the number of paths
        /// that it has yet to produce.
        struct Serving {
            draw: Draw,
            constraint: Constraint,
            left: usize,
        }
        let layout = &self.sample.layout;
        let current: RefCell<Option<Serving>> = RefCell::default();
        let paths_until_density = Cell::new(0usize);
        Box::new(move |rng, path, targets| {
            paths_until_density.set(paths_until_density.get().saturating_sub(1));
            let mut current = current.borrow_mut();
            current.take_if(|serving| serving.left == 0);
            let Serving {
                draw,
                constraint,
                left,
            } = current.get_or_insert_with(|| {
                let draw = posterior.draw(rng);
                let constraint = Constraint::new(&draw, layout, &recent, future);
                if paths_until_density.get() == 0 {
                    write_log_densities(&draw, layout, &recent, future, targets);
                    paths_until_density.set(PATHS_PER_DENSITY);
                }
                Serving {
                    draw,
                    constraint,
                    left: paths_per_draw(layout, future),
                }
            });
            *left -= 1;
            path.fill_with(|| random::normal(rng));
            constraint.impose(path);
            let rows = draw.continuation(layout, &recent, &future.x, path);
            path.copy_from_slice(&rows[recent.len()..]);
            // The conditions already hold up to rounding error. This makes them exact.
            for condition in &future.conditions {
                path[condition.step * layout.series + condition.series] = condition.value;
            }
            constraint.log_density
        })
    }
}

impl Autoregression for ConstantVar {
    fn sample(&self) -> &Sample {
        &self.sample
    }

    fn weighted_paths<'a>(
        &'a self,
        theta: &[f64],
        future: &'a Future,
    ) -> Evaluated<WeightedSource<'a>> {
        Ok(self.paths_from(self.posterior(theta)?, self.recent(theta), future))
    }

    fn is_minnesota(&self) -> bool {
        true
    }

    fn last_coefficients(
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
