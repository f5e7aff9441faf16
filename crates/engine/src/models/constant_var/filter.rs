//! The constant VAR's posterior, updated one period at a time. It gives the one-step residuals and
//! the filtered means. This file also simulates data from the prior.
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
use super::{ConstantVar, ConstantVarParameters};
use crate::models::var_common::NormalWishart;
use crate::models::{FilterOutput, Model, SimulatedData};
use crate::numeric::random::{self, Rng};

impl ConstantVar {
    /// Returns the prior of B and Σ after the dummy observations, in the units of the data, and its
    /// degrees of freedom.
    pub(super) fn initial_distribution(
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
