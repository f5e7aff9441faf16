//! Heuristics that classify a data column as prices, a rate, counts and so on, from its name, its
//! values and its dates.
//!
//! The name decides if the values agree with it. Otherwise whole numbers are tested for being
//! counts, and the remaining columns are classified by their statistics. These terms are used:
//!
//! - A *topic* is a kind of quantity that a keyword in the name or the labels refers to.
//! - The *von Neumann ratio* is the mean squared change over the variance, here of the ranks. It is
//!   near 0 for a random walk and near 2 for independent values. A *smooth* series has a low ratio.
//! - A *high-frequency* series has periods of a week or less.
//! - A *step rate* is an interest rate that stays constant between rare changes.

use super::column_content::{ColumnClassification, ColumnContent};
use super::column_statistics::ColumnStatistics;
use super::row_spacing::{RowPeriod, RowSpacing};
use super::seasonality::SeasonalityPValues;
use crate::config::column_topics::{ColumnTopic, find_topics};

/// The von Neumann ratio below which a series of any length is smooth. Prices lie below it.
const SMOOTH_VON_NEUMANN_RATIO: f64 = 0.25;
/// The von Neumann ratio above which no series is smooth. Durations lie above it.
const ROUGH_VON_NEUMANN_RATIO: f64 = 0.8;
/// The von Neumann ratio above which a series is close to white noise. Returns lie above it.
const NOISE_VON_NEUMANN_RATIO: f64 = 1.4;
/// The constant c in the smoothness limit c / n for a short series of n values. The von Neumann
/// ratio of a random walk is about 6 / n, and seldom above this limit.
const RANDOM_WALK_RATIO_BOUND: f64 = 30.0;
/// The upper limit on the median absolute log change of a price index. It holds even where a season
/// makes the index rough.
const MAX_INDEX_LOG_CHANGE: f64 = 0.02;
/// The share of the periods in which a series must rise to count as trending.
pub const MIN_TREND_RISING_SHARE: f64 = 0.7;
/// The ratio of the maximum to the minimum above which a series in the range of rates may count as
/// trending.
const MIN_TREND_FACTOR: f64 = 1.5;
/// The ratio of the maximum to the minimum above which a series that is too large for a rate may
/// count as trending. Output per head rises by this factor in twenty years.
const MIN_TREND_FACTOR_OF_LARGE_VALUES: f64 = 1.15;
/// The minimum coefficient of variation of durations. That of exponential durations is 1.
const MIN_DURATION_VARIATION: f64 = 0.4;
/// The coefficient of variation above which a volume is skewed enough to need logarithms. A column
/// that only its labels call a price must vary by less than this to be classified by them.
const MIN_VOLUME_VARIATION: f64 = 0.25;
/// The upper end of the range of rates, in percent. Outside periods of high inflation rates stay
/// below it, while most prices and indices lie above it.
const MAX_TYPICAL_RATE: f64 = 25.0;
/// The largest median of a rate that is quoted in whole numbers. A spread in basis points stays
/// below it, and larger whole numbers are more likely to count people.
const MAX_INTEGER_RATE: f64 = 1_000.0;
/// The largest number of decimals to which rates are quoted. Small exchange rates are quoted to
/// more.
const MAX_RATE_DECIMALS: usize = 3;
/// The share of unchanged periods above which a rate is a step rate. A market yield near zero is
/// unchanged on up to half of the days, and an administered rate on more than this share. A series
/// that is unchanged this often is not taken as a running total of amounts either.
const STEP_RATE_UNCHANGED_SHARE: f64 = 0.6;
/// The upper limit on the median absolute daily change of a yield, in percentage points. That
/// change is usually a few basis points, and is below this limit even in a crisis.
const MAX_DAILY_RATE_CHANGE: f64 = 0.08;
/// The largest number of letters in a stock ticker.
const MAX_TICKER_LETTERS: usize = 5;
/// The largest share of negative values that a count series may have. Such values are corrections
/// of earlier counts.
const MAX_NEGATIVE_COUNT_SHARE: f64 = 0.03;
/// The minimum number of rises for each fall in a running total.
const MIN_RISES_PER_FALL: f64 = 10.0;
/// The upper limit on the sum of the falls of a running total, as a share of the sum of its rises.
const MAX_FALL_TO_RISE_RATIO: f64 = 0.3;
/// The number of values that a running total needs to be recognised without help from its name. A
/// random walk of this length is unlikely to rise throughout by chance.
const MIN_RUNNING_TOTAL_ROWS: usize = 12;
/// The median below which whole numbers are taken as counts, because they are too coarse for a
/// price or an index.
const SMALL_COUNT_MEDIAN: f64 = 20.0;
/// The median above which whole numbers are as often rounded amounts as counts.
const LARGE_COUNT_MEDIAN: f64 = 1_000.0;
/// The minimum dispersion index (variance around the local level over the mean) of counts. The
/// index of counts is about 1 or more, so this limit leaves a wide margin.
const MIN_COUNT_DISPERSION: f64 = 0.3;
/// The upper limit on the median absolute daily log return of a traded price, which holds even for
/// bitcoin. For longer periods it is multiplied by the square root of the number of days.
const MAX_DAILY_MEDIAN_RETURN: f64 = 0.025;
/// The upper limit on the median absolute log return of a traded price, however long the period.
const MAX_MEDIAN_RETURN: f64 = 0.1;
/// The lower limit on the median absolute daily log return of shares and commodities.
const MIN_DAILY_MEDIAN_RETURN: f64 = 0.003;
/// The range of the lag-one autocorrelation of a traded price's returns. The lower end allows for
/// bid-ask bounce, and the upper end for prices that are monthly averages.
const RETURN_AUTOCORRELATION_RANGE: std::ops::Range<f64> = -0.25..0.35;
/// The range of the variance ratio (Lo and MacKinlay 1988) of a traded price's returns. The lower
/// end allows for bid-ask bounce, and the upper end for prices that are monthly averages.
const RETURN_VARIANCE_RATIO_RANGE: std::ops::Range<f64> = 0.4..2.5;
/// The significance level at which a season counts as evidence against a price. It is very low, so
/// that a price is not found to be seasonal by chance.
const CLEAR_SEASON_SIGNIFICANCE_LEVEL: f64 = 1e-4;

