//! Special functions and distribution functions, in forms that keep their accuracy at large
//! arguments.

use std::f64::consts::{FRAC_PI_2, PI, SQRT_2};

use super::vector;

/// The natural logarithm of 2π.
pub const LN_2PI: f64 = 1.837_877_066_409_345_6;

/// An iteration limit that is larger than any continued fraction or quadrature in this file needs.
/// It only guarantees that the loops end.
const MAX_TERMS: i32 = 100_000;

/// Returns ln Γ(x).
pub fn ln_gamma(x: f64) -> f64 {
    libm::lgamma(x)
}

/// The smallest argument at which `stirling_series` is accurate to 2e-14.
pub const MIN_STIRLING_ARGUMENT: f64 = 10.0;

/// Returns the first five terms of the asymptotic series for `stirling_error`. It has no branches,
/// so that it vectorises.
#[inline(always)]
pub fn stirling_series(x: f64) -> f64 {
    let inverse = 1.0 / x;
    inverse
        * vector::horner(
            &[
                1.0 / 1188.0,
                -1.0 / 1680.0,
                1.0 / 1260.0,
                -1.0 / 360.0,
                1.0 / 12.0,
            ],
            inverse * inverse,
        )
}

/// Returns the error of Stirling's approximation: ln Γ(x) minus (x − 1/2) ln x − x + ln(2π) / 2.
pub fn stirling_error(x: f64) -> f64 {
    if x >= MIN_STIRLING_ARGUMENT {
        stirling_series(x)
    } else {
        ln_gamma(x) - (x - 0.5) * x.ln() + x - LN_2PI / 2.0
    }
}

/// Returns ln Γ(x + step) − ln Γ(x), for x from 1e-200 to 1e30 and step ≥ 0. Both arguments are
/// raised by ten with the recurrence Γ(x + 1) = x Γ(x), so that Stirling's series applies without a
/// branch.
#[inline(always)]
pub fn ln_gamma_ratio(x: f64, step: f64) -> f64 {
    let mut upper_product = 1.0;
    let mut lower_product = 1.0;
    for i in 0..MIN_STIRLING_ARGUMENT as u32 {
        upper_product *= x + step + f64::from(i);
        lower_product *= x + f64::from(i);
    }
    let low = x + MIN_STIRLING_ARGUMENT;
    let high = x + step + MIN_STIRLING_ARGUMENT;
    let stirling_difference =
        (low - 0.5) * vector::ln_1p(step / low) + step * (vector::ln(high) - 1.0);
    stirling_difference + stirling_series(high) - stirling_series(low) + vector::ln(lower_product)
        - vector::ln(upper_product)
}

/// Returns ln B(a, b), the logarithm of the beta function. It stays accurate when one argument is
/// very large.
pub fn ln_beta(a: f64, b: f64) -> f64 {
    ln_gamma(a.min(b)) - ln_gamma_ratio(a.max(b), a.min(b))
}

/// Returns the standard normal distribution function at `x`.
pub fn normal_cdf(x: f64) -> f64 {
    0.5 * libm::erfc(-x / SQRT_2)
}

/// Returns the standard normal density at `x`.
pub fn normal_density(x: f64) -> f64 {
    (-0.5 * (x * x + LN_2PI)).exp()
}

/// Returns the quantile of the standard normal distribution at `probability`.
pub fn normal_quantile(probability: f64) -> f64 {
    -SQRT_2 * statrs::function::erf::erfc_inv(2.0 * probability)
}

/// Returns the distribution function of Gamma(shape, 1) at `x`.
pub fn gamma_cdf(shape: f64, x: f64) -> f64 {
    if x == f64::INFINITY {
        1.0
    } else {
        statrs::function::gamma::checked_gamma_lr(shape, x).unwrap_or(0.0)
    }
}

/// Returns a value above which Gamma(shape, 1) has probability less than exp(−720).
pub fn gamma_upper_bound(shape: f64) -> f64 {
    // The probability above shape + √(2 t shape) + t is at most exp(−t), and this exceeds that
    // value for t = 730.
    shape + (1_460.0 * shape).sqrt() + 760.0
}

