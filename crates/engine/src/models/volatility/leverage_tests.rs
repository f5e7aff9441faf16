//! Tests of the stochastic volatility models with leverage or Student t errors. The brute-force
//! reference works from the definitions of the models, and uses none of the closed forms that the
//! grid filter relies on.

use rayon::prelude::*;

use super::inverse_gamma::{InverseGamma, Leverage};
use super::lanes_tests::assert_guided_pass_is_exact;
use super::latent::{Latent, Resolved};
use super::latent_tests::{
    SHORT, assert_agree, between, by_series, on_finer_lattice, refused_share,
};
use super::lognormal::{Innovations, Lognormal, LognormalOptions};
use super::on_lattice::OnLattice;
use super::process::{Fitted, Process};
use crate::filter::lattice::Keep;
use crate::models::{Future, Method, Pilots};
use crate::numeric::random::{self, Rng};
use crate::numeric::special::{ln_gamma, normal_density};
use tractable_core::series::Dataset;
use tractable_core::stats;
use tractable_core::testing::{assert_close, assert_mean};

/// The variant of the inverse-gamma model that has leverage.
const LEVERAGE: Leverage = Leverage { present: true };
/// The node spacing of the brute-force grid, in the log variance.
const STEP: f64 = 0.12;

fn variant(leverage: bool, errors: Innovations) -> LognormalOptions {
    LognormalOptions { leverage, errors }
}

fn normal(x: f64, sd: f64) -> f64 {
    normal_density(x / sd) / sd
}

/// Returns the density of ln X at ln `x`, for X ~ Gamma(shape, 1).
fn log_gamma_density(shape: f64, x: f64) -> f64 {
    (shape * x.ln() - x - ln_gamma(shape)).exp()
}

/// A brute-force forward-backward algorithm over `SHORT_SERIES`, on a dense, even grid in the log
/// variance x. The transition may depend on the residual.
struct Dense {
    /// The log variance at each node.
    logs: Vec<f64>,
    /// The density p(e_t, x_{t+1} | x_t), indexed by period, origin node and destination node.
    joint: Vec<Vec<Vec<f64>>>,
    /// The forward probabilities p(node at t, e_1..t−1), indexed by period and node.
    before: Vec<Vec<f64>>,
    /// The backward probabilities p(e_t..T | node at t), indexed by period and node.
    after: Vec<Vec<f64>>,
}

impl Dense {
    /// Runs both passes on a grid from `low` to `high`. `row(e, x, nodes)` gives the density of the
    /// residual `e` and of a move from x to each node.
    fn new(
        low: f64,
        high: f64,
        start: impl Fn(f64) -> f64,
        row: impl Fn(f64, f64, &[f64]) -> Vec<f64> + Sync,
    ) -> Self {
        let logs: Vec<f64> = (0..((high - low) / STEP) as usize)
            .map(|i| low + i as f64 * STEP)
            .collect();
        let rows = |&e: &f64| -> Vec<Vec<f64>> {
            logs.par_iter().map(|&from| row(e, from, &logs)).collect()
        };
        let joint: Vec<_> = SHORT.iter().map(rows).collect();
        let mut before = vec![logs.iter().map(|&x| STEP * start(x)).collect::<Vec<_>>()];
        let mut after = vec![vec![1.0; logs.len()]];
        for (forwards, backwards) in joint.iter().zip(joint.iter().rev()) {
            let mut next = vec![0.0; logs.len()];
            for (weight, row) in before[before.len() - 1].iter().zip(forwards) {
                stats::add_scaled(&mut next, STEP * weight, row);
            }
            before.push(next);
            after.insert(
                0,
                backwards
                    .iter()
                    .map(|row| STEP * stats::dot(row, &after[0]))
                    .collect(),
            );
        }
        Self {
            logs,
            joint,
            before,
            after,
        }
    }

