//! Metropolis-Hastings on a posterior whose density can be evaluated.
//!
//! Each step picks one of three moves in the coordinates of a fitted [`Proposal`]: an independent
//! draw, a Crank-Nicolson step that keeps a Student t in balance, or a random walk. Warm-up gives
//! most of the steps to the move that jumps furthest. Where the posterior has several modes, a
//! fourth move leaps between them, from a proposal that warm-up leaves alone and so cannot lose one.

use std::sync::atomic::{AtomicU64, Ordering};

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::modes::{Mode, Search, Searcher, Starts};
use super::proposal::Proposal;
use super::{Chain, Kernel, Plan, Record, Sampler, State, performance};
use crate::error::{Error, Evaluated, Result, Unevaluable};
use crate::numeric::stats::{self, dot};
use crate::posterior::criteria::Evidence;
use crate::random::{self, Purpose, Rng};

/// The log prior density at a position, and the log-likelihood unless the prior rules it out.
pub type Density<'a> = &'a (dyn Fn(&[f64]) -> (f64, Option<Evaluated<f64>>) + Sync);

pub struct Metropolis<'a> {
    pub density: Density<'a>,
    pub starts: Starts,
    /// The size of a large step in each coordinate.
    pub units: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct Tuning {
    proposal: Proposal,
    shares: [f64; 3],
    /// The angle of the Crank-Nicolson step: a right angle forgets the present position.
    angle: f64,
    stride: f64,
    /// A Student t on each mode, if there are several.
    leaps: Option<Proposal>,
}

/// The share of the steps that try to leap between modes.
const LEAP_SHARE: f64 = 0.2;
/// A mode with at least this share of the largest one's mass gets chains of its own, so that R-hat
/// shows it if they fail to leap.
const STARTING_MASS: f64 = 0.02;

const INDEPENDENT: usize = 0;
const CRANK_NICOLSON: usize = 1;
const WALK: usize = 2;
/// Stands for a weight of zero in checkpoints, which cannot hold infinities.
const NO_WEIGHT: f64 = -1e300;

