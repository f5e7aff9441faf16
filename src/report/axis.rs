//! Numeric and date axes for charts, with ticks at round values.
//!
//! `Axis` implements the coordinate traits of the `plotters` crate. On a date axis, values are days
//! since 1 January 1970.

use std::ops::Range;

use jiff::civil::Date;
use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};
use tractable_core::series::time::{days_from_date, month_number};
use tractable_core::series::{TimeKind, Times};
use tractable_core::text;

/// The maximum number of ticks on an axis. More can arise only from rounding error, in a range of
/// almost zero width.
const MAX_TICKS: usize = 50;

/// A labelled position on an axis.
#[derive(Clone)]
struct Tick {
    value: f64,
    label: String,
}

/// A horizontal or vertical chart axis: its range in data units, and its ticks.
#[derive(Clone)]
pub struct Axis {
    range: Range<f64>,
    ticks: Vec<Tick>,
}

/// Returns the multiples of `step` in `range`, including its ends, up to `MAX_TICKS` of them.
fn multiples_in_range(range: &Range<f64>, step: f64) -> impl Iterator<Item = f64> + use<> {
    ((range.start / step).ceil() as i64..=(range.end / step).floor() as i64)
        .take(MAX_TICKS)
        .map(move |i| i as f64 * step)
}

/// Returns the smallest number that is at least `value` and is 1, 2 or 5 times a power of ten.
pub fn round_up_to_1_2_5(value: f64) -> f64 {
    let power = 10f64.powf(value.log10().floor());
    power
        * [1.0, 2.0, 5.0]
            .into_iter()
            .find(|factor| factor * power >= value)
            .unwrap_or(10.0)
}

/// Returns ticks at the starts of months or years from the month of `first` to that of `last`, at
/// least about `min_spacing_days` apart.
fn month_ticks(first: Date, last: Date, min_spacing_days: f64) -> Vec<Tick> {
    // Year labels are short, so their ticks may be a little closer together.
    let step_years = round_up_to_1_2_5(0.7 * min_spacing_days / 365.25).max(1.0);
    let step_months = [1.0, 2.0, 3.0, 6.0]
        .into_iter()
        .find(|months| months * 30.4 >= min_spacing_days)
        .unwrap_or(12.0 * step_years);
    // `month` counts months from January of the year zero.
    let tick = |month: f64| {
        let date = Date::new((month / 12.0) as i16, (month % 12.0) as i8 + 1, 1).ok()?;
        Some(Tick {
            value: days_from_date(date),
            label: date
                .strftime(if step_months >= 12.0 { "%Y" } else { "%Y-%m" })
                .to_string(),
        })
    };
    multiples_in_range(&(month_number(first)..month_number(last)), step_months)
        .filter_map(tick)
        .collect()
}

/// Returns ticks at round numbers of minutes, hours or days. Their labels are long, so the spacing
/// is at least 1.3 times `min_spacing_days`.
fn day_ticks(range: &Range<f64>, min_spacing_days: f64) -> Vec<Tick> {
    let intraday_steps = [1.0, 5.0, 15.0, 60.0, 180.0, 360.0, 720.0]
        .into_iter()
        .map(|minutes| minutes / 1_440.0);
    let step_days = intraday_steps
        .chain([1.0, 2.0, 7.0, 14.0])
        .find(|&step_days| step_days >= 1.3 * min_spacing_days)
        .unwrap_or(28.0);
    let tick = |days: f64| {
        // A timestamp counts microseconds. It is rounded here to a whole second.
        let timestamp = Times {
            kind: TimeKind::Timestamp,
            values: vec![(days * 86_400.0).round() * 1e6],
        }
        .format(0);
        Tick {
            value: days,
            // In `YYYY-MM-DD HH:MM:SS`, bytes 5..16 are `MM-DD HH:MM` and bytes 0..10 are the date.
            label: timestamp
                .get(if step_days < 1.0 { 5..16 } else { 0..10 })
                .unwrap_or_default()
                .to_string(),
        }
    };
    multiples_in_range(range, step_days).map(tick).collect()
}

impl Axis {
    /// Creates a numeric axis with up to about `max_ticks` ticks, which are all integers if
    /// `integer_ticks` is set.
    pub fn numeric(range: Range<f64>, max_ticks: usize, integer_ticks: bool) -> Self {
        let step = round_up_to_1_2_5((range.end - range.start) / max_ticks as f64)
            .max(f64::from(integer_ticks));
        // Labels keep one digit more than is needed to tell neighbouring ticks apart. Rounding to
        // that many removes floating-point noise, as in 0.30000000000000004.
        let significant_digits = (range.start.abs().max(range.end.abs()) / step)
            .log10()
            .floor() as i32
            + 2;
        let label = |value: f64| {
            let rounded: f64 = text::format_significant(value, significant_digits.clamp(1, 15))
                .parse()
                .unwrap_or(value);
            if rounded.abs() >= 1e6 && significant_digits < 5 {
                format!("{rounded:e}")
            } else {
                text::format_exact(rounded)
            }
        };
        Self {
            ticks: multiples_in_range(&range, step)
                .map(|value| Tick {
                    value,
                    label: label(value),
                })
                .collect(),
            range,
        }
    }

    /// Creates a date axis with up to about `max_ticks` ticks. `range` is in days since 1
    /// January 1970.
    pub fn dates(range: Range<f64>, max_ticks: usize) -> Self {
        let min_spacing_days = (range.end - range.start) / max_ticks as f64;
        let end_dates = Times {
            kind: TimeKind::Date,
            values: vec![range.start, range.end],
        }
        .dates()
        .unwrap_or_default();
        let mut ticks = match end_dates[..] {
            [first, last] if min_spacing_days > 14.0 => month_ticks(first, last, min_spacing_days),
            _ => {
                return Self {
                    ticks: day_ticks(&range, min_spacing_days),
                    range,
                };
            }
        };
        // The start of the first month may lie before the range.
        ticks.retain(|tick| tick.value >= range.start);
        Self { range, ticks }
    }

    /// Returns an axis with the same range and no ticks.
    pub fn without_ticks(self) -> Self {
        Self {
            ticks: Vec::new(),
            ..self
        }
    }

    /// Returns the number of characters in the longest tick label.
    pub fn max_label_length(&self) -> usize {
        self.ticks
            .iter()
            .map(|tick| tick.label.len())
            .max()
            .unwrap_or(0)
    }
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (start_pixel, end_pixel): (i32, i32)) -> i32 {
        let fraction =
            ((value - self.range.start) / (self.range.end - self.range.start)).clamp(0.0, 1.0);
        start_pixel + (fraction * f64::from(end_pixel - start_pixel)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        // `plotters` asks for "light" points to draw minor grid lines, and these axes have none.
        if hint.weight().allow_light_points() {
            return Vec::new();
        }
        self.ticks.iter().map(|tick| tick.value).collect()
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, value: &f64) -> String {
        self.ticks
            .iter()
            .find(|tick| tick.value == *value)
            .map(|tick| tick.label.clone())
            .unwrap_or_default()
    }
}
