//! The Minnesota prior of a VAR's coefficients, in the conjugate form of Giannone, Lenza and
//! Primiceri (2015).
//!
//! ```text
//! y_t = B X_t + N(0, Σ)
//! B | Σ ~ N(B₀, Σ ⊗ N⁻¹)
//! N⁻¹ = diag(intercept_variance,  tightness² / (lag² psi_j) for each lag of series j,  …)
//! ```
//!
//! X_t holds an intercept, the lags of the k series and any exogenous regressors, which makes l
//! columns. B₀ has `own_lag` on each series' own first lag and zeros elsewhere. psi_j is the scale
//! of series j, as a variance. The intercept and the regressors have diffuse priors, which do not
//! depend on the tightness. The *tightness* is a parameter: the smaller it is, the more the lag
//! coefficients are shrunk towards B₀. "The paper" is that of Giannone, Lenza and Primiceri.

use tractable_core::error::{Result, SetupError, SetupResult, refuse};
use tractable_core::series::Dataset;
use tractable_core::stats::{self, dot, scale_or_one};
use tractable_core::text;

use super::VarSample;
use crate::models::BuildPurpose;
use crate::models::design_matrix::{least_squares, least_squares_with_regressors};
use crate::models::mean::EXACT_FIT_TOLERANCE;
use crate::parameter::{Parameter, Prior, Range};

/// The paper's prior variance of an intercept, as a multiple of the error variance of its equation.
/// It is the default for a fit; the default for a simulation is one.
const DIFFUSE_VARIANCE: f64 = 1e7;
/// The mode of the paper's gamma prior of the tightness, whose standard deviation is 0.4.
const TIGHTNESS_MODE: f64 = 0.2;
/// The shape of the gamma prior of the tightness.
const TIGHTNESS_SHAPE: f64 = 1.64;
/// The rate of the gamma prior of the tightness.
const TIGHTNESS_RATE: f64 = 3.2;

/// References to the model options that define the prior. `MinnesotaPrior::new` writes the defaults
/// into those that are not set, so that the run records them.
pub struct MinnesotaOptions<'a> {
    /// The prior mean of each series' own first lag: one value for all the series, or one for each.
    pub own_lag: &'a mut Option<Vec<f64>>,
    /// The scale of each series, as a variance: one value for all the series, or one for each.
    pub psi: &'a mut Option<Vec<f64>>,
    /// The entry of N⁻¹ for the intercept, from which the regressors' entries also follow.
    pub intercept_variance: &'a mut Option<f64>,
}

/// The Minnesota prior for one data set, with everything fixed except the tightness.
#[derive(Clone)]
pub struct MinnesotaPrior {
    /// The prior mean of each series' own first lag. It is empty if the VAR has no lags.
    own_lag: Vec<f64>,
    /// The scale of each series, as a variance.
    pub psi: Vec<f64>,
    /// The diagonal of N⁻¹ at a tightness of one, with one entry for each column of X.
    pub unit_tightness_variances: Vec<f64>,
    /// The indices of the columns of X that hold lags.
    pub lag_columns: std::ops::Range<usize>,
}

/// Returns the k x k covariance of the residuals of a least-squares VAR(1) with the exogenous
/// regressors. `sample` must have been built from `data`.
///
/// The fit leaves out the periods that the option `outliers` names and those with a missing value,
/// and has no lag if the model has none. For a simulation without data, the result is the identity.
/// Too few rows, collinear columns and an exact fit are errors.
pub fn residual_covariance(data: &Dataset, sample: &VarSample) -> Result<Vec<f64>> {
    let layout = &sample.layout;
    let k = layout.series_count;
    if !sample.has_data {
        return Ok(crate::numeric::triangular::identity(k));
    }
    data.require_variation()?;
    let lag_order = layout.lags.min(1);
    let is_usable = |&row: &usize| {
        let is_outlier = row
            .checked_sub(layout.lags)
            .is_some_and(|period| sample.is_outlier(period));
        data.is_complete(row) && data.is_complete(row - lag_order) && !is_outlier
    };
    let rows: Vec<usize> = (lag_order..data.len()).filter(is_usable).collect();
    let column = |values: &[f64], lag: usize| -> Vec<f64> {
        rows.iter().map(|row| values[row - lag]).collect()
    };
    let mut names = layout.column_names[..1 + lag_order * k].to_vec();
    let mut design = vec![vec![1.0; rows.len()]];
    design.extend(
        data.y
            .iter()
            .take(lag_order * k)
            .map(|y| column(&y.values, 1)),
    );
    let non_regressor_count = design.len();
    // A regressor that varies only in the excluded periods, such as a dummy for an outlier, is
    // constant here and is left out.
    for x in &data.x {
        let values = column(&x.values, 0);
        if stats::varies(&values) || !stats::varies(&x.values) {
            names.push(x.label());
            design.push(values);
        }
    }
    data.require_rows(rows.len(), design.len() + k + 1, &layout.describe(data))?;
    let fit =
        least_squares_with_regressors(data, &names, &design, design.len() - non_regressor_count)?;
    let mut residuals = Vec::new();
    for series in &data.y {
        let y = column(&series.values, 0);
        let series_residuals = fit.solve(&y).residuals;
        if stats::mean_square(&series_residuals) <= EXACT_FIT_TOLERANCE * stats::mean_square(&y) {
            refuse!(
                "{}: `{}` is an exact function of the lags and the regressors, as a time trend \
                 is. Move it from data.y to data.x, or leave it out",
                data.format_location(0),
                series.name
            );
        }
        residuals.push(series_residuals);
    }
    // This call only checks that no series' residuals are a linear combination of the others'.
    least_squares(data, &layout.series_labels, &residuals)?;
    let entry =
        |index: usize| dot(&residuals[index / k], &residuals[index % k]) / rows.len() as f64;
    Ok((0..k * k).map(entry).collect())
}

