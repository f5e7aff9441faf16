//! A fast Kalman log-likelihood for states of at most 16 elements, which keeps each row of the
//! state covariance in a few SIMD vectors.
//!
//! The model is y_t = F_t x_t + v_t and x_t = G x_{t−1} + w_t, for a state x that holds a trend, a
//! season and regression coefficients. The season is rewritten in coordinates that G leaves
//! unchanged, so that G acts on the trend alone. The likelihood is the same in either set of
//! coordinates. Coordinate 0 is the level. It is followed by any slope, the season and the
//! coefficients.
//!
//! - The harmonics of a trigonometric season do not rotate. Their loadings (entries of F_t) rotate
//!   instead, which is valid because their shocks have the same variance in every direction.
//! - Seasonal effects γ get one coordinate, called a slot, for each season. Since γ_t =
//!   γ_{t−period} + ω_t − ω_{t−1}, the shock ω_t is added to the slot of its season and subtracted
//!   from the slot of the next season.

use pulp::bytemuck::{Zeroable, cast_slice};
use pulp::{Simd, WithSimd};
use tractable_core::stats::add_scaled;

use super::kalman::{LogLikelihoodAccumulator, NoiseVariances, value_in_period};
use super::state_space::{StateSpaceSystem, Trend};
use crate::numeric::vector::{self, MultiplyAdd};

/// The largest number of state elements. It is a whole number of SIMD vectors of any width.
const MAX_STATE_SIZE: usize = 16;

/// A state vector or a row of its covariance, padded with zeros to `MAX_STATE_SIZE` entries.
type PaddedRow = [f64; MAX_STATE_SIZE];

/// Returns row `index` of the identity matrix.
fn unit_vector(index: usize) -> PaddedRow {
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
pub struct CompactKalmanFilter {
    /// Whether coordinate 1 is a slope, which is added to the level (coordinate 0) in each period.
    has_slope: bool,
    /// The coordinates of the seasonal effects, one for each season. The range is empty if there
    /// are no seasonal effects.
    seasonal_slots: std::ops::Range<usize>,
    /// The loadings of the harmonics and of the regression coefficients.
    loadings: Vec<Loading>,
    /// For each shock, the coordinate to which it is added. `None` marks the shock to the seasonal
    /// effects, whose slot changes every period.
    shock_coordinates: Vec<Option<usize>>,
    /// The mean of the state before the first period.
    initial_mean: PaddedRow,
    /// The covariance of the state before the first period, row by row.
    initial_covariance: Vec<PaddedRow>,
    /// The rows of the identity matrix.
    unit_vectors: Vec<PaddedRow>,
}

/// A state vector or a row of its covariance, held in `V` SIMD vectors.
struct SimdRow<S: Simd, const V: usize> {
    vectors: [S::f64s; V],
}

impl<S: Simd, const V: usize> Clone for SimdRow<S, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<S: Simd, const V: usize> Copy for SimdRow<S, V> {}

impl<S: Simd, const V: usize> SimdRow<S, V> {
    #[inline(always)]
    fn zero() -> Self {
        Self {
            vectors: [S::f64s::zeroed(); V],
        }
    }

    #[inline(always)]
    fn from_padded(values: &PaddedRow) -> Self {
        let mut row = Self::zero();
        let (vectors, _) = S::as_simd_f64s(values);
        row.vectors.copy_from_slice(&vectors[..V]);
        row
    }

    #[inline(always)]
    fn get(&self, index: usize) -> f64 {
        cast_slice::<_, f64>(&self.vectors)[index]
    }

    /// Adds `factor` times `other` to this row.
    #[inline(always)]
    fn add_scaled(&mut self, simd: S, factor: f64, other: &Self) {
        for i in 0..V {
            self.vectors[i] =
                simd.multiply_add(simd.splat_f64s(factor), other.vectors[i], self.vectors[i]);
        }
    }
}

/// The arguments of one likelihood evaluation, bundled so that it can be dispatched to an
/// instruction set.
struct CompactLikelihoodTask<'a> {
    filter: &'a CompactKalmanFilter,
    y: &'a [f64],
    noise: &'a NoiseVariances<'a>,
}

