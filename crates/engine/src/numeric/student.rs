//! The tail probability and the density of Student's t distribution, computed without branches or
//! iteration, so that many can be evaluated at once in SIMD vectors.
//!
//! With a = df / 2 and x = df / (df + z²), the probability beyond |z| is half the incomplete beta
//! function I_x(a, ½). Raising a by ten with its recurrence gives
//!
//! ```text
//! I_x(a, ½) = I_x(a + 10, ½) + x^a √(1 − x) Σ_{k < 10} g_k x^k,    g_k = 1 / ((a + k) B(a + k, ½))
//! ```
//!
//! The first term has an asymptotic expansion in incomplete gamma functions (DiDonato and Morris
//! 1992). With T = a + 9¾ and u = −T ln x,
//!
//! ```text
//! I_x(a + 10, ½) = S(u) / S(0),    S(u) = Σ_n p_n Γ(2n + ½, u) / (√π T^2n)
//! ```
//!
//! where p_n is the coefficient of v^2n in (sinh(v / 2) / (v / 2))^−½. The expansion loses accuracy
//! as x falls, but its share of the result falls faster, like x^10. Both tails have a relative
//! error below 1e-12.

use std::f64::consts::{FRAC_1_SQRT_2, PI, TAU};

use super::vector;

/// The amount by which half the degrees of freedom is raised. With it, the first neglected term of
/// the expansion is about 1e-15.
const SHAPE_INCREASE: usize = 10;
/// The coefficients p_1 to p_6 of the expansion. The coefficient p_0 is one.
const EXPANSION_COEFFICIENTS: [f64; 6] = [
    -1.0 / 48.0,
    1.0 / 2560.0,
    -7.879670965608466e-6,
    1.6967665791721782e-7,
    -3.805064191721906e-9,
    8.748377596315407e-11,
];
/// More degrees of freedom than this are treated as this many. The distribution is then normal to
/// within rounding, and the products of the recurrence do not overflow.
const MAX_DF: f64 = 1e20;
/// The value of z² / df is limited to this, which keeps its logarithm finite.
const MAX_SQUARE_RATIO: f64 = 1e300;
/// An exponential of less than this is taken to be zero, since subnormal numbers are slow.
const MIN_EXPONENT: f64 = -690.0;
/// The number of values that `evaluate` takes at once. It is a multiple of every vector width.
pub const BLOCK_LENGTH: usize = 32;
/// The number of doubles in the widest SIMD vector.
const MAX_LANES: usize = 8;

/// A standard t or normal distribution, evaluated at one value z.
#[derive(Clone, Copy)]
pub struct StandardValues {
    /// The probability of lying below −|z|.
    pub tail: f64,
    /// The density at z.
    pub density: f64,
    /// The density at zero.
    pub density_at_zero: f64,
}

/// Returns e^x, or zero where that is about to underflow.
#[inline(always)]
fn exp_or_zero(x: f64) -> f64 {
    if x < MIN_EXPONENT {
        0.0
    } else {
        vector::exp(x)
    }
}

/// Returns exp(z²) erfc(z) for z ≥ 0, with a relative error of about 1e-15.
#[inline(always)]
fn scaled_erfc(z: f64) -> f64 {
    /// The Chebyshev approximation to (z + 3) exp(z²) erfc(z), as a polynomial in
    /// (z − 3) / (z + 3) with the highest power first.
    const COEFFICIENTS: [f64; 22] = [
        -4.232896256131332e-09,
        -3.5401767178344725e-09,
        4.058994397377335e-08,
        4.991865156114238e-08,
        -2.196446535548764e-07,
        -4.116735857661041e-07,
        9.869878793822319e-07,
        2.767777810094168e-06,
        -4.742707453845791e-06,
        -1.74716113106912e-05,
        3.0395885562610692e-05,
        0.00010756179369087047,
        -0.00027677735244260426,
        -0.0005483097499605397,
        0.003034061938959912,
        -0.0012124166205845952,
        -0.026827234620471114,
        0.1195277612868928,
        -0.3104672619006675,
        0.5902283571041115,
        -0.8833944531698832,
        1.0740069070883396,
    ];
    let inverse = 1.0 / (z + 3.0);
    let variable = 1.0 - 6.0 * inverse;
    // The odd and the even powers are summed side by side, which halves the latency.
    let square = variable * variable;
    let mut odd = COEFFICIENTS[0];
    let mut even = COEFFICIENTS[1];
    for pair in 1..COEFFICIENTS.len() / 2 {
        odd = odd * square + COEFFICIENTS[2 * pair];
        even = even * square + COEFFICIENTS[2 * pair + 1];
    }
    (odd * variable + even) * inverse
}