/// The classifier of one column, which holds its values, statistics and dates, and the topics of
/// its name and labels.
pub struct ColumnClassifier<'a> {
    /// The value in each row, or NaN where it is missing.
    pub values: &'a [f64],
    pub statistics: &'a ColumnStatistics,
    pub spacing: &'a RowSpacing,
    /// The topics that the column's name refers to.
    name_topics: Vec<ColumnTopic>,
    /// The topics that the column's labels refer to. The labels are its other header cells, the
    /// text in its rows and the file's name.
    label_topics: Vec<ColumnTopic>,
    /// Whether the name is a few capital letters, like a stock ticker.
    is_ticker: bool,
}

impl<'a> ColumnClassifier<'a> {
    /// Creates the classifier of a column. `labels` are the texts around the column, which carry
    /// less weight than its `name`.
    pub fn new(
        name: &str,
        labels: &[String],
        values: &'a [f64],
        statistics: &'a ColumnStatistics,
        spacing: &'a RowSpacing,
    ) -> Self {
        Self {
            values,
            statistics,
            spacing,
            name_topics: find_topics(name),
            is_ticker: (2..=MAX_TICKER_LETTERS).contains(&name.len())
                && name.chars().all(|c| c.is_ascii_uppercase()),
            label_topics: labels.iter().flat_map(|label| find_topics(label)).collect(),
        }
    }

    /// Returns whether the column's name refers to `topic`.
    fn name_has_topic(&self, topic: ColumnTopic) -> bool {
        self.name_topics.contains(&topic)
    }

    /// Returns whether the name refers to `topic` or, if the name refers to no topic at all,
    /// whether the labels do.
    fn has_topic(&self, topic: ColumnTopic) -> bool {
        self.name_has_topic(topic)
            || (self.name_topics.is_empty() && self.label_topics.contains(&topic))
    }

    /// Returns whether the von Neumann ratio is as low as that of a random walk of this length.
    fn is_smooth(&self) -> bool {
        let limit = (RANDOM_WALK_RATIO_BOUND / self.statistics.count as f64)
            .clamp(SMOOTH_VON_NEUMANN_RATIO, ROUGH_VON_NEUMANN_RATIO);
        self.statistics.von_neumann_ratio < limit
    }

