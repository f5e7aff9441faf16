//! A model, its data and its priors.

use std::collections::HashSet;

use serde_json::{Map, Value};

use crate::config::{ModelChoice, parameters};
use crate::data::{Dataset, Times};
use crate::error::{Evaluated, Result, refuse};
use crate::limits;
use crate::models::{Aim, Exact, Kind, Likelihood, Model, OneStep};
use crate::parameter::Space;
use crate::store::{Column, Frame};

pub struct Problem {
    pub name: String,
    pub kind: &'static Kind,
    pub data: Dataset,
    pub model: Box<dyn Model>,
    pub space: Space,
    /// The `[model]` table with every default that was taken, priors included.
    pub options: Map<String, Value>,
    /// Modelled periods.
    pub periods: usize,
    /// Terms of the likelihood.
    pub observations: usize,
}

impl Problem {
    pub fn new(choice: &ModelChoice, data: Dataset, aim: Aim) -> Result<Self> {
        let section = choice.section.clone();
        let model = (choice.kind.build)(&section, &data, aim)?;
        let space = Space::new(parameters::apply(model.parameters(), &section)?);
        let mut seen = HashSet::new();
        if let Some(name) = model.states().into_iter().find(|name| !seen.insert(name.clone())) {
            refuse!("{}: the column names give two states the name `{name}`. Rename one of the columns", data.source);
        }
        if space.dimension() > limits::FREE_PARAMETERS {
            refuse!(
                "the model has {} free parameters, above the limit of {}. Choose fewer lags or a simpler drift",
                space.dimension(),
                limits::FREE_PARAMETERS
            );
        }
        let observed = model.observed();
        let observations = observed.iter().filter(|&&seen| seen).count();
        if aim == Aim::Fit {
            let least = if space.dimension() == 0 { 1 } else { (space.dimension() / data.y.len() + 3).max(5) };
            data.require_rows(
                observations,
                least,
                &format!("a model with {}", crate::text::count(space.dimension(), "free parameter")),
            )?;
        }
        let mut options = section.resolved();
        options.insert("priors".into(), parameters::recorded_priors(&space.parameters).into());
        Ok(Self {
            name: choice.name.clone(),
            kind: choice.kind,
            periods: observed.len(),
            observations,
            data,
            model,
            space,
            options,
        })
    }

    /// The first rows of the data, which the model conditions on.
    pub fn conditioned(&self) -> usize {
        self.data.len() - self.periods
    }

    /// The model's exact likelihood, which `command` cannot do without.
    pub fn exact(&self, command: &str) -> Result<&dyn Exact> {
        match self.model.likelihood() {
            Likelihood::Exact(exact) => Ok(exact),
            Likelihood::Blocked(_) => {
                refuse!("`{command}` needs an exact likelihood, and {} has none. Use `tractable run`", self.kind.name)
            }
        }
    }

    /// How many values each draw carries into a forecast, besides its parameters.
    pub fn carried_values(&self) -> usize {
        match self.model.likelihood() {
            Likelihood::Exact(_) => 0,
            Likelihood::Blocked(model) => model.carried_names().len(),
        }
    }

    pub fn is_exact(&self) -> bool {
        matches!(self.model.likelihood(), Likelihood::Exact(_))
    }

    /// The parameter vector, which `command` needs to be fixed in full.
    pub fn fixed(&self, command: &str) -> Result<Vec<f64>> {
        let free: Vec<&String> = self.space.free().map(|parameter| &parameter.name).collect();
        if !free.is_empty() {
            refuse!("`{command}` needs a value for every parameter. Add {} to [model.fixed]", crate::text::list(&free));
        }
        Ok(self.space.complete([]))
    }

    /// The log prior on the coordinates of `space`, and the log-likelihood unless the prior is zero.
    pub fn density(exact: &dyn Exact, space: &Space, position: &[f64]) -> (f64, Option<Evaluated<f64>>) {
        let (theta, log_prior) = space.constrain(position);
        (log_prior, log_prior.is_finite().then(|| exact.log_likelihood(&theta)))
    }

    /// The times of the modelled periods.
    pub fn times(&self) -> Option<Times> {
        self.data
            .time
            .as_ref()
            .map(|time| Times { kind: time.kind, values: time.values[self.conditioned()..].to_vec() })
    }

    /// The time of a modelled period, counted from zero, or else its `t`.
    pub fn period_name(&self, period: usize) -> String {
        match &self.data.time {
            Some(times) => times.format(self.conditioned() + period),
            None => format!("t = {}", period + 1),
        }
    }

    /// Adds `t` and `time` for periods counted from zero.
    pub fn with_periods(&self, frame: Frame, periods: impl Iterator<Item = usize> + Clone) -> Frame {
        frame
            .with_integers("t", periods.clone().map(|t| t + 1))
            .with("time", Column::times(self.times().as_ref(), periods))
    }

    pub fn residuals_frame(&self, fit: &OneStep) -> Frame {
        let (series, rows) = (self.data.y.len(), 0..fit.residuals.len());
        let values = fit
            .residuals
            .iter()
            .map(|residual| [residual.log_predictive, residual.pit, residual.pearson, residual.deviance]);
        self.with_periods(Frame::default(), rows.clone().map(|row| row / series))
            .with_texts("series", rows.map(|row| self.data.y[row % series].label()).collect::<Vec<_>>())
            .with_rows(["log_predictive", "pit", "pearson", "deviance"], values)
    }
}
