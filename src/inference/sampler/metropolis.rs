//! Metropolis-Hastings on a posterior whose density can be evaluated.
//!
//! Each step picks one of three moves in the coordinates of a fitted [`Proposal`]: an independent
//! draw, a Crank-Nicolson step that keeps a Student t in balance, or a random walk. Warm-up gives
//! most of the steps to the move that jumps furthest. Where the posterior has several modes, a
//! fourth move leaps between them, from a proposal that warm-up leaves alone and so cannot lose
//! one.

use std::sync::atomic::{AtomicU64, Ordering};

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::chains::Sampler;
use super::kernel::{Chain, ChainState, Kernel, Performance, Plan, Record};
use super::modes::{Mode, Search, Searcher, Starts};
use super::proposal::Proposal;
use crate::error::{Error, Evaluated, Result, Unevaluable};
use crate::inference::posterior::criteria::Evidence;
use crate::numeric::random::{self, Purpose, Rng};
use crate::numeric::stats::{self, dot};

/// The two factors of the posterior density at a position.
pub struct Factors {
    pub log_prior: f64,
    /// Left out where the prior is zero.
    pub log_likelihood: Option<Evaluated<f64>>,
}

/// The posterior, as a function of the position.
pub type Density<'a> = &'a (dyn Fn(&[f64]) -> Factors + Sync);

/// The kernel for a model with an exact likelihood.
pub struct Metropolis<'a> {
    pub density: Density<'a>,
    pub starts: Starts,
    /// The size of a large step in each coordinate.
    pub units: Vec<f64>,
}

/// What warm-up learns.
#[derive(Serialize, Deserialize)]
pub struct Tuning {
    proposal: Proposal,
    /// How often each [`Move`] is picked, up to a common factor.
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

/// Chains start this many times as far from the mode as draws would be, so that R-hat means
/// something. Each start that is absurd brings the next closer, until it is the mode itself.
const START_WIDTH: f64 = 2.0;
const START_SHRINKAGE: f64 = 0.8;
const START_ATTEMPTS: i32 = 60;
/// A start is absurd this far below the mode's log density. At twice the width, a normal posterior
/// loses two for each coordinate.
const START_DROP: f64 = 20.0;
const START_DROP_PER_COORDINATE: f64 = 5.0;

/// The shares of the moves before anything is known of them.
const FIRST_SHARES: [f64; 3] = [0.5, 0.25, 0.25];
/// The first stride and angle, times the root of the dimension: a little under the 2.38 that is
/// best for a normal posterior (Roberts, Gelman and Gilks 1997).
const FIRST_STRIDE: f64 = 2.0;
/// The widest angle at first and ever. A right angle would be an independent draw, which has a move
/// of its own.
const FIRST_ANGLE: f64 = 0.8;
const WIDEST_ANGLE: f64 = 1.2;
/// Each step's angle is the tuned one times a uniform number from this to one more, and each stride
/// has this standard deviation in its logarithm. So some steps suit a narrow part of the posterior.
const LEAST_ANGLE_FACTOR: f64 = 0.4;
const STRIDE_JITTER: f64 = 0.6;
/// The Student t that the Crank-Nicolson step keeps in balance has this many degrees of freedom
/// more than the dimension, so that the step can return from a heavy tail.
const SPARE_DF: f64 = 4.0;
/// Acceptance rates that are aimed at. A walk does best between 0.44 in one dimension and 0.23 in
/// many; the Crank-Nicolson step loses less by being accepted more often.
const WALK_TARGET: f64 = 0.27;
const CRANK_NICOLSON_TARGET: f64 = 0.35;
/// A step's logarithm moves by this times the miss, which settles within the four rounds.
const ADAPT_RATE: f64 = 2.0;
/// A rarely accepted independent draw jumps far on average, yet sticks for long in the tails. So
/// its jump counts in full only from an acceptance rate of one over this.
const STICKING_PENALTY: f64 = 3.0;
/// A move's share is its jump against the best one's, to this power: the winner takes nearly all.
const SHARE_POWER: i32 = 6;
/// Every move keeps a share, in case warm-up missed where the best one fails. Less is needed once
/// independent draws are accepted so often that the proposal must be close to the posterior.
const LEAST_SHARE: f64 = 0.15;
const LEAST_SHARE_WHEN_CLOSE: f64 = 0.04;
const CLOSE_ACCEPTANCE: f64 = 0.55;

/// Independent proposals behind the marginal likelihood, which put its error near 0.01.
const EVIDENCE_PROPOSALS: usize = 2_000;

#[derive(Clone, Copy, PartialEq)]
enum Move {
    Independent,
    CrankNicolson,
    Walk,
}

const MOVES: [Move; 3] = [Move::Independent, Move::CrankNicolson, Move::Walk];
/// Stands for a weight of zero in checkpoints, which cannot hold infinities.
const NO_WEIGHT: f64 = -1e300;

impl Metropolis<'_> {
    fn evaluate(&self, position: Vec<f64>, record: &mut Record) -> ChainState {
        let Factors {
            log_prior,
            log_likelihood,
        } = (self.density)(&position);
        let log_likelihood =
            log_likelihood.map_or(f64::NEG_INFINITY, |value| record.evaluations.count(value));
        ChainState {
            position,
            log_density: log_prior + log_likelihood,
            log_likelihood,
            latent: Vec::new(),
        }
    }

