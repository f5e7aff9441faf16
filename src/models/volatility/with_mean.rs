//! Makes a whole model of a residual process, by putting the mean equation before it.

use std::ops::Range;

use rayon::prelude::*;
use serde_json::{Map, Value};

use super::process::{Fitted, Process, ProcessOptions};
use super::sweeps::Sweeps;
use crate::error::{Evaluated, Result, Setup, finite};
use crate::models::kind::OptionsType;
use crate::models::mean::{self, Mean, MeanOptions, Recursion};
use crate::models::options::{Description, Options};
use crate::models::{
    Aim, Batched, Built, Derived, Exact, FreeCoefficients, Future, Kind, Law, Likelihood, Method,
    Model, OneStep, Outlook, PathSource, Pilots, Residual, Role, Shortcut, Simulation, Smoothers,
    Specification, Spiky, State,
};
use crate::numeric::distribution::{Component, Mixture};
use crate::numeric::random::Rng;
use crate::parameter::Parameter;
use crate::remark::Remark;
use crate::series::Dataset;

/// The entry in the list of models for the process that `P` describes.
pub const fn kind<P: ProcessOptions + 'static>(
    name: &'static str,
    summary: &'static str,
    equations: &'static str,
) -> Kind {
    Kind {
        name,
        summary,
        equations,
        options: OptionsType::of::<WithMean<P>>(),
        showcase: r#"{"lags": 1}"#,
        forecast_methods: &[Method::Exact],
        from_data: &[],
        multivariate: false,
        quasi_likelihood: false,
        advise: mean::advise,
    }
}

/// The options of the mean and those of a process, which stand side by side in one table.
struct WithMean<P> {
    mean: MeanOptions,
    process: P,
}

impl<P: Options> Options for WithMean<P> {
    fn describe() -> Vec<Description> {
        MeanOptions::describe()
            .into_iter()
            .chain(P::describe())
            .collect()
    }

    fn read(table: &Value) -> Setup<Self> {
        Ok(Self {
            mean: MeanOptions::read(table)?,
            process: P::read(table)?,
        })
    }

    fn values(&self) -> Map<String, Value> {
        self.process
            .values()
            .into_iter()
            .chain(self.mean.values())
            .collect()
    }
}

impl<P: ProcessOptions> Specification for WithMean<P> {
    fn build(&self, data: &Dataset, aim: Aim) -> Setup<Built> {
        let mean = Mean::new(&self.mean, data)?;
        let mut taken = Self {
            mean: self.mean.clone(),
            process: self.process.clone(),
        };
        if let Some(basis) = &data.basis {
            taken
                .process
                .pin(|| Ok(Mean::new(&self.mean, basis)?.scale.variance))?;
        }
        let process = taken.process.process(data, aim);
        Ok(Built::new(
            Volatility {
                own: process.parameters(mean.scale).len(),
                mean,
                process,
            },
            &taken,
        ))
    }

    fn lags(&self) -> usize {
        self.mean.lags
    }
}

struct Volatility<P> {
    mean: Mean,
    process: P,
    /// How many parameters the process has. They come before those of the mean.
    own: usize,
}

impl<P> Volatility<P> {
    fn fitted<'a>(&self, theta: &'a [f64]) -> Fitted<'a> {
        let (own, coefficients) = theta.split_at(self.own);
        Fitted {
            own,
            e: self.mean.residuals(coefficients),
        }
    }
}

/// A process without lanes leaves every point to the exact route.
impl<P: Process> Batched for Volatility<P> {
    fn survey(&self, theta: &[f64]) -> Shortcut {
        match self.process.in_lanes() {
            Some(lanes) => lanes.survey(&self.fitted(theta)),
            None => Shortcut::default(),
        }
    }

    fn tightened(&self, shortcut: &Shortcut) -> Option<Shortcut> {
        self.process.in_lanes()?.tightened(shortcut)
    }

    fn width(&self, shortcut: &Shortcut) -> usize {
        self.process
            .in_lanes()
            .map_or(1, |lanes| lanes.width(shortcut))
    }