/// Evaluates the standard normal distribution at `z`.
#[inline(always)]
fn normal_values(z: f64) -> StandardValues {
    let kernel = exp_or_zero(-0.5 * z * z);
    let density_at_zero = 1.0 / TAU.sqrt();
    StandardValues {
        tail: 0.5 * kernel * scaled_erfc(z.abs() * FRAC_1_SQRT_2),
        density: kernel * density_at_zero,
        density_at_zero,
    }
}

/// Evaluates Student's t distribution with scale one at `z`. The degrees of freedom may be
/// infinite.
#[inline(always)]
fn student_values(df: f64, z: f64) -> StandardValues {
    let df = df.min(MAX_DF);
    let shape = df / 2.0;
    let raised_shape = shape + SHAPE_INCREASE as f64;
    let rate = raised_shape - 0.25;
    let inverse_rate = 1.0 / rate;
    let inverse_df = 1.0 / df;
    let square_ratio = (z * z * inverse_df).clamp(0.0, MAX_SQUARE_RATIO);
    let x = 1.0 / (1.0 + square_ratio);
    let minus_log_x = vector::ln_1p(square_ratio);
    let u = rate * minus_log_x;
    let root_u = u.sqrt();

    // At step j, `gamma` is exp(u) Γ(j + ½, u) / (√π T^j), and `gamma_at_zero` is its value at
    // u = 0. They follow from Γ(s + 1, u) = s Γ(s, u) + u^s exp(−u).
    let mut gamma = scaled_erfc(root_u);
    let mut gamma_at_zero = 1.0;
    let mut power = root_u * (1.0 / PI.sqrt());
    let mut sum = gamma;
    let mut sum_at_zero = 1.0;
    for (n, coefficient) in EXPANSION_COEFFICIENTS.into_iter().enumerate() {
        for order in [2.0 * n as f64 + 0.5, 2.0 * n as f64 + 1.5] {
            gamma = (order * gamma + power) * inverse_rate;
            gamma_at_zero *= order * inverse_rate;
            power *= minus_log_x;
        }
        sum += coefficient * gamma;
        sum_at_zero += coefficient * gamma_at_zero;
    }

    // Since g_k = g_{k+1} (a + k + 1) / (a + k + ½), the ratio g_0 / g_10 is `numerator` over
    // `denominator`, and Σ g_k x^k / g_10 is `polynomial` over `denominator`.
    let mut numerator = 1.0;
    let mut denominator = 1.0;
    let mut polynomial = 0.0;
    for k in (0..SHAPE_INCREASE).rev() {
        let factor = shape + (k as f64 + 0.5);
        numerator *= shape + (k as f64 + 1.0);
        denominator *= factor;
        polynomial = polynomial * x * factor + numerator;
    }
    // This is g_10 / `denominator`, because 1 / B(a + 10, ½) = √(T / π) / S(0).
    let inverse_sum_at_zero = 1.0 / sum_at_zero;
    let normaliser =
        (rate * (1.0 / PI)).sqrt() * inverse_sum_at_zero / (raised_shape * denominator);
    let x_to_shape = exp_or_zero(-shape * minus_log_x);
    let incomplete_beta = exp_or_zero(-u) * sum * inverse_sum_at_zero
        + x_to_shape * (square_ratio * x).sqrt() * (polynomial * normaliser);
    let density_at_zero = shape * (numerator * normaliser) * inverse_df.sqrt();
    let is_infinite = z.is_infinite();
    StandardValues {
        tail: if is_infinite {
            0.0
        } else {
            0.5 * incomplete_beta
        },
        density: if is_infinite {
            0.0
        } else {
            density_at_zero * x_to_shape * x.sqrt()
        },
        density_at_zero,
    }
}

/// Evaluates Student's t distribution with scale one at `z`, or the standard normal distribution
/// if `df` is infinite.
pub fn standard_values(df: f64, z: f64) -> StandardValues {
    if df.is_infinite() {
        normal_values(z)
    } else {
        student_values(df, z)
    }
}

