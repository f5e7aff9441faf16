//! The prediction step of the SIMD batch filter under a `LeverageShift`, in which the observation
//! shifts the mean of a normal transition.
//!
//! There is no fixed matrix. Each group of filtered masses is instead scattered into the next
//! predicted distribution by `LeverageShiftTables`, whose module explains the method and its error.
//! Each lane holds one parameter point. A *position* indexes the aligned grids of all lanes, and a
//! *group* is `GROUP_SIZE` consecutive positions.

use std::ops::Range;

use pulp::Simd;

use super::band::{GROUP, Group};
use super::nodes::Places;
use crate::filter::feedback::Push;
use crate::filter::lattice::LANES as BLOCK;
use crate::filter::pusher::{Origins, Pusher};
use crate::numeric::precision::Precision;
use crate::numeric::vector;

/// The cap on leverage sensitivities, above which a square would overflow. A node with this
/// sensitivity has no weight unless the residual is zero.
const MOST_SENSITIVITY: f64 = 1e15;
/// The amount that is added to the larger of a period's two tail thresholds to decide which origins
/// to skip. In each lane, a position with less than exp(−threshold − `SKIP_MARGIN`) of the total
/// mass is not scattered.
const MARGIN: f64 = 2.0;

/// The quantities from which the transition means of one group of positions are computed.
#[derive(Clone, Copy)]
struct Exposed<V> {
    /// The leverage sensitivity of each position's node.
    sensitivities: Group<V>,
    /// The mean of the next state when the shock is zero, in positions from the group's first.
    drifted: Group<V>,
}

/// The inputs of the transition out of one period. `V` is the type of a SIMD vector.
pub struct Departure<'a, V> {
    /// The period's filtered distribution, indexed by position.
    pub law: &'a [V],
    /// The groups at which `filtered` holds mass.
    pub groups: Range<usize>,
    /// The total mass of `filtered` in each lane.
    pub total: V,
    /// The period's scaled residual in each lane.
    pub news: V,
    /// The truncation thresholds of the filtered distribution, of the transition probabilities and
    /// of the next filtered distribution. A threshold d keeps probabilities down to exp(−d).
    pub depths: [f64; 3],
}

/// The shifted transitions of all lanes, with the predicted distribution that they last produced.
pub struct PushedLanes<P: Precision, S: Simd> {
    pushes: Vec<Push>,
    pusher: Pusher<P>,
    /// The shift terms of each group. They are zero until `prepare_block` has been called for the
    /// group's block.
    exposed: Vec<Exposed<P::Vector<S>>>,
    /// The predicted distribution of the next period, indexed by group.
    pub predicted: Vec<Group<P::Vector<S>>>,
    /// The groups outside which `predicted` is zero.
    filled: Range<usize>,
}

impl<P: Precision, S: Simd> PushedLanes<P, S> {
    /// Creates the transitions for one shift in each lane, on `group_count` groups of positions.
    pub fn new(pushes: &[Push], groups: usize) -> Self {
        let blank = Exposed {
            sensitivities: Group::zero(),
            drifted: Group::zero(),
        };
        Self {
            pushes: pushes.to_vec(),
            pusher: Pusher::new(pushes.to_vec()),
            exposed: vec![blank; groups],
            predicted: vec![Group::zero(); groups],
            filled: 0..0,
        }
    }

    /// Computes the shift terms of one block of positions.
    pub fn add(&mut self, places: &mut dyn Places, block: usize) {
        for lane in 0..P::width::<S>() {
            let own = lane.min(places.lanes() - 1);
            for (i, sensitivity) in places.sensitivities(own, block).into_iter().enumerate() {
                let place = block * BLOCK + i;
                let node = places.node(own, place);
                let drifted = self.pushes[own].drifted(node) - node + (place % GROUP) as f64;
                let group = &mut self.exposed[place / GROUP];
                group
                    .sensitivities
                    .set::<P, S>(place, lane, sensitivity.min(MOST_SENSITIVITY));
                group.drifted.set::<P, S>(place, lane, drifted);
            }
        }
    }

    /// Computes the next predicted distribution, and returns the groups that span the transition
    /// means. Returns `None` if a mean leaves the positions in some lane, if no quadrature rule is
    /// accurate enough, or if there is no mass to move.
    #[inline(always)]
    pub fn spread(&mut self, simd: S, departure: &Departure<P::Vector<S>>) -> Option<Range<usize>> {
        let [depth, of_moves, of_next] = departure.depths;
        let share = P::splat(simd, vector::exp(-depth - MARGIN));
        let floor = P::mul(simd, departure.total, share);
        let mut sweep = self
            .pusher
            .sweep(departure.law.len(), [of_moves, of_next], floor);
        self.predicted[self.filled.clone()].fill(Group::zero());
        let (law, _) = departure.law.as_chunks::<GROUP>();
        let predicted = self.predicted.as_mut_slice();
        for group in departure.groups.clone() {
            let exposed = &self.exposed[group];
            let mut origins = Origins {
                first: group * GROUP,
                drifted: exposed.drifted.places,
                shocks: exposed.sensitivities.places,
                masses: [law[group]],
            };
            for shock in &mut origins.shocks {
                *shock = P::mul(simd, *shock, departure.news);
            }
            self.pusher.scatter(
                simd,
                &mut sweep,
                &origins,
                #[inline(always)]
                |place, [mass]| {
                    if let Some(target) = predicted.get_mut(place / GROUP) {
                        let sum = &mut target.places[place % GROUP];
                        *sum = P::add(simd, *sum, mass);
                    }
                },
            )?;
        }
        if sweep.is_empty() {
            return None;
        }
        let groups = |places: Range<usize>| places.start / GROUP..places.end.div_ceil(GROUP);
        self.filled = groups(sweep.reached());
        Some(groups(sweep.bulk()))
    }
}
