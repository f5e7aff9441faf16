//! What the chains and their kernels share: the plan, a chain's state, and the record of its steps.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::inference::posterior::running::Moments;
use crate::numeric::random::Rng;
use tractable_core::error::{Evaluated, Result, Unevaluable};

/// A move that was tried less often than this says too little to be tuned.
const LEAST_TRIES: f64 = 10.0;

/// How much to sample, and from which random numbers.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Plan {
    pub chains: usize,
    /// Draws of each chain that go into tuning, at the least.
    pub warmup: usize,
    /// Draws of each chain that are kept.
    pub draws: usize,
    pub seed: u64,
}

impl Plan {
    /// The kept draws of all chains.
    pub fn total(&self) -> usize {
        self.chains * self.draws
    }
}

/// Where a chain is.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ChainState {
    pub position: Vec<f64>,
    pub log_density: f64,
    pub log_likelihood: f64,
    /// Latent variables, for kernels that carry them.
    pub latent: Vec<f64>,
}

/// A count of evaluations of the likelihood.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Evaluations {
    pub made: u64,
    /// Those in vector lanes.
    pub in_lanes: u64,
    /// Those at points that could not be evaluated.
    pub failed: u64,
    /// Why the first of those failed.
    pub reason: Option<String>,
}

impl Evaluations {
    /// Adds another count to this one.
    pub fn add(&mut self, other: &Self) {
        self.made += other.made;
        self.in_lanes += other.in_lanes;
        self.failed += other.failed;
        if self.reason.is_none() {
            self.reason.clone_from(&other.reason);
        }
    }

    /// Counts an evaluation, and turns one that failed into a value that is rejected.
    pub(super) fn count(&mut self, log_likelihood: Evaluated<f64>) -> f64 {
        self.made += 1;
        if log_likelihood == Err(Unevaluable::ZERO_LIKELIHOOD) {
            return f64::NEG_INFINITY;
        }
        log_likelihood.unwrap_or_else(|Unevaluable(reason)| {
            self.failed += 1;
            self.reason.get_or_insert_with(|| reason.into());
            f64::NEG_INFINITY
        })
    }
}

/// A state path that a chain has put in the store, and a checksum by which to know it again.
#[derive(Clone, Serialize, Deserialize)]
pub struct StoredPath {
    pub number: usize,
    pub checksum: u64,
}

/// Sums over the tries of one kind of move.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Tries {
    tried: f64,
    accepted: f64,
    squared_jump: f64,
}

/// How one kind of move fared.
pub struct Performance {
    pub acceptance: f64,
    /// The mean squared jump, with a rejection as zero.
    pub squared_jump: f64,
}

impl Performance {
    /// Over all chains. `None` if the move has hardly been tried.
    pub fn of(chains: &[Chain], kind: usize) -> Option<Self> {
        let mut total = Tries::default();
        for own in chains
            .iter()
            .filter_map(|chain| chain.record.moves.get(kind))
        {
            total.tried += own.tried;
            total.accepted += own.accepted;
            total.squared_jump += own.squared_jump;
        }
        if total.tried < LEAST_TRIES {
            return None;
        }
        Some(Self {
            acceptance: total.accepted / total.tried,
            squared_jump: total.squared_jump / total.tried,
        })
    }
}

/// What happened in a chain's steps since the last tuning.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Record {
    /// By kind of move.
    moves: Vec<Tries>,
    pub evaluations: Evaluations,
    /// ln(target / proposal) at independent proposals, for the marginal likelihood.
    pub log_weights: Vec<f64>,
    /// Running totals of whatever the kernel averages over kept draws.
    pub totals: Vec<f64>,
    /// The moments of the latent states, over the first and the second half of the kept draws.
    pub halves: [Moments; 2],
    pub stored_paths: Vec<StoredPath>,
}

impl Record {
    pub(super) fn note(&mut self, kind: usize, accepted: bool, squared_jump: f64) {
        self.moves
            .resize(self.moves.len().max(kind + 1), Tries::default());
        let tries = &mut self.moves[kind];
        tries.tried += 1.0;
        if accepted {
            tries.accepted += 1.0;
            tries.squared_jump += squared_jump;
        }
    }
}

/// One chain, with its draws in the present round.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Chain {
    pub state: ChainState,
    pub record: Record,
    /// Draw after draw.
    pub positions: Vec<f64>,
    pub log_densities: Vec<f64>,
    pub log_likelihoods: Vec<f64>,
    pub moved: Vec<bool>,
    /// What [`Kernel::keep`] returned, draw after draw.
    pub carried: Vec<f64>,
}

/// Where some steps have led.
pub struct Draw {
    pub state: ChainState,
    /// Whether any of them was accepted.
    pub moved: bool,
}

impl Draw {
    /// [`Kernel::draw`] for a kernel that takes one `step` at a time, which says whether it moved.
    pub(super) fn one_by_one(
        from: ChainState,
        streams: Vec<Rng>,
        steps: usize,
        mut step: impl FnMut(&mut ChainState, &mut Rng) -> bool,
    ) -> Vec<Self> {
        let mut state = from;
        let mut draws = Vec::new();
        for mut rng in streams {
            let mut moved = false;
            for _ in 0..steps {
                moved |= step(&mut state, &mut rng);
            }
            draws.push(Self {
                state: state.clone(),
                moved,
            });
        }
        draws
    }
}

/// What warm-up has to learn from after a round.
pub struct Round<'a> {
    pub chains: &'a mut [Chain],
    /// The recent draws of all chains, one after another, and their effective number.
    pub positions: &'a [f64],
    pub effective_size: f64,
}

/// A transition that leaves the posterior unchanged, with a tuning that all chains share.
pub trait Kernel: Sync {
    /// What warm-up learns.
    type Tuning: Serialize + DeserializeOwned + Sync;

    /// The first tuning and an overdispersed start for each chain.
    fn begin(&self, plan: &Plan, record: &mut Record) -> Result<(Self::Tuning, Vec<ChainState>)>;

    /// About how many steps the kernel would like to take in one go.
    fn segment_steps(&self, _tuning: &Self::Tuning) -> usize {
        1
    }

    /// Successive draws of `steps` steps each, one from each of the random `streams`.
    fn draw(
        &self,
        tuning: &Self::Tuning,
        from: ChainState,
        streams: Vec<Rng>,
        steps: usize,
        record: &mut Record,
    ) -> Vec<Draw>;

    /// Learns from a round of warm-up.
    fn retune(&self, tuning: &mut Self::Tuning, round: Round, record: &mut Record);

    /// Whether the kept draws can stand. If not, the tuning has been mended for another try.
    fn audit(
        &self,
        _tuning: &mut Self::Tuning,
        _chains: &mut [Chain],
        _record: &mut Record,
    ) -> bool {
        true
    }

    /// Sees kept draw number `draw`, and returns values to store beside it.
    fn keep(&self, _draw: usize, _state: &ChainState, _record: &mut Record) -> Result<Vec<f64>> {
        Ok(Vec::new())
    }
}
