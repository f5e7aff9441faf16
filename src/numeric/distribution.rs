//! Univariate predictive laws, and their quantiles and tail means.

use super::special::{normal_quantile, student_cdf, student_log_density};
use super::stats;

/// A law on the real line. A quantity that does not exist is NaN.
pub trait Distribution: Send + Sync {
    fn cdf(&self, y: f64) -> f64;
    /// The log density, or the log probability of a count.
    fn log_density(&self, y: f64) -> f64;
    /// E max(bound - Y, 0), from which the expected shortfall follows.
    fn deficit(&self, bound: f64) -> f64;
    fn mean(&self) -> f64;
    fn variance(&self) -> f64;
    /// A rough centre and spread, which exist for every law and start the search for a quantile.
    fn guide(&self) -> (f64, f64);

    fn is_count(&self) -> bool {
        false
    }

    fn density(&self, y: f64) -> f64 {
        self.log_density(y).exp()
    }

    fn quantile(&self, probability: f64) -> f64 {
        let (centre, spread) = self.guide();
        self.quantile_near(probability, centre + spread * normal_quantile(probability))
    }

    /// Newton's method inside a bracket that widens as needed; bisection for counts.
    fn quantile_near(&self, probability: f64, guess: f64) -> f64 {
        if self.is_count() {
            return count_quantile(|y| self.cdf(y), probability, guess);
        }
        let spread = self.guide().1;
        let (mut low, mut high, mut y, mut reach) = (f64::NEG_INFINITY, f64::INFINITY, guess, spread);
        for _ in 0..2_000 {
            let excess = self.cdf(y) - probability;
            if excess.is_nan() || !y.is_finite() {
                break;
            }
            *(if excess < 0.0 { &mut low } else { &mut high }) = y;
            let step = -excess / self.density(y);
            if excess.abs() <= 1e-6 * probability.min(1.0 - probability) && step.is_finite() {
                return y + step;
            }
            if high - low <= 4.0 * f64::EPSILON * y.abs() {
                return y;
            }
            y = if (high - low).is_infinite() {
                reach *= 2.0;
                y - excess.signum() * step.abs().min(reach)
            } else if y + step > low && y + step < high && step.abs() < 0.5 * (high - low) {
                y + step
            } else {
                0.5 * (low + high)
            };
        }
        f64::NAN
    }

    /// The expected shortfall, as a positive loss, given the quantile at `probability`.
    fn shortfall(&self, probability: f64, quantile: f64) -> f64 {
        self.deficit(quantile) / probability - quantile
    }
}

fn count_quantile(cdf: impl Fn(f64) -> f64, probability: f64, guess: f64) -> f64 {
    let (mut low, mut high) = (-1.0, guess.max(1.0).ceil());
    while cdf(high) < probability {
        if high > 1e15 {
            return f64::NAN;
        }
        (low, high) = (high, 2.0 * high);
    }
    while high - low > 1.0_f64.max(1e-15 * high) {
        let middle = (0.5 * (low + high)).floor();
        *(if cdf(middle) < probability { &mut low } else { &mut high }) = middle;
    }
    high
}

/// A weighted Student t law; normal when `df` is infinite.
#[derive(Clone, Copy, Debug)]
pub struct Component {
    pub weight: f64,
    pub location: f64,
    pub scale: f64,
    pub df: f64,
}

impl Component {
    pub fn normal(location: f64, sd: f64) -> Self {
        Self::student(location, sd, f64::INFINITY)
    }

    pub fn student(location: f64, scale: f64, df: f64) -> Self {
        Self { weight: 1.0, location, scale, df }
    }

    pub fn log_density(&self, y: f64) -> f64 {
        student_log_density(self.df, (y - self.location) / self.scale) - self.scale.ln()
    }

    pub fn variance(&self) -> f64 {
        if self.df > 2.0 { self.scale * self.scale / (1.0 - 2.0 / self.df) } else { f64::NAN }
    }

