//! What a backtest needs of the constant VAR: the likelihood terms and the one-step predictive
//! distributions of its last periods, for each of many parameter draws.
//!
//! The periods before those are factorised once for all the draws (`svd_factorisation.rs`), and the
//! later rows are converted once to the coordinates of that factorisation. Each draw then filters
//! only the later rows. An *origin* is a number of known periods.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use tractable_core::error::Evaluated;

use super::covariance_filter::{CovarianceFilter, RowPredictions};
use super::svd_factorisation::SvdFactorisation;
use super::{ConstantVar, ConstantVarParameters};
use crate::models::var_common::{self, SampleParameters, joint_log_density_constant};
use crate::models::{ForecastPeriods, OriginForecasts, PredictiveDistribution};
use crate::numeric::distribution::Component;
use crate::numeric::vector;

/// A sample that is split into earlier periods, which are factorised, and later ones.
pub struct SplitSample {
    factorisation: SvdFactorisation,
    /// The row of each later period in the factorisation's coordinates, with a shock scale of one
    /// and interpolated missing values.
    later_rows: Vec<Vec<f64>>,
    /// What the prior mean of the coefficients predicts for each series in each later period. It
    /// has been subtracted from `later_rows`.
    prior_predictions: Vec<Vec<f64>>,
}

/// The one-step predictions of the later periods of a split sample, for one parameter draw.
struct LaterPredictions {
    /// The predictions of the rows that the factorisation leaves out, and then of the later periods.
    rows: RowPredictions,
    /// The index in `rows` of the first later period.
    first_row: usize,
    /// The Wishart degrees of freedom before the first of the `rows`.
    initial_wishart_df: f64,
}

impl ConstantVar {
    /// Returns the sample split at `first_period`. The first split that is asked for is kept, since
    /// a backtest asks for the same one under every draw.
    fn split_sample(&self, first_period: usize) -> Evaluated<Arc<SplitSample>> {
        let split = || {
            let sample = &self.sample;
            let factorisation =
                SvdFactorisation::new(sample, &self.prior, &self.dummies, first_period)?;
            let mut later_rows = Vec::new();
            let mut prior_predictions = Vec::new();
            for t in first_period..sample.period_count() {
                let row = sample.row(t, SampleParameters::INITIAL);
                prior_predictions.push(self.prior.predictions(&row).collect());
                later_rows.push(factorisation.transform_row(&self.prior, row));
            }
            Ok(Arc::new(SplitSample {
                factorisation,
                later_rows,
                prior_predictions,
            }))
        };
        match self.first_split.get_or_init(split) {
            Ok(kept) if kept.factorisation.period_count == first_period => Ok(kept.clone()),
            _ => split(),
        }
    }

    /// Returns the scaled row of the later period `t`, in the coordinates of the `split`.
    fn later_row<'a>(
        &self,
        split: &'a SplitSample,
        t: usize,
        parameters: &ConstantVarParameters,
    ) -> Cow<'a, [f64]> {
        if self.sample.is_row_fixed(t) {
            return Cow::Borrowed(&split.later_rows[t - split.factorisation.period_count]);
        }
        let row = self.sample.scaled_row(t, parameters.sample_params);
        Cow::Owned(split.factorisation.transform_row(&self.prior, row))
    }

    /// Predicts the later periods of the `split` up to `end`, by the covariance form of the filter.
    /// Returns `None` if that form loses too many digits.
    fn predict_later_periods(
        &self,
        split: &SplitSample,
        end: usize,
        parameters: &ConstantVarParameters,
    ) -> Option<LaterPredictions> {
        let factorisation = &split.factorisation;
        let initial = factorisation.fixed_rows_posterior(parameters.tightness);
        let earlier_rows = factorisation.remaining_rows(&self.sample, &self.prior, parameters);
        let later_rows: Vec<_> = (factorisation.period_count..end)
            .map(|t| self.later_row(split, t, parameters))
            .collect();
        let mut rows: Vec<&[f64]> = earlier_rows.iter().map(Vec::as_slice).collect();
        rows.extend(later_rows.iter().map(Cow::as_ref));
        if rows.is_empty() {
            return None;
        }
        Some(LaterPredictions {
            rows: vector::dispatch(CovarianceFilter {
                initial: &initial,
                rows: &rows,
            })?,
            first_row: earlier_rows.len(),
            initial_wishart_df: initial.wishart_df,
        })
    }

    /// Returns the terms of the log-likelihood in the last `periods` periods, each joint over the
    /// series. Returns `None` if the covariance form of the filter loses too many digits.
    pub(super) fn last_joint_terms(
        &self,
        parameters: &ConstantVarParameters,
        periods: usize,
    ) -> Option<Vec<f64>> {
        let sample = &self.sample;
        let k = sample.layout.series_count;
        let first_period = sample.period_count() - periods;
        let split = self.split_sample(first_period).ok()?;
        let predictions = self.predict_later_periods(&split, sample.period_count(), parameters)?;
        let mut log_det_scatter = predictions.rows.initial_log_det_scatter;
        let mut v = predictions.initial_wishart_df;
        let mut terms = Vec::with_capacity(predictions.rows.innovations.len());
        for innovation in &predictions.rows.innovations {
            let log_det_increment = innovation.squared_distance.ln_1p();
            let log_det_scale = log_det_scatter + k as f64 * innovation.variance_inflation.ln();
            terms.push(
                joint_log_density_constant(v, k)
                    - (log_det_scale + (v + 1.0) * log_det_increment) / 2.0,
            );
            log_det_scatter += log_det_increment;
            v += 1.0;
        }
        terms.drain(..predictions.first_row);
        for (term, t) in terms.iter_mut().zip(first_period..) {
            *term -= k as f64 * sample.shock_scale(t, parameters.sample_params).ln();
        }
        Some(terms)
    }

    /// Returns the last `count` log predictive densities, by the square-root form of the filter.
    /// There is one for each period and series, conditional on the earlier series of its period.
    pub(super) fn last_conditional_terms(
        &self,
        parameters: &ConstantVarParameters,
        count: usize,
    ) -> Evaluated<Vec<f64>> {
        let sample = &self.sample;
        let first_period = sample.period_count() - count.div_ceil(sample.layout.series_count);
        let split = self.split_sample(first_period)?;
        let mut posterior = split
            .factorisation
            .posterior(sample, &self.prior, parameters)?;
        let mut workspace = posterior.distribution.workspace();
        let mut terms = Vec::new();
        for t in first_period..sample.period_count() {
            let row = self.later_row(&split, t, parameters);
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
}

/// The one-step predictive distributions from a range of origins, for one parameter draw.
pub struct OneStepForecasts<'a> {
    model: &'a ConstantVar,
    theta: Vec<f64>,
    split: Arc<SplitSample>,
    predictions: LaterPredictions,
}

