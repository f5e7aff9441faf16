//! Leverage for inverse-gamma stochastic volatility. It is not in León-González and Majoni (2023),
//! and is defined so that their closed form still holds.
//!
//! The variance of the residual e_t is 1 / (b2 k_t), with k_t ~ Gamma(n/2 + z_t, rate 1/2). The
//! residual multiplies the mean of the next count by a factor g_t:
//!
//! ```text
//! z_{t+1} ~ Poisson(rho² g_t k_t / 2),   g_t = (u + √(1 + u²))²,   u = leverage √b2 e_t / 2
//! ```
//!
//! Let a = (n + 1) / 2 and q = b2 e². Given z_t = h, the residual is Student t, and the next count
//! j is then negative binomial with the size a + h and the odds rho² g / (1 + q). This is the
//! transition matrix of a zero residual with its rows and columns scaled, which is what the filter
//! calls a `LeverageScaling`:
//!
//! ```text
//! P(j | h, e) = P(j | h, 0) ((1 + q) s)^(a + h) (g s)^j,   s = (1 + rho²) / (1 + q + rho² g)
//! ```

use std::f64::consts::{FRAC_PI_2, PI, TAU};

use super::{Count, InverseGamma};
use crate::filter::feedback::Twist;
use crate::filter::lattice::{LANES, Tile, Tiltable};
use crate::numeric::special::ln_gamma_ratio;
use crate::numeric::vector;

/// Minus the log of the error allowed in integrating out a future residual. It applies both to the
/// trapezoid rule and to the mass that is left out in the tails.
const EXPONENT: f64 = 24.0;
/// The largest number of quadrature points on each side of zero. A tiny n has tails that no rule
/// could cover, and this many points reach 10^100.
const MOST_POINTS: i32 = 1_000;

/// Returns the factor g, given `scaled_residual` = √b2 e.
#[inline(always)]
pub fn boost(leverage: f64, scaled: f64) -> f64 {
    let u = leverage * scaled / 2.0;
    // For a negative u, the sum u + √(1 + u²) would cancel, so g(u) = 1 / g(−u) is used.
    let root = u.abs() + (1.0 + u * u).sqrt();
    let square = root * root;
    if u < 0.0 { 1.0 / square } else { square }
}

/// The logs of the two factors by which one residual scales the transition matrix.
struct Gains {
    /// ln((1 + q) s), which is multiplied by a + h for the origin count h.
    departure: f64,
    /// ln(g s), which is multiplied by the destination count j.
    arrival: f64,
}

impl InverseGamma {
    /// Returns the scaling of the transition matrix after a residual, given `scaled_residual` = √b2
    /// e.
    #[inline(always)]
    fn gains(&self, leverage: f64, scaled: f64) -> Gains {
        let boost = boost(leverage, scaled);
        let fit = 1.0 + scaled * scaled;
        let shrinkage = (1.0 + self.rho2) / (fit + self.rho2 * boost);
        Gains {
            departure: vector::ln(fit * shrinkage),
            arrival: vector::ln(boost * shrinkage),
        }
    }

    /// Returns the scaling of the transition matrix after each residual in `e`. Its entries are NaN
    /// where the residual is missing.
    pub(super) fn twist(&self, leverage: f64, e: &[f64]) -> Twist {
        let root = self.b2.sqrt();
        let mut departures = e.to_vec();
        let mut arrivals = e.to_vec();
        vector::vectorised(
            #[inline(always)]
            || self.write_gains(leverage, root, &mut departures, &mut arrivals),
        );
        Twist {
            shape: self.shape(true),
            departures,
            arrivals,
        }
    }

    /// Replaces the residuals, which both slices hold on entry, by their two log scale factors.
    /// This is a separate function so that the compiler knows that the slices do not overlap.
    #[inline(always)]
    fn write_gains(&self, leverage: f64, root: f64, departures: &mut [f64], arrivals: &mut [f64]) {
        for (departure, arrival) in departures.iter_mut().zip(arrivals) {
            let gains = self.gains(leverage, root * *departure);
            *departure = gains.departure;
            *arrival = gains.arrival;
        }
    }

    /// Returns the transition probabilities between two blocks of nodes with the residual
    /// integrated out, as a forecast period needs. It uses the trapezoid rule in v, where √b2 e =
    /// sinh v.
    #[inline(always)]
    pub(super) fn averaged_tile(
        &self,
        leverage: f64,
        from: &[Count; LANES],
        to: &[Count; LANES],
    ) -> Tile {
        let logs = self.log_tile(from, to);
        let [least_df, most_df] = [0, LANES - 1].map(|lane| self.n + 2.0 * from[lane].count);
        // The integrand is nearly normal where the counts are large, and has branch points off the
        // real axis. Each of these limits the step.
        let precision = most_df * (1.0 + leverage * leverage / 4.0);
        let strip = (2.0 / leverage.abs()).min(FRAC_PI_2);
        let step = (TAU / (2.0 * EXPONENT * precision).sqrt()).min(TAU * strip / EXPONENT);
        let reach = (EXPONENT / least_df).min(EXPONENT.powi(2)).exp().acosh();
        let points = ((reach / step) as i32 + 1).min(MOST_POINTS);
        let constants = from
            .map(|site| ln_gamma_ratio(self.n / 2.0 + site.count, 0.5) + (step / PI.sqrt()).ln());
        let counts = to.map(|site| site.count);
        let mut tile = [0.0; LANES * LANES];
        for point in -points..=points {
            let v = f64::from(point) * step;
            let gains = self.gains(leverage, v.sinh());
            let log_cosh = v.cosh().ln();
            let rows = vector::groups_mut::<LANES>(&mut tile)
                .iter_mut()
                .zip(vector::groups::<LANES>(&logs));
            for (origin, (row, logs)) in rows.enumerate() {
                let count = from[origin].count;
                let shared = constants[origin] - (self.n + 2.0 * count) * log_cosh
                    + (self.shape(true) + count) * gains.departure;
                for lane in 0..LANES {
                    row[lane] += vector::exp(logs[lane] + shared + counts[lane] * gains.arrival);
                }
            }
        }
        tile
    }
}
