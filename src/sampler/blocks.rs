//! Metropolis within Gibbs, for a model that keeps latent variables in the chain.

use serde::{Deserialize, Serialize};

use super::{Chain, Kernel, Plan, Record, State, performance};
use crate::error::{Evaluated, Result, finite};
use crate::parameter::Space;
use crate::random::{self, Purpose, Rng};

/// The conditional laws of a model that has no exact marginal likelihood.
///
/// Parameters fall into blocks. Each block has latent variables of its own, which are integrated
/// out while the block's parameters move and are drawn again straight afterwards.
pub trait Conditionals: Sync {
    fn blocks(&self) -> usize;
    fn block_of(&self, parameter: usize) -> usize;
    fn first_latent(&self, theta: &[f64]) -> Vec<f64>;
    /// Block zero gives the conditional likelihood of the data.
    fn log_conditional(&self, block: usize, theta: &[f64], latent: &[f64]) -> Evaluated<f64>;
    /// Draws the block's latent variables. `current` is its log conditional as they stand.
    fn refresh(&self, block: usize, theta: &[f64], latent: &mut [f64], current: f64, rng: &mut Rng);
}

pub type Keeper<'a> = &'a (dyn Fn(usize, &State, &mut Record) -> Result<Vec<f64>> + Sync);

pub struct Blocks<'a> {
    pub model: &'a dyn Conditionals,
    pub space: &'a Space,
    pub keeper: Keeper<'a>,
}

/// The random-walk stride of each coordinate.
#[derive(Serialize, Deserialize)]
pub struct Strides(Vec<f64>);

impl Blocks<'_> {
    fn state_at(&self, position: &[f64], record: &mut Record) -> Evaluated<State> {
        let (theta, log_prior) = self.space.constrain(position);
        let latent = self.model.first_latent(&theta);
        record.evaluations += 1;
        let log_likelihood = self.model.log_conditional(0, &theta, &latent)?;
        let log_density = finite(log_prior + log_likelihood)?;
        Ok(State { position: position.to_vec(), log_density, log_likelihood, latent })
    }
}

impl Kernel for Blocks<'_> {
    type Tuning = Strides;

    fn begin(&self, plan: &Plan, record: &mut Record) -> Result<(Strides, Vec<State>)> {
        let centre = &self.space.starts()[0];
        let units = self.space.units();
        // Every second chain starts from the prior, so that a mode there shows as disagreement.
        let of_prior = self.space.prior_starts(plan.seed, plan.chains / 2);
        let mut states = Vec::new();
        for chain in 0..plan.chains {
            let mut rng = random::stream(plan.seed, Purpose::Start, &[chain]);
            let jitter = |(x, unit): (&f64, &f64)| x + unit * (2.0 * random::uniform(&mut rng) - 1.0);
            let near: Vec<f64> = centre.iter().zip(&units).map(jitter).collect();
            let first_choice = if chain % 2 == 1 { &of_prior[chain / 2] } else { &near };
            states.push(self.state_at(first_choice, record).or_else(|_| self.state_at(&near, record))?);
        }
        Ok((Strides(units), states))
    }

    fn step(&self, strides: &Strides, state: &mut State, record: &mut Record, rng: &mut Rng) -> bool {
        let before = state.clone();
        let (mut theta, mut log_prior) = self.space.constrain(&state.position);
        for block in 0..self.model.blocks() {
            let mut current = match block {
                0 => state.log_likelihood,
                _ => record.count(self.model.log_conditional(block, &theta, &state.latent)),
            };
            for (coordinate, _) in
                self.space.indices().enumerate().filter(|&(_, index)| self.model.block_of(index) == block)
            {
                let mut position = state.position.clone();
                // Steps of nearly fixed length waste fewer evaluations than normal ones.
                let step = strides.0[coordinate] * (0.4 * random::normal(rng)).exp();
                position[coordinate] += if random::uniform(rng) < 0.5 { step } else { -step };
                let (next, next_prior) = self.space.constrain(&position);
                let conditional = match next_prior.is_finite() {
                    true => record.count(self.model.log_conditional(block, &next, &state.latent)),
                    false => f64::NEG_INFINITY,
                };
                let accepted = random::uniform(rng).ln() < conditional + next_prior - current - log_prior;
                record.note(coordinate, accepted, step * step);
                if accepted {
                    (state.position, theta, log_prior, current) = (position, next, next_prior, conditional);
                }
            }
            self.model.refresh(block, &theta, &mut state.latent, current, rng);
        }
        state.log_likelihood = record.count(self.model.log_conditional(0, &theta, &state.latent));
        state.log_density = log_prior + state.log_likelihood;
        if !state.log_density.is_finite() {
            *state = before;
            return false;
        }
        state.position.is_empty() || state.position != before.position
    }

    fn retune(&self, strides: &mut Strides, chains: &[Chain], _positions: &[f64], _effective_size: f64) {
        for (coordinate, stride) in strides.0.iter_mut().enumerate() {
            if let Some((acceptance, _)) = performance(chains, coordinate) {
                *stride *= (3.0 * (acceptance - 0.33)).exp();
            }
        }
    }

    fn keep(&self, draw: usize, state: &State, record: &mut Record) -> Result<Vec<f64>> {
        (self.keeper)(draw, state, record)
    }
}
