//! A small dense matrix in a SIMD layout, for the two inner loops of a VAR's filter in
//! covariance form: the product M'w and the rank-one update of M.
//!
//! A strip is a group of adjacent columns, as many as a SIMD vector has lanes. It is stored
//! contiguously, as one vector for each row. The last strip is padded with zeros, and so is every
//! slice that holds a row of the matrix.

use pulp::Simd;

use crate::numeric::precision::AlignedBuffer;
use crate::numeric::vector;
use crate::numeric::vector::MultiplyAdd;

/// The number of independent partial sums in a product, which lets consecutive multiply-adds
/// overlap.
const ACCUMULATORS: usize = 4;

/// A matrix M that is stored as vertical strips, each one SIMD vector wide.
pub struct StripMatrix<S> {
    simd: S,
    row_count: usize,
    /// The strips, one after another.
    entries: AlignedBuffer<f64>,
    /// Whether the latest call of `symmetric_update_and_multiply` went through the strips from last
    /// to first.
    is_reversed: bool,
}

impl<S: Simd> StripMatrix<S> {
    /// Returns zeros for `length` values, padded to a whole number of SIMD vectors.
    pub fn padded_zeros(length: usize) -> Vec<f64> {
        vec![0.0; length.next_multiple_of(S::F64_LANES)]
    }

    /// Builds a matrix of the given shape, with `entry(row, column)` in each place.
    #[inline(always)]
    pub fn new(
        simd: S,
        [row_count, column_count]: [usize; 2],
        entry: impl Fn(usize, usize) -> f64,
    ) -> Self {
        let mut entries =
            AlignedBuffer::zeros::<S>(row_count * column_count.div_ceil(S::F64_LANES));
        let values = entries.values();
        for column in 0..column_count {
            let column_start =
                column / S::F64_LANES * row_count * S::F64_LANES + column % S::F64_LANES;
            for row in 0..row_count {
                values[column_start + row * S::F64_LANES] = entry(row, column);
            }
        }
        Self {
            simd,
            row_count,
            entries,
            is_reversed: false,
        }
    }

    /// Builds the square matrix with this `diagonal`, and zeros elsewhere.
    #[inline(always)]
    pub fn from_diagonal(simd: S, diagonal: &[f64]) -> Self {
        let size = diagonal.len();
        let mut entries = AlignedBuffer::zeros::<S>(size * size.div_ceil(S::F64_LANES));
        for (i, &value) in diagonal.iter().enumerate() {
            entries.values()[(i / S::F64_LANES * size + i) * S::F64_LANES + i % S::F64_LANES] =
                value;
        }
        Self {
            simd,
            row_count: size,
            entries,
            is_reversed: false,
        }
    }

    /// Builds (L L')⁻¹ from the row-major `size` x `size` Cholesky factor L, which is `lower`. The
    /// result is the sum of the outer products of the rows of L⁻¹.
    #[inline(always)]
    pub fn from_inverse_cholesky(simd: S, lower: &[f64], size: usize) -> Self {
        let mut inverse = Self::from_diagonal(simd, &vec![0.0; size]);
        let mut inverse_factor = Self::from_diagonal(simd, &vec![0.0; size]);
        let mut row = Self::padded_zeros(size);
        let mut negated = Self::padded_zeros(size);
        for (i, lower_row) in lower.chunks_exact(size).enumerate() {
            // Forward substitution gives row i of L⁻¹ from the earlier rows. The others are zero.
            inverse_factor.transposed_times(lower_row, &mut negated);
            negated[i] = -1.0;
            let inverse_pivot = 1.0 / lower_row[i];
            for (entry, negated) in row.iter_mut().zip(&mut negated) {
                *negated *= inverse_pivot;
                *entry = -*negated;
            }
            let strips = inverse_factor.entries.vectors::<S>().chunks_exact_mut(size);
            for (strip, &vector) in strips.zip(S::as_simd_f64s(&row).0) {
                strip[i] = vector;
            }
            inverse.rank_one_update(1.0, &negated[..=i], &row);
        }
        inverse
    }

    /// Returns the first `column_count` columns as a row-major matrix.
    #[inline(always)]
    pub fn row_major(&mut self, column_count: usize) -> Vec<f64> {
        let mut matrix = Vec::with_capacity(self.row_count * column_count);
        let mut values = Self::padded_zeros(column_count);
        for row in 0..self.row_count {
            self.copy_row(row, &mut values);
            matrix.extend_from_slice(&values[..column_count]);
        }
        matrix
    }

    /// Returns the squared Frobenius norm, which is the sum of the squares of all entries.
    #[inline(always)]
    pub fn squared_norm(&mut self) -> f64 {
        let values = self.entries.values();
        vector::dot_simd(self.simd, values, values)
    }

    /// Copies one row into `values`, which must be padded as by `padded_zeros`.
    #[inline(always)]
    pub fn copy_row(&mut self, row: usize, values: &mut [f64]) {
        let (vectors, _) = S::as_mut_simd_f64s(values);
        for (strip, vector) in self
            .entries
            .vectors::<S>()
            .chunks_exact(self.row_count)
            .zip(vectors)
        {
            *vector = strip[row];
        }
    }

