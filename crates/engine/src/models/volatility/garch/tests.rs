//! Tests of the multi-step GARCH forecasts and of the shocks' distribution, against known values,
//! each other, quadrature and simulation.

use super::dynamics::Dynamics;
use super::exponential::Egarch;
use super::shocks::Shocks;
use super::*;
use crate::numeric::distribution::{Distribution, Mixture, Risk};
use crate::numeric::random;
use crate::numeric::special::integrate;
use tractable_core::testing::{assert_close, assert_mean};

/// A GJR model with normal shocks, for which reference values of the density and the risk measures
/// are known.
const GJR: Gjr = Gjr {
    omega: 0.25,
    alpha: 0.1,
    beta: 0.7,
    gamma: 0.2,
    shocks: Shocks::NORMAL,
};
/// A GJR model with the persistence of daily returns.
const DAILY: Gjr = Gjr {
    omega: 0.03,
    alpha: 0.06,
    beta: 0.88,
    gamma: 0.08,
    shocks: Shocks::NORMAL,
};
/// The integrated GARCH model of RiskMetrics, whose omega is zero.
const RISKMETRICS: Gjr = Gjr {
    omega: 0.0,
    alpha: 0.06,
    beta: 0.94,
    gamma: 0.0,
    shocks: Shocks::NORMAL,
};

/// Returns the value at risk and the expected shortfall at this level.
fn risk(law: &dyn Distribution, level: f64) -> [f64; 2] {
    let risk = Risk::of(law, level);
    [risk.value_at_risk, risk.expected_shortfall]
}

#[test]
fn the_recursion_gives_known_values() {
    let laws = recursion::laws(GJR, 1.05, 10).unwrap();
    assert_close(
        laws[1].density(1.0),
        0.238_676_816_834_4,
        1e-10,
        "density at two steps",
    );
    assert_close(
        laws[2].density(1.0),
        0.235_873_507_691_9,
        1e-10,
        "density at three steps",
    );
    for (got, expected) in risk(&laws[9], 0.01)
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
        for (grid, sums) in recursion::laws(dynamics, 1.05, horizon)
            .unwrap()
            .iter()
            .zip(series::laws(dynamics, 1.05, horizon).unwrap())
        {
            for u in [0.0, -1.0, 2.5] {
                assert_close(sums.density(u), grid.density(u), 1e-8, "density");
                assert_close(sums.cdf(u), grid.cdf(u), 1e-8, "cdf");
            }
            for (got, expected) in risk(&sums, 0.01).into_iter().zip(risk(grid, 0.01)) {
                assert_close(got, expected, 1e-8 * expected, "risk");
            }
        }
    }
}

#[test]
fn the_series_refuse_what_they_cannot_do() {
    let message = series::laws(Gjr { beta: 0.2, ..GJR }, 1.05, 3)
        .err()
        .unwrap()
        .to_string();
    assert!(message.contains("Assumption 2.2") && message.contains("recursion"));
    assert!(
        series::laws(GJR, 1.05, 12).unwrap()[11]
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
            shocks: Shocks::student(9.0),
            ..DAILY
        },
        Gjr { beta: 0.0, ..GJR },
    ] {
        let law = &recursion::laws(dynamics, 1.05, 6).unwrap()[5];
        let moments = dynamics.even_moments(1.05, 6)[5];
        let moment = |order: i32| {
            (0..9)
                .map(f64::from)
                .map(|from| {
                    2.0 * integrate(
                        |v| v.sinh().powi(order) * law.density(v.sinh()) * v.cosh(),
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
        shocks: Shocks::student(3.5),
        ..DAILY
    };
    let [value_at_risk, shortfall] = risk(&recursion::laws(dynamics, 2.0, 40).unwrap()[39], 0.05);
    let mut rng = random::seeded(4);
    let returns: Vec<f64> = (0..60_000)
        .map(|_| {
            dynamics
                .continuation(2.0, &mut rng)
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
    assert!(dynamics.even_moments(2.0, 3)[2][1].is_nan());
}

#[test]
fn the_skewed_law_has_the_moments_the_cdf_and_the_draws_of_its_density() {
    let mut rng = random::seeded(9);
    for shocks in [Shocks::skewed(9.5, -0.4), Shocks::skewed(30.0, 0.8)] {
        let law = Mixture::from(shocks.component(1.0));
        let rule = shocks.rule(1.0);
        let over =
            |of: &dyn Fn(f64) -> f64| rule.iter().map(|at| at.weight * of(at.value)).sum::<f64>();
        for (order, expected) in [(0, 1.0), (1, 0.0), (2, 1.0)] {
            assert_close(over(&|z| z.powi(order)), expected, 1e-10, "moment");
        }
        assert_close(law.mean(), 0.0, 1e-12, "mean");
        assert_close(law.variance(), 1.0, 1e-12, "variance");
        for order in [1, 2, 4] {
            let falls = over(&|z| z.min(0.0).powi(order as i32));
            assert_close(
                shocks.moment(order).falls,
                falls,
                1e-8,
                "moment of the falls",
            );
        }
        let draws: Vec<f64> = (0..50_000).map(|_| shocks.draw(&mut rng)).collect();
        for bound in [-1.1, 0.0, 1.5] {
            assert_mean(
                draws.iter().map(|&z| f64::from(z < bound)),
                law.cdf(bound),
                "cdf",
            );
            assert_mean(
                draws.iter().map(|z| (bound - z).max(0.0)),
                law.deficit(bound),
                "deficit",
            );
        }
    }
}

/// Asserts that the recursion's distribution at horizon 2 matches direct integration over the first
/// shock, and that the one at horizon 10 matches simulation.
fn assert_carried_forward(dynamics: impl Dynamics) {
    let laws = recursion::laws(dynamics, 1.3, 10).unwrap();
    let shock = Mixture::from(dynamics.shocks().component(1.0));
    let term = |v: f64| {
        let mut variances = [1.3, 0.0];
        dynamics.run(&[1.3f64.sqrt() * v.sinh()], &mut variances);
        let [_, next] = variances;
        shock.density(v.sinh()) * v.cosh() * shock.cdf(-2.0 / next.sqrt())
    };
    let direct: f64 = (-120_000..120_000)
        .map(|i| 5e-5 * term(5e-5 * (f64::from(i) + 0.5)))
        .sum();
    assert_close(laws[1].cdf(-2.0), direct, 1e-9, "two steps");
    let mut rng = random::seeded(10);
    let tenth = |_| {
        dynamics
            .continuation(1.3, &mut rng)
            .nth(9)
            .unwrap()
            .residual
    };
    let returns: Vec<f64> = (0..60_000).map(tenth).collect();
    for bound in [-2.5, 0.5] {
        assert_mean(
            returns.iter().map(|&e| f64::from(e < bound)),
            laws[9].cdf(bound),
            "ten steps",
        );
    }
    if let Some(&[variance, ..]) = dynamics.even_moments(1.3, 10).last() {
        assert_close(laws[9].variance(), variance, 1e-8, "variance");
    }
}

#[test]
fn skewed_and_exponential_laws_are_carried_forward_rightly() {
    let skewed = Shocks::skewed(7.0, -0.3);
    assert_carried_forward(Gjr {
        shocks: skewed,
        ..DAILY
    });
    assert_carried_forward(Gjr {
        shocks: skewed,
        gamma: -0.05,
        ..DAILY
    });
    assert_carried_forward(Egarch::new([0.01, 0.15, 0.97, -0.2], skewed));
    assert_carried_forward(Egarch::new([0.1, 0.4, -0.5, 0.1], Shocks::NORMAL));
}
