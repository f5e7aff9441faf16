//! A hidden Markov filter for one continuous state, laid on a line of nodes.
//!
//! A period has two halves, and a model supplies each on its own. The [`Emission`] weighs the nodes
//! by the period's observation, and the [`Transition`] moves the weighted mass on through a banded
//! matrix. Either may differ from period to period. [`Tilted`] is the fast case of both: the log
//! weights are linear in one number for each period, and one matrix serves them all.
//!
//! An observation may also change the move out of its period, in either of the two ways of
//! [`super::feedback`]. That costs two to three times as much.
//!
//! # Depths
//!
//! The state's law has no bounded support, so any filter must drop its far tails. This one works on
//! a window of nodes that follows the mass, and drops whatever has less than `exp(-depth)` of it.
//! It drops the entries of the matrix below that size too. A depth of 24 keeps about seven standard
//! deviations, which is enough for ordinary data and makes a period cheap. But mass that was
//! negligible before a crash may be what explains the crash best, and then the likelihood would be
//! too low. So there is a ladder of depths, up to 630, where doubles end.
//!
//! # The shadow
//!
//! To know when it has dropped too much, the filter carries a second vector beside the law. In each
//! period, every node of this shadow receives a little more than the mass that was dropped beyond
//! the window's edge. The shadow is then weighed by the observations and moved by the matrix
//! exactly as the law is. If later data favour the tails, it grows relative to the law by about the
//! factor by which the dropped mass would have grown. Its total is therefore a generous estimate of
//! the relative error in the likelihood so far. After each stretch of periods that total is set
//! against an allowance. If it is too large, the filter goes back far enough to forget what it
//! dropped, and repeats those stretches at a greater depth.
//!
//! # Needs
//!
//! A backward pass over the filter's history tells how deep each period really had to be. Those
//! [`Needs`] hold at nearby parameters too, where they spare a pass its shadow and half its nodes.

mod band;
mod block;
mod depth;
mod fed;
mod forward;
mod guided;
mod history;
mod leg;
mod needs;
mod pass;
mod pushed;
mod seam;
#[cfg(test)]
mod tests;
mod tilted;
mod twisted;

pub use block::{LANES, Stop, Tile, destinations, origins};
#[cfg(feature = "bench")]
pub use forward::exercise_inner_loop;
pub use history::{Filtered, History, Keep};
pub use needs::Needs;
pub use seam::{Emission, Lattice, Transition};
pub use tilted::{Reweighed, Tiltable, Tilted, Weighing};

use self::forward::Forward;
use self::guided::Guided;
use self::pass::Pass;
use crate::numeric::vector;

/// Filters all the periods of `emission`.
pub fn filter<L: Lattice>(
    lattice: &L,
    emission: &impl Emission<L::Site>,
    transition: &impl Transition<L::Site>,
    keep: Keep,
) -> Result<Filtered<L::Site>, Stop> {
    let forward = vector::dispatch(Pass::new(
        Forward::new(lattice, emission, transition, keep)?,
        0,
    ))?;
    Ok(Filtered {
        log_total: forward.log_total,
        history: forward.history,
    })
}

/// As [`filter`] keeping the filtered laws, but cut at `needs` and so several times quicker. `None`
/// where only the full filter will do.
pub fn filter_guided<L: Lattice>(
    lattice: &L,
    emission: &impl Emission<L::Site>,
    transition: &impl Transition<L::Site>,
    needs: &Needs,
) -> Option<Filtered<L::Site>> {
    vector::dispatch(Guided::new(lattice, emission, transition, needs)?)
}

/// The log total of [`filter`], but on the portable instructions, at the greatest depth throughout
/// and with the wider limits.
#[cfg(test)]
pub fn filter_plainly<L: Lattice>(
    lattice: &L,
    emission: &impl Emission<L::Site>,
    transition: &impl Transition<L::Site>,
) -> Result<f64, Stop> {
    let pass = Pass::new(
        Forward::new(lattice, emission, transition, Keep::Filtered)?,
        depth::DEEPEST,
    );
    Ok(pulp::Arch::Scalar.dispatch(pass)?.log_total)
}
