//! One period of the SIMD batch filter, which holds one parameter point in each lane.
//!
//! ```text
//! predict   p_t(j) = Σ_i f_{t−1}(i) P(i, j)
//! update    f_t(j) = p_t(j) exp(offset_j + coefficient_t slope_j)
//! ```
//!
//! The indices i and j are *positions* on the aligned grids of all lanes. Positions are processed
//! in *groups* of `GROUP_SIZE`, and their tables are built in *blocks* of `BLOCK`. The *window* is
//! the range of groups that hold mass. A period starts from the previous window, and extends it a
//! group at a time until both tails of f_t are below their cutoffs in every lane.

use std::f64::consts::LN_2;
use std::ops::Range;

use pulp::Simd;

use super::band::{Band, GROUP, GROUPS, Group};
use super::nodes::Places;
use super::pushed::PushedLanes;
use super::twisted::TwistedLanes;
use crate::filter::lattice::LANES as BLOCK;
use crate::numeric::precision::Precision;

// The next five constants keep every product clear of overflow and of subnormal numbers. All but
// the slope are base-2 exponents.

/// The base-2 exponent by which the total mass is kept below the largest floating-point number, so
/// that one period's emission weights can raise it.
const HEADROOM: i32 = 27;
/// The base-2 exponent of the floor that is added to every filtered mass.
const LEAST_WEIGHT: i32 = -20;
/// The base-2 exponent of the smallest emission weight times the total mass. Smaller weights are
/// raised to that floor.
const EMISSION_FLOOR: i32 = 10;
/// The largest base-2 emission offset, relative to the anchor's. A lane with a larger one is marked
/// as failed.
const MOST_OFFSET: f64 = 36.0;
/// The cap on emission slopes. A node with this slope has no weight unless the period's emission
/// coefficient is zero.
const MOST_SLOPE: f64 = 1e30;

/// The part of the floating-point range, as a natural logarithm, that is reserved for an
/// observation that is less likely than usual.
const USUAL_SURPRISE: f64 = 12.0;

/// Returns the base-2 exponent of the total mass to which the distributions are rescaled in the
/// precision `P`.
pub fn size<P: Precision>() -> i32 {
    P::MOST_EXPONENT - HEADROOM
}

/// Returns the largest truncation threshold that the precision `P` can usually reach. A threshold d
/// keeps probabilities down to exp(−d).
pub fn greatest_depth<P: Precision>() -> f64 {
    f64::from(size::<P>() - EMISSION_FLOOR) * LN_2 - USUAL_SURPRISE
}

/// Returns the smallest matrix entry that is stored under a leverage scaling. It is as small as `P`
/// allows, because the scaling can make the far tails of the matrix matter.
fn least_twisted_entry<P: Precision>() -> f64 {
    2f64.powi(2 - P::MOST_EXPONENT)
}

/// The form of the state's transition after an observed period.
pub enum Moving<P: Precision, S: Simd> {
    /// The transition does not depend on the observation.
    Plainly,
    /// The observation shifts the mean of a normal transition (`LeverageShift`).
    Pushed(Box<PushedLanes<P, S>>),
    /// The observation scales the rows and the columns of the matrix (`LeverageScaling`).
    Twisted(TwistedLanes<P, S>),
}

/// The emission offsets and slopes of one group of positions, in units that give base-2 exponents.
#[derive(Clone, Copy)]
struct Weighing<V> {
    offsets: Group<V>,
    slopes: Group<V>,
}

/// The inputs of one period, which all groups share. `V` is the type of a SIMD vector.
pub struct Period<'a, V> {
    /// The filtered distribution of the previous period, indexed by position.
    pub earlier: &'a [V],
    /// The positions at which `previous` holds mass. The range is empty in the first period.
    pub origins: Range<usize>,
    /// Whether the groups are processed from the highest to the lowest. The matrices can outgrow
    /// the L1 cache, and reversing the order in every period starts with the part that is still
    /// cached.
    pub downwards: bool,
    /// Whether the previous period's observation is missing.
    pub follows_a_gap: bool,
    /// The index in `BatchFilter::matrices` of the transition matrix into this period.
    pub band: usize,
    /// The bandwidth level at which that matrix is cut off; see `level_for_threshold`.
    pub level: usize,
    /// Whether this period has an observation.
    pub observed: bool,
    /// The emission coefficient of each lane.
    pub tilt: V,
    /// `Precision::rounding_constant` plus the exponent of the power of two by which this period is
    /// rescaled.
    pub rounder: V,
}

