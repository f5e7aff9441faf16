//! The plain recursion over every integer count: the paper's method, and the lattice's twin.

use std::cell::OnceCell;
use std::f64::consts::PI;

use super::{InverseGamma, Leverage, leverage};
use crate::models::volatility::on_lattice::Twin;
use crate::numeric::special::ln_gamma;
use crate::parameter::leading;
use tractable_core::error::{Evaluated, Unevaluable, finite};
use tractable_core::limits::SERIES_TERMS;
use tractable_core::stats::{self, add_scaled};

/// Entries of the matrix below `exp(-UNDERFLOW)` are left out. The weights are lifted by as much,
/// so that no product of the two is subnormal.
const UNDERFLOW: f64 = 600.0;
/// A weight this far below even that lifted zero adds nothing.
const NEGLIGIBLE: f64 = 100.0;
/// The terms suffice if the log probability of the last stays below this, the precision of a
/// double.
const LAST_TERM: f64 = -38.0;

/// The sum over the counts up to `terms`, or else over as many as it needs.
pub struct PlainSum {
    pub terms: Option<usize>,
}

impl Twin<InverseGamma> for PlainSum {
    fn log_likelihood(&self, variant: Leverage, own: &[f64], e: &[f64]) -> Evaluated<f64> {
        let [b2, rho, n] = leading(own);
        let leverage = variant.value(own);
        if let Some(last) = self.terms {
            return finite(
                Truncated::new(b2, rho, n, last + 1)
                    .filter(leverage, e, f64::INFINITY)
                    .unwrap_or(f64::NAN),
            );
        }
        // About seven standard deviations past the stationary mean of the count.
        let mut terms = ((n / 2.0 + 7.0 * n.sqrt() + 40.0) / (1.0 - rho * rho)) as usize;
        while terms <= SERIES_TERMS {
            if let Some(value) = Truncated::new(b2, rho, n, terms).filter(leverage, e, LAST_TERM) {
                return finite(value);
            }
            terms += terms / 2;
        }
        Err(Unevaluable(
            "the series needs more than 8000 terms; use the default method",
        ))
    }

    fn terms(&self) -> Option<usize> {
        self.terms
    }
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

    /// One period by the matrix for a zero residual: the log weights of the next count.
    fn step_by_matrix(&self, matrix: &[Moves], logs: &[f64], e: f64) -> Vec<f64> {
        let mut log_s = 0.0;
        let mut constant = 0.0;
        if !e.is_nan() {
            log_s = -(self.b2 * e * e / (1.0 + self.rho2)).ln_1p();
            constant = (self.half_n + 0.5) * log_s + (self.b2 / PI).ln() / 2.0;
        }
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
        let log = |(mass, j): (&f64, i32)| mass.ln() + f64::from(j) * log_s + shift + constant;
        next.iter().zip(0..).map(log).collect()
    }

    /// The same under leverage, where each period has its own negative binomial laws. Each is
    /// followed from its mode by the ratios of its terms.
    fn step_with_leverage(&self, leverage: f64, logs: &[f64], e: f64) -> Vec<f64> {
        let shape = self.half_n + 0.5;
        let fit = 1.0 + self.b2 * e * e;
        let odds = self.rho2 * leverage::boost(leverage, self.b2.sqrt() * e) / fit;
        let success = odds / (1.0 + odds);
        let weighed = |h: usize| {
            let size = shape + h as f64;
            logs[h] + ln_gamma(size) - self.log_gammas[h] - size * fit.ln()
        };
        let weighed: Vec<f64> = (0..self.terms).map(weighed).collect();
        let shift = stats::max(weighed.iter().copied()) - UNDERFLOW;
        let mut next = vec![0.0; self.terms];
        for (h, log) in weighed.into_iter().enumerate() {
            let size = shape + h as f64;
            let mode = (((size - 1.0) * odds) as usize).min(self.terms - 1);
            let log_peak =
                ln_gamma(size + mode as f64) - ln_gamma(size) - self.log_factorials[mode]
                    + mode as f64 * success.ln()
                    - size * odds.ln_1p();
            let peak = (log - shift + log_peak).exp();
            let ratio = |j: usize| success * (size + j as f64) / (j as f64 + 1.0);
            let mut mass = peak;
            let mut j = mode;
            while mass > 1.0 && j < self.terms {
                next[j] += mass;
                mass *= ratio(j);
                j += 1;
            }
            mass = peak;
            j = mode;
            while mass > 1.0 && j > 0 {
                j -= 1;
                mass /= ratio(j);
                next[j] += mass;
            }
        }
        let constant = shift + (self.b2 / PI).ln() / 2.0;
        next.iter().map(|mass| mass.ln() + constant).collect()
    }

    /// The log-likelihood. `None` if the log probability of the last term ever passes `limit`.
    fn filter(&self, leverage: Option<f64>, e: &[f64], limit: f64) -> Option<f64> {
        let when_observed = OnceCell::new();
        let when_missing = OnceCell::new();
        let mut logs = self.start();
        let mut total = 0.0;
        for &e in e {
            logs = if e.is_nan() {
                self.step_by_matrix(
                    when_missing.get_or_init(|| self.matrix(self.half_n)),
                    &logs,
                    e,
                )
            } else if let Some(leverage) = leverage {
                self.step_with_leverage(leverage, &logs, e)
            } else {
                self.step_by_matrix(
                    when_observed.get_or_init(|| self.matrix(self.half_n + 0.5)),
                    &logs,
                    e,
                )
            };
            let step = stats::log_sum_exp(&logs);
            for log in &mut logs {
                *log -= step;
            }
            total += step;
            if logs[self.terms - 1] > limit {
                return None;
            }
        }
        Some(total)
    }
}
