//! The multi-step predictive distribution of a GJR-GARCH residual with normal shocks ε, by the
//! series of Abadir, Luati and Paruolo (2023). This is `forecast.method = "series"`. Numbers of
//! theorems and equations refer to that paper.
//!
//! ```text
//! σ²_{h+1} = omega + (beta + a ε²) σ²_h,   a = alpha if ε > 0, and alpha + gamma otherwise
//! ```
//!
//! The paper's nested sums (2.4) are taken one period at a time, which also averages over the sign
//! vectors without listing them. Let f_h be the least possible value of σ²_h, x = omega / (beta
//! f_h), and g(r) = E(1 + a ε² / beta)^r. For each sign, g(r) = √z Ψ(1/2; r + 3/2; z) at z = beta /
//! 2a, where Ψ is Tricomi's confluent hypergeometric function. Then
//!
//! ```text
//! m_{h+1}(r) = (1 + x)^-r Σ_k C(r, k) x^k g(r - k) m_h(r - k),   m_h(r) = E (σ²_h / f_h)^r.
//! ```
//!
//! The sums alternate in sign, so every value carries a bound on its error. A result that is not
//! accurate to about seven digits is returned as NaN.

use std::f64::consts::{PI, TAU};
use std::sync::OnceLock;

use tractable_core::error::{Error, Result};

use super::gjr::Gjr;
use crate::numeric::distribution::{CentreAndWidth, Distribution};
use crate::numeric::special::{gamma_cdf, ln_gamma, ln_gamma_ratio, ln_tricomi};

/// The number of entries in each table of moments or coefficients. Entry n of a table of moments is
/// for the power r = 1/2 − n.
const TABLE_LENGTH: usize = 320;
/// The relative error that one operation may add, including that of its special functions.
const ROUNDING_ERROR: f64 = 1e-15;
/// A series whose sum is of the order of one ends at a term below this.
const NEGLIGIBLE_TERM: f64 = 1e-19;
/// A result whose relative error bound exceeds this is returned as NaN.
const MAX_RELATIVE_ERROR: f64 = 3e-7;
/// The longest horizon that is accepted. Beyond it the series take too long.
const MAX_HORIZON: usize = 60;

/// A computed number with a bound on its absolute error.
#[derive(Clone, Copy, Default)]
struct ValueWithError {
    value: f64,
    error: f64,
}

impl ValueWithError {
    /// Returns a value whose error is that of one operation.
    fn new(value: f64) -> Self {
        Self {
            value,
            error: ROUNDING_ERROR * value.abs(),
        }
    }

    /// Adds `factor` times `other`, and increases the error bound accordingly.
    fn add_scaled(&mut self, factor: f64, other: Self) {
        self.value += factor * other.value;
        self.error += factor.abs() * (other.error + ROUNDING_ERROR * other.value.abs());
    }

    /// Uses the knowledge that the true value lies between 0 and 1: an error bound of 1/2 or more
    /// gives way to 1/2 ± 1/2. This keeps the bounds from growing without limit.
    fn in_unit_interval(self) -> Self {
        if self.error < 0.5 {
            self
        } else {
            Self {
                value: 0.5,
                error: 0.5,
            }
        }
    }
}

/// Returns the error that tells the user why the series method cannot be used.
pub fn not_applicable_error(reason: &str) -> Error {
    Error::Input(format!(
        "forecast.method = \"series\" cannot be used here: {reason}. Remove the key to use the \
         default, \"recursion\""
    ))
}

/// Returns the table of E(1 + a ε² / divisor)^r for r = 1/2 − n, averaged over the two values of a.
fn growth_moments(gjr: &Gjr, divisor: f64) -> Vec<f64> {
    let moment = |r: f64, z: f64| {
        if z.is_finite() {
            (z.ln() / 2.0 + ln_tricomi(0.5, r + 1.5, z)).exp()
        } else {
            1.0
        }
    };
    (0..TABLE_LENGTH)
        .map(|n| {
            gjr.arch_coefficients()
                .iter()
                .map(|a| moment(0.5 - n as f64, divisor / (2.0 * a)) / 2.0)
                .sum()
        })
        .collect()
}