    /// Returns the filter for the log-normal model. The mixing variable τ of t errors is integrated
    /// out by the trapezoid rule in its logarithm.
    fn lognormal([mu, phi, sigma, rho, nu]: [f64; 5]) -> Self {
        let mut mixing = vec![[1.0, 1.0]];
        if nu.is_finite() {
            let point = |i: i32| {
                let gamma = (0.25 * f64::from(i)).exp();
                [
                    (nu / 2.0 - 1.0) / gamma,
                    0.25 * log_gamma_density(nu / 2.0, gamma),
                ]
            };
            mixing = (-36..18).map(point).collect();
        }
        let rest = sigma * (1.0 - rho * rho).sqrt();
        let row = |e: f64, from: f64, logs: &[f64]| {
            let mean = mu + phi * (from - mu);
            if e.is_nan() {
                return logs.iter().map(|to| normal(to - mean, sigma)).collect();
            }
            let mut row = vec![0.0; logs.len()];
            for [tau, probability] in &mixing {
                let sd = (tau * from.exp()).sqrt();
                for (entry, to) in row.iter_mut().zip(logs) {
                    *entry += probability
                        * normal(e, sd)
                        * normal(to - mean - sigma * rho * e / sd, rest);
                }
            }
            row
        };
        Self::new(
            -9.0,
            9.0,
            |x| normal(x - mu, sigma / (1.0 - phi * phi).sqrt()),
            row,
        )
    }

    /// Returns the filter for the inverse-gamma model with leverage. The transition density is
    /// summed directly over 300 Poisson counts.
    fn inverse_gamma([b2, rho, n, leverage]: [f64; 4]) -> Self {
        let half_k = move |x: f64| (-x).exp() / (2.0 * b2);
        let row = |e: f64, from: f64, logs: &[f64]| {
            let u = if e.is_nan() {
                0.0
            } else {
                leverage * b2.sqrt() * e / 2.0
            };
            let mean = rho * rho * (2.0 * u.asinh()).exp() * half_k(from);
            let fit = if e.is_nan() {
                1.0
            } else {
                normal(e, (from / 2.0).exp())
            };
            let entry = |&to: &f64| {
                let mut term = (-mean).exp() * log_gamma_density(n / 2.0, half_k(to));
                let mut sum = 0.0;
                for count in (0..300).map(f64::from) {
                    sum += term;
                    term *= mean / (count + 1.0) * half_k(to) / (n / 2.0 + count);
                }
                fit * sum
            };
            logs.iter().map(entry).collect()
        };
        Self::new(
            -4.0,
            12.0,
            |x| log_gamma_density(n / 2.0, half_k(x) * (1.0 - rho * rho)),
            row,
        )
    }

    fn likelihood(&self) -> f64 {
        stats::dot(&self.before[0], &self.after[0])
    }

    /// Returns the mean of `statistic(x_t, x_{t+1})`, given all the residuals if `is_smoothed` and
    /// otherwise given those up to period `t`.
    fn mean(&self, t: usize, is_smoothed: bool, of: impl Fn(f64, f64) -> f64) -> f64 {
        let mut sum = 0.0;
        let mut total = 0.0;
        for (from, row) in self.joint[t].iter().enumerate() {
            for (to, entry) in row.iter().enumerate() {
                let later = if is_smoothed {
                    self.after[t + 1][to]
                } else {
                    1.0
                };
                let weight = self.before[t][from] * entry * later;
                sum += weight * of(self.logs[from], self.logs[to]);
                total += weight;
            }
        }
        sum / total
    }
}

