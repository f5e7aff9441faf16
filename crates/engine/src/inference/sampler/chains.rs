//! Runs parallel Markov chains: warm-up in rounds, and then the kept draws.
//!
//! Warm-up is divided into rounds of growing length. Within a round every chain runs with the same
//! fixed tuning, so each is an ordinary Markov chain and none waits for another. Between rounds the
//! draws of all chains are pooled, and the kernel is adapted to them. Their autocorrelation sets
//! the number of kernel steps per draw (the thinning), so that the kept draws should have an
//! effective sample size well above what the convergence verdict requires.
//!
//! The kept draws are one more round, with the tuning frozen, so adaptation cannot bias them. If
//! they still mix poorly, they become warm-up too and are made again with more steps per draw. They
//! are also made again if they fail the kernel's audit of its likelihood values.
//!
//! The random numbers of a draw depend only on its chain, its round and its index. A kernel makes a
//! segment of consecutive draws in one call. The segments' boundaries are fixed in the same way,
//! and a chain pauses only between segments. So neither the number of threads nor a checkpoint can
//! change a result.

use std::time::Instant;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::kernel::{Chain, Draw, Evaluations, Kernel, Plan, Record, Round};
use crate::inference::observer::{Observer, Progress};
use crate::inference::posterior::convergence::{Convergence, Halves};
use crate::inference::posterior::running::{self, Disagreement};
use crate::numeric::random::{self, Purpose};
use tractable_core::error::Result;
use tractable_core::stats;

/// The fraction of the warm-up in each round. Early rounds are short because their tuning is poor.
const ROUNDS: [f64; 4] = [0.1, 0.2, 0.3, 0.4];
/// The largest number of further rounds, which are added while the steps per draw still more than
/// double from round to round.
const EXTRA_ROUNDS: usize = 2;
/// At first a draw takes one step, plus one for every this many coordinates.
const COORDINATES_PER_STEP: usize = 10;
/// The constant term in the cap on the steps per draw. The cap makes a posterior that cannot be
/// sampled end in a failed verdict, instead of an endless run.
const STEP_CAP_BASE: usize = 40;
/// The increase per coordinate in the cap on the steps per draw, since a random walk needs steps in
/// proportion to the dimension.
const STEP_CAP_PER_COORDINATE: usize = 4;
/// The cap on the steps per draw in any dimension.
const STEP_CAP: usize = 300;
/// The number of importance weights of independence proposals that are stored per draw. The
/// estimate of the marginal likelihood gains little from more.
const WEIGHTS_PER_DRAW: usize = 2;

/// The effective sample size that the kept draws aim at. It is three times what the verdict
/// requires, since the smallest of many estimates is low by chance.
const AIMED_SIZE: f64 = 1_200.0;
/// The addition to `TARGET_ESS` for each coordinate, since more coordinates give more estimates
/// that can be low.
const AIMED_SIZE_PER_COORDINATE: f64 = 20.0;
/// The range of the integrated autocorrelation time that is aimed at, in draws. Below it, steps are
/// wasted on draws that are nearly independent. Above it, a user who asks for more draws would gain
/// nothing.
const AIMED_TIME: [f64; 2] = [2.0, 4.0];
/// The floor on a measured autocorrelation time. A time of one means a correlation of zero, which
/// has no logarithm.
const LEAST_TIME: f64 = 1.05;
/// The smallest number of draws per chain from which an autocorrelation is estimated.
const LEAST_ROUND: usize = 20;
/// The range of the factor by which an early round may change the steps per draw. It is narrow
/// because, while the tuning still improves, a round overstates the steps that are needed.
const EARLY_CHANGE: [f64; 2] = [0.5, 2.0];
/// The range of the factor by which the last planned round, or a later one, may change the steps
/// per draw.
const LATE_CHANGE: [f64; 2] = [0.25, 3.0];
/// Early rounds of a small model aim at up to this multiple of the kept draws' autocorrelation
/// time, because its proposal has few moments to estimate. The multiple falls to one at twelve
/// coordinates.
const EARLY_ALLOWANCE: f64 = 4.0;
/// A required number of steps is rounded down if it exceeds a whole number by at most this, and is
/// otherwise rounded up.
const STEP_SLACK: f64 = 0.25;

