//! Rank-normalised split R-hat and effective sample size (Vehtari, Gelman, Simpson, Carpenter and
//! Bürkner 2021).
//!
//! Each chain is split into two halves of n draws. With W the mean of the halves' variances, and
//! c_t their mean autocovariance at lag t,
//!
//! ```text
//! V = (1 − 1/n) W + the variance of the halves' means
//! R-hat = √(V / W)
//! ESS = the number of draws / (1 + 2 Σ_t ρ_t),      ρ_t = 1 − (W − c_t) / V
//! ```

use nalgebra::Complex;
use tractable_core::stats;

use crate::numeric::special::normal_quantile;
use crate::numeric::vector;

/// The number of autocovariances that are computed by direct sums. If more are needed they all come
/// from a fast Fourier transform, which costs about as much as this many sums.
const MAX_DIRECT_LAGS: usize = 200;

/// The draws of one quantity with every chain split in two, so that a trend within a chain shows as
/// disagreement between its halves.
pub struct SplitChains {
    /// The draws, one half-chain after another.
    values: Vec<f64>,
    /// The number of draws in each half-chain.
    half_length: usize,
}

impl SplitChains {
    /// Splits `draws`, which holds `chains` equally long chains one after another. The middle draw
    /// of a chain of odd length is dropped.
    pub fn new(draws: &[f64], chains: usize) -> Self {
        let chain_length = draws.len() / chains;
        let half_length = chain_length / 2;
        let halves = draws
            .chunks(chain_length.max(1))
            .flat_map(|chain| [&chain[..half_length], &chain[chain_length - half_length..]]);
        Self {
            values: halves.flatten().copied().collect(),
            half_length,
        }
    }

    /// Returns the split chains of a function of the quantity.
    pub fn map(&self, function: impl Fn(f64) -> f64) -> Self {
        Self {
            values: self.values.iter().map(|&value| function(value)).collect(),
            half_length: self.half_length,
        }
    }

    /// Replaces each draw by the normal score of its rank r among all S draws, Φ⁻¹((r − 3/8) / (S +
    /// 1/4)). Ties get their average rank.
    pub fn rank_normalised(&self) -> Self {
        let total = self.values.len();
        // Ranks are multiples of ½, and ranks equally far from the two ends have opposite scores,
        // so scores are cached.
        let mut cached_scores = vec![None; total + 2];
        let mut values = stats::ranks(&self.values);
        for value in &mut values {
            let rank_from_nearer_end = value.min(total as f64 + 1.0 - *value);
            let score =
                *cached_scores[(2.0 * rank_from_nearer_end) as usize].get_or_insert_with(|| {
                    normal_quantile((rank_from_nearer_end - 0.375) / (total as f64 + 0.25))
                });
            *value = if rank_from_nearer_end == *value {
                score
            } else {
                -score
            };
        }
        Self {
            values,
            half_length: self.half_length,
        }
    }

    /// Returns W, the mean variance within half-chains, and V, the estimate of the marginal
    /// variance. Returns `None` if the draws are too few or all equal.
    fn variances(&self) -> Option<(f64, f64)> {
        if self.half_length < 3
            || stats::min(self.values.iter().copied()) >= stats::max(self.values.iter().copied())
        {
            return None;
        }
        let per_half = |statistic: fn(&[f64]) -> f64| {
            self.values
                .chunks(self.half_length)
                .map(statistic)
                .collect::<Vec<_>>()
        };
        let within = stats::mean(&per_half(stats::variance));
        Some((
            within,
            within * (1.0 - 1.0 / self.half_length as f64)
                + stats::variance(&per_half(stats::mean)),
        ))
    }

    /// Returns the split R-hat, or NaN if the draws are too few or all equal.
    pub fn rhat(&self) -> f64 {
        self.variances()
            .map_or(f64::NAN, |(within, marginal)| (marginal / within).sqrt())
    }

