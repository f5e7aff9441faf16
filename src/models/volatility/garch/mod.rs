//! GARCH(1,1), with the asymmetry of Glosten, Jagannathan and Runkle (1993) and Student t shocks.
//!
//! ```text
//! e_t = σ_t ε_t,   σ²_{t+1} = omega + (alpha + gamma [e_t < 0]) e_t² + beta σ²_t
//! ```
//!
//! The shocks have variance one, and σ²_1 is the mean of e². A missing period moves the variance to
//! its conditional mean.

mod recursion;
mod series;
#[cfg(test)]
mod tests;

use super::{Predictions, Process, Scale, mean, observations, sum_of_squares};
use crate::error::{Evaluated, Result, Unevaluable};
use crate::models::{Aim, Future, Kind, Outlook, Smoother};
use crate::numeric::distribution::{Component, Distribution, Mixture};
use crate::numeric::special::student_log_peak;
use crate::numeric::{stats, vector};
use crate::parameter::{Parameter, Prior, Range};
use crate::random::{self, Rng};

pub static KIND: Kind = Kind {
    name: "garch",
    summary: "GARCH(1,1) or GJR, with exact multi-step risk (Abadir, Luati and Paruolo 2023)",
    equations: "e_t = s_t eps_t,  eps_t normal or Student t with variance 1\n\
                s_{t+1}^2 = omega + (alpha + gamma [e_t < 0]) e_t^2 + beta s_t^2",
    options: &[
        mean::OPTIONS,
        &[
            ("asymmetric", "true adds gamma, the GJR term (default false)"),
            ("errors", "\"normal\" (default), or \"t\", which adds nu"),
            ("initial_variance", "the first period's variance (default: the mean squared residual)"),
        ],
    ],
    forecast_methods: &["recursion", "series"],
    from_data: &["initial_variance"],
    multivariate: false,
    quasi_likelihood: true,
    build: |options, data, aim| {
        let (asymmetric, student) =
            (options.flag_or("asymmetric", false)?, options.choice_or_first("errors", &["normal", "t"])? == "t");
        let initial = options.number("initial_variance", Range::POSITIVE)?;
        let from_data = Some(stats::variance(&stats::present(&data.y[0].values)))
            .filter(|&variance| aim == Aim::Simulate && variance > 0.0);
        super::build(Garch { asymmetric, student, initial: initial.or(from_data) }, options, data)
    },
};

struct Garch {
    asymmetric: bool,
    student: bool,
    initial: Option<f64>,
}

/// The parameters, with infinite `df` for normal shocks.
#[derive(Clone, Copy, Debug)]
struct Dynamics {
    omega: f64,
    alpha: f64,
    beta: f64,
    gamma: f64,
    df: f64,
}

impl Dynamics {
    fn persistence(&self) -> f64 {
        self.alpha + self.gamma / 2.0 + self.beta
    }

    /// The weights on a squared shock, for a rise and for a fall, which are equally likely.
    fn weights(&self) -> [f64; 2] {
        [self.alpha, self.alpha + self.gamma]
    }

    #[inline(always)]
    fn next(&self, variance: f64, e: f64) -> f64 {
        let news = (self.alpha + self.gamma * f64::from(e < 0.0)) * e * e;
        let (added, kept) = if e.is_nan() { (self.omega, self.persistence()) } else { (self.omega + news, self.beta) };
        added + kept * variance
    }

    /// The squared scale of a shock of variance one.
    fn squared_scale(&self) -> f64 {
        1.0 - 2.0 / self.df
    }

    fn component(&self, variance: f64) -> Component {
        Component::student(0.0, (variance * self.squared_scale()).sqrt(), self.df)
    }

    fn continuation(self, mut variance: f64, rng: &mut Rng) -> impl Iterator<Item = (f64, f64)> {
        std::iter::repeat_with(move || {
            let pair = ((variance * self.squared_scale()).sqrt() * random::student(rng, self.df), variance);
            variance = self.next(variance, pair.0);
            pair
        })
    }

