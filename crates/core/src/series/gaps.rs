//! Counting of the periods that have no row in the data file, and the notices and warnings that
//! tell the user how those periods are treated.

use super::{Absent, Dataset, TimeGrid, TimeKind, Times, Transform};
use crate::remark::Remark;
use crate::stats;
use crate::text;

/// If the smallest value of a weekly or longer count series is between one and this number, the
/// file has probably omitted the periods whose count was zero.
const SMALL_COUNT: f64 = 3.0;
/// Integers whose correlation with the time between rows exceeds this value are taken to be
/// durations, not counts. A duration in trading days differs from the calendar time only across
/// weekends and holidays.
const DURATION_CORRELATION: f64 = 0.9;
/// A running total increases in at least this fraction of its non-zero changes. Its decreases are
/// taken to be corrections.
const RISING_SHARE: f64 = 0.9;

/// A summary of the periods of a time grid that have no row in the file.
pub struct Gaps {
    grid: TimeGrid,
    /// The number of absent periods. If absent periods are skipped, those on days when the series
    /// is closed (such as weekends) are not counted.
    count: usize,
    /// The time of the first absent period.
    first: f64,
}

/// Returns whether a column is a running total that its first transform differences into amounts
/// per period.
pub fn is_running_total(values: &[f64], transforms: &[Transform]) -> bool {
    if transforms.first() != Some(&Transform::Diff) {
        return false;
    }
    let changes = stats::differences(&stats::present(values));
    let rises = changes.iter().filter(|&&change| change > 0.0).count();
    let moves = changes.iter().filter(|&&change| change != 0.0).count();
    rises > 0 && rises as f64 >= RISING_SHARE * moves as f64
}

/// Returns whether the values look like durations: each is roughly proportional to the time since
/// the previous row, or to the time until the next.
fn are_durations(values: &[f64], times: &Times) -> bool {
    let gaps = stats::differences(&times.values);
    let correlation = |values: &[f64]| {
        let centre = stats::mean(values);
        let products: Vec<f64> = (values.iter().zip(&gaps))
            .map(|(value, gap)| (value - centre) * gap)
            .collect();
        stats::mean(&products) / (stats::variance(values) * stats::variance(&gaps)).sqrt()
    };
    correlation(&values[1..]) > DURATION_CORRELATION
        || correlation(&values[..gaps.len()]) > DURATION_CORRELATION
}

impl Gaps {
    /// Summarises the periods that have been inserted into `data`. Returns `None` if there are
    /// none.
    pub fn inserted(data: &Dataset, grid: TimeGrid) -> Option<Self> {
        let is_absent = |&row: &u32| row == Dataset::ABSENT_ROW;
        Some(Self {
            grid,
            count: data.rows.iter().filter(|row| is_absent(row)).count(),
            first: data.moment(data.rows.iter().position(is_absent)?),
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
            let absent = grid.open_periods_from(time, next, clock)? - 1;
            if absent > 0 {
                count += absent as usize;
                first = first.or_else(|| grid.open_periods_after(time, clock).next());
            }
        }
        Some(Self {
            grid,
            count,
            first: first?,
        })
    }

    /// Returns the start of a message, which says how many periods are absent and which is the
    /// first.
    fn describe(&self, data: &Dataset) -> String {
        let kind = data.clock().kind;
        let first = Times {
            kind,
            values: vec![self.first],
        };
        let periods = match self.count {
            0 => "some days or hours".into(),
            count => text::count(count, "period"),
        };
        format!(
            "{} has no row for {periods} of its {} calendar, first for {}",
            data.source,
            self.grid.describe(kind),
            first.format(0)
        )
    }

    /// Returns the clause of a message that says what `policy` does with absent periods.
    fn treatment(meaning: Absent) -> &'static str {
        match meaning {
            Absent::Missing => "each is kept as a period without an observation",
            Absent::Zero => "each is read as zero",
            Absent::Skip => "the rows count as consecutive periods",
        }
    }

    /// Returns a notice that says which periods are absent and what `policy` does with them.
    pub fn notice(&self, data: &Dataset, meaning: Absent) -> Remark {
        let treatment = Self::treatment(meaning);
        Remark::Notice(format!(
            "{}; {treatment} (data.absent)",
            self.describe(data)
        ))
    }

    /// Returns the name of the first series of y that holds counts and whose zeros may be the
    /// absent rows.
    fn counts_without_zeros<'a>(
        &self,
        data: &'a Dataset,
        transforms: &[Vec<Transform>],
    ) -> Option<&'a str> {
        let times = data.time.as_ref()?;
        for (series, transforms) in data.y.iter().zip(transforms) {
            let mut amounts = stats::present(&series.values);
            if is_running_total(&series.values, transforms) {
                amounts = stats::differences(&amounts);
                amounts.retain(|&change| change >= 0.0);
            } else if !transforms.is_empty() || are_durations(&series.values, times) {
                continue;
            }
            let are_counts = (amounts.iter()).all(|&value| value >= 0.0 && value.fract() == 0.0);
            let may_lack_zeros =
                if self.grid.is_weekly_or_longer() || times.kind == TimeKind::Number {
                    (1.0..=SMALL_COUNT).contains(&stats::min(amounts))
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
    /// default. Trading days and irregular events get no remark unless they are counts.
    pub fn remark_on_default(
        &self,
        data: &Dataset,
        meaning: Absent,
        transforms: &[Vec<Transform>],
    ) -> Option<Remark> {
        if let Some(name) = self.counts_without_zeros(data, transforms) {
            return Some(Remark::Warning(format!(
                "{}; {}. `{name}` holds counts, and leaving out their zeros overstates the rate. \
                 Set data.absent = \"zero\" if nothing happened then, \"missing\" if nothing was \
                 recorded, or \"skip\" if those are no periods",
                self.describe(data),
                Self::treatment(meaning)
            )));
        }
        if meaning != Absent::Skip {
            return Some(self.notice(data, meaning));
        }
        if !self
            .grid
            .has_most_periods(&data.time.as_ref()?.values, data.clock())
        {
            return None;
        }
        Some(Remark::Warning(format!(
            "{}. Lags, differences and a model's states take the rows for consecutive periods. Set \
             data.absent = \"missing\" to keep those periods without an observation, \"zero\" if y \
             was zero in them, or \"skip\" if they are no periods",
            self.describe(data)
        )))
    }
}
