//! Special functions, in forms that keep their accuracy at large arguments.

use std::f64::consts::{FRAC_PI_2, PI, SQRT_2};

use super::vector;

/// ln 2π.
pub const LN_2PI: f64 = 1.837_877_066_409_345_6;

/// More terms than any continued fraction or quadrature here needs; it only bounds the loops.
const MOST_TERMS: i32 = 100_000;

/// ln Γ(x).
pub fn ln_gamma(x: f64) -> f64 {
    libm::lgamma(x)
}

/// The smallest argument at which [`stirling_series`] is accurate to 2e-14.
pub const STIRLING_FROM: f64 = 10.0;

/// The asymptotic series for [`stirling_error`], without branches.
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

/// ln Γ(x) less Stirling's (x - 1/2) ln x - x + ln(2π)/2.
pub fn stirling_error(x: f64) -> f64 {
    if x >= STIRLING_FROM {
        stirling_series(x)
    } else {
        ln_gamma(x) - (x - 0.5) * x.ln() + x - LN_2PI / 2.0
    }
}

/// ln Γ(x + step) - ln Γ(x), without branches, for x in [1e-200, 1e30] and step ≥ 0.
#[inline(always)]
pub fn ln_gamma_ratio(x: f64, step: f64) -> f64 {
    let mut above = 1.0;
    let mut below = 1.0;
    for i in 0..STIRLING_FROM as u32 {
        above *= x + step + f64::from(i);
        below *= x + f64::from(i);
    }
    let low = x + STIRLING_FROM;
    let high = x + step + STIRLING_FROM;
    let shifted = (low - 0.5) * vector::ln_1p(step / low) + step * (vector::ln(high) - 1.0);
    shifted + stirling_series(high) - stirling_series(low) + vector::ln(below) - vector::ln(above)
}

/// ln B(a, b), accurate when one argument is vast.
pub fn ln_beta(a: f64, b: f64) -> f64 {
    ln_gamma(a.min(b)) - ln_gamma_ratio(a.max(b), a.min(b))
}

/// The standard normal distribution function.
pub fn normal_cdf(x: f64) -> f64 {
    0.5 * libm::erfc(-x / SQRT_2)
}

/// The standard normal density.
pub fn normal_density(x: f64) -> f64 {
    (-0.5 * (x * x + LN_2PI)).exp()
}

/// The inverse of [`normal_cdf`].
pub fn normal_quantile(probability: f64) -> f64 {
    -SQRT_2 * statrs::function::erf::erfc_inv(2.0 * probability)
}

/// The Gamma(shape, 1) distribution function.
pub fn gamma_cdf(shape: f64, x: f64) -> f64 {
    if x == f64::INFINITY {
        1.0
    } else {
        statrs::function::gamma::checked_gamma_lr(shape, x).unwrap_or(0.0)
    }
}

/// A value beyond which the Gamma(shape, 1) law has less than `exp(-720)` of its mass.
pub fn gamma_reach(shape: f64) -> f64 {
    shape + (1_460.0 * shape).sqrt() + 760.0
}

/// The Beta(a, b) distribution function at x = odds / (1 + odds).
///
/// Taking the odds keeps both tails accurate.
pub fn beta_cdf_at_odds(a: f64, b: f64, odds: f64) -> f64 {
    if odds <= 0.0 {
        return 0.0;
    }
    if odds > (a + 1.0) / (b + 1.0) * (1.0 + 1e-12) {
        return 1.0 - beta_cdf_at_odds(b, a, 1.0 / odds);
    }
    let x = odds / (1.0 + odds);
    // The continued fraction of DLMF 8.17.22, by its three-term recurrence.
    // Everything is divided by the latest denominator, so `fraction` is the latest convergent.
    let mut earlier_numerator = 0.0;
    let mut earlier_denominator = 1.0;
    let mut fraction = 1.0;
    for m in (0..MOST_TERMS).map(f64::from) {
        let base = a + 2.0 * m;
        let odd = -(a + m) * (a + b + m) * x / (base * (base + 1.0));
        let even = (m + 1.0) * (b - m - 1.0) * x / ((base + 1.0) * (base + 2.0));
        let numerator = fraction + odd * earlier_numerator;
        let denominator = 1.0 + odd * earlier_denominator;
        let inverse = 1.0 / (denominator + even);
        let next = (numerator + even * fraction) * inverse;
        let settled = (next - fraction).abs() <= 1e-15 * next.abs();
        earlier_numerator = numerator * inverse;
        earlier_denominator = denominator * inverse;
        fraction = next;
        if settled || next.is_nan() {
            break;
        }
    }
    (-a * odds.recip().ln_1p() - b * odds.ln_1p() - ln_beta(a, b)).exp() * fraction / a
}

