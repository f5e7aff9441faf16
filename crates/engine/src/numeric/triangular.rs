//! Operations on small square matrices, mostly triangular, that filters repeat in every period.
//!
//! A matrix is a row-major slice of `size * size` numbers. L stands for a lower-triangular matrix,
//! U for an upper-triangular one, and a prime for the transpose. The operations on vectors work in
//! place and allocate nothing. The factorisations and updates accept a zero pivot, which stands for
//! a direction without variance, but the solves need a nonzero diagonal.

use tractable_core::error::{Evaluated, Unevaluable};
use tractable_core::stats::{add_scaled, dot};

use super::matrix_product;

/// The number of doubles in the widest SIMD vector.
const VECTOR_WIDTH: usize = 8;
/// The fraction of its diagonal entry by which a pivot may be negative and still be put down to
/// rounding.
const PIVOT_TOLERANCE: f64 = 1e-10;
/// The largest squared correlation with a direction without variance that is put down to rounding.
const SQUARED_CORRELATION_TOLERANCE: f64 = 1e-12;

/// Returns the lower Cholesky factor of a positive semidefinite matrix, of which only the lower
/// triangle is read. Any other matrix gives an error, so that no partial factor can be used by
/// mistake.
pub fn cholesky(mut matrix: Vec<f64>, size: usize) -> Evaluated<Vec<f64>> {
    const INDEFINITE: Unevaluable =
        Unevaluable::Failed("a covariance matrix has a negative eigenvalue");
    for i in 0..size {
        let (above, below) = matrix.split_at_mut(i * size);
        let row = &mut below[..size];
        let diagonal = row[i];
        for j in 0..i {
            let earlier_row = &above[j * size..][..=j];
            let remainder = row[j] - dot(&row[..j], &earlier_row[..j]);
            // In a positive semidefinite matrix, a direction without variance has no covariance
            // either.
            if earlier_row[j] == 0.0
                && remainder * remainder
                    > SQUARED_CORRELATION_TOLERANCE * diagonal * dot(earlier_row, earlier_row)
            {
                return Err(INDEFINITE);
            }
            row[j] = if earlier_row[j] > 0.0 {
                remainder / earlier_row[j]
            } else {
                0.0
            };
        }
        let pivot = diagonal - dot(&row[..i], &row[..i]);
        if pivot.is_nan() || pivot < -PIVOT_TOLERANCE * diagonal.abs() {
            return Err(INDEFINITE);
        }
        row[i] = pivot.max(0.0).sqrt();
        row[i + 1..].fill(0.0);
    }
    Ok(matrix)
}

/// Replaces `x` by L x, for the lower-triangular matrix `lower`.
#[inline(always)]
pub fn lower_times(lower: &[f64], x: &mut [f64]) {
    let size = x.len();
    for i in (0..size).rev() {
        x[i] = dot(&lower[i * size..][..=i], x);
    }
}

/// Replaces `x` by L⁻¹ x, for the lower-triangular matrix `lower`.
#[inline(always)]
pub fn lower_solve(lower: &[f64], x: &mut [f64]) {
    let size = x.len();
    for i in 0..size {
        x[i] = (x[i] - dot(&lower[i * size..][..i], x)) / lower[i * size + i];
    }
}

/// Replaces `x` by U x, for the upper-triangular matrix `upper`.
#[inline(always)]
pub fn upper_times(upper: &[f64], x: &mut [f64]) {
    let size = x.len();
    for i in 0..size {
        x[i] = dot(&upper[i * size + i..(i + 1) * size], &x[i..]);
    }
}

/// Replaces `x` by U' x, for the upper-triangular matrix `upper`.
#[inline(always)]
pub fn upper_transposed_times(upper: &[f64], x: &mut [f64]) {
    let size = x.len();
    for i in (0..size).rev() {
        let value = std::mem::take(&mut x[i]);
        add_scaled(&mut x[i..], value, &upper[i * size + i..(i + 1) * size]);
    }
}

/// Replaces `x` by U⁻¹ x, for the upper-triangular matrix `upper`.
#[inline(always)]
pub fn upper_solve(upper: &[f64], x: &mut [f64]) {
    let size = x.len();
    for i in (0..size).rev() {
        x[i] = (x[i] - dot(&upper[i * size + i + 1..(i + 1) * size], &x[i + 1..]))
            / upper[i * size + i];
    }
}

