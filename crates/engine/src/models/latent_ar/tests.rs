//! Tests of the latent AR(1) model: its likelihood, filter and smoother against the
//! forward-backward algorithm on a fixed fine grid, and its predictive distribution against direct
//! sums.
//!
//! The count has the log mean, or log odds, η_t = intercept + s_t, where
//! s_t = phi s_{t−1} + sigma N(0, 1).

use proptest::prelude::*;
use serde_json::json;
use tractable_core::series::Series;
use tractable_core::stats;
use tractable_core::testing::{assert_close, assert_mean};

use super::setup::LatentArOptions;
use super::*;
use crate::models::options::Options;
use crate::numeric::special::{beta_cdf_at_odds, ln_gamma, normal_density};

const FAMILIES: [&str; 3] = ["poisson", "negative-binomial", "binomial"];
/// The size parameter of the negative binomial family in every test.
const SIZE: f64 = 2.5;

/// Builds a model of the counts `y`. A binomial model has this many `trials` in each period, and
/// the others have an exposure of one.
fn build(family: &str, y: &[f64], trials: f64) -> LatentAr {
    let key = if family == "binomial" {
        "trials"
    } else {
        "exposure"
    };
    let size = if family == "binomial" { trials } else { 1.0 };
    let data = Dataset {
        exposure: Some(Series::new("n", vec![size; y.len()])),
        ..Dataset::from_series("test", vec![Series::new("y", y.to_vec())])
    };
    LatentArOptions::read(&json!({"family": family, key: "n"}))
        .unwrap()
        .build_model(&data)
        .unwrap()
}

/// Returns the parameter vector of a stationary model without regressors.
fn theta(family: &str, phi: f64, sigma: f64, intercept: f64) -> Vec<f64> {
    if family == "negative-binomial" {
        vec![phi, sigma, SIZE, intercept]
    } else {
        vec![phi, sigma, intercept]
    }
}

/// Returns the probability of the count `y` by the textbook formula. The binomial family has 40
/// trials.
fn probability(family: &str, y: f64, eta: f64) -> f64 {
    let mean = eta.exp();
    let log = match family {
        _ if y.is_nan() => return 1.0,
        "poisson" => y * eta - mean,
        "binomial" => ln_gamma(41.0) - ln_gamma(41.0 - y) + y * eta - 40.0 * mean.ln_1p(),
        _ => {
            ln_gamma(y + SIZE) - ln_gamma(SIZE)
                + y * (mean / (mean + SIZE)).ln()
                + SIZE * (SIZE / (mean + SIZE)).ln()
        }
    };
    (log - ln_gamma(y + 1.0)).exp()
}

/// The result of the forward-backward algorithm on one fixed grid, which is the reference for the
/// tests.
struct FixedGridReference {
    nodes: Vec<f64>,
    /// For each period and node, the joint probability of the node and the counts up to that
    /// period.
    forward: Vec<Vec<f64>>,
    /// For each period and node, the probability of the later counts given the state at the node.
    backward: Vec<Vec<f64>>,
}

/// Runs the forward-backward algorithm on a grid from −10 to 8 in steps of 0.04.
fn fixed_grid_reference(
    family: &str,
    y: &[f64],
    phi: f64,
    sigma: f64,
    intercept: f64,
) -> FixedGridReference {
    const STEP: f64 = 0.04;
    let nodes: Vec<f64> = (-250..=200).map(|i| STEP * f64::from(i)).collect();
    let normal = |x: f64, sd: f64| STEP * normal_density(x / sd) / sd;
    let update = |t: usize, masses: Vec<f64>| -> Vec<f64> {
        masses
            .iter()
            .zip(&nodes)
            .map(|(mass, node)| mass * probability(family, y[t], intercept + node))
            .collect()
    };
    let propagate = |masses: &[f64], innovation: &dyn Fn(f64, f64) -> f64| -> Vec<f64> {
        let mass_into = |&state: &f64| {
            masses
                .iter()
                .zip(&nodes)
                .map(|(mass, &other)| mass * normal(innovation(state, other), sigma))
                .sum()
        };
        nodes.iter().map(mass_into).collect()
    };
    let mut forward = vec![update(
        0,
        nodes
            .iter()
            .map(|&node| normal(node, sigma / (1.0 - phi * phi).sqrt()))
            .collect(),
    )];
    let mut backward = vec![vec![1.0; nodes.len()]];
    for t in 1..y.len() {
        forward.push(update(
            t,
            propagate(&forward[t - 1], &|state, earlier| state - phi * earlier),
        ));
        backward.insert(
            0,
            propagate(
                &update(y.len() - t, backward[0].clone()),
                &|state, later| later - phi * state,
            ),
        );
    }
    FixedGridReference {
        nodes,
        forward,
        backward,
    }
}

