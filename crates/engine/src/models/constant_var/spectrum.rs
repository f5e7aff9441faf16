//! The data in coordinates in which the posterior is diagonal at every tightness.
//!
//! Take the rows that no parameter changes, with the prior's mean taken from y. Their columns are the
//! vague ones Z, with their prior as further rows, the lags L in units of their prior s.d. at a
//! tightness of one, and y. Factor [Z L y] = Q R, and R_LL = U diag(s) V'. In the coordinates
//!
//! ```text
//! γ_Z = R_ZZ β_Z + R_ZL β_L,     γ_L = V' β_L
//! ```
//!
//! γ_Z has the mean R_Zy and unit variances. With c = U' R_Ly and τ the tightness, γ_j has the variance
//! τ² / (1 + τ² s_j²) and the mean s_j c_j times that, and leaves c_j c_j' / (1 + τ² s_j²) to the scatter.
//! So an evaluation costs the number of columns times the square of the number of series.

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

/// The decomposition takes two or three iterations for each column, so this many mean that it has failed.
const ITERATIONS_PER_COLUMN: usize = 100;

/// A period whose row depends on the parameters.
struct Unsettled {
    period: usize,
    /// Its row with first guesses in the gaps, and that row in the new coordinates.
    guessed: Vec<f64>,
    rotated: Vec<f64>,
}

/// The first periods of a sample.
pub struct Spectrum {
    pub periods: usize,
    series: usize,
    /// The vague columns, whose coordinates come first.
    vague: usize,
    /// For each column of X, what one unit of it adds to the coordinates.
    rotation: Vec<f64>,
    /// s.
    values: Vec<f64>,
    /// By coordinate, and then series: R_Zy, and then c.
    projections: Vec<f64>,
    /// The lower triangle of diag(psi) + R_yy' R_yy.
    scatter: Vec<f64>,
    /// The vague columns' part of ln |F|.
    log_inflation: f64,
    /// The dummy observations at a weight of one, in the new coordinates.
    dummies: Vec<Vec<f64>>,
    unsettled: Vec<Unsettled>,
}

/// R of the settled rows among the first `periods`, with the columns of X in this `order`, each times
/// its `unit`.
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

/// U, s and V' of a square matrix, which may be empty.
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
    /// Of the first `periods`. `dummies` are the rows of the dummy observations at a weight of one.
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

    /// A row with its X in the new coordinates, and the prior's mean taken from its y.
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

    /// The law after the settled rows, and the vague columns' and the lags' ln |F|.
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

    /// The dummy observations and the unsettled periods, in the new coordinates and under their scales.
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
            // Only the few entries in gaps differ from their guesses.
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

    /// The log density of all its scaled rows, the dummy observations among them.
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

    /// The law after those rows.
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

/// A law of B less the prior's mean, in the coordinates of a spectrum, and of Σ.
pub struct Posterior<'a> {
    spectrum: &'a Spectrum,
    prior: &'a Minnesota,
    pub belief: Belief,
    pub v: f64,
}

impl Posterior<'_> {
    /// The law of each series in a period with this X.
    pub fn marginals(&self, x: &[f64]) -> Vec<Mixture> {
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

    /// B and Σ, in the units of the data.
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
