//! The options of the model `tvp-var`, and its construction from the options and the data.
//!
//! The main task is to set the distribution of the first period's coefficients B and error
//! precision H:
//!
//! ```text
//! B | H ~ N(b0, H⁻¹ ⊗ N⁻¹),      H ~ Wishart(v, (v S)⁻¹)
//! ```
//!
//! S is the inverse of the mean of H, and the options `b0`, `n0` and `s0` set b0, N and S. The
//! defaults follow either the thesis (Noriller 2018) or the Minnesota prior. There are k series and
//! l columns of X. This file also computes the upper-triangular whitening matrix R, with
//! X'X = T R'R over the T periods. In whitened coordinates, an equation's coefficients b become R
//! b.

use tractable_core::error::{Result, SetupError, SetupResult, refuse};
use tractable_core::limits;
use tractable_core::series::Dataset;
use tractable_core::stats::{self, scale_or_one};

use super::square_root_filter::WhitenedRows;
use super::{CoefficientDiscountChoice, DriftForm, InitialPriorChoice, TvpVar};
use crate::models::design_matrix::{least_squares, least_squares_with_regressors};
use crate::models::mean::EXACT_FIT_TOLERANCE;
use crate::models::options::options;
use crate::models::parse_value::{self, MatrixValue};
use crate::models::recommendation::RecommendedOption;
use crate::models::var_common::{
    MinnesotaOptions, MinnesotaPrior, NormalWishart, SampleParameters, VarSample,
    interpolate_missing, recommended_var_options, residual_covariance,
};
use crate::models::{BuildPurpose, BuiltModel, Specification, VarLayout};
use crate::numeric::least_squares::LeastSquares;
use crate::numeric::triangular;
use crate::parameter::Range;

/// The diagonal entry of the initial precision N of the coefficients in Noriller (2018).
const THESIS_INITIAL_PRECISION: f64 = 0.001;
/// The default diagonal entry of the initial N⁻¹ in a simulation, in whitened coordinates. It makes
/// the initial coefficients as precise as a thousand observations would.
const SIMULATION_INITIAL_VARIANCE: f64 = 0.001;

options! {
    /// A vector autoregression with time-varying coefficients takes these options.
    pub struct TvpVarOptions {
        /// The number of lags of every series.
        lags: usize = 1, by parse_value::whole_number(0..=limits::MAX_LAGS);
        /// The prior on the initial coefficients: "thesis" for that of Noriller (2018), which
        /// depends on the units of the data, or "minnesota".
        prior: InitialPriorChoice = InitialPriorChoice::Thesis, by InitialPriorChoice::read;
        /// The discount factor of the coefficients: "shared" uses lambda, as the volatility does,
        /// and "separate" adds the parameter delta.
        discount: CoefficientDiscountChoice = CoefficientDiscountChoice::Shared,
            by CoefficientDiscountChoice::read;
        /// The form of `drift`, the covariance matrix of the random walk in the coefficients:
        /// "diagonal", "scalar", "full" or "none".
        drift: DriftForm = DriftForm::Diagonal, by DriftForm::read;
        /// The times of outlying periods. The shocks at each of these times get their own estimated
        /// scale factor.
        outliers: Option<Vec<String>> = None, by parse_value::texts;
        /// With the Minnesota prior, the prior mean of the coefficient on each series' own first
        /// lag, as one number or a list. The default is 1.
        own_lag: Option<Vec<f64>> = None, by parse_value::numbers(Range::REAL);
        /// With the Minnesota prior, the scale of each series, as a variance. The default is the
        /// variance of its residuals in a least-squares VAR(1).
        psi: Option<Vec<f64>> = None, by parse_value::numbers(Range::POSITIVE);
        /// With the Minnesota prior, the prior variance of the intercept, as a multiple of the
        /// error variance. It also sets the prior variances of the regressors' coefficients. The
        /// default is 1e7.
        intercept_variance: Option<f64> = None, by parse_value::number(Range::POSITIVE);
        /// The prior mean of the initial coefficients B, one row per equation. The default is the
        /// Minnesota mean, or with prior = "thesis" the estimates of a least-squares VAR(1).
        b0: Option<MatrixValue> = None, by MatrixValue::read;
        /// With prior = "thesis", the prior precision N of the initial coefficients: a number, a
        /// diagonal or a matrix. The default is 0.001.
        n0: Option<MatrixValue> = None, by MatrixValue::read;
        /// The initial scale S of the error covariance: a number, a diagonal or a matrix. The
        /// default is the residual covariance of a least-squares VAR(1). With prior = "thesis" it
        /// is the residual variances from regressing each series on its own first lag.
        s0: Option<MatrixValue> = None, by MatrixValue::read;
    }
}

