//! Vector instructions chosen at run time, and elementary functions written so that they vectorise.

use std::f64::consts::{LN_2, LOG2_E};
use std::sync::LazyLock;

use pulp::{Arch, Simd, WithSimd, bytemuck};

/// The widest instruction set of this machine, unless `TRACTABLE_SIMD` is `portable` or `avx2`.
static ARCH: LazyLock<Arch> = LazyLock::new(|| match std::env::var("TRACTABLE_SIMD").as_deref() {
    Ok("portable") => Arch::Scalar,
    #[cfg(target_arch = "x86_64")]
    Ok("avx2") => pulp::x86::V3::try_new().map_or(Arch::Scalar, Arch::V3),
    _ => Arch::new(),
});

/// Runs `task` compiled for the chosen instruction set. Only inlined code gains from it.
#[inline(always)]
pub fn dispatch<T: WithSimd>(task: T) -> T::Output {
    match *ARCH {
        // Every 64-bit processor has vectors of 128 bits, into which these arrays compile.
        Arch::Scalar => pulp::Scalar128b.vectorize(task),
        arch => arch.dispatch(task),
    }
}

/// a b + c, fused only where the processor has the instruction.
///
/// `pulp`'s portable vectors always fuse, which on x86-64 is a library call for each number.
pub trait MultiplyAdd: Simd {
    /// On x86-64, only the portable path has vectors of 128 bits.
    const FUSED: bool = !(cfg!(target_arch = "x86_64") && size_of::<Self::f64s>() == 16);

    /// In double precision.
    #[inline(always)]
    fn multiply_add(self, a: Self::f64s, b: Self::f64s, c: Self::f64s) -> Self::f64s {
        if Self::FUSED {
            self.mul_add_e_f64s(a, b, c)
        } else {
            self.add_f64s(self.mul_f64s(a, b), c)
        }
    }

    /// In single precision.
    #[inline(always)]
    fn multiply_add_single(self, a: Self::f32s, b: Self::f32s, c: Self::f32s) -> Self::f32s {
        if Self::FUSED {
            self.mul_add_e_f32s(a, b, c)
        } else {
            self.add_f32s(self.mul_f32s(a, b), c)
        }
    }
}

impl<S: Simd> MultiplyAdd for S {}

struct Loop<F> {
    body: F,
}

impl<T, F: FnMut() -> T> WithSimd for Loop<F> {
    type Output = T;

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, _: S) -> T {
        (self.body)()
    }
}

/// As [`dispatch`], for plain loops that the compiler vectorises. Mark the closure
/// `#[inline(always)]`.
///
/// It is called as `FnMut` because the compiler's `FnOnce` adapter is not always inlined.
#[inline(always)]
pub fn vectorised<T>(body: impl FnMut() -> T) -> T {
    dispatch(Loop { body })
}

/// Chebyshev fit of 2^x on [-1/2, 1/2], highest power first. Its relative error is below 3e-14.
#[allow(clippy::approx_constant)]
pub const EXP2: [f64; 10] = [
    1.0205905413765595e-07,
    1.325964524488711e-06,
    1.5252672924850737e-05,
    0.0001540343375125101,
    0.0013333558200794592,
    0.009618129193934313,
    0.05550410866465167,
    0.2402265069564034,
    0.6931471805599462,
    1.0000000000000135,
];

/// Adding this rounds to an integer and leaves the biased exponent in the lowest bits.
const ROUNDER: f64 = 1.5 * (1u64 << 52) as f64 + 1023.0;

/// 2^x for x in [-1022, 1023].
#[inline(always)]
pub fn exp2_lanes<S: Simd>(simd: S, x: S::f64s) -> S::f64s {
    let mut power = simd.add_f64s(x, simd.splat_f64s(ROUNDER));
    let fraction = simd.sub_f64s(x, simd.sub_f64s(power, simd.splat_f64s(ROUNDER)));
    for bits in bytemuck::cast_slice_mut::<S::f64s, u64>(std::slice::from_mut(&mut power)) {
        *bits <<= 52;
    }
    // The odd and the even powers are summed side by side, which halves the wait.
    let square = simd.mul_f64s(fraction, fraction);
    let mut odd = simd.splat_f64s(EXP2[0]);
    let mut even = simd.splat_f64s(EXP2[1]);
    let (pairs, _) = EXP2[2..].as_chunks::<2>();
    for &[of_odd, of_even] in pairs {
        odd = simd.multiply_add(odd, square, simd.splat_f64s(of_odd));
        even = simd.multiply_add(even, square, simd.splat_f64s(of_even));
    }
    simd.mul_f64s(simd.multiply_add(odd, fraction, even), power)
}

/// e^x without branches. It levels off at 2^-1020, so it is never subnormal.
#[inline(always)]
pub fn exp(x: f64) -> f64 {
    let x = (x * LOG2_E).clamp(-1020.0, 1024.0);
    let power = x + ROUNDER;
    horner(&EXP2, x - (power - ROUNDER)) * f64::from_bits(power.to_bits() << 52)
}

/// A positive normal number as a whole power of two, and a factor between √½ and √2.
#[inline(always)]
pub fn split(x: f64) -> [f64; 2] {
    const TWO_52: f64 = (1u64 << 52) as f64;
    let lowest = std::f64::consts::FRAC_1_SQRT_2.to_bits();
    let shifted = x.to_bits().wrapping_add(1f64.to_bits() - lowest);
    [
        f64::from_bits(shifted >> 52 | TWO_52.to_bits()) - (TWO_52 + 1023.0),
        f64::from_bits((shifted & ((1 << 52) - 1)) + lowest),
    ]
}

