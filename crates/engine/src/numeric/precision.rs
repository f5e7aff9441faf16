//! Single and double precision behind one trait, so that a SIMD loop is written once for both, and
//! storage that is aligned for such loops.

use std::f64::consts::LOG2_E;
use std::marker::PhantomData;

use pulp::bytemuck::{self, Pod, Zeroable};
use pulp::{Simd, WithSimd};

use super::vector;
use crate::numeric::vector::MultiplyAdd;

/// The number of bytes in a cache line, which is also the size of the widest SIMD vector.
const CACHE_LINE_BYTES: usize = 64;

/// A floating-point type, `f32` or `f64`, with its arithmetic on the SIMD vectors of any
/// instruction set `S`. Operations on vectors act on each lane separately, unless they say
/// otherwise.
pub trait Precision: Pod + PartialOrd + Send + Sync {
    /// A SIMD vector of this type.
    type Vector<S: Simd>: Pod;

    /// The base-2 exponent of the largest finite number, which is also the bias of the exponent
    /// field.
    const MAX_EXPONENT: i32;
    /// The number of bits in the significand after the binary point.
    const FRACTION_BITS: i32;
    /// The coefficients of a polynomial that approximates 2^x for x from −1/2 to 1/2, highest power
    /// first.
    const EXP2_COEFFICIENTS: &'static [f64];
    /// The coefficients of such a polynomial whose error is within the rounding of this type.
    const ACCURATE_EXP2_COEFFICIENTS: &'static [f64];
    /// The number of terms of the series in `log2_1p` that this precision needs.
    const LOG_SERIES_TERMS: i32;

    /// Rounds a double to this precision.
    fn narrow(value: f64) -> Self;
    /// Converts the number to a double.
    fn widen(self) -> f64;

    /// Returns the biased base-2 exponent of a positive number, as a floating-point value.
    fn exponent_field(self) -> Self;
    /// Returns the power of two whose biased exponent is held in the lowest bits of `self`.
    fn low_bits_to_power_of_two(self) -> Self;
    /// Splits a positive number into `[k, m]`, where it equals 2^k m, k is whole, and m lies
    /// between √½ and √2.
    fn split_exponent(self) -> [Self; 2];

    /// Returns the vector that has `value` in every lane.
    fn splat<S: Simd>(simd: S, value: f64) -> Self::Vector<S>;
    fn add<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn sub<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn mul<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn max<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn min<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn div<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn sqrt<S: Simd>(simd: S, a: Self::Vector<S>) -> Self::Vector<S>;
    /// Returns the smallest value among the lanes of `a`.
    fn reduce_min<S: Simd>(simd: S, a: Self::Vector<S>) -> f64;
    /// Returns the largest value among the lanes of `a`.
    fn reduce_max<S: Simd>(simd: S, a: Self::Vector<S>) -> f64;
    /// Returns, in each lane, `choices[0]` if `a` is greater than `b`, and otherwise `choices[1]`.
    fn where_above<S: Simd>(
        simd: S,
        a: Self::Vector<S>,
        b: Self::Vector<S>,
        choices: [Self::Vector<S>; 2],
    ) -> Self::Vector<S>;
    /// Returns a × b + c.
    fn mul_add<S: Simd>(
        simd: S,
        a: Self::Vector<S>,
        b: Self::Vector<S>,
        c: Self::Vector<S>,
    ) -> Self::Vector<S>;

    /// Returns the number of lanes in a vector.
    #[inline(always)]
    fn width<S: Simd>() -> usize {
        size_of::<Self::Vector<S>>() / size_of::<Self>()
    }

    /// Returns the lanes of a vector as a slice.
    #[inline(always)]
    fn lanes<S: Simd>(vector: &Self::Vector<S>) -> &[Self] {
        bytemuck::cast_slice(std::slice::from_ref(vector))
    }

