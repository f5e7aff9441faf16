//! Counts around a latent AR(1) process, which is the competing model in Table 2 of Gamerman,
//! Santos and Franco (2013).
//!
//! ```text
//! η_t = intercept + Σ coef x_t + ln exposure_t + s_t,      s_t = phi s_{t-1} + sigma N(0, 1)
//! ```
//!
//! The count y_t is Poisson or negative binomial with the mean exp(η_t), or binomial with the log
//! odds η_t. The negative binomial has the variance mean + mean² / size. The state s_t starts from
//! its stationary distribution, or is a random walk (phi = 1) from s_0 = 0. The *linear predictor*
//! is η_t, and the *fixed predictor* is η_t − s_t.
//!
//! The state is integrated out by quadrature. `posterior_mode.rs` finds the approximate posterior
//! mode of its path, and `forward_pass.rs` filters on a grid around that mode. `history.rs` turns
//! the result into filtered distributions and smoothed draws.

mod centre;
mod family;
mod history;
mod nodes;
mod pass;
mod predictive;
mod setup;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::ops::Range as Span;

use self::centre::{Counts, Dynamics};
use self::family::{Counting, Family, Observation};
use self::history::{Atom, History};
use self::pass::{Accuracy, Pass};
use self::predictive::Predictive;
use super::advice::Advice;
use super::batched::{Batched, Shortcut};
use super::density::DensityTarget;
use super::dispersion;
use super::exposure::Ratios;
use super::kind::{Kind, OptionsType};
use super::options::{Choice, choices};
use super::traits::{
    Derived, Exact, Future, Law, Likelihood, Method, Model, OneStep, Outlook, PathSource, Residual,
    Role, Simulation, State,
};
use crate::numeric::distribution::Distribution;
use crate::numeric::random::{self, Rng};
use crate::parameter::{Parameter, leading};
use tractable_core::error::{Evaluated, Result, finite, refuse};
use tractable_core::remark::Remark;
use tractable_core::series::Dataset;
use tractable_core::stats::{add_scaled, differences};

/// The entry of the latent AR(1) model in the list of kinds.
pub static KIND: Kind = Kind {
    name: "latent-ar",
    summary: "Poisson, negative binomial or binomial counts around a latent AR(1)",
    equations: "eta_t = intercept + coef x_t + ln exposure_t + s_t,  s_t = phi s_{t-1} + sigma N(0, 1)\ny_t has the mean \
                exp(eta_t), or is binomial with the log odds eta_t",
    options: OptionsType::of::<setup::LatentOptions>(),
    showcase: r#"{"family": "negative-binomial"}"#,
    forecast_methods: &[Method::Exact],
    from_data: &[],
    multivariate: false,
    quasi_likelihood: false,
    advise: |_| Advice {
        keeps_levels: true,
        ..Advice::option("family", "negative-binomial", "")
    },
};

choices! {
    /// How the state moves.
    pub enum Level {
        Stationary = "stationary",
        RandomWalk = "random-walk",
    }
}

/// The regressors and exposures of a run of periods, which are either those of the data or those to
/// forecast.
#[derive(Clone, Copy)]
struct Setting<'a> {
    /// The regressors, with one column for each.
    x: &'a [Vec<f64>],
    /// The exposure of each period, or its number of trials for the binomial family.
    sizes: Option<&'a [f64]>,
    /// The number of periods.
    periods: usize,
}

/// A latent AR(1) model with its data.
///
/// The parameter vector holds phi (unless the state is a random walk), sigma, size (for the
/// negative binomial family), the intercept, and then the regression coefficients.
struct LatentAr {
    family: Family,
    level: Level,
    /// The counts, with NaN for a missing one.
    y: Vec<f64>,
    /// The regressors, with one column for each.
    x: Vec<Vec<f64>>,
    /// The exposure of each period, or its number of trials for the binomial family.
    sizes: Option<Vec<f64>>,
    /// The log exposure of each period. It is zero for the binomial family, and when there is no
    /// exposure.
    offsets: Vec<f64>,
    /// Each count with its precomputed terms. The list is empty for the negative binomial family,
    /// whose terms depend on the parameter `size`.
    observations: Vec<Observation>,
    parameters: Vec<Parameter>,
    ratios: Ratios,
}

