//! The matrices F and G of a dynamic linear model, applied to vectors without being stored in full.
//!
//! ```text
//! y_t = F_t x_t + noise,     x_t = G x_{t−1} + shocks
//! ```
//!
//! The state x holds a trend, a season and regression coefficients, in that order. The season
//! consists either of harmonics (pairs of states that rotate) or of the latest `period - 1`
//! seasonal effects, where the effects of a full cycle sum to a shock.
//!
//! The seasonal effects are stored in a circular buffer. Before period 0 they are ordered newest
//! first. After that each stays in its position, and each new effect replaces the oldest, so that a
//! period changes only one row of a covariance matrix.

use std::ops::Range;

use tractable_core::stats::add_scaled;

/// Adds `factor` times `from` to `to`, four numbers at a time as far as their length allows.
#[inline(always)]
pub fn add_scaled_row(to: &mut [f64], factor: f64, from: &[f64]) {
    let (to_chunks, to_rest) = to.as_chunks_mut::<4>();
    let (from_chunks, from_rest) = from.as_chunks::<4>();
    for (to_chunk, from_chunk) in to_chunks.iter_mut().zip(from_chunks) {
        *to_chunk = std::array::from_fn(|i| to_chunk[i] + factor * from_chunk[i]);
    }
    add_scaled(to_rest, factor, from_rest);
}

/// The trend, which is the first part of the state.
#[derive(Clone)]
pub enum Trend {
    /// A level that follows a random walk.
    Level,
    /// A level and a slope. The slope is added to the level in each period.
    Slope,
    /// A trend with the user's loadings `f` and transition matrix `g`, which is row-major.
    Custom { f: Vec<f64>, g: Vec<f64> },
}

impl Trend {
    /// Returns the number of state elements in the trend.
    pub fn size(&self) -> usize {
        match self {
            Self::Level => 1,
            Self::Slope => 2,
            Self::Custom { f, .. } => f.len(),
        }
    }
}

/// One harmonic of a trigonometric season: a pair of states, the value and its conjugate, that
/// rotates through a fixed angle in each period.
#[derive(Clone, Copy)]
pub struct Harmonic {
    /// The index of the value in the state. The conjugate follows it.
    pub position: usize,
    /// The cosine of the angle of rotation.
    pub cos: f64,
    /// The sine of the angle of rotation. It is zero for the harmonic of period 2, which only
    /// changes sign and has no conjugate.
    pub sin: f64,
}

/// The structure of a dynamic linear model: F, G, the elements that receive shocks, and the
/// distribution of the initial state.
#[derive(Clone)]
pub struct StateSpaceSystem {
    pub trend: Trend,
    /// The indices in the state of the seasonal effects or of the harmonics. The range is empty if
    /// there is no season, and the regression coefficients begin at its end.
    pub seasonal_positions: Range<usize>,
    /// The harmonics of a trigonometric season. The list is empty for any other model.
    pub harmonics: Vec<Harmonic>,
    /// The regressors, one column for each, with one entry for each period.
    pub regressors: Vec<Vec<f64>>,
    /// The indices of the state elements that receive shocks, in the order that the state has
    /// before period 0. Among the seasonal effects, only the first (the newest) may be listed.
    pub shock_positions: Vec<usize>,
    /// The mean of the state before the first period.
    pub m0: Vec<f64>,
    /// The variances of the state elements before the first period. Those elements are independent.
    pub c0: Vec<f64>,
}

/// Multiplies the first `size` of `rows`, each of `width` numbers, from the left by the dense
/// matrix whose element (i, j) is `entry(i, j)`.
fn multiply_dense(
    entry: impl Fn(usize, usize) -> f64,
    size: usize,
    rows: &mut [f64],
    width: usize,
) {
    let original = rows[..size * width].to_vec();
    for (i, row) in rows.chunks_exact_mut(width).take(size).enumerate() {
        row.fill(0.0);
        for (j, original_row) in original.chunks_exact(width).enumerate() {
            add_scaled(row, entry(i, j), original_row);
        }
    }
}

