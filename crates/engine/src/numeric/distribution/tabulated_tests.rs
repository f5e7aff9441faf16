//! Tests of tabulated distributions against the distributions that they were made from.

use statrs::distribution::{Discrete, DiscreteCDF, Poisson};
use tractable_core::stats;
use tractable_core::testing::assert_close;

use super::*;
use crate::numeric::random;
use crate::numeric::special::normal_quantile;

const PROBABILITIES: [f64; 7] = [0.001, 0.01, 0.05, 0.3, 0.5, 0.9, 0.999];

fn tabulate(distribution: &dyn Distribution) -> TabulatedDistribution {
    TabulatedDistribution::from_distribution(distribution, distribution.quantile(0.5)).unwrap()
}

/// The exponential distribution with mean one, whose support ends at zero.
struct Exponential;

impl Distribution for Exponential {
    fn cdf(&self, y: f64) -> f64 {
        -(-y.max(0.0)).exp_m1()
    }
    fn log_density(&self, y: f64) -> f64 {
        if y < 0.0 { f64::NEG_INFINITY } else { -y }
    }
    fn lower_partial_moment(&self, bound: f64) -> f64 {
        bound.max(0.0) - self.cdf(bound)
    }
    fn mean(&self) -> f64 {
        1.0
    }
    fn variance(&self) -> f64 {
        1.0
    }
    fn centre_and_width(&self) -> CentreAndWidth {
        CentreAndWidth {
            centre: 1.0,
            width: 1.0,
        }
    }
}

/// A Poisson distribution with this mean.
struct PoissonCounts {
    mean: f64,
}

impl Distribution for PoissonCounts {
    fn cdf(&self, y: f64) -> f64 {
        if y < 0.0 {
            return 0.0;
        }
        Poisson::new(self.mean).unwrap().cdf(y as u64)
    }
    fn log_density(&self, y: f64) -> f64 {
        Poisson::new(self.mean).unwrap().ln_pmf(y as u64)
    }
    fn lower_partial_moment(&self, bound: f64) -> f64 {
        bound * self.cdf(bound) - self.mean * self.cdf(bound - 1.0)
    }
    fn mean(&self) -> f64 {
        self.mean
    }
    fn variance(&self) -> f64 {
        self.mean
    }
    fn centre_and_width(&self) -> CentreAndWidth {
        CentreAndWidth {
            centre: self.mean,
            width: self.mean.sqrt(),
        }
    }
    fn is_count(&self) -> bool {
        true
    }
}

/// Asserts that the table has the quantiles and shortfalls of the `original`, within a `tolerance`
/// that is relative for values above one.
fn assert_reproduces(table: &TabulatedDistribution, original: &dyn Distribution, tolerance: f64) {
    let quantiles = table.quantiles_at_scores(&PROBABILITIES.map(normal_quantile));
    for (probability, quantile) in PROBABILITIES.into_iter().zip(quantiles) {
        let expected = RiskMeasures::from_distribution(original, probability);
        let found = RiskMeasures::from_distribution(table, probability);
        let tolerance = tolerance * expected.value_at_risk.abs().max(1.0);
        let name = format!("probability {probability}");
        assert_close(-quantile, expected.value_at_risk, tolerance, &name);
        assert_close(
            found.value_at_risk,
            expected.value_at_risk,
            tolerance,
            &name,
        );
        assert_close(
            found.expected_shortfall,
            expected.expected_shortfall,
            2.0 * tolerance,
            &name,
        );
    }
}

#[test]
fn a_table_reproduces_heavy_tails_and_bounded_supports() {
    for df in [3.0, 8.0, f64::INFINITY] {
        let student = Mixture::from(Component::student(0.2, 1.3, df));
        assert_reproduces(&tabulate(&student), &student, 1e-4);
    }
    assert_reproduces(&tabulate(&Exponential), &Exponential, 1e-4);
}

#[test]
fn a_table_of_counts_has_their_quantiles() {
    for mean in [1e-14, 0.05, 3.0, 70.0, 20_000.0] {
        let counts = PoissonCounts { mean };
        let table = tabulate(&counts);
        for probability in PROBABILITIES {
            let quantile = counts.quantile(probability);
            assert_eq!(table.quantile(probability), quantile, "mean {mean}");
            assert_close(table.cdf(quantile), counts.cdf(quantile), 2e-4, "cdf");
            assert_close(
                table.lower_partial_moment(quantile),
                counts.lower_partial_moment(quantile),
                1e-3 * mean.sqrt(),
                "partial moment",
            );
        }
    }
}

#[test]
fn a_table_of_a_sample_has_its_risk_measures() {
    let mut rng = random::seeded(3);
    let draws: Vec<f64> = (0..10_000)
        .map(|_| random::student(&mut rng, 5.0))
        .collect();
    let sorted = stats::sorted(&draws);
    let table = TabulatedDistribution::from_sorted_sample(&sorted, 0.0, false).unwrap();
    for level in [0.01, 0.05] {
        let expected = EmpiricalDistribution { sorted: &sorted }.risk(level);
        let found = RiskMeasures::from_distribution(&table, level);
        // The tolerance is below the sampling error of these figures, which is 2% to 4%.
        for (found, expected) in [
            (found.value_at_risk, expected.value_at_risk),
            (found.expected_shortfall, expected.expected_shortfall),
        ] {
            assert_close(found / expected, 1.0, 0.015, "risk");
        }
    }
    let zeros = TabulatedDistribution::from_sorted_sample(&[0.0; 1_000], 0.0, true).unwrap();
    assert_eq!(zeros.quantile(0.99), 0.0);
    assert!(TabulatedDistribution::from_sorted_sample(&[], 0.0, true).is_none());
}
