//! The prediction step of the SIMD batch filter under a `LeverageScaling`, in which the observation
//! scales the rows and the columns of a fixed matrix.
//!
//! The log probability of moving from a node of sensitivity h to a node of sensitivity j rises by h
//! α + j β, where α and β are the period's origin and destination coefficients. (A further term,
//! shape × α, is the same for all nodes and is added after filtering.) Across a whole window, exp(h
//! α) and exp(j β) would each exceed the range of single precision, although their product is
//! moderate.
//!
//! So each *group* of `GROUP_SIZE` consecutive nodes takes the midpoint of its sensitivities as a
//! reference. With c the reference of the origin's group and c' that of the destination's, the rise
//! is split into three terms of moderate size:
//!
//! ```text
//! h α + j β = [(h − c) α + c (α + β)] + (c' − c) β + (j − c') β
//! ```
//!
//! The first term scales the filtered distribution before the matrix is applied, and the last is
//! added to the exponent of the next period's emission weights. The exponential of the middle term
//! is a product of factors between neighbouring groups, which `predict_group` applies by Horner's
//! rule from both sides of the destination.
//!
//! The split is an identity. The only further approximation is that a factor outside the
//! floating-point range is set to zero or clamped. Each lane of a vector holds one parameter point.

use std::ops::Range;

use pulp::Simd;

use super::band::{GROUP, GROUPS, Group};
use super::nodes::Places;
use crate::numeric::precision::Precision;

/// The quantities from which the leverage scaling of one group is computed.
#[derive(Clone, Copy)]
struct Referred<V> {
    /// The sensitivity of each of the group's nodes, minus `reference`.
    deviations: Group<V>,
    /// The midpoint of the group's first and last sensitivities.
    reference: V,
    /// The factor exp((c' − c) β) of the current period for a transition from this group to the
    /// next higher one, where c and c' are their references.
    rise: V,
    /// The factor for a transition from the next higher group to this one, which is the reciprocal
    /// of `up_factor`.
    fall: V,
}

/// The scaled transitions of all lanes. The coefficients α and β are multiplied by log₂ e, so that
/// they give base-2 exponents.
pub struct TwistedLanes<P: Precision, S: Simd> {
    groups: Vec<Referred<P::Vector<S>>>,
    /// The destination coefficient β of the transition into the current period.
    pub arrival: P::Vector<S>,
}

impl<P: Precision, S: Simd> TwistedLanes<P, S> {
    /// Creates the transitions for `group_count` groups, whose terms are zero until `prepare_block`
    /// computes them.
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

    /// Computes the references and the deviations of the groups in one block.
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

    /// Returns the sensitivities of a group's nodes, minus the group's reference.
    #[inline(always)]
    pub fn deviations(&self, group: usize) -> &Group<P::Vector<S>> {
        &self.groups[group].deviations
    }

    /// Multiplies the filtered masses of `groups` by exp((h − c) α + c (α + β)), and stores β for
    /// the next period. `coefficient_sum` is α + β.
    ///
    /// A factor below the floating-point range is set to zero. Raising it to a floor would be
    /// wrong, since the factors between groups would then magnify the floor.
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

    /// Computes the factors between each of `groups` and the next higher group, for the current
    /// period. They are clamped to the floating-point range, which they leave only at nodes that
    /// the observation has all but ruled out.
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

    /// Returns the masses that move into the group `to` from the groups `origins` of a
    /// `distribution` to which `scale_origins` has been applied. `rows` holds the matrix rows into
    /// `to`, starting with that of the first origin.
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

    /// Adds to `sums` the product of one group's `masses` and its `rows` of the matrix.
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
