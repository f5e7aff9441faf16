//! The `[responses]` table, checked against the model and the data.

use super::section::Section;
use crate::error::Result;
use crate::inference::Problem;
use crate::inference::responses::ResponsePlan;
use crate::io::memory;
use crate::io::read::read_bound;
use crate::limits;
use crate::models::Layout;
use crate::series::TimeKind;
use crate::text::{self, folded};

/// Every key that the table may have.
pub const KEYS: [&str; 3] = ["dates", "horizon", "order"];
/// Five years of quarters.
const DEFAULT_HORIZON: usize = 20;

/// The last modelled period at or before a written time; without a time column, `t` itself.
fn period_of(problem: &Problem, written: &str) -> std::result::Result<usize, String> {
    let Some(times) = problem.times() else {
        return match written.parse::<usize>() {
            Ok(t) if (1..=problem.periods).contains(&t) => Ok(t - 1),
            _ => Err(format!(
                "the data have no time column, so write periods from 1 to {}, or set data.time",
                problem.periods
            )),
        };
    };
    let last = problem.periods - 1;
    let Some(extent) = read_bound(written, times.kind) else {
        return Err(format!(
            "`{written}` is not a time. Write it as \"{}\"",
            times.format(last)
        ));
    };
    // The last period lasts as long as the one before it.
    let step = if times.kind == TimeKind::Number || last == 0 {
        0.0
    } else {
        times.values[last] - times.values[last - 1]
    };
    let is_inside = extent.first == times.values[last] || extent.first < times.values[last] + step;
    match times.values.iter().rposition(|&time| time <= extent.last) {
        Some(period) if is_inside => Ok(period),
        _ => Err(format!(
            "`{written}` is outside the modelled periods. Choose a time from {} to {}",
            times.format(0),
            times.format(last)
        )),
    }
}

fn periods(section: &Section, problem: &Problem) -> Result<Vec<usize>> {
    let mut periods = Vec::new();
    for date in section.texts("dates")?.unwrap_or_default() {
        periods.push(period_of(problem, &date).map_err(|fault| section.error("dates", fault))?);
    }
    if periods.is_empty() {
        periods.push(problem.periods - 1);
    }
    periods.sort_unstable();
    periods.dedup();
    Ok(periods)
}

fn order(section: &Section, layout: &Layout) -> Result<Vec<usize>> {
    let names = section
        .texts("order")?
        .unwrap_or_else(|| layout.labels.clone());
    let order: Vec<usize> = names
        .iter()
        .filter_map(|name| {
            layout
                .labels
                .iter()
                .position(|label| *label == folded(name))
        })
        .collect();
    if names.len() != layout.series || (0..layout.series).any(|series| !order.contains(&series)) {
        return Err(section.error(
            "order",
            format!("name each of {} once", text::list(&layout.labels)),
        ));
    }
    Ok(order)
}

fn require_feasible(section: &Section, plan: &ResponsePlan, paths: usize) -> Result<()> {
    /// A row of the table takes as much as this many numbers.
    const ROW_VALUES: usize = 20;
    let steps = plan.horizon + 1;
    let entries = plan.layout.series.pow(2);
    let remedy = "Lower responses.horizon, states.draws or the number of dates";
    if steps * entries * paths.max(ROW_VALUES * plan.periods.len()) > limits::FORECAST_VALUES / 2 {
        return Err(section.error(
            "horizon",
            format!("the responses would not fit in memory. {remedy}"),
        ));
    }
    // Two matrices for each path and step, and a row of the table for each entry and date.
    let bytes = steps * (paths * (16 * entries + 150) + plan.periods.len() * entries * 400);
    memory::require(bytes as f64, "the responses", remedy)
}

/// `None` unless the model is a VAR and there are paths. If it is `strict`, a table that is then
/// of no use is refused.
pub fn plan(
    section: &Section,
    problem: &Problem,
    paths: usize,
    strict: bool,
) -> Result<Option<ResponsePlan>> {
    let (Some(model), 1..) = (problem.model.autoregression(), paths) else {
        if strict && let Some(key) = section.keys().next() {
            return Err(section.error(
                key,
                "responses need kind = \"tvp-var\" and states.draws above zero. Remove [responses]",
            ));
        }
        return Ok(None);
    };
    let plan = ResponsePlan {
        periods: periods(section, problem)?,
        order: order(section, model.layout())?,
        horizon: section
            .whole("horizon", 0..=limits::HORIZON)?
            .unwrap_or(DEFAULT_HORIZON),
        layout: model.layout().clone(),
    };
    require_feasible(section, &plan, paths)?;
    Ok(Some(plan))
}
