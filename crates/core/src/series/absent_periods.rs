//! Counting of the periods that have no row in the data file, and the notices and warnings that
//! tell the user how those periods are treated.
//!
//! The time grid is the regular sequence of periods on which the rows lie. A period is closed if
//! the series normally has no rows on that weekday or at that hour, and is open otherwise.

use super::{AbsentRowPolicy, Dataset, TimeGrid, TimeKind, Times, Transform};
use crate::remark::Remark;
use crate::{stats, text};

/// If the smallest value of a weekly or longer count series is between one and this number, the
/// file has probably omitted the periods whose count was zero.
const NEAR_ZERO_COUNT: f64 = 3.0;
/// Integers whose correlation with the time between rows exceeds this value are taken to be
/// durations, not counts. A duration in trading days differs from the calendar time only across
/// weekends and holidays.
const MIN_DURATION_CORRELATION: f64 = 0.9;
/// A running total increases in at least this fraction of its non-zero changes. Its decreases are
/// taken to be corrections.
const MIN_INCREASING_FRACTION: f64 = 0.9;

/// A summary of the periods of a time grid that have no row in the file.
pub struct AbsentPeriods {
    grid: TimeGrid,
    /// The number of absent periods. If absent periods are skipped, those on days when the series
    /// is closed (such as weekends) are not counted.
    count: usize,
    /// The time of the first absent period.
    first_time: f64,
}

/// Returns whether a column is a running total that its first transform differences into amounts
/// per period.
pub fn is_running_total(values: &[f64], transforms: &[Transform]) -> bool {
    if transforms.first() != Some(&Transform::Diff) {
        return false;
    }
    let changes = stats::differences(&stats::non_missing(values));
    let increases = changes.iter().filter(|&&change| change > 0.0).count();
    let nonzero_changes = changes.iter().filter(|&&change| change != 0.0).count();
    increases > 0 && increases as f64 >= MIN_INCREASING_FRACTION * nonzero_changes as f64
}

/// Returns whether the values look like durations: each is roughly proportional to the time since
/// the previous row, or to the time until the next.
fn are_durations(values: &[f64], times: &Times) -> bool {
    let time_steps = stats::differences(&times.values);
    let correlation = |values: &[f64]| {
        let centre = stats::mean(values);
        let products: Vec<f64> = (values.iter().zip(&time_steps))
            .map(|(value, time_step)| (value - centre) * time_step)
            .collect();
        stats::mean(&products) / (stats::variance(values) * stats::variance(&time_steps)).sqrt()
    };
    correlation(&values[1..]) > MIN_DURATION_CORRELATION
        || correlation(&values[..time_steps.len()]) > MIN_DURATION_CORRELATION
}

impl AbsentPeriods {
    /// Summarises the periods that have been inserted into `data`. Returns `None` if there are
    /// none.
    pub fn inserted(data: &Dataset, grid: TimeGrid) -> Option<Self> {
        let is_absent = |&row: &u32| row == Dataset::ABSENT_ROW;
        Some(Self {
            grid,
            count: data.file_rows.iter().filter(|row| is_absent(row)).count(),
            first_time: data.period_key(data.file_rows.iter().position(is_absent)?),
        })
    }

    /// Summarises the periods that are absent between the rows of `data`. Returns `None` if there
    /// are none. If only closed periods, such as nights and weekends, are absent, the summary has a
    /// count of zero.
    pub fn skipped(data: &Dataset, grid: TimeGrid) -> Option<Self> {
        Self::between_rows(data, grid).or_else(|| {
            let every_period = Self::between_rows(data, grid.always_open())?;
            Some(Self {
                grid,
                count: 0,
                ..every_period
            })
        })
    }

    /// Summarises the open periods of `grid` that are absent between the rows of `data`. Returns
    /// `None` if there are none, or if the grid has intraday sessions.
    fn between_rows(data: &Dataset, grid: TimeGrid) -> Option<Self> {
        let clock = data.clock();
        let mut count = 0;
        let mut first = None;
        for &[time, next] in data.time.as_ref()?.values.array_windows() {
            // The count includes the period of the row at `time`, which is not absent.
            let absent = grid.count_open_periods(time, next, clock)? - 1;
            if absent > 0 {
                count += absent as usize;
                first = first.or_else(|| grid.open_periods_after(time, clock).next());
            }
        }
        Some(Self {
            grid,
            count,
            first_time: first?,
        })
    }

