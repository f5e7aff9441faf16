//! Warnings about values that a model can be fitted to but that are probably data errors: extreme
//! returns, unadjusted stock splits and stale prices. Each warning names the likely cause.
//!
//! The robust z-score of a return is (return − median) / robust sd, where the robust standard
//! deviation is 1.4826 times the median absolute deviation (MAD).

use super::{Dataset, Series, SeriesMeasure};
use crate::remark::Remark;
use crate::stats;
use crate::text::{self, format_significant};

/// A return is an outlier if its robust z-score exceeds this in magnitude. The worst days of stock
/// indices from 1999 to 2018 stay under 15.
const OUTLIER_Z_SCORE: f64 = 20.0;
/// The lower threshold on the robust z-score that applies if the price also roughly halves or
/// doubles, as in the most common stock split.
const SPLIT_Z_SCORE: f64 = 10.0;
/// A price that is multiplied or divided by more than this factor in one period looks like a stock
/// split.
const MIN_SPLIT_FACTOR: f64 = 1.8;
/// The ratio of the standard deviation of a normal distribution to its median absolute deviation.
const SD_PER_MAD: f64 = 1.4826;
/// The number of non-zero returns needed for a usable robust standard deviation.
const MIN_RETURNS: usize = 20;
/// The number of consecutive zero returns that marks a stale price, which is a week of trading
/// days. Holidays that a vendor fills with the last price are shorter.
const MIN_STALE_RUN: usize = 5;
/// The maximum number of outliers that get a warning each. More warnings would bury the first.
const MAX_OUTLIER_WARNINGS: usize = 5;

/// The checker of one series of y for suspect returns. It holds the series before and after its
/// transforms.
pub struct ReturnChecker<'a> {
    pub data: &'a Dataset,
    /// The untransformed column, as the file has it.
    pub column: &'a [f64],
    /// The series after its transforms and scale, but before a final demeaning.
    pub series: &'a Series,
}

/// Robust estimates of the centre and the standard deviation of the non-zero returns.
struct RobustSummary {
    median: f64,
    robust_sd: f64,
}

