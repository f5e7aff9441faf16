//! An estimate of the memory that a model's filter takes when it keeps every period, as it does
//! for smoothing and forecasting.

use super::problem::Problem;

/// The bytes that a period takes apart from its numbers, for the headers of a few vectors.
const BYTES_PER_PERIOD: usize = 96;
/// The bytes that a block Gibbs sampler, which has the states in its chains, takes for each state
/// in each period. They cover the moments by which chains are compared, which a checkpoint also
/// holds as text.
const BLOCK_GIBBS_BYTES_PER_STATE: usize = 320;

/// Returns about how many bytes one stored run of the problem's filter takes.
pub fn filter_bytes(problem: &Problem) -> usize {
    let mut bytes_per_period =
        BYTES_PER_PERIOD + problem.model.filter_dimension() * size_of::<f64>();
    if !problem.has_exact_likelihood() {
        bytes_per_period += BLOCK_GIBBS_BYTES_PER_STATE * (problem.model.states().len() + 1);
    }
    problem.periods * bytes_per_period
}