impl Metropolis<'_> {
    fn evaluate(&self, position: Vec<f64>, record: &mut Record) -> State {
        let (log_prior, log_likelihood) = (self.density)(&position);
        let log_likelihood = log_likelihood.map_or(f64::NEG_INFINITY, |value| record.count(value));
        State { position, log_density: log_prior + log_likelihood, log_likelihood, latent: Vec::new() }
    }

    fn modes(&self, record: &mut Record) -> Result<Vec<Mode>> {
        let evaluations = AtomicU64::new(0);
        let objective = |position: &[f64]| {
            evaluations.fetch_add(1, Ordering::Relaxed);
            self.evaluate(position.to_vec(), &mut Record::default()).log_density
        };
        let search = Searcher { objective: &objective, units: &self.units }.search(&self.starts);
        record.evaluations += evaluations.into_inner();
        match search {
            Search::Found(modes) => Ok(modes),
            Search::Unbounded => Err(Error::no_posterior()),
            Search::NoStart => match (self.density)(&self.starts.of_model[0]) {
                (_, Some(Err(reason))) => Err(reason.into()),
                _ => Err(Unevaluable("the priors leave no starting point").into()),
            },
        }
    }

    /// Twice as wide as the mode, and narrower where that lands on absurd points.
    fn start_near(&self, mode: &Mode, record: &mut Record, rng: &mut Rng) -> State {
        let proposal = Proposal::at_modes(std::slice::from_ref(mode));
        let lowest = mode.log_density - 20.0 - 5.0 * self.units.len() as f64;
        for attempt in 0..60 {
            let spread = 2.0 * 0.8f64.powi(attempt);
            let z: Vec<f64> = proposal.draw(rng).iter().map(|z| z * spread).collect();
            let state = self.evaluate(proposal.position(&z), record);
            if state.log_density > lowest {
                return state;
            }
        }
        self.evaluate(mode.position.clone(), record)
    }

    /// An independence step from the proposal on the modes.
    fn leap(&self, leaps: &Proposal, state: &mut State, record: &mut Record, rng: &mut Rng) -> bool {
        let z = leaps.draw(rng);
        let next = self.evaluate(leaps.position(&z), record);
        let arrival = next.log_density - leaps.log_density(&z);
        let departure = state.log_density - leaps.log_density(&leaps.standardised(&state.position));
        let accepted = random::uniform(rng).ln() < arrival - departure;
        if accepted {
            *state = next;
        }
        accepted
    }

    /// The marginal likelihood, from the proposals that sampling made anyway and more if they are few.
    pub fn evidence(&self, sampler: &Sampler<Tuning>, seed: u64) -> (Evidence, u64) {
        let proposal = &sampler.tuning.proposal;
        let log_weight = |z: &[f64], log_density: f64| log_density + proposal.log_jacobian(z) - proposal.log_density(z);
        let at_draws = |chain: &Chain| -> Vec<f64> {
            let draws = chain.positions.chunks(self.units.len()).zip(&chain.log_densities);
            draws.map(|(position, &log_density)| log_weight(&proposal.standardised(position), log_density)).collect()
        };
        let draws = sampler.chains.par_iter().map(at_draws).collect::<Vec<_>>().concat();
        let mut proposals: Vec<f64> =
            sampler.chains.iter().flat_map(|chain| &chain.record.log_weights).copied().collect();
        let fresh = proposals.len()..draws.len().min(2_000);
        let evaluations = fresh.len() as u64;
        proposals.par_extend(fresh.into_par_iter().map(|i| {
            let z = proposal.draw(&mut random::stream(seed, Purpose::Evidence, &[i]));
            log_weight(&z, self.evaluate(proposal.position(&z), &mut Record::default()).log_density)
        }));
        (Evidence::bridge(&proposals, &draws, sampler.chains.len()), evaluations)
    }
}

impl Tuning {
    /// A proposed z, and ln q(z | proposed) - ln q(proposed | z).
    fn propose(&self, kind: usize, z: &[f64], rng: &mut Rng) -> (Vec<f64>, f64) {
        let dimension = z.len() as f64;
        match kind {
            INDEPENDENT => {
                let next = self.proposal.draw(rng);
                let ratio = self.proposal.log_density(z) - self.proposal.log_density(&next);
                (next, ratio)
            }
            CRANK_NICOLSON => {
                let df = 4.0 + dimension;
                let (sin, cos) = (self.angle * (0.4 + random::uniform(rng))).min(std::f64::consts::FRAC_PI_2).sin_cos();
                let spread = ((df + dot(z, z)) / 2.0 / random::gamma(rng, (df + dimension) / 2.0)).sqrt();
                let next: Vec<f64> = z.iter().map(|z| cos * z + sin * spread * random::normal(rng)).collect();
                let ratio = (df + dimension) / 2.0 * ((df + dot(&next, &next)) / (df + dot(z, z))).ln();
                (next, ratio)
            }
            _ => {
                let stride = self.stride * (0.6 * random::normal(rng)).exp();
                (z.iter().map(|z| z + stride * random::normal(rng)).collect(), 0.0)
            }
        }
    }
}

