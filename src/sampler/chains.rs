//! Parallel chains: warm-up in rounds, then kept draws, in slices that a checkpoint can follow.

use std::time::Instant;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::{Kernel, Plan, Record, State};
use crate::error::Result;
use crate::interrupt;
use crate::numeric::stats;
use crate::posterior::convergence::{Convergence, Halves};
use crate::posterior::running::{self, Disagreement};
use crate::random::{self, Purpose};

/// Shares of the warm-up, after each of which the kernel is tuned again.
const ROUNDS: [f64; 4] = [0.1, 0.2, 0.3, 0.4];
/// Further rounds, taken while the number of steps per draw is still rising fast.
const EXTRA_ROUNDS: usize = 2;
/// How often draws that have not converged are turned into more warm-up. Further retries are made
/// while a draw takes at most `FEW_STEPS`.
const RETRIES: usize = 2;
const FEW_STEPS: usize = 12;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Chain {
    state: State,
    pub record: Record,
    pub positions: Vec<f64>,
    pub log_densities: Vec<f64>,
    pub log_likelihoods: Vec<f64>,
    pub moved: Vec<bool>,
    /// What [`Kernel::keep`] returned, draw after draw.
    pub carried: Vec<f64>,
}

/// Everything needed to continue sampling. Its draws do not depend on how it was sliced.
#[derive(Serialize, Deserialize)]
pub struct Sampler<Tuning> {
    plan: Plan,
    pub tuning: Tuning,
    pub chains: Vec<Chain>,
    round: usize,
    /// Draws per chain in this round.
    length: usize,
    keeping: bool,
    /// How often the kept draws were turned into warm-up.
    pub retries: usize,
    /// Kernel steps per draw.
    pub steps: usize,
    /// Draws per chain that went into tuning.
    pub warmed: usize,
    /// The positions and effective size of the round before.
    earlier: (Vec<f64>, f64),
    /// Evaluations made before this round.
    pub spent: Record,
}

impl<Tuning: Sync> Sampler<Tuning> {
    pub fn new(kernel: &impl Kernel<Tuning = Tuning>, plan: Plan) -> Result<Self> {
        let mut spent = Record::default();
        let (tuning, states) = kernel.begin(&plan, &mut spent)?;
        let steps = 1 + states[0].position.len() / 10;
        let chains = states.into_iter().map(|state| Chain { state, ..Chain::default() }).collect();
        let mut sampler = Self {
            plan,
            tuning,
            chains,
            round: 0,
            length: 0,
            keeping: false,
            retries: 0,
            steps,
            warmed: 0,
            earlier: (Vec::new(), 0.0),
            spent,
        };
        sampler.open_round(plan.warmup == 0);
        Ok(sampler)
    }

    fn dimension(&self) -> usize {
        self.chains[0].state.position.len()
    }

    fn open_round(&mut self, keeping: bool) {
        let share = ROUNDS[self.round.min(ROUNDS.len() - 1)];
        self.length = if keeping { self.plan.draws } else { (share * self.plan.warmup as f64).ceil() as usize };
        self.keeping = keeping;
        for chain in &mut self.chains {
            let old = std::mem::take(chain);
            self.spent.add_counts(&old.record);
            chain.state = old.state;
        }
    }

    /// Samples until `deadline`, a signal or the end of a round. Returns whether sampling is over.
    ///
    /// `tick` hears the chain, its draws so far, and whether they are being kept.
    pub fn advance(
        &mut self,
        kernel: &impl Kernel<Tuning = Tuning>,
        deadline: Option<Instant>,
        tick: &(dyn Fn(usize, usize, bool) + Sync),
    ) -> Result<bool> {
        let Self { plan, tuning, round, length, keeping, steps, warmed, .. } = self;
        let (plan, tuning, round, length, keeping, steps, warmed) =
            (&*plan, &*tuning, *round, *length, *keeping, *steps, *warmed);
        self.chains.par_iter_mut().enumerate().with_max_len(1).try_for_each(|(number, chain)| -> Result<()> {
            for draw in chain.moved.len()..length {
                if interrupt::requested() || deadline.is_some_and(|deadline| Instant::now() > deadline) {
                    break;
                }
                let mut rng = random::stream(plan.seed, Purpose::Chain, &[number, round, draw]);
                let step = |_| kernel.step(tuning, &mut chain.state, &mut chain.record, &mut rng);
                let moves = (0..steps).map(step).filter(|&moved| moved).count();
                chain.record.log_weights.truncate(2 * draw + 2);
                if keeping {
                    chain.carried.extend(kernel.keep(number * length + draw, &chain.state, &mut chain.record)?);
                }
                chain.positions.extend(&chain.state.position);
                chain.log_densities.push(chain.state.log_density);
                chain.log_likelihoods.push(chain.state.log_likelihood);
                chain.moved.push(moves > 0);
                tick(number, if keeping { draw + 1 } else { warmed + draw + 1 }, keeping);
            }
            Ok(())
        })?;
        if self.chains.iter().any(|chain| chain.moved.len() < length) {
            return Ok(false);
        }
        if keeping && !self.deserves_retry() {
            return Ok(true);
        }
        self.close_round(kernel);
        Ok(false)
    }

