//! Small square matrices stored row by row, with the triangular operations that filters repeat.
//!
//! Nothing here allocates, and a zero pivot (a direction without variance) is passed over.

use super::stats::{add_scaled, dot};

/// The lower Cholesky factor, in place. Returns false if the matrix is not positive semidefinite.
pub fn cholesky(matrix: &mut [f64], size: usize) -> bool {
    for i in 0..size {
        let (above, rest) = matrix.split_at_mut(i * size);
        let row = &mut rest[..size];
        let diagonal = row[i];
        for j in 0..i {
            let other = &above[j * size..][..=j];
            let rest = row[j] - dot(&row[..j], &other[..j]);
            if other[j] == 0.0 && rest * rest > 1e-12 * diagonal * dot(other, other) {
                return false;
            }
            row[j] = if other[j] > 0.0 { rest / other[j] } else { 0.0 };
        }
        let pivot = diagonal - dot(&row[..i], &row[..i]);
        if pivot.is_nan() || pivot < -1e-10 * diagonal.abs() {
            return false;
        }
        row[i] = pivot.max(0.0).sqrt();
        row[i + 1..].fill(0.0);
    }
    true
}

/// x := L x, for lower-triangular L.
#[inline(always)]
pub fn lower_times(lower: &[f64], x: &mut [f64]) {
    let size = x.len();
    for i in (0..size).rev() {
        x[i] = dot(&lower[i * size..][..=i], x);
    }
}

/// x := L⁻¹ x.
#[inline(always)]
pub fn lower_solve(lower: &[f64], x: &mut [f64]) {
    let size = x.len();
    for i in 0..size {
        x[i] = (x[i] - dot(&lower[i * size..][..i], x)) / lower[i * size + i];
    }
}

/// x := U x, for upper-triangular U.
#[inline(always)]
pub fn upper_times(upper: &[f64], x: &mut [f64]) {
    let size = x.len();
    for i in 0..size {
        x[i] = dot(&upper[i * size + i..(i + 1) * size], &x[i..]);
    }
}

/// x := U' x.
#[inline(always)]
pub fn upper_transposed_times(upper: &[f64], x: &mut [f64]) {
    let size = x.len();
    for i in (0..size).rev() {
        let value = std::mem::take(&mut x[i]);
        add_scaled(&mut x[i..], value, &upper[i * size + i..(i + 1) * size]);
    }
}

/// x := U⁻¹ x.
#[inline(always)]
pub fn upper_solve(upper: &[f64], x: &mut [f64]) {
    let size = x.len();
    for i in (0..size).rev() {
        x[i] = (x[i] - dot(&upper[i * size + i + 1..(i + 1) * size], &x[i + 1..])) / upper[i * size + i];
    }
}

/// x := U'⁻¹ x.
#[inline(always)]
pub fn upper_transposed_solve(upper: &[f64], x: &mut [f64]) {
    let size = x.len();
    for i in 0..size {
        x[i] /= upper[i * size + i];
        let value = x[i];
        add_scaled(&mut x[i + 1..], -value, &upper[i * size + i + 1..(i + 1) * size]);
    }
}

/// Makes U'U into U'U + x x' by rotations, using up `x`.
#[inline(always)]
pub fn absorb(upper: &mut [f64], x: &mut [f64]) {
    let size = x.len();
    for i in 0..size {
        if x[i] == 0.0 {
            continue;
        }
        let row = &mut upper[i * size + i..(i + 1) * size];
        let inverse = 1.0 / (row[0] * row[0] + x[i] * x[i]).sqrt();
        let (cos, sin) = (row[0] * inverse, x[i] * inverse);
        for (u, x) in row.iter_mut().zip(&mut x[i..]) {
            (*u, *x) = (cos * *u + sin * *x, cos * *x - sin * *u);
        }
    }
}

/// Room for [`absorb_upper`]: the rows of a matrix and one more, each in whole vectors.
pub fn room(size: usize) -> Vec<[f64; 8]> {
    vec![[0.0; 8]; (size + 1) * size.div_ceil(8)]
}

