//! Posterior summaries of one quantity: point estimates and credible intervals.

use tractable_core::stats;

use super::convergence::ConvergenceDiagnostics;
use super::histogram_quantiles;

/// The mean, standard deviation, median and equal-tailed credible interval of a set of draws.
#[derive(Clone, Copy, Debug)]
pub struct Band {
    pub mean: f64,
    pub sd: f64,
    pub median: f64,
    pub lower: f64,
    pub upper: f64,
}

impl Band {
    /// The band of an empty set of draws, in which every figure is NaN.
    pub const UNDEFINED: Self = Self {
        mean: f64::NAN,
        sd: f64::NAN,
        median: f64::NAN,
        lower: f64::NAN,
        upper: f64::NAN,
    };

    /// The column names of `Band::values` in output tables.
    pub const NAMES: [&str; 5] = ["mean", "sd", "median", "lower", "upper"];

    /// Returns the figures in the order of `Band::NAMES`.
    pub fn values(&self) -> [f64; 5] {
        [self.mean, self.sd, self.median, self.lower, self.upper]
    }

    /// Summarises `draws`, which may be reordered, with an interval of probability `level`.
    pub fn from_draws(draws: &mut [f64], level: f64) -> Self {
        let mean = stats::mean(draws);
        let sd = stats::variance(draws).sqrt();
        let probabilities = [(1.0 - level) / 2.0, 0.5, (1.0 + level) / 2.0];
        let [lower, median, upper] = histogram_quantiles::quantiles(draws, mean, sd, probabilities);
        Self {
            mean,
            sd,
            median,
            lower,
            upper,
        }
    }
}

/// An interval of real numbers.
#[derive(Clone, Copy, Debug)]
pub struct Interval {
    pub lower: f64,
    pub upper: f64,
}

impl Interval {
    /// The interval that marks a missing one. Both its ends are NaN.
    pub const UNDEFINED: Self = Self {
        lower: f64::NAN,
        upper: f64::NAN,
    };
}

/// The posterior summary of one quantity, with its convergence diagnostics.
#[derive(Clone, Debug)]
pub struct PosteriorSummary {
    /// The name of the quantity.
    pub variable: String,
    pub band: Band,
    /// The highest density interval: the shortest interval with the same probability as the one in
    /// `band`.
    pub hdi: Interval,
    pub convergence: ConvergenceDiagnostics,
}

impl PosteriorSummary {
    /// Summarises `draws`, which holds `chains` equally long chains one after another, with
    /// intervals of probability `level`.
    pub fn from_draws(variable: &str, draws: &[f64], chains: usize, level: f64) -> Self {
        let mut sorted = stats::sorted(draws);
        let draws_spanned = ((level * sorted.len() as f64) as usize).min(sorted.len() - 1);
        let intervals = sorted
            .iter()
            .zip(&sorted[draws_spanned..])
            .map(|(&lower, &upper)| Interval { lower, upper });
        let hdi = intervals
            .min_by(|a, b| (a.upper - a.lower).total_cmp(&(b.upper - b.lower)))
            .unwrap_or(Interval::UNDEFINED);
        Self {
            variable: variable.into(),
            band: Band::from_draws(&mut sorted, level),
            hdi,
            convergence: ConvergenceDiagnostics::from_draws(draws, chains),
        }
    }
}

#[cfg(test)]
mod tests {
    use tractable_core::testing::assert_close;

    use super::*;

    #[test]
    fn intervals_of_an_exponential_grid() {
        // These are the quantiles of a standard exponential distribution. Its 95% quantile is ln
        // 20, and its shortest 90% interval runs from 0 to ln 10.
        let draws: Vec<f64> = (0..10_000)
            .map(|i| -((f64::from(i) + 0.5) / 1e4).ln())
            .collect();
        let summary = PosteriorSummary::from_draws("x", &draws, 4, 0.9);
        assert_close(summary.band.upper, 20f64.ln(), 2e-3, "upper");
        assert_close(summary.hdi.lower, 0.0, 1e-3, "the HDI starts at the mode");
        assert_close(summary.hdi.upper, 10f64.ln(), 2e-3, "HDI");
        // The lower quartile is interpolated linearly between the two smallest draws.
        assert_eq!(Band::from_draws(&mut [4.0, 1.0, 2.0, 3.0], 0.5).lower, 1.75);
    }
}
