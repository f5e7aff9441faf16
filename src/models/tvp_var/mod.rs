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

mod filter;
mod layout;
mod likelihood;
mod responses;
mod setup;
mod smoother;
#[cfg(test)]
mod tests;

pub use layout::Layout;

use self::filter::{Belief, Dynamics};
use self::layout::Writer;
use self::smoother::Draw;
use super::{Exact, Future, Kind, Law, Likelihood, Model, OneStep, Outlook, Residual, Simulation, Smoother};
use crate::error::{Evaluated, Result, Unevaluable, finite};
use crate::numeric::distribution::{Component, Mixture};
use crate::numeric::stats::{self, add_scaled, dot};
use crate::numeric::triangular;
use crate::parameter::{Parameter, Prior, Range};
use crate::random::{self, Rng};

pub static KIND: Kind = Kind {
    name: "tvp-var",
    summary: "a VAR with drifting coefficients and Wishart volatility (Noriller 2018)",
    equations: "y_t = B_t X_t + N(0, H_t^-1)\n\
                H_{t+1} = U(H_t)' Beta_k(v/2, 1/2) U(H_t) / lambda\n\
                B_{t+1} = B_t + a shock of rank one + N(0, H_{t+1}^-1 x drift)",
    options: &[&[
        ("lags", "lags of every series (default 1)"),
        ("drift", "\"diagonal\" (default), \"scalar\", \"full\" or \"none\""),
        ("b0", "the starting coefficients B, one row per equation (default: a least-squares VAR(1))"),
        ("n0", "their precision N: a number, a diagonal or a matrix (default 0.001)"),
        ("s0", "the starting S: a number, a diagonal or a matrix (default: AR(1) residual variances)"),
    ]],
    forecast_methods: &["exact"],
    from_data: &["b0", "n0", "s0"],
    multivariate: true,
    quasi_likelihood: false,
    build: |options, data, aim| Ok(Box::new(Var::new(options, data, aim)?)),
};

#[derive(Clone, Copy, PartialEq)]
enum Drift {
    None,
    Scalar,
    Diagonal,
    Full,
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

    fn writer(&self) -> Writer<'_> {
        Writer::new(&self.layout, &self.whitening, self.periods())
    }

    fn dynamics(&self, theta: &[f64]) -> Evaluated<Dynamics> {
        let l = self.layout.columns();
        let mut root = match self.drift {
            Drift::None => vec![0.0; l * l],
            Drift::Scalar => triangular::diagonal(&vec![theta[2]; l]),
            Drift::Diagonal => triangular::diagonal(&theta[2..]),
            Drift::Full => triangular::unpacked(&theta[2..], l),
        };
        if !triangular::cholesky(&mut root, l) {
            return Err(Unevaluable("drift has a negative eigenvalue"));
        }
        let mut rows = triangular::transposed(&root, l);
        rows.chunks_exact_mut(l).for_each(|row| triangular::upper_times(&self.whitening, row));
        Ok(Dynamics { v: theta[0], lambda: theta[1], drift_root: triangular::upper_root(&rows, l) })
    }

    fn first_belief(&self, dynamics: &Dynamics) -> Belief {
        let mut belief = self.start.clone();
        belief.scatter_root.iter_mut().for_each(|entry| *entry *= dynamics.v.sqrt());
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
        let lags = past.rchunks_exact(self.layout.series).take(self.layout.lags).flatten().copied();
        let values = std::iter::once(1.0).chain(lags).chain(regressors.iter().map(|column| column[t]));
        x.iter_mut().zip(values).for_each(|(x, value)| *x = value);
        triangular::upper_transposed_solve(&self.whitening, x);
    }

    fn df(&self, dynamics: &Dynamics) -> f64 {
        dynamics.v - self.layout.series as f64 + 1.0
    }

    /// The one-step Student t law of each series on its own.
    fn marginals(&self, belief: &Belief, dynamics: &Dynamics, x: &[f64]) -> Vec<Mixture> {
        let (spread, df) = (belief.spread(x), self.df(dynamics));
        belief
            .fitted(x)
            .enumerate()
            .map(|(i, mean)| Component::student(mean, (spread * belief.scatter(i) / df).sqrt(), df).into())
            .collect()
    }
}