/// Replaces `x` by (U')⁻¹ x, for the upper-triangular matrix `upper`.
#[inline(always)]
pub fn upper_transposed_solve(upper: &[f64], x: &mut [f64]) {
    let size = x.len();
    for i in 0..size {
        x[i] /= upper[i * size + i];
        let value = x[i];
        add_scaled(
            &mut x[i + 1..],
            -value,
            &upper[i * size + i + 1..(i + 1) * size],
        );
    }
}

/// Replaces the upper-triangular U by the factor of U'U + x x', using Givens rotations. `x` is
/// overwritten.
#[inline(always)]
pub fn givens_update(upper: &mut [f64], x: &mut [f64]) {
    let size = x.len();
    for i in 0..size {
        if x[i] == 0.0 {
            continue;
        }
        let row = &mut upper[i * size + i..(i + 1) * size];
        let inverse = 1.0 / (row[0] * row[0] + x[i] * x[i]).sqrt();
        let cos = row[0] * inverse;
        let sin = x[i] * inverse;
        for (u, x) in row.iter_mut().zip(&mut x[i..]) {
            let rotated = cos * *u + sin * *x;
            *x = cos * *x - sin * *u;
            *u = rotated;
        }
    }
}

/// Allocates the workspace that `householder_update` needs: the rows of a matrix and one more, each
/// padded to whole vectors.
pub fn householder_workspace(size: usize) -> Vec<[f64; VECTOR_WIDTH]> {
    vec![[0.0; VECTOR_WIDTH]; (size + 1) * size.div_ceil(VECTOR_WIDTH)]
}

/// Replaces the upper-triangular U by the factor of U'U + V'V, where V is the upper-triangular
/// `other`. It uses one Householder reflection for each column. The diagonal of U must not be
/// negative, and stays so.
#[inline(always)]
pub fn householder_update(
    upper: &mut [f64],
    other: &[f64],
    size: usize,
    workspace: &mut [[f64; VECTOR_WIDTH]],
) {
    let blocks = size.div_ceil(VECTOR_WIDTH);
    // This is the QR factorisation of U stacked on V, whose rows are copied into `rows` one at a
    // time. Reflection i combines row i of U with rows 0 to i of V, and clears their column i.
    let (column, rows) = workspace.split_at_mut(blocks);
    for (i, pivot_row) in upper.chunks_exact_mut(size).enumerate() {
        rows[i * blocks..].as_flattened_mut()[..size].copy_from_slice(&other[i * size..][..size]);
        let column = &mut column.as_flattened_mut()[..=i];
        for (entry, row) in column.iter_mut().zip(rows.chunks_exact_mut(blocks)) {
            *entry = std::mem::take(&mut row[i / VECTOR_WIDTH][i % VECTOR_WIDTH]);
        }
        let squared_norm = dot(column, column);
        if squared_norm == 0.0 {
            continue;
        }
        // The reflection is I − factor v v', where v is `reflector_head` followed by `column`. The
        // row of U is also negated, which makes the new pivot positive.
        let new_pivot = (pivot_row[i] * pivot_row[i] + squared_norm).sqrt();
        let reflector_head = std::mem::take(&mut pivot_row[i]) + new_pivot;
        let factor = 1.0 / (new_pivot * reflector_head);
        for (block, pivot_block) in pivot_row
            .chunks_mut(VECTOR_WIDTH)
            .enumerate()
            .skip(i / VECTOR_WIDTH)
        {
            let mut sum: [f64; VECTOR_WIDTH] = std::array::from_fn(|lane| {
                pivot_block
                    .get(lane)
                    .map_or(0.0, |entry| reflector_head * entry)
            });
            for (entry, row) in column.iter().zip(rows.chunks_exact(blocks)) {
                add_scaled(&mut sum, *entry, &row[block]);
            }
            let sum = sum.map(|sum| sum * factor);
            for (entry, sum) in pivot_block.iter_mut().zip(sum) {
                *entry = reflector_head * sum - *entry;
            }
            for (entry, row) in column.iter().zip(rows.chunks_exact_mut(blocks)) {
                row[block] = std::array::from_fn(|lane| row[block][lane] - entry * sum[lane]);
            }
        }
        pivot_row[i] = new_pivot;
    }
}

