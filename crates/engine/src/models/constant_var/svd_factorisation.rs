//! A factorisation of the constant VAR's data that makes the posterior of the coefficients diagonal
//! at every tightness of the Minnesota prior.
//!
//! The model is y_t = B X_t + N(0, Σ), with k series and l columns of X. The factorisation covers
//! the fixed rows, which are those that no parameter changes. The other rows (dummy observations,
//! outlier periods and rows with a missing value) are added in each evaluation.
//!
//! Subtract the prediction of the prior mean from y, and multiply each column of X by its prior
//! standard deviation at a tightness of one. Split X into the diffuse columns Z (the intercept and
//! the exogenous regressors), whose prior is appended as further rows, and the lags L. Take the QR
//! factorisation `[Z L y] = Q R` and the singular value decomposition R_LL = U diag(s) V'. The
//! transformed coordinates of an equation's coefficients β are
//!
//! ```text
//! γ_Z = R_ZZ β_Z + R_ZL β_L,     γ_L = V' β_L
//! ```
//!
//! With c = U'R_Ly, the tightness τ, and variances in units of the equation's error variance, the
//! posterior is
//!
//! ```text
//! γ_Z:   mean R_Zy,                          variance I
//! γ_j:   mean s_j c_j τ² / (1 + τ² s_j²),    variance τ² / (1 + τ² s_j²)
//! W = diag(psi) + R_yy' R_yy + Σ_j c_j c_j' / (1 + τ² s_j²)
//! ```
//!
//! where W is the scatter matrix of the inverse Wishart distribution of Σ. So an evaluation costs
//! about l k² operations, whatever the number of fixed rows. The likelihood also needs the
//! determinant of the row covariance F = I + X P X', where Σ ⊗ P is the prior covariance of B. Its
//! logarithm is 2 ln |R_ZZ| + Σ_j ln(1 + τ² s_j²). The prior of Σ has the scale matrix diag(psi)
//! and k + 2 degrees of freedom.

use nalgebra::DMatrix;
use tractable_core::error::{Evaluated, Unevaluable};
use tractable_core::stats::add_scaled;

use super::ConstantVarParameters;
use super::diagonal_normal_wishart::{
    DiagonalNormalWishart, MatrixTTerms, add_outer_product, log_determinant,
};
use super::state_draw::ConstantVarDraw;
use crate::models::var_common::{MinnesotaPrior, NormalWishart, SampleParameters, VarSample};
use crate::numeric::distribution::Mixture;
use crate::numeric::random::Rng;
use crate::numeric::{matrix_product, triangular, vector};

/// The number of iterations for each column after which the singular value decomposition counts as
/// failed. It normally takes two or three.
const MAX_SVD_ITERATIONS_PER_COLUMN: usize = 100;

/// The row of a period that depends on the parameters, through an outlier scale or a missing value.
struct VaryingRow {
    period: usize,
    /// The row, X followed by y, with interpolated values in place of the missing ones.
    initial: Vec<f64>,
    /// The row `initial` after `SvdFactorisation::transform_row`.
    transformed: Vec<f64>,
}

/// The factorisation of the first `period_count` periods of a sample.
pub struct SvdFactorisation {
    /// The number of periods covered, including those whose rows depend on the parameters.
    pub period_count: usize,
    /// The number of series, k.
    series_count: usize,
    /// The number of diffuse columns, which are the intercept and the exogenous regressors. Their
    /// coordinates come first.
    diffuse_count: usize,
    /// The row-major l x l matrix M that defines the transformed coordinates. A vector of
    /// regressors x becomes M'x, and coefficients γ are M γ in the units of the data.
    coordinate_map: Vec<f64>,
    /// The row-major matrix M'.
    transposed_map: Vec<f64>,
    /// The singular values s of R_LL.
    singular_values: Vec<f64>,
    /// The projections of y, row-major l x k: the rows of R_Zy, and then those of c.
    projections: Vec<f64>,
    /// The part of the scatter matrix that does not depend on the tightness, diag(psi) + R_yy'R_yy.
    /// Only the lower triangle is filled.
    scatter: Vec<f64>,
    /// The part of the log density of the fixed rows that does not depend on the tightness.
    log_density_constant: f64,
    /// The dummy observations at a scale of one, in the transformed coordinates.
    dummies: Vec<Vec<f64>>,
    /// The rows that depend on the parameters, which the factorisation leaves out.
    varying_rows: Vec<VaryingRow>,
}

