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
use std::sync::LazyLock;

use tractable_core::error::{Evaluated, Unevaluable, require_finite};
use tractable_core::limits::MAX_INVERSE_GAMMA_TERMS;
use tractable_core::stats::{self, add_scaled};

use super::{InverseGammaSv, InverseGammaVariant, leverage};
use crate::models::volatility::grid_process::ReferenceLikelihood;
use crate::numeric::special::ln_gamma;
use crate::parameter::leading_values;

/// Entries of the transition matrix below `exp(-UNDERFLOW_EXPONENT)` are left out. The weights of
/// the counts are scaled so that the largest is `exp(UNDERFLOW_EXPONENT)`, which keeps their
/// products with the entries from being subnormal.
const UNDERFLOW_EXPONENT: f64 = 600.0;
/// A count is skipped if its scaled weight is below `exp(-NEGLIGIBLE_WEIGHT_EXPONENT)`, since it
/// would add nothing.
const NEGLIGIBLE_WEIGHT_EXPONENT: f64 = 100.0;
/// There are enough terms if the log probability of the last count stays below this in every
/// period. It is about the log of the precision of a double.
const MAX_LAST_LOG_PROBABILITY: f64 = -38.0;

/// The reason for rejecting a point at which the series has not converged within the limit.
static TOO_MANY_TERMS: LazyLock<String> = LazyLock::new(|| {
    format!(
        "the series needs more than {MAX_INVERSE_GAMMA_TERMS} terms; remove model.method to use \
         the default method"
    )
});

/// The log-likelihood as a sum over the integer counts.
pub struct SeriesLikelihood {
    /// The last count to be included, or `None` to add counts until the last has negligible
    /// probability.
    pub last_term: Option<usize>,
}

impl ReferenceLikelihood<InverseGammaSv> for SeriesLikelihood {
    fn log_likelihood(
        &self,
        variant: InverseGammaVariant,
        params: &[f64],
        e: &[f64],
    ) -> Evaluated<f64> {
        let [b2, rho, n] = leading_values(params);
        let leverage = variant.leverage(params);
        // The user has fixed the last count, so an infinite limit turns off the check of
        // convergence.
        if let Some(last) = self.last_term {
            return require_finite(
                TruncatedCountFilter::new(b2, rho, n, last + 1)
                    .log_likelihood(leverage, e, f64::INFINITY)
                    .unwrap_or(f64::NAN),
            );
        }
        // The first attempt goes about seven standard deviations past the stationary mean of the
        // count.
        let mut terms = ((n / 2.0 + 7.0 * n.sqrt() + 40.0) / (1.0 - rho * rho)) as usize;
        while terms <= MAX_INVERSE_GAMMA_TERMS {
            if let Some(value) = TruncatedCountFilter::new(b2, rho, n, terms).log_likelihood(
                leverage,
                e,
                MAX_LAST_LOG_PROBABILITY,
            ) {
                return require_finite(value);
            }
            terms += terms / 2;
        }
        Err(Unevaluable::Failed(TOO_MANY_TERMS.as_str()))
    }

    fn last_term(&self) -> Option<usize> {
        self.last_term
    }
}

/// One row of the transition matrix, without the entries at either end that would underflow.
struct CountTransitionRow {
    /// The destination count to which `probabilities[0]` belongs.
    first_count: usize,
    probabilities: Vec<f64>,
}

/// The forward recursion at one parameter point, restricted to the counts `0..terms`.
struct TruncatedCountFilter {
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

impl TruncatedCountFilter {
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
    fn transition_matrix(&self, shape: f64) -> Vec<CountTransitionRow> {
        let log_numerators = log_gamma_table(shape, 2 * self.terms);
        let log_entry = |h: usize, j: usize| {
            log_numerators[h + j] - self.log_gammas[h] - self.log_factorials[j]
                + j as f64 * self.rho2.ln()
                - (shape + (h + j) as f64) * self.rho2.ln_1p()
        };
        let mut rows = Vec::new();
        for h in 0..self.terms {
            let first_count = (0..self.terms)
                .position(|j| log_entry(h, j) > -UNDERFLOW_EXPONENT)
                .unwrap_or(self.terms);
            let log_entries = (first_count..self.terms)
                .map(|j| log_entry(h, j))
                .take_while(|&log| log > -UNDERFLOW_EXPONENT);
            rows.push(CountTransitionRow {
                first_count,
                probabilities: log_entries.map(f64::exp).collect(),
            });
        }
        rows
    }

    /// Returns the log probabilities of the first count, which is negative binomial.
    fn initial_log_probabilities(&self) -> Vec<f64> {
        let log_probability = |h: usize| {
            self.log_gammas[h] - self.log_gammas[0] - self.log_factorials[h]
                + h as f64 * self.rho2.ln()
                + self.half_n * (-self.rho2).ln_1p()
        };
        (0..self.terms).map(log_probability).collect()
    }

