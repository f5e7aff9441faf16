//! Triangular products and solves, applied to several rows of a matrix at once with SIMD.
//!
//! The time-varying VAR applies the same triangular matrix to the coefficients of every equation.
//! Each equation's row is therefore placed in one lane of a SIMD vector.

use pulp::{Simd, WithSimd};

use crate::numeric::precision::{self, Aligned};
use crate::numeric::vector;
use crate::numeric::vector::MultiplyAdd;

/// An operation on a vector x with an upper-triangular matrix U, which the variant holds in
/// row-major order.
#[derive(Clone, Copy)]
pub enum Operation<'a> {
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
pub struct Bundle {
    columns: usize,
    entries: Aligned<f64>,
}

/// Returns the sum of `columns`, each multiplied by its entry of `weights`.
#[inline(always)]
fn combination<S: Simd>(simd: S, weights: &[f64], columns: &[S::f64s]) -> S::f64s {
    // The terms alternate between two accumulators, which halves the chain of dependent additions.
    let mut sum = simd.splat_f64s(0.0);
    let mut other = sum;
    for (&weight, &column) in weights.iter().zip(columns) {
        (sum, other) = (
            other,
            simd.multiply_add(simd.splat_f64s(weight), column, sum),
        );
    }
    simd.add_f64s(sum, other)
}

/// Adds `value` times each entry of `weights` to the corresponding entry of `columns`.
#[inline(always)]
fn spread<S: Simd>(simd: S, value: S::f64s, weights: &[f64], columns: &mut [S::f64s]) {
    for (&weight, column) in weights.iter().zip(columns) {
        *column = simd.multiply_add(simd.splat_f64s(weight), value, *column);
    }
}

impl Operation<'_> {
    /// Applies the operation in place to the vector in each lane of `x`.
    #[inline(always)]
    fn perform<S: Simd>(self, simd: S, x: &mut [S::f64s]) {
        let size = x.len();
        let from_diagonal = |i: usize| i * size + i..(i + 1) * size;
        match self {
            Self::Times(upper) => {
                for i in 0..size {
                    x[i] = combination(simd, &upper[from_diagonal(i)], &x[i..]);
                }
            }
            Self::TransposedTimes(upper) => {
                for i in (0..size).rev() {
                    let value = std::mem::replace(&mut x[i], simd.splat_f64s(0.0));
                    spread(simd, value, &upper[from_diagonal(i)], &mut x[i..]);
                }
            }
            Self::Solve(upper) => {
                for i in (0..size).rev() {
                    let row = &upper[from_diagonal(i)];
                    let rest = simd.sub_f64s(x[i], combination(simd, &row[1..], &x[i + 1..]));
                    x[i] = simd.mul_f64s(rest, simd.splat_f64s(1.0 / row[0]));
                }
            }
            Self::TransposedSolve(upper) => {
                for i in 0..size {
                    let row = &upper[from_diagonal(i)];
                    x[i] = simd.mul_f64s(x[i], simd.splat_f64s(1.0 / row[0]));
                    spread(simd, simd.neg_f64s(x[i]), &row[1..], &mut x[i + 1..]);
                }
            }
        }
    }
}

/// The arguments of `SimdRowBuffer::apply`, packed for dispatch to the machine's instruction set.
struct Application<'a> {
    bundle: &'a mut Bundle,
    operations: &'a [Operation<'a>],
    matrix: &'a mut [f64],
}

impl WithSimd for Application<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Bundle { columns, entries } = self.bundle;
        for rows in self.matrix.chunks_mut(S::F64_LANES * *columns) {
            let values = entries.values();
            values.fill(0.0);
            for (lane, row) in rows.chunks_exact(*columns).enumerate() {
                for (column, &value) in values.chunks_exact_mut(S::F64_LANES).zip(row) {
                    column[lane] = value;
                }
            }
            for operation in self.operations {
                operation.perform(simd, entries.vectors::<S>());
            }
            for (lane, row) in rows.chunks_exact_mut(*columns).enumerate() {
                for (column, value) in entries.values().chunks_exact(S::F64_LANES).zip(row) {
                    *value = column[lane];
                }
            }
        }
    }
}

impl Bundle {
    /// Creates a buffer for rows with `column_count` entries.
    pub fn new(columns: usize) -> Self {
        Self {
            columns,
            entries: Aligned::zeros::<pulp::Scalar>(columns * precision::width::<f64>()),
        }
    }

    /// Applies the `operations`, in order, to every row of the row-major `matrix`.
    pub fn apply(&mut self, operations: &[Operation], matrix: &mut [f64]) {
        vector::dispatch(Application {
            bundle: self,
            operations,
            matrix,
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::{random, triangular};
    use tractable_core::testing::assert_close;

    #[test]
    fn bundles_match_one_row_at_a_time() {
        let mut rng = random::seeded(1);
        let upper = triangular::upper_root(&random::normals(&mut rng, 100), 5);
        let mut bundled = random::normals(&mut rng, 11 * 5);
        let mut single = bundled.clone();
        let operations = [
            Operation::Times(&upper),
            Operation::TransposedTimes(&upper),
            Operation::Solve(&upper),
            Operation::TransposedSolve(&upper),
        ];
        Bundle::new(5).apply(&operations, &mut bundled);
        for row in single.chunks_mut(5) {
            triangular::upper_times(&upper, row);
            triangular::upper_transposed_times(&upper, row);
            triangular::upper_solve(&upper, row);
            triangular::upper_transposed_solve(&upper, row);
        }
        for (bundled, single) in bundled.into_iter().zip(single) {
            assert_close(bundled, single, 1e-12, "entry");
        }
    }
}
