//! Univariate predictive distributions, with their quantiles, value at risk and expected shortfall.
//!
//! `Distribution` is the common interface. This file implements it for finite mixtures of normal
//! and (possibly skewed) Student t components, for a rescaled distribution, and for the average of
//! several distributions.

use serde::{Deserialize, Serialize};

use super::special::{normal_quantile, student_cdf, student_log_density, student_log_peak};
use tractable_core::stats;

/// The error in the cdf, relative to the tail probability, at which Newton's method for a quantile
/// takes one last step. That step squares the error.
const QUANTILE_TOLERANCE: f64 = 1e-6;
/// The iteration limit of the search for a quantile. It is enough to double a bracket across the
/// range of doubles, and then to bisect it.
const QUANTILE_STEPS: usize = 2_000;
/// The largest count that a quantile search handles. Doubles stop distinguishing neighbouring whole
/// numbers not far above it.
const LARGEST_COUNT: f64 = 1e15;
/// The weight at or below which a mixture component is left out of the cdf. Its own cdf is at most
/// one, so it cannot change the sum.
const NEGLIGIBLE_WEIGHT: f64 = 1e-15;

/// A rough location and scale of a distribution. Unlike the mean and the standard deviation they
/// always exist, so they can start the search for a quantile.
#[derive(Clone, Copy)]
pub struct Guide {
    pub centre: f64,
    pub width: f64,
}

/// The distribution of a real-valued random variable Y, which is either continuous or a count. A
/// quantity that does not exist, such as the mean of a Cauchy distribution, is returned as NaN.
pub trait Distribution: Send + Sync {
    /// Returns P(Y ≤ y).
    fn cdf(&self, y: f64) -> f64;

    /// Returns the log density at `y`, or the log probability of `y` for a count.
    fn log_density(&self, y: f64) -> f64;

    /// Returns the first lower partial moment, E max(bound − Y, 0), from which the expected
    /// shortfall follows.
    fn deficit(&self, bound: f64) -> f64;

    fn mean(&self) -> f64;

    fn variance(&self) -> f64;

    /// Returns a rough location and scale, which exist even if the moments do not.
    fn guide(&self) -> Guide;

    /// Returns whether Y takes only whole values from zero up.
    fn is_count(&self) -> bool {
        false
    }

    /// Returns the distribution as a mixture of normal or Student t components, if it is one.
    fn mixture(&self) -> Option<Mixture> {
        None
    }

    /// Returns the density at `y`, or the probability of `y` for a count.
    fn density(&self, y: f64) -> f64 {
        self.log_density(y).exp()
    }

    /// Returns the smallest y whose cdf is at least `probability`.
    fn quantile(&self, probability: f64) -> f64 {
        let Guide { centre, width } = self.guide();
        self.quantile_near(probability, centre + width * normal_quantile(probability))
    }

    /// Returns the quantile at `probability`, searching from a first `guess` of it.
    fn quantile_near(&self, probability: f64, guess: f64) -> f64 {
        if self.is_count() {
            count_quantile(self, probability, guess)
        } else {
            continuous_quantile(self, probability, guess)
        }
    }

    /// Returns the expected shortfall at the tail `probability`, given the `quantile` there. It is
    /// minus the mean of Y over that lower tail, so a loss is positive.
    fn shortfall(&self, probability: f64, quantile: f64) -> f64 {
        self.deficit(quantile) / probability - quantile
    }
}

