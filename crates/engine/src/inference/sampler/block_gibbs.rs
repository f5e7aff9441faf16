//! Metropolis-within-Gibbs, for a model whose latent variables are sampled in the chain.
//!
//! The model divides its parameters into blocks, each with latent variables of its own. A sweep
//! takes the blocks in turn. Each parameter of a block takes one random-walk Metropolis step on the
//! unconstrained scale, with the block's latent variables integrated out. Those variables are then
//! drawn again, given the new parameters. The conditional density of block 0 is the conditional
//! likelihood of the data.

use tractable_core::error::{Evaluated, Result, require_finite};

use super::kernel::{
    ChainRecord, ChainState, Draw, Kernel, MovePerformance, SamplingPlan, WarmupRound,
};
use crate::numeric::random::{self, Rng, StreamPurpose};
use crate::parameter::{BlockConditionals, ConstrainedPoint, ParameterSpace};

/// The standard deviation of the log of a step's length. Steps of nearly fixed length waste fewer
/// evaluations than normal ones (Yang and Rodríguez 2013), and this variation keeps a chain off a
/// regular grid.
const LOG_STEP_SD: f64 = 0.4;
/// The acceptance rate at which steps of nearly fixed length mix best.
const TARGET_ACCEPTANCE: f64 = 0.33;
/// The change in a log step size per unit of acceptance rate above its target. In one round, a step
/// size can fall by a factor of e or rise by e².
const ADAPTATION_RATE: f64 = 3.0;

/// The function that receives each kept draw's index and state, and returns its terminal state (the
/// states of the last period, from which forecasts start). It implements
/// `Kernel::record_kept_draw`.
pub type KeptDrawCallback<'a> =
    &'a (dyn Fn(usize, &ChainState, &mut ChainRecord) -> Result<Vec<f64>> + Sync);

/// The Metropolis-within-Gibbs kernel, which updates a model's blocks in turn.
pub struct BlockGibbsKernel<'a> {
    pub model: &'a dyn BlockConditionals,
    pub space: &'a ParameterSpace,
    /// The unconstrained position around which the chains start.
    pub centre: Vec<f64>,
    pub on_kept_draw: KeptDrawCallback<'a>,
}

/// The random-walk step size of each coordinate.
type StepSizes = Vec<f64>;

impl BlockGibbsKernel<'_> {
    /// Returns the state of a chain that starts at `position`, with the model's initial latent
    /// variables.
    fn initial_state(&self, position: &[f64], record: &mut ChainRecord) -> Evaluated<ChainState> {
        let ConstrainedPoint { theta, log_prior } = self.space.constrain(position);
        let latent = self.model.initial_latent(&theta);
        record.evaluations.total += 1;
        let log_likelihood = self.model.log_conditional(0, &theta, &latent)?;
        let log_density = require_finite(log_prior + log_likelihood)?;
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
        step_sizes: &StepSizes,
        point: &mut ConstrainedPoint,
        state: &mut ChainState,
        record: &mut ChainRecord,
        rng: &mut Rng,
    ) -> Evaluated<()> {
        let mut current_log_conditional = match block {
            0 => state.log_likelihood,
            _ => record.evaluations.count(self.model.log_conditional(
                block,
                &point.theta,
                &state.latent,
            )),
        };
        for (coordinate, index) in self.space.free_indices().enumerate() {
            if self.model.block_of(index) != block {
                continue;
            }
            let step = step_sizes[coordinate] * (LOG_STEP_SD * random::normal(rng)).exp();
            let mut position = state.position.clone();
            position[coordinate] += if random::uniform(rng) < 0.5 {
                step
            } else {
                -step
            };
            let proposed = self.space.constrain(&position);
            let proposed_log_conditional = if proposed.log_prior.is_finite() {
                record.evaluations.count(self.model.log_conditional(
                    block,
                    &proposed.theta,
                    &state.latent,
                ))
            } else {
                f64::NEG_INFINITY
            };
            // The proposal is symmetric, so the Hastings ratio is one.
            let accepted = random::uniform(rng).ln()
                < proposed_log_conditional + proposed.log_prior
                    - current_log_conditional
                    - point.log_prior;
            record.record_attempt(coordinate, accepted, step * step);
            if accepted {
                state.position = position;
                *point = proposed;
                current_log_conditional = proposed_log_conditional;
            }
        }
        self.model.draw_latent(
            block,
            &point.theta,
            &mut state.latent,
            current_log_conditional,
            rng,
        )
    }

    /// Updates all the blocks once, and returns whether the position changed. If the sweep cannot
    /// be evaluated, the state is restored. A model without free parameters counts as having moved.
    pub fn sweep(
        &self,
        step_sizes: &StepSizes,
        state: &mut ChainState,
        record: &mut ChainRecord,
        rng: &mut Rng,
    ) -> bool {
        let before = state.clone();
        let mut point = self.space.constrain(&state.position);
        let sweep = (0..self.model.block_count()).try_for_each(|block| {
            self.update_block(block, step_sizes, &mut point, state, record, rng)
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

impl Kernel for BlockGibbsKernel<'_> {
    type Tuning = StepSizes;

    fn initialise(
        &self,
        plan: &SamplingPlan,
        record: &mut ChainRecord,
    ) -> Result<(StepSizes, Vec<ChainState>)> {
        // The size of a large step in each coordinate sets both the scatter of the starts and the
        // first step sizes.
        let step_scales = self.space.step_scales();
        // Every second chain starts from the prior, so that a second mode there shows up in R-hat.
        let prior_starts = self.space.unconstrain_all(
            &self
                .space
                .prior_median_and_draws(plan.seed, plan.chains / 2),
        );
        let mut states = Vec::new();
        for chain in 0..plan.chains {
            let mut rng = random::stream(plan.seed, StreamPurpose::Start, &[chain]);
            let jitter = |(x, step_scale): (&f64, &f64)| {
                x + step_scale * (2.0 * random::uniform(&mut rng) - 1.0)
            };
            let near_centre: Vec<f64> = self.centre.iter().zip(&step_scales).map(jitter).collect();
            let first_choice = if chain % 2 == 1 {
                prior_starts.get(chain / 2).unwrap_or(&near_centre)
            } else {
                &near_centre
            };
            states.push(
                self.initial_state(first_choice, record)
                    .or_else(|_| self.initial_state(&near_centre, record))?,
            );
        }
        Ok((step_scales, states))
    }

    fn draw(
        &self,
        step_sizes: &StepSizes,
        from: ChainState,
        streams: Vec<Rng>,
        steps: usize,
        record: &mut ChainRecord,
    ) -> Vec<Draw> {
        Draw::by_single_steps(from, streams, steps, |state, rng| {
            self.sweep(step_sizes, state, record, rng)
        })
    }

    fn adapt(&self, step_sizes: &mut StepSizes, round: WarmupRound, _: &mut ChainRecord) {
        for (coordinate, step_size) in step_sizes.iter_mut().enumerate() {
            if let Some(performance) = MovePerformance::from_chains(round.chains, coordinate) {
                *step_size *=
                    (ADAPTATION_RATE * (performance.acceptance_rate - TARGET_ACCEPTANCE)).exp();
            }
        }
    }

    fn record_kept_draw(
        &self,
        draw: usize,
        state: &ChainState,
        record: &mut ChainRecord,
    ) -> Result<Vec<f64>> {
        (self.on_kept_draw)(draw, state, record)
    }
}
