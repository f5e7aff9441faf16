//! Measures of a predictive law that is an average of exactly known laws.

use rayon::prelude::*;

use super::Forecast;
use super::measures::{Asked, Estimate, Measures};
use crate::inference::posterior::summary::Interval;
use crate::numeric::distribution::{Average, Distribution, Risk};
use tractable_core::stats;

/// This many of the laws place a quantile cheaply, and the search on all of them starts from there.
const SCOUTING_DRAWS: usize = 8;
/// The density is averaged over at most this many parameter draws.
const DENSITY_DRAWS: usize = 40;
/// Grid points on each side of the median. A single law is cheap enough for more.
const DENSITY_POINTS: i32 = 60;
const SINGLE_LAW_POINTS: i32 = 240;
/// The grid reaches this many standard deviations out. A heavy tail's counts as at most `WIDEST_SD`
/// times the width of the centre.
const DENSITY_REACH: f64 = 12.0;
const WIDEST_SD: f64 = 20.0;

/// Monte Carlo errors come only from averaging over finitely many parameter draws.
struct Measurer<'a> {
    law: &'a Average<'a>,
    scouts: Average<'a>,
    certain: bool,
    asked: &'a Asked<'a>,
}

impl Measurer<'_> {
    fn error(&self, terms: &[f64]) -> f64 {
        if self.certain {
            0.0
        } else {
            stats::standard_error(terms)
        }
    }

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

    /// Adds the interval of the values that a measure has under each draw.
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

/// `certain` says that the parameters are known, so that there is one law and no error.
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

/// One point of a predictive density.
pub struct DensityPoint {
    pub target: usize,
    pub value: f64,
    pub density: f64,
    pub cdf: f64,
}

impl Forecast {
    /// The exact laws on a grid that is dense at the centre and reaches far into the tails.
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
