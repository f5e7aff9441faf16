//! Internals for `benches/speed.rs`.

use std::hint::black_box;

use pulp::{Simd, WithSimd};

use tractable_engine::filter::lattice;
pub use tractable_engine::models::exact_risk;
use tractable_engine::numeric::vector;
use tractable_engine::numeric::vector::MultiplyAdd;

/// Enough that starting a loop costs nothing beside running it.
const REPEATS: usize = 2_000;

struct InnerLoop;

impl WithSimd for InnerLoop {
    type Output = usize;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> usize {
        // Six blocks are the window of a typical daily series.
        lattice::exercise_inner_loop(simd, 6, REPEATS)
    }
}

/// Independent multiply-adds on registers, which nothing else holds up.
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

/// Runs the filter's banded product for a moment, and returns its count of multiply-adds.
pub fn inner_loop() -> usize {
    vector::dispatch(InnerLoop)
}

/// The same for the fastest loop that this machine can run.
pub fn peak_loop() -> usize {
    vector::dispatch(BusyLoop)
}