/// The parameter vector, unpacked into named parts.
#[derive(Clone, Copy)]
struct Parameters<'a> {
    dynamics: Dynamics,
    /// The size (dispersion) parameter of the negative binomial family. It is infinite for the
    /// other families.
    size: f64,
    intercept: f64,
    coefficients: &'a [f64],
}

impl<'a> Parameters<'a> {
    /// Splits `theta` into its named parts.
    fn new(family: Family, level: Level, theta: &'a [f64]) -> Self {
        let (dynamics, rest) = match level {
            Level::Stationary => {
                let [phi, sigma] = leading(theta);
                (
                    Dynamics {
                        phi,
                        sigma,
                        first_sd: sigma / ((1.0 - phi) * (1.0 + phi)).sqrt(),
                    },
                    &theta[2..],
                )
            }
            Level::RandomWalk => (
                Dynamics {
                    phi: 1.0,
                    sigma: theta[0],
                    first_sd: theta[0],
                },
                &theta[1..],
            ),
        };
        let (size, rest) = if family == Family::NegativeBinomial {
            (rest[0], &rest[1..])
        } else {
            (f64::INFINITY, rest)
        };
        Self {
            dynamics,
            size,
            intercept: rest[0],
            coefficients: &rest[1..],
        }
    }
}

/// Returns the offset of each period in the linear predictor. It is the log exposure, or zero for
/// the binomial family and when there is no exposure.
fn offsets(family: Family, setting: Setting) -> Vec<f64> {
    /// The offset for an exposure of zero. It is finite, and gives a mean so small that the count
    /// is zero in practice.
    const NO_EXPOSURE: f64 = -200.0;
    match setting.sizes {
        Some(sizes) if family != Family::Binomial => sizes[..setting.periods]
            .iter()
            .map(|size| size.ln().max(NO_EXPOSURE))
            .collect(),
        _ => vec![0.0; setting.periods],
    }
}

/// A latent AR(1) model at one parameter vector, over the periods of the data or over those to
/// forecast.
struct Instance<'a> {
    family: Family,
    dynamics: Dynamics,
    /// The size (dispersion) parameter of the negative binomial family.
    size: f64,
    /// The number of trials in each period. Only the binomial family reads it.
    trials: &'a [f64],
    /// The fixed predictor η_t − s_t of each period.
    predictors: Vec<f64>,
    /// The counts with their precomputed terms. The list is empty for forecast periods.
    observations: Cow<'a, [Observation]>,
}

impl<'a> Instance<'a> {
    /// Creates an instance without observations. `fixed_predictors` must hold the offsets, to which
    /// the intercept and the regression effects are added.
    fn new(
        model: &LatentAr,
        theta: &[f64],
        setting: Setting<'a>,
        mut predictors: Vec<f64>,
    ) -> Self {
        let parameters = Parameters::new(model.family, model.level, theta);
        for predictor in &mut predictors {
            *predictor += parameters.intercept;
        }
        for (column, &coefficient) in setting.x.iter().zip(parameters.coefficients) {
            add_scaled(&mut predictors, coefficient, column);
        }
        Self {
            family: model.family,
            dynamics: parameters.dynamics,
            size: parameters.size,
            trials: setting.sizes.unwrap_or_default(),
            predictors,
            observations: Cow::Borrowed(&[]),
        }
    }

    /// Returns the distribution of the count in period `t` given η_t.
    fn counting(&self, t: usize) -> Counting {
        match self.family {
            Family::Poisson => Counting::Poisson,
            Family::NegativeBinomial => Counting::NegativeBinomial { size: self.size },
            Family::Binomial => Counting::Binomial {
                trials: self.trials[t],
            },
        }
    }