/// Returns `scale` Σ_k C(r, k) x^k `values[k]`. The error bound includes the terms that are left
/// out, which it takes to have values of at most one.
fn binomial_sum(r: f64, x: f64, scale: f64, values: &[ValueWithError]) -> ValueWithError {
    let mut sum = ValueWithError::default();
    let mut coefficient = scale;
    let mut ratio = 0.0;
    for (k, value) in values.iter().enumerate() {
        sum.add_scaled(coefficient, *value);
        ratio = x * (r - k as f64) / (k as f64 + 1.0);
        coefficient *= ratio;
        if ratio.abs() < 1.0 && coefficient.abs() < NEGLIGIBLE_TERM {
            break;
        }
    }
    // The terms that are left out are bounded by a geometric series.
    let ratio = ratio.abs().max(x);
    sum.error += if ratio < 1.0 {
        coefficient.abs() / (1.0 - ratio)
    } else {
        f64::INFINITY
    };
    sum
}

/// The inputs from which the coefficients of the positive series (Theorem 3.3) are computed.
enum PositiveExpansion {
    /// Equation (3.5), for horizons 1 and 2. It holds the argument z of Ψ for a positive and a
    /// negative shock, which is infinite at horizon 1.
    UpToTwoSteps([f64; 2]),
    /// Equation (3.6), for later horizons. It holds x and the table of g(r) m(r) for the previous
    /// horizon.
    BeyondTwoSteps(f64, Vec<ValueWithError>),
    /// There is no second series at later horizons if omega is zero, since equation (3.7) is then
    /// Theorem 3.1 again.
    Unavailable,
}

/// The predictive distribution of the residual at one horizon h, evaluated by series.
pub struct GjrSeriesDistribution {
    /// The least possible value f_h of the variance.
    min_variance: f64,
    /// The table of m_h(r) = E (σ²_h / f_h)^r for r = 1/2 − n.
    variance_moments: Vec<ValueWithError>,
    /// The variance of the normal kernel around which Theorem 3.3 expands the density.
    kernel_variance: f64,
    expansion: PositiveExpansion,
    /// The coefficients of Theorem 3.3, which are computed when they are first needed.
    coefficients: OnceLock<Vec<ValueWithError>>,
}

/// Returns the distribution of the residual at each horizon from 1 to `horizon`, when the variance
/// at horizon 1 is `next_variance`.
///
/// Returns an error if the shocks are not normal, the horizon exceeds `MAX_HORIZON`, or beta is too
/// small for Assumption 2.2.
pub fn marginals(
    gjr: Gjr,
    next_variance: f64,
    horizon: usize,
) -> Result<Vec<GjrSeriesDistribution>> {
    let Gjr { omega, beta, .. } = gjr;
    // Assumption 2.2 keeps x at most one, so that the binomial series converge. The first bound
    // ensures that for f_2, and the bound 1/2 for the later f_h.
    let zeta = omega / (2.0 * next_variance);
    let min_beta = ((zeta * zeta + 2.0 * zeta).sqrt() - zeta).max(if horizon > 3 && omega > 0.0 {
        0.5
    } else {
        0.0
    });
    if gjr.shocks.df.is_finite() {
        return Err(not_applicable_error(
            "the series expansion holds only for normal shocks",
        ));
    } else if horizon > MAX_HORIZON {
        return Err(not_applicable_error(&format!(
            "the series expansion is too slow beyond {MAX_HORIZON} periods"
        )));
    } else if omega + beta == 0.0 || (horizon > 2 && beta < min_beta) {
        return Err(not_applicable_error(&format!(
            "Assumption 2.2 of Abadir, Luati and Paruolo needs beta of at least {min_beta:.4}, \
             but beta is {beta:.4}"
        )));
    }
    let distribution =
        |min_variance, variance_moments, kernel_variance, expansion| GjrSeriesDistribution {
            min_variance,
            variance_moments,
            kernel_variance,
            expansion,
            coefficients: OnceLock::new(),
        };
    let second_min_variance = omega + beta * next_variance;
    let mut marginals = vec![
        distribution(
            next_variance,
            vec![ValueWithError::new(1.0); TABLE_LENGTH],
            next_variance,
            PositiveExpansion::UpToTwoSteps([f64::INFINITY; 2]),
        ),
        distribution(
            second_min_variance,
            growth_moments(&gjr, second_min_variance / next_variance)
                .into_iter()
                .map(ValueWithError::new)
                .collect(),
            second_min_variance,
            PositiveExpansion::UpToTwoSteps(
                gjr.arch_coefficients()
                    .map(|a| second_min_variance / (2.0 * a * next_variance)),
            ),
        ),
    ];
    let growth = if horizon > 2 {
        growth_moments(&gjr, beta)
    } else {
        Vec::new()
    };
    while marginals.len() < horizon {
        let previous = &marginals[marginals.len() - 1];
        let x = omega / (beta * previous.min_variance);
        let product = |(m, g): (&ValueWithError, &f64)| ValueWithError {
            value: g * m.value,
            error: g * (m.error + ROUNDING_ERROR * m.value.abs()),
        };
        let products: Vec<ValueWithError> = previous
            .variance_moments
            .iter()
            .zip(&growth)
            .map(product)
            .collect();
        let moment = |n: usize| {
            let r = 0.5 - n as f64;
            let sum = binomial_sum(r, x, (1.0 + x).powf(-r), &products[n..]);
            // Since σ² ≥ f, a moment with a negative power r lies between 0 and 1.
            if n == 0 { sum } else { sum.in_unit_interval() }
        };
        let variance_moments = (0..TABLE_LENGTH).map(moment).collect();
        let expansion = if omega > 0.0 {
            PositiveExpansion::BeyondTwoSteps(x, products)
        } else {
            PositiveExpansion::Unavailable
        };
        marginals.push(distribution(
            omega + beta * previous.min_variance,
            variance_moments,
            omega,
            expansion,
        ));
    }
    marginals.truncate(horizon);
    Ok(marginals)
}

