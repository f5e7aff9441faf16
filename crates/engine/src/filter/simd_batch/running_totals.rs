//! The normalising constant of a SIMD batch after each period, from which one-step predictive
//! densities follow. Each lane holds one parameter point.
//!
//! With f_t the unnormalised filtered distribution on the quadrature nodes i, the total after
//! period t is
//!
//! ```text
//! Z_t = Σ_i f_t(i) exp(closing_t slope_i)
//! ```
//!
//! The *closing coefficient* is zero for most models. A model that leaves a part of an
//! observation's density to the next period's emission weights uses it to sum that part out.

use std::f64::consts::LN_2;

use pulp::Simd;

use super::observations::LaneSeries;
use crate::numeric::precision::Precision;
use crate::numeric::vector;

/// The totals Z_t of one lane, each of which is a mass times a power of two.
#[derive(Clone, Default)]
struct LaneTotals {
    masses: Vec<f64>,
    exponents: Vec<f64>,
    has_failed: bool,
}

/// The totals of all lanes, from one period on.
pub struct RunningTotals<P> {
    pub first_period: usize,
    /// The closing coefficients, in the units of the lanes' slopes. There are no lanes in it if
    /// they are all zero.
    pub closing_coefficients: LaneSeries<P>,
    lanes: Vec<LaneTotals>,
}

impl<P: Precision> RunningTotals<P> {
    /// Creates an empty record for `lane_count` lanes.
    pub fn new(
        first_period: usize,
        closing_coefficients: LaneSeries<P>,
        lane_count: usize,
    ) -> Self {
        Self {
            first_period,
            closing_coefficients,
            lanes: vec![LaneTotals::default(); lane_count],
        }
    }

    /// Appends the totals `masses` × 2^`exponents` of one period. A lane whose `validity_margin` is
    /// negative records nothing from then on.
    #[inline(always)]
    pub fn push<S: Simd>(
        &mut self,
        masses: P::Vector<S>,
        exponents: P::Vector<S>,
        validity_margin: P::Vector<S>,
    ) {
        for (lane, totals) in self.lanes.iter_mut().enumerate() {
            let value = |vector: &P::Vector<S>| P::lanes::<S>(vector)[lane].widen();
            totals.has_failed |= !(value(&masses).is_normal() && value(&validity_margin) >= 0.0);
            if !totals.has_failed {
                totals.masses.push(value(&masses));
                totals.exponents.push(value(&exponents));
            }
        }
    }

    /// Returns ln Z_t of each lane, for each period before the one in which the lane failed.
    pub fn into_logs(self) -> Vec<Vec<f64>> {
        let lane_logs = |mut totals: LaneTotals| {
            vector::map_in_place(&mut totals.masses, vector::ln);
            for (log, exponent) in totals.masses.iter_mut().zip(totals.exponents) {
                *log += exponent * LN_2;
            }
            totals.masses
        };
        self.lanes.into_iter().map(lane_logs).collect()
    }
}
