//! The dimensions of a VAR and the order of its states, with the quantities that follow from one
//! period's states: impulse responses, the forecast-error variance decomposition and stability.
//!
//! ```text
//! y_t = B X_t + N(0, Σ),      X_t = (1, y_{t−1}', …, y_{t−lags}', regressors_t')'
//! Ψ_0 = impact,               Ψ_h = A_1 Ψ_{h−1} + … + A_lags Ψ_{h−lags}
//! ```
//!
//! There are k series and l columns of X. A_j is the k x k block of B that multiplies lag j, and
//! Ψ_h is the impulse response at horizon h, which is zero for negative h. An argument named
//! `states` holds the states of one period, in the order that `VarLayout` describes.

use nalgebra::DMatrix;

use crate::models::{Role, State};
use crate::numeric::{triangular, vector};
use tractable_core::error::{Evaluated, Result, refuse};
use tractable_core::limits;
use tractable_core::series::Dataset;
use tractable_core::text;

/// The number of times that the stability test squares the companion matrix. The power 2³⁰ reveals
/// growth of 2e-7 per period.
const SQUARINGS: usize = 30;
/// The log norm of the repeatedly squared companion matrix above which the dynamics count as
/// explosive. A unit root of any multiplicity that occurs in practice stays below it.
const EXPLOSIVE_LOG_SIZE: f64 = 200.0;

/// The largest companion matrix, in rows, that the stability test squares. Squaring a larger one
/// costs too much, so power iteration is used instead.
const MOST_SQUARED_ROWS: usize = 64;
/// The number of steps of the power iteration, which reveals growth of about 1e-3 per period.
const FOLLOWED_PERIODS: usize = 2_000;

/// The dimensions and names of a VAR, which determine the order of its states.
///
/// The states of one period are the coefficients equation by equation, the error covariances on and
/// above the diagonal, the error standard deviations, and the error correlations above the
/// diagonal.
#[derive(Clone)]
pub struct Layout {
    /// The number of series, k.
    pub series: usize,
    /// The number of lags of every series.
    pub lags: usize,
    /// The label of each series, as it appears in the names of the states.
    pub labels: Vec<String>,
    /// The names of the columns of X: the intercept, all the series at each lag in turn, and then
    /// the exogenous regressors.
    pub terms: Vec<String>,
}

/// The impulse responses and the forecast-error variance decomposition of one draw of the states.
/// In every matrix, the rows are the responding series and the columns are the shocks.
pub struct Responses {
    /// The responses to shocks of one standard deviation, with one matrix for each horizon from
    /// zero.
    pub impulses: Vec<DMatrix<f64>>,
    /// The fraction of each series' forecast-error variance that is due to each shock, with one
    /// matrix for each horizon from zero.
    pub shares: Vec<DMatrix<f64>>,
}

impl Responses {
    /// Computes the variance decomposition from the `impulse_responses` to a full set of k
    /// orthogonal shocks.
    ///
    /// If a `rotation` is given, the results are for the shocks that its columns define, which are
    /// orthonormal combinations of the original shocks. There may be fewer than k of them.
    pub fn new(impulses: Vec<DMatrix<f64>>, rotation: Option<&DMatrix<f64>>) -> Self {
        let series = impulses[0].nrows();
        let shocks = rotation.map_or(series, DMatrix::ncols);
        let mut totals = vec![0.0; series];
        let mut variances = DMatrix::zeros(series, shocks);
        let mut responses = Self {
            impulses: Vec::new(),
            shares: Vec::new(),
        };
        for mut impulse in impulses {
            for (total, row) in totals.iter_mut().zip(impulse.row_iter()) {
                *total += row.norm_squared();
            }
            if let Some(rotation) = rotation {
                impulse = &impulse * rotation;
            }
            variances += impulse.component_mul(&impulse);
            responses
                .shares
                .push(DMatrix::from_fn(series, shocks, |i, j| {
                    variances[(i, j)] / totals[i]
                }));
            responses.impulses.push(impulse);
        }
        responses
    }
}

impl Layout {
    /// Returns the layout of a VAR of `data` with this many `lags`, or an error if it has more
    /// series or columns of X than the limits allow.
    pub fn of(data: &Dataset, lags: usize) -> Result<Self> {
        let labels: Vec<String> = data.y.iter().map(|y| y.label()).collect();
        let mut terms = vec!["intercept".to_string()];
        for lag in 1..=lags {
            terms.extend(labels.iter().map(|label| format!("{label}_lag{lag}")));
        }
        terms.extend(data.x.iter().map(|x| x.label()));
        if labels.len() > limits::VAR_SERIES || terms.len() > limits::FREE_PARAMETERS {
            refuse!(
                "a VAR takes at most {} series and {} columns of X, and this has {} and {}. \
                 Choose fewer series or lags",
                limits::VAR_SERIES,
                limits::FREE_PARAMETERS,
                labels.len(),
                terms.len()
            );
        }
        Ok(Self {
            series: labels.len(),
            lags,
            labels,
            terms,
        })
    }

