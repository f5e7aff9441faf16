//! `comparison.html`.

use super::Grid;
use super::chart::{COLOURS, Chart, positions};
use super::html::{self, list, paragraph, section};
use crate::inference::Problem;
use crate::numeric::stats;

/// `curves` holds each ranked model's one-step log predictive densities, best model first.
pub fn render(table: &Grid, notes: &[String], curves: &[(String, Vec<f64>)], problem: &Problem) -> String {
    let (x, scale) = positions(problem.times().as_ref(), 1, problem.periods);
    let mut charts = String::new();
    if let Some(((best, reference), others)) = curves.split_first() {
        let cumulative = |terms: &Vec<f64>| {
            terms
                .iter()
                .zip(reference)
                .scan(0.0, |sum, (own, best)| {
                    *sum += own - best;
                    Some(*sum)
                })
                .collect::<Vec<f64>>()
        };
        let others: Vec<(&String, Vec<f64>)> = others.iter().map(|(name, terms)| (name, cumulative(terms))).collect();
        // A model that is far behind gets a chart of its own, so that it does not flatten the close ones.
        let reach = |curve: &(&String, Vec<f64>)| stats::max(curve.1.iter().map(|value| value.abs()));
        let mut rest = others.as_slice();
        while let Some(first) = rest.first() {
            let close = rest[1..].iter().take(COLOURS.len() - 1).take_while(|other| reach(other) < 5.0 * reach(first));
            let group;
            (group, rest) = rest.split_at(1 + close.count());
            let chart = Chart::new(format!("Against {best}"), scale).line(&x, &vec![0.0; x.len()], super::chart::INK);
            charts += &group
                .iter()
                .zip(COLOURS)
                .fold(chart, |chart, ((name, curve), colour)| chart.line(&x, curve, colour).key(name, colour))
                .wide();
        }
    }
    let body = [
        paragraph(
            "Lower DIC, AIC and BIC are better. The probabilities come from the marginal likelihoods, with equal prior odds.",
        ),
        table.to_html(),
        list("notes", notes),
        section(
            "Cumulative one-step log predictive differences",
            "Each model less the first, at their posterior means. A line falls in the periods that its model predicts worse.",
            &charts,
        ),
    ];
    html::page(
        &format!(
            "Models of {} ranked by DIC",
            problem.data.y.iter().map(|y| y.name.as_str()).collect::<Vec<_>>().join(", ")
        ),
        &body.concat(),
    )
}
