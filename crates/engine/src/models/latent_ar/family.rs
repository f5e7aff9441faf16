//! The law of one count given its linear predictor η.
//!
//! All three families have the log probability y η - b(η) and a constant, where
//!
//! ```text
//! b(η) = e^η                                 for the Poisson
//! b(η) = total ln(1 + e^(η - offset))        for the others
//! ```
//!
//! The binomial's total is its trials. The negative binomial's is y + size, and its offset is ln size.

use rand::RngExt;

use crate::models::options::choices;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::{LN_2PI, beta_cdf_at_odds, gamma_cdf, stirling_error};
use crate::numeric::vector;

/// Within this distance of zero, e^d - 1 - d comes from its series, which is then right to 1e-16 of itself.
pub const SERIES_REACH: f64 = 0.1;
/// That series over d², highest power first.
pub const EXCESS_SERIES: [f64; 9] = [
    1.0 / 3_628_800.0,
    1.0 / 362_880.0,
    1.0 / 40_320.0,
    1.0 / 5_040.0,
    1.0 / 720.0,
    1.0 / 120.0,
    1.0 / 24.0,
    1.0 / 6.0,
    0.5,
];
/// A predictor beyond this, on the log scale, gives a mean that no count could have.
const LARGEST_PREDICTOR: f64 = 300.0;

choices! {
    /// The law of the observations.
    pub enum Family {
        Poisson = "poisson",
        NegativeBinomial = "negative-binomial",
        Binomial = "binomial",
    }
}

/// A family with all that it needs in one period, besides η.
#[derive(Clone, Copy)]
pub enum Counting {
    Poisson,
    NegativeBinomial { size: f64 },
    Binomial { trials: f64 },
}

/// e^d - 1 - d, without cancellation.
#[inline(always)]
fn excess(d: f64) -> f64 {
    let near = d * d * vector::horner(&EXCESS_SERIES, d);
    let far = vector::exp(d.min(LARGEST_PREDICTOR)) - 1.0 - d;
    if d.abs() < SERIES_REACH { near } else { far }
}

/// The function b around one value of η.
#[derive(Clone, Copy, Default)]
pub struct Bend {
    /// b' and b''.
    pub slope: f64,
    pub curvature: f64,
    /// For the logistic families: the total, the lesser of the two chances, and 1 if that is the chance of
    /// a success or else -1. A Poisson has its mean as the total, and no sign.
    pub total: f64,
    pub chance: f64,
    pub sign: f64,
}

impl Bend {
    /// Whether its curvature only grows towards larger η.
    pub fn is_poisson(&self) -> bool {
        self.sign == 0.0
    }

    /// By how much b lies above its tangent at the distance `d`.
    #[inline(always)]
    pub fn gap(&self, d: f64) -> f64 {
        if self.is_poisson() {
            return self.total * excess(d);
        }
        let d = self.sign * d;
        self.total * (vector::ln_1p(self.chance * (excess(d) + d)) - self.chance * d)
    }
}

/// The part of a log probability that depends on η. A period without an observation has the default, which
/// is zero everywhere.
#[derive(Clone, Copy, Default)]
pub struct Kernel {
    pub count: f64,
    /// For a Poisson this is one, and there is no offset.
    total: f64,
    offset: Option<f64>,
}

impl Kernel {
    /// b at `eta`.
    #[inline(always)]
    pub fn bend(&self, eta: f64) -> Bend {
        let Some(offset) = self.offset else {
            let mean = self.total * vector::exp(eta.min(LARGEST_PREDICTOR));
            return Bend {
                slope: mean,
                curvature: mean,
                total: mean,
                chance: 0.0,
                sign: 0.0,
            };
        };
        let odds = vector::exp(-(eta - offset).abs());
        let chance = odds / (1.0 + odds);
        let sign = if eta < offset { 1.0 } else { -1.0 };
        Bend {
            slope: self.total * if eta < offset { chance } else { 1.0 - chance },
            curvature: self.total * chance * (1.0 - chance),
            total: self.total,
            chance,
            sign,
        }
    }

    /// The η at which it is highest, once the count has been raised by `padding` and kept as far from the total.
    pub fn peak(&self, padding: f64) -> f64 {
        match self.offset {
            None => (self.count + padding).ln(),
            Some(offset) => {
                offset + ((self.count + padding) / (self.total - self.count + padding)).ln()
            }
        }
    }
}

/// ln x! less (x ln x - x).
fn factorial_rest(x: f64) -> f64 {
    if x == 0.0 {
        0.0
    } else {
        (LN_2PI + x.ln()) / 2.0 + stirling_error(x)
    }
}

/// One count, with what does not depend on η worked out.
#[derive(Clone, Copy, Default)]
pub struct Observation {
    pub kernel: Kernel,
    /// The highest log probability that any η gives it.
    pub ceiling: f64,
    /// The η that does, and b there. It is infinite for a count at an end of its range.
    peak: f64,
    bend: Bend,
}

