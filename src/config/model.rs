//! The `[model]` table, and the construction of a `Problem` (a model with its data and priors) from
//! it.
//!
//! A model's kind is its family, such as `garch`. Each kind has options of its own, which are
//! written in the same table as the keys that all kinds share.

use std::sync::Arc;

use serde_json::{Map, Value};
use tractable_core::error::Result;
use tractable_core::series::{Dataset, Transform};
use tractable_core::text;
use tractable_engine::inference::Problem;
use tractable_engine::models::options::{Options, options};
use tractable_engine::models::{self, BuildPurpose, KINDS, Kind, Specification, parse_value};

use super::checkers::{Parsed, checked_later, parsed, transforms};
use super::parameters;
use super::section::ConfigSection;

options! {
    /// A `[model]` table of any kind takes these keys, beside the options of its kind.
    pub struct CommonModelOptions {
        /// The kind of model, which is required. `tractable models` lists the kinds.
        kind: Option<Parsed<&'static Kind>> = None, by parsed(kind);
        /// The label of the model in comparisons. By default it is the name of the kind.
        name: Option<String> = None, by parse_value::text;
        /// The priors that replace the defaults, as a table by parameter or group of parameters,
        /// such as `{ rho = "beta(20, 1.5)" }`.
        priors: Option<Value> = None, by checked_later;
        /// The values of the parameters that are not estimated, as a table by parameter or group of
        /// parameters, such as `{ intercept = 0 }`.
        fixed: Option<Value> = None, by checked_later;
        /// "square" fits this model to the squares of the data, after the transforms of `[data]`.
        transform: Option<&'static str> = None, by square_or_none;
    }
}

/// Parses the name of a kind of model.
fn kind(value: &Value) -> std::result::Result<&'static Kind, String> {
    parse_value::choice(value, KINDS, |kind| kind.name)
}

/// Parses `model.transform`, which may name the square or no transform at all.
fn square_or_none(value: &Value) -> std::result::Result<Option<&'static str>, String> {
    match transforms(value)?[..] {
        [] => Ok(None),
        [Transform::Square] => Ok(Some(Transform::Square.name())),
        _ => Err(
            "the only transform allowed under [model] is \"square\". Put other transforms under \
             [data]"
                .into(),
        ),
    }
}

/// The validated settings of one `[model]` or `[[model]]` table.
#[derive(Clone)]
pub struct ModelConfig {
    /// The model's name (`model.name`), which defaults to the name of its kind.
    pub name: String,
    pub kind: &'static Kind,
    /// The table as it was written.
    pub section: ConfigSection,
    /// The options that are specific to the model's kind, parsed into that kind's type.
    pub specification: Arc<dyn Specification>,
    /// Whether the model is fitted to the square of the data (`model.transform = "square"`).
    pub squared: bool,
}

/// Returns every key that a `[model]` table of one of these kinds accepts.
fn accepted_keys(kinds: &[&Kind]) -> Vec<&'static str> {
    let mut keys = CommonModelOptions::keys();
    for option in kinds.iter().flat_map(|kind| (kind.options.describe)()) {
        if !keys.contains(&option.key) {
            keys.push(option.key);
        }
    }
    keys
}

impl ModelConfig {
    /// Validates a `[model]` table.
    pub(super) fn new(section: ConfigSection) -> Result<Self> {
        let table = Value::Object(section.values().clone());
        let locate = |setup_error| section.locate_error(setup_error);
        let common = CommonModelOptions::read(&table).map_err(locate)?;
        let Some(kind) = common.kind.map(Parsed::into_inner) else {
            // If `kind` is misspelt, an "unknown key" error is more helpful than a "key is
            // required" error.
            section.validate_keys(&accepted_keys(KINDS))?;
            return Err(section.error(
                "kind",
                format!(
                    "this key is required. The choices are {}",
                    text::format_list(&models::kind_names())
                ),
            ));
        };
        section.validate_keys(&accepted_keys(&[kind]))?;
        let specification = (kind.options.read)(&table).map_err(locate)?;
        Ok(Self {
            name: common.name.unwrap_or_else(|| kind.name.into()),
            kind,
            specification: specification.into(),
            section,
            squared: common.transform.is_some(),
        })
    }

    /// Returns this model's configuration with `options` added or replaced, and validated again.
    pub fn with_options(&self, options: &Map<String, Value>) -> Result<Self> {
        let mut section = self.section.clone();
        for (key, value) in options {
            section.set(key, value.clone());
        }
        Self::new(section)
    }

    /// Builds the model on `data`, and applies the table's priors and fixed values. `purpose` says
    /// whether the model will be fitted, simulated, or used to forecast without data.
    pub fn build_problem(&self, data: Dataset, purpose: BuildPurpose) -> Result<Problem> {
        let built = self
            .specification
            .build(&data, purpose)
            .map_err(|setup_error| self.section.locate_error(setup_error))?;
        let parameters = parameters::apply(built.model.parameters(), &self.section)?;
        Problem::new(&self.name, self.kind, built, parameters, data, purpose)
    }

    /// Returns the table as it was written, with every default that `problem` used filled in,
    /// including the priors.
    pub fn resolved(&self, problem: &Problem) -> Map<String, Value> {
        let mut table = self.section.values().clone();
        for (key, value) in &problem.options {
            table.entry(key).or_insert_with(|| value.clone());
        }
        table.insert(
            "priors".into(),
            parameters::recorded_priors(&problem.space.parameters).into(),
        );
        table
    }
}
