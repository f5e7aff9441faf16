//! The model `tvp-var`: a vector autoregression with time-varying coefficients and Wishart
//! stochastic volatility (Noriller 2018, called "the thesis" in this module).
//!
//! ```text
//! y_t     = B_t X_t + N(0, H_t⁻¹)
//! H_{t+1} = U(H_t)' Θ U(H_t) / lambda,        Θ ~ Beta_k(v/2, 1/2)
//! B*      = B_t + N(0, D_t ⊗ N_{t|t}⁻¹),      D_t = (lambda H_{t+1})⁻¹ - H_t⁻¹, of rank one
//! B**     = B̄_t + √(lambda / delta) (B* - B̄_t)
//! B_{t+1} = B** + N(0, H_{t+1}⁻¹ ⊗ drift)
//! ```
//!
//! There are k series, and X_t has l entries: an intercept, the lags and any exogenous regressors.
//! H_t is the error precision, U(H) is its upper Cholesky factor, and Θ has a singular matrix beta
//! distribution. B̄_t and N_{t|t} are the filtered mean and precision of the coefficients. `lambda`
//! is the discount factor of the volatility, and `delta` that of the coefficients. In the thesis
//! they are equal, so that `B**` is `B*`.
//!
//! The filtered distribution of (B_t, H_t) is Normal-Wishart, so the likelihood is exact. Its
//! matrices are P = N⁻¹ and S, the inverse of the mean of H.
//!
//! The filter works on the whitened regressors R'⁻¹X_t, where R is upper triangular and X'X = T R'R
//! over the T periods. Series in raw levels are then as well conditioned as any others.

mod bridge;
mod bundle;
mod covariance_form;
mod filter;
mod forecast;
mod likelihood;
mod setup;
mod simulate;
mod smoother;
mod states;
mod strips;
#[cfg(test)]
mod tests;

use std::rc::Rc;

use self::filter::Rows;
use self::smoother::Draw;
use self::states::StateWriter;
use super::advice::{Advice, Suggestion};
use super::autoregression::{Belief, Minnesota, Sample};
use super::kind::{Kind, OptionsType};
use super::options::choices;
use super::traits::{
    Autoregression, Derived, Exact, Future, Likelihood, Method, Model, OneStep, Outlook,
    PathSource, Simulation, State,
};
use crate::numeric::random::Rng;
use crate::parameter::{Parameter, Prior, Range, leading};
use tractable_core::error::{Evaluated, Result, finite};
use tractable_core::remark::Remark;
use tractable_core::stats;

/// The variance that the drift adds to a fitted value in each period, as a fraction of the error
/// variance, when the drift is at its prior median.
const TYPICAL_DRIFT: f64 = 1e-3;
/// The first shape parameter a of the Beta(a, 1) prior of `delta`. The prior median gives the
/// coefficients a memory of about 60 periods, and the density is highest at one, where nothing is
/// discounted.
const DELTA_SHAPE: f64 = 40.0;

/// The entry for `tvp-var` in the list of models.
pub static KIND: Kind = Kind {
    name: "tvp-var",
    summary: "a VAR with drifting coefficients and Wishart volatility (Noriller 2018)",
    equations: "y_t = B_t X_t + N(0, H_t^-1)\nH_{t+1} = U(H_t)' Beta_k(v/2, 1/2) U(H_t) / \
                lambda\nB_{t+1} = B_t + a shock of rank one + N(0, H_{t+1}^-1 x drift)",
    options: OptionsType::of::<setup::VarOptions>(),
    showcase: r#"{"lags": 1, "prior": "minnesota", "discount": "separate"}"#,
    forecast_methods: &[Method::Exact],
    from_data: &["b0", "n0", "s0"],
    multivariate: true,
    quasi_likelihood: false,
    advise: |_| advice(),
};

/// Returns the options that `init` recommends in place of the thesis's defaults.
fn advice() -> Advice {
    let suggest = |key, value: &str, comment| Suggestion {
        key,
        value: value.into(),
        comment,
    };
    Advice {
        options: vec![
            suggest(
                "prior",
                "minnesota",
                "a start that does not depend on the units",
            ),
            suggest(
                "discount",
                "separate",
                "the coefficients may move more slowly than the volatility",
            ),
            suggest(
                "drift",
                "none",
                "they then move through that discount alone",
            ),
        ],
        ..Advice::default()
    }
}

choices! {
    /// The law of the first coefficients.
    pub enum Start {
        Thesis = "thesis",
        Minnesota = "minnesota",
    }
}

choices! {
    /// Whether the coefficients are discounted with the volatility.
    pub enum Discount {
        Shared = "shared",
        Separate = "separate",
    }
}

choices! {
    /// The form of the covariance with which the coefficients drift.
    pub enum Drift {
        Diagonal = "diagonal",
        Scalar = "scalar",
        Full = "full",
        None = "none",
    }
}

/// A time-varying VAR on one data set.
///
/// Its parameter vector holds `v`, `lambda`, `delta` if the discount is separate, the tightness if
/// there is a Minnesota prior with lags, the entries of the drift, the outlier scales, and the
/// missing values.
struct Var {
    sample: Sample,
    drift: Drift,
    discount: Discount,
    /// The Minnesota prior of the initial coefficients, or `None` under the thesis's prior.
    minnesota: Option<Minnesota>,
    /// Whether the initial precision N is the thesis's default, 0.001 I. It ignores the units of
    /// the data, so the results depend on them.
    has_thesis_precision: bool,
    /// The whitened rows with shock scales of one and interpolated missing values.
    rows: Rows,
    /// The periods whose rows depend on the parameters, through an outlier scale or a missing
    /// value.
    unsettled: Vec<usize>,
    /// The upper-triangular whitening matrix R, row-major l x l. Regressors x become R'⁻¹x, and an
    /// equation's coefficients b become R b.
    whitening: Vec<f64>,
    /// The mean square of each column of X, which scales the default prior of the drift.
    sizes: Vec<f64>,
    /// The parameter-free part of the first period's distribution, in whitened coordinates.
    ///
    /// Its `scatter_root` is a root of S, whereas the filter needs a root of v S. Under the
    /// Minnesota prior its `coefficient_root` is empty, because P depends on the tightness.
    start: Belief,
}