    /// Returns the effective sample size, with the sum of autocorrelations truncated by Geyer's
    /// initial monotone sequence. It is NaN if the draws are too few or all equal.
    pub fn effective_size(&self) -> f64 {
        let Some((within, marginal)) = self.variances() else {
            return f64::NAN;
        };
        let centred = self.centred();
        let mut autocovariances = Vec::new();
        let mut correlation = |lag: usize| {
            if lag == MAX_DIRECT_LAGS {
                autocovariances = centred.autocovariances();
            }
            let autocovariance = match autocovariances.get(lag) {
                Some(&cached) => cached,
                None => centred.autocovariance(lag),
            };
            1.0 - (within - autocovariance) / marginal
        };
        // The sums of pairs, ρ_{2k} + ρ_{2k+1}, are added while they are positive, and each is
        // capped at the one before.
        let mut lag = 0;
        let mut sum = 0.0;
        let mut monotone_pair = f64::INFINITY;
        let mut even = 1.0;
        let mut pair_sum = even + correlation(1);
        while lag + 5 < self.half_length && pair_sum > 0.0 {
            monotone_pair = monotone_pair.min(pair_sum);
            sum += monotone_pair;
            lag += 2;
            even = correlation(lag);
            pair_sum = even + correlation(lag + 1);
        }
        // `sum` includes ρ_0 = 1, so the autocorrelation time is `2 * sum - 1`, plus the even term
        // of the first pair that was left out. Its floor caps the effective size of S draws at S
        // log10(S).
        let last = if pair_sum >= 0.0 { even } else { even.max(0.0) };
        let draws = self.values.len() as f64;
        draws / (2.0 * sum - 1.0 + last).max(1.0 / draws.log10())
    }

    /// Returns the draws with each half-chain's mean subtracted.
    fn centred(&self) -> Self {
        let mut values = self.values.clone();
        for half in values.chunks_mut(self.half_length) {
            let mean = stats::mean(half);
            for value in half {
                *value -= mean;
            }
        }
        Self {
            values,
            half_length: self.half_length,
        }
    }

    /// Returns the autocovariance at one `lag`, averaged over the half-chains, which must be
    /// centred.
    fn autocovariance(&self, lag: usize) -> f64 {
        let mut sum = 0.0;
        for half in self.values.chunks(self.half_length) {
            sum += vector::dot(half, &half[lag..]);
        }
        sum / self.values.len() as f64
    }

    /// Returns the mean autocovariance of the centred half-chains at every lag, by the fast Fourier
    /// transform. The two halves of a chain are the real and imaginary parts of one transform.
    fn autocovariances(&self) -> Vec<f64> {
        // Padding with zeros to at least twice the length keeps the lags from wrapping round.
        let size = (2 * self.half_length).next_power_of_two();
        let twiddle_factors: Vec<_> = (0..size / 2)
            .map(|k| (-std::f64::consts::TAU * k as f64 / size as f64).sin_cos())
            .collect();
        let twiddle_factors: Vec<_> = twiddle_factors
            .into_iter()
            .map(|(sin, cos)| Complex::new(cos, sin))
            .collect();
        let mut power = vec![Complex::new(0.0, 0.0); size];
        for chain in self.values.chunks(2 * self.half_length) {
            let (first, second) = chain.split_at(self.half_length);
            let mut signal: Vec<_> = first
                .iter()
                .zip(second)
                .map(|(&a, &b)| Complex::new(a, b))
                .collect();
            signal.resize(size, Complex::new(0.0, 0.0));
            fft(&mut signal, &twiddle_factors);
            for (power, value) in power.iter_mut().zip(signal) {
                power.re += value.norm_sqr();
            }
        }
        fft(&mut power, &twiddle_factors);
        power[..self.half_length]
            .iter()
            .map(|value| value.re / (size * self.values.len()) as f64)
            .collect()
    }
}

/// Computes the discrete Fourier transform in place, by the radix-2 algorithm. The length n must be
/// a power of two, and `twiddle_factors` holds exp(−2πik / n) for k below n / 2.
fn fft(signal: &mut [Complex<f64>], twiddle_factors: &[Complex<f64>]) {
    let size = signal.len();
    for i in 0..size {
        let bit_reversed = i.reverse_bits() >> (usize::BITS - size.ilog2());
        if i < bit_reversed {
            signal.swap(i, bit_reversed);
        }
    }
    for half in (0..size.ilog2()).map(|stage| 1 << stage) {
        for group in signal.chunks_exact_mut(2 * half) {
            let (even, odd) = group.split_at_mut(half);
            for ((even, odd), twiddle) in even
                .iter_mut()
                .zip(odd)
                .zip(twiddle_factors.iter().step_by(size / (2 * half)))
            {
                let rotated = *odd * twiddle;
                *odd = *even - rotated;
                *even += rotated;
            }
        }
    }
}

/// The convergence diagnostics of one quantity.
#[derive(Clone, Copy, Debug)]
pub struct ConvergenceDiagnostics {
    /// The larger of the rank-normalised split R-hats of the draws and of their distances from the
    /// median.
    pub rhat: f64,
    /// The effective sample size of the rank-normalised draws.
    pub ess_bulk: f64,
    /// The smaller of the effective sample sizes of the 5% and 95% quantiles.
    pub ess_tail: f64,
    /// The Monte Carlo standard error of the posterior mean.
    pub mcse_mean: f64,
    /// The number, counted from one, of the first chain whose draws are all equal.
    pub frozen_chain: Option<usize>,
}

