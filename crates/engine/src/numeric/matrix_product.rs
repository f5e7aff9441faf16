//! The product of small row-major matrices, without allocation.
//!
//! A general routine first copies its operands into a packed layout, which for matrices of a few
//! dozen rows costs more than the product.

use pulp::{Simd, WithSimd};

use super::vector::{self, MultiplyAdd};

/// The number of rows of the result that are computed together. With two SIMD vectors of each, that
/// gives enough independent sums to keep the multiply-add units busy.
const BLOCK_ROWS: usize = 4;

/// The arguments of `multiply`, packed for dispatch to the machine's instruction set.
struct ProductTask<'a> {
    left: &'a [f64],
    right: &'a [f64],
    column_count: usize,
    product: &'a mut [f64],
}

/// Returns the SIMD vector that starts at index `first` of `values`.
#[inline(always)]
fn load<S: Simd>(values: &[f64], first: usize) -> S::f64s {
    let (vectors, _) = S::as_simd_f64s(&values[first..first + S::F64_LANES]);
    vectors[0]
}

impl WithSimd for ProductTask<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self {
            left,
            right,
            column_count,
            product,
        } = self;
        let inner = right.len() / column_count;
        let row_count = left.len() / inner;
        // A block that would pass the last row or column is moved back, and so repeats some entries.
        for block in 0..row_count.div_ceil(BLOCK_ROWS) {
            let rows: [usize; BLOCK_ROWS] =
                std::array::from_fn(|i| (block * BLOCK_ROWS + i).min(row_count - 1));
            let mut factors = [&left[..inner]; BLOCK_ROWS];
            for i in 0..BLOCK_ROWS {
                factors[i] = &left[rows[i] * inner..][..inner];
            }
            // Rows that are shorter than a vector fill only part of one.
            let Some(last_start) = column_count.checked_sub(S::F64_LANES) else {
                let mut sums = [simd.splat_f64s(0.0); BLOCK_ROWS];
                for (m, right_row) in right.chunks_exact(column_count).enumerate() {
                    let vector = simd.partial_load_f64s(right_row);
                    for i in 0..BLOCK_ROWS {
                        sums[i] =
                            simd.multiply_add(simd.splat_f64s(factors[i][m]), vector, sums[i]);
                    }
                }
                for i in 0..BLOCK_ROWS {
                    simd.partial_store_f64s(
                        &mut product[rows[i] * column_count..][..column_count],
                        sums[i],
                    );
                }
                continue;
            };
            for pair in 0..column_count.div_ceil(2 * S::F64_LANES) {
                let first = 2 * S::F64_LANES * pair;
                let starts = [
                    first.min(last_start),
                    (first + S::F64_LANES).min(last_start),
                ];
                let mut sums = [[simd.splat_f64s(0.0); 2]; BLOCK_ROWS];
                for (m, right_row) in right.chunks_exact(column_count).enumerate() {
                    let vectors = [
                        load::<S>(right_row, starts[0]),
                        load::<S>(right_row, starts[1]),
                    ];
                    for i in 0..BLOCK_ROWS {
                        let factor = simd.splat_f64s(factors[i][m]);
                        for j in 0..2 {
                            sums[i][j] = simd.multiply_add(factor, vectors[j], sums[i][j]);
                        }
                    }
                }
                for i in 0..BLOCK_ROWS {
                    for j in 0..2 {
                        let entries =
                            &mut product[rows[i] * column_count + starts[j]..][..S::F64_LANES];
                        let (vectors, _) = S::as_mut_simd_f64s(entries);
                        vectors[0] = sums[i][j];
                    }
                }
            }
        }
    }
}

/// Writes `left` times `right` into `product`. The last two have `column_count` columns, and no
/// matrix may be empty.
pub fn multiply(left: &[f64], right: &[f64], column_count: usize, product: &mut [f64]) {
    vector::dispatch(ProductTask {
        left,
        right,
        column_count,
        product,
    });
}

#[cfg(test)]
mod tests {
    use nalgebra::DMatrix;

    use super::*;
    use crate::numeric::random;

    #[test]
    fn products_of_any_shape_match_the_general_routine() {
        let mut rng = random::seeded(1);
        for [rows, inner, columns] in [[1, 1, 1], [3, 5, 3], [4, 17, 17], [7, 2, 8], [9, 6, 33]] {
            let left = random::normals(&mut rng, rows * inner);
            let right = random::normals(&mut rng, inner * columns);
            let mut product = vec![f64::NAN; rows * columns];
            multiply(&left, &right, columns, &mut product);
            let error = DMatrix::from_row_slice(rows, inner, &left)
                * DMatrix::from_row_slice(inner, columns, &right)
                - DMatrix::from_row_slice(rows, columns, &product);
            assert!(error.norm() < 1e-12);
        }
    }
}
