//! Tests of the stochastic volatility models without leverage against independent computations: a
//! brute-force filter on a dense grid, the series over the counts, and the grid filter on much
//! closer nodes. The other test files share the helpers here.

use std::ops::Range;

use rayon::prelude::*;

use super::gamma::Gamma;
use super::inverse_gamma::{InverseGamma, Leverage, series};
use super::latent::{Latent, Resolved};
use super::lognormal::Lognormal;
use super::on_lattice::{OnLattice, Twin};
use super::process::{Fitted, Process};
use crate::filter::lattice::{self, Keep};
use crate::models::{PathSource, Pilots};
use crate::numeric::distribution::{Component, Distribution};
use crate::numeric::random;
use crate::numeric::random::Rng;
use crate::numeric::special::{ln_gamma, student_log_density};
use crate::parameter::leading;
use tractable_core::error::Evaluated;
use tractable_core::stats;
use tractable_core::testing::{assert_close, assert_mean};

/// A brute-force forward-backward algorithm on a dense, even grid in the log variance. All
/// probabilities are held as logarithms.
struct Dense {
    /// The variance at each node.
    variances: Vec<f64>,
    /// The log probability of each node in the first period.
    log_start: Vec<f64>,
    /// The log transition probabilities, indexed by origin and then by destination.
    log_moves: Vec<Vec<f64>>,
    /// A residual with variance h has the mean `skew` × h.
    skew: f64,
}

impl Dense {
    /// Builds the grid over a `range` of log variances. The two functions give the log densities of
    /// the first log variance, and of a move from one log variance to another.
    fn new(
        range: Range<f64>,
        step: f64,
        start: impl Fn(f64) -> f64,
        transition: impl Fn(f64, f64) -> f64 + Sync,
    ) -> Self {
        let logs: Vec<f64> = (0..((range.end - range.start) / step) as usize)
            .map(|i| range.start + i as f64 * step)
            .collect();
        Self {
            variances: logs.iter().map(|x| x.exp()).collect(),
            log_start: logs.iter().map(|&x| start(x) + step.ln()).collect(),
            log_moves: logs
                .par_iter()
                .map(|&from| {
                    logs.iter()
                        .map(|&to| transition(from, to) + step.ln())
                        .collect()
                })
                .collect(),
            skew: 0.0,
        }
    }

    /// Returns the filter for log-normal stochastic volatility, where `params` is mu, phi and
    /// sigma.
    fn lognormal(own: &[f64], range: Range<f64>, step: f64) -> Self {
        let [mu, phi, sigma] = leading(own);
        let normal = |x: f64, sd: f64| student_log_density(f64::INFINITY, x / sd) - sd.ln();
        Self::new(
            range,
            step,
            |x| normal(x - mu, sigma / (1.0 - phi * phi).sqrt()),
            |from, to| normal(to - mu - phi * (from - mu), sigma),
        )
    }

    /// Returns the filter for a model in which `gamma_variable(ln variance)` follows an
    /// autoregressive gamma process. The transition density is summed directly as a Poisson mixture
    /// of gamma densities.
    fn autoregressive_gamma(
        shape: f64,
        scale: f64,
        phi: f64,
        value: impl Fn(f64) -> f64 + Sync,
        range: Range<f64>,
    ) -> Self {
        let gamma = |shape: f64, x: f64| shape * x.ln() - x - ln_gamma(shape);
        let transition = |from: f64, to: f64| {
            let mean = phi * value(from) / scale;
            let term = |z: f64| {
                z * mean.ln() - mean - ln_gamma(z + 1.0) + gamma(shape + z, value(to) / scale)
            };
            stats::log_sum_exp(&(0..120).map(f64::from).map(term).collect::<Vec<_>>())
        };
        Self::new(
            range,
            0.1,
            |x| gamma(shape, value(x) * (1.0 - phi) / scale),
            transition,
        )
    }

    /// Adds the log density of the residual `e` at each node to `log_weights`. A missing residual
    /// adds nothing.
    fn weigh(&self, logs: &[f64], e: f64) -> Vec<f64> {
        let density = |h: f64| {
            if e.is_nan() {
                0.0
            } else {
                Component::normal(self.skew * h, h.sqrt()).log_density(e)
            }
        };
        logs.iter()
            .zip(&self.variances)
            .map(|(log, &h)| log + density(h))
            .collect()
    }

