//! The model `var`: a vector autoregression with constant coefficients and a Minnesota prior
//! (Giannone, Lenza and Primiceri 2015).
//!
//! ```text
//! y_t = B X_t + outlier_t N(0, Σ)
//! Σ ~ InverseWishart(diag(psi), k + 2)
//! B | Σ ~ N(B₀, Σ ⊗ P),      P = diag(intercept_variance,  tightness² / (lag² psi_j),  …)
//! ```
//!
//! There are k series, and X_t holds an intercept, the lags and any exogenous regressors. B₀ has
//! `own_lag` on each series' own first lag and zeros elsewhere. The shock scale outlier_t is one
//! except in the outlier periods.
//!
//! The option `unit_roots` adds dummy observations to the prior, which are artificial rows (X, y):
//! one sum-of-coefficients row for each series, and one single-unit-root row. Each row is divided
//! by a scale parameter, so a smaller scale makes the prior tighter.
//!
//! B and Σ are the states, and integrate out in closed form. The sampler moves only the tightness,
//! the scales of the dummy observations and of the outliers, and any missing values.

mod diagonal;
mod draw;
#[cfg(test)]
mod dummy_tests;
mod filter;
mod forecast;
mod setup;
mod spectrum;
#[cfg(test)]
mod tests;

use std::sync::OnceLock;

use self::diagonal::Diagonal;
use self::spectrum::{Posterior, Spectrum};
use super::advice::Advice;
use super::autoregression::{self, Blanks, Minnesota, Sample};
use super::kind::{Kind, OptionsType};
use super::traits::{
    Autoregression, Exact, Future, Likelihood, Method, Model, OneStep, Outlook, PathSource,
    Simulation, State,
};
use crate::numeric::random::Rng;
use crate::numeric::triangular;
use crate::parameter::{Parameter, Prior, Range};
use tractable_core::error::{Evaluated, Result, finite};
use tractable_core::remark::Remark;

/// The shape of the paper's gamma prior for the scales of the dummy observations. The prior has a
/// mode and a standard deviation of one.
const DUMMY_SHAPE: f64 = 2.618;
/// The rate of the gamma prior for the scales of the dummy observations.
const DUMMY_RATE: f64 = 1.618;
/// The number of rows, one for each state and period, that the table of filtered states may have.
/// Evenly spaced periods are chosen to fit, and the last period is always included.
const STATE_ROWS: usize = 40_000;

/// The entry for `var` in the list of models.
pub static KIND: Kind = Kind {
    name: "var",
    summary: "a constant VAR with a Minnesota prior (Giannone, Lenza and Primiceri 2015)",
    equations: "y_t = B X_t + N(0, Sigma)\nSigma ~ InverseWishart(diag(psi), k + 2)\nB ~ N(own_lag, Sigma x \
                tightness^2 / (lag^2 psi))",
    options: OptionsType::of::<setup::ConstantOptions>(),
    showcase: r#"{"lags": 1, "unit_roots": true}"#,
    forecast_methods: &[Method::Exact],
    from_data: &[],
    multivariate: true,
    quasi_likelihood: false,
    advise: |_| Advice::default(),
};

/// A constant-coefficient VAR on one data set.
///
/// Its parameter vector holds the tightness if there are lags, the two scales of the dummy
/// observations if there are any, the outlier scales, and the missing values.
struct ConstantVar {
    sample: Sample,
    prior: Minnesota,
    /// The dummy observations at a scale of one, each X followed by y: the sum-of-coefficients row
    /// of each series, and then the single-unit-root row. It is empty without the option
    /// `unit_roots`.
    dummies: Vec<Vec<f64>>,
    /// The factorisation of the data of all periods.
    spectrum: Spectrum,
    /// The factorisation of the periods before those whose log predictive densities a backtest asks
    /// for. It is computed at the first such request.
    earlier: OnceLock<Evaluated<Spectrum>>,
}

/// The parameter vector, unpacked into named parts.
struct Parameters<'a> {
    /// The overall tightness of the Minnesota prior. It is one if the VAR has no lags.
    tightness: f64,
    /// The divisor of each dummy observation, in the order of `ConstantVar::dummies`.
    dummy_scales: Vec<f64>,
    /// The outlier scales and the imputed values.
    blanks: Blanks<'a>,
}

