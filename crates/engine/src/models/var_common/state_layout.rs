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
//!
//! The *companion matrix* is the transition matrix of the VAR written as a VAR(1) in the stacked
//! lags. Its first k rows are (A_1, …, A_lags). The dynamics are explosive if its spectral radius
//! exceeds one.

use nalgebra::DMatrix;
use tractable_core::error::{Evaluated, Result, refuse};
use tractable_core::series::Dataset;
use tractable_core::stats::add_scaled;
use tractable_core::{limits, text};

use crate::models::{State, StateRole};
use crate::numeric::precision::AlignedBuffer;
use crate::numeric::{matrix_product, triangular, vector};

/// The number of times that the stability test squares the companion matrix. The power 2³⁰ reveals
/// growth of 2e-7 per period.
const MAX_SQUARINGS: usize = 30;
/// The log norm of the repeatedly squared companion matrix above which the dynamics count as
/// explosive. A unit root of any multiplicity that occurs in practice stays below it.
const EXPLOSIVE_LOG_NORM: f64 = 200.0;

/// The absolute log norm beyond which the squared matrix is rescaled. The next square then cannot
/// overflow or underflow.
const MAX_UNSCALED_LOG_NORM: f64 = 100.0;

/// The largest companion matrix, in rows, that the stability test squares. Squaring a larger one
/// costs too much, so power iteration is used instead.
const MAX_ROWS_FOR_SQUARING: usize = 64;
/// The number of steps of the power iteration, which reveals growth of about 1e-3 per period.
const POWER_ITERATIONS: usize = 2_000;

/// The dimensions and names of a VAR, which determine the order of its states.
///
/// The states of one period are the coefficients equation by equation, the error covariances on and
/// above the diagonal, the error standard deviations, and the error correlations above the
/// diagonal.
#[derive(Clone)]
pub struct VarLayout {
    /// The number of series, k.
    pub series_count: usize,
    /// The number of lags of every series.
    pub lags: usize,
    /// The label of each series, as it appears in the names of the states.
    pub series_labels: Vec<String>,
    /// The names of the columns of X: the intercept, all the series at each lag in turn, and then
    /// the exogenous regressors.
    pub column_names: Vec<String>,
}

/// The impulse responses and the forecast-error variance decomposition of one draw of the states.
/// In every matrix, the rows are the responding series and the columns are the shocks.
pub struct ResponseMatrices {
    /// The responses to shocks of one standard deviation, with one matrix for each horizon from
    /// zero.
    pub impulse_responses: Vec<DMatrix<f64>>,
    /// The fraction of each series' forecast-error variance that is due to each shock, with one
    /// matrix for each horizon from zero.
    pub variance_shares: Vec<DMatrix<f64>>,
}

impl ResponseMatrices {
    /// Computes the variance decomposition from the `impulse_responses` to a full set of k
    /// orthogonal shocks.
    ///
    /// If a `rotation` is given, the results are for the shocks that its columns define, which are
    /// orthonormal combinations of the original shocks. There may be fewer than k of them.
    pub fn new(impulse_responses: Vec<DMatrix<f64>>, rotation: Option<&DMatrix<f64>>) -> Self {
        let series_count = impulse_responses[0].nrows();
        let shock_count = rotation.map_or(series_count, DMatrix::ncols);
        let mut total_variances = vec![0.0; series_count];
        let mut variances_by_shock = DMatrix::zeros(series_count, shock_count);
        let mut matrices = Self {
            impulse_responses: Vec::new(),
            variance_shares: Vec::new(),
        };
        for mut response in impulse_responses {
            for (total, row) in total_variances.iter_mut().zip(response.row_iter()) {
                *total += row.norm_squared();
            }
            if let Some(rotation) = rotation {
                response = &response * rotation;
            }
            variances_by_shock += response.component_mul(&response);
            matrices
                .variance_shares
                .push(DMatrix::from_fn(series_count, shock_count, |i, j| {
                    variances_by_shock[(i, j)] / total_variances[i]
                }));
            matrices.impulse_responses.push(response);
        }
        matrices
    }
}