/// The number of repeats after which sampling is repeated only while a draw takes at most
/// `MAX_CHEAP_STEPS` steps. A repeat turns kept draws that have not converged into more warm-up.
const REPEATS: usize = 2;
/// The largest number of steps per draw at which a further repeat counts as cheap.
const FEW_STEPS: usize = 12;
/// A plan with fewer warm-up draws per chain is taken to be a quick trial, and is never repeated.
const REPEAT_FROM_WARMUP: usize = 100;
/// A plan with fewer kept draws over all chains is taken to be a quick trial, and is never
/// repeated.
const REPEAT_FROM_DRAWS: usize = 1_600;
/// Sampling is repeated if an R-hat exceeds this. It is a little stricter than the verdict's limit,
/// because the sampler checks the unconstrained coordinates and the verdict checks the parameters.
const REPEAT_RHAT: f64 = 1.008;
/// Sampling is repeated if an effective sample size is below this. It is above the verdict's limit,
/// because the sampler checks the unconstrained coordinates and the verdict checks the parameters.
const REPEAT_SIZE: f64 = 1.5 * Convergence::ESS_FROM;

/// The draws of the previous round, which the next adaptation uses together with the current
/// round's.
#[derive(Default, Serialize, Deserialize)]
struct EarlierRound {
    /// The unconstrained positions of all chains, one draw after another.
    positions: Vec<f64>,
    effective_size: f64,
}

/// The whole state of a sampling run, which a checkpoint stores. The draws do not depend on where
/// the run was paused.
#[derive(Serialize, Deserialize)]
pub struct Sampler<Tuning> {
    plan: Plan,
    /// The kernel's adapted settings, which all chains share.
    pub tuning: Tuning,
    pub chains: Vec<Chain>,
    /// The index of the current round, from zero.
    round: usize,
    /// The number of draws per chain in the current round.
    length: usize,
    /// Whether the current round makes the kept draws.
    keeping: bool,
    /// The number of times that the kept draws mixed poorly and were turned into warm-up.
    pub repeats: usize,
    /// The number of times that the kept draws were made again because they failed the kernel's
    /// audit.
    pub failed_audits: usize,
    /// Whether the kept draws are complete and have passed the audit.
    finished: bool,
    /// The number of kernel steps per draw.
    pub steps: usize,
    /// The number of draws per chain in the rounds before the current one.
    pub warmed: usize,
    earlier: EarlierRound,
    /// The likelihood evaluations of earlier rounds, and those made for initialisation, adaptation
    /// and audits.
    pub spent: Evaluations,
}

impl<Tuning: Sync> Sampler<Tuning> {
    /// Initialises the kernel and the chains, and starts the first round.
    pub fn new(kernel: &impl Kernel<Tuning = Tuning>, plan: Plan) -> Result<Self> {
        let mut record = Record::default();
        let (tuning, states) = kernel.begin(&plan, &mut record)?;
        let mut sampler = Self {
            plan,
            tuning,
            steps: 1 + states[0].position.len() / COORDINATES_PER_STEP,
            chains: states
                .into_iter()
                .map(|state| Chain {
                    state,
                    ..Chain::default()
                })
                .collect(),
            round: 0,
            length: 0,
            keeping: false,
            repeats: 0,
            failed_audits: 0,
            finished: false,
            warmed: 0,
            earlier: EarlierRound::default(),
            spent: record.evaluations,
        };
        sampler.open_round(plan.warmup == 0);
        Ok(sampler)
    }

    fn dimension(&self) -> usize {
        self.chains[0].state.position.len()
    }

    /// Starts a round of warm-up or of kept draws. Each chain keeps its state, and loses its stored
    /// draws.
    fn open_round(&mut self, keeping: bool) {
        let share = ROUNDS[self.round.min(ROUNDS.len() - 1)];
        self.length = if keeping {
            self.plan.draws
        } else {
            (share * self.plan.warmup as f64).ceil() as usize
        };
        self.keeping = keeping;
        for chain in &mut self.chains {
            let old = std::mem::take(chain);
            self.spent.add(&old.record.evaluations);
            chain.state = old.state;
        }
    }