    /// Writes M'w, the sum of the rows weighted by `weights`, into `sums`, which must be padded as
    /// by `padded_zeros`.
    #[inline(always)]
    pub fn transposed_times(&mut self, weights: &[f64], sums: &mut [f64]) {
        let simd = self.simd;
        let (sums, _) = S::as_mut_simd_f64s(sums);
        let (weight_chunks, remaining_weights) =
            weights[..self.row_count].as_chunks::<ACCUMULATORS>();
        for (strip, sum) in self
            .entries
            .vectors::<S>()
            .chunks_exact(self.row_count)
            .zip(sums)
        {
            let (row_chunks, remaining_rows) = strip.as_chunks::<ACCUMULATORS>();
            let mut partial_sums = [simd.splat_f64s(0.0); ACCUMULATORS];
            for (rows, weights) in row_chunks.iter().zip(weight_chunks) {
                for i in 0..ACCUMULATORS {
                    partial_sums[i] =
                        simd.multiply_add(simd.splat_f64s(weights[i]), rows[i], partial_sums[i]);
                }
            }
            let [mut a, b, c, d] = partial_sums;
            for (&row, &weight) in remaining_rows.iter().zip(remaining_weights) {
                a = simd.multiply_add(simd.splat_f64s(weight), row, a);
            }
            *sum = simd.add_f64s(a, simd.add_f64s(b, simd.add_f64s(c, d)));
        }
    }

    /// Sets M to `factor` M − u w', where u is `column` and w is the padded `row`. If u equals w, a
    /// symmetric matrix stays exactly symmetric.
    #[inline(always)]
    pub fn rank_one_update(&mut self, factor: f64, column: &[f64], row: &[f64]) {
        let simd = self.simd;
        let factor = simd.splat_f64s(factor);
        let (row, _) = S::as_simd_f64s(row);
        for (strip, &row) in self
            .entries
            .vectors::<S>()
            .chunks_exact_mut(self.row_count)
            .zip(row)
        {
            let row = simd.neg_f64s(row);
            for (entry, &column_entry) in strip.iter_mut().zip(column) {
                let change = simd.mul_f64s(simd.splat_f64s(column_entry), row);
                *entry = simd.multiply_add(*entry, factor, change);
            }
        }
    }

    /// Sets a symmetric M to M − u u', where u is the padded `vector`. In the same pass, it writes
    /// the product of the new M and `weights` into the padded `sums`.
    #[inline(always)]
    pub fn downdate_and_multiply(&mut self, vector: &[f64], weights: &[f64], sums: &mut [f64]) {
        let simd = self.simd;
        let (row, _) = S::as_simd_f64s(vector);
        let (sums, _) = S::as_mut_simd_f64s(sums);
        let strips = self.entries.vectors::<S>().chunks_exact_mut(self.row_count);
        for ((strip, &row), total) in strips.zip(row).zip(sums) {
            let row = simd.neg_f64s(row);
            let mut sum = simd.splat_f64s(0.0);
            let mut other_sum = sum;
            for ((entry, &column_entry), &weight) in strip.iter_mut().zip(vector).zip(weights) {
                *entry = simd.multiply_add(simd.splat_f64s(column_entry), row, *entry);
                (sum, other_sum) = (
                    other_sum,
                    simd.multiply_add(simd.splat_f64s(weight), *entry, sum),
                );
            }
            *total = simd.add_f64s(sum, other_sum);
        }
    }

    /// Sets a symmetric M to `factor` M − u u' + `addend`, where u is the padded `vector`. In the
    /// same pass, it writes the product of the new M and `weights` into the padded `sums`.
    ///
    /// Successive calls go through the strips in opposite directions, so that each starts with the
    /// part that is still in the L1 cache.
    #[inline(always)]
    pub fn symmetric_update_and_multiply(
        &mut self,
        factor: f64,
        vector: &[f64],
        addend: &mut Self,
        weights: &[f64],
        sums: &mut [f64],
    ) {
        let simd = self.simd;
        let factor = simd.splat_f64s(factor);
        let (row, _) = S::as_simd_f64s(vector);
        let (sums, _) = S::as_mut_simd_f64s(sums);
        self.is_reversed = !self.is_reversed;
        for i in 0..sums.len() {
            let strip_index = if self.is_reversed {
                sums.len() - 1 - i
            } else {
                i
            };
            let strip =
                &mut self.entries.vectors::<S>()[strip_index * self.row_count..][..self.row_count];
            let addends = &addend.entries.vectors::<S>()[strip_index * self.row_count..];
            let row = simd.neg_f64s(row[strip_index]);
            let mut sum = simd.splat_f64s(0.0);
            let mut other_sum = sum;
            for ((entry, &addend), (&column_entry, &weight)) in strip
                .iter_mut()
                .zip(addends)
                .zip(vector.iter().zip(weights))
            {
                let change = simd.multiply_add(simd.splat_f64s(column_entry), row, addend);
                *entry = simd.multiply_add(*entry, factor, change);
                (sum, other_sum) = (
                    other_sum,
                    simd.multiply_add(simd.splat_f64s(weight), *entry, sum),
                );
            }
            sums[strip_index] = simd.add_f64s(sum, other_sum);
        }
    }
}
