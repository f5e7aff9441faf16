//! The constant VAR's posterior, updated one period at a time. It gives the one-step residuals and
//! the filtered states. This file also simulates data from the prior.
//!
//! ```text
//! y_t = B X_t + N(0, Σ),      B | Σ ~ N(B̄, Σ ⊗ P),      Σ ~ InverseWishart(W, v)
//! ```
//!
//! Each period updates B̄, P and W by the conjugate Normal-Wishart formulas, and adds one to the
//! degrees of freedom v. The row of an outlier period is first divided by its shock scale.
//!
//! The states are the entries of B and Σ. They are reported only for the periods in
//! `filtered_periods`, which are sorted and evenly spaced. The *dummy observations* are artificial
//! rows that form part of the prior.

use tractable_core::error::Evaluated;

use super::state_draw::ConstantVarDraw;
use super::svd_factorisation::SvdFactorisation;
use super::{ConstantVar, ConstantVarParameters};
use crate::models::var_common::NormalWishart;
use crate::models::{FilterOutput, Model, SimulatedData};
use crate::numeric::random::{self, Rng};
use crate::numeric::special::normal_quantile;
use crate::numeric::{triangular, vector};

/// Returns the diagonal of P, computed from its triangular root.
fn coefficient_variances(distribution: &NormalWishart) -> Vec<f64> {
    let mut variances = vec![0.0; distribution.column_count];
    for row in distribution
        .coefficient_root
        .chunks_exact(distribution.column_count)
    {
        for (variance, entry) in variances.iter_mut().zip(row) {
            *variance += entry * entry;
        }
    }
    variances
}

impl ConstantVar {
    /// Returns the prior of B and Σ after the dummy observations, in the units of the data, and its
    /// degrees of freedom.
    fn initial_distribution(
        &self,
        parameters: &ConstantVarParameters,
    ) -> Evaluated<(NormalWishart, f64)> {
        let prior = self.prior_without_dummies(parameters, self.prior.mean());
        let (distribution, terms) = prior.posterior_after(&self.scaled_dummies(parameters))?;
        Ok((distribution, prior.wishart_df + terms.row_count as f64))
    }

    /// Runs the filter over all periods. Returns the one-step residuals of every period, and the
    /// filtered means of the states in the periods that are reported.
    pub(super) fn filter_with_residuals(
        &self,
        parameters: &ConstantVarParameters,
    ) -> Evaluated<FilterOutput> {
        let sample = &self.sample;
        let reported_periods = self.filtered_periods().unwrap_or_default();
        let (mut distribution, mut v) = self.initial_distribution(parameters)?;
        let mut workspace = distribution.workspace();
        let mut output = FilterOutput {
            filtered_means: vec![0.0; sample.layout.state_count() * reported_periods.len()],
            residuals: Vec::new(),
        };
        for t in 0..sample.period_count() {
            let row = sample.scaled_row(t, parameters.sample_params);
            let (x, y) = row.split_at(distribution.column_count);
            let mut residuals = distribution.update_with_residuals(v, x, y, &mut workspace);
            v += 1.0;
            sample.unscale_residuals(t, parameters.sample_params, &mut residuals);
            output.residuals.extend(residuals);
            if let Ok(report_index) = reported_periods.binary_search(&t) {
                sample.layout.write_states(
                    &distribution.coefficients,
                    &distribution.mean_covariance(v),
                    report_index,
                    &mut output.filtered_means,
                );
            }
        }
        Ok(output)
    }