/// The working state of the batch filter: the transition matrices and emission terms that have been
/// built so far, and a record of the lanes that have failed.
pub struct Model<'a, P: Precision, S: Simd> {
    simd: S,
    pub moving: Moving<P, S>,
    /// The exponent of the emission density's power-law tails in each lane, if the tails are heavy.
    pub tail_powers: Option<P::Vector<S>>,
    places: &'a mut dyn Places,
    /// The transition matrices after an observed period (index 0) and after a missing one (index
    /// 1).
    bands: [Band<P, S>; 2],
    /// The emission terms of each of `prepared_groups`, in order.
    weighings: Vec<Weighing<P::Vector<S>>>,
    /// The groups whose emission terms have been computed.
    weighed: Range<usize>,
    /// A value that is negative in each lane whose result is invalid, because its numbers left the
    /// usable range or its tails reached the end of the positions.
    pub slack: P::Vector<S>,
    /// A group of zeros, which serves as the emission offsets of a period without an observation.
    no_offsets: Group<P::Vector<S>>,
}

impl<'a, P: Precision, S: Simd> Model<'a, P, S> {
    /// Creates a filter whose matrices can include entries down to exp(−`threshold`) times the
    /// largest.
    #[inline(always)]
    pub fn new(simd: S, places: &'a mut dyn Places, moving: Moving<P, S>, depth: u16) -> Self {
        let least_entry = match moving {
            Moving::Twisted(_) => least_twisted_entry::<P>(),
            _ => 2f64.powi(-size::<P>()),
        };
        Self {
            simd,
            moving,
            tail_powers: None,
            bands: [true, false]
                .map(|observed| Band::new(places.blocks(), observed, depth, least_entry)),
            places,
            weighings: Vec::new(),
            weighed: 0..0,
            slack: P::splat(simd, 1.0),
            no_offsets: Group::zero(),
        }
    }

    /// Computes the emission terms of `groups`, and of all the groups between them and those
    /// already prepared.
    #[cold]
    #[inline(never)]
    fn require_weighings(&mut self, groups: Range<usize>) {
        if self.weighed.is_empty() {
            self.add_weighings(groups.start);
        }
        while groups.start < self.weighed.start {
            self.add_weighings(self.weighed.start - 1);
        }
        while groups.end > self.weighed.end {
            self.add_weighings(self.weighed.end);
        }
    }

    /// Computes the emission terms and any leverage terms of the block that contains `group`. The
    /// block must be the first to be prepared, or adjacent to those already prepared.
    fn add_weighings(&mut self, group: usize) {
        let block = group / GROUPS;
        let blank = Weighing {
            offsets: Group::zero(),
            slopes: Group::zero(),
        };
        let mut new = [blank; GROUPS];
        let mut weights = self.places.weights(0, block);
        for lane in 0..P::width::<S>() {
            if (1..self.places.lanes()).contains(&lane) {
                weights = self.places.weights(lane, block);
            }
            for i in 0..BLOCK {
                let Weighing { offsets, slopes } = &mut new[i / GROUP];
                offsets.set::<P, S>(i, lane, weights.offsets[i]);
                slopes.set::<P, S>(i, lane, weights.slopes[i].min(MOST_SLOPE));
                if weights.offsets[i] > MOST_OFFSET || weights.offsets[i].is_nan() {
                    P::lanes_mut::<S>(&mut self.slack)[lane] = P::narrow(-1.0);
                }
            }
        }
        if self.weighed.is_empty() || group < self.weighed.start {
            self.weighings.splice(0..0, new);
            self.weighed.start = block * GROUPS;
        } else {
            self.weighings.extend(new);
        }
        self.weighed.end = self.weighed.start + self.weighings.len();
        match &mut self.moving {
            Moving::Plainly => {}
            Moving::Pushed(pushed) => pushed.add(self.places, block),
            Moving::Twisted(twisted) => twisted.add(self.places, block),
        }
    }

    /// Writes the initial distribution of one group into `masses`, scaled to a total of
    /// 2^`mass_exponent()` over all groups.
    #[cold]
    #[inline(never)]
    fn start(&mut self, group: usize, start: &mut [P::Vector<S>]) {
        for lane in 0..P::width::<S>() {
            let own = self
                .places
                .start(lane.min(self.places.lanes() - 1), group / GROUPS);
            for (vector, mass) in start.iter_mut().zip(&own[group % GROUPS * GROUP..]) {
                let scaled = mass * 2f64.powi(size::<P>());
                P::lanes_mut::<S>(vector)[lane] =
                    P::narrow(if scaled < 1.0 { 0.0 } else { scaled });
            }
        }
    }