/// The function of u ≥ 0 that a series evaluates.
#[derive(Clone, Copy)]
enum SeriesQuantity {
    /// The density at u.
    Density,
    /// The integral of the density from 0 to u.
    Probability,
    /// The integral of e times the density from e = 0 to u.
    PartialMean,
}

impl GjrSeriesDistribution {
    /// Evaluates the quantity at `u` by the alternating series of Theorem 3.1 and Corollary 3.2.
    /// The result is NaN if the table of moments is too short. With w = u² / (2 f_h), the density
    /// is
    ///
    /// ```text
    /// p(u) = (2π f_h)^(−1/2) Σ_j (−w)^j / j! m_h(−1/2 − j)
    /// ```
    fn alternating_series(&self, quantity: SeriesQuantity, u: f64) -> ValueWithError {
        let w = u * u / (2.0 * self.min_variance);
        let mut sum = ValueWithError::default();
        let mut coefficient = (TAU * self.min_variance).powf(-0.5);
        for (j, moment) in (0..).map(f64::from).zip(&self.variance_moments[1..]) {
            let integral = match quantity {
                SeriesQuantity::Density => 1.0,
                SeriesQuantity::Probability => u / (2.0 * j + 1.0),
                SeriesQuantity::PartialMean => u * u / (2.0 * j + 2.0),
            };
            sum.add_scaled(coefficient * integral, *moment);
            coefficient *= -w / (j + 1.0);
            if j > w && coefficient.abs() * self.min_variance.sqrt() < NEGLIGIBLE_TERM {
                return sum;
            }
        }
        ValueWithError {
            value: f64::NAN,
            error: f64::INFINITY,
        }
    }

    /// Returns coefficient j of Theorem 3.3, `E[(v / σ²)^(1/2) (1 - v / σ²)^j]`, where v is
    /// `kernel_variance`.
    fn positive_series_coefficient(&self, j: f64) -> ValueWithError {
        let two_steps = |z: f64| {
            if z.is_finite() {
                (z.ln() / 2.0 + ln_gamma_ratio(0.5, j) + ln_tricomi(j + 0.5, 1.0, z)).exp()
            } else {
                f64::from(j == 0.0)
            }
        };
        match &self.expansion {
            PositiveExpansion::UpToTwoSteps([positive_z, negative_z]) => {
                ValueWithError::new((two_steps(*positive_z) + two_steps(*negative_z)) / 2.0)
            }
            PositiveExpansion::BeyondTwoSteps(x, products) => {
                binomial_sum(-j - 0.5, *x, x.sqrt(), &products[1..]).in_unit_interval()
            }
            PositiveExpansion::Unavailable => ValueWithError {
                value: 0.5,
                error: 0.5,
            },
        }
    }

