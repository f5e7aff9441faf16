//! The distribution of a GARCH-type model's shock z, which has mean zero and variance one: normal,
//! Student t, or the skewed t of Hansen (1994).
//!
//! The skewed t is z = (u − a) / b. Here u is a Student t of variance one whose scale is multiplied
//! by 1 − skew below zero and by 1 + skew above it, and a and b are the mean and the standard
//! deviation of u. The Student t is the case skew = 0, and the normal also has infinite degrees of
//! freedom.

use std::f64::consts::{LN_2, PI};
use std::sync::LazyLock;

use crate::models::options::choices;
use crate::numeric::distribution::Component;
use crate::numeric::quadrature::{Abscissa, legendre_rule};
use crate::numeric::random::{self, Rng};
use crate::numeric::special::{ln_gamma, ln_gamma_ratio, student_log_peak};
use crate::numeric::vector;
use crate::parameter::{Parameter, Prior, Range};

/// A quadrature rule over the shock ends where |z| times its probability weight falls below this.
pub const NEGLIGIBLE_TAIL: f64 = 1e-17;
/// The length of each subinterval of the composite Gauss rule, in asinh(z / width). Twelve points
/// are accurate to about 1e-12 over this length.
const PANEL: f64 = 0.6;
/// The 12-point Gauss-Legendre rule on (0, 1).
static PANEL_RULE: LazyLock<Vec<Abscissa>> = LazyLock::new(|| legendre_rule(12));

choices! {
    /// The law of the shocks.
    pub enum Errors {
        Normal = "normal",
        Student = "t",
        Skewed = "skew-t",
    }
}

impl Errors {
    /// Returns the parameters that this choice adds to a model, with their default priors: none,
    /// `nu`, or `nu` and `skew`.
    pub fn parameters(self) -> Vec<Parameter> {
        let nu = Parameter::new("nu", Range::above(2.0), Prior::gamma(2.0, 0.1), &[7.0]);
        let skew = Parameter::new(
            "skew",
            Range::open(-1.0, 1.0),
            Prior::beta(4.0, 4.0),
            &[0.0],
        );
        match self {
            Self::Normal => Vec::new(),
            Self::Student => vec![nu],
            Self::Skewed => vec![nu, skew],
        }
    }

    /// Returns the distribution of the shocks at `shock_params`, which are in the order of
    /// `parameters`.
    pub fn at(self, values: &[f64]) -> Shocks {
        match self {
            Self::Normal => Shocks::NORMAL,
            Self::Student => Shocks::student(values[0]),
            Self::Skewed => Shocks::skewed(values[0], values[1]),
        }
    }
}

/// A moment E z^k of the shocks, split by the sign of z.
pub struct Sides {
    /// `E[z^k; z > 0]`.
    pub rises: f64,
    /// `E[z^k; z < 0]`, which is negative for an odd k.
    pub falls: f64,
}

/// The distribution of the shocks at given parameters.
#[derive(Clone, Copy, Debug)]
pub struct Shocks {
    /// The degrees of freedom nu, which exceed 2. They are infinite for normal shocks.
    pub df: f64,
    /// Hansen's skewness parameter, between −1 and 1. A negative value lengthens the left tail.
    pub skew: f64,
    /// The mean of the unstandardised variable u, which is Hansen's a.
    pub shift: f64,
    /// The standard deviation of the unstandardised variable u, which is Hansen's b.
    pub slope: f64,
    /// `E[z²; z < 0]`, the part of the unit variance that comes from negative shocks.
    pub falling_share: f64,
}

/// Returns the binomial coefficient C(n, k), for the small n that moments need.
pub fn choose(n: usize, k: usize) -> f64 {
    (0..k).map(|i| (n - i) as f64 / (i + 1) as f64).product()
}

impl Shocks {
    /// The standard normal distribution.
    pub const NORMAL: Self = Self::student(f64::INFINITY);

    /// Returns Student's t distribution, scaled to variance one.
    pub const fn student(df: f64) -> Self {
        Self {
            df,
            skew: 0.0,
            shift: 0.0,
            slope: 1.0,
            falling_share: 0.5,
        }
    }

    /// Returns the skewed t distribution of Hansen (1994).
    pub fn skewed(df: f64, skew: f64) -> Self {
        let mut shocks = Self {
            skew,
            ..Self::student(df)
        };
        shocks.shift = 4.0 * skew * shocks.half_moment(1);
        shocks.slope = (1.0 + 3.0 * skew * skew - shocks.shift * shocks.shift).sqrt();
        shocks.falling_share = shocks.moment(2).falls;
        shocks
    }

    /// Returns (df − 2) / df, the squared scale of a Student t of variance one.
    #[inline(always)]
    pub fn squared_scale(&self) -> f64 {
        1.0 - 2.0 / self.df
    }

    /// Returns `E[T^order; T > 0]` for a symmetric Student t variable T of variance one, or NaN if
    /// that moment does not exist.
    fn half_moment(&self, order: usize) -> f64 {
        let half = order as f64 / 2.0;
        let log_of_tails = if self.df.is_infinite() {
            half * LN_2
        } else if self.df > order as f64 {
            half * (self.df - 2.0).ln() - ln_gamma_ratio(self.df / 2.0 - half, half)
        } else {
            f64::NAN
        };
        (log_of_tails + ln_gamma(half + 0.5)).exp() / (2.0 * PI.sqrt())
    }

