//! Counting values into bins.

use crate::report::chart::{BLUE, Chart, INK, Ruler};
use tractable_core::stats;

/// A histogram of PIT values, with the range in which a bin of independent uniform ones mostly lies.
pub fn pit_chart(caption: String, pit: &[f64]) -> Chart {
    let present = stats::present(pit);
    // A share of one tenth has a standard deviation of 0.3 in a single value.
    let noise = 1.96 * 0.3 / (present.len() as f64).sqrt();
    Chart::new(caption, Ruler::Numbers)
        .bins(0.0..1.0, &histogram(&present, &(0.0..1.0), 10), BLUE, true)
        .band(&[0.0, 1.0], &[0.1 - noise; 2], &[0.1 + noise; 2], INK)
}

/// The share of `values` in each of `bins` equal parts of a range.
pub fn histogram(values: &[f64], range: &std::ops::Range<f64>, bins: usize) -> Vec<f64> {
    let mut shares = vec![0.0; bins];
    for value in values
        .iter()
        .filter(|value| (range.start..=range.end).contains(value))
    {
        let bin = ((value - range.start) / (range.end - range.start) * bins as f64) as usize;
        shares[bin.min(bins - 1)] += 1.0 / values.len() as f64;
    }
    shares
}