    /// Returns the lanes of a vector as a mutable slice.
    #[inline(always)]
    fn lanes_mut<S: Simd>(vector: &mut Self::Vector<S>) -> &mut [Self] {
        bytemuck::cast_slice_mut(std::slice::from_mut(vector))
    }

    /// Returns the vector that has `value_of(i)` in lane i, for each of the first `count` lanes.
    /// Any further lanes repeat the last value.
    #[inline(always)]
    fn from_lanes<S: Simd>(count: usize, value_of: impl Fn(usize) -> f64) -> Self::Vector<S> {
        let mut vector = <Self::Vector<S> as Zeroable>::zeroed();
        for (lane, value) in Self::lanes_mut::<S>(&mut vector).iter_mut().enumerate() {
            *value = Self::narrow(value_of(lane.min(count - 1)));
        }
        vector
    }

    /// Returns whether any lane of `a` is greater than the same lane of `b`.
    #[inline(always)]
    fn any_above<S: Simd>(a: Self::Vector<S>, b: Self::Vector<S>) -> bool {
        let mut any = false;
        for (a, b) in Self::lanes::<S>(&a).iter().zip(Self::lanes::<S>(&b)) {
            any |= a > b;
        }
        any
    }

    /// Returns the constant that `exp2` uses for rounding. Adding it to x rounds x to a whole
    /// number n, and leaves the biased exponent of 2^n in the lowest bits of the sum.
    #[inline(always)]
    fn rounding_constant() -> f64 {
        1.5 * (1u64 << Self::FRACTION_BITS) as f64 + f64::from(Self::MAX_EXPONENT)
    }

    /// Returns 2^(x + k), where the argument `rounding_constant` is `Self::rounding_constant()`
    /// plus a whole number k in each lane. The result must be a normal number, since the range is
    /// not checked.
    #[inline(always)]
    fn exp2<S: Simd>(
        simd: S,
        x: Self::Vector<S>,
        rounding_constant: Self::Vector<S>,
    ) -> Self::Vector<S> {
        Self::exp2_with(simd, x, rounding_constant, Self::EXP2_COEFFICIENTS)
    }

    /// Returns 2^(x + k) as `exp2` does, from the polynomial with these `coefficients`.
    #[inline(always)]
    fn exp2_with<S: Simd>(
        simd: S,
        x: Self::Vector<S>,
        rounding_constant: Self::Vector<S>,
        coefficients: &[f64],
    ) -> Self::Vector<S> {
        // With n the whole number nearest x, the result is 2^(n + k), which is assembled from its
        // bits, times a polynomial for 2^(x − n).
        let mut power = Self::add(simd, x, rounding_constant);
        let fraction = Self::sub(simd, x, Self::sub(simd, power, rounding_constant));
        for lane in Self::lanes_mut::<S>(&mut power) {
            *lane = lane.low_bits_to_power_of_two();
        }
        let mut sum = Self::splat(simd, coefficients[0]);
        for &coefficient in &coefficients[1..] {
            sum = Self::mul_add(simd, sum, fraction, Self::splat(simd, coefficient));
        }
        Self::mul(simd, sum, power)
    }

    /// Returns log₂(1 + x) for x ≥ 0. With 1 + x = 2^k m, it sums the series for
    /// ln m = 2 artanh((m − 1) / (m + 1)).
    #[inline(always)]
    fn log2_1p<S: Simd>(simd: S, x: Self::Vector<S>) -> Self::Vector<S> {
        let one = Self::splat(simd, 1.0);
        let mut mantissa = Self::add(simd, x, one);
        let mut exponent = mantissa;
        let lanes = Self::lanes_mut::<S>(&mut exponent).iter_mut();
        for (exponent, mantissa) in lanes.zip(Self::lanes_mut::<S>(&mut mantissa)) {
            [*exponent, *mantissa] = mantissa.split_exponent();
        }
        // Where the exponent is zero, x itself is used for m − 1, since a small x has digits that
        // adding one has lost.
        let mantissa_minus_one = Self::where_above(
            simd,
            exponent,
            Self::splat(simd, 0.5),
            [Self::sub(simd, mantissa, one), x],
        );
        let ratio = Self::div(simd, mantissa_minus_one, Self::add(simd, mantissa, one));
        let square = Self::mul(simd, ratio, ratio);
        let mut sum = Self::splat(
            simd,
            2.0 * LOG2_E / f64::from(2 * Self::LOG_SERIES_TERMS - 1),
        );
        for term in (0..Self::LOG_SERIES_TERMS - 1).rev() {
            let coefficient = Self::splat(simd, 2.0 * LOG2_E / f64::from(2 * term + 1));
            sum = Self::mul_add(simd, sum, square, coefficient);
        }
        Self::mul_add(simd, sum, ratio, exponent)
    }
}

