use super::*;
use crate::numeric::distribution::Risk;
use crate::numeric::random;
use crate::numeric::special::integrate;
use crate::testing::{assert_close, assert_mean};

const GJR: Parameters = Parameters {
    omega: 0.25,
    alpha: 0.1,
    beta: 0.7,
    gamma: 0.2,
    df: f64::INFINITY,
};
const DAILY: Parameters = Parameters {
    omega: 0.03,
    alpha: 0.06,
    beta: 0.88,
    gamma: 0.08,
    df: f64::INFINITY,
};
const RISKMETRICS: Parameters = Parameters {
    omega: 0.0,
    alpha: 0.06,
    beta: 0.94,
    gamma: 0.0,
    df: f64::INFINITY,
};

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
            Parameters {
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
    let message = series::laws(Parameters { beta: 0.2, ..GJR }, 1.05, 3)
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
    let explosive = Parameters { beta: 0.95, ..GJR };
    for dynamics in [
        GJR,
        RISKMETRICS,
        explosive,
        Parameters { df: 9.0, ..DAILY },
        Parameters { beta: 0.0, ..GJR },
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
    let dynamics = Parameters { df: 3.5, ..DAILY };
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
