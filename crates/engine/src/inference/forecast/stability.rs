//! Whether the dynamics at the origin of a forecast are explosive.

use rayon::prelude::*;

use crate::inference::Fit;
use crate::numeric::random::{self, Purpose};
use tractable_core::error::Result;
use tractable_core::remark::Remark;
use tractable_core::stats;

/// Parameter draws, and draws of the coefficients under each. Together they place the share to
/// about two points.
const PARAMETER_DRAWS: usize = 40;
const COEFFICIENT_DRAWS: usize = 10;
/// With more explosive draws than this, they set both ends of a 90% interval.
const MANY: f64 = 0.1;

/// The Minnesota prior is centred on unit roots, so many of its draws lie harmlessly just above one. They
/// count from this size on, at which a shock doubles in fifteen periods.
const MINNESOTA_RADIUS: f64 = 1.05;

/// A warning if the model is an autoregression and many of its draws are explosive.
pub fn warning(fit: &Fit) -> Result<Option<Remark>> {
    let Some(model) = fit.problem.model.autoregression() else {
        return Ok(None);
    };
    let radius = if model.is_minnesota() {
        MINNESOTA_RADIUS
    } else {
        1.0
    };
    let layout = &model.sample().layout;
    let count = |(task, draw): (usize, usize)| {
        let mut rng = random::stream(fit.plan.seed, Purpose::Stability, &[task]);
        let draws = model.last_coefficients(&fit.theta(draw), COEFFICIENT_DRAWS, &mut rng)?;
        Ok(draws
            .iter()
            .filter(|draw| layout.grows_faster_than(draw, radius))
            .count())
    };
    let chosen = stats::evenly_spaced(PARAMETER_DRAWS, fit.plan.total());
    let counts: Vec<usize> = chosen
        .into_par_iter()
        .enumerate()
        .map(count)
        .collect::<Result<_>>()?;
    let share = counts.iter().sum::<usize>() as f64 / (PARAMETER_DRAWS * COEFFICIENT_DRAWS) as f64;
    if share <= MANY {
        return Ok(None);
    }
    let remedy = if model.is_minnesota() {
        "Name any wild periods in model.outliers (the forecast then assumes that none recurs), difference series that trend, or let the coefficients move less"
    } else {
        "Set prior = \"minnesota\" and discount = \"separate\""
    };
    Ok(Some(Remark::Warning(format!(
        "{:.0}% of the draws are explosive at the forecast origin, so beyond the first periods \
         the forecast can reach impossible values. {remedy}",
        100.0 * share
    ))))
}
