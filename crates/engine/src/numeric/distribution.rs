//! Univariate predictive distributions, with their quantiles, value at risk and expected shortfall.
//!
//! `Distribution` is the common interface. This file implements it for finite mixtures of normal
//! and (possibly skewed) Student t components, for a rescaled distribution, and for the average of
//! several distributions.

use serde::{Deserialize, Serialize};
use tractable_core::stats;

use super::random::{self, Rng};
use super::special::{
    normal_quantile, student_cdf, student_log_density, student_log_density_at_zero,
};

/// The error in the cdf, relative to the tail probability, at which Newton's method for a quantile
/// takes one last step. That step squares the error.
const QUANTILE_TOLERANCE: f64 = 1e-6;
/// The iteration limit of the search for a quantile. It is enough to double a bracket across the
/// range of doubles, and then to bisect it.
const MAX_QUANTILE_ITERATIONS: usize = 2_000;
/// The largest count that a quantile search handles. Doubles stop distinguishing neighbouring whole
/// numbers not far above it.
const MAX_COUNT: f64 = 1e15;
/// The weight at or below which a mixture component is left out of the cdf. Its own cdf is at most
/// one, so it would change the sum by no more than this.
const NEGLIGIBLE_WEIGHT: f64 = 1e-15;

/// A rough location and scale of a distribution. Unlike the mean and the standard deviation they
/// always exist, so they can start the search for a quantile.
#[derive(Clone, Copy)]
pub struct CentreAndWidth {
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
    fn lower_partial_moment(&self, bound: f64) -> f64;

    fn mean(&self) -> f64;

    fn variance(&self) -> f64;

    /// Returns a rough location and scale, which exist even if the moments do not.
    fn centre_and_width(&self) -> CentreAndWidth;

    /// Returns whether Y takes only whole values from zero up.
    fn is_count(&self) -> bool {
        false
    }

    /// Returns the distribution as a mixture of normal or Student t components, if it is one.
    fn as_mixture(&self) -> Option<Mixture> {
        None
    }

    /// Returns the density at `y`, or the probability of `y` for a count.
    fn density(&self, y: f64) -> f64 {
        self.log_density(y).exp()
    }

    /// Returns the smallest y whose cdf is at least `probability`.
    fn quantile(&self, probability: f64) -> f64 {
        let CentreAndWidth { centre, width } = self.centre_and_width();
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
    fn expected_shortfall(&self, probability: f64, quantile: f64) -> f64 {
        self.lower_partial_moment(quantile) / probability - quantile
    }

    /// Draws one value. The default inverts the distribution function, which is slow.
    fn draw(&self, rng: &mut Rng) -> f64 {
        self.quantile(random::uniform(rng))
    }
}

/// The joint distribution of several series in one period, given as the distribution of each series
/// given the earlier ones. Every `Distribution` is the joint distribution of one series.
pub trait JointDistribution {
    /// Returns the distribution of the series with index `series`, where `given` holds values of
    /// the first series. Those that are NaN or beyond the end of `given` are integrated out, so an
    /// empty slice gives the marginal distribution.
    fn conditional(&self, series: usize, given: &[f64]) -> Box<dyn Distribution>;

    /// Fills `y` with one draw of all the series.
    fn draw_all(&self, rng: &mut Rng, y: &mut [f64]) {
        for series in 0..y.len() {
            y[series] = self.conditional(series, &y[..series]).draw(rng);
        }
    }
}

impl<D: Distribution + Clone + 'static> JointDistribution for D {
    fn conditional(&self, _: usize, _: &[f64]) -> Box<dyn Distribution> {
        Box::new(self.clone())
    }

    fn draw_all(&self, rng: &mut Rng, y: &mut [f64]) {
        y[0] = self.draw(rng);
    }
}

