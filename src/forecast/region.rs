//! Confidence regions for risk measures: Proposition 4.1 of Abadir, Luati and Paruolo (2023).
//!
//! The region of a measure is its range over the parameters' confidence ellipsoid. Its ends lie on
//! the surface, so points are taken there: along the axes, along the measures' gradients, and at random.

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;
use statrs::distribution::{ChiSquared, ContinuousCDF};

use super::{ForecastPlan, exact};
use crate::inference::Problem;
use crate::inference::maximum::Maximum;
use crate::numeric::stats;
use crate::random::{self, Purpose};
use crate::store::Frame;

const RANDOM_POINTS: usize = 100;
const GRADIENTS: usize = 40;

/// The exact measures at the estimates and at points on the surface. `None` if one cannot be evaluated.
pub fn points(
    plan: &ForecastPlan,
    problem: &Problem,
    maximum: &Maximum,
    axes: &DMatrix<f64>,
    level: f64,
) -> Option<Vec<Vec<f64>>> {
    let Ok(law) = ChiSquared::new(axes.ncols() as f64) else { return Some(Vec::new()) };
    let (rank, radius) = (axes.ncols(), law.inverse_cdf(level).sqrt());
    let measures = |z: &DVector<f64>| -> Option<Vec<f64>> {
        let laws = problem.model.outlook(&maximum.theta_at(&(axes * z)), &[], &plan.future).ok()?.laws;
        Some(
            laws.iter()
                .flatten()
                .flat_map(|law| plan.risk_levels.iter().flat_map(|&level| exact::risk(&**law, level, None)))
                .collect(),
        )
    };
    let mut directions: Vec<DVector<f64>> =
        (0..rank).map(|i| DVector::from_fn(rank, |j, _| f64::from(i == j))).collect();
    let centre = measures(&DVector::zeros(rank))?;
    let nudged: Vec<Vec<f64>> = directions.iter().map(|axis| measures(&(axis * 0.01))).collect::<Option<_>>()?;
    let gradient = |at: usize| DVector::from_fn(rank, |i, _| nudged[i][at] - centre[at]);
    directions.extend(stats::spread(centre.len().min(GRADIENTS), centre.len()).into_iter().map(gradient));
    let mut rng = random::stream(0, Purpose::Interval, &[]);
    directions.extend((0..RANDOM_POINTS).map(|_| DVector::from_vec(random::normals(&mut rng, rank))));
    let ends = directions
        .par_iter()
        .filter(|direction| direction.norm() > 0.0)
        .flat_map(|direction| [radius, -radius].map(|length| measures(&(direction.normalize() * length))));
    ends.chain([Some(centre.clone())]).collect()
}

/// Replaces the intervals of `risk` by the ranges over `points`, and by nulls where a measure is simulated.
pub fn add(mut risk: Frame, points: &[Vec<f64>]) -> Frame {
    let rows = 0..risk.len();
    for (measure, name) in ["value_at_risk", "expected_shortfall"].iter().enumerate() {
        let values = |row: usize| points.iter().filter_map(move |point| point.get(2 * row + measure).copied());
        risk = risk
            .with_floats(format!("{name}_lower"), rows.clone().map(|row| stats::min(values(row))))
            .with_floats(format!("{name}_upper"), rows.clone().map(|row| stats::max(values(row))))
            .with_floats(format!("cumulative_{name}_lower"), rows.clone().map(|_| f64::NAN))
            .with_floats(format!("cumulative_{name}_upper"), rows.clone().map(|_| f64::NAN));
    }
    risk
}