/// The Student t distribution function; normal for infinite `df`.
pub fn student_cdf(df: f64, x: f64) -> f64 {
    if df.is_infinite() {
        return normal_cdf(x);
    }
    let tail = 0.5 * beta_cdf_at_odds(df / 2.0, 0.5, df / (x * x));
    if x < 0.0 { tail } else { 1.0 - tail }
}

/// The log density of Student's t at zero; normal for infinite `df`.
pub fn student_log_peak(df: f64) -> f64 {
    if df.is_infinite() {
        -LN_2PI / 2.0
    } else {
        ln_gamma_ratio(df / 2.0, 0.5) - 0.5 * (PI * df).ln()
    }
}

/// The log density of Student's t of scale one; normal for infinite `df`.
pub fn student_log_density(df: f64, x: f64) -> f64 {
    student_log_peak(df)
        - if df.is_infinite() {
            x * x / 2.0
        } else {
            (df + 1.0) / 2.0 * (x * x / df).ln_1p()
        }
}

/// The logarithm of Tricomi's function Ψ(a; c; z), for positive a and z and c ≤ a + 1 or small.
///
/// Ψ Γ(a) = ∫ exp(-z t) t^(a-1) (1+t)^(c-a-1) dt is summed by the trapezoid rule in ln t, with
/// nodes that spread out along the slowly decaying left tail.
pub fn ln_tricomi(a: f64, c: f64, z: f64) -> f64 {
    let power = c - a - 1.0;
    let linear = a + power - z;
    let root = (linear * linear + 4.0 * z * a).sqrt();
    let peak = if linear > 0.0 {
        (linear + root) / (2.0 * z)
    } else {
        2.0 * a / (root - linear)
    };
    let curvature = z * peak - power * peak / (1.0 + peak).powi(2);
    // Half a standard deviation of the peak, and short enough for the poles of the integrand, which
    // lie π off the real axis. Both give full precision.
    let step = (0.5 / curvature.sqrt()).min(0.18);
    let relative = |s: f64| {
        let rise = peak * s.exp_m1();
        (a * s - z * rise + power * (rise / (1.0 + peak)).ln_1p()).exp()
    };
    let mut total = 0.0;
    for (direction, first) in [(1.0, 0), (-1.0, 1)] {
        for node in first..MOST_TERMS {
            let u = direction * f64::from(node) * step;
            let stretch = (-u - 4.0 - peak.ln_1p()).exp();
            let term = relative(u - stretch) * (1.0 + stretch);
            total += term;
            if term < 1e-18 * total {
                break;
            }
        }
    }
    a * peak.ln() - z * peak + power * peak.ln_1p() + (total * step).ln() - ln_gamma(a)
}

/// The integral over a finite range by the tanh-sinh rule, which tolerates singular ends.
pub fn integrate(function: impl Fn(f64) -> f64, low: f64, high: f64) -> f64 {
    // With this step, the nodes reach the ends of the range to within rounding.
    const STEP: f64 = 1.0 / 20.0;
    const NODES: i32 = 80;
    let width = high - low;
    let term = |i: i32| {
        let u = f64::from(i) * STEP;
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
    (-NODES..=NODES).map(term).sum::<f64>() * STEP * width
}

#[cfg(test)]
mod tests {
    use super::*;
    use tractable_core::testing::assert_close;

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
        // Computed with mpmath's hyperu.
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
