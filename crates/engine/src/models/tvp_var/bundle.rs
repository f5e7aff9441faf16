//! Triangular operations on the coefficients of several equations at once, one in each lane.

use pulp::{Simd, WithSimd};

use crate::numeric::precision::{self, Aligned};
use crate::numeric::vector;
use crate::numeric::vector::MultiplyAdd;

/// What is done to each row x of a matrix, with an upper-triangular U.
#[derive(Clone, Copy)]
pub enum Operation<'a> {
    /// x := U x.
    Times(&'a [f64]),
    /// x := U' x.
    TransposedTimes(&'a [f64]),
    /// x := U⁻¹ x.
    Solve(&'a [f64]),
    /// x := U'⁻¹ x.
    TransposedSolve(&'a [f64]),
}

/// Room for as many rows as a vector has lanes, column by column.
pub struct Bundle {
    columns: usize,
    entries: Aligned<f64>,
}

#[inline(always)]
fn combination<S: Simd>(simd: S, weights: &[f64], columns: &[S::f64s]) -> S::f64s {
    // Two sums take turns, which halves the wait.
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

#[inline(always)]
fn spread<S: Simd>(simd: S, value: S::f64s, weights: &[f64], columns: &mut [S::f64s]) {
    for (&weight, column) in weights.iter().zip(columns) {
        *column = simd.multiply_add(simd.splat_f64s(weight), value, *column);
    }
}

impl Operation<'_> {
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
    /// For rows of this length.
    pub fn new(columns: usize) -> Self {
        Self {
            columns,
            entries: Aligned::zeros::<pulp::Scalar>(columns * precision::width::<f64>()),
        }
    }

    /// Takes every row of `matrix` through the `operations`, in order.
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