/// Implements `splat`, `mul_add` and the binary operations of `Precision` by forwarding to the
/// named methods of `Simd`.
macro_rules! arithmetic {
    ($splat:ident, $mul_add:ident, $($name:ident = $method:ident),*) => {
        #[inline(always)]
        fn splat<S: Simd>(simd: S, value: f64) -> Self::Vector<S> {
            simd.$splat(Self::narrow(value))
        }

        #[inline(always)]
        fn mul_add<S: Simd>(
            simd: S,
            a: Self::Vector<S>,
            b: Self::Vector<S>,
            c: Self::Vector<S>,
        ) -> Self::Vector<S> {
            simd.$mul_add(a, b, c)
        }

        $(
            #[inline(always)]
            fn $name<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S> {
                simd.$method(a, b)
            }
        )*
    };
}

/// Implements `sqrt`, `reduce_min`, `reduce_max` and `where_above` of `Precision` by forwarding to
/// the named methods of `Simd`.
macro_rules! comparisons {
    ($sqrt:ident, $reduce_min:ident, $reduce_max:ident, $above:ident, $select:ident) => {
        #[inline(always)]
        fn sqrt<S: Simd>(simd: S, a: Self::Vector<S>) -> Self::Vector<S> {
            simd.$sqrt(a)
        }

        #[inline(always)]
        fn reduce_min<S: Simd>(simd: S, a: Self::Vector<S>) -> f64 {
            simd.$reduce_min(a).widen()
        }

        #[inline(always)]
        fn reduce_max<S: Simd>(simd: S, a: Self::Vector<S>) -> f64 {
            simd.$reduce_max(a).widen()
        }

        #[inline(always)]
        fn where_above<S: Simd>(
            simd: S,
            a: Self::Vector<S>,
            b: Self::Vector<S>,
            [if_so, if_not]: [Self::Vector<S>; 2],
        ) -> Self::Vector<S> {
            simd.$select(simd.$above(a, b), if_so, if_not)
        }
    };
}

impl Precision for f32 {
    type Vector<S: Simd> = S::f32s;