    /// Returns the last `count` log predictive densities. There is one for each period and series,
    /// conditional on the earlier series of its period.
    ///
    /// The periods before those terms are factorised at the first call, and later calls with the
    /// same `count` reuse the factorisation. It gives their posterior in transformed coordinates
    /// (`svd_factorisation.rs`), to which each later row is converted.
    pub(super) fn last_log_predictive_terms(
        &self,
        parameters: &ConstantVarParameters,
        count: usize,
    ) -> Evaluated<Vec<f64>> {
        let sample = &self.sample;
        let first_period = sample.period_count() - count.div_ceil(sample.layout.series_count);
        let factorise_prefix =
            || SvdFactorisation::new(sample, &self.prior, &self.dummies, first_period);
        let uncached;
        let factorisation = match self.prefix_factorisation.get_or_init(factorise_prefix) {
            Ok(cached) if cached.period_count == first_period => cached,
            _ => {
                uncached = factorise_prefix()?;
                &uncached
            }
        };
        let mut posterior = factorisation.posterior(sample, &self.prior, parameters)?;
        let mut workspace = posterior.distribution.workspace();
        let mut terms = Vec::new();
        for t in first_period..sample.period_count() {
            let row = factorisation
                .transform_row(&self.prior, sample.scaled_row(t, parameters.sample_params));
            let (x, y) = row.split_at(sample.layout.column_count());
            let mut residuals = posterior.distribution.update_with_residuals(
                posterior.wishart_df,
                x,
                y,
                &mut workspace,
            );
            posterior.wishart_df += 1.0;
            sample.unscale_residuals(t, parameters.sample_params, &mut residuals);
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
    pub(super) fn draw_filtered_states(
        &self,
        parameters: &ConstantVarParameters,
        uniforms: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()> {
        let layout = &self.sample.layout;
        let reported_periods = self.filtered_periods().unwrap_or_default();
        let normals: Vec<f64> = uniforms
            .iter()
            .map(|&uniform| normal_quantile(uniform))
            .collect();
        let (mut distribution, mut v) = self.initial_distribution(parameters)?;
        let mut workspace = distribution.workspace();
        for t in 0..self.sample.period_count() {
            let row = self.sample.scaled_row(t, parameters.sample_params);
            let (x, y) = row.split_at(distribution.column_count);
            vector::vectorised(
                #[inline(always)]
                || distribution.update(x, y, &mut workspace),
            );
            v += 1.0;
            let Ok(report_index) = reported_periods.binary_search(&t) else {
                continue;
            };
            // Coefficient j of equation i is its mean plus √(P_jj W_ii) times a standard normal
            // over the root of a chi-squared variable with v − k + 1 degrees of freedom, for k
            // series.
            let variances = coefficient_variances(&distribution);
            let mut scales = Vec::new();
            for scatter in
                (0..layout.series_count).map(|series| distribution.scatter_diagonal(series))
            {
                scales.extend(variances.iter().map(|variance| (variance * scatter).sqrt()));
            }
            for (path, normal) in draws
                .chunks_mut(layout.state_count() * reported_periods.len())
                .zip(&normals)
            {
                let student_variate =
                    normal / (2.0 * random::gamma(rng, distribution.student_df(v) / 2.0)).sqrt();
                let means = distribution.coefficients.iter().zip(&scales);
                let coefficients: Vec<f64> = means
                    .map(|(mean, scale)| mean + student_variate * scale)
                    .collect();
                let covariance = triangular::gram(
                    &distribution.draw_covariance_root(v, rng),
                    layout.series_count,
                );
                layout.write_states(&coefficients, &covariance, report_index, path);
            }
        }
        Ok(())
    }

    /// Draws B and Σ from their prior, including any dummy observations, and simulates every period
    /// from the sample's first `lags` rows.
    pub(super) fn simulate_from_prior(
        &self,
        parameters: &ConstantVarParameters,
        rng: &mut Rng,
    ) -> Evaluated<SimulatedData> {
        let sample = &self.sample;
        let layout = &sample.layout;
        let (distribution, v) = self.initial_distribution(parameters)?;
        let draw = ConstantVarDraw::new(&distribution, v, rng);
        let mut shocks = Vec::new();
        for t in 0..sample.period_count() {
            let scale = sample.shock_scale(t, parameters.sample_params);
            shocks.extend((0..layout.series_count).map(|_| scale * random::normal(rng)));
        }
        let rows = draw.extend_observations(
            layout,
            &sample.lagged_observations(0, parameters.sample_params),
            &sample.regressors,
            &shocks,
        );
        let mut states = vec![0.0; layout.state_count()];
        draw.write_states(layout, &mut states);
        Ok(SimulatedData {
            y: sample.simulated_columns(&rows),
            states,
        })
    }
}
