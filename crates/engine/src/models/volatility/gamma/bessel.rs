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

use crate::filter::lattice::Tile;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::ln_gamma;
use crate::numeric::vector;

/// Debye's expansion is used where √(order² + x²) is at least this, and the power series elsewhere.
const DEBYE_FROM: f64 = 25.0;
/// The number of terms that Debye's expansion needs for full precision at `DEBYE_THRESHOLD`.
const DEBYE_TERMS: usize = 11;
/// The number of terms that the power series needs for full precision at `DEBYE_THRESHOLD`.
const SERIES_TERMS: usize = 44;
/// The flat part of the rejection envelope of the Bessel distribution extends this many standard
/// deviations on each side of the mode. Three proposals in four are then accepted.
const FLAT_TOP: f64 = 1.1;

/// The coefficients of Debye's polynomials (DLMF 10.41.9). Row k holds u_k(p) / p^k in powers of
/// p², lowest first.
static DEBYE: LazyLock<[[f64; DEBYE_TERMS]; DEBYE_TERMS]> = LazyLock::new(|| {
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
    series: [f64; SERIES_TERMS],
    /// The coefficients of Debye's sum as one polynomial in 1 / √(order² + x²), lowest power first.
    debye: [f64; 3 * DEBYE_TERMS - 2],
}

impl NoncentralChi {
    /// Computes the coefficients of both expansions, which depend only on `nu`.
    pub fn new(nu: f64) -> Self {
        let mut series = [1.0; SERIES_TERMS];
        for k in 1..SERIES_TERMS {
            series[k] = series[k - 1] / (k as f64 * (nu + k as f64 - 1.0));
        }
        let order = nu - 1.0;
        let mut debye = [0.0; 3 * DEBYE_TERMS - 2];
        for (k, polynomial) in DEBYE.iter().enumerate() {
            for i in 0..=k {
                debye[k + 2 * i] += polynomial[i] * order.powi(2 * i as i32);
            }
        }
        Self {
            order,
            log_constant: -order * LN_2 - ln_gamma(nu),
            series,
            debye,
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
        let switch = DEBYE_FROM * DEBYE_FROM - order * order;
        let least = m[0] * r[0];
        let most = m[63] * r[63];
        let mut argument = tile;
        if least * least < switch {
            for i in 0..tile.len() {
                argument[i] = (m[i] * r[i]).min(DEBYE_FROM).powi(2) / 4.0;
            }
            // Smaller arguments need fewer terms.
            let terms =
                ((if most < 0.01 { 4.0 } else { 10.0 + 1.7 * most }) as usize).min(SERIES_TERMS);
            let sums = polynomial(&self.series[..terms], &argument);
            for i in 0..tile.len() {
                tile[i] = sums[i]
                    * vector::exp(
                        log_factor[i] + self.log_constant - (r[i] * r[i] + m[i] * m[i]) / 2.0,
                    );
            }
        }
        if most * most >= switch {
            for i in 0..tile.len() {
                argument[i] = 1.0 / (order * order + (m[i] * r[i]).powi(2)).sqrt();
            }
            let sums = polynomial(&self.debye, &argument);
            for i in 0..tile.len() {
                let x = m[i] * r[i];
                let root = 1.0 / argument[i];
                let log = log_factor[i] - (r[i] - m[i]).powi(2) / 2.0
                    + order * (order / (root + x) - vector::ln(order + root));
                let value = sums[i] * vector::exp(log) * (argument[i] * (1.0 / TAU)).sqrt();
                tile[i] = if x * x >= switch { value } else { tile[i] };
            }
        }
        tile
    }
}

/// Evaluates a polynomial at every entry of a tile, by Horner's rule. The `coefficients` start with
/// the lowest power.
#[inline(always)]
fn polynomial(coefficients: &[f64], at: &Tile) -> Tile {
    let mut sums = [0.0; 64];
    for coefficient in coefficients.iter().rev() {
        for (sum, x) in sums.iter_mut().zip(at) {
            *sum = *sum * x + coefficient;
        }
    }
    sums
}

/// The Bessel distribution of a count z, with probabilities P(z) proportional to lambda^z / (z!
/// Γ(nu + z)).
struct Counts {
    nu: f64,
    inverse_rate: f64,
    /// The most probable count.
    mode: f64,
}

/// One tail of the rejection envelope: a geometric bound on P(z) / P(mode), from some count
/// outwards.
struct Tail {
    /// The count in the tail that is nearest to the mode.
    first: f64,
    /// The bound at `first_count`, which is exact there. It is zero if that count is negative.
    height: f64,
    /// The factor by which the bound falls with each step away from the mode.
    ratio: f64,
}

impl Tail {
    /// Returns the sum of the bound over the whole tail.
    fn mass(&self) -> f64 {
        self.height / (1.0 - self.ratio)
    }
}

impl Counts {
    /// Returns P(z − 1) / P(z).
    fn fall(&self, z: f64) -> f64 {
        z * (self.nu + (z - 1.0)) * self.inverse_rate
    }

    /// Returns P(z) / P(mode).
    fn height(&self, z: f64) -> f64 {
        let mut product = 1.0;
        let mut count = z.min(self.mode);
        for _ in 0..(z - self.mode).abs() as usize {
            count += 1.0;
            product *= self.fall(count);
        }
        if z > self.mode {
            1.0 / product
        } else {
            product
        }
    }
}

/// Draws a count z from the Bessel distribution, whose probabilities are proportional to lambda^z /
/// (z! Γ(nu + z)).
///
/// The method is rejection sampling. The distribution is log-concave, so an envelope that is flat
/// around the mode and has two geometric tails bounds it.
pub fn draw_count(rng: &mut Rng, nu: f64, rate: f64) -> f64 {
    if rate < f64::MIN_POSITIVE {
        return 0.0;
    }
    let root = ((nu - 1.0).powi(2) + 4.0 * rate).sqrt();
    let counts = Counts {
        nu,
        inverse_rate: 1.0 / rate,
        mode: ((root - (nu - 1.0)) / 2.0) as u64 as f64,
    };
    let reach = ((FLAT_TOP * (rate / (root + 1.0)).sqrt()) as u64 + 1) as f64;
    let tail = |first: f64, ratio: f64| Tail {
        first,
        height: if first < 0.0 {
            0.0
        } else {
            counts.height(first)
        },
        ratio,
    };
    let lower = tail(
        counts.mode - reach,
        counts.fall((counts.mode - reach).max(0.0)),
    );
    let upper = tail(
        counts.mode + reach,
        1.0 / counts.fall(counts.mode + reach + 1.0),
    );
    let lowest = (lower.first + 1.0).max(0.0);
    let flat = upper.first - lowest;
    let lower_mass = lower.mass();
    let total = flat + lower_mass + upper.mass();
    loop {
        let place = total * random::uniform(rng);
        let mut z = lowest + (place as u64) as f64;
        let mut bound = 1.0;
        if place >= flat {
            let is_lower = place < flat + lower_mass;
            let side = if is_lower { &lower } else { &upper };
            let steps = (random::uniform(rng).ln() / side.ratio.ln()) as i32;
            z = side.first + f64::from(if is_lower { -steps } else { steps });
            bound = side.height * side.ratio.powi(steps);
        }
        if !total.is_finite() || (z >= 0.0 && bound * random::uniform(rng) <= counts.height(z)) {
            return z;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tractable_core::stats;
    use tractable_core::testing::assert_mean;

    #[test]
    fn counts_follow_their_law() {
        let mut rng = random::seeded(1);
        for (nu, rate) in [
            (0.05, 0.02),
            (0.3, 2.0),
            (1.0, 1.0),
            (2.5, 1e4),
            (80.0, 30.0),
        ] {
            let log_mass = |z: f64| z * f64::ln(rate) - ln_gamma(z + 1.0) - ln_gamma(nu + z);
            let logs: Vec<f64> = (0..300).map(|z| log_mass(f64::from(z))).collect();
            let total = stats::log_sum_exp(&logs);
            let draws: Vec<f64> = (0..40_000)
                .map(|_| draw_count(&mut rng, nu, rate))
                .collect();
            let mut below = 0.0;
            for (z, log) in logs.iter().enumerate() {
                below += (log - total).exp();
                if (0.002..0.998).contains(&below) {
                    let is_below = draws.iter().map(|&draw| f64::from(draw <= z as f64));
                    assert_mean(is_below, below, "the distribution function");
                }
            }
        }
    }
}
