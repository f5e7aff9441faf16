//! The `[responses]` table, which sets up the impulse responses of a vector autoregression (VAR),
//! validated against the model and the data.
//!
//! The structural shocks are identified either by a recursive (Cholesky) ordering of the series or
//! by sign restrictions. The VAR's coefficients are its latent states, so the responses are
//! computed once for each sampled state path. The modelled periods are the rows of the data after
//! those that supply the first lags.

use serde_json::Value;
use tractable_core::error::Result;
use tractable_core::limits;
use tractable_core::series::{TimeKind, parse_time_interval};
use tractable_core::text::{self, normalise_name};
use tractable_engine::inference::Problem;
use tractable_engine::inference::impulse_responses::ResponsePlan;
use tractable_engine::inference::sign_restrictions::{
    SignRestrictedShock, SignRestriction, SignRestrictions,
};
use tractable_engine::models::options::options;
use tractable_engine::models::{VarLayout, parse_value, quoted_kind_names};
use tractable_readers::process::memory;

use super::checkers::checked_later;
use super::conditions::series_index;
use super::section::ConfigSection;

/// The default horizon of the responses in periods, which is five years of quarters.
const DEFAULT_HORIZON: usize = 20;

options! {
    /// The `[responses]` table takes these keys.
    pub struct ResponseOptions {
        /// The times at which the responses of a VAR with time-varying coefficients are computed,
        /// or period numbers for data without times. By default only the last period is used.
        dates: Option<Vec<String>> = None, by parse_value::texts;
        /// The number of periods after the shock for which the responses are computed.
        horizon: usize = DEFAULT_HORIZON, by parse_value::whole_number(0..=limits::MAX_HORIZON);
        /// The order of the series in the Cholesky identification of the shocks. By default it is
        /// that of `data.y`.
        order: Option<Vec<String>> = None, by parse_value::texts;
        /// Sign restrictions that identify the shocks in place of an order. Each shock has a name
        /// and the signs of its effects, as in `{ policy = { interest = "+", cpi = "-" } }`.
        signs: Option<Value> = None, by checked_later;
        /// The last horizon at which the signs must hold, where 0 means only on impact.
        sign_horizon: usize = 0, by parse_value::whole_number(0..=limits::MAX_HORIZON);
    }
}

/// Returns the index, from zero, of the last modelled period at or before the time `time_text`. For
/// data without times, `time_text` is a period number from one. The error is a message that says
/// what to write instead.
fn period_index(problem: &Problem, time_text: &str) -> std::result::Result<usize, String> {
    let Some(times) = problem.times() else {
        return match time_text.parse::<usize>() {
            Ok(t) if (1..=problem.periods).contains(&t) => Ok(t - 1),
            _ => Err(format!(
                "the data have no time column, so write period numbers from 1 to {}, or set \
                 data.time",
                problem.periods
            )),
        };
    };
    let last = problem.periods - 1;
    let Some(interval) = parse_time_interval(time_text, times.kind) else {
        return Err(format!(
            "`{time_text}` is not a time. Write it as \"{}\"",
            times.format(last)
        ));
    };
    // The last period is taken to be as long as the one before it.
    let step = if times.kind == TimeKind::Number || last == 0 {
        0.0
    } else {
        times.values[last] - times.values[last - 1]
    };
    let is_inside =
        interval.first == times.values[last] || interval.first < times.values[last] + step;
    match times.values.iter().rposition(|&time| time <= interval.last) {
        Some(period) if is_inside => Ok(period),
        _ => Err(format!(
            "`{time_text}` is outside the modelled periods. Choose a time from {} to {}",
            times.format(0),
            times.format(last)
        )),
    }
}

