//! Summaries and densities of a posterior predictive distribution that is known in closed form
//! given the parameters.
//!
//! The distribution is an equally weighted mixture with one component for each parameter draw. Its
//! only Monte Carlo error comes from the finite number of draws. With q the quantile at the risk
//! level α,
//!
//! ```text
//! value at risk = −q,      expected shortfall = E[max(q − Y, 0)] / α − q
//! ```

use rayon::prelude::*;

use super::Forecast;
use super::measures::{Asked, Estimate, Measures};
use crate::inference::posterior::summary::Interval;
use crate::numeric::distribution::{Average, Distribution, Risk};
use tractable_core::stats;

/// The number of draws whose mixture gives a cheap first guess at a quantile. The search over all
/// the draws starts from that guess.
const SCOUTING_DRAWS: usize = 8;
/// The largest number of parameter draws over which a tabulated density is averaged.
const DENSITY_DRAWS: usize = 40;
/// The number of grid points on each side of the median at which a density is tabulated.
const DENSITY_POINTS: i32 = 60;
/// The number of grid points on each side of the median when there is only one parameter draw,
/// which is cheap enough for more.
const SINGLE_LAW_POINTS: i32 = 240;
/// The number of standard deviations that the density's grid extends on each side of the median.
const DENSITY_REACH: f64 = 12.0;
/// The cap on the standard deviation that sets the grid's range, as a multiple of the width of the
/// distribution's centre. It applies to heavy tails.
const WIDEST_SD: f64 = 20.0;

/// A calculator of the quantiles and risk measures of a mixture over parameter draws, with their
/// Monte Carlo errors.
struct Measurer<'a> {
    law: &'a Average<'a>,
    /// The mixture over a few of the draws, which gives first guesses at quantiles.
    scouts: Average<'a>,
    /// Whether the parameters are known, so that there is no Monte Carlo error.
    certain: bool,
    asked: &'a Asked<'a>,
}

impl Measurer<'_> {
    /// Returns the Monte Carlo standard error of the mean of `terms`, which has one term for each
    /// draw.
    fn error(&self, terms: &[f64]) -> f64 {
        if self.certain {
            0.0
        } else {
            stats::standard_error(terms)
        }
    }

    /// Returns a quantile of the mixture. By the delta method, its standard error is that of the
    /// distribution function divided by the density.
    fn quantile(&self, probability: f64) -> Estimate {
        let value = self
            .law
            .quantile_near(probability, self.scouts.quantile(probability));
        let slope = if self.law.is_count() {
            self.law.density(value)
        } else {
            self.scouts.density(value)
        };
        Estimate::new(
            value,
            self.error(&self.law.each(|law| law.cdf(value))) / slope,
        )
    }

    /// Adds a credible interval to an estimate, from the values that the same measure takes under
    /// each parameter draw.
    fn with_interval(&self, estimate: Estimate, mut by_draw: Vec<f64>) -> Estimate {
        if self.certain || estimate.value.is_nan() {
            return estimate.certain();
        }
        let lower = stats::quantile(&mut by_draw, self.asked.lower());
        let upper = stats::quantile(&mut by_draw, self.asked.upper());
        Estimate {
            interval: Interval { lower, upper },
            ..estimate
        }
    }

    /// Returns the value at risk and the expected shortfall at the tail probability `level`.
    fn risk(&self, level: f64) -> Risk<Estimate> {
        let at = self.quantile(level);
        let deficits = self.law.each(|law| law.deficit(at.value));
        let shortfall = Estimate::new(
            stats::mean(&deficits) / level - at.value,
            self.error(&deficits) / level,
        );
        let by_draw: Vec<Risk> = self
            .law
            .laws
            .iter()
            .map(|law| Risk::at(*law, level, law.quantile_near(level, at.value)))
            .collect();
        Risk {
            value_at_risk: self.with_interval(
                Estimate::new(-at.value, at.error),
                by_draw.iter().map(|risk| risk.value_at_risk).collect(),
            ),
            expected_shortfall: self.with_interval(
                shortfall,
                by_draw.iter().map(|risk| risk.expected_shortfall).collect(),
            ),
        }
    }
}

/// Summarises a mixture over parameter draws. `is_point_mass` says that the parameters are known,
/// so that there is one component and no Monte Carlo error.
pub fn measures(law: &Average, certain: bool, asked: &Asked) -> Measures {
    let measurer = Measurer {
        law,
        scouts: law.thinned(SCOUTING_DRAWS),
        certain,
        asked,
    };
    Measures {
        mean: match law.mean() {
            mean if mean.is_nan() => Estimate::UNDEFINED,
            mean => Estimate::new(mean, measurer.error(&law.each(|law| law.mean()))),
        },
        sd: law.variance().sqrt(),
        median: measurer.quantile(0.5),
        lower: measurer.quantile(asked.lower()),
        upper: measurer.quantile(asked.upper()),
        risks: asked
            .risk_levels
            .iter()
            .map(|&level| measurer.risk(level))
            .collect(),
    }
}

/// The predictive density and distribution function of one target at one value.
pub struct DensityPoint {
    /// The index of the target, which is `(horizon − 1) * series_count + series`.
    pub target: usize,
    pub value: f64,
    pub density: f64,
    pub cdf: f64,
}

impl Forecast {
    /// Tabulates the predictive density of each target that has a closed form. The grid is a sinh
    /// transform, which is dense at the median and extends far into the tails.
    pub fn densities(&self) -> Vec<DensityPoint> {
        let mut all = Vec::new();
        for (target, prediction) in self.predictions.iter().enumerate() {
            let Some(law) = self.laws.average(target) else {
                break;
            };
            let law = law.thinned(DENSITY_DRAWS);
            let points = if law.laws.len() == 1 {
                SINGLE_LAW_POINTS
            } else {
                DENSITY_POINTS
            };
            let width = law.guide().width;
            let reach = DENSITY_REACH * prediction.single.sd.min(WIDEST_SD * width) / width;
            all.par_extend((-points..=points).into_par_iter().map(|point| {
                let value = prediction.single.median.value
                    + width * (reach.asinh() * f64::from(point) / f64::from(points)).sinh();
                DensityPoint {
                    target,
                    value,
                    density: law.density(value),
                    cdf: law.cdf(value).clamp(0.0, 1.0),
                }
            }));
        }
        all
    }
}
