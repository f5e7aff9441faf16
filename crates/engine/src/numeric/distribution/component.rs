//! One normal or (possibly skewed) Student t distribution, as a component of a mixture.

use crate::numeric::random::{self, Rng};
use crate::numeric::special::{student_log_density, student_log_density_at_zero};
use crate::numeric::student::StandardValues;

/// The distribution function and the density of a distribution at one value.
#[derive(Clone, Copy, Default)]
pub struct CdfAndDensity {
    pub cdf: f64,
    pub density: f64,
}

impl CdfAndDensity {
    /// Adds `weight` times the values of one part of a mixture.
    pub fn add_weighted(&mut self, weight: f64, part: Self) {
        self.cdf += weight * part.cdf;
        self.density += weight * part.density;
    }
}

/// One component of a `Mixture`: a two-piece Student t distribution, with its weight in the
/// mixture. It is normal when `df` is infinite, and symmetric when `skew` is zero. With t the
/// standard t density, its density is
///
/// ```text
/// t((y − location) / (scale (1 ∓ skew))) / scale
/// ```
///
/// with the minus sign below the location and the plus sign above it.
#[derive(Clone, Copy, Debug)]
pub struct Component {
    pub weight: f64,
    /// The mode of the component, which is also its mean if `skew` is zero.
    pub location: f64,
    /// The scale parameter, which is the standard deviation only for a symmetric normal component.
    pub scale: f64,
    /// The degrees of freedom.
    pub df: f64,
    /// The skewness parameter, between −1 and 1. The scale is multiplied by 1 − skew below the
    /// location, and by 1 + skew above it.
    pub skew: f64,
}

impl Component {
    /// Returns a normal component of weight one.
    pub fn normal(location: f64, sd: f64) -> Self {
        Self::student(location, sd, f64::INFINITY)
    }

    /// Returns a symmetric Student t component of weight one.
    pub fn student(location: f64, scale: f64, df: f64) -> Self {
        Self {
            weight: 1.0,
            location,
            scale,
            df,
            skew: 0.0,
        }
    }

    /// Returns the component's log density at `y`, without its weight.
    pub fn log_density(&self, y: f64) -> f64 {
        student_log_density(self.df, self.standardised(y)) - self.scale.ln()
    }

    /// Draws one value. A two-piece distribution has the probability (1 − skew) / 2 below its
    /// location.
    pub fn draw(&self, rng: &mut Rng) -> f64 {
        let mut z = random::student(rng, self.df);
        if self.skew != 0.0 {
            let is_below = random::uniform(rng) < (1.0 - self.skew) / 2.0;
            z = z.abs()
                * if is_below {
                    self.skew - 1.0
                } else {
                    self.skew + 1.0
                };
        }
        self.location + self.scale * z
    }

    /// Returns the distance of the mean above the location, in units of the scale. It is
    /// 2 skew E|T| for a standard t variable T, where E|T| = 2 t(0) / (1 − 1 / df).
    fn standardised_mean(&self) -> f64 {
        if self.skew == 0.0 {
            return 0.0;
        }
        4.0 * self.skew * student_log_density_at_zero(self.df).exp() / (1.0 - 1.0 / self.df)
    }

    /// Returns the mean, or NaN for one degree of freedom or fewer.
    pub fn mean(&self) -> f64 {
        if self.df > 1.0 {
            self.location + self.scale * self.standardised_mean()
        } else {
            f64::NAN
        }
    }

    /// Returns the variance, or NaN for two degrees of freedom or fewer.
    pub fn variance(&self) -> f64 {
        if self.df > 2.0 {
            let second_moment = (1.0 + 3.0 * self.skew * self.skew) / (1.0 - 2.0 / self.df);
            self.scale * self.scale * (second_moment - self.standardised_mean().powi(2))
        } else {
            f64::NAN
        }
    }

    /// Returns the factor by which the scale is multiplied on the side of the location where `y`
    /// lies.
    fn side_factor(&self, y: f64) -> f64 {
        if y < self.location {
            1.0 - self.skew
        } else {
            1.0 + self.skew
        }
    }

    /// Returns the distance of `y` from the location, in units of the scale on its side.
    pub fn standardised(&self, y: f64) -> f64 {
        (y - self.location) / (self.scale * self.side_factor(y))
    }

    /// Returns the cdf and the density at `y`, given the `standard` distribution's values at the
    /// standardised `y`.
    #[inline(always)]
    pub fn cdf_and_density(&self, y: f64, standard: StandardValues) -> CdfAndDensity {
        let tail = self.side_factor(y) * standard.tail;
        CdfAndDensity {
            cdf: if y < self.location { tail } else { 1.0 - tail },
            density: standard.density / self.scale,
        }
    }

    /// Returns E max(bound − Y, 0), or NaN for one degree of freedom or fewer, given the `standard`
    /// distribution's values at the standardised `bound`.
    pub fn lower_partial_moment(&self, bound: f64, standard: StandardValues) -> f64 {
        if self.df <= 1.0 {
            return f64::NAN;
        }
        // The partial moment is first computed for the tail beyond the bound, on the side away from
        // the location. For a standard t variable T with the cdf F and the density t,
        // E max(z − T, 0) = z F(z) + t(z) (df + z²) / (df − 1).
        let z = -self.standardised(bound).abs();
        let df_factor = 1.0 / (1.0 - 1.0 / self.df);
        let density_term = standard.density * (1.0 + z * z / self.df) * df_factor;
        let tail_moment =
            self.scale * self.side_factor(bound).powi(2) * (z * standard.tail + density_term);
        if bound < self.location {
            return tail_moment;
        }
        // This uses E max(b − Y, 0) = b − E Y + E max(Y − b, 0).
        let standardised_mean = 4.0 * self.skew * standard.density_at_zero * df_factor;
        bound - self.location - self.scale * standardised_mean + tail_moment
    }
}