    fn modes(&self, record: &mut Record) -> Result<Vec<Mode>> {
        let evaluations = AtomicU64::new(0);
        let objective = |position: &[f64]| {
            evaluations.fetch_add(1, Ordering::Relaxed);
            self.evaluate(position.to_vec(), &mut Record::default())
                .log_density
        };
        let search = Searcher {
            objective: &objective,
            units: &self.units,
        }
        .search(&self.starts);
        record.evaluations.made += evaluations.into_inner();
        match search {
            Search::Found(modes) => Ok(modes),
            Search::Unbounded => Err(Error::no_posterior()),
            Search::NoStart => match (self.density)(&self.starts.of_model[0]).log_likelihood {
                Some(Err(reason)) => Err(reason.into()),
                _ => Err(Unevaluable("the priors leave no starting point").into()),
            },
        }
    }

    /// Twice as wide as the mode, and narrower where that lands on absurd points.
    fn start_near(&self, mode: &Mode, record: &mut Record, rng: &mut Rng) -> ChainState {
        let proposal = Proposal::at_modes(std::slice::from_ref(mode));
        let lowest =
            mode.log_density - START_DROP - START_DROP_PER_COORDINATE * self.units.len() as f64;
        for attempt in 0..START_ATTEMPTS {
            let width = START_WIDTH * START_SHRINKAGE.powi(attempt);
            let z: Vec<f64> = proposal.draw(rng).iter().map(|z| z * width).collect();
            let state = self.evaluate(proposal.position(&z), record);
            if state.log_density > lowest {
                return state;
            }
        }
        self.evaluate(mode.position.clone(), record)
    }