impl VarLayout {
    /// Returns the layout of a VAR of `data` with this many `lags`, or an error if it has more
    /// series or columns of X than the limits allow.
    pub fn new(data: &Dataset, lags: usize) -> Result<Self> {
        let series_labels: Vec<String> = data.y.iter().map(|y| y.label()).collect();
        let mut column_names = vec!["intercept".to_string()];
        for lag in 1..=lags {
            column_names.extend(
                series_labels
                    .iter()
                    .map(|label| format!("{label}_lag{lag}")),
            );
        }
        column_names.extend(data.x.iter().map(|x| x.label()));
        if series_labels.len() > limits::MAX_VAR_SERIES
            || column_names.len() > limits::MAX_FREE_PARAMETERS
        {
            refuse!(
                "a VAR takes at most {} series and {} coefficients per equation, but this one has \
                 {} and {}. Choose fewer series or lags",
                limits::MAX_VAR_SERIES,
                limits::MAX_FREE_PARAMETERS,
                series_labels.len(),
                column_names.len()
            );
        }
        Ok(Self {
            series_count: series_labels.len(),
            lags,
            series_labels,
            column_names,
        })
    }

    /// Returns a phrase for error messages that names the series, the number of lags and the first
    /// row of `data`.
    pub fn describe(&self, data: &Dataset) -> String {
        format!(
            "a VAR of {} with {}, from {} on,",
            text::format_list(&self.series_labels),
            text::format_count(self.lags, "lag"),
            data.format_location(0)
        )
    }

    /// Writes into `x` the vector X of the period that follows `past`.
    ///
    /// `past` holds at least `lags` observations of k values each, oldest first. `regressors` has
    /// one column for each exogenous regressor, and its entries at index `t` are used.
    pub fn write_design_row(&self, past: &[f64], regressors: &[Vec<f64>], t: usize, x: &mut [f64]) {
        let (lag_entries, regressor_entries) = x[1..].split_at_mut(self.series_count * self.lags);
        for (lag, row) in lag_entries
            .chunks_exact_mut(self.series_count)
            .zip(past.rchunks_exact(self.series_count))
        {
            lag.copy_from_slice(row);
        }
        for (value, column) in regressor_entries.iter_mut().zip(regressors) {
            *value = column[t];
        }
        x[0] = 1.0;
    }

    /// Returns the name and role of every state, in order.
    pub fn states(&self) -> Vec<State> {
        let labels = &self.series_labels;
        let mut states = Vec::new();
        for label in labels {
            states.extend(
                self.column_names.iter().map(|term| {
                    State::new(format!("coef[{label},{term}]"), StateRole::Coefficient)
                }),
            );
        }
        for (i, j) in self.upper_triangle_indices(0) {
            states.push(State::new(
                format!("covariance[{},{}]", labels[i], labels[j]),
                StateRole::Covariance,
            ));
        }
        states.extend(
            labels
                .iter()
                .map(|label| State::new(format!("sd[{label}]"), StateRole::Volatility)),
        );
        for (i, j) in self.upper_triangle_indices(1) {
            states.push(State::new(
                format!("correlation[{},{}]", labels[i], labels[j]),
                StateRole::Correlation,
            ));
        }
        states
    }

    /// Returns the number of states in one period.
    pub fn state_count(&self) -> usize {
        self.series_count * (self.column_count() + self.series_count + 1)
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
        let period_count = path.len() / self.state_count();
        let (coefficient_path, rest) = path.split_at_mut(coefficients.len() * period_count);
        for (state, &value) in coefficients.iter().enumerate() {
            coefficient_path[state * period_count + t] = value;
        }
        self.write_covariance_states(covariance, t, period_count, rest);
    }

