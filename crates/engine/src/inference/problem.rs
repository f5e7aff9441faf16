//! A model, its data and its priors.

use std::collections::HashSet;
use std::ops::Range;

use serde_json::{Map, Value};

use crate::models::{Aim, Built, Exact, Gap, Kind, Likelihood, Model};
use crate::parameter::{Parameter, Space};
use tractable_core::error::{Result, refuse};
use tractable_core::limits;
use tractable_core::series::{Dataset, Times};
use tractable_core::text;

/// A fit needs this many observations, and a few more than it has parameters for each series.
const LEAST_OBSERVATIONS: usize = 5;
const SPARE_OBSERVATIONS: usize = 3;

/// Everything that determines a posterior.
pub struct Problem {
    pub name: String,
    pub kind: &'static Kind,
    pub data: Dataset,
    pub model: Box<dyn Model>,
    pub space: Space,
    /// The options that build the model again, with every default that was taken.
    pub options: Map<String, Value>,
    /// Modelled periods.
    pub periods: usize,
    /// Terms of the likelihood.
    pub observations: usize,
}

impl Problem {
    /// `built` is the model on `data`, and `parameters` are its own with any priors and values set.
    pub fn new(
        name: &str,
        kind: &'static Kind,
        built: Built,
        parameters: Vec<Parameter>,
        data: Dataset,
        aim: Aim,
    ) -> Result<Self> {
        let Built { model, options } = built;
        let space = Space::new(parameters);
        let mut seen = HashSet::new();
        if let Some(name) = model
            .states()
            .into_iter()
            .map(|state| state.name)
            .find(|name| !seen.insert(name.clone()))
        {
            refuse!(
                "{}: the column names give two states the name `{name}`. Rename one of the columns",
                data.source
            );
        }
        if space.dimension() > limits::FREE_PARAMETERS {
            refuse!(
                "the model has {} free parameters, above the limit of {}. Choose fewer lags or a \
                 simpler drift",
                space.dimension(),
                limits::FREE_PARAMETERS
            );
        }
        let observed = model.observed();
        let observations = observed.iter().filter(|&&seen| seen).count();
        if aim == Aim::Fit {
            let least = match space.dimension() {
                0 => 1,
                free => (free / data.y.len() + SPARE_OBSERVATIONS).max(LEAST_OBSERVATIONS),
            };
            data.require_rows(
                observations,
                least,
                &format!(
                    "a model with {}",
                    text::count(space.dimension(), "free parameter")
                ),
            )?;
        }
        Ok(Self {
            name: name.into(),
            kind,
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

    /// Whether the coefficients of any regressors are parameters. In a `dlm` or a VAR they are states.
    pub fn has_coefficient_parameters(&self) -> bool {
        let mut parameters = self.space.parameters.iter();
        self.data.x.is_empty() || parameters.any(|parameter| parameter.group() == "coef")
    }

    /// The model's exact likelihood, which `command` cannot do without.
    pub fn exact(&self, command: &str) -> Result<&dyn Exact> {
        match self.model.likelihood() {
            Likelihood::Exact(exact) => Ok(exact),
            Likelihood::Blocked(_) => {
                refuse!(
                    "`{command}` needs an exact likelihood, and this {} has none. Use `tractable run`, or variance = \"constant\" with normal shocks",
                    self.kind.name
                )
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

    /// The names of the states, in the order in which a path holds them.
    pub fn state_names(&self) -> Vec<String> {
        self.model
            .states()
            .into_iter()
            .map(|state| state.name)
            .collect()
    }

    /// Whether the states are the same in every period.
    pub fn has_constant_states(&self) -> bool {
        self.model.filtered_periods().is_some()
    }

    /// The periods that a path holds. One of constant states holds only the last.
    pub fn path_periods(&self) -> Range<usize> {
        if self.has_constant_states() {
            self.periods - 1..self.periods
        } else {
            0..self.periods
        }
    }

    /// The values in one path of the states.
    pub fn path_length(&self) -> usize {
        self.model.states().len() * self.path_periods().len()
    }

    /// The periods in which the states are filtered, and which their table has.
    pub fn filtered_periods(&self) -> Vec<usize> {
        self.model
            .filtered_periods()
            .unwrap_or_else(|| (0..self.periods).collect())
    }

    /// The rows of that table.
    pub fn state_rows(&self) -> usize {
        self.model.states().len() * self.filtered_periods().len()
    }

    /// The values that the data lack and the model samples.
    pub fn gaps(&self) -> &[Gap] {
        self.model
            .autoregression()
            .map_or(&[], |model| &model.sample().gaps)
    }

    /// Whether the states can be integrated out.
    pub fn is_exact(&self) -> bool {
        matches!(self.model.likelihood(), Likelihood::Exact(_))
    }

    /// The parameter vector, which `command` needs to be fixed in full.
    pub fn fixed(&self, command: &str) -> Result<Vec<f64>> {
        let free: Vec<&String> = self.space.free().map(|parameter| &parameter.name).collect();
        if !free.is_empty() {
            refuse!(
                "`{command}` needs a value for every parameter. Add {} to [model.fixed]",
                text::list(&free)
            );
        }
        Ok(self.space.complete([]))
    }

    /// The times of the modelled periods.
    pub fn times(&self) -> Option<Times> {
        self.data.time.as_ref().map(|time| Times {
            kind: time.kind,
            values: time.values[self.conditioned()..].to_vec(),
        })
    }

    /// The time of a modelled period, counted from zero, or else its `t`.
    pub fn period_name(&self, period: usize) -> String {
        match &self.data.time {
            Some(times) => times.format(self.conditioned() + period),
            None => format!("t = {}", period + 1),
        }
    }
}