impl Var {
    /// Returns a writer that converts whitened coefficients to the units of the data and stores
    /// them in a state path.
    fn writer(&self) -> StateWriter<'_> {
        StateWriter::new(&self.sample.layout, &self.whitening)
    }
}

impl Exact for Var {
    fn log_likelihood(&self, theta: &[f64]) -> Evaluated<f64> {
        let surprises = match self.quick_surprises(theta)? {
            Some(surprises) => surprises,
            None => self.careful_surprises(theta)?,
        };
        finite(self.log_likelihood_of(theta, &surprises))
    }

    fn one_step(&self, theta: &[f64], _: &mut Rng) -> Evaluated<OneStep> {
        let filter::Pass {
            dynamics,
            first: mut belief,
            rows,
        } = self.pass(theta)?;
        let sample = &self.sample;
        let mut writer = self.writer();
        let mut scratch = belief.scratch();
        let mut fit = OneStep {
            filtered: vec![0.0; sample.layout.state_count() * sample.periods()],
            residuals: Vec::new(),
        };
        for t in 0..sample.periods() {
            let mut residuals =
                belief.update_with_residuals(dynamics.v, rows.x(t), rows.y(t), &mut scratch);
            sample.unscale(t, sample.blanks(theta), &mut residuals);
            fit.residuals.extend(residuals);
            writer.covariance = belief.mean_covariance(dynamics.v + 1.0);
            writer.write(&belief.coefficients, t, &mut fit.filtered);
            dynamics.predict(&mut belief, &mut scratch);
        }
        Ok(fit)
    }

    fn smoother(&self, theta: &[f64]) -> Evaluated<PathSource<'_>> {
        let pass = self.pass(theta)?;
        let history = self.filter_all(&pass);
        Ok(Box::new(move |rng, path| {
            self.draw_path(&history, &pass.dynamics, Draw::step_back, rng, path)
        }))
    }
}

impl Model for Var {
    fn parameters(&self) -> Vec<Parameter> {
        let k = self.sample.layout.series as f64;
        let l = self.sample.layout.columns();
        let v = [k + 17.0, k + 5.0];
        let mut parameters = vec![
            Parameter::new("v", Range::above(k - 1.0), Prior::around(k + 15.0, 1.0), &v),
            Parameter::new(
                "lambda",
                Range::POSITIVE,
                Prior::beta(8.0, 1.2),
                &v.map(|v| 1.0 - 1.0 / (v - k + 1.0)),
            ),
        ];

        if self.discount == Discount::Separate {
            let median = 0.5f64.powf(1.0 / DELTA_SHAPE);
            parameters.push(Parameter::new(
                "delta",
                Range::UNIT.with_high(),
                Prior::beta(DELTA_SHAPE, 1.0),
                &[median],
            ));
        }
        parameters.extend(self.minnesota.as_ref().and_then(Minnesota::parameter));

        let drift = |name: String, size: f64| {
            let median = TYPICAL_DRIFT / (l as f64 * size);
            Parameter::new(
                name,
                Range::NON_NEGATIVE,
                Prior::around(median, 2.0),
                &[median],
            )
        };
        let diagonal: Vec<Parameter> = self
            .sizes
            .iter()
            .zip(1..)
            .map(|(&size, i)| drift(format!("drift[{i}]"), size))
            .collect();
        parameters.extend(match self.drift {
            Drift::None => Vec::new(),
            Drift::Scalar => vec![drift("drift".into(), stats::mean(&self.sizes))],
            Drift::Diagonal => diagonal,
            Drift::Full => Parameter::covariance(
                "drift",
                &(1..=l).map(|i| i.to_string()).collect::<Vec<_>>(),
                &diagonal,
                &Prior::Lkj { eta: 2.0 },
            ),
        });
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
        let forecaster = Rc::new(self.forecaster(theta, future)?);
        Ok(Outlook {
            importance_sampler: Some(bridge::importance_sampler(forecaster.clone())),
            ..forecaster.outlook()
        })
    }

    fn draw_filtered(
        &self,
        theta: &[f64],
        _: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()> {
        self.draw_each_period(&self.pass(theta)?, rng, draws);
        Ok(())
    }

    fn simulate(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<Simulation> {
        self.simulate_under(self.pass(theta)?, self.sample.blanks(theta), rng)
    }

    fn remarks(&self) -> Vec<Remark> {
        let mut remarks = self.sample.remarks();
        if self.has_thesis_precision {
            remarks.push(Remark::Notice(
                "the thesis's start depends on the units of the data, and so do its forecasts and its choice of \
                 lags; prior = \"minnesota\" does not"
                    .into(),
            ));
        }
        remarks
    }

    fn derived(&self, theta: &[f64]) -> Vec<Derived> {
        let [_, lambda] = leading(theta);
        vec![Derived::half_life(lambda)]
    }

    fn smoother_bytes(&self) -> usize {
        let Belief {
            series, columns, ..
        } = self.start;
        size_of::<smoother::Remembered>()
            + (2 * columns * columns + series * (columns + series)) * size_of::<f64>()
    }

    fn autoregression(&self) -> Option<&dyn Autoregression> {
        Some(self)
    }
}
