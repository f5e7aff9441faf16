//! The `[model]` table, and the construction of a `Problem` (a model with its data and priors) from
//! it.

use std::sync::Arc;

use serde_json::{Map, Value};
use tractable_core::error::Result;
use tractable_core::series::{Dataset, Transform};
use tractable_core::text;
use tractable_engine::inference::Problem;
use tractable_engine::models::{self, BuildPurpose, KINDS, Kind, Specification, parse_value};

use super::section::ConfigSection;
use super::{data, parameters};

/// The keys that a `[model]` table of any kind accepts.
pub const KEYS: [&str; 5] = ["kind", "name", "priors", "fixed", "transform"];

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
    let mut keys = KEYS.to_vec();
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
        let Some(kind) = section.read("kind", |value| {
            parse_value::choice(value, KINDS, |kind| kind.name)
        })?
        else {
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
        let squared = match data::read_transforms(&section, "transform")?[..] {
            [] => false,
            [Transform::Square] => true,
            _ => {
                return Err(section.error(
                    "transform",
                    "a model may only add \"square\". Put other transforms under [data]",
                ));
            }
        };
        let specification = (kind.options.read)(&section.values().clone().into())
            .map_err(|setup_error| section.locate_error(setup_error))?;
        Ok(Self {
            name: section.text("name")?.unwrap_or_else(|| kind.name.into()),
            kind,
            specification: specification.into(),
            section,
            squared,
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

    /// Builds the model on `data`, and applies the table's priors and fixed values.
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
