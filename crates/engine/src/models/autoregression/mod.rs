//! What the vector autoregressions share: their data, their states, the Normal-Wishart law and the
//! Minnesota prior.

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
