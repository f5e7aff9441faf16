//! The settings that `init` proposes from the dates of a series: the meaning of periods that have
//! no row, and the seasonal terms.

use serde_json::json;

use super::columns::Profile;
use super::content::Content;
use super::document::{Line, Proposal};
use super::season::{HARMONICS, Seasons};
use super::spacing::{Period, Spacing, YEAR_DAYS};
use super::statistics::share;
use tractable_core::text;

/// The share of ones from which a count series without any zero is taken to omit its zero rows. A
/// Poisson count with this share of ones is zero in about 1% of the periods.
const LEAST_SHARE_OF_ONES: f64 = 0.05;
/// The significance level at which a yearly season is proposed for counts and for daily or weekly
/// series. Most of them have one, and a few needless coefficients cost little.
const LEVEL_FOR_YEAR: f64 = 0.05;
/// The significance level of the yearly test for monthly and quarterly economic series. They are
/// often seasonally adjusted, so a season needs more evidence.
const LEVEL_IF_PERHAPS_ADJUSTED: f64 = 0.001;
/// The significance level for weekly and daily patterns. The data cover many weeks and days, so
/// these tests have ample power.
const LEVEL_FOR_WEEK_OR_DAY: f64 = 0.01;
/// The mean number of weeks in a year.
const YEAR_WEEKS: f64 = 52.18;
/// The number of trading days in a year, on most exchanges.
const YEAR_TRADING_DAYS: f64 = 252.0;

/// Sets `data.absent` for a count series whose dates skip some periods. Those periods are zeros if
/// the file seems to omit zero counts, and missing otherwise. Unless the counts are cumulative, a
/// question asks the user to confirm the choice.
pub fn describe_absent_counts(proposal: &mut Proposal, profile: &Profile, spacing: &Spacing) {
    let is_cumulative = profile.content() == Content::CumulativeCounts;
    let omits_zeros = !is_cumulative
        && profile.statistics.zero_share == 0.0
        && share(&profile.column.series.values, |count| count == 1.0) >= LEAST_SHARE_OF_ONES;
    let absent = match spacing.period {
        Period::Undated | Period::TradingDay | Period::Intraday => 0,
        Period::Irregular if !(omits_zeros && spacing.frequent) => 0,
        _ => spacing.absent_periods(),
    };
    if absent == 0 {
        return;
    }
    let found = format!("the dates skip {}", text::count(absent, "period"));
    if is_cumulative {
        let comment =
            found + ", so the increase over each gap is not one period's count and is left out";
        proposal.set_data("absent", json!("missing"), comment);
    } else if omits_zeros {
        proposal.set_data(
            "absent",
            json!("zero"),
            found + ", and the small counts are never zero",
        );
        proposal.ask(
            "Does a date without a row mean that nothing happened, as is assumed here? If those \
             counts are unknown, the zeros lower the estimated rate: write absent = \"missing\"."
                .into(),
        );
    } else {
        proposal.set_data("absent", json!("missing"), found);
        proposal.ask(
            "Is the count unknown on a date without a row, as is assumed here? If it is zero, \
             leaving it out raises the estimated rate: write absent = \"zero\"."
                .into(),
        );
    }
}

/// Adds `data.harmonics` for a cycle of `period` rows, with at most `period / 2` harmonics. `cycle`
/// names the cycle in the comment.
fn add_harmonics(proposal: &mut Proposal, period: f64, cycle: &str) {
    let count = HARMONICS.min((period / 2.0) as usize);
    let period = if period.fract() == 0.0 {
        json!(period as u64)
    } else {
        json!(period)
    };
    let comment = format!("the series has a pattern over the {cycle}");
    proposal.set_data(
        "harmonics",
        json!({"period": period, "count": count}),
        comment,
    );
}

/// Adds regressors for a yearly season: a factor for the month or quarter, or harmonics for counts
/// and for other frequencies.
fn add_yearly_season(proposal: &mut Proposal, spacing: &Spacing, is_counts: bool) {
    // Counts are often too small to estimate a coefficient for each month. Economic series need
    // one, because tax changes and holidays give them a pattern that two harmonics cannot follow.
    let factor = match spacing.period {
        Period::Month => Some("month"),
        Period::Quarter => Some("quarter"),
        _ => None,
    };
    if let Some(factor) = factor
        && !is_counts
    {
        proposal.set_data(
            "factors",
            json!([factor]),
            "the series has a pattern over the year",
        );
        return;
    }
    let period = match spacing.period {
        Period::Day => YEAR_DAYS,
        Period::TradingDay => YEAR_TRADING_DAYS,
        Period::Week => YEAR_WEEKS,
        _ => spacing.periods_of_a_year().unwrap_or(0) as f64,
    };
    add_harmonics(proposal, period, "year");
}

/// Returns whether a test could be made and its p-value is below `level`.
fn is_below(p_value: Option<f64>, level: f64) -> bool {
    p_value.is_some_and(|p| p < level)
}

/// Adds regressors for each weekly, yearly or daily pattern that is significant in `values`, the
/// series after its transforms.
pub fn describe_seasons(
    proposal: &mut Proposal,
    values: &[f64],
    spacing: &Spacing,
    is_counts: bool,
) {
    let seasons = Seasons::of(values, spacing);
    if is_below(seasons.weekly, LEVEL_FOR_WEEK_OR_DAY) {
        proposal.set_data(
            "factors",
            json!(["weekday"]),
            "the series differs by the day of the week",
        );
    }
    let level = if is_counts || spacing.frequent {
        LEVEL_FOR_YEAR
    } else {
        LEVEL_IF_PERHAPS_ADJUSTED
    };
    if is_below(seasons.yearly, level) {
        add_yearly_season(proposal, spacing, is_counts);
    }
    if let Some(rows) = spacing.rows_of_a_day()
        && is_below(seasons.daily, LEVEL_FOR_WEEK_OR_DAY)
    {
        add_harmonics(proposal, rows as f64, "day");
    }
}

/// Adds `model.seasonal`, for a model that has a seasonal component in its state, if `values` (the
/// series after its transforms) show a significant pattern. The pattern is weekly for daily data,
/// and yearly for monthly or quarterly data.
pub fn describe_seasonal_state(proposal: &mut Proposal, values: &[f64], spacing: &Spacing) {
    let seasons = Seasons::of(values, spacing);
    let has_year = is_below(seasons.yearly, LEVEL_IF_PERHAPS_ADJUSTED);
    let (length, cycle) = match spacing.period {
        Period::Day if is_below(seasons.weekly, LEVEL_FOR_WEEK_OR_DAY) => (7, "week"),
        Period::Month if has_year => (12, "year"),
        Period::Quarter if has_year => (4, "year"),
        _ => return,
    };
    let comment = format!("the series has a pattern over the {cycle}");
    proposal
        .lines
        .push(Line::new("model", "seasonal", json!(length), comment));
}
