//! The options of the model `tvp-var`, and its construction from the options and the data.
//!
//! The main task is to set the distribution of the first period's coefficients B and error
//! precision H:
//!
//! ```text
//! B | H ~ N(b0, H⁻¹ ⊗ N⁻¹),      H ~ Wishart(v, (v S)⁻¹)
//! ```
//!
//! Its defaults follow either the thesis (Noriller 2018) or the Minnesota prior. There are k series
//! and l columns of X. This file also computes the upper-triangular whitening matrix R, with X'X =
//! T R'R over the T periods. In whitened coordinates, an equation's coefficients b become R b.

use super::filter::Rows;
use super::{Discount, Drift, Start, Var};
use crate::models::autoregression::{
    Belief, Blanks, Minnesota, MinnesotaChoices, Sample, filled, residual_covariance,
};
use crate::models::design::{least_squares, least_squares_with_regressors};
use crate::models::mean::EXACT_FIT;
use crate::models::options::{options, read};
use crate::models::written::Matrix;
use crate::models::{Aim, Built, Layout, Specification};
use crate::numeric::least_squares::LeastSquares;
use crate::numeric::triangular;
use tractable_core::error::{Refusal, Result, Setup, refuse};
use tractable_core::series::Dataset;
use tractable_core::stats::{self, scale_or_one};

/// The diagonal entry of the initial precision N of the coefficients in Noriller (2018).
const VAGUE_PRECISION: f64 = 0.001;
/// The default diagonal entry of the initial N⁻¹ in a simulation. It makes the initial coefficients
/// as precise as a thousand observations would.
const SIMULATING_VARIANCE: f64 = 0.001;

options! {
    /// What `[model]` may say about a vector autoregression.
    pub struct VarOptions {
        /// Lags of every series.
        lags: usize = 1, by "read::lags";
        /// The law of the first coefficients: "thesis", which depends on the units, or "minnesota".
        prior: Start = Start::Thesis, by "read::choice";
        /// "shared" discounts the coefficients by lambda, and "separate" by delta.
        discount: Discount = Discount::Shared, by "read::choice";
        /// The form of the coefficients' drift: "diagonal", "scalar", "full" or "none".
        drift: Drift = Drift::Diagonal, by "read::choice";
        /// Times whose shocks get a scale of their own.
        outliers: Option<Vec<String>> = None, by "read::texts";
        /// Minnesota: the mean of each series' own first lag, as one number or a list. Otherwise 1.
        own_lag: Option<Vec<f64>> = None, by "read::numbers";
        /// Minnesota: the scale of each series, as a variance. Otherwise that of its residuals in a
        /// least-squares VAR(1).
        psi: Option<Vec<f64>> = None, by "read::positives";
        /// Minnesota: the entry of N⁻¹ for the intercept and the regressors. Otherwise 1e7.
        intercept_variance: Option<f64> = None, by "read::positive";
        /// The starting coefficients B, one row per equation. Otherwise the Minnesota mean, or for the
        /// thesis a least-squares VAR(1).
        b0: Option<Matrix> = None, by "read::matrix";
        /// The thesis's precision N: a number, a diagonal or a matrix. Otherwise 0.001.
        n0: Option<Matrix> = None, by "read::matrix";
        /// The starting S: a number, a diagonal or a matrix. Otherwise the residual covariance of that
        /// VAR(1), or for the thesis the residual variances of each series on its own first lag.
        s0: Option<Matrix> = None, by "read::matrix";
    }
}

/// The whitening matrix, and the data-dependent defaults for the options `b0` and `s0`.
struct Defaults {
    /// The upper-triangular whitening matrix R, row-major l x l.
    whitening: Vec<f64>,
    /// The default initial coefficients, k x l with one row for each equation, in the units of the
    /// data.
    coefficients: Vec<f64>,
    /// The diagonal of the default initial S.
    variances: Vec<f64>,
}

