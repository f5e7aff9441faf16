//! The key `backtest.exclude`, which names the periods that are forecast but not scored.

use std::collections::BTreeSet;

use serde::Serialize;
use serde_json::Value;
use tractable_core::error::Result;
use tractable_core::remark::Remark;
use tractable_core::text;
use tractable_engine::inference::Problem;
use tractable_engine::inference::backtest::BacktestPlan;
use tractable_engine::models::parse_value;

use super::section::ConfigSection;

/// The message for a value of the wrong shape.
const EXPECTED_SHAPE: &str =
    "write a list of ranges, each with its first and last time, as in [[\"2020Q1\", \"2021Q2\"]]";

/// A range of periods with both its ends, as the user wrote them.
#[derive(Clone, Serialize)]
pub struct ExcludedRange {
    first: String,
    last: String,
}

/// Parses `backtest.exclude`. An entry is a pair of times, or one time such as a year.
pub fn excluded_ranges(value: &Value) -> std::result::Result<Vec<ExcludedRange>, String> {
    let entries = value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice);
    if entries.len() == 2 && !entries.iter().any(Value::is_array) {
        return Err(format!(
            "this could mean one range or two single periods. Write [{value}] for the range, or \
             [[{}], [{}]] for the two periods",
            entries[0], entries[1]
        ));
    }
    let mut ranges = Vec::new();
    for entry in entries {
        let times = parse_value::texts(entry).map_err(|_| EXPECTED_SHAPE)?;
        let ([first @ last] | [first, last]) = &times[..] else {
            return Err(EXPECTED_SHAPE.into());
        };
        ranges.push(ExcludedRange {
            first: first.clone(),
            last: last.clone(),
        });
    }
    Ok(ranges)
}

/// Returns the targets of the backtest that lie in the `ranges`, and adds a remark on each range. It is
/// an error if a range is not valid, or if no target is left.
pub fn resolve(
    section: &ConfigSection,
    ranges: &[ExcludedRange],
    problem: &Problem,
    plan: &BacktestPlan,
    remarks: &mut Vec<Remark>,
) -> Result<BTreeSet<usize>> {
    let periods_at = |time: &str| {
        let periods = problem.data.rows_at(time, problem.conditioning_rows());
        periods.map_err(|message| section.error("exclude", message))
    };
    let mut excluded = BTreeSet::new();
    for ExcludedRange { first, last } in ranges {
        let at_first = periods_at(first)?;
        let at_last = periods_at(last)?;
        if at_last.start < at_first.start && at_last.end <= at_first.start {
            let message = format!(
                "{} comes after {}. Write the earlier time first",
                text::quoted(first),
                text::quoted(last)
            );
            return Err(section.error("exclude", message));
        }
        let targets = at_first.start.max(plan.start)..at_last.end;
        remarks.push(if targets.is_empty() {
            Remark::Warning(format!(
                "backtest.exclude: no period from {} to {} is forecast, so that range excludes \
                 nothing. The forecasts run from {} to {}",
                text::quoted(first),
                text::quoted(last),
                problem.period_label(plan.start),
                problem.period_label(plan.periods - 1)
            ))
        } else {
            Remark::Notice(format!(
                "backtest.exclude leaves {} unscored, from {} to {}. The models still learn from them",
                text::format_count(targets.len(), "period"),
                problem.period_label(targets.start),
                problem.period_label(targets.end - 1)
            ))
        });
        excluded.extend(targets);
    }
    if excluded.len() == plan.origin_count() {
        let message = "this leaves no forecast to score. Exclude less, or choose an earlier start";
        return Err(section.error("exclude", message));
    }
    Ok(excluded)
}
