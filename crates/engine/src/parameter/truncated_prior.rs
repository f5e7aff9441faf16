//! The density and the quantiles of a scalar prior that is truncated to a parameter's range.

use std::f64::consts::LN_2;

use super::{Prior, Range};
use crate::numeric::special::{
    beta_cdf_at_odds, gamma_cdf, ln_beta, ln_gamma, normal_cdf, student_cdf, student_log_density,
};

/// The smallest probability mass over which a prior is renormalised. A smaller difference of two
/// probabilities has lost most of its digits.
const MIN_MASS: f64 = 1e-9;
/// The bound on the absolute value of the bisection coordinate. Its exponential covers nearly every
/// magnitude of an `f64`.
const MAX_COORDINATE: f64 = 700.0;
/// The number of bisection steps, which is enough to narrow the coordinate to its last digit.
const BISECTIONS: usize = 64;

/// A prior on one number, restricted to the part of its support that lies in a range.
#[derive(Clone, Debug)]
pub struct TruncatedPrior {
    prior: Prior,
    /// The support of the prior before truncation.
    untruncated_support: Range,
    /// The support after truncation, which is an open interval.
    pub support: Range,
    /// The probability that the untruncated prior gives to `support`.
    mass: f64,
    /// The probability that the untruncated prior gives to the domain over which it is
    /// renormalised. The density is divided by it.
    domain_mass: f64,
}

impl TruncatedPrior {
    /// Renormalises `prior` over `domain`, and restricts it to `range`. A beta prior is first
    /// stretched over `range`, if that is bounded.
    ///
    /// `range` is narrower than `domain` where the data rule out some values. The density then
    /// integrates to less than one, so the lost mass lowers the marginal likelihood. Returns `None`
    /// if almost no mass is left, or if the prior is flat or for a matrix.
    pub fn new(prior: &Prior, domain: Range, range: Range) -> Option<Self> {
        let untruncated_support = match *prior {
            Prior::Normal { .. } | Prior::StudentT { .. } => Range::REAL,
            Prior::Uniform { low, high } => Range::open(low, high),
            Prior::Beta { .. } if range.is_bounded() => range,
            Prior::Beta { .. } => Range::UNIT_INTERVAL,
            Prior::Flat | Prior::Lkj { .. } | Prior::InverseWishart { .. } => return None,
            _ => Range::POSITIVE,
        };
        let support = Range::open(
            untruncated_support.low.max(range.low),
            untruncated_support.high.min(range.high),
        );
        if support.low >= support.high {
            return None;
        }
        let mut truncated = Self {
            prior: prior.clone(),
            untruncated_support,
            support,
            mass: 1.0,
            domain_mass: 1.0,
        };
        truncated.mass =
            truncated.untruncated_cdf(support.high) - truncated.untruncated_cdf(support.low);
        truncated.domain_mass =
            truncated.untruncated_cdf(domain.high) - truncated.untruncated_cdf(domain.low);
        (truncated.domain_mass > MIN_MASS && truncated.mass > MIN_MASS * MIN_MASS)
            .then_some(truncated)
    }

    /// Returns the prior truncated to `subrange`, which must lie within its support, and
    /// renormalised there. Returns `None` if it has almost no mass there.
    pub fn renormalised_over(&self, subrange: Range) -> Option<Self> {
        let mass = self.untruncated_cdf(subrange.high) - self.untruncated_cdf(subrange.low);
        (mass > MIN_MASS).then(|| Self {
            support: subrange,
            mass,
            domain_mass: mass,
            ..self.clone()
        })
    }

    /// Returns the cumulative distribution function of the prior before truncation.
    fn untruncated_cdf(&self, x: f64) -> f64 {
        let Range { low, high, .. } = self.untruncated_support;
        if !self.untruncated_support.strictly_contains(x) {
            return if x <= low { 0.0 } else { 1.0 };
        }
        match self.prior {
            Prior::Normal { mean, sd } => normal_cdf((x - mean) / sd),
            Prior::StudentT {
                df,
                location,
                scale,
            } => student_cdf(df, (x - location) / scale),
            Prior::Lognormal { log_mean, log_sd } => normal_cdf((x.ln() - log_mean) / log_sd),
            Prior::HalfNormal { sd } => 2.0 * normal_cdf(x / sd) - 1.0,
            Prior::Gamma { shape, rate } => gamma_cdf(shape, rate * x),
            Prior::InverseGamma { shape, scale } => 1.0 - gamma_cdf(shape, scale / x),
            Prior::Exponential { rate } => -(-rate * x).exp_m1(),
            Prior::Uniform { .. } => (x - low) / (high - low),
            Prior::Beta { a, b } => beta_cdf_at_odds(a, b, (x - low) / (high - x)),
            Prior::Flat | Prior::Lkj { .. } | Prior::InverseWishart { .. } => f64::NAN,
        }
    }

