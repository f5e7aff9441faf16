//! The mean equation that the volatility models share: a linear regression of one series on an
//! intercept, its own lags and exogenous regressors.
//!
//! ```text
//! y_t = intercept + Σ ar[i] y_{t-i} + Σ coef[name] x_t + e_t
//! ```
//!
//! This module turns coefficients into residuals e_t, and residuals back into observations. The
//! distribution of e_t is the volatility model's concern. A least-squares fit sets the scale of the
//! default priors and the starting values.
//!
//! The first `lags` rows of the data are conditioned on, and the rest are the modelled periods. A
//! term is one column of the regression. Terms and their coefficients are always in the order
//! intercept, lags, regressors. NaN marks a missing value.

mod factor;
mod recursion;
mod remarks;
mod residuals;

pub use factor::Factor;
pub use recursion::Recursion;
pub use residuals::{CHUNK, Residuals};

use self::residuals::Quadratic;
use super::advice::{Advice, Look, Nature};
use super::options::{options, read};
use super::traits::Future;
use crate::models::design::least_squares_with_regressors;
use crate::numeric::least_squares::Regression;
use crate::numeric::vector;
use crate::parameter::{Parameter, Prior};
use tractable_core::error::{Result, refuse};
use tractable_core::remark::Remark;
use tractable_core::series::Dataset;
use tractable_core::stats::{self, add_scaled, dot, scale_or_one};
use tractable_core::text;

/// The median of z² for a standard normal z.
const MEDIAN_SQUARE: f64 = 0.455;
/// The mean of ln z² for a standard normal z.
const MEAN_LOG_SQUARE: f64 = -1.27;
/// The floor on a variance that is estimated from only some of the residuals, as a fraction of the
/// variance of them all. It keeps a series with many zeros from getting a scale of zero.
const LEAST_SHARE: f64 = 1e-4;
/// The number of residuals at the start of the sample from which `ResidualScale::early_variance` is
/// estimated.
const EARLY_PERIODS: usize = 10;
/// A regression fits exactly, apart from rounding, if its mean squared residual is at most this
/// fraction of the mean of y².
pub const EXACT_FIT: f64 = 1e-26;
/// The prior s.d. of a regressor's coefficient, in units of s.d.(y) / s.d.(regressor).
const SLOPE_PRIOR_WIDTH: f64 = 10.0;
/// The prior s.d. of the intercept, in units of the root mean square of y, before an allowance for
/// the slopes is added.
const INTERCEPT_PRIOR_WIDTH: f64 = 2.5;
/// The floor on a slope's step size (the size of a large move for the optimiser and the sampler),
/// as a fraction of its prior s.d.
const LEAST_UNIT: f64 = 0.02;

options! {
    /// The terms of the mean.
    pub struct MeanOptions {
        /// Lags of y in the mean. The first rows are conditioned on.
        lags: usize = 0, by "read::lags";
        /// Whether the mean has an intercept.
        intercept: bool = true, by "read::flag";
    }
}

/// Returns the `lags` option that `init` should write. A persistent series or a low-frequency price
/// series gets four lags if it is quarterly and two otherwise. Any other series gets no
/// recommendation.
pub fn advise(look: &Look) -> Advice {
    let persistent = look.nature == Nature::Persistent && !look.differenced;
    let slow_prices = look.nature == Nature::Prices && !look.frequent;
    if persistent || slow_prices {
        Advice::option(
            "lags",
            if look.quarterly { 4 } else { 2 },
            "past values in the mean",
        )
    } else {
        Advice::default()
    }
}

/// Summaries of the size of the least-squares residuals, from which default priors and starting
/// values take their scale.
#[derive(Clone, Copy)]
pub struct Scale {
    /// The mean squared residual.
    pub variance: f64,
    /// A variance estimated from the median squared residual, so that a few crises do not dominate
    /// it. It is at most `variance`.
    pub typical_variance: f64,
    /// The mean square of the first `EARLY_PERIODS` residuals.
    pub early_variance: f64,
    /// An estimate of the mean of ln variance_t, which assumes that each residual is normal given
    /// its variance.
    pub mean_log_variance: f64,
    /// The number of residuals that are not missing.
    pub count: usize,
}

