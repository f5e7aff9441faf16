//! The constant VAR's posterior, updated one period at a time. It gives the one-step residuals and
//! the filtered states. This file also simulates data from the prior.
//!
//! ```text
//! y_t = B X_t + N(0, Σ),      B | Σ ~ N(B̄, Σ ⊗ P),      Σ ~ InverseWishart(W, v)
//! ```
//!
//! Each period updates B̄, P and W by the conjugate Normal-Wishart formulas, and adds one to the
//! degrees of freedom v. The row of an outlier period is first divided by its shock scale.

use super::draw::Draw;
use super::spectrum::Spectrum;
use super::{ConstantVar, Parameters};
use crate::models::autoregression::Belief;
use crate::models::{Model, OneStep, Simulation};
use crate::numeric::random::{self, Rng};
use crate::numeric::special::normal_quantile;
use crate::numeric::{triangular, vector};
use tractable_core::error::Evaluated;

/// Returns the diagonal of P, computed from its triangular root.
fn coefficient_variances(belief: &Belief) -> Vec<f64> {
    let mut variances = vec![0.0; belief.columns];
    for row in belief.coefficient_root.chunks_exact(belief.columns) {
        for (variance, entry) in variances.iter_mut().zip(row) {
            *variance += entry * entry;
        }
    }
    variances
}

impl ConstantVar {
    /// Returns the prior of B and Σ after the dummy observations, in the units of the data, and its
    /// degrees of freedom.
    fn first_belief(&self, parameters: &Parameters) -> Evaluated<(Belief, f64)> {
        let prior = self.plain_prior(parameters, self.prior.mean());
        let (belief, learning) = prior.after(&self.dummy_rows(parameters))?;
        Ok((belief, prior.v + learning.rows as f64))
    }

    /// Runs the filter over all periods. Returns the one-step residuals of every period, and the
    /// filtered means of the states in the periods that are reported.
    pub(super) fn filter_with_residuals(&self, parameters: &Parameters) -> Evaluated<OneStep> {
        let sample = &self.sample;
        let shown = self.filtered_periods().unwrap_or_default();
        let (mut belief, mut v) = self.first_belief(parameters)?;
        let mut scratch = belief.scratch();
        let mut fit = OneStep {
            filtered: vec![0.0; sample.layout.state_count() * shown.len()],
            residuals: Vec::new(),
        };
        for t in 0..sample.periods() {
            let row = sample.scaled_row(t, parameters.blanks);
            let (x, y) = row.split_at(belief.columns);
            let mut residuals = belief.update_with_residuals(v, x, y, &mut scratch);
            v += 1.0;
            sample.unscale(t, parameters.blanks, &mut residuals);
            fit.residuals.extend(residuals);
            if let Ok(place) = shown.binary_search(&t) {
                sample.layout.write_states(
                    &belief.coefficients,
                    &belief.mean_covariance(v),
                    place,
                    &mut fit.filtered,
                );
            }
        }
        Ok(fit)
    }

    /// Returns the last `count` log predictive densities. There is one for each period and series,
    /// conditional on the earlier series of its period.
    ///
    /// The periods before those terms are factorised at the first call, and later calls with the
    /// same `count` reuse the factorisation.
    pub(super) fn last_terms(&self, parameters: &Parameters, count: usize) -> Evaluated<Vec<f64>> {
        let sample = &self.sample;
        let first = sample.periods() - count.div_ceil(sample.layout.series);
        let of_earlier = || Spectrum::new(sample, &self.prior, &self.dummies, first);
        let own;
        let spectrum = match self.earlier.get_or_init(of_earlier) {
            Ok(kept) if kept.periods == first => kept,
            _ => {
                own = of_earlier()?;
                &own
            }
        };
        let mut posterior = spectrum.posterior(sample, &self.prior, parameters)?;
        let mut scratch = posterior.belief.scratch();
        let mut terms = Vec::new();
        for t in first..sample.periods() {
            let row = spectrum.rotated(&self.prior, sample.scaled_row(t, parameters.blanks));
            let (x, y) = row.split_at(sample.layout.columns());
            let mut residuals =
                posterior
                    .belief
                    .update_with_residuals(posterior.v, x, y, &mut scratch);
            posterior.v += 1.0;
            sample.unscale(t, parameters.blanks, &mut residuals);
            terms.extend(residuals.iter().map(|residual| residual.log_predictive));
        }
        Ok(terms.split_off(terms.len() - count))
    }

    /// Fills `draws` with one state path for each of the `uniforms`, drawn from the filtered
    /// distribution of each reported period.
    ///
    /// The draws serve only for pointwise bands, which depend on each state's marginal
    /// distribution. So all the coefficients of a period share one Student t variate, whose normal
    /// part is the quantile of the path's uniform.
    pub(super) fn draw_each_period(
        &self,
        parameters: &Parameters,
        shares: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()> {
        let layout = &self.sample.layout;
        let shown = self.filtered_periods().unwrap_or_default();
        let normals: Vec<f64> = shares.iter().map(|&share| normal_quantile(share)).collect();
        let (mut belief, mut v) = self.first_belief(parameters)?;
        let mut scratch = belief.scratch();
        for t in 0..self.sample.periods() {
            let row = self.sample.scaled_row(t, parameters.blanks);
            let (x, y) = row.split_at(belief.columns);
            vector::vectorised(
                #[inline(always)]
                || belief.update(x, y, &mut scratch),
            );
            v += 1.0;
            let Ok(place) = shown.binary_search(&t) else {
                continue;
            };
            let variances = coefficient_variances(&belief);
            let mut scales = Vec::new();
            for scatter in (0..layout.series).map(|series| belief.scatter(series)) {
                scales.extend(variances.iter().map(|variance| (variance * scatter).sqrt()));
            }
            for (path, normal) in draws
                .chunks_mut(layout.state_count() * shown.len())
                .zip(&normals)
            {
                let student = normal / (2.0 * random::gamma(rng, belief.df(v) / 2.0)).sqrt();
                let means = belief.coefficients.iter().zip(&scales);
                let coefficients: Vec<f64> =
                    means.map(|(mean, scale)| mean + student * scale).collect();
                let covariance =
                    triangular::gram(&belief.draw_covariance_root(v, rng), layout.series);
                layout.write_states(&coefficients, &covariance, place, path);
            }
        }
        Ok(())
    }

    /// Draws B and Σ from their prior, including any dummy observations, and simulates every period
    /// from the sample's first `lags` rows.
    pub(super) fn simulate_under(
        &self,
        parameters: &Parameters,
        rng: &mut Rng,
    ) -> Evaluated<Simulation> {
        let sample = &self.sample;
        let layout = &sample.layout;
        let (belief, v) = self.first_belief(parameters)?;
        let draw = Draw::of(&belief, v, rng);
        let mut shocks = Vec::new();
        for t in 0..sample.periods() {
            let scale = sample.scale(t, parameters.blanks);
            shocks.extend((0..layout.series).map(|_| scale * random::normal(rng)));
        }
        let rows = draw.continuation(
            layout,
            &sample.past(0, parameters.blanks),
            &sample.regressors,
            &shocks,
        );
        let mut states = vec![0.0; layout.state_count()];
        draw.write_states(layout, &mut states);
        Ok(Simulation {
            y: sample.simulated_columns(&rows),
            states,
        })
    }
}