/// Returns one value for each series in `labels`, repeating a single value if necessary. Any other
/// number of `values` is an error in the option `key`.
fn broadcast_to_series(key: &str, values: &[f64], labels: &[String]) -> SetupResult<Vec<f64>> {
    match values {
        &[value] => Ok(vec![value; labels.len()]),
        _ if values.len() == labels.len() => Ok(values.to_vec()),
        _ => Err(SetupError::invalid_option(
            key,
            format!(
                "write one number, or one for each of {}",
                text::format_list(labels)
            ),
        )),
    }
}

impl MinnesotaPrior {
    /// Builds the prior, and writes the defaults into the `options` that are not set. The defaults
    /// and the scales of the regressors come from `data`, from which `sample` must have been built.
    pub fn new(
        options: MinnesotaOptions,
        data: &Dataset,
        sample: &VarSample,
        purpose: BuildPurpose,
    ) -> SetupResult<Self> {
        let layout = &sample.layout;
        let k = layout.series_count;
        let psi = match options.psi {
            Some(psi) => {
                data.require_variation()?;
                broadcast_to_series("psi", psi, &layout.series_labels)?
            }
            // The default is the diagonal of the residual covariance.
            None => residual_covariance(data, sample)?
                .into_iter()
                .step_by(k + 1)
                .collect(),
        };
        *options.psi = Some(psi.clone());
        let mut own_lag = broadcast_to_series(
            "own_lag",
            options.own_lag.get_or_insert(vec![1.0]),
            &layout.series_labels,
        )?;
        // This empties the list if there are no lags, and otherwise changes nothing.
        own_lag.truncate(k * layout.lags);
        let diffuse_variance =
            *options
                .intercept_variance
                .get_or_insert(if purpose == BuildPurpose::Fit {
                    DIFFUSE_VARIANCE
                } else {
                    1.0
                });

        let mut unit_tightness_variances = vec![diffuse_variance];
        for lag in 1..=layout.lags {
            unit_tightness_variances.extend(psi.iter().map(|psi| 1.0 / ((lag * lag) as f64 * psi)));
        }
        // A regressor with small values needs a large coefficient, so its prior variance is raised
        // to stay diffuse.
        for regressor in &data.x {
            let column = data.values_for_prior_scale(regressor, layout.lags);
            let max_magnitude = scale_or_one(stats::max(column.iter().map(|value| value.abs())));
            unit_tightness_variances.push(diffuse_variance / max_magnitude.min(1.0).powi(2));
        }
        Ok(Self {
            own_lag,
            psi,
            unit_tightness_variances,
            lag_columns: 1..1 + k * layout.lags,
        })
    }

    /// Returns the parameter `tightness` with its default prior, or `None` if the VAR has no lags.
    pub fn tightness_parameter(&self) -> Option<Parameter> {
        let prior = Prior::gamma(TIGHTNESS_SHAPE, TIGHTNESS_RATE);
        (!self.lag_columns.is_empty()).then(|| {
            Parameter::new("tightness", Range::POSITIVE, prior, &[TIGHTNESS_MODE])
                .with_meaning("prior s.d. of the lags: smaller means more shrinkage")
        })
    }

    /// Removes the tightness from the front of `values` and returns it. If the VAR has no lags, it
    /// removes nothing and returns one.
    pub fn take_tightness(&self, values: &mut &[f64]) -> f64 {
        if self.lag_columns.is_empty() {
            return 1.0;
        }
        let tightness = values[0];
        *values = &values[1..];
        tightness
    }

    /// Returns the diagonal of N⁻¹ at this `tightness`.
    pub fn variances(&self, tightness: f64) -> Vec<f64> {
        let mut variances = self.unit_tightness_variances.clone();
        for variance in &mut variances[self.lag_columns.clone()] {
            *variance *= tightness * tightness;
        }
        variances
    }

    /// Returns the diagonal of N⁻¹ at the prior mode of the tightness.
    pub fn variances_at_mode(&self) -> Vec<f64> {
        self.variances(TIGHTNESS_MODE)
    }

    /// Adds the prior mean B₀ to the k x l `coefficients`, which have one row for each equation.
    pub fn add_mean(&self, coefficients: &mut [f64]) {
        let column_count = self.unit_tightness_variances.len();
        for (series, own_lag) in self.own_lag.iter().enumerate() {
            // Column zero is the intercept, and the first lags of the series follow it.
            coefficients[series * column_count + 1 + series] += own_lag;
        }
    }

    /// Returns the prior mean B₀, k x l, with one row for each equation.
    pub fn mean(&self) -> Vec<f64> {
        let mut mean = vec![0.0; self.psi.len() * self.unit_tightness_variances.len()];
        self.add_mean(&mut mean);
        mean
    }

    /// Returns B₀ X, the prediction of each series by the prior mean, at the regressors `x`.
    pub fn predictions(&self, x: &[f64]) -> impl Iterator<Item = f64> {
        // Column zero is the intercept, and the first lags of the series follow it.
        (0..self.psi.len()).map(|series| match self.own_lag.get(series) {
            Some(own_lag) => own_lag * x[1 + series],
            None => 0.0,
        })
    }

    /// Replaces y by y − B₀ X in a `row` that holds X followed by y.
    pub fn subtract_prior_prediction(&self, row: &mut [f64]) {
        let (x, y) = row.split_at_mut(self.unit_tightness_variances.len());
        for (y, prediction) in y.iter_mut().zip(self.predictions(x)) {
            *y -= prediction;
        }
    }
}
