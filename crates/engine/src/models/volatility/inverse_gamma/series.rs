//! The likelihood of inverse-gamma stochastic volatility by the forward recursion over every
//! integer count z, as in León-González and Majoni (2023). It is `method = "series"`, and the
//! reference against which the grid filter is tested.
//!
//! With a = (n + 1) / 2 and q = b2 e² for the residual e,
//!
//! ```text
//! p(e, z' = j | z = h) = √(b2/π) Γ(a+h+j) / (Γ(n/2+h) j!) rho^(2j) (1 + q + rho²)^−(a+h+j)
//! ```
//!
//! A missing residual (NaN) has a = n / 2, q = 0 and no square root. Under leverage, rho² is
//! multiplied by a factor g of the residual. The first count is negative binomial with the size n /
//! 2 and the probability rho².

use std::cell::OnceCell;
use std::f64::consts::PI;

use super::{InverseGamma, Leverage, leverage};
use crate::models::volatility::on_lattice::Twin;
use crate::numeric::special::ln_gamma;
use crate::parameter::leading;
use tractable_core::error::{Evaluated, Unevaluable, finite};
use tractable_core::limits::SERIES_TERMS;
use tractable_core::stats::{self, add_scaled};

/// Entries of the transition matrix below `exp(-UNDERFLOW_EXPONENT)` are left out. The weights of
/// the counts are scaled so that the largest is `exp(UNDERFLOW_EXPONENT)`, which keeps their
/// products with the entries from being subnormal.
const UNDERFLOW: f64 = 600.0;
/// A count is skipped if its scaled weight is below `exp(-NEGLIGIBLE_WEIGHT_EXPONENT)`, since it
/// would add nothing.
const NEGLIGIBLE: f64 = 100.0;
/// There are enough terms if the log probability of the last count stays below this in every
/// period. It is about the log of the precision of a double.
const LAST_TERM: f64 = -38.0;

/// The log-likelihood as a sum over the integer counts.
pub struct PlainSum {
    /// The last count to be included, or `None` to add counts until the last has negligible
    /// probability.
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
        // The first attempt goes about seven standard deviations past the stationary mean of the
        // count.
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

/// One row of the transition matrix, without the entries at either end that would underflow.
struct Moves {
    /// The destination count to which `probabilities[0]` belongs.
    first: usize,
    probabilities: Vec<f64>,
}

/// The forward recursion at one parameter point, restricted to the counts `0..terms`.
struct Truncated {
    b2: f64,
    rho2: f64,
    half_n: f64,
    terms: usize,
    /// The table of ln j! for each count j.
    log_factorials: Vec<f64>,
    /// The table of ln Γ(n/2 + h) for each count h.
    log_gammas: Vec<f64>,
}

/// Returns ln Γ(`first` + i) for i in `0..length`.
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

    /// Returns the rows of p(e, j | h) at q = 0, without the factor √(b2/π). `shape` is a: (n + 1)
    /// / 2 for an observed period and n / 2 for a missing one.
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

    /// Returns the log probabilities of the first count, which is negative binomial.
    fn start(&self) -> Vec<f64> {
        let log = |h: usize| {
            self.log_gammas[h] - self.log_gammas[0] - self.log_factorials[h]
                + h as f64 * self.rho2.ln()
                + self.half_n * (-self.rho2).ln_1p()
        };
        (0..self.terms).map(log).collect()
    }

    /// Advances the filter by one period, and returns the unnormalised log probabilities of the
    /// next count.
    ///
    /// The kernel for the residual `e` is `matrix` times s^(a+h+j), where s = (1 + rho²) / (1 + q +
    /// rho²).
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

    /// Advances the filter by one observed period under leverage, and returns the unnormalised log
    /// probabilities of the next count.
    ///
    /// Given each origin count, the next count is negative binomial with odds that depend on `e`.
    /// Its probabilities are computed outwards from the mode, by the ratios of consecutive terms.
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

    /// Returns the log-likelihood of `e`, or `None` if the log probability of the last count
    /// exceeds `max_last_log_probability` in any period.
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
