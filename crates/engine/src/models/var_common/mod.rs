//! The parts that the constant and the time-varying vector autoregression (VAR) have in common.
//!
//! Both models regress k series on the same l columns:
//!
//! ```text
//! y_t = B_t X_t + N(0, Σ_t),      X_t = (1, y_{t−1}', …, y_{t−lags}', regressors_t')'
//! ```
//!
//! This module holds their data (`sample`), the order of their states and their impulse responses
//! (`state_layout`), the Normal-Wishart distribution of B and Σ⁻¹ (`normal_wishart`) with its
//! one-step predictive distribution (`predictive`), the Minnesota prior (`minnesota`), the
//! options that `init` recommends (`recommended_options`), and the SIMD matrices of their filters
//! (`strip_matrix`).

mod autoregression;
mod minnesota;
mod normal_wishart;
mod predictive;
mod recommended_options;
mod sample;
mod state_layout;
mod strip_matrix;

pub use autoregression::{Autoregression, StabilityCriterion};
pub(super) use minnesota::{MinnesotaOptions, MinnesotaPrior, residual_covariance};
pub(super) use normal_wishart::{
    Innovation, MAX_CANCELLATION, NormalWishart, NormalWishartWorkspace,
};
pub(super) use predictive::{joint_log_density_constant, predictive_distribution};
pub use recommended_options::recommended_var_options;
pub use sample::{MissingObservation, VarSample};
pub(super) use sample::{SampleParameters, interpolate_missing};
pub use state_layout::{ResponseMatrices, VarLayout};
pub(super) use strip_matrix::StripMatrix;
