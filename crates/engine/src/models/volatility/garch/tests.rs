//! Tests of the multi-step GARCH forecasts and of the shocks' distribution, against known values,
//! each other, quadrature and simulation.
//!
//! `marginals(dynamics, v, h)` gives the distribution of the residual at horizons 1 to h, when the
//! variance at horizon 1 is v. Entry i is for horizon i + 1, as it is in `even_moments`, which
//! gives the moments of order 2, 4, 6 and 8.

use tractable_core::testing::{assert_close, assert_mean};

use super::dynamics::VarianceDynamics;
use super::egarch::Egarch;
use super::shocks::ShockDistribution;
use super::*;
use crate::numeric::distribution::{Distribution, Mixture, RiskMeasures};
use crate::numeric::random;
use crate::numeric::special::integrate;

/// A GJR model with normal shocks. Reference values of its density and its risk measures were
/// computed outside this program, for a variance of 1.05 at horizon 1.
const GJR: Gjr = Gjr {
    omega: 0.25,
    alpha: 0.1,
    beta: 0.7,
    gamma: 0.2,
    shocks: ShockDistribution::NORMAL,
};
/// A GJR model with the persistence of daily returns.
const DAILY: Gjr = Gjr {
    omega: 0.03,
    alpha: 0.06,
    beta: 0.88,
    gamma: 0.08,
    shocks: ShockDistribution::NORMAL,
};
/// The integrated GARCH model of RiskMetrics, whose omega is zero.
const RISKMETRICS: Gjr = Gjr {
    omega: 0.0,
    alpha: 0.06,
    beta: 0.94,
    gamma: 0.0,
    shocks: ShockDistribution::NORMAL,
};

/// Returns the value at risk and the expected shortfall at this level.
fn risk(distribution: &dyn Distribution, level: f64) -> [f64; 2] {
    let risk = RiskMeasures::from_distribution(distribution, level);
    [risk.value_at_risk, risk.expected_shortfall]
}

#[test]
fn the_recursion_gives_known_values() {
    let marginals = forecast_recursion::marginals(GJR, 1.05, 10).unwrap();
    assert_close(
        marginals[1].density(1.0),
        0.238_676_816_834_4,
        1e-10,
        "density at two steps",
    );
    assert_close(
        marginals[2].density(1.0),
        0.235_873_507_691_9,
        1e-10,
        "density at three steps",
    );
    for (got, expected) in risk(&*marginals[9], 0.01)
        .into_iter()
        .zip([3.428_439_5, 4.267_652_9])
    {
        assert_close(got, expected, 1e-7, "risk at ten steps");
    }
}

#[test]
fn the_recursion_and_the_series_agree() {
    for (dynamics, horizon) in [
        (DAILY, 4),
        (RISKMETRICS, 4),
        (GJR, 3),
        (
            Gjr {
                beta: 0.1,
                alpha: 0.5,
                ..GJR
            },
            2,
        ),
    ] {
        for (by_recursion, by_series) in forecast_recursion::marginals(dynamics, 1.05, horizon)
            .unwrap()
            .iter()
            .zip(forecast_series::marginals(dynamics, 1.05, horizon).unwrap())
        {
            for u in [0.0, -1.0, 2.5] {
                assert_close(
                    by_series.density(u),
                    by_recursion.density(u),
                    1e-8,
                    "density",
                );
                assert_close(by_series.cdf(u), by_recursion.cdf(u), 1e-8, "cdf");
            }
            for (got, expected) in risk(&by_series, 0.01)
                .into_iter()
                .zip(risk(&**by_recursion, 0.01))
            {
                assert_close(got, expected, 1e-8 * expected, "risk");
            }
        }
    }
}

