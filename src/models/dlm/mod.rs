//! The dynamic linear model of Section 5 of Gamerman, Santos and Franco (2013).
//!
//! ```text
//! y_t = F_t x_t + N(0, γ_t / λ_t),   x_t = G x_{t-1} + N(0, δ_t W)
//! ```
//!
//! The precision λ_t follows the gamma-beta law, and the scales γ_t and δ_t are one, or inverse
//! gamma for Student t shocks.

mod conditionals;
mod filter;
mod system;
#[cfg(test)]
mod tests;

use self::system::System;
use super::gamma_beta::filter::{Level, evolve};
use super::{Aim, Future, Kind, Likelihood, Model, Outlook, Simulation};
use crate::data::Dataset;
use crate::error::{Evaluated, Result};
use crate::limits;
use crate::numeric::stats::{self, scale_or_one};
use crate::numeric::triangular;
use crate::parameter::{Parameter, Prior, Range};
use crate::random::{self, Rng};
use crate::remark::Remark;
use crate::settings::Section;

pub static KIND: Kind = Kind {
    name: "dlm",
    summary: "level, slope, seasons and drifting coefficients, with a drifting variance",
    equations: "y_t = F_t x_t + noise of variance_t,  x_t = G x_{t-1} + shocks of system_variance\n\
                1 / variance_t follows the gamma-beta law with discount w",
    options: &[&[
        ("trend", "\"level\" (default) or \"slope\""),
        ("seasonal", "the length of the seasonal cycle, in periods"),
        ("observation_df", "degrees of freedom of Student t observation noise (default: normal)"),
        ("system_df", "degrees of freedom of Student t state shocks (default: normal)"),
        ("system_variance", "\"diagonal\" (default), or \"full\" under an inverse Wishart prior"),
        ("m0", "the mean of the state before the first period, as a list"),
        ("c0", "its variances, as a list"),
        ("a0", "shape of the first precision's gamma law (default 1)"),
        ("b0", "its rate (default: follows the scale of the data)"),
    ]],
    forecast_methods: &["exact"],
    from_data: &[],
    multivariate: false,
    quasi_likelihood: false,
    build: |options, data, aim| Ok(Box::new(Dlm::new(options, data, aim)?)),
};

/// The parameter vector is w, then the system variances or their matrix.
#[derive(Clone)]
struct Dlm {
    y: Vec<f64>,
    system: System,
    /// For each shocked element, its name and a large variance for its shocks.
    elements: Vec<(String, f64)>,
    full: bool,
    observation_df: f64,
    system_df: f64,
    start: Level,
    /// The mean square of the changes in y.
    change_variance: f64,
    /// A warning about where the season falls out of step with the clock.
    slip: Option<String>,
}