impl Exact for Var {
    fn log_likelihood(&self, theta: &[f64]) -> Evaluated<f64> {
        finite(self.log_likelihood_under(&self.dynamics(theta)?, true))
    }

    /// A series' log predictive is conditional on the series before it, so that they add up.
    fn one_step(&self, theta: &[f64], _: &mut Rng) -> Evaluated<OneStep> {
        let (dynamics, k) = (self.dynamics(theta)?, self.layout.series);
        let (mut belief, mut writer, df) = (self.first_belief(&dynamics), self.writer(), self.df(&dynamics));
        let mut scratch = belief.scratch();
        let mut fit =
            OneStep { filtered: vec![0.0; self.layout.states().len() * self.periods()], residuals: Vec::new() };
        for t in 0..self.periods() {
            let laws = self.marginals(&belief, &dynamics, self.x_at(t));
            let pivots: Vec<f64> = belief.scatter_root.iter().step_by(k + 1).copied().collect();
            let (spread, _) = belief.update(self.x_at(t), self.y_at(t), &mut scratch);
            for (i, z) in scratch.standardised.iter().enumerate() {
                let (df, earlier) = (df + i as f64, &scratch.standardised[..i]);
                let given = Component::student(0.0, ((1.0 + dot(earlier, earlier)) / df).sqrt(), df);
                let log_predictive = given.log_density(*z) - pivots[i].ln() - spread.ln() / 2.0;
                fit.residuals.push(Residual { log_predictive, ..Residual::of(&laws[i], self.y_at(t)[i]) });
            }
            let divisor = if df > 1.0 { df - 1.0 } else { f64::NAN };
            writer.covariance = triangular::gram(&belief.scatter_root, k).iter().map(|entry| entry / divisor).collect();
            writer.write(&belief.coefficients, t, &mut fit.filtered);
            belief.predict(&dynamics, &mut scratch);
        }
        Ok(fit)
    }

    fn smoother(&self, theta: &[f64]) -> Evaluated<Smoother<'_>> {
        let dynamics = self.dynamics(theta)?;
        let history = self.filter_all(&dynamics);
        Ok(Box::new(move |rng, path| self.draw_path(&history, &dynamics, Draw::step_back, rng, path)))
    }
}

impl Model for Var {
    fn parameters(&self) -> Vec<Parameter> {
        let (k, l) = (self.layout.series as f64, self.layout.columns());
        let v = [k + 17.0, k + 5.0];
        let mut parameters = vec![
            Parameter::new("v", Range::above(k - 1.0), Prior::around(k + 15.0, 1.0), &v),
            Parameter::new("lambda", Range::POSITIVE, Prior::beta(8.0, 1.2), &v.map(|v| 1.0 - 1.0 / (v - k + 1.0))),
        ];
        // At the median, drift adds a thousandth of the noise variance to a fitted value each period.
        let drift = |name: String, size: f64| {
            let median = 1e-3 / (l as f64 * size);
            Parameter::new(name, Range::NON_NEGATIVE, Prior::around(median, 2.0), &[median])
        };
        let diagonal: Vec<Parameter> =
            self.sizes.iter().zip(1..).map(|(&size, i)| drift(format!("drift[{i}]"), size)).collect();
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

    fn states(&self) -> Vec<String> {
        self.layout.states()
    }

    fn observed(&self) -> Vec<bool> {
        vec![true; self.periods()]
    }

    fn likelihood(&self) -> Likelihood<'_> {
        Likelihood::Exact(self)
    }