    /// Returns whether the series is close to white noise and has negative values, as returns do.
    fn is_noise_with_negatives(&self) -> bool {
        self.statistics.von_neumann_ratio > NOISE_VON_NEUMANN_RATIO && self.statistics.min < 0.0
    }

    /// Returns whether the series has a highly significant yearly, weekly or daily pattern.
    fn has_clear_season(&self) -> bool {
        SeasonalityPValues::compute(self.values, self.spacing)
            .any_significant(CLEAR_SEASON_SIGNIFICANCE_LEVEL)
    }

    /// Returns whether the series has a highly significant yearly pattern.
    fn has_clear_yearly_season(&self) -> bool {
        let p_values = SeasonalityPValues::compute(self.values, self.spacing);
        p_values
            .yearly
            .is_some_and(|p| p < CLEAR_SEASON_SIGNIFICANCE_LEVEL)
    }

    /// Returns whether the series is positive, rises in most periods, and has a maximum that is
    /// well above its minimum.
    fn has_upward_trend(&self) -> bool {
        let statistics = self.statistics;
        let factor = if self.is_in_range_of_rates() {
            MIN_TREND_FACTOR
        } else {
            MIN_TREND_FACTOR_OF_LARGE_VALUES
        };
        statistics.min > 0.0
            && statistics.changes.rising_share > MIN_TREND_RISING_SHARE
            && statistics.max > factor * statistics.min
    }

    /// Returns whether the median is small enough in absolute value for a rate in percent.
    fn is_in_range_of_rates(&self) -> bool {
        self.statistics.median.abs() < MAX_TYPICAL_RATE
    }

    /// Returns the square root of the number of days in a period, which is the factor by which the
    /// size of returns grows. It is 1 for intraday and undated rows.
    fn sqrt_days_per_period(&self) -> f64 {
        self.spacing.median_step.unwrap_or(1.0).max(1.0).sqrt()
    }

    /// Returns whether the series is smooth, and its log changes are as small and as unpredictable
    /// as those of a traded price.
    fn moves_like_a_price(&self) -> bool {
        let max_median_return =
            (MAX_DAILY_MEDIAN_RETURN * self.sqrt_days_per_period()).min(MAX_MEDIAN_RETURN);
        self.is_smooth()
            && self.statistics.log_changes.as_ref().is_some_and(|changes| {
                changes.median_absolute < max_median_return
                    && RETURN_AUTOCORRELATION_RANGE.contains(&changes.autocorrelation)
                    && RETURN_VARIANCE_RATIO_RANGE.contains(&changes.variance_ratio)
            })
    }

    /// Returns whether the series is a cumulative total. It must be non-negative and seldom fall,
    /// and its name, its frequency or a start near zero must support that reading.
    fn is_running_total(&self) -> bool {
        let statistics = self.statistics;
        let changes = &statistics.changes;
        let seldom_falls = statistics.min >= 0.0
            && MIN_RISES_PER_FALL * changes.falling_share <= changes.rising_share
            // A total that restarts each year or season falls by as much as it rises, so it is
            // recognised only by its name.
            && (changes.fall_to_rise_ratio < MAX_FALL_TO_RISE_RATIO || self.name_has_topic(ColumnTopic::Cumulative));
        if !seldom_falls || self.name_has_topic(ColumnTopic::Incidence) {
            return false;
        }
        // Monthly and slower aggregates also rise throughout, but their first value is far above
        // their first changes.
        let starts_near_zero = statistics.first <= changes.max_early_change.max(0.0);
        let has_supporting_topic =
            self.has_topic(ColumnTopic::Cumulative) || self.has_topic(ColumnTopic::Count);
        has_supporting_topic
            || (statistics.count >= MIN_RUNNING_TOTAL_ROWS
                && (self.spacing.is_high_frequency || starts_near_zero))
    }