    /// Returns the log density at `x`, which is minus infinity outside the support.
    pub fn log_density(&self, x: f64) -> f64 {
        if !self.support.strictly_contains(x) {
            return f64::NEG_INFINITY;
        }
        let Range { low, high, .. } = self.untruncated_support;
        let normal_log_density =
            |x: f64, sd: f64| student_log_density(f64::INFINITY, x / sd) - sd.ln();
        let untruncated = match self.prior {
            Prior::Normal { mean, sd } => normal_log_density(x - mean, sd),
            Prior::StudentT {
                df,
                location,
                scale,
            } => student_log_density(df, (x - location) / scale) - scale.ln(),
            Prior::Lognormal { log_mean, log_sd } => {
                normal_log_density(x.ln() - log_mean, log_sd) - x.ln()
            }
            Prior::HalfNormal { sd } => normal_log_density(x, sd) + LN_2,
            Prior::Gamma { shape, rate } => {
                shape * (rate * x).ln() - x.ln() - rate * x - ln_gamma(shape)
            }
            Prior::InverseGamma { shape, scale } => {
                shape * (scale / x).ln() - x.ln() - scale / x - ln_gamma(shape)
            }
            Prior::Exponential { rate } => rate.ln() - rate * x,
            Prior::Uniform { .. } => -(high - low).ln(),
            Prior::Beta { a, b } => {
                (a - 1.0) * (x - low).ln() + (b - 1.0) * (high - x).ln()
                    - (a + b - 1.0) * (high - low).ln()
                    - ln_beta(a, b)
            }
            Prior::Flat | Prior::Lkj { .. } | Prior::InverseWishart { .. } => f64::NAN,
        };
        untruncated - self.domain_mass.ln()
    }

    /// Maps the bisection coordinate `u` monotonically to the support. Coordinates within
    /// ±`MAX_COORDINATE` reach both very small and very large magnitudes. The map is decreasing if
    /// only the upper end is finite.
    fn value_at_coordinate(&self, u: f64) -> f64 {
        if self.support == Range::REAL {
            1e-100 * u.sinh()
        } else {
            self.support.constrain(u).value
        }
    }

    /// Returns a quantile of the prior conditional on the truncated support, found by bisection.
    pub fn quantile(&self, probability: f64) -> f64 {
        let target = self.untruncated_cdf(self.support.low) + probability * self.mass;
        // `below` is the end of the bracket whose value is below the quantile, whichever way the
        // map runs.
        let mut below = if self.value_at_coordinate(1.0) > self.value_at_coordinate(-1.0) {
            -MAX_COORDINATE
        } else {
            MAX_COORDINATE
        };
        let mut above = -below;
        for _ in 0..BISECTIONS {
            let middle = 0.5 * (below + above);
            if self.untruncated_cdf(self.value_at_coordinate(middle)) < target {
                below = middle;
            } else {
                above = middle;
            }
        }
        self.value_at_coordinate(below)
    }
}

#[cfg(test)]
mod tests {
    use tractable_core::testing::assert_close;

    use super::*;
    use crate::numeric::special::integrate;

    #[test]
    fn truncated_priors_integrate_to_one_and_their_quantiles_invert_the_cdf() {
        let range = Range::open(0.2, 3.0);
        let truncate = |text: &str| TruncatedPrior::new(&Prior::parse(text).unwrap(), range, range);
        for text in [
            "normal(0, 1)",
            "student-t(3, 1, 2)",
            "lognormal(-1, 2)",
            "half-normal(0.7)",
            "gamma(2, 0.25)",
            "inverse-gamma(3, 2)",
            "exponential(4)",
            "uniform(-1, 1)",
            "Beta( 5,1.5 )",
        ] {
            let truncated = truncate(text).unwrap();
            let mass = |upper| {
                integrate(
                    |x| truncated.log_density(x).exp(),
                    truncated.support.low,
                    upper,
                )
            };
            assert_close(mass(truncated.support.high), 1.0, 1e-9, text);
            assert_close(mass(truncated.quantile(0.3)), 0.3, 1e-9, text);
        }
        assert!(truncate("uniform(4, 5)").is_none());
    }
}