    /// Writes the states that follow from the k x k `covariance`, which come after the
    /// coefficients. The s-th of them goes to index `s * stride + first` of `values`.
    pub fn write_covariance_states(
        &self,
        covariance: &[f64],
        first: usize,
        stride: usize,
        values: &mut [f64],
    ) {
        let k = self.series_count;
        let mut covariance_index = first;
        let sd_index = first + k * (k + 1) / 2 * stride;
        let mut correlation_index = sd_index + k * stride;
        for i in 0..k {
            values[sd_index + i * stride] = covariance[i * (k + 1)].sqrt();
        }
        for i in 0..k {
            for j in i..k {
                let entry = covariance[i * k + j];
                values[covariance_index] = entry;
                covariance_index += stride;
                if j > i {
                    let sd_product = values[sd_index + i * stride] * values[sd_index + j * stride];
                    values[correlation_index] = entry / sd_product;
                    correlation_index += stride;
                }
            }
        }
    }

    /// Returns the number of columns of X, l.
    pub fn column_count(&self) -> usize {
        self.column_names.len()
    }

    /// Returns the (row, column) of each entry of a k x k matrix that lies at least `offset` places
    /// above the diagonal, row by row. An `offset` of zero includes the diagonal.
    pub fn upper_triangle_indices(
        &self,
        offset: usize,
    ) -> impl Iterator<Item = (usize, usize)> + use<> {
        let series_count = self.series_count;
        (0..series_count).flat_map(move |i| (i + offset..series_count).map(move |j| (i, j)))
    }

    /// Extracts from one period's `states` the k x k coefficient matrix of this `lag`, which is
    /// counted from one.
    fn lag_matrix(&self, states: &[f64], lag: usize) -> DMatrix<f64> {
        DMatrix::from_fn(self.series_count, self.series_count, |i, j| {
            states[i * self.column_count() + 1 + (lag - 1) * self.series_count + j]
        })
    }

    /// Returns the impact matrix Ψ_0 of shocks that are identified recursively, by the Cholesky
    /// factor of Σ with the series in `order`. The rows and columns of the result are in the
    /// original order of the series.
    fn cholesky_impact(&self, states: &[f64], order: &[usize]) -> Evaluated<DMatrix<f64>> {
        let k = self.series_count;
        let upper_triangle = &states[k * self.column_count()..];
        let mut reordered = vec![0.0; k * k];
        for i in 0..k {
            for j in 0..=i {
                let row = order[i].min(order[j]);
                let column = order[i].max(order[j]);
                // The rows before `row` leave out 1 + 2 + … + `row` entries of the full matrix.
                reordered[i * k + j] = upper_triangle[row * k + column - row * (row + 1) / 2];
            }
        }
        let root = triangular::cholesky(reordered, k)?;
        let mut impact = DMatrix::zeros(k, k);
        for i in 0..k {
            for j in 0..=i {
                impact[(order[i], order[j])] = root[i * k + j];
            }
        }
        Ok(impact)
    }

    /// Returns the impulse responses Ψ_0 to Ψ_horizon of shocks with this k x k `impact` matrix.
    /// Only the coefficients at the start of `states` are read.
    pub fn responses_from_impact(
        &self,
        states: &[f64],
        impact: DMatrix<f64>,
        horizon: usize,
    ) -> Vec<DMatrix<f64>> {
        let lag_matrices: Vec<_> = (1..=self.lags.min(horizon))
            .map(|lag| self.lag_matrix(states, lag))
            .collect();
        let mut responses = vec![impact];
        for _ in 0..horizon {
            let mut next = DMatrix::zeros(self.series_count, self.series_count);
            for (lag_matrix, earlier_response) in lag_matrices.iter().zip(responses.iter().rev()) {
                next.gemm(1.0, lag_matrix, earlier_response, 1.0);
            }
            responses.push(next);
        }
        responses
    }

    /// Returns the impulse responses at horizons zero to `horizon`, with the coefficients and the
    /// covariance held at `states`.
    ///
    /// The shocks have one standard deviation, and are identified by the Cholesky factor with the
    /// series in `order`. Column j is the shock to series j, whatever the order.
    pub fn cholesky_responses(
        &self,
        states: &[f64],
        order: &[usize],
        horizon: usize,
    ) -> Evaluated<Vec<DMatrix<f64>>> {
        Ok(self.responses_from_impact(states, self.cholesky_impact(states, order)?, horizon))
    }