    /// Returns ln Σ_i exp(`log_weights[i]` + `log_entry(i, j)`) for each j.
    fn product(logs: &[f64], entry: impl Fn(usize, usize) -> f64) -> Vec<f64> {
        let each = |j: usize| {
            stats::log_sum_exp(
                &logs
                    .iter()
                    .enumerate()
                    .map(|(i, log)| log + entry(i, j))
                    .collect::<Vec<_>>(),
            )
        };
        (0..logs.len()).map(each).collect()
    }

    /// Returns ln p(node at t, e_1..t) for each period t and each node.
    fn forward(&self, e: &[f64]) -> Vec<Vec<f64>> {
        let mut filtered = vec![self.weigh(&self.log_start, e[0])];
        for &e in &e[1..] {
            filtered.push(self.weigh(
                &Self::product(&filtered[filtered.len() - 1], |i, j| self.log_moves[i][j]),
                e,
            ));
        }
        filtered
    }

    fn log_likelihood(&self, e: &[f64]) -> f64 {
        stats::log_sum_exp(&self.forward(e)[e.len() - 1])
    }

    /// Returns the mean of a `statistic` of the variance, under unnormalised `log_weights` on the
    /// nodes.
    fn mean(&self, logs: &[f64], of: impl Fn(f64) -> f64) -> f64 {
        let total = stats::log_sum_exp(logs);
        logs.iter()
            .zip(&self.variances)
            .map(|(log, &h)| (log - total).exp() * of(h))
            .sum()
    }

    /// Returns ln p(node at t, all of `e`) for each period t and each node.
    fn smoothed(&self, e: &[f64]) -> Vec<Vec<f64>> {
        let mut laws = self.forward(e);
        let mut later = vec![0.0; self.variances.len()];
        for t in (0..e.len()).rev() {
            stats::add_scaled(&mut laws[t], 1.0, &later);
            later = Self::product(&self.weigh(&later, e[t]), |j, i| self.log_moves[i][j]);
        }
        laws
    }
}

/// A short series of residuals with a missing value, a zero and an outlier.
pub const SHORT: [f64; 9] = [0.4, -1.3, f64::NAN, 0.0, 2.9, -0.2, 0.01, 0.7, -0.5];

/// Asserts that the model's likelihood, predictions, smoothers and filtered variances on
/// `SHORT_SERIES` agree with the brute-force filter.
fn assert_matches<L: Latent>(own: &[f64], dense: &Dense) {
    let process = OnLattice::<L>::new(Default::default());
    let exact = dense.log_likelihood(&SHORT);
    assert_close(
        process.log_likelihood(own, &SHORT).unwrap(),
        exact,
        1e-7,
        "log-likelihood",
    );
    assert_close(
        on_finer_lattice::<L>(Default::default(), own, &SHORT).unwrap(),
        exact,
        1e-7,
        "portable",
    );

    let predictions = process.predictions(own, &SHORT).unwrap();
    let terms: f64 = (0..SHORT.len())
        .filter(|&t| !SHORT[t].is_nan())
        .map(|t| predictions(t).log_density(SHORT[t]))
        .sum();
    assert_close(terms, exact, 1e-6, "sum of log predictives");
    let fitted = || Fitted {
        own,
        e: SHORT.to_vec(),
    };
    let pilots = Pilots {
        extreme: vec![fitted()],
        ordinary: vec![fitted()],
    };
    let smoothers = [
        process.smoother(own, SHORT.to_vec()).unwrap(),
        process.guided_smoothers(&pilots).unwrap()(fitted()).unwrap(),
    ];
    for smoother in smoothers {
        assert_smooths(&smoother, dense);
    }
    for (t, filtered) in dense.forward(&SHORT).iter().enumerate() {
        let expected = dense.mean(filtered, |h| h);
        assert_close(
            process.filtered_variance(&predictions(t), SHORT[t]),
            expected,
            1e-6 * expected,
            "filtered variance",
        );
    }
}

