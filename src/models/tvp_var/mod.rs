//! A vector autoregression with drifting coefficients and Wishart volatility (Noriller 2018).
//!
//! ```text
//! y_t     = B_t X_t + N(0, H_t⁻¹)
//! H_{t+1} = U(H_t)' Θ U(H_t) / lambda,        Θ ~ Beta_k(v/2, 1/2)
//! B*      = B_t + N(0, D_t ⊗ N_{t|t}⁻¹),      D_t = (lambda H_{t+1})⁻¹ - H_t⁻¹, of rank one
//! B_{t+1} = B* + N(0, H_{t+1}⁻¹ ⊗ drift)
//! ```
//!
//! The filter works on regressors whitened by R, where X'X = T R'R, so that series in raw levels
//! are as well conditioned as any others.

mod bundle;
mod covariance_form;
mod filter;
mod layout;
mod likelihood;

mod setup;
mod simulate;
mod smoother;
mod strips;
#[cfg(test)]
mod tests;

use self::filter::{Belief, Dynamics};
use self::layout::StateWriter;
use self::smoother::Draw;
use super::advice::Advice;
use super::autoregression::Layout;
use super::kind::{Kind, OptionsType};
use super::options::choices;
use super::traits::{
    Autoregression, Derived, Exact, Future, Law, Likelihood, Method, Model, OneStep, Outlook,
    PathSource, Residual, Simulation, State,
};
use crate::error::{Evaluated, Result, Unevaluable, finite};
use crate::numeric::distribution::{Component, Mixture};
use crate::numeric::random::{self, Rng};
use crate::numeric::stats::{self, dot};
use crate::numeric::triangular;
use crate::parameter::{Parameter, Prior, Range, leading};

/// At its prior's median, drift adds this share of the noise variance to a fitted value each
/// period.
const TYPICAL_DRIFT: f64 = 1e-3;

/// Its entry in the list of models.
pub static KIND: Kind = Kind {
    name: "tvp-var",
    summary: "a VAR with drifting coefficients and Wishart volatility (Noriller 2018)",
    equations: "y_t = B_t X_t + N(0, H_t^-1)\nH_{t+1} = U(H_t)' Beta_k(v/2, 1/2) U(H_t) / \
                lambda\nB_{t+1} = B_t + a shock of rank one + N(0, H_{t+1}^-1 x drift)",
    options: OptionsType::of::<setup::VarOptions>(),
    showcase: r#"{"lags": 1}"#,
    forecast_methods: &[Method::Exact],
    from_data: &["b0", "n0", "s0"],
    multivariate: true,
    quasi_likelihood: false,
    advise: |_| Advice::option("lags", 2, ""),
};

choices! {
    /// The form of the covariance with which the coefficients drift.
    pub enum Drift {
        Diagonal = "diagonal",
        Scalar = "scalar",
        Full = "full",
        None = "none",
    }
}

/// The parameter vector is v, lambda, then the drift.
#[derive(Clone)]
struct Var {
    layout: Layout,
    drift: Drift,
    /// Every row of the data, those that are conditioned on included.
    y: Vec<f64>,
    /// The whitened rows of X.
    x: Vec<f64>,
    regressors: Vec<Vec<f64>>,
    whitening: Vec<f64>,
    /// The mean square of each column of X.
    sizes: Vec<f64>,
    /// The law of the first period, with a root of S where the filter has one of v S.
    start: Belief,
}

impl Var {
    fn periods(&self) -> usize {
        self.x.len() / self.layout.columns()
    }

    #[inline(always)]
    fn x_at(&self, t: usize) -> &[f64] {
        &self.x[t * self.start.columns..][..self.start.columns]
    }

    #[inline(always)]
    fn y_at(&self, t: usize) -> &[f64] {
        &self.y[(t + self.layout.lags) * self.start.series..][..self.start.series]
    }

