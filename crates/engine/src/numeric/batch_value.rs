//! A double-precision number in each lane of a SIMD vector, with the usual arithmetic operators.
//!
//! A filter that evaluates one parameter vector in each lane can then be written as its formulas
//! read. Every function that computes with these values must be marked `#[inline(always)]`, so that
//! it is compiled for the instruction set that `vector::dispatch` chooses.

use std::f64::consts::{LN_2, LOG2_E};
use std::ops::{Add, Div, Mul, Neg, Sub};

use pulp::Simd;

use super::precision::Precision;
use super::vector::{self, MultiplyAdd};

/// The largest absolute argument of `SimdValue::exp`. It keeps the result a normal number.
const MAX_EXPONENT: f64 = 700.0;

/// One number for each member of a SIMD batch. Every operation acts on each lane separately.
#[derive(Clone, Copy)]
pub struct SimdValue<S: Simd, Alignment> {
    simd: S,
    vector: S::f64s,
    /// This field takes no space, and gives the value the alignment of its type.
    _alignment: [Alignment; 0],
}

/// A type that is aligned to a cache line.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub struct CacheLine;

/// A value with no special alignment, for long lists. Large aligned blocks that are allocated again
/// and again fragment the heap.
pub type BatchValue<S> = SimdValue<S, ()>;

/// A value that never straddles two cache lines, for matrices that are rewritten in every period.
/// Such a vector is far quicker to store.
pub type AlignedBatchValue<S> = SimdValue<S, CacheLine>;

impl<S: Simd, A: Copy> SimdValue<S, A> {
    /// Returns `value` in every lane.
    #[inline(always)]
    pub fn splat(simd: S, value: f64) -> Self {
        Self {
            simd,
            vector: simd.splat_f64s(value),
            _alignment: [],
        }
    }

    /// Puts `value_of` each of the `items` in successive lanes. Any further lanes repeat the last
    /// value.
    #[inline(always)]
    pub fn from_items<T>(simd: S, items: &[T], value_of: impl Fn(&T) -> f64) -> Self {
        Self {
            simd,
            vector: f64::from_lanes::<S>(items.len(), |lane| value_of(&items[lane])),
            _alignment: [],
        }
    }

    /// Returns `value` in every lane, for the same instruction set as `self`.
    #[inline(always)]
    pub fn constant(self, value: f64) -> Self {
        Self::splat(self.simd, value)
    }

    #[inline(always)]
    fn with_vector(self, vector: S::f64s) -> Self {
        Self { vector, ..self }
    }

    /// Returns the number in each lane.
    #[inline(always)]
    pub fn lanes(&self) -> &[f64] {
        f64::lanes::<S>(&self.vector)
    }

    /// Applies an ordinary `function` to one lane after another, which is slow.
    #[inline(always)]
    pub fn map(mut self, function: impl Fn(f64) -> f64) -> Self {
        for value in f64::lanes_mut::<S>(&mut self.vector) {
            *value = function(*value);
        }
        self
    }

    /// Returns `self` × `factor` + `addend`.
    #[inline(always)]
    pub fn mul_add(self, factor: Self, addend: Self) -> Self {
        self.with_vector(
            self.simd
                .multiply_add(self.vector, factor.vector, addend.vector),
        )
    }

    #[inline(always)]
    pub fn abs(self) -> Self {
        self.with_vector(self.simd.abs_f64s(self.vector))
    }

    #[inline(always)]
    pub fn sqrt(self) -> Self {
        self.with_vector(self.simd.sqrt_f64s(self.vector))
    }

    /// Returns 1 / `self`.
    #[inline(always)]
    pub fn recip(self) -> Self {
        self.constant(1.0) / self
    }

    /// Returns `if_above` where `self` is greater than `bound`, and `otherwise` where it is not, or
    /// where either is NaN.
    #[inline(always)]
    pub fn where_above(self, bound: Self, if_above: Self, otherwise: Self) -> Self {
        let choices = [if_above.vector, otherwise.vector];
        self.with_vector(f64::where_above(
            self.simd,
            self.vector,
            bound.vector,
            choices,
        ))
    }

    /// Returns the larger of `self` and `other`. It is `self` if either is NaN.
    #[inline(always)]
    pub fn max(self, other: Self) -> Self {
        other.where_above(self, other, self)
    }

    /// Returns the smaller of `self` and `other`. It is `self` if either is NaN.
    #[inline(always)]
    pub fn min(self, other: Self) -> Self {
        self.where_above(other, other, self)
    }

    /// Returns whether `self` is greater than `bound` in any lane.
    #[inline(always)]
    pub fn any_above(self, bound: Self) -> bool {
        f64::any_above::<S>(self.vector, bound.vector)
    }

    /// Returns e^x, with x clamped to ±`MAX_EXPONENT`.
    #[inline(always)]
    pub fn exp(self) -> Self {
        let clamped = self
            .max(self.constant(-MAX_EXPONENT))
            .min(self.constant(MAX_EXPONENT));
        self.with_vector(vector::exp2_simd(self.simd, (clamped * LOG2_E).vector))
    }

    /// Returns ln(1 + x) for finite x above −1, accurately for small x. NaN gives NaN.
    #[inline(always)]
    pub fn ln_1p(self) -> Self {
        // With 1 + x = 2^k m, the result is k ln 2 + 2 artanh((m − 1) / (m + 1)).
        let mut mantissa = self + 1.0;
        let mut exponent = mantissa;
        let exponents = f64::lanes_mut::<S>(&mut exponent.vector).iter_mut();
        for (exponent, mantissa) in exponents.zip(f64::lanes_mut::<S>(&mut mantissa.vector)) {
            [*exponent, *mantissa] = vector::split_exponent(*mantissa);
        }
        // Where k is zero, x stands for m − 1, since it has digits that adding one has lost.
        let numerator = exponent
            .abs()
            .where_above(self.constant(0.5), mantissa - 1.0, self);
        let ratio = numerator / (mantissa + 1.0);
        let square = ratio * ratio;
        let mut sum = self.constant(0.0);
        for term in (0..f64::LOG_SERIES_TERMS).rev() {
            sum = sum.mul_add(square, self.constant(2.0 / f64::from(2 * term + 1)));
        }
        sum.mul_add(ratio, exponent * LN_2) + self * 0.0
    }
}

/// Implements a binary operator whose right operand is a `SimdValue` or a plain number.
macro_rules! operator {
    ($name:ident, $method:ident, $simd_method:ident) => {
        impl<S: Simd, A: Copy> $name for SimdValue<S, A> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                self.with_vector(self.simd.$simd_method(self.vector, other.vector))
            }
        }

        impl<S: Simd, A: Copy> $name<f64> for SimdValue<S, A> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: f64) -> Self {
                self.$method(self.constant(other))
            }
        }
    };
}

operator!(Add, add, add_f64s);
operator!(Sub, sub, sub_f64s);
operator!(Mul, mul, mul_f64s);
operator!(Div, div, div_f64s);

impl<S: Simd, A: Copy> Neg for SimdValue<S, A> {
    type Output = Self;

    #[inline(always)]
    fn neg(self) -> Self {
        self.with_vector(self.simd.neg_f64s(self.vector))
    }
}