/// Makes U'U into U'U + V'V for upper-triangular V, by one reflection for each column. The diagonal
/// of U is not negative, and stays so.
#[inline(always)]
pub fn absorb_upper(upper: &mut [f64], other: &[f64], size: usize, room: &mut [[f64; 8]]) {
    let blocks = size.div_ceil(8);
    let (column, rows) = room.split_at_mut(blocks);
    for (i, pivot_row) in upper.chunks_exact_mut(size).enumerate() {
        rows[i * blocks..].as_flattened_mut()[..size].copy_from_slice(&other[i * size..][..size]);
        let column = &mut column.as_flattened_mut()[..=i];
        for (entry, row) in column.iter_mut().zip(rows.chunks_exact_mut(blocks)) {
            *entry = std::mem::take(&mut row[i / 8][i % 8]);
        }
        let square = dot(column, column);
        if square == 0.0 {
            continue;
        }
        let length = (pivot_row[i] * pivot_row[i] + square).sqrt();
        let head = std::mem::take(&mut pivot_row[i]) + length;
        let factor = 1.0 / (length * head);
        for (block, own) in pivot_row.chunks_mut(8).enumerate().skip(i / 8) {
            let mut sum: [f64; 8] = std::array::from_fn(|lane| own.get(lane).map_or(0.0, |entry| head * entry));
            column
                .iter()
                .zip(rows.chunks_exact(blocks))
                .for_each(|(entry, row)| add_scaled(&mut sum, *entry, &row[block]));
            let sum = sum.map(|sum| sum * factor);
            own.iter_mut().zip(sum).for_each(|(entry, sum)| *entry = head * sum - *entry);
            for (entry, row) in column.iter().zip(rows.chunks_exact_mut(blocks)) {
                row[block] = std::array::from_fn(|lane| row[block][lane] - entry * sum[lane]);
            }
        }
        pivot_row[i] = length;
    }
}

/// The upper-triangular U with U'U = A'A, where `rows` holds the rows of A.
pub fn upper_root(rows: &[f64], size: usize) -> Vec<f64> {
    let mut upper = vec![0.0; size * size];
    rows.to_vec().chunks_mut(size).for_each(|row| absorb(&mut upper, row));
    upper
}

pub fn transposed(matrix: &[f64], size: usize) -> Vec<f64> {
    (0..size * size).map(|at| matrix[at % size * size + at / size]).collect()
}

/// U'U.
pub fn gram(upper: &[f64], size: usize) -> Vec<f64> {
    let mut product = vec![0.0; size * size];
    for row in upper.chunks(size) {
        for (to, &factor) in product.chunks_mut(size).zip(row) {
            add_scaled(to, factor, row);
        }
    }
    product
}

pub fn diagonal(entries: &[f64]) -> Vec<f64> {
    let size = entries.len();
    (0..size * size).map(|at| if at % (size + 1) == 0 { entries[at / size] } else { 0.0 }).collect()
}

/// The symmetric matrix whose lower triangle is listed row by row.
pub fn unpacked(triangle: &[f64], size: usize) -> Vec<f64> {
    let entry = |i: usize, j: usize| triangle[i * (i + 1) / 2 + j];
    (0..size * size).map(|at| (at / size, at % size)).map(|(i, j)| entry(i.max(j), i.min(j))).collect()
}

/// Writes (U'U)⁻¹ into `out`, exactly symmetric.
#[inline(always)]
pub fn write_inverse_gram(upper: &[f64], size: usize, out: &mut [f64]) {
    for (i, row) in out.chunks_exact_mut(size).enumerate() {
        row.fill(0.0);
        row[i] = 1.0;
        upper_transposed_solve(upper, row);
        upper_solve(upper, row);
    }
    for i in 0..size {
        (0..i).for_each(|j| out[i * size + j] = out[j * size + i]);
    }
}

/// (U'U)⁻¹.
pub fn inverse_gram(upper: &[f64], size: usize) -> Vec<f64> {
    let mut inverse = vec![0.0; size * size];
    write_inverse_gram(upper, size, &mut inverse);
    inverse
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random;
    use crate::testing::assert_close;

    #[test]
    fn reflections_and_rotations_give_the_same_root() {
        let mut rng = random::seeded(1);
        for size in [1, 3, 8, 19] {
            let mut root = |rows: usize, scale: f64| {
                upper_root(&(0..rows * size).map(|_| scale * random::normal(&mut rng)).collect::<Vec<_>>(), size)
            };
            let (mut reflected, other) = (root(size + 2, 1e3), root(size.div_ceil(2), 30.0));
            let rotated = upper_root(&[reflected.as_slice(), &other].concat(), size);
            absorb_upper(&mut reflected, &other, size, &mut room(size));
            reflected.iter().zip(rotated).for_each(|(got, expected)| assert_close(*got, expected, 1e-9, "entry"));
        }
    }
}