/// Returns the thesis's defaults: the coefficients of a least-squares VAR(1), padded with zeros,
/// and each series' mean squared AR(1) residual.
///
/// `data` must have no missing values. Collinear columns are an error, and so is a series that its
/// own lag fits exactly.
fn least_squares_start(data: &Dataset, layout: &Layout) -> Result<Defaults> {
    data.require_variation()?;
    // The first fit only checks that no series is a linear combination of the others and a
    // constant.
    let mut series = vec![vec![1.0; data.len()]];
    series.extend(data.y.iter().map(|y| y.values.clone()));
    least_squares(
        data,
        &[&layout.terms[..1], &layout.labels].concat(),
        &series,
    )?;
    let periods = (data.len() - layout.lags) as f64;
    let columns = design(data, layout.lags);
    let fit = least_squares_with_regressors(data, &layout.terms, &columns, data.x.len())?;
    let mut whitening = fit.triangle.transpose() / periods.sqrt();
    // In a backtest a regressor may not have varied yet. It is then scaled by the size of its later
    // variation.
    for &column in &fit.skipped {
        let regressor = &data.x[column + data.x.len() - columns.len()];
        whitening[(column, column)] = data.regressor_sd(regressor);
    }

    let order = layout.lags.min(1);
    let rows = data.len() - order;
    let mut columns = vec![vec![1.0; rows]];
    columns.extend(
        data.y
            .iter()
            .take(order * layout.series)
            .map(|y| y.values[..rows].to_vec()),
    );
    let fit = least_squares(data, &layout.terms, &columns)?;
    let mut coefficients = Vec::new();
    let mut variances = Vec::new();
    for (i, series) in data.y.iter().enumerate() {
        let y = &series.values[order..];
        coefficients.extend(fit.solve(y).coefficients);
        coefficients.resize((i + 1) * layout.columns(), 0.0);
        let own: Vec<Vec<f64>> = columns
            .iter()
            .take(1)
            .chain(columns.get(i + 1))
            .cloned()
            .collect();
        let variance =
            LeastSquares::new(&own).map_or(0.0, |own| stats::mean_square(&own.solve(y).residuals));
        if variance <= EXACT_FIT * stats::mean_square(y) {
            refuse!(
                "{}: `{}` follows its own lag exactly, like a time trend. Move it from data.y to \
                 data.x",
                data.place(0),
                series.name
            );
        }
        variances.push(variance);
    }
    Ok(Defaults {
        whitening: whitening.data.into(),
        coefficients,
        variances,
    })
}

/// Returns the upper Cholesky factor of the `matrix` that the option `key` holds, or an error if it
/// is not a positive definite matrix of this `size`.
fn definite_root(key: &str, matrix: &Matrix, size: usize) -> Setup<Vec<f64>> {
    let entries = matrix
        .covariance(size)
        .map_err(|problem| Refusal::of(key, problem))?;
    match triangular::cholesky(entries, size) {
        Ok(root) if root.iter().step_by(size + 1).all(|&pivot| pivot > 0.0) => {
            Ok(triangular::transposed(&root, size))
        }
        _ => Err(Refusal::of(key, "write a positive definite matrix")),
    }
}

/// Returns the columns of X over the modelled periods: the intercept, the lags and the exogenous
/// regressors.
fn design(data: &Dataset, lags: usize) -> Vec<Vec<f64>> {
    let periods = data.len() - lags;
    let mut columns = vec![vec![1.0; periods]];
    for lag in 1..=lags {
        columns.extend(
            data.y
                .iter()
                .map(|y| y.values[lags - lag..][..periods].to_vec()),
        );
    }
    columns.extend(data.x.iter().map(|x| x.values[lags..].to_vec()));
    columns
}

/// Returns the mean square of each column of X, which scales the default prior of the drift. A mean
/// square of zero is replaced by one.
fn mean_squares(data: &Dataset, lags: usize) -> Vec<f64> {
    let mut columns = design(data, lags);
    columns.truncate(columns.len() - data.x.len());
    for regressor in &data.x {
        columns.push(data.values_for_scale(regressor, lags).to_vec());
    }
    let size = |column: &Vec<f64>| scale_or_one(stats::mean_square(column));
    columns.iter().map(size).collect()
}

/// Returns the defaults under the Minnesota prior: its mean of the coefficients, and its `psi` as
/// the variances.
///
/// The whitening matrix factorises X'X plus the prior precision at the modal tightness, so it
/// exists even if the data have fewer rows than X has columns.
fn minnesota_defaults(sample: &Sample, prior: &Minnesota) -> Defaults {
    let l = sample.layout.columns();
    let precisions: Vec<f64> = prior
        .usual_variances()
        .iter()
        .map(|variance| variance.powf(-0.5))
        .collect();
    let mut whitening = triangular::diagonal(&precisions);
    for t in 0..sample.periods() {
        triangular::absorb(&mut whitening, &mut sample.row(t, Blanks::GUESSED)[..l]);
    }
    for entry in &mut whitening {
        *entry /= (sample.periods() as f64).sqrt();
    }
    Defaults {
        whitening,
        coefficients: prior.mean(),
        variances: prior.psi.clone(),
    }
}

impl VarOptions {
    /// Returns an error if an option is set that belongs to the prior that was not chosen.
    fn require_one_start(&self) -> Setup<()> {
        if self.prior == Start::Minnesota {
            return match self.n0 {
                Some(_) => Err(Refusal::of(
                    "n0",
                    "the Minnesota start makes N from the tightness. Remove this key",
                )),
                None => Ok(()),
            };
        }
        let keys = [
            ("own_lag", self.own_lag.is_some()),
            ("psi", self.psi.is_some()),
            ("intercept_variance", self.intercept_variance.is_some()),
        ];
        match keys.iter().find(|(_, is_set)| *is_set) {
            Some((key, _)) => Err(Refusal::of(
                key,
                "this shapes the Minnesota start. Set prior = \"minnesota\", or remove the key",
            )),
            None => Ok(()),
        }
    }