    /// Samples to the end in one go.
    #[cfg(test)]
    pub fn finish(kernel: &impl Kernel<Tuning = Tuning>, plan: Plan) -> Self {
        let mut sampler = Self::new(kernel, plan).unwrap();
        while !sampler.advance(kernel, None, &|_, _, _| {}).unwrap() {}
        sampler
    }

    /// This round's draws of one coordinate, chain after chain. One past the last is the log density.
    pub fn series(&self, coordinate: usize) -> Vec<f64> {
        match self.dimension() {
            dimension if coordinate == dimension => {
                self.chains.iter().flat_map(|chain| &chain.log_densities).copied().collect()
            }
            dimension => self
                .chains
                .iter()
                .flat_map(|chain| chain.positions.chunks(dimension))
                .map(|row| row[coordinate])
                .collect(),
        }
    }

    /// The kept draws of each value that the kernel carries, chain after chain.
    pub fn carried(&self) -> Vec<Vec<f64>> {
        let width = self.chains[0].carried.len() / self.length;
        let column = |i: usize| self.chains.iter().flat_map(move |chain| chain.carried[i..].iter().step_by(width));
        (0..width).map(|i| column(i).copied().collect()).collect()
    }

    /// The latent state on which the chains disagree most.
    pub fn worst_state(&self) -> Option<Disagreement> {
        running::worst(&self.chains.iter().flat_map(|chain| &chain.record.halves).collect::<Vec<_>>())
    }

    /// Whether more steps per draw are likely to mend what the diagnostics find, with a margin for
    /// the difference between these coordinates and the parameters that users see.
    fn deserves_retry(&self) -> bool {
        if (self.retries >= RETRIES && self.steps > FEW_STEPS)
            || self.plan.warmup < 100
            || self.plan.total() < 1_600
            || !(1..self.most_steps()).contains(&self.steps)
        {
            return false;
        }
        let is_poor = |draws: &[f64]| {
            let found = Convergence::of(draws, self.plan.chains);
            !found.is_good() || found.rhat > 1.008 || found.ess_bulk.min(found.ess_tail) < 1.5 * Convergence::ESS_FROM
        };
        (0..self.dimension()).into_par_iter().any(|coordinate| is_poor(&self.series(coordinate)))
            || self.carried().par_iter().any(|draws| stats::varies(draws) && is_poor(draws))
            || self.worst_state().is_some_and(|worst| worst.rhat >= running::RHAT_BELOW)
    }

    fn most_steps(&self) -> usize {
        (40 + 4 * self.dimension()).min(300)
    }

    fn close_round(&mut self, kernel: &impl Kernel<Tuning = Tuning>) {
        let effective = self.effective_size();
        // The first half of the first round is the chains' way in from their starts.
        let skipped = if self.round == 0 { self.length / 2 * self.dimension() } else { 0 };
        let positions: Vec<f64> = self.chains.iter().flat_map(|chain| &chain.positions[skipped..]).copied().collect();
        let recent = [self.earlier.0.as_slice(), &positions].concat();
        kernel.retune(&mut self.tuning, &self.chains, &recent, effective + self.earlier.1);
        if self.round > 0 {
            self.earlier = (positions, effective);
        }
        let before = self.steps;
        self.steps = self.steps_needed(effective);
        if self.keeping {
            self.retries += 1;
            self.steps = (2 * before).max(self.steps.min(3 * before)).min(self.most_steps());
        }
        self.warmed += self.length;
        self.round += 1;
        let settled = self.steps <= 2 * before || self.round >= ROUNDS.len() + EXTRA_ROUNDS;
        self.open_round(self.keeping || (self.round >= ROUNDS.len() && settled));
    }

