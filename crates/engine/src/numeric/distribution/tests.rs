//! Tests of quantiles, risk measures and mixtures, against tables and numerical integration.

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

/// A count that is a rounded continuous variable, and that records how often its cdf is evaluated.
struct RoundedCount {
    continuous: Mixture,
    evaluations: std::sync::atomic::AtomicUsize,
}

impl Distribution for RoundedCount {
    fn cdf(&self, y: f64) -> f64 {
        self.evaluations
            .fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        if y < 0.0 {
            0.0
        } else {
            self.continuous.cdf(y.floor() + 0.5)
        }
    }

    fn log_density(&self, y: f64) -> f64 {
        (self.cdf(y) - self.cdf(y - 1.0)).ln()
    }

    fn lower_partial_moment(&self, bound: f64) -> f64 {
        self.continuous.lower_partial_moment(bound)
    }

    fn mean(&self) -> f64 {
        self.continuous.mean()
    }

    fn variance(&self) -> f64 {
        self.continuous.variance()
    }

    fn centre_and_width(&self) -> CentreAndWidth {
        self.continuous.centre_and_width()
    }

    fn is_count(&self) -> bool {
        true
    }
}

#[test]
fn the_quantile_of_a_count_is_the_least_count_that_reaches_the_probability() {
    let mut rng = crate::numeric::random::seeded(3);
    let mut uniform = || crate::numeric::random::uniform(&mut rng);
    for case in 0..2_000 {
        let size = (20.0 * uniform() - 2.0).exp();
        let is_smooth = case % 2 == 0;
        let mut components = vec![Component::normal(size, size * (0.02 + 0.2 * uniform()))];
        if !is_smooth {
            components[0].weight = 0.7;
            components.push(Component {
                weight: 0.3,
                ..Component::student(30.0 * size * uniform(), size * uniform().powi(4), 1.5)
            });
        }
        let count = RoundedCount {
            continuous: Mixture { components },
            evaluations: Default::default(),
        };
        let probability = 0.001 + 0.998 * uniform();
        let quantile = count.quantile(probability);
        let evaluations = count.evaluations.load(std::sync::atomic::Ordering::Relaxed);
        assert!(
            evaluations <= if is_smooth { 5 } else { 100 },
            "{evaluations} evaluations"
        );
        assert_eq!(quantile, quantile.round());
        assert!(count.cdf(quantile) >= probability && count.cdf(quantile - 1.0) < probability);
        assert_eq!(count.quantile_near(probability, f64::NAN), quantile);
    }
}