/// Asserts that three moments of each period's log variance, over 40,000 paths from `smoother`,
/// agree with the brute-force filter.
fn assert_smooths(smoother: &PathSource, dense: &Dense) {
    let mut rng = random::seeded(5);
    let paths: Vec<[f64; 9]> = (0..40_000)
        .map(|_| {
            let mut path = [0.0; 9];
            smoother(&mut rng, &mut path);
            path
        })
        .collect();
    for (t, smoothed) in dense.smoothed(&SHORT).into_iter().enumerate() {
        // The cosine would reveal any clustering of the draws at the grid's nodes.
        for of in [
            f64::ln,
            |h: f64| h.ln().powi(2),
            |h: f64| (15.0 * h.ln()).cos(),
        ] {
            assert_mean(
                paths.iter().map(|path| of(path[t])),
                dense.mean(&smoothed, of),
                "smoothed moment",
            );
        }
    }
}

#[test]
fn inverse_gamma_matches_brute_force() {
    let own = [0.12, 0.8, 6.0];
    assert_matches::<InverseGamma>(
        &own,
        &Dense::autoregressive_gamma(3.0, 2.0, 0.64, |x| (-x).exp() / 0.12, -4.0..14.0),
    );
}

#[test]
fn gamma_matches_brute_force() {
    let dense = Dense {
        skew: 0.3,
        ..Dense::autoregressive_gamma(2.2, 0.25, 0.6, f64::exp, -15.0..3.5)
    };
    assert_matches::<Gamma>(&[2.2, 0.25, 0.6, 0.3], &dense);
}

#[test]
fn lognormal_matches_brute_force() {
    for own in [[-0.3, 0.9, 0.4], [0.2, -0.6, 1.1]] {
        assert_matches::<Lognormal>(&own, &Dense::lognormal(&own, -13.0..13.0, 0.1));
    }
}

/// Draws a number between `low` and `high` whose logarithm is uniform.
pub fn between(rng: &mut Rng, low: f64, high: f64) -> f64 {
    low * (high / low).powf(random::uniform(rng))
}

/// Simulates returns with volatility clustering. A crash, a change of scale, a run of zeros and a
/// run of missing values are then each added with probability 0.4.
pub fn awkward_returns(rng: &mut Rng, periods: usize) -> Vec<f64> {
    let own = [0.0, 1.0 - between(rng, 0.02, 0.5), between(rng, 0.02, 0.3)];
    let mut e: Vec<f64> = OnLattice::<Lognormal>::new(Default::default())
        .simulate(&own, periods, rng)
        .unwrap()
        .iter()
        .map(|shock| shock.residual)
        .collect();
    for (length, factor) in [
        (1, between(rng, 5.0, 80.0)),
        (periods / 4, between(rng, 0.1, 8.0)),
        (5, 0.0),
        (7, f64::NAN),
    ] {
        if random::uniform(rng) < 0.4 {
            let start = (random::uniform(rng) * (periods - length) as f64) as usize;
            for e in e[start..start + length].iter_mut() {
                *e = if length == 1 { factor } else { *e * factor }
            }
        }
    }
    e
}

/// A function that computes the log-likelihood from the variant, the parameters and the residuals,
/// as a reference for the grid filter.
type Route<L> = fn(<L as Latent>::Variant, &[f64], &[f64]) -> Evaluated<f64>;

/// Asserts that the grid filter agrees with `reference` to 1e-6 over seeded random cases, of which
/// the reference may fail on at most a tenth. Returns the fraction of the remaining cases that the
/// grid filter could not evaluate.
///
/// The environment variable `TRACTABLE_CASES` overrides the number of cases.
#[must_use]
pub fn refused_share<L: Latent>(
    variant: L::Variant,
    cases: u64,
    parameters: fn(&mut Rng) -> Vec<f64>,
    twin: Route<L>,
) -> f64 {
    let cases = std::env::var("TRACTABLE_CASES").map_or(cases, |cases| cases.parse().unwrap());
    let case = |seed: u64| {
        let mut rng = random::seeded(seed);
        let own = parameters(&mut rng);
        let e = awkward_returns(&mut rng, if seed % 10 == 9 { 1_000 } else { 150 });
        let expected = twin(variant, &own, &e).ok()?;
        let fast = Resolved::<L>::new(variant, &own, &e, 1.0, Keep::Nothing);
        let error = fast.map(|pass| (pass.log_likelihood - expected).abs());
        println!("seed {seed} at {own:.4?}: {error:?}");
        Some(error.ok())
    };
    let outcomes: Vec<Option<f64>> = (0..cases).into_par_iter().filter_map(case).collect();
    let errors: Vec<f64> = outcomes.iter().flatten().copied().collect();
    assert!(
        outcomes.len() as u64 * 10 >= cases * 9,
        "{} of {cases} cases compared",
        outcomes.len()
    );
    assert!(
        errors.iter().all(|&error| error < 1e-6),
        "the worst error is {:e}",
        stats::max(errors.clone())
    );
    1.0 - errors.len() as f64 / outcomes.len() as f64
}

