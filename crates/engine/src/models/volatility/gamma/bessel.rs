//! The two distributions of the gamma stochastic volatility model that involve the modified Bessel
//! function I: the noncentral chi transition density, and the Bessel distribution of the count
//! between two states.
//!
//! With 2 nu degrees of freedom and noncentrality m, the noncentral chi density is
//!
//! ```text
//! p(r) = r^(2 nu − 1) exp(−(r² + m²) / 2) I_order(x) / x^order,   x = m r,   order = nu − 1
//! ```
//!
//! I is computed by its power series for a small order and argument, and otherwise by Debye's
//! uniform asymptotic expansion. A tile holds the 8 x 8 transitions between two blocks of grid
//! nodes.

use std::f64::consts::{LN_2, TAU};
use std::sync::LazyLock;

use crate::filter::grid::Tile;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::ln_gamma;
use crate::numeric::vector;

/// Debye's expansion is used where √(order² + x²) is at least this, and the power series elsewhere.
const DEBYE_THRESHOLD: f64 = 25.0;
/// The number of terms that Debye's expansion needs for full precision at `DEBYE_THRESHOLD`.
const DEBYE_TERMS: usize = 11;
/// The number of terms that the power series needs for full precision at `DEBYE_THRESHOLD`.
const SERIES_TERMS: usize = 44;
/// The flat part of the rejection envelope of the Bessel distribution extends this many standard
/// deviations on each side of the mode. Three proposals in four are then accepted.
const ENVELOPE_HALF_WIDTH_SDS: f64 = 1.1;

/// The coefficients of Debye's polynomials (DLMF 10.41.9). Row k holds u_k(p) / p^k in powers of
/// p², lowest first.
static DEBYE_POLYNOMIALS: LazyLock<[[f64; DEBYE_TERMS]; DEBYE_TERMS]> = LazyLock::new(|| {
    let mut table = [[0.0; DEBYE_TERMS]; DEBYE_TERMS];
    table[0][0] = 1.0;
    for k in 0..DEBYE_TERMS - 1 {
        for i in 0..=k {
            let power = (k + 2 * i) as f64;
            table[k + 1][i] += table[k][i] * (power / 2.0 + 1.0 / (8.0 * (power + 1.0)));
            table[k + 1][i + 1] -= table[k][i] * (power / 2.0 + 5.0 / (8.0 * (power + 3.0)));
        }
    }
    table
});

/// The noncentral chi distribution with 2 nu degrees of freedom, for any noncentrality.
pub struct NoncentralChi {
    /// The order nu − 1 of the Bessel function.
    order: f64,
    /// The log of the power series' leading factor, 1 / (2^order Γ(nu)).
    log_constant: f64,
    /// The coefficients 1 / (k! (nu)_k) of the power series in x² / 4, where (nu)_k is the rising
    /// factorial.
    series_coefficients: [f64; SERIES_TERMS],
    /// The coefficients of Debye's sum as one polynomial in 1 / √(order² + x²), lowest power first.
    debye_coefficients: [f64; 3 * DEBYE_TERMS - 2],
}

impl NoncentralChi {
    /// Computes the coefficients of both expansions, which depend only on `nu`.
    pub fn new(nu: f64) -> Self {
        let mut series_coefficients = [1.0; SERIES_TERMS];
        for k in 1..SERIES_TERMS {
            series_coefficients[k] =
                series_coefficients[k - 1] / (k as f64 * (nu + k as f64 - 1.0));
        }
        let order = nu - 1.0;
        let mut debye_coefficients = [0.0; 3 * DEBYE_TERMS - 2];
        for (k, polynomial) in DEBYE_POLYNOMIALS.iter().enumerate() {
            for i in 0..=k {
                debye_coefficients[k + 2 * i] += polynomial[i] * order.powi(2 * i as i32);
            }
        }
        Self {
            order,
            log_constant: -order * LN_2 - ln_gamma(nu),
            series_coefficients,
            debye_coefficients,
        }
    }