impl Scale {
    /// Computes the summaries of `residuals`, none of which may be missing. Without any residuals,
    /// every variance is one.
    fn of(residuals: &[f64]) -> Self {
        if residuals.is_empty() {
            return Self {
                variance: 1.0,
                typical_variance: 1.0,
                early_variance: 1.0,
                mean_log_variance: 0.0,
                count: 0,
            };
        }
        let variance = scale_or_one(stats::mean_square(residuals));
        let squares: Vec<f64> = residuals.iter().map(|e| e * e).collect();
        let typical_variance = (stats::median(&squares) / MEDIAN_SQUARE)
            .max(LEAST_SHARE * variance)
            .min(variance);
        let log_squares = stats::sum_of(&squares, |square| {
            vector::ln(square.max(LEAST_SHARE * typical_variance))
        });
        Self {
            variance,
            typical_variance,
            mean_log_variance: log_squares / squares.len() as f64 - MEAN_LOG_SQUARE,
            count: squares.len(),
            early_variance: stats::mean(&squares[..squares.len().min(EARLY_PERIODS)])
                .max(LEAST_SHARE * variance),
        }
    }
}

/// The mean equation together with its data and its least-squares fit.
pub struct Mean {
    /// The observation in each modelled period, or NaN where it or one of its lags is missing.
    y: Vec<f64>,
    /// Whether each modelled period has a residual, and so adds a term to the likelihood.
    pub observed: Vec<bool>,
    /// The first `lags` observations, which are conditioned on.
    first: Vec<f64>,
    /// The last run of `lags` consecutive observations without a missing value, oldest first. A
    /// forecast starts from them.
    last: Vec<f64>,
    /// The rows of the data that follow `last_complete_lags`, with NaN where missing. There are
    /// none unless one of the last `lags` rows is missing.
    ragged: Vec<f64>,
    intercept: bool,
    /// The name of each term's coefficient, such as `ar[1]`.
    names: Vec<String>,
    /// The design matrix: for each term, its value in each modelled period.
    columns: Vec<Vec<f64>>,
    /// The `column_scale` of each exogenous regressor.
    regressor_deviations: Vec<f64>,
    /// The number of periods that have a residual.
    observations: usize,
    /// The mean squared residual as a quadratic function of the coefficients.
    quadratic: Quadratic,
    /// The size of the least-squares residuals.
    pub scale: Scale,
    /// Notices and warnings about the series, to be shown to the user.
    pub remarks: Vec<Remark>,
}

/// Regresses `y` on `columns` over the periods in which `y` is not NaN. Returns the fit and the k x
/// k matrix X'X / n of those periods.
///
/// If the series has no observations at all, as in a simulation, the coefficients are zero and the
/// matrix is empty. It is an error if there are too few rows, the columns are collinear or the fit
/// is exact.
fn regression(
    data: &Dataset,
    y: &[f64],
    names: &[String],
    columns: &[Vec<f64>],
) -> Result<(Regression, Vec<f64>)> {
    if data.y[0].values.iter().all(|y| y.is_nan()) {
        let regression = Regression {
            coefficients: vec![0.0; names.len()],
            residuals: Vec::new(),
        };
        return Ok((regression, Vec::new()));
    }
    let seen = stats::present(y);
    data.require_rows(seen.len(), names.len() + 1, "this mean equation")?;
    let where_seen = |column: &Vec<f64>| {
        column
            .iter()
            .zip(y)
            .filter(|(_, y)| !y.is_nan())
            .map(|(x, _)| *x)
            .collect()
    };
    let design: Vec<Vec<f64>> = columns.iter().map(where_seen).collect();
    let least_squares = least_squares_with_regressors(data, names, &design, data.x.len())?;
    let regression = least_squares.solve(&seen);
    if stats::mean_square(&regression.residuals) <= EXACT_FIT * stats::mean_square(&seen) {
        refuse!(
            "{}: the lags and regressors explain `{}` exactly, so there is no variance to model. \
             Check data.y, data.x and model.lags",
            data.source,
            data.y[0].name
        );
    }
    let products = least_squares.triangle.tr_mul(&least_squares.triangle) / seen.len() as f64;
    Ok((regression, products.data.into()))
}

