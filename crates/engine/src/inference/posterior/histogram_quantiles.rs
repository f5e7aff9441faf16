//! Exact sample quantiles, found with the help of a histogram.
//!
//! Selecting order statistics by partitioning is slow for the many thousands of bands of a run. A
//! histogram shows which of its bins hold the order statistics that are needed, and only the few
//! values in those bins are sorted.

use tractable_core::stats;

use crate::numeric::vector;

/// The number of bins. A bin's index fits in a byte.
const BIN_COUNT: usize = 256;
/// The bins cover this many standard deviations on each side of the mean, and the outermost ones
/// also take everything beyond.
const RANGE_IN_SD: f64 = 4.0;
/// The smallest sample for which the histogram repays its fixed cost.
const MIN_SAMPLE_SIZE: usize = 128;
/// Partitioning is used if the bins that are needed hold more than one in this many values, as they
/// do when the tails are very heavy or many values tie.
const MIN_VALUES_PER_CANDIDATE: usize = 8;
/// Adding this number to one from 0 to 255 rounds it, and leaves it in the lowest byte of the sum.
const ROUNDING_CONSTANT: f64 = (1u64 << 52) as f64;

/// Returns the same quantiles as `stats::quantiles`, given the `mean` and the `sd` of the `values`.
/// The values may be reordered.
pub fn quantiles<const N: usize>(
    values: &mut [f64],
    mean: f64,
    sd: f64,
    probabilities: [f64; N],
) -> [f64; N] {
    let bins_per_unit = BIN_COUNT as f64 / (2.0 * RANGE_IN_SD * sd);
    if values.len() < MIN_SAMPLE_SIZE || !bins_per_unit.is_normal() {
        return stats::quantiles(values, probabilities);
    }
    let mut bins = vec![0u8; values.len()];
    vector::vectorised(
        #[inline(always)]
        || write_bins(values, mean, bins_per_unit, &mut bins),
    );
    // Entry b becomes the number of values in the bins before bin b.
    let mut counts_below = [0; BIN_COUNT + 1];
    for &bin in &bins {
        counts_below[usize::from(bin) + 1] += 1;
    }
    let mut total = 0;
    for count in &mut counts_below {
        total += *count;
        *count = total;
    }
    let bin_of = |rank: usize| counts_below.partition_point(|&count| count <= rank) - 1;
    let positions = probabilities.map(|probability| probability * (values.len() - 1) as f64);
    // The needed bins are visited in ascending order. Each records how many values below it are in
    // bins that are not needed.
    let mut is_needed = [false; BIN_COUNT];
    let mut skipped_below = [0; N];
    let mut candidate_count = 0;
    let mut skipped = 0;
    for (position, skipped_below) in positions.iter().zip(&mut skipped_below) {
        let rank = *position as usize;
        for bin in [bin_of(rank), bin_of((rank + 1).min(values.len() - 1))] {
            if !is_needed[bin] {
                is_needed[bin] = true;
                skipped = counts_below[bin] - candidate_count;
                candidate_count += counts_below[bin + 1] - counts_below[bin];
            }
        }
        *skipped_below = skipped;
    }
    if candidate_count * MIN_VALUES_PER_CANDIDATE > values.len() {
        return stats::quantiles(values, probabilities);
    }
    // Every value is written, and the next one overwrites it unless it is a candidate. That needs no
    // branch.
    let mut candidates = vec![0.0; candidate_count + 1];
    let mut next = 0;
    for (&value, &bin) in values.iter().zip(&bins) {
        candidates[next] = value;
        next += usize::from(is_needed[usize::from(bin)]);
    }
    candidates.truncate(candidate_count);
    candidates.sort_unstable_by(f64::total_cmp);
    std::array::from_fn(|i| {
        let index = positions[i] as usize - skipped_below[i];
        match positions[i].fract() {
            0.0 => candidates[index],
            fraction => candidates[index] + fraction * (candidates[index + 1] - candidates[index]),
        }
    })
}

/// Writes the bin of each value. A larger value never gets an earlier bin.
#[inline(always)]
fn write_bins(values: &[f64], mean: f64, bins_per_unit: f64, bins: &mut [u8]) {
    let last_bin = (BIN_COUNT - 1) as f64;
    for (bin, value) in bins.iter_mut().zip(values) {
        let position = ((value - mean) * bins_per_unit + last_bin / 2.0).clamp(0.0, last_bin);
        *bin = (position + ROUNDING_CONSTANT).to_bits() as u8;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::random;

    #[test]
    fn the_quantiles_equal_those_from_partitioning() {
        let mut rng = random::seeded(1);
        let transforms: [fn(f64) -> f64; 4] = [|z| z, f64::exp, f64::recip, |z| (20.0 * z).round()];
        for transform in transforms {
            for size in [128, 201, 500, 4_000] {
                let normals = random::normals(&mut rng, size);
                let mut values: Vec<f64> = normals.into_iter().map(transform).collect();
                let mean = stats::mean(&values);
                let sd = stats::variance(&values).sqrt();
                for probabilities in [[0.025, 0.5, 0.975], [0.0, 0.5, 1.0], [0.499, 0.5, 0.501]] {
                    assert_eq!(
                        quantiles(&mut values.clone(), mean, sd, probabilities),
                        stats::quantiles(&mut values, probabilities)
                    );
                }
            }
        }
    }
}
