//! One period of the lanes' filter. It gathers the moves into groups of places and weighs them, from
//! the old window outwards until both tails are below their cuts.

use std::f64::consts::LN_2;
use std::ops::Range;

use pulp::Simd;

use super::band::{Band, GROUP, GROUPS, Group};
use super::nodes::Places;
use super::pushed::PushedLanes;
use super::twisted::TwistedLanes;
use crate::filter::lattice::LANES as BLOCK;
use crate::numeric::precision::Precision;

// These are base-two exponents. Together they keep every product clear of overflow and of subnormal
// numbers.

/// Laws are scaled to this far below the largest number, so that one period can raise them.
const HEADROOM: i32 = 27;
/// Every filtered weight is at least this.
const LEAST_WEIGHT: i32 = -20;
/// Emissions are held at this far above the inverse of the laws' size.
const EMISSION_FLOOR: i32 = 10;
/// No offset may be larger than this.
const MOST_OFFSET: f64 = 36.0;
/// Nor is a slope, which leaves its node no weight unless the tilt is zero.
const MOST_SLOPE: f64 = 1e30;

/// What is left of the range for an observation less likely than the usual ones, as a logarithm.
const USUAL_SURPRISE: f64 = 12.0;

/// The base-two exponent of the laws' size.
pub fn size<P: Precision>() -> i32 {
    P::MOST_EXPONENT - HEADROOM
}

/// The greatest depth at which the lanes can usually work.
pub fn greatest_depth<P: Precision>() -> f64 {
    f64::from(size::<P>() - EMISSION_FLOOR) * LN_2 - USUAL_SURPRISE
}

/// The least entry of a matrix that is twisted, whose far tails can matter.
fn least_twisted_entry<P: Precision>() -> f64 {
    2f64.powi(2 - P::MOST_EXPONENT)
}

/// How the state moves after an observation.
pub enum Moving<P: Precision, S: Simd> {
    Plainly,
    Pushed(Box<PushedLanes<P, S>>),
    Twisted(TwistedLanes<P, S>),
}

/// How observations weigh one group.
#[derive(Clone, Copy)]
struct Weighing<V> {
    offsets: Group<V>,
    slopes: Group<V>,
}

/// What all the groups of one period share.
pub struct Period<'a, V> {
    /// The filtered law before, and its places. There are none before the first period.
    pub earlier: &'a [V],
    pub origins: Range<usize>,
    /// Whether the groups are taken from the top. Matrices can outgrow the first cache, and turning
    /// round each period begins with the part that is still in it.
    pub downwards: bool,
    /// Whether the period before has no observation.
    pub follows_a_gap: bool,
    /// Which of the bands leads here, and at what level.
    pub band: usize,
    pub level: usize,
    pub observed: bool,
    pub tilt: V,
    pub rounder: V,
}

/// The parts of the lattices that have been needed so far.
pub struct Model<'a, P: Precision, S: Simd> {
    simd: S,
    pub moving: Moving<P, S>,
    /// Those of the emission's tails, if they are heavy.
    pub tail_powers: Option<P::Vector<S>>,
    places: &'a mut dyn Places,
    /// After an observation, and after a period without one.
    bands: [Band<P, S>; 2],
    weighings: Vec<Weighing<P::Vector<S>>>,
    /// The groups that have a weighing. They follow one another from the first of these.
    weighed: Range<usize>,
    /// Negative in a lane whose result is not to be trusted.
    pub slack: P::Vector<S>,
    /// The offsets of a period without an observation.
    no_offsets: Group<P::Vector<S>>,
}

impl<'a, P: Precision, S: Simd> Model<'a, P, S> {
    /// With matrices that go down to this depth.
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

    /// Adds the weighings of some groups, and of all between them and those there are.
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

    /// Adds the weighings of the block that holds `group`, which lies next to those there are.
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

    /// Writes one group's law in the first period, at the usual size.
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

    /// The transition: writes the predicted law of one group. This is the inner loop.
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
            // Nothing reaches this group.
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

    /// The emission: turns the predicted law of some groups into the filtered one, and returns its
    /// total.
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

    /// The same with the `exponent` of a group's place, from its slope and its offset.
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

    /// Writes the filtered law of some groups into `law`, and returns its total. As two loops, the
    /// halves keep the processor busier than as one.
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
            // A new group lies next to those that have been linked.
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

    /// Filters one period into `law`, moves the `window` of groups, and returns the total. `cuts`
    /// are the shares at which the lower and the upper tail end.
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
            // A lane that has lost its mass must not drag the window after weights at their floor.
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
                // This is negative where the places have run out, or the floors are above a cut.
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
        // A group leaves when the window would not have grown into it. At a closed end the whole law
        // can lie anywhere in the lowest group, so all its places count.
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
