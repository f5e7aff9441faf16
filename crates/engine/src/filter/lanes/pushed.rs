//! A push in the lanes: each group of places is spread into the next predicted law.

use std::ops::Range;

use pulp::Simd;

use super::band::{GROUP, Group};
use super::nodes::Places;
use crate::filter::feedback::Push;
use crate::filter::lattice::LANES as BLOCK;
use crate::filter::pusher::{Origins, Pusher};
use crate::numeric::precision::Precision;
use crate::numeric::vector;

/// A larger sensitivity would overflow when squared. Its node has no weight unless the news is zero.
const MOST_SENSITIVITY: f64 = 1e15;
/// A place is passed over in the lanes where it is this much deeper than both cuts of the law.
const MARGIN: f64 = 2.0;

/// What a push needs to know of one group.
#[derive(Clone, Copy)]
struct Exposed<V> {
    sensitivities: Group<V>,
    /// The means without any shock, counted from the group's first place.
    drifted: Group<V>,
}

/// One period's filtered law, on its way out.
pub struct Departure<'a, V> {
    pub law: &'a [V],
    pub groups: Range<usize>,
    pub total: V,
    pub news: V,
    /// The depth of this law, of the moves, and of the next law.
    pub depths: [f64; 3],
}

/// The pushes of all lanes.
pub struct PushedLanes<P: Precision, S: Simd> {
    pushes: Vec<Push>,
    pusher: Pusher<P>,
    /// By group.
    exposed: Vec<Exposed<P::Vector<S>>>,
    /// The predicted law, and the groups outside which it is zero.
    pub predicted: Vec<Group<P::Vector<S>>>,
    filled: Range<usize>,
}

impl<P: Precision, S: Simd> PushedLanes<P, S> {
    /// For this many groups of places.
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

    /// Learns one block of places.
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

    /// Makes the next predicted law, and returns the groups that hold its bulk. `None` if some lane's
    /// state leaves the places.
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
