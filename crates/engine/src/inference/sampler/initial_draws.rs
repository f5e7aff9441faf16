//! Rough draws from the posterior that the caller already has, which spare the sampler its search
//! for modes and most of its warm-up.
//!
//! They only tune the proposal and start the chains, so their errors cannot bias the kept draws. A
//! position is the vector of free parameters on the unconstrained scale.

use nalgebra::DMatrix;

use super::mode_search::PosteriorMode;

/// The smallest effective sample size, for each coordinate, at which the draws are used.
const MIN_EFFECTIVE_SIZE_PER_COORDINATE: f64 = 10.0;

/// Positions that are roughly draws from the posterior.
pub struct InitialDraws {
    /// The positions, one after another.
    pub(super) positions: Vec<f64>,
    /// The effective sample size, which counts equal positions as one with their total weight.
    pub(super) effective_size: f64,
    /// The normal distribution with their mean and covariance, whose height and mass are arbitrary.
    pub(super) normal_approximation: PosteriorMode,
}

impl InitialDraws {
    /// Summarises `draws`, of which equal ones must be adjacent. Returns `None` if they are too
    /// few, or if their covariance is not positive definite.
    pub fn new(draws: &[Vec<f64>]) -> Option<Self> {
        let dimension = draws.first()?.len();
        let count = draws.len() as f64;
        let squared_weights = draws
            .chunk_by(|a, b| a == b)
            .map(|run| (run.len() as f64 / count).powi(2));
        let effective_size = 1.0 / squared_weights.sum::<f64>();
        let positions = draws.concat();
        if effective_size < MIN_EFFECTIVE_SIZE_PER_COORDINATE * dimension as f64
            || !positions.iter().all(|coordinate| coordinate.is_finite())
        {
            return None;
        }
        let mut deviations = DMatrix::from_column_slice(dimension, draws.len(), &positions);
        let mean = deviations.column_mean();
        for mut deviation in deviations.column_iter_mut() {
            deviation -= &mean;
        }
        let covariance = &deviations * deviations.transpose() / count;
        Some(Self {
            positions,
            effective_size,
            normal_approximation: PosteriorMode {
                position: mean.as_slice().to_vec(),
                log_density: 0.0,
                axes: covariance.cholesky()?.l(),
                log_mass: 0.0,
            },
        })
    }
}