    /// Performs the prediction step for one group, and writes its `GROUP_SIZE` masses into
    /// `predicted`. This is the inner loop.
    #[inline(always)]
    fn predict(&mut self, period: &Period<P::Vector<S>>, group: usize, law: &mut [P::Vector<S>]) {
        if period.origins.is_empty() {
            return self.start(group, law);
        }
        if let Moving::Pushed(pushed) = &self.moving
            && !period.follows_a_gap
        {
            return law.copy_from_slice(&pushed.predicted[group].places);
        }
        let band = &mut self.bands[period.band];
        let known = &band.inflows[group].known;
        if period.origins.start < known.start || period.origins.end > known.end {
            band.build(self.simd, self.places, group, period.origins.clone());
        }
        let inflow = &band.inflows[group];
        let reach = &inflow.origins[period.level];
        let low = reach.start.max(period.origins.start);
        let high = reach.end.min(period.origins.end);
        let mut sums = Group::zero().places;
        if low >= high {
            // No origin in the window reaches this group, so its masses stay zero.
        } else if let Moving::Twisted(twisted) = &self.moving {
            let origins = low / GROUP..high.div_ceil(GROUP);
            let rows = &inflow.rows[origins.start * GROUP - inflow.first..];
            sums = twisted.gather(self.simd, group, origins, rows, period.earlier);
        } else {
            let rows = &inflow.rows[low - inflow.first..];
            for (&mass, row) in period.earlier[low..high].iter().zip(rows) {
                for (sum, &entry) in sums.iter_mut().zip(&row.places) {
                    *sum = P::mul_add(self.simd, mass, entry, *sum);
                }
            }
        }
        law.copy_from_slice(&sums);
    }

    /// Performs the update step: multiplies the predicted masses of `groups` by their emission
    /// weights, in place, and returns the sum of the results. Under a leverage scaling, the weights
    /// include the destination's part of the scaling.
    #[inline(always)]
    fn weigh(
        &self,
        period: &Period<P::Vector<S>>,
        groups: Range<usize>,
        law: &mut [P::Vector<S>],
    ) -> P::Vector<S> {
        let simd = self.simd;
        let tilt = period.tilt;
        if let Some(powers) = self.tail_powers {
            let falls = P::mul(simd, powers, P::splat(simd, -1.0));
            let factor = P::div(simd, P::mul(simd, tilt, P::splat(simd, LN_2)), falls);
            self.weigh_by(
                period,
                groups,
                law,
                #[inline(always)]
                |_, _, slope, offset| {
                    let log = P::log2_1p(simd, P::mul(simd, factor, slope));
                    P::mul_add(simd, falls, log, offset)
                },
            )
        } else if let Moving::Twisted(twisted) = &self.moving {
            self.weigh_by(
                period,
                groups,
                law,
                #[inline(always)]
                |group, i, slope, offset| {
                    let offset = P::mul_add(
                        simd,
                        twisted.arrival,
                        twisted.deviations(group).places[i],
                        offset,
                    );
                    P::mul_add(simd, tilt, slope, offset)
                },
            )
        } else {
            self.weigh_by(
                period,
                groups,
                law,
                #[inline(always)]
                |_, _, slope, offset| P::mul_add(simd, tilt, slope, offset),
            )
        }
    }

    /// Multiplies the predicted masses of `groups` by emission weights, in place, and returns the
    /// sum of the results. `exponent(group, i, slope, offset)` gives the base-2 logarithm of the
    /// weight of position i of a group.
    #[inline(always)]
    fn weigh_by(
        &self,
        period: &Period<P::Vector<S>>,
        groups: Range<usize>,
        law: &mut [P::Vector<S>],
        exponent: impl Fn(usize, usize, P::Vector<S>, P::Vector<S>) -> P::Vector<S>,
    ) -> P::Vector<S> {
        let simd = self.simd;
        let least_exponent = P::splat(simd, f64::from(EMISSION_FLOOR - size::<P>()));
        let least_weight = P::splat(simd, 2f64.powi(LEAST_WEIGHT));
        let mut total = P::splat(simd, 0.0);
        let weighings = &self.weighings[groups.start - self.weighed.start..];
        let (law, _) = law.as_chunks_mut::<GROUP>();
        for (group, (masses, Weighing { offsets, slopes })) in
            (groups.start..).zip(law[groups].iter_mut().zip(weighings))
        {
            let offsets = if period.observed {
                offsets
            } else {
                &self.no_offsets
            };
            let mut filtered = *masses;
            for (i, mass) in filtered.iter_mut().enumerate() {
                let exponent = exponent(group, i, slopes.places[i], offsets.places[i]);
                let weight = P::exp2(simd, P::max(simd, exponent, least_exponent), period.rounder);
                *mass = P::mul_add(simd, *mass, weight, least_weight);
            }
            *masses = filtered;
            let [a, b, c, d] = filtered;
            total = P::add(
                simd,
                total,
                P::add(simd, P::add(simd, a, b), P::add(simd, c, d)),
            );
        }
        total
    }

