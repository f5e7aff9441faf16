//! The settings that the user gave to `init` on the command line, which take precedence over what
//! it would propose.

use serde_json::Value;
use tractable_core::series::Transform;
use tractable_core::text::normalise_name;
use tractable_engine::models::{self, Kind, candidates};

use crate::config;

/// The settings from the flags of `init` and from `--set`.
pub struct InitUserSettings {
    /// The settings as a JSON object, laid out as the tables of a configuration.
    pub tables: Value,
}

impl InitUserSettings {
    /// Wraps `tables`, a JSON object with an entry for each table in which the user has set a key.
    pub fn new(tables: Value) -> Self {
        Self { tables }
    }

    /// Returns whether the user has set this `key` of `[data]`.
    pub fn has_data_key(&self, key: &str) -> bool {
        !self.tables["data"][key].is_null()
    }

    /// Returns whether `data.y` is `"*"`, which selects every numeric column.
    pub fn selects_all_columns(&self) -> bool {
        self.tables["data"]["y"] == "*"
    }

    /// Returns whether the user has named columns besides `y` whose future values a forecast would
    /// need: regressors, an exposure or a number of trials.
    pub fn needs_future_values(&self) -> bool {
        let model_keys = self.model_keys();
        self.has_data_key("x")
            || self.has_data_key("variance_x")
            || model_keys.contains(&"exposure")
            || model_keys.contains(&"trials")
    }

    /// Returns the kind of model that the user has named, if it exists.
    pub fn kind(&self) -> Option<&'static Kind> {
        models::find_kind(&normalise_name(self.tables["model"]["kind"].as_str()?))
    }

    /// Returns the keys that the user has set in `[model]`.
    pub fn model_keys(&self) -> Vec<&str> {
        let options = self.tables["model"].as_object().into_iter().flatten();
        options.map(|(key, _)| key.as_str()).collect()
    }

    /// Returns whether the kind or the family that the user has named accepts only counts.
    pub fn requires_counts(&self) -> bool {
        let family = self.tables["model"]["family"].as_str().map(normalise_name);
        candidates::takes_only_counts(self.kind(), family.as_deref())
    }

    /// Returns the transforms that the user has set for a column, or `None` if `data.transform` is
    /// not set. An unknown name is skipped here, and is reported as an error when the proposal is
    /// checked.
    pub fn transforms(&self, column: &str) -> Option<Vec<Transform>> {
        let setting = self.tables["data"].get("transform")?;
        let names = match config::data::value_for_column(setting, column) {
            Some(Value::Array(names)) => names.as_slice(),
            Some(name) => std::slice::from_ref(name),
            None => &[],
        };
        let parse = |name: &Value| Transform::parse(&normalise_name(name.as_str()?));
        Some(names.iter().filter_map(parse).collect())
    }
}