    /// Returns the input of the mode search and of the filter.
    fn counts(&self) -> Counts<'_> {
        Counts {
            dynamics: self.dynamics,
            observations: &self.observations,
            predictors: &self.predictors,
        }
    }

    /// Returns the distribution of the count in period `t`, if its state is `factor` times a draw
    /// from the weighted `nodes`, plus normal noise with this `sd`.
    fn law(&self, t: usize, atoms: &[Atom], factor: f64, sd: f64) -> Predictive {
        let moved = |atom: &Atom| Atom {
            state: self.predictors[t] + factor * atom.state,
            ..*atom
        };
        Predictive::new(self.counting(t), atoms.iter().map(moved).collect(), sd)
    }

    /// Returns the one-step predictive distribution of the count in period `t`, given the filtered
    /// `nodes` of period `t - 1`.
    fn next_law(&self, t: usize, atoms: &[Atom]) -> Predictive {
        self.law(t, atoms, self.dynamics.phi, self.dynamics.sd(t))
    }

    /// Fills the second half of `path` with the mean count of each period, given the states s_t in
    /// its first half.
    fn write_means(&self, path: &mut [f64]) {
        let (states, means) = path.split_at_mut(self.predictors.len());
        for (t, mean) in means.iter_mut().enumerate() {
            *mean = self.counting(t).mean(self.predictors[t] + states[t]);
        }
    }
}

/// The state before the first period, as a single node at zero. The first period's innovation
/// supplies the whole initial variance.
const ORIGIN: [Atom; 1] = [Atom {
    state: 0.0,
    weight: 1.0,
}];

impl LatentAr {
    /// Returns the model at the parameter vector `theta`, over the periods of the data.
    fn at(&self, theta: &[f64]) -> Instance<'_> {
        let setting = Setting {
            x: &self.x,
            sizes: self.sizes.as_deref(),
            periods: self.y.len(),
        };
        let mut instance = Instance::new(self, theta, setting, self.offsets.clone());
        instance.observations = if self.family == Family::NegativeBinomial {
            let counting = instance.counting(0);
            self.y.iter().map(|&y| counting.observation(y)).collect()
        } else {
            Cow::Borrowed(&self.observations)
        };
        instance
    }

    /// Computes the log-likelihood with quadrature rules of the given `accuracy`.
    fn log_likelihood_with(&self, theta: &[f64], accuracy: Accuracy) -> Evaluated<f64> {
        let instance = self.at(theta);
        let counts = instance.counts();
        finite(
            Pass {
                counts,
                centre: &counts.centre()?,
                accuracy,
            }
            .run(None)?,
        )
    }
}

/// The error bound on the log-likelihood at each tolerance level of the batch likelihood. Actual
/// errors stay below a fifth of the bound, which is within what the sampler allows.
const COARSE_TOLERANCES: [f64; 3] = [2e-3, 1e-4, 3e-6];

/// The sampler's fast likelihood is the same filter on about half as many nodes. The SIMD vectors
/// already run over the nodes, so a batch holds only one parameter vector.
impl Batched for LatentAr {
    fn survey(&self, _: &[f64]) -> Shortcut {
        Shortcut::default()
    }

    fn tightened(&self, shortcut: &Shortcut) -> Option<Shortcut> {
        let care = shortcut.care + 1;
        (care < COARSE_TOLERANCES.len()).then(|| Shortcut {
            care,
            ..Shortcut::default()
        })
    }

    fn width(&self, _: &Shortcut) -> usize {
        1
    }

    fn likeness(&self, _: &[f64]) -> f64 {
        0.0
    }

    fn log_likelihoods(&self, thetas: &[&[f64]], shortcut: &Shortcut) -> Vec<Option<f64>> {
        let accuracy = Accuracy::within(COARSE_TOLERANCES[shortcut.care], self.y.len());
        thetas
            .iter()
            .map(|theta| self.log_likelihood_with(theta, accuracy).ok())
            .collect()
    }
}

