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
//! determinant of the row covariance F = I + X P X', where Σ ⊗ P is the prior covariance of B.

use nalgebra::DMatrix;

use super::Parameters;
use super::diagonal::{Diagonal, Learning, add_square, log_determinant};
use super::draw::Draw;
use crate::models::autoregression::{Belief, Blanks, Minnesota, Sample};
use crate::numeric::distribution::Mixture;
use crate::numeric::random::Rng;
use crate::numeric::{triangular, vector};
use tractable_core::error::{Evaluated, Unevaluable};
use tractable_core::stats::add_scaled;

/// The number of iterations for each column after which the singular value decomposition counts as
/// failed. It normally takes two or three.
const ITERATIONS_PER_COLUMN: usize = 100;

/// The row of a period that depends on the parameters, through an outlier scale or a missing value.
struct Unsettled {
    period: usize,
    /// The row, X followed by y, with interpolated values in place of the missing ones.
    guessed: Vec<f64>,
    /// The row `initial` after `SvdFactorisation::transform_row`.
    rotated: Vec<f64>,
}

/// The factorisation of the first `period_count` periods of a sample.
pub struct Spectrum {
    /// The number of periods covered, including those whose rows depend on the parameters.
    pub periods: usize,
    /// The number of series, k.
    series: usize,
    /// The number of diffuse columns, which are the intercept and the exogenous regressors. Their
    /// coordinates come first.
    vague: usize,
    /// The row-major l x l matrix M that defines the transformed coordinates. A vector of
    /// regressors x becomes M'x, and coefficients γ are M γ in the units of the data.
    rotation: Vec<f64>,
    /// The singular values s of R_LL.
    values: Vec<f64>,
    /// The projections of y, row-major l x k: the rows of R_Zy, and then those of c.
    projections: Vec<f64>,
    /// The part of the scatter matrix that does not depend on the tightness, diag(psi) + R_yy'R_yy.
    /// Only the lower triangle is filled.
    scatter: Vec<f64>,
    /// The contribution of the diffuse columns to the log determinant of the row covariance, ln
    /// |F|.
    log_inflation: f64,
    /// The dummy observations at a scale of one, in the transformed coordinates.
    dummies: Vec<Vec<f64>>,
    /// The rows that depend on the parameters, which the factorisation leaves out.
    unsettled: Vec<Unsettled>,
}

/// Returns the upper-triangular factor R of the fixed rows among the first `period_count` periods,
/// together with the prior of the diffuse columns.
///
/// The columns of X are taken in `order`, which must put the diffuse ones first, and each is
/// multiplied by its entry of `prior_sds`. The columns of y follow them.
fn triangle(
    sample: &Sample,
    prior: &Minnesota,
    periods: usize,
    order: &[usize],
    units: &[f64],
) -> DMatrix<f64> {
    let l = order.len();
    let size = l + sample.layout.series;
    let mut pivots = vec![0.0; size];
    pivots[..l - prior.lags.len()].fill(1.0);
    let mut upper = triangular::diagonal(&pivots);
    for period in (0..periods).filter(|&period| sample.is_settled(period)) {
        let mut row = sample.row(period, Blanks::GUESSED);
        prior.centre(&mut row);
        let mut ordered: Vec<f64> = order
            .iter()
            .map(|&column| row[column] * units[column])
            .collect();
        ordered.extend(&row[l..]);
        vector::vectorised(
            #[inline(always)]
            || triangular::absorb(&mut upper, &mut ordered),
        );
    }
    DMatrix::from_row_slice(size, size, &upper)
}

/// Returns U, the singular values and V' of a square `matrix`, which may be empty.
fn decomposed(matrix: DMatrix<f64>) -> Evaluated<(DMatrix<f64>, Vec<f64>, DMatrix<f64>)> {
    const FAILED: Unevaluable = Unevaluable("the lags cannot be decomposed");
    if matrix.is_empty() {
        return Ok((matrix.clone(), Vec::new(), matrix));
    }
    let most = ITERATIONS_PER_COLUMN * matrix.ncols();
    let found = matrix
        .try_svd_unordered(true, true, f64::EPSILON, most)
        .ok_or(FAILED)?;
    Ok((
        found.u.ok_or(FAILED)?,
        found.singular_values.data.into(),
        found.v_t.ok_or(FAILED)?,
    ))
}

