//! The dynamic linear model of Section 5 of Gamerman, Santos and Franco (2013).
//!
//! ```text
//! y_t = F_t x_t + N(0, γ_t / λ_t),   x_t = G x_{t-1} + N(0, δ_t W)
//! ```
//!
//! The precision λ_t follows the gamma-beta law, and the scales γ_t and δ_t are one, or inverse
//! gamma for Student t shocks.

mod assumed_density;
mod conditionals;
mod setup;
#[cfg(test)]
mod tests;

use super::advice::Advice;
use super::kind::{Kind, OptionsType};
use super::traits::{Future, Likelihood, Method, Model, Outlook, Role, Simulation, State};
use crate::error::{Evaluated, Result, refuse};
use crate::filter::discount::{GammaLaw, evolve};
use crate::filter::kalman::{self, System};
use crate::numeric::random::{self, Rng};
use crate::numeric::triangular;
use crate::parameter::{Parameter, Prior, Range, leading};
use crate::remark::Remark;

/// A typical shock variance, as a share of a large one.
const TYPICAL_SHARE: f64 = 0.05;

/// Its entry in the list of models.
pub static KIND: Kind = Kind {
    name: "dlm",
    summary: "level, slope, seasons and drifting coefficients, with a drifting variance",
    equations: "y_t = F_t x_t + noise of variance_t,  x_t = G x_{t-1} + shocks of \
                system_variance\n1 / variance_t follows the gamma-beta law with discount w",
    options: OptionsType::of::<setup::DlmOptions>(),
    showcase: r#"{"trend": "slope", "seasonal": 4}"#,
    forecast_methods: &[Method::Exact],
    from_data: &[],
    multivariate: false,
    quasi_likelihood: false,
    advise: |_| Advice {
        keeps_levels: true,
        ..Advice::default()
    },
};

/// A part of the state that receives shocks and is reported.
#[derive(Clone)]
struct Element {
    name: String,
    /// Where it stands in the state.
    position: usize,
    /// A large variance for its shocks.
    large_shock: f64,
    /// A variance that covers the values that it could start from.
    vague_start: f64,
}

impl Element {
    /// The element to which a position of the state belongs: past seasons belong to the newest.
    fn owning(elements: &[Self], position: usize) -> usize {
        elements
            .iter()
            .rposition(|element| element.position <= position)
            .unwrap_or(0)
    }
}

/// The parameter vector is w, then the system variances or their matrix.
#[derive(Clone)]
struct Dlm {
    y: Vec<f64>,
    system: System,
    elements: Vec<Element>,
    /// Whether the shocks are correlated.
    full: bool,
    observation_df: f64,
    system_df: f64,
    /// The law of the precision before the first period.
    start: GammaLaw,
    /// The mean square of the changes in y.
    change_variance: f64,
    /// A warning about where the season falls out of step with the clock.
    slip: Option<String>,
}

impl Dlm {
    /// W, row by row.
    fn covariance(&self, theta: &[f64]) -> Vec<f64> {
        if self.full {
            triangular::unpacked(&theta[1..], self.elements.len())
        } else {
            triangular::diagonal(&theta[1..])
        }
    }