    /// An independence step from the proposal on the modes.
    fn leap(
        &self,
        leaps: &Proposal,
        state: &mut ChainState,
        record: &mut Record,
        rng: &mut Rng,
    ) -> bool {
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

    /// The marginal likelihood, from the proposals that sampling made anyway and more if they are
    /// few. With it comes the number of those further evaluations.
    pub fn evidence(&self, sampler: &Sampler<Tuning>, seed: u64) -> (Evidence, u64) {
        let proposal = &sampler.tuning.proposal;
        let log_weight = |z: &[f64], log_density: f64| {
            log_density + proposal.log_jacobian(z) - proposal.log_density(z)
        };
        let at_draws = |chain: &Chain| -> Vec<f64> {
            let draws = chain
                .positions
                .chunks(self.units.len())
                .zip(&chain.log_densities);
            draws
                .map(|(position, &log_density)| {
                    log_weight(&proposal.standardised(position), log_density)
                })
                .collect()
        };
        let draws = sampler
            .chains
            .par_iter()
            .map(at_draws)
            .collect::<Vec<_>>()
            .concat();
        let mut proposals: Vec<f64> = sampler
            .chains
            .iter()
            .flat_map(|chain| &chain.record.log_weights)
            .copied()
            .collect();
        let fresh = proposals.len()..draws.len().min(EVIDENCE_PROPOSALS);
        let evaluations = fresh.len() as u64;
        proposals.par_extend(fresh.into_par_iter().map(|i| {
            let z = proposal.draw(&mut random::stream(seed, Purpose::Evidence, &[i]));
            log_weight(
                &z,
                self.evaluate(proposal.position(&z), &mut Record::default())
                    .log_density,
            )
        }));
        (
            Evidence::bridge(&proposals, &draws, sampler.chains.len()),
            evaluations,
        )
    }
}

impl Tuning {
    /// A proposed z, and ln q(z | proposed) - ln q(proposed | z).
    fn propose(&self, kind: Move, z: &[f64], rng: &mut Rng) -> (Vec<f64>, f64) {
        let dimension = z.len() as f64;
        match kind {
            Move::Independent => {
                let next = self.proposal.draw(rng);
                let ratio = self.proposal.log_density(z) - self.proposal.log_density(&next);
                (next, ratio)
            }
            Move::CrankNicolson => {
                let df = SPARE_DF + dimension;
                let (sin, cos) = (self.angle * (LEAST_ANGLE_FACTOR + random::uniform(rng)))
                    .min(std::f64::consts::FRAC_PI_2)
                    .sin_cos();
                let scale =
                    ((df + dot(z, z)) / 2.0 / random::gamma(rng, (df + dimension) / 2.0)).sqrt();
                let next: Vec<f64> = z
                    .iter()
                    .map(|z| cos * z + sin * scale * random::normal(rng))
                    .collect();
                let ratio =
                    (df + dimension) / 2.0 * ((df + dot(&next, &next)) / (df + dot(z, z))).ln();
                (next, ratio)
            }
            Move::Walk => {
                let stride = self.stride * (STRIDE_JITTER * random::normal(rng)).exp();
                (
                    z.iter().map(|z| z + stride * random::normal(rng)).collect(),
                    0.0,
                )
            }
        }
    }
}

impl Kernel for Metropolis<'_> {
    type Tuning = Tuning;

    fn begin(&self, plan: &Plan, record: &mut Record) -> Result<(Tuning, Vec<ChainState>)> {
        let modes = self.modes(record)?;
        let proposal = Proposal::at_modes(&modes);
        let dimension = self.units.len() as f64;
        let rivals = modes
            .iter()
            .filter(|mode| mode.log_mass > modes[0].log_mass + STARTING_MASS.ln())
            .count();
        let mut states = Vec::new();
        for chain in 0..plan.chains {
            let mut rng = random::stream(plan.seed, Purpose::Start, &[chain]);
            states.push(self.start_near(&modes[chain % rivals.max(1)], record, &mut rng));
        }
        let tuning = Tuning {
            leaps: (modes.len() > 1).then(|| proposal.clone()),
            proposal,
            shares: FIRST_SHARES,
            angle: (FIRST_STRIDE / dimension.sqrt()).min(FIRST_ANGLE),
            stride: FIRST_STRIDE / dimension.sqrt(),
        };
        Ok((tuning, states))
    }