/// Returns the upper-triangular factor R of the fixed rows among the first `period_count` periods,
/// together with the prior of the diffuse columns.
///
/// The columns of X are taken in `order`, which must put the diffuse ones first, and each is
/// multiplied by its entry of `prior_sds`. The columns of y follow them.
fn qr_factor(
    sample: &VarSample,
    prior: &MinnesotaPrior,
    period_count: usize,
    order: &[usize],
    prior_sds: &[f64],
) -> DMatrix<f64> {
    let l = order.len();
    let size = l + sample.layout.series_count;
    // After scaling, each diffuse coefficient has the prior variance one, so its prior is a row of
    // the identity matrix. The data rows are then rotated in one at a time.
    let mut prior_diagonal = vec![0.0; size];
    prior_diagonal[..l - prior.lag_columns.len()].fill(1.0);
    let mut upper = triangular::diagonal(&prior_diagonal);
    for period in (0..period_count).filter(|&period| sample.is_row_fixed(period)) {
        let mut row = sample.row(period, SampleParameters::INITIAL);
        prior.subtract_prior_prediction(&mut row);
        let mut ordered: Vec<f64> = order
            .iter()
            .map(|&column| row[column] * prior_sds[column])
            .collect();
        ordered.extend(&row[l..]);
        vector::vectorised(
            #[inline(always)]
            || triangular::givens_update(&mut upper, &mut ordered),
        );
    }
    DMatrix::from_row_slice(size, size, &upper)
}

/// Returns U, the singular values and V' of a square `matrix`, which may be empty.
fn singular_value_decomposition(
    matrix: DMatrix<f64>,
) -> Evaluated<(DMatrix<f64>, Vec<f64>, DMatrix<f64>)> {
    const FAILED: Unevaluable =
        Unevaluable::Failed("the singular value decomposition of the lagged data failed");
    if matrix.is_empty() {
        return Ok((matrix.clone(), Vec::new(), matrix));
    }
    let max_iterations = MAX_SVD_ITERATIONS_PER_COLUMN * matrix.ncols();
    let svd = matrix
        .try_svd_unordered(true, true, f64::EPSILON, max_iterations)
        .ok_or(FAILED)?;
    Ok((
        svd.u.ok_or(FAILED)?,
        svd.singular_values.data.into(),
        svd.v_t.ok_or(FAILED)?,
    ))
}

impl SvdFactorisation {
    /// Factorises the first `period_count` periods of `sample`. `dummies` are the dummy
    /// observations at a scale of one, in the units of the data.
    pub fn new(
        sample: &VarSample,
        prior: &MinnesotaPrior,
        dummies: &[Vec<f64>],
        period_count: usize,
    ) -> Evaluated<Self> {
        let k = sample.layout.series_count;
        let l = sample.layout.column_count();
        let lag_column_count = prior.lag_columns.len();
        let diffuse_count = l - lag_column_count;
        let order: Vec<usize> = (0..l)
            .filter(|column| !prior.lag_columns.contains(column))
            .chain(prior.lag_columns.clone())
            .collect();
        let prior_sds: Vec<f64> = prior
            .unit_tightness_variances
            .iter()
            .map(|variance| variance.sqrt())
            .collect();
        let r = qr_factor(sample, prior, period_count, &order, &prior_sds);
        let block =
            |start: (usize, usize), shape: (usize, usize)| r.view(start, shape).into_owned();
        let (u, singular_values, v_t) = singular_value_decomposition(block(
            (diffuse_count, diffuse_count),
            (lag_column_count, lag_column_count),
        ))?;

        // The regressors transform by the inverse transpose of the map from β to γ. With x_Z and
        // x_L the scaled entries of Z and L, the diffuse part becomes R_ZZ'⁻¹ x_Z, and the lag part
        // V'(x_L − R_ZL' R_ZZ'⁻¹ x_Z).
        let mut diffuse_map = DMatrix::identity(diffuse_count, l);
        block((0, 0), (diffuse_count, diffuse_count))
            .transpose()
            .solve_lower_triangular_mut(&mut diffuse_map);
        let lag_map = v_t
            * (DMatrix::identity(l, l).rows(diffuse_count, lag_column_count)
                - block((0, diffuse_count), (diffuse_count, lag_column_count)).transpose()
                    * &diffuse_map);
        let mut coordinate_map = vec![0.0; l * l];
        for (ordered_index, &column) in order.iter().enumerate() {
            let [diffuse_entries, lag_entries] =
                [&diffuse_map, &lag_map].map(|part| part.column(ordered_index));
            for (entry, value) in coordinate_map[column * l..]
                .iter_mut()
                .zip(diffuse_entries.iter().chain(&lag_entries))
            {
                *entry = value * prior_sds[column];
            }
        }
        // nalgebra stores a matrix by columns, so the storage of its transpose is the row-major
        // form.
        let mut projections: Vec<f64> = block((0, l), (diffuse_count, k)).transpose().data.into();
        projections.extend(&(block((diffuse_count, l), (lag_column_count, k)).transpose() * u));
        let mut scatter = triangular::diagonal(&prior.psi);
        for row in block((l, l), (k, k)).transpose().as_slice().chunks(k) {
            add_outer_product(&mut scatter, 1.0, row);
        }
        let constant_terms = MatrixTTerms {
            row_count: (0..period_count)
                .filter(|&period| sample.is_row_fixed(period))
                .count(),
            log_det_row_covariance: (0..diffuse_count).map(|i| 2.0 * r[(i, i)].ln()).sum(),
            log_det_scatters: [prior.psi.iter().map(|psi| psi.ln()).sum(), 0.0],
        };
        let mut factorisation = Self {
            period_count,
            series_count: k,
            diffuse_count,
            transposed_map: triangular::transposed(&coordinate_map, l),
            coordinate_map,
            singular_values,
            projections,
            scatter,
            log_density_constant: constant_terms.log_density(k, k as f64 + 2.0),
            dummies: Vec::new(),
            varying_rows: Vec::new(),
        };
        factorisation.dummies = dummies
            .iter()
            .map(|row| factorisation.transform_row(prior, row.clone()))
            .collect();
        for period in (0..period_count).filter(|&period| !sample.is_row_fixed(period)) {
            let initial = sample.row(period, SampleParameters::INITIAL);
            let transformed = factorisation.transform_row(prior, initial.clone());
            factorisation.varying_rows.push(VaryingRow {
                period,
                initial,
                transformed,
            });
        }
        Ok(factorisation)
    }