impl Dlm {
    fn new(options: &Section, data: &Dataset, aim: Aim) -> Result<Self> {
        data.require_variation()?;
        data.require_distinct_regressors()?;
        let slope = options.choice_or_first("trend", &["level", "slope"])? == "slope";
        let period = options.whole("seasonal", 2..=limits::SEASONS)?.unwrap_or(1);
        let seasons = 1 + usize::from(slope)..usize::from(slope) + period;
        let present = stats::present(&data.y[0].values);
        if !present.is_empty() {
            data.require_rows(present.len(), seasons.end + data.x.len() + 1, "a state of this size")?;
        }
        let changes: Vec<f64> = present.windows(2).map(|pair| pair[1] - pair[0]).collect();
        let (change_variance, variance) =
            (scale_or_one(stats::mean_square(&changes)), scale_or_one(stats::variance(&present)));

        // Name, position, a large shock variance and a vague starting variance.
        let reach: f64 =
            data.x.iter().map(|x| stats::mean(&x.values).powi(2) / scale_or_one(stats::variance(&x.values))).sum();
        let mut shocked = vec![("level".to_string(), 0, change_variance, variance * (1.0 + reach))];
        shocked.extend(slope.then(|| ("slope".into(), 1, 0.01 * change_variance, change_variance)));
        shocked.extend((period > 1).then(|| ("seasonal".into(), seasons.start, 0.1 * change_variance, variance)));
        for (x, position) in data.x.iter().zip(seasons.end..) {
            let (size, spread) =
                (scale_or_one(stats::mean_square(&x.values)), scale_or_one(stats::variance(&x.values)));
            shocked.push((format!("coef[{}]", x.label()), position, 0.1 * change_variance / size, variance / spread));
        }
        // A list may give every element, or one value for all seasonal ones.
        let owner = |position: usize| shocked.iter().rposition(|element| element.1 <= position).unwrap_or(0);
        let list = |key: &str, range: Range, default: Vec<f64>| -> Result<Vec<f64>> {
            let size = seasons.end + data.x.len();
            match options.or(key, options.numbers(key, range)?, default) {
                values if values.len() == size => Ok(values),
                values if values.len() == shocked.len() => {
                    Ok((0..size).map(|position| values[owner(position)]).collect())
                }
                _ => {
                    let names: Vec<&String> = shocked.iter().map(|element| &element.0).collect();
                    Err(options.error(
                        key,
                        format!(
                            "write one number for each of {}, or {size} for the whole state",
                            crate::text::list(&names)
                        ),
                    ))
                }
            }
        };
        let first = |i: usize| if i == 0 { present.first().copied().unwrap_or(0.0) } else { 0.0 };
        let vagueness = if aim == Aim::Fit { 100.0 } else { 0.01 };
        let m0 = list("m0", Range::REAL, (0..shocked.len()).map(first).collect())?;
        let c0 = list("c0", Range::NON_NEGATIVE, shocked.iter().map(|element| vagueness * element.3).collect())?;
        let shape = options.number_or("a0", Range::POSITIVE, if aim == Aim::Fit { 1.0 } else { 20.0 })?;
        let df = |key| Ok::<_, crate::error::Error>(options.number(key, Range::POSITIVE)?.unwrap_or(f64::INFINITY));
        Ok(Self {
            y: data.y[0].values.clone(),
            full: options.choice_or_first("system_variance", &["diagonal", "full"])? == "full",
            observation_df: df("observation_df")?,
            system_df: df("system_df")?,
            start: Level { shape, rate: options.number_or("b0", Range::POSITIVE, shape * change_variance / 4.0)? },
            slip: if period > 1 { data.season_slip(period) } else { None },
            change_variance,
            system: System {
                slope,
                x: data.x.iter().map(|x| x.values.clone()).collect(),
                shocked: shocked.iter().map(|element| element.1).collect(),
                m0,
                c0,
                seasons,
            },
            elements: shocked.into_iter().map(|element| (element.0, element.2)).collect(),
        })
    }

    /// W, row by row.
    fn covariance(&self, theta: &[f64]) -> Vec<f64> {
        if self.full {
            triangular::unpacked(&theta[1..], self.elements.len())
        } else {
            triangular::diagonal(&theta[1..])
        }
    }

    fn root(&self, theta: &[f64]) -> Vec<f64> {
        let mut root = self.covariance(theta);
        triangular::cholesky(&mut root, self.elements.len());
        root
    }
}

/// The model running forwards from a known state.
#[derive(Clone)]
struct Walker<'a> {
    model: &'a Dlm,
    w: f64,
    root: Vec<f64>,
    state: Vec<f64>,
    shocks: Vec<f64>,
    precision: f64,
    /// The filtered shape of the precision.
    shape: f64,
}

impl<'a> Walker<'a> {
    fn new(model: &'a Dlm, theta: &[f64], state: Vec<f64>, precision: f64, shape: f64) -> Self {
        Self {
            model,
            w: theta[0],
            root: model.root(theta),
            state,
            shocks: vec![0.0; model.elements.len()],
            precision,
            shape,
        }
    }

    /// The observation of period `t` of the regressors `x`.
    fn next(&mut self, x: &[Vec<f64>], t: usize, rng: &mut Rng) -> f64 {
        let model = self.model;
        system::draw_shocks(&self.root, random::student_mixing(rng, model.system_df), &mut self.shocks, rng);
        model.system.step(&mut self.state, &self.shocks);
        self.precision = evolve(self.precision, self.shape, self.w, rng);
        self.shape = self.w * self.shape + 0.5;
        model.system.signal(x, t, &self.state) + random::student(rng, model.observation_df) / self.precision.sqrt()
    }
}