    fn likeness(&self, theta: &[f64]) -> f64 {
        let lanes = self.process.in_lanes();
        lanes.map_or(0.0, |lanes| lanes.likeness(&theta[..self.own]))
    }

    fn log_likelihoods(&self, thetas: &[&[f64]], shortcut: &Shortcut) -> Vec<Option<f64>> {
        let Some(lanes) = self.process.in_lanes() else {
            return vec![None; thetas.len()];
        };
        let (owns, coefficients): (Vec<_>, Vec<_>) =
            thetas.iter().map(|theta| theta.split_at(self.own)).unzip();
        lanes.log_likelihoods(&owns, &self.mean.in_lanes(coefficients), shortcut)
    }
}

/// A process without spikes never has any that matter.
impl<P: Process> Spiky for Volatility<P> {
    fn first_coefficient(&self) -> usize {
        self.own
    }

    fn first_redrawn(&self) -> usize {
        self.own - 1
    }

    fn has_spikes(&self, theta: &[f64]) -> bool {
        let spikes = self.process.spikes();
        spikes.is_some_and(|spikes| spikes.matter(&theta[..self.own]))
    }

    fn redraw(&self, theta: &mut [f64], free: &FreeCoefficients, rng: &mut Rng) -> Evaluated<()> {
        let Some(spikes) = self.process.spikes() else {
            return Ok(());
        };
        let sweeps = Sweeps {
            mean: &self.mean,
            spikes,
            skew: self.first_redrawn(),
        };
        sweeps.redraw(theta, free, rng)
    }
}

impl<P: Process> Exact for Volatility<P> {
    fn log_likelihood(&self, theta: &[f64]) -> Evaluated<f64> {
        let (own, coefficients) = theta.split_at(self.own);
        finite(
            self.process
                .log_likelihood(own, &self.mean.residuals(coefficients))?,
        )
    }

    fn one_step(&self, theta: &[f64], _: &mut Rng) -> Evaluated<OneStep> {
        let (own, coefficients) = theta.split_at(self.own);
        let e = self.mean.residuals(coefficients);
        let predictions = self.process.predictions(own, &e)?;
        let period = |(t, &e): (usize, &f64)| {
            let law = predictions(t);
            (
                self.process.filtered_variance(&law, e),
                Residual::of(&law, e),
            )
        };
        let (filtered, residuals) = e.par_iter().enumerate().map(period).unzip();
        Ok(OneStep {
            filtered,
            residuals,
        })
    }

    fn last_log_predictives(&self, theta: &[f64], count: usize) -> Evaluated<Vec<f64>> {
        let Fitted { own, e } = self.fitted(theta);
        self.process.log_predictives(own, &e, e.len() - count)
    }

    fn one_step_laws(&self, theta: &[f64], periods: Range<usize>) -> Option<Vec<Option<Law>>> {
        let Fitted { own, e } = self.fitted(theta);
        let predictions = self.process.predictions(own, &e).ok()?;
        let law = |t: usize| -> Option<Law> {
            let centre = self.mean.fitted(&theta[self.own..], t)?;
            Some(Box::new(predictions(t).shifted(centre)))
        };
        Some(periods.map(law).collect())
    }

    fn smoother(&self, theta: &[f64]) -> Evaluated<PathSource<'_>> {
        let (own, coefficients) = theta.split_at(self.own);
        self.process
            .smoother(own, self.mean.residuals(coefficients))
    }

    fn guided_smoothers(&self, pilots: &Pilots<Vec<f64>>) -> Option<Smoothers<'_>> {
        let guided = self.process.guided_smoothers(&Pilots {
            extreme: pilots.extreme.iter().map(|at| self.fitted(at)).collect(),
            ordinary: pilots.ordinary.iter().map(|at| self.fitted(at)).collect(),
        })?;
        Some(Box::new(move |theta| guided(self.fitted(theta))))
    }

    fn batched(&self) -> Option<&dyn Batched> {
        self.process.in_lanes()?;
        Some(self)
    }

    fn spiky(&self) -> Option<&dyn Spiky> {
        self.process.spikes()?;
        Some(self)
    }
}

