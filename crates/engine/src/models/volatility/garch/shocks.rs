//! The law of a shock of mean zero and variance one: normal, Student t, or the skewed t of Hansen
//! (1994).
//!
//! The last is z = (u - a) / b, where u is a unit-variance Student t that is stretched by 1 - skew
//! below zero and by 1 + skew above it. a and b are its mean and its standard deviation.

use std::f64::consts::{LN_2, PI};
use std::sync::LazyLock;

use crate::models::options::choices;
use crate::numeric::distribution::Component;
use crate::numeric::quadrature::{Abscissa, legendre_rule};
use crate::numeric::random::{self, Rng};
use crate::numeric::special::{ln_gamma, ln_gamma_ratio, student_log_peak};
use crate::numeric::vector;
use crate::parameter::{Parameter, Prior, Range};

/// A rule ends where the shock times its probability falls below this.
pub const NEGLIGIBLE_TAIL: f64 = 1e-17;
/// A Gauss rule of twelve points is right to about 1e-12 over this much of asinh(z / width).
const PANEL: f64 = 0.6;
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
    /// Those that it adds to a model.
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

    /// The law at the values of those parameters.
    pub fn at(self, values: &[f64]) -> Shocks {
        match self {
            Self::Normal => Shocks::NORMAL,
            Self::Student => Shocks::student(values[0]),
            Self::Skewed => Shocks::skewed(values[0], values[1]),
        }
    }
}

/// A moment of the shocks, split by their sign.
pub struct Sides {
    pub rises: f64,
    pub falls: f64,
}

/// The law at given parameters.
#[derive(Clone, Copy, Debug)]
pub struct Shocks {
    /// Infinite for normal shocks.
    pub df: f64,
    pub skew: f64,
    /// a and b.
    pub shift: f64,
    pub slope: f64,
    /// The part of the variance that comes from falls.
    pub falling_share: f64,
}

/// The binomial coefficient, for the small numbers of a moment.
pub fn choose(n: usize, k: usize) -> f64 {
    (0..k).map(|i| (n - i) as f64 / (i + 1) as f64).product()
}

impl Shocks {
    /// The standard normal law.
    pub const NORMAL: Self = Self::student(f64::INFINITY);

    /// Student's t, scaled to variance one.
    pub const fn student(df: f64) -> Self {
        Self {
            df,
            skew: 0.0,
            shift: 0.0,
            slope: 1.0,
            falling_share: 0.5,
        }
    }

    /// Hansen's law.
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

    /// The squared scale of a Student t of variance one.
    #[inline(always)]
    pub fn squared_scale(&self) -> f64 {
        1.0 - 2.0 / self.df
    }

    /// A moment of that Student t over the positive half of the line. NaN where there is none.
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

    /// E z^order over each sign.
    pub fn moment(&self, order: usize) -> Sides {
        let mut sides = Sides {
            rises: 0.0,
            falls: 0.0,
        };
        // These are the parts over each sign of u.
        for k in 0..=order {
            let term =
                choose(order, k) * (-self.shift).powi((order - k) as i32) * self.half_moment(k)
                    / self.slope.powi(order as i32);
            sides.rises += term * (1.0 + self.skew).powi(k as i32 + 1);
            sides.falls -= term * (self.skew - 1.0).powi(k as i32 + 1);
        }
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

    fn mode(&self) -> f64 {
        -self.shift / self.slope
    }

    /// The log density at the mode.
    pub fn log_peak(&self) -> f64 {
        student_log_peak(self.df) - self.squared_scale().ln() / 2.0 + self.slope.ln()
    }

    /// For a Student t, what multiplies u² in its density: below zero, and above.
    #[inline(always)]
    pub fn weights(&self) -> [f64; 2] {
        [1.0 - self.skew, 1.0 + self.skew]
            .map(|stretch| 1.0 / (stretch * stretch * (self.df - 2.0)))
    }

    /// Replaces each of the `variances` by minus twice the log density of its residual, less that
    /// of a shock at the mode. It is zero where the residual is missing.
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

    /// The law of a residual with this variance.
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

    /// One shock.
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

    /// Adds Gauss panels for z = `start` + `width` sinh(v), with v from zero to `end`. An infinite end
    /// is where the tail becomes negligible.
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

    /// A rule for functions of the shock that have a kink at zero, and are smooth on the scale of
    /// this `width` near it.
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
