//! Point estimates and intervals.

use super::convergence::Convergence;
use tractable_core::stats;

/// The mean, sd, median and an equal-tailed interval.
#[derive(Clone, Copy, Debug)]
pub struct Band {
    pub mean: f64,
    pub sd: f64,
    pub median: f64,
    pub lower: f64,
    pub upper: f64,
}

impl Band {
    /// The band of no draws.
    pub const UNDEFINED: Self = Self {
        mean: f64::NAN,
        sd: f64::NAN,
        median: f64::NAN,
        lower: f64::NAN,
        upper: f64::NAN,
    };

    /// What [`Self::values`] are called in tables.
    pub const NAMES: [&str; 5] = ["mean", "sd", "median", "lower", "upper"];

    /// As a row of a table.
    pub fn values(&self) -> [f64; 5] {
        [self.mean, self.sd, self.median, self.lower, self.upper]
    }

    /// Reorders `draws`.
    pub fn of(draws: &mut [f64], level: f64) -> Self {
        let mean = stats::mean(draws);
        let sd = stats::variance(draws).sqrt();
        let [lower, median, upper] =
            stats::quantiles(draws, [(1.0 - level) / 2.0, 0.5, (1.0 + level) / 2.0]);
        Self {
            mean,
            sd,
            median,
            lower,
            upper,
        }
    }
}

/// The two ends of an interval.
#[derive(Clone, Copy, Debug)]
pub struct Interval {
    pub lower: f64,
    pub upper: f64,
}

impl Interval {
    /// Stands where there is none.
    pub const UNDEFINED: Self = Self {
        lower: f64::NAN,
        upper: f64::NAN,
    };
}

/// What the draws say of one quantity.
#[derive(Clone, Debug)]
pub struct Summary {
    pub variable: String,
    pub band: Band,
    /// The shortest interval at the same level.
    pub hdi: Interval,
    pub convergence: Convergence,
}

impl Summary {
    /// `draws` holds equally long chains one after another.
    pub fn of(variable: &str, draws: &[f64], chains: usize, level: f64) -> Self {
        let mut sorted = stats::sorted(draws);
        let span = ((level * sorted.len() as f64) as usize).min(sorted.len() - 1);
        let intervals = sorted
            .iter()
            .zip(&sorted[span..])
            .map(|(&lower, &upper)| Interval { lower, upper });
        let hdi = intervals
            .min_by(|a, b| (a.upper - a.lower).total_cmp(&(b.upper - b.lower)))
            .unwrap_or(Interval::UNDEFINED);
        Self {
            variable: variable.into(),
            band: Band::of(&mut sorted, level),
            hdi,
            convergence: Convergence::of(draws, chains),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tractable_core::testing::assert_close;

    #[test]
    fn intervals_of_an_exponential_grid() {
        let draws: Vec<f64> = (0..10_000)
            .map(|i| -((f64::from(i) + 0.5) / 1e4).ln())
            .collect();
        let summary = Summary::of("x", &draws, 4, 0.9);
        assert_close(summary.band.upper, 20f64.ln(), 2e-3, "upper");
        assert_close(summary.hdi.lower, 0.0, 1e-3, "the HDI starts at the mode");
        assert_close(summary.hdi.upper, 10f64.ln(), 2e-3, "HDI");
        assert_eq!(Band::of(&mut [4.0, 1.0, 2.0, 3.0], 0.5).lower, 1.75);
    }
}
