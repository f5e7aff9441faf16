//! The interface between the block Gibbs sampler and a model that keeps latent variables in the
//! Markov chain.

use tractable_core::error::Evaluated;

use crate::numeric::random::Rng;

/// The conditional distributions of a model that has no exact marginal likelihood.
///
/// The parameters are divided into blocks, and each block has its own latent variables. Those are
/// integrated out while the block's parameters are updated, and are redrawn straight afterwards.
/// `theta` is the whole parameter vector, and `latent` holds the latent variables of all the
/// blocks.
///
/// For example, in a dynamic linear model with random variances, block 0 has the variances of the
/// state's shocks as its parameters, and the path of the state as its latent variables.
pub trait BlockConditionals: Sync {
    /// Returns the number of blocks.
    fn block_count(&self) -> usize;

    /// Returns the block of the parameter that has this index in `theta`.
    fn block_of(&self, parameter: usize) -> usize;

    /// Returns the latent variables from which a chain starts.
    fn initial_latent(&self, theta: &[f64]) -> Vec<f64>;

    /// Returns the log conditional density of the block's parameters without their prior, given the
    /// other blocks' latent variables. For block zero it is the conditional log-likelihood of the
    /// data.
    fn log_conditional(&self, block: usize, theta: &[f64], latent: &[f64]) -> Evaluated<f64>;

    /// Redraws the block's latent variables in `latent`. `current_log_conditional` is the block's
    /// `log_conditional` at `theta` and the present `latent`.
    fn draw_latent(
        &self,
        block: usize,
        theta: &[f64],
        latent: &mut [f64],
        current_log_conditional: f64,
        rng: &mut Rng,
    ) -> Evaluated<()>;
}
