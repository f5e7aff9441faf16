//! The section of a run's page that plots the news impact curve: the next period's predictive
//! standard deviation as a function of the current residual.

use tractable_engine::inference::Problem;

use crate::report::chart::{AxisKind, BLUE, Chart};
use crate::report::html::{gallery, section};

/// Returns the section, with the curve evaluated at the parameter vector `theta`. Returns an empty
/// string for a model without a news impact curve.
pub fn render(theta: &[f64], problem: &Problem) -> String {
    let Some(curve) = problem.model.news_impact(theta) else {
        return String::new();
    };
    let chart = Chart::new(
        "volatility, by the residual of the period before",
        AxisKind::Real,
    )
    .line(&curve.residuals, &curve.volatilities, BLUE);
    section(
        "News impact",
        "The curve shows how a residual in the period after the data would move the volatility of the \
         period after that, at the estimated parameters. If the left side is higher, falls raise \
         volatility more than rises do (the leverage effect).",
        &gallery(&[chart.to_small_figure()], 1),
    )
}