#[test]
fn the_series_give_an_error_or_nan_where_they_do_not_converge() {
    // At three steps the series need beta of at least 0.38 here.
    let message = forecast_series::marginals(Gjr { beta: 0.2, ..GJR }, 1.05, 3)
        .err()
        .unwrap()
        .to_string();
    assert!(message.contains("Assumption 2.2") && message.contains("recursion"));
    assert!(
        forecast_series::marginals(GJR, 1.05, 12).unwrap()[11]
            .quantile(0.001)
            .is_nan()
    );
}

#[test]
fn the_density_has_mass_one_and_the_closed_form_moments() {
    let explosive = Gjr { beta: 0.95, ..GJR };
    for dynamics in [
        GJR,
        RISKMETRICS,
        explosive,
        Gjr {
            shocks: ShockDistribution::student(9.0),
            ..DAILY
        },
        Gjr { beta: 0.0, ..GJR },
    ] {
        let distribution = &forecast_recursion::marginals(dynamics, 1.05, 6).unwrap()[5];
        let moments = dynamics.even_moments(1.05, 6)[5];
        // The density is symmetric, so this is twice the integral over e = sinh v, 0 < v < 9.
        let moment = |order: i32| {
            (0..9)
                .map(f64::from)
                .map(|from| {
                    2.0 * integrate(
                        |v| v.sinh().powi(order) * distribution.density(v.sinh()) * v.cosh(),
                        from,
                        from + 1.0,
                    )
                })
                .sum::<f64>()
        };
        assert_close(moment(0), 1.0, 1e-9, "mass");
        assert_close(moment(2), moments[0], 1e-8 * moments[0], "variance");
        assert_close(moment(4), moments[1], 1e-5 * moments[1], "fourth moment");
    }
}

#[test]
fn heavy_tails_at_a_long_horizon_match_simulation() {
    let dynamics = Gjr {
        shocks: ShockDistribution::student(3.5),
        ..DAILY
    };
    let [value_at_risk, shortfall] = risk(
        &*forecast_recursion::marginals(dynamics, 2.0, 40).unwrap()[39],
        0.05,
    );
    let mut rng = random::seeded(4);
    let returns: Vec<f64> = (0..60_000)
        .map(|_| {
            dynamics
                .simulate_from(2.0, &mut rng)
                .nth(39)
                .unwrap()
                .residual
        })
        .collect();
    assert_mean(
        returns.iter().map(|&e| f64::from(e < -value_at_risk)),
        0.05,
        "tail mass",
    );
    assert_mean(
        returns
            .iter()
            .map(|&e| -e * f64::from(e < -value_at_risk) / 0.05),
        shortfall,
        "shortfall",
    );
    // With 3.5 degrees of freedom there is no fourth moment.
    assert!(dynamics.even_moments(2.0, 3)[2][1].is_nan());
}

#[test]
fn the_moments_the_cdf_and_the_draws_of_the_skewed_t_match_its_density() {
    let mut rng = random::seeded(9);
    for shocks in [
        ShockDistribution::skewed(9.5, -0.4),
        ShockDistribution::skewed(30.0, 0.8),
    ] {
        let distribution = Mixture::from(shocks.residual_distribution(1.0));
        let rule = shocks.quadrature_rule(1.0);
        let expectation = |function: &dyn Fn(f64) -> f64| {
            rule.iter()
                .map(|point| point.weight * function(point.value))
                .sum::<f64>()
        };
        for (order, expected) in [(0, 1.0), (1, 0.0), (2, 1.0)] {
            assert_close(expectation(&|z| z.powi(order)), expected, 1e-10, "moment");
        }
        assert_close(distribution.mean(), 0.0, 1e-12, "mean");
        assert_close(distribution.variance(), 1.0, 1e-12, "variance");
        for order in [1, 2, 4] {
            let negative_part = expectation(&|z| z.min(0.0).powi(order as i32));
            assert_close(
                shocks.partial_moments(order).negative,
                negative_part,
                1e-8,
                "moment of the falls",
            );
        }
        let draws: Vec<f64> = (0..50_000).map(|_| shocks.draw(&mut rng)).collect();
        for bound in [-1.1, 0.0, 1.5] {
            assert_mean(
                draws.iter().map(|&z| f64::from(z < bound)),
                distribution.cdf(bound),
                "cdf",
            );
            assert_mean(
                draws.iter().map(|z| (bound - z).max(0.0)),
                distribution.lower_partial_moment(bound),
                "lower partial moment",
            );
        }
    }
}

