//! Finite-sample distributions of the test statistics of risk, under a true model.
//!
//! A multi-step test compares p-values from short subsamples with a small threshold. That is where the
//! normal and chi-squared approximations are worst, so these distributions are exact.

use crate::numeric::special::{ln_gamma, normal_cdf};

/// Counts of breaches more than this many standard deviations above their mean, and this many more,
/// have a total probability below 1e-11.
const TAIL_DEVIATIONS: f64 = 7.0;
const TAIL_MARGIN: f64 = 10.0;
/// The exact distribution of the cumulative violations costs the square of the expected breaches. With
/// more than these, its skewness is below 0.05 and the normal approximation serves.
const MOST_EXACT_VIOLATIONS: f64 = 700.0;
/// Sequences less probable than this are left out of a sum, which moves a p-value by less than 1e-7.
const NEGLIGIBLE_LOG_PROBABILITY: f64 = -25.0;
/// Two statistics that differ by less than this are the same but for rounding.
const TIE: f64 = 1e-9;

/// The two-sided p-value of a standard normal statistic.
pub fn two_sided_normal_p(statistic: f64) -> f64 {
    2.0 * normal_cdf(-statistic.abs())
}

/// The logs of the factorials from 0! on.
struct LogFactorials {
    values: Vec<f64>,
}

impl LogFactorials {
    fn up_to(largest: usize) -> Self {
        let values = (0..=largest).map(|count| ln_gamma(count as f64 + 1.0));
        Self {
            values: values.collect(),
        }
    }

    /// The log of the number of ways to cut `total` periods into `runs` runs, none of them empty.
    fn log_compositions(&self, total: usize, runs: usize) -> f64 {
        if total == 0 && runs == 0 {
            0.0
        } else if runs == 0 || runs > total {
            f64::NEG_INFINITY
        } else {
            self.values[total - 1] - self.values[runs - 1] - self.values[total - runs]
        }
    }
}

/// How often each state follows each other in a sequence of breaches. The first index is the earlier
/// period, and 1 stands for a breach.
pub type Transitions = [[f64; 2]; 2];

/// Independent forecasts, each of which is breached with the same probability.
#[derive(Clone, Copy)]
pub struct BernoulliTrials {
    pub count: usize,
    /// Strictly between zero and one.
    pub probability: f64,
}

impl BernoulliTrials {
    fn expected(&self) -> f64 {
        self.count as f64 * self.probability
    }

    /// The largest number of breaches that is worth summing over.
    fn most_breaches(&self) -> usize {
        let reach = self.expected() + TAIL_DEVIATIONS * self.expected().sqrt() + TAIL_MARGIN;
        self.count.min(reach as usize)
    }

    /// The log probability of one particular sequence with this many `breaches`.
    fn log_sequence_probability(&self, breaches: usize) -> f64 {
        breaches as f64 * self.probability.ln()
            + (self.count - breaches) as f64 * (-self.probability).ln_1p()
    }

    /// The binomial probability of this many `breaches`.
    fn probability_of(&self, breaches: usize) -> f64 {
        let log_factorial = |count: usize| ln_gamma(count as f64 + 1.0);
        let log_sequences = log_factorial(self.count)
            - log_factorial(breaches)
            - log_factorial(self.count - breaches);
        (log_sequences + self.log_sequence_probability(breaches)).exp()
    }

    /// The probability that a `statistic` of the number of breaches and of their transitions is at least
    /// as large as the `observed` one.
    ///
    /// The transitions follow from the number of runs of breaches and the states of the first and last
    /// periods, and the sequences that share those can be counted (Whittle 1955).
    pub fn upper_tail(&self, observed: f64, statistic: impl Fn(usize, &Transitions) -> f64) -> f64 {
        let factorials = LogFactorials::up_to(self.count);
        let mut total = 0.0;
        for breaches in 0..=self.most_breaches() {
            let others = self.count - breaches;
            let log_each = self.log_sequence_probability(breaches);
            for runs in 0..=breaches.min(others + 1) {
                let log_ways = factorials.log_compositions(breaches, runs);
                for [first, last] in [[0, 0], [0, 1], [1, 0], [1, 1]] {
                    if runs < first.max(last) {
                        continue;
                    }
                    let other_runs = runs + 1 - first - last;
                    let log_probability =
                        log_each + log_ways + factorials.log_compositions(others, other_runs);
                    if log_probability < NEGLIGIBLE_LOG_PROBABILITY {
                        continue;
                    }
                    let transitions = [
                        [(others - other_runs) as f64, (runs - first) as f64],
                        [(runs - last) as f64, (breaches - runs) as f64],
                    ];
                    if statistic(breaches, &transitions) >= observed - TIE {
                        total += log_probability.exp();
                    }
                }
            }
        }
        total.min(1.0)
    }

    /// The two-sided p-value of the `sum` of the cumulative violations, max(0, 1 − PIT / level).
    ///
    /// Each breach adds a uniform variable. The sum of k of those has the Irwin-Hall distribution, with
    /// the stable recursion k F_k(x) = x F_{k−1}(x) + (k − x) F_{k−1}(x − 1).
    pub fn cumulative_violation_p(&self, sum: f64) -> f64 {
        if self.expected() > MOST_EXACT_VIOLATIONS {
            let variance = self.expected() * (1.0 / 3.0 - self.probability / 4.0);
            return two_sided_normal_p((sum - self.expected() / 2.0) / variance.sqrt());
        }
        let mut at_most = self.probability_of(0);
        if sum == 0.0 {
            return (2.0 * at_most).min(1.0);
        }
        let mut above = 0.0;
        // Entry j is F_k(sum − j). The last entry lies below zero.
        let mut cdf = vec![1.0; sum as usize + 1];
        cdf.push(0.0);
        for breaches in 1..=self.most_breaches() {
            let k = breaches as f64;
            // The entries at which x is at least k stay at one.
            let first = (cdf.len() - 1).saturating_sub(breaches);
            for j in first..cdf.len() - 1 {
                let share = (sum - j as f64) / k;
                cdf[j] = share * cdf[j] + (1.0 - share) * cdf[j + 1];
            }
            let probability = self.probability_of(breaches);
            at_most += probability * cdf[0];
            above += probability * (1.0 - cdf[0]);
        }
        (2.0 * at_most.min(above)).clamp(0.0, 1.0)
    }
}