impl Kernel for Metropolis<'_> {
    type Tuning = Tuning;

    fn begin(&self, plan: &Plan, record: &mut Record) -> Result<(Tuning, Vec<State>)> {
        let modes = self.modes(record)?;
        let proposal = Proposal::at_modes(&modes);
        let dimension = self.units.len() as f64;
        let rivals = modes.iter().filter(|mode| mode.log_mass > modes[0].log_mass + STARTING_MASS.ln()).count();
        let mut states = Vec::new();
        for chain in 0..plan.chains {
            let mut rng = random::stream(plan.seed, Purpose::Start, &[chain]);
            states.push(self.start_near(&modes[chain % rivals.max(1)], record, &mut rng));
        }
        let tuning = Tuning {
            leaps: (modes.len() > 1).then(|| proposal.clone()),
            proposal,
            shares: [0.5, 0.25, 0.25],
            angle: (2.0 / dimension.sqrt()).min(0.8),
            stride: 2.0 / dimension.sqrt(),
        };
        Ok((tuning, states))
    }

    fn step(&self, tuning: &Tuning, state: &mut State, record: &mut Record, rng: &mut Rng) -> bool {
        if let Some(leaps) = &tuning.leaps
            && random::uniform(rng) < LEAP_SHARE
        {
            return self.leap(leaps, state, record, rng);
        }
        let (proposal, kind) = (&tuning.proposal, random::categorical(rng, &tuning.shares));
        let z = proposal.standardised(&state.position);
        let (next_z, log_ratio) = tuning.propose(kind, &z, rng);
        let next = self.evaluate(proposal.position(&next_z), record);
        let arrival = next.log_density + proposal.log_jacobian(&next_z);
        if kind == INDEPENDENT {
            record.log_weights.push((arrival - proposal.log_density(&next_z)).max(NO_WEIGHT));
        }
        let accepted = random::uniform(rng).ln() < arrival - state.log_density - proposal.log_jacobian(&z) + log_ratio;
        record.note(kind, accepted, z.iter().zip(&next_z).map(|(a, b)| (a - b).powi(2)).sum());
        if accepted {
            *state = next;
        }
        accepted
    }

    fn retune(&self, tuning: &mut Tuning, chains: &[Chain], positions: &[f64], effective_size: f64) {
        if let Some(proposal) = tuning.proposal.refitted(positions, effective_size) {
            tuning.proposal = proposal;
        }
        let [Some(independent), Some(local), Some(walk)] =
            [INDEPENDENT, CRANK_NICOLSON, WALK].map(|kind| performance(chains, kind))
        else {
            return;
        };
        tuning.angle = (tuning.angle * (2.0 * (local.0 - 0.35)).exp()).min(1.2);
        tuning.stride *= (2.0 * (walk.0 - 0.27)).exp();
        // A rarely accepted independent draw jumps far on average, yet sticks for long in the tails.
        let jumps = [independent.1 * (3.0 * independent.0).min(1.0), local.1, walk.1];
        let best = stats::max(jumps).max(1e-300);
        let floor = if independent.0 > 0.55 { 0.04 } else { 0.15 };
        tuning.shares = jumps.map(|jump| floor + (jump / best).powi(6));
    }
}

#[cfg(test)]
mod tests {
    use statrs::function::gamma::digamma;

    use super::*;
    use crate::numeric::special::ln_gamma;
    use crate::posterior::convergence::Convergence;
    use crate::testing::assert_close;

    const PLAN: Plan = Plan { chains: 4, warmup: 1_000, draws: 5_000, seed: 7 };

    fn from(start: &[f64]) -> Starts {
        Starts { of_model: vec![start.to_vec()], of_prior: Vec::new() }
    }

    fn assert_chain_mean(draws: &[f64], expected: f64, what: &str) {
        assert_close(stats::mean(draws), expected, 4.5 * Convergence::of(draws, PLAN.chains).mcse_mean, what);
    }

    /// x is the log of a Gamma(0.7) variable, and y given x is normal with mean x²/4 and variance e^(x/2).
    fn skewed(position: &[f64]) -> (f64, Option<Evaluated<f64>>) {
        let [x, y] = [position[0], position[1]];
        (0.7 * x - x.exp(), Some(Ok(-x / 4.0 - (y - x * x / 4.0).powi(2) / (2.0 * (x / 2.0).exp()))))
    }