    /// Returns whether the companion matrix has an eigenvalue whose modulus exceeds `radius`. Only
    /// the coefficients at the start of `states` are read.
    pub fn spectral_radius_exceeds(&self, states: &[f64], radius: f64) -> bool {
        if self.series_count * self.lags <= MAX_ROWS_FOR_SQUARING {
            self.spectral_radius_exceeds_by_squaring(states, radius)
        } else {
            self.spectral_radius_by_power_iteration(states) > radius
        }
    }

    /// Estimates the spectral radius of the companion matrix by power iteration, as the long-run
    /// growth factor per period of a path without shocks.
    ///
    /// The initial vector is irregular, so that it lies in no invariant subspace of the dynamics.
    pub(in crate::models) fn spectral_radius_by_power_iteration(&self, states: &[f64]) -> f64 {
        let k = self.series_count;
        let size = k * self.lags;
        let mut lagged_values: Vec<f64> = (1..=size).map(|i| ((i * i) as f64).sin()).collect();
        let mut next = vec![0.0; k];
        let mut log_growth = 0.0;
        for iteration in 0..POWER_ITERATIONS {
            for (value, row) in next.iter_mut().zip(states.chunks(self.column_count())) {
                *value = vector::dot(&row[1..=size], &lagged_values);
            }
            lagged_values.copy_within(..size - k, k);
            lagged_values[..k].copy_from_slice(&next);
            let norm = vector::dot(&lagged_values, &lagged_values).sqrt();
            for value in &mut lagged_values {
                *value /= norm;
            }
            // The first half of the iterations is discarded, while the smaller eigenvalues die
            // away.
            if iteration >= POWER_ITERATIONS / 2 {
                log_growth += norm.ln();
            }
        }
        (log_growth / (POWER_ITERATIONS / 2) as f64).exp()
    }

    /// Returns whether the spectral radius of the companion matrix A exceeds `radius`, by
    /// repeatedly squaring A / `radius`.
    ///
    /// By Gelfand's formula, the norm of the powers grows exponentially exactly when it does.
    /// Unlike an iterative eigenvalue routine, this test cannot fail to terminate.
    fn spectral_radius_exceeds_by_squaring(&self, states: &[f64], radius: f64) -> bool {
        let k = self.series_count;
        let size = k * self.lags;
        if size == 0 {
            return false;
        }
        // The two matrices are aligned, because the products read them many times.
        let mut buffer = AlignedBuffer::<f64>::zeros::<pulp::Scalar>(2 * size * size);
        let (mut power, mut square) = buffer.values().split_at_mut(size * size);
        let equations = states.chunks(self.column_count()).take(k);
        for (row, equation) in power.chunks_exact_mut(size).zip(equations) {
            add_scaled(row, 1.0 / radius, &equation[1..]);
        }
        for i in k..size {
            power[i * size + i - k] = 1.0 / radius;
        }
        // The true power is `power` times the exponential of `log_scale`.
        let mut log_scale = 0.0;
        let mut log_norm = 0.0;
        for _ in 0..MAX_SQUARINGS {
            let norm = vector::dot(power, power).sqrt();
            log_norm = log_scale + norm.ln();
            // A norm below one proves that the radius is not exceeded, and a norm far above the
            // threshold is taken to show that it is.
            if !(0.0..50.0 * EXPLOSIVE_LOG_NORM).contains(&log_norm) {
                return log_norm > EXPLOSIVE_LOG_NORM;
            }
            if (log_norm - log_scale).abs() > MAX_UNSCALED_LOG_NORM {
                for entry in power.iter_mut() {
                    *entry /= norm;
                }
                log_scale = log_norm;
            }
            matrix_product::multiply(power, power, size, square);
            std::mem::swap(&mut power, &mut square);
            log_scale *= 2.0;
        }
        2.0 * log_norm > EXPLOSIVE_LOG_NORM
    }
}