    /// Moments of order 2, 4, 6 and 8 by horizon: the finite sums of the paper's Corollary 3.2.
    fn even_moments(&self, variance: f64, horizon: usize) -> Vec<[f64; 4]> {
        const BINOMIAL: [[f64; 5]; 5] = [
            [1., 0., 0., 0., 0.],
            [1., 1., 0., 0., 0.],
            [1., 2., 1., 0., 0.],
            [1., 3., 3., 1., 0.],
            [1., 4., 6., 4., 1.],
        ];
        // The moments of constant + X, from those of X.
        let plus = |constant: f64, of: [f64; 5]| -> [f64; 5] {
            std::array::from_fn(|m| (0..=m).map(|k| BINOMIAL[m][k] * constant.powi((m - k) as i32) * of[k]).sum())
        };
        let factor = |i: f64| {
            if self.df > 2.0 * i {
                (2.0 * i - 1.0) * self.squared_scale() / (1.0 - 2.0 * i / self.df)
            } else {
                f64::NAN
            }
        };
        let shock: [f64; 5] = std::array::from_fn(|m| (1..=m).map(|i| factor(i as f64)).product());
        let growth = plus(
            self.beta,
            std::array::from_fn(|m| shock[m] * self.weights().iter().map(|a| a.powi(m as i32) / 2.0).sum::<f64>()),
        );
        let first: [f64; 5] = std::array::from_fn(|m| variance.powi(m as i32));
        let powers = std::iter::successors(Some(first), |now| {
            Some(plus(self.omega, std::array::from_fn(|m| now[m] * growth[m])))
        });
        powers.take(horizon).map(|powers| std::array::from_fn(|m| powers[m + 1] * shock[m + 1])).collect()
    }
}

/// A symmetric law about zero, moved to a centre and given its exactly known variance.
struct Centred<D> {
    law: D,
    centre: f64,
    variance: f64,
}

impl<D: Distribution> Distribution for Centred<D> {
    fn cdf(&self, y: f64) -> f64 {
        self.law.cdf(y - self.centre)
    }

    fn log_density(&self, y: f64) -> f64 {
        self.density(y).ln()
    }

    fn density(&self, y: f64) -> f64 {
        self.law.density(y - self.centre)
    }

    fn deficit(&self, bound: f64) -> f64 {
        self.law.deficit(bound - self.centre)
    }

    fn mean(&self) -> f64 {
        self.centre
    }

    fn variance(&self) -> f64 {
        self.variance
    }

    fn guide(&self) -> (f64, f64) {
        (self.centre, self.law.guide().1)
    }
}

fn centred(
    laws: Vec<impl Distribution + 'static>,
    centres: &[f64],
    moments: &[[f64; 4]],
) -> Vec<Vec<crate::models::Law>> {
    let parts = laws.into_iter().zip(centres).zip(moments);
    parts.map(|((law, &centre), moments)| vec![Box::new(Centred { law, centre, variance: moments[0] }) as _]).collect()
}

/// The value at risk and the expected shortfall of a GJR return with normal shocks.
#[cfg(feature = "bench")]
pub fn exact_risk([omega, alpha, beta, gamma]: [f64; 4], next: f64, horizon: usize, level: f64) -> Result<[f64; 2]> {
    let law = &recursion::laws(Dynamics { omega, alpha, beta, gamma, df: f64::INFINITY }, next, horizon)?[horizon - 1];
    let quantile = law.quantile(level);
    Ok([-quantile, law.shortfall(level, quantile)])
}

impl Garch {
    fn dynamics(&self, own: &[f64]) -> Dynamics {
        let (gamma, df) =
            (if self.asymmetric { own[3] } else { 0.0 }, if self.student { own[own.len() - 1] } else { f64::INFINITY });
        Dynamics { omega: own[0], alpha: own[1], beta: own[2], gamma, df }
    }

    /// σ²_1 to σ²_{T+1}.
    fn variances(&self, own: &[f64], e: &[f64]) -> Evaluated<Vec<f64>> {
        let dynamics = self.dynamics(own);
        let mut variance = self.initial.unwrap_or_else(|| sum_of_squares(e) / observations(e));
        let mut variances = Vec::with_capacity(e.len() + 1);
        variances.push(variance);
        variances.extend(e.iter().map(|&e| {
            variance = dynamics.next(variance, e);
            variance
        }));
        let usable = variances.iter().fold(true, |all, variance| all & variance.is_normal());
        if usable { Ok(variances) } else { Err(Unevaluable("the variance reaches zero or overflows")) }
    }
}

