//! The observations of all lanes, as their filter reads them.

use std::f64::consts::LOG2_E;

use pulp::Simd;

use crate::filter::feedback::{Feedback, Push};
use crate::numeric::precision::{self, Precision};
use crate::numeric::vector;
use tractable_core::stats;

/// One number for each period of each lane.
pub struct Channel<P> {
    /// Lane after lane.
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

    /// Adds a lane. Periods without a value get zero.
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

    /// Fills `chunk` with the periods from `first` on. Spare lanes repeat the last point.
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

/// All lanes have the same kind of feedback, or none.
pub struct Series<P> {
    pub tilts: Channel<P>,
    /// A push's news, or a twist's arrivals to base two.
    pub news: Channel<P>,
    /// A twist's departures plus its arrivals, to base two. The two nearly cancel.
    pub balances: Channel<P>,
    /// By lane, if there are any.
    pub pushes: Vec<Push>,
    pub is_twisted: bool,
}

impl<P: Precision> Series<P> {
    /// Without any lane.
    pub fn new(periods: usize) -> Self {
        Self {
            tilts: Channel::new(periods),
            news: Channel::new(periods),
            balances: Channel::new(periods),
            pushes: Vec::new(),
            is_twisted: false,
        }
    }

    /// Adds a lane, with its tilts times `unit`. Returns the part of its log total that is left out.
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