/// Finds a quantile of a continuous distribution by Newton's method. Until the quantile is
/// bracketed, the steps are limited by a length that doubles each time. After that, a poor step is
/// replaced by bisection. Returns NaN if the search fails.
fn continuous_quantile(
    distribution: &(impl Distribution + ?Sized),
    probability: f64,
    guess: f64,
) -> f64 {
    let mut low = f64::NEG_INFINITY;
    let mut high = f64::INFINITY;
    let mut y = guess;
    let mut max_step = distribution.centre_and_width().width;
    for _ in 0..MAX_QUANTILE_ITERATIONS {
        let cdf_error = distribution.cdf(y) - probability;
        if cdf_error.is_nan() || !y.is_finite() {
            break;
        }
        if cdf_error < 0.0 {
            low = y;
        } else {
            high = y;
        }
        let step = -cdf_error / distribution.density(y);
        if cdf_error.abs() <= QUANTILE_TOLERANCE * probability.min(1.0 - probability)
            && step.is_finite()
        {
            return y + step;
        }
        if high - low <= 4.0 * f64::EPSILON * y.abs() {
            return y;
        }
        if (high - low).is_infinite() {
            max_step *= 2.0;
            y -= cdf_error.signum() * step.abs().min(max_step);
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
fn count_quantile(
    distribution: &(impl Distribution + ?Sized),
    probability: f64,
    guess: f64,
) -> f64 {
    // The quantile is always above `low`, and no count is as low as −1.
    let mut low = -1.0;
    let mut high = guess.max(1.0).ceil();
    while distribution.cdf(high) < probability {
        if high > MAX_COUNT {
            return f64::NAN;
        }
        low = high;
        high *= 2.0;
    }
    while high - low > 1.0_f64.max(high / MAX_COUNT) {
        let middle = (0.5 * (low + high)).floor();
        if distribution.cdf(middle) < probability {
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
pub struct RiskMeasures<T = f64> {
    /// Minus the quantile at the tail probability.
    pub value_at_risk: T,
    /// Minus the mean over the tail.
    pub expected_shortfall: T,
}

impl RiskMeasures {
    /// Returns the risk measures of `distribution` at the tail probability `level`, given its
    /// `quantile` there.
    pub fn from_quantile(distribution: &dyn Distribution, level: f64, quantile: f64) -> Self {
        Self {
            value_at_risk: -quantile,
            expected_shortfall: distribution.expected_shortfall(level, quantile),
        }
    }

    /// Returns the empirical risk measures of a `sample` at the tail probability `level`. The
    /// sample is reordered.
    pub fn from_sample(sample: &mut [f64], level: f64) -> Self {
        let quantile = stats::quantile(sample, level);
        let total_shortfall: f64 = sample.iter().map(|value| (quantile - value).max(0.0)).sum();
        Self {
            value_at_risk: -quantile,
            expected_shortfall: total_shortfall / (level * sample.len() as f64) - quantile,
        }
    }

    /// Returns the risk measures of `distribution` at the tail probability `level`.
    pub fn from_distribution(distribution: &dyn Distribution, level: f64) -> Self {
        Self::from_quantile(distribution, level, distribution.quantile(level))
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
    fn mean(&self) -> f64 {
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

    fn standardised(&self, y: f64) -> f64 {
        (y - self.location) / (self.scale * self.side_factor(y))
    }

    fn cdf(&self, y: f64) -> f64 {
        let scaled_cdf = self.side_factor(y) * student_cdf(self.df, self.standardised(y));
        if y < self.location {
            scaled_cdf
        } else {
            scaled_cdf - self.skew
        }
    }

    /// Returns E max(bound − Y, 0), or NaN for one degree of freedom or fewer.
    fn lower_partial_moment(&self, bound: f64) -> f64 {
        if self.df <= 1.0 {
            return f64::NAN;
        }
        // The partial moment is first computed for the tail beyond the bound, on the side away from
        // the location. For a standard t variable T with the cdf F and the density t,
        // E max(z − T, 0) = z F(z) + t(z) (df + z²) / (df − 1).
        let z = -self.standardised(bound).abs();
        let density_term =
            student_log_density(self.df, z).exp() * (1.0 + z * z / self.df) / (1.0 - 1.0 / self.df);
        let tail_moment = self.scale
            * self.side_factor(bound).powi(2)
            * (z * student_cdf(self.df, z) + density_term);
        if bound < self.location {
            tail_moment
        } else {
            // This uses E max(b − Y, 0) = b − E Y + E max(Y − b, 0).
            bound - self.mean() + tail_moment
        }
    }
}

/// A finite mixture of normal or Student t components, whose weights sum to one.
///
/// Weights that come from interpolation may be negative. `log_density` and the methods that draw
/// cannot be used then.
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
    pub fn shifted(mut self, shift: f64) -> Self {
        for component in &mut self.components {
            component.location += shift;
        }
        self
    }

    /// Returns the distribution of `factor` × Y, for a positive factor.
    pub fn scaled(mut self, factor: f64) -> Self {
        for component in &mut self.components {
            component.location *= factor;
            component.scale *= factor;
        }
        self
    }

    /// Draws one of the components by its weight. No weight may be negative.
    pub fn draw_component(&self, rng: &mut Rng) -> Component {
        if let [only] = self.components[..] {
            return only;
        }
        let weights: Vec<f64> = self
            .components
            .iter()
            .map(|component| component.weight)
            .collect();
        self.components[random::categorical(rng, &weights)]
    }

    fn weighted_average(&self, quantity: impl Fn(&Component) -> f64) -> f64 {
        self.components
            .iter()
            .map(|component| component.weight * quantity(component))
            .sum()
    }
}

impl Distribution for Mixture {
    fn as_mixture(&self) -> Option<Mixture> {
        Some(self.clone())
    }
    fn cdf(&self, y: f64) -> f64 {
        self.weighted_average(|component| {
            if component.weight.abs() > NEGLIGIBLE_WEIGHT {
                component.cdf(y)
            } else {
                0.0
            }
        })
    }

    fn log_density(&self, y: f64) -> f64 {
        let terms: Vec<f64> = self
            .components
            .iter()
            .map(|component| component.weight.ln() + component.log_density(y))
            .collect();
        stats::log_sum_exp(&terms)
    }

    fn density(&self, y: f64) -> f64 {
        self.weighted_average(|component| {
            student_log_density(component.df, component.standardised(y)).exp() / component.scale
        })
        .max(0.0)
    }

    fn lower_partial_moment(&self, bound: f64) -> f64 {
        self.weighted_average(|component| component.lower_partial_moment(bound))
    }

    fn mean(&self) -> f64 {
        // Averaging the differences from one location keeps the mean exact when all the components
        // share it.
        let first = self.components[0].location;
        first + self.weighted_average(|component| component.mean() - first)
    }

    fn variance(&self) -> f64 {
        let mean = self.mean();
        self.weighted_average(|component| component.variance() + (component.mean() - mean).powi(2))
    }

    fn centre_and_width(&self) -> CentreAndWidth {
        CentreAndWidth {
            centre: self.weighted_average(|component| component.location),
            width: self
                .weighted_average(|component| component.scale.ln())
                .exp(),
        }
    }

    fn draw(&self, rng: &mut Rng) -> f64 {
        self.draw_component(rng).draw(rng)
    }
}

/// The distribution of `factor` × Y, where the factor is positive and Y has the continuous
/// distribution `base`.
pub struct ScaledDistribution {
    pub base: Box<dyn Distribution>,
    pub factor: f64,
}

impl Distribution for ScaledDistribution {
    fn cdf(&self, y: f64) -> f64 {
        self.base.cdf(y / self.factor)
    }

    fn log_density(&self, y: f64) -> f64 {
        self.base.log_density(y / self.factor) - self.factor.ln()
    }

    fn density(&self, y: f64) -> f64 {
        self.base.density(y / self.factor) / self.factor
    }

    fn lower_partial_moment(&self, bound: f64) -> f64 {
        self.factor * self.base.lower_partial_moment(bound / self.factor)
    }

    fn mean(&self) -> f64 {
        self.factor * self.base.mean()
    }

    fn variance(&self) -> f64 {
        self.factor * self.factor * self.base.variance()
    }

    fn as_mixture(&self) -> Option<Mixture> {
        Some(self.base.as_mixture()?.scaled(self.factor))
    }

    fn centre_and_width(&self) -> CentreAndWidth {
        let CentreAndWidth { centre, width } = self.base.centre_and_width();
        CentreAndWidth {
            centre: self.factor * centre,
            width: self.factor * width,
        }
    }
}

/// The equally weighted mixture of several distributions. With one for each posterior draw, it is
/// the predictive distribution that allows for parameter uncertainty.
pub struct AverageDistribution<'a> {
    pub distributions: Vec<&'a dyn Distribution>,
}

impl AverageDistribution<'_> {
    /// Returns the value of `quantity` under each of the distributions.
    pub fn evaluate_each(&self, quantity: impl Fn(&dyn Distribution) -> f64) -> Vec<f64> {
        self.distributions
            .iter()
            .map(|distribution| quantity(*distribution))
            .collect()
    }

    /// Returns the average of at most `count` of the distributions, chosen at even intervals.
    pub fn thinned(&self, count: usize) -> Self {
        let chosen = stats::evenly_spaced_indices(
            count.min(self.distributions.len()),
            self.distributions.len(),
        );
        Self {
            distributions: chosen
                .into_iter()
                .map(|index| self.distributions[index])
                .collect(),
        }
    }

    /// Returns the mean of `value_of` over the distributions.
    fn mean_of(&self, value_of: impl Fn(&dyn Distribution) -> f64) -> f64 {
        stats::mean(&self.evaluate_each(value_of))
    }
}

impl Distribution for AverageDistribution<'_> {
    fn cdf(&self, y: f64) -> f64 {
        self.mean_of(|distribution| distribution.cdf(y))
    }

    fn log_density(&self, y: f64) -> f64 {
        self.mean_of(|distribution| distribution.density(y)).ln()
    }

    fn lower_partial_moment(&self, bound: f64) -> f64 {
        self.mean_of(|distribution| distribution.lower_partial_moment(bound))
    }

    fn mean(&self) -> f64 {
        self.mean_of(|distribution| distribution.mean())
    }

    fn variance(&self) -> f64 {
        let mean = self.mean();
        self.mean_of(|distribution| distribution.variance() + (distribution.mean() - mean).powi(2))
    }

    fn centre_and_width(&self) -> CentreAndWidth {
        CentreAndWidth {
            centre: self.mean_of(|distribution| distribution.centre_and_width().centre),
            width: self.mean_of(|distribution| distribution.centre_and_width().width),
        }
    }

    fn is_count(&self) -> bool {
        self.distributions[0].is_count()
    }
}

#[cfg(test)]
mod tests {
    use tractable_core::testing::assert_close;

    use super::*;

    #[test]
    fn tail_measures_match_tables() {
        // At 1%, the standard normal has the quantile −2.326… and the expected shortfall 2.665….
        let normal = Mixture::from(Component::normal(1.0, 2.0));
        let quantile = normal.quantile(0.01);
        assert_close(
            quantile,
            1.0 - 2.0 * 2.326_347_874_040_841,
            1e-10,
            "normal quantile",
        );
        assert_close(
            normal.expected_shortfall(0.01, quantile),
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
            student.expected_shortfall(p, quantile),
            (2.0 * (1.0 - p) / p).sqrt(),
            1e-9,
            "t shortfall",
        );
        assert!(student.variance().is_nan());
    }
}