/// The arguments and the results of `standard_values` for a block of distributions, with an array
/// for each quantity so that the compiler can load them into vectors.
pub struct StandardBlock {
    pub df: [f64; BLOCK_LENGTH],
    pub z: [f64; BLOCK_LENGTH],
    tail: [f64; BLOCK_LENGTH],
    density: [f64; BLOCK_LENGTH],
    density_at_zero: [f64; BLOCK_LENGTH],
}

impl Default for StandardBlock {
    fn default() -> Self {
        Self {
            df: [f64::INFINITY; BLOCK_LENGTH],
            z: [0.0; BLOCK_LENGTH],
            tail: [0.0; BLOCK_LENGTH],
            density: [0.0; BLOCK_LENGTH],
            density_at_zero: [0.0; BLOCK_LENGTH],
        }
    }
}

impl StandardBlock {
    /// Stores the result for the distribution with this `index`.
    #[inline(always)]
    fn store(&mut self, index: usize, values: StandardValues) {
        self.tail[index] = values.tail;
        self.density[index] = values.density;
        self.density_at_zero[index] = values.density_at_zero;
    }

    /// Evaluates the first `count` distributions, each at its own `z`.
    pub fn evaluate(&mut self, count: usize) {
        let is_normal = self.df[..count].iter().all(|df| df.is_infinite());
        vector::vectorised(
            #[inline(always)]
            || {
                // Whole vectors are quicker than a remainder of single values.
                let count = count.next_multiple_of(MAX_LANES).min(BLOCK_LENGTH);
                if is_normal {
                    for i in 0..count {
                        self.store(i, normal_values(self.z[i]));
                    }
                } else {
                    for i in 0..count {
                        self.store(i, student_values(self.df[i], self.z[i]));
                    }
                }
            },
        );
    }

    /// Returns the result for the distribution with this `index`, after `evaluate`.
    #[inline(always)]
    pub fn values(&self, index: usize) -> StandardValues {
        StandardValues {
            tail: self.tail[index],
            density: self.density[index],
            density_at_zero: self.density_at_zero[index],
        }
    }
}

#[cfg(test)]
mod tests {
    use tractable_core::testing::assert_close;

    use super::*;
    use crate::numeric::random;
    use crate::numeric::special::{student_cdf, student_log_density};

    /// The reference is the continued fraction of the incomplete beta function, or libm's erfc.
    #[test]
    fn the_expansion_agrees_with_the_continued_fraction() {
        let mut rng = random::seeded(1);
        let mut block = StandardBlock::default();
        for case in 0..400 {
            for i in 0..BLOCK_LENGTH {
                let is_normal = case % 10 == 0 || i == 7;
                block.df[i] = if is_normal {
                    f64::INFINITY
                } else {
                    (10.0 * random::uniform(&mut rng) - 3.0).exp()
                };
                block.z[i] = (2.0 * random::normal(&mut rng)).exp();
            }
            block.evaluate(BLOCK_LENGTH);
            for i in 0..BLOCK_LENGTH {
                let (df, z) = (block.df[i], block.z[i]);
                let tail = student_cdf(df, -z);
                if tail < 1e-280 {
                    assert!(block.values(i).tail < 1e-279);
                    continue;
                }
                for values in [block.values(i), standard_values(df, -z)] {
                    let label = format!("df {df}, z {z}");
                    assert_close(values.tail / tail, 1.0, 1e-12, &label);
                    assert_close(
                        values.density / student_log_density(df, z).exp(),
                        1.0,
                        1e-12,
                        &label,
                    );
                    assert_close(
                        values.density_at_zero.ln(),
                        student_log_density(df, 0.0),
                        1e-13,
                        &label,
                    );
                }
            }
        }
    }

    #[test]
    fn extreme_arguments_give_their_limits() {
        for df in [0.5, 4.0, 1e9, 1e300, f64::INFINITY] {
            assert_close(standard_values(df, 0.0).tail, 0.5, 1e-13, "the centre");
            assert_eq!(standard_values(df, f64::NEG_INFINITY).tail, 0.0);
            assert_eq!(standard_values(df, f64::INFINITY).density, 0.0);
            assert!(standard_values(df, 1e200).tail < 1e-70);
            assert!(standard_values(df, f64::NAN).tail.is_nan());
        }
    }
}