/// Asserts that the grid filter evaluates every seeded random case that `reference` does, and
/// agrees with it to 1e-6.
pub fn assert_agree<L: Latent>(
    variant: L::Variant,
    cases: u64,
    parameters: fn(&mut Rng) -> Vec<f64>,
    twin: Route<L>,
) {
    assert_eq!(refused_share::<L>(variant, cases, parameters, twin), 0.0);
}

/// Returns the log-likelihood on a much finer grid, on the portable instructions, and dropping no
/// probability that a double can hold.
pub fn on_finer_lattice<L: Latent>(variant: L::Variant, own: &[f64], e: &[f64]) -> Evaluated<f64> {
    let on = |fineness: f64| {
        let model = L::new(variant, own, e, fineness).ok()?;
        let tilts = model.tilts(e);
        let tilted = tilts.on(&model, e);
        Some(lattice::filter_plainly(&model, &tilted, &tilted).ok()? + tilts.log_constant)
    };
    on(1.9)
        .or_else(|| on(4.0))
        .ok_or(tractable_core::error::Unevaluable("beyond the twin"))
}

/// Returns the log-likelihood of the inverse-gamma model by the recursion over all integer counts.
pub fn by_series(variant: Leverage, own: &[f64], e: &[f64]) -> Evaluated<f64> {
    series::PlainSum { terms: None }.log_likelihood(variant, own, e)
}

#[test]
fn the_lattice_matches_the_series_over_random_parameters() {
    let parameters = |rng: &mut Rng| {
        let rho = 1.0 - between(rng, 0.015, 0.99);
        let n = between(rng, 0.3, 60.0);
        vec![(1.0 - rho * rho) / n * between(rng, 0.2, 5.0), rho, n]
    };
    assert_agree::<InverseGamma>(Default::default(), 40, parameters, by_series);
}

#[test]
fn the_lognormal_grid_matches_a_dense_one_over_random_parameters() {
    let parameters = |rng: &mut Rng| {
        vec![
            random::normal(rng),
            1.0 - between(rng, 0.002, 1.5),
            between(rng, 0.2, 0.7),
        ]
    };
    assert_agree::<Lognormal>(Default::default(), 12, parameters, |_, own, e| {
        Ok(Dense::lognormal(own, -20.0..14.0, 0.07).log_likelihood(e))
    });
}

#[test]
fn a_finer_inverse_gamma_lattice_agrees_at_extreme_parameters() {
    let parameters = |rng: &mut Rng| {
        let rho = 1.0 - between(rng, 1e-4, 0.99);
        let n = between(rng, 0.2, 200.0);
        vec![(1.0 - rho * rho) / n * between(rng, 0.3, 3.0), rho, n]
    };
    assert_agree::<InverseGamma>(
        Default::default(),
        120,
        parameters,
        on_finer_lattice::<InverseGamma>,
    );
}

#[test]
fn a_finer_lognormal_grid_agrees_at_extreme_parameters() {
    let parameters = |rng: &mut Rng| {
        vec![
            random::normal(rng),
            1.0 - between(rng, 1e-4, 1.9),
            between(rng, 0.03, 2.0),
        ]
    };
    assert_agree::<Lognormal>(
        Default::default(),
        120,
        parameters,
        on_finer_lattice::<Lognormal>,
    );
}

#[test]
fn a_finer_gamma_lattice_agrees_at_extreme_parameters() {
    let parameters = |rng: &mut Rng| {
        let nu = between(rng, 0.45, 40.0);
        let phi = 1.0 - between(rng, 2e-3, 0.99);
        vec![
            nu,
            (1.0 - phi) / nu * between(rng, 0.5, 5.0),
            phi,
            0.2 * random::normal(rng),
        ]
    };
    assert_agree::<Gamma>((), 150, parameters, on_finer_lattice::<Gamma>);
}
