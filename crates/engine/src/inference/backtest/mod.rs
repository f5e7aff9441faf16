//! Out-of-sample backtests: a forecast from every past origin, each using only the data up to that
//! origin.
//!
//! Periods are the modelled ones, counted from zero. An origin t is the number of periods that are
//! known, so its one-step target is period t. Below, y_1..t are the first t observations.
//!
//! # The problem
//!
//! A forecast from origin t needs the posterior p(θ | y_1..t). Running the sampler at each of
//! thousands of origins would be too slow, and successive posteriors differ little.
//!
//! # Importance reweighting
//!
//! A model with an exact likelihood is fitted at some origin s, which gives draws θ_i. The
//! posterior at a later origin t is represented by the same draws with importance weights (Chopin
//! 2002):
//!
//! ```text
//! w_i(t) ∝ Π_{u = s+1..t} p(y_u | y_1..u−1, θ_i),      Σ_i w_i(t) = 1
//! p(y_{t+1} | y_1..t) ≈ Σ_i w_i(t) p(y_{t+1} | y_1..t, θ_i)
//! ```
//!
//! By Bayes' rule the product is proportional to p(θ | y_1..t) / p(θ | y_1..s), and the filter
//! gives each factor exactly. So the weighted draws target the true posterior, and the error is
//! Monte Carlo error. That is limited by fitting the model again whenever the effective sample
//! size, 1 / Σ_i w_i², falls below half the number of draws. The refit takes the place of the
//! resample-move step of sequential Monte Carlo: parameter draws are never resampled. Only the
//! simulated forecast paths are allocated to the draws by systematic resampling.
//!
//! A block Gibbs model has no exact one-step densities, and is fitted at every origin.
//!
//! `reweighting.rs` has the loop over origins and the other reasons for a refit.
//! `weighted_draws.rs` has the weights, and `origin_forecast.rs` the forecasts from one origin.

mod appraisal;
pub mod breaches;
mod cloud;
mod crps;
#[cfg(test)]
mod density_tests;
mod null_distributions;
mod origin;
mod paths;
mod plan;
mod pooled;
mod record;
#[cfg(test)]
mod risk_tests;
pub mod scores;
mod subject;
#[cfg(test)]
mod tests;
mod unidentified;
mod walk;

use std::time::Instant;

pub use appraisal::Tail;
pub use plan::{BacktestPlan, Window};
pub use record::{Occasion, Outcome, Record};
use serde::{Deserialize, Serialize};
pub use subject::Subject;
pub use walk::STRETCH;

use self::walk::{Position, Walk};
use super::observer::{Observer, next_checkpoint};
use tractable_core::error::{Error, Result};
use tractable_core::remark::Remark;

/// The prefix of every checkpoint. It must change whenever the checkpoint's layout does, because
/// the binary format has no field names to check.
const CHECKPOINT_TAG: &[u8] = b"backtest 2";

/// The state from which a backtest continues. The results do not depend on when it was saved.
#[derive(Default, Serialize, Deserialize)]
struct Ledger {
    /// The records of the models that are finished, in the order of the models.
    finished: Vec<Record>,
    /// The progress of the first unfinished model, if it has been started.
    position: Option<Position>,
}

impl Ledger {
    /// Restores the state from a checkpoint. Starts afresh if there is none, or if it has another
    /// layout.
    fn resumed(checkpoint: Option<Vec<u8>>, observer: &dyn Observer) -> Self {
        let Some(bytes) = checkpoint else {
            return Self::default();
        };
        let body = bytes.strip_prefix(CHECKPOINT_TAG);
        let ledger = body.and_then(|body| postcard::from_bytes(body).ok());
        observer.remark(Remark::Notice(match ledger {
            Some(_) => "resuming from the checkpoint".into(),
            None => "the unfinished backtest is from another release, so it starts again".into(),
        }));
        ledger.unwrap_or_default()
    }

    /// Serialises the state and passes it to the observer as a checkpoint.
    fn offer(&self, observer: &dyn Observer) -> Result<()> {
        let bytes = postcard::to_stdvec(self)
            .map_err(|cause| Error::Failure(format!("cannot make a checkpoint: {cause}")))?;
        observer.checkpoint(&[CHECKPOINT_TAG, &bytes].concat())
    }

    /// Makes one fit, or one chunk of forecasts, for the current model. The model moves to
    /// `finished` when it reaches the end of the data or is found to have no proper posterior.
    fn advance(&mut self, walk: &Walk) -> Result<()> {
        let position = self.position.get_or_insert_with(|| walk.first_position());
        match walk.advance(position) {
            Ok(false) => return Ok(()),
            Ok(true) => self.finished.push(std::mem::take(&mut position.record)),
            Err(Error::NoPosterior(reason)) => self.finished.push(Record {
                no_posterior: Some(reason),
                ..Record::default()
            }),
            Err(error) => return Err(error),
        }
        self.position = None;
        Ok(())
    }
}

/// Backtests each of the `models`, and returns their records in the same order.
///
/// `checkpoint` holds the bytes that an observer received during an interrupted run of this same
/// backtest.
pub fn backtest(
    subjects: &[Subject],
    plan: &BacktestPlan,
    checkpoint: Option<Vec<u8>>,
    observer: &dyn Observer,
) -> Result<Vec<Record>> {
    let mut ledger = Ledger::resumed(checkpoint, observer);
    let mut due = next_checkpoint(Instant::now());
    while let Some(subject) = subjects.get(ledger.finished.len()) {
        let outcome = ledger.advance(&Walk {
            subject,
            plan,
            observer,
        });
        let now = Instant::now();
        if observer.wants_checkpoints() && (now > due || observer.is_cancelled()) {
            ledger.offer(observer)?;
            due = next_checkpoint(now);
        }
        outcome?;
        observer.check()?;
        let own = ledger
            .position
            .as_ref()
            .map_or(0, |position| position.origin - plan.start);
        observer.origins_done(ledger.finished.len() * plan.origins() + own);
    }
    Ok(ledger.finished)
}