/// ln x without branches, for positive normal x. Infinity and NaN give NaN.
#[inline(always)]
pub fn ln(x: f64) -> f64 {
    /// Those of 2 artanh(s) / s, as a polynomial in s².
    const SERIES: [f64; 10] = [
        2.0 / 19.0,
        2.0 / 17.0,
        2.0 / 15.0,
        2.0 / 13.0,
        2.0 / 11.0,
        2.0 / 9.0,
        2.0 / 7.0,
        0.4,
        2.0 / 3.0,
        2.0,
    ];
    let [exponent, mantissa] = split(x);
    let ratio = (mantissa - 1.0) / (mantissa + 1.0);
    exponent * LN_2 + ratio * horner(&SERIES, ratio * ratio) + x * 0.0
}

/// ln(1 + x) without branches, accurate for small x.
#[inline(always)]
pub fn ln_1p(x: f64) -> f64 {
    let sum = 1.0 + x;
    ln(sum) + (x - (sum - 1.0)) / sum
}

/// A polynomial, highest power first.
#[inline(always)]
pub fn horner(coefficients: &[f64], x: f64) -> f64 {
    let mut sum = coefficients[0];
    for &coefficient in &coefficients[1..] {
        sum = sum * x + coefficient;
    }
    sum
}

/// The whole groups of `N` in `values`, which the compiler can then keep in vectors.
#[inline(always)]
pub fn groups<const N: usize>(values: &[f64]) -> &[[f64; N]] {
    let (whole, _) = values.as_chunks();
    whole
}

/// As [`groups`], for writing.
#[inline(always)]
pub fn groups_mut<const N: usize>(values: &mut [f64]) -> &mut [[f64; N]] {
    let (whole, _) = values.as_chunks_mut();
    whole
}

/// A sum in eight running parts, which vectorises and loses less to rounding.
#[inline(always)]
pub fn sum(values: &[f64]) -> f64 {
    let (blocks, rest) = values.as_chunks::<8>();
    let mut parts = [0.0; 8];
    for block in blocks {
        for (part, value) in parts.iter_mut().zip(block) {
            *part += value;
        }
    }
    parts.iter().chain(rest).sum()
}

/// The inner product, over the length of the shorter slice.
#[inline(always)]
pub fn dot_with<S: Simd>(simd: S, a: &[f64], b: &[f64]) -> f64 {
    let length = a.len().min(b.len());
    let (a_vectors, a_rest) = S::as_simd_f64s(&a[..length]);
    let (b_vectors, b_rest) = S::as_simd_f64s(&b[..length]);
    // Two sums take turns, which halves the wait.
    let mut sum = simd.splat_f64s(0.0);
    let mut other = sum;
    for (&a, &b) in a_vectors.iter().zip(b_vectors) {
        (sum, other) = (other, simd.multiply_add(a, b, sum));
    }
    let rest: f64 = a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum();
    simd.reduce_sum_f64s(simd.add_f64s(sum, other)) + rest
}

struct Dot<'a> {
    a: &'a [f64],
    b: &'a [f64],
}

impl WithSimd for Dot<'_> {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        dot_with(simd, self.a, self.b)
    }
}

/// The same on the chosen instruction set, for long slices.
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    dispatch(Dot { a, b })
}

/// Whether no value is zero, subnormal, infinite or NaN. It never stops early, and so vectorises.
#[inline(always)]
pub fn all_normal(values: &[f64]) -> bool {
    values
        .iter()
        .fold(true, |all, value| all & value.is_normal())
}

/// Replaces each value by a function of it, on vector instructions.
#[inline(always)]
pub fn apply(values: &mut [f64], function: impl Fn(f64) -> f64) {
    /// As arguments, the values are known not to overlap anything that the function reads.
    #[inline(always)]
    fn each(values: &mut [f64], function: &impl Fn(f64) -> f64) {
        for value in values {
            *value = function(*value);
        }
    }
    vectorised(
        #[inline(always)]
        || each(values, &function),
    );
}

/// The same into a new vector.
#[inline(always)]
pub fn mapped(values: &[f64], function: impl Fn(f64) -> f64 + Copy) -> Vec<f64> {
    let mut results = Vec::with_capacity(values.len());
    vectorised(
        #[inline(always)]
        || results.extend(values.iter().copied().map(function)),
    );
    results
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[cfg(target_arch = "x86_64")]
    #[test]
    fn the_portable_path_does_not_fuse_in_software() {
        // The product is 1 - 2^-60, which only a fused operation tells from 1.
        let small = 0.5_f64.powi(30);
        let simd = pulp::Scalar128b;
        let result = simd.multiply_add(
            simd.splat_f64s(1.0 + small),
            simd.splat_f64s(1.0 - small),
            simd.splat_f64s(-1.0),
        );
        assert_eq!(simd.reduce_sum_f64s(result), 0.0);
    }

    proptest! {
        #![proptest_config(tractable_core::testing::property_config())]

        #[test]
        fn elementary_functions_match_the_standard_library(
            x in -700.0..700.0f64,
            small in -1e-3..1e-3f64,
        ) {
            prop_assert!((exp(x) / x.exp() - 1.0).abs() < 2e-13);
            prop_assert!((ln(x.exp()) - x).abs() < 5e-16 * x.abs().max(1.0));
            prop_assert!((ln_1p(small) / small.ln_1p() - 1.0).abs() < 1e-15);
            prop_assert!((exp2_lanes(pulp::Scalar, x) / x.exp2() - 1.0).abs() < 3e-14);
        }
    }

    #[test]
    fn overflow_stays_visible() {
        assert!(exp(800.0).is_infinite() && ln(f64::INFINITY).is_nan() && exp(f64::NAN).is_nan());
    }
}
