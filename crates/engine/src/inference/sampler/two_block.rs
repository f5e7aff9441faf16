//! A two-block sampler for a likelihood with integrable singularities in the coefficients of its
//! mean. Such a likelihood is infinite wherever a residual is zero, as that of `gamma-sv` is for a
//! small `nu`.
//!
//! The unconstrained position is split into the leading coordinates, in which the posterior is
//! smooth, and the coefficients, in which it is too rough for a generic proposal. One step has
//! three parts, each of which leaves the posterior invariant:
//!
//! 1. The model makes a Gibbs update of the coefficients.
//! 2. Independence Metropolis-Hastings steps in the coefficients follow, because the Gibbs update
//!    seldom leaves a cluster of singularities.
//! 3. The leading coordinates take ordinary Metropolis-Hastings steps, given the coefficients.

use serde::{Deserialize, Serialize};

use super::kernel::{Chain, ChainRecord, ChainState, Draw};
use super::mode_search::PosteriorMode;
use super::moves::MoveMixture;
use super::prefetch::Segment;
use super::proposal::Proposal;
use super::target::Target;
use crate::models::{FreeCoefficients, GibbsMeanUpdate};
use crate::numeric::random::{self, Rng};
use crate::parameter::ParameterSpace;

/// The number of steps in the leading coordinates after each Gibbs update of the coefficients. The
/// two blocks then mix about equally fast.
const LEADING_STEPS_PER_SWEEP: usize = 2;

/// The number of independence proposals of the coefficients after each Gibbs update. Rounded data
/// make clusters of singularities, and these proposals move between clusters several times as often
/// as the Gibbs updates do.
const INDEPENDENCE_STEPS_PER_SWEEP: usize = 2;

/// A chain counts as trapped if more than one in this many of its evaluations fail. At an
/// integrable singularity, far fewer than one in a hundred come close enough to fail.
const EVALUATIONS_PER_FAILURE_IN_TRAP: u64 = 10;

/// Returns whether a chain has fallen into a singularity that is not integrable, as happens where
/// many observations are tied. It then stays as close to the singularity as the likelihood can be
/// evaluated, and never leaves.
pub fn is_trapped(chain: &Chain) -> bool {
    let evaluations = &chain.record.evaluations;
    evaluations.failed * EVALUATIONS_PER_FAILURE_IN_TRAP > evaluations.total
}

/// The proposals of the two blocks, which warm-up adapts.
#[derive(Serialize, Deserialize)]
pub struct TwoBlockTuning {
    /// The moves of the leading coordinates.
    leading: MoveMixture,
    /// The independence proposal of the coefficients.
    coefficients: Proposal,
}

/// The two-block sampler of a model whose likelihood may have singularities.
#[derive(Clone, Copy)]
pub struct TwoBlockSampler<'a> {
    space: &'a ParameterSpace,
    model: &'a dyn GibbsMeanUpdate,
    /// The number of coordinates in the leading block. The remaining ones are the coefficients.
    leading_count: usize,
}

impl<'a> TwoBlockSampler<'a> {
    /// Creates the sampler, or returns `None` unless both blocks have a free parameter.
    pub fn new(space: &'a ParameterSpace, model: &'a dyn GibbsMeanUpdate) -> Option<Self> {
        let leading_count = space
            .free_indices()
            .position(|index| index >= model.first_coefficient_index())?;
        (leading_count > 0).then_some(Self {
            space,
            model,
            leading_count,
        })
    }

    /// Returns the proposals before warm-up, from each block's marginal distribution at the
    /// `modes`. Returns `None` if the singularities do not matter at the main mode, where the
    /// ordinary kernel serves.
    pub fn initial_tuning(&self, modes: &[PosteriorMode]) -> Option<TwoBlockTuning> {
        if !self
            .model
            .has_singularities(&self.space.constrain(&modes[0].position).theta)
        {
            return None;
        }
        // A mode's covariance is `axes * axes'`, so a block's rows of `axes` give its marginal
        // covariance.
        let marginals = |first: usize, count: usize| -> Vec<PosteriorMode> {
            let marginal = |mode: &PosteriorMode| PosteriorMode {
                position: mode.position[first..][..count].to_vec(),
                axes: mode.axes.rows(first, count).into(),
                ..*mode
            };
            modes.iter().map(marginal).collect()
        };
        Some(TwoBlockTuning {
            leading: MoveMixture::from_modes(&marginals(0, self.leading_count)),
            coefficients: Proposal::from_modes(&marginals(
                self.leading_count,
                self.space.dimension() - self.leading_count,
            )),
        })
    }