impl Harmonic {
    /// Rotates this harmonic's two `rows`, each of `width` numbers. `direction` is 1 for the
    /// rotation in G, and −1 for its transpose.
    #[inline(always)]
    fn rotate(&self, direction: f64, rows: &mut [f64], width: usize) {
        let (values, rest) = rows[self.position * width..].split_at_mut(width);
        if self.sin == 0.0 {
            for value in values {
                *value *= self.cos;
            }
            return;
        }
        let sin = direction * self.sin;
        for (value, conjugate) in values.iter_mut().zip(&mut rest[..width]) {
            [*value, *conjugate] = [
                self.cos * *value + sin * *conjugate,
                self.cos * *conjugate - sin * *value,
            ];
        }
    }
}

impl StateSpaceSystem {
    /// Returns the number of elements in the state.
    pub fn size(&self) -> usize {
        self.m0.len()
    }

    /// Returns whether this is the local level model, whose state is a single random walk.
    pub fn is_local_level(&self) -> bool {
        matches!(self.trend, Trend::Level) && self.size() == 1
    }

    /// Returns whether there is a season that consists of seasonal effects rather than harmonics.
    #[inline(always)]
    pub fn has_seasonal_effects(&self) -> bool {
        !self.seasonal_positions.is_empty() && self.harmonics.is_empty()
    }

    /// Returns the index in the state of the seasonal effect of period `t`.
    #[inline(always)]
    fn newest_effect_position(&self, t: usize) -> usize {
        // A 32-bit division is several times quicker than a 64-bit one.
        self.seasonal_positions.end - 1 - (t as u32 % self.seasonal_positions.len() as u32) as usize
    }

    /// Returns the index in period `t` of the state element whose index before period 0 is
    /// `position`. Among the seasonal effects, `position` may only be that of the newest, and the
    /// result is then the index of the newest in period `t`.
    #[inline(always)]
    pub fn position_in_period(&self, position: usize, t: usize) -> usize {
        if position == self.seasonal_positions.start && self.has_seasonal_effects() {
            self.newest_effect_position(t)
        } else {
            position
        }
    }

    /// Reorders the `state` of period `t` so that its seasonal effects are newest first, as they
    /// are before period 0.
    pub fn restore_initial_order(&self, t: usize, state: &mut [f64]) {
        if self.has_seasonal_effects() {
            state[self.seasonal_positions.clone()]
                .rotate_left(self.newest_effect_position(t) - self.seasonal_positions.start);
        }
    }

    /// Replaces `rows` by G × `rows`, for the step into period `t`. `rows` is row-major, with one
    /// row of `width` numbers for each state element.
    #[inline(always)]
    fn apply_transition(&self, t: usize, rows: &mut [f64], width: usize) {
        match &self.trend {
            Trend::Level => {}
            Trend::Slope => {
                let (level, rest) = rows.split_at_mut(width);
                add_scaled_row(level, 1.0, &rest[..width]);
            }
            Trend::Custom { f, g } => {
                multiply_dense(|i, j| g[i * f.len() + j], f.len(), rows, width)
            }
        }
        for harmonic in &self.harmonics {
            harmonic.rotate(1.0, rows, width);
        }
        if !self.has_seasonal_effects() {
            return;
        }
        // The new effect is minus the sum of all the stored ones, and overwrites the oldest.
        let newest = self.newest_effect_position(t);
        if width == 1 {
            rows[newest] = -rows[self.seasonal_positions.clone()].iter().sum::<f64>();
            return;
        }
        let (before, rest) = rows.split_at_mut(newest * width);
        let (newest_row, after) = rest.split_at_mut(width);
        for value in newest_row.iter_mut() {
            *value = -*value;
        }
        for season in self.seasonal_positions.start..newest {
            add_scaled_row(newest_row, -1.0, &before[season * width..][..width]);
        }
        for season in 0..self.seasonal_positions.end - newest - 1 {
            add_scaled_row(newest_row, -1.0, &after[season * width..][..width]);
        }
    }

    /// Replaces `r` by G' × `r`, where G is the transition into period `t`. The backward recursion
    /// of the smoother uses it.
    pub fn apply_transposed_transition(&self, t: usize, r: &mut [f64]) {
        match &self.trend {
            Trend::Level => {}
            Trend::Slope => r[1] += r[0],
            Trend::Custom { f, g } => multiply_dense(|i, j| g[j * f.len() + i], f.len(), r, 1),
        }
        for harmonic in &self.harmonics {
            harmonic.rotate(-1.0, r, 1);
        }
        if self.has_seasonal_effects() {
            let newest = std::mem::take(&mut r[self.newest_effect_position(t)]);
            for value in &mut r[self.seasonal_positions.clone()] {
                *value -= newest;
            }
        }
    }

