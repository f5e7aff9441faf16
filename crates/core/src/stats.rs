//! Sample statistics, and sums over slices.

/// The sum of a function of the values, in running parts that do not wait for one another.
#[inline(always)]
pub fn sum_of(values: &[f64], function: impl Fn(f64) -> f64) -> f64 {
    let (blocks, rest) = values.as_chunks::<8>();
    let mut parts = [0.0; 8];
    for block in blocks {
        for (part, &value) in parts.iter_mut().zip(block) {
            *part += function(value);
        }
    }
    parts.iter().sum::<f64>() + rest.iter().map(|&value| function(value)).sum::<f64>()
}

/// A whole number that sorts as the value does under [`f64::total_cmp`], and compares faster.
fn sort_key(value: f64) -> i64 {
    let bits = value.to_bits() as i64;
    bits ^ ((bits >> 63) & i64::MAX)
}

/// NaN if there are no values.
pub fn mean(values: &[f64]) -> f64 {
    // Summing differences keeps the mean of a constant exact.
    let first = values
        .first()
        .copied()
        .filter(|first| first.is_finite())
        .unwrap_or(0.0);
    first + sum_of(values, |value| value - first) / values.len() as f64
}

/// The sample variance, with divisor n - 1.
pub fn variance(values: &[f64]) -> f64 {
    let centre = mean(values);
    sum_of(values, |value| (value - centre).powi(2)) / values.len().saturating_sub(1) as f64
}

/// Whether the values differ by more than rounding.
pub fn varies(values: &[f64]) -> bool {
    let highest = max(values.iter().copied());
    highest - min(values.iter().copied()) > 1e-12 * highest.abs()
}

/// The mean of the squares, about zero.
pub fn mean_square(values: &[f64]) -> f64 {
    dot(values, values) / values.len() as f64
}

/// The inner product, over the length of the shorter slice.
#[inline(always)]
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// Adds `factor` times `from` to `to`.
#[inline(always)]
pub fn add_scaled(to: &mut [f64], factor: f64, from: &[f64]) {
    for (to, from) in to.iter_mut().zip(from) {
        *to += factor * from;
    }
}

/// The values that are not missing.
pub fn present(values: &[f64]) -> Vec<f64> {
    values
        .iter()
        .copied()
        .filter(|value| !value.is_nan())
        .collect()
}

/// A scale taken from data, or one where the data give none.
pub fn scale_or_one(scale: f64) -> f64 {
    if scale.is_finite() && scale > 0.0 {
        scale
    } else {
        1.0
    }
}

/// A copy in rising order.
pub fn sorted(values: &[f64]) -> Vec<f64> {
    let mut copy = values.to_vec();
    copy.sort_unstable_by(f64::total_cmp);
    copy
}

/// Passes over NaN, and is minus infinity if there are no values.
pub fn max(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(f64::NEG_INFINITY, f64::max)
}

/// Zero if there are no values.
pub fn position_of_max(values: &[f64]) -> usize {
    (0..values.len())
        .max_by(|&a, &b| values[a].total_cmp(&values[b]))
        .unwrap_or(0)
}

/// Those of the least and of the greatest value. Zero if there are no values.
pub fn positions_of_extremes(values: &[f64]) -> [usize; 2] {
    let least = (0..values.len()).min_by(|&a, &b| values[a].total_cmp(&values[b]));
    [least.unwrap_or(0), position_of_max(values)]
}

/// Passes over NaN, and is infinity if there are no values.
pub fn min(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(f64::INFINITY, f64::min)
}

/// The type 7 quantile. Reorders `values`.
pub fn quantile(values: &mut [f64], probability: f64) -> f64 {
    let [value] = quantiles(values, [probability]);
    value
}

/// Several quantiles, for rising probabilities. They are NaN if there are no values.
pub fn quantiles<const N: usize>(values: &mut [f64], probabilities: [f64; N]) -> [f64; N] {
    if values.is_empty() {
        return [f64::NAN; N];
    }
    // No value before this place is above any from it on.
    let mut settled = 0;
    probabilities.map(|probability| {
        let position = probability * (values.len() - 1) as f64;
        let (_, &mut below, above) =
            values[settled..].select_nth_unstable_by(position as usize - settled, f64::total_cmp);
        settled = position as usize;
        match position.fract() {
            0.0 => below,
            fraction => below + fraction * (min(above.iter().copied()) - below),
        }
    })
}

/// NaN if there are no values.
pub fn median(values: &[f64]) -> f64 {
    quantile(&mut values.to_vec(), 0.5)
}

/// ln Σ exp(value), without overflow.
pub fn log_sum_exp(values: &[f64]) -> f64 {
    let top = max(values.iter().copied());
    if top.is_finite() {
        top + values
            .iter()
            .map(|value| (value - top).exp())
            .sum::<f64>()
            .ln()
    } else {
        top
    }
}

/// `count` indices spread evenly over `0..total`.
pub fn evenly_spaced(count: usize, total: usize) -> Vec<usize> {
    (0..count)
        .map(|i| (2 * i + 1) * total / (2 * count))
        .collect()
}

/// Each value less the one before.
pub fn differences(values: &[f64]) -> Vec<f64> {
    values
        .array_windows()
        .map(|[earlier, later]| later - earlier)
        .collect()
}

/// A whole number, and how often it occurs.
#[derive(Default)]
pub struct Tally {
    pub value: usize,
    pub count: usize,
}

/// The commonest number, and the largest if several tie.
pub fn commonest(numbers: impl Iterator<Item = usize>) -> Tally {
    let mut numbers: Vec<usize> = numbers.collect();
    numbers.sort_unstable();
    let tallies = numbers.chunk_by(|a, b| a == b).map(|run| Tally {
        value: run[0],
        count: run.len(),
    });
    tallies.max_by_key(|tally| tally.count).unwrap_or_default()
}

/// Ranks from one, with ties averaged.
pub fn ranks(values: &[f64]) -> Vec<f64> {
    // Adding zero makes the two zeros one.
    let keys = values.iter().map(|value| sort_key(value + 0.0));
    let mut order: Vec<(i64, usize)> = keys.zip(0..).collect();
    order.sort_unstable_by_key(|&(key, _)| key);
    let mut ranks = vec![0.0; values.len()];
    let mut before = 0;
    for tied in order.chunk_by(|(a, _), (b, _)| a == b) {
        for &(_, position) in tied {
            ranks[position] = before as f64 + (tied.len() + 1) as f64 / 2.0;
        }
        before += tied.len();
    }
    ranks
}

/// The Monte Carlo standard error of the mean of independent values.
pub fn standard_error(values: &[f64]) -> f64 {
    (variance(values) / values.len() as f64).sqrt()
}
