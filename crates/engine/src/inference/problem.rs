//! The inference problem: a model, its data and its priors.
//!
//! The first rows of the data may be conditioned on, for example as lags. The remaining rows are
//! the modelled periods, which are counted from zero.
//!
//! `theta` is the whole parameter vector, including the fixed parameters. A block Gibbs model is
//! one whose latent variables cannot be integrated out, and are sampled with its parameters. Its
//! terminal state holds the states of the last period, from which its forecasts start.

use std::collections::HashSet;
use std::ops::Range;

use serde_json::{Map, Value};
use tractable_core::error::{Result, refuse};
use tractable_core::series::{Dataset, Times};
use tractable_core::{limits, text};

use crate::models::{
    BuildPurpose, BuiltModel, ExactLikelihood, Kind, Likelihood, MissingObservation, Model,
    Smoother,
};
use crate::parameter::{Parameter, ParameterSpace};

/// The smallest number of observations to which a model with free parameters is fitted.
const MIN_OBSERVATIONS: usize = 5;
/// A fit needs this many more observations than it has free parameters per series.
const MIN_EXCESS_OBSERVATIONS: usize = 3;

/// A model with its data and its priors, which together determine a posterior.
pub struct Problem {
    /// The name of the model in tables and messages.
    pub name: String,
    /// The class of model that the user chose with `model.kind`, such as `garch`.
    pub kind: &'static Kind,
    pub data: Dataset,
    pub model: Box<dyn Model>,
    /// The parameters with their priors, and the map between `theta` and the unconstrained scale.
    pub space: ParameterSpace,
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
    /// It is an error if the data have regressors that the kind does not take, if two states share
    /// a name, if there are too many free parameters, or if a model that is to be fitted has too
    /// few observations.
    pub fn new(
        name: &str,
        kind: &'static Kind,
        built: BuiltModel,
        parameters: Vec<Parameter>,
        data: Dataset,
        purpose: BuildPurpose,
    ) -> Result<Self> {
        let BuiltModel { model, options } = built;
        let space = ParameterSpace::new(parameters);
        if !kind.capabilities.regressors
            && let Some(regressor) = data.x.first()
        {
            refuse!(
                "{}: {} takes no regressors, but `{}` is given as one. Remove it from [data], or \
                 choose another model.kind",
                data.source,
                kind.name,
                regressor.name
            );
        }
        let mut seen_names = HashSet::new();
        if let Some(name) = model
            .states()
            .into_iter()
            .map(|state| state.name)
            .find(|name| !seen_names.insert(name.clone()))
        {
            refuse!(
                "{}: two states would both be called `{name}`, because states are named after \
                 columns. Rename one of the columns",
                data.source
            );
        }
        if space.dimension() > limits::MAX_FREE_PARAMETERS {
            refuse!(
                "the model has {} free parameters, above the limit of {}. Choose fewer lags or a \
                 simpler model.drift",
                space.dimension(),
                limits::MAX_FREE_PARAMETERS
            );
        }
        let observed = model.observed();
        let observations = observed.iter().filter(|&&is_observed| is_observed).count();
        if purpose == BuildPurpose::Fit {
            let min_observations = match space.dimension() {
                0 => 1,
                free_count => {
                    (free_count / data.y.len() + MIN_EXCESS_OBSERVATIONS).max(MIN_OBSERVATIONS)
                }
            };
            data.require_rows(
                observations,
                min_observations,
                &format!(
                    "a model with {}",
                    text::format_count(space.dimension(), "free parameter")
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
    pub fn conditioning_rows(&self) -> usize {
        self.data.len() - self.periods
    }

    /// Returns whether the regression coefficients, if there are any, are parameters. In a `dlm` or
    /// a VAR they are states.
    pub fn has_coefficient_parameters(&self) -> bool {
        let mut parameters = self.space.parameters.iter();
        self.data.x.is_empty() || parameters.any(|parameter| parameter.group() == "coef")
    }

    /// Returns the model's exact likelihood, or an error saying that `command` needs one.
    pub fn require_exact_likelihood(&self, command: &str) -> Result<&dyn ExactLikelihood> {
        match self.model.likelihood() {
            Likelihood::Exact(exact) => Ok(exact),
            Likelihood::BlockGibbs(model) => refuse!(
                "`{command}` needs an exact likelihood, which this {} model does not have. Use \
                 `tractable run`, or set {}",
                self.kind.name,
                model.exact_alternative()
            ),
        }
    }

    /// Returns the number of values in the terminal state from which a block Gibbs model forecasts.
    /// It is zero for other models.
    pub fn terminal_state_length(&self) -> usize {
        match self.model.likelihood() {
            Likelihood::Exact(_) => 0,
            Likelihood::BlockGibbs(model) => model.terminal_state_names().len(),
        }
    }

    /// Returns the model's smoother. A block Gibbs model has none, since it draws its state paths
    /// during sampling.
    pub fn smoother(&self) -> Option<&dyn Smoother> {
        match self.model.likelihood() {
            Likelihood::Exact(exact) => exact.smoother(),
            Likelihood::BlockGibbs(_) => None,
        }
    }

    /// Returns whether paths of the states can be drawn, by a smoother or within a block Gibbs
    /// sampler.
    pub fn can_draw_states(&self) -> bool {
        match self.model.likelihood() {
            Likelihood::Exact(exact) => exact.smoother().is_some(),
            Likelihood::BlockGibbs(_) => true,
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
        // Only a model with constant states names the periods at which they are filtered.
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
    pub fn state_table_rows(&self) -> usize {
        self.model.states().len() * self.filtered_periods().len()
    }

    /// Returns the missing observations that the model samples as parameters. Only a VAR has any.
    pub fn imputed_values(&self) -> &[MissingObservation] {
        self.model
            .autoregression()
            .map_or(&[], |model| &model.sample().missing)
    }

    /// Returns whether the states can be integrated out of the likelihood.
    pub fn has_exact_likelihood(&self) -> bool {
        matches!(self.model.likelihood(), Likelihood::Exact(_))
    }

    /// Returns the whole parameter vector if every parameter is fixed, or else an error saying that
    /// `command` needs them fixed.
    pub fn require_fixed_theta(&self, command: &str) -> Result<Vec<f64>> {
        let free: Vec<&String> = self
            .space
            .free_parameters()
            .map(|parameter| &parameter.name)
            .collect();
        if !free.is_empty() {
            refuse!(
                "`{command}` needs a value for every parameter. Add {} to [model.fixed]",
                text::format_list(&free)
            );
        }
        Ok(self.space.theta_from_free([]))
    }

    /// Returns the times of the modelled periods, if the data have times.
    pub fn times(&self) -> Option<Times> {
        self.data.time.as_ref().map(|time| Times {
            kind: time.kind,
            values: time.values[self.conditioning_rows()..].to_vec(),
        })
    }

    /// Returns whether a VAR's option `outliers` names this modelled period. Its shock scale is then
    /// fitted to its own outcome, so its residual is not that of a forecast.
    pub fn is_declared_outlier(&self, period: usize) -> bool {
        (self.model.autoregression()).is_some_and(|model| model.sample().is_outlier(period))
    }

    /// Returns the label of a modelled period, given its index from zero. The label is the period's
    /// time or, for data without times, `t = 1`, `t = 2` and so on.
    pub fn period_label(&self, period: usize) -> String {
        match &self.data.time {
            Some(times) => times.format(self.conditioning_rows() + period),
            None => format!("t = {}", period + 1),
        }
    }
}
