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

use super::content::{Classification, Content};
use super::season::Seasons;
use super::spacing::{Period, Spacing};
use super::statistics::Statistics;
use super::vocabulary::{Topic, topics};

/// The von Neumann ratio below which a series of any length is smooth. Prices lie below it.
const SMOOTH: f64 = 0.25;
/// The von Neumann ratio above which no series is smooth. Durations lie above it.
const ROUGH: f64 = 0.8;
/// The von Neumann ratio above which a series is close to white noise. Returns lie above it.
const UNPREDICTABLE: f64 = 1.4;
/// The constant c in the smoothness limit c / n for a short series of n values. The von Neumann
/// ratio of a random walk is about 6 / n, and seldom above this limit.
const RANDOM_WALK_RATIO: f64 = 30.0;
/// The upper limit on the median absolute log change of a price index. It holds even where a season
/// makes the index rough.
const LARGEST_INDEX_CHANGE: f64 = 0.02;
/// The share of the periods in which a series must rise to count as trending.
const RISING_SHARE: f64 = 0.7;
/// The ratio of the maximum to the minimum above which a series in the range of rates may count as
/// trending.
const TREND_FACTOR: f64 = 1.5;
/// The ratio of the maximum to the minimum above which a series that is too large for a rate may
/// count as trending. Output per head rises by this factor in twenty years.
const TREND_FACTOR_OF_LARGE_VALUES: f64 = 1.15;
/// The minimum coefficient of variation of durations. That of exponential durations is 1.
const LEAST_DURATION_VARIATION: f64 = 0.4;
/// The coefficient of variation above which a volume is skewed enough to need logarithms. A column
/// that only its labels call a price must vary by less than this to be classified by them.
const LEAST_VOLUME_VARIATION: f64 = 0.25;
/// The upper end of the range of rates, in percent. Outside periods of high inflation rates stay
/// below it, while most prices and indices lie above it.
const HIGHEST_USUAL_RATE: f64 = 25.0;
/// The largest median of a rate that is quoted in whole numbers. A spread in basis points stays
/// below it, and larger whole numbers are more likely to count people.
const HIGHEST_WHOLE_RATE: f64 = 1_000.0;
/// The largest number of decimals to which rates are quoted. Small exchange rates are quoted to
/// more.
const RATE_DECIMALS: usize = 3;
/// The share of unchanged periods above which a rate is a step rate. A market yield near zero is
/// unchanged on up to half of the days, and an administered rate on more than this share. A series
/// that is unchanged this often is not taken as a running total of amounts either.
const STEP_SHARE: f64 = 0.6;
/// The upper limit on the median absolute daily change of a yield, in percentage points. That
/// change is usually a few basis points, and is below this limit even in a crisis.
const LARGEST_DAILY_RATE_CHANGE: f64 = 0.08;
/// The largest number of letters in a stock ticker.
const TICKER_LETTERS: usize = 5;
/// The largest share of negative values that a count series may have. Such values are corrections
/// of earlier counts.
const MOST_CORRECTIONS: f64 = 0.03;
/// The minimum number of rises for each fall in a running total.
const RISES_PER_FALL: f64 = 10.0;
/// The upper limit on the sum of the falls of a running total, as a share of the sum of its rises.
const MOST_FALL_TO_RISE: f64 = 0.3;
/// The number of values that a running total needs to be recognised without help from its name. A
/// random walk of this length is unlikely to rise throughout by chance.
const LEAST_TOTAL_ROWS: usize = 12;
/// The median below which whole numbers are taken as counts, because they are too coarse for a
/// price or an index.
const SMALL_COUNT: f64 = 20.0;
/// The median above which whole numbers are as often rounded amounts as counts.
const LARGE_COUNT: f64 = 1_000.0;
/// The minimum dispersion index (variance around the local level over the mean) of counts. The
/// index of counts is about 1 or more, so this limit leaves a wide margin.
const LEAST_COUNT_DISPERSION: f64 = 0.3;
/// The upper limit on the median absolute daily log return of a traded price, which holds even for
/// bitcoin. For longer periods it is multiplied by the square root of the number of days.
const LARGEST_DAILY_RETURN: f64 = 0.025;
/// The upper limit on the median absolute log return of a traded price, however long the period.
const LARGEST_RETURN: f64 = 0.1;
/// The lower limit on the median absolute daily log return of shares and commodities.
const SMALLEST_DAILY_RETURN: f64 = 0.003;
/// The range of the lag-one autocorrelation of a traded price's returns. The lower end allows for
/// bid-ask bounce, and the upper end for prices that are monthly averages.
const RETURN_AUTOCORRELATIONS: std::ops::Range<f64> = -0.25..0.35;
/// The range of the variance ratio (Lo and MacKinlay 1988) of a traded price's returns. The lower
/// end allows for bid-ask bounce, and the upper end for prices that are monthly averages.
const RETURN_VARIANCE_RATIOS: std::ops::Range<f64> = 0.4..2.5;
/// The significance level at which a season counts as evidence against a price. It is very low, so
/// that a price is not found to be seasonal by chance.
const CLEAR_SEASON: f64 = 1e-4;

