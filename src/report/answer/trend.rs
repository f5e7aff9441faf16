//! The sentence on the trend of an expected count or a level: its change over the last few periods,
//! and for seasonal counts also over a year.
//!
//! The interval of a change comes from the joint draws of the state in the two periods.

use tractable_core::error::Result;
use tractable_core::series::DeterministicRule;
use tractable_core::text::format_significant;
use tractable_engine::inference::posterior::summary::Band;

use super::current_state::{CurrentState, Measure};
use crate::report::fit_results::{Estimate, FitResults};
use crate::report::modelled_data::ModelledData;
use crate::report::period_unit::PeriodUnit;
use crate::report::prose::sentence;

/// The smallest number of paths from which a change gets an interval. With fewer, each end of a 95%
/// interval would rest on one or two draws.
const MIN_PATHS: usize = 100;
/// The difference below which a seasonal regressor counts as having the same value in two periods.
const SEASON_TOLERANCE: f64 = 1e-6;

/// Returns the number of periods up to `last_period` over which a trend is measured. For daily data it
/// is those of one week, so that the day of the week does not matter. Otherwise it is about the next
/// longer unit.
fn trend_periods(data: &ModelledData, last_period: usize) -> usize {
    match data.unit {
        PeriodUnit::Day => {
            let days = data
                .problem
                .times()
                .map(|times| times.days())
                .unwrap_or_default();
            // Half a day allows for a change to or from summer time.
            let in_last_week = |&&day: &&f64| days[last_period] - day < 6.5;
            days.iter()
                .take(last_period + 1)
                .filter(in_last_week)
                .count()
        }
        PeriodUnit::Month => 3,
        PeriodUnit::Year => 5,
        PeriodUnit::Week | PeriodUnit::Quarter | PeriodUnit::Period => 4,
    }
}

/// Returns whether some seasonal regressor differs between `last_period` and `periods` periods before,
/// so that the change between them includes the season.
fn change_includes_season(data: &ModelledData, last_period: usize, periods: usize) -> bool {
    let row = data.problem.conditioning_rows() + last_period;
    data.problem.data.x.iter().any(|x| {
        let is_seasonal = matches!(
            x.deterministic_rule,
            Some(DeterministicRule::Harmonic { .. } | DeterministicRule::Level { .. })
        );
        is_seasonal && (x.values[row] - x.values[row - periods]).abs() > SEASON_TOLERANCE
    })
}

/// Returns the change in the state over the last `periods` periods, as in "+35% (95% interval +4% to
/// +80%), a clear rise". Returns `None` if the data do not go back that far.
fn describe_change(
    results: &FitResults,
    current: &CurrentState,
    periods: usize,
) -> Result<Option<String>> {
    let Some(earlier) = current.period.checked_sub(periods) else {
        return Ok(None);
    };
    let modelled = &results.data.series[0];
    let is_relative = current.state.measure == Measure::ExpectedCount || modelled.is_logarithm();
    let change = |from: f64, to: f64| {
        if is_relative {
            100.0 * (to / from - 1.0)
        } else {
            to - from
        }
    };
    let mut estimate = Estimate {
        centre: change(
            current.per_exposure(earlier).centre,
            current.per_exposure(current.period).centre,
        ),
        lower: f64::NAN,
        upper: f64::NAN,
    };
    if !estimate.centre.is_finite() {
        return Ok(None);
    }
    if let Some([from, to]) =
        results.state_draws_at(current.state.index, [earlier, current.period])?
    {
        let comparable =
            |draw: f64, period: usize| modelled.undo_logarithm(draw) / current.exposure(period);
        let pairs = from.into_iter().zip(to);
        let mut changes: Vec<f64> = pairs
            .map(|(from, to)| change(comparable(from, earlier), comparable(to, current.period)))
            .collect();
        changes.retain(|change| change.is_finite());
        if changes.len() >= MIN_PATHS {
            let Band {
                median,
                lower,
                upper,
                ..
            } = Band::from_draws(&mut changes, results.level);
            estimate = Estimate {
                centre: median,
                lower,
                upper,
            };
        }
    }
    let with_sign = |value: f64, digits: i32| {
        let size = if is_relative {
            format!("{}%", format_significant(value, digits - 1))
        } else {
            modelled.format_to(value, digits)
        };
        if value > 0.0 {
            format!("+{size}")
        } else {
            size
        }
    };
    let judgement = if estimate.lower > 0.0 {
        ", a clear rise"
    } else if estimate.upper < 0.0 {
        ", a clear fall"
    } else if estimate.lower <= 0.0 {
        ", which could be chance"
    } else {
        // Without enough stored paths there is no interval, and so no judgement.
        ""
    };
    Ok(Some(estimate.format(results.level, with_sign) + judgement))
}

/// Returns the sentence on the trend of the `current` state. There is none for a volatility, for a
/// constant state, or without smoothed states, since filtered ones lag behind a change.
pub(super) fn trend_sentence(
    results: &FitResults,
    current: &CurrentState,
) -> Result<Option<String>> {
    if current.state.measure == Measure::Volatility
        || !current.varies()
        || !results.has_smoothed_states()?
    {
        return Ok(None);
    }
    let data = &results.data;
    let periods = trend_periods(data, current.period);
    let Some(change) = describe_change(results, current, periods)? else {
        return Ok(None);
    };
    let subject = if current.state.measure == Measure::ExpectedCount {
        "the rate"
    } else {
        "the level"
    };
    let span = data.unit.count(periods);
    if !change_includes_season(data, current.period, periods) {
        return Ok(Some(sentence(&format!(
            "over the last {span}, {subject} changed by {change}"
        ))));
    }
    let mut text =
        format!("over the last {span}, with the season included, {subject} changed by {change}");
    let year = data.periods_per_year().map(|periods| periods as usize);
    if let Some(year) = year.filter(|&year| year > periods)
        && let Some(change) = describe_change(results, current, year)?
    {
        text += &format!("; over a year it changed by {change}");
    }
    Ok(Some(sentence(&text)))
}