    /// Returns the parts of E z^order that come from positive and from negative shocks.
    pub fn moment(&self, order: usize) -> Sides {
        let mut sides = Sides {
            rises: 0.0,
            falls: 0.0,
        };
        // The closed form splits the moment at u = 0, which is the mode of z.
        for k in 0..=order {
            let term =
                choose(order, k) * (-self.shift).powi((order - k) as i32) * self.half_moment(k)
                    / self.slope.powi(order as i32);
            sides.rises += term * (1.0 + self.skew).powi(k as i32 + 1);
            sides.falls -= term * (self.skew - 1.0).powi(k as i32 + 1);
        }
        // Quadrature then moves the part between zero and the mode to the sign to which it belongs.
        let mode = self.mode();
        let law = self.component(1.0);
        for point in PANEL_RULE.iter().filter(|_| mode != 0.0) {
            let z = mode * point.value;
            let between = mode * point.weight * z.powi(order as i32) * law.log_density(z).exp();
            sides.rises += between;
            sides.falls -= between;
        }
        sides
    }

    /// Returns the mode of z, at which u is zero.
    fn mode(&self) -> f64 {
        -self.shift / self.slope
    }

    /// Returns the log density of the shock at its mode.
    pub fn log_peak(&self) -> f64 {
        student_log_peak(self.df) - self.squared_scale().ln() / 2.0 + self.slope.ln()
    }

    /// Returns the weight w in the t density's kernel (1 + w u²)^(−(df + 1) / 2), for u below zero
    /// and for u above it.
    #[inline(always)]
    pub fn weights(&self) -> [f64; 2] {
        [1.0 - self.skew, 1.0 + self.skew]
            .map(|stretch| 1.0 / (stretch * stretch * (self.df - 2.0)))
    }

    /// Replaces each of the `variances` by the deviance of its residual, 2 (`log_density_at_mode` −
    /// ln p(e_t | variance)). The deviance of a missing residual is zero.
    #[inline(always)]
    pub fn write_deviances(self, variances: &mut [f64], e: &[f64]) {
        let [below, above] = self.weights();
        for (term, e) in variances.iter_mut().zip(e) {
            let misfit = if self.df.is_infinite() {
                e * e / *term
            } else if self.skew == 0.0 {
                (self.df + 1.0) * vector::ln_1p(above * e * e / *term)
            } else {
                let u = self.slope * e / term.sqrt() + self.shift;
                (self.df + 1.0) * vector::ln_1p(if u < 0.0 { below } else { above } * u * u)
            };
            let value = vector::ln(*term) + misfit;
            *term = if e.is_nan() { 0.0 } else { value };
        }
    }

    /// Returns the distribution of the residual √variance × z.
    pub fn component(&self, variance: f64) -> Component {
        let sd = variance.sqrt();
        Component {
            skew: self.skew,
            ..Component::student(
                sd * self.mode(),
                sd * self.squared_scale().sqrt() / self.slope,
                self.df,
            )
        }
    }

    /// Draws one shock.
    pub fn draw(&self, rng: &mut Rng) -> f64 {
        let student = self.squared_scale().sqrt() * random::student(rng, self.df);
        if self.skew == 0.0 {
            return student;
        }
        let is_below = 2.0 * random::uniform(rng) < 1.0 - self.skew;
        let stretch = if is_below {
            self.skew - 1.0
        } else {
            1.0 + self.skew
        };
        (stretch * student.abs() - self.shift) / self.slope
    }

    /// Appends to `rule` a composite Gauss rule for z = `start` + `width` sinh(v), with v from zero
    /// to `end`. Its weights include the density of z. If `end` is infinite, the rule stops where
    /// the tail becomes negligible.
    fn add_panels(&self, start: f64, width: f64, end: f64, rule: &mut Vec<Abscissa>) {
        let law = self.component(1.0);
        let length = if end.is_finite() {
            end / (end / PANEL).ceil()
        } else {
            PANEL
        };
        let mut from = 0.0;
        while from < end - length / 2.0 {
            let mut weighted = 0.0;
            for point in PANEL_RULE.iter() {
                let v = from + length * point.value;
                let value = start + width * v.sinh();
                let weight =
                    length * point.weight * width.abs() * v.cosh() * law.log_density(value).exp();
                weighted += weight * value.abs();
                rule.push(Abscissa { value, weight });
            }
            from += length;
            if end.is_infinite() && (width * from.sinh()).abs() > 1.0 && weighted < NEGLIGIBLE_TAIL
            {
                return;
            }
        }
    }

    /// Returns a quadrature rule for expectations over the shock. The integrand may have a kink at
    /// zero, and must be smooth on the scale of `width` on each side of it. The rule is split at
    /// zero and at the mode.
    pub fn rule(&self, width: f64) -> Vec<Abscissa> {
        let narrower_side = (1.0 - self.skew.abs()) * self.squared_scale().sqrt() / self.slope;
        let width = width.min(narrower_side);
        let mode = self.mode();
        let mut rule = Vec::new();
        self.add_panels(mode.min(0.0), -width, f64::INFINITY, &mut rule);
        self.add_panels(mode.max(0.0), width, f64::INFINITY, &mut rule);
        if mode != 0.0 {
            self.add_panels(
                0.0,
                width.copysign(mode),
                (mode.abs() / width).asinh(),
                &mut rule,
            );
        }
        rule
    }
}
