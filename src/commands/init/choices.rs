//! What the user has already decided on the command line.

use serde_json::Value;

use crate::config;
use tractable_core::series::Transform;
use tractable_core::text::folded;
use tractable_engine::models::{self, Kind, candidates};

/// The user's settings, laid out as the tables of a configuration.
pub struct Choices {
    pub tables: Value,
}

impl Choices {
    /// `tables` is an object with an entry for each table in which the user has set a key.
    pub fn new(tables: Value) -> Self {
        Self { tables }
    }

    /// Whether this key of `[data]` is set.
    pub fn has_data(&self, key: &str) -> bool {
        !self.tables["data"][key].is_null()
    }

    /// Whether `y` is `"*"`.
    pub fn takes_all(&self) -> bool {
        self.tables["data"]["y"] == "*"
    }

    /// Whether the model has columns beside `y` whose future values a forecast would need.
    pub fn needs_scenario(&self) -> bool {
        let model_keys = self.model_keys();
        self.has_data("x")
            || self.has_data("variance_x")
            || model_keys.contains(&"exposure")
            || model_keys.contains(&"trials")
    }

    /// The kind of model, if the user has named one that exists.
    pub fn kind(&self) -> Option<&'static Kind> {
        models::find(&folded(self.tables["model"]["kind"].as_str()?))
    }

    /// The keys that are set under `[model]`.
    pub fn model_keys(&self) -> Vec<&str> {
        let options = self.tables["model"].as_object().into_iter().flatten();
        options.map(|(key, _)| key.as_str()).collect()
    }

    /// Whether the kind or the family that the user has named takes only counts.
    pub fn wants_counts(&self) -> bool {
        let family = self.tables["model"]["family"].as_str().map(folded);
        candidates::takes_only_counts(self.kind(), family.as_deref())
    }

    /// The user's transforms of a column, or `None` if `transform` is not set. A name that is no
    /// transform is left out here, and refused when the proposal is checked.
    pub fn transforms(&self, column: &str) -> Option<Vec<Transform>> {
        let written = self.tables["data"].get("transform")?;
        let names = match config::data::of_column(written, column) {
            Some(Value::Array(names)) => names.as_slice(),
            Some(name) => std::slice::from_ref(name),
            None => &[],
        };
        let parse = |name: &Value| Transform::parse(&folded(name.as_str()?));
        Some(names.iter().filter_map(parse).collect())
    }
}
