use nalgebra::{DMatrix, DVector};
use serde_json::{Value, json};

use super::*;
use crate::data::Series;
use crate::models::Blocked;
use crate::numeric::special::LN_2PI;
use crate::parameter::Space;
use crate::posterior::convergence::Convergence;
use crate::sampler::blocks::{Blocks, Conditionals};
use crate::sampler::{Kernel, Plan, Record};
use crate::testing::assert_close;

fn model(options: Value) -> Dlm {
    let mut data = Dataset::of("test", vec![Series::new("y", vec![0.3, 1.1, f64::NAN, 0.2, 1.9, 1.4, 0.6, 2.2])]);
    data.x.push(Series::new("x", vec![1.0, -0.5, 0.3, 2.0, -1.2, 0.1, 0.8, -0.4]));
    Dlm::new(&Section::built("test", options), &data, Aim::Fit).unwrap()
}

#[test]
fn the_kalman_likelihood_is_that_of_the_stacked_normal() {
    let model = model(json!({"trend": "slope", "seasonal": 3, "m0": [0.5, 0.1, 0, 0.2], "c0": [2, 0.3, 1, 0.5]}));
    let (theta, variances) = ([0.9, 0.2, 0.05, 0.1, 0.03], [0.2, 0.05, 0.1, 0.0, 0.03]);
    let g = DMatrix::from_row_slice(
        5,
        5,
        &[1., 1., 0., 0., 0., 0., 1., 0., 0., 0., 0., 0., -1., -1., 0., 0., 0., 1., 0., 0., 0., 0., 0., 0., 1.],
    );
    let seen: Vec<usize> = (0..8).filter(|&t| t != 2).collect();
    // The effect on y_t of the state `back` periods earlier.
    let effect = |t: usize, back: usize| {
        g.pow(back as u32).transpose() * DVector::from_vec(vec![1.0, 0.0, 1.0, 0.0, model.system.x[0][t]])
    };
    let part = |s: usize, t: usize, at: usize, variances: &[f64]| {
        effect(s, s + 1 - at).component_mul(&effect(t, t + 1 - at)).dot(&DVector::from_row_slice(variances))
    };
    let latent = model.first_latent(&theta);
    let covariance = DMatrix::from_fn(7, 7, |i, j| {
        let (s, t) = (seen[i], seen[j]);
        part(s, t, 0, &model.system.c0)
            + (1..=s.min(t) + 1).map(|at| part(s, t, at, &variances)).sum::<f64>()
            + f64::from(i == j) / latent[0]
    });
    let errors = DVector::from_fn(7, |i, _| {
        model.y[seen[i]] - effect(seen[i], seen[i] + 1).dot(&DVector::from_row_slice(&model.system.m0))
    });
    let expected =
        -(7.0 * LN_2PI + covariance.determinant().ln() + errors.dot(&(covariance.try_inverse().unwrap() * &errors)))
            / 2.0;
    assert_close(model.log_conditional(0, &theta, &latent).unwrap(), expected, 1e-10, "log-likelihood");
}

/// Geweke (2004): alternating the sampler with new data must leave the prior in place.
#[test]
fn the_sampler_passes_the_joint_distribution_test() {
    for shape in ["diagonal", "full"] {
        let mut model = model(json!({
            "seasonal": 3, "observation_df": 5, "system_df": 4, "system_variance": shape,
            "m0": [0, 0, 0], "c0": [1, 0.5, 0.5], "a0": 6, "b0": 9,
        }));
        let space = Space::new(model.parameters());
        let mut rng = random::seeded(11);
        // The missing period comes after these, so it does not bear on their prior.
        let statistics = |theta: &[f64], path: &[f64]| {
            let last = theta[theta.len() - 1].ln();
            [
                theta[0],
                theta[1].ln(),
                theta[2].atan(),
                last,
                path[7].atan(),
                path[15].abs().ln(),
                path[23].abs().ln(),
                path[25].ln(),
                (path[25] / path[24]).ln().abs(),
                (path[1] - path[0]).abs().ln(),
            ]
        };
        let from_prior: Vec<_> = (0..20_000)
            .map(|_| {
                let theta = space.draw(&mut rng);
                statistics(&theta, &model.simulate(&theta, &mut rng).unwrap().states)
            })
            .collect();

        let (keeper, mut record) = (|_, _: &_, _: &mut _| Ok(Vec::new()), Record::default());
        let plan = Plan { chains: 1, warmup: 0, draws: 1, seed: 1 };
        let (strides, mut states) =
            Blocks { model: &model, space: &space, keeper: &keeper }.begin(&plan, &mut record).unwrap();
        let state = &mut states[0];
        let sweep = |_| {
            Blocks { model: &model, space: &space, keeper: &keeper }.step(&strides, state, &mut record, &mut rng);
            let theta = space.constrain(&state.position).0;
            let parts = model.parts_mut(&mut state.latent);
            for t in (0..8).filter(|&t| t != 2) {
                model.y[t] = parts.signal[t]
                    + (parts.observation_scales[t] / parts.precisions[t]).sqrt() * random::normal(&mut rng);
            }
            state.log_likelihood = model.log_conditional(0, &theta, &state.latent).unwrap();
            statistics(&theta, &model.path(&state.latent))
        };
        let from_chain: Vec<_> = (0..80_000).map(sweep).collect();
        for i in 0..10 {
            let [prior, chain] =
                [&from_prior, &from_chain].map(|draws| draws.iter().map(|row| row[i]).collect::<Vec<_>>());
            let error =
                Convergence::of(&chain, 4).mcse_mean.hypot((stats::variance(&prior) / prior.len() as f64).sqrt());
            assert_close(stats::mean(&chain), stats::mean(&prior), 4.5 * error, &format!("{shape}, statistic {i}"));
        }
    }
}
