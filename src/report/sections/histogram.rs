//! Histograms for the HTML pages.
//!
//! The probability integral transform (PIT) is the predictive distribution function at the observed
//! value. It is uniform on (0, 1) if the model is right.

use tractable_core::stats;

use crate::report::chart::{AxisKind, BLUE, Chart, DARK_GREY};

/// Returns a ten-bin histogram of PIT values, ignoring NaN. A grey band shows the range in which a
/// bin's proportion lies with 95% probability, for independent uniform values.
pub fn pit_chart(caption: String, pit: &[f64]) -> Chart {
    let present = stats::non_missing(pit);
    // The indicator of a bin with probability 0.1 has a standard deviation of √(0.1 × 0.9) = 0.3.
    let half_width = 1.96 * 0.3 / (present.len() as f64).sqrt();
    Chart::new(caption, AxisKind::Real)
        .histogram(
            0.0..1.0,
            &bin_proportions(&present, &(0.0..1.0), 10),
            BLUE,
            true,
        )
        .band(
            &[0.0, 1.0],
            &[0.1 - half_width; 2],
            &[0.1 + half_width; 2],
            DARK_GREY,
        )
}

/// Returns the proportion of all the `values` that falls in each of `bin_count` equal bins over
/// `range`. Values outside the range fall in no bin.
pub fn bin_proportions(values: &[f64], range: &std::ops::Range<f64>, bin_count: usize) -> Vec<f64> {
    let mut proportions = vec![0.0; bin_count];
    for value in values
        .iter()
        .filter(|value| (range.start..=range.end).contains(value))
    {
        let bin = ((value - range.start) / (range.end - range.start) * bin_count as f64) as usize;
        proportions[bin.min(bin_count - 1)] += 1.0 / values.len() as f64;
    }
    proportions
}
