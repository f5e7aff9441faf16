//! Whether the dynamics at the origin of a forecast are explosive.

use rayon::prelude::*;

use crate::error::Result;
use crate::inference::Fit;
use crate::numeric::random::{self, Purpose};
use crate::numeric::stats;
use crate::remark::Remark;

/// Parameter draws, and draws of the coefficients under each. Together they place the share to
/// about two points.
const PARAMETER_DRAWS: usize = 40;
const COEFFICIENT_DRAWS: usize = 10;
/// With more explosive draws than this, they set both ends of a 90% interval.
const MANY: f64 = 0.1;

/// A warning if the model is an autoregression and many of its draws are explosive.
pub fn warning(fit: &Fit) -> Result<Option<Remark>> {
    let Some(model) = fit.problem.model.autoregression() else {
        return Ok(None);
    };
    let count = |(task, draw): (usize, usize)| {
        let mut rng = random::stream(fit.plan.seed, Purpose::Stability, &[task]);
        Ok(model.explosive_draws(&fit.theta(draw), COEFFICIENT_DRAWS, &mut rng)?)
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
    Ok(Some(Remark::Warning(format!(
        "{:.0}% of the draws are explosive at the forecast origin, so beyond the first periods \
         the forecast can reach impossible values. The remedy is a Minnesota start, prior = \
         \"minnesota\", which this version does not have yet. Until then, use fewer lags, \
         difference series that trend, or fix model.fixed.lambda nearer to 1",
        100.0 * share
    ))))
}