    fn step(
        &self,
        tuning: &Tuning,
        state: &mut ChainState,
        record: &mut Record,
        rng: &mut Rng,
    ) -> bool {
        if let Some(leaps) = &tuning.leaps
            && random::uniform(rng) < LEAP_SHARE
        {
            return self.leap(leaps, state, record, rng);
        }
        let proposal = &tuning.proposal;
        let kind = MOVES[random::categorical(rng, &tuning.shares)];
        let z = proposal.standardised(&state.position);
        let (next_z, log_ratio) = tuning.propose(kind, &z, rng);
        let next = self.evaluate(proposal.position(&next_z), record);
        let arrival = next.log_density + proposal.log_jacobian(&next_z);
        if kind == Move::Independent {
            record
                .log_weights
                .push((arrival - proposal.log_density(&next_z)).max(NO_WEIGHT));
        }
        let accepted = random::uniform(rng).ln()
            < arrival - state.log_density - proposal.log_jacobian(&z) + log_ratio;
        record.note(
            kind as usize,
            accepted,
            z.iter().zip(&next_z).map(|(a, b)| (a - b).powi(2)).sum(),
        );
        if accepted {
            *state = next;
        }
        accepted
    }

    fn retune(
        &self,
        tuning: &mut Tuning,
        chains: &[Chain],
        positions: &[f64],
        effective_size: f64,
    ) {
        if let Some(proposal) = tuning.proposal.refitted(positions, effective_size) {
            tuning.proposal = proposal;
        }
        let [Some(independent), Some(local), Some(walk)] =
            MOVES.map(|kind| Performance::of(chains, kind as usize))
        else {
            return;
        };
        tuning.angle = (tuning.angle
            * (ADAPT_RATE * (local.acceptance - CRANK_NICOLSON_TARGET)).exp())
        .min(WIDEST_ANGLE);
        tuning.stride *= (ADAPT_RATE * (walk.acceptance - WALK_TARGET)).exp();
        let trust = (STICKING_PENALTY * independent.acceptance).min(1.0);
        let jumps = [
            independent.squared_jump * trust,
            local.squared_jump,
            walk.squared_jump,
        ];
        let best = stats::max(jumps).max(f64::MIN_POSITIVE);
        let floor = if independent.acceptance > CLOSE_ACCEPTANCE {
            LEAST_SHARE_WHEN_CLOSE
        } else {
            LEAST_SHARE
        };
        tuning.shares = jumps.map(|jump| floor + (jump / best).powi(SHARE_POWER));
    }
}

#[cfg(test)]
mod tests {
    use statrs::function::gamma::digamma;

    use super::*;
    use crate::inference::posterior::convergence::Convergence;
    use crate::numeric::special::ln_gamma;
    use crate::testing::assert_close;

    const PLAN: Plan = Plan {
        chains: 4,
        warmup: 1_000,
        draws: 5_000,
        seed: 7,
    };

    fn from(start: &[f64]) -> Starts {
        Starts {
            of_model: vec![start.to_vec()],
            of_prior: Vec::new(),
        }
    }

    fn under_a_flat_prior(log_likelihood: Evaluated<f64>) -> Factors {
        Factors {
            log_prior: 0.0,
            log_likelihood: Some(log_likelihood),
        }
    }

    fn assert_chain_mean(draws: &[f64], expected: f64, what: &str) {
        assert_close(
            stats::mean(draws),
            expected,
            4.5 * Convergence::of(draws, PLAN.chains).mcse_mean,
            what,
        );
    }

    /// x is the log of a Gamma(0.7) variable, and y given x is normal with mean x²/4 and variance
    /// e^(x/2).
    fn skewed(position: &[f64]) -> Factors {
        let [x, y] = crate::parameter::leading(position);
        Factors {
            log_prior: 0.7 * x - x.exp(),
            log_likelihood: Some(Ok(
                -x / 4.0 - (y - x * x / 4.0).powi(2) / (2.0 * (x / 2.0).exp())
            )),
        }
    }

