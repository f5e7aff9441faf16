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
//! A block Gibbs model, whose latent variables are sampled with its parameters, has no exact
//! one-step densities. Its draws include the latent variables of the last period, and are extended
//! by those of each new one. The factor on a weight is then the density given those variables.
//!
//! `reweighting.rs` has the loop over origins and the other reasons for a refit.
//! `origin_fit.rs` has the fits, `weighted_draws.rs` the weights and `weight_increments.rs` their
//! factors. `chunk_forecast.rs` runs the filters for the forecasts, which `origin_forecast.rs`
//! scores.
//!
//! # After the forecasts
//!
//! `pool.rs` mixes the records of several models, and `recalibrate.rs` corrects a record's one-step
//! forecasts by its past forecasts. Both work on distributions that the records hold as tables.
//! `baselines/` has the simple forecasts with which the models are compared.

mod backtest_model;
pub mod baselines;
mod chunk_forecast;
mod component_bins;
mod crps;
mod density_regression;
#[cfg(test)]
mod density_tests;
pub mod diebold_mariano;
mod forecast_scoring;
pub mod model_scores;
mod null_distributions;
mod origin_fit;
mod origin_forecast;
#[cfg(test)]
mod origin_forecast_tests;
mod path_simulation;
mod plan;
pub mod pool;
pub mod recalibrate;
mod record;
mod reweighting;
#[cfg(test)]
mod risk_tests;
#[cfg(test)]
mod tests;
mod unidentified_regressors;
pub mod value_at_risk;
mod weight_increments;
mod weighted_draws;

use std::time::Instant;

pub use backtest_model::BacktestModel;
pub use forecast_scoring::TailRecord;
pub use plan::{BacktestPlan, RollingWindow};
pub use record::{BacktestRecord, ForecastOutcome, RefitReason};
pub use reweighting::{BLOCK_GIBBS_ORIGINS_PER_CHUNK, ORIGINS_PER_CHUNK};
use serde::{Deserialize, Serialize};
use tractable_core::error::{Error, Result};
use tractable_core::remark::Remark;

use self::reweighting::{BacktestProgress, BacktestRunner};
use super::observer::{Observer, next_checkpoint};

/// The prefix of every checkpoint. It must change whenever the checkpoint's layout does, because
/// the binary format has no field names to check.
const CHECKPOINT_TAG: &[u8] = b"backtest 4";

/// The state from which a backtest continues. The results do not depend on when it was saved.
#[derive(Default, Serialize, Deserialize)]
struct BacktestCheckpoint {
    /// The records of the models that are finished, in the order of the models.
    finished: Vec<BacktestRecord>,
    /// The progress of the first unfinished model, if it has been started.
    progress: Option<BacktestProgress>,
}

impl BacktestCheckpoint {
    /// Restores the state from a checkpoint. Starts afresh if there is none, or if it has another
    /// layout.
    fn restore(checkpoint: Option<Vec<u8>>, observer: &dyn Observer) -> Self {
        let Some(bytes) = checkpoint else {
            return Self::default();
        };
        let body = bytes.strip_prefix(CHECKPOINT_TAG);
        let restored = body.and_then(|body| postcard::from_bytes(body).ok());
        observer.remark(Remark::Notice(match restored {
            Some(_) => "resuming from the checkpoint".into(),
            None => "the unfinished backtest was begun by another version of tractable, so it \
                     starts again"
                .into(),
        }));
        restored.unwrap_or_default()
    }

    /// Serialises the state and passes it to the observer as a checkpoint.
    fn save(&self, observer: &dyn Observer) -> Result<()> {
        let bytes = postcard::to_stdvec(self)
            .map_err(|cause| Error::Failure(format!("cannot make a checkpoint: {cause}")))?;
        observer.checkpoint(&[CHECKPOINT_TAG, &bytes].concat())
    }

    /// Makes one fit, or one chunk of forecasts, for the current model. The model moves to
    /// `finished` when it reaches the end of the data or is found to have no proper posterior.
    fn advance(&mut self, runner: &BacktestRunner) -> Result<()> {
        let progress = self
            .progress
            .get_or_insert_with(|| runner.initial_progress());
        match runner.advance(progress) {
            Ok(false) => return Ok(()),
            Ok(true) => self.finished.push(std::mem::take(&mut progress.record)),
            Err(Error::NoPosterior(reason)) => self.finished.push(BacktestRecord {
                no_posterior: Some(reason),
                ..BacktestRecord::default()
            }),
            Err(error) => return Err(error),
        }
        self.progress = None;
        Ok(())
    }
}

/// Backtests each of the `models`, and returns their records in the same order.
///
/// `checkpoint` holds the bytes that an observer received during an interrupted run of this same
/// backtest.
pub fn backtest(
    models: &[BacktestModel],
    plan: &BacktestPlan,
    checkpoint: Option<Vec<u8>>,
    observer: &dyn Observer,
) -> Result<Vec<BacktestRecord>> {
    let mut state = BacktestCheckpoint::restore(checkpoint, observer);
    let mut checkpoint_due = next_checkpoint(Instant::now());
    while let Some(model) = models.get(state.finished.len()) {
        let result = state.advance(&BacktestRunner {
            model,
            plan,
            observer,
        });
        let now = Instant::now();
        if observer.wants_checkpoints() && (now > checkpoint_due || observer.is_cancelled()) {
            state.save(observer)?;
            checkpoint_due = next_checkpoint(now);
        }
        result?;
        observer.check_cancelled()?;
        let current_origins = state
            .progress
            .as_ref()
            .map_or(0, |progress| progress.origin - plan.start);
        observer.origins_done(state.finished.len() * plan.origin_count() + current_origins);
    }
    Ok(state.finished)
}