    /// Calls `visit` with the index and the value of each entry of F in period `t` that can be
    /// nonzero. The entries of F are called *loadings*. The period's regressors are entry `row` of
    /// each column of `x`.
    #[inline(always)]
    pub fn for_each_loading(
        &self,
        t: usize,
        (x, row): (&[Vec<f64>], usize),
        mut visit: impl FnMut(usize, f64),
    ) {
        match &self.trend {
            Trend::Level | Trend::Slope => visit(0, 1.0),
            Trend::Custom { f, .. } => {
                for (i, &loading) in f.iter().enumerate() {
                    visit(i, loading);
                }
            }
        }
        for harmonic in &self.harmonics {
            visit(harmonic.position, 1.0);
        }
        if self.has_seasonal_effects() {
            visit(self.newest_effect_position(t), 1.0);
        }
        for (i, column) in (self.seasonal_positions.end..).zip(x) {
            visit(i, column[row]);
        }
    }

    /// Returns F_t × `state`, the mean of the observation of period `t` given the state.
    /// `regressors` gives the columns of regressors and the row of them that belongs to this
    /// period.
    #[inline(always)]
    pub fn signal(&self, t: usize, regressors: (&[Vec<f64>], usize), state: &[f64]) -> f64 {
        let mut sum = 0.0;
        self.for_each_loading(
            t,
            regressors,
            #[inline(always)]
            |i, loading| sum += loading * state[i],
        );
        sum
    }

    /// Advances `state` to period `t`: multiplies it by G and adds the `shocks`.
    #[inline(always)]
    pub fn step(&self, t: usize, state: &mut [f64], shocks: &[f64]) {
        self.apply_transition(t, state, 1);
        for (&i, shock) in self.shock_positions.iter().zip(shocks) {
            state[self.position_in_period(i, t)] += shock;
        }
    }

    /// Replaces `mean` by G × mean and `covariance` by G × covariance × G', for the step into
    /// period `t`. The covariance is row-major, with rows as long as the mean.
    ///
    /// G changes only a few rows. Only those rows are multiplied by G' on the right, and the
    /// matching columns follow by symmetry.
    #[inline(always)]
    pub fn advance_moments(&self, t: usize, mean: &mut [f64], covariance: &mut [f64]) {
        let width = mean.len();
        self.apply_transition(t, mean, 1);
        self.apply_transition(t, covariance, width);
        let trend_rows = match &self.trend {
            Trend::Level => 0..0,
            Trend::Slope => 0..1,
            Trend::Custom { f, .. } => 0..f.len(),
        };
        let seasonal_rows = if self.has_seasonal_effects() {
            self.newest_effect_position(t)..self.newest_effect_position(t) + 1
        } else {
            self.seasonal_positions.clone()
        };
        for changed in [trend_rows.clone(), seasonal_rows.clone()] {
            for i in changed {
                self.apply_transition(t, &mut covariance[i * width..][..width], 1);
            }
        }
        for changed in [trend_rows, seasonal_rows] {
            for i in changed {
                for j in 0..self.size() {
                    covariance[j * width + i] = covariance[i * width + j];
                }
            }
        }
    }

    /// Adds `scale` times `shock_covariance` to the `covariance` of the state in period `t`. Both
    /// matrices are row-major.
    #[inline(always)]
    pub fn add_shock_covariance(
        &self,
        t: usize,
        covariance: &mut [f64],
        scale: f64,
        shock_covariance: &[f64],
    ) {
        let width = covariance.len() / self.size();
        let shock_count = self.shock_positions.len();
        for (row, &i) in self.shock_positions.iter().enumerate() {
            for (&j, &entry) in self
                .shock_positions
                .iter()
                .zip(&shock_covariance[row * shock_count..])
            {
                if entry != 0.0 {
                    covariance
                        [self.position_in_period(i, t) * width + self.position_in_period(j, t)] +=
                        scale * entry;
                }
            }
        }
    }
}