/// Test counts with a jump. When sigma is small, the jump moves the smoothed states before it far
/// from their filtered distributions.
const COUNTS: [f64; 9] = [0.0, 2.0, 0.0, f64::NAN, 1.0, 40.0, 38.0, 3.0, 0.0];

#[test]
fn the_likelihood_and_each_of_its_terms_are_those_of_a_fixed_fine_grid() {
    for family in FAMILIES {
        for (phi, sigma, intercept) in [
            (0.8, 0.5, 0.3),
            (-0.6, 0.9, -1.0),
            (0.97, 0.08, -1.0),
            (0.0, 0.3, 1.0),
        ] {
            let model = build(family, &COUNTS, 40.0);
            let theta = theta(family, phi, sigma, intercept);
            let reference = fixed_grid_reference(family, &COUNTS, phi, sigma, intercept);
            // Entry t is the log-likelihood of the counts up to period t.
            let log_likelihoods: Vec<f64> = reference
                .forward
                .iter()
                .map(|masses| masses.iter().sum::<f64>().ln())
                .collect();
            assert_close(
                model.log_likelihood(&theta).unwrap(),
                log_likelihoods[8],
                1e-6,
                family,
            );
            let output = model.run_filter(&theta, &mut random::seeded(0)).unwrap();
            // These are the terms of periods 1 to 8. Period 3 is missing, and has none.
            let last = model.last_log_predictives(&theta, 8).unwrap();
            for t in (1..9).filter(|&t| t != 3) {
                assert_close(
                    output.residuals[t].log_predictive,
                    log_likelihoods[t] - log_likelihoods[t - 1],
                    1e-6,
                    family,
                );
                assert_close(
                    last[t - 1],
                    log_likelihoods[t] - log_likelihoods[t - 1],
                    1e-6,
                    family,
                );
                assert_close(
                    output.filtered_means[t],
                    stats::dot(&reference.forward[t], &reference.nodes) / log_likelihoods[t].exp(),
                    1e-6,
                    "filtered mean",
                );
            }
        }
    }
}

proptest! {
    #![proptest_config(tractable_core::testing::property_config())]

    #[test]
    fn a_finer_and_wider_grid_agrees_at_any_size_of_the_counts(
        family in prop::sample::select(FAMILIES.to_vec()),
        tanh_phi in -2.0..4.0f64,
        log_sigma in -6.0..1.0f64,
        intercept in -6.0..14.0f64,
        intercept_error in -3.0..3.0f64,
        seed in 0..1000u64,
    ) {
        // The binomial intercept is a log odds, so its range is shifted to straddle zero. The model
        // of missing counts only sets the length of the simulation.
        let intercept = if family == "binomial" { intercept - 8.0 } else { intercept };
        let mut y = build(family, &[f64::NAN; 60], 1e6).simulate(&theta(family, 0.8, 0.7, intercept), &mut random::seeded(seed)).unwrap().y.remove(0);
        y[20..24].fill(f64::NAN);
        let model = build(family, &y, 1e6);
        let theta = theta(family, tanh_phi.tanh(), log_sigma.exp(), intercept + intercept_error);
        let fine = model.log_likelihood_with(&theta, QuadratureAccuracy { error_exponent: 70.0, tail_cutoff: 50.0 }).unwrap();
        assert_close(model.log_likelihood(&theta).unwrap(), fine, 1e-6 + 1e-12 * fine.abs(), "log-likelihood");
    }
}

/// At the starting point of the mode search each period's gradient is small. A persistent state
/// responds to their sum, however, so the search must not stop there.
#[test]
fn the_mode_is_found_for_a_long_run_of_zeros_under_a_persistent_state() {
    let model = build("poisson", &[0.0; 60], 1.0);
    let theta = theta("poisson", 0.996, 0.1, -7.0);
    let fine = QuadratureAccuracy {
        error_exponent: 70.0,
        tail_cutoff: 50.0,
    };
    assert_close(
        model.log_likelihood(&theta).unwrap(),
        model.log_likelihood_with(&theta, fine).unwrap(),
        1e-6,
        "log-likelihood",
    );
}

