//! The states of any vector autoregression, and what follows from them at one date.

use nalgebra::DMatrix;

use crate::models::{Role, State};
use crate::numeric::{triangular, vector};
use tractable_core::error::{Evaluated, Result, refuse};
use tractable_core::limits;
use tractable_core::series::Dataset;
use tractable_core::text;

/// The companion matrix is raised to the power 2³⁰, which shows growth of 2e-7 a period.
const SQUARINGS: usize = 30;
/// The log size of that power above which the dynamics are explosive. A unit root of any
/// multiplicity that occurs in practice stays below it.
const EXPLOSIVE_LOG_SIZE: f64 = 200.0;

/// A companion matrix with more rows is too dear to square. One path of this many periods is followed
/// instead, which shows growth of about 1e-3 a period.
const MOST_SQUARED_ROWS: usize = 64;
const FOLLOWED_PERIODS: usize = 2_000;

/// The states are the coefficients by equation, the covariances on and above the diagonal, the
/// standard deviations, and the correlations above the diagonal.
#[derive(Clone)]
pub struct Layout {
    pub series: usize,
    pub lags: usize,
    pub labels: Vec<String>,
    /// The names of the columns of X: the intercept, the lags, then the regressors.
    pub terms: Vec<String>,
}

/// One matrix per horizon from zero: rows are the responding series, and columns the shocks.
pub struct Responses {
    pub impulses: Vec<DMatrix<f64>>,
    /// The share of each series' forecast-error variance that each shock causes up to that horizon.
    pub shares: Vec<DMatrix<f64>>,
}

impl Responses {
    /// From the `impulses` of a full set of shocks. With a `rotation`, the shocks are instead its
    /// columns, which are orthonormal combinations of those.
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
    /// That of a model of `data` with this many lags.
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

    /// What a message calls the model of `data`.
    pub fn describe(&self, data: &Dataset) -> String {
        format!(
            "a VAR of {} with {}, from {} on,",
            text::list(&self.labels),
            text::count(self.lags, "lag"),
            data.place(0)
        )
    }

    /// Writes the X that follows the rows `past`, with row `t` of the `regressors`.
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

    /// With their names and roles.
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

    /// How many there are.
    pub fn state_count(&self) -> usize {
        self.series * (self.columns() + self.series + 1)
    }

    /// Puts the states of period `t` in their places in a path.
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
    /// The columns of X.
    pub fn columns(&self) -> usize {
        self.terms.len()
    }

    /// The rows and columns of the entries that lie `offset` or more above the diagonal.
    pub fn pairs(&self, offset: usize) -> impl Iterator<Item = (usize, usize)> + use<> {
        let series = self.series;
        (0..series).flat_map(move |i| (i + offset..series).map(move |j| (i, j)))
    }

    /// The covariance matrix among one period's states.
    fn covariance(&self, states: &[f64]) -> DMatrix<f64> {
        let mut matrix = DMatrix::zeros(self.series, self.series);
        for ((i, j), &value) in self.pairs(0).zip(&states[self.series * self.columns()..]) {
            matrix[(i, j)] = value;
            matrix[(j, i)] = value;
        }
        matrix
    }

    /// The matrix on lag `lag`, counted from one.
    fn lag_matrix(&self, states: &[f64], lag: usize) -> DMatrix<f64> {
        DMatrix::from_fn(self.series, self.series, |i, j| {
            states[i * self.columns() + 1 + (lag - 1) * self.series + j]
        })
    }

    /// The effects at once of shocks that are identified by Cholesky in `order`.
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

    /// By horizon from zero, the effects of shocks that have this `impact`. `states` need only hold the
    /// coefficients.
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

    /// The effects of Cholesky shocks of one standard deviation, with the states held at these values.
    /// Each shock has the column of its own series.
    pub fn impulses(
        &self,
        states: &[f64],
        order: &[usize],
        horizon: usize,
    ) -> Evaluated<Vec<DMatrix<f64>>> {
        Ok(self.propagate(states, self.impact(states, order)?, horizon))
    }

    /// Whether the companion matrix has an eigenvalue larger than `radius` in size.
    pub fn grows_faster_than(&self, states: &[f64], radius: f64) -> bool {
        if self.series * self.lags <= MOST_SQUARED_ROWS {
            self.power_grows(states, radius)
        } else {
            self.path_growth(states) > radius
        }
    }

    /// The factor by which a path grows each period in the end. It starts from an irregular past, so as
    /// to lie in no subspace of the dynamics.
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
            // The first half lets the lesser roots die away.
            if period >= FOLLOWED_PERIODS / 2 {
                log_growth += length.ln();
            }
        }
        (log_growth / (FOLLOWED_PERIODS / 2) as f64).exp()
    }

    /// By Gelfand's formula on repeated squares, which unlike an eigenvalue routine cannot fail to
    /// end.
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