impl ConvergenceDiagnostics {
    /// R-hat must be below this limit, which Vehtari et al. (2021) recommend.
    pub const RHAT_LIMIT: f64 = 1.01;
    /// The smallest acceptable effective sample size. Vehtari et al. (2021) find R-hat itself
    /// reliable from this size on.
    pub const MIN_ESS: f64 = 400.0;

    /// Computes the diagnostics of `draws`, which holds `chains` equally long chains one after
    /// another.
    pub fn from_draws(draws: &[f64], chains: usize) -> Self {
        let halves = SplitChains::new(draws, chains);
        let [low, median, high] = stats::quantiles(&mut draws.to_vec(), [0.05, 0.5, 0.95]);
        let scores = halves.rank_normalised();
        let folded = halves.map(|value| (value - median).abs()).rank_normalised();
        let [low, high] = [low, high].map(|bound| {
            halves
                .map(|value| f64::from(value <= bound))
                .effective_size()
        });
        let is_frozen =
            |chain: &[f64]| chain.len() > 1 && chain.iter().all(|&value| value == chain[0]);
        Self {
            rhat: scores.rhat().max(folded.rhat()),
            ess_bulk: scores.effective_size(),
            ess_tail: if (low + high).is_nan() {
                f64::NAN
            } else {
                low.min(high)
            },
            mcse_mean: (stats::variance(draws) / halves.effective_size()).sqrt(),
            frozen_chain: draws
                .chunks((draws.len() / chains).max(1))
                .position(is_frozen)
                .map(|chain| chain + 1),
        }
    }

    /// Returns the smaller of the bulk and tail effective sample sizes.
    pub fn min_ess(&self) -> f64 {
        self.ess_bulk.min(self.ess_tail)
    }

    /// Returns whether R-hat and both effective sample sizes are within their limits, and no chain
    /// is frozen.
    pub fn is_converged(&self) -> bool {
        self.rhat < Self::RHAT_LIMIT
            && self.ess_bulk >= Self::MIN_ESS
            && self.ess_tail >= Self::MIN_ESS
            && self.frozen_chain.is_none()
    }
}

#[cfg(test)]
mod tests {
    use tractable_core::testing::assert_mean;

    use super::*;
    use crate::numeric::random;

    /// Simulates a stationary AR(1) series with coefficient `phi` and a standard normal marginal
    /// distribution.
    fn autoregression(seed: u64, phi: f64, count: usize) -> Vec<f64> {
        let mut rng = random::seeded(seed);
        let mut x = random::normal(&mut rng);
        (0..count)
            .map(|_| {
                x = phi * x + (1.0 - phi * phi).sqrt() * random::normal(&mut rng);
                x
            })
            .collect()
    }

    #[test]
    fn the_standard_error_of_a_mean_is_calibrated() {
        let squared_score = |seed| {
            let draws = autoregression(seed, 0.6, 4_000);
            (stats::mean(&draws) / ConvergenceDiagnostics::from_draws(&draws, 4).mcse_mean).powi(2)
        };
        assert_mean((0..400).map(squared_score), 1.0, "squared z-score");
    }

    #[test]
    fn direct_and_fft_autocovariances_agree() {
        let halves = SplitChains::new(&autoregression(2, 0.99, 4_000), 4).centred();
        for (lag, transformed) in halves.autocovariances().into_iter().enumerate() {
            assert!((transformed - halves.autocovariance(lag)).abs() < 1e-12);
        }
    }

    #[test]
    fn shifted_wide_and_frozen_chains_are_noticed() {
        let good = autoregression(1, 0.3, 4_000);
        assert!(ConvergenceDiagnostics::from_draws(&good, 4).is_converged());
        let with_second_chain_changed = |change: fn(f64) -> f64| {
            let mut draws = good.clone();
            for value in draws[1_000..2_000].iter_mut() {
                *value = change(*value);
            }
            ConvergenceDiagnostics::from_draws(&draws, 4)
        };
        assert!(
            with_second_chain_changed(|x| x + 0.5).rhat > 1.01
                && with_second_chain_changed(|x| 2.0 * x).rhat > 1.01
        );
        assert_eq!(with_second_chain_changed(|_| 0.0).frozen_chain, Some(2));
    }
}
