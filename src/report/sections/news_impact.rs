//! The section of a run's page that plots the news impact curve: the next period's predictive
//! standard deviation as a function of the current residual.

use tractable_core::error::Result;
use tractable_engine::inference::Problem;

use crate::report::chart::{AxisKind, BLUE, Chart};
use crate::report::html::{gallery, section};
use crate::store::DataFrame;

/// Returns the section, with the curve evaluated at the posterior means in `summary`, which is
/// `summary.parquet`. Returns an empty string for a model without a news impact curve.
pub fn render(summary: &DataFrame, problem: &Problem) -> Result<String> {
    // The table has a row for each free parameter, in order. `theta_from_free` adds the fixed ones.
    let posterior_mean = problem
        .space
        .theta_from_free(summary.floats("mean")?.iter().copied());
    let Some(curve) = problem.model.news_impact(&posterior_mean) else {
        return Ok(String::new());
    };
    let chart = Chart::new(
        "volatility, by the residual of the period before",
        AxisKind::Real,
    )
    .line(&curve.residuals, &curve.volatilities, BLUE);
    Ok(section(
        "News impact",
        "How a residual in the period after the data would move the predictive standard deviation of \
         the next one, at the posterior mean. A higher left side is leverage.",
        &gallery(&[chart.to_small_figure()], 1),
    ))
}
