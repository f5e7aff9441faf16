//! Markov chains on an unconstrained scale. The sampler knows only log densities.

pub mod blocks;
mod chains;
pub mod metropolis;
mod modes;
mod proposal;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use chains::{Chain, Sampler};
pub use modes::Starts;

use crate::error::{Result, Unevaluable};
use crate::posterior::running::Moments;
use crate::random::Rng;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Plan {
    pub chains: usize,
    pub warmup: usize,
    pub draws: usize,
    pub seed: u64,
}

impl Plan {
    pub fn total(&self) -> usize {
        self.chains * self.draws
    }
}

/// Where a chain is.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct State {
    pub position: Vec<f64>,
    pub log_density: f64,
    pub log_likelihood: f64,
    /// Latent variables, for kernels that carry them.
    pub latent: Vec<f64>,
}

/// What happened in a chain's steps since the last tuning.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Record {
    pub moves: Vec<MoveRecord>,
    pub evaluations: u64,
    pub unevaluable: u64,
    pub reason: Option<String>,

    /// ln(target / proposal) at independent proposals, for the marginal likelihood.
    pub log_weights: Vec<f64>,
    /// Running totals of whatever the kernel averages over kept draws.
    pub totals: Vec<f64>,
    /// The moments of the latent states, over the first and the second half of the kept draws.
    pub halves: [Moments; 2],
    /// The number and the checksum of each state path that was stored on the way.
    pub stored_paths: Vec<(usize, u64)>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct MoveRecord {
    pub tried: f64,
    pub accepted: f64,
    pub squared_jump: f64,
}

impl Record {
    /// Adds another record's evaluations to this one's.
    pub fn add_counts(&mut self, other: &Self) {
        self.evaluations += other.evaluations;
        self.unevaluable += other.unevaluable;

        self.reason = self.reason.take().or_else(|| other.reason.clone());
    }

    fn note(&mut self, kind: usize, accepted: bool, squared_jump: f64) {
        self.moves.resize(self.moves.len().max(kind + 1), MoveRecord::default());
        let entry = &mut self.moves[kind];
        entry.tried += 1.0;
        entry.accepted += f64::from(accepted);
        entry.squared_jump += if accepted { squared_jump } else { 0.0 };
    }

    /// Counts an evaluation, and turns one that failed into a rejection.
    fn count(&mut self, log_likelihood: std::result::Result<f64, Unevaluable>) -> f64 {
        self.evaluations += 1;
        log_likelihood.unwrap_or_else(|Unevaluable(reason)| {
            self.unevaluable += 1;
            self.reason.get_or_insert_with(|| reason.into());
            f64::NEG_INFINITY
        })
    }
}

/// The acceptance rate and mean squared jump of one kind of move, over all chains.
fn performance(chains: &[Chain], kind: usize) -> Option<(f64, f64)> {
    let total = |of: fn(&MoveRecord) -> f64| {
        chains.iter().filter_map(|chain| chain.record.moves.get(kind)).map(of).sum::<f64>()
    };
    let tried = total(|record| record.tried);
    (tried >= 10.0).then(|| (total(|record| record.accepted) / tried, total(|record| record.squared_jump) / tried))
}

/// A transition that leaves the posterior unchanged, with a tuning that all chains share.
pub trait Kernel: Sync {
    type Tuning: Serialize + DeserializeOwned + Sync;

    /// The first tuning and an overdispersed start for each chain.
    fn begin(&self, plan: &Plan, record: &mut Record) -> Result<(Self::Tuning, Vec<State>)>;

    /// One step. Returns whether the position moved.
    fn step(&self, tuning: &Self::Tuning, state: &mut State, record: &mut Record, rng: &mut Rng) -> bool;

    /// Learns from warm-up. `positions` holds the recent draws of all chains, one after another.
    fn retune(&self, tuning: &mut Self::Tuning, chains: &[Chain], positions: &[f64], effective_size: f64);

    /// Sees kept draw number `draw`, and returns values to store beside it.
    fn keep(&self, _draw: usize, _state: &State, _record: &mut Record) -> Result<Vec<f64>> {
        Ok(Vec::new())
    }
}