/// Returns the distribution function of Beta(a, b) at x = odds / (1 + odds).
///
/// The argument is given as odds so that both tails stay accurate, including where 1 − x is tiny.
pub fn beta_cdf_at_odds(a: f64, b: f64, odds: f64) -> f64 {
    if odds <= 0.0 {
        return 0.0;
    }
    // The continued fraction converges quickly only below these odds, so the other tail is used
    // above them. The margin keeps rounding from swapping the tails back again.
    if odds > (a + 1.0) / (b + 1.0) * (1.0 + 1e-12) {
        return 1.0 - beta_cdf_at_odds(b, a, 1.0 / odds);
    }
    let x = odds / (1.0 + odds);
    // This evaluates the continued fraction of DLMF 8.17.22 by its three-term recurrence.
    // Everything is divided by the latest denominator, so `fraction` is the latest convergent.
    let mut previous_numerator = 0.0;
    let mut previous_denominator = 1.0;
    let mut fraction = 1.0;
    for m in (0..MAX_TERMS).map(f64::from) {
        let base = a + 2.0 * m;
        let odd = -(a + m) * (a + b + m) * x / (base * (base + 1.0));
        let even = (m + 1.0) * (b - m - 1.0) * x / ((base + 1.0) * (base + 2.0));
        let numerator = fraction + odd * previous_numerator;
        let denominator = 1.0 + odd * previous_denominator;
        let inverse = 1.0 / (denominator + even);
        let next = (numerator + even * fraction) * inverse;
        let has_converged = (next - fraction).abs() <= 1e-15 * next.abs();
        previous_numerator = numerator * inverse;
        previous_denominator = denominator * inverse;
        fraction = next;
        if has_converged || next.is_nan() {
            break;
        }
    }
    (-a * odds.recip().ln_1p() - b * odds.ln_1p() - ln_beta(a, b)).exp() * fraction / a
}

/// Returns the distribution function of Student's t at `x`, or that of the standard normal if `df`
/// is infinite.
pub fn student_cdf(df: f64, x: f64) -> f64 {
    if df.is_infinite() {
        return normal_cdf(x);
    }
    // df / (df + T²) has the distribution Beta(df / 2, 1 / 2).
    let tail = 0.5 * beta_cdf_at_odds(df / 2.0, 0.5, df / (x * x));
    if x < 0.0 { tail } else { 1.0 - tail }
}

/// Returns the log density at zero of Student's t with scale one, or that of the standard normal if
/// `df` is infinite.
pub fn student_log_density_at_zero(df: f64) -> f64 {
    if df.is_infinite() {
        -LN_2PI / 2.0
    } else {
        ln_gamma_ratio(df / 2.0, 0.5) - 0.5 * (PI * df).ln()
    }
}

/// Returns the log density at `x` of Student's t with scale one, or that of the standard normal if
/// `df` is infinite.
pub fn student_log_density(df: f64, x: f64) -> f64 {
    student_log_density_at_zero(df)
        - if df.is_infinite() {
            x * x / 2.0
        } else {
            (df + 1.0) / 2.0 * (x * x / df).ln_1p()
        }
}

/// Returns the logarithm of Tricomi's confluent hypergeometric function Ψ(a; c; z). Both a and z
/// must be positive, and c must be at most a + 1 or else small.
///
/// ```text
/// Γ(a) Ψ(a; c; z) = ∫ exp(−z t) t^(a−1) (1 + t)^(c−a−1) dt,   t > 0
/// ```
///
/// The integral is computed by the trapezoid rule in ln t, with nodes that move further apart along
/// the slowly decaying left tail.
pub fn ln_tricomi(a: f64, c: f64, z: f64) -> f64 {
    let power = c - a - 1.0;
    // As a function of ln t, the integrand peaks at t = `mode`, the positive root of
    // z t² − linear t − a = 0.
    let linear = a + power - z;
    let root = (linear * linear + 4.0 * z * a).sqrt();
    let mode = if linear > 0.0 {
        (linear + root) / (2.0 * z)
    } else {
        2.0 * a / (root - linear)
    };
    let curvature = z * mode - power * mode / (1.0 + mode).powi(2);
    // The step is at most half a standard deviation of the integrand's peak, and short enough for
    // its poles, which lie π off the real axis. Both limits give full precision.
    let step = (0.5 / curvature.sqrt()).min(0.18);
    // This is the integrand at s = ln(t / mode), relative to its peak.
    let relative_integrand = |s: f64| {
        let t_minus_mode = mode * s.exp_m1();
        (a * s - z * t_minus_mode + power * (t_minus_mode / (1.0 + mode)).ln_1p()).exp()
    };
    let mut total = 0.0;
    for (direction, first) in [(1.0, 0), (-1.0, 1)] {
        for node in first..MAX_TERMS {
            let u = direction * f64::from(node) * step;
            // The substitution s = u − `tail_shift` stretches the left tail, and has the derivative
            // 1 + `tail_shift`.
            let tail_shift = (-u - 4.0 - mode.ln_1p()).exp();
            let term = relative_integrand(u - tail_shift) * (1.0 + tail_shift);
            total += term;
            if term < 1e-18 * total {
                break;
            }
        }
    }
    a * mode.ln() - z * mode + power * mode.ln_1p() + (total * step).ln() - ln_gamma(a)
}

