//! The mean equation, which any model of one series can put before its residual.
//!
//! ```text
//! y_t = intercept + Σ ar[i] y_{t-i} + Σ coef[name] x_t + e_t
//! ```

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

/// The median of a squared standard normal.
const MEDIAN_SQUARE: f64 = 0.455;
/// The mean of its logarithm.
const MEAN_LOG_SQUARE: f64 = -1.27;
/// A scale taken from part of the residuals is at least this share of their whole variance, so that
/// many zeros do not make it vanish.
const LEAST_SHARE: f64 = 1e-4;
/// The residuals that show the variance at the start of the sample.
const EARLY_PERIODS: usize = 10;
/// Residuals this small against y, in mean square, are only rounding.
pub const EXACT_FIT: f64 = 1e-26;
/// A priori, one standard deviation of a regressor may move y by this many of its own.
const SLOPE_PRIOR_WIDTH: f64 = 10.0;
/// The intercept's prior reaches this many times the size of y.
const INTERCEPT_PRIOR_WIDTH: f64 = 2.5;
/// A large step in a slope is at least this share of its prior's standard deviation.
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

/// Lags for a series that follows its own past: a year of quarters, and otherwise two.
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

/// The size of the least-squares residuals, which default priors and starts follow.
#[derive(Clone, Copy)]
pub struct Scale {
    pub variance: f64,
    /// From the median absolute residual, so that a few crises do not set it.
    pub typical_variance: f64,
    /// The mean square of the first residuals.
    pub early_variance: f64,
    /// The mean log variance, if each residual is normal given its own.
    pub mean_log_variance: f64,
    /// How many residuals there are.
    pub count: usize,
}

impl Scale {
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

/// The mean equation on its data. Its terms are any intercept, the lags, and then the regressors.
pub struct Mean {
    /// The modelled observations, NaN where they or their lags are missing.
    y: Vec<f64>,
    /// For each of them, whether it has a residual.
    pub observed: Vec<bool>,
    /// The rows that are conditioned on.
    first: Vec<f64>,
    /// The last complete set of lags, and the rows that follow it.
    last: Vec<f64>,
    ragged: Vec<f64>,
    intercept: bool,
    names: Vec<String>,
    columns: Vec<Vec<f64>>,
    /// For each regressor, how far it strays from what the intercept can take up.
    regressor_deviations: Vec<f64>,
    /// How many periods have a residual.
    observations: usize,
    /// The mean squared residual, about the least-squares coefficients.
    quadratic: Quadratic,
    pub scale: Scale,
    pub remarks: Vec<Remark>,
}

/// Least squares over the periods that add a term, and the mean products of the columns there. With
/// no observations at all, as for a simulation, the coefficients are zero.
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

/// How far a column strays from what any `intercept` can take up.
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
    /// Refuses data that are too short, constant, or explained exactly.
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

    /// The number of modelled periods.
    pub fn periods(&self) -> usize {
        self.y.len()
    }

    /// The coefficients, which stand from `offset` in the parameter vector.
    pub fn parameters(&self, offset: usize) -> Vec<Parameter> {
        let first_slope = usize::from(self.intercept);
        let typical_sd = self.scale.typical_variance.sqrt();
        let mut slopes = Vec::new();
        let mut centres = Vec::new();
        // How far the slopes' priors can move the fitted value at the centre of their columns.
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
        // The sampler moves the fitted value at the centre of the regressors.
        let intercept =
            Parameter::real(&self.names[0], prior, self.quadratic.centre[0], typical_sd)
                .shifted(move |theta| dot(&centres, &theta[offset + 1..]));
        [vec![intercept], slopes].concat()
    }

    /// NaN where a period adds no term.
    pub fn residuals(&self, coefficients: &[f64]) -> Vec<f64> {
        let mut e = Vec::new();
        residuals::write(&self.y, &self.columns, coefficients, &mut e);
        e
    }

    /// The mean in one period, unless a lag is missing there.
    pub fn fitted(&self, coefficients: &[f64], period: usize) -> Option<f64> {
        let terms = self.columns.iter().zip(coefficients);
        let sum: f64 = terms
            .map(|(column, coefficient)| column[period] * coefficient)
            .sum();
        sum.is_finite().then_some(sum)
    }

    /// The values of one term in the modelled periods.
    pub fn column(&self, term: usize) -> &[f64] {
        &self.columns[term]
    }

    /// The residuals for one set of coefficients in each lane, over any `roots` of a [`Factor`].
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

    fn regressors(&self) -> &[Vec<f64>] {
        &self.columns[usize::from(self.intercept) + self.first.len()..]
    }

    /// The recursion from the last complete set of lags to the end of the forecast.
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

    /// The recursion over the modelled periods.
    pub fn replay(&self, coefficients: &[f64]) -> Recursion {
        self.recursion(coefficients, &self.first, self.regressors(), self.periods())
    }
}