    const MAX_EXPONENT: i32 = 127;
    const FRACTION_BITS: i32 = 23;
    /// These coefficients are a least-squares fit. Their relative error stays below 7e-6 and
    /// averages to zero, so it does not add up over a long series.
    #[allow(clippy::approx_constant)]
    const EXP2_COEFFICIENTS: &'static [f64] = &[
        0.00955500919,
        0.0558702722,
        0.240246549,
        0.693128049,
        0.999999464,
    ];
    #[allow(clippy::approx_constant)]
    const ACCURATE_EXP2_COEFFICIENTS: &'static [f64] = &[
        0.000153707049,
        0.00133998482,
        0.00961837359,
        0.0555032901,
        0.240226477,
        0.693147182,
        1.0,
    ];
    const LOG_SERIES_TERMS: i32 = 4;

    #[inline(always)]
    fn narrow(value: f64) -> Self {
        value as Self
    }

    #[inline(always)]
    fn widen(self) -> f64 {
        f64::from(self)
    }

    #[inline(always)]
    fn exponent_field(self) -> Self {
        (self.to_bits() >> Self::FRACTION_BITS) as i32 as Self
    }

    #[inline(always)]
    fn low_bits_to_power_of_two(self) -> Self {
        Self::from_bits(self.to_bits() << Self::FRACTION_BITS)
    }

    #[inline(always)]
    fn split_exponent(self) -> [Self; 2] {
        // Subtracting the bits of √½ leaves k in the exponent field. Adding them back to the
        // fraction field alone gives m.
        let lowest = std::f32::consts::FRAC_1_SQRT_2.to_bits();
        let above = self.to_bits().wrapping_sub(lowest);
        [
            (above as i32 >> Self::FRACTION_BITS) as Self,
            Self::from_bits((above & ((1 << Self::FRACTION_BITS) - 1)) + lowest),
        ]
    }

    comparisons!(
        sqrt_f32s,
        reduce_min_f32s,
        reduce_max_f32s,
        greater_than_f32s,
        select_f32s
    );
    arithmetic!(
        splat_f32s,
        multiply_add_single,
        add = add_f32s,
        sub = sub_f32s,
        mul = mul_f32s,
        div = div_f32s,
        max = max_f32s,
        min = min_f32s
    );
}

impl Precision for f64 {
    type Vector<S: Simd> = S::f64s;

    const MAX_EXPONENT: i32 = 1023;
    const FRACTION_BITS: i32 = 52;
    const EXP2_COEFFICIENTS: &'static [f64] = &vector::EXP2_COEFFICIENTS;
    const ACCURATE_EXP2_COEFFICIENTS: &'static [f64] = &vector::EXP2_COEFFICIENTS;
    const LOG_SERIES_TERMS: i32 = 9;

    #[inline(always)]
    fn narrow(value: f64) -> Self {
        value
    }

    #[inline(always)]
    fn widen(self) -> f64 {
        self
    }

    #[inline(always)]
    fn exponent_field(self) -> Self {
        Self::from((self.to_bits() >> Self::FRACTION_BITS) as i32)
    }

    #[inline(always)]
    fn low_bits_to_power_of_two(self) -> Self {
        Self::from_bits(self.to_bits() << Self::FRACTION_BITS)
    }

    #[inline(always)]
    fn split_exponent(self) -> [Self; 2] {
        vector::split_exponent(self)
    }

    comparisons!(
        sqrt_f64s,
        reduce_min_f64s,
        reduce_max_f64s,
        greater_than_f64s,
        select_f64s
    );
    arithmetic!(
        splat_f64s,
        multiply_add,
        add = add_f64s,
        sub = sub_f64s,
        mul = mul_f64s,
        div = div_f64s,
        max = max_f64s,
        min = min_f64s
    );
}

/// A task that returns the size in bytes of a vector of the instruction set on which it is run.
struct VectorSizeTask;

impl WithSimd for VectorSizeTask {
    type Output = usize;

    fn with_simd<S: Simd>(self, _: S) -> usize {
        size_of::<S::f64s>()
    }
}

/// Returns the number of lanes in a vector of precision `P`, for the instruction set chosen on this
/// machine.
pub fn width<P: Precision>() -> usize {
    vector::dispatch(VectorSizeTask) / size_of::<P>()
}

/// One number of precision `P` for each lane of the widest SIMD vector, aligned to a cache line.
/// Tables of these can be built once and read by any instruction set.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub struct LaneValues<P> {
    bytes: [u8; CACHE_LINE_BYTES],
    precision: PhantomData<P>,
}

impl<P: Precision> LaneValues<P> {
    /// Puts `value_of` each of `items` in successive lanes. Any further lanes repeat the last
    /// value.
    pub fn from_items<T>(items: &[T], value_of: impl Fn(&T) -> f64) -> Self {
        let mut bytes = [0; CACHE_LINE_BYTES];
        let mut value = P::zeroed();
        for (lane, lane_bytes) in bytes.chunks_mut(size_of::<P>()).enumerate() {
            if let Some(item) = items.get(lane) {
                value = P::narrow(value_of(item));
            }
            lane_bytes.copy_from_slice(bytemuck::bytes_of(&value));
        }
        Self {
            bytes,
            precision: PhantomData,
        }
    }