impl ReturnChecker<'_> {
    /// Returns a warning for each outlying return, and one for a stale price. Returns none unless
    /// the series looks like returns.
    pub fn warnings(&self) -> Vec<Remark> {
        let Some(summary) = self.robust_summary() else {
            return Vec::new();
        };
        let mut warnings = self.outlier_warnings(&summary);
        warnings.extend(self.stale_price_warning());
        warnings.into_iter().map(Remark::Warning).collect()
    }

    /// Returns the median and robust standard deviation of the non-zero returns. Zeros are left out
    /// so that a stale price does not make every move look extreme. Returns `None` for levels and
    /// counts, whose jumps and zeros are not signs of errors.
    fn robust_summary(&self) -> Option<RobustSummary> {
        let mut nonzero_values = stats::non_missing(&self.series.values);
        nonzero_values.retain(|&value| value != 0.0);
        if nonzero_values.len() < MIN_RETURNS
            || nonzero_values
                .iter()
                .all(|&value| value > 0.0 && value.fract() == 0.0)
        {
            return None;
        }
        let median = stats::median(&nonzero_values);
        let deviations: Vec<f64> = nonzero_values
            .iter()
            .map(|value| (value - median).abs())
            .collect();
        let robust_sd = SD_PER_MAD * stats::median(&deviations);
        // A column that was not differenced may already hold returns. It is taken to if it has
        // negative values and its median is near zero.
        let is_centred_on_zero =
            median.abs() < 0.5 * robust_sd && nonzero_values.iter().any(|&value| value < 0.0);
        let are_returns = self.series.measure != SeriesMeasure::Value || is_centred_on_zero;
        (are_returns && robust_sd > 0.0).then_some(RobustSummary { median, robust_sd })
    }

    /// Returns the last non-missing value of the column before `period`, or NaN if there is none.
    fn price_before(&self, period: usize) -> f64 {
        self.column[..period]
            .iter()
            .copied()
            .rfind(|value| !value.is_nan())
            .unwrap_or(f64::NAN)
    }

    /// Returns a warning for each outlying return, up to `MAX_OUTLIER_WARNINGS`, and then one that
    /// counts the rest. A jump and its immediate reversal share one warning.
    fn outlier_warnings(&self, summary: &RobustSummary) -> Vec<String> {
        let values = &self.series.values;
        let z_score = |t: usize| (values[t] - summary.median) / summary.robust_sd;
        let is_outlier = |&t: &usize| {
            z_score(t).abs() > OUTLIER_Z_SCORE
                || (z_score(t).abs() > SPLIT_Z_SCORE && self.looks_like_a_split(t))
        };
        let mut outliers = (0..values.len()).filter(is_outlier).peekable();
        let mut warnings = Vec::new();
        while let Some(t) = outliers.next() {
            if warnings.len() == MAX_OUTLIER_WARNINGS {
                let more = text::format_count(1 + outliers.count(), "more period");
                warnings.push(format!(
                    "{} has similarly extreme values in {more}",
                    self.series.describe()
                ));
                break;
            }
            let next_observed = (t + 1..values.len()).find(|&later| !values[later].is_nan());
            let is_reversed = next_observed.is_some_and(|next| self.is_jump_reversed(t, next));
            if is_reversed {
                outliers.next_if(|&next| Some(next) == next_observed);
            }
            warnings.push(format!(
                "{}: {} is {}, an outlier of {:.0} robust standard deviations that will strongly \
                 influence the fit. {}",
                self.data.format_location(t),
                self.series.describe(),
                format_significant(values[t], 4),
                z_score(t).abs(),
                self.cause_and_remedy(t, is_reversed)
            ));
        }
        warnings
    }

    /// Returns whether the price at `next` has reversed more than half of its jump at `period`.
    fn is_jump_reversed(&self, period: usize, next: usize) -> bool {
        let before = self.price_before(period);
        let undone =
            (self.column[next] - before).abs() < 0.5 * (self.column[period] - before).abs();
        self.series.measure != SeriesMeasure::Value && undone
    }

    fn looks_like_a_split(&self, period: usize) -> bool {
        let ratio = self.column[period] / self.price_before(period);
        self.series.measure == SeriesMeasure::Return && ratio.max(1.0 / ratio) > MIN_SPLIT_FACTOR
    }

    /// Returns the part of an outlier's warning that gives its likely cause and the remedy. A jump
    /// that `is_reversed` suggests one wrong value, and a lasting jump suggests a split or a change
    /// of units.
    fn cause_and_remedy(&self, period: usize, is_reversed: bool) -> String {
        let value = text::format_exact(self.column[period]);
        if is_reversed || self.series.measure == SeriesMeasure::Value {
            return format!(
                "If the value {value} is a mistake, correct it or set data.missing = \
                 [\"{value}\"]. If it is real, keep it: leaving it out understates the risk"
            );
        }
        let start_setting = match &self.data.time {
            Some(times) => format!("data.from = \"{}\"", times.format(period)),
            None => format!("data.first_row = {}", self.data.file_rows[period]),
        };
        format!(
            "The column jumps from {} to {value}. Unless the jump is real, the cause is an \
             unadjusted split or a change of units. Name an adjusted column in data.y, or start \
             after the jump with {start_setting}. Excluding a real jump understates the risk",
            text::format_exact(self.price_before(period))
        )
    }

    /// Returns a warning about the longest run of zero returns, if it has at least `MIN_STALE_RUN`
    /// periods. A missing value does not end a run.
    fn stale_price_warning(&self) -> Option<String> {
        let values = &self.series.values;
        let observed: Vec<usize> = (0..values.len()).filter(|&t| !values[t].is_nan()).collect();
        let runs: Vec<&[usize]> = observed
            .split(|&t| values[t] != 0.0)
            .filter(|run| run.len() >= MIN_STALE_RUN)
            .collect();
        let longest = runs.iter().rev().max_by_key(|run| run.len())?;
        let others = match runs.len() - 1 {
            0 => String::new(),
            count => format!(", with {} elsewhere", text::format_count(count, "such run")),
        };
        Some(format!(
            "{}: {} is exactly zero for {} consecutive periods from this row{others}. The likely \
             cause is a stale price, which the model would read as a spell with no risk. Set \
             data.zeros = \"missing\" to treat zeros as missing observations. That leaves out \
             real zeros too, which overstates the variance if there are many",
            self.data.format_location(longest[0]),
            self.series.describe(),
            longest.len()
        ))
    }
}

/// Returns a warning if a percentage change of `values` would be taken from a negative base, which
/// gives it the wrong sign.
pub fn negative_base_warning(data: &Dataset, name: &str, values: &[f64]) -> Option<Remark> {
    let last = values.iter().rposition(|value| !value.is_nan())?;
    let negative: Vec<usize> = (0..last).filter(|&t| values[t] < 0.0).collect();
    let first = *negative.first()?;
    Some(Remark::Warning(format!(
        "{}: `{name}` is {}, and a \"percent-change\" from a negative base has the wrong sign ({} \
         in all). If the series can cross zero, set data.transform = \"diff\". If the value is a \
         mistake, list it under data.missing",
        data.format_location(first),
        text::format_exact(values[first]),
        text::format_count(negative.len(), "period")
    )))
}