    /// Returns a phrase for error messages that names the series, the number of lags and the first
    /// row of `data`.
    pub fn describe(&self, data: &Dataset) -> String {
        format!(
            "a VAR of {} with {}, from {} on,",
            text::list(&self.labels),
            text::count(self.lags, "lag"),
            data.place(0)
        )
    }

    /// Writes into `x` the vector X of the period that follows `past`.
    ///
    /// `past` holds at least `lags` observations of k values each, oldest first. `regressors` has
    /// one column for each exogenous regressor, and its entries at index `t` are used.
    pub fn write_design(&self, past: &[f64], regressors: &[Vec<f64>], t: usize, x: &mut [f64]) {
        let (lags, others) = x[1..].split_at_mut(self.series * self.lags);
        for (lag, row) in lags
            .chunks_exact_mut(self.series)
            .zip(past.rchunks_exact(self.series))
        {
            lag.copy_from_slice(row);
        }
        for (value, column) in others.iter_mut().zip(regressors) {
            *value = column[t];
        }
        x[0] = 1.0;
    }

    /// Returns the name and role of every state, in order.
    pub fn states(&self) -> Vec<State> {
        let labels = &self.labels;
        let mut states = Vec::new();
        for label in labels {
            states.extend(
                self.terms
                    .iter()
                    .map(|term| State::new(format!("coef[{label},{term}]"), Role::Coefficient)),
            );
        }
        for (i, j) in self.pairs(0) {
            states.push(State::new(
                format!("covariance[{},{}]", labels[i], labels[j]),
                Role::Covariance,
            ));
        }
        states.extend(
            labels
                .iter()
                .map(|label| State::new(format!("sd[{label}]"), Role::Volatility)),
        );
        for (i, j) in self.pairs(1) {
            states.push(State::new(
                format!("correlation[{},{}]", labels[i], labels[j]),
                Role::Correlation,
            ));
        }
        states
    }

    /// Returns the number of states in one period.
    pub fn state_count(&self) -> usize {
        self.series * (self.columns() + self.series + 1)
    }

    /// Writes the states of period `t` into `path`, from the row-major k x l `coefficients` and k x
    /// k `covariance`. The path holds state s of period t at index `s * period_count + t`.
    pub fn write_states(
        &self,
        coefficients: &[f64],
        covariance: &[f64],
        t: usize,
        path: &mut [f64],
    ) {
        let periods = path.len() / self.state_count();
        let mut at = t;
        let mut put = |value: f64| {
            path[at] = value;
            at += periods;
        };
        for &value in coefficients {
            put(value);
        }
        let entry = |i: usize, j: usize| covariance[i * self.series + j];
        for (i, j) in self.pairs(0) {
            put(entry(i, j));
        }
        for i in 0..self.series {
            put(entry(i, i).sqrt());
        }
        for (i, j) in self.pairs(1) {
            put(entry(i, j) / (entry(i, i) * entry(j, j)).sqrt());
        }
    }
    /// Returns the number of columns of X, l.
    pub fn columns(&self) -> usize {
        self.terms.len()
    }

    /// Returns the (row, column) of each entry of a k x k matrix that lies at least `offset` places
    /// above the diagonal, row by row. An `offset` of zero includes the diagonal.
    pub fn pairs(&self, offset: usize) -> impl Iterator<Item = (usize, usize)> + use<> {
        let series = self.series;
        (0..series).flat_map(move |i| (i + offset..series).map(move |j| (i, j)))
    }

    /// Extracts the k x k error covariance matrix Σ from one period's `states`.
    fn covariance(&self, states: &[f64]) -> DMatrix<f64> {
        let mut matrix = DMatrix::zeros(self.series, self.series);
        for ((i, j), &value) in self.pairs(0).zip(&states[self.series * self.columns()..]) {
            matrix[(i, j)] = value;
            matrix[(j, i)] = value;
        }
        matrix
    }

    /// Extracts from one period's `states` the k x k coefficient matrix of this `lag`, which is
    /// counted from one.
    fn lag_matrix(&self, states: &[f64], lag: usize) -> DMatrix<f64> {
        DMatrix::from_fn(self.series, self.series, |i, j| {
            states[i * self.columns() + 1 + (lag - 1) * self.series + j]
        })
    }