/// Asserts that the model's likelihood, log predictive densities, smoothed paths and filtered
/// variances on `SHORT_SERIES` agree with the brute-force filter.
fn assert_matches<L: Latent>(variant: L::Variant, own: &[f64], dense: &Dense) {
    let process = OnLattice::<L>::new(variant);
    let exact = dense.likelihood().ln();
    assert_close(
        process.log_likelihood(own, &SHORT).unwrap(),
        exact,
        2e-7,
        "log-likelihood",
    );
    let terms = process.log_predictives(own, &SHORT, 0).unwrap();
    assert_close(
        stats::present(&terms).iter().sum(),
        exact,
        1e-6,
        "log predictives",
    );

    let fitted = || Fitted {
        own,
        e: SHORT.to_vec(),
    };
    let pilots = Pilots {
        extreme: vec![fitted()],
        ordinary: vec![fitted()],
    };
    let mut rng = random::seeded(6);
    for smoother in [
        process.smoother(own, SHORT.to_vec()).unwrap(),
        process.guided_smoothers(&pilots).unwrap()(fitted()).unwrap(),
    ] {
        let mut paths = vec![[0.0; SHORT.len()]; 20_000];
        for path in &mut paths {
            smoother(&mut rng, path);
            *path = path.map(f64::ln);
        }
        // The cosines would reveal any clustering of the draws at the grid's nodes.
        let statistics: [fn(f64, f64) -> f64; 5] = [
            |x, _| x,
            |_, next| next * next,
            |x, next| (next - x).powi(2),
            |x, _| (15.0 * x).cos(),
            |x, next| (15.0 * (next - x)).cos(),
        ];
        for t in 0..SHORT.len() - 1 {
            for of in statistics {
                let draws = paths.iter().map(|path| of(path[t], path[t + 1]));
                assert_mean(draws, dense.mean(t, true, of), "smoothed moment");
            }
        }
    }

    let shares: Vec<f64> = (0..4_000).map(|i| (f64::from(i) + 0.5) / 4_000.0).collect();
    let mut draws = vec![0.0; shares.len() * SHORT.len()];
    process
        .draw_filtered(&fitted(), &shares, &mut rng, &mut draws)
        .unwrap();
    let predictions = process.predictions(own, &SHORT).unwrap();
    for (t, &e) in SHORT.iter().enumerate() {
        let logs = || draws.chunks(SHORT.len()).map(|path| path[t].ln());
        assert_mean(logs(), dense.mean(t, false, |x, _| x), "filtered mean");
        assert_mean(
            logs().map(|x| x * x),
            dense.mean(t, false, |x, _| x * x),
            "filtered square",
        );
        let expected = dense.mean(t, false, |x, _| x.exp());
        assert_close(
            process.filtered_variance(&predictions(t), e),
            expected,
            1e-5 * expected,
            "filtered variance",
        );
    }
}

#[test]
fn lognormal_leverage_and_t_errors_match_brute_force() {
    let [mu, phi, sigma, rho, nu] = [-0.3, 0.85, 0.4, -0.75, 6.0];
    let dense = Dense::lognormal([mu, phi, sigma, rho, f64::INFINITY]);
    assert_matches::<Lognormal>(
        variant(true, Innovations::Normal),
        &[mu, phi, sigma, rho],
        &dense,
    );
    let dense = Dense::lognormal([mu, phi, sigma, 0.0, nu]);
    assert_matches::<Lognormal>(
        variant(false, Innovations::Student),
        &[mu, phi, sigma, nu],
        &dense,
    );
    let own = [mu, phi, sigma, rho, nu];
    assert_matches::<Lognormal>(
        variant(true, Innovations::Student),
        &own,
        &Dense::lognormal(own),
    );
}

#[test]
fn inverse_gamma_leverage_matches_brute_force() {
    let own = [0.12, 0.8, 6.0, 1.8];
    assert_matches::<InverseGamma>(LEVERAGE, &own, &Dense::inverse_gamma(own));
}

/// Under leverage, forecast periods differ from missing periods, because their residuals will still
/// move the variance.
#[test]
fn the_exact_laws_of_later_horizons_match_simulated_paths() {
    fn check<L: Latent>(variant: L::Variant, own: &[f64]) {
        let future = Future::of(Dataset::default(), 6, Method::Exact);
        let outlook = OnLattice::<L>::new(variant)
            .outlook(own, &SHORT, &[0.0; 6], &future)
            .unwrap();
        let mut rng = random::seeded(7);
        let mut paths = vec![[0.0; 6]; 100_000];
        for path in &mut paths {
            (outlook.path)(&mut rng, path, &mut []);
        }
        for step in [0, 1, 5] {
            for bound in [-2.0, -0.3] {
                let below = paths.iter().map(|path| f64::from(path[step] < bound));
                assert_mean(below, outlook.laws[step][0].cdf(bound), "cdf");
            }
        }
    }
    check::<InverseGamma>(LEVERAGE, &[0.05, 0.9, 3.0, 3.0]);
    check::<InverseGamma>(LEVERAGE, &[0.002, 0.99, 1.5, -2.0]);
    check::<Lognormal>(
        variant(true, Innovations::Student),
        &[0.0, 0.9, 0.5, -0.8, 5.0],
    );
}

fn signed(rng: &mut Rng, size: f64) -> f64 {
    size.copysign(random::normal(rng))
}

