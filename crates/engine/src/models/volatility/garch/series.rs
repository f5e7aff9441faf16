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

use super::gjr::Gjr;
use crate::numeric::distribution::{Distribution, Guide};
use crate::numeric::special::{gamma_cdf, ln_gamma, ln_gamma_ratio, ln_tricomi};
use tractable_core::error::{Error, Result};

/// The number of entries in each table of moments or coefficients. Entry n of a table of moments is
/// for the power r = 1/2 − n.
const TERMS: usize = 320;
/// The relative error that one operation may add, including that of its special functions.
const ROUNDING: f64 = 1e-15;
/// A series whose sum is of the order of one ends at a term below this.
const LAST_TERM: f64 = 1e-19;
/// A result whose relative error bound exceeds this is returned as NaN.
const TOLERANCE: f64 = 3e-7;
/// The longest horizon that is accepted. Beyond it the series take too long.
const LONGEST: usize = 60;

/// A computed number with a bound on its absolute error.

#[derive(Clone, Copy, Default)]
struct Bounded {
    value: f64,
    error: f64,
}

impl Bounded {
    /// Returns a value whose error is that of one operation.
    fn new(value: f64) -> Self {
        Self {
            value,
            error: ROUNDING * value.abs(),
        }
    }

    /// Adds `factor` times `other`, and increases the error bound accordingly.
    fn add(&mut self, factor: f64, other: Self) {
        self.value += factor * other.value;
        self.error += factor.abs() * (other.error + ROUNDING * other.value.abs());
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
pub fn refusal(reason: &str) -> Error {
    Error::Input(format!(
        "forecast.method = \"series\" cannot be used here: {reason}. Remove the key to use the \
         default, \"recursion\""
    ))
}

/// Returns the table of E(1 + a ε² / divisor)^r for r = 1/2 − n, averaged over the two values of a.
fn shock_powers(parameters: &Gjr, base: f64) -> Vec<f64> {
    let power = |r: f64, z: f64| {
        if z.is_finite() {
            (z.ln() / 2.0 + ln_tricomi(0.5, r + 1.5, z)).exp()
        } else {
            1.0
        }
    };
    (0..TERMS)
        .map(|n| {
            parameters
                .weights()
                .iter()
                .map(|a| power(0.5 - n as f64, base / (2.0 * a)) / 2.0)
                .sum()
        })
        .collect()
}

/// Returns `scale` Σ_k C(r, k) x^k `values[k]`. The error bound includes the terms that are left
/// out, which it takes to have values of at most one.
fn binomial_sum(r: f64, x: f64, scale: f64, values: &[Bounded]) -> Bounded {
    let mut sum = Bounded::default();
    let mut coefficient = scale;
    let mut ratio = 0.0;
    for (k, value) in values.iter().enumerate() {
        sum.add(coefficient, *value);
        ratio = x * (r - k as f64) / (k as f64 + 1.0);
        coefficient *= ratio;
        if ratio.abs() < 1.0 && coefficient.abs() < LAST_TERM {
            break;
        }
    }
    let ratio = ratio.abs().max(x);
    sum.error += if ratio < 1.0 {
        coefficient.abs() / (1.0 - ratio)
    } else {
        f64::INFINITY
    };
    sum
}

/// The inputs from which the coefficients of the positive series (Theorem 3.3) are computed.
enum Expansion {
    /// Equation (3.5), for horizons 1 and 2. It holds the argument z of Ψ for a positive and a
    /// negative shock, which is infinite at horizon 1.
    TwoSteps([f64; 2]),
    /// Equation (3.6), for later horizons. It holds x and the table of g(r) m(r) for the previous
    /// horizon.
    Later(f64, Vec<Bounded>),
    /// There is no second series at later horizons if omega is zero, since equation (3.7) is then
    /// Theorem 3.1 again.
    Nothing,
}

/// The predictive distribution of the residual at one horizon h, evaluated by series.
pub struct SeriesLaw {
    /// The least possible value f_h of the variance.
    floor: f64,
    /// The table of m_h(r) = E (σ²_h / f_h)^r for r = 1/2 − n.
    powers: Vec<Bounded>,
    /// The variance of the normal kernel around which Theorem 3.3 expands the density.
    base: f64,
    expansion: Expansion,
    /// The coefficients of Theorem 3.3, which are computed when they are first needed.
    coefficients: OnceLock<Vec<Bounded>>,
}

/// Returns the distribution of the residual at each horizon from 1 to `horizon`, when the variance
/// at horizon 1 is `next_variance`.
///
/// Returns an error if the shocks are not normal, the horizon exceeds `MAX_HORIZON`, or beta is too
/// small for Assumption 2.2.
pub fn laws(parameters: Gjr, next: f64, horizon: usize) -> Result<Vec<SeriesLaw>> {
    let Gjr { omega, beta, .. } = parameters;
    let zeta = omega / (2.0 * next);
    let least_beta = ((zeta * zeta + 2.0 * zeta).sqrt() - zeta)
        .max(if horizon > 3 && omega > 0.0 { 0.5 } else { 0.0 });
    if parameters.shocks.df.is_finite() {
        return Err(refusal("the series hold for normal shocks only"));
    } else if horizon > LONGEST {
        return Err(refusal(&format!(
            "beyond {LONGEST} periods the series take too long"
        )));
    } else if omega + beta == 0.0 || (horizon > 2 && beta < least_beta) {
        return Err(refusal(&format!(
            "Assumption 2.2 of Abadir, Luati and Paruolo needs beta of at least {least_beta:.4}, \
             and it is {beta:.4}"
        )));
    }
    let law = |floor, powers, base, expansion| SeriesLaw {
        floor,
        powers,
        base,
        expansion,
        coefficients: OnceLock::new(),
    };
    let second = omega + beta * next;
    let mut laws = vec![
        law(
            next,
            vec![Bounded::new(1.0); TERMS],
            next,
            Expansion::TwoSteps([f64::INFINITY; 2]),
        ),
        law(
            second,
            shock_powers(&parameters, second / next)
                .into_iter()
                .map(Bounded::new)
                .collect(),
            second,
            Expansion::TwoSteps(parameters.weights().map(|a| second / (2.0 * a * next))),
        ),
    ];
    let growth = if horizon > 2 {
        shock_powers(&parameters, beta)
    } else {
        Vec::new()
    };
    while laws.len() < horizon {
        let last = &laws[laws.len() - 1];
        let x = omega / (beta * last.floor);
        let product = |(m, g): (&Bounded, &f64)| Bounded {
            value: g * m.value,
            error: g * (m.error + ROUNDING * m.value.abs()),
        };
        let products: Vec<Bounded> = last.powers.iter().zip(&growth).map(product).collect();
        let power = |n: usize| {
            let r = 0.5 - n as f64;
            let sum = binomial_sum(r, x, (1.0 + x).powf(-r), &products[n..]);
            if n == 0 { sum } else { sum.in_unit_interval() }
        };
        let powers = (0..TERMS).map(power).collect();
        let expansion = if omega > 0.0 {
            Expansion::Later(x, products)
        } else {
            Expansion::Nothing
        };
        laws.push(law(omega + beta * last.floor, powers, omega, expansion));
    }
    laws.truncate(horizon);
    Ok(laws)
}

/// The function of u ≥ 0 that a series evaluates.
#[derive(Clone, Copy)]
enum Quantity {
    /// The density at u.
    Density,
    /// The integral of the density from 0 to u.
    Mass,
    /// The integral of e times the density from e = 0 to u.
    Moment,
}

impl SeriesLaw {
    /// Evaluates the quantity at `u` by the alternating series of Theorem 3.1 and Corollary 3.2.
    /// The result is NaN if the table of moments is too short.
    fn alternating(&self, quantity: Quantity, u: f64) -> Bounded {
        let w = u * u / (2.0 * self.floor);
        let mut sum = Bounded::default();
        let mut coefficient = (TAU * self.floor).powf(-0.5);
        for (j, power) in (0..).map(f64::from).zip(&self.powers[1..]) {
            let integral = match quantity {
                Quantity::Density => 1.0,
                Quantity::Mass => u / (2.0 * j + 1.0),
                Quantity::Moment => u * u / (2.0 * j + 2.0),
            };
            sum.add(coefficient * integral, *power);
            coefficient *= -w / (j + 1.0);
            if j > w && coefficient.abs() * self.floor.sqrt() < LAST_TERM {
                return sum;
            }
        }
        Bounded {
            value: f64::NAN,
            error: f64::INFINITY,
        }
    }

    /// Returns coefficient j of Theorem 3.3, `E[(v / σ²)^(1/2) (1 - v / σ²)^j]`, where v is
    /// `kernel_variance`.
    fn coefficient(&self, j: f64) -> Bounded {
        let two_steps = |z: f64| {
            if z.is_finite() {
                (z.ln() / 2.0 + ln_gamma_ratio(0.5, j) + ln_tricomi(j + 0.5, 1.0, z)).exp()
            } else {
                f64::from(j == 0.0)
            }
        };
        match &self.expansion {
            Expansion::TwoSteps([of_rise, of_fall]) => {
                Bounded::new((two_steps(*of_rise) + two_steps(*of_fall)) / 2.0)
            }
            Expansion::Later(x, products) => {
                binomial_sum(-j - 0.5, *x, x.sqrt(), &products[1..]).in_unit_interval()
            }
            Expansion::Nothing => Bounded {
                value: 0.5,
                error: 0.5,
            },
        }
    }

    /// Evaluates the quantity at `u` by the series of positive terms in Theorem 3.3. The result is
    /// NaN if the table of coefficients is too short.
    fn positive(&self, quantity: Quantity, u: f64) -> Bounded {
        let w = u * u / (2.0 * self.base);
        let mut sum = Bounded::default();
        // The terms have Poisson weights with mean w, and the table must extend far into their
        // tail.
        if w + 10.0 * w.sqrt() + 30.0 > TERMS as f64 || w.is_nan() {
            return Bounded {
                value: f64::NAN,
                error: f64::INFINITY,
            };
        }
        let coefficients = self
            .coefficients
            .get_or_init(|| (0..TERMS).map(|j| self.coefficient(j as f64)).collect());
        for (j, coefficient) in (0..).map(f64::from).zip(coefficients) {
            let kernel = match quantity {
                Quantity::Density => (j * w.max(1e-300).ln() - w - ln_gamma(j + 1.0)).exp(),
                Quantity::Mass => {
                    (self.base / 2.0).sqrt()
                        * (-ln_gamma_ratio(j + 0.5, 0.5)).exp()
                        * gamma_cdf(j + 0.5, w)
                }
                Quantity::Moment => self.base * gamma_cdf(j + 1.0, w),
            };
            sum.add(kernel / (TAU * self.base).sqrt(), *coefficient);
        }
        Bounded {
            error: sum.error + 1e-14 * sum.value.abs(),
            ..sum
        }
    }

    /// Returns the density at `u`, or for the other quantities the integral from |u| to infinity,
    /// given the `half_line_total` from zero to infinity.
    ///
    /// It tries the alternating series and then the positive one, and returns NaN if neither is
    /// accurate enough.
    fn evaluate(&self, quantity: Quantity, u: f64, whole: Bounded) -> f64 {
        let finish = |sum: Bounded| {
            let value = if matches!(quantity, Quantity::Density) {
                sum.value
            } else {
                whole.value - sum.value
            };
            (sum.error + whole.error <= TOLERANCE * value).then_some(value)
        };
        finish(self.alternating(quantity, u.abs()))
            .or_else(|| finish(self.positive(quantity, u.abs())))
            .unwrap_or(f64::NAN)
    }
}

impl Distribution for SeriesLaw {
    fn cdf(&self, y: f64) -> f64 {
        let tail = self.evaluate(Quantity::Mass, y, Bounded::new(0.5));
        if y < 0.0 { tail } else { 1.0 - tail }
    }

    fn log_density(&self, y: f64) -> f64 {
        self.evaluate(Quantity::Density, y, Bounded::default()).ln()
    }

    fn deficit(&self, bound: f64) -> f64 {
        let mut half_mean = Bounded::default();
        half_mean.add((self.floor / (2.0 * PI)).sqrt(), self.powers[0]);
        bound * self.cdf(bound) + self.evaluate(Quantity::Moment, bound, half_mean)
    }

    fn mean(&self) -> f64 {
        0.0
    }

    /// Returns NaN. The caller takes the variance from the finite sums of Corollary 3.2 instead.
    fn variance(&self) -> f64 {
        f64::NAN
    }

    fn guide(&self) -> Guide {
        Guide {
            centre: 0.0,
            width: self.floor.sqrt() * self.powers[0].value,
        }
    }
}