#[test]
fn smoothed_and_filtered_draws_match_the_fixed_grid_distributions() {
    let mut rng = random::seeded(2);
    for family in FAMILIES {
        let model = build(family, &COUNTS, 40.0);
        let theta = theta(family, 0.8, 0.5, 0.3);
        let reference = fixed_grid_reference(family, &COUNTS, 0.8, 0.5, 0.3);
        let smoother = model.path_sampler(&theta).unwrap();
        // A path holds the nine states s_t, and then the nine mean counts.
        let mut smoothed = vec![0.0; 18 * 20_000];
        for path in smoothed.chunks_mut(18) {
            smoother(&mut rng, path);
        }
        // This model reads only the length of the slice of uniforms, which is the number of paths.
        let mut filtered = smoothed.clone();
        model
            .draw_filtered(&theta, &vec![0.5; 20_000], &mut rng, &mut filtered)
            .unwrap();
        for t in [0, 3, 5, 8] {
            let smoothed_masses: Vec<f64> = reference.forward[t]
                .iter()
                .zip(&reference.backward[t])
                .map(|(a, b)| a * b)
                .collect();
            for (draws, masses) in [
                (&smoothed, &smoothed_masses),
                (&filtered, &reference.forward[t]),
            ] {
                // The last function oscillates fast, so it would detect draws that were restricted
                // to the nodes.
                for function in [|x: f64| x, |x: f64| x * x, |x: f64| (20.0 * x).cos()] {
                    let values: Vec<f64> =
                        reference.nodes.iter().map(|&node| function(node)).collect();
                    let expected = stats::dot(masses, &values) / masses.iter().sum::<f64>();
                    assert_mean(
                        draws.chunks(18).map(|path| function(path[t])),
                        expected,
                        family,
                    );
                }
            }
        }
    }
}

#[test]
fn the_predictive_distribution_matches_direct_sums_of_probabilities() {
    let count_distributions = [
        CountDistribution::Poisson,
        CountDistribution::NegativeBinomial { size: SIZE },
        CountDistribution::Binomial { trials: 40.0 },
    ];
    for (family, count_distribution) in FAMILIES.into_iter().zip(count_distributions) {
        for (centre, sd) in [(-1.0, 0.8), (1.5, 0.02), (2.5, 0.3)] {
            let components = vec![
                WeightedState {
                    state: centre,
                    weight: 0.3,
                },
                WeightedState {
                    state: centre + sd,
                    weight: 0.7,
                },
            ];
            let predictive = CountPredictive::new(count_distribution, components.clone(), sd);
            // These are the running sums of P(y), y P(y) and y² P(y).
            let mut sums = [0.0; 3];
            for y in (0..=400)
                .map(f64::from)
                .filter(|&y| y <= count_distribution.max_count())
            {
                // This integrates over the component's standard normal z from −12 to 12, in steps
                // of 0.1.
                let component_probability = |component: &WeightedState| -> f64 {
                    let term = |z: f64| {
                        0.1 * normal_density(z) * probability(family, y, component.state + sd * z)
                    };
                    component.weight * (-120..=120).map(|i| term(0.1 * f64::from(i))).sum::<f64>()
                };
                let mass: f64 = components.iter().map(component_probability).sum();
                sums = [sums[0] + mass, sums[1] + y * mass, sums[2] + y * y * mass];
                if y <= 40.0 {
                    assert_close(predictive.log_density(y), mass.ln(), 1e-6, family);
                    assert_close(predictive.cdf(y), sums[0], 1e-6, family);
                    assert_close(
                        predictive.lower_partial_moment(y),
                        y * sums[0] - sums[1],
                        1e-4,
                        family,
                    );
                }
            }
            assert_close(predictive.mean(), sums[1], 1e-5, "mean");
            assert_close(
                predictive.variance(),
                sums[2] - sums[1] * sums[1],
                1e-3,
                "variance",
            );
        }
    }
    // With a mean near a million, the Poisson noise is negligible, so the quantile of the count is
    // that of e^η. The 97.5% quantile of a standard normal is 1.959964.
    let predictive = CountPredictive::new(
        CountDistribution::Poisson,
        INITIAL_NODES
            .map(|component| WeightedState {
                state: 14.0,
                ..component
            })
            .into(),
        0.4,
    );
    assert_close(
        predictive.quantile(0.975).ln(),
        14.0 + 0.4 * 1.959_964,
        1e-5,
        "quantile",
    );
}