    /// Evaluates the quantity at `u` by the series of positive terms in Theorem 3.3. The result is
    /// NaN if the table of coefficients is too short. With v = `kernel_variance`, w = u² / (2 v)
    /// and the coefficients c_j, the density is
    ///
    /// ```text
    /// p(u) = (2π v)^(−1/2) Σ_j c_j exp(−w) w^j / j!
    /// ```
    fn positive_series(&self, quantity: SeriesQuantity, u: f64) -> ValueWithError {
        let w = u * u / (2.0 * self.kernel_variance);
        let mut sum = ValueWithError::default();
        // The terms have Poisson weights with mean w, and the table must extend far into their
        // tail.
        if w + 10.0 * w.sqrt() + 30.0 > TABLE_LENGTH as f64 || w.is_nan() {
            return ValueWithError {
                value: f64::NAN,
                error: f64::INFINITY,
            };
        }
        let coefficients = self.coefficients.get_or_init(|| {
            (0..TABLE_LENGTH)
                .map(|j| self.positive_series_coefficient(j as f64))
                .collect()
        });
        for (j, coefficient) in (0..).map(f64::from).zip(coefficients) {
            let kernel = match quantity {
                SeriesQuantity::Density => (j * w.max(1e-300).ln() - w - ln_gamma(j + 1.0)).exp(),
                SeriesQuantity::Probability => {
                    (self.kernel_variance / 2.0).sqrt()
                        * (-ln_gamma_ratio(j + 0.5, 0.5)).exp()
                        * gamma_cdf(j + 0.5, w)
                }
                SeriesQuantity::PartialMean => self.kernel_variance * gamma_cdf(j + 1.0, w),
            };
            sum.add_scaled(kernel / (TAU * self.kernel_variance).sqrt(), *coefficient);
        }
        ValueWithError {
            error: sum.error + 1e-14 * sum.value.abs(),
            ..sum
        }
    }

    /// Returns the density at `u`, or for the other quantities the integral from |u| to infinity,
    /// given the `half_line_total` from zero to infinity.
    ///
    /// It tries the alternating series and then the positive one, and returns NaN if neither is
    /// accurate enough.
    fn evaluate(&self, quantity: SeriesQuantity, u: f64, half_line_total: ValueWithError) -> f64 {
        let accurate_value = |sum: ValueWithError| {
            let value = if matches!(quantity, SeriesQuantity::Density) {
                sum.value
            } else {
                half_line_total.value - sum.value
            };
            (sum.error + half_line_total.error <= MAX_RELATIVE_ERROR * value).then_some(value)
        };
        accurate_value(self.alternating_series(quantity, u.abs()))
            .or_else(|| accurate_value(self.positive_series(quantity, u.abs())))
            .unwrap_or(f64::NAN)
    }
}

impl Distribution for GjrSeriesDistribution {
    fn cdf(&self, y: f64) -> f64 {
        let tail = self.evaluate(SeriesQuantity::Probability, y, ValueWithError::new(0.5));
        if y < 0.0 { tail } else { 1.0 - tail }
    }

    fn log_density(&self, y: f64) -> f64 {
        self.evaluate(SeriesQuantity::Density, y, ValueWithError::default())
            .ln()
    }

    fn lower_partial_moment(&self, bound: f64) -> f64 {
        // By symmetry, E[max(bound − e, 0)] = bound P(e ≤ bound) + E[e; e > |bound|]. Over the
        // whole half line, E[e; e > 0] = E[σ] / √(2π).
        let mut mean_positive_part = ValueWithError::default();
        mean_positive_part.add_scaled(
            (self.min_variance / (2.0 * PI)).sqrt(),
            self.variance_moments[0],
        );
        bound * self.cdf(bound)
            + self.evaluate(SeriesQuantity::PartialMean, bound, mean_positive_part)
    }

    fn mean(&self) -> f64 {
        0.0
    }

    /// Returns NaN. The caller takes the variance from the finite sums of Corollary 3.2 instead.
    fn variance(&self) -> f64 {
        f64::NAN
    }

    fn centre_and_width(&self) -> CentreAndWidth {
        CentreAndWidth {
            centre: 0.0,
            width: self.min_variance.sqrt() * self.variance_moments[0].value,
        }
    }
}