    /// Returns, for each entry of a tile, the density at `r` for the noncentrality `m`, with the
    /// factor r^(2 nu − 1) replaced by `exp(log_factor)`. The caller can thus include a quadrature
    /// weight.
    ///
    /// Both `r` and `m` must be smallest in the first entry and largest in the last.
    #[inline(always)]
    pub fn densities(&self, m: &Tile, r: &Tile, log_factor: &Tile) -> Tile {
        let mut tile = [0.0; 64];
        let order = self.order;
        let min_debye_x_squared = DEBYE_THRESHOLD * DEBYE_THRESHOLD - order * order;
        let min_x = m[0] * r[0];
        let max_x = m[63] * r[63];
        // A tile may straddle the threshold, in which case both expansions are evaluated and each
        // entry takes its own.
        let mut argument = tile;
        if min_x * min_x < min_debye_x_squared {
            for i in 0..tile.len() {
                argument[i] = (m[i] * r[i]).min(DEBYE_THRESHOLD).powi(2) / 4.0;
            }
            // Smaller arguments need fewer terms.
            let terms = ((if max_x < 0.01 {
                4.0
            } else {
                10.0 + 1.7 * max_x
            }) as usize)
                .min(SERIES_TERMS);
            let sums = evaluate_polynomial(&self.series_coefficients[..terms], &argument);
            for i in 0..tile.len() {
                tile[i] = sums[i]
                    * vector::exp(
                        log_factor[i] + self.log_constant - (r[i] * r[i] + m[i] * m[i]) / 2.0,
                    );
            }
        }
        if max_x * max_x >= min_debye_x_squared {
            for i in 0..tile.len() {
                argument[i] = 1.0 / (order * order + (m[i] * r[i]).powi(2)).sqrt();
            }
            let sums = evaluate_polynomial(&self.debye_coefficients, &argument);
            for i in 0..tile.len() {
                let x = m[i] * r[i];
                let root = 1.0 / argument[i];
                // With root = √(order² + x²), Debye's expansion is
                //   I_order(x) / x^order ≈ sum × exp(root) / ((order + root)^order √(2π root)).
                // To avoid cancellation, root − x is written as order² / (root + x).
                let exponent = log_factor[i] - (r[i] - m[i]).powi(2) / 2.0
                    + order * (order / (root + x) - vector::ln(order + root));
                let value = sums[i] * vector::exp(exponent) * (argument[i] * (1.0 / TAU)).sqrt();
                tile[i] = if x * x >= min_debye_x_squared {
                    value
                } else {
                    tile[i]
                };
            }
        }
        tile
    }
}

/// Evaluates a polynomial at every entry of a tile, by Horner's rule. The `coefficients` start with
/// the lowest power.
#[inline(always)]
fn evaluate_polynomial(coefficients: &[f64], arguments: &Tile) -> Tile {
    let mut sums = [0.0; 64];
    for coefficient in coefficients.iter().rev() {
        for (sum, x) in sums.iter_mut().zip(arguments) {
            *sum = *sum * x + coefficient;
        }
    }
    sums
}

/// The Bessel distribution of a count z, with probabilities P(z) proportional to lambda^z / (z!
/// Γ(nu + z)).
struct BesselDistribution {
    nu: f64,
    inverse_lambda: f64,
    /// The most probable count.
    mode: f64,
}

/// One tail of the rejection envelope: a geometric bound on P(z) / P(mode), from some count
/// outwards.
struct GeometricTail {
    /// The count in the tail that is nearest to the mode.
    first_count: f64,
    /// The bound at `first_count`, which is exact there. It is zero if that count is negative.
    first_bound: f64,
    /// The factor by which the bound falls with each step away from the mode.
    ratio: f64,
}

impl GeometricTail {
    /// Returns the sum of the bound over the whole tail.
    fn mass(&self) -> f64 {
        self.first_bound / (1.0 - self.ratio)
    }
}

impl BesselDistribution {
    /// Returns P(z − 1) / P(z).
    fn backward_ratio(&self, z: f64) -> f64 {
        z * (self.nu + (z - 1.0)) * self.inverse_lambda
    }

    /// Returns P(z) / P(mode) at the counts `distance` below and above the mode. The first is zero
    /// if its count is negative.
    fn ratios_at_distance(&self, distance: u32) -> [f64; 2] {
        let mut lower_count = self.mode;
        let mut upper_count = self.mode;
        let mut lower_ratio = 1.0;
        let mut upper_reciprocal = 1.0;
        for _ in 0..distance {
            upper_count += 1.0;
            upper_reciprocal *= self.backward_ratio(upper_count);
            // The backward ratio of zero is zero, which makes the product zero from there on.
            lower_ratio *= self.backward_ratio(lower_count);
            lower_count -= 1.0;
        }
        [lower_ratio, 1.0 / upper_reciprocal]
    }

