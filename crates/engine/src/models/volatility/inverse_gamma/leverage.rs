//! Leverage, which the paper does not have, and which keeps its closed form.
//!
//! ```text
//! z_{t+1} ~ Poisson(rho² g_t k_t / 2),   g_t = (u + √(1 + u²))²,   u = leverage √b2 e_t / 2
//! ```
//!
//! With q = b2 e², the residual has its Student t density given z_t = h, and the next count is then
//! negative binomial with the size a + h and the odds rho² g / (1 + q). That is the matrix at a zero
//! residual with its rows and its columns scaled: a twist.

use std::f64::consts::{FRAC_PI_2, PI, TAU};

use super::{Count, InverseGamma};
use crate::filter::feedback::Twist;
use crate::filter::lattice::{LANES, Tile, Tiltable};
use crate::numeric::special::ln_gamma_ratio;
use crate::numeric::vector;

/// Minus the log of the error of the rule that integrates a future residual out, and of the mass that
/// it leaves in the tails.
const EXPONENT: f64 = 24.0;
/// A tiny n has tails that no rule could follow. This many points on each side reach 10^100.
const MOST_POINTS: i32 = 1_000;

/// The factor g for the residual `scaled` by √b2.
#[inline(always)]
pub fn boost(leverage: f64, scaled: f64) -> f64 {
    let u = leverage * scaled / 2.0;
    // For a negative u, the sum would cancel.
    let root = u.abs() + (1.0 + u * u).sqrt();
    let square = root * root;
    if u < 0.0 { 1.0 / square } else { square }
}

/// What a twist gains for each count at the origin, and for each at the destination.
struct Gains {
    departure: f64,
    arrival: f64,
}

impl InverseGamma {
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

    /// That of each residual, which is NaN where it is missing.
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

    /// Both slices hold the residuals at first. As arguments they are known not to overlap.
    #[inline(always)]
    fn write_gains(&self, leverage: f64, root: f64, departures: &mut [f64], arrivals: &mut [f64]) {
        for (departure, arrival) in departures.iter_mut().zip(arrivals) {
            let gains = self.gains(leverage, root * *departure);
            *departure = gains.departure;
            *arrival = gains.arrival;
        }
    }

    /// The moves averaged over the residual, by the trapezoid rule in v, where √b2 e = sinh v.
    #[inline(always)]
    pub(super) fn averaged_tile(
        &self,
        leverage: f64,
        from: &[Count; LANES],
        to: &[Count; LANES],
    ) -> Tile {
        let logs = self.log_tile(from, to);
        let [least_df, most_df] = [0, LANES - 1].map(|lane| self.n + 2.0 * from[lane].count);
        // The integrand is about normal where the counts are large, and has branch points off the
        // real axis.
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