/// Returns the upper-triangular U with U'U = A'A, where `rows` is the row-major matrix A with
/// `size` columns. U is the R factor of the QR factorisation of A.
pub fn upper_factor(rows: &[f64], size: usize) -> Vec<f64> {
    let mut upper = vec![0.0; size * size];
    for row in rows.to_vec().chunks_mut(size) {
        givens_update(&mut upper, row);
    }
    upper
}

/// Returns the transpose of a square matrix.
pub fn transposed(matrix: &[f64], size: usize) -> Vec<f64> {
    let mut transpose = vec![0.0; size * size];
    for i in 0..size {
        for j in 0..size {
            transpose[i * size + j] = matrix[j * size + i];
        }
    }
    transpose
}

/// Writes the Gram matrix A'A of a square matrix A into `out`. The result is exactly symmetric.
pub fn write_gram(matrix: &[f64], size: usize, out: &mut [f64]) {
    if size >= VECTOR_WIDTH {
        return matrix_product::multiply(&transposed(matrix, size), matrix, size, out);
    }
    for i in 0..size {
        for j in 0..=i {
            let mut sum = 0.0;
            for m in 0..size {
                sum += matrix[m * size + i] * matrix[m * size + j];
            }
            out[i * size + j] = sum;
            out[j * size + i] = sum;
        }
    }
}

/// Returns the Gram matrix A'A of a square matrix A.
pub fn gram(matrix: &[f64], size: usize) -> Vec<f64> {
    let mut product = vec![0.0; size * size];
    write_gram(matrix, size, &mut product);
    product
}

/// Returns the diagonal matrix with these `entries`.
pub fn diagonal(entries: &[f64]) -> Vec<f64> {
    let size = entries.len();
    let mut matrix = vec![0.0; size * size];
    for (i, &entry) in entries.iter().enumerate() {
        matrix[i * (size + 1)] = entry;
    }
    matrix
}

/// Returns the identity matrix.
pub fn identity(size: usize) -> Vec<f64> {
    diagonal(&vec![1.0; size])
}

/// Returns the symmetric matrix whose lower triangle is listed row by row in `triangle`.
pub fn unpack_symmetric(triangle: &[f64], size: usize) -> Vec<f64> {
    let entry = |i: usize, j: usize| triangle[i * (i + 1) / 2 + j];
    (0..size * size)
        .map(|index| (index / size, index % size))
        .map(|(i, j)| entry(i.max(j), i.min(j)))
        .collect()
}

/// Writes (U'U)⁻¹ into `out`. The result is exactly symmetric.
#[inline(always)]
pub fn write_inverse_gram(upper: &[f64], size: usize, out: &mut [f64]) {
    for (i, row) in out.chunks_exact_mut(size).enumerate() {
        row.fill(0.0);
        row[i] = 1.0;
        upper_transposed_solve(upper, row);
        upper_solve(upper, row);
    }
    for i in 0..size {
        for j in 0..i {
            out[i * size + j] = out[j * size + i];
        }
    }
}

/// Returns (U'U)⁻¹.
pub fn inverse_gram(upper: &[f64], size: usize) -> Vec<f64> {
    let mut inverse = vec![0.0; size * size];
    write_inverse_gram(upper, size, &mut inverse);
    inverse
}

#[cfg(test)]
mod tests {
    use tractable_core::testing::assert_close;

    use super::*;
    use crate::numeric::random;

    #[test]
    fn householder_and_givens_updates_give_the_same_factor() {
        let mut rng = random::seeded(1);
        for size in [1, 3, 8, 19] {
            let mut random_factor = |rows: usize, scale: f64| {
                upper_factor(
                    &(0..rows * size)
                        .map(|_| scale * random::normal(&mut rng))
                        .collect::<Vec<_>>(),
                    size,
                )
            };
            let mut reflected = random_factor(size + 2, 1e3);
            // This factor is made from fewer rows than it has columns, so it is singular unless the
            // size is one.
            let other = random_factor(size.div_ceil(2), 30.0);
            let rotated = upper_factor(&[reflected.as_slice(), &other].concat(), size);
            householder_update(
                &mut reflected,
                &other,
                size,
                &mut householder_workspace(size),
            );
            for (got, expected) in reflected.iter().zip(rotated) {
                assert_close(*got, expected, 1e-9, "entry");
            }
        }
    }
}
