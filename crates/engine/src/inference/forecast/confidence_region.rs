//! Confidence intervals for risk measures at maximum likelihood estimates (Abadir, Luati and
//! Paruolo 2023, Proposition 4.1).
//!
//! The interval of a measure is its range over the confidence ellipsoid of the parameters. With A
//! A' the covariance of the k estimates on their own scale, the ellipsoid is
//!
//! ```text
//! estimates + A z,      z'z ≤ the chi-squared quantile on k degrees of freedom
//! ```
//!
//! It is cut off at the ends of the parameters' ranges. The ends of a measure's range lie on the
//! surface, so the measures are evaluated there: along the axes, along the measures' gradients, and in
//! random directions.
//!
//! As in the paper, a GARCH forecast is conditional on the variance of the last period, which is held
//! at its estimate. The ellipsoid usually reaches explosive parameters, under which a variance that was
//! filtered through the whole sample would be astronomical.

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;
use statrs::distribution::{ChiSquared, ContinuousCDF};
use tractable_core::stats;

use super::{Forecast, ForecastPlan};
use crate::inference::ForecastBasis;
use crate::inference::maximum_likelihood::MaximumLikelihoodFit;
use crate::inference::posterior::summary::Interval;
use crate::numeric::distribution::RiskMeasures;
use crate::numeric::random::{self, StreamPurpose};

/// The number of random directions. They catch the extremes of a measure that is not linear in the
/// parameters.
const RANDOM_DIRECTIONS: usize = 100;
/// The largest number of measures whose gradients are used as directions. The gradients at
/// neighbouring horizons are nearly the same.
const MAX_GRADIENT_DIRECTIONS: usize = 40;
/// The finite-difference step for a gradient, in standard errors.
const GRADIENT_STEP: f64 = 0.01;

/// The closed-form risk measures at several points of the confidence region. Each point has a
/// vector ordered by horizon, then series, then risk level (the tail probability).
pub type RisksOverRegion = Vec<Vec<RiskMeasures>>;

/// Evaluates the risk measures at the estimates, and on the surface of the confidence ellipsoid of
/// probability `level`. `axes` is a square root of the covariance of the parameter vector.
///
/// Returns `None` if some point cannot be evaluated.
pub fn evaluate_risks(
    plan: &ForecastPlan,
    maximum: &MaximumLikelihoodFit,
    axes: &DMatrix<f64>,
    level: f64,
) -> Option<RisksOverRegion> {
    let rank = axes.ncols();
    // This fails if there are no axes, because every parameter is fixed or held at its estimate.
    // The region is then empty.
    let Ok(chi_squared) = ChiSquared::new(rank as f64) else {
        return Some(Vec::new());
    };
    let radius = chi_squared.inverse_cdf(level).sqrt();
    let risks_at = |z: &DVector<f64>| -> Option<Vec<RiskMeasures>> {
        let theta = maximum.theta_within_range(&(axes * z));
        let marginals = maximum
            .problem
            .model
            .forecast_given_last_variance(&maximum.theta, &theta, &plan.future)
            .ok()?
            .marginals;
        let mut risks = Vec::new();
        for distribution in marginals.iter().flatten() {
            risks.extend(
                plan.risk_levels
                    .iter()
                    .map(|&level| RiskMeasures::from_distribution(&**distribution, level)),
            );
        }
        Some(risks)
    };
    let measures = |risks: &[RiskMeasures]| -> Vec<f64> {
        risks
            .iter()
            .flat_map(|risk| [risk.value_at_risk, risk.expected_shortfall])
            .collect()
    };
    let mut directions: Vec<DVector<f64>> = (0..rank)
        .map(|i| DVector::from_fn(rank, |j, _| f64::from(i == j)))
        .collect();
    let at_estimates = risks_at(&DVector::zeros(rank))?;
    let centre = measures(&at_estimates);
    let mut perturbed = Vec::new();
    for axis in &directions {
        perturbed.push(measures(&risks_at(&(axis * GRADIENT_STEP))?));
    }
    for measure in
        stats::evenly_spaced_indices(centre.len().min(MAX_GRADIENT_DIRECTIONS), centre.len())
    {
        directions.push(DVector::from_fn(rank, |i, _| {
            perturbed[i][measure] - centre[measure]
        }));
    }
    let mut rng = random::stream(0, StreamPurpose::Interval, &[]);
    directions
        .extend((0..RANDOM_DIRECTIONS).map(|_| DVector::from_vec(random::normals(&mut rng, rank))));
    let surface_risks = directions
        .par_iter()
        .filter(|direction| direction.norm() > 0.0)
        .flat_map(|direction| {
            [radius, -radius].map(|length| risks_at(&(direction.normalize() * length)))
        });
    surface_risks.chain([Some(at_estimates)]).collect()
}

/// Replaces the interval of each risk measure by its range over `region`. Measures that come from
/// simulation, and all cumulative ones, get undefined intervals. A recalibrated measure keeps its
/// own.
pub fn set_risk_intervals(forecast: &mut Forecast, region: &RisksOverRegion) {
    // The closed forms cover the first horizons, so the rows of simulated measures lie beyond the
    // end of each point's vector.
    let range = |row: usize, measure: fn(&RiskMeasures) -> f64| {
        let values: Vec<f64> = region
            .iter()
            .filter_map(|risks| risks.get(row))
            .map(measure)
            .collect();
        if values.is_empty() {
            return Interval::UNDEFINED;
        }
        Interval {
            lower: stats::min(values.iter().copied()),
            upper: stats::max(values),
        }
    };
    let mut row = 0;
    for prediction in &mut forecast.predictions {
        if prediction.basis == ForecastBasis::Recalibrated {
            row += prediction.summary.risks.len();
            continue;
        }
        for risk in &mut prediction.summary.risks {
            risk.value_at_risk.interval = range(row, |risk| risk.value_at_risk);
            risk.expected_shortfall.interval = range(row, |risk| risk.expected_shortfall);
            row += 1;
        }
        for risk in &mut prediction.cumulative_risks {
            risk.value_at_risk.interval = Interval::UNDEFINED;
            risk.expected_shortfall.interval = Interval::UNDEFINED;
        }
    }
}
