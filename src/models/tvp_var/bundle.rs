//! Triangular operations on the coefficients of several equations at once, one in each lane.

use crate::numeric::stats::add_scaled;
use crate::numeric::vector;

/// Equations in a bundle: the doubles in the widest vector.
const EQUATIONS: usize = 8;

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

/// Room for some rows, column by column.
pub struct Bundle {
    columns: Vec<[f64; EQUATIONS]>,
}

#[inline(always)]
fn combination(weights: &[f64], columns: &[[f64; EQUATIONS]]) -> [f64; EQUATIONS] {
    let mut sum = [0.0; EQUATIONS];
    for (&weight, column) in weights.iter().zip(columns) {
        add_scaled(&mut sum, weight, column);
    }
    sum
}

#[inline(always)]
fn spread(value: [f64; EQUATIONS], weights: &[f64], columns: &mut [[f64; EQUATIONS]]) {
    for (&weight, column) in weights.iter().zip(columns) {
        *column = std::array::from_fn(|lane| column[lane] + weight * value[lane]);
    }
}

impl Bundle {
    /// For rows of this length.
    pub fn new(columns: usize) -> Self {
        Self {
            columns: vec![[0.0; EQUATIONS]; columns],
        }
    }

    #[inline(always)]
    fn operate(&mut self, operation: Operation) {
        let x = self.columns.as_mut_slice();
        let size = x.len();
        let from_diagonal = |i: usize| i * size + i..(i + 1) * size;
        match operation {
            Operation::Times(upper) => {
                for i in 0..size {
                    x[i] = combination(&upper[from_diagonal(i)], &x[i..]);
                }
            }
            Operation::TransposedTimes(upper) => {
                for i in (0..size).rev() {
                    spread(std::mem::take(&mut x[i]), &upper[from_diagonal(i)], &mut x[i..]);
                }
            }
            Operation::Solve(upper) => {
                for i in (0..size).rev() {
                    let row = &upper[from_diagonal(i)];
                    let known = combination(&row[1..], &x[i + 1..]);
                    x[i] = std::array::from_fn(|lane| (x[i][lane] - known[lane]) * (1.0 / row[0]));
                }
            }
            Operation::TransposedSolve(upper) => {
                for i in 0..size {
                    let row = &upper[from_diagonal(i)];
                    x[i] = x[i].map(|value| value * (1.0 / row[0]));
                    spread(x[i].map(|value| -value), &row[1..], &mut x[i + 1..]);
                }
            }
        }
    }

    /// Takes every row of `matrix` through the `operations`, in order.
    pub fn apply(&mut self, operations: &[Operation], matrix: &mut [f64]) {
        let size = self.columns.len();
        for rows in matrix.chunks_mut(EQUATIONS * size) {
            self.columns.fill([0.0; EQUATIONS]);
            for (lane, row) in rows.chunks_exact(size).enumerate() {
                for (column, &value) in self.columns.iter_mut().zip(row) {
                    column[lane] = value;
                }
            }
            vector::vectorised(
                #[inline(always)]
                || {
                    for &operation in operations {
                        self.operate(operation);
                    }
                },
            );
            for (lane, row) in rows.chunks_exact_mut(size).enumerate() {
                for (column, value) in self.columns.iter().zip(row) {
                    *value = column[lane];
                }
            }
        }
    }
}
