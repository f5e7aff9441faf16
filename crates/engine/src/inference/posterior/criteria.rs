//! Bayesian model comparison criteria: the deviance information criterion (DIC) and the marginal
//! likelihood.

use tractable_core::stats;

use super::convergence::SplitChains;

/// The two estimates of the effective number of parameters, `p_d` and `p_v`, may differ by this
/// fraction of the larger, or by one, without a warning.
const MAX_PENALTY_DISCREPANCY: f64 = 0.5;
/// A `p_d` that is negative by less than this is attributed to rounding.
const NEGATIVE_P_D_TOLERANCE: f64 = 1e-6;
/// The change in the log marginal likelihood at which the bridge sampling iteration stops. Reaching
/// it takes about five iterations.
const BRIDGE_TOLERANCE: f64 = 1e-7;
const MAX_BRIDGE_ITERATIONS: usize = 100;
/// The largest standard error of a log marginal likelihood that gives no warning. A larger one
/// could change the ranking of close models.
const MAX_STANDARD_ERROR: f64 = 0.2;
/// The smallest effective number of proposals from which the standard error itself can be
/// estimated.
const MIN_EFFECTIVE_PROPOSALS: f64 = 50.0;

/// The deviance information criterion and its parts (Spiegelhalter, Best, Carlin and van der Linde
/// 2002). The deviance is −2 times the log-likelihood.
#[derive(Clone, Copy, Debug)]
pub struct DevianceSummary {
    /// The criterion, `mean_deviance + p_d`. Lower is better.
    pub dic: f64,
    /// The effective number of parameters: the mean deviance less the deviance at the posterior
    /// mean.
    pub p_d: f64,
    /// A second estimate of the effective number of parameters: half the posterior variance of the
    /// deviance.
    pub p_v: f64,
    /// The posterior mean of the deviance.
    pub mean_deviance: f64,
}

impl DevianceSummary {
    /// Computes the criterion from the log-likelihood at each posterior draw and at the posterior
    /// mean.
    pub fn from_log_likelihoods(log_likelihoods: &[f64], log_likelihood_at_mean: f64) -> Self {
        let mean_deviance = -2.0 * stats::mean(log_likelihoods);
        let p_d = mean_deviance + 2.0 * log_likelihood_at_mean;
        Self {
            dic: mean_deviance + p_d,
            p_d,
            p_v: 2.0 * stats::variance(log_likelihoods),
            mean_deviance,
        }
    }

    /// Returns a warning if `p_d` is negative or far from `p_v`.
    pub fn warning(&self) -> Option<String> {
        let Self { p_d, p_v, .. } = *self;
        if p_d < -NEGATIVE_P_D_TOLERANCE
            || (p_d - p_v).abs() > 1.0f64.max(MAX_PENALTY_DISCREPANCY * p_d.max(p_v))
        {
            return Some(format!(
                "DIC is unreliable: p_d is {p_d:.1} and p_v is {p_v:.1}, so the posterior mean is \
                 a poor summary of this posterior. Compare models by the marginal likelihood \
                 instead"
            ));
        }
        None
    }
}

/// An estimate of the log marginal likelihood, ln p(y), which is also called the log evidence.
#[derive(Clone, Copy, Debug)]
pub struct Evidence {
    pub log_value: f64,
    /// The Monte Carlo standard error of `log_value`.
    pub standard_error: f64,
    /// The effective number of the proposal draws behind the estimate.
    pub effective_proposals: f64,
}

impl Evidence {
    /// Returns a value without Monte Carlo error, as for a model without free parameters.
    pub fn exact(log_value: f64) -> Self {
        Self {
            log_value,
            standard_error: 0.0,
            effective_proposals: f64::INFINITY,
        }
    }