proptest! {
    #![proptest_config(tractable_core::testing::property_config())]

    #[test]
    fn the_batch_likelihood_matches_the_grid_filter(
        family in prop::sample::select(FAMILIES.to_vec()),
        intercept in -4.0..20.0f64,
        seed in 0..1000u64,
    ) {
        let intercept = if family == "binomial" { intercept / 2.0 - 5.0 } else { intercept };
        let mut rng = random::seeded(seed);
        let mut y = build(family, &[f64::NAN; 90], 40.0).simulate(&theta(family, 0.8, 0.3, intercept), &mut rng).unwrap().y.remove(0);
        y[20..24].fill(f64::NAN);
        let model = build(family, &y, 40.0);
        // Eleven points leave the last batch partly empty.
        let draw_theta = |_| {
            let phi = (1.0 + random::normal(&mut rng)).tanh();
            let sigma = 0.5 * (-5.0 * random::uniform(&mut rng)).exp();
            theta(family, phi, sigma, intercept + 0.3 * random::normal(&mut rng))
        };
        let thetas: Vec<Vec<f64>> = (0..11).map(draw_theta).collect();
        let thetas: Vec<&[f64]> = thetas.iter().map(Vec::as_slice).collect();
        let values = model.hermite_log_likelihoods(&thetas, 1e-4);
        prop_assert!(values.iter().flatten().count() >= 8);
        for (value, theta) in values.into_iter().zip(thetas) {
            let exact = model.log_likelihood(theta).unwrap();
            assert_close(value.unwrap_or(exact), exact, 1e-4 + 1e-12 * exact.abs(), family);
        }
    }
}

/// The cases have thresholds that are far wider and far narrower than the density of η.
#[test]
fn the_distribution_function_matches_the_incomplete_beta_function_at_any_count() {
    for mean in [0.2, 30.0, 5e6f64] {
        for size in [0.05, SIZE, 1e4] {
            for sd in [1e-4, 0.02, 0.5] {
                let component = WeightedState {
                    state: mean.ln(),
                    weight: 1.0,
                };
                let count_distribution = CountDistribution::NegativeBinomial { size };
                let predictive = CountPredictive::new(count_distribution, vec![component], sd);
                // The rule over the standard normal z has to resolve the threshold.
                let step = 0.3f64.min(0.3 / (sd * size.min(mean * 10.0).sqrt()));
                let nodes = (7.0 / step) as i32;
                for probability in [0.001, 0.4, 0.99] {
                    let y = predictive.quantile(probability);
                    let term = |node: i32| {
                        let z = step * f64::from(node);
                        let odds = size / (mean * (sd * z).exp());
                        step * normal_density(z) * beta_cdf_at_odds(size, y + 1.0, odds)
                    };
                    let expected = (-nodes..=nodes).map(term).sum();
                    assert_close(predictive.cdf(y), expected, 5e-7, "distribution function");
                }
            }
        }
    }
}

#[test]
fn simulated_paths_have_the_exact_marginal_distributions() {
    let model = build("poisson", &[900.0, 1100.0, 1300.0], 1.0);
    let future = ForecastPeriods {
        horizon: 2,
        x: Vec::new(),
        variance_x: Vec::new(),
        exposure: None,
        time: None,
        conditions: Vec::new(),
        method: ForecastMethod::Exact,
        paths_only: false,
        resampled_shocks: None,
    };
    let mut rng = random::seeded(4);
    for (phi, sigma) in [(0.99, 0.02), (-0.6, 0.3)] {
        let theta = theta("poisson", phi, sigma, 7.0);
        let predictive = model.predictive_distribution(&theta, &[], &future).unwrap();
        let mut paths = vec![[0.0; 2]; 20_000];
        for path in &mut paths {
            (predictive.path_sampler)(&mut rng, path, &mut []);
        }
        for (step, marginals) in predictive.marginals.iter().enumerate() {
            for probability in [0.05, 0.5, 0.9] {
                let y = marginals[0].quantile(probability);
                let indicators = paths.iter().map(|path| f64::from(path[step] <= y));
                assert_mean(indicators, marginals[0].cdf(y), "paths");
            }
        }
    }
}
