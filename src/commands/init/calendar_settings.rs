//! The settings that `init` proposes from the dates of a series: the meaning of periods that have
//! no row, and the seasonal terms.
//!
//! A *factor* is a set of dummy variables, such as one for each month. A *harmonic* is a pair of
//! sine and cosine regressors. A *high-frequency* series has periods of a week or less.

use serde_json::json;
use tractable_core::text;

use super::column_content::ColumnContent;
use super::column_selection::ColumnProfile;
use super::column_statistics::share_where;
use super::proposed_config::{ConfigLine, ProposedConfig};
use super::row_spacing::{DAYS_PER_YEAR, RowPeriod, RowSpacing};
use super::seasonality::{HARMONICS, SeasonalityPValues};

/// The share of ones from which a count series without any zero is taken to omit its zero rows. A
/// Poisson count with this share of ones is zero in about 1% of the periods.
const MIN_SHARE_OF_ONES: f64 = 0.05;
/// The significance level at which a yearly season is proposed for counts and for daily or weekly
/// series. Most of them have one, and a few needless coefficients cost little.
const YEARLY_SIGNIFICANCE_LEVEL: f64 = 0.05;
/// The significance level of the yearly test for monthly and quarterly economic series. They are
/// often seasonally adjusted, so a season needs more evidence.
const STRICT_YEARLY_SIGNIFICANCE_LEVEL: f64 = 0.001;
/// The significance level for weekly and daily patterns. The data cover many weeks and days, so
/// these tests have ample power.
const SHORT_CYCLE_SIGNIFICANCE_LEVEL: f64 = 0.01;
/// The mean number of weeks in a year.
const WEEKS_PER_YEAR: f64 = 52.18;
/// The number of trading days in a year, on most exchanges.
const TRADING_DAYS_PER_YEAR: f64 = 252.0;

/// Sets `data.absent` for a count series whose dates skip some periods. Those periods are zeros if
/// the file seems to omit zero counts, and missing otherwise. Unless the counts are cumulative, a
/// question asks the user to confirm the choice.
pub fn add_absent_setting(
    proposal: &mut ProposedConfig,
    profile: &ColumnProfile,
    spacing: &RowSpacing,
) {
    let is_cumulative = profile.content() == ColumnContent::CumulativeCounts;
    let omits_zeros = !is_cumulative
        && profile.statistics.zero_share == 0.0
        && share_where(&profile.column.series.values, |count| count == 1.0) >= MIN_SHARE_OF_ONES;
    // Skipped periods are counted only if every period should have a row. Irregular dates that are
    // close together and have no zero count are read as days with the zeros left out.
    let absent_periods = match spacing.period {
        RowPeriod::Undated | RowPeriod::TradingDay | RowPeriod::Intraday => 0,
        RowPeriod::Irregular if !(omits_zeros && spacing.is_high_frequency) => 0,
        _ => spacing.absent_periods(),
    };
    if absent_periods == 0 {
        return;
    }
    let reason = format!(
        "the dates skip {}",
        text::format_count(absent_periods, "period")
    );
    if is_cumulative {
        let comment =
            reason + ", so the increase over each gap covers several periods and is left out";
        proposal.add_data_line("absent", json!("missing"), comment);
    } else if omits_zeros {
        proposal.add_data_line(
            "absent",
            json!("zero"),
            reason
                + ", and the counts are small but never zero, which suggests that the file omits \
                   zeros",
        );
        proposal.add_question(
            "Does a date without a row mean that nothing happened, as is assumed here? If the \
             counts on those dates are unknown, reading them as zero lowers the estimated rate, \
             so write absent = \"missing\"."
                .into(),
        );
    } else {
        proposal.add_data_line("absent", json!("missing"), reason);
        proposal.add_question(
            "Is the count unknown on a date without a row, as is assumed here? If it is really \
             zero, leaving it out raises the estimated rate, so write absent = \"zero\"."
                .into(),
        );
    }
}