    fn column_count(&self) -> usize {
        self.diffuse_count + self.singular_values.len()
    }

    /// Converts a `row`, X followed by y, to the transformed coordinates. It maps X, and subtracts
    /// the prediction of the prior mean from y.
    pub fn transform_row(&self, prior: &MinnesotaPrior, mut row: Vec<f64>) -> Vec<f64> {
        let l = self.column_count();
        prior.subtract_prior_prediction(&mut row);
        let mut x = vec![0.0; l];
        for (&value, column) in row.iter().zip(self.coordinate_map.chunks_exact(l)) {
            if value != 0.0 {
                add_scaled(&mut x, value, column);
            }
        }
        row[..l].copy_from_slice(&x);
        row
    }

    /// Returns 1 + τ² s_j² for each singular value, at the tightness τ.
    fn inflations(&self, tightness: f64) -> impl Iterator<Item = f64> {
        self.singular_values
            .iter()
            .map(move |s| 1.0 + (tightness * s).powi(2))
    }

    /// Returns the Wishart degrees of freedom after the fixed rows.
    fn fixed_rows_df(&self) -> f64 {
        (self.series_count + 2 + self.period_count - self.varying_rows.len()) as f64
    }

    /// Returns the scatter matrix W after the fixed rows. Only its lower triangle is valid.
    fn fixed_rows_scatter(&self, tightness: f64) -> Vec<f64> {
        let k = self.series_count;
        let lag_count = self.singular_values.len();
        let mut scatter = vec![0.0; k * k];
        if lag_count > 0 {
            let lag_projections = &self.projections[self.diffuse_count * k..];
            // Column j of `weighted` is c_j / (1 + τ² s_j²).
            let mut weighted = vec![0.0; k * lag_count];
            for (j, inflation) in self.inflations(tightness).enumerate() {
                let weight = 1.0 / inflation;
                for series in 0..k {
                    weighted[series * lag_count + j] = weight * lag_projections[j * k + series];
                }
            }
            matrix_product::multiply(&weighted, lag_projections, k, &mut scatter);
        }
        add_scaled(&mut scatter, 1.0, &self.scatter);
        scatter
    }

    /// Returns the posterior given the fixed rows alone, in the transformed coordinates.
    pub fn fixed_rows_posterior(&self, tightness: f64) -> DiagonalNormalWishart {
        let k = self.series_count;
        let l = self.column_count();
        let mut variances = vec![1.0; l];
        let mut mean_factors = vec![1.0; l];
        for (lag_index, inflation) in self.inflations(tightness).enumerate() {
            let j = self.diffuse_count + lag_index;
            variances[j] = tightness * tightness / inflation;
            mean_factors[j] = self.singular_values[lag_index] * variances[j];
        }
        let mut coefficients = vec![0.0; k * l];
        for series in 0..k {
            for (j, factor) in mean_factors.iter().enumerate() {
                coefficients[series * l + j] = factor * self.projections[j * k + series];
            }
        }
        DiagonalNormalWishart {
            series_count: k,
            coefficients,
            variances,
            scatter: self.fixed_rows_scatter(tightness),
            wishart_df: self.fixed_rows_df(),
        }
    }