    /// Returns P(z) / P(mode).
    fn ratio_to_mode(&self, z: f64) -> f64 {
        let mut product = 1.0;
        let mut count = z.min(self.mode);
        for _ in 0..(z - self.mode).abs() as usize {
            count += 1.0;
            product *= self.backward_ratio(count);
        }
        if z > self.mode {
            1.0 / product
        } else {
            product
        }
    }
}

/// A rejection sampler of the Bessel distribution, whose probabilities are proportional to lambda^z
/// / (z! Γ(nu + z)).
///
/// The distribution is log-concave, so an envelope that is flat around the mode and has two
/// geometric tails bounds it.
pub struct BesselSampler {
    distribution: BesselDistribution,
    lower: GeometricTail,
    upper: GeometricTail,
    /// The smallest count of the flat part.
    flat_start: f64,
    lower_mass: f64,
    total_mass: f64,
}

impl BesselSampler {
    /// Computes the envelope of the distribution with these parameters.
    #[inline]
    pub fn new(nu: f64, lambda: f64) -> Self {
        // The mode is the largest z with z (nu + z − 1) ≤ lambda, and the variance is about
        // lambda / (root + 1).
        let root = ((nu - 1.0).powi(2) + 4.0 * lambda).sqrt();
        let distribution = BesselDistribution {
            nu,
            inverse_lambda: 1.0 / lambda,
            mode: ((root - (nu - 1.0)) / 2.0) as i64 as f64,
        };
        let mode = distribution.mode;
        let distance = (ENVELOPE_HALF_WIDTH_SDS * (lambda / (root + 1.0)).sqrt()) as u32 + 1;
        let half_width = f64::from(distance);
        let [lower_bound, upper_bound] = distribution.ratios_at_distance(distance);
        let lower = GeometricTail {
            first_count: mode - half_width,
            first_bound: lower_bound,
            ratio: distribution.backward_ratio((mode - half_width).max(0.0)),
        };
        let upper = GeometricTail {
            first_count: mode + half_width,
            first_bound: upper_bound,
            ratio: 1.0 / distribution.backward_ratio(mode + half_width + 1.0),
        };
        let flat_start = (lower.first_count + 1.0).max(0.0);
        let lower_mass = lower.mass();
        Self {
            total_mass: upper.first_count - flat_start + lower_mass + upper.mass(),
            distribution,
            lower,
            upper,
            flat_start,
            lower_mass,
        }
    }

    /// Draws a count.
    #[inline]
    pub fn draw(&self, rng: &mut Rng) -> f64 {
        // The envelope is undefined only if lambda is zero or nearly so, or is not finite.
        if !self.total_mass.is_finite() {
            return self.distribution.mode;
        }
        let flat_mass = self.upper.first_count - self.flat_start;
        loop {
            let position = self.total_mass * random::uniform(rng);
            let mut z = self.flat_start + (position as i64) as f64;
            let mut bound = 1.0;
            if position >= flat_mass {
                let is_lower = position < flat_mass + self.lower_mass;
                let side = if is_lower { &self.lower } else { &self.upper };
                let steps = (random::uniform(rng).ln() / side.ratio.ln()) as i32;
                z = side.first_count + f64::from(if is_lower { -steps } else { steps });
                bound = side.first_bound * side.ratio.powi(steps);
            }
            if z >= 0.0 && bound * random::uniform(rng) <= self.distribution.ratio_to_mode(z) {
                return z;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use tractable_core::stats;
    use tractable_core::testing::assert_mean;

    use super::*;

    #[test]
    fn drawn_counts_follow_the_bessel_distribution() {
        let mut rng = random::seeded(1);
        for (nu, lambda) in [
            (0.05, 0.02),
            (0.3, 2.0),
            (1.0, 1.0),
            (2.5, 1e4),
            (80.0, 30.0),
        ] {
            let log_mass = |z: f64| z * f64::ln(lambda) - ln_gamma(z + 1.0) - ln_gamma(nu + z);
            let log_masses: Vec<f64> = (0..300).map(|z| log_mass(f64::from(z))).collect();
            let log_total = stats::log_sum_exp(&log_masses);
            let draws: Vec<f64> = (0..40_000)
                .map(|_| BesselSampler::new(nu, lambda).draw(&mut rng))
                .collect();
            let mut cdf = 0.0;
            for (z, log_weight) in log_masses.iter().enumerate() {
                cdf += (log_weight - log_total).exp();
                if (0.002..0.998).contains(&cdf) {
                    let is_below = draws.iter().map(|&draw| f64::from(draw <= z as f64));
                    assert_mean(is_below, cdf, "the distribution function");
                }
            }
        }
    }
}