impl CompactLikelihoodTask<'_> {
    /// Adds the covariance of the shocks of period `t` to the state's `covariance`. `slot` is the
    /// coordinate of that period's seasonal effect.
    #[inline(always)]
    fn add_shocks<S: Simd, const V: usize>(
        &self,
        simd: S,
        t: usize,
        slot: usize,
        covariance: &mut [SimdRow<S, V>],
    ) {
        let CompactKalmanFilter {
            seasonal_slots,
            shock_coordinates,
            unit_vectors,
            ..
        } = self.filter;
        let scale = value_in_period(self.noise.system_scales, t);
        // Each shock adds its variance times d d' to the covariance. The direction d is a unit
        // vector, or for the seasonal shock the difference of the unit vectors of two slots.
        for (shock, coordinate) in shock_coordinates.iter().enumerate() {
            let variance =
                scale * self.noise.shock_covariance[shock * (shock_coordinates.len() + 1)];
            if let Some(i) = *coordinate {
                covariance[i].add_scaled(simd, variance, &SimdRow::from_padded(&unit_vectors[i]));
                continue;
            }
            let next_slot = if slot + 1 == seasonal_slots.end {
                seasonal_slots.start
            } else {
                slot + 1
            };
            let mut direction = SimdRow::from_padded(&unit_vectors[slot]);
            direction.add_scaled(simd, -1.0, &SimdRow::from_padded(&unit_vectors[next_slot]));
            covariance[slot].add_scaled(simd, variance, &direction);
            covariance[next_slot].add_scaled(simd, -variance, &direction);
        }
    }

    /// Runs the Kalman filter with `V` vectors to a row, and returns the log-likelihood.
    #[inline(always)]
    fn run<S: Simd, const V: usize>(&self, simd: S) -> f64 {
        let filter = self.filter;
        let mut mean = SimdRow::<S, V>::from_padded(&filter.initial_mean);
        let mut covariance: Vec<SimdRow<S, V>> = filter
            .initial_covariance
            .iter()
            .map(SimdRow::from_padded)
            .collect();
        let level_direction = SimdRow::from_padded(&filter.unit_vectors[0]);
        let mut slots = filter.seasonal_slots.clone().cycle();
        let mut accumulator = LogLikelihoodAccumulator::default();
        for (t, &y) in self.y.iter().enumerate() {
            // The prediction step applies G, which adds the slope to the level, and then the
            // shocks.
            if filter.has_slope {
                let slope = covariance[1];
                covariance[0].add_scaled(simd, 1.0, &slope);
                for row in &mut covariance {
                    row.add_scaled(simd, row.get(1), &level_direction);
                }
                mean.add_scaled(simd, mean.get(1), &level_direction);
            }
            let slot = slots.next();
            self.add_shocks(simd, t, slot.unwrap_or(0), &mut covariance);
            if y.is_nan() {
                continue;
            }
            // With a and R the predicted mean and covariance, the update step computes k = R F_t'
            // (`covariance_with_y`), the error y − F_t a, and its variance F_t k + Var(v_t). The
            // level and the current slot have loadings of one.
            let mut covariance_with_y = covariance[0];
            let mut error = y - mean.get(0);
            if let Some(slot) = slot {
                covariance_with_y.add_scaled(simd, 1.0, &covariance[slot]);
                error -= mean.get(slot);
            }
            for Loading { index, values } in &filter.loadings {
                covariance_with_y.add_scaled(simd, values[t], &covariance[*index]);
                error -= values[t] * mean.get(*index);
            }
            let mut variance = self.noise.observation_variance(t)
                + covariance_with_y.get(0)
                + slot.map_or(0.0, |slot| covariance_with_y.get(slot));
            for Loading { index, values } in &filter.loadings {
                variance += values[t] * covariance_with_y.get(*index);
            }
            let mut gain = SimdRow::zero();
            gain.add_scaled(simd, 1.0 / variance, &covariance_with_y);
            mean.add_scaled(simd, error, &gain);
            for (i, row) in covariance.iter_mut().enumerate() {
                row.add_scaled(simd, -covariance_with_y.get(i), &gain);
            }
            accumulator.add(error, variance);
        }
        accumulator.log_likelihood()
    }
}