impl Observation {
    /// The peak and the curvature of a normal law that is like it. A count at an end of its range is moved
    /// in by `padding`.
    #[inline(always)]
    pub fn approximation(&self, padding: f64) -> (f64, f64) {
        if self.peak.is_finite() {
            return (self.peak, self.bend.curvature);
        }
        let peak = self.kernel.peak(padding);
        (peak, self.kernel.bend(peak).curvature)
    }

    /// The ceiling less the log probability: half the deviance. Measured from the peak, it keeps its digits
    /// for vast counts.
    #[inline(always)]
    pub fn loss(&self, eta: f64) -> f64 {
        if self.peak.is_finite() {
            return self.bend.gap(eta - self.peak);
        }
        match self.kernel.offset {
            None => vector::exp(eta.min(LARGEST_PREDICTOR)),
            Some(offset) => {
                let logit = (offset - eta) * self.peak.signum();
                self.kernel.total * (logit.max(0.0) + vector::ln_1p(vector::exp(-logit.abs())))
            }
        }
    }
}

impl Counting {
    /// That of the count `y`.
    pub fn kernel(self, y: f64) -> Kernel {
        let (total, offset) = match self {
            Self::Poisson => (1.0, None),
            Self::NegativeBinomial { size } => (y + size, Some(size.ln())),
            Self::Binomial { trials } => (trials, Some(0.0)),
        };
        Kernel {
            count: y,
            total,
            offset,
        }
    }

    /// The count `y`, which may be missing.
    pub fn observation(self, y: f64) -> Observation {
        if y.is_nan() {
            return Observation::default();
        }
        let kernel = self.kernel(y);
        let ceiling = match self {
            Self::Poisson => -factorial_rest(y),
            Self::Binomial { trials } => {
                factorial_rest(trials) - factorial_rest(y) - factorial_rest(trials - y)
            }
            Self::NegativeBinomial { size } => {
                factorial_rest(y + size)
                    - factorial_rest(y)
                    - factorial_rest(size)
                    - (y / size).ln_1p()
            }
        };
        let peak = if let Self::Binomial { .. } = self {
            kernel.peak(0.0)
        } else {
            y.ln()
        };
        Observation {
            kernel,
            ceiling,
            peak,
            bend: kernel.bend(peak),
        }
    }

    /// The kernel whose exponential is the density of the threshold: the η below which a count is at most `y`.
    pub fn threshold(self, y: f64) -> Kernel {
        match self {
            Self::Binomial { trials } => Self::Binomial {
                trials: trials + 1.0,
            }
            .kernel(y + 1.0),
            _ => self.kernel(y + 1.0),
        }
    }

    /// The largest count.
    pub fn most(self) -> f64 {
        match self {
            Self::Binomial { trials } => trials,
            _ => f64::INFINITY,
        }
    }

    /// Of a count.
    pub fn mean(self, eta: f64) -> f64 {
        match self {
            Self::Binomial { trials } => trials / (1.0 + (-eta).exp()),
            _ => eta.exp(),
        }
    }

    /// The η that gives a mean.
    pub fn predictor(self, mean: f64) -> f64 {
        match self {
            Self::Binomial { trials } => (mean / (trials - mean)).ln(),
            _ => mean.ln(),
        }
    }

    /// Of a count with this mean.
    pub fn variance(self, mean: f64) -> f64 {
        match self {
            Self::Poisson => mean,
            Self::NegativeBinomial { size } => mean + mean * mean / size,
            Self::Binomial { trials } => mean * (1.0 - mean / trials.max(1.0)),
        }
    }

    /// The probability of at most `y`, which is below the largest count.
    pub fn cdf(self, y: f64, eta: f64) -> f64 {
        match self {
            Self::Poisson => 1.0 - gamma_cdf(y + 1.0, eta.exp()),
            Self::NegativeBinomial { size } => beta_cdf_at_odds(size, y + 1.0, size * (-eta).exp()),
            Self::Binomial { trials } => beta_cdf_at_odds(trials - y, y + 1.0, (-eta).exp()),
        }
    }

    /// The law of a count less one, once each count is weighted by its size, and what that adds to η.
    pub fn size_biased(self) -> (Self, f64) {
        match self {
            Self::Poisson => (self, 0.0),
            Self::NegativeBinomial { size } => (
                Self::NegativeBinomial { size: size + 1.0 },
                (1.0 / size).ln_1p(),
            ),
            Self::Binomial { trials } => (
                Self::Binomial {
                    trials: trials - 1.0,
                },
                0.0,
            ),
        }
    }

    /// A count.
    pub fn draw(self, eta: f64, rng: &mut Rng) -> f64 {
        match self {
            Self::Poisson => random::poisson(rng, eta.exp()),
            Self::NegativeBinomial { size } => {
                let mean = eta.exp() * random::gamma(rng, size) / size;
                random::poisson(rng, mean)
            }
            Self::Binomial { trials } => {
                let law = rand_distr::Binomial::new(trials as u64, 1.0 / (1.0 + (-eta).exp()));
                law.map_or(f64::NAN, |law| rng.sample(law) as f64)
            }
        }
    }
}
