//! The plain recursion over every integer count: the paper's method, and the lattice's twin.

use std::f64::consts::PI;

use crate::error::{Evaluated, Unevaluable};
use crate::numeric::special::ln_gamma;
use crate::numeric::stats::{self, add_scaled};

const MAX_TERMS: usize = 8_000;

/// Adds terms until the filter leaves the last of them without mass.
pub fn log_likelihood(own: &[f64], e: &[f64]) -> Evaluated<f64> {
    let mut terms = ((own[2] / 2.0 + 7.0 * own[2].sqrt() + 40.0) / (1.0 - own[1] * own[1])) as usize;
    while terms <= MAX_TERMS {
        if let Some(value) = truncated(own, e, terms)? {
            return Ok(value);
        }
        terms += terms / 2;
    }
    Err(Unevaluable("the series needs more than 8000 terms; use the default method"))
}

/// The log-likelihood from counts below `terms`, or `None` if they are too few.
fn truncated(own: &[f64], e: &[f64], terms: usize) -> Evaluated<Option<f64>> {
    let (b2, rho2, half) = (own[0], (own[1] * own[1]).max(1e-300), own[2] / 2.0);
    let table = |offset: f64, len: usize| (0..len).map(|i| ln_gamma(offset + i as f64)).collect::<Vec<_>>();
    let (factorials, below) = (table(1.0, terms), table(half, terms));
    // Row h is the kernel at a zero residual, from its first entry that does not underflow.
    let kernel = |shape: f64| -> Vec<(usize, Vec<f64>)> {
        let above = table(shape, 2 * terms);
        let log = |h: usize, j: usize| {
            above[h + j] - below[h] - factorials[j] + j as f64 * rho2.ln() - (shape + (h + j) as f64) * rho2.ln_1p()
        };
        let row = |h: usize| {
            let first = (0..terms).position(|j| log(h, j) > -600.0).unwrap_or(terms);
            (first, (first..terms).map(|j| log(h, j)).take_while(|&log| log > -600.0).map(f64::exp).collect())
        };
        (0..terms).map(row).collect()
    };
    let kernels = [kernel(half + 0.5), if e.iter().any(|e| e.is_nan()) { kernel(half) } else { Vec::new() }];
    let start = |h: usize| below[h] - below[0] - factorials[h] + h as f64 * rho2.ln() + half * (-rho2).ln_1p();
    let mut logs: Vec<f64> = (0..terms).map(start).collect();
    let mut total = 0.0;
    for e in e {
        let log_s = if e.is_nan() { 0.0 } else { -(b2 * e * e / (1.0 + rho2)).ln_1p() };
        let tilted: Vec<f64> = logs.iter().zip(0..).map(|(log, h)| log + f64::from(h) * log_s).collect();
        // The weights are lifted so that no product with the kernel is subnormal.
        let shift = stats::max(tilted.iter().copied()) - 600.0;
        let mut next = vec![0.0; terms];
        for (log, (first, row)) in
            tilted.iter().zip(&kernels[usize::from(e.is_nan())]).filter(|(log, _)| **log > shift - 100.0)
        {
            add_scaled(&mut next[*first..], (log - shift).exp(), row);
        }
        logs = next.iter().zip(0..).map(|(mass, j)| mass.ln() + f64::from(j) * log_s).collect();
        let step = stats::log_sum_exp(&logs);
        logs.iter_mut().for_each(|log| *log -= step);
        total += step + shift + if e.is_nan() { 0.0 } else { (half + 0.5) * log_s + (b2 / PI).ln() / 2.0 };
        if logs[terms - 1] > -38.0 {
            return Ok(None);
        }
    }
    crate::error::finite(total).map(Some)
}
