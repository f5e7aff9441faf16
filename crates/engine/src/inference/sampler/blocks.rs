//! Metropolis-within-Gibbs, for a model whose latent variables are sampled in the chain.
//!
//! The model divides its parameters into blocks, each with latent variables of its own. A sweep
//! takes the blocks in turn. Each parameter of a block takes one random-walk Metropolis step on the
//! unconstrained scale, with the block's latent variables integrated out. Those variables are then
//! drawn again, given the new parameters. The conditional density of block 0 is the conditional
//! likelihood of the data.

use super::kernel::{ChainState, Draw, Kernel, Performance, Plan, Record, Round};
use crate::numeric::random::{self, Purpose, Rng};
use crate::parameter::{Conditionals, Point, Space};
use tractable_core::error::{Evaluated, Result, finite};

/// The standard deviation of the log of a step's length. Steps of nearly fixed length waste fewer
/// evaluations than normal ones (Yang and Rodríguez 2013), and this variation keeps a chain off a
/// regular grid.
const STEP_JITTER: f64 = 0.4;
/// The acceptance rate at which steps of nearly fixed length mix best.
const TARGET_ACCEPTANCE: f64 = 0.33;
/// The change in a log step size per unit of acceptance rate above its target. In one round, a step
/// size can fall by a factor of e or rise by e².
const ADAPT_RATE: f64 = 3.0;

/// The function that receives each kept draw's index and state, and returns its terminal state. It
/// implements `Kernel::record_kept_draw`.
pub type Keeper<'a> = &'a (dyn Fn(usize, &ChainState, &mut Record) -> Result<Vec<f64>> + Sync);

/// The Metropolis-within-Gibbs kernel, which updates a model's blocks in turn.
pub struct Blocks<'a> {
    pub model: &'a dyn Conditionals,
    pub space: &'a Space,
    /// The unconstrained position around which the chains start.
    pub centre: Vec<f64>,
    pub keeper: Keeper<'a>,
}

/// The random-walk step size of each coordinate.
type Strides = Vec<f64>;

impl Blocks<'_> {
    /// Returns the state of a chain that starts at `position`, with the model's initial latent
    /// variables.
    fn state_at(&self, position: &[f64], record: &mut Record) -> Evaluated<ChainState> {
        let Point { theta, log_prior } = self.space.constrain(position);
        let latent = self.model.first_latent(&theta);
        record.evaluations.made += 1;
        let log_likelihood = self.model.log_conditional(0, &theta, &latent)?;
        let log_density = finite(log_prior + log_likelihood)?;
        Ok(ChainState {
            position: position.to_vec(),
            log_density,
            log_likelihood,
            latent,
        })
    }

    /// Makes a random-walk Metropolis step in each parameter of a block, and then draws the block's
    /// latent variables. `point` must be the constrained form of the state's position, and is kept
    /// so.
    fn update_block(
        &self,
        block: usize,
        strides: &Strides,
        point: &mut Point,
        state: &mut ChainState,
        record: &mut Record,
        rng: &mut Rng,
    ) -> Evaluated<()> {
        let mut current = match block {
            0 => state.log_likelihood,
            _ => record.evaluations.count(self.model.log_conditional(
                block,
                &point.theta,
                &state.latent,
            )),
        };
        for (coordinate, index) in self.space.indices().enumerate() {
            if self.model.block_of(index) != block {
                continue;
            }
            let step = strides[coordinate] * (STEP_JITTER * random::normal(rng)).exp();
            let mut position = state.position.clone();
            position[coordinate] += if random::uniform(rng) < 0.5 {
                step
            } else {
                -step
            };
            let next = self.space.constrain(&position);
            let conditional = if next.log_prior.is_finite() {
                record.evaluations.count(self.model.log_conditional(
                    block,
                    &next.theta,
                    &state.latent,
                ))
            } else {
                f64::NEG_INFINITY
            };
            let accepted = random::uniform(rng).ln()
                < conditional + next.log_prior - current - point.log_prior;
            record.note(coordinate, accepted, step * step);
            if accepted {
                state.position = position;
                *point = next;
                current = conditional;
            }
        }
        self.model
            .refresh(block, &point.theta, &mut state.latent, current, rng)
    }

    /// Updates all the blocks once, and returns whether the position changed. If the sweep cannot
    /// be evaluated, the state is restored. A model without free parameters counts as having moved.
    pub fn sweep(
        &self,
        strides: &Strides,
        state: &mut ChainState,
        record: &mut Record,
        rng: &mut Rng,
    ) -> bool {
        let before = state.clone();
        let mut point = self.space.constrain(&state.position);
        let sweep = (0..self.model.blocks()).try_for_each(|block| {
            self.update_block(block, strides, &mut point, state, record, rng)
        });
        let log_likelihood =
            sweep.and_then(|()| self.model.log_conditional(0, &point.theta, &state.latent));
        state.log_likelihood = record.evaluations.count(log_likelihood);
        state.log_density = point.log_prior + state.log_likelihood;
        if !state.log_density.is_finite() {
            *state = before;
            return false;
        }
        state.position.is_empty() || state.position != before.position
    }
}

impl Kernel for Blocks<'_> {
    type Tuning = Strides;

    fn begin(&self, plan: &Plan, record: &mut Record) -> Result<(Strides, Vec<ChainState>)> {
        let units = self.space.units();
        // Every second chain starts from the prior, so that a second mode there shows up in R-hat.
        let of_prior = self
            .space
            .positions(&self.space.prior_points(plan.seed, plan.chains / 2));
        let mut states = Vec::new();
        for chain in 0..plan.chains {
            let mut rng = random::stream(plan.seed, Purpose::Start, &[chain]);
            let jitter =
                |(x, unit): (&f64, &f64)| x + unit * (2.0 * random::uniform(&mut rng) - 1.0);
            let near: Vec<f64> = self.centre.iter().zip(&units).map(jitter).collect();
            let first_choice = if chain % 2 == 1 {
                of_prior.get(chain / 2).unwrap_or(&near)
            } else {
                &near
            };
            states.push(
                self.state_at(first_choice, record)
                    .or_else(|_| self.state_at(&near, record))?,
            );
        }
        Ok((units, states))
    }

    fn draw(
        &self,
        strides: &Strides,
        from: ChainState,
        streams: Vec<Rng>,
        steps: usize,
        record: &mut Record,
    ) -> Vec<Draw> {
        Draw::one_by_one(from, streams, steps, |state, rng| {
            self.sweep(strides, state, record, rng)
        })
    }

    fn retune(&self, strides: &mut Strides, round: Round, _: &mut Record) {
        for (coordinate, stride) in strides.iter_mut().enumerate() {
            if let Some(walk) = Performance::of(round.chains, coordinate) {
                *stride *= (ADAPT_RATE * (walk.acceptance - TARGET_ACCEPTANCE)).exp();
            }
        }
    }

    fn keep(&self, draw: usize, state: &ChainState, record: &mut Record) -> Result<Vec<f64>> {
        (self.keeper)(draw, state, record)
    }
}
