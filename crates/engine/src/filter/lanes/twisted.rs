//! A twist in the lanes.
//!
//! Across a whole window its scalings would pass the range of single precision. So each group takes
//! the sensitivity c of its middle as a reference, and the log gain of a move from h in one group to
//! j in another is split into three mild parts:
//!
//! ```text
//! h departure + j arrival = [(h - c) departure + c (departure + arrival)] + (c' - c) arrival + (j - c') arrival
//! ```
//!
//! The first scales the law before the matrix, and the last joins the next emission. The middle one
//! is a product of links between neighbouring groups, which Horner's rule takes from both sides.

use std::ops::Range;

use pulp::Simd;

use super::band::{GROUP, GROUPS, Group};
use super::nodes::Places;
use crate::numeric::precision::Precision;

/// What a twist needs to know of one group.
#[derive(Clone, Copy)]
struct Referred<V> {
    /// The sensitivities, less the reference.
    deviations: Group<V>,
    reference: V,
    /// In the present period, the gains of a move from this group to the next and back.
    rise: V,
    fall: V,
}

/// The twists of all lanes. Every logarithm is to base two.
pub struct TwistedLanes<P: Precision, S: Simd> {
    groups: Vec<Referred<P::Vector<S>>>,
    /// That of the move into the present period.
    pub arrival: P::Vector<S>,
}

impl<P: Precision, S: Simd> TwistedLanes<P, S> {
    /// For this many groups of places.
    pub fn new(simd: S, groups: usize) -> Self {
        let zero = P::splat(simd, 0.0);
        let blank = Referred {
            deviations: Group::zero(),
            reference: zero,
            rise: zero,
            fall: zero,
        };
        Self {
            groups: vec![blank; groups],
            arrival: zero,
        }
    }

    /// Learns one block of places.
    pub fn add(&mut self, places: &mut dyn Places, block: usize) {
        for lane in 0..P::width::<S>() {
            let all = places.sensitivities(lane.min(places.lanes() - 1), block);
            for (group, own) in self.groups[block * GROUPS..]
                .iter_mut()
                .zip(all.chunks(GROUP))
            {
                let reference = P::narrow((own[0] + own[GROUP - 1]) / 2.0);
                P::lanes_mut::<S>(&mut group.reference)[lane] = reference;
                for (place, sensitivity) in own.iter().enumerate() {
                    group
                        .deviations
                        .set::<P, S>(place, lane, sensitivity - reference.widen());
                }
            }
        }
    }

    /// The sensitivities of a group, less its reference.
    #[inline(always)]
    pub fn deviations(&self, group: usize) -> &Group<P::Vector<S>> {
        &self.groups[group].deviations
    }

    /// Scales a filtered law for its move. `balance` is the departure plus the arrival.
    ///
    /// A scaling below the range of numbers is zero. A floor would do harm, since the links then
    /// raise it again.
    #[inline(always)]
    pub fn depart(
        &mut self,
        simd: S,
        [arrival, balance]: [P::Vector<S>; 2],
        groups: Range<usize>,
        law: &mut [P::Vector<S>],
    ) {
        self.arrival = arrival;
        let departure = P::sub(simd, balance, arrival);
        let least = P::splat(simd, f64::from(2 - P::MOST_EXPONENT));
        let rounder = P::splat(simd, P::rounder());
        let (law, _) = law.as_chunks_mut::<GROUP>();
        for (masses, group) in law[groups.clone()].iter_mut().zip(&self.groups[groups]) {
            let shared = P::mul(simd, group.reference, balance);
            for (mass, &deviation) in masses.iter_mut().zip(&group.deviations.places) {
                let exponent = P::mul_add(simd, deviation, departure, shared);
                let scaled = P::mul(simd, *mass, P::exp2(simd, exponent, rounder));
                *mass = P::where_above(simd, exponent, least, [scaled, P::splat(simd, 0.0)]);
            }
        }
    }

    /// Works out the link from each of these groups to the next. It is held within the range of
    /// numbers, which it leaves only at nodes that the observation has all but ruled out.
    #[inline(always)]
    pub fn link(&mut self, simd: S, groups: Range<usize>) {
        let rounder = P::splat(simd, P::rounder());
        let [least, most] = [-1, 1].map(|sign| f64::from(sign * (P::MOST_EXPONENT - 2)));
        for group in groups {
            let next = self.groups[group + 1].reference;
            let own = &mut self.groups[group];
            let gap = P::sub(simd, next, own.reference);
            let exponent = P::max(simd, P::mul(simd, gap, self.arrival), P::splat(simd, least));
            own.rise = P::exp2(simd, P::min(simd, exponent, P::splat(simd, most)), rounder);
            own.fall = P::div(simd, P::splat(simd, 1.0), own.rise);
        }
    }

    /// The moves into the group `to` from the groups `origins` of a `law`. `rows` begin with theirs.
    #[inline(always)]
    pub fn gather(
        &self,
        simd: S,
        to: usize,
        origins: Range<usize>,
        rows: &[Group<P::Vector<S>>],
        law: &[P::Vector<S>],
    ) -> [P::Vector<S>; GROUP] {
        let (law, _) = law.as_chunks::<GROUP>();
        let (rows, _) = rows.as_chunks::<GROUP>();
        let mut below = Group::zero().places;
        let mut above = below;
        for group in origins.start..to {
            if group < origins.end {
                Self::add_moves(simd, &mut below, &law[group], &rows[group - origins.start]);
            }
            for sum in &mut below {
                *sum = P::mul(simd, *sum, self.groups[group].rise);
            }
        }
        for group in (to + 1..origins.end).rev() {
            if group >= origins.start {
                Self::add_moves(simd, &mut above, &law[group], &rows[group - origins.start]);
            }
            for sum in &mut above {
                *sum = P::mul(simd, *sum, self.groups[group - 1].fall);
            }
        }
        let mut sums = Group::zero().places;
        if origins.contains(&to) {
            Self::add_moves(simd, &mut sums, &law[to], &rows[to - origins.start]);
        }
        for i in 0..GROUP {
            sums[i] = P::add(simd, sums[i], P::add(simd, below[i], above[i]));
        }
        sums
    }

    #[inline(always)]
    fn add_moves(
        simd: S,
        sums: &mut [P::Vector<S>; GROUP],
        masses: &[P::Vector<S>; GROUP],
        rows: &[Group<P::Vector<S>>; GROUP],
    ) {
        for (&mass, row) in masses.iter().zip(rows) {
            for (sum, &entry) in sums.iter_mut().zip(&row.places) {
                *sum = P::mul_add(simd, mass, entry, *sum);
            }
        }
    }
}