    /// Appends the next segment of draws to the chain with index `chain_index`. The segments of a
    /// round are about equally long.
    fn extend(
        &self,
        kernel: &impl Kernel<Tuning = Tuning>,
        number: usize,
        chain: &mut Chain,
    ) -> Result<()> {
        let most = (kernel.segment_steps(&self.tuning) / self.steps).max(1);
        let first = chain.moved.len();
        let end = (first + self.length.div_ceil(self.length.div_ceil(most))).min(self.length);
        let stream =
            |draw| random::stream(self.plan.seed, Purpose::Chain, &[number, self.round, draw]);
        let streams = (first..end).map(stream).collect();
        let from = std::mem::take(&mut chain.state);
        let draws = kernel.draw(&self.tuning, from, streams, self.steps, &mut chain.record);
        chain.record.log_weights.truncate(WEIGHTS_PER_DRAW * end);
        for (draw, Draw { state, moved }) in (first..).zip(draws) {
            if self.keeping {
                let carried =
                    kernel.keep(number * self.length + draw, &state, &mut chain.record)?;
                chain.carried.extend(carried);
            }
            chain.positions.extend(&state.position);
            chain.log_densities.push(state.log_density);
            chain.log_likelihoods.push(state.log_likelihood);
            chain.moved.push(moved);
            chain.state = state;
        }
        Ok(())
    }

    /// Samples until the deadline, a cancellation or the end of the current round. Returns whether
    /// sampling is finished.
    pub fn advance(
        &mut self,
        kernel: &impl Kernel<Tuning = Tuning>,
        deadline: Option<Instant>,
        observer: &dyn Observer,
    ) -> Result<bool> {
        if self.finished {
            return Ok(true);
        }
        let must_pause = || {
            observer.is_cancelled() || deadline.is_some_and(|deadline| Instant::now() > deadline)
        };
        let before = if self.keeping { 0 } else { self.warmed };
        let mut chains = std::mem::take(&mut self.chains);
        let outcome = chains
            .par_iter_mut()
            .enumerate()
            .with_max_len(1)
            .try_for_each(|(number, chain)| -> Result<()> {
                while chain.moved.len() < self.length && !must_pause() {
                    self.extend(kernel, number, chain)?;
                    observer.progress(Progress {
                        chain: number,
                        done: before + chain.moved.len(),
                        keeping: self.keeping,
                    });
                }
                Ok(())
            });
        self.chains = chains;
        outcome?;
        if self
            .chains
            .iter()
            .any(|chain| chain.moved.len() < self.length)
        {
            return Ok(false);
        }
        if !self.keeping || self.deserves_repeat() {
            self.close_round(kernel);
        } else {
            self.audit(kernel);
        }
        Ok(self.finished)
    }

    /// Has the kernel audit the kept draws. They become final if they pass, and are otherwise
    /// started again.
    fn audit(&mut self, kernel: &impl Kernel<Tuning = Tuning>) {
        let mut record = Record::default();
        self.finished = kernel.audit(&mut self.tuning, &mut self.chains, &mut record);
        self.spent.add(&record.evaluations);
        if !self.finished {
            self.failed_audits += 1;
            self.warmed += self.length;
            self.round += 1;
            self.open_round(true);
        }
    }

    /// Samples to the end without pausing.
    #[cfg(test)]
    pub fn finish(kernel: &impl Kernel<Tuning = Tuning>, plan: Plan) -> Self {
        let mut sampler = Self::new(kernel, plan).unwrap();
        while !sampler
            .advance(kernel, None, &crate::inference::Unobserved)
            .unwrap()
        {}
        sampler
    }

    /// Returns the current round's draws of one coordinate, chain after chain. The index one past
    /// the last coordinate gives the log density.
    pub fn series(&self, coordinate: usize) -> Vec<f64> {
        let mut draws = Vec::new();
        for chain in &self.chains {
            if coordinate == self.dimension() {
                draws.extend(&chain.log_densities);
            } else {
                draws.extend(
                    chain
                        .positions
                        .iter()
                        .skip(coordinate)
                        .step_by(self.dimension()),
                );
            }
        }
        draws
    }

