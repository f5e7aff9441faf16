//! Internals that `benches/speed.rs` times. They are compiled only with the `bench` feature, and
//! are not a stable interface.

use std::hint::black_box;

use pulp::{Simd, WithSimd};
use tractable_engine::filter::grid;
pub use tractable_engine::models::exact_risk;
use tractable_engine::numeric::vector;
use tractable_engine::numeric::vector::MultiplyAdd;

/// The number of repetitions of a timed loop, which is enough to make its set-up cost negligible.
const LOOP_REPETITIONS: usize = 2_000;

/// The inner loop of the grid filter: the product of a banded transition matrix and the state
/// probabilities. Its output is the number of multiply-adds performed.
struct GridFilterInnerLoop;

impl WithSimd for GridFilterInnerLoop {
    type Output = usize;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> usize {
        // Six blocks of grid nodes are the active range of the grid for a typical daily series.
        grid::exercise_inner_loop(simd, 6, LOOP_REPETITIONS)
    }
}

/// A loop of independent multiply-adds on registers, which measures the processor's peak
/// throughput. Its output is the number of multiply-adds performed.
struct PeakThroughputLoop;

impl WithSimd for PeakThroughputLoop {
    type Output = usize;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> usize {
        let factor = simd.splat_f64s(black_box(0.5));
        let addend = simd.splat_f64s(black_box(1.0));
        let mut sums = black_box([addend; 12]);
        for _ in 0..20 * LOOP_REPETITIONS {
            for sum in &mut sums {
                *sum = simd.multiply_add(*sum, factor, addend);
            }
        }
        black_box(sums).len() * S::F64_LANES * 20 * LOOP_REPETITIONS
    }
}

/// Runs the grid filter's inner loop briefly, and returns the number of multiply-adds performed.
pub fn inner_loop() -> usize {
    vector::dispatch(GridFilterInnerLoop)
}

/// Runs a loop at the processor's peak throughput briefly, and returns the number of multiply-adds
/// performed.
pub fn peak_loop() -> usize {
    vector::dispatch(PeakThroughputLoop)
}
