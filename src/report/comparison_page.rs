//! Renders `comparison.html`, the page that ranks several models of the same data.
//!
//! Its charts, which the backtest page also uses, show each model's cumulative log score minus that
//! of the best model. A period's log score is the log predictive density of its observation.

use tractable_core::stats;
use tractable_engine::inference::Problem;

use super::answer::Answer;
use super::chart::{Chart, DARK_GREY, PALETTE, Timeline};
use super::html::{self, message_list, section};
use super::text_table::TextTable;

/// A model starts a new chart if its largest cumulative difference is at least this multiple of
/// that of the current chart's first model, so that it does not flatten the lines of closer models.
const NEW_CHART_RATIO: f64 = 5.0;

/// The explanation of the table that ranks models by DIC.
pub const RANKING_EXPLANATION: &str = "Lower DIC, AIC and BIC are better. The probabilities come from the marginal \
    likelihoods, with equal prior odds.";

/// One model's log score in each period, or its cumulative difference from another model's.
pub struct LogScoreSeries {
    /// The name of the model.
    pub name: String,
    pub values: Vec<f64>,
}

impl LogScoreSeries {
    /// Returns the running sum of these log scores minus those of `best`.
    fn cumulative_difference(&self, best: &Self) -> Self {
        let mut sum = 0.0;
        let mut values = Vec::new();
        for (score, best_score) in self.values.iter().zip(&best.values) {
            // A period in which either model has no finite score adds nothing.
            if (score - best_score).is_finite() {
                sum += score - best_score;
            }
            values.push(sum);
        }
        Self {
            name: self.name.clone(),
            values,
        }
    }

    /// Returns the largest absolute value in the series.
    fn max_abs_value(&self) -> f64 {
        stats::max(self.values.iter().map(|value| value.abs()))
    }
}

/// Returns HTML charts of each model's cumulative log score minus that of the first, which is the
/// best. Each caption is `caption_prefix` followed by the best model's name.
pub(super) fn cumulative_difference_charts(
    caption_prefix: &str,
    log_scores: &[LogScoreSeries],
    timeline: Timeline,
) -> String {
    let Some((best, others)) = log_scores.split_first() else {
        return String::new();
    };
    let Timeline { x, axis_kind } = timeline;
    let differences: Vec<LogScoreSeries> = others
        .iter()
        .map(|series| series.cumulative_difference(best))
        .collect();
    let mut charts = String::new();
    let mut remaining = differences.as_slice();
    while let Some(first) = remaining.first() {
        let similar_in_scale = remaining[1..]
            .iter()
            .take(PALETTE.len() - 1)
            .take_while(|other| other.max_abs_value() < NEW_CHART_RATIO * first.max_abs_value());
        let (group, later) = remaining.split_at(1 + similar_in_scale.count());
        let mut chart = Chart::new(format!("{caption_prefix} {}", best.name), axis_kind).line(
            &x,
            &vec![0.0; x.len()],
            DARK_GREY,
        );
        for (series, colour) in group.iter().zip(PALETTE) {
            chart = chart
                .line(&x, &series.values, colour)
                .legend_entry(&series.name, colour);
        }
        charts += &chart.to_wide_figure();
        remaining = later;
    }
    charts
}

/// Returns the whole page. `table` is the ranking, and `log_scores` holds each ranked model's
/// one-step log predictive densities, best model first. Each must have a value for every modelled
/// period of `problem`.
pub fn render(
    answer: &Answer,
    table: &TextTable,
    notes: &[String],
    log_scores: &[LogScoreSeries],
    problem: &Problem,
) -> String {
    let body = [
        answer.to_html(),
        section(
            "Ranking",
            RANKING_EXPLANATION,
            &(table.to_html() + &message_list("notes", notes)),
        ),
        section(
            "Cumulative one-step log predictive differences",
            "Each line adds up one model's one-step log predictive densities minus those of the best \
             model, at their posterior means. It falls in the periods that its model predicts worse.",
            &cumulative_difference_charts("Against", log_scores, Timeline::for_problem(problem)),
        ),
    ];
    html::document(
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