    /// Returns the kept draws of the terminal state, as one column per element, each holding the
    /// chains one after another.
    pub fn carried(&self) -> Vec<Vec<f64>> {
        let width = self.chains[0].carried.len() / self.length;
        let column = |i: usize| {
            self.chains
                .iter()
                .flat_map(move |chain| chain.carried[i..].iter().step_by(width))
        };
        (0..width).map(|i| column(i).copied().collect()).collect()
    }

    /// Returns the latent state with the largest split R-hat, if the kernel samples any.
    pub fn worst_state(&self) -> Option<Disagreement> {
        running::worst(
            &self
                .chains
                .iter()
                .flat_map(|chain| &chain.record.halves)
                .collect::<Vec<_>>(),
        )
    }

    /// Returns whether the kept draws fail the convergence checks, and a repeat with more steps per
    /// draw is still allowed.
    fn deserves_repeat(&self) -> bool {
        let is_quick_look =
            self.plan.warmup < REPEAT_FROM_WARMUP || self.plan.total() < REPEAT_FROM_DRAWS;
        let has_tried_enough =
            self.steps >= self.most_steps() || (self.repeats >= REPEATS && self.steps > FEW_STEPS);
        if is_quick_look || has_tried_enough {
            return false;
        }
        let is_poor = |draws: &[f64]| {
            let found = Convergence::of(draws, self.plan.chains);
            !found.is_good() || found.rhat > REPEAT_RHAT || found.least_size() < REPEAT_SIZE
        };
        (0..self.dimension())
            .into_par_iter()
            .any(|coordinate| is_poor(&self.series(coordinate)))
            || self
                .carried()
                .par_iter()
                .any(|draws| stats::varies(draws) && is_poor(draws))
            || self
                .worst_state()
                .is_some_and(|worst| worst.rhat >= running::RHAT_BELOW)
    }

    fn most_steps(&self) -> usize {
        (STEP_CAP_BASE + STEP_CAP_PER_COORDINATE * self.dimension()).min(STEP_CAP)
    }

    /// Treats the finished round as warm-up: adapts the kernel, sets the steps per draw, and starts
    /// the next round.
    fn close_round(&mut self, kernel: &impl Kernel<Tuning = Tuning>) {
        let effective = self.effective_size();
        // The first half of the first round is discarded as burn-in.
        let skipped = if self.round == 0 {
            self.length / 2 * self.dimension()
        } else {
            0
        };
        let positions: Vec<f64> = self
            .chains
            .iter()
            .flat_map(|chain| &chain.positions[skipped..])
            .copied()
            .collect();
        let recent = [self.earlier.positions.as_slice(), &positions].concat();
        let round = Round {
            chains: &mut self.chains,
            positions: &recent,
            effective_size: effective + self.earlier.effective_size,
        };
        let mut record = Record::default();
        kernel.retune(&mut self.tuning, round, &mut record);
        self.spent.add(&record.evaluations);
        if self.round > 0 {
            self.earlier = EarlierRound {
                positions,
                effective_size: effective,
            };
        }
        let before = self.steps;
        self.steps = self.steps_needed(effective);
        if self.keeping {
            // A repeat takes two to three times as many steps per draw.
            self.repeats += 1;
            self.steps = (2 * before)
                .max(self.steps.min(3 * before))
                .min(self.most_steps());
        }
        self.warmed += self.length;
        self.round += 1;
        let settled = self.steps <= 2 * before || self.round >= ROUNDS.len() + EXTRA_ROUNDS;
        self.open_round(self.keeping || (self.round >= ROUNDS.len() && settled));
    }

    /// Returns the current round's smallest effective sample size over the coordinates, the log
    /// density, and the distances of each from its median. It is 1 if none can be estimated.
    fn effective_size(&self) -> f64 {
        let least = |coordinate| {
            let draws = self.series(coordinate);
            let halves = Halves::new(&draws, self.plan.chains);
            let centre = stats::median(&draws);
            halves
                .effective_size()
                .min(halves.map(|value| (value - centre).abs()).effective_size())
        };
        let sizes: Vec<f64> = (0..=self.dimension()).into_par_iter().map(least).collect();
        let least = stats::min(sizes);
        if least.is_finite() { least } else { 1.0 }
    }