/// Draws b2, rho, n and leverage, such that the variance is of the order of one.
fn inverse_gamma_point(rng: &mut Rng, least_renewal: f64, most_leverage: f64) -> Vec<f64> {
    let rho = 1.0 - between(rng, least_renewal, 0.9);
    let n = between(rng, 0.5, 20.0);
    let leverage = between(rng, 0.2, most_leverage);
    let b2 = (1.0 - rho * rho) / (n + leverage * leverage / 2.0) * between(rng, 0.3, 3.0);
    vec![b2, rho, n, signed(rng, leverage)]
}

/// Draws mu, phi, sigma, rho and nu over wide ranges.
fn lognormal_point(rng: &mut Rng) -> Vec<f64> {
    let rho = 1.0 - between(rng, 0.02, 0.9);
    vec![
        random::normal(rng),
        1.0 - between(rng, 0.002, 1.5),
        between(rng, 0.08, 1.0),
        signed(rng, rho),
        2.0 + between(rng, 0.02, 200.0),
    ]
}

#[test]
fn the_twisted_lattice_matches_the_series_over_random_parameters() {
    assert_agree::<InverseGamma>(
        LEVERAGE,
        9,
        |rng| inverse_gamma_point(rng, 0.06, 3.0),
        by_series,
    );
}

#[test]
fn a_finer_twisted_lattice_agrees_at_extreme_parameters() {
    let parameters = |rng: &mut Rng| inverse_gamma_point(rng, 1e-3, 10.0);
    assert_agree::<InverseGamma>(LEVERAGE, 30, parameters, on_finer_lattice::<InverseGamma>);
}

#[test]
fn a_finer_pushed_grid_agrees_at_extreme_parameters() {
    // A crash that is all but impossible under the parameters may be unevaluable, but must never
    // give a wrong value.
    let normal = variant(true, Innovations::Normal);
    let refused =
        refused_share::<Lognormal>(normal, 19, lognormal_point, on_finer_lattice::<Lognormal>);
    assert!(refused < 0.15, "{refused}");
    // The reference keeps the usual truncation here. At the tightest threshold throughout, no
    // quadrature rule for χ would have enough points.
    let finer = |variant, own: &[f64], e: &[f64]| {
        Ok(Resolved::<Lognormal>::new(variant, own, e, 1.6, Keep::Filtered)?.log_likelihood)
    };
    let heavy = variant(true, Innovations::Student);
    assert_agree::<Lognormal>(heavy, 29, lognormal_point, finer);
}

#[test]
fn a_finer_grid_agrees_under_t_errors() {
    let parameters = |rng: &mut Rng| {
        let mut own = lognormal_point(rng);
        own.remove(3);
        own
    };
    let heavy = variant(false, Innovations::Student);
    assert_agree::<Lognormal>(heavy, 60, parameters, on_finer_lattice::<Lognormal>);
}

#[test]
fn a_pass_with_feedback_that_is_cut_at_its_needs_loses_nothing() {
    assert_guided_pass_is_exact::<InverseGamma>(LEVERAGE, |rng| {
        inverse_gamma_point(rng, 0.01, 3.0)
    });
    for errors in [Innovations::Normal, Innovations::Student] {
        assert_guided_pass_is_exact::<Lognormal>(variant(true, errors), |rng| {
            vec![
                0.0,
                1.0 - between(rng, 0.01, 1.5),
                between(rng, 0.15, 0.8),
                -0.7,
                8.0,
            ]
        });
    }
}

#[test]
fn a_vast_sigma_is_unevaluable_before_any_table_is_made() {
    let data = tractable_core::series::Dataset::of(
        "test",
        vec![tractable_core::series::Series::new(
            "y",
            vec![0.3, -1.0, 0.5, 2.0, -0.2],
        )],
    );
    let model = super::lognormal::KIND.fitted_to(
        &data,
        serde_json::json!({"leverage": true, "intercept": false}),
    );
    let crate::models::Likelihood::Exact(exact) = model.likelihood() else {
        unreachable!()
    };
    let lanes = exact.batched().unwrap();
    let vast = [0.0, 0.9, 1e9, -0.5];
    assert!(exact.log_likelihood(&vast).is_err());
    assert_eq!(
        lanes.log_likelihoods(&[&vast], &lanes.survey(&[0.0, 0.9, 0.3, -0.5])),
        [None]
    );
}
