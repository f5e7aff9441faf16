//! A small matrix laid out for the two loops of the covariance form.

use pulp::Simd;

use crate::numeric::precision::Aligned;
use crate::numeric::vector;
use crate::numeric::vector::MultiplyAdd;

/// Rows whose sums do not wait for one another.
const CHAINS: usize = 4;

/// A matrix in strips one vector wide, each of which runs through all the rows.
pub struct Strips<S> {
    simd: S,
    rows: usize,
    entries: Aligned<f64>,
    /// Whether the last long pass ended at the first strip.
    turned: bool,
}

impl<S: Simd> Strips<S> {
    /// Zeros for this many values, in whole vectors.
    pub fn room(values: usize) -> Vec<f64> {
        vec![0.0; values.next_multiple_of(S::F64_LANES)]
    }

    /// The matrix with an `entry` for each row and column.
    #[inline(always)]
    pub fn new(simd: S, [rows, columns]: [usize; 2], entry: impl Fn(usize, usize) -> f64) -> Self {
        let mut entries = Aligned::zeros::<S>(rows * columns.div_ceil(S::F64_LANES));
        let values = entries.values();
        for column in 0..columns {
            let first = column / S::F64_LANES * rows * S::F64_LANES + column % S::F64_LANES;
            for row in 0..rows {
                values[first + row * S::F64_LANES] = entry(row, column);
            }
        }
        Self {
            simd,
            rows,
            entries,
            turned: false,
        }
    }

    /// The sum of the squares of all entries.
    #[inline(always)]
    pub fn squared_norm(&mut self) -> f64 {
        let values = self.entries.values();
        vector::dot_with(self.simd, values, values)
    }

    /// Copies a row into [`Self::room`] for it.
    #[inline(always)]
    pub fn write_row(&mut self, row: usize, values: &mut [f64]) {
        let (vectors, _) = S::as_mut_simd_f64s(values);
        for (strip, vector) in self
            .entries
            .vectors::<S>()
            .chunks_exact(self.rows)
            .zip(vectors)
        {
            *vector = strip[row];
        }
    }

    /// Writes the sum of the rows, each times its weight, into [`Self::room`] for a row.
    #[inline(always)]
    pub fn combine(&mut self, weights: &[f64], sums: &mut [f64]) {
        let simd = self.simd;
        let (sums, _) = S::as_mut_simd_f64s(sums);
        let (whole_weights, last_weights) = weights[..self.rows].as_chunks::<CHAINS>();
        for (strip, sum) in self
            .entries
            .vectors::<S>()
            .chunks_exact(self.rows)
            .zip(sums)
        {
            let (whole, last) = strip.as_chunks::<CHAINS>();
            let mut parts = [simd.splat_f64s(0.0); CHAINS];
            for (rows, weights) in whole.iter().zip(whole_weights) {
                for i in 0..CHAINS {
                    parts[i] = simd.multiply_add(simd.splat_f64s(weights[i]), rows[i], parts[i]);
                }
            }
            let [mut a, b, c, d] = parts;
            for (&row, &weight) in last.iter().zip(last_weights) {
                a = simd.multiply_add(simd.splat_f64s(weight), row, a);
            }
            *sum = simd.add_f64s(a, simd.add_f64s(b, simd.add_f64s(c, d)));
        }
    }

    /// Becomes `growth` times itself, less `column` times `row`. If the column is the row, a
    /// symmetric matrix stays exactly so.
    #[inline(always)]
    pub fn renew(&mut self, growth: f64, column: &[f64], row: &[f64]) {
        let simd = self.simd;
        let growth = simd.splat_f64s(growth);
        let (row, _) = S::as_simd_f64s(row);
        for (strip, &row) in self
            .entries
            .vectors::<S>()
            .chunks_exact_mut(self.rows)
            .zip(row)
        {
            let row = simd.neg_f64s(row);
            for (entry, &own) in strip.iter_mut().zip(column) {
                let change = simd.mul_f64s(simd.splat_f64s(own), row);
                *entry = simd.multiply_add(*entry, growth, change);
            }
        }
    }

    /// In one pass over a symmetric matrix: [`Self::renew`] by `vector` on both sides, plus the
    /// `addend`, and then [`Self::combine`]. Each pass begins where the last one ended, since that
    /// part is still in the first cache.
    #[inline(always)]
    pub fn renew_and_combine(
        &mut self,
        growth: f64,
        vector: &[f64],
        addend: &mut Self,
        weights: &[f64],
        sums: &mut [f64],
    ) {
        let simd = self.simd;
        let growth = simd.splat_f64s(growth);
        let (row, _) = S::as_simd_f64s(vector);
        let (sums, _) = S::as_mut_simd_f64s(sums);
        self.turned = !self.turned;
        for i in 0..sums.len() {
            let number = if self.turned { sums.len() - 1 - i } else { i };
            let strip = &mut self.entries.vectors::<S>()[number * self.rows..][..self.rows];
            let addends = &addend.entries.vectors::<S>()[number * self.rows..];
            let row = simd.neg_f64s(row[number]);
            let mut sum = simd.splat_f64s(0.0);
            let mut other = sum;
            for ((entry, &addend), (&own, &weight)) in strip
                .iter_mut()
                .zip(addends)
                .zip(vector.iter().zip(weights))
            {
                let change = simd.multiply_add(simd.splat_f64s(own), row, addend);
                *entry = simd.multiply_add(*entry, growth, change);
                (sum, other) = (
                    other,
                    simd.multiply_add(simd.splat_f64s(weight), *entry, sum),
                );
            }
            sums[number] = simd.add_f64s(sum, other);
        }
    }
}
