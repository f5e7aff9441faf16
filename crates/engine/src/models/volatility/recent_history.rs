//! The part of a long series on which a stochastic volatility model's forecast depends.
//!
//! # Problem
//!
//! A forecast runs the grid filter for each of hundreds of parameter draws, only to find the
//! distribution of the latent state after the last period. The filter forgets its start
//! geometrically, so most of a long series has no effect on that distribution.
//!
//! # Algorithm
//!
//! The filter is started from the stationary distribution n observations before the end, and again
//! 2n before it. If the two predictions of the next residual agree, the second is used. Otherwise n
//! is doubled, until it is as quick to filter the whole series.
//!
//! # Error
//!
//! The predictions are compared by the mean and the mean square of the residual's scale over the
//! grid's nodes. Their relative difference measures the effect of the start after n observations.
//! That after 2n is about its square, which is far below the filter's own error.

use tractable_core::error::Evaluated;

use super::latent::{FilteredVolatility, LatentVolatility};
use crate::filter::grid::HistoryMode;

/// The first number of observations that is tried. Daily returns usually need this many.
const MIN_OBSERVATIONS: usize = 128;
/// The largest relative difference at which two predictions agree.
const TOLERANCE: f64 = 1e-6;
/// A start is tried only if the whole series is this many times as long as the part after it.
const MIN_SAVING: usize = 2;

/// The filtered end of a series, followed by some forecast periods.
pub struct FilteredForecast<L: LatentVolatility> {
    /// The result of the filter, with the predicted distribution of each period of `e`.
    pub filtered: FilteredVolatility<L>,
    /// The residuals that were filtered, with NaN for each forecast period.
    pub e: Vec<f64>,
    /// The index in `e` of the first forecast period.
    pub origin: usize,
}

impl<L: LatentVolatility> FilteredForecast<L> {
    /// Filters all of `e`, and `horizon` forecast periods after it.
    fn from_all(
        variant: L::Variant,
        params: &[f64],
        e: &[f64],
        horizon: usize,
        refinement: f64,
    ) -> Evaluated<Self> {
        let extended = [e, &vec![f64::NAN; horizon]].concat();
        let filtered = FilteredVolatility::with_forecast_periods(
            variant,
            params,
            &extended,
            e.len(),
            refinement,
            HistoryMode::Predicted,
        )?;
        Ok(Self {
            filtered,
            e: extended,
            origin: e.len(),
        })
    }

    /// Returns the mean and the mean square of the first forecast residual's scale.
    fn scale_moments(&self) -> [f64; 2] {
        let mut moments = [0.0; 2];
        for component in self
            .filtered
            .one_step_prediction(&self.e, self.origin)
            .components
        {
            moments[0] += component.weight * component.scale;
            moments[1] += component.weight * component.scale * component.scale;
        }
        moments
    }

    /// Filters as much of the end of `e` as affects the forecast, and `horizon` forecast periods,
    /// of which there must be at least one. `refinement` divides the grid's default node spacing.
    pub fn new(
        variant: L::Variant,
        params: &[f64],
        e: &[f64],
        horizon: usize,
        refinement: f64,
    ) -> Evaluated<Self> {
        // A missing period does not count, since it makes the filter forget less.
        let last_observations = |count: usize| {
            let mut observed = (0..e.len()).rev().filter(|&t| !e[t].is_nan());
            let recent = &e[observed.nth(count - 1)?..];
            (MIN_SAVING * recent.len() <= e.len()).then_some(recent)
        };
        let mut count = MIN_OBSERVATIONS;
        if last_observations(2 * count).is_some()
            && let Some(recent) = last_observations(count)
            && let Ok(shorter) = Self::from_all(variant, params, recent, 1, refinement)
        {
            let mut previous_moments = shorter.scale_moments();
            while let Some(recent) = last_observations(2 * count)
                && let Ok(longer) = Self::from_all(variant, params, recent, horizon, refinement)
            {
                let moments = longer.scale_moments();
                if (0..2).all(|i| (moments[i] / previous_moments[i] - 1.0).abs() < TOLERANCE) {
                    return Ok(longer);
                }
                previous_moments = moments;
                count *= 2;
            }
        }
        Self::from_all(variant, params, e, horizon, refinement)
    }
}

#[cfg(test)]
mod tests {
    use tractable_core::testing::assert_close;

    use super::*;
    use crate::models::volatility::gamma::GammaSv;
    use crate::models::volatility::inverse_gamma::{InverseGammaSv, InverseGammaVariant};
    use crate::models::volatility::latent_tests::stress_test_returns;
    use crate::models::volatility::lognormal::LognormalSv;
    use crate::numeric::distribution::Distribution;
    use crate::numeric::random;

    /// Asserts that the forecast from the end of a series is that from all of it, and returns
    /// whether only the end was filtered.
    fn is_shortened<L: LatentVolatility>(variant: L::Variant, params: &[f64], seed: u64) -> bool {
        let e = stress_test_returns(&mut random::seeded(seed), 2_100);
        let recent = FilteredForecast::<L>::new(variant, params, &e, 2, 1.1).unwrap();
        let whole = FilteredForecast::<L>::from_all(variant, params, &e, 2, 1.1).unwrap();
        for value in [0.1, 4.0] {
            let [found, expected] = [&recent, &whole].map(|forecast| {
                let prediction = forecast
                    .filtered
                    .one_step_prediction(&forecast.e, forecast.origin + 1);
                prediction.log_density(value)
            });
            assert_close(found, expected, 1e-6, &format!("{params:?} {seed}"));
        }
        recent.origin < e.len()
    }

    #[test]
    fn only_the_periods_that_the_filter_forgets_are_left_out() {
        for seed in 0..3 {
            assert!(is_shortened::<LognormalSv>(
                Default::default(),
                &[0.0, 0.98, 0.2],
                seed
            ));
            assert!(!is_shortened::<LognormalSv>(
                Default::default(),
                &[0.0, 0.999, 0.01],
                seed
            ));
            let leverage = InverseGammaVariant { has_leverage: true };
            assert!(is_shortened::<InverseGammaSv>(
                leverage,
                &[0.01, 0.97, 5.0, 1.0],
                seed
            ));
            assert!(is_shortened::<GammaSv>((), &[2.0, 0.03, 0.95, 0.1], seed));
        }
    }
}
