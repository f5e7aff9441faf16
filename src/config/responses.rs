//! The `[responses]` table, which sets up the impulse responses of a vector autoregression (VAR),
//! validated against the model and the data.
//!
//! The structural shocks are identified either by a recursive (Cholesky) ordering of the series or
//! by sign restrictions.

use super::conditions::series_named;
use super::section::Section;
use tractable_core::error::Result;
use tractable_core::limits;
use tractable_core::series::TimeKind;
use tractable_core::series::read_bound;
use tractable_core::text::{self, folded};
use tractable_engine::inference::Problem;
use tractable_engine::inference::responses::ResponsePlan;
use tractable_engine::inference::signs::{Sign, SignedShock, Signs};
use tractable_engine::models::Layout;
use tractable_readers::process::memory;

/// The keys that the `[responses]` table accepts.
pub const KEYS: [&str; 5] = ["dates", "horizon", "order", "signs", "sign_horizon"];
/// The default horizon of the responses in periods, which is five years of quarters.
const DEFAULT_HORIZON: usize = 20;

/// Returns the index, from zero, of the last modelled period at or before the time `time_text`. For
/// data without times, `time_text` is a period number from one. The error is a message that says
/// what to write instead.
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
    // The last period is taken to be as long as the one before it.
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

/// Reads `responses.dates` as period indices, sorted and without duplicates. The default is the
/// last period.
fn periods(section: &Section, problem: &Problem) -> Result<Vec<usize>> {
    let mut periods = Vec::new();
    for date in section.texts("dates")?.unwrap_or_default() {
        periods.push(period_of(problem, &date).map_err(|fault| section.error("dates", fault))?);
    }
    // If the states are constant, the responses are the same at every date, so one date is enough.
    if periods.is_empty() || problem.has_constant_states() {
        periods = vec![problem.periods - 1];
    }
    periods.sort_unstable();
    periods.dedup();
    Ok(periods)
}

/// Reads `responses.order`, the recursive ordering, as indices of the series. The default is the
/// order of the data.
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

/// Reads the sign restrictions of the shock called `name` from the table `responses.signs`.
fn signed_shock(table: &Section, name: &str, layout: &Layout) -> Result<SignedShock> {
    let own = table.table(name)?;
    let mut signs: Vec<Sign> = Vec::new();
    for key in own.keys() {
        let series = series_named(layout, key).map_err(|problem| own.error(key, problem))?;
        signs.push(Sign {
            series,
            is_positive: own.choice(key, &["+", "-"])? == Some("+"),
        });
    }
    if signs.is_empty() {
        return Err(table.error(
            name,
            format!(
                "give this shock a sign, as in {{ {} = \"+\" }}",
                layout.labels[0]
            ),
        ));
    }
    Ok(SignedShock {
        name: name.into(),
        signs,
    })
}

/// Reads `responses.signs` and `responses.sign_horizon`. Returns `None` if there are no sign
/// restrictions.
fn signs(section: &Section, layout: &Layout) -> Result<Option<Signs>> {
    let table = section.table("signs")?;
    let horizon = section.whole("sign_horizon", 0..=limits::HORIZON)?;
    let shocks: Vec<SignedShock> = table
        .keys()
        .map(|name| signed_shock(&table, name, layout))
        .collect::<Result<_>>()?;
    if shocks.is_empty() {
        return match horizon {
            Some(_) => Err(section.error(
                "sign_horizon",
                "there are no signs for it to hold. Set responses.signs, or remove the key",
            )),
            None => Ok(None),
        };
    }
    if section.raw("order").is_some() {
        return Err(section.error("order", "responses.signs identify the shocks, so an order has no effect. Remove one of the keys"));
    }
    if let Some(extra) = shocks.get(layout.series) {
        let problem = format!(
            "no rotation has room for this shock, since a VAR has only as many as series, here {}. Remove it",
            layout.series
        );
        return Err(table.error(&extra.name, problem));
    }
    Ok(Some(Signs {
        shocks,
        horizon: horizon.unwrap_or(0),
    }))
}

/// Returns an error if the responses for this many state `paths` would not fit in memory.
fn require_feasible(section: &Section, plan: &ResponsePlan, paths: usize) -> Result<()> {
    /// One row of the output table takes as much memory as this many numbers.
    const ROW_VALUES: usize = 20;
    let steps = plan
        .horizon
        .max(plan.signs.as_ref().map_or(0, |signs| signs.horizon))
        + 1;
    let entries = plan.layout.series.pow(2);
    let remedy = "Lower responses.horizon, states.draws or the number of dates";
    if steps * entries * paths.max(ROW_VALUES * plan.periods.len()) > limits::FORECAST_VALUES / 2 {
        return Err(section.error(
            "horizon",
            format!("the responses would not fit in memory. {remedy}"),
        ));
    }
    // Each step of the horizon needs two matrices for each path, and a row of the output table for
    // each matrix entry and date.
    let bytes = steps * (paths * (16 * entries + 150) + plan.periods.len() * entries * 400);
    memory::require(bytes as f64, "the responses", remedy)
}

/// Returns the plan of the impulse responses, given the number of state `paths`. Returns `None`
/// unless the model is a VAR and there is at least one path. In that case a non-empty `[responses]`
/// table is an error if `strict` is true.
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
                "responses need kind = \"var\" or \"tvp-var\", and states.draws above zero. Remove [responses]",
            ));
        }
        return Ok(None);
    };
    let layout = &model.sample().layout;
    let plan = ResponsePlan {
        signs: signs(section, layout)?,
        periods: periods(section, problem)?,
        order: order(section, layout)?,
        horizon: section
            .whole("horizon", 0..=limits::HORIZON)?
            .unwrap_or(DEFAULT_HORIZON),
        layout: layout.clone(),
    };
    require_feasible(section, &plan, paths)?;
    Ok(Some(plan))
}
