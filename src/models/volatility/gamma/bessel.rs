//! The modified Bessel function I inside the noncentral chi density, and the Bessel law of counts.

use std::f64::consts::{LN_2, TAU};
use std::sync::LazyLock;

use crate::filter::lattice::Tile;
use crate::numeric::random::{self, Rng};
use crate::numeric::special::ln_gamma;
use crate::numeric::vector;

/// Debye's expansion is used where order² + x² exceeds the square of this, and the series below.
const DEBYE_FROM: f64 = 25.0;
/// The terms that each needs for full precision at that switch.
const DEBYE_TERMS: usize = 11;
const SERIES_TERMS: usize = 44;
/// Counts whose mass is below this share of the mode's are never drawn.
const NEGLIGIBLE: f64 = 1e-14;

/// Debye's polynomials u_k(p) / p^k in powers of p², lowest first (DLMF 10.41.9).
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

/// The noncentral chi law with 2 nu degrees of freedom.
pub struct NoncentralChi {
    order: f64,
    log_constant: f64,
    /// 1 / (k! (nu)_k).
    series: [f64; SERIES_TERMS],
    /// Debye's sum as one polynomial in 1 / √(order² + x²), lowest power first.
    debye: [f64; 3 * DEBYE_TERMS - 2],
}

impl NoncentralChi {
    /// Works out the coefficients that every density shares.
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

    /// The density at `r` for noncentrality `m`, with r^(2 nu - 1) replaced by `exp(log_factor)`.
    /// Both `r` and `m` rise along the tile.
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

/// A polynomial, lowest power first, at every entry of a tile.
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

/// Where a scan of the counts ended.
struct Scanned {
    /// The mass passed, relative to that of the mode.
    mass: f64,
    count: f64,
}

/// Visits the counts upwards from the mode and then downwards, until their mass passes `stop`.
fn scan(nu: f64, rate: f64, stop: f64) -> Scanned {
    let mode = (((nu - 1.0).powi(2) + 4.0 * rate).sqrt() / 2.0 - (nu - 1.0) / 2.0)
        .floor()
        .max(0.0);
    let mut scanned = Scanned {
        mass: 1.0,
        count: mode,
    };
    for direction in [1.0, -1.0] {
        let mut z = mode;
        let mut mass = 1.0;
        while scanned.mass < stop && mass > NEGLIGIBLE && z + direction >= 0.0 {
            mass *= if direction > 0.0 {
                rate / ((z + 1.0) * (nu + z))
            } else {
                z * (nu + z - 1.0) / rate
            };
            z += direction;
            scanned = Scanned {
                mass: scanned.mass + mass,
                count: z,
            };
        }
    }
    scanned
}

/// A count z with probability proportional to rate^z / (z! Γ(nu + z)).
pub fn draw_count(rng: &mut Rng, nu: f64, rate: f64) -> f64 {
    let total = scan(nu, rate, f64::INFINITY).mass;
    scan(nu, rate, random::uniform(rng) * total).count
}
