//! Draws of the constant VAR's coefficients B and error covariance Σ from their filtered
//! distribution, one reported period after another.
//!
//! The draws serve only for pointwise bands, which depend on each state's marginal distribution.
//! With k series, the Wishart degrees of freedom v, the scatter matrix W and the covariance Σ ⊗ P of
//! B, coefficient j of equation i is
//!
//! ```text
//! its mean + √(P_jj W_ii) × N(0, 1) / √χ²(v − k + 1)
//! ```
//!
//! So all the coefficients of a draw share one such variate, whose normal part is stratified.

use tractable_core::error::Evaluated;

use super::ConstantVar;
use crate::models::Model;
use crate::models::var_common::{NormalWishart, NormalWishartWorkspace};
use crate::numeric::random::{self, Rng};
use crate::numeric::special::normal_quantile;
use crate::numeric::{triangular, vector};

/// The filter of one parameter draw, part of the way through the data.
pub struct FilteredStateSampler<'a> {
    model: &'a ConstantVar,
    theta: Vec<f64>,
    /// The normal part of each draw's variate.
    normals: Vec<f64>,
    /// The reported periods that are still to be drawn.
    reported_periods: std::vec::IntoIter<usize>,
    /// The number of periods that have been filtered.
    known_periods: usize,
    distribution: NormalWishart,
    wishart_df: f64,
    workspace: NormalWishartWorkspace,
}

impl<'a> FilteredStateSampler<'a> {
    /// Starts the filter. Each period will have one draw for each of the stratified `uniforms`.
    pub fn new(model: &'a ConstantVar, theta: &[f64], uniforms: &[f64]) -> Evaluated<Self> {
        let (distribution, wishart_df) = model.initial_distribution(&model.unpack(theta))?;
        Ok(Self {
            model,
            theta: theta.to_vec(),
            normals: uniforms.iter().copied().map(normal_quantile).collect(),
            reported_periods: model.filtered_periods().unwrap_or_default().into_iter(),
            known_periods: 0,
            workspace: distribution.workspace(),
            distribution,
            wishart_df,
        })
    }

    /// Updates the distribution with every period up to the next one that is reported.
    fn filter_to_next_report(&mut self) {
        let sample = &self.model.sample;
        let sample_params = sample.unpack_parameters(&self.theta);
        let Some(reported) = self.reported_periods.next() else {
            return;
        };
        for t in self.known_periods..=reported {
            let row = sample.scaled_row(t, sample_params);
            let (x, y) = row.split_at(self.distribution.column_count);
            vector::vectorised(
                #[inline(always)]
                || self.distribution.update(x, y, &mut self.workspace),
            );
            self.wishart_df += 1.0;
        }
        self.known_periods = reported + 1;
    }

    /// Writes the `draws` of the coefficients, one coefficient after another.
    fn draw_coefficients(&self, rng: &mut Rng, draws: &mut [f64]) {
        let distribution = &self.distribution;
        let l = distribution.column_count;
        let shape = distribution.student_df(self.wishart_df) / 2.0;
        let draw_variate = |normal: &f64| normal / (2.0 * random::gamma(rng, shape)).sqrt();
        let variates: Vec<f64> = self.normals.iter().map(draw_variate).collect();
        // The diagonal of P is the sum of the squares of the rows of its root.
        let mut sds = vec![0.0; l];
        for row in distribution.coefficient_root.chunks_exact(l) {
            for (variance, entry) in sds.iter_mut().zip(row) {
                *variance += entry * entry;
            }
        }
        vector::map_in_place(&mut sds, f64::sqrt);
        for (series, means) in distribution.coefficients.chunks_exact(l).enumerate() {
            let scatter_root = distribution.scatter_diagonal(series).sqrt();
            for (j, (mean, sd)) in means.iter().zip(&sds).enumerate() {
                let draws = &mut draws[(series * l + j) * variates.len()..];
                for (draw, variate) in draws.iter_mut().zip(&variates) {
                    *draw = mean + sd * scatter_root * variate;
                }
            }
        }
    }

    /// Filters up to the next reported period, and writes its `draws`, one state after another.
    pub fn draw_next_period(&mut self, rng: &mut Rng, draws: &mut [f64]) {
        self.filter_to_next_report();
        let layout = &self.model.sample.layout;
        let k = layout.series_count;
        let count = self.normals.len();
        let (coefficients, other_states) = draws.split_at_mut(k * layout.column_count() * count);
        self.draw_coefficients(rng, coefficients);
        let mut root = vec![0.0; k * k];
        let mut covariance = vec![0.0; k * k];
        for draw in 0..count {
            self.distribution
                .draw_covariance_root(self.wishart_df, rng, &mut root);
            triangular::write_gram(&root, k, &mut covariance);
            layout.write_covariance_states(&covariance, draw, count, other_states);
        }
    }
}