/// The whitening matrix, and the data-dependent defaults for the options `b0` and `s0`.
struct InitialStateDefaults {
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
fn thesis_defaults(data: &Dataset, layout: &VarLayout) -> Result<InitialStateDefaults> {
    data.require_variation()?;
    // The first fit only checks that no series is a linear combination of the others and a
    // constant.
    let mut constant_and_series = vec![vec![1.0; data.len()]];
    constant_and_series.extend(data.y.iter().map(|y| y.values.clone()));
    least_squares(
        data,
        &[&layout.column_names[..1], &layout.series_labels].concat(),
        &constant_and_series,
    )?;
    let period_count = (data.len() - layout.lags) as f64;
    let columns = design_columns(data, layout.lags);
    let fit = least_squares_with_regressors(data, &layout.column_names, &columns, data.x.len())?;
    // nalgebra stores a matrix by columns, so the storage of this transpose is R in row-major
    // order.
    let mut whitening = fit.r_factor.transpose() / period_count.sqrt();
    // In a backtest a regressor may not have varied yet. It is then scaled by the size of its later
    // variation.
    for &column in &fit.collinear_columns {
        // The regressors are the last columns of X.
        let regressor = &data.x[column + data.x.len() - columns.len()];
        whitening[(column, column)] = data.regressor_sd(regressor);
    }

    let lag_order = layout.lags.min(1);
    let row_count = data.len() - lag_order;
    let mut columns = vec![vec![1.0; row_count]];
    columns.extend(
        data.y
            .iter()
            .take(lag_order * layout.series_count)
            .map(|y| y.values[..row_count].to_vec()),
    );
    let fit = least_squares(data, &layout.column_names, &columns)?;
    let mut coefficients = Vec::new();
    let mut variances = Vec::new();
    for (i, series) in data.y.iter().enumerate() {
        let y = &series.values[lag_order..];
        coefficients.extend(fit.solve(y).coefficients);
        coefficients.resize((i + 1) * layout.column_count(), 0.0);
        // These are the intercept and, if the model has lags, the series' own first lag.
        let ar_columns: Vec<Vec<f64>> = columns
            .iter()
            .take(1)
            .chain(columns.get(i + 1))
            .cloned()
            .collect();
        let variance = LeastSquares::new(&ar_columns)
            .map_or(0.0, |ar_fit| stats::mean_square(&ar_fit.solve(y).residuals));
        if variance <= EXACT_FIT_TOLERANCE * stats::mean_square(y) {
            refuse!(
                "{}: `{}` is an exact function of its own lag, as a time trend is. Move it from \
                 data.y to data.x",
                data.format_location(0),
                series.name
            );
        }
        variances.push(variance);
    }
    Ok(InitialStateDefaults {
        whitening: whitening.data.into(),
        coefficients,
        variances,
    })
}

/// Returns the upper Cholesky factor of the `matrix` that the option `key` holds, or an error if it
/// is not a positive definite matrix of this `size`.
fn positive_definite_root(key: &str, matrix: &MatrixValue, size: usize) -> SetupResult<Vec<f64>> {
    let entries = matrix
        .covariance(size)
        .map_err(|message| SetupError::invalid_option(key, message))?;
    match triangular::cholesky(entries, size) {
        Ok(root) if root.iter().step_by(size + 1).all(|&pivot| pivot > 0.0) => {
            Ok(triangular::transposed(&root, size))
        }
        _ => Err(SetupError::invalid_option(
            key,
            "write a positive definite matrix",
        )),
    }
}

/// Returns the columns of X over the modelled periods: the intercept, the lags and the exogenous
/// regressors.
fn design_columns(data: &Dataset, lags: usize) -> Vec<Vec<f64>> {
    let period_count = data.len() - lags;
    let mut columns = vec![vec![1.0; period_count]];
    for lag in 1..=lags {
        columns.extend(
            data.y
                .iter()
                .map(|y| y.values[lags - lag..][..period_count].to_vec()),
        );
    }
    columns.extend(data.x.iter().map(|x| x.values[lags..].to_vec()));
    columns
}

/// Returns the mean square of each column of X, which scales the default prior of the drift. A mean
/// square of zero is replaced by one.
fn column_mean_squares(data: &Dataset, lags: usize) -> Vec<f64> {
    let mut columns = design_columns(data, lags);
    columns.truncate(columns.len() - data.x.len());
    for regressor in &data.x {
        columns.push(data.values_for_prior_scale(regressor, lags).to_vec());
    }
    let mean_square = |column: &Vec<f64>| scale_or_one(stats::mean_square(column));
    columns.iter().map(mean_square).collect()
}

/// Returns the defaults under the Minnesota prior: its mean of the coefficients, and its `psi` as
/// the variances.
///
/// The whitening matrix factorises X'X plus the prior precision at the modal tightness, so it
/// exists even if the data have fewer rows than X has columns.
fn minnesota_defaults(sample: &VarSample, prior: &MinnesotaPrior) -> InitialStateDefaults {
    let l = sample.layout.column_count();
    let precision_roots: Vec<f64> = prior
        .variances_at_mode()
        .iter()
        .map(|variance| variance.powf(-0.5))
        .collect();
    let mut whitening = triangular::diagonal(&precision_roots);
    for t in 0..sample.period_count() {
        triangular::givens_update(
            &mut whitening,
            &mut sample.row(t, SampleParameters::INITIAL)[..l],
        );
    }
    for entry in &mut whitening {
        *entry /= (sample.period_count() as f64).sqrt();
    }
    InitialStateDefaults {
        whitening,
        coefficients: prior.mean(),
        variances: prior.psi.clone(),
    }
}

impl TvpVarOptions {
    /// Returns an error if an option is set that belongs to the prior that was not chosen.
    fn validate_prior_options(&self) -> SetupResult<()> {
        if self.prior == InitialPriorChoice::Minnesota {
            return match self.n0 {
                Some(_) => Err(SetupError::invalid_option(
                    "n0",
                    "under prior = \"minnesota\" the prior precision N is computed from the \
                     tightness, so this key has no effect. Remove it",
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
            Some((key, _)) => Err(SetupError::invalid_option(
                key,
                "this key applies only to the Minnesota prior. Set prior = \"minnesota\", or \
                 remove the key",
            )),
            None => Ok(()),
        }
    }

    /// Builds the Minnesota prior and the defaults from `training_data`. The defaults of the
    /// prior's options and of `s0` are written into these options.
    fn build_minnesota_prior(
        &mut self,
        training_data: &Dataset,
        purpose: BuildPurpose,
    ) -> SetupResult<(MinnesotaPrior, InitialStateDefaults)> {
        let sample = VarSample::from_training_sample(
            training_data,
            self.lags,
            self.outliers.as_deref().unwrap_or_default(),
        )?;
        let prior_options = MinnesotaOptions {
            own_lag: &mut self.own_lag,
            psi: &mut self.psi,
            intercept_variance: &mut self.intercept_variance,
        };
        let prior = MinnesotaPrior::new(prior_options, training_data, &sample, purpose)?;
        if self.s0.is_none() {
            let covariance = residual_covariance(training_data, &sample)?;
            self.s0 = Some(MatrixValue::Rows(
                covariance
                    .chunks(sample.layout.series_count)
                    .map(<[f64]>::to_vec)
                    .collect(),
            ));
        }
        let mut defaults = minnesota_defaults(&sample, &prior);
        if !sample.has_data {
            defaults.whitening = triangular::identity(sample.layout.column_count());
        }
        Ok((prior, defaults))
    }

    /// Returns the parameter-free part of the first period's distribution, in whitened coordinates.
    ///
    /// Its `scatter_root` is a root of S, not of v S. Under the Minnesota prior its
    /// `coefficient_root` is empty, because N depends on the tightness.
    fn initial_distribution(
        &self,
        layout: &VarLayout,
        defaults: &InitialStateDefaults,
        purpose: BuildPurpose,
    ) -> SetupResult<NormalWishart> {
        let k = layout.series_count;
        let l = layout.column_count();
        let whiten = |mut rows: Vec<f64>| {
            for row in rows.chunks_exact_mut(l) {
                triangular::upper_times(&defaults.whitening, row);
            }
            rows
        };
        // This is the upper-triangular U with U'U = R N⁻¹ R'. It is the triangular QR factor of A
        // R', for any A with A'A = N⁻¹.
        let coefficient_root = match &self.n0 {
            Some(precision) => {
                let root = positive_definite_root("n0", precision, l)?;
                let mut rows = triangular::identity(l);
                for row in rows.chunks_exact_mut(l) {
                    triangular::upper_solve(&root, row);
                }
                triangular::upper_factor(&whiten(rows), l)
            }
            None if self.prior == InitialPriorChoice::Minnesota => Vec::new(),
            None if purpose == BuildPurpose::Fit => triangular::upper_factor(
                &whiten(triangular::diagonal(&vec![
                    THESIS_INITIAL_PRECISION
                        .powf(-0.5);
                    l
                ])),
                l,
            ),
            None => triangular::diagonal(&vec![SIMULATION_INITIAL_VARIANCE.sqrt(); l]),
        };
        let coefficients = match &self.b0 {
            Some(matrix) => matrix
                .entries(k, l)
                .map_err(|message| SetupError::invalid_option("b0", message))?,
            None => defaults.coefficients.clone(),
        };
        let scatter_root = match &self.s0 {
            Some(matrix) => positive_definite_root("s0", matrix, k)?,
            None => triangular::diagonal(
                &defaults
                    .variances
                    .iter()
                    .map(|variance| variance.sqrt())
                    .collect::<Vec<_>>(),
            ),
        };
        Ok(NormalWishart {
            series_count: k,
            column_count: l,
            coefficients: whiten(coefficients),
            coefficient_root,
            scatter_root,
        })
    }

    /// Builds the model for `data`, and writes into these options the defaults that the run is to
    /// record.
    pub(super) fn build_model(
        &mut self,
        data: &Dataset,
        purpose: BuildPurpose,
    ) -> SetupResult<TvpVar> {
        self.validate_prior_options()?;
        let sample = VarSample::new(
            data,
            self.lags,
            self.outliers.as_deref().unwrap_or_default(),
            purpose,
        )?;
        let layout = &sample.layout;
        let mut minnesota = None;
        let defaults = if self.prior == InitialPriorChoice::Minnesota {
            let (prior, defaults) = self.build_minnesota_prior(data.training_sample(), purpose)?;
            minnesota = Some(prior);
            defaults
        } else if sample.has_data {
            data.require_rows(
                data.len(),
                self.lags + layout.column_count() + layout.series_count + 1,
                &layout.describe(data),
            )?;
            thesis_defaults(&interpolate_missing(data.training_sample()), layout)?
        } else {
            // Without data, as in a simulation, the model starts from zero coefficients and S = I.
            InitialStateDefaults {
                whitening: triangular::identity(layout.column_count()),
                coefficients: vec![0.0; layout.series_count * layout.column_count()],
                variances: vec![1.0; layout.series_count],
            }
        };
        let initial = self.initial_distribution(layout, &defaults, purpose)?;
        if self.prior == InitialPriorChoice::Thesis && purpose == BuildPurpose::Fit {
            self.n0
                .get_or_insert(MatrixValue::Number(THESIS_INITIAL_PRECISION));
        }
        Ok(TvpVar {
            drift: self.drift,
            discount: self.discount,
            minnesota,
            has_thesis_precision: matches!(
                self.n0,
                Some(MatrixValue::Number(THESIS_INITIAL_PRECISION))
            ),
            column_mean_squares: column_mean_squares(&interpolate_missing(data), self.lags),
            rows: WhitenedRows::new(&sample, &defaults.whitening),
            varying_periods: (0..sample.period_count())
                .filter(|&t| !sample.is_row_fixed(t))
                .collect(),
            whitening: defaults.whitening,
            initial,
            sample,
        })
    }
}

impl Specification for TvpVarOptions {
    fn build(&self, data: &Dataset, purpose: BuildPurpose) -> SetupResult<BuiltModel> {
        let mut resolved_options = self.clone();
        let model = resolved_options.build_model(data, purpose)?;
        Ok(BuiltModel::new(model, &resolved_options))
    }

    fn records_data_dependent_defaults(&self) -> bool {
        self.prior == InitialPriorChoice::Minnesota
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
        let mut options = recommended_var_options(data, chosen_lags, heavy_tailed);
        if self.prior != InitialPriorChoice::Minnesota {
            options.retain(|option| option.key != "own_lag");
        }
        options
    }
}
