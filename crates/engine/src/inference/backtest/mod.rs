//! Forecasts from every origin of the past, each from the data up to its origin and nothing later.
//!
//! A model with an exact likelihood is fitted at the first origin. Each draw is then weighted by the
//! product of its one-step densities since, which gives the posterior at every later origin (Chopin
//! 2002). When the effective number of the draws has halved, the model is fitted again. A blocked
//! model has no such densities, and is fitted at every origin.
//!
//! Periods are the modelled ones, counted from zero. An origin is the number of periods that are known.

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

/// A checkpoint begins with these bytes. They change with its layout, which has no names to check.
const CHECKPOINT_TAG: &[u8] = b"backtest 2";

/// Everything needed to continue. The results do not depend on where it was taken.
#[derive(Default, Serialize, Deserialize)]
struct Ledger {
    finished: Vec<Record>,
    /// Of the model after those.
    position: Option<Position>,
}

impl Ledger {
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

    fn offer(&self, observer: &dyn Observer) -> Result<()> {
        let bytes = postcard::to_stdvec(self)
            .map_err(|cause| Error::Failure(format!("cannot make a checkpoint: {cause}")))?;
        observer.checkpoint(&[CHECKPOINT_TAG, &bytes].concat())
    }

    /// Does the next piece of work on a model, which is then either done or has a position.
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

/// The record of each subject. `checkpoint` is what an observer was given during this same work.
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
