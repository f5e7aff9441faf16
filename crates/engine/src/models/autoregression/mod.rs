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
//! one-step predictive distribution (`predictive`), the Minnesota prior (`minnesota`), and the
//! options that `init` recommends (`recommended_options`).

mod advice;
mod belief;
mod layout;
mod minnesota;
mod predictive;
mod sample;

pub use advice::suggestions_for_system;
pub(super) use belief::{Belief, Scratch, Surprise};
pub use layout::{Layout, Responses};
pub(super) use minnesota::{Minnesota, MinnesotaChoices, residual_covariance};
pub(super) use predictive::outlook;
pub(super) use sample::{Blanks, filled};
pub use sample::{Gap, Sample};
