//! The options of the model `var`, and its construction from the options and the data, including
//! the dummy observations of Giannone, Lenza and Primiceri (2015).

use std::sync::OnceLock;

use tractable_core::error::{Error, SetupError, SetupResult};
use tractable_core::series::Dataset;
use tractable_core::{limits, stats};

use super::ConstantVar;
use super::svd_factorisation::SvdFactorisation;
use crate::models::options::options;
use crate::models::recommendation::RecommendedOption;
use crate::models::var_common::{
    MinnesotaOptions, MinnesotaPrior, SampleParameters, VarSample, recommended_var_options,
};
use crate::models::{BuildPurpose, BuiltModel, Specification, parse_value};
use crate::parameter::Range;

options! {
    /// A vector autoregression with constant coefficients takes these options.
    pub struct ConstantVarOptions {
        /// The number of lags of every series.
        lags: usize = 1, by parse_value::whole_number(0..=limits::MAX_LAGS);
        /// The prior mean of the coefficient on each series' own first lag, as one number or a
        /// list. The default is 1.
        own_lag: Option<Vec<f64>> = None, by parse_value::numbers(Range::REAL);
        /// The scale of each series in the prior, as a variance. The default is the variance of its
        /// residuals in a least-squares VAR(1).
        psi: Option<Vec<f64>> = None, by parse_value::numbers(Range::POSITIVE);
        /// The prior variance of the intercept, as a multiple of the error variance. It also sets
        /// the prior variances of the regressors' coefficients. The default is 1e7.
        intercept_variance: Option<f64> = None, by parse_value::number(Range::POSITIVE);
        /// Whether to add the dummy observations that favour unit roots, for series in levels.
        unit_roots: bool = false, by parse_value::flag;
        /// The times of outlying periods. The shocks at each of these times get their own estimated
        /// scale factor.
        outliers: Option<Vec<String>> = None, by parse_value::texts;
    }
}

/// Returns the dummy observations at a scale of one, each a row of X followed by y. Their lags
/// equal ȳ, the mean of the first `lags` rows of the data, and their exogenous regressors are zero.
///
/// There is one sum-of-coefficients row for each series, which holds only that series and no
/// intercept. Its y is `own_lag` times ȳ, so it centres the sum of the series' own lag coefficients
/// on `own_lag`.
///
/// The last row is the single-unit-root row, which holds all the series and the intercept. It says
/// that ȳ is a steady state. That can be true of a stationary series too, so the row does not
/// depend on `own_lag`.
fn dummy_observations(sample: &VarSample, prior: &MinnesotaPrior) -> Vec<Vec<f64>> {
    let layout = &sample.layout;
    let k = layout.series_count;
    let initial_rows = sample.lagged_observations(0, SampleParameters::INITIAL);
    let initial_mean = |series: usize| {
        stats::mean(
            &initial_rows[series..]
                .iter()
                .step_by(k)
                .copied()
                .collect::<Vec<_>>(),
        )
    };
    let make_row = |intercept: f64, lagged: &[f64], y: &[f64]| {
        let regressors = vec![0.0; sample.regressors.len()];
        [
            &[intercept],
            &lagged.repeat(layout.lags)[..],
            &regressors,
            y,
        ]
        .concat()
    };
    let mut rows = Vec::new();
    for (series, equation) in prior.mean().chunks_exact(layout.column_count()).enumerate() {
        let own_lag = equation[prior.lag_columns.start + series];
        let mut lagged = vec![0.0; k];
        lagged[series] = initial_mean(series);
        let mut y = vec![0.0; k];
        y[series] = own_lag * initial_mean(series);
        rows.push(make_row(0.0, &lagged, &y));
    }
    let initial_means: Vec<f64> = (0..k).map(initial_mean).collect();
    rows.push(make_row(1.0, &initial_means, &initial_means));
    rows
}

impl ConstantVarOptions {
    /// Builds the model for `data`, and writes the defaults that it uses into these options so that
    /// the run records them.
    pub(super) fn build_model(
        &mut self,
        data: &Dataset,
        purpose: BuildPurpose,
    ) -> SetupResult<ConstantVar> {
        if self.unit_roots && self.lags == 0 {
            return Err(SetupError::invalid_option(
                "unit_roots",
                "the unit-root prior applies to the lag coefficients, but the model has no lags. \
                 Set model.lags above zero, or remove the key",
            ));
        }
        let outliers = self.outliers.as_deref().unwrap_or_default();
        let sample = VarSample::new(data, self.lags, outliers, purpose)?;
        // In a backtest the prior comes from the periods before the first forecast. Otherwise the
        // training sample is the data themselves.
        let training_sample =
            VarSample::from_training_sample(data.training_sample(), self.lags, outliers)?;
        let prior_options = MinnesotaOptions {
            own_lag: &mut self.own_lag,
            psi: &mut self.psi,
            intercept_variance: &mut self.intercept_variance,
        };
        let prior = MinnesotaPrior::new(
            prior_options,
            data.training_sample(),
            &training_sample,
            purpose,
        )?;
        let dummies = if self.unit_roots {
            dummy_observations(&sample, &prior)
        } else {
            Vec::new()
        };
        Ok(ConstantVar {
            factorisation: SvdFactorisation::new(&sample, &prior, &dummies, sample.period_count())
                .map_err(Error::from)?,
            first_split: OnceLock::new(),
            sample,
            prior,
            dummies,
        })
    }
}

impl Specification for ConstantVarOptions {
    fn build(&self, data: &Dataset, purpose: BuildPurpose) -> SetupResult<BuiltModel> {
        let mut resolved_options = self.clone();
        let model = resolved_options.build_model(data, purpose)?;
        Ok(BuiltModel::new(model, &resolved_options))
    }

    fn lags(&self) -> usize {
        self.lags
    }

    fn recommend_for_system(
        &self,
        data: &Dataset,
        chosen_lags: Option<usize>,
        heavy_tailed: &[bool],
    ) -> Vec<RecommendedOption> {
        recommended_var_options(data, chosen_lags, heavy_tailed)
    }
}