/// Finds a quantile of a continuous distribution by Newton's method. Until the quantile is
/// bracketed, the steps are limited by a length that doubles each time. After that, a poor step is
/// replaced by bisection. Returns NaN if the search fails.
fn continuous_quantile(law: &(impl Distribution + ?Sized), probability: f64, guess: f64) -> f64 {
    let mut low = f64::NEG_INFINITY;
    let mut high = f64::INFINITY;
    let mut y = guess;
    let mut reach = law.guide().width;
    for _ in 0..QUANTILE_STEPS {
        let excess = law.cdf(y) - probability;
        if excess.is_nan() || !y.is_finite() {
            break;
        }
        if excess < 0.0 {
            low = y;
        } else {
            high = y;
        }
        let step = -excess / law.density(y);
        if excess.abs() <= QUANTILE_TOLERANCE * probability.min(1.0 - probability)
            && step.is_finite()
        {
            return y + step;
        }
        if high - low <= 4.0 * f64::EPSILON * y.abs() {
            return y;
        }
        if (high - low).is_infinite() {
            reach *= 2.0;
            y -= excess.signum() * step.abs().min(reach);
        } else if y + step > low && y + step < high && step.abs() < 0.5 * (high - low) {
            y += step;
        } else {
            y = 0.5 * (low + high);
        }
    }
    f64::NAN
}

/// Finds a quantile of a count distribution by doubling an upper bound and then bisecting. Returns
/// NaN if the bound passes `MAX_COUNT`.
fn count_quantile(law: &(impl Distribution + ?Sized), probability: f64, guess: f64) -> f64 {
    let mut low = -1.0;
    let mut high = guess.max(1.0).ceil();
    while law.cdf(high) < probability {
        if high > LARGEST_COUNT {
            return f64::NAN;
        }
        low = high;
        high *= 2.0;
    }
    while high - low > 1.0_f64.max(high / LARGEST_COUNT) {
        let middle = (0.5 * (low + high)).floor();
        if law.cdf(middle) < probability {
            low = middle;
        } else {
            high = middle;
        }
    }
    high
}

/// The value at risk and the expected shortfall of a lower tail. Both have the sign of a loss: they
/// are positive when the tail lies below zero.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Risk<T = f64> {
    /// Minus the quantile at the tail probability.
    pub value_at_risk: T,
    /// Minus the mean over the tail.
    pub expected_shortfall: T,
}

impl Risk {
    /// Returns the risk measures of `distribution` at the tail probability `level`, given its
    /// `quantile` there.
    pub fn at(law: &dyn Distribution, level: f64, quantile: f64) -> Self {
        Self {
            value_at_risk: -quantile,
            expected_shortfall: law.shortfall(level, quantile),
        }
    }

    /// Returns the empirical risk measures of a `sample` at the tail probability `level`. The
    /// sample is reordered.
    pub fn of_sample(sample: &mut [f64], level: f64) -> Self {
        let quantile = stats::quantile(sample, level);
        let deficit: f64 = sample.iter().map(|value| (quantile - value).max(0.0)).sum();
        Self {
            value_at_risk: -quantile,
            expected_shortfall: deficit / (level * sample.len() as f64) - quantile,
        }
    }

    /// Returns the risk measures of `distribution` at the tail probability `level`.
    pub fn of(law: &dyn Distribution, level: f64) -> Self {
        Self::at(law, level, law.quantile(level))
    }
}