impl Model for Dlm {
    fn parameters(&self) -> Vec<Parameter> {
        let count = self.elements.len() as f64;
        let wishart = Prior::InverseWishart {
            df: count + 2.0,
            scales: self.elements.iter().map(|element| 0.05 * element.1).collect(),
        };
        let variance = |(name, large): &(String, f64)| {
            // A half-normal prior on the standard deviation, which lets a state be constant.
            let prior = if self.full { wishart.clone() } else { Prior::gamma(0.5, 0.5 / large) };
            Parameter::new(format!("system_variance[{name}]"), Range::NON_NEGATIVE, prior, &[0.05 * large])
        };
        let variances: Vec<Parameter> = self.elements.iter().map(variance).collect();
        let labels: Vec<String> = self.elements.iter().map(|element| element.0.clone()).collect();
        let w = Parameter::new("w", Range::UNIT.with_high(), Prior::beta(20.0, 1.5), &[0.95]);
        [
            vec![w],
            if self.full { Parameter::covariance("system_variance", &labels, &variances, &wishart) } else { variances },
        ]
        .concat()
    }

    fn states(&self) -> Vec<String> {
        self.elements.iter().map(|element| element.0.clone()).chain(["variance".into()]).collect()
    }

    fn observed(&self) -> Vec<bool> {
        self.y.iter().map(|y| !y.is_nan()).collect()
    }

    fn likelihood(&self) -> Likelihood<'_> {
        Likelihood::Blocked(self)
    }

    fn remarks(&self) -> Vec<Remark> {
        self.slip.iter().cloned().map(Remark::Warning).collect()
    }

    /// The latent variables twice, the filter's steps, and the moments by which chains are compared,
    /// which a checkpoint also holds as text.
    fn smoother_bytes(&self) -> usize {
        (2 * self.system.size() + 40 * (self.elements.len() + 2)) * size_of::<f64>()
    }

    fn outlook<'a>(&'a self, theta: &[f64], carried: &[f64], future: &'a Future) -> Result<Outlook<'a>> {
        let (w, size) = (theta[0], self.system.size());
        if carried.len() != size + 1 {
            crate::error::refuse!(
                "the run holds no final states for this model, so it is damaged. Run it again with --force"
            );
        }
        let shape = self.y.iter().fold(self.start.shape, |shape, y| w * shape + if y.is_nan() { 0.0 } else { 0.5 });
        let index = |state: &mut (f64, f64), _| {
            *state = (w * state.0 + 0.5, state.1.min(2.0 * w * state.0));
            Some(state.1)
        };
        let tail_index = (0..future.horizon).scan((shape, self.observation_df.min(self.system_df)), index).collect();
        let walker = Walker::new(self, theta, carried[..size].to_vec(), carried[size], shape);
        let path = move |rng: &mut Rng, path: &mut [f64]| {
            let mut walker = walker.clone();
            path.iter_mut().enumerate().for_each(|(h, y)| *y = walker.next(&future.x, h, rng));
        };
        Ok(Outlook { laws: Vec::new(), path: Box::new(path), tail_index, even_moments: Vec::new() })
    }

    fn simulate(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<Simulation> {
        let (system, periods) = (&self.system, self.y.len());
        let first = system
            .m0
            .iter()
            .zip(&system.c0)
            .map(|(mean, variance)| mean + variance.sqrt() * random::normal(rng))
            .collect();
        let mut walker = Walker::new(self, theta, first, self.start.draw(rng), self.start.shape);
        let mut states = vec![0.0; (self.elements.len() + 1) * periods];
        let observation = |t: usize| {
            let y = walker.next(&system.x, t, rng);
            let values = system.shocked.iter().map(|&i| walker.state[i]).chain([1.0 / walker.precision]);
            values.enumerate().for_each(|(s, value)| states[s * periods + t] = value);
            y
        };
        Ok(Simulation { y: vec![(0..periods).map(observation).collect()], states })
    }
}