    /// Returns which kind of rate the column holds, given that it holds one.
    ///
    /// It is a percentage other than an interest rate if its name or labels say so, or if it has a
    /// yearly season, which interest rates lack. It is a step rate if it is unchanged in most
    /// periods, or if its dates are sparse and irregular, as in a list of rate changes.
    fn rate_content(&self) -> ColumnContent {
        if self.has_topic(ColumnTopic::Percentage) || self.has_clear_yearly_season() {
            return ColumnContent::Percentage;
        }
        let is_list_of_changes =
            self.spacing.period == RowPeriod::Irregular && !self.spacing.is_high_frequency;
        // A column that is called a policy rate needs only half the share of unchanged periods.
        let unchanged_share_limit = if self.has_topic(ColumnTopic::PolicyRate) {
            STEP_RATE_UNCHANGED_SHARE / 2.0
        } else {
            STEP_RATE_UNCHANGED_SHARE
        };
        if self.statistics.changes.zero_share > unchanged_share_limit || is_list_of_changes {
            ColumnContent::StepRate
        } else {
            ColumnContent::Rate
        }
    }

    /// Returns the content of a column of volumes, which is treated as a plain level if it varies
    /// too little to need logarithms.
    fn volume_content(&self) -> ColumnContent {
        if self.statistics.coefficient_of_variation > MIN_VOLUME_VARIATION {
            ColumnContent::Volumes
        } else {
            ColumnContent::Level
        }
    }

    /// Classifies a column whose name or labels refer to a rate. Returns `None` if they do not, or
    /// if the values contradict them.
    fn classify_named_rate(&self) -> Option<ColumnClassification> {
        let statistics = self.statistics;
        if statistics.is_integer_valued() && self.has_topic(ColumnTopic::Count) {
            return None;
        }
        let names_a_price =
            self.name_has_topic(ColumnTopic::Price) || self.name_has_topic(ColumnTopic::Index);
        if self.name_has_topic(ColumnTopic::Rate) {
            let is_too_large = names_a_price
                || (statistics.is_integer_valued() && statistics.median > MAX_INTEGER_RATE);
            return (self.is_in_range_of_rates() || !is_too_large)
                .then(|| self.rate_content().unambiguous());
        }
        if !self.is_in_range_of_rates() || statistics.is_integer_valued() {
            return None;
        }
        // Data vendors give a yield the heading `Close` or `Price`, and identify it only in a title
        // or in the file's name.
        let labels_refer_to_rate = self.label_topics.contains(&ColumnTopic::Rate);
        if labels_refer_to_rate && names_a_price && statistics.min > 0.0 {
            return Some(self.rate_content().with_alternative(ColumnContent::Prices));
        }
        let is_quoted_as_a_rate =
            statistics.decimals <= MAX_RATE_DECIMALS || !self.spacing.is_high_frequency;
        let may_be_rate = self.has_topic(ColumnTopic::PossibleRate) && !names_a_price;
        if self.has_topic(ColumnTopic::Rate) || (may_be_rate && is_quoted_as_a_rate) {
            return Some(self.rate_content().unambiguous());
        }
        None
    }

    /// Classifies the column by its name and labels, where the values agree with them. A column of
    /// noise with negative values is also classified here, as returns. Returns `None` if the values
    /// must decide.
    fn classify_by_name(&self) -> Option<ColumnClassification> {
        let statistics = self.statistics;
        if statistics.min > 0.0 && self.name_has_topic(ColumnTopic::Duration) {
            return Some(ColumnContent::Durations.unambiguous());
        }
        if statistics.min >= 0.0 && self.name_has_topic(ColumnTopic::Volume) {
            return Some(self.volume_content().unambiguous());
        }
        // Monthly or yearly growth and inflation rates can be as rough as returns.
        let is_low_frequency_percentage =
            self.has_topic(ColumnTopic::Percentage) && !self.spacing.is_high_frequency;
        if self.is_noise_with_negatives()
            && !statistics.is_integer_valued()
            && !is_low_frequency_percentage
        {
            return Some(ColumnContent::Returns.unambiguous());
        }
        if self.name_has_topic(ColumnTopic::Logarithm) {
            let is_of_price =
                self.name_has_topic(ColumnTopic::Price) || self.name_has_topic(ColumnTopic::Index);
            if is_of_price && self.is_smooth() {
                return Some(ColumnContent::Logarithm.unambiguous());
            }
            return Some(ColumnContent::Level.unambiguous());
        }
        if let Some(rate) = self.classify_named_rate() {
            return Some(rate);
        }
        if self.name_has_topic(ColumnTopic::Count) && statistics.is_integer_valued() {
            return None;
        }
        if self.name_has_topic(ColumnTopic::Measurement) {
            return Some(ColumnContent::Level.unambiguous());
        }
        let is_price_index = self.has_topic(ColumnTopic::Index) && !self.spacing.is_high_frequency;
        if self.name_has_topic(ColumnTopic::Price) && !is_price_index && statistics.median > 0.0 {
            return Some(ColumnContent::Prices.unambiguous());
        }
        let is_quoted_in_fractions = statistics.min > 0.0 && !statistics.is_integer_valued();
        let has_low_variation = statistics.coefficient_of_variation < MIN_VOLUME_VARIATION;
        if self.has_topic(ColumnTopic::Price)
            && self.spacing.is_high_frequency
            && is_quoted_in_fractions
            && has_low_variation
        {
            return Some(ColumnContent::Prices.unambiguous());
        }
        let is_positive_level = (statistics.log_changes.as_ref()).is_some_and(|changes| {
            self.is_smooth() || changes.median_absolute < MAX_INDEX_LOG_CHANGE
        });
        if self.has_topic(ColumnTopic::Index)
            && is_positive_level
            && !self.has_topic(ColumnTopic::Count)
        {
            if self.spacing.is_high_frequency {
                return Some(ColumnContent::Prices.unambiguous());
            }
            if statistics.max > MAX_TYPICAL_RATE || self.has_upward_trend() {
                return Some(ColumnContent::Index.unambiguous());
            }
        }
        if self.name_has_topic(ColumnTopic::Index) {
            return Some(ColumnContent::Level.unambiguous());
        }
        None
    }

