//! The distribution of one count given its linear predictor η, for the latent AR(1) model.
//!
//! In all three families the log probability is y η − b(η) plus a term that does not depend on η.
//! The *cumulant function* b is
//!
//! ```text
//! b(η) = e^η                                 for the Poisson
//! b(η) = total ln(1 + e^(η - offset))        for the binomial and the negative binomial
//! ```
//!
//! The last two are the *logistic* families. For the binomial, `total` is the number of trials and
//! `offset` is zero. For the negative binomial, `total` is y + size and `offset` is ln size.
//!
//! The *divergence* b(η + d) − b(η) − b'(η) d is the Bregman divergence of b. Log probabilities are
//! computed from it, because y η and b(η) would cancel for a large count.

use std::f64::consts::TAU;

use rand::RngExt;

use crate::models::options::choices;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::{LN_2PI, stirling_error};
use crate::numeric::vector;

/// Within this distance of zero, e^d − 1 − d is computed from its Taylor series, whose relative
/// error is then 1e-16.
pub const TAYLOR_RADIUS: f64 = 0.1;
/// The Taylor coefficients of (e^d − 1 − d) / d², with the highest power first.
pub const EXP_REMAINDER_COEFFICIENTS: [f64; 9] = [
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
/// An exponent is limited to this to prevent overflow. A larger linear predictor gives a mean that
/// no count could have.
const MAX_PREDICTOR: f64 = 300.0;

choices! {
    /// The option `family` selects the distribution of a count given the latent state.
    pub enum CountFamily {
        Poisson = "poisson",
        NegativeBinomial = "negative-binomial",
        Binomial = "binomial",
    }
}

/// The distribution of one period's count, with every parameter fixed except the linear predictor
/// η.
#[derive(Clone, Copy)]
pub enum CountDistribution {
    Poisson,
    NegativeBinomial { size: f64 },
    Binomial { trials: f64 },
}

/// Computes e^d − 1 − d without cancellation.
#[inline(always)]
fn exp_remainder(d: f64) -> f64 {
    let by_series = d * d * vector::horner(&EXP_REMAINDER_COEFFICIENTS, d);
    let direct = vector::exp(d.min(MAX_PREDICTOR)) - 1.0 - d;
    if d.abs() < TAYLOR_RADIUS {
        by_series
    } else {
        direct
    }
}

/// The cumulant function b around one value of η: its first two derivatives, and the terms from
/// which its divergence is computed.
#[derive(Clone, Copy, Default)]
pub struct CumulantExpansion {
    /// The first derivative b'(η).
    pub slope: f64,
    /// The second derivative b''(η).
    pub curvature: f64,
    /// The factor `total` in b for a logistic family, and the mean e^η for the Poisson family.
    pub total: f64,
    /// For a logistic family, the smaller of the probabilities of a success and of a failure.
    pub smaller_probability: f64,
    /// For a logistic family, 1 if `smaller_probability` is that of a success and −1 if it is that
    /// of a failure. It is zero for the Poisson family.
    pub sign: f64,
}

impl CumulantExpansion {
    /// Returns the expansion for the Poisson family, around the η at which e^η equals `mean`.
    #[inline(always)]
    fn poisson(mean: f64) -> Self {
        Self {
            slope: mean,
            curvature: mean,
            total: mean,
            smaller_probability: 0.0,
            sign: 0.0,
        }
    }

    /// Returns whether b is the Poisson family's exponential, whose curvature always increases with
    /// η.
    pub fn is_poisson(&self) -> bool {
        self.sign == 0.0
    }

    /// Returns the divergence b(η + d) − b(η) − b'(η) d, which is how far b lies above its tangent
    /// at the distance `d`.
    #[inline(always)]
    pub fn divergence(&self, d: f64) -> f64 {
        if self.is_poisson() {
            return self.total * exp_remainder(d);
        }
        // With the success probability p, the divergence is total (ln(1 + p (e^d − 1)) − p d). It
        // is unchanged if p and d become 1 − p and −d, so the smaller probability can be used.
        let d = self.sign * d;
        self.total
            * (vector::ln_1p(self.smaller_probability * (exp_remainder(d) + d))
                - self.smaller_probability * d)
    }
}

/// The part of a count's log probability that depends on η, which is y η − b(η). The default value
/// is zero for every η, and stands for a missing observation.
#[derive(Clone, Copy, Default)]
pub struct CountKernel {
    /// The count y.
    pub count: f64,
    /// The factor `total` in b. It is one for the Poisson family.
    total: f64,
    /// The `offset` in b, or `None` for the Poisson family.
    offset: Option<f64>,
}

impl CountKernel {
    /// Returns the expansion of the cumulant function around `eta`.
    #[inline(always)]
    pub fn cumulant_at(&self, eta: f64) -> CumulantExpansion {
        let Some(offset) = self.offset else {
            return CumulantExpansion::poisson(self.total * vector::exp(eta.min(MAX_PREDICTOR)));
        };
        let odds = vector::exp(-(eta - offset).abs());
        let smaller_probability = odds / (1.0 + odds);
        let sign = if eta < offset { 1.0 } else { -1.0 };
        CumulantExpansion {
            slope: self.total
                * if eta < offset {
                    smaller_probability
                } else {
                    1.0 - smaller_probability
                },
            curvature: self.total * smaller_probability * (1.0 - smaller_probability),
            total: self.total,
            smaller_probability,
            sign,
        }
    }

    /// Returns the η that maximises the kernel, after `correction` has been added to the count and,
    /// in a logistic family, to the number of failures. A positive `correction` keeps the result
    /// finite.
    pub fn best_eta(&self, correction: f64) -> f64 {
        match self.offset {
            None => (self.count + correction).ln(),
            Some(offset) => {
                offset + ((self.count + correction) / (self.total - self.count + correction)).ln()
            }
        }
    }
}

/// Returns ln x! − (x ln x − x), the part of a log factorial that remains after the leading terms
/// of Stirling's formula.
pub fn log_factorial_remainder(x: f64) -> f64 {
    if x == 0.0 {
        0.0
    } else {
        (LN_2PI + x.ln()) / 2.0 + stirling_error(x)
    }
}

/// One count, with the terms of its log probability that do not depend on η computed in advance.
/// The default value stands for a missing observation.
#[derive(Clone, Copy, Default)]
pub struct CountObservation {
    pub kernel: CountKernel,
    /// The log probability of the count in the saturated model, which is its maximum over η.
    pub max_log_probability: f64,
    /// The η that maximises the probability of the count. It is infinite for a count at an end of
    /// its range.
    best_eta: f64,
    /// The expansion of the cumulant function around `best_eta`.
    cumulant: CumulantExpansion,
}

impl CountObservation {
    /// Returns the mean and the precision of a normal approximation to the count's likelihood in η.
    /// A count at an end of its range is first moved inwards by `correction`.
    #[inline(always)]
    pub fn normal_approximation(&self, correction: f64) -> (f64, f64) {
        if self.best_eta.is_finite() {
            return (self.best_eta, self.cumulant.curvature);
        }
        let best_eta = self.kernel.best_eta(correction);
        (best_eta, self.kernel.cumulant_at(best_eta).curvature)
    }

    /// Returns half the deviance at `eta`, which is `max_log_probability` minus the log
    /// probability. It is measured from `best_eta`, so that it stays accurate for huge counts.
    #[inline(always)]
    pub fn half_deviance(&self, eta: f64) -> f64 {
        if self.best_eta.is_finite() {
            return self.cumulant.divergence(eta - self.best_eta);
        }
        // A count at an end of its range has the largest probability one, so the result is minus
        // its log probability.
        match self.kernel.offset {
            None => vector::exp(eta.min(MAX_PREDICTOR)),
            Some(offset) => {
                let logit = (offset - eta) * self.best_eta.signum();
                self.kernel.total * (logit.max(0.0) + vector::ln_1p(vector::exp(-logit.abs())))
            }
        }
    }
}

/// The distribution of a random threshold for η. Its density at the distance d from its mode is
/// `max_density` times exp(−divergence(d)).
pub struct Threshold {
    pub mode: f64,
    pub cumulant: CumulantExpansion,
    pub max_density: f64,
}

impl CountDistribution {
    /// Returns the kernel y η − b(η) of the count `y`.
    pub fn kernel(self, y: f64) -> CountKernel {
        let (total, offset) = match self {
            Self::Poisson => (1.0, None),
            Self::NegativeBinomial { size } => (y + size, Some(size.ln())),
            Self::Binomial { trials } => (trials, Some(0.0)),
        };
        CountKernel {
            count: y,
            total,
            offset,
        }
    }

    /// Returns the count `y` with its precomputed terms. NaN gives a missing observation.
    pub fn observation(self, y: f64) -> CountObservation {
        if y.is_nan() {
            return CountObservation::default();
        }
        let kernel = self.kernel(y);
        // At the best η, the leading terms x ln x − x of the log factorials cancel against the
        // kernel, which leaves their remainders.
        let max_log_probability = match self {
            Self::Poisson => -log_factorial_remainder(y),
            Self::Binomial { trials } => {
                log_factorial_remainder(trials)
                    - log_factorial_remainder(y)
                    - log_factorial_remainder(trials - y)
            }
            Self::NegativeBinomial { size } => {
                log_factorial_remainder(y + size)
                    - log_factorial_remainder(y)
                    - log_factorial_remainder(size)
                    - (y / size).ln_1p()
            }
        };
        let best_eta = if let Self::Binomial { .. } = self {
            kernel.best_eta(0.0)
        } else {
            y.ln()
        };
        CountObservation {
            kernel,
            max_log_probability,
            best_eta,
            cumulant: kernel.cumulant_at(best_eta),
        }
    }

    /// Returns the distribution of the random threshold Z for which P(count ≤ `y` | η) = P(η ≤ Z).
    /// `y` must be below the largest possible count.
    ///
    /// Z is the logarithm of a Gamma(y + 1) variable for the Poisson family. For a logistic family
    /// it is the offset plus the logit of a Beta(y + 1, failures) variable.
    pub fn threshold(self, y: f64) -> Threshold {
        let successes = y + 1.0;
        let (failures, mode) = match self {
            Self::Poisson => {
                return Threshold {
                    mode: successes.ln(),
                    cumulant: CumulantExpansion::poisson(successes),
                    max_density: (successes / TAU).sqrt() * (-stirling_error(successes)).exp(),
                };
            }
            Self::NegativeBinomial { size } => (size, successes.ln()),
            Self::Binomial { trials } => (trials - y, (successes / (trials - y)).ln()),
        };
        let total = successes + failures;
        let curvature = successes * failures / total;
        let correction =
            stirling_error(total) - stirling_error(successes) - stirling_error(failures);
        Threshold {
            mode,
            cumulant: CumulantExpansion {
                slope: successes,
                curvature,
                total,
                smaller_probability: successes.min(failures) / total,
                sign: if successes < failures { 1.0 } else { -1.0 },
            },
            max_density: (curvature / TAU).sqrt() * correction.exp(),
        }
    }

    /// Returns the largest possible count, which is infinite except for the binomial family.
    pub fn max_count(self) -> f64 {
        match self {
            Self::Binomial { trials } => trials,
            _ => f64::INFINITY,
        }
    }

    /// Returns the mean of the count given `eta`, which is the inverse link function.
    pub fn mean(self, eta: f64) -> f64 {
        match self {
            Self::Binomial { trials } => trials / (1.0 + (-eta).exp()),
            _ => eta.exp(),
        }
    }

    /// Returns the η at which the count has this `mean`, which is the link function.
    pub fn link(self, mean: f64) -> f64 {
        match self {
            Self::Binomial { trials } => (mean / (trials - mean)).ln(),
            _ => mean.ln(),
        }
    }

    /// Returns the variance of a count that has this `mean`.
    pub fn variance(self, mean: f64) -> f64 {
        match self {
            Self::Poisson => mean,
            Self::NegativeBinomial { size } => mean + mean * mean / size,
            Self::Binomial { trials } => mean * (1.0 - mean / trials.max(1.0)),
        }
    }

    /// Returns the distribution of Y − 1 when the probability of each count Y is weighted by Y, and
    /// the amount to add to η for that distribution.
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

    /// Draws a count given `eta`.
    pub fn draw(self, eta: f64, rng: &mut Rng) -> f64 {
        match self {
            Self::Poisson => random::poisson(rng, eta.exp()),
            Self::NegativeBinomial { size } => {
                let mean = eta.exp() * random::gamma(rng, size) / size;
                random::poisson(rng, mean)
            }
            Self::Binomial { trials } => {
                let binomial = rand_distr::Binomial::new(trials as u64, 1.0 / (1.0 + (-eta).exp()));
                binomial.map_or(f64::NAN, |binomial| rng.sample(binomial) as f64)
            }
        }
    }
}
