//! Draws many shocks at once, in SIMD vectors.
//!
//! With U and V uniform, the size of a Student t variable of variance one is (Bailey 1994)
//!
//! ```text
//! √((df − 2) (U^(−2 / df) − 1)) cos(π V / 2)
//! ```
//!
//! Its limit for infinite df is the normal formula of Box and Muller (1958). Nothing is rejected, so
//! every lane of a vector does the same work.

use std::f64::consts::{FRAC_PI_2, LN_2};

use rand::{Rng as _, SeedableRng};
use rand_xoshiro::SplitMix64;

use super::shocks::ShockDistribution;
use crate::numeric::random::Rng;
use crate::numeric::vector;

/// The Taylor coefficients of cos x as a polynomial in x², highest power first. Their error is below
/// 1e-10 up to π / 2.
const COSINE_COEFFICIENTS: [f64; 8] = [
    -1.0 / 87_178_291_200.0,
    1.0 / 479_001_600.0,
    -1.0 / 3_628_800.0,
    1.0 / 40_320.0,
    -1.0 / 720.0,
    1.0 / 24.0,
    -0.5,
    1.0,
];
/// Above these degrees of freedom the normal limit is more accurate, because the subtraction in the
/// formula loses digits.
const NORMAL_DF: f64 = 1e7;
/// The number of shocks that go through each stage together. Short loops over separate stages keep
/// more of the processor's units busy than one long loop does.
const BLOCK_LENGTH: usize = 128;

/// Returns ln x for a positive normal x, with a relative error of 2e-9. That is all that a draw
/// needs, and it takes half the terms of `vector::ln`.
#[inline(always)]
fn rough_ln(x: f64) -> f64 {
    /// The Taylor coefficients of 2 artanh(s) / s as a polynomial in s², highest power first.
    const ARTANH_COEFFICIENTS: [f64; 5] = [2.0 / 9.0, 2.0 / 7.0, 0.4, 2.0 / 3.0, 2.0];
    let [exponent, mantissa] = vector::split_exponent(x);
    let ratio = (mantissa - 1.0) / (mantissa + 1.0);
    exponent * LN_2 + ratio * vector::horner(&ARTANH_COEFFICIENTS, ratio * ratio)
}

/// Returns a uniform number in (0, 1) from 32 random bits. As U, it leaves out a tail of probability
/// 1e-10.
#[inline(always)]
fn uniform(bits: u32) -> f64 {
    (f64::from(bits) + 0.5) / (1u64 << 32) as f64
}

/// Fills `draws` with at most `BLOCK_LENGTH` shocks, from as many words of random `bits`.
#[inline(always)]
fn transform_block(shocks: ShockDistribution, bits: &[u64], draws: &mut [f64]) {
    for (log_u, &bits) in draws.iter_mut().zip(bits) {
        *log_u = rough_ln(uniform(bits as u32));
    }
    let exponent = -2.0 / shocks.df;
    if shocks.df > NORMAL_DF {
        for value in draws.iter_mut() {
            *value *= -2.0;
        }
    } else {
        for value in draws.iter_mut() {
            *value = (shocks.df - 2.0) * (vector::exp(exponent * *value) - 1.0).max(0.0);
        }
    }
    // The values are now squared radii. V also chooses the side of the mode, and is uniform again
    // within that side.
    let inverse_below = 2.0 / (1.0 - shocks.skew);
    let inverse_above = 2.0 / (1.0 + shocks.skew);
    let inverse_u_sd = 1.0 / shocks.u_sd;
    for (value, &bits) in draws.iter_mut().zip(bits) {
        let v = uniform((bits >> 32) as u32);
        let (within_side, stretch) = if v * inverse_below < 1.0 {
            (v * inverse_below, shocks.skew - 1.0)
        } else {
            ((1.0 - v) * inverse_above, shocks.skew + 1.0)
        };
        let cosine = vector::horner(&COSINE_COEFFICIENTS, (within_side * FRAC_PI_2).powi(2));
        *value = (stretch * value.sqrt() * cosine - shocks.u_mean) * inverse_u_sd;
    }
}

/// Fills `draws` with independent shocks.
pub fn draw_shocks(shocks: ShockDistribution, rng: &mut Rng, draws: &mut [f64]) {
    // Each word of SplitMix64 is a function of a counter, so unlike the stream's own generator it
    // vectorises.
    let mut generator = SplitMix64::seed_from_u64(rng.next_u64());
    let mut bits = [0; BLOCK_LENGTH];
    for draws in draws.chunks_mut(BLOCK_LENGTH) {
        vector::vectorised(
            #[inline(always)]
            || {
                let mut local_generator = generator.clone();
                for word in &mut bits {
                    *word = local_generator.next_u64();
                }
                generator = local_generator;
                transform_block(shocks, &bits, draws)
            },
        );
    }
}