    /// Returns the impact matrix Ψ_0 of shocks that are identified recursively, by the Cholesky
    /// factor of Σ with the series in `order`. The rows and columns of the result are in the
    /// original order of the series.
    fn impact(&self, states: &[f64], order: &[usize]) -> Evaluated<DMatrix<f64>> {
        let k = self.series;
        let covariance = self.covariance(states);
        let reordered = (0..k * k)
            .map(|at| covariance[(order[at / k], order[at % k])])
            .collect();
        let mut impact = DMatrix::zeros(k, k);
        for (at, entry) in triangular::cholesky(reordered, k)?.into_iter().enumerate() {
            impact[(order[at / k], order[at % k])] = entry;
        }
        Ok(impact)
    }

    /// Returns the impulse responses Ψ_0 to Ψ_horizon of shocks with this k x k `impact` matrix.
    /// Only the coefficients at the start of `states` are read.
    pub fn propagate(
        &self,
        states: &[f64],
        impact: DMatrix<f64>,
        horizon: usize,
    ) -> Vec<DMatrix<f64>> {
        let lags: Vec<_> = (1..=self.lags.min(horizon))
            .map(|lag| self.lag_matrix(states, lag))
            .collect();
        let mut impulses = vec![impact];
        for _ in 0..horizon {
            let mut next = DMatrix::zeros(self.series, self.series);
            for (lag, earlier) in lags.iter().zip(impulses.iter().rev()) {
                next.gemm(1.0, lag, earlier, 1.0);
            }
            impulses.push(next);
        }
        impulses
    }

    /// Returns the impulse responses at horizons zero to `horizon`, with the coefficients and the
    /// covariance held at `states`.
    ///
    /// The shocks have one standard deviation, and are identified by the Cholesky factor with the
    /// series in `order`. Column j is the shock to series j, whatever the order.
    pub fn impulses(
        &self,
        states: &[f64],
        order: &[usize],
        horizon: usize,
    ) -> Evaluated<Vec<DMatrix<f64>>> {
        Ok(self.propagate(states, self.impact(states, order)?, horizon))
    }

    /// Returns whether the companion matrix has an eigenvalue whose modulus exceeds `radius`. Only
    /// the coefficients at the start of `states` are read.
    pub fn grows_faster_than(&self, states: &[f64], radius: f64) -> bool {
        if self.series * self.lags <= MOST_SQUARED_ROWS {
            self.power_grows(states, radius)
        } else {
            self.path_growth(states) > radius
        }
    }

    /// Estimates the spectral radius of the companion matrix by power iteration, as the long-run
    /// growth factor per period of a path without shocks.
    ///
    /// The initial vector is irregular, so that it lies in no invariant subspace of the dynamics.
    pub(in crate::models) fn path_growth(&self, states: &[f64]) -> f64 {
        let k = self.series;
        let size = k * self.lags;
        let mut past: Vec<f64> = (1..=size).map(|i| ((i * i) as f64).sin()).collect();
        let mut next = vec![0.0; k];
        let mut log_growth = 0.0;
        for period in 0..FOLLOWED_PERIODS {
            for (value, row) in next.iter_mut().zip(states.chunks(self.columns())) {
                *value = vector::dot(&row[1..=size], &past);
            }
            past.copy_within(..size - k, k);
            past[..k].copy_from_slice(&next);
            let length = vector::dot(&past, &past).sqrt();
            for value in &mut past {
                *value /= length;
            }
            // The first half of the iterations is discarded, while the smaller eigenvalues die
            // away.
            if period >= FOLLOWED_PERIODS / 2 {
                log_growth += length.ln();
            }
        }
        (log_growth / (FOLLOWED_PERIODS / 2) as f64).exp()
    }

    /// Returns whether the spectral radius of the companion matrix A exceeds `radius`, by
    /// repeatedly squaring A / `radius`.
    ///
    /// By Gelfand's formula, the norm of the powers grows exponentially exactly when it does.
    /// Unlike an iterative eigenvalue routine, this test cannot fail to terminate.
    fn power_grows(&self, states: &[f64], radius: f64) -> bool {
        let k = self.series;
        let size = k * self.lags;
        let entry = |i: usize, j: usize| {
            if i < k {
                states[i * self.columns() + 1 + j]
            } else {
                f64::from(i == j + k)
            }
        };
        let mut power = DMatrix::from_fn(size, size, entry) / radius;
        let mut log_size = 0.0;
        for _ in 0..SQUARINGS {
            let norm = power.norm();
            log_size += norm.ln();
            if !(0.0..50.0 * EXPLOSIVE_LOG_SIZE).contains(&log_size) {
                break;
            }
            power /= norm;
            power = &power * &power;
            log_size *= 2.0;
        }
        log_size > EXPLOSIVE_LOG_SIZE
    }
}
