//! The plain recursion over every integer count: the paper's method, and the lattice's twin.

use std::f64::consts::PI;

use crate::error::{Evaluated, Unevaluable, finite};
use crate::numeric::special::ln_gamma;
use crate::numeric::stats::{self, add_scaled};
use crate::parameter::leading;

/// With more terms the matrix would take hundreds of megabytes, and a likelihood many seconds.
const MOST_TERMS: usize = 8_000;
/// Entries of the matrix below `exp(-UNDERFLOW)` are left out. The weights are lifted by as much,
/// so that no product of the two is subnormal.
const UNDERFLOW: f64 = 600.0;
/// A weight this far below even that lifted zero adds nothing.
const NEGLIGIBLE: f64 = 100.0;
/// The terms suffice if the log probability of the last stays below this, the precision of a
/// double.
const LAST_TERM: f64 = -38.0;

/// Adds terms until the filter leaves the last of them without mass.
pub fn log_likelihood(own: &[f64], e: &[f64]) -> Evaluated<f64> {
    let [b2, rho, n] = leading(own);
    // About seven standard deviations past the stationary mean of the count.
    let mut terms = ((n / 2.0 + 7.0 * n.sqrt() + 40.0) / (1.0 - rho * rho)) as usize;
    while terms <= MOST_TERMS {
        if let Some(value) = Truncated::new(b2, rho, n, terms).log_likelihood(e) {
            return finite(value);
        }
        terms += terms / 2;
    }
    Err(Unevaluable(
        "the series needs more than 8000 terms; use the default method",
    ))
}

/// The moves out of one count, from the first that does not underflow.
struct Moves {
    first: usize,
    probabilities: Vec<f64>,
}

/// The filter on the counts below `terms`.
struct Truncated {
    b2: f64,
    rho2: f64,
    half_n: f64,
    terms: usize,
    /// ln j! and ln Γ(n/2 + h).
    log_factorials: Vec<f64>,
    log_gammas: Vec<f64>,
}

fn log_gamma_table(first: f64, length: usize) -> Vec<f64> {
    (0..length).map(|i| ln_gamma(first + i as f64)).collect()
}

impl Truncated {
    fn new(b2: f64, rho: f64, n: f64, terms: usize) -> Self {
        Self {
            b2,
            rho2: (rho * rho).max(1e-300),
            half_n: n / 2.0,
            terms,
            log_factorials: log_gamma_table(1.0, terms),
            log_gammas: log_gamma_table(n / 2.0, terms),
        }
    }

    /// The matrix at a zero residual. `shape` is n/2, and a half more where there is an
    /// observation.
    fn matrix(&self, shape: f64) -> Vec<Moves> {
        let above = log_gamma_table(shape, 2 * self.terms);
        let log = |h: usize, j: usize| {
            above[h + j] - self.log_gammas[h] - self.log_factorials[j] + j as f64 * self.rho2.ln()
                - (shape + (h + j) as f64) * self.rho2.ln_1p()
        };
        let mut rows = Vec::new();
        for h in 0..self.terms {
            let first = (0..self.terms)
                .position(|j| log(h, j) > -UNDERFLOW)
                .unwrap_or(self.terms);
            let logs = (first..self.terms)
                .map(|j| log(h, j))
                .take_while(|&log| log > -UNDERFLOW);
            rows.push(Moves {
                first,
                probabilities: logs.map(f64::exp).collect(),
            });
        }
        rows
    }

    /// The negative binomial law of the first count, in logs.
    fn start(&self) -> Vec<f64> {
        let log = |h: usize| {
            self.log_gammas[h] - self.log_gammas[0] - self.log_factorials[h]
                + h as f64 * self.rho2.ln()
                + self.half_n * (-self.rho2).ln_1p()
        };
        (0..self.terms).map(log).collect()
    }

    /// `None` if the terms are too few.
    fn log_likelihood(&self, e: &[f64]) -> Option<f64> {
        let when_observed = self.matrix(self.half_n + 0.5);
        let when_missing = if e.iter().any(|e| e.is_nan()) {
            self.matrix(self.half_n)
        } else {
            Vec::new()
        };
        let mut logs = self.start();
        let mut total = 0.0;
        for e in e {
            let matrix = if e.is_nan() {
                &when_missing
            } else {
                &when_observed
            };
            let log_s = if e.is_nan() {
                0.0
            } else {
                -(self.b2 * e * e / (1.0 + self.rho2)).ln_1p()
            };
            let tilted: Vec<f64> = logs
                .iter()
                .zip(0..)
                .map(|(log, h)| log + f64::from(h) * log_s)
                .collect();
            let shift = stats::max(tilted.iter().copied()) - UNDERFLOW;
            let mut next = vec![0.0; self.terms];
            for (&log, moves) in tilted.iter().zip(matrix) {
                if log > shift - NEGLIGIBLE {
                    add_scaled(
                        &mut next[moves.first..],
                        (log - shift).exp(),
                        &moves.probabilities,
                    );
                }
            }
            logs = next
                .iter()
                .zip(0..)
                .map(|(mass, j)| mass.ln() + f64::from(j) * log_s)
                .collect();
            let step = stats::log_sum_exp(&logs);
            for log in &mut logs {
                *log -= step;
            }
            let constant = if e.is_nan() {
                0.0
            } else {
                (self.half_n + 0.5) * log_s + (self.b2 / PI).ln() / 2.0
            };
            total += step + shift + constant;
            if logs[self.terms - 1] > LAST_TERM {
                return None;
            }
        }
        Some(total)
    }
}
