//! The per-period inputs of a SIMD batch, in which each lane holds one parameter point. They are
//! stored lane by lane, and transposed into vectors as the filter reaches them.

use std::f64::consts::LOG2_E;

use pulp::Simd;

use crate::filter::feedback::{Feedback, Push};
use crate::numeric::precision::{self, Precision};
use crate::numeric::vector;
use tractable_core::stats;

/// One number for each period in each lane, in the precision `P`.
pub struct Channel<P> {
    /// The values in lane-major order: all the periods of lane 0, then all those of lane 1, and so
    /// on.
    values: Vec<P>,
    periods: usize,
}

impl<P: Precision> Channel<P> {
    fn new(periods: usize) -> Self {
        Self {
            values: Vec::new(),
            periods,
        }
    }

    /// Appends one lane's values. A NaN, and any period past the end of `values`, is stored as
    /// zero.
    #[inline(always)]
    fn push(&mut self, values: impl Iterator<Item = f64> + Clone) {
        let end = self.values.len() + self.periods;
        self.values
            .reserve(precision::width::<P>() * self.periods - self.values.len());
        vector::vectorised(
            #[inline(always)]
            || {
                let narrowed = |value: f64| P::narrow(if value.is_nan() { 0.0 } else { value });
                self.values.extend(values.clone().map(narrowed));
            },
        );
        self.values.resize(end, P::zeroed());
    }

    /// Fills `chunk` with one vector for each period from `first_period` on. Lanes beyond the last
    /// parameter point repeat its values. If no lane has been added, `chunk` is left as it is.
    #[inline(always)]
    pub fn transpose<S: Simd>(&self, first: usize, chunk: &mut [P::Vector<S>]) {
        let Some(last) = (self.values.len() / self.periods).checked_sub(1) else {
            return;
        };
        for lane in 0..P::width::<S>() {
            let own = &self.values[lane.min(last) * self.periods..][first..self.periods];
            for (vector, &value) in chunk.iter_mut().zip(own) {
                P::lanes_mut::<S>(vector)[lane] = value;
            }
        }
    }
}

/// The observations of all lanes, in the form in which the batch filter uses them. Every lane must
/// have the same kind of leverage, or none.
pub struct Series<P> {
    /// The emission coefficients, by which a node's slope is multiplied to give its log weight.
    pub tilts: Channel<P>,
    /// The scaled residuals under a leverage shift, or the destination coefficients times log₂ e
    /// under a leverage scaling.
    pub news: Channel<P>,
    /// The sums of the origin and the destination coefficients of a leverage scaling, times log₂ e.
    /// The two nearly cancel, so they are added before they are rounded to `P`.
    pub balances: Channel<P>,
    /// The leverage shift of each lane. The list is empty unless the leverage is a shift.
    pub pushes: Vec<Push>,
    /// Whether the leverage is a scaling.
    pub is_twisted: bool,
}

impl<P: Precision> Series<P> {
    /// Creates the storage for a series of length `periods`, with no lanes yet.
    pub fn new(periods: usize) -> Self {
        Self {
            tilts: Channel::new(periods),
            news: Channel::new(periods),
            balances: Channel::new(periods),
            pushes: Vec::new(),
            is_twisted: false,
        }
    }

    /// Appends one lane, whose emission coefficients are multiplied by `slope_unit`. Returns the
    /// term that the filter omits from the lane's log normalising constant: `shape` times the sum
    /// of the origin coefficients under a leverage scaling, and otherwise zero.
    pub fn push(&mut self, tilts: &[f64], unit: f64, feedback: Option<&Feedback>) -> f64 {
        self.tilts.push(tilts.iter().map(move |tilt| tilt * unit));
        match feedback {
            None => 0.0,
            Some(Feedback::Push { push, news }) => {
                self.pushes.push(*push);
                self.news.push(news.iter().copied());
                0.0
            }
            Some(Feedback::Twist(twist)) => {
                self.is_twisted = true;
                self.news
                    .push(twist.arrivals.iter().map(|arrival| arrival * LOG2_E));
                let both = twist.departures.iter().zip(&twist.arrivals);
                self.balances
                    .push(both.map(|(departure, arrival)| (departure + arrival) * LOG2_E));
                let present = |departure: f64| if departure.is_nan() { 0.0 } else { departure };
                twist.shape * stats::sum_of(&twist.departures, present)
            }
        }
    }
}