impl Exact for LatentAr {
    fn batched(&self) -> Option<&dyn Batched> {
        Some(self)
    }
    fn log_likelihood(&self, theta: &[f64]) -> Evaluated<f64> {
        self.log_likelihood_with(theta, Accuracy::of(self.y.len()))
    }

    fn one_step(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<OneStep> {
        let instance = self.at(theta);
        let periods = self.y.len();
        let mut fit = OneStep {
            filtered: vec![0.0; 2 * periods],
            residuals: Vec::new(),
        };
        let mut atoms = ORIGIN.to_vec();
        let mut before = 0.0;
        history::filter(instance.counts(), 0..periods, |t, filtered| {
            let y = self.y[t];
            let jitter = random::uniform(rng);
            let mut residual = Residual::MISSING;
            if !y.is_nan() {
                let law = instance.next_law(t, &atoms);
                let log_predictive = filtered.log_likelihood - before;
                residual = Residual {
                    log_predictive,
                    pit: (law.cdf(y) - jitter * log_predictive.exp()).clamp(0.0, 1.0),
                    pearson: (y - law.mean()) / law.variance().sqrt(),
                    deviance: law.deviance(y),
                };
            }
            fit.residuals.push(residual);
            for atom in &filtered.atoms {
                fit.filtered[t] += atom.weight * atom.state;
                fit.filtered[periods + t] += atom.weight
                    * instance
                        .counting(t)
                        .mean(instance.predictors[t] + atom.state);
            }
            before = filtered.log_likelihood;
            atoms = filtered.atoms;
        })?;
        Ok(fit)
    }

    fn last_log_predictives(&self, theta: &[f64], count: usize) -> Evaluated<Vec<f64>> {
        let periods = self.y.len();
        let first = periods - count;
        let mut totals = vec![0.0; usize::from(first == 0)];
        history::filter(
            self.at(theta).counts(),
            first.saturating_sub(1)..periods,
            |_, filtered| totals.push(filtered.log_likelihood),
        )?;
        let terms = differences(&totals).into_iter().zip(&self.y[first..]);
        Ok(terms
            .map(|(term, y)| if y.is_nan() { f64::NAN } else { term })
            .collect())
    }

    fn one_step_laws(&self, theta: &[f64], periods: Span<usize>) -> Option<Vec<Option<Law>>> {
        let instance = self.at(theta);
        let mut laws = Vec::new();
        let earlier = periods.start.checked_sub(1)?..periods.end - 1;
        history::filter(instance.counts(), earlier, |t, filtered| {
            laws.push(Some(
                Box::new(instance.next_law(t + 1, &filtered.atoms)) as Law
            ));
        })
        .ok()?;
        Some(laws)
    }

    fn smoother(&self, theta: &[f64]) -> Evaluated<PathSource<'_>> {
        let instance = self.at(theta);
        let history = History::new(instance.counts(), Accuracy::of(self.y.len()))?;
        Ok(Box::new(move |rng, path| {
            history.draw_path(rng, &mut path[..self.y.len()]);
            instance.write_means(path);
        }))
    }
}

impl Model for LatentAr {
    fn parameters(&self) -> Vec<Parameter> {
        self.parameters.clone()
    }

    fn states(&self) -> Vec<State> {
        vec![
            State::new("level", Role::Plain),
            State::new("mu", Role::Signal),
        ]
    }

    fn observed(&self) -> Vec<bool> {
        self.y.iter().map(|y| !y.is_nan()).collect()
    }