/// Returns the integral of `function` from `low` to `high` by the tanh-sinh rule. The range must be
/// finite, but the function may have integrable singularities at its ends.
pub fn integrate(function: impl Fn(f64) -> f64, low: f64, high: f64) -> f64 {
    // With this step and this number of nodes on each side, the nodes reach the ends of the range
    // to within rounding.
    const STEP: f64 = 1.0 / 20.0;
    const NODES_PER_SIDE: i32 = 80;
    let width = high - low;
    let term = |i: i32| {
        let u = f64::from(i) * STEP;
        // This is the node's distance from the nearer end, as a fraction of the range.
        let from_end = 1.0 / (1.0 + (PI * u.abs().sinh()).exp());
        let x = if i < 0 {
            low + width * from_end
        } else {
            high - width * from_end
        };
        if x > low && x < high {
            function(x) * 2.0 * FRAC_PI_2 * u.cosh() * from_end * (1.0 - from_end)
        } else {
            0.0
        }
    };
    (-NODES_PER_SIDE..=NODES_PER_SIDE).map(term).sum::<f64>() * STEP * width
}

#[cfg(test)]
mod tests {
    use tractable_core::testing::assert_close;

    use super::*;

    #[test]
    fn gamma_ratio_matches_log_gamma_and_survives_large_arguments() {
        for (x, step) in [(1e-150, 3.0), (0.3, 0.5), (7.0, 0.0), (25.0, 140.0)] {
            assert_close(
                ln_gamma_ratio(x, step),
                ln_gamma(x + step) - ln_gamma(x),
                1e-12,
                "ratio",
            );
        }
        assert_close(ln_gamma_ratio(1e12, 1.0), 1e12f64.ln(), 1e-12, "large");
    }

    #[test]
    fn beta_distribution_matches_statrs_and_the_normal_limit() {
        for (a, b, x) in [
            (0.5, 0.5, 0.2),
            (3.0, 40.0, 0.1),
            (20.0, 0.5, 0.97),
            (0.01, 4.0, 0.6),
            (2.0, 2.0, 0.5),
        ] {
            let expected = statrs::function::beta::beta_reg(a, b, x);
            assert_close(
                beta_cdf_at_odds(a, b, x / (1.0 - x)),
                expected,
                1e-12,
                "beta",
            );
        }
        assert_close(student_cdf(1e8, -2.0), normal_cdf(-2.0), 1e-8, "large df");
        assert_close(
            student_cdf(1.0, -3.0),
            0.5 - 3f64.atan() / PI,
            1e-13,
            "Cauchy",
        );
        assert_close(student_cdf(4.0, 0.0), 0.5, 1e-15, "centre");
    }

    #[test]
    fn tricomi_matches_forty_digit_values() {
        // The expected values were computed with mpmath's `hyperu`.
        for (a, c, z, expected) in [
            (0.5, 1.0, 0.05, 0.7890986731988272),
            (0.5, 1.0, 3.5, -0.6842476998341034),
            (0.5, -7.0, 1.2, -1.1019807527817123),
            (0.5, -200.0, 7.8, -2.6701572667483355),
            (0.5, 2.0, 4.0, -0.6368794312100172),
            (0.5, 5.5, 0.3, 7.645696061887565),
            (40.5, 1.0, 4.7, -134.42815691200468),
            (300.5, 1.0, 1.6, -1456.0553272199274),
            (0.5, 0.0, 900.0, -3.402029330459633),
        ] {
            assert_close(
                ln_tricomi(a, c, z),
                expected,
                4e-15 * f64::abs(expected).max(1.0),
                "ln Ψ",
            );
        }
    }

    #[test]
    fn quadrature_handles_a_singular_end() {
        assert_close(
            integrate(|x| 1.0 / x.sqrt(), 0.0, 4.0),
            4.0,
            1e-12,
            "integral",
        );
    }
}
