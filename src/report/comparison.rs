//! `comparison.html`.

use super::chart::{COLOURS, Chart, INK, Timeline};
use super::grid::Grid;
use super::html::{self, list, paragraph, section};
use tractable_core::stats;
use tractable_engine::inference::Problem;

/// A model that is this many times as far behind as another gets a chart of its own, so that it
/// does not flatten the close ones.
const FAR_BEHIND: f64 = 5.0;

/// A model's value in each period.
pub struct Curve {
    pub name: String,
    pub values: Vec<f64>,
}

impl Curve {
    /// The running sum of this curve less `best`.
    fn against(&self, best: &Self) -> Self {
        let mut sum = 0.0;
        let mut values = Vec::new();
        for (own, best) in self.values.iter().zip(&best.values) {
            // A period that either model has no score for changes nothing.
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

    fn reach(&self) -> f64 {
        stats::max(self.values.iter().map(|value| value.abs()))
    }
}

/// The running sum of each curve less the first. `about` goes before the caption.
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

/// `curves` holds each ranked model's one-step log predictive densities, best model first.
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
