//! Internals that `benches/speed.rs` times. They are compiled only with the `bench` feature, and
//! are not a stable interface.

use std::hint::black_box;

use pulp::{Simd, WithSimd};

use tractable_engine::filter::lattice;
pub use tractable_engine::models::exact_risk;
use tractable_engine::numeric::vector;
use tractable_engine::numeric::vector::MultiplyAdd;

/// The number of repetitions of a timed loop, which is enough to make its set-up cost negligible.
const REPEATS: usize = 2_000;

/// The inner loop of the grid filter: the product of a banded transition matrix and the state
/// probabilities. Its output is the number of multiply-adds performed.
struct InnerLoop;

impl WithSimd for InnerLoop {
    type Output = usize;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> usize {
        // Six blocks of grid nodes are the active range of the grid for a typical daily series.
        lattice::exercise_inner_loop(simd, 6, REPEATS)
    }
}

/// A loop of independent multiply-adds on registers, which measures the processor's peak
/// throughput. Its output is the number of multiply-adds performed.
struct BusyLoop;

impl WithSimd for BusyLoop {
    type Output = usize;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> usize {
        let factor = simd.splat_f64s(black_box(0.5));
        let term = simd.splat_f64s(black_box(1.0));
        let mut sums = black_box([term; 12]);
        for _ in 0..20 * REPEATS {
            for sum in &mut sums {
                *sum = simd.multiply_add(*sum, factor, term);
            }
        }
        black_box(sums).len() * S::F64_LANES * 20 * REPEATS
    }
}

/// Runs the grid filter's inner loop briefly, and returns the number of multiply-adds performed.
pub fn inner_loop() -> usize {
    vector::dispatch(InnerLoop)
}

/// Runs a loop at the processor's peak throughput briefly, and returns the number of multiply-adds
/// performed.
pub fn peak_loop() -> usize {
    vector::dispatch(BusyLoop)
}
