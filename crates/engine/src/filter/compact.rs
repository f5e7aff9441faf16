//! A fast Kalman log-likelihood for states of at most 16 elements, which keeps each row of the
//! state covariance in a few SIMD vectors.
//!
//! The model is y_t = F_t x_t + v_t and x_t = G x_{t−1} + w_t, for a state x that holds a trend, a
//! season and regression coefficients. The season is rewritten in coordinates that G leaves
//! unchanged, so that G acts on the trend alone. The likelihood is the same in either set of
//! coordinates.
//!
//! - The harmonics of a trigonometric season do not rotate. Their loadings (entries of F_t) rotate
//!   instead, which is valid because their shocks have the same variance in every direction.
//! - Seasonal effects γ get one coordinate, called a slot, for each season. Since γ_t =
//!   γ_{t−period} + ω_t − ω_{t−1}, the shock ω_t is added to the slot of its season and subtracted
//!   from the slot of the next season.

use pulp::bytemuck::{Zeroable, cast_slice};
use pulp::{Simd, WithSimd};

use super::kalman::{Noise, Tally, of_period};
use super::system::{System, Trend};
use crate::numeric::vector::{self, MultiplyAdd};
use tractable_core::stats::add_scaled;

/// The largest number of state elements. It is a whole number of SIMD vectors of any width.
const MOST_SIZE: usize = 16;

/// A state vector or a row of its covariance, padded with zeros to `MAX_STATE_SIZE` entries.
type Padded = [f64; MOST_SIZE];

/// Returns row `index` of the identity matrix.
fn unit(index: usize) -> Padded {
    std::array::from_fn(|i| f64::from(i == index))
}

/// The time-varying loading of one state coordinate: entry `index` of F_t, with one value for each
/// period.
#[derive(Clone)]
struct Loading {
    index: usize,
    values: Vec<f64>,
}

/// A state-space system in the coordinates described in the module comment, ready to be filtered.
#[derive(Clone)]
pub struct Compact {
    /// Whether coordinate 1 is a slope, which is added to the level (coordinate 0) in each period.
    has_slope: bool,
    /// The coordinates of the seasonal effects, one for each season. The range is empty if there
    /// are no seasonal effects.
    slots: std::ops::Range<usize>,
    /// The loadings of the harmonics and of the regression coefficients.
    loadings: Vec<Loading>,
    /// For each shock, the coordinate to which it is added. `None` marks the shock to the seasonal
    /// effects, whose slot changes every period.
    shocked: Vec<Option<usize>>,
    /// The mean of the state before the first period.
    mean: Padded,
    /// The covariance of the state before the first period, row by row.
    covariance: Vec<Padded>,
    /// The rows of the identity matrix.
    units: Vec<Padded>,
}

/// A state vector or a row of its covariance, held in `V` SIMD vectors.
struct Row<S: Simd, const V: usize> {
    vectors: [S::f64s; V],
}

impl<S: Simd, const V: usize> Clone for Row<S, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<S: Simd, const V: usize> Copy for Row<S, V> {}

impl<S: Simd, const V: usize> Row<S, V> {
    #[inline(always)]
    fn zero() -> Self {
        Self {
            vectors: [S::f64s::zeroed(); V],
        }
    }

    #[inline(always)]
    fn of(values: &Padded) -> Self {
        let mut row = Self::zero();
        let (vectors, _) = S::as_simd_f64s(values);
        row.vectors.copy_from_slice(&vectors[..V]);
        row
    }

    #[inline(always)]
    fn at(&self, index: usize) -> f64 {
        cast_slice::<_, f64>(&self.vectors)[index]
    }

    /// Adds `factor` times `other` to this row.
    #[inline(always)]
    fn add(&mut self, simd: S, factor: f64, other: &Self) {
        for i in 0..V {
            self.vectors[i] =
                simd.multiply_add(simd.splat_f64s(factor), other.vectors[i], self.vectors[i]);
        }
    }
}

/// The arguments of one likelihood evaluation, bundled so that it can be dispatched to an
/// instruction set.
struct Task<'a> {
    compact: &'a Compact,
    y: &'a [f64],
    noise: &'a Noise<'a>,
}