impl<'a> OneStepForecasts<'a> {
    /// Filters the data up to the last of the `origins`. Returns `None` if the covariance form of
    /// the filter loses too many digits.
    pub fn new(model: &'a ConstantVar, theta: &[f64], origins: Range<usize>) -> Option<Self> {
        let split = model.split_sample(origins.start).ok()?;
        Some(Self {
            model,
            theta: theta.to_vec(),
            predictions: model.predict_later_periods(&split, origins.end, &model.unpack(theta))?,
            split,
        })
    }
}

impl OriginForecasts for OneStepForecasts<'_> {
    /// The filter has predicted the row of the data. That is not the forecast if the row depends on
    /// the parameters, or if the `future` has other regressors.
    fn predictive_distribution<'a>(
        &'a self,
        origin: usize,
        future: &'a ForecastPeriods,
    ) -> Option<PredictiveDistribution<'a>> {
        let model = self.model;
        let sample = &model.sample;
        let mut regressors = future.x.iter().zip(&sample.regressors);
        if !sample.is_row_fixed(origin)
            || regressors.any(|(future, data)| future[0] != data[origin])
        {
            return None;
        }
        let k = sample.layout.series_count;
        let step = origin - self.split.factorisation.period_count;
        let row = self.predictions.first_row + step;
        let predictions = &self.predictions.rows;
        let df = self.predictions.initial_wishart_df + row as f64 - k as f64 + 1.0;
        let variance_factor = predictions.innovations[row].variance_inflation / df;
        let marginal = |(series, prior_prediction): (usize, &f64)| {
            let location = prior_prediction + predictions.means[row * k + series];
            let scale = (variance_factor * predictions.scatter_diagonals[row * k + series]).sqrt();
            Component::student(location, scale, df).into()
        };
        let prior_predictions = self.split.prior_predictions[step].iter();
        // One-step forecasts are scored from their marginals, so the posterior that a path needs is
        // computed only if a path is drawn.
        let path_sampler = Box::new(move |rng: &mut _, path: &mut [f64], targets: &mut [_]| {
            let parameters = model.unpack(&self.theta);
            let past = sample.lagged_observations(origin, parameters.sample_params);
            let log_weight = model.split_sample(origin).and_then(|split| {
                let posterior = split
                    .factorisation
                    .posterior(sample, &model.prior, &parameters)?;
                let sampler = model.forecast_path_sampler(posterior, past, future);
                Ok(sampler(rng, path, targets))
            });
            log_weight.unwrap_or_else(|_| {
                path.fill(f64::NAN);
                f64::NEG_INFINITY
            })
        });
        Some(var_common::predictive_distribution(
            &sample.layout,
            future,
            path_sampler,
            prior_predictions.enumerate().map(marginal).collect(),
            df,
        ))
    }
}
