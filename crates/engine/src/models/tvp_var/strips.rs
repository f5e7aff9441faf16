//! A small dense matrix in a SIMD layout, for the two inner loops of the time-varying VAR's
//! covariance filter: the product M'w and the rank-one update of M.
//!
//! A strip is a group of adjacent columns, as many as a SIMD vector has lanes. It is stored
//! contiguously, as one vector for each row. The last strip is padded with zeros, and so is every
//! slice that holds a row of the matrix.

use pulp::Simd;

use crate::numeric::precision::Aligned;
use crate::numeric::vector;
use crate::numeric::vector::MultiplyAdd;

/// The number of independent partial sums in a product, which lets consecutive multiply-adds
/// overlap.
const CHAINS: usize = 4;

/// A matrix M that is stored as vertical strips, each one SIMD vector wide.
pub struct Strips<S> {
    simd: S,
    rows: usize,
    /// The strips, one after another.
    entries: Aligned<f64>,
    /// Whether the latest call of `symmetric_update_and_multiply` went through the strips from last
    /// to first.
    turned: bool,
}

impl<S: Simd> Strips<S> {
    /// Returns zeros for `length` values, padded to a whole number of SIMD vectors.
    pub fn room(values: usize) -> Vec<f64> {
        vec![0.0; values.next_multiple_of(S::F64_LANES)]
    }

    /// Builds a matrix of the given shape, with `entry(row, column)` in each place.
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

    /// Returns the squared Frobenius norm, which is the sum of the squares of all entries.
    #[inline(always)]
    pub fn squared_norm(&mut self) -> f64 {
        let values = self.entries.values();
        vector::dot_with(self.simd, values, values)
    }

    /// Copies one row into `values`, which must be padded as by `padded_zeros`.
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

    /// Writes M'w, the sum of the rows weighted by `weights`, into `sums`, which must be padded as
    /// by `padded_zeros`.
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

    /// Sets M to `factor` M − u w', where u is `column` and w is the padded `row`. If u equals w, a
    /// symmetric matrix stays exactly symmetric.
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

    /// Sets a symmetric M to `factor` M − u u' + `addend`, where u is the padded `vector`. In the
    /// same pass, it writes the product of the new M and `weights` into the padded `sums`.
    ///
    /// Successive calls go through the strips in opposite directions, so that each starts with the
    /// part that is still in the L1 cache.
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