impl<P: Process> Model for Volatility<P> {
    fn parameters(&self) -> Vec<Parameter> {
        [
            self.process.parameters(self.mean.scale),
            self.mean.parameters(self.own),
        ]
        .concat()
    }

    fn states(&self) -> Vec<State> {
        vec![State::new("variance", Role::Variance)]
    }

    fn observed(&self) -> Vec<bool> {
        self.mean.observed.clone()
    }

    fn likelihood(&self) -> Likelihood<'_> {
        Likelihood::Exact(self)
    }

    fn outlook<'a>(&'a self, theta: &[f64], _: &[f64], future: &'a Future) -> Result<Outlook<'a>> {
        let (own, coefficients) = theta.split_at(self.own);
        let e = self.mean.residuals(coefficients);
        let ahead = self.mean.ahead(coefficients, future);
        let ragged = ahead.ragged.len();
        let mut centres = vec![0.0; ahead.periods()];
        ahead.run(&mut centres);
        // With lags, later returns add up several shocks and leave the family of the residuals.
        let exact = if future.paths_only || ragged > 0 {
            0
        } else if ahead.has_lags() {
            1
        } else {
            future.horizon
        };
        let longer = Future {
            horizon: ahead.periods(),
            ..future.clone()
        };
        let mut outlook =
            self.process
                .outlook(own, &e[..e.len() - ragged], &centres[..exact], &longer)?;
        outlook.tail_index.drain(..ragged);
        if let Some(sd) = self.process.constant_sd(own)
            && !future.paths_only
        {
            outlook.laws = normal_laws(&centres[ragged..], sd, &ahead);
        }
        Ok(Outlook {
            path: observed_path(outlook.path, ahead),
            ..outlook
        })
    }

    fn simulate(&self, theta: &[f64], rng: &mut Rng) -> Evaluated<Simulation> {
        let (own, coefficients) = theta.split_at(self.own);
        let shocks = self.process.simulate(own, self.mean.periods(), rng)?;
        let mut y: Vec<f64> = shocks.iter().map(|shock| shock.residual).collect();
        self.mean.replay(coefficients).run(&mut y);
        Ok(Simulation {
            y: vec![y],
            states: shocks.iter().map(|shock| shock.variance).collect(),
        })
    }

    fn smoother_bytes(&self) -> usize {
        self.process.smoother_bytes()
    }

    fn derived(&self, theta: &[f64]) -> Vec<Derived> {
        self.process.derived(&theta[..self.own])
    }

    fn remarks(&self) -> Vec<Remark> {
        self.mean.remarks.clone()
    }

    fn review(&self, theta: &[f64], _: &OneStep, _: &Dataset) -> Vec<Remark> {
        match self.process.doubt(&theta[..self.own]) {
            Some(doubt) => vec![Remark::Warning(doubt.into())],
            None => Vec::new(),
        }
    }
}

/// Sums of independent normal residuals are normal, so every horizon has an exact law.
fn normal_laws(centres: &[f64], sd: f64, ahead: &Recursion) -> Vec<Vec<Law>> {
    let mut laws = Vec::new();
    for (&centre, factor) in centres.iter().zip(ahead.sd_factors()) {
        let law: Law = Box::new(Mixture::from(Component::normal(centre, sd * factor)));
        laws.push(vec![law]);
    }
    laws
}

/// Paths of the observations after the data, from paths of the residuals.
fn observed_path(residuals: PathSource<'static>, ahead: Recursion) -> PathSource<'static> {
    Box::new(move |rng, y| {
        if ahead.ragged.is_empty() {
            residuals(rng, y);
            ahead.run(y);
        } else {
            let mut longer = vec![0.0; ahead.periods()];
            residuals(rng, &mut longer);
            ahead.run(&mut longer);
            y.copy_from_slice(&longer[ahead.ragged.len()..]);
        }
    })
}
