//! Numbers that data libraries write for a missing value, and how they are told from real values.

use crate::remark::Remark;
use crate::stats;
use crate::text;

/// Codes of NOAA, the Fama-French library, surveys and loggers.
const CODES: [f64; 30] = [
    -9.0, -9.9, -9.99, -9.999, -99.0, -99.9, -99.99, -99.999, -999.0, -999.9, -999.99, -9999.0,
    -9999.9, -9999.99, -99999.0, -999999.0, -777.0, -888.0, -7777.0, -8888.0, -32768.0, 99.9,
    99.99, 999.0, 999.9, 9999.0, 9999.9, 99999.0, 999999.0, 1e20,
];
/// A code of this size or more is so unlikely a value that a tenth of it is gap enough. A smaller or
/// a positive one must be twice as far from zero as any other value.
const LARGE_NEGATIVE_CODE: f64 = -99.0;
const NARROW_MARGIN: f64 = 0.9;
const WIDE_MARGIN: f64 = 0.5;
/// Positive codes are also prices, such as 99.99. They are suspect only beside this many distinct
/// values, which a price list lacks.
const LEAST_DISTINCT: usize = 10;
/// A negative code among the other values is suspect if it is this many times as frequent as each of
/// the `NEIGHBOURS` nearest distinct values on either side. Rounded data repeat those as often.
const SPIKE_RATIO: usize = 5;
const NEIGHBOURS: usize = 5;

/// Whether a value is a code, also after a file has rounded that to single precision.
pub fn is_code(value: f64, code: f64) -> bool {
    value == code || value == f64::from(code as f32)
}

/// The usual code for a missing value that `value` equals, if there is one.
pub fn code_of(value: f64) -> Option<f64> {
    CODES.into_iter().find(|&code| is_code(value, code))
}

/// Whether `code` lies well beyond the sorted `others`.
fn is_isolated(code: f64, count: usize, others: &[f64]) -> bool {
    let (Some(&least), Some(&most)) = (others.first(), others.last()) else {
        return code < 0.0;
    };
    if code <= LARGE_NEGATIVE_CODE {
        least > NARROW_MARGIN * code
    } else if code < 0.0 {
        // One −9 among small whole numbers of both signs is just a large fall.
        least > WIDE_MARGIN * code && (count > 1 || code.fract() != 0.0 || least >= 0.0)
    } else {
        most < WIDE_MARGIN * code && others.chunk_by(|a, b| a == b).count() >= LEAST_DISTINCT
    }
}

/// Whether `code` is much more frequent than the values near it among the sorted `others`.
fn is_spike(code: f64, count: usize, others: &[f64]) -> bool {
    let (below, above) = others.split_at(others.partition_point(|&value| value < code));
    let below = below.chunk_by(|a, b| a == b).rev().take(NEIGHBOURS);
    let above = above.chunk_by(|a, b| a == b).take(NEIGHBOURS);
    let commonest = below.chain(above).map(<[f64]>::len).max().unwrap_or(1);
    code < 0.0 && count >= SPIKE_RATIO * commonest
}

/// A warning for each code that the column `name` seems to use for a missing value.
pub fn warnings(name: &str, values: &[f64]) -> Vec<Remark> {
    let mut found: Vec<f64> = values.iter().filter_map(|&value| code_of(value)).collect();
    if found.is_empty() {
        return Vec::new();
    }
    found.sort_by(f64::total_cmp);
    let mut others = stats::present(values);
    others.retain(|&value| code_of(value).is_none());
    others.sort_by(f64::total_cmp);
    let mut warnings = Vec::new();
    for run in found.chunk_by(|a, b| a == b) {
        if is_isolated(run[0], run.len(), &others) || is_spike(run[0], run.len(), &others) {
            let code = text::exact(run[0]);
            warnings.push(Remark::Warning(format!(
                "`{name}` holds {code}, which often marks a missing value, in {} of {}. It is read \
                 as a number. If it is such a mark, set data.missing = [\"{code}\"]",
                run.len(),
                text::count(values.len(), "row")
            )));
        }
    }
    warnings
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 400 values that fill the range from `low` to `high`, rounded to some decimals.
    fn spread(low: f64, high: f64, decimals: i32) -> Vec<f64> {
        let unit = 10f64.powi(decimals);
        let value = |t: u32| low + (high - low) * (f64::from(t) * 0.618_034).fract();
        (0..400).map(|t| (value(t) * unit).round() / unit).collect()
    }

    fn is_noticed(mut values: Vec<f64>, code: f64, count: usize) -> bool {
        values.extend(vec![code; count]);
        !warnings("y", &values).is_empty()
    }

    #[test]
    fn codes_are_noticed_beyond_the_data_and_among_them() {
        assert!(is_noticed(spread(0.0, 8.0, 2), -9.99, 1));
        assert!(is_noticed(spread(0.0, 8.0, 2), -9.99, 600));
        assert!(is_noticed(spread(-25.0, 20.0, 2), -9.99, 12));
        assert!(is_noticed(spread(-25.0, 20.0, 1), -9.9, 40));
        assert!(is_noticed(spread(0.0, 30.0, 0), -9.0, 1));
        assert!(is_noticed(spread(-20.0, 90.0, 1), 9999.9, 3));
        assert!(is_noticed(spread(0.0, 8.0, 2), f64::from(-99.9f32), 2));
    }

    #[test]
    fn ordinary_values_that_equal_a_code_are_not() {
        assert!(!is_noticed(spread(-25.0, 20.0, 2), -9.99, 2));
        assert!(!is_noticed(spread(-12.0, 12.0, 0), -9.0, 10));
        assert!(!is_noticed(spread(-4.0, 4.0, 0), -9.0, 1));
        assert!(!is_noticed(spread(-500.0, 500.0, 0), -99.0, 2));
        assert!(!is_noticed(spread(60.0, 120.0, 2), 99.99, 100));
        assert!(!is_noticed(vec![49.0; 20], 99.99, 100));
        // Returns under a daily limit of 10% pile up on both sides of −9.99.
        let limited = [spread(-9.0, 9.0, 2), vec![-10.0; 9], vec![-9.98; 4]].concat();
        assert!(!is_noticed(limited, -9.99, 8));
    }
}
