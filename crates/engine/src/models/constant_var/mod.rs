//! A vector autoregression with constant coefficients (Giannone, Lenza and Primiceri 2015).
//!
//! ```text
//! y_t = B X_t + outlier_t N(0, Σ)
//! Σ ~ InverseWishart(diag(psi), k + 2),   B ~ the Minnesota prior
//! ```
//!
//! B and Σ are the states. They integrate out in closed form, which leaves the tightness, the weights
//! of the dummy observations and the outliers' scales to the sampler.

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

/// The paper's gamma prior of each dummy observation's weight has a mode and an s.d. of one.
const DUMMY_SHAPE: f64 = 2.618;
const DUMMY_RATE: f64 = 1.618;
/// The states are filtered in as many periods as give the table of states this many rows.
const STATE_ROWS: usize = 40_000;

/// Its entry in the list of models.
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

/// The parameter vector is any tightness, the weights of any dummy observations, and the sample's
/// blanks.
struct ConstantVar {
    sample: Sample,
    prior: Minnesota,
    /// The rows of the dummy observations at a weight of one: that of each series' sum of
    /// coefficients, and then that of the single unit root.
    dummies: Vec<Vec<f64>>,
    /// Of all the periods.
    spectrum: Spectrum,
    /// Of the periods before those whose terms a backtest asks for.
    earlier: OnceLock<Evaluated<Spectrum>>,
}

/// The parameter vector by name.
struct Parameters<'a> {
    tightness: f64,
    /// What divides each dummy observation.
    dummy_scales: Vec<f64>,
    blanks: Blanks<'a>,
}

impl ConstantVar {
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

    /// The prior before any dummy observations, with this mean of B.
    fn plain_prior(&self, parameters: &Parameters, coefficients: Vec<f64>) -> Diagonal {
        Diagonal {
            series: self.sample.layout.series,
            coefficients,
            variances: self.prior.variances(parameters.tightness),
            scatter: triangular::diagonal(&self.prior.psi),
            v: self.sample.layout.series as f64 + 2.0,
        }
    }

    /// The dummy observations under their weights.
    fn dummy_rows(&self, parameters: &Parameters) -> Vec<Vec<f64>> {
        let scaled =
            |(row, scale): (&Vec<f64>, &f64)| row.iter().map(|value| value / scale).collect();
        self.dummies
            .iter()
            .zip(&parameters.dummy_scales)
            .map(scaled)
            .collect()
    }

    fn posterior(&self, theta: &[f64]) -> Evaluated<Posterior<'_>> {
        self.spectrum
            .posterior(&self.sample, &self.prior, &self.named(theta))
    }
}

impl Exact for ConstantVar {
    /// That of the data and the dummy observations together, less that of the dummies alone.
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

    /// A posterior holds nothing for each period.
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