    fn writer(&self) -> StateWriter<'_> {
        StateWriter::new(&self.layout, &self.whitening, self.periods())
    }

    fn dynamics(&self, theta: &[f64]) -> Evaluated<Dynamics> {
        let l = self.layout.columns();
        let [v, lambda] = leading(theta);
        let own = &theta[2..];
        let drift = match self.drift {
            Drift::None => vec![0.0; l * l],
            Drift::Scalar => triangular::diagonal(&own.repeat(l)),
            Drift::Diagonal => triangular::diagonal(own),
            Drift::Full => triangular::unpacked(own, l),
        };
        let root = triangular::cholesky(drift, l)
            .map_err(|_| Unevaluable("drift has a negative eigenvalue"))?;
        let mut rows = triangular::transposed(&root, l);
        for row in rows.chunks_exact_mut(l) {
            triangular::upper_times(&self.whitening, row);
        }
        Ok(Dynamics {
            v,
            lambda,
            drift_root: triangular::upper_root(&rows, l),
        })
    }

    fn first_belief(&self, dynamics: &Dynamics) -> Belief {
        let mut belief = self.start.clone();
        for entry in belief.scatter_root.iter_mut() {
            *entry *= dynamics.v.sqrt();
        }
        belief
    }

    /// The law of the period after the data.
    fn next_belief(&self, dynamics: &Dynamics) -> Belief {
        let mut belief = self.first_belief(dynamics);
        let mut scratch = belief.scratch();
        for t in 0..self.periods() {
            belief.update(self.x_at(t), self.y_at(t), &mut scratch);
            belief.predict(dynamics, &mut scratch);
        }
        belief
    }

    /// The whitened X that follows the observations `past`, with the regressors of row `t`.
    fn write_design(&self, past: &[f64], regressors: &[Vec<f64>], t: usize, x: &mut [f64]) {
        let lags = past
            .rchunks_exact(self.layout.series)
            .take(self.layout.lags)
            .flatten()
            .copied();
        let values = std::iter::once(1.0)
            .chain(lags)
            .chain(regressors.iter().map(|column| column[t]));
        for (x, value) in x.iter_mut().zip(values) {
            *x = value;
        }
        triangular::upper_transposed_solve(&self.whitening, x);
    }

    fn df(&self, dynamics: &Dynamics) -> f64 {
        dynamics.v - self.layout.series as f64 + 1.0
    }

    /// The one-step Student t law of each series on its own.
    fn marginals(&self, belief: &Belief, dynamics: &Dynamics, x: &[f64]) -> Vec<Mixture> {
        let inflation = belief.inflation(x);
        let df = self.df(dynamics);
        belief
            .fitted(x)
            .enumerate()
            .map(|(i, mean)| {
                Component::student(mean, (inflation * belief.scatter(i) / df).sqrt(), df).into()
            })
            .collect()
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

    /// A series' log predictive is conditional on the series before it, so that they add up.
    fn one_step(&self, theta: &[f64], _: &mut Rng) -> Evaluated<OneStep> {
        let dynamics = self.dynamics(theta)?;
        let k = self.layout.series;
        let mut belief = self.first_belief(&dynamics);
        let mut writer = self.writer();
        let df = self.df(&dynamics);
        let mut scratch = belief.scratch();
        let mut fit = OneStep {
            filtered: vec![0.0; self.layout.states().len() * self.periods()],
            residuals: Vec::new(),
        };
        for t in 0..self.periods() {
            let laws = self.marginals(&belief, &dynamics, self.x_at(t));
            let pivots: Vec<f64> = belief.scatter_root.iter().step_by(k + 1).copied().collect();
            let inflation = belief
                .update(self.x_at(t), self.y_at(t), &mut scratch)
                .inflation;
            for (i, z) in scratch.standardised.iter().enumerate() {
                let df = df + i as f64;
                let earlier = &scratch.standardised[..i];
                let given =
                    Component::student(0.0, ((1.0 + dot(earlier, earlier)) / df).sqrt(), df);
                let log_predictive = given.log_density(*z) - pivots[i].ln() - inflation.ln() / 2.0;
                fit.residuals.push(Residual {
                    log_predictive,
                    ..Residual::of(&laws[i], self.y_at(t)[i])
                });
            }
            let divisor = if df > 1.0 { df - 1.0 } else { f64::NAN };
            writer.covariance = triangular::gram(&belief.scatter_root, k)
                .iter()
                .map(|entry| entry / divisor)
                .collect();
            writer.write(&belief.coefficients, t, &mut fit.filtered);
            belief.predict(&dynamics, &mut scratch);
        }
        Ok(fit)
    }

    fn smoother(&self, theta: &[f64]) -> Evaluated<PathSource<'_>> {
        let dynamics = self.dynamics(theta)?;
        let history = self.filter_all(&dynamics);
        Ok(Box::new(move |rng, path| {
            self.draw_path(&history, &dynamics, Draw::step_back, rng, path)
        }))
    }
}