impl Process for Garch {
    fn parameters(&self, scale: Scale) -> Vec<Parameter> {
        let (omega, asymmetric) = ([0.04, 0.2, 0.005].map(|share| share * scale.typical_variance), self.asymmetric);
        let mut parameters = vec![
            Parameter::new("omega", Range::NON_NEGATIVE, Prior::around(omega[0], 2.0), &omega),
            Parameter::new("alpha", Range::NON_NEGATIVE, Prior::gamma(1.5, 5.0), &[0.08, 0.4, 0.03]),
            Parameter::new("beta", Range::NON_NEGATIVE, Prior::beta(3.0, 1.2), &[0.87, 0.45, 0.96])
                // The data pin down 1 - beta against all that feeds the variance.
                .shifted_within(Range::UNIT, move |theta| {
                    (theta[0] / scale.variance + theta[1] + if asymmetric { theta[3] / 2.0 } else { 0.0 } + 1e-4).ln()
                }),
        ];
        parameters.extend(
            self.asymmetric.then(|| Parameter::new("gamma", Range::NON_NEGATIVE, Prior::gamma(1.0, 5.0), &[0.04])),
        );
        parameters
            .extend(self.student.then(|| Parameter::new("nu", Range::above(2.0), Prior::gamma(2.0, 0.1), &[7.0])));
        parameters
    }

    fn log_likelihood(&self, own: &[f64], e: &[f64]) -> Evaluated<f64> {
        let (dynamics, mut terms) = (self.dynamics(own), self.variances(own, e)?);
        let (df, student) = (dynamics.df, self.student);
        terms.pop();
        vector::vectorised(
            #[inline(always)]
            || {
                for (term, e) in terms.iter_mut().zip(e) {
                    let square = e * e / *term;
                    let value = vector::ln(*term)
                        + if student { (df + 1.0) * vector::ln_1p(square * (1.0 / (df - 2.0))) } else { square };
                    *term = if e.is_nan() { 0.0 } else { value };
                }
            },
        );
        Ok(observations(e) * (student_log_peak(df) - dynamics.squared_scale().ln() / 2.0) - vector::sum(&terms) / 2.0)
    }

    fn predictions<'a>(&self, own: &[f64], e: &'a [f64]) -> Evaluated<Predictions<'a>> {
        let (dynamics, variances) = (self.dynamics(own), self.variances(own, e)?);
        Ok(Box::new(move |t| dynamics.component(variances[t]).into()))
    }

    /// The past fixes the variance, so the observation does not change it.
    fn filtered_variance(&self, law: &Mixture, _: f64) -> f64 {
        law.variance()
    }

    fn smoother(&self, own: &[f64], e: Vec<f64>) -> Evaluated<Smoother<'static>> {
        let variances = self.variances(own, &e)?;
        Ok(Box::new(move |_, path| path.copy_from_slice(&variances[..path.len()])))
    }

    fn outlook(&self, own: &[f64], e: &[f64], centres: &[f64], future: &Future) -> Result<Outlook<'static>> {
        let (dynamics, variance) = (self.dynamics(own), self.variances(own, e)?[e.len()]);
        let even_moments = dynamics.even_moments(variance, centres.len());
        let laws = match future.method {
            _ if centres.is_empty() => Vec::new(),
            "series" if centres.len() < future.horizon => return Err(series::refusal("the mean has lags")),
            "series" => centred(series::laws(dynamics, variance, centres.len())?, centres, &even_moments),
            _ => centred(recursion::laws(dynamics, variance, centres.len())?, centres, &even_moments),
        };
        let path = move |rng: &mut Rng, e: &mut [f64]| {
            e.iter_mut().zip(dynamics.continuation(variance, rng)).for_each(|(e, pair)| *e = pair.0)
        };
        Ok(Outlook { laws, path: Box::new(path), tail_index: vec![dynamics.df; future.horizon], even_moments })
    }

    fn simulate(&self, own: &[f64], periods: usize, rng: &mut Rng) -> Evaluated<Vec<(f64, f64)>> {
        let dynamics = self.dynamics(own);
        let long_run = stats::scale_or_one(dynamics.omega / (1.0 - dynamics.persistence()));
        Ok(dynamics.continuation(self.initial.unwrap_or(long_run), rng).take(periods).collect())
    }

    fn derived(&self, own: &[f64]) -> Vec<(&'static str, f64)> {
        let dynamics = self.dynamics(own);
        super::long_run(dynamics.persistence(), dynamics.omega / (1.0 - dynamics.persistence()))
    }
}