    /// Returns the rows that the factorisation leaves out, which are the dummy observations and the
    /// varying rows. Each is in the transformed coordinates and divided by its scale.
    pub fn remaining_rows(
        &self,
        sample: &VarSample,
        prior: &MinnesotaPrior,
        parameters: &ConstantVarParameters,
    ) -> Vec<Vec<f64>> {
        let mut rows = self.dummies.clone();
        let mut scales = parameters.dummy_scales.clone();
        for VaryingRow {
            period,
            initial,
            transformed,
        } in &self.varying_rows
        {
            // The transformation is linear and skips zeros, so it is cheaper to transform only the
            // change from the initial row. That is zero except at the missing values.
            let mut change = sample.row(*period, parameters.sample_params);
            add_scaled(&mut change, -1.0, initial);
            let mut row = self.transform_row(prior, change);
            add_scaled(&mut row, 1.0, transformed);
            rows.push(row);
            scales.push(sample.shock_scale(*period, parameters.sample_params));
        }
        for (row, scale) in rows.iter_mut().zip(scales) {
            for value in row {
                *value /= scale;
            }
        }
        rows
    }

    /// Returns the joint log density of the scaled rows of the covered periods and the dummy
    /// observations, with B and Σ integrated out.
    pub fn log_marginal_density(
        &self,
        sample: &VarSample,
        prior: &MinnesotaPrior,
        parameters: &ConstantVarParameters,
    ) -> Evaluated<f64> {
        let k = self.series_count;
        let tightness = parameters.tightness;
        let mut log_inflations: Vec<f64> = self.inflations(tightness).collect();
        vector::map_in_place(&mut log_inflations, vector::ln);
        let log_density = |scatter: Vec<f64>| -> Evaluated<f64> {
            let scatter_term = self.fixed_rows_df() * log_determinant(scatter, k)?;
            Ok(self.log_density_constant
                - (scatter_term + k as f64 * vector::sum(&log_inflations)) / 2.0)
        };
        let rows = self.remaining_rows(sample, prior, parameters);
        if rows.is_empty() {
            return log_density(self.fixed_rows_scatter(tightness));
        }
        // The joint density is that of the fixed rows times that of the other rows given them.
        let partial_posterior = self.fixed_rows_posterior(tightness);
        Ok(partial_posterior.log_density(&rows)? + log_density(partial_posterior.scatter)?)
    }

    /// Returns the posterior of B and Σ given the covered periods and the dummy observations.
    pub fn posterior<'a>(
        &'a self,
        sample: &VarSample,
        prior: &'a MinnesotaPrior,
        parameters: &ConstantVarParameters,
    ) -> Evaluated<ConstantVarPosterior<'a>> {
        let partial_posterior = self.fixed_rows_posterior(parameters.tightness);
        let (distribution, terms) =
            partial_posterior.posterior_after(&self.remaining_rows(sample, prior, parameters))?;
        Ok(ConstantVarPosterior {
            factorisation: self,
            prior,
            distribution,
            wishart_df: partial_posterior.wishart_df + terms.row_count as f64,
        })
    }
}

/// The Normal-Wishart posterior of a constant VAR, with what is needed to convert it to the units
/// of the data.
pub struct ConstantVarPosterior<'a> {
    factorisation: &'a SvdFactorisation,
    prior: &'a MinnesotaPrior,
    /// The distribution of Σ and of B minus its prior mean, in the transformed coordinates.
    pub distribution: NormalWishart,
    /// The degrees of freedom of the Wishart distribution.
    pub wishart_df: f64,
}

impl ConstantVarPosterior<'_> {
    /// Returns the marginal predictive distribution of each series at the regressors `x`. Both are
    /// in the units of the data.
    pub fn marginals(&self, x: &[f64]) -> Vec<Mixture> {
        // Transforming a row whose y is zero leaves minus the prediction of the prior mean in its
        // place.
        let row = self.factorisation.transform_row(
            self.prior,
            [x, &vec![0.0; self.distribution.series_count]].concat(),
        );
        let (transformed_x, offsets) = row.split_at(x.len());
        let mut marginals = self.distribution.marginals(self.wishart_df, transformed_x);
        for (marginal, offset) in marginals.iter_mut().zip(offsets) {
            marginal.components[0].location -= offset;
        }
        marginals
    }

    /// Draws B and Σ, in the units of the data.
    pub fn draw(&self, rng: &mut Rng) -> ConstantVarDraw {
        let mut draw = ConstantVarDraw::new(&self.distribution, self.wishart_df, rng);
        let l = self.distribution.column_count;
        let transformed = draw.coefficients.clone();
        matrix_product::multiply(
            &transformed,
            &self.factorisation.transposed_map,
            l,
            &mut draw.coefficients,
        );
        self.prior.add_mean(&mut draw.coefficients);
        draw
    }
}
