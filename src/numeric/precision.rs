//! Single and double precision behind one trait, so that a vector loop is written once for both.

use pulp::bytemuck::{self, Pod, Zeroable};
use pulp::{Simd, WithSimd};

use super::vector;
use crate::numeric::vector::MultiplyAdd;

/// The bytes of a cache line, and of the widest vector.
const LINE: usize = 64;

/// A floating-point type, with its arithmetic on the vectors of any instruction set.
pub trait Precision: Pod + PartialOrd + Send + Sync {
    type Vector<S: Simd>: Pod;

    /// The base-two exponent of the largest number.
    const MOST_EXPONENT: i32;
    /// The bits after the binary point.
    const FRACTION_BITS: i32;
    /// A polynomial for 2^x on [-1/2, 1/2], highest power first.
    const EXP2: &'static [f64];

    fn narrow(value: f64) -> Self;
    fn widen(self) -> f64;

    /// The biased exponent, as a number.
    fn exponent_field(self) -> Self;
    /// The power of two whose biased exponent stands in the lowest bits of `self`.
    fn shifted_to_exponent(self) -> Self;

    fn splat<S: Simd>(simd: S, value: f64) -> Self::Vector<S>;
    fn add<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn sub<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn mul<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn max<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn min<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    /// a b + c.
    fn mul_add<S: Simd>(
        simd: S,
        a: Self::Vector<S>,
        b: Self::Vector<S>,
        c: Self::Vector<S>,
    ) -> Self::Vector<S>;

    /// The numbers in a vector.
    #[inline(always)]
    fn lanes<S: Simd>(vector: &Self::Vector<S>) -> &[Self] {
        bytemuck::cast_slice(std::slice::from_ref(vector))
    }

    /// The same for writing.
    #[inline(always)]
    fn lanes_mut<S: Simd>(vector: &mut Self::Vector<S>) -> &mut [Self] {
        bytemuck::cast_slice_mut(std::slice::from_mut(vector))
    }

    /// The vector with a value `of` each of the first `count` lanes. Spare lanes repeat the last.
    #[inline(always)]
    fn by_lane<S: Simd>(count: usize, of: impl Fn(usize) -> f64) -> Self::Vector<S> {
        let mut vector = <Self::Vector<S> as Zeroable>::zeroed();
        for (lane, value) in Self::lanes_mut::<S>(&mut vector).iter_mut().enumerate() {
            *value = Self::narrow(of(lane.min(count - 1)));
        }
        vector
    }

    /// Whether any lane of `a` is above the same lane of `b`.
    #[inline(always)]
    fn any_above<S: Simd>(a: Self::Vector<S>, b: Self::Vector<S>) -> bool {
        let mut any = false;
        for (a, b) in Self::lanes::<S>(&a).iter().zip(Self::lanes::<S>(&b)) {
            any |= a > b;
        }
        any
    }

    /// Adding this to a number rounds it to a whole one, and leaves the biased exponent of that
    /// power of two in the lowest bits.
    #[inline(always)]
    fn rounder() -> f64 {
        1.5 * (1u64 << Self::FRACTION_BITS) as f64 + f64::from(Self::MOST_EXPONENT)
    }

    /// 2^(x + k), where `rounder` is [`Self::rounder`] plus a whole k in each lane.
    #[inline(always)]
    fn exp2<S: Simd>(simd: S, x: Self::Vector<S>, rounder: Self::Vector<S>) -> Self::Vector<S> {
        let mut power = Self::add(simd, x, rounder);
        let fraction = Self::sub(simd, x, Self::sub(simd, power, rounder));
        for lane in Self::lanes_mut::<S>(&mut power) {
            *lane = lane.shifted_to_exponent();
        }
        let mut sum = Self::splat(simd, Self::EXP2[0]);
        for &coefficient in &Self::EXP2[1..] {
            sum = Self::mul_add(simd, sum, fraction, Self::splat(simd, coefficient));
        }
        Self::mul(simd, sum, power)
    }
}