/// The classifier of one column, which holds its values, statistics and dates, and the topics of
/// its name and labels.
pub struct Evidence<'a> {
    /// The value in each row, or NaN where it is missing.
    pub values: &'a [f64],
    pub statistics: &'a Statistics,
    pub spacing: &'a Spacing,
    /// The topics that the column's name refers to.
    name_topics: Vec<Topic>,
    /// The topics that the column's labels refer to. The labels are its other header cells, the
    /// text in its rows and the file's name.
    label_topics: Vec<Topic>,
    /// Whether the name is a few capital letters, like a stock ticker.
    is_ticker: bool,
}

impl<'a> Evidence<'a> {
    /// Creates the classifier of a column. `labels` are the texts around the column, which carry
    /// less weight than its `name`.
    pub fn new(
        name: &str,
        labels: &[String],
        values: &'a [f64],
        statistics: &'a Statistics,
        spacing: &'a Spacing,
    ) -> Self {
        Self {
            values,
            statistics,
            spacing,
            name_topics: topics(name),
            is_ticker: (2..=TICKER_LETTERS).contains(&name.len())
                && name.chars().all(|c| c.is_ascii_uppercase()),
            label_topics: labels.iter().flat_map(|label| topics(label)).collect(),
        }
    }

    /// Returns whether the column's name refers to `topic`.
    fn name_says(&self, topic: Topic) -> bool {
        self.name_topics.contains(&topic)
    }

    /// Returns whether the name refers to `topic` or, if the name refers to no topic at all,
    /// whether the labels do.
    fn says(&self, topic: Topic) -> bool {
        self.name_says(topic) || (self.name_topics.is_empty() && self.label_topics.contains(&topic))
    }

    /// Returns whether the von Neumann ratio is as low as that of a random walk of this length.
    fn is_smooth(&self) -> bool {
        let limit = (RANDOM_WALK_RATIO / self.statistics.count as f64).clamp(SMOOTH, ROUGH);
        self.statistics.von_neumann_ratio < limit
    }

    /// Returns whether the series is close to white noise and has negative values, as returns do.
    fn is_centred_noise(&self) -> bool {
        self.statistics.von_neumann_ratio > UNPREDICTABLE && self.statistics.min < 0.0
    }

    /// Returns whether the series has a highly significant yearly, weekly or daily pattern.
    fn has_clear_season(&self) -> bool {
        Seasons::of(self.values, self.spacing).any_below(CLEAR_SEASON)
    }

    /// Returns whether the series has a highly significant yearly pattern.
    fn has_clear_yearly_season(&self) -> bool {
        let seasons = Seasons::of(self.values, self.spacing);
        seasons.yearly.is_some_and(|p| p < CLEAR_SEASON)
    }

    /// Returns whether the series is positive, rises in most periods, and has a maximum that is
    /// well above its minimum.
    fn trends(&self) -> bool {
        let statistics = self.statistics;
        let factor = if self.is_in_range_of_rates() {
            TREND_FACTOR
        } else {
            TREND_FACTOR_OF_LARGE_VALUES
        };
        statistics.min > 0.0
            && statistics.changes.rising_share > RISING_SHARE
            && statistics.max > factor * statistics.min
    }

    /// Returns whether the median is small enough in absolute value for a rate in percent.
    fn is_in_range_of_rates(&self) -> bool {
        self.statistics.median.abs() < HIGHEST_USUAL_RATE
    }

