//! DIC and the marginal likelihood, for any model with an exact likelihood.

use super::convergence::Halves;
use tractable_core::stats;

/// The two counts of effective parameters may differ by this share of the larger, or by one.
const COUNTS_AGREE: f64 = 0.5;
/// A count this little below zero is only rounding.
const ROUNDING: f64 = 1e-6;
/// The bridge's fixed point is found to this in the logarithm, which takes about five iterations.
const BRIDGE_TOLERANCE: f64 = 1e-7;
const BRIDGE_ITERATIONS: usize = 100;
/// A marginal likelihood with a larger error, or with fewer proposals to tell its error, could
/// change the ranking of close models.
const MOST_ERROR: f64 = 0.2;
const LEAST_PROPOSALS: f64 = 50.0;

/// Spiegelhalter, Best, Carlin and van der Linde (2002).
#[derive(Clone, Copy, Debug)]
pub struct Deviance {
    pub dic: f64,
    pub p_d: f64,
    pub p_v: f64,
    pub mean: f64,
}

impl Deviance {
    /// From the log-likelihood of each draw.
    pub fn of(log_likelihoods: &[f64], log_likelihood_at_mean: f64) -> Self {
        let mean = -2.0 * stats::mean(log_likelihoods);
        let p_d = mean + 2.0 * log_likelihood_at_mean;
        Self {
            dic: mean + p_d,
            p_d,
            p_v: 2.0 * stats::variance(log_likelihoods),
            mean,
        }
    }

    /// Says so if the two counts of parameters disagree.
    pub fn warning(&self) -> Option<String> {
        let Self { p_d, p_v, .. } = *self;
        if p_d < -ROUNDING || (p_d - p_v).abs() > 1.0f64.max(COUNTS_AGREE * p_d.max(p_v)) {
            return Some(format!(
                "DIC is unreliable: p_d is {p_d:.1} and p_v is {p_v:.1}, so the posterior mean is \
                 a poor summary of this posterior. Compare models by the marginal likelihood \
                 instead"
            ));
        }
        None
    }
}

/// The log marginal likelihood.
#[derive(Clone, Copy, Debug)]
pub struct Evidence {
    pub log_value: f64,
    pub standard_error: f64,
    /// How many proposals carry the estimate.
    pub effective_proposals: f64,
}

impl Evidence {
    /// That of a model without free parameters.
    pub fn exactly(log_value: f64) -> Self {
        Self {
            log_value,
            standard_error: 0.0,
            effective_proposals: f64::INFINITY,
        }
    }

    /// Bridge sampling (Meng and Wong 1996), with the error of Frühwirth-Schnatter (2004).
    ///
    /// Both slices hold ln(prior × likelihood / proposal density): at independent proposals, and at
    /// the posterior draws of `chains` chains.
    pub fn bridge(proposals: &[f64], draws: &[f64], chains: usize) -> Self {
        let effective = |values: &[f64]| {
            Halves::new(values, chains)
                .effective_size()
                .min(values.len() as f64)
        };
        let share = effective(draws) / (effective(draws) + proposals.len() as f64);
        let mut log_value = stats::median(draws);
        let terms = |log_value: f64| -> [Vec<f64>; 2] {
            [
                proposals
                    .iter()
                    .map(|w| 1.0 / (share + (1.0 - share) * (log_value - w).exp()))
                    .collect(),
                draws
                    .iter()
                    .map(|w| 1.0 / (share * (w - log_value).exp() + 1.0 - share))
                    .collect(),
            ]
        };
        for _ in 0..BRIDGE_ITERATIONS {
            let [above, below] = terms(log_value);
            let change = (stats::mean(&above) / stats::mean(&below)).ln();
            log_value += change;
            if change.abs() < BRIDGE_TOLERANCE || !change.is_finite() {
                break;
            }
        }
        let [above, below] = terms(log_value);
        let relative_variance =
            |values: &[f64]| stats::variance(values) / stats::mean(values).powi(2);
        Self {
            log_value,
            standard_error: (relative_variance(&above) / above.len() as f64
                + relative_variance(&below) / effective(&below))
            .sqrt(),
            effective_proposals: above.len() as f64 / (1.0 + relative_variance(&above)),
        }
    }

    /// Says so if the estimate cannot be relied on.
    pub fn warning(&self) -> Option<String> {
        if self.standard_error <= MOST_ERROR && self.effective_proposals >= LEAST_PROPOSALS {
            return None;
        }
        Some(
            "the log marginal likelihood is unreliable: too few proposals carry its weights. \
             Raise sampler.warmup and sampler.draws before you compare models by it"
                .into(),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::random;
    use tractable_core::testing::assert_mean;

    /// A standard normal target of mass e^3, with a normal proposal centred on `offset`.
    fn estimate(seed: u64, offset: f64) -> Evidence {
        let mut rng = random::seeded(seed);
        let mut weights = |centre: f64| -> Vec<f64> {
            let at = |x: f64| 3.0 - x * x / 2.0 + (x - offset).powi(2) / 2.0;
            (0..1_000)
                .map(|_| at(centre + random::normal(&mut rng)))
                .collect()
        };
        Evidence::bridge(&weights(offset), &weights(0.0), 4)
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
        let deviance = Deviance::of(&[-10.0, -11.0, -12.0], -13.0);
        assert_eq!((deviance.p_d, deviance.dic), (-4.0, 18.0));
        assert!(deviance.warning().is_some());
    }
}
