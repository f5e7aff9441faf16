//! Counting values into bins.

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