    /// Returns the square root of the number of days in a period, which is the factor by which the
    /// size of returns grows. It is 1 for intraday and undated rows.
    fn root_days(&self) -> f64 {
        self.spacing.step.unwrap_or(1.0).max(1.0).sqrt()
    }

    /// Returns whether the series is smooth, and its log changes are as small and as unpredictable
    /// as those of a traded price.
    fn moves_like_a_price(&self) -> bool {
        let largest = (LARGEST_DAILY_RETURN * self.root_days()).min(LARGEST_RETURN);
        self.is_smooth()
            && self.statistics.log_changes.as_ref().is_some_and(|changes| {
                changes.median_size < largest
                    && RETURN_AUTOCORRELATIONS.contains(&changes.autocorrelation)
                    && RETURN_VARIANCE_RATIOS.contains(&changes.variance_ratio)
            })
    }

    /// Returns whether the series is a cumulative total. It must be non-negative and seldom fall,
    /// and its name, its frequency or a start near zero must support that reading.
    fn is_running_total(&self) -> bool {
        let statistics = self.statistics;
        let changes = &statistics.changes;
        let only_rises = statistics.min >= 0.0
            && RISES_PER_FALL * changes.falling_share <= changes.rising_share
            // A total that restarts each year or season falls by as much as it rises, so it is
            // recognised only by its name.
            && (changes.fall_to_rise < MOST_FALL_TO_RISE || self.name_says(Topic::Cumulative));
        if !only_rises || self.name_says(Topic::Incidence) {
            return false;
        }
        // Monthly and slower aggregates also rise throughout, but their first value is far above
        // their first changes.
        let starts_from_nothing = statistics.first <= changes.early_max.max(0.0);
        let is_named = self.says(Topic::Cumulative) || self.says(Topic::Count);
        is_named
            || (statistics.count >= LEAST_TOTAL_ROWS
                && (self.spacing.frequent || starts_from_nothing))
    }

    /// Returns which kind of rate the column holds, given that it holds one.
    ///
    /// It is a percentage other than an interest rate if its name or labels say so, or if it has a
    /// yearly season, which interest rates lack. It is a step rate if it is unchanged in most
    /// periods, or if its dates are sparse and irregular, as in a list of rate changes.
    fn rate(&self) -> Content {
        if self.says(Topic::Percentage) || self.has_clear_yearly_season() {
            return Content::Percentage;
        }
        let is_list_of_changes = self.spacing.period == Period::Irregular && !self.spacing.frequent;
        let step_share = if self.says(Topic::PolicyRate) {
            STEP_SHARE / 2.0
        } else {
            STEP_SHARE
        };
        if self.statistics.changes.zero_share > step_share || is_list_of_changes {
            Content::StepRate
        } else {
            Content::Rate
        }
    }

    /// Returns the content of a column of volumes, which is treated as a plain level if it varies
    /// too little to need logarithms.
    fn volumes(&self) -> Content {
        if self.statistics.coefficient_of_variation > LEAST_VOLUME_VARIATION {
            Content::Volumes
        } else {
            Content::Level
        }
    }

    /// Classifies a column whose name or labels refer to a rate. Returns `None` if they do not, or
    /// if the values contradict them.
    fn named_rate(&self) -> Option<Classification> {
        let statistics = self.statistics;
        if statistics.is_whole() && self.says(Topic::Count) {
            return None;
        }
        let names_a_price = self.name_says(Topic::Price) || self.name_says(Topic::Index);
        if self.name_says(Topic::Rate) {
            let is_too_large =
                names_a_price || (statistics.is_whole() && statistics.median > HIGHEST_WHOLE_RATE);
            return (self.is_in_range_of_rates() || !is_too_large).then(|| self.rate().surely());
        }
        if !self.is_in_range_of_rates() || statistics.is_whole() {
            return None;
        }
        // Data vendors give a yield the heading `Close` or `Price`, and identify it only in a title
        // or in the file's name.
        let labels_say_rate = self.label_topics.contains(&Topic::Rate);
        if labels_say_rate && names_a_price && statistics.min > 0.0 {
            return Some(self.rate().or_perhaps(Content::Prices));
        }
        let is_quoted_as_a_rate = statistics.decimals <= RATE_DECIMALS || !self.spacing.frequent;
        let may_be_rate = self.says(Topic::PossibleRate) && !names_a_price;
        if self.says(Topic::Rate) || (may_be_rate && is_quoted_as_a_rate) {
            return Some(self.rate().surely());
        }
        None
    }

