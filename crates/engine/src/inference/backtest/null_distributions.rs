//! Exact finite-sample null distributions of the statistics that test value at risk and expected
//! shortfall.
//!
//! A breach is a loss beyond the value at risk. Under the null hypothesis, breaches are independent
//! Bernoulli trials. A multi-step test compares p-values from short subsamples with a small
//! Bonferroni threshold. The normal and chi-squared approximations are at their worst there, so
//! exact distributions are used.

use crate::numeric::special::{ln_gamma, normal_cdf};

/// Sums over the number of breaches stop this many standard deviations above its mean, plus
/// `CUTOFF_MARGIN`. Larger numbers have a total probability below 1e-11.
const CUTOFF_SDS: f64 = 7.0;
/// The number of breaches that is added to the cutoff of `CUTOFF_SDS` standard deviations.
const CUTOFF_MARGIN: f64 = 10.0;
/// The largest expected number of breaches for which the sum of cumulative violations gets its
/// exact distribution, whose cost grows with the square of that number. Beyond it, the skewness is
/// below 0.05 and the normal approximation is used.
const MAX_BREACHES_FOR_EXACT_SHORTFALL: f64 = 700.0;
/// Classes of sequences with a lower log probability are left out of a sum, which changes a p-value
/// by less than 1e-7.
const NEGLIGIBLE_LOG_PROBABILITY: f64 = -25.0;
/// Two statistics that differ by less than this are treated as equal, since they differ only by
/// rounding.
const TIE_TOLERANCE: f64 = 1e-9;

/// Returns the two-sided p-value of a standard normal statistic.
pub fn two_sided_normal_p(statistic: f64) -> f64 {
    2.0 * normal_cdf(-statistic.abs())
}

/// A table of ln k! for k from zero.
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

    /// Returns the log of the number of ways to divide `total` periods into `runs` non-empty runs,
    /// which is the binomial coefficient C(total − 1, runs − 1).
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

/// The transition counts of a sequence of breach indicators. Entry `[i][j]` counts how often state
/// i is followed by state j, where 1 is a breach and 0 is none.
pub type TransitionCounts = [[f64; 2]; 2];

/// The null hypothesis of `count` independent forecasts, each breached with the same probability.
#[derive(Clone, Copy)]
pub struct BernoulliTrials {
    pub count: usize,
    /// The probability of a breach, strictly between zero and one.
    pub probability: f64,
}

impl BernoulliTrials {
    fn expected_breaches(&self) -> f64 {
        self.count as f64 * self.probability
    }

    /// Returns the largest number of breaches whose probability is not negligible.
    fn max_breaches(&self) -> usize {
        let cutoff =
            self.expected_breaches() + CUTOFF_SDS * self.expected_breaches().sqrt() + CUTOFF_MARGIN;
        self.count.min(cutoff as usize)
    }

    /// Returns the log probability of one particular sequence with this many `breaches`.
    fn log_sequence_probability(&self, breaches: usize) -> f64 {
        breaches as f64 * self.probability.ln()
            + (self.count - breaches) as f64 * (-self.probability).ln_1p()
    }

    /// Returns the probability of exactly this many `breaches`.
    fn binomial_probability(&self, breaches: usize) -> f64 {
        let log_factorial = |count: usize| ln_gamma(count as f64 + 1.0);
        let log_sequences = log_factorial(self.count)
            - log_factorial(breaches)
            - log_factorial(self.count - breaches);
        (log_sequences + self.log_sequence_probability(breaches)).exp()
    }

    /// Returns the probability that a `statistic` of the number of breaches and the transition
    /// counts is at least as large as the `observed` one.
    ///
    /// The transition counts are determined by the number of breaches, the number of runs of
    /// breaches, and the states of the first and last periods. The sequences that share those can
    /// be counted (Whittle 1955), so the sum runs over classes of sequences.
    pub fn upper_tail_probability(
        &self,
        observed: f64,
        statistic: impl Fn(usize, &TransitionCounts) -> f64,
    ) -> f64 {
        let factorials = LogFactorials::up_to(self.count);
        let mut total = 0.0;
        for breaches in 0..=self.max_breaches() {
            let non_breaches = self.count - breaches;
            let log_per_sequence = self.log_sequence_probability(breaches);
            for runs in 0..=breaches.min(non_breaches + 1) {
                let log_ways = factorials.log_compositions(breaches, runs);
                // `first` and `last` are 1 if the sequence starts or ends with a breach.
                for [first, last] in [[0, 0], [0, 1], [1, 0], [1, 1]] {
                    if runs < first.max(last) {
                        continue;
                    }
                    let non_breach_runs = runs + 1 - first - last;
                    let log_probability = log_per_sequence
                        + log_ways
                        + factorials.log_compositions(non_breaches, non_breach_runs);
                    if log_probability < NEGLIGIBLE_LOG_PROBABILITY {
                        continue;
                    }
                    // A run of length r has r − 1 transitions within it. Each run of breaches is
                    // also entered and left once, except at the ends of the sequence.
                    let transitions = [
                        [
                            (non_breaches - non_breach_runs) as f64,
                            (runs - first) as f64,
                        ],
                        [(runs - last) as f64, (breaches - runs) as f64],
                    ];
                    if statistic(breaches, &transitions) >= observed - TIE_TOLERANCE {
                        total += log_probability.exp();
                    }
                }
            }
        }
        total.min(1.0)
    }

    /// Returns the two-sided p-value of the `sum` of the cumulative violations, max(0, 1 − PIT /
    /// level), where the PIT is the predictive distribution function at the observed value and the
    /// level is `self.probability`.
    ///
    /// Under the null, each breach adds a standard uniform variable. The sum of k of those has the
    /// Irwin-Hall distribution function F_k, which follows the numerically stable recursion
    ///
    /// ```text
    /// k F_k(x) = x F_{k−1}(x) + (k − x) F_{k−1}(x − 1)
    /// ```
    pub fn cumulative_violation_p(&self, sum: f64) -> f64 {
        if self.expected_breaches() > MAX_BREACHES_FOR_EXACT_SHORTFALL {
            // At the level p, one violation has mean p / 2 and variance p (1/3 − p/4).
            let variance = self.expected_breaches() * (1.0 / 3.0 - self.probability / 4.0);
            return two_sided_normal_p((sum - self.expected_breaches() / 2.0) / variance.sqrt());
        }
        let mut lower_tail = self.binomial_probability(0);
        if sum == 0.0 {
            return (2.0 * lower_tail).min(1.0);
        }
        let mut upper_tail = 0.0;
        // Entry j holds F_k(sum − j). The argument of the last entry is negative, so it stays zero.
        let mut cdf = vec![1.0; sum as usize + 1];
        cdf.push(0.0);
        for breaches in 1..=self.max_breaches() {
            let k = breaches as f64;
            // The entries whose argument is at least k stay at one.
            let first = (cdf.len() - 1).saturating_sub(breaches);
            for j in first..cdf.len() - 1 {
                let fraction = (sum - j as f64) / k;
                cdf[j] = fraction * cdf[j] + (1.0 - fraction) * cdf[j + 1];
            }
            let probability = self.binomial_probability(breaches);
            lower_tail += probability * cdf[0];
            upper_tail += probability * (1.0 - cdf[0]);
        }
        (2.0 * lower_tail.min(upper_tail)).clamp(0.0, 1.0)
    }
}