#[test]
fn shocks_that_are_drawn_together_have_the_right_distribution() {
    let mut draws = vec![0.0; 200_000];
    for shocks in [
        ShockDistribution::NORMAL,
        ShockDistribution::student(2.6),
        ShockDistribution::student(1e6),
        ShockDistribution::skewed(5.0, -0.6),
        ShockDistribution::skewed(1e9, 0.3),
    ] {
        shock_sampler::draw_shocks(shocks, &mut random::seeded(3), &mut draws);
        let distribution = Mixture::from(shocks.residual_distribution(1.0));
        for probability in [0.0005, 0.01, 0.2, 0.5, 0.7, 0.99, 0.9995] {
            let quantile = distribution.quantile(probability);
            assert_mean(
                draws.iter().map(|&z| f64::from(z < quantile)),
                probability,
                "cdf",
            );
        }
    }
}

/// Asserts that the recursion's distribution at horizon 2 matches direct integration over the first
/// shock, and that the one at horizon 10 matches simulation.
fn assert_forecast_recursion_is_accurate(dynamics: impl VarianceDynamics) {
    let marginals = forecast_recursion::marginals(dynamics, 1.3, 10).unwrap();
    let shock = Mixture::from(dynamics.shocks().residual_distribution(1.0));
    // The first shock is sinh v. The sum over v, by the midpoint rule, gives P(e_2 ≤ −2).
    let term = |v: f64| {
        let mut variances = [1.3, 0.0];
        dynamics.fill_variances(&[1.3f64.sqrt() * v.sinh()], &mut variances);
        let [_, next_variance] = variances;
        shock.density(v.sinh()) * v.cosh() * shock.cdf(-2.0 / next_variance.sqrt())
    };
    let direct: f64 = (-120_000..120_000)
        .map(|i| 5e-5 * term(5e-5 * (f64::from(i) + 0.5)))
        .sum();
    assert_close(marginals[1].cdf(-2.0), direct, 1e-9, "two steps");
    let mut rng = random::seeded(10);
    let draw_tenth_residual = |_| {
        dynamics
            .simulate_from(1.3, &mut rng)
            .nth(9)
            .unwrap()
            .residual
    };
    let returns: Vec<f64> = (0..60_000).map(draw_tenth_residual).collect();
    for bound in [-2.5, 0.5] {
        assert_mean(
            returns.iter().map(|&e| f64::from(e < bound)),
            marginals[9].cdf(bound),
            "ten steps",
        );
    }
    if let Some(&[variance, ..]) = dynamics.even_moments(1.3, 10).last() {
        assert_close(marginals[9].variance(), variance, 1e-8, "variance");
    }
}

#[test]
fn the_forecast_recursion_is_accurate_for_skewed_shocks_and_egarch() {
    let skewed = ShockDistribution::skewed(7.0, -0.3);
    assert_forecast_recursion_is_accurate(Gjr {
        shocks: skewed,
        ..DAILY
    });
    assert_forecast_recursion_is_accurate(Gjr {
        shocks: skewed,
        gamma: -0.05,
        ..DAILY
    });
    // The coefficients of EGARCH are omega, alpha, beta and gamma.
    assert_forecast_recursion_is_accurate(Egarch::new([0.01, 0.15, 0.97, -0.2], skewed));
    assert_forecast_recursion_is_accurate(Egarch::new(
        [0.1, 0.4, -0.5, 0.1],
        ShockDistribution::NORMAL,
    ));
}
