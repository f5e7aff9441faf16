//! The periods of the lanes' filter. Each gathers the moves into groups of places and weighs them,
//! from the old window outwards until both tails are below their cuts.
//!
//! A period is scaled by the power of two that brings the total of the one before back to the usual
//! size. That power joins the emission's own for nothing, and whole exponents add up exactly.

use std::f64::consts::LN_2;
use std::ops::Range;

use pulp::{Simd, WithSimd};

use super::band::{Band, GROUP, GROUPS, Group, level_of};
use super::nodes::Places;
use crate::filter::lattice::{LANES as BLOCK, Needs};
use crate::numeric::precision::{Aligned, Precision};

/// Periods whose tilts are turned into vectors at a time, within the first cache.
const CHUNK: usize = 64;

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
fn size<P: Precision>() -> i32 {
    P::MOST_EXPONENT - HEADROOM
}

/// The greatest depth at which the lanes can usually work.
pub fn greatest_depth<P: Precision>() -> f64 {
    f64::from(size::<P>() - EMISSION_FLOOR) * LN_2 - USUAL_SURPRISE
}

/// The observations of all lanes, and how deep to filter them.
pub struct Series<'a, P> {
    /// Lane after lane.
    pub tilts: &'a [P],
    pub observed: &'a [bool],
    pub needs: &'a Needs,
}

impl<P: Precision> Series<'_, P> {
    #[inline(always)]
    fn periods(&self) -> usize {
        self.needs.below.len()
    }

    #[inline(always)]
    fn is_observed(&self, t: usize) -> bool {
        self.observed.get(t) == Some(&true)
    }

    /// Fills `chunk` with the tilts from period `first` on. Spare lanes repeat the last point.
    #[inline(always)]
    fn transpose<S: Simd>(&self, first: usize, chunk: &mut [P::Vector<S>]) {
        let width = size_of::<P::Vector<S>>() / size_of::<P>();
        let last = self.tilts.len() / self.periods() - 1;
        for lane in 0..width {
            let own = &self.tilts[lane.min(last) * self.periods()..][first..self.periods()];
            for (vector, &tilt) in chunk.iter_mut().zip(own) {
                P::lanes_mut::<S>(vector)[lane] = tilt;
            }
        }
    }
}

/// How observations weigh one group.
#[derive(Clone, Copy)]
struct Weighing<V> {
    offsets: Group<V>,
    slopes: Group<V>,
}

/// What all the groups of one period share.
struct Period<'a, V> {
    /// The filtered law before, and its places. There are none before the first period.
    earlier: &'a [V],
    /// Whether the groups are taken from the top. Matrices can outgrow the first cache, and turning
    /// round each period begins with the part that is still in it.
    downwards: bool,
    origins: Range<usize>,
    /// Which of the bands leads here, and at what level.
    band: usize,
    level: usize,
    observed: bool,
    tilt: V,
    rounder: V,
}

/// The parts of the lattices that have been needed so far.
struct Model<'a, P: Precision, S: Simd> {
    simd: S,
    places: &'a mut dyn Places,
    /// After an observation, and after a period without one.
    bands: [Band<P, S>; 2],
    weighings: Vec<Weighing<P::Vector<S>>>,
    /// The groups that have a weighing. They follow one another from the first of these.
    weighed: Range<usize>,
    /// Negative in a lane whose result is not to be trusted.
    slack: P::Vector<S>,
    /// The offsets of a period without an observation.
    no_offsets: Group<P::Vector<S>>,
}

