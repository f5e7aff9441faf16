//! What a backtest forecasts, and from which data.

use crate::inference::sampler::Plan;

/// A moving window.
#[derive(Clone, Copy)]
pub struct Window {
    /// The periods that a fit on the schedule sees. Until the next, the window grows.
    pub length: usize,
    pub refit_every: usize,
}

/// A backtest as it is asked for.
#[derive(Clone)]
pub struct BacktestPlan {
    /// The first origin, which is also the first period that is forecast.
    pub start: usize,
    /// The periods of the data.
    pub periods: usize,
    /// In rising order.
    pub horizons: Vec<usize>,
    pub risk_levels: Vec<f64>,
    /// Without one, every fit sees all the past.
    pub window: Option<Window>,
    /// The probability that each interval holds.
    pub level: f64,
    /// Of every fit.
    pub sampling: Plan,
    /// The most draws that are weighted.
    pub draws: usize,
    /// Paths from each origin, where a law has no exact form.
    pub simulations: usize,
}

impl BacktestPlan {
    /// How many there are.
    pub fn origins(&self) -> usize {
        self.periods - self.start
    }

    /// The horizons whose targets the data hold.
    pub fn horizons_from(&self, origin: usize) -> &[usize] {
        let count = self
            .horizons
            .partition_point(|horizon| origin + horizon <= self.periods);
        &self.horizons[..count]
    }

    /// The first period of a window that ends at `origin`.
    pub fn window_start(&self, origin: usize) -> usize {
        self.window
            .map_or(0, |window| origin.saturating_sub(window.length))
    }

    /// The first origin after this one at which the window moves, or else the end of the data.
    pub fn next_move(&self, origin: usize) -> usize {
        let Some(Window { refit_every, .. }) = self.window else {
            return self.periods;
        };
        (origin + refit_every - (origin - self.start) % refit_every).min(self.periods)
    }
}