    fn likelihood(&self) -> Likelihood<'_> {
        Likelihood::Exact(self)
    }

    fn outlook<'a>(&'a self, theta: &[f64], _: &[f64], future: &'a Future) -> Result<Outlook<'a>> {
        let setting = Setting {
            x: &future.x,
            sizes: future.exposure.as_deref(),
            periods: future.horizon,
        };
        let ahead = Instance::new(self, theta, setting, offsets(self.family, setting));
        if self.family == Family::Binomial
            && let Some(step) = ahead.trials.iter().position(|trials| trials.fract() != 0.0)
        {
            refuse!(
                "forecast.future: the trials of period {} ahead are not a whole number. Mend them",
                step + 1
            );
        }
        let mut atoms = Vec::new();
        history::filter(
            self.at(theta).counts(),
            self.y.len() - 1..self.y.len(),
            |_, filtered| atoms = filtered.atoms,
        )?;
        let Dynamics { phi, sigma, .. } = ahead.dynamics;
        let mut laws = Vec::new();
        let mut factor = 1.0;
        let mut variance = 0.0;
        for step in 0..if future.paths_only { 0 } else { future.horizon } {
            factor *= phi;
            variance = phi * phi * variance + sigma * sigma;
            laws.push(vec![
                Box::new(ahead.law(step, &atoms, factor, variance.sqrt())) as Law,
            ]);
        }
        let weights: Vec<f64> = atoms.iter().map(|atom| atom.weight).collect();
        let path = move |rng: &mut Rng, path: &mut [f64], _: &mut [DensityTarget]| {
            let mut state = atoms[random::categorical(rng, &weights)].state;
            for (step, y) in path.iter_mut().enumerate() {
                state = phi * state + sigma * random::normal(rng);
                *y = ahead
                    .counting(step)
                    .draw(ahead.predictors[step] + state, rng);
            }
        };
        Ok(Outlook {
            laws,
            path: Box::new(path),
            importance_sampler: None,
            tail_index: vec![f64::INFINITY; future.horizon],
            even_moments: Vec::new(),
        })
    }

    fn draw_filtered(
        &self,
        theta: &[f64],
        shares: &[f64],
        rng: &mut Rng,
        draws: &mut [f64],
    ) -> Evaluated<()> {
        let instance = self.at(theta);
        let periods = self.y.len();
        let mut states = vec![0.0; shares.len()];
        history::filter(instance.counts(), 0..periods, |t, filtered| {
            filtered.draw(rng, &mut states);
            for (path, &state) in draws.chunks_mut(2 * periods).zip(&states) {
                path[t] = state;
            }
        })?;
        for path in draws.chunks_mut(2 * periods) {
            instance.write_means(path);
        }
        Ok(())
    }

    fn simulate(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<Simulation> {
        let instance = self.at(theta);
        let periods = self.y.len();
        let mut states = vec![0.0; 2 * periods];
        let mut state = 0.0;
        let mut y = Vec::with_capacity(periods);
        for (t, level) in states[..periods].iter_mut().enumerate() {
            state = instance.dynamics.phi * state + instance.dynamics.sd(t) * random::normal(rng);
            *level = state;
            y.push(
                instance
                    .counting(t)
                    .draw(instance.predictors[t] + state, rng),
            );
        }
        instance.write_means(&mut states);
        Ok(Simulation { y: vec![y], states })
    }

    /// The estimate covers two values at each node of a wide grid, and the other fields that are
    /// stored for a period.
    fn smoother_bytes(&self) -> usize {
        2_000
    }

    fn derived(&self, theta: &[f64]) -> Vec<Derived> {
        let mut derived = Vec::new();
        if self.level == Level::Stationary {
            derived.push(Derived::half_life(
                Parameters::new(self.family, self.level, theta).dynamics.phi,
            ));
        }
        derived.extend(self.ratios.at(theta));
        derived
    }

    fn variant(&self) -> Option<&'static str> {
        Some(self.family.name())
    }

    fn review(&self, _: &[f64], one_step: &OneStep, data: &Dataset) -> Vec<Remark> {
        let remedy = match self.family {
            Family::Poisson => "Try family = \"negative-binomial\"",
            _ => {
                "Mark periods with a known cause in data.pulses. Forecasts then assume that none recurs"
            }
        };
        dispersion::remark(&one_step.residuals, data, Some(remedy))
            .into_iter()
            .collect()
    }

    fn is_count(&self) -> bool {
        true
    }
}