    /// The lower Cholesky factor of W.
    fn root(&self, theta: &[f64]) -> Evaluated<Vec<f64>> {
        triangular::cholesky(self.covariance(theta), self.elements.len())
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
    fn new(
        model: &'a Dlm,
        theta: &[f64],
        state: Vec<f64>,
        precision: f64,
        shape: f64,
    ) -> Evaluated<Self> {
        let [w] = leading(theta);
        Ok(Self {
            model,
            w,
            root: model.root(theta)?,
            state,
            shocks: vec![0.0; model.elements.len()],
            precision,
            shape,
        })
    }

    /// The observation of period `t` of the regressors `x`.
    fn next(&mut self, x: &[Vec<f64>], t: usize, rng: &mut Rng) -> f64 {
        let model = self.model;
        kalman::draw_shocks(
            &self.root,
            random::student_mixing(rng, model.system_df),
            &mut self.shocks,
            rng,
        );
        model.system.step(&mut self.state, &self.shocks);
        self.precision = evolve(self.precision, self.shape, self.w, rng);
        self.shape = self.w * self.shape + 0.5;
        model.system.signal(x, t, &self.state)
            + random::student(rng, model.observation_df) / self.precision.sqrt()
    }
}

impl Model for Dlm {
    fn parameters(&self) -> Vec<Parameter> {
        let wishart = Prior::InverseWishart {
            df: self.elements.len() as f64 + 2.0,
            scales: self
                .elements
                .iter()
                .map(|element| TYPICAL_SHARE * element.large_shock)
                .collect(),
        };
        let mut variances = Vec::new();
        for Element {
            name, large_shock, ..
        } in &self.elements
        {
            // A half-normal prior on the standard deviation, which lets a state be constant.
            let prior = if self.full {
                wishart.clone()
            } else {
                Prior::gamma(0.5, 0.5 / large_shock)
            };
            variances.push(Parameter::new(
                format!("system_variance[{name}]"),
                Range::NON_NEGATIVE,
                prior,
                &[TYPICAL_SHARE * large_shock],
            ));
        }
        if self.full {
            let labels: Vec<String> = self
                .elements
                .iter()
                .map(|element| element.name.clone())
                .collect();
            variances = Parameter::covariance("system_variance", &labels, &variances, &wishart);
        }
        let w = Parameter::new(
            "w",
            Range::UNIT.with_high(),
            Prior::beta(20.0, 1.5),
            &[0.95],
        );
        [vec![w], variances].concat()
    }

    fn states(&self) -> Vec<State> {
        let mut states = Vec::new();
        for element in &self.elements {
            let follows_y = element.position == 0 && self.system.x.is_empty();
            states.push(State::new(
                &element.name,
                if follows_y { Role::Signal } else { Role::Plain },
            ));
        }
        states.push(State::new("variance", Role::Variance));
        states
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

    /// The latent variables twice, the filter's steps, and the moments by which chains are
    /// compared, which a checkpoint also holds as text.
    fn smoother_bytes(&self) -> usize {
        (2 * self.system.size() + 40 * (self.elements.len() + 2)) * size_of::<f64>()
    }

    fn outlook<'a>(
        &'a self,
        theta: &[f64],
        carried: &[f64],
        future: &'a Future,
    ) -> Result<Outlook<'a>> {
        let [w] = leading(theta);
        let size = self.system.size();
        if carried.len() != size + 1 {
            refuse!(
                "the run holds no final states for this model, so it is damaged. Run it again \
                 with --force"
            );
        }
        let mut shape = self.start.shape;
        for y in &self.y {
            shape = w * shape + if y.is_nan() { 0.0 } else { 0.5 };
        }
        let walker = Walker::new(self, theta, carried[..size].to_vec(), carried[size], shape)?;
        let mut tail_index = Vec::new();
        let mut least = self.observation_df.min(self.system_df);
        for _ in 0..future.horizon {
            least = least.min(2.0 * w * shape);
            tail_index.push(least);
            shape = w * shape + 0.5;
        }
        let path = move |rng: &mut Rng, path: &mut [f64]| {
            let mut walker = walker.clone();
            for (h, y) in path.iter_mut().enumerate() {
                *y = walker.next(&future.x, h, rng);
            }
        };
        Ok(Outlook {
            laws: Vec::new(),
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
        assumed_density::draw_filtered(self, theta, rng, draws);
        Ok(())
    }

    fn simulate(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<Simulation> {
        let system = &self.system;
        let periods = self.y.len();
        let first = system
            .m0
            .iter()
            .zip(&system.c0)
            .map(|(mean, variance)| mean + variance.sqrt() * random::normal(rng))
            .collect();
        let mut walker = Walker::new(self, theta, first, self.start.draw(rng), self.start.shape)?;
        let mut states = vec![0.0; (self.elements.len() + 1) * periods];
        let mut y = Vec::with_capacity(periods);
        for t in 0..periods {
            y.push(walker.next(&system.x, t, rng));
            for (state, element) in self.elements.iter().enumerate() {
                states[state * periods + t] = walker.state[element.position];
            }
            states[self.elements.len() * periods + t] = 1.0 / walker.precision;
        }
        Ok(Simulation { y: vec![y], states })
    }
}