    /// Returns the first lanes as a vector of the instruction set `S`.
    #[inline(always)]
    pub fn vector<S: Simd>(&self) -> P::Vector<S> {
        bytemuck::pod_read_unaligned(&self.bytes[..size_of::<P::Vector<S>>()])
    }
}

/// A buffer of numbers that starts on a cache line, so that no SIMD vector in it straddles two
/// lines.
pub struct AlignedBuffer<P> {
    values: Vec<P>,
    /// The index in `values` of the first aligned element.
    start: usize,
    len: usize,
}

impl<P: Precision> AlignedBuffer<P> {
    /// Allocates a buffer of zeros that holds `vector_count` vectors of the instruction set `S`.
    pub fn zeros<S: Simd>(vector_count: usize) -> Self {
        let len = vector_count * P::width::<S>();
        let padding = CACHE_LINE_BYTES / size_of::<P>();
        let values = vec![P::zeroed(); len + padding];
        Self {
            start: values.as_ptr().align_offset(CACHE_LINE_BYTES).min(padding),
            values,
            len,
        }
    }

    /// Returns the buffer as a slice of numbers.
    #[inline(always)]
    pub fn values(&mut self) -> &mut [P] {
        &mut self.values[self.start..][..self.len]
    }

    /// Returns the buffer as a slice of vectors. `S` must be the instruction set for which it was
    /// allocated.
    #[inline(always)]
    pub fn vectors<S: Simd>(&mut self) -> &mut [P::Vector<S>] {
        bytemuck::cast_slice_mut(self.values())
    }
}

#[cfg(test)]
mod tests {
    use tractable_core::stats;

    use super::*;

    /// Returns the relative errors of `exp2` at evenly spaced x from −20 to 20, with k = 7 added to
    /// the rounding constant.
    fn exp2_relative_errors<P: Precision>() -> Vec<f64> {
        let simd = pulp::Scalar;
        let rounding_constant = P::splat(simd, P::rounding_constant() + 7.0);
        let error = |i: i32| {
            let x = P::narrow((f64::from(i) + 0.5) / 1024.0);
            let power = P::exp2(simd, P::splat(simd, x.widen()), rounding_constant);
            P::lanes::<pulp::Scalar>(&power)[0].widen() / (x.widen() + 7.0).exp2() - 1.0
        };
        (-20_480..20_480).map(error).collect()
    }

    /// Returns the largest relative error of `log2_1p` for x from about 2^−27 to 2^27.
    fn max_log2_relative_error<P: Precision>() -> f64 {
        let simd = pulp::Scalar;
        let error = |i: i32| {
            let x = P::narrow((f64::from(i) / 333.0).exp2()).widen();
            let log = P::reduce_min(simd, P::log2_1p(simd, P::splat(simd, x)));
            (log / (x.ln_1p() * LOG2_E) - 1.0).abs()
        };
        stats::max((-9_000..9_000).map(error))
    }

    #[test]
    fn logarithms_are_accurate() {
        assert!(
            max_log2_relative_error::<f32>() < 5e-7 && max_log2_relative_error::<f64>() < 2e-15
        );
    }

    #[test]
    fn powers_of_two_are_accurate_and_unbiased() {
        let single = exp2_relative_errors::<f32>();
        assert!(single.iter().all(|error| error.abs() < 7e-6));
        assert!(
            stats::mean(&single).abs() < 5e-9,
            "{}",
            stats::mean(&single)
        );
        assert!(
            exp2_relative_errors::<f64>()
                .iter()
                .all(|error| error.abs() < 3e-14)
        );
    }
}
