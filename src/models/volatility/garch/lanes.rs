//! The GARCH likelihood with one parameter point in each lane.
//!
//! One point waits on its own recursion, and then takes two logarithms a period. Here the lanes fill
//! that wait, and a run of periods shares one logarithm: that of the product of its terms.
//!
//! ```text
//! ln σ² + (nu + 1) ln(1 + e² / ((nu - 2) σ²)) = (nu + 1) ln(σ² + e² / (nu - 2)) - nu ln σ²
//! ```

use std::array::from_fn;

use super::dynamics::Parameters;
use crate::models::mean::{CHUNK, Residuals};
use crate::numeric::special::student_log_peak;
use crate::numeric::vector;

/// The points in a batch: one vector of the widest kind, or enough narrower ones to fill the wait.
pub const WIDTH: usize = 8;
/// The periods that share a logarithm. Their product holds variances up to 10^9 times as large or
/// as small as the typical one.
const RUN: usize = 32;
/// With more degrees of freedom, the two logarithms would cancel too many digits.
const MOST_DF: f64 = 1e5;

type Lanes = [f64; WIDTH];

/// The recursion in all lanes, with variances in units of the typical one.
struct Recursion {
    omega: Lanes,
    /// The weight on a squared residual after a rise, and after a fall.
    rise: Lanes,
    fall: Lanes,
    beta: Lanes,
    persistence: Lanes,
    /// Turns a squared residual into its part of the misfit.
    misfit_weight: Lanes,
    variance: Lanes,
    /// Σ ln σ².
    log_variances: Lanes,
    /// Σ e² / σ², or for Student t shocks Σ ln(σ² + e² / (nu - 2)).
    misfit: Lanes,
}

/// NaN where a product has left the normal numbers.
#[inline(always)]
fn checked_ln(product: f64) -> f64 {
    vector::ln(if product >= f64::MIN_POSITIVE {
        product
    } else {
        f64::NAN
    })
}

impl Recursion {
    /// Takes in one run of periods.
    #[inline(always)]
    fn advance<const STUDENT: bool>(&mut self, residuals: &[Lanes], observed: &[bool]) {
        let mut variance = self.variance;
        let mut variances = [1.0; WIDTH];
        let mut misfit = [if STUDENT { 1.0 } else { 0.0 }; WIDTH];
        for (e, &observed) in residuals.iter().zip(observed) {
            if !observed {
                variance = from_fn(|i| self.omega[i] + self.persistence[i] * variance[i]);
                continue;
            }
            for i in 0..WIDTH {
                let square = e[i] * e[i];
                variances[i] *= variance[i];
                if STUDENT {
                    misfit[i] *= variance[i] + self.misfit_weight[i] * square;
                } else {
                    misfit[i] += self.misfit_weight[i] * square / variance[i];
                }
                let weight = if e[i] < 0.0 {
                    self.fall[i]
                } else {
                    self.rise[i]
                };
                variance[i] = (self.omega[i] + weight * square) + self.beta[i] * variance[i];
            }
        }
        self.variance = variance;
        for i in 0..WIDTH {
            self.log_variances[i] += checked_ln(variances[i]);
            self.misfit[i] += if STUDENT {
                checked_ln(misfit[i])
            } else {
                misfit[i]
            };
        }
    }
}

/// The log-likelihood of each point, all of which have normal shocks or all Student t ones. `first`
/// is the variance of the first period, if that is not the mean squared residual.
pub fn log_likelihoods(
    points: &[Parameters],
    first: Option<f64>,
    residuals: &Residuals,
) -> Vec<Option<f64>> {
    let unit = residuals.typical_variance;
    let is_student = points[0].df.is_finite();
    let observations = residuals.observations as f64;
    let point = |lane: usize| points[lane.min(points.len() - 1)];
    let first_variance = |lane: usize| match first {
        Some(variance) => variance,
        None => residuals.mean_square(lane.min(points.len() - 1)),
    };
    let mut recursion = Recursion {
        omega: from_fn(|i| point(i).omega / unit),
        rise: from_fn(|i| point(i).alpha / unit),
        fall: from_fn(|i| (point(i).alpha + point(i).gamma) / unit),
        beta: from_fn(|i| point(i).beta),
        persistence: from_fn(|i| point(i).persistence()),
        misfit_weight: from_fn(|i| 1.0 / (unit * if is_student { point(i).df - 2.0 } else { 1.0 })),
        variance: from_fn(|i| first_variance(i) / unit),
        log_variances: [0.0; WIDTH],
        misfit: [0.0; WIDTH],
    };
    let coefficients = residuals.coefficients::<WIDTH>();
    let mut room = [[0.0; WIDTH]; CHUNK];
    vector::vectorised(
        #[inline(always)]
        || {
            for (number, observed) in residuals.observed.chunks(CHUNK).enumerate() {
                let chunk = residuals.chunk(&coefficients, number * CHUNK, &mut room);
                for (e, observed) in chunk.chunks(RUN).zip(observed.chunks(RUN)) {
                    if is_student {
                        recursion.advance::<true>(e, observed);
                    } else {
                        recursion.advance::<false>(e, observed);
                    }
                }
            }
        },
    );
    let log_likelihood = |(lane, point): (usize, &Parameters)| {
        let log_variances = recursion.log_variances[lane];
        let deviance = if is_student {
            (point.df + 1.0) * recursion.misfit[lane] - point.df * log_variances
        } else {
            recursion.misfit[lane] + log_variances
        };
        let constant = student_log_peak(point.df) - (unit * point.squared_scale()).ln() / 2.0;
        let value = observations * constant - deviance / 2.0;
        let is_accurate = value.is_finite() && !(is_student && point.df > MOST_DF);
        is_accurate.then_some(value)
    };
    points.iter().enumerate().map(log_likelihood).collect()
}
