//! The inference problem: a model, its data and its priors.
//!
//! The first rows of the data may be conditioned on, for example as lags. The remaining rows are
//! the modelled periods, which are counted from zero.

use std::collections::HashSet;
use std::ops::Range;

use serde_json::{Map, Value};

use crate::models::{Aim, Built, Exact, Gap, Kind, Likelihood, Model};
use crate::parameter::{Parameter, Space};
use tractable_core::error::{Result, refuse};
use tractable_core::limits;
use tractable_core::series::{Dataset, Times};
use tractable_core::text;

/// The smallest number of observations to which a model with free parameters is fitted.
const LEAST_OBSERVATIONS: usize = 5;
/// A fit needs this many more observations than it has free parameters per series.
const SPARE_OBSERVATIONS: usize = 3;

/// A model with its data and its priors, which together determine a posterior.
pub struct Problem {
    /// The name of the model in tables and messages.
    pub name: String,
    pub kind: &'static Kind,
    pub data: Dataset,
    pub model: Box<dyn Model>,
    /// The parameters with their priors, and the map between `theta` and the unconstrained scale.
    pub space: Space,
    /// The model's options with every default filled in, from which it can be built again.
    pub options: Map<String, Value>,
    /// The number of modelled periods.
    pub periods: usize,
    /// The number of modelled periods that add a term to the likelihood.
    pub observations: usize,
}

impl Problem {
    /// Creates a problem from the model `built` on `data`, and its `parameters` with the user's
    /// priors and fixed values applied.
    ///
    /// It is an error if two states share a name, if there are too many free parameters, or if a
    /// model that is to be fitted has too few observations.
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

    /// Returns the number of initial rows of the data that the model conditions on.
    pub fn conditioned(&self) -> usize {
        self.data.len() - self.periods
    }

    /// Returns whether the regression coefficients, if there are any, are parameters. In a `dlm` or
    /// a VAR they are states.
    pub fn has_coefficient_parameters(&self) -> bool {
        let mut parameters = self.space.parameters.iter();
        self.data.x.is_empty() || parameters.any(|parameter| parameter.group() == "coef")
    }

    /// Returns the model's exact likelihood, or an error saying that `command` needs one.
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

    /// Returns the number of values in the terminal state from which a block Gibbs model forecasts.
    /// It is zero for other models.
    pub fn carried_values(&self) -> usize {
        match self.model.likelihood() {
            Likelihood::Exact(_) => 0,
            Likelihood::Blocked(model) => model.carried_names().len(),
        }
    }

    /// Returns the names of the states, in the order in which a path holds them.
    pub fn state_names(&self) -> Vec<String> {
        self.model
            .states()
            .into_iter()
            .map(|state| state.name)
            .collect()
    }

    /// Returns whether the states are constant over time.
    pub fn has_constant_states(&self) -> bool {
        self.model.filtered_periods().is_some()
    }

    /// Returns the periods that a smoothed path holds: all of them, or only the last if the states
    /// are constant.
    pub fn path_periods(&self) -> Range<usize> {
        if self.has_constant_states() {
            self.periods - 1..self.periods
        } else {
            0..self.periods
        }
    }

    /// Returns the number of values in one smoothed path of the states.
    pub fn path_length(&self) -> usize {
        self.model.states().len() * self.path_periods().len()
    }

    /// Returns the periods for which filtered states are computed. They are the periods of the
    /// output table of states.
    pub fn filtered_periods(&self) -> Vec<usize> {
        self.model
            .filtered_periods()
            .unwrap_or_else(|| (0..self.periods).collect())
    }

    /// Returns the number of rows in the output table of states, which has one for each state in
    /// each filtered period.
    pub fn state_rows(&self) -> usize {
        self.model.states().len() * self.filtered_periods().len()
    }

    /// Returns the missing observations that the model samples as parameters. Only a VAR has any.
    pub fn gaps(&self) -> &[Gap] {
        self.model
            .autoregression()
            .map_or(&[], |model| &model.sample().gaps)
    }

    /// Returns whether the states can be integrated out of the likelihood.
    pub fn is_exact(&self) -> bool {
        matches!(self.model.likelihood(), Likelihood::Exact(_))
    }

    /// Returns the whole parameter vector if every parameter is fixed, or else an error saying that
    /// `command` needs them fixed.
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

    /// Returns the times of the modelled periods, if the data have times.
    pub fn times(&self) -> Option<Times> {
        self.data.time.as_ref().map(|time| Times {
            kind: time.kind,
            values: time.values[self.conditioned()..].to_vec(),
        })
    }

    /// Returns the label of a modelled period, given its index from zero. The label is the period's
    /// time or, for data without times, `t = 1`, `t = 2` and so on.
    pub fn period_name(&self, period: usize) -> String {
        match &self.data.time {
            Some(times) => times.format(self.conditioned() + period),
            None => format!("t = {}", period + 1),
        }
    }
}
