//! The F and G of a linear state: a trend, a season and coefficients, in that order.
//!
//! The last `period - 1` seasonal effects stand newest first before period zero. After that they stay where
//! they are, and each new one takes the place of the oldest, so that a period changes one row of a covariance.

use std::ops::Range;

use tractable_core::stats::add_scaled;

/// to += factor · from, four numbers at a time where the rows allow it.
#[inline(always)]
pub fn add_row(to: &mut [f64], factor: f64, from: &[f64]) {
    let (whole, rest) = to.as_chunks_mut::<4>();
    let (others, last) = from.as_chunks::<4>();
    for (own, other) in whole.iter_mut().zip(others) {
        *own = std::array::from_fn(|i| own[i] + factor * other[i]);
    }
    add_scaled(rest, factor, last);
}

/// The first part of the state.
#[derive(Clone)]
pub enum Trend {
    Level,
    Slope,
    /// A user's F, and G row by row.
    Own {
        f: Vec<f64>,
        g: Vec<f64>,
    },
}

impl Trend {
    /// The numbers that it holds.
    pub fn size(&self) -> usize {
        match self {
            Self::Level => 1,
            Self::Slope => 2,
            Self::Own { f, .. } => f.len(),
        }
    }
}

/// One wave of a trigonometric season: its value and its conjugate, which turn through an angle each period.
#[derive(Clone, Copy)]
pub struct Wave {
    pub position: usize,
    pub cos: f64,
    /// Zero for the wave that only changes its sign, and has no conjugate.
    pub sin: f64,
}

/// The linear part of a model.
#[derive(Clone)]
pub struct System {
    pub trend: Trend,
    /// Where the seasonal effects stand, or else the waves. Empty without a season.
    pub seasons: Range<usize>,
    pub waves: Vec<Wave>,
    /// One column for each regressor.
    pub x: Vec<Vec<f64>>,
    /// The positions that receive shocks.
    pub shocked: Vec<usize>,
    /// The mean and the variances of the state before the first period.
    pub m0: Vec<f64>,
    pub c0: Vec<f64>,
}

/// rows := G rows, or G' rows, for a dense G.
fn multiply(entry: impl Fn(usize, usize) -> f64, size: usize, rows: &mut [f64], width: usize) {
    let earlier = rows[..size * width].to_vec();
    for (i, row) in rows.chunks_exact_mut(width).take(size).enumerate() {
        row.fill(0.0);
        for (j, other) in earlier.chunks_exact(width).enumerate() {
            add_scaled(row, entry(i, j), other);
        }
    }
}