impl Spectrum {
    /// Factorises the first `period_count` periods of `sample`. `dummies` are the dummy
    /// observations at a scale of one, in the units of the data.
    pub fn new(
        sample: &Sample,
        prior: &Minnesota,
        dummies: &[Vec<f64>],
        periods: usize,
    ) -> Evaluated<Self> {
        let k = sample.layout.series;
        let l = sample.layout.columns();
        let lags = prior.lags.len();
        let vague = l - lags;
        let order: Vec<usize> = (0..l)
            .filter(|column| !prior.lags.contains(column))
            .chain(prior.lags.clone())
            .collect();
        let units: Vec<f64> = prior
            .unit_variances
            .iter()
            .map(|variance| variance.sqrt())
            .collect();
        let r = triangle(sample, prior, periods, &order, &units);
        let block =
            |start: (usize, usize), shape: (usize, usize)| r.view(start, shape).into_owned();
        let (u, values, v_t) = decomposed(block((vague, vague), (lags, lags)))?;

        // The regressors transform by the inverse transpose of the map from β to γ. With x_Z and
        // x_L the scaled entries of Z and L, the diffuse part becomes R_ZZ'⁻¹ x_Z, and the lag part
        // V'(x_L − R_ZL' R_ZZ'⁻¹ x_Z).
        let mut of_vague = DMatrix::identity(vague, l);
        block((0, 0), (vague, vague))
            .transpose()
            .solve_lower_triangular_mut(&mut of_vague);
        let of_lags = v_t
            * (DMatrix::identity(l, l).rows(vague, lags)
                - block((0, vague), (vague, lags)).transpose() * &of_vague);
        let mut rotation = vec![0.0; l * l];
        for (place, &column) in order.iter().enumerate() {
            let [first, second] = [&of_vague, &of_lags].map(|part| part.column(place));
            for (entry, value) in rotation[column * l..]
                .iter_mut()
                .zip(first.iter().chain(&second))
            {
                *entry = value * units[column];
            }
        }
        let mut projections: Vec<f64> = block((0, l), (vague, k)).transpose().data.into();
        projections.extend(&(block((vague, l), (lags, k)).transpose() * u));
        let mut scatter = triangular::diagonal(&prior.psi);
        for row in block((l, l), (k, k)).transpose().as_slice().chunks(k) {
            add_square(&mut scatter, 1.0, row);
        }
        let mut spectrum = Self {
            periods,
            series: k,
            vague,
            rotation,
            values,
            projections,
            scatter,
            log_inflation: (0..vague).map(|i| 2.0 * r[(i, i)].ln()).sum(),
            dummies: Vec::new(),
            unsettled: Vec::new(),
        };
        spectrum.dummies = dummies
            .iter()
            .map(|row| spectrum.rotated(prior, row.clone()))
            .collect();
        for period in (0..periods).filter(|&period| !sample.is_settled(period)) {
            let guessed = sample.row(period, Blanks::GUESSED);
            let rotated = spectrum.rotated(prior, guessed.clone());
            spectrum.unsettled.push(Unsettled {
                period,
                guessed,
                rotated,
            });
        }
        Ok(spectrum)
    }

    fn columns(&self) -> usize {
        self.vague + self.values.len()
    }

    /// Converts a `row`, X followed by y, to the transformed coordinates. It maps X, and subtracts
    /// the prediction of the prior mean from y.
    pub fn rotated(&self, prior: &Minnesota, mut row: Vec<f64>) -> Vec<f64> {
        let l = self.columns();
        prior.centre(&mut row);
        let mut x = vec![0.0; l];
        for (&value, column) in row.iter().zip(self.rotation.chunks_exact(l)) {
            if value != 0.0 {
                add_scaled(&mut x, value, column);
            }
        }
        row[..l].copy_from_slice(&x);
        row
    }

    /// Returns the posterior given the fixed rows alone, in the transformed coordinates, and ln |F|
    /// for those rows.
    fn settled(&self, tightness: f64) -> (Diagonal, f64) {
        let k = self.series;
        let l = self.columns();
        let mut law = Diagonal {
            series: k,
            coefficients: vec![0.0; k * l],
            variances: vec![1.0; l],
            scatter: self.scatter.clone(),
            v: (k + 2 + self.periods - self.unsettled.len()) as f64,
        };
        let mut log_inflation = self.log_inflation;
        for (j, projection) in self.projections.chunks_exact(k).enumerate() {
            let mut gain = 1.0;
            if let Some(lag) = j.checked_sub(self.vague) {
                let inflation = 1.0 + (tightness * self.values[lag]).powi(2);
                log_inflation += inflation.ln();
                law.variances[j] = tightness * tightness / inflation;
                gain = self.values[lag] * law.variances[j];
                add_square(&mut law.scatter, 1.0 / inflation, projection);
            }
            for (series, value) in projection.iter().enumerate() {
                law.coefficients[series * l + j] = gain * value;
            }
        }
        (law, log_inflation)
    }

