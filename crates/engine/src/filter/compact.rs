//! The Kalman likelihood of a small state, with each row of its covariance in a few vectors.
//!
//! It takes the season in coordinates that stand still, so that G acts on the trend alone:
//!
//! - Waves do not turn. Their loadings do, and their shocks are the same in every direction.
//! - Effects get one slot for each season. Since γ_t = γ_{t-period} + ω_t - ω_{t-1}, a shock raises its own season's slot
//!   and lowers the next one's.

use pulp::bytemuck::{Zeroable, cast_slice};
use pulp::{Simd, WithSimd};

use super::kalman::{Noise, Tally, of_period};
use super::system::{System, Trend};
use crate::numeric::vector::{self, MultiplyAdd};
use tractable_core::stats::add_scaled;

/// The largest state, which is a whole number of vectors of any width.
const MOST_SIZE: usize = 16;

type Padded = [f64; MOST_SIZE];

fn unit(index: usize) -> Padded {
    std::array::from_fn(|i| f64::from(i == index))
}

/// One coordinate's entry of F in every period.
#[derive(Clone)]
struct Loading {
    index: usize,
    values: Vec<f64>,
}

/// A system, laid out for this filter.
#[derive(Clone)]
pub struct Compact {
    has_slope: bool,
    /// Those of the seasonal effects.
    slots: std::ops::Range<usize>,
    /// Of the waves and the regressors.
    loadings: Vec<Loading>,
    /// The coordinate that each shock goes to, or `None` for that of the effects.
    shocked: Vec<Option<usize>>,
    /// The law before the first period.
    mean: Padded,
    covariance: Vec<Padded>,
    /// The rows of the identity.
    units: Vec<Padded>,
}

/// One row in `V` vectors.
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

    #[inline(always)]
    fn add(&mut self, simd: S, factor: f64, other: &Self) {
        for i in 0..V {
            self.vectors[i] =
                simd.multiply_add(simd.splat_f64s(factor), other.vectors[i], self.vectors[i]);
        }
    }
}

struct Task<'a> {
    compact: &'a Compact,
    y: &'a [f64],
    noise: &'a Noise<'a>,
}

impl Task<'_> {
    /// Adds the shocks of period `t`, whose season has the `slot`.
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

/// The loadings of the waves over some `periods`.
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
    /// For this many `periods`. `None` for a user's own G, for a state that is too large, and for a lone level, which
    /// needs no matrices.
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
            // The first season's effect is minus the sum of those before it.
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

    /// For shocks that are uncorrelated. `None` if this processor's vectors are too short for the rows.
    pub fn log_likelihood(&self, y: &[f64], noise: &Noise) -> Option<f64> {
        vector::dispatch(Task {
            compact: self,
            y,
            noise,
        })
    }
}