    #[test]
    fn a_skewed_curved_posterior_is_sampled_with_its_normalising_constant() {
        let kernel = Metropolis { density: &skewed, starts: from(&[2.0, 3.0]), units: vec![1.0; 2] };
        let sampler = Sampler::finish(&kernel, PLAN);
        let (x, y) = (sampler.series(0), sampler.series(1));
        assert_chain_mean(&x, digamma(0.7), "mean");
        let tail: Vec<f64> = x.iter().map(|&x| f64::from(x < -3.0)).collect();
        assert_chain_mean(&tail, crate::numeric::special::gamma_cdf(0.7, (-3.0f64).exp()), "tail mass");
        let scores: Vec<f64> = x.iter().zip(y).map(|(x, y)| (y - x * x / 4.0).powi(2) / (x / 2.0).exp()).collect();
        assert_chain_mean(&scores, 1.0, "conditional variance");
        let evidence = kernel.evidence(&sampler, 1).0;
        let expected = ln_gamma(0.7) + 0.5 * std::f64::consts::TAU.ln();
        assert_close(evidence.log_value, expected, 4.5 * evidence.standard_error, "log marginal likelihood");
    }

    #[test]
    fn a_narrow_mode_that_only_the_prior_leads_to_gets_its_share_of_the_draws() {
        let normal = |x: f64, mean: f64, sd: f64| (-((x - mean) / sd).powi(2) / 2.0).exp() / sd;
        let density = |x: &[f64]| {
            let first = 0.2 * normal(x[0], 0.0, 1.0) + 0.8 * normal(x[0], 12.0, 0.01);
            (0.0, Some(Ok(first.ln() - x[1] * x[1] / 2.0)))
        };
        let starts = Starts { of_prior: vec![vec![12.02, 1.0], vec![1.0, 1.0]], ..from(&[0.5, 0.5]) };
        let sampler = Sampler::finish(&Metropolis { density: &density, starts, units: vec![1.0; 2] }, PLAN);
        let in_narrow: Vec<f64> = sampler.series(0).iter().map(|&x| f64::from(x > 6.0)).collect();
        assert!(Convergence::of(&sampler.series(0), PLAN.chains).is_good());
        assert_chain_mean(&in_narrow, 0.8, "share of the narrow mode");
    }

    #[test]
    fn thirty_skewed_coordinates_converge() {
        let density = |x: &[f64]| (0.0, Some(Ok(x.iter().map(|x| 2.0 * x - x.exp()).sum())));
        let sampler =
            Sampler::finish(&Metropolis { density: &density, starts: from(&[0.0; 30]), units: vec![1.0; 30] }, PLAN);
        for coordinate in 0..30 {
            assert!(Convergence::of(&sampler.series(coordinate), PLAN.chains).is_good());
            assert_chain_mean(&sampler.series(coordinate), digamma(2.0), "mean");
        }
    }

    #[test]
    fn points_that_cannot_be_evaluated_are_rejected_and_counted() {
        let density =
            |x: &[f64]| (0.0, Some(if x[0] > 1.0 { Err(Unevaluable("too far")) } else { Ok(-x[0] * x[0] / 2.0) }));
        let sampler = Sampler::finish(&Metropolis { density: &density, starts: from(&[0.0]), units: vec![1.0] }, PLAN);
        assert!(sampler.series(0).iter().all(|&x| x <= 1.0));
        assert!(sampler.spent.unevaluable > 0 && sampler.spent.reason.as_deref() == Some("too far"));
    }

    #[test]
    fn slicing_and_checkpoints_do_not_change_the_draws() {
        let kernel = Metropolis { density: &skewed, starts: from(&[2.0, 3.0]), units: vec![1.0; 2] };
        let plan = Plan { draws: 300, warmup: 200, ..PLAN };
        let mut sliced = Sampler::new(&kernel, plan).unwrap();
        let soon = || Some(std::time::Instant::now() + std::time::Duration::from_micros(200));
        while !sliced.advance(&kernel, soon(), &|_, _, _| {}).unwrap() {
            sliced = serde_json::from_str(&serde_json::to_string(&sliced).unwrap()).unwrap();
        }
        assert_eq!(sliced.series(0), Sampler::finish(&kernel, plan).series(0));
    }
}