    /// Estimates the marginal likelihood Z by bridge sampling (Meng and Wong 1996), with the
    /// standard error of Frühwirth-Schnatter (2004).
    ///
    /// Both slices hold ln w, where w = prior × likelihood / proposal density. `proposals` has it
    /// at independent draws from the proposal, and `draws` at the posterior draws of `chains`
    /// chains. With s the posterior draws' fraction of the total effective sample size, Z is the
    /// fixed point of
    ///
    /// ```text
    /// Z = mean over proposals of w / (s w + (1 − s) Z)
    ///     ÷ mean over draws of 1 / (s w + (1 − s) Z)
    /// ```
    pub fn bridge_sampling(proposals: &[f64], draws: &[f64], chains: usize) -> Self {
        let effective_size = |values: &[f64]| {
            SplitChains::new(values, chains)
                .effective_size()
                .min(values.len() as f64)
        };
        let posterior_fraction =
            effective_size(draws) / (effective_size(draws) + proposals.len() as f64);
        let mut log_value = stats::median(draws);
        // The second set of terms is multiplied by Z, so the ratio of the two means is the factor
        // by which an iteration changes Z.
        let terms = |log_value: f64| -> [Vec<f64>; 2] {
            [
                proposals
                    .iter()
                    .map(|log_weight| {
                        1.0 / (posterior_fraction
                            + (1.0 - posterior_fraction) * (log_value - log_weight).exp())
                    })
                    .collect(),
                draws
                    .iter()
                    .map(|log_weight| {
                        1.0 / (posterior_fraction * (log_weight - log_value).exp() + 1.0
                            - posterior_fraction)
                    })
                    .collect(),
            ]
        };
        for _ in 0..MAX_BRIDGE_ITERATIONS {
            let [numerator_terms, denominator_terms] = terms(log_value);
            let change = (stats::mean(&numerator_terms) / stats::mean(&denominator_terms)).ln();
            log_value += change;
            if change.abs() < BRIDGE_TOLERANCE || !change.is_finite() {
                break;
            }
        }
        let [numerator_terms, denominator_terms] = terms(log_value);
        // The variance of ln Z is the sum of the squared relative errors of the two means. The
        // posterior draws are autocorrelated, so they count by their effective size.
        let relative_variance =
            |values: &[f64]| stats::variance(values) / stats::mean(values).powi(2);
        Self {
            log_value,
            standard_error: (relative_variance(&numerator_terms) / numerator_terms.len() as f64
                + relative_variance(&denominator_terms) / effective_size(&denominator_terms))
            .sqrt(),
            effective_proposals: numerator_terms.len() as f64
                / (1.0 + relative_variance(&numerator_terms)),
        }
    }

    /// Returns a warning if the estimate is unreliable.
    pub fn warning(&self) -> Option<String> {
        if self.standard_error <= MAX_STANDARD_ERROR
            && self.effective_proposals >= MIN_EFFECTIVE_PROPOSALS
        {
            return None;
        }
        Some(
            "the log marginal likelihood is unreliable, because too few of its \
             importance-sampling draws have appreciable weight. Raise sampler.warmup and \
             sampler.draws before you use it to compare models"
                .into(),
        )
    }
}

#[cfg(test)]
mod tests {
    use tractable_core::testing::assert_mean;

    use super::*;
    use crate::numeric::random;

    /// Estimates the mass, e³, of an unnormalised standard normal target, with a normal proposal
    /// centred on `offset`.
    fn estimate(seed: u64, offset: f64) -> Evidence {
        let mut rng = random::seeded(seed);
        let mut log_weights = |centre: f64| -> Vec<f64> {
            let log_weight = |x: f64| 3.0 - x * x / 2.0 + (x - offset).powi(2) / 2.0;
            (0..1_000)
                .map(|_| log_weight(centre + random::normal(&mut rng)))
                .collect()
        };
        Evidence::bridge_sampling(&log_weights(offset), &log_weights(0.0), 4)
    }

    #[test]
    fn the_error_is_calibrated_and_a_poor_proposal_is_flagged() {
        let scores: Vec<f64> = (0..300)
            .map(|seed| estimate(seed, 1.0))
            .map(|e| (e.log_value - 3.0) / e.standard_error)
            .collect();
        assert_mean(scores.iter().copied(), 0.0, "bias");
        assert_mean(scores.iter().map(|z| z * z), 1.0, "squared z-score");
        assert!(estimate(1, 1.0).warning().is_none() && estimate(1, 7.0).warning().is_some());
    }

    #[test]
    fn a_negative_p_d_is_kept_and_flagged() {
        // The mean deviance is 22, and the deviance at the mean is 26.
        let deviance = DevianceSummary::from_log_likelihoods(&[-10.0, -11.0, -12.0], -13.0);
        assert_eq!((deviance.p_d, deviance.dic), (-4.0, 18.0));
        assert!(deviance.warning().is_some());
    }
}