/// One component of a `Mixture`: a two-piece Student t distribution, with its weight in the
/// mixture. It is normal when `df` is infinite, and symmetric when `skew` is zero.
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

    /// Returns the distance of the mean above the location, in units of the scale.
    fn lean(&self) -> f64 {
        if self.skew == 0.0 {
            return 0.0;
        }
        4.0 * self.skew * student_log_peak(self.df).exp() / (1.0 - 1.0 / self.df)
    }

    /// Returns the mean, or NaN for one degree of freedom or fewer.
    fn mean(&self) -> f64 {
        if self.df > 1.0 {
            self.location + self.scale * self.lean()
        } else {
            f64::NAN
        }
    }

    /// Returns the variance, or NaN for two degrees of freedom or fewer.
    pub fn variance(&self) -> f64 {
        if self.df > 2.0 {
            let square = (1.0 + 3.0 * self.skew * self.skew) / (1.0 - 2.0 / self.df);
            self.scale * self.scale * (square - self.lean().powi(2))
        } else {
            f64::NAN
        }
    }

    /// Returns the factor by which the scale is multiplied on the side of the location where `y`
    /// lies.
    fn stretch(&self, y: f64) -> f64 {
        if y < self.location {
            1.0 - self.skew
        } else {
            1.0 + self.skew
        }
    }

    fn standardised(&self, y: f64) -> f64 {
        (y - self.location) / (self.scale * self.stretch(y))
    }

    fn cdf(&self, y: f64) -> f64 {
        let plain = self.stretch(y) * student_cdf(self.df, self.standardised(y));
        if y < self.location {
            plain
        } else {
            plain - self.skew
        }
    }

    /// Returns E max(bound − Y, 0), or NaN for one degree of freedom or fewer.
    fn deficit(&self, bound: f64) -> f64 {
        if self.df <= 1.0 {
            return f64::NAN;
        }
        // The partial moment is first computed for the tail beyond the bound, on the side away from
        // the location.
        let z = -self.standardised(bound).abs();
        let tail =
            student_log_density(self.df, z).exp() * (1.0 + z * z / self.df) / (1.0 - 1.0 / self.df);
        let beyond =
            self.scale * self.stretch(bound).powi(2) * (z * student_cdf(self.df, z) + tail);
        if bound < self.location {
            beyond
        } else {
            bound - self.mean() + beyond
        }
    }
}

/// A finite mixture of normal or Student t components, whose weights sum to one.
///
/// Weights that come from interpolation may be negative. Only `log_density` needs them to be
/// positive.
#[derive(Clone, Debug)]
pub struct Mixture {
    pub components: Vec<Component>,
}

impl From<Component> for Mixture {
    fn from(component: Component) -> Self {
        Self {
            components: vec![component],
        }
    }
}

impl Mixture {
    /// Returns the distribution of Y + `shift`.
    pub fn shifted(mut self, by: f64) -> Self {
        for part in &mut self.components {
            part.location += by;
        }
        self
    }

    /// Returns the distribution of `factor` × Y, for a positive factor.
    pub fn scaled(mut self, factor: f64) -> Self {
        for part in &mut self.components {
            part.location *= factor;
            part.scale *= factor;
        }
        self
    }

    fn average(&self, of: impl Fn(&Component) -> f64) -> f64 {
        self.components
            .iter()
            .map(|part| part.weight * of(part))
            .sum()
    }
}

impl Distribution for Mixture {
    fn mixture(&self) -> Option<Mixture> {
        Some(self.clone())
    }
    fn cdf(&self, y: f64) -> f64 {
        self.average(|part| {
            if part.weight.abs() > NEGLIGIBLE_WEIGHT {
                part.cdf(y)
            } else {
                0.0
            }
        })
    }

    fn log_density(&self, y: f64) -> f64 {
        let terms: Vec<f64> = self
            .components
            .iter()
            .map(|part| part.weight.ln() + part.log_density(y))
            .collect();
        stats::log_sum_exp(&terms)
    }

    fn density(&self, y: f64) -> f64 {
        self.average(|part| student_log_density(part.df, part.standardised(y)).exp() / part.scale)
            .max(0.0)
    }

    fn deficit(&self, bound: f64) -> f64 {
        self.average(|part| part.deficit(bound))
    }

    fn mean(&self) -> f64 {
        // Averaging the differences from one location keeps the mean exact when all the components
        // share it.
        let first = self.components[0].location;
        first + self.average(|part| part.mean() - first)
    }

    fn variance(&self) -> f64 {
        let mean = self.mean();
        self.average(|part| part.variance() + (part.mean() - mean).powi(2))
    }

    fn guide(&self) -> Guide {
        Guide {
            centre: self.average(|part| part.location),
            width: self.average(|part| part.scale.ln()).exp(),
        }
    }
}

/// The distribution of `factor` × Y, where the factor is positive and Y has the distribution
/// `base`.
pub struct Scaled {
    pub law: Box<dyn Distribution>,
    pub factor: f64,
}