impl WithSimd for CompactLikelihoodTask<'_> {
    type Output = Option<f64>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Option<f64> {
        // The number of vectors in a row must be a constant, and they must fit in a `PaddedRow`.
        match self.filter.initial_covariance.len().div_ceil(S::F64_LANES) {
            1 => Some(self.run::<S, 1>(simd)),
            2 => Some(self.run::<S, 2>(simd)),
            3 | 4 if 4 * S::F64_LANES <= MAX_STATE_SIZE => Some(self.run::<S, 4>(simd)),
            _ => None,
        }
    }
}

/// Returns the loadings cos(t λ) and sin(t λ), for t from 1 to `periods`, of each harmonic of
/// frequency λ.
fn harmonic_loadings(system: &StateSpaceSystem, periods: usize) -> Vec<Loading> {
    let mut loadings = Vec::new();
    for harmonic in &system.harmonics {
        let angles = || (1..=periods).map(|t| t as f64 * harmonic.sin.atan2(harmonic.cos));
        loadings.push(Loading {
            index: harmonic.position,
            values: angles().map(f64::cos).collect(),
        });
        if harmonic.sin != 0.0 {
            loadings.push(Loading {
                index: harmonic.position + 1,
                values: angles().map(f64::sin).collect(),
            });
        }
    }
    loadings
}

impl CompactKalmanFilter {
    /// Converts `system` for a series of length `periods`. Returns `None` if the trend has a
    /// user-supplied G, if the state is too large, or if the state is a single level, which is
    /// filtered faster without matrices.
    pub fn new(system: &StateSpaceSystem, periods: usize) -> Option<Self> {
        let seasonal_positions = system.seasonal_positions.clone();
        // `system` stores one seasonal effect fewer than there are seasons, so one slot is added.
        let extra_slots = usize::from(system.has_seasonal_effects());
        let size = system.size() + extra_slots;
        if size > MAX_STATE_SIZE
            || system.is_local_level()
            || matches!(system.trend, Trend::Custom { .. })
        {
            return None;
        }
        let is_effect = |position: usize| {
            system.has_seasonal_effects() && seasonal_positions.contains(&position)
        };
        // This maps an index in the state of `system` to a coordinate here. `system` lists the
        // effects before the first period newest first, so they fill the slots backwards from the
        // last.
        let coordinate = |position: usize| match position {
            _ if is_effect(position) => {
                seasonal_positions.start + seasonal_positions.end - position
            }
            _ if position >= seasonal_positions.end => position + extra_slots,
            _ => position,
        };
        let mut mean = [0.0; MAX_STATE_SIZE];
        let mut covariance = vec![mean; size];
        for position in 0..system.size() {
            let mut direction = unit_vector(coordinate(position));
            // The effect of the first season is minus the sum of the effects that precede it.
            if is_effect(position) {
                direction[seasonal_positions.start] = -1.0;
            }
            add_scaled(&mut mean, system.m0[position], &direction);
            for (row, entry) in covariance.iter_mut().zip(direction) {
                add_scaled(row, entry * system.c0[position], &direction);
            }
        }
        let mut loadings = harmonic_loadings(system, periods);
        loadings.extend(
            (seasonal_positions.end + extra_slots..)
                .zip(&system.regressors)
                .map(|(index, column)| Loading {
                    index,
                    values: column.clone(),
                }),
        );
        Some(Self {
            has_slope: matches!(system.trend, Trend::Slope),
            seasonal_slots: if system.has_seasonal_effects() {
                seasonal_positions.start..seasonal_positions.end + 1
            } else {
                0..0
            },
            loadings,
            shock_coordinates: system
                .shock_positions
                .iter()
                .map(|&position| (!is_effect(position)).then(|| coordinate(position)))
                .collect(),
            initial_mean: mean,
            initial_covariance: covariance,
            unit_vectors: (0..size).map(unit_vector).collect(),
        })
    }

    /// Returns the log-likelihood of `y`, in which NaN marks a missing value. The shocks must be
    /// uncorrelated, since only the diagonal of their covariance is read. Returns `None` if this
    /// processor's vectors are too short to hold a row.
    pub fn log_likelihood(&self, y: &[f64], noise: &NoiseVariances) -> Option<f64> {
        vector::dispatch(CompactLikelihoodTask {
            filter: self,
            y,
            noise,
        })
    }
}