/// Returns the s.d. of a column if the equation has an intercept to absorb its mean, and otherwise
/// its root mean square. Missing values are skipped, and a column without any scale gives one.
fn deviation(column: &[f64], intercept: bool) -> f64 {
    let present = stats::present(column);
    scale_or_one(if intercept {
        stats::variance(&present)
    } else {
        stats::mean_square(&present)
    })
    .sqrt()
}

impl Mean {
    /// Builds the design matrix and fits it by least squares. Returns an error if the data are too
    /// short, constant or explained exactly.
    pub fn new(options: &MeanOptions, data: &Dataset) -> Result<Self> {
        let lags = options.lags;
        data.require_rows(
            data.len(),
            lags + 1,
            &format!("a model with {}", text::count(lags, "lag")),
        )?;
        data.require_variation()?;
        let all = &data.y[0].values;
        let periods = data.len() - lags;
        let is_whole = |rows: &[f64]| rows.iter().all(|y| !y.is_nan());
        let y: Vec<f64> = all
            .windows(lags + 1)
            .map(|rows| if is_whole(rows) { rows[lags] } else { f64::NAN })
            .collect();

        let mut names = Vec::new();
        let mut columns = Vec::new();
        if options.intercept {
            names.push("intercept".into());
            columns.push(vec![1.0; periods]);
        }
        for lag in 1..=lags {
            names.push(format!("ar[{lag}]"));
            columns.push(all[lags - lag..][..periods].to_vec());
        }
        let mut regressor_deviations = Vec::new();
        for x in &data.x {
            regressor_deviations.push(deviation(data.values_for_scale(x, lags), options.intercept));
            names.push(format!("coef[{}]", x.label()));
            columns.push(x.values[lags..].to_vec());
        }
        let (regression, curvature) = regression(data, &y, &names, &columns)?;
        let complete_until = (lags..=all.len())
            .rfind(|&end| is_whole(&all[end - lags..end]))
            .unwrap_or(all.len());
        Ok(Self {
            remarks: remarks::about(data, lags, &y),
            first: all[..lags].to_vec(),
            last: all[complete_until - lags..complete_until].to_vec(),
            ragged: all[complete_until..].to_vec(),
            observed: y.iter().map(|y| !y.is_nan()).collect(),
            y,
            intercept: options.intercept,
            names,
            columns,
            regressor_deviations,
            scale: Scale::of(&regression.residuals),
            observations: regression.residuals.len(),
            quadratic: Quadratic {
                centre: regression.coefficients,
                least: stats::mean_square(&regression.residuals),
                curvature,
            },
        })
    }

    /// Returns the number of modelled periods.
    pub fn periods(&self) -> usize {
        self.y.len()
    }

    /// Returns the coefficients as parameters, with default priors and least-squares starting
    /// values. `offset` is the index of the first of them in the model's whole parameter vector
    /// `theta`.
    pub fn parameters(&self, offset: usize) -> Vec<Parameter> {
        let first_slope = usize::from(self.intercept);
        let typical_sd = self.scale.typical_variance.sqrt();
        let mut slopes = Vec::new();
        let mut centres = Vec::new();
        // Σ prior s.d. × |column mean| is how far the slopes can move the mean fitted value a
        // priori. The intercept's prior is widened by as much.
        let mut reach = 0.0;
        for term in first_slope..self.names.len() {
            let column = &self.columns[term];
            let (prior_sd, of_column) = match term.checked_sub(first_slope + self.first.len()) {
                // The term is a lag.
                None => (1.0, deviation(column, self.intercept)),
                Some(regressor) => {
                    let of_column = self.regressor_deviations[regressor];
                    let of_y = deviation(&self.y, self.intercept);
                    (SLOPE_PRIOR_WIDTH * of_y / of_column, of_column)
                }
            };
            let unit = (typical_sd / of_column).max(LEAST_UNIT * prior_sd);
            slopes.push(Parameter::real(
                &self.names[term],
                Prior::normal(0.0, prior_sd),
                self.quadratic.centre[term],
                unit,
            ));
            let present = stats::present(column);
            let centre = if present.is_empty() {
                0.0
            } else {
                stats::mean(&present)
            };
            reach += prior_sd * centre.abs();
            centres.push(centre);
        }
        if !self.intercept {
            return slopes;
        }
        let size = scale_or_one(stats::mean_square(&stats::present(&self.y)).sqrt());
        let prior = Prior::normal(0.0, INTERCEPT_PRIOR_WIDTH * size + reach);
        // The sampler's coordinate is the fitted value at the column means, in place of the
        // intercept itself.
        let intercept =
            Parameter::real(&self.names[0], prior, self.quadratic.centre[0], typical_sd)
                .shifted(move |theta| dot(&centres, &theta[offset + 1..]));
        [vec![intercept], slopes].concat()
    }