impl Wave {
    /// Turns its rows of `width` numbers, forwards or with a `direction` of -1 back.
    #[inline(always)]
    fn turn(&self, direction: f64, rows: &mut [f64], width: usize) {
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

impl System {
    /// The length of the state.
    pub fn size(&self) -> usize {
        self.m0.len()
    }

    /// Whether the state is one random walk.
    pub fn is_lone_level(&self) -> bool {
        matches!(self.trend, Trend::Level) && self.size() == 1
    }

    /// Whether the season is made of effects, and not of waves.
    #[inline(always)]
    pub fn has_effects(&self) -> bool {
        !self.seasons.is_empty() && self.waves.is_empty()
    }

    /// Where the seasonal effect of period `t` stands.
    #[inline(always)]
    fn newest(&self, t: usize) -> usize {
        // The narrower division is several times quicker.
        self.seasons.end - 1 - (t as u32 % self.seasons.len() as u32) as usize
    }

    /// Where in period `t` the part stands that is at `position` before the first period. Of the seasonal
    /// effects, this knows only the newest.
    #[inline(always)]
    pub fn place(&self, position: usize, t: usize) -> usize {
        if position == self.seasons.start && self.has_effects() {
            self.newest(t)
        } else {
            position
        }
    }

    /// Puts the state of period `t` in the order that one has before the first period.
    pub fn restart(&self, t: usize, state: &mut [f64]) {
        if self.has_effects() {
            state[self.seasons.clone()].rotate_left(self.newest(t) - self.seasons.start);
        }
    }

    /// rows := G rows, on the way into period `t`, for a state whose elements are rows of `width` numbers.
    #[inline(always)]
    fn advance(&self, t: usize, rows: &mut [f64], width: usize) {
        match &self.trend {
            Trend::Level => {}
            Trend::Slope => {
                let (level, rest) = rows.split_at_mut(width);
                add_row(level, 1.0, &rest[..width]);
            }
            Trend::Own { f, g } => multiply(|i, j| g[i * f.len() + j], f.len(), rows, width),
        }
        for wave in &self.waves {
            wave.turn(1.0, rows, width);
        }
        if !self.has_effects() {
            return;
        }
        let newest = self.newest(t);
        if width == 1 {
            rows[newest] = -rows[self.seasons.clone()].iter().sum::<f64>();
            return;
        }
        let (before, rest) = rows.split_at_mut(newest * width);
        let (own, after) = rest.split_at_mut(width);
        for value in own.iter_mut() {
            *value = -*value;
        }
        for season in self.seasons.start..newest {
            add_row(own, -1.0, &before[season * width..][..width]);
        }
        for season in 0..self.seasons.end - newest - 1 {
            add_row(own, -1.0, &after[season * width..][..width]);
        }
    }

    /// r := G' r, on the way back out of period `t`.
    pub fn retreat(&self, t: usize, r: &mut [f64]) {
        match &self.trend {
            Trend::Level => {}
            Trend::Slope => r[1] += r[0],
            Trend::Own { f, g } => multiply(|i, j| g[j * f.len() + i], f.len(), r, 1),
        }
        for wave in &self.waves {
            wave.turn(-1.0, r, 1);
        }
        if self.has_effects() {
            let newest = std::mem::take(&mut r[self.newest(t)]);
            for value in &mut r[self.seasons.clone()] {
                *value -= newest;
            }
        }
    }

    /// Shows each nonzero entry of F in period `t` to `take`. That period has row `row` of the regressors `x`.
    #[inline(always)]
    pub fn each_loading(
        &self,
        t: usize,
        (x, row): (&[Vec<f64>], usize),
        mut take: impl FnMut(usize, f64),
    ) {
        match &self.trend {
            Trend::Level | Trend::Slope => take(0, 1.0),
            Trend::Own { f, .. } => {
                for (i, &loading) in f.iter().enumerate() {
                    take(i, loading);
                }
            }
        }
        for wave in &self.waves {
            take(wave.position, 1.0);
        }
        if self.has_effects() {
            take(self.newest(t), 1.0);
        }
        for (i, column) in (self.seasons.end..).zip(x) {
            take(i, column[row]);
        }
    }

    /// F state.
    #[inline(always)]
    pub fn signal(&self, t: usize, regressors: (&[Vec<f64>], usize), state: &[f64]) -> f64 {
        let mut sum = 0.0;
        self.each_loading(
            t,
            regressors,
            #[inline(always)]
            |i, loading| sum += loading * state[i],
        );
        sum
    }

    /// Moves a state into period `t` with the given shocks.
    #[inline(always)]
    pub fn step(&self, t: usize, state: &mut [f64], shocks: &[f64]) {
        self.advance(t, state, 1);
        for (&i, shock) in self.shocked.iter().zip(shocks) {
            state[self.place(i, t)] += shock;
        }
    }

    /// mean := G mean and covariance := G covariance G'. Its rows are as long as the mean.
    ///
    /// G changes few rows. Only those are multiplied on the right, and their columns follow by symmetry.
    #[inline(always)]
    pub fn advance_law(&self, t: usize, mean: &mut [f64], covariance: &mut [f64]) {
        let width = mean.len();
        self.advance(t, mean, 1);
        self.advance(t, covariance, width);
        let of_trend = match &self.trend {
            Trend::Level => 0..0,
            Trend::Slope => 0..1,
            Trend::Own { f, .. } => 0..f.len(),
        };
        let of_season = if self.has_effects() {
            self.newest(t)..self.newest(t) + 1
        } else {
            self.seasons.clone()
        };
        for changed in [of_trend.clone(), of_season.clone()] {
            for i in changed {
                self.advance(t, &mut covariance[i * width..][..width], 1);
            }
        }
        for changed in [of_trend, of_season] {
            for i in changed {
                for j in 0..self.size() {
                    covariance[j * width + i] = covariance[i * width + j];
                }
            }
        }
    }

    /// Adds `scale` times the shocks' covariance to that of the state of period `t`.
    #[inline(always)]
    pub fn add_shocks(&self, t: usize, covariance: &mut [f64], scale: f64, of_shocks: &[f64]) {
        let width = covariance.len() / self.size();
        let count = self.shocked.len();
        for (row, &i) in self.shocked.iter().enumerate() {
            for (&j, &entry) in self.shocked.iter().zip(&of_shocks[row * count..]) {
                if entry != 0.0 {
                    covariance[self.place(i, t) * width + self.place(j, t)] += scale * entry;
                }
            }
        }
    }
}