/// Reads `responses.dates` as period indices, sorted and without duplicates. The default is the
/// last period.
fn read_periods(
    options: &ResponseOptions,
    section: &ConfigSection,
    problem: &Problem,
) -> Result<Vec<usize>> {
    let mut periods = Vec::new();
    for date in options.dates.iter().flatten() {
        periods
            .push(period_index(problem, date).map_err(|message| section.error("dates", message))?);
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
fn read_order(
    options: &ResponseOptions,
    section: &ConfigSection,
    layout: &VarLayout,
) -> Result<Vec<usize>> {
    let names = options.order.as_ref().unwrap_or(&layout.series_labels);
    let order: Vec<usize> = names
        .iter()
        .filter_map(|name| {
            layout
                .series_labels
                .iter()
                .position(|label| *label == normalise_name(name))
        })
        .collect();
    if names.len() != layout.series_count
        || (0..layout.series_count).any(|series| !order.contains(&series))
    {
        return Err(section.error(
            "order",
            format!(
                "name each of {} once",
                text::format_list(&layout.series_labels)
            ),
        ));
    }
    Ok(order)
}

/// Reads the sign restrictions of the shock called `name` from the table `responses.signs`.
fn read_signed_shock(
    table: &ConfigSection,
    name: &str,
    layout: &VarLayout,
) -> Result<SignRestrictedShock> {
    let shock_table = table.table(name)?;
    let mut signs: Vec<SignRestriction> = Vec::new();
    for (key, sign) in shock_table.values() {
        let series =
            series_index(layout, key).map_err(|message| shock_table.error(key, message))?;
        signs.push(SignRestriction {
            series,
            is_positive: shock_table.check(key, sign, parse_value::one_of(&["+", "-"]))? == "+",
        });
    }
    if signs.is_empty() {
        return Err(table.error(
            name,
            format!(
                "give this shock at least one sign restriction, as in {{ {} = \"+\" }}",
                layout.series_labels[0]
            ),
        ));
    }
    Ok(SignRestrictedShock {
        name: name.into(),
        signs,
    })
}

/// Reads `responses.signs` and `responses.sign_horizon`. Returns `None` if there are no sign
/// restrictions.
fn read_sign_restrictions(
    options: &ResponseOptions,
    section: &ConfigSection,
    layout: &VarLayout,
) -> Result<Option<SignRestrictions>> {
    let table = section.table("signs")?;
    let shocks: Vec<SignRestrictedShock> = table
        .keys()
        .map(|name| read_signed_shock(&table, name, layout))
        .collect::<Result<_>>()?;
    if shocks.is_empty() {
        return match section.raw("sign_horizon") {
            Some(_) => Err(section.error(
                "sign_horizon",
                "this key applies only to sign restrictions, and no signs are set. Set \
                 responses.signs, or remove the key",
            )),
            None => Ok(None),
        };
    }
    if options.order.is_some() {
        return Err(section.error(
            "order",
            "responses.signs identifies the shocks, so a Cholesky order has no effect. Remove one \
             of the keys",
        ));
    }
    if let Some(extra) = shocks.get(layout.series_count) {
        let message = format!(
            "no rotation can identify this shock, because a VAR has only as many shocks as series \
             (here {}). Remove it",
            layout.series_count
        );
        return Err(table.error(&extra.name, message));
    }
    Ok(Some(SignRestrictions {
        shocks,
        horizon: options.sign_horizon,
    }))
}

/// Returns an error if the responses for this many state `paths` would not fit in memory.
fn require_fits_in_memory(
    section: &ConfigSection,
    plan: &ResponsePlan,
    paths: usize,
) -> Result<()> {
    /// One row of the output table takes as much memory as this many numbers.
    const VALUES_PER_ROW: usize = 20;
    let steps = plan.horizon.max(
        plan.sign_restrictions
            .as_ref()
            .map_or(0, |signs| signs.horizon),
    ) + 1;
    let entries = plan.layout.series_count.pow(2);
    let remedy = "Lower responses.horizon, states.draws or the number of dates";
    if steps * entries * paths.max(VALUES_PER_ROW * plan.periods.len())
        > limits::MAX_FORECAST_VALUES / 2
    {
        return Err(section.error(
            "horizon",
            format!("the impulse responses would not fit in memory. {remedy}"),
        ));
    }
    // Each step of the horizon needs two matrices for each path, and a row of the output table for
    // each matrix entry and date. In bytes, 16 is one entry of both matrices, 150 is a further
    // allowance for each path, and 400 is the allowance for a row.
    let bytes = steps * (paths * (16 * entries + 150) + plan.periods.len() * entries * 400);
    memory::check_available(bytes as f64, "the impulse responses", remedy)
}

/// Returns the plan of the impulse responses, given the number of state `paths`. Returns `None`
/// unless the model is a VAR and there is at least one path. In that case a non-empty `[responses]`
/// table is an error if `strict` is true. `strict` is false if the table is meant for another model
/// of the same configuration.
pub fn read_plan(
    section: &ConfigSection,
    problem: &Problem,
    paths: usize,
    strict: bool,
) -> Result<Option<ResponsePlan>> {
    let (Some(model), 1..) = (problem.model.autoregression(), paths) else {
        if strict && let Some(key) = section.keys().next() {
            let kinds = quoted_kind_names(|capabilities| capabilities.impulse_responses);
            let message = format!(
                "impulse responses need kind = {}, and states.draws above zero. Change those \
                 settings, or remove [responses]",
                kinds.join(" or ")
            );
            return Err(section.error(key, message));
        }
        return Ok(None);
    };
    let layout = &model.sample().layout;
    let options: ResponseOptions = section.options()?;
    let plan = ResponsePlan {
        sign_restrictions: read_sign_restrictions(&options, section, layout)?,
        periods: read_periods(&options, section, problem)?,
        cholesky_order: read_order(&options, section, layout)?,
        horizon: options.horizon,
        layout: layout.clone(),
    };
    require_fits_in_memory(section, &plan, paths)?;
    Ok(Some(plan))
}