impl Model for Var {
    fn parameters(&self) -> Vec<Parameter> {
        let k = self.layout.series as f64;
        let l = self.layout.columns();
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
        parameters
    }

    fn states(&self) -> Vec<State> {
        self.layout.states()
    }

    fn observed(&self) -> Vec<bool> {
        vec![true; self.periods()]
    }

    fn likelihood(&self) -> Likelihood<'_> {
        Likelihood::Exact(self)
    }

    fn outlook<'a>(&'a self, theta: &[f64], _: &[f64], future: &'a Future) -> Result<Outlook<'a>> {
        let dynamics = self.dynamics(theta)?;
        let k = self.layout.series;
        let last = self.next_belief(&dynamics);
        let df = self.df(&dynamics);
        let scratch = last.scratch();
        let recent = &self.y[self.y.len() - k * self.layout.lags..];
        let mut x = vec![0.0; last.columns];
        self.write_design(recent, &future.x, 0, &mut x);
        let laws = vec![
            self.marginals(&last, &dynamics, &x)
                .into_iter()
                .map(|law| Box::new(law) as Law)
                .collect(),
        ];
        let path = move |rng: &mut Rng, path: &mut [f64]| {
            let mut belief = last.clone();
            let mut scratch = scratch.clone();
            let mut past = recent.to_vec();
            let mut x = x.clone();
            for (h, y) in path.chunks_exact_mut(k).enumerate() {
                if h > 0 {
                    belief.update(&x, &past[past.len() - k..], &mut scratch);
                    belief.predict(&dynamics, &mut scratch);
                    self.write_design(&past, &future.x, h, &mut x);
                }
                let scale = (belief.inflation(&x) / (2.0 * random::gamma(rng, df / 2.0))).sqrt();
                y.fill_with(|| scale * random::normal(rng));
                triangular::upper_transposed_times(&belief.scatter_root, y);
                for (y, mean) in y.iter_mut().zip(belief.fitted(&x)) {
                    *y += mean;
                }
                past.extend_from_slice(y);
            }
        };
        // With lags, h steps ahead is a polynomial of degree h in Student t coefficients.
        let tail_index = (1..=future.horizon)
            .map(|h| {
                if self.layout.lags > 0 {
                    df / h as f64
                } else {
                    df
                }
            })
            .collect();
        Ok(Outlook {
            laws,
            path: Box::new(path),
            tail_index,
            even_moments: Vec::new(),
        })
    }

    fn draw_filtered(
        &self,
        theta: &[f64],
        _: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()> {
        self.draw_each_period(&self.dynamics(theta)?, rng, draws);
        Ok(())
    }

    fn simulate(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<Simulation> {
        self.simulate_under(&self.dynamics(theta)?, rng)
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

impl Autoregression for Var {
    fn layout(&self) -> &Layout {
        &self.layout
    }

    fn explosive_draws(&self, theta: &[f64], count: usize, rng: &mut Rng) -> Evaluated<usize> {
        let dynamics = self.dynamics(theta)?;
        let belief = self.next_belief(&dynamics);
        let mut explosive = 0;
        for _ in 0..count {
            let mut coefficients = Draw::new(&belief, dynamics.v, rng).coefficients;
            for row in coefficients.chunks_exact_mut(belief.columns) {
                triangular::upper_solve(&self.whitening, row);
            }
            explosive += usize::from(self.layout.is_explosive(&coefficients));
        }
        Ok(explosive)
    }
}