    /// Returns the rows that the factorisation leaves out, which are the dummy observations and the
    /// varying rows. Each is in the transformed coordinates and divided by its scale.
    fn other_rows(
        &self,
        sample: &Sample,
        prior: &Minnesota,
        parameters: &Parameters,
    ) -> Vec<Vec<f64>> {
        let mut rows = self.dummies.clone();
        let mut scales = parameters.dummy_scales.clone();
        for Unsettled {
            period,
            guessed,
            rotated,
        } in &self.unsettled
        {
            // The transformation is linear and skips zeros, so it is cheaper to transform only the
            // change from the initial row. That is zero except at the missing values.
            let mut change = sample.row(*period, parameters.blanks);
            add_scaled(&mut change, -1.0, guessed);
            let mut row = self.rotated(prior, change);
            add_scaled(&mut row, 1.0, rotated);
            rows.push(row);
            scales.push(sample.scale(*period, parameters.blanks));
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
    pub fn log_evidence(
        &self,
        sample: &Sample,
        prior: &Minnesota,
        parameters: &Parameters,
    ) -> Evaluated<f64> {
        let k = self.series;
        let (law, log_inflation) = self.settled(parameters.tightness);
        let learning = Learning {
            rows: self.periods - self.unsettled.len(),
            log_inflation,
            log_determinants: [
                prior.psi.iter().map(|psi| psi.ln()).sum(),
                log_determinant(law.scatter.clone(), k)?,
            ],
        };
        Ok(learning.log_density(k, k as f64 + 2.0)
            + law.log_density(&self.other_rows(sample, prior, parameters))?)
    }

    /// Returns the posterior of B and Σ given the covered periods and the dummy observations.
    pub fn posterior<'a>(
        &'a self,
        sample: &Sample,
        prior: &'a Minnesota,
        parameters: &Parameters,
    ) -> Evaluated<Posterior<'a>> {
        let (law, _) = self.settled(parameters.tightness);
        let (belief, learning) = law.after(&self.other_rows(sample, prior, parameters))?;
        Ok(Posterior {
            spectrum: self,
            prior,
            belief,
            v: law.v + learning.rows as f64,
        })
    }
}

/// The Normal-Wishart posterior of a constant VAR, with what is needed to convert it to the units
/// of the data.
pub struct Posterior<'a> {
    spectrum: &'a Spectrum,
    prior: &'a Minnesota,
    /// The distribution of Σ and of B minus its prior mean, in the transformed coordinates.
    pub belief: Belief,
    /// The degrees of freedom of the Wishart distribution.
    pub v: f64,
}

impl Posterior<'_> {
    /// Returns the marginal predictive distribution of each series at the regressors `x`. Both are
    /// in the units of the data.
    pub fn marginals(&self, x: &[f64]) -> Vec<Mixture> {
        // Transforming a row whose y is zero leaves minus the prediction of the prior mean in its
        // place.
        let row = self
            .spectrum
            .rotated(self.prior, [x, &vec![0.0; self.belief.series]].concat());
        let (rotated, offsets) = row.split_at(x.len());
        let mut laws = self.belief.marginals(self.v, rotated);
        for (law, offset) in laws.iter_mut().zip(offsets) {
            law.components[0].location -= offset;
        }
        laws
    }

    /// Draws B and Σ, in the units of the data.
    pub fn draw(&self, rng: &mut Rng) -> Draw {
        let mut draw = Draw::of(&self.belief, self.v, rng);
        let l = self.belief.columns;
        let mut rotated = vec![0.0; l];
        for equation in draw.coefficients.chunks_exact_mut(l) {
            rotated.copy_from_slice(equation);
            for (coefficient, column) in equation
                .iter_mut()
                .zip(self.spectrum.rotation.chunks_exact(l))
            {
                *coefficient = vector::dot(column, &rotated);
            }
        }
        self.prior.add_mean(&mut draw.coefficients);
        draw
    }
}
