//! Renders `comparison.html`, the page that ranks several models of the same data.
//!
//! Its charts, which the backtest page also uses, show each model's cumulative log score minus that
//! of the best model. A period's log score is the log predictive density of its observation.

use super::chart::{COLOURS, Chart, INK, Timeline};
use super::grid::Grid;
use super::html::{self, list, paragraph, section};
use tractable_core::stats;
use tractable_engine::inference::Problem;

/// A model starts a new chart if its largest cumulative difference is at least this multiple of
/// that of the current chart's first model, so that it does not flatten the lines of closer models.
const FAR_BEHIND: f64 = 5.0;

/// One model's log score in each period, or its cumulative difference from another model's.
pub struct Curve {
    /// The name of the model.
    pub name: String,
    pub values: Vec<f64>,
}

impl Curve {
    /// Returns the running sum of these log scores minus those of `best`.
    fn against(&self, best: &Self) -> Self {
        let mut sum = 0.0;
        let mut values = Vec::new();
        for (own, best) in self.values.iter().zip(&best.values) {
            // A period in which either model has no finite score adds nothing.
            if (own - best).is_finite() {
                sum += own - best;
            }
            values.push(sum);
        }
        Self {
            name: self.name.clone(),
            values,
        }
    }

    /// Returns the largest absolute value in the series.
    fn reach(&self) -> f64 {
        stats::max(self.values.iter().map(|value| value.abs()))
    }
}

/// Returns HTML charts of each model's cumulative log score minus that of the first, which is the
/// best. Each caption is `caption_prefix` followed by the best model's name.
pub(super) fn charts(about: &str, curves: &[Curve], timeline: Timeline) -> String {
    let Some((best, others)) = curves.split_first() else {
        return String::new();
    };
    let Timeline { x, ruler } = timeline;
    let others: Vec<Curve> = others.iter().map(|curve| curve.against(best)).collect();
    let mut charts = String::new();
    let mut rest = others.as_slice();
    while let Some(first) = rest.first() {
        let close = rest[1..]
            .iter()
            .take(COLOURS.len() - 1)
            .take_while(|other| other.reach() < FAR_BEHIND * first.reach());
        let (group, later) = rest.split_at(1 + close.count());
        let mut chart =
            Chart::new(format!("{about} {}", best.name), ruler).line(&x, &vec![0.0; x.len()], INK);
        for (curve, colour) in group.iter().zip(COLOURS) {
            chart = chart
                .line(&x, &curve.values, colour)
                .key(&curve.name, colour);
        }
        charts += &chart.wide();
        rest = later;
    }
    charts
}

/// Returns the whole page. `table` is the ranking, and `log_scores` holds each ranked model's
/// one-step log predictive densities, best model first.
pub fn render(table: &Grid, notes: &[String], curves: &[Curve], problem: &Problem) -> String {
    let body = [
        paragraph(
            "Lower DIC, AIC and BIC are better. The probabilities come from the marginal \
             likelihoods, with equal prior odds.",
        ),
        table.to_html(),
        list("notes", notes),
        section(
            "Cumulative one-step log predictive differences",
            "Each model less the first, at their posterior means. A line falls in the periods \
             that its model predicts worse.",
            &charts("Against", curves, Timeline::of(problem)),
        ),
    ];
    html::page(
        &format!(
            "Models of {} ranked by DIC",
            problem
                .data
                .y
                .iter()
                .map(|y| y.name.as_str())
                .collect::<Vec<_>>()
                .join(", ")
        ),
        &body.concat(),
    )
}