/// Adds `data.harmonics` for a cycle of `period` rows, with at most `period / 2` harmonics. `cycle`
/// names the cycle in the comment.
fn add_harmonics(proposal: &mut ProposedConfig, period: f64, cycle: &str) {
    let count = HARMONICS.min((period / 2.0) as usize);
    let period = if period.fract() == 0.0 {
        json!(period as u64)
    } else {
        json!(period)
    };
    let comment = format!("the series has a seasonal pattern over the {cycle}");
    proposal.add_data_line(
        "harmonics",
        json!({"period": period, "count": count}),
        comment,
    );
}

/// Adds regressors for a yearly season: a factor for the month or quarter, or harmonics for counts
/// and for other frequencies.
fn add_yearly_season(proposal: &mut ProposedConfig, spacing: &RowSpacing, is_counts: bool) {
    // Counts are often too small to estimate a coefficient for each month. Economic series need
    // one, because tax changes and holidays give them a pattern that two harmonics cannot follow.
    let factor = match spacing.period {
        RowPeriod::Month => Some("month"),
        RowPeriod::Quarter => Some("quarter"),
        _ => None,
    };
    if let Some(factor) = factor
        && !is_counts
    {
        proposal.add_data_line(
            "factors",
            json!([factor]),
            "the series has a seasonal pattern over the year",
        );
        return;
    }
    let period = match spacing.period {
        RowPeriod::Day => DAYS_PER_YEAR,
        RowPeriod::TradingDay => TRADING_DAYS_PER_YEAR,
        RowPeriod::Week => WEEKS_PER_YEAR,
        _ => spacing.periods_per_year().unwrap_or(0) as f64,
    };
    add_harmonics(proposal, period, "year");
}

/// Returns whether a test could be made and its p-value is below `level`.
fn is_significant(p_value: Option<f64>, level: f64) -> bool {
    p_value.is_some_and(|p| p < level)
}

/// Adds regressors for each weekly, yearly or daily pattern that is significant in `values`, the
/// series after its transforms.
pub fn add_seasonal_regressors(
    proposal: &mut ProposedConfig,
    values: &[f64],
    spacing: &RowSpacing,
    is_counts: bool,
) {
    let p_values = SeasonalityPValues::compute(values, spacing);
    if is_significant(p_values.weekly, SHORT_CYCLE_SIGNIFICANCE_LEVEL) {
        proposal.add_data_line(
            "factors",
            json!(["weekday"]),
            "the series differs by the day of the week",
        );
    }
    let level = if is_counts || spacing.is_high_frequency {
        YEARLY_SIGNIFICANCE_LEVEL
    } else {
        STRICT_YEARLY_SIGNIFICANCE_LEVEL
    };
    if is_significant(p_values.yearly, level) {
        add_yearly_season(proposal, spacing, is_counts);
    }
    if let Some(rows) = spacing.rows_per_day()
        && is_significant(p_values.daily, SHORT_CYCLE_SIGNIFICANCE_LEVEL)
    {
        add_harmonics(proposal, rows as f64, "day");
    }
}

/// Adds `model.seasonal`, for a model that has a seasonal component in its state, if `values` (the
/// series after its transforms) show a significant pattern. The pattern is weekly for daily data,
/// and yearly for monthly or quarterly data.
pub fn add_seasonal_state(proposal: &mut ProposedConfig, values: &[f64], spacing: &RowSpacing) {
    let p_values = SeasonalityPValues::compute(values, spacing);
    let has_yearly_season = is_significant(p_values.yearly, STRICT_YEARLY_SIGNIFICANCE_LEVEL);
    let (length, cycle) = match spacing.period {
        RowPeriod::Day if is_significant(p_values.weekly, SHORT_CYCLE_SIGNIFICANCE_LEVEL) => {
            (7, "week")
        }
        RowPeriod::Month if has_yearly_season => (12, "year"),
        RowPeriod::Quarter if has_yearly_season => (4, "year"),
        _ => return,
    };
    let comment = format!("the series has a seasonal pattern over the {cycle}");
    proposal
        .lines
        .push(ConfigLine::new("model", "seasonal", json!(length), comment));
}
