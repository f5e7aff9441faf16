//! The GARCH variance at given parameters: one step of it, and its exact moments.

use crate::models::EvenMoments;
use crate::models::volatility::process::Shock;
use crate::numeric::distribution::Component;
use crate::numeric::random::{self, Rng};

/// E X^0 to E X^4.
type Powers = [f64; 5];

/// The powers of `constant` + X, from those of X.
fn plus(constant: f64, of: Powers) -> Powers {
    const BINOMIAL: [Powers; 5] = [
        [1., 0., 0., 0., 0.],
        [1., 1., 0., 0., 0.],
        [1., 2., 1., 0., 0.],
        [1., 3., 3., 1., 0.],
        [1., 4., 6., 4., 1.],
    ];
    std::array::from_fn(|m| {
        (0..=m)
            .map(|k| BINOMIAL[m][k] * constant.powi((m - k) as i32) * of[k])
            .sum()
    })
}

/// The parameters, with infinite `df` for normal shocks.
#[derive(Clone, Copy, Debug)]
pub struct Parameters {
    pub omega: f64,
    pub alpha: f64,
    pub beta: f64,
    pub gamma: f64,
    pub df: f64,
}

impl Parameters {
    /// The share of the variance that is expected to remain a period later.
    pub fn persistence(&self) -> f64 {
        self.alpha + self.gamma / 2.0 + self.beta
    }

    /// The long-run mean of the variance. It is negative or infinite where there is none.
    pub fn mean_variance(&self) -> f64 {
        self.omega / (1.0 - self.persistence())
    }

    /// The weights on a squared shock, for a rise and for a fall, which are equally likely.
    pub fn weights(&self) -> [f64; 2] {
        [self.alpha, self.alpha + self.gamma]
    }

    /// The variance after the residual `e`, or its conditional mean if that is missing.
    #[inline(always)]
    pub fn next(&self, variance: f64, e: f64) -> f64 {
        let news = (self.alpha + self.gamma * f64::from(e < 0.0)) * e * e;
        let added = if e.is_nan() {
            self.omega
        } else {
            self.omega + news
        };
        let kept = if e.is_nan() {
            self.persistence()
        } else {
            self.beta
        };
        added + kept * variance
    }

    /// The squared scale of a shock of variance one.
    pub fn squared_scale(&self) -> f64 {
        1.0 - 2.0 / self.df
    }

    /// The law of a residual with this variance.
    pub fn component(&self, variance: f64) -> Component {
        Component::student(0.0, (variance * self.squared_scale()).sqrt(), self.df)
    }

    /// An endless run of periods, from one with this variance.
    pub fn continuation(self, mut variance: f64, rng: &mut Rng) -> impl Iterator<Item = Shock> {
        std::iter::repeat_with(move || {
            let residual = (variance * self.squared_scale()).sqrt() * random::student(rng, self.df);
            let shock = Shock { residual, variance };
            variance = self.next(variance, residual);
            shock
        })
    }

    /// The powers of a squared shock. NaN where the tails are too heavy for one.
    fn squared_shock(&self) -> Powers {
        let factor = |i: f64| {
            if self.df > 2.0 * i {
                (2.0 * i - 1.0) * self.squared_scale() / (1.0 - 2.0 * i / self.df)
            } else {
                f64::NAN
            }
        };
        std::array::from_fn(|m| (1..=m).map(|i| factor(i as f64)).product())
    }

    /// The residual's moments by horizon: the finite sums of the paper's Corollary 3.2.
    pub fn even_moments(&self, next_variance: f64, horizon: usize) -> Vec<EvenMoments> {
        let shock = self.squared_shock();
        let weight = |m: usize| {
            self.weights()
                .iter()
                .map(|a| a.powi(m as i32) / 2.0)
                .sum::<f64>()
        };
        let growth = plus(self.beta, std::array::from_fn(|m| shock[m] * weight(m)));
        let mut variance: Powers = std::array::from_fn(|m| next_variance.powi(m as i32));
        let mut moments = Vec::with_capacity(horizon);
        for _ in 0..horizon {
            moments.push(std::array::from_fn(|m| variance[m + 1] * shock[m + 1]));
            variance = plus(self.omega, std::array::from_fn(|m| variance[m] * growth[m]));
        }
        moments
    }
}