    #[test]
    fn a_skewed_curved_posterior_is_sampled_with_its_normalising_constant() {
        let kernel = Metropolis {
            density: &skewed,
            starts: from(&[2.0, 3.0]),
            units: vec![1.0; 2],
        };
        let sampler = Sampler::finish(&kernel, PLAN);
        let x = sampler.series(0);
        let y = sampler.series(1);
        assert_chain_mean(&x, digamma(0.7), "mean");
        let tail: Vec<f64> = x.iter().map(|&x| f64::from(x < -3.0)).collect();
        assert_chain_mean(
            &tail,
            crate::numeric::special::gamma_cdf(0.7, (-3.0f64).exp()),
            "tail mass",
        );
        let scores: Vec<f64> = x
            .iter()
            .zip(y)
            .map(|(x, y)| (y - x * x / 4.0).powi(2) / (x / 2.0).exp())
            .collect();
        assert_chain_mean(&scores, 1.0, "conditional variance");
        let (evidence, _) = kernel.evidence(&sampler, 1);
        let expected = ln_gamma(0.7) + 0.5 * std::f64::consts::TAU.ln();
        assert_close(
            evidence.log_value,
            expected,
            4.5 * evidence.standard_error,
            "log marginal likelihood",
        );
    }

    #[test]
    fn a_narrow_mode_that_only_the_prior_leads_to_gets_its_share_of_the_draws() {
        let normal = |x: f64, mean: f64, sd: f64| (-((x - mean) / sd).powi(2) / 2.0).exp() / sd;
        let density = |x: &[f64]| {
            let first = 0.2 * normal(x[0], 0.0, 1.0) + 0.8 * normal(x[0], 12.0, 0.01);
            under_a_flat_prior(Ok(first.ln() - x[1] * x[1] / 2.0))
        };
        let starts = Starts {
            of_prior: vec![vec![12.02, 1.0], vec![11.0, -1.0]],
            ..from(&[0.5, 0.5])
        };
        let sampler = Sampler::finish(
            &Metropolis {
                density: &density,
                starts,
                units: vec![1.0; 2],
            },
            PLAN,
        );
        let in_narrow: Vec<f64> = sampler
            .series(0)
            .iter()
            .map(|&x| f64::from(x > 6.0))
            .collect();
        assert!(Convergence::of(&sampler.series(0), PLAN.chains).is_good());
        assert_chain_mean(&in_narrow, 0.8, "share of the narrow mode");
    }

    #[test]
    fn thirty_skewed_coordinates_converge() {
        let density = |x: &[f64]| under_a_flat_prior(Ok(x.iter().map(|x| 2.0 * x - x.exp()).sum()));
        let sampler = Sampler::finish(
            &Metropolis {
                density: &density,
                starts: from(&[0.0; 30]),
                units: vec![1.0; 30],
            },
            PLAN,
        );
        for coordinate in 0..30 {
            assert!(Convergence::of(&sampler.series(coordinate), PLAN.chains).is_good());
            assert_chain_mean(&sampler.series(coordinate), digamma(2.0), "mean");
        }
    }

    #[test]
    fn points_that_cannot_be_evaluated_are_rejected_and_counted() {
        let density = |x: &[f64]| {
            under_a_flat_prior(if x[0] > 1.0 {
                Err(Unevaluable("too far"))
            } else {
                Ok(-x[0] * x[0] / 2.0)
            })
        };
        let sampler = Sampler::finish(
            &Metropolis {
                density: &density,
                starts: from(&[0.0]),
                units: vec![1.0],
            },
            PLAN,
        );
        assert!(sampler.series(0).iter().all(|&x| x <= 1.0));
        assert!(sampler.spent.failed > 0 && sampler.spent.reason.as_deref() == Some("too far"));
    }

    #[test]
    fn slicing_and_checkpoints_do_not_change_the_draws() {
        let kernel = Metropolis {
            density: &skewed,
            starts: from(&[2.0, 3.0]),
            units: vec![1.0; 2],
        };
        let plan = Plan {
            draws: 300,
            warmup: 200,
            ..PLAN
        };
        let mut sliced = Sampler::new(&kernel, plan).unwrap();
        let soon = || Some(std::time::Instant::now() + std::time::Duration::from_micros(200));
        while !sliced
            .advance(&kernel, soon(), &crate::testing::Unobserved)
            .unwrap()
        {
            sliced = serde_json::from_str(&serde_json::to_string(&sliced).unwrap()).unwrap();
        }
        assert_eq!(sliced.series(0), Sampler::finish(&kernel, plan).series(0));
    }
}