    /// Classifies a column of whole numbers that are seldom or never negative. These may be counts,
    /// cumulative counts, or rounded prices or amounts.
    fn classify_integers(&self) -> ColumnClassification {
        let statistics = self.statistics;
        if self.is_running_total() {
            if self.has_topic(ColumnTopic::Cumulative)
                || statistics.count >= 3 * MIN_RUNNING_TOTAL_ROWS
            {
                return ColumnContent::CumulativeCounts.unambiguous();
            }
            return ColumnContent::CumulativeCounts.with_alternative(ColumnContent::Counts);
        }
        if self.has_topic(ColumnTopic::Count) || statistics.median < SMALL_COUNT_MEDIAN {
            return ColumnContent::Counts.unambiguous();
        }
        let is_large = statistics.median > LARGE_COUNT_MEDIAN;
        let has_trading_days = self.spacing.period == RowPeriod::TradingDay;
        if has_trading_days && is_large && !self.moves_like_a_price() {
            return self
                .volume_content()
                .with_alternative(ColumnContent::Counts);
        }
        // Counts have no common divisor above 1, and are at least as noisy as a Poisson variable.
        let is_rounded = statistics.common_divisor > 1.0;
        let is_underdispersed = statistics.dispersion_index < MIN_COUNT_DISPERSION;
        let grows_steadily = is_large && self.has_upward_trend() && !self.spacing.is_high_frequency;
        if is_rounded || grows_steadily {
            return self.classify_by_values().content.unambiguous();
        }
        if self.has_clear_season() {
            return ColumnContent::Counts.unambiguous();
        }
        if self.moves_like_a_price() || is_underdispersed {
            let content = self.classify_by_values().content;
            if has_trading_days {
                return content.unambiguous();
            }
            return content.with_alternative(ColumnContent::Counts);
        }
        if is_large {
            ColumnContent::Counts.with_alternative(ColumnContent::Volumes)
        } else {
            ColumnContent::Counts.unambiguous()
        }
    }