impl Distribution for Scaled {
    fn cdf(&self, y: f64) -> f64 {
        self.law.cdf(y / self.factor)
    }

    fn log_density(&self, y: f64) -> f64 {
        self.law.log_density(y / self.factor) - self.factor.ln()
    }

    fn density(&self, y: f64) -> f64 {
        self.law.density(y / self.factor) / self.factor
    }

    fn deficit(&self, bound: f64) -> f64 {
        self.factor * self.law.deficit(bound / self.factor)
    }

    fn mean(&self) -> f64 {
        self.factor * self.law.mean()
    }

    fn variance(&self) -> f64 {
        self.factor * self.factor * self.law.variance()
    }

    fn mixture(&self) -> Option<Mixture> {
        Some(self.law.mixture()?.scaled(self.factor))
    }

    fn guide(&self) -> Guide {
        let Guide { centre, width } = self.law.guide();
        Guide {
            centre: self.factor * centre,
            width: self.factor * width,
        }
    }
}

/// The equally weighted mixture of several distributions. With one for each posterior draw, it is
/// the predictive distribution that allows for parameter uncertainty.
pub struct Average<'a> {
    pub laws: Vec<&'a dyn Distribution>,
}

impl Average<'_> {
    /// Returns the value of `quantity` under each of the distributions.
    pub fn each(&self, of: impl Fn(&dyn Distribution) -> f64) -> Vec<f64> {
        self.laws.iter().map(|law| of(*law)).collect()
    }

    /// Returns the average of at most `count` of the distributions, chosen at even intervals.
    pub fn thinned(&self, count: usize) -> Self {
        let chosen = stats::evenly_spaced(count.min(self.laws.len()), self.laws.len());
        Self {
            laws: chosen.into_iter().map(|index| self.laws[index]).collect(),
        }
    }

    fn of(&self, of: impl Fn(&dyn Distribution) -> f64) -> f64 {
        stats::mean(&self.each(of))
    }
}

impl Distribution for Average<'_> {
    fn cdf(&self, y: f64) -> f64 {
        self.of(|law| law.cdf(y))
    }

    fn log_density(&self, y: f64) -> f64 {
        self.of(|law| law.density(y)).ln()
    }

    fn deficit(&self, bound: f64) -> f64 {
        self.of(|law| law.deficit(bound))
    }

    fn mean(&self) -> f64 {
        self.of(|law| law.mean())
    }

    fn variance(&self) -> f64 {
        let mean = self.mean();
        self.of(|law| law.variance() + (law.mean() - mean).powi(2))
    }

    fn guide(&self) -> Guide {
        Guide {
            centre: self.of(|law| law.guide().centre),
            width: self.of(|law| law.guide().width),
        }
    }

    fn is_count(&self) -> bool {
        self.laws[0].is_count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tractable_core::testing::assert_close;

    #[test]
    fn tail_measures_match_tables() {
        let normal = Mixture::from(Component::normal(1.0, 2.0));
        let quantile = normal.quantile(0.01);
        assert_close(
            quantile,
            1.0 - 2.0 * 2.326_347_874_040_841,
            1e-10,
            "normal quantile",
        );
        assert_close(
            normal.shortfall(0.01, quantile),
            2.0 * 2.665_214_220_345_808 - 1.0,
            1e-10,
            "normal shortfall",
        );

        // With two degrees of freedom, the quantile and the expected shortfall have closed forms.
        let student = Mixture::from(Component::student(0.0, 1.0, 2.0));
        let p = 0.001f64;
        let quantile = student.quantile(p);
        assert_close(
            quantile,
            (2.0 * p - 1.0) / (2.0 * p * (1.0 - p)).sqrt(),
            1e-9,
            "t quantile",
        );
        assert_close(
            student.shortfall(p, quantile),
            (2.0 * (1.0 - p) / p).sqrt(),
            1e-9,
            "t shortfall",
        );
        assert!(student.variance().is_nan());
    }
}