    /// Returns the residual e_t of each modelled period, or NaN where the observation or one of its
    /// lags is missing.
    pub fn residuals(&self, coefficients: &[f64]) -> Vec<f64> {
        let mut e = Vec::new();
        residuals::write(&self.y, &self.columns, coefficients, &mut e);
        e
    }

    /// Returns the conditional mean of y in one modelled period, or `None` if one of its lags is
    /// missing.
    pub fn fitted(&self, coefficients: &[f64], period: usize) -> Option<f64> {
        let terms = self.columns.iter().zip(coefficients);
        let sum: f64 = terms
            .map(|(column, coefficient)| column[period] * coefficient)
            .sum();
        sum.is_finite().then_some(sum)
    }

    /// Returns one column of the design matrix: the value of a term in each modelled period.
    pub fn column(&self, term: usize) -> &[f64] {
        &self.columns[term]
    }

    /// Returns the residuals of a SIMD batch, with one vector of `coefficients` for each lane.
    ///
    /// `sd_factors` holds, for each lane, the factors of `VarianceRegressors::sd_factors` by which
    /// the residuals are to be divided. It is empty if the variance has no regressors.
    pub fn in_lanes<'a>(
        &'a self,
        coefficients: Vec<&'a [f64]>,
        roots: Vec<Vec<f64>>,
    ) -> Residuals<'a> {
        Residuals {
            roots,
            y: &self.y,
            columns: &self.columns,
            coefficients,
            observed: &self.observed,
            observations: self.observations,
            quadratic: &self.quadratic,
            typical_variance: self.scale.typical_variance,
        }
    }

    /// Returns the recursion over `periods` periods that starts from the observations
    /// `initial_lags`, of which any missing one is taken as zero. `x` has one column for each
    /// regressor over those periods.
    fn recursion(
        &self,
        coefficients: &[f64],
        before: &[f64],
        x: &[Vec<f64>],
        periods: usize,
    ) -> Recursion {
        let (intercept, rest) = coefficients.split_at(usize::from(self.intercept));
        let (ar, slopes) = rest.split_at(before.len());
        let mut fixed = vec![intercept.iter().sum(); periods];
        for (column, slope) in x.iter().zip(slopes) {
            add_scaled(&mut fixed, *slope, column);
        }
        let before = before
            .iter()
            .map(|y| if y.is_nan() { 0.0 } else { *y })
            .collect();
        Recursion {
            fixed,
            ar: ar.to_vec(),
            before,
            ragged: Vec::new(),
        }
    }

    /// Returns the columns of the exogenous regressors in the design matrix.
    fn regressors(&self) -> &[Vec<f64>] {
        &self.columns[usize::from(self.intercept) + self.first.len()..]
    }

    /// Returns the recursion that runs from the last complete set of lags, through the ragged edge
    /// of the data, to the end of the forecast horizon.
    pub fn ahead(&self, coefficients: &[f64], future: &Future) -> Recursion {
        let mut x = Vec::new();
        for (past, ahead) in self.regressors().iter().zip(&future.x) {
            x.push([&past[past.len() - self.ragged.len()..], ahead].concat());
        }
        let periods = self.ragged.len() + future.horizon;
        Recursion {
            ragged: self.ragged.clone(),
            ..self.recursion(coefficients, &self.last, &x, periods)
        }
    }

    /// Returns the recursion over the modelled periods, starting from the presample observations.
    /// Simulation uses it.
    pub fn replay(&self, coefficients: &[f64]) -> Recursion {
        self.recursion(coefficients, &self.first, self.regressors(), self.periods())
    }
}