impl Task<'_> {
    /// Adds the covariance of the shocks of period `t` to the state's `covariance`. `slot` is the
    /// coordinate of that period's seasonal effect.
    #[inline(always)]
    fn add_shocks<S: Simd, const V: usize>(
        &self,
        simd: S,
        t: usize,
        slot: usize,
        covariance: &mut [Row<S, V>],
    ) {
        let Compact {
            slots,
            shocked,
            units,
            ..
        } = self.compact;
        let scale = of_period(self.noise.system_scales, t);
        for (number, place) in shocked.iter().enumerate() {
            let variance = scale * self.noise.covariance[number * (shocked.len() + 1)];
            if let Some(i) = *place {
                covariance[i].add(simd, variance, &Row::of(&units[i]));
                continue;
            }
            let next = if slot + 1 == slots.end {
                slots.start
            } else {
                slot + 1
            };
            let mut direction = Row::of(&units[slot]);
            direction.add(simd, -1.0, &Row::of(&units[next]));
            covariance[slot].add(simd, variance, &direction);
            covariance[next].add(simd, -variance, &direction);
        }
    }

    /// Runs the Kalman filter with `V` vectors to a row, and returns the log-likelihood.
    #[inline(always)]
    fn run<S: Simd, const V: usize>(&self, simd: S) -> f64 {
        let compact = self.compact;
        let mut mean = Row::<S, V>::of(&compact.mean);
        let mut covariance: Vec<Row<S, V>> = compact.covariance.iter().map(Row::of).collect();
        let level = Row::of(&compact.units[0]);
        let mut slots = compact.slots.clone().cycle();
        let mut tally = Tally::default();
        for (t, &y) in self.y.iter().enumerate() {
            if compact.has_slope {
                let slope = covariance[1];
                covariance[0].add(simd, 1.0, &slope);
                for row in &mut covariance {
                    row.add(simd, row.at(1), &level);
                }
                mean.add(simd, mean.at(1), &level);
            }
            let slot = slots.next();
            self.add_shocks(simd, t, slot.unwrap_or(0), &mut covariance);
            if y.is_nan() {
                continue;
            }
            let mut with_y = covariance[0];
            let mut error = y - mean.at(0);
            if let Some(slot) = slot {
                with_y.add(simd, 1.0, &covariance[slot]);
                error -= mean.at(slot);
            }
            for Loading { index, values } in &compact.loadings {
                with_y.add(simd, values[t], &covariance[*index]);
                error -= values[t] * mean.at(*index);
            }
            let mut variance = self.noise.observation_variance(t)
                + with_y.at(0)
                + slot.map_or(0.0, |slot| with_y.at(slot));
            for Loading { index, values } in &compact.loadings {
                variance += values[t] * with_y.at(*index);
            }
            let mut gain = Row::zero();
            gain.add(simd, 1.0 / variance, &with_y);
            mean.add(simd, error, &gain);
            for (i, row) in covariance.iter_mut().enumerate() {
                row.add(simd, -with_y.at(i), &gain);
            }
            tally.add(error, variance);
        }
        tally.log_likelihood()
    }
}

impl WithSimd for Task<'_> {
    type Output = Option<f64>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Option<f64> {
        match self.compact.covariance.len().div_ceil(S::F64_LANES) {
            1 => Some(self.run::<S, 1>(simd)),
            2 => Some(self.run::<S, 2>(simd)),
            3 | 4 if 4 * S::F64_LANES <= MOST_SIZE => Some(self.run::<S, 4>(simd)),
            _ => None,
        }
    }
}

/// Returns the loadings cos(t λ) and sin(t λ), for t from 1 to `periods`, of each harmonic of
/// frequency λ.
fn wave_loadings(system: &System, periods: usize) -> Vec<Loading> {
    let mut loadings = Vec::new();
    for wave in &system.waves {
        let angles = || (1..=periods).map(|t| t as f64 * wave.sin.atan2(wave.cos));
        loadings.push(Loading {
            index: wave.position,
            values: angles().map(f64::cos).collect(),
        });
        if wave.sin != 0.0 {
            loadings.push(Loading {
                index: wave.position + 1,
                values: angles().map(f64::sin).collect(),
            });
        }
    }
    loadings
}

impl Compact {
    /// Converts `system` for a series of length `periods`. Returns `None` if the trend has a
    /// user-supplied G, if the state is too large, or if the state is a single level, which is
    /// filtered faster without matrices.
    pub fn new(system: &System, periods: usize) -> Option<Self> {
        let seasons = system.seasons.clone();
        let extra = usize::from(system.has_effects());
        let size = system.size() + extra;
        if size > MOST_SIZE || system.is_lone_level() || matches!(system.trend, Trend::Own { .. }) {
            return None;
        }
        let is_effect = |position: usize| system.has_effects() && seasons.contains(&position);
        let coordinate = |position: usize| match position {
            _ if is_effect(position) => seasons.start + seasons.end - position,
            _ if position >= seasons.end => position + extra,
            _ => position,
        };
        let mut mean = [0.0; MOST_SIZE];
        let mut covariance = vec![mean; size];
        for position in 0..system.size() {
            let mut direction = unit(coordinate(position));
            // The effect of the first season is minus the sum of the effects that precede it.
            if is_effect(position) {
                direction[seasons.start] = -1.0;
            }
            add_scaled(&mut mean, system.m0[position], &direction);
            for (row, entry) in covariance.iter_mut().zip(direction) {
                add_scaled(row, entry * system.c0[position], &direction);
            }
        }
        let mut loadings = wave_loadings(system, periods);
        loadings.extend(
            (seasons.end + extra..)
                .zip(&system.x)
                .map(|(index, column)| Loading {
                    index,
                    values: column.clone(),
                }),
        );
        Some(Self {
            has_slope: matches!(system.trend, Trend::Slope),
            slots: if system.has_effects() {
                seasons.start..seasons.end + 1
            } else {
                0..0
            },
            loadings,
            shocked: system
                .shocked
                .iter()
                .map(|&position| (!is_effect(position)).then(|| coordinate(position)))
                .collect(),
            mean,
            covariance,
            units: (0..size).map(unit).collect(),
        })
    }

    /// Returns the log-likelihood of `y`, in which NaN marks a missing value. The shocks must be
    /// uncorrelated, since only the diagonal of their covariance is read. Returns `None` if this
    /// processor's vectors are too short to hold a row.
    pub fn log_likelihood(&self, y: &[f64], noise: &Noise) -> Option<f64> {
        vector::dispatch(Task {
            compact: self,
            y,
            noise,
        })
    }
}