    /// Predicts and updates `groups`, writes their filtered masses into `distribution`, and returns
    /// the sum of those masses. Two separate loops keep the processor busier than one fused loop
    /// would.
    #[inline(always)]
    fn filter(
        &mut self,
        period: &Period<P::Vector<S>>,
        groups: Range<usize>,
        law: &mut [P::Vector<S>],
    ) -> P::Vector<S> {
        if groups.start < self.weighed.start || groups.end > self.weighed.end {
            self.require_weighings(groups.clone());
        }
        if let Moving::Twisted(twisted) = &mut self.moving
            && !period.origins.is_empty()
        {
            // A group that joins the window is adjacent to those whose factors have been computed,
            // so it needs only the factor between itself and its neighbour.
            let old = period.origins.start / GROUP..period.origins.end / GROUP;
            let first = groups.start - usize::from(groups.start >= old.end);
            let end = groups.end - usize::from(groups.start >= old.start);
            twisted.link(self.simd, first..end);
        }
        for i in 0..groups.len() {
            let group = if period.downwards {
                groups.end - 1 - i
            } else {
                groups.start + i
            };
            self.predict(period, group, &mut law[group * GROUP..][..GROUP]);
        }

        self.weigh(period, groups, law)
    }

    /// Filters one period into `distribution`, adjusts the `window` of groups, and returns the
    /// total mass. `cutoffs` are the fractions of the total below which the lower and the upper
    /// tail are dropped.
    #[inline(always)]
    pub fn run_period(
        &mut self,
        period: &Period<P::Vector<S>>,
        cuts: [f64; 2],
        window: &mut Range<usize>,
        law: &mut [P::Vector<S>],
    ) -> P::Vector<S> {
        let simd = self.simd;
        let [lower_cut, upper_cut] = [P::splat(simd, cuts[0]), P::splat(simd, cuts[1])];
        let mut total = P::splat(simd, 0.0);
        let mut new = window.clone();
        let (below, above) = loop {
            total = P::add(simd, total, self.filter(period, new, law));
            // In a lane that has lost its mass, every position holds only the floor. Adding twice
            // the floor to the limits stops such a lane from widening the window.
            let lost = P::splat(simd, 2f64.powi(LEAST_WEIGHT + 1));
            let below = P::mul_add(simd, total, lower_cut, lost);
            let above = P::mul_add(simd, total, upper_cut, lost);
            let lowest = law[window.start * GROUP];
            let highest = law[window.end * GROUP - 1];
            if P::any_above::<S>(highest, above) && window.end * GROUP < law.len() {
                new = window.end..window.end + 1;
                window.end += 1;
            } else if P::any_above::<S>(lowest, below) && window.start > 0 {
                new = window.start - 1..window.start;
                window.start -= 1;
            } else {
                // The margin is negative if a tail is still above its limit at the end of the
                // positions, or if a limit is so low that the emission floor can exceed it.
                let floor = P::splat(simd, 2f64.powi(EMISSION_FLOOR));
                let spare = P::min(
                    simd,
                    P::sub(simd, below, P::max(simd, lowest, floor)),
                    P::sub(simd, above, P::max(simd, highest, floor)),
                );
                self.slack = P::min(simd, self.slack, spare);
                break (below, above);
            }
        };
        // A group is dropped if the window would not have grown into it. At a closed lower end of
        // the grid the whole distribution can lie anywhere in the lowest group, so all of that
        // group's positions are tested.
        while window.len() > 1 {
            let mut largest = P::splat(simd, 0.0);
            for &mass in &law[window.start * GROUP..][..=GROUP] {
                largest = P::max(simd, largest, mass);
            }
            if P::any_above::<S>(largest, below) {
                break;
            }
            window.start += 1;
        }
        while window.len() > 1 {
            let edge = (window.end - 1) * GROUP;
            if P::any_above::<S>(P::max(simd, law[edge - 1], law[edge]), above) {
                break;
            }
            window.end -= 1;
        }
        total
    }
}