/// The methods that only pass their arguments to those of the instruction set.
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

impl Precision for f32 {
    type Vector<S: Simd> = S::f32s;

    const MOST_EXPONENT: i32 = 127;
    const FRACTION_BITS: i32 = 23;
    /// A least-squares fit, so that its relative error, which stays below 7e-6, averages to zero
    /// and does not add up over a long series.
    #[allow(clippy::approx_constant)]
    const EXP2: &'static [f64] = &[
        0.00955500919,
        0.0558702722,
        0.240246549,
        0.693128049,
        0.999999464,
    ];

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
    fn shifted_to_exponent(self) -> Self {
        Self::from_bits(self.to_bits() << Self::FRACTION_BITS)
    }

    arithmetic!(
        splat_f32s,
        multiply_add_single,
        add = add_f32s,
        sub = sub_f32s,
        mul = mul_f32s,
        max = max_f32s,
        min = min_f32s
    );
}

impl Precision for f64 {
    type Vector<S: Simd> = S::f64s;

    const MOST_EXPONENT: i32 = 1023;
    const FRACTION_BITS: i32 = 52;
    const EXP2: &'static [f64] = &vector::EXP2;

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
    fn shifted_to_exponent(self) -> Self {
        Self::from_bits(self.to_bits() << Self::FRACTION_BITS)
    }

    arithmetic!(
        splat_f64s,
        multiply_add,
        add = add_f64s,
        sub = sub_f64s,
        mul = mul_f64s,
        max = max_f64s,
        min = min_f64s
    );
}

struct VectorBytes;

impl WithSimd for VectorBytes {
    type Output = usize;

    fn with_simd<S: Simd>(self, _: S) -> usize {
        size_of::<S::f64s>()
    }
}

/// The lanes of a vector on this machine.
pub fn width<P: Precision>() -> usize {
    vector::dispatch(VectorBytes) / size_of::<P>()
}

/// Zeros that start on a cache line, so that no vector among them straddles two.
pub struct Aligned<P> {
    values: Vec<P>,
    skipped: usize,
    len: usize,
}

impl<P: Precision> Aligned<P> {
    /// Room for this many vectors.
    pub fn zeros<S: Simd>(vectors: usize) -> Self {
        let len = vectors * size_of::<P::Vector<S>>() / size_of::<P>();
        let spare = LINE / size_of::<P>();
        let values = vec![P::zeroed(); len + spare];
        Self {
            skipped: values.as_ptr().align_offset(LINE).min(spare),
            values,
            len,
        }
    }

    /// The values one by one.
    #[inline(always)]
    pub fn values(&mut self) -> &mut [P] {
        &mut self.values[self.skipped..][..self.len]
    }

    /// The values as the vectors that they were made for.
    #[inline(always)]
    pub fn vectors<S: Simd>(&mut self) -> &mut [P::Vector<S>] {
        bytemuck::cast_slice_mut(self.values())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::stats;

    fn relative_errors<P: Precision>() -> Vec<f64> {
        let simd = pulp::Scalar;
        let rounder = P::splat(simd, P::rounder() + 7.0);
        let error = |i: i32| {
            let x = P::narrow((f64::from(i) + 0.5) / 1024.0);
            let power = P::exp2(simd, P::splat(simd, x.widen()), rounder);
            P::lanes::<pulp::Scalar>(&power)[0].widen() / (x.widen() + 7.0).exp2() - 1.0
        };
        (-20_480..20_480).map(error).collect()
    }

    #[test]
    fn powers_of_two_are_accurate_and_unbiased() {
        let single = relative_errors::<f32>();
        assert!(single.iter().all(|error| error.abs() < 7e-6));
        assert!(
            stats::mean(&single).abs() < 5e-9,
            "{}",
            stats::mean(&single)
        );
        assert!(
            relative_errors::<f64>()
                .iter()
                .all(|error| error.abs() < 3e-14)
        );
    }
}
