//! Univariate predictive laws, and their quantiles and tail means.

use serde::{Deserialize, Serialize};

use super::special::{normal_quantile, student_cdf, student_log_density, student_log_peak};
use tractable_core::stats;

/// Newton's method ends with one more step once the cdf is within this share of the tail
/// probability. That step squares the error.
const QUANTILE_TOLERANCE: f64 = 1e-6;
/// Enough steps to double a bracket across the range of doubles, and then to halve it.
const QUANTILE_STEPS: usize = 2_000;
/// Doubles stop telling neighbouring counts apart near here.
const LARGEST_COUNT: f64 = 1e15;
/// A component of less weight cannot change a cdf, whose terms are at most one.
const NEGLIGIBLE_WEIGHT: f64 = 1e-15;

/// A rough centre and width, which exist for every law and start the search for a quantile.
#[derive(Clone, Copy)]
pub struct Guide {
    pub centre: f64,
    pub width: f64,
}

/// A law on the real line. A quantity that does not exist is NaN.
pub trait Distribution: Send + Sync {
    /// P(Y ≤ y).
    fn cdf(&self, y: f64) -> f64;

    /// The log density, or the log probability of a count.
    fn log_density(&self, y: f64) -> f64;

    /// E max(bound - Y, 0), from which the expected shortfall follows.
    fn deficit(&self, bound: f64) -> f64;

    fn mean(&self) -> f64;

    fn variance(&self) -> f64;

    fn guide(&self) -> Guide;

    /// Whether the law is on the whole numbers.
    fn is_count(&self) -> bool {
        false
    }

    /// The law as a mixture, if it is one.
    fn mixture(&self) -> Option<Mixture> {
        None
    }

    /// The density, or the probability of a count.
    fn density(&self, y: f64) -> f64 {
        self.log_density(y).exp()
    }

    /// The least y whose cdf reaches `probability`.
    fn quantile(&self, probability: f64) -> f64 {
        let Guide { centre, width } = self.guide();
        self.quantile_near(probability, centre + width * normal_quantile(probability))
    }

    /// The same from a good first `guess`.
    fn quantile_near(&self, probability: f64, guess: f64) -> f64 {
        if self.is_count() {
            count_quantile(self, probability, guess)
        } else {
            continuous_quantile(self, probability, guess)
        }
    }

    /// The expected shortfall, as a positive loss, given the quantile at `probability`.
    fn shortfall(&self, probability: f64, quantile: f64) -> f64 {
        self.deficit(quantile) / probability - quantile
    }
}

/// Newton's method inside a bracket that widens as needed.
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

/// Doubling, and then bisection.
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

/// The two measures of a tail, as positive losses.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Risk<T = f64> {
    pub value_at_risk: T,
    pub expected_shortfall: T,
}

impl Risk {
    /// The measures of `law` at the tail probability `level`, whose quantile is given.
    pub fn at(law: &dyn Distribution, level: f64, quantile: f64) -> Self {
        Self {
            value_at_risk: -quantile,
            expected_shortfall: law.shortfall(level, quantile),
        }
    }

    /// The measures of a `sample`, which is reordered.
    pub fn of_sample(sample: &mut [f64], level: f64) -> Self {
        let quantile = stats::quantile(sample, level);
        let deficit: f64 = sample.iter().map(|value| (quantile - value).max(0.0)).sum();
        Self {
            value_at_risk: -quantile,
            expected_shortfall: deficit / (level * sample.len() as f64) - quantile,
        }
    }

    /// The measures of `law` at the tail probability `level`.
    pub fn of(law: &dyn Distribution, level: f64) -> Self {
        Self::at(law, level, law.quantile(level))
    }
}

/// A weighted Student t law; normal when `df` is infinite.
#[derive(Clone, Copy, Debug)]
pub struct Component {
    pub weight: f64,
    pub location: f64,
    pub scale: f64,
    pub df: f64,
    /// The scale is stretched by 1 - skew below the location, and by 1 + skew above it.
    pub skew: f64,
}

impl Component {
    /// A normal law of weight one.
    pub fn normal(location: f64, sd: f64) -> Self {
        Self::student(location, sd, f64::INFINITY)
    }

    /// A Student t law of weight one.
    pub fn student(location: f64, scale: f64, df: f64) -> Self {
        Self {
            weight: 1.0,
            location,
            scale,
            df,
            skew: 0.0,
        }
    }

    /// Without the weight.
    pub fn log_density(&self, y: f64) -> f64 {
        student_log_density(self.df, self.standardised(y)) - self.scale.ln()
    }

    /// How far the mean lies above the location, in units of the scale.
    fn lean(&self) -> f64 {
        if self.skew == 0.0 {
            return 0.0;
        }
        4.0 * self.skew * student_log_peak(self.df).exp() / (1.0 - 1.0 / self.df)
    }

    /// NaN for one degree of freedom or fewer.
    fn mean(&self) -> f64 {
        if self.df > 1.0 {
            self.location + self.scale * self.lean()
        } else {
            f64::NAN
        }
    }

    /// NaN for two degrees of freedom or fewer.
    pub fn variance(&self) -> f64 {
        if self.df > 2.0 {
            let square = (1.0 + 3.0 * self.skew * self.skew) / (1.0 - 2.0 / self.df);
            self.scale * self.scale * (square - self.lean().powi(2))
        } else {
            f64::NAN
        }
    }

    /// The factor on the scale at `y`.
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

    fn deficit(&self, bound: f64) -> f64 {
        if self.df <= 1.0 {
            return f64::NAN;
        }
        // The part of the law beyond the bound, on its own side.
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

/// A finite mixture of normal or Student t laws whose weights sum to one.
///
/// Interpolation weights may be negative; [`Distribution::log_density`] alone needs them positive.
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
    /// The law of Y + `by`.
    pub fn shifted(mut self, by: f64) -> Self {
        for part in &mut self.components {
            part.location += by;
        }
        self
    }

    /// The law of Y times a positive `factor`.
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
        // Averaging differences keeps a shared location exact.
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

/// The law of a positive `factor` times a variable with another law.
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

/// The equally weighted average of several laws: a predictive law with parameter uncertainty.
pub struct Average<'a> {
    pub laws: Vec<&'a dyn Distribution>,
}

impl Average<'_> {
    /// A quantity under each of the laws.
    pub fn each(&self, of: impl Fn(&dyn Distribution) -> f64) -> Vec<f64> {
        self.laws.iter().map(|law| of(*law)).collect()
    }

    /// The average of at most `count` of the laws, spread evenly over them.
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

        // With two degrees of freedom both have closed forms.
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