    /// Classifies the column by its name and labels, where the values agree with them. A column of
    /// noise with negative values is also classified here, as returns. Returns `None` if the values
    /// must decide.
    fn by_name(&self) -> Option<Classification> {
        let statistics = self.statistics;
        if statistics.min > 0.0 && self.name_says(Topic::Duration) {
            return Some(Content::Durations.surely());
        }
        if statistics.min >= 0.0 && self.name_says(Topic::Volume) {
            return Some(self.volumes().surely());
        }
        // Monthly or yearly growth and inflation rates can be as rough as returns.
        let is_slow_percentage = self.says(Topic::Percentage) && !self.spacing.frequent;
        if self.is_centred_noise() && !statistics.is_whole() && !is_slow_percentage {
            return Some(Content::Returns.surely());
        }
        if self.name_says(Topic::Logarithm) {
            let is_of_price = self.name_says(Topic::Price) || self.name_says(Topic::Index);
            if is_of_price && self.is_smooth() {
                return Some(Content::Logarithm.surely());
            }
            return Some(Content::Level.surely());
        }
        if let Some(rate) = self.named_rate() {
            return Some(rate);
        }
        if self.name_says(Topic::Count) && statistics.is_whole() {
            return None;
        }
        if self.name_says(Topic::Measurement) {
            return Some(Content::Level.surely());
        }
        let is_price_index = self.says(Topic::Index) && !self.spacing.frequent;
        if self.name_says(Topic::Price) && !is_price_index && statistics.median > 0.0 {
            return Some(Content::Prices.surely());
        }
        let is_quoted_in_fractions = statistics.min > 0.0 && !statistics.is_whole();
        let is_calm = statistics.coefficient_of_variation < LEAST_VOLUME_VARIATION;
        if self.says(Topic::Price) && self.spacing.frequent && is_quoted_in_fractions && is_calm {
            return Some(Content::Prices.surely());
        }
        let is_positive_level = (statistics.log_changes.as_ref())
            .is_some_and(|changes| self.is_smooth() || changes.median_size < LARGEST_INDEX_CHANGE);
        if self.says(Topic::Index) && is_positive_level && !self.says(Topic::Count) {
            if self.spacing.frequent {
                return Some(Content::Prices.surely());
            }
            if statistics.max > HIGHEST_USUAL_RATE || self.trends() {
                return Some(Content::Index.surely());
            }
        }
        if self.name_says(Topic::Index) {
            return Some(Content::Level.surely());
        }
        None
    }

    /// Classifies a column of whole numbers that are seldom or never negative. These may be counts,
    /// cumulative counts, or rounded prices or amounts.
    fn of_whole_numbers(&self) -> Classification {
        let statistics = self.statistics;
        if self.is_running_total() {
            if self.says(Topic::Cumulative) || statistics.count >= 3 * LEAST_TOTAL_ROWS {
                return Content::CumulativeCounts.surely();
            }
            return Content::CumulativeCounts.or_perhaps(Content::Counts);
        }
        if self.says(Topic::Count) || statistics.median < SMALL_COUNT {
            return Content::Counts.surely();
        }
        let is_large = statistics.median > LARGE_COUNT;
        let is_traded = self.spacing.period == Period::TradingDay;
        if is_traded && is_large && !self.moves_like_a_price() {
            return self.volumes().or_perhaps(Content::Counts);
        }
        // Counts have no common divisor above 1, and are at least as noisy as a Poisson variable.
        let is_rounded = statistics.common_divisor > 1.0;
        let is_too_steady = statistics.dispersion_index < LEAST_COUNT_DISPERSION;
        let grows_steadily = is_large && self.trends() && !self.spacing.frequent;
        if is_rounded || grows_steadily {
            return self.by_values().content.surely();
        }
        if self.has_clear_season() {
            return Content::Counts.surely();
        }
        if self.moves_like_a_price() || is_too_steady {
            let content = self.by_values().content;
            if is_traded {
                return content.surely();
            }
            return content.or_perhaps(Content::Counts);
        }
        if is_large {
            Content::Counts.or_perhaps(Content::Volumes)
        } else {
            Content::Counts.surely()
        }
    }

