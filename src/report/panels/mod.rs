//! The sections of a run's page that hold charts.

pub mod chains;
pub mod outlook;
pub mod residuals;
pub mod states;

/// Figures of one sort on a page.
const MOST: usize = 36;

/// The share of `values` in each of `bins` equal parts of a range.
fn histogram(values: &[f64], range: &std::ops::Range<f64>, bins: usize) -> Vec<f64> {
    let mut shares = vec![0.0; bins];
    for value in values.iter().filter(|value| (range.start..=range.end).contains(value)) {
        let bin = ((value - range.start) / (range.end - range.start) * bins as f64) as usize;
        shares[bin.min(bins - 1)] += 1.0 / values.len() as f64;
    }
    shares
}