impl<P: Precision, S: Simd> Model<'_, P, S> {
    fn width() -> usize {
        size_of::<P::Vector<S>>() / size_of::<P>()
    }

    /// Adds the weighings of the block that holds `group`, which lies next to those there are.
    #[cold]
    #[inline(never)]
    fn add_weighings(&mut self, group: usize) {
        let block = group / GROUPS;
        let blank = Weighing {
            offsets: Group::zero(),
            slopes: Group::zero(),
        };
        let mut new = [blank; GROUPS];
        let mut weights = self.places.weights(0, block);
        for lane in 0..Self::width() {
            if (1..self.places.lanes()).contains(&lane) {
                weights = self.places.weights(lane, block);
            }
            for i in 0..BLOCK {
                let Weighing { offsets, slopes } = &mut new[i / GROUP];
                P::lanes_mut::<S>(&mut offsets.places[i % GROUP])[lane] =
                    P::narrow(weights.offsets[i]);
                P::lanes_mut::<S>(&mut slopes.places[i % GROUP])[lane] =
                    P::narrow(weights.slopes[i].min(MOST_SLOPE));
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
    }

    /// Writes one group's law in the first period, at the usual size.
    #[cold]
    #[inline(never)]
    fn start(&mut self, group: usize, start: &mut [P::Vector<S>]) {
        for lane in 0..Self::width() {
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
        if low < high {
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
        let least_exponent = P::splat(simd, f64::from(EMISSION_FLOOR - size::<P>()));
        let least_weight = P::splat(simd, 2f64.powi(LEAST_WEIGHT));
        let mut total = P::splat(simd, 0.0);
        let weighings = &self.weighings[groups.start - self.weighed.start..];
        let (law, _) = law.as_chunks_mut::<GROUP>();
        for (masses, Weighing { offsets, slopes }) in law[groups].iter_mut().zip(weighings) {
            let offsets = if period.observed {
                offsets
            } else {
                &self.no_offsets
            };
            let mut filtered = *masses;
            for (i, mass) in filtered.iter_mut().enumerate() {
                let exponent = P::mul_add(simd, period.tilt, slopes.places[i], offsets.places[i]);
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
        for i in 0..groups.len() {
            let group = if period.downwards {
                groups.end - 1 - i
            } else {
                groups.start + i
            };
            self.predict(period, group, &mut law[group * GROUP..][..GROUP]);
        }
        // Only a single group is ever new.
        if !self.weighed.contains(&groups.start) {
            self.add_weighings(groups.start);
        }
        self.weigh(period, groups, law)
    }

    /// Filters one period into `law`, moves the `window` of groups, and returns the total. `cuts`
    /// are the shares at which the lower and the upper tail end.
    #[inline(always)]
    fn run_period(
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

/// A whole pass.
pub struct Forward<'a, P> {
    pub nodes: &'a mut dyn Places,
    pub series: Series<'a, P>,
}

impl<P: Precision> WithSimd for Forward<'_, P> {
    type Output = Vec<Option<f64>>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Self { nodes, series } = self;
        let needs = series.needs;
        let cuts: Vec<f64> = (0..=needs.deepest_tail())
            .map(|depth| (-f64::from(depth)).exp())
            .collect();
        let levels: Vec<usize> = (0..=needs.deepest_arrival()).map(level_of).collect();
        let blocks = nodes.blocks();
        let has_two_bands = nodes.missing_has_own_matrix();
        let mut window = nodes.origin() / GROUP..nodes.origin() / GROUP + 1;
        let band = |observed: bool| {
            let depth = needs.deepest_arrival();
            Band::<P, S>::new(blocks, observed, depth, 2f64.powi(-size::<P>()))
        };
        let mut model = Model {
            simd,
            places: nodes,
            bands: [band(true), band(false)],
            weighings: Vec::new(),
            weighed: 0..0,
            slack: P::splat(simd, 1.0),
            no_offsets: Group::zero(),
        };
        let mut room = Aligned::<P>::zeros::<S>(2 * blocks * BLOCK + CHUNK);
        let (tilts, laws) = room.vectors::<S>().split_at_mut(CHUNK);
        let (mut earlier, mut law) = laws.split_at_mut(blocks * BLOCK);
        let mut origins = 0..0;
        let mut total = P::splat(simd, 2f64.powi(size::<P>()));
        let usual_exponent = P::splat(simd, f64::from(size::<P>() + P::MOST_EXPONENT));
        let mut scalings = P::splat(simd, 0.0);
        for t in 0..series.periods() {
            if t % CHUNK == 0 {
                series.transpose::<S>(t, tilts);
            }
            let mut exponent = total;
            for lane in P::lanes_mut::<S>(&mut exponent) {
                *lane = lane.exponent_field();
            }
            let scaling = P::sub(simd, usual_exponent, exponent);
            scalings = P::add(simd, scalings, scaling);
            let period = Period {
                earlier,
                downwards: t % 2 == 1,
                origins,
                band: usize::from(has_two_bands && t > 0 && !series.is_observed(t - 1)),
                level: levels[usize::from(needs.arrival[t])],
                observed: series.is_observed(t),
                tilt: tilts[t % CHUNK],
                rounder: P::add(simd, P::splat(simd, P::rounder()), scaling),
            };
            let cuts = [needs.below[t], needs.above[t]].map(|depth| cuts[usize::from(depth)]);
            total = model.run_period(&period, cuts, &mut window, law);
            origins = window.start * GROUP..window.end * GROUP;
            std::mem::swap(&mut earlier, &mut law);
        }
        let log_total = |lane: usize| {
            let of = |vector: &P::Vector<S>| P::lanes::<S>(vector)[lane].widen();
            let value = of(&total).ln() - (of(&scalings) + f64::from(size::<P>())) * LN_2;
            (value.is_finite() && of(&model.slack) >= 0.0).then_some(value)
        };
        (0..model.places.lanes()).map(log_total).collect()
    }
}