    /// Classifies a smooth series whose periods are weeks or shorter.
    fn classify_smooth_high_frequency(&self) -> ColumnClassification {
        let statistics = self.statistics;
        let is_small = statistics.max < MAX_TYPICAL_RATE && !statistics.is_integer_valued();
        // There are no log changes if some value is zero or negative, which rules out a price.
        let Some(log_changes) = &statistics.log_changes else {
            let content = if is_small {
                self.rate_content()
            } else {
                ColumnContent::Level
            };
            return content.unambiguous();
        };
        if self.has_topic(ColumnTopic::Price) {
            return ColumnContent::Prices.unambiguous();
        }
        // Auctions and reserve periods give money market rates a weekly pattern, so for values in
        // the range of rates only a yearly season counts.
        let has_season = if is_small {
            self.has_clear_yearly_season()
        } else {
            self.has_clear_season()
        };
        if has_season {
            return ColumnContent::Level.unambiguous();
        }
        if is_small && self.rate_content() == ColumnContent::StepRate {
            return ColumnContent::StepRate.unambiguous();
        }
        // A low variance ratio means that the series reverts to its mean, as a price seldom does.
        if log_changes.variance_ratio < RETURN_VARIANCE_RATIO_RANGE.start {
            return ColumnContent::Level.with_alternative(ColumnContent::Prices);
        }
        if !is_small {
            return ColumnContent::Prices.unambiguous();
        }
        // Small values that move like a rate are taken as one, although they may be prices.
        // Differencing does little harm to a cheap share, but log returns are useless for a yield
        // near zero.
        let moves_like_a_rate = statistics.changes.median_absolute
            < MAX_DAILY_RATE_CHANGE * self.sqrt_days_per_period();
        if statistics.decimals <= MAX_RATE_DECIMALS && moves_like_a_rate && !self.is_ticker {
            ColumnContent::Rate.with_alternative(ColumnContent::Prices)
        } else {
            ColumnContent::Prices.with_alternative(ColumnContent::Rate)
        }
    }

    /// Classifies a smooth series whose periods are longer than a week, such as months.
    fn classify_smooth_low_frequency(&self) -> ColumnClassification {
        let statistics = self.statistics;
        if statistics.max < MAX_TYPICAL_RATE && self.rate_content() == ColumnContent::StepRate {
            return ColumnContent::StepRate.unambiguous();
        }
        if self.has_upward_trend() {
            return ColumnContent::Index.unambiguous();
        }
        let min_median_return = MIN_DAILY_MEDIAN_RETURN * self.sqrt_days_per_period();
        let is_volatile = (statistics.log_changes.as_ref())
            .is_some_and(|changes| changes.median_absolute > min_median_return);
        if !is_volatile || !self.moves_like_a_price() || self.has_clear_season() {
            return ColumnContent::Level.unambiguous();
        }
        // The size of the values is judged by both their median and the last one. A rate may have
        // been high during a past inflation, and a price that is adjusted for splits starts low.
        if !self.is_in_range_of_rates() || statistics.last > MAX_TYPICAL_RATE {
            ColumnContent::Prices.unambiguous()
        } else if self.is_ticker {
            ColumnContent::Prices.with_alternative(ColumnContent::Level)
        } else {
            ColumnContent::Level.unambiguous()
        }
    }

    /// Classifies a column that does not hold counts, from its values and dates.
    fn classify_by_values(&self) -> ColumnClassification {
        let statistics = self.statistics;
        if self.is_noise_with_negatives() {
            return ColumnContent::Returns.unambiguous();
        }
        if self.is_running_total() && statistics.changes.zero_share < STEP_RATE_UNCHANGED_SHARE {
            return ColumnContent::CumulativeAmounts.unambiguous();
        }
        if self.is_smooth() && self.spacing.is_high_frequency {
            return self.classify_smooth_high_frequency();
        }
        if self.is_smooth() {
            return self.classify_smooth_low_frequency();
        }
        if statistics.min > 0.0
            && statistics.von_neumann_ratio > ROUGH_VON_NEUMANN_RATIO
            && statistics.coefficient_of_variation > MIN_DURATION_VARIATION
        {
            return ColumnContent::Durations.unambiguous();
        }
        ColumnContent::Level.unambiguous()
    }

    /// Returns whether the values could be counts: whole numbers, of which at most a few are
    /// negative corrections.
    pub fn may_be_counts(&self) -> bool {
        self.statistics.is_integer_valued()
            && self.statistics.negative_share <= MAX_NEGATIVE_COUNT_SHARE
    }

    /// Classifies a column as counts or cumulative counts. It is used when the user has chosen a
    /// count model.
    pub fn classify_as_counts(&self) -> ColumnClassification {
        if self.is_running_total() {
            ColumnContent::CumulativeCounts.unambiguous()
        } else {
            ColumnContent::Counts.unambiguous()
        }
    }

    /// Returns the most likely content of the column, with any alternative that the evidence leaves
    /// open. The name decides where the values agree with it.
    pub fn classify(&self) -> ColumnClassification {
        if let Some(classification) = self.classify_by_name() {
            classification
        } else if self.may_be_counts() {
            self.classify_integers()
        } else {
            self.classify_by_values()
        }
    }
}