    /// Returns the start of a message, which says how many periods are absent and which is the
    /// first.
    fn describe(&self, data: &Dataset) -> String {
        let kind = data.clock().kind;
        let first = Times {
            kind,
            values: vec![self.first_time],
        };
        let periods = match self.count {
            0 => "some days or hours".into(),
            count => text::format_count(count, "period"),
        };
        format!(
            "{} has no row for {periods} of its {} calendar (the first is {})",
            data.source,
            self.grid.describe(kind),
            first.format(0)
        )
    }

    /// Returns the clause of a message that says what `policy` does with absent periods.
    fn describe_policy(policy: AbsentRowPolicy) -> &'static str {
        match policy {
            AbsentRowPolicy::Missing => {
                "each of them is kept as a period with a missing observation"
            }
            AbsentRowPolicy::Zero => "each of them is read as zero",
            AbsentRowPolicy::Skip => "the rows are treated as consecutive periods",
        }
    }

    /// Returns a notice that says which periods are absent and what `policy` does with them.
    pub fn notice(&self, data: &Dataset, policy: AbsentRowPolicy) -> Remark {
        let treatment = Self::describe_policy(policy);
        Remark::Notice(format!(
            "{}; {treatment} (data.absent)",
            self.describe(data)
        ))
    }

    /// Returns the name of the first series of y that holds counts and whose zeros may be the
    /// absent rows. `transforms` holds the transforms of each series of y, which have not yet been
    /// applied.
    fn count_series_lacking_zeros<'a>(
        &self,
        data: &'a Dataset,
        transforms: &[Vec<Transform>],
    ) -> Option<&'a str> {
        let times = data.time.as_ref()?;
        for (series, transforms) in data.y.iter().zip(transforms) {
            let mut amounts = stats::non_missing(&series.values);
            if is_running_total(&series.values, transforms) {
                amounts = stats::differences(&amounts);
                amounts.retain(|&change| change >= 0.0);
            } else if !transforms.is_empty() || are_durations(&series.values, times) {
                continue;
            }
            let are_counts = (amounts.iter()).all(|&value| value >= 0.0 && value.fract() == 0.0);
            let may_lack_zeros =
                if self.grid.is_weekly_or_longer() || times.kind == TimeKind::Number {
                    (1.0..=NEAR_ZERO_COUNT).contains(&stats::min(amounts))
                } else {
                    true
                };
            if are_counts && may_lack_zeros {
                return Some(&series.name);
            }
        }
        None
    }

    /// Returns the remark to show if the user has not set `data.absent`, so that `policy` is the
    /// default. Skipped periods get no remark if the series has closed periods, as trading days do,
    /// or has rows for fewer than half of its periods, unless it holds counts.
    pub fn remark_for_default_policy(
        &self,
        data: &Dataset,
        policy: AbsentRowPolicy,
        transforms: &[Vec<Transform>],
    ) -> Option<Remark> {
        if let Some(name) = self.count_series_lacking_zeros(data, transforms) {
            return Some(Remark::Warning(format!(
                "{}; {}. `{name}` holds counts, so if the counts in those periods were zero, \
                 leaving them out overstates the rate. Set data.absent = \"zero\" if nothing \
                 happened then, \"missing\" if nothing was recorded, or \"skip\" if those periods \
                 do not belong to the series",
                self.describe(data),
                Self::describe_policy(policy)
            )));
        }
        if policy != AbsentRowPolicy::Skip {
            return Some(self.notice(data, policy));
        }
        if !self
            .grid
            .covers_majority_of_periods(&data.time.as_ref()?.values, data.clock())
        {
            return None;
        }
        Some(Remark::Warning(format!(
            "{}. Lags, differences and latent states treat the rows as consecutive periods, \
             ignoring the gaps. Set data.absent = \"missing\" to keep those periods as missing \
             observations, \"zero\" if y was zero in them, or \"skip\" if they do not belong to \
             the series",
            self.describe(data)
        )))
    }
}
