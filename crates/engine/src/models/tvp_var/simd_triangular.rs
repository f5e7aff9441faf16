//! Triangular products and solves, applied to several rows of a matrix at once with SIMD.
//!
//! The time-varying VAR applies the same triangular matrix to the coefficients of every equation.
//! Each equation's row is therefore placed in one lane of a SIMD vector.

use pulp::{Simd, WithSimd};

use crate::numeric::precision::{self, AlignedBuffer};
use crate::numeric::vector;
use crate::numeric::vector::MultiplyAdd;

/// An operation on a vector x with an upper-triangular matrix U, which the variant holds in
/// row-major order.
#[derive(Clone, Copy)]
pub enum TriangularOperation<'a> {
    /// The product x := U x.
    Times(&'a [f64]),
    /// The product x := U'x.
    TransposedTimes(&'a [f64]),
    /// The back substitution x := U⁻¹x.
    Solve(&'a [f64]),
    /// The forward substitution x := U'⁻¹x.
    TransposedSolve(&'a [f64]),
}

/// A buffer for as many matrix rows as a SIMD vector has lanes. Vector j holds column j, with one
/// row in each lane.
pub struct SimdRowBuffer {
    column_count: usize,
    entries: AlignedBuffer<f64>,
}

/// Returns the sum of `columns`, each multiplied by its entry of `weights`.
#[inline(always)]
fn weighted_sum<S: Simd>(simd: S, weights: &[f64], columns: &[S::f64s]) -> S::f64s {
    // The terms alternate between two accumulators, which halves the chain of dependent additions.
    let mut sum = simd.splat_f64s(0.0);
    let mut other_sum = sum;
    for (&weight, &column) in weights.iter().zip(columns) {
        (sum, other_sum) = (
            other_sum,
            simd.multiply_add(simd.splat_f64s(weight), column, sum),
        );
    }
    simd.add_f64s(sum, other_sum)
}

/// Adds `value` times each entry of `weights` to the corresponding entry of `columns`.
#[inline(always)]
fn add_multiples<S: Simd>(simd: S, value: S::f64s, weights: &[f64], columns: &mut [S::f64s]) {
    for (&weight, column) in weights.iter().zip(columns) {
        *column = simd.multiply_add(simd.splat_f64s(weight), value, *column);
    }
}

impl TriangularOperation<'_> {
    /// Applies the operation in place to the vector in each lane of `x`.
    #[inline(always)]
    fn apply<S: Simd>(self, simd: S, x: &mut [S::f64s]) {
        let size = x.len();
        let row_from_diagonal = |i: usize| i * size + i..(i + 1) * size;
        match self {
            Self::Times(upper) => {
                for i in 0..size {
                    x[i] = weighted_sum(simd, &upper[row_from_diagonal(i)], &x[i..]);
                }
            }
            Self::TransposedTimes(upper) => {
                for i in (0..size).rev() {
                    let value = std::mem::replace(&mut x[i], simd.splat_f64s(0.0));
                    add_multiples(simd, value, &upper[row_from_diagonal(i)], &mut x[i..]);
                }
            }
            Self::Solve(upper) => {
                for i in (0..size).rev() {
                    let row = &upper[row_from_diagonal(i)];
                    let remainder = simd.sub_f64s(x[i], weighted_sum(simd, &row[1..], &x[i + 1..]));
                    x[i] = simd.mul_f64s(remainder, simd.splat_f64s(1.0 / row[0]));
                }
            }
            Self::TransposedSolve(upper) => {
                for i in 0..size {
                    let row = &upper[row_from_diagonal(i)];
                    x[i] = simd.mul_f64s(x[i], simd.splat_f64s(1.0 / row[0]));
                    add_multiples(simd, simd.neg_f64s(x[i]), &row[1..], &mut x[i + 1..]);
                }
            }
        }
    }
}

/// The arguments of `SimdRowBuffer::apply`, packed for dispatch to the machine's instruction set.
struct TriangularTask<'a> {
    buffer: &'a mut SimdRowBuffer,
    operations: &'a [TriangularOperation<'a>],
    matrix: &'a mut [f64],
}

impl WithSimd for TriangularTask<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let SimdRowBuffer {
            column_count,
            entries,
        } = self.buffer;
        for rows in self.matrix.chunks_mut(S::F64_LANES * *column_count) {
            let values = entries.values();
            values.fill(0.0);
            for (lane, row) in rows.chunks_exact(*column_count).enumerate() {
                for (column, &value) in values.chunks_exact_mut(S::F64_LANES).zip(row) {
                    column[lane] = value;
                }
            }
            for operation in self.operations {
                operation.apply(simd, entries.vectors::<S>());
            }
            for (lane, row) in rows.chunks_exact_mut(*column_count).enumerate() {
                for (column, value) in entries.values().chunks_exact(S::F64_LANES).zip(row) {
                    *value = column[lane];
                }
            }
        }
    }
}

impl SimdRowBuffer {
    /// Creates a buffer for rows with `column_count` entries.
    pub fn new(column_count: usize) -> Self {
        Self {
            column_count,
            // The length is counted in single numbers: one of this machine's vectors for each
            // column.
            entries: AlignedBuffer::zeros::<pulp::Scalar>(column_count * precision::width::<f64>()),
        }
    }

    /// Applies the `operations`, in order, to every row of the row-major `matrix`.
    pub fn apply(&mut self, operations: &[TriangularOperation], matrix: &mut [f64]) {
        vector::dispatch(TriangularTask {
            buffer: self,
            operations,
            matrix,
        });
    }
}

#[cfg(test)]
mod tests {
    use tractable_core::testing::assert_close;

    use super::*;
    use crate::numeric::{random, triangular};

    #[test]
    fn simd_operations_match_the_scalar_ones() {
        let mut rng = random::seeded(1);
        let upper = triangular::upper_factor(&random::normals(&mut rng, 100), 5);
        // Eleven rows leave the last vector partly empty at every SIMD width above one.
        let mut simd_result = random::normals(&mut rng, 11 * 5);
        let mut scalar_result = simd_result.clone();
        let operations = [
            TriangularOperation::Times(&upper),
            TriangularOperation::TransposedTimes(&upper),
            TriangularOperation::Solve(&upper),
            TriangularOperation::TransposedSolve(&upper),
        ];
        SimdRowBuffer::new(5).apply(&operations, &mut simd_result);
        for row in scalar_result.chunks_mut(5) {
            triangular::upper_times(&upper, row);
            triangular::upper_transposed_times(&upper, row);
            triangular::upper_solve(&upper, row);
            triangular::upper_transposed_solve(&upper, row);
        }
        for (simd_result, scalar_result) in simd_result.into_iter().zip(scalar_result) {
            assert_close(simd_result, scalar_result, 1e-12, "entry");
        }
    }
}
