//! A warning for a vector autoregression whose dynamics are explosive at the forecast origin.
//!
//! A draw of the coefficients counts as explosive if its companion matrix has a spectral radius
//! above a threshold.

use rayon::prelude::*;
use tractable_core::error::Result;
use tractable_core::remark::Remark;
use tractable_core::stats;

use crate::inference::Fit;
use crate::models::StabilityCriterion;
use crate::numeric::random::{self, StreamPurpose};

/// The number of parameter draws that are examined. With `COEFFICIENT_DRAWS` under each, the
/// explosive fraction is estimated to about two percentage points.
const PARAMETER_DRAWS: usize = 40;
/// The number of draws of the coefficients under each parameter draw.
const COEFFICIENT_DRAWS: usize = 10;
/// The fraction of explosive draws above which a warning is given. Beyond it, they determine both
/// ends of a 90% interval.
const MAX_EXPLOSIVE_FRACTION: f64 = 0.1;

/// Returns a warning if the model is a vector autoregression and many of its draws are explosive.
pub fn explosive_warning(fit: &Fit) -> Result<Option<Remark>> {
    let Some(model) = fit.problem.model.autoregression() else {
        return Ok(None);
    };
    let StabilityCriterion { max_radius, remedy } = model.stability_criterion();
    let layout = &model.sample().layout;
    let count_explosive = |(task, draw): (usize, usize)| {
        let mut rng = random::stream(fit.plan.seed, StreamPurpose::Stability, &[task]);
        let draws = model.draw_last_coefficients(&fit.theta(draw), COEFFICIENT_DRAWS, &mut rng)?;
        Ok(draws
            .iter()
            .filter(|draw| layout.spectral_radius_exceeds(draw, max_radius))
            .count())
    };
    let chosen = stats::evenly_spaced_indices(PARAMETER_DRAWS, fit.plan.total_draws());
    let counts: Vec<usize> = chosen
        .into_par_iter()
        .enumerate()
        .map(count_explosive)
        .collect::<Result<_>>()?;
    let explosive_fraction =
        counts.iter().sum::<usize>() as f64 / (PARAMETER_DRAWS * COEFFICIENT_DRAWS) as f64;
    if explosive_fraction <= MAX_EXPLOSIVE_FRACTION {
        return Ok(None);
    }

    Ok(Some(Remark::Warning(format!(
        "{:.0}% of the draws are explosive at the forecast origin, so the forecast can reach \
         impossible values after the first few periods. {remedy}",
        100.0 * explosive_fraction
    ))))
}