    fn outlook<'a>(&'a self, theta: &[f64], _: &[f64], future: &'a Future) -> Result<Outlook<'a>> {
        let (dynamics, k) = (self.dynamics(theta)?, self.layout.series);
        let last = self.next_belief(&dynamics);
        let df = self.df(&dynamics);
        let scratch = last.scratch();
        let (recent, mut x) = (&self.y[self.y.len() - k * self.layout.lags..], vec![0.0; last.columns]);
        self.write_design(recent, &future.x, 0, &mut x);
        let laws = vec![self.marginals(&last, &dynamics, &x).into_iter().map(|law| Box::new(law) as Law).collect()];
        let path = move |rng: &mut Rng, path: &mut [f64]| {
            let (mut belief, mut scratch, mut past, mut x) =
                (last.clone(), scratch.clone(), recent.to_vec(), x.clone());
            for (h, y) in path.chunks_exact_mut(k).enumerate() {
                if h > 0 {
                    belief.update(&x, &past[past.len() - k..], &mut scratch);
                    belief.predict(&dynamics, &mut scratch);
                    self.write_design(&past, &future.x, h, &mut x);
                }
                let scale = (belief.spread(&x) / (2.0 * random::gamma(rng, df / 2.0))).sqrt();
                y.fill_with(|| scale * random::normal(rng));
                triangular::upper_transposed_times(&belief.scatter_root, y);
                y.iter_mut().zip(belief.fitted(&x)).for_each(|(y, mean)| *y += mean);
                past.extend_from_slice(y);
            }
        };
        // With lags, h steps ahead is a polynomial of degree h in Student t coefficients.
        let tail_index = (1..=future.horizon).map(|h| if self.layout.lags > 0 { df / h as f64 } else { df }).collect();
        Ok(Outlook { laws, path: Box::new(path), tail_index, even_moments: Vec::new() })
    }

    fn simulate(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<Simulation> {
        let (dynamics, k, l) = (self.dynamics(theta)?, self.layout.series, self.layout.columns());
        let (mut belief, mut writer) = (self.first_belief(&dynamics), self.writer());
        let (mut draw, mut scratch, mut x) = (Draw::new(&belief, dynamics.v, rng), belief.scratch(), vec![0.0; l]);
        let mut past = self.y[..k * self.layout.lags].to_vec();
        let mut states = vec![0.0; self.layout.states().len() * self.periods()];
        let shock = |draw: &Draw, rng: &mut Rng| {
            let mut shock = random::normals(rng, k);
            triangular::upper_solve(&draw.precision_root, &mut shock);
            shock
        };
        for t in 0..self.periods() {
            self.write_design(&past, &self.regressors, t, &mut x);
            let y: Vec<f64> = shock(&draw, rng)
                .iter()
                .zip(draw.coefficients.chunks_exact(l))
                .map(|(e, row)| e + dot(row, &x))
                .collect();
            writer.covariance = triangular::inverse_gram(&draw.precision_root, k);
            writer.write(&draw.coefficients, t, &mut states);
            belief.update(&x, &y, &mut scratch);
            past.extend(y);

            // The singular beta step adds d d' to the covariance, where d is a Student t vector.
            let scale = (2.0 * random::gamma(rng, self.df(&dynamics) / 2.0)).powf(-0.5);
            let d: Vec<f64> = shock(&draw, rng).iter().map(|value| scale * value).collect();
            let mut xi = random::normals(rng, l);
            triangular::upper_transposed_times(&belief.spread_root, &mut xi);
            draw.coefficients.chunks_exact_mut(l).zip(&d).for_each(|(row, d)| add_scaled(row, *d, &xi));
            let mut root: Vec<f64> = writer
                .covariance
                .iter()
                .enumerate()
                .map(|(at, entry)| dynamics.lambda * (entry + d[at / k] * d[at % k]))
                .collect();
            triangular::cholesky(&mut root, k);
            let mut rows = triangular::diagonal(&vec![1.0; k]);
            rows.chunks_exact_mut(k).for_each(|column| triangular::lower_solve(&root, column));
            draw.precision_root = triangular::upper_root(&triangular::transposed(&rows, k), k);
            draw.disturb(&dynamics.drift_root, rng);
            belief.predict(&dynamics, &mut scratch);
        }
        let y = (0..k).map(|i| past[k * self.layout.lags + i..].iter().step_by(k).copied().collect()).collect();
        Ok(Simulation { y, states })
    }

    fn derived(&self, theta: &[f64]) -> Vec<(&'static str, f64)> {
        super::persistence(theta[1]).split_off(1)
    }

    fn explosive_draws(&self, theta: &[f64], count: usize, rng: &mut Rng) -> Evaluated<Option<usize>> {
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
        Ok(Some(explosive))
    }

    fn smoother_bytes(&self) -> usize {
        let Belief { series, columns, .. } = self.start;
        size_of::<smoother::Filtered>() + (2 * columns * columns + series * (columns + series)) * size_of::<f64>()
    }

    fn autoregression(&self) -> Option<Layout> {
        Some(self.layout.clone())
    }
}
