//! What a sampler needs of a model that keeps latent variables in the chain.

use crate::numeric::random::Rng;
use tractable_core::error::Evaluated;

/// The conditional laws of a model that has no exact marginal likelihood.
///
/// Parameters fall into blocks. Each block has latent variables of its own, which are integrated
/// out while the block's parameters move and are drawn again straight afterwards.
pub trait Conditionals: Sync {
    /// The number of blocks.
    fn blocks(&self) -> usize;

    /// The block of the parameter at this position in `theta`.
    fn block_of(&self, parameter: usize) -> usize;

    /// The latent variables from which a chain starts.
    fn first_latent(&self, theta: &[f64]) -> Vec<f64>;

    /// The log density that the block's parameters face, but for their prior. Block zero gives the
    /// conditional likelihood of the data.
    fn log_conditional(&self, block: usize, theta: &[f64], latent: &[f64]) -> Evaluated<f64>;

    /// Draws the block's latent variables. `current` is its log conditional as they stand.
    fn refresh(
        &self,
        block: usize,
        theta: &[f64],
        latent: &mut [f64],
        current: f64,
        rng: &mut Rng,
    ) -> Evaluated<()>;
}
