//! A `[model]` table, and the problem that it makes of some data.

use std::sync::Arc;

use serde_json::{Map, Value};

use super::section::Section;
use super::{data, parameters};
use tractable_core::error::Result;
use tractable_core::series::{Dataset, Transform};
use tractable_core::text;
use tractable_engine::inference::Problem;
use tractable_engine::models::{self, Aim, KINDS, Kind, Specification, written};

/// The keys that every kind has.
pub const KEYS: [&str; 5] = ["kind", "name", "priors", "fixed", "transform"];

/// One `[model]` or `[[model]]` table.
#[derive(Clone)]
pub struct ModelChoice {
    pub name: String,
    pub kind: &'static Kind,
    pub section: Section,
    /// The kind's own options, read into its own type.
    pub specification: Arc<dyn Specification>,
    /// Whether this model is of the square of the data that the others see.
    pub squared: bool,
}

/// The keys that a table of any of these kinds may have.
fn keys_of(kinds: &[&Kind]) -> Vec<&'static str> {
    let mut keys = KEYS.to_vec();
    for option in kinds.iter().flat_map(|kind| (kind.options.describe)()) {
        if !keys.contains(&option.key) {
            keys.push(option.key);
        }
    }
    keys
}

impl ModelChoice {
    pub(super) fn new(section: Section) -> Result<Self> {
        let Some(kind) = section.read("kind", |value| {
            written::choice(value, KINDS, |kind| kind.name)
        })?
        else {
            // A misspelt `kind` is better told as that.
            section.allow(&keys_of(KINDS))?;
            return Err(section.error(
                "kind",
                format!(
                    "this key is required. The choices are {}",
                    text::list(&models::names())
                ),
            ));
        };
        section.allow(&keys_of(&[kind]))?;
        let squared = match data::steps(&section, "transform")?[..] {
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
            .map_err(|refusal| section.locate(refusal))?;
        Ok(Self {
            name: section.text("name")?.unwrap_or_else(|| kind.name.into()),
            kind,
            specification: specification.into(),
            section,
            squared,
        })
    }

    /// The same table with these options set.
    pub fn with_options(&self, options: &Map<String, Value>) -> Result<Self> {
        let mut section = self.section.clone();
        for (key, value) in options {
            section.set(key, value.clone());
        }
        Self::new(section)
    }

    /// The model on these data, with the table's priors and fixed values.
    pub fn problem(&self, data: Dataset, aim: Aim) -> Result<Problem> {
        let built = self
            .specification
            .build(&data, aim)
            .map_err(|refusal| self.section.locate(refusal))?;
        let parameters = parameters::apply(built.model.parameters(), &self.section)?;
        Problem::new(&self.name, self.kind, built, parameters, data, aim)
    }

    /// The table as written, with every default that `problem` took, priors included.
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