    /// Returns the steps per draw that should give the target autocorrelation time, given the
    /// current round's effective sample size. It assumes that correlations decay geometrically in
    /// the number of steps.
    fn steps_needed(&self, effective: f64) -> usize {
        if self.length < LEAST_ROUND {
            return self.steps;
        }
        let dimension = self.dimension() as f64;
        let measured_time = ((self.length * self.plan.chains) as f64 / effective).max(LEAST_TIME);
        let [shortest, longest] = AIMED_TIME;
        let mut aimed_time = (self.plan.total() as f64
            / (AIMED_SIZE + AIMED_SIZE_PER_COORDINATE * dimension))
            .clamp(shortest, longest);
        let is_early = self.round + 1 < ROUNDS.len();
        if is_early {
            aimed_time *= (EARLY_ALLOWANCE - dimension / EARLY_ALLOWANCE).max(1.0);
        }
        // An autocorrelation time τ corresponds to a correlation of (τ − 1) / (τ + 1) between
        // successive draws.
        let log_correlation = |time: f64| ((time - 1.0) / (time + 1.0)).ln();
        let [least, most] = if is_early { EARLY_CHANGE } else { LATE_CHANGE };
        let factor =
            (log_correlation(aimed_time) / log_correlation(measured_time)).clamp(least, most);
        ((self.steps as f64 * factor - STEP_SLACK).ceil() as usize).clamp(1, self.most_steps())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::inference::sampler::ChainState;
    use crate::numeric::random::Rng;

    /// An AR(1) kernel for a standard normal target. It gives independent draws until it has been
    /// adapted `independent_rounds` times, and draws with this `correlation` after that. So warm-up
    /// underestimates the steps that a draw needs.
    struct Deceptive {
        honest: usize,
        correlation: f64,
    }

    impl Kernel for Deceptive {
        type Tuning = usize;

        fn begin(&self, plan: &Plan, _: &mut Record) -> Result<(usize, Vec<ChainState>)> {
            Ok((
                0,
                vec![
                    ChainState {
                        position: vec![0.0],
                        ..ChainState::default()
                    };
                    plan.chains
                ],
            ))
        }

        fn draw(
            &self,
            tunings: &usize,
            from: ChainState,
            streams: Vec<Rng>,
            steps: usize,
            _: &mut Record,
        ) -> Vec<Draw> {
            let correlation = if *tunings < self.honest {
                0.0
            } else {
                self.correlation
            };
            Draw::one_by_one(from, streams, steps, |state, rng| {
                let x = correlation * state.position[0]
                    + (1.0 - correlation * correlation).sqrt() * random::normal(rng);
                state.position[0] = x;
                state.log_density = -x * x / 2.0;
                true
            })
        }

        fn retune(&self, tunings: &mut usize, _: Round, _: &mut Record) {
            *tunings += 1;
        }
    }

    const PLAN: Plan = Plan {
        chains: 4,
        warmup: 1_000,
        draws: 1_000,
        seed: 3,
    };

    fn sample(correlation: f64, plan: Plan) -> Sampler<usize> {
        Sampler::finish(
            &Deceptive {
                honest: ROUNDS.len(),
                correlation,
            },
            plan,
        )
    }

    #[test]
    fn draws_that_mix_well_are_kept_at_once() {
        let sampler = sample(0.0, PLAN);
        assert_eq!(
            (sampler.repeats, sampler.steps, sampler.warmed),
            (0, 1, 1_000)
        );
    }

    #[test]
    fn draws_that_mix_poorly_become_warm_up_and_are_made_again_with_more_steps() {
        let sampler = sample(0.85, PLAN);
        assert!(sampler.repeats >= 1 && sampler.steps >= 2);
        assert_eq!(sampler.warmed, 1_000 + 1_000 * sampler.repeats);
        let draws = sampler.series(0);
        assert_eq!(draws.len(), PLAN.total());
        assert!(Convergence::of(&draws, PLAN.chains).is_good());
    }

    #[test]
    fn repeats_end_for_a_hopeless_chain_and_never_begin_for_a_short_one() {
        let hopeless = sample(0.999_99, PLAN);
        assert!(hopeless.steps > FEW_STEPS && (REPEATS..=4).contains(&hopeless.repeats));
        assert!(!Convergence::of(&hopeless.series(0), PLAN.chains).is_good());
        assert_eq!(sample(0.85, Plan { draws: 100, ..PLAN }).repeats, 0);
    }
}
