//! Detection of sentinel codes, such as −999, that data providers write in place of a missing
//! value.
//!
//! The program only warns about a suspected code. It reads the code as a number unless the user
//! lists it under `data.missing`.

use crate::remark::Remark;
use crate::{stats, text};

/// The missing-value codes used by NOAA, the Fama–French data library, surveys and data loggers.
const COMMON_CODES: [f64; 30] = [
    -9.0, -9.9, -9.99, -9.999, -99.0, -99.9, -99.99, -99.999, -999.0, -999.9, -999.99, -9999.0,
    -9999.9, -9999.99, -99999.0, -999999.0, -777.0, -888.0, -7777.0, -8888.0, -32768.0, 99.9,
    99.99, 999.0, 999.9, 9999.0, 9999.9, 99999.0, 999999.0, 1e20,
];
/// A code at or below this value is so unlikely as a real value that `NARROW_MARGIN` is enough to
/// isolate it. Any other code needs `WIDE_MARGIN`.
const LARGE_NEGATIVE_CODE: f64 = -99.0;
/// A large negative code is isolated if every other value is above this fraction of the code.
const NARROW_MARGIN: f64 = 0.9;
/// A small negative code or a positive code is isolated if the other values reach less than this
/// fraction of the way from zero to the code.
const WIDE_MARGIN: f64 = 0.5;
/// A positive code is suspect only if the column has at least this many other distinct values.
/// Positive codes such as 99.99 are also prices, and a price list has few distinct values.
const MIN_DISTINCT_VALUES: usize = 10;
/// A negative code within the range of the data is suspect if it is at least this many times as
/// frequent as each of its neighbouring values. In rounded data the neighbours are repeated as
/// often as the code.
const MIN_FREQUENCY_RATIO: usize = 5;
/// The number of distinct values on each side of a code with which its frequency is compared.
const NEIGHBOURS: usize = 5;

/// Returns whether `value` equals `code`, either exactly or after the code is rounded to single
/// precision.
pub fn is_code(value: f64, code: f64) -> bool {
    value == code || value == f64::from(code as f32)
}

/// Returns the common missing-value code that `value` equals, if there is one.
pub fn matching_code(value: f64) -> Option<f64> {
    COMMON_CODES.into_iter().find(|&code| is_code(value, code))
}

/// Returns whether `code`, which occurs `count` times, lies well outside the range of the sorted
/// values `others`.
fn is_isolated(code: f64, count: usize, others: &[f64]) -> bool {
    // In a column that holds nothing but codes, only the negative ones are suspect.
    let (Some(&smallest), Some(&largest)) = (others.first(), others.last()) else {
        return code < 0.0;
    };
    if code <= LARGE_NEGATIVE_CODE {
        smallest > NARROW_MARGIN * code
    } else if code < 0.0 {
        // A single −9 among small integers of both signs is just a large fall.
        smallest > WIDE_MARGIN * code && (count > 1 || code.fract() != 0.0 || smallest >= 0.0)
    } else {
        largest < WIDE_MARGIN * code
            && others.chunk_by(|a, b| a == b).count() >= MIN_DISTINCT_VALUES
    }
}

/// Returns whether a negative `code`, which occurs `count` times, is much more frequent than its
/// neighbours among the sorted values `others`.
fn is_unusually_frequent(code: f64, count: usize, others: &[f64]) -> bool {
    let (below, above) = others.split_at(others.partition_point(|&value| value < code));
    let below = below.chunk_by(|a, b| a == b).rev().take(NEIGHBOURS);
    let above = above.chunk_by(|a, b| a == b).take(NEIGHBOURS);
    let max_neighbour_count = below.chain(above).map(<[f64]>::len).max().unwrap_or(1);
    code < 0.0 && count >= MIN_FREQUENCY_RATIO * max_neighbour_count
}

/// Returns a warning for each code that the column `name` appears to use for missing values.
pub fn warnings(name: &str, values: &[f64]) -> Vec<Remark> {
    let mut codes: Vec<f64> = values
        .iter()
        .filter_map(|&value| matching_code(value))
        .collect();
    if codes.is_empty() {
        return Vec::new();
    }
    codes.sort_by(f64::total_cmp);
    let mut others = stats::non_missing(values);
    others.retain(|&value| matching_code(value).is_none());
    others.sort_by(f64::total_cmp);
    let mut warnings = Vec::new();
    for run in codes.chunk_by(|a, b| a == b) {
        if is_isolated(run[0], run.len(), &others)
            || is_unusually_frequent(run[0], run.len(), &others)
        {
            let code = text::format_exact(run[0]);
            warnings.push(Remark::Warning(format!(
                "`{name}` holds {code} in {} of {}. That value is often a code for a missing \
                 value, but it is read as a number. If it is such a code, set data.missing = \
                 [\"{code}\"]",
                run.len(),
                text::format_count(values.len(), "row")
            )));
        }
    }
    warnings
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns 400 values that fill the range from `low` to `high` evenly, rounded to `decimals`
    /// places.
    fn values_between(low: f64, high: f64, decimals: i32) -> Vec<f64> {
        let unit = 10f64.powi(decimals);
        // The fractional parts of the multiples of the golden ratio spread evenly from 0 to 1.
        let value = |t: u32| low + (high - low) * (f64::from(t) * 0.618_034).fract();
        (0..400).map(|t| (value(t) * unit).round() / unit).collect()
    }

    /// Returns whether a warning is given after `count` copies of `code` are added to `values`.
    fn is_detected(mut values: Vec<f64>, code: f64, count: usize) -> bool {
        values.extend(vec![code; count]);
        !warnings("y", &values).is_empty()
    }

    #[test]
    fn codes_are_detected_outside_and_inside_the_range_of_the_data() {
        // A code outside the range can be found from a single occurrence. One inside the range must
        // be much more frequent than its neighbours.
        assert!(is_detected(values_between(0.0, 8.0, 2), -9.99, 1));
        assert!(is_detected(values_between(0.0, 8.0, 2), -9.99, 600));
        assert!(is_detected(values_between(-25.0, 20.0, 2), -9.99, 12));
        assert!(is_detected(values_between(-25.0, 20.0, 1), -9.9, 40));
        assert!(is_detected(values_between(0.0, 30.0, 0), -9.0, 1));
        assert!(is_detected(values_between(-20.0, 90.0, 1), 9999.9, 3));
        assert!(is_detected(
            values_between(0.0, 8.0, 2),
            f64::from(-99.9f32),
            2
        ));
    }

    #[test]
    fn ordinary_values_that_equal_a_code_are_not_flagged() {
        assert!(!is_detected(values_between(-25.0, 20.0, 2), -9.99, 2));
        assert!(!is_detected(values_between(-12.0, 12.0, 0), -9.0, 10));
        assert!(!is_detected(values_between(-4.0, 4.0, 0), -9.0, 1));
        assert!(!is_detected(values_between(-500.0, 500.0, 0), -99.0, 2));
        assert!(!is_detected(values_between(60.0, 120.0, 2), 99.99, 100));
        assert!(!is_detected(vec![49.0; 20], 99.99, 100));
        // Returns under a daily limit of 10% pile up on both sides of −9.99.
        let limited = [values_between(-9.0, 9.0, 2), vec![-10.0; 9], vec![-9.98; 4]].concat();
        assert!(!is_detected(limited, -9.99, 8));
    }
}