    /// Adapts both blocks' proposals after a round of warm-up. `positions` holds the recent draws
    /// of all coordinates, one draw after another, and `effective_size` is their effective sample
    /// size.
    pub fn adapt(
        &self,
        tuning: &mut TwoBlockTuning,
        chains: &[Chain],
        positions: &[f64],
        effective_size: f64,
    ) {
        let mut leading = Vec::new();
        let mut coefficients = Vec::new();
        for position in positions.chunks(self.space.dimension()) {
            leading.extend(&position[..self.leading_count]);
            coefficients.extend(&position[self.leading_count..]);
        }
        tuning.leading.adapt(chains, &leading, effective_size);
        if let Some(proposal) = tuning.coefficients.refitted(&coefficients, effective_size) {
            tuning.coefficients = proposal;
        }
    }

    /// Makes one independence Metropolis-Hastings step in the coefficients. Returns the new state,
    /// or `None` if the proposal is rejected.
    fn independence_step(
        &self,
        target: &Target,
        proposal: &Proposal,
        from: &ChainState,
        rng: &mut Rng,
        record: &mut ChainRecord,
    ) -> Option<ChainState> {
        let log_weight = |state: &ChainState| {
            let z = proposal.standardised(&state.position[self.leading_count..]);
            state.log_density + proposal.log_jacobian(&z) - proposal.log_density(&z)
        };
        let position = [
            &from.position[..self.leading_count],
            &proposal.position(&proposal.draw(rng)),
        ]
        .concat();
        let state = target.state_at(position, record);
        (random::uniform(rng).ln() < log_weight(&state) - log_weight(from)).then_some(state)
    }

    /// Makes the model's Gibbs update of the coefficients. Returns the new state, or `None` if it
    /// cannot be evaluated.
    fn gibbs_update(
        &self,
        target: &Target,
        from: &ChainState,
        rng: &mut Rng,
        record: &mut ChainRecord,
    ) -> Option<ChainState> {
        let mut theta = self.space.constrain(&from.position).theta;
        // The update may also change a skewness parameter at the end of the leading block. The
        // coordinates before those that it changes are held.
        let is_updated = |&index: &usize| index >= self.model.first_updated_index();
        let indices: Vec<usize> = self.space.free_indices().filter(is_updated).collect();
        let held_count = self.space.dimension() - indices.len();
        let free = FreeCoefficients {
            indices: &indices,
            log_prior: &|theta| self.space.log_prior_from(held_count, theta),
        };
        self.model
            .update_coefficients(&mut theta, &free, rng)
            .ok()?;
        let mut position = self.space.unconstrain(&theta).ok()?;
        position[..held_count].copy_from_slice(&from.position[..held_count]);
        let state = target.state_at(position, record);
        state.log_density.is_finite().then_some(state)
    }

    /// Makes `LEADING_STEPS_PER_SWEEP` Metropolis-Hastings steps in the leading coordinates, given
    /// the coefficients.
    fn leading_steps(
        &self,
        target: &Target,
        moves: &MoveMixture,
        from: &ChainState,
        rng: &mut Rng,
        record: &mut ChainRecord,
    ) -> Draw {
        let (leading, coefficients) = from.position.split_at(self.leading_count);
        let conditional = Target {
            density: &|leading| (target.density)(&[leading, coefficients].concat()),
            batch: None,
        };
        let start = ChainState {
            position: leading.to_vec(),
            latent: Vec::new(),
            ..*from
        };
        let mut draw = Segment::new(conditional, moves, None, &start, record)
            .run_once(rng, LEADING_STEPS_PER_SWEEP);
        // These importance weights belong to a conditional distribution, so they must not enter the
        // marginal likelihood.
        record.log_weights.clear();
        draw.state.position.extend(coefficients);
        draw
    }

    /// Updates both blocks in turn, and returns whether the position changed.
    pub fn step(
        &self,
        target: &Target,
        tuning: &TwoBlockTuning,
        state: &mut ChainState,
        rng: &mut Rng,
        record: &mut ChainRecord,
    ) -> bool {
        let before = state.position.clone();
        if let Some(updated) = self.gibbs_update(target, state, rng, record) {
            *state = updated;
        }
        for _ in 0..INDEPENDENCE_STEPS_PER_SWEEP {
            if let Some(accepted) =
                self.independence_step(target, &tuning.coefficients, state, rng, record)
            {
                *state = accepted;
            }
        }
        *state = self
            .leading_steps(target, &tuning.leading, state, rng, record)
            .state;
        state.position != before
    }
}