    /// Builds the Minnesota prior and the defaults from `training_data`. The defaults of the
    /// prior's options and of `s0` are written into these options.
    fn minnesota(&mut self, basis: &Dataset, aim: Aim) -> Setup<(Minnesota, Defaults)> {
        let sample = Sample::of_basis(
            basis,
            self.lags,
            self.outliers.as_deref().unwrap_or_default(),
        )?;
        let choices = MinnesotaChoices {
            own_lag: &mut self.own_lag,
            psi: &mut self.psi,
            intercept_variance: &mut self.intercept_variance,
        };
        let prior = Minnesota::new(choices, basis, &sample, aim)?;
        if self.s0.is_none() {
            let covariance = residual_covariance(basis, &sample)?;
            self.s0 = Some(Matrix::Rows(
                covariance
                    .chunks(sample.layout.series)
                    .map(<[f64]>::to_vec)
                    .collect(),
            ));
        }
        let mut defaults = minnesota_defaults(&sample, &prior);
        if !sample.has_data {
            defaults.whitening = triangular::identity(sample.layout.columns());
        }
        Ok((prior, defaults))
    }

    /// Returns the parameter-free part of the first period's distribution, in whitened coordinates.
    ///
    /// Its `scatter_root` is a root of S, not of v S. Under the Minnesota prior its
    /// `coefficient_root` is empty, because N depends on the tightness.
    fn start(&self, layout: &Layout, defaults: &Defaults, aim: Aim) -> Setup<Belief> {
        let k = layout.series;
        let l = layout.columns();
        let whitened = |mut rows: Vec<f64>| {
            for row in rows.chunks_exact_mut(l) {
                triangular::upper_times(&defaults.whitening, row);
            }
            rows
        };
        let coefficient_root = match &self.n0 {
            Some(precision) => {
                let root = definite_root("n0", precision, l)?;
                let mut rows = triangular::identity(l);
                for row in rows.chunks_exact_mut(l) {
                    triangular::upper_solve(&root, row);
                }
                triangular::upper_root(&whitened(rows), l)
            }
            None if self.prior == Start::Minnesota => Vec::new(),
            None if aim == Aim::Fit => triangular::upper_root(
                &whitened(triangular::diagonal(&vec![VAGUE_PRECISION.powf(-0.5); l])),
                l,
            ),
            None => triangular::diagonal(&vec![SIMULATING_VARIANCE.sqrt(); l]),
        };
        let coefficients = match &self.b0 {
            Some(matrix) => matrix
                .entries(k, l)
                .map_err(|problem| Refusal::of("b0", problem))?,
            None => defaults.coefficients.clone(),
        };
        let scatter_root = match &self.s0 {
            Some(matrix) => definite_root("s0", matrix, k)?,
            None => triangular::diagonal(
                &defaults
                    .variances
                    .iter()
                    .map(|variance| variance.sqrt())
                    .collect::<Vec<_>>(),
            ),
        };
        Ok(Belief {
            series: k,
            columns: l,
            coefficients: whitened(coefficients),
            coefficient_root,
            scatter_root,
        })
    }

    /// Builds the model for `data`, and writes into these options the defaults that the run is to
    /// record.
    pub(super) fn model(&mut self, data: &Dataset, aim: Aim) -> Setup<Var> {
        self.require_one_start()?;
        let sample = Sample::new(
            data,
            self.lags,
            self.outliers.as_deref().unwrap_or_default(),
            aim,
        )?;
        let layout = &sample.layout;
        let mut minnesota = None;
        let defaults = if self.prior == Start::Minnesota {
            let (prior, defaults) = self.minnesota(data.basis(), aim)?;
            minnesota = Some(prior);
            defaults
        } else if sample.has_data {
            data.require_rows(
                data.len(),
                self.lags + layout.columns() + layout.series + 1,
                &layout.describe(data),
            )?;
            least_squares_start(&filled(data.basis()), layout)?
        } else {
            Defaults {
                whitening: triangular::identity(layout.columns()),
                coefficients: vec![0.0; layout.series * layout.columns()],
                variances: vec![1.0; layout.series],
            }
        };
        let start = self.start(layout, &defaults, aim)?;
        if self.prior == Start::Thesis && aim == Aim::Fit {
            self.n0.get_or_insert(Matrix::Number(VAGUE_PRECISION));
        }
        Ok(Var {
            drift: self.drift,
            discount: self.discount,
            minnesota,
            has_thesis_precision: matches!(self.n0, Some(Matrix::Number(VAGUE_PRECISION))),
            sizes: mean_squares(&filled(data), self.lags),
            rows: Rows::guessed(&sample, &defaults.whitening),
            unsettled: (0..sample.periods())
                .filter(|&t| !sample.is_settled(t))
                .collect(),
            whitening: defaults.whitening,
            start,
            sample,
        })
    }
}

impl Specification for VarOptions {
    fn build(&self, data: &Dataset, aim: Aim) -> Setup<Built> {
        let mut taken = self.clone();
        let model = taken.model(data, aim)?;
        Ok(Built::new(model, &taken))
    }

    fn records_its_start(&self) -> bool {
        self.prior == Start::Minnesota
    }

    fn lags(&self) -> usize {
        self.lags
    }
}