impl ConstantVar {
    /// Splits the parameter vector `theta` into its named parts.
    fn named<'a>(&self, theta: &'a [f64]) -> Parameters<'a> {
        let mut rest = theta;
        let tightness = self.prior.take_tightness(&mut rest);
        let mut dummy_scales = Vec::new();
        if let (false, &[sum_of_coefficients, single_unit_root, ..]) =
            (self.dummies.is_empty(), rest)
        {
            dummy_scales = vec![sum_of_coefficients; self.sample.layout.series];
            dummy_scales.push(single_unit_root);
        }
        Parameters {
            tightness,
            dummy_scales,
            blanks: self.sample.blanks(theta),
        }
    }

    /// Returns the Normal-Wishart prior before any dummy observations, with `coefficients` as the
    /// mean of B.
    fn plain_prior(&self, parameters: &Parameters, coefficients: Vec<f64>) -> Diagonal {
        Diagonal {
            series: self.sample.layout.series,
            coefficients,
            variances: self.prior.variances(parameters.tightness),
            scatter: triangular::diagonal(&self.prior.psi),
            v: self.sample.layout.series as f64 + 2.0,
        }
    }

    /// Returns the dummy observations, each divided by its scale.
    fn dummy_rows(&self, parameters: &Parameters) -> Vec<Vec<f64>> {
        let scaled =
            |(row, scale): (&Vec<f64>, &f64)| row.iter().map(|value| value / scale).collect();
        self.dummies
            .iter()
            .zip(&parameters.dummy_scales)
            .map(scaled)
            .collect()
    }

    /// Returns the posterior of B and Σ given all the data and the parameter vector `theta`.
    fn posterior(&self, theta: &[f64]) -> Evaluated<Posterior<'_>> {
        self.spectrum
            .posterior(&self.sample, &self.prior, &self.named(theta))
    }
}

impl Exact for ConstantVar {
    /// Returns the log density of the data with B and Σ integrated out. It is the joint log density
    /// of the scaled rows and the dummy observations, minus that of the dummy observations alone,
    /// plus the log Jacobian of the outlier scales.
    fn log_likelihood(&self, theta: &[f64]) -> Evaluated<f64> {
        let parameters = self.named(theta);
        let prior = self.plain_prior(&parameters, self.prior.mean());
        let together = self
            .spectrum
            .log_evidence(&self.sample, &self.prior, &parameters)?;
        let jacobian = prior.series as f64 * self.sample.log_scales(parameters.blanks);
        finite(together - prior.log_density(&self.dummy_rows(&parameters))? - jacobian)
    }

    fn one_step(&self, theta: &[f64], _: &mut Rng) -> Evaluated<OneStep> {
        self.filter_with_residuals(&self.named(theta))
    }

    fn last_log_predictives(&self, theta: &[f64], count: usize) -> Evaluated<Vec<f64>> {
        self.last_terms(&self.named(theta), count)
    }

    fn smoother(&self, theta: &[f64]) -> Evaluated<PathSource<'_>> {
        let posterior = self.posterior(theta)?;
        Ok(Box::new(move |rng, path| {
            posterior.draw(rng).write_states(&self.sample.layout, path)
        }))
    }
}

impl Model for ConstantVar {
    fn parameters(&self) -> Vec<Parameter> {
        let mut parameters: Vec<Parameter> = self.prior.parameter().into_iter().collect();
        if !self.dummies.is_empty() {
            for name in ["sum_of_coefficients", "single_unit_root"] {
                parameters.push(Parameter::new(
                    name,
                    Range::POSITIVE,
                    Prior::gamma(DUMMY_SHAPE, DUMMY_RATE),
                    &[1.0],
                ));
            }
        }
        parameters.extend(self.sample.parameters());
        parameters
    }

    fn states(&self) -> Vec<State> {
        self.sample.layout.states()
    }

    fn observed(&self) -> Vec<bool> {
        vec![true; self.sample.periods()]
    }

    fn likelihood(&self) -> Likelihood<'_> {
        Likelihood::Exact(self)
    }

    fn outlook<'a>(&'a self, theta: &[f64], _: &[f64], future: &'a Future) -> Result<Outlook<'a>> {
        let layout = &self.sample.layout;
        let posterior = self.posterior(theta)?;
        let recent = self.recent(theta);
        let mut x = vec![0.0; layout.columns()];
        layout.write_design(&recent, &future.x, 0, &mut x);
        let laws = posterior.marginals(&x);
        let df = posterior.belief.df(posterior.v);
        let source = self.paths_from(posterior, recent, future);
        Ok(autoregression::outlook(layout, future, source, laws, df))
    }

    fn filtered_periods(&self) -> Option<Vec<usize>> {
        let periods = self.sample.periods();
        let count = (STATE_ROWS / self.sample.layout.state_count()).clamp(1, periods);
        Some((1..=count).map(|i| i * periods / count - 1).collect())
    }

    fn draw_filtered(
        &self,
        theta: &[f64],
        shares: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()> {
        self.draw_each_period(&self.named(theta), shares, rng, draws)
    }

    fn simulate(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<Simulation> {
        self.simulate_under(&self.named(theta), rng)
    }

    /// Returns zero, because the posterior of constant states stores nothing for each period.
    fn smoother_bytes(&self) -> usize {
        0
    }

    fn remarks(&self) -> Vec<Remark> {
        self.sample.remarks()
    }

    fn autoregression(&self) -> Option<&dyn Autoregression> {
        Some(self)
    }
}