    /// Advances the filter by one period, and returns the unnormalised log probabilities of the
    /// next count.
    ///
    /// The kernel for the residual `e` is `matrix` times s^(a+h+j), where s = (1 + rho²) / (1 + q +
    /// rho²).
    fn step_without_leverage(
        &self,
        matrix: &[CountTransitionRow],
        log_probabilities: &[f64],
        e: f64,
    ) -> Vec<f64> {
        let mut log_s = 0.0;
        let mut log_constant = 0.0;
        if !e.is_nan() {
            log_s = -(self.b2 * e * e / (1.0 + self.rho2)).ln_1p();
            log_constant = (self.half_n + 0.5) * log_s + (self.b2 / PI).ln() / 2.0;
        }
        let log_weights: Vec<f64> = log_probabilities
            .iter()
            .zip(0..)
            .map(|(log, h)| log + f64::from(h) * log_s)
            .collect();
        let shift = stats::max(log_weights.iter().copied()) - UNDERFLOW_EXPONENT;
        let mut next = vec![0.0; self.terms];
        for (&log, row) in log_weights.iter().zip(matrix) {
            if log > shift - NEGLIGIBLE_WEIGHT_EXPONENT {
                add_scaled(
                    &mut next[row.first_count..],
                    (log - shift).exp(),
                    &row.probabilities,
                );
            }
        }
        let next_log_weight =
            |(mass, j): (&f64, i32)| mass.ln() + f64::from(j) * log_s + shift + log_constant;
        next.iter().zip(0..).map(next_log_weight).collect()
    }

    /// Advances the filter by one observed period under leverage, and returns the unnormalised log
    /// probabilities of the next count.
    ///
    /// Given each origin count, the next count is negative binomial with odds that depend on `e`.
    /// Its probabilities are computed outwards from the mode, by the ratios of consecutive terms.
    fn step_with_leverage(&self, leverage: f64, log_probabilities: &[f64], e: f64) -> Vec<f64> {
        let shape = self.half_n + 0.5;
        let one_plus_q = 1.0 + self.b2 * e * e;
        let odds = self.rho2 * leverage::leverage_factor(leverage, self.b2.sqrt() * e) / one_plus_q;
        let success = odds / (1.0 + odds);
        // This is the log of the probability of the count h times the Student t density of `e`
        // given h, without the factor √(b2/π).
        let log_weight_of = |h: usize| {
            let size = shape + h as f64;
            log_probabilities[h] + ln_gamma(size) - self.log_gammas[h] - size * one_plus_q.ln()
        };
        let log_weights: Vec<f64> = (0..self.terms).map(log_weight_of).collect();
        let shift = stats::max(log_weights.iter().copied()) - UNDERFLOW_EXPONENT;
        let mut next = vec![0.0; self.terms];
        for (h, log_weight) in log_weights.into_iter().enumerate() {
            let size = shape + h as f64;
            let mode = (((size - 1.0) * odds) as usize).min(self.terms - 1);
            let log_mode_probability =
                ln_gamma(size + mode as f64) - ln_gamma(size) - self.log_factorials[mode]
                    + mode as f64 * success.ln()
                    - size * odds.ln_1p();
            let mode_mass = (log_weight - shift + log_mode_probability).exp();
            let ratio = |j: usize| success * (size + j as f64) / (j as f64 + 1.0);
            // The largest weight is scaled to exp(UNDERFLOW_EXPONENT), so a mass below one is
            // negligible.
            let mut mass = mode_mass;
            let mut j = mode;
            while mass > 1.0 && j < self.terms {
                next[j] += mass;
                mass *= ratio(j);
                j += 1;
            }
            mass = mode_mass;
            j = mode;
            while mass > 1.0 && j > 0 {
                j -= 1;
                mass /= ratio(j);
                next[j] += mass;
            }
        }
        let log_constant = shift + (self.b2 / PI).ln() / 2.0;
        next.iter().map(|mass| mass.ln() + log_constant).collect()
    }

    /// Returns the log-likelihood of `e`, or `None` if the log probability of the last count
    /// exceeds `max_last_log_probability` in any period.
    fn log_likelihood(
        &self,
        leverage: Option<f64>,
        e: &[f64],
        max_last_log_probability: f64,
    ) -> Option<f64> {
        let observed_matrix = OnceCell::new();
        let missing_matrix = OnceCell::new();
        let mut log_probabilities = self.initial_log_probabilities();
        let mut log_likelihood = 0.0;
        for &e in e {
            log_probabilities = if e.is_nan() {
                self.step_without_leverage(
                    missing_matrix.get_or_init(|| self.transition_matrix(self.half_n)),
                    &log_probabilities,
                    e,
                )
            } else if let Some(leverage) = leverage {
                self.step_with_leverage(leverage, &log_probabilities, e)
            } else {
                self.step_without_leverage(
                    observed_matrix.get_or_init(|| self.transition_matrix(self.half_n + 0.5)),
                    &log_probabilities,
                    e,
                )
            };
            let log_predictive = stats::log_sum_exp(&log_probabilities);
            for log_probability in &mut log_probabilities {
                *log_probability -= log_predictive;
            }
            log_likelihood += log_predictive;
            if log_probabilities[self.terms - 1] > max_last_log_probability {
                return None;
            }
        }
        Some(log_likelihood)
    }
}