    /// The least effective size over the coordinates, their spreads and the log density.
    fn effective_size(&self) -> f64 {
        let least = |coordinate| {
            let draws = self.series(coordinate);
            let (halves, centre) = (Halves::new(&draws, self.plan.chains), stats::median(&draws));
            halves.effective_size().min(halves.map(|value| (value - centre).abs()).effective_size())
        };
        let sizes: Vec<f64> = (0..=self.dimension()).into_par_iter().map(least).collect();
        Some(stats::min(sizes)).filter(|size| size.is_finite()).unwrap_or(1.0)
    }

    /// Steps per draw that should give a well-converged run, if correlations decay geometrically.
    fn steps_needed(&self, effective: f64) -> usize {
        if self.length < 20 {
            return self.steps;
        }
        let log_correlation = |time: f64| ((time - 1.0) / (time + 1.0)).ln();
        let (measured, dimension) =
            (((self.length * self.plan.chains) as f64 / effective).max(1.05), self.dimension() as f64);
        let wanted = (self.plan.total() as f64 / (1_200.0 + 20.0 * dimension)).clamp(2.0, 4.0);
        // Before the last round the tuning is still improving, and a small model learns from few draws.
        let (wanted, least, most) = match self.round + 1 < ROUNDS.len() {
            true => (wanted * (4.0 - dimension / 4.0).max(1.0), 0.5, 2.0),
            false => (wanted, 0.25, 3.0),
        };
        let factor = (log_correlation(wanted) / log_correlation(measured)).clamp(least, most);
        ((self.steps as f64 * factor - 0.25).ceil() as usize).clamp(1, self.most_steps())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Rng;

    /// An AR(1) chain on a standard normal that mixes perfectly until it has been tuned `honest`
    /// times, and then with this `correlation`. So warm-up underrates the steps that a draw needs.
    struct Deceptive {
        honest: usize,
        correlation: f64,
    }

    impl Kernel for Deceptive {
        type Tuning = usize;

        fn begin(&self, plan: &Plan, _: &mut Record) -> Result<(usize, Vec<State>)> {
            Ok((0, vec![State { position: vec![0.0], ..State::default() }; plan.chains]))
        }

        fn step(&self, tunings: &usize, state: &mut State, _: &mut Record, rng: &mut Rng) -> bool {
            let correlation = if *tunings < self.honest { 0.0 } else { self.correlation };
            let x = correlation * state.position[0] + (1.0 - correlation * correlation).sqrt() * random::normal(rng);
            state.position[0] = x;
            state.log_density = -x * x / 2.0;
            true
        }

        fn retune(&self, tunings: &mut usize, _: &[Chain], _: &[f64], _: f64) {
            *tunings += 1;
        }
    }

    const PLAN: Plan = Plan { chains: 4, warmup: 1_000, draws: 1_000, seed: 3 };

    fn sample(correlation: f64, plan: Plan) -> Sampler<usize> {
        Sampler::finish(&Deceptive { honest: ROUNDS.len(), correlation }, plan)
    }

    #[test]
    fn draws_that_mix_well_are_kept_at_once() {
        let sampler = sample(0.0, PLAN);
        assert_eq!((sampler.retries, sampler.steps, sampler.warmed), (0, 1, 1_000));
    }

    #[test]
    fn draws_that_mix_poorly_become_warm_up_and_are_made_again_with_more_steps() {
        let sampler = sample(0.85, PLAN);
        assert!(sampler.retries >= 1 && sampler.steps >= 2);
        assert_eq!(sampler.warmed, 1_000 + 1_000 * sampler.retries);
        let draws = sampler.series(0);
        assert_eq!(draws.len(), PLAN.total());
        assert!(Convergence::of(&draws, PLAN.chains).is_good());
    }

    #[test]
    fn repeats_end_for_a_hopeless_chain_and_never_begin_for_a_short_one() {
        let hopeless = sample(0.999_99, PLAN);
        assert!(hopeless.steps > FEW_STEPS && (RETRIES..=4).contains(&hopeless.retries));
        assert!(!Convergence::of(&hopeless.series(0), PLAN.chains).is_good());
        assert_eq!(sample(0.85, Plan { draws: 100, ..PLAN }).retries, 0);
    }
}
