//! The multi-step law of the return by the series of Abadir, Luati and Paruolo (2023).
//!
//! Their nested sums (2.4) are taken one period at a time, which also averages over the sign
//! vectors without listing them. With f_h the least value of σ²_h, x = omega / (beta f_h) and
//! g(r) = E(1 + a ε² / beta)^r = √z Ψ(1/2; r + 3/2; z) at z = beta / 2a,
//!
//! ```text
//! m_{h+1}(r) = (1 + x)^-r Σ_k C(r, k) x^k g(r - k) m_h(r - k),   m_h(r) = E (σ²_h / f_h)^r.
//! ```
//!
//! The sums alternate, so every value carries a bound on its error, and an answer that is not
//! good to about seven digits is NaN.

use std::f64::consts::{PI, TAU};
use std::sync::OnceLock;

use super::gjr::Gjr;
use crate::numeric::distribution::{Distribution, Guide};
use crate::numeric::special::{gamma_cdf, ln_gamma, ln_gamma_ratio, ln_tricomi};
use tractable_core::error::{Error, Result};

/// Entry n of a table is for the power r = 1/2 - n.
const TERMS: usize = 320;
/// The relative error that one operation, with its special functions, may add.
const ROUNDING: f64 = 1e-15;
/// A term this small, against a sum of about one, ends a series.
const LAST_TERM: f64 = 1e-19;
/// The relative error up to which an answer is given.
const TOLERANCE: f64 = 3e-7;
/// The longest horizon that is tried.
const LONGEST: usize = 60;

/// A value with a bound on its error.

#[derive(Clone, Copy, Default)]
struct Bounded {
    value: f64,
    error: f64,
}

impl Bounded {
    fn new(value: f64) -> Self {
        Self {
            value,
            error: ROUNDING * value.abs(),
        }
    }

    fn add(&mut self, factor: f64, other: Self) {
        self.value += factor * other.value;
        self.error += factor.abs() * (other.error + ROUNDING * other.value.abs());
    }

    /// For a value known to lie in [0, 1], whose error therefore cannot grow without bound.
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

/// Says why the series do not apply.
pub fn refusal(reason: &str) -> Error {
    Error::Input(format!(
        "forecast.method = \"series\" cannot be used here: {reason}. Remove the key to use the \
         default, \"recursion\""
    ))
}

/// E(1 + ε² a / base)^r for each power, averaged over the two signs.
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

/// `scale` Σ_k C(r, k) x^k values[k].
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

/// What the coefficients of Theorem 3.3 are made from.
enum Expansion {
    /// Equation (3.5), with z for each sign.
    TwoSteps([f64; 2]),
    /// Equation (3.6), with x and the products g m of the period before.
    Later(f64, Vec<Bounded>),
    /// Equation (3.7) is Theorem 3.1 again.
    Nothing,
}

/// The law of the residual at one horizon.
pub struct SeriesLaw {
    floor: f64,
    powers: Vec<Bounded>,
    /// The variance of the normal kernel that Theorem 3.3 expands around.
    base: f64,
    expansion: Expansion,
    coefficients: OnceLock<Vec<Bounded>>,
}

/// The law of the residual at each horizon, when the next period's variance is `next`.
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

#[derive(Clone, Copy)]
enum Quantity {
    Density,
    /// The integral of the density from zero.
    Mass,
    /// The integral of u times the density from zero.
    Moment,
}

impl SeriesLaw {
    /// Theorem 3.1 and Corollary 3.2.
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

    /// E[(base / σ²)^(1/2) (1 - base / σ²)^j].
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

    /// Theorem 3.3.
    fn positive(&self, quantity: Quantity, u: f64) -> Bounded {
        let w = u * u / (2.0 * self.base);
        let mut sum = Bounded::default();
        // The terms are Poisson weights with mean w, and the table must reach far into their tail.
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

    /// `whole` less the quantity (or the density itself), from the first form that is precise
    /// enough.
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

    /// The caller knows it from the finite sums of Corollary 3.2.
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