    fn deficit(&self, bound: f64) -> f64 {
        if self.df <= 1.0 {
            return f64::NAN;
        }
        let z = (bound - self.location) / self.scale;
        let tail = student_log_density(self.df, z).exp() * (1.0 + z * z / self.df) / (1.0 - 1.0 / self.df);
        self.scale * (z * student_cdf(self.df, z) + tail)
    }
}

/// A finite mixture of normal or Student t laws whose weights sum to one.
///
/// Interpolation weights may be negative; [`Distribution::log_density`] alone needs them positive.
#[derive(Clone, Debug)]
pub struct Mixture(pub Vec<Component>);

impl From<Component> for Mixture {
    fn from(component: Component) -> Self {
        Self(vec![component])
    }
}

impl Mixture {
    pub fn shifted(mut self, by: f64) -> Self {
        self.0.iter_mut().for_each(|part| part.location += by);
        self
    }

    fn average(&self, of: impl Fn(&Component) -> f64) -> f64 {
        self.0.iter().map(|part| part.weight * of(part)).sum()
    }
}

impl Distribution for Mixture {
    fn cdf(&self, y: f64) -> f64 {
        let counts = |part: &Component| part.weight.abs() > 1e-15;
        self.average(|part| if counts(part) { student_cdf(part.df, (y - part.location) / part.scale) } else { 0.0 })
    }

    fn log_density(&self, y: f64) -> f64 {
        let terms: Vec<f64> = self.0.iter().map(|part| part.weight.ln() + part.log_density(y)).collect();
        stats::log_sum_exp(&terms)
    }

    fn density(&self, y: f64) -> f64 {
        self.average(|part| student_log_density(part.df, (y - part.location) / part.scale).exp() / part.scale).max(0.0)
    }

    fn deficit(&self, bound: f64) -> f64 {
        self.average(|part| part.deficit(bound))
    }

    fn mean(&self) -> f64 {
        let first = self.0[0].location;
        first + self.average(|part| if part.df > 1.0 { part.location - first } else { f64::NAN })
    }

    fn variance(&self) -> f64 {
        let mean = self.mean();
        self.average(|part| part.variance() + (part.location - mean).powi(2))
    }

    fn guide(&self) -> (f64, f64) {
        (self.average(|part| part.location), self.average(|part| part.scale.ln()).exp())
    }
}

/// The equally weighted average of several laws: a predictive law with parameter uncertainty.
pub struct Average<'a>(pub Vec<&'a dyn Distribution>);

impl Average<'_> {
    pub fn each(&self, of: impl Fn(&dyn Distribution) -> f64) -> Vec<f64> {
        self.0.iter().map(|law| of(*law)).collect()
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

    fn guide(&self) -> (f64, f64) {
        (self.of(|law| law.guide().0), self.of(|law| law.guide().1))
    }

    fn is_count(&self) -> bool {
        self.0[0].is_count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_close;

    #[test]
    fn tail_measures_match_tables() {
        let normal = Mixture::from(Component::normal(1.0, 2.0));
        let quantile = normal.quantile(0.01);
        assert_close(quantile, 1.0 - 2.0 * 2.326_347_874_040_841, 1e-10, "normal quantile");
        assert_close(normal.shortfall(0.01, quantile), 2.0 * 2.665_214_220_345_808 - 1.0, 1e-10, "normal shortfall");
        // With two degrees of freedom both have closed forms.
        let (student, p) = (Mixture::from(Component::student(0.0, 1.0, 2.0)), 0.001f64);
        let quantile = student.quantile(p);
        assert_close(quantile, (2.0 * p - 1.0) / (2.0 * p * (1.0 - p)).sqrt(), 1e-9, "t quantile");
        assert_close(student.shortfall(p, quantile), (2.0 * (1.0 - p) / p).sqrt(), 1e-9, "t shortfall");
        assert!(student.variance().is_nan());
    }
}