    /// Classifies a smooth series whose periods are weeks or shorter.
    fn of_frequent_levels(&self) -> Classification {
        let statistics = self.statistics;
        let is_small = statistics.max < HIGHEST_USUAL_RATE && !statistics.is_whole();
        let Some(log_changes) = &statistics.log_changes else {
            let content = if is_small {
                self.rate()
            } else {
                Content::Level
            };
            return content.surely();
        };
        if self.says(Topic::Price) {
            return Content::Prices.surely();
        }
        // Auctions and reserve periods give money market rates a weekly pattern, so for values in
        // the range of rates only a yearly season counts.
        let has_season = if is_small {
            self.has_clear_yearly_season()
        } else {
            self.has_clear_season()
        };
        if has_season {
            return Content::Level.surely();
        }
        if is_small && self.rate() == Content::StepRate {
            return Content::StepRate.surely();
        }
        if log_changes.variance_ratio < RETURN_VARIANCE_RATIOS.start {
            return Content::Level.or_perhaps(Content::Prices);
        }
        if !is_small {
            return Content::Prices.surely();
        }
        // Small values that move like a rate are taken as one, although they may be prices.
        // Differencing does little harm to a cheap share, but log returns are useless for a yield
        // near zero.
        let moves_like_a_rate =
            statistics.changes.median_size < LARGEST_DAILY_RATE_CHANGE * self.root_days();
        if statistics.decimals <= RATE_DECIMALS && moves_like_a_rate && !self.is_ticker {
            Content::Rate.or_perhaps(Content::Prices)
        } else {
            Content::Prices.or_perhaps(Content::Rate)
        }
    }

    /// Classifies a smooth series whose periods are longer than a week, such as months.
    fn of_slow_levels(&self) -> Classification {
        let statistics = self.statistics;
        if statistics.max < HIGHEST_USUAL_RATE && self.rate() == Content::StepRate {
            return Content::StepRate.surely();
        }
        if self.trends() {
            return Content::Index.surely();
        }
        let smallest_return = SMALLEST_DAILY_RETURN * self.root_days();
        let is_volatile = (statistics.log_changes.as_ref())
            .is_some_and(|changes| changes.median_size > smallest_return);
        if !is_volatile || !self.moves_like_a_price() || self.has_clear_season() {
            return Content::Level.surely();
        }
        // The size of the values is judged by both their median and the last one. A rate may have
        // been high during a past inflation, and a price that is adjusted for splits starts low.
        if !self.is_in_range_of_rates() || statistics.last > HIGHEST_USUAL_RATE {
            Content::Prices.surely()
        } else if self.is_ticker {
            Content::Prices.or_perhaps(Content::Level)
        } else {
            Content::Level.surely()
        }
    }

    /// Classifies a column that does not hold counts, from its values and dates.
    fn by_values(&self) -> Classification {
        let statistics = self.statistics;
        if self.is_centred_noise() {
            return Content::Returns.surely();
        }
        if self.is_running_total() && statistics.changes.zero_share < STEP_SHARE {
            return Content::CumulativeAmounts.surely();
        }
        if self.is_smooth() && self.spacing.frequent {
            return self.of_frequent_levels();
        }
        if self.is_smooth() {
            return self.of_slow_levels();
        }
        if statistics.min > 0.0
            && statistics.von_neumann_ratio > ROUGH
            && statistics.coefficient_of_variation > LEAST_DURATION_VARIATION
        {
            return Content::Durations.surely();
        }
        Content::Level.surely()
    }

    /// Returns whether the values could be counts: whole numbers, of which at most a few are
    /// negative corrections.
    pub fn may_be_counts(&self) -> bool {
        self.statistics.is_whole() && self.statistics.negative_share <= MOST_CORRECTIONS
    }

    /// Classifies a column as counts or cumulative counts. It is used when the user has chosen a
    /// count model.
    pub fn as_counts(&self) -> Classification {
        if self.is_running_total() {
            Content::CumulativeCounts.surely()
        } else {
            Content::Counts.surely()
        }
    }

    /// Returns the most likely content of the column, with any alternative that the evidence leaves
    /// open. The name decides where the values agree with it.
    pub fn classify(&self) -> Classification {
        if let Some(named) = self.by_name() {
            named
        } else if self.may_be_counts() {
            self.of_whole_numbers()
        } else {
            self.by_values()
        }
    }
}
